"""The core's step, in the form that the engine takes."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core._density import factorise, features
from ..core._expectation import pooled_moments
from ..core._step import StepInfo, expect, step
from ..core._types import Data, Kernel, Model, Moments, Params


@dataclass(frozen=True)
class MixtureStep:
    """The core's step on flat vectors: [proportions, means, covariances, shares]."""

    model: Model
    kernel: Kernel
    g: int
    d: int
    p: int

    def pack(self, params: Params, shares: Any) -> Any:
        library = jnp if isinstance(shares, Array) else np
        flat = [field.reshape(*shares.shape[:-1], -1) for field in (*params, shares)]
        return library.concatenate(flat, axis=-1)

    def unpack(self, points: Any) -> tuple[Params, Any]:
        g, d, p, batch = self.g, self.d, self.p, points.shape[:-1]
        means = points[..., g : g + g * d].reshape(*batch, g, d)
        covariances = points[..., g + g * d : -g].reshape(*batch, g, p, p)
        return Params(points[..., :g], means, covariances), points[..., -g:]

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
        return self._flat_result(*step(self.unpack(point)[0], data, self.model, self.kernel))

    def read(self, point: Array, shared: Data, span: tuple[Array, Array]) -> tuple[Array, Moments]:
        components = factorise(self.unpack(point)[0], self.model)
        return expect(components, shared._replace(span=span), self.model, self.kernel)

    def conclude(
        self, point: Array, shared: Data, parts: tuple[Array, Moments]
    ) -> tuple[Array, Array, Array]:
        expected = parts[0].sum(), pooled_moments(parts[1])
        return self._flat_result(
            *step(self.unpack(point)[0], shared, self.model, self.kernel, expected)
        )

    def _flat_result(self, following: Params, info: StepInfo) -> tuple[Array, Array, Array]:
        total = info.counts.sum()
        return self.pack(following, info.counts / total), info.objective / total, info.status
