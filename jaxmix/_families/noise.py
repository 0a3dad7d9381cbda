"""Clusters, and after them a component that is uniform in a box (Banfield and Raftery 1993).

The box stands in the last place of the clusters' own parameters, as its mean and covariance. Its
density is the same everywhere, so that a new row outside it is noise too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, Tree, added, namespace, pick
from .._core.family import Dice, Expansion, Family, Moments
from .._core.guard import Candidates, Constraints, Guard, JointPins, Members, PartPins, Pins
from .._core.matrices import diagonal_of
from .._core.numerics import matmul
from .._errors import InputError
from .._records.grain import Grain
from .._records.measures import Measures, Scaling
from .._records.mixture import Cloud, Mixture, Params, extended
from .._records.options import Options, SpuriousRule
from .._records.sample import Layout
from .box import box_around, log_sides_of
from .normal.density import Normals
from .normal.family import Normal
from .wrapping import AroundNormal

# A start gives the noise the first of these if it says nothing, and at least the second.
USUAL_SHARE, LEAST_SHARE = 0.1, 0.005
FEWEST_ROWS = 1e-3


class Box(NamedTuple):
    """In working units."""

    clusters: PyTree  # their own constants
    moments: Normals
    log_sides: Annotated[Array, "p"]


class Split(NamedTuple):
    """Factors or statistics: the clusters' own, and the noise's."""

    clusters: PyTree
    noise: Array


class Seen(NamedTuple):
    clusters: PyTree  # their view
    cells: Annotated[Array, "p n"] | None = None  # 1 where observed, if any are not


def _clusters(tree: Tree, axis: int = 0) -> Tree:
    return pick(tree, (*[np.s_[:]] * axis, np.s_[:-1]))


def _joined(clusters: Tree, whole: Tree, axis: int = 0) -> Tree:
    """With the last component of `whole`."""

    def join(first: Tensor, last: Tensor) -> Tensor:
        last = last[(*[np.s_[:]] * axis, np.s_[-1:])]
        return namespace(first, last).concatenate([first, last], axis)

    return jax.tree.map(join, clusters, whole)


def _without_noise(mixture: Mixture) -> Mixture:
    return _clusters(mixture, mixture.proportions.ndim - 1)


@dataclass(frozen=True, eq=False)
class _NoNoise(Pins[None]):
    def constraints(self, slopes: Mixture) -> Constraints:
        row = slopes.proportions[-1:]
        return row / np.abs(row).max(), np.ones(row.shape[1])


@dataclass(frozen=True)
class NoisyGuard(Guard):
    """The clusters' own guard, which never sees the noise."""

    inner: Guard

    def _own(self, fits: Candidates) -> Candidates:
        return Candidates(*_clusters(fits[:3], 1), fits.grain)

    def discount(self, fits: Candidates, raw: bool) -> np.ndarray:
        return self.inner.discount(self._own(fits), raw)

    def needles(self, fits: Candidates) -> np.ndarray:
        return self.inner.needles(self._own(fits))

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        return self.inner.vetoed(_without_noise(mixture), counts[:, :-1], rule)

    def near_floor(self, fits: Candidates, beneath: bool) -> np.ndarray:
        return self.inner.near_floor(self._own(fits), beneath)

    def lifted(self, fits: Candidates, careful: bool) -> Mixture:
        return _joined(self.inner.lifted(self._own(fits), careful), fits.mixture, 1)

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        return self.inner.imprecise(_without_noise(mixture))

    def pins(
        self, centre: Mixture, grain: Grain | None, layout: Layout, members: Members
    ) -> Pins | None:
        own = self.inner.pins(_without_noise(centre), grain, layout, members)
        parts = [PartPins(own, _clusters, lambda whole, part: _joined(part, whole))] if own else []
        if centre.proportions[-1] < 1e-9 or members(-1)[1].sum() < FEWEST_ROWS:
            note = (
                "The noise proportion is zero: the clusters account for every row. That is on the "
                "boundary, so standard errors treat it as fixed."
            )
            parts.append(PartPins(_NoNoise(None, (note,))))
        return JointPins.of(parts)

    def cures(self, measures: Measures, options: Options) -> list[str]:
        return self.inner.cures(measures, options)

    def cautions(self, measures: Measures) -> list[str]:
        return self.inner.cautions(measures)


