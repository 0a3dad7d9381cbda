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

from .._arrays import PyTree, Tensor, Tree, namespace, pick
from .._core.matrices import diagonal_of
from .._core.numerics import matmul
from .._core.seam.bounds import Bounds, Constraints, JointBounds, PartBounds
from .._core.seam.degeneracy import Candidates, Degeneracy, Lent, Solution
from .._core.seam.family import Family, Iterate, Update
from .._core.seam.interfaces import Expansion, MeansAndVariances
from .._core.seam.randomness import Rng
from .._errors import InputError
from .._records.measures import Measures, Scaling
from .._records.mixture import Mixture, Moments, Params, extended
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
    clusters: PyTree  # their features
    cells: Annotated[Array, "p n"] | None = None  # 1 where observed, if any are not


def with_noise_share(proportions: np.ndarray) -> np.ndarray:
    """A start's proportions, from its clusters'. EM would be slow to leave a share near zero."""
    total = proportions.sum(-1, keepdims=True)
    noise = np.where(total > 1 - 1e-12, USUAL_SHARE, np.maximum(1 - total, LEAST_SHARE))
    return np.concatenate([proportions * ((1 - noise) / total), noise], -1)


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
class _NoNoise(Bounds[None]):
    def constraints(self, slopes: Mixture) -> Constraints:
        row = slopes.proportions[-1:]
        return row / np.abs(row).max(), np.ones(row.shape[1])


@dataclass(frozen=True)
class NoisyDegeneracy(Lent):
    """The clusters are judged as ever, without the noise."""

    inner: Degeneracy

    judge = property(lambda self: self.inner)

    def viewed(self, mixture: Mixture) -> Mixture:
        return _without_noise(mixture)

    def log_prior(self, mixture: Mixture, constants: PyTree) -> Array | float:
        return self.inner.log_prior(_without_noise(mixture), cast(Box, constants).clusters)

    def view(self, fits: Candidates) -> Candidates:
        return Candidates(*_clusters(fits[:3], 1), fits.resolution)

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        return self.inner.vetoed(_without_noise(mixture), counts[:, :-1], rule)

    def lifted(self, fits: Candidates, careful: bool) -> Mixture:
        return _joined(self.inner.lifted(self.view(fits), careful), fits.mixture, 1)

    def bounds(self, fit: Solution) -> Bounds | None:
        clusters = _without_noise(fit.mixture), cast(Box, fit.constants).clusters
        own = self.inner.bounds(Solution(*clusters, *fit[2:]))
        parts = (
            [PartBounds(own, _clusters, lambda whole, part: _joined(part, whole))] if own else []
        )
        if fit.mixture.proportions[-1] < 1e-9 or fit.members(-1)[1].sum() < FEWEST_ROWS:
            note = (
                "The noise proportion is zero: the clusters account for every row. That is on the "
                "boundary, so standard errors treat it as fixed."
            )
            parts.append(PartBounds(_NoNoise(None, (note,)), restored=lambda whole, _: whole))
        return JointBounds.of(parts)


