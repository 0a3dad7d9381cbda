"""The core's step, in the form that the engine takes."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core._density import factorise, features
from ..core._expectation import pooled_moments
from ..core._step import expect, step
from ..core._types import Data, Kernel, Model, Moments, Params


@dataclass(frozen=True)
class MixtureStep:
    """The core's step on flat vectors: [proportions, means, covariances, counts].

    `counts` holds each component's share of the rows. Under a floor, it goes on with how much of
    each covariance, in directions, the rows do not show.
    """

    model: Model
    kernel: Kernel
    g: int
    d: int
    p: int
    bounded: bool = False

    def pack(self, params: Params, shares: Any, unused: Any) -> Any:
        library = jnp if isinstance(shares, Array) else np
        fields = (*params, shares, unused) if self.bounded else (*params, shares)
        flat = [field.reshape(*shares.shape[:-1], -1) for field in fields]
        return library.concatenate(flat, axis=-1)

    def unpack(self, points: Any) -> tuple[Params, Any, Any]:
        g, d, p, batch = self.g, self.d, self.p, points.shape[:-1]
        means = points[..., g : g + g * d].reshape(*batch, g, d)
        end = g * (1 + d + p * p)
        covariances = points[..., g + g * d : end].reshape(*batch, g, p, p)
        shares = points[..., end : end + g]
        unused = points[..., end + g :] if self.bounded else 0 * shares
        return Params(points[..., :g], means, covariances), shares, unused

    def combine(self, owned: Data, extras: Data) -> Data:
        return owned.joined(extras)

    def load(self, data: Data) -> Data:
        whole = self.kernel.chunk is None and not self.kernel.centred
        complete = data.values is not None and (data.present is not None or self.d == self.p)
        if not (whole and complete):
            return data
        cached = features(data, self.model)
        return data._replace(features=cached, features_by_row=cached.T)

    def __call__(
        self, point: Array, shared: Data, own: Data, iteration: Array
    ) -> tuple[Array, Array, Array]:
        data = own.joined(shared)
        if data.key is not None:
            data = data._replace(key=jax.random.fold_in(data.key, iteration))
        return self._stepped(point, data, None)

    def read(self, point: Array, shared: Data, span: tuple[Array, Array]) -> tuple[Array, Moments]:
        components = factorise(self.unpack(point)[0], self.model)
        return expect(components, shared._replace(span=span), self.model, self.kernel)

    def conclude(
        self, point: Array, shared: Data, parts: tuple[Array, Moments]
    ) -> tuple[Array, Array, Array]:
        return self._stepped(point, shared, (parts[0].sum(), pooled_moments(parts[1])))

    def _stepped(
        self, point: Array, data: Data, expected: tuple[Array, Moments] | None
    ) -> tuple[Array, Array, Array]:
        params, unused = self.unpack(point)[0], None
        components = factorise(params, self.model)
        expected = expected or expect(components, data, self.model, self.kernel)
        following, info = step(params, data, self.model, self.kernel, (components, *expected))
        if self.bounded:
            cells = expected[1].cell_counts.sum(1)
            shown = (components.precisions * expected[1].scatter).sum((1, 2))
            unused = jnp.clip(self.p - shown / jnp.where(cells > 0, cells, 1), 0, self.p)
        total = info.counts.sum()
        packed = self.pack(following, info.counts / total, unused)
        return packed, info.objective / total, info.status