@dataclass(frozen=True)
class Noisy(AroundNormal[Normals, Split, Seen, Split, Box]):
    noisy = True

    @classmethod
    def around(cls, inner: Family) -> Self:
        if not isinstance(inner, Normal | AroundNormal) or inner.layout.structured:
            raise InputError(
                "A noise component needs ordinary rows of normal or t columns, which have a "
                "volume to fill. Leave noise out, or add a component to take the odd rows."
            )
        return cls(inner.code, inner.p, gaps=inner.gaps, layout=inner.layout, inner=inner)

    clusters = property(lambda self: self.inner)
    title = property(lambda self: self.inner.title)
    words = property(lambda self: self.inner.words)
    monotone = property(lambda self: self.inner.monotone)
    cost = property(lambda self: self.inner.cost)
    guard = property(lambda self: NoisyGuard(self.inner.guard))

    def check_sample(self, measures: Measures, options: Options) -> None:
        if measures.sample.all_classified:
            raise InputError("Every row is classified, so none can be noise. Leave noise out.")
        self.inner.check_sample(measures, options)

    def checked(self, params: Params, what: str) -> Normals:
        own = self.inner.checked(params, what)
        return _joined(own, own)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Box:
        box = self.inner.rescaled(
            box_around(measures, options.noise, self.diagonal), scaling, False
        )
        own = self.inner.constants(measures, options, scaling, floor)
        return Box(own, pick(box, None), log_sides_of(box.covariances))

    def factorise(self, components: Normals) -> Split:
        sides = log_sides_of(components.covariances[-1])
        return Split(self.inner.factorise(_clusters(components)), sides)

    def prepared(self, factors: Split, constants: Box) -> Split:
        """A start need not know the box."""
        return Split(self.inner.prepared(factors.clusters, constants.clusters), constants.log_sides)

    def view(self, values: Tensor) -> Seen:
        seen = (~namespace(values).isnan(values)).astype(values.dtype) if self.gaps.most else None
        return Seen(self.inner.view(values), cast(Array | None, seen))

    def weighed(self, factors: Split, logs: Tensor, view: Seen) -> tuple[Tensor, Seen]:
        joint, own = self.inner.weighed(factors.clusters, logs[:-1], view.clusters)
        xp, sides = namespace(joint), factors.noise
        volumes = sides.sum() if view.cells is None else matmul(sides, view.cells)
        noise = xp.broadcast_to(logs[-1] - volumes, joint[:1].shape)
        return xp.concatenate([joint, noise]), Seen(own)

    def log_joint(self, factors: Split, logs: Tensor, view: Seen) -> Tensor:
        return self.weighed(factors, logs, view)[0]

    def background(self, constants: Box, values: np.ndarray) -> np.ndarray:
        return -np.einsum("p,pn->n", constants.log_sides, ~np.isnan(values))

    def expansion(self, centre: Normals, values: Array) -> Expansion | None:
        own = self.inner.expansion(_clusters(centre), values)
        if own is None:
            return None
        first, sides = np.arange(own.features.shape[1]) == 0, log_sides_of(centre.covariances[-1])
        ones = own.features[:1] * first[:, None]
        # With gaps, the volume differs by row, and stands in the place of a cluster's height.
        if own.curvature:
            volumes = matmul(sides, (~jnp.isnan(values)).astype(sides.dtype))
            ones, noise = ones.at[0, 1].set(-volumes), np.roll(first, 1)[None].astype(float)
        else:
            noise = -sides.sum() * first[None]
        return Expansion(
            jnp.concatenate([own.features, ones]),
            lambda near: jnp.concatenate([own.natural(_clusters(near)), noise]),
            own.curvature
            and (lambda shares: jnp.pad(own.bends(shares[:-1]), ((0, 1), (0, 0), (0, 0)))),
        )

    def _with_noise(self, dice: Dice, source: Normals, origins: Tensor, rows: Tensor) -> Tensor:
        dice = dice.part(tuple(range(self.p)))
        standard = (dice.uniform() - 0.5) * 12**0.5
        noise = self.normal.placed(
            dice, pick(source, np.s_[-1:]), cast(Array, 0 * origins), standard
        )
        return namespace(rows).where(origins == len(source.means) - 1, noise, rows)

    def draw(self, dice: Dice, source: Normals, origins: Array) -> Array:
        return self._with_noise(dice, source, origins, self.inner.draw(dice, source, origins))

    def expected_points(self, components: Normals, values: np.ndarray) -> Moments:
        shape, (means, covariances, *_) = (1, *values.shape), components
        mean = np.broadcast_to(means[-1:, :, None], shape)
        variance = np.broadcast_to(diagonal_of(covariances[-1:])[..., None], shape)
        return _joined(self.inner.expected_points(_clusters(components), values), (mean, variance))

    def draw_missing(self, dice: Dice, components: Normals, origins: np.ndarray) -> np.ndarray:
        rows = self.inner.draw_missing(dice, components, origins)
        return self._with_noise(dice, self.source(components), origins, rows)

    def statistics(self, view: Seen, shares: Array) -> Split:
        return Split(self.inner.statistics(view.clusters, shares[:-1]), shares[-1:].sum(1))

    def merged(self, first: Split, second: Split) -> Split:
        return Split(self.inner.merged(first[0], second[0]), added(first[1], second[1]))

    def completed(self, statistics: Split, factors: Split) -> Split:
        return Split(self.inner.completed(statistics.clusters, factors.clusters), statistics.noise)

    def evened(self, components: Normals) -> Normals:
        return self.inner.evened(components)

    def counts(self, statistics: Split) -> Array:
        return jnp.concatenate([self.inner.counts(statistics.clusters), statistics.noise])

    def maximise(self, statistics: Split, previous: Mixture | None, constants: Box) -> Normals:
        before = _clusters(previous)
        own = self.inner.maximise(statistics.clusters, before, constants.clusters)
        return _joined(own, pick(own, np.s_[:1])._replace(**constants.moments._asdict()))

    def penalty(self, factors: Split, active: Array, constants: Box) -> Array | float:
        return self.inner.penalty(factors.clusters, active[:-1], constants.clusters)

    def collapsed(self, components: Normals, factors: Split) -> Array:
        return jnp.pad(self.inner.collapsed(_clusters(components), factors.clusters), (0, 1))

    def slack(self, factors: Split, statistics: Split) -> Array | None:
        own = self.inner.slack(factors.clusters, statistics.clusters)
        return None if own is None else jnp.pad(own, (0, 1))

    def size(self, g: int) -> int:
        return self.inner.size(g - 1)

    def chart(self, centre: Normals, unconstrained: bool) -> Callable[[Array], Normals]:
        clusters_at = self.inner.chart(_clusters(centre), unconstrained)
        return lambda coordinates: _joined(clusters_at(coordinates), centre)

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        return self.inner.coordinates(g - 1, layout, scale)

    def scales(self, components: Normals) -> Normals:
        return self.inner.scales(components)

    def spreads(self, components: Normals) -> np.ndarray:
        return self.inner.spreads(components)

    def from_cloud(self, cloud: Cloud) -> Normals:
        own = self.inner.from_cloud(cloud)
        return _joined(own, own, cloud.proportions.ndim - 1)

    def cloud(self, mixture: Mixture) -> Cloud:
        return self.inner.cloud(_without_noise(mixture))

    def opening(self, proportions: np.ndarray) -> np.ndarray:
        """EM would be slow to leave a share of noise near zero."""
        total = proportions.sum(-1, keepdims=True)
        noise = np.where(total > 1 - 1e-12, USUAL_SHARE, np.maximum(1 - total, LEAST_SHARE))
        return np.concatenate([proportions * ((1 - noise) / total), noise], -1)

    def compact(self, mixture: Mixture) -> Params:
        own = self.inner.compact(_without_noise(mixture))
        return extended(own, noise_proportion=mixture.proportions[..., -1])