@dataclass(frozen=True)
class Noisy(AroundNormal[Normals, Split, Seen, Split, Box]):
    @classmethod
    def around(cls, inner: Family) -> Self:
        if inner.layout.predictors:
            raise InputError(
                "Noise fills a volume of rows, and a regression models only the responses. Leave "
                "noise out, or add a component to take the odd rows."
            )
        if not isinstance(inner, Normal | AroundNormal) or inner.layout.structured:
            raise InputError(
                "A noise component needs ordinary rows of normal or t columns, which have a "
                "volume to fill. Leave noise out, or add a component to take the odd rows."
            )
        return cls(inner.p, inner.gaps, inner.layout, inner=inner)

    monotone = property(lambda self: self.inner.monotone)
    cost = property(lambda self: self.inner.cost)
    degeneracy = property(lambda self: NoisyDegeneracy(self.inner.degeneracy))

    def from_params(self, params: Params, what: str) -> Normals:
        own = self.inner.from_params(params, what)
        return _joined(own, own)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Box:
        box = self.rescaled(box_around(measures, options.noise, self.diagonal), scaling, False)
        own = super().constants(measures, options, scaling, floor)
        return Box(own, pick(box, None), log_sides_of(box.covariances))

    def factorise(self, components: Normals, constants: Box | None = None) -> Split:
        """A step takes the box from its constants, so a start need not know it."""
        own = self.inner.factorise(_clusters(components), constants and constants.clusters)
        return Split(own, constants.log_sides if constants else log_sides_of(components[1][-1]))

    def features(self, values: Tensor) -> Seen:
        seen = (~namespace(values).isnan(values)).astype(values.dtype) if self.gaps.most else None
        return Seen(self.inner.features(values), cast(Array | None, seen))

    def log_joint(
        self, factors: Split, log_proportions: Tensor, features: Seen
    ) -> tuple[Tensor, Seen]:
        joint, own = self.inner.log_joint(factors.clusters, log_proportions[:-1], features.clusters)
        xp, sides = namespace(joint), factors.noise
        volumes = sides.sum() if features.cells is None else matmul(sides, features.cells)
        noise = xp.broadcast_to(log_proportions[-1] - volumes, joint[:1].shape)
        return xp.concatenate([joint, noise]), Seen(own)

    def expansion(self, centre: Normals, values: Array) -> Expansion | None:
        own = self.inner.shortcuts.expansion(_clusters(centre), values)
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
            and (lambda tau: jnp.pad(own.hessians(tau[:-1]), ((0, 1), (0, 0), (0, 0)))),
        )

    def _with_noise(self, rng: Rng, components: Normals, origins: Tensor, rows: Tensor) -> Tensor:
        rng = rng.part(tuple(range(self.p)))
        standard = (rng.uniform() - 0.5) * 12**0.5
        noise = self.normal.placed(
            rng, pick(components, np.s_[-1:]), cast(Array, 0 * origins), standard
        )
        return namespace(rows).where(origins == len(components.means) - 1, noise, rows)

    def sample(self, rng: Rng, components: Normals, origins: Array) -> Array:
        return self._with_noise(
            rng, components, origins, self.inner.sample(rng, components, origins)
        )

    def conditional_moments(self, components: Normals, values: np.ndarray) -> MeansAndVariances:
        shape, (means, covariances, *_) = (1, *values.shape), components
        mean = np.broadcast_to(means[-1:, :, None], shape)
        variance = np.broadcast_to(diagonal_of(covariances[-1:])[..., None], shape)
        return _joined(
            self.inner.imputer.conditional_moments(_clusters(components), values), (mean, variance)
        )

    def sample_missing(self, rng: Rng, components: Normals, origins: np.ndarray) -> np.ndarray:
        rows = self.inner.imputer.sample_missing(rng, components, origins)
        return self._with_noise(rng, self.for_sampling(components), origins, rows)

    def sufficient_statistics(self, features: Seen, responsibilities: Array) -> Split:
        own = self.inner.sufficient_statistics(features.clusters, responsibilities[:-1])
        return Split(own, responsibilities[-1:].sum(1))

    def m_step(self, statistics: Split, previous: Iterate | None, constants: Box) -> Update:
        before = previous and Iterate(*_clusters(previous[:2]), previous.factors[0], previous[3])
        own, counts, *rest = self.inner.m_step(statistics.clusters, before, constants.clusters)
        box = pick(own, np.s_[:1])._replace(**constants.moments._asdict())
        rest = jax.tree.map(lambda flags: jnp.pad(flags, (0, 1)), rest) if previous else []
        return Update(_joined(own, box), jnp.concatenate([counts, statistics.noise]), *rest)

    def packed(self, components: Normals) -> Normals:
        return self.inner.shortcuts.packed(components)

    def unpacked(self, components: Normals) -> Normals:
        return self.inner.shortcuts.unpacked(components)

    def n_parameters(self, g: int) -> int:
        return self.inner.n_parameters(g - 1)

    def chart(self, centre: Normals, unconstrained: bool) -> Callable[[Array], Normals]:
        clusters_at = self.inner.chart(_clusters(centre), unconstrained)
        return lambda coordinates: _joined(clusters_at(coordinates), centre)

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        return self.inner.coordinates(g - 1, layout, scale)

    def links(self, components: Normals) -> Normals:
        return self.inner.units.links(components)

    def moments(self, mixture: Mixture) -> Moments:
        return self.inner.moments(_without_noise(mixture))

    def from_moments(self, moments: Moments) -> Mixture:
        shares, own = self.inner.from_moments(moments)
        return Mixture(with_noise_share(shares), _joined(own, own, shares.ndim - 1))

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        own = self.inner.to_params(_without_noise(mixture), compact)
        return extended(own, noise_proportion=mixture.proportions[..., -1])
