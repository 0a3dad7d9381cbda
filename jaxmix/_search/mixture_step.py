"""The core's step, in the form that the engine takes."""

import math
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple, cast

import jax
from jax import Array

from .._arrays import PyTree, Tensor, namespace
from .._core.exponential import Features
from .._core.numerics import short_sum
from .._core.rows import Span, merged_stack
from .._core.step import Expected, Scheme
from .._records.mixture import Data, Flag, Mixture, Part


class Inputs(NamedTuple):
    """What the fits of a batch share, or what one of them has of its own."""

    part: Part
    # Shared: whether the proportions are held equal. A fit's own: its key for stochastic EM.
    extra: Flag | Annotated[Array, "2"] | None
    view: PyTree = None  # of the rows, where it is worth keeping


class Point(NamedTuple, Generic[Tensor]):
    mixture: Mixture
    shares: Annotated[Tensor, "g"]  # the fraction of the rows that each component took
    unused: Annotated[Tensor, "g"] | None  # see `Family.slack`


@dataclass(frozen=True)
class MixtureStep:
    """A step on points as flat vectors, whose leaves have the given shapes."""

    scheme: Scheme
    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    fuse: bool = False  # whether to use the family's fused kernel, where it has one

    def _evened(self, point: Point) -> Point:
        shares, components = point.mixture
        return point._replace(mixture=Mixture(shares, self.scheme.family.evened(components)))

    def pack(self, point: Point) -> Annotated[Array, "... size"]:
        batch = point.shares.shape[:-1]
        flat = [leaf.reshape(*batch, -1) for leaf in jax.tree.leaves(self._evened(point))]
        return namespace(*flat).concatenate(flat, axis=-1)

    def unpack(self, points: Tensor) -> Point:
        leaves, first = [], 0
        for shape in self.shapes:
            last = first + math.prod(shape)
            leaves.append(points[..., first:last].reshape(*points.shape[:-1], *shape))
            first = last
        return self._evened(jax.tree.unflatten(self.structure, leaves))

    def load(self, inputs: PyTree) -> Inputs:
        loaded = Inputs(*cast(Inputs, inputs))
        family = self.scheme.family
        if (
            loaded.part.values is None
            or self.scheme.kernel.chunk is not None
            or not family.cost.features
        ):
            return loaded

        def both_ways(part: PyTree) -> PyTree:
            return part._replace(by_row=part.by_column.T) if isinstance(part, Features) else part

        view = family.view(loaded.part.values)
        return loaded._replace(
            view=jax.tree.map(both_ways, view, is_leaf=lambda part: isinstance(part, Features))
        )

    def __call__(
        self, point: Array, shared: Inputs, own: Inputs, iteration: Array
    ) -> tuple[Array, Array, Array]:
        mixture, data = self.unpack(point).mixture, own.part.joined(shared.part)
        fused = self.fuse and self.scheme.family.fused(len(mixture.proportions), data.constants)
        if fused:
            return fused(point, data, cast(Array, shared.extra))
        key = None if own.extra is None else jax.random.fold_in(cast(Array, own.extra), iteration)
        factors = self.scheme.family.factorise(mixture.components)
        expected = self.scheme.expect(
            mixture.proportions, factors, data, own.view or shared.view, key
        )
        return self._stepped(mixture, factors, expected, data.constants, shared)

    def read(self, point: Array, shared: Inputs, span: Span) -> Expected:
        proportions, components = self.unpack(point).mixture
        factors = self.scheme.family.factorise(components)
        return self.scheme.expect(proportions, factors, Data(*shared.part), span=span)

    def conclude(self, point: Array, shared: Inputs, parts: Expected) -> tuple[Array, Array, Array]:
        mixture, expected = self.unpack(point).mixture, merged_stack(parts, self.scheme.merged)
        factors = self.scheme.family.factorise(mixture.components)
        return self._stepped(mixture, factors, expected, shared.part.constants, shared)

    def _stepped(
        self,
        mixture: Mixture,
        factors: PyTree,
        expected: Expected,
        constants: PyTree,
        shared: Inputs,
    ) -> tuple[Array, Array, Array]:
        equal = cast(Flag, shared.extra)
        following, info = self.scheme.conclude(mixture, factors, expected, constants, equal)
        total, unused = (
            short_sum(info.counts),
            self.scheme.family.slack(factors, expected.statistics),
        )
        return (
            self.pack(Point(following, info.counts / total, unused)),
            info.objective / total,
            info.status,
        )
