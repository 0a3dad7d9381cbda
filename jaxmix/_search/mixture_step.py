"""The core's step, in the form that the engine takes."""

import math
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, namespace
from .._core.model.component import Iterate
from .._core.model.family import with_derived
from .._core.numerics import short_sum
from .._core.rows import Features, Span, merged_stack
from .._core.step import Algorithm, Expected, Rows
from .._records.mixture import Data, Flag, Mixture, Part


class Inputs(NamedTuple):
    """What the fits of a batch share, or what one of them has of its own."""

    part: Part
    # Shared: whether the proportions are held equal. A fit's own: its key for stochastic EM.
    extra: Flag | Annotated[Array, "2"] | None
    features: Rows | None = None  # of the rows, where it is worth keeping


class Point(NamedTuple, Generic[Tensor]):
    mixture: Mixture
    shares: Annotated[Tensor, "g"]  # the fraction of the rows that each component took
    excess: Annotated[Tensor, "g"] | None  # see `Update.excess`


@dataclass(frozen=True)
class MixtureStep:
    """A step on points as flat vectors, whose leaves have the given shapes."""

    algorithm: Algorithm
    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    def pack(self, point: Point) -> Annotated[Array, "... size"]:
        packed = self.algorithm.family.table.packed(point.mixture, back=False)
        leaves = jax.tree.leaves((packed, point[1:]))
        flat = [leaf.reshape(*point.shares.shape[:-1], -1) for leaf in leaves]
        return namespace(*flat).concatenate(flat, axis=-1)

    def unpack(self, points: Tensor) -> Point:
        leaves, first = [], 0
        for shape in self.shapes:
            last = first + math.prod(shape)
            leaves.append(points[..., first:last].reshape(*points.shape[:-1], *shape))
            first = last
        family, (packed, *rest) = self.algorithm.family, jax.tree.unflatten(self.structure, leaves)
        mixture = family.table.packed(packed, back=True)
        # A compiled step has no use for the derived blocks.
        return Point(with_derived(family, mixture) if namespace(points) is np else mixture, *rest)

    def counted(self, point: Array) -> Array:
        """Flag the entries of a point that belong to components which are not masked."""
        (g,) = self.shapes[0]
        owners = np.concatenate([np.arange(g).repeat(math.prod(own[1:])) for own in self.shapes])
        return point[:g][owners] != 0

    def load(self, inputs: PyTree, own: bool) -> Inputs:
        loaded, family = Inputs(*cast(Inputs, inputs)), self.algorithm.family
        if loaded.part.values is None or self.algorithm.kernel.chunk or not family.cost.features:
            return loaded
        features = jax.tree.map(
            lambda part: part.kept(own) if isinstance(part, Features) else part,
            self.algorithm.rows(loaded.part.values),
            is_leaf=lambda part: isinstance(part, Features),
        )
        return loaded._replace(features=features)

    def __call__(
        self, point: Array, shared: Inputs, own: Inputs, iteration: Array
    ) -> tuple[Array, Array, Array]:
        mixture, data = self.unpack(point).mixture, own.part.joined(shared.part)
        key = None if own.extra is None else jax.random.fold_in(cast(Array, own.extra), iteration)
        features = shared.features if own.features is None else own.features
        return self._stepped(*self.algorithm.e_step(mixture, data, features, key), data, shared)

    def read(self, point: Array, shared: Inputs, span: Span) -> Expected:
        return self.algorithm.e_step(self.unpack(point).mixture, Data(*shared.part), span=span)[0]

    def conclude(self, point: Array, shared: Inputs, parts: Expected) -> tuple[Array, Array, Array]:
        data = shared.part.joined(Part())
        current = self.algorithm.iterate(self.unpack(point).mixture, data)[0]
        return self._stepped(merged_stack(parts), current, data, shared)

    def _stepped(
        self, expected: Expected, current: Iterate, data: Data, shared: Inputs
    ) -> tuple[Array, Array, Array]:
        equal = cast(Flag, shared.extra)
        following, info, excess = self.algorithm.conclude(expected, current, data.constants, equal)
        total = short_sum(info.counts)
        point = self.pack(Point(following, info.counts / total, excess))
        return point, info.objective / total, info.status
