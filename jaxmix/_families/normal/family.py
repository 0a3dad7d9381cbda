"""The normal family, as the seam asks for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Tensor, pick
from ..._core.linalg import Pair, inverse_and_log_det, whitener_and_log_det
from ..._core.matrices import diagonal_of, in_form, is_diagonal, outer
from ..._core.numerics import matmul, short_sum
from ..._core.rows import Features
from ..._core.seam.degeneracy import Degeneracy
from ..._core.seam.family import Family, Iterate, Update
from ..._core.seam.interfaces import (
    IDENTITY,
    LOG,
    Cost,
    Expansion,
    Imputer,
    MeansAndVariances,
    Shortcuts,
    Support,
    Units,
)
from ..._core.seam.randomness import Rng
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Mixture, Moments, Params
from ..._records.options import Options
from ..._records.resolution import Resolution
from ..._records.sample import COMPLETE, INCOMPLETE, Layout
from . import gaps
from .chart import n_means, normal_chart, normal_coordinates
from .checks import cautions_about, checked_covariances, cures_for_failure, require_fittable
from .covariances.floor import resolvable_floor
from .covariances.models import COVARIANCE_MODELS, SIBLINGS
from .curvature import Slopes
from .degeneracy.judging import NormalDegeneracy
from .density import (
    LOG_TWO_PI,
    Cells,
    Distances,
    Factors,
    Normals,
    centred_log_density,
    natural_parameters,
    normal_features,
)
from .gaps import Filled, Gapped, OffsetSums, Patterns, Tabled
from .maximisation import Prior, Regularisers, maximise_normals
from .moments import Scatter, centred_moments, moments_from_sums
from .wide import WideRows, WideSums, wide_log_density, wide_moments, wide_sums

# Beyond this many columns, building every product of two costs more than whitening does.
MOST_COLUMNS_FOR_PRODUCTS = 64
NormalFeatures = Features | WideRows | Cells | Gapped | Filled
NormalSums = Array | WideSums | OffsetSums | Scatter


def _with(components: Normals, means: Tensor, covariances: Tensor) -> Normals:
    """A family built on this one keeps its other parameters."""
    return components._replace(means=means, covariances=covariances)


@dataclass(frozen=True)
class Normal(
    Family[Normals, Tabled, NormalFeatures, NormalSums, Regularisers],
    Support,
    Units[Normals],
    Shortcuts[Normals],
    Imputer[Normals],
):
    code: str = "VVV"  # of the covariance model
    e: int = 1
    design: str | None = None  # for structured data, the kind of `Layout.means`
    careful: bool = False  # centred sums, rather than the two products
    bounded: bool = False  # whether the M-step respects the floor, which costs a little
    shared: bool = False  # whether its siblings' M-steps are compiled in too

    model = property(lambda self: COVARIANCE_MODELS[self.code])
    diagonal = property(lambda self: self.model.diagonal)
    d = width = property(lambda self: self.e * self.p)

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        holes, code = (*layout.gaps, COMPLETE)[0], options.covariance
        holes = min(holes, INCOMPLETE) if COVARIANCE_MODELS[code].diagonal else holes
        return cls(
            layout.p, holes, layout, code, layout.e, layout.means if layout.structured else None
        )

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        """In structured data NaN marks an absent cell, which is no gap."""
        code = SIBLINGS[self.diagonal][-1].code if arithmetic.get("shared") else self.code
        holes = INCOMPLETE if incomplete and not self.design else self.gaps
        return type(self)(self.p, holes, self.layout, code, self.e, self.design, **arithmetic)

    @property
    def wide(self) -> bool:
        return self.p > MOST_COLUMNS_FOR_PRODUCTS and not self.diagonal

    @property
    def centred(self) -> bool:
        return self.careful or (self.wide and self.design is not None)

    @property
    def whitens(self) -> bool:
        return self.careful or self.wide

    def check_sample(self, measures: Measures, options: Options) -> None:
        require_fittable(measures, options)

    def cures(self, measures: Measures, options: Options) -> list[str]:
        return cures_for_failure(measures, options)

    def cautions(self, measures: Measures) -> list[str]:
        return cautions_about(measures, self.model)

    def from_params(self, params: Params, what: str) -> Normals:
        covariances = checked_covariances(
            params.covariances, len(params.means), self.p, what, self.diagonal
        )
        return Normals(params.means, in_form(covariances, self.diagonal))

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        sd, ridge = measures.sd, options.ridge
        scale = sd if ridge is None else np.hypot(sd, np.sqrt(ridge))
        if not self.model.unit_free:
            # Separate factors would change what "spherical" or "the same shape" means.
            scale = np.full_like(scale, scale.max() * np.sqrt(np.mean((scale / scale.max()) ** 2)))
        return Scaling(measures.centre, scale)

    def rescaled(self, components: Normals, scaling: Scaling, back: bool) -> Normals:
        (means, covariances), scale = components[:2], scaling.cell_scale
        units = outer(scaling.scale, scaling.scale, self.diagonal)
        if back:
            return _with(components, means * scale + scaling.centre, covariances * units)
        return _with(components, (means - scaling.centre) / scale, covariances / units)

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        return measures.resolution(self.diagonal).over(scaling.scale)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Regularisers:
        ridge = None if options.ridge is None else np.array(options.ridge) / scaling.scale**2
        prior, sd = None, measures.sd / scaling.scale
        if options.prior:
            shape = 1 if self.diagonal else measures.correlation + 1e-9 * np.eye(self.p)
            # Each of g components is expected to fill 1/g of the sample's volume.
            target = shape * outer(sd, sd, self.diagonal) / options.n_components ** (2 / self.p)
            prior = Prior(np.array(options.prior), target)
        table = Patterns.of(measures.sample.values, *self.gaps) if self.gaps.patterns else None
        floor = np.zeros(self.p) if floor is None else floor
        variant = np.array(SIBLINGS[self.diagonal].index(self.model), "i4")
        return Regularisers(floor, prior, ridge, table, variant)

    def _cells(self, values: Array | np.ndarray) -> Cells:
        return Cells.of(values, self.p, self.design is not None)

    def _features(self, values: Array | np.ndarray) -> Array:
        return normal_features(self._cells(values), self.diagonal)

    def _natural(self, components: Normals) -> Array:
        factors = self._factors(components, inverse_and_log_det)
        return natural_parameters(
            factors, jnp.zeros_like(factors.log_dets), self.design is not None
        )

    def _factors(self, components: Normals, invert: Callable[[Array], Pair]) -> Factors:
        return Factors(
            components.means.reshape(-1, self.e, self.p), *invert(components.covariances)
        )

    def factorise(self, components: Normals, constants: Regularisers | None = None) -> Tabled:
        invert = whitener_and_log_det if self.whitens else inverse_and_log_det
        factors = self._factors(components, invert)
        if constants is None or constants.patterns is None or self.p == 1:
            return Tabled(factors)
        holes = jnp.asarray(constants.patterns.holes)
        unknowns = gaps.unknowns_of(self._precisions(factors), holes)
        return Tabled(factors, unknowns._replace(codes=constants.patterns.codes))

    def _precisions(self, factors: Factors) -> Array:
        inverses = factors.inverses
        if not self.whitens:
            return inverses
        return inverses**2 if is_diagonal(inverses) else matmul(inverses.mT, inverses)

    def features(self, values: Tensor) -> NormalFeatures:
        if self.gaps.most and self.diagonal:
            return (
                Gapped.of(values, None) if self.careful else gaps.gap_features(jnp.asarray(values))
            )
        if self.gaps.most:
            return Gapped.of(values, self.gaps.most if self.p > 1 else None)
        if self.centred:
            return self._cells(values)
        return WideRows(jnp.asarray(values)) if self.wide else Features(self._features(values))

    def _complete_joint(self, factors: Factors, logs: Tensor, features: NormalFeatures) -> Tensor:
        if isinstance(features, Cells):
            return logs[:, None] + centred_log_density(factors, features)
        if isinstance(features, WideRows):
            return logs[:, None] + wide_log_density(factors, features)
        coefficients = natural_parameters(factors, logs, self.design is not None)
        return cast(Features, features).times(coefficients)

    def distances(
        self, tabled: Tabled, features: NormalFeatures
    ) -> tuple[Distances, NormalFeatures]:
        factors, table = tabled
        if not self.gaps.most:
            peaks = (factors.log_dets + self.p * LOG_TWO_PI) / 2
            squares = -2 * self._complete_joint(factors, peaks, features)
            return Distances(squares, factors.log_dets[:, None]), features
        rows, precisions = cast(Gapped, features), self._precisions(factors)
        if is_diagonal(precisions):
            return gaps.independent(factors, precisions, rows)
        return gaps.correlated(factors, precisions, self.whitens, rows, table)

    def log_joint(
        self, factors: Tabled, log_proportions: Tensor, features: NormalFeatures
    ) -> tuple[Tensor, NormalFeatures]:
        """-2 log f = log |2 pi Sigma| + (x - mu)' Sigma^-1 (x - mu), over the observed cells."""
        if not self.gaps.most:
            return self._complete_joint(factors[0], log_proportions, features), features
        (squares, log_dets, seen), filled = self.distances(factors, features)
        constant = cast(Array, seen).astype(squares.dtype) * LOG_TWO_PI
        return log_proportions[:, None] - (squares + log_dets + constant) / 2, filled

    def slopes(self, centre: Normals, values: Array) -> tuple[Distances, Slopes]:
        family = self.variant(careful=True)
        factors = family.factorise(centre)
        distances, rows = family.distances(factors, family.features(values))
        rows_or_values = rows if isinstance(rows, Filled) else values
        return distances, Slopes.of(centre, family._precisions(factors[0]), rows_or_values)

    def expansion(self, centre: Normals, values: Array) -> Expansion | None:
        """Features are taken about each component's own mean: accurate at any separation."""
        if self.gaps.most:
            (squares, log_dets, seen), slopes = self.slopes(centre, values)
            heights = -(squares + log_dets + cast(Array, seen) * LOG_TWO_PI) / 2
            slope = jnp.full_like(heights, -0.5)
            hessians = partial(slopes.hessians, slope)
            return Expansion.taylor(heights, slopes.scores(slope), slopes.change, hessians)
        return Expansion(
            jax.vmap(self._features)(values - centre.means[..., None]),
            lambda near: self._natural(near._replace(means=near.means - centre.means)),
        )

    def for_sampling(self, components: Normals) -> Normals:
        """With Cholesky roots in place of the covariances."""
        means, covariances = components[:2]
        roots = covariances**0.5 if self.diagonal else np.linalg.cholesky(covariances)
        return _with(components, means, roots)

    def placed(self, rng: Rng, components: Normals, origins: Array, standard: Array) -> Array:
        """Rows from (d, n) draws with mean zero and the identity for their scale."""

        def shape(one: Normals, normals: Array) -> Array:
            root, cells = one.covariances, normals.reshape(self.e, self.p, -1)
            offsets = root * cells if self.diagonal else matmul(root, cells)
            return offsets.reshape(normals.shape) + one.means[:, None]

        return rng.by_component(shape, components, origins, standard)

    def sample(self, rng: Rng, components: Normals, origins: Array) -> Array:
        return self.placed(rng, components, origins, rng.normal())

    def filled(self, components: Normals, values: np.ndarray) -> tuple[Distances, Filled]:
        family = self.variant(incomplete=True, careful=True)
        factors = family.factorise(components)
        distances, filled = family.distances(factors, family.features(values))
        return distances, cast(Filled, filled)

    def conditional_moments(self, components: Normals, values: np.ndarray) -> MeansAndVariances:
        filled = self.filled(components, values)[1]
        variances = gaps.conditional_variances(filled, diagonal_of(components.covariances))
        return components.means[..., None] + filled.offsets, variances

    def sample_missing(
        self, rng: Rng, components: Normals, origins: np.ndarray, stretch: np.ndarray | float = 1
    ) -> np.ndarray:
        """A free draw, moved by the regression on how far it misses the cells that were seen."""
        standard = rng.normal() * stretch
        drawn = np.asarray(
            self.placed(rng, self.for_sampling(components), cast(Array, origins), standard)
        )
        for i in np.unique(origins):
            rows, one = origins == i, pick(components, [i])
            misses = np.asarray(rng.design)[:, rows] - drawn[:, rows]
            offsets = self.filled(one._replace(means=0 * one.means), misses)[1].offsets
            drawn[:, rows] += np.asarray(offsets)[0]
        return drawn

    def sums(self, features: NormalFeatures, pulls: Array, tau: Array) -> NormalSums:
        if isinstance(features, Filled):
            return gaps.offset_sums(features, pulls, tau)
        if isinstance(features, Gapped):
            return gaps.observed_moments(features, pulls)
        if isinstance(features, Cells):
            return centred_moments(features, pulls, self.diagonal)
        return (
            wide_sums(features, pulls) if isinstance(features, WideRows) else features.sums(pulls)
        )

    def sufficient_statistics(
        self, features: NormalFeatures, responsibilities: Array
    ) -> NormalSums:
        return self.sums(features, responsibilities, responsibilities)

    def centred_sums(self, statistics: NormalSums, previous: Iterate | None) -> Scatter:
        if isinstance(statistics, OffsetSums):
            factors, table = cast(Iterate, previous).factors
            return gaps.completed_moments(statistics, factors, self._precisions(factors), table)
        if isinstance(statistics, Scatter):
            return statistics
        if isinstance(statistics, WideSums):
            return wide_moments(statistics)
        return moments_from_sums(statistics, self.e, self.p, self.design is not None, self.diagonal)

    def m_step(
        self, statistics: NormalSums, previous: Iterate | None, constants: Regularisers
    ) -> Update:
        """mu_i and Sigma_i are the mean and covariance of the rows, weighted by tau_ij.

        The constrained models share the scatter out as in Celeux and Govaert (1995).
        """
        moments = self.centred_sums(statistics, previous)
        models = SIBLINGS[self.diagonal] if self.shared else [self.model]
        floor_for = partial(resolvable_floor, constants.floor, raw=not self.centred)
        given = moments, previous and Mixture(*previous[:2]), constants, models
        normals = maximise_normals(
            *given, self.design or "free", floor_for if self.bounded else None
        )
        if previous is None:
            return Update(normals, moments.counts)
        factors = previous.factors[0]
        excess = self._excess(factors, moments) if self.bounded else None
        return Update(
            normals, moments.counts, self._collapsed(previous.components, factors), excess
        )

    def _collapsed(self, components: Normals, factors: Factors) -> Array:
        eps = float(jnp.finfo(factors.means.dtype).eps)
        location = (factors.means**2).max(1) * (100 * eps if self.centred else 1)
        loss = (diagonal_of(components.covariances) + location) * diagonal_of(
            self._precisions(factors)
        )
        # The bound keeps each column's loss in check, but many columns may rest on it.
        limit = eps**-0.7 * (10 if self.centred else 1) * (self.p if self.bounded else 1)
        return ~((short_sum(loss) < limit) & jnp.isfinite(factors.log_dets))

    def _excess(self, factors: Factors, moments: Scatter) -> Array:
        cells, shown = moments.cell_counts.sum(1), self._precisions(factors) * moments.scatter
        return jnp.clip(self.p - shown.sum((1, 2)) / jnp.where(cells > 0, cells, 1), 0, self.p)

    def n_parameters(self, g: int) -> int:
        return n_means(g, self.e, self.design or "free") * self.p + self.model.count(g, self.p)

    def chart(self, centre: Normals, unconstrained: bool) -> Callable[[Array], Normals]:
        return normal_chart(self.model, self.design or "free", centre, unconstrained)

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        return normal_coordinates(self.model, g, layout, scale)

    def links(self, components: Normals) -> Normals:
        means, covariances = components[:2]
        scales = np.where(self.diagonal or np.eye(self.p, dtype=bool), LOG, IDENTITY)
        return Normals(np.full(means.shape, IDENTITY), np.broadcast_to(scales, covariances.shape))

    def moments(self, mixture: Mixture) -> Moments:
        return Moments(mixture.proportions, *mixture.components[:2])

    def from_moments(self, moments: Moments) -> Mixture:
        shares, means, spreads = moments
        return Mixture(shares, Normals(means, in_form(spreads, self.diagonal)))

    def by_column(self, means: Tensor) -> Tensor:
        return means.reshape(*means.shape[:-1], self.e, self.p) if self.design else means

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        covariances = mixture.components[1] if compact else in_form(mixture.components[1], False)
        return Params(mixture.proportions, self.by_column(mixture.means), covariances)

    @property
    def cost(self) -> Cost:
        e, p = self.e, self.p
        stored = e * p + p * (1 if self.diagonal else p)
        seconds = (
            (p if self.diagonal else p**2) * (min(p, 30) + 30 if self.diagonal else p + 30) / 1e8
        )
        if self.gaps.most and not self.diagonal:
            m = self.gaps.most
            return Cost(0, 4 * p + m * m * (1 if self.gaps.patterns else 3), stored, seconds)
        if self.gaps.most and not self.centred:
            return Cost(3 * p, 3, stored, seconds)
        if self.centred:
            return Cost(0, 3 * (e * p + 1), stored, seconds)
        if self.wide:
            return Cost(0, 2 * p, stored, seconds)
        return Cost(
            1 + e * (p + 1) + (p if self.diagonal else p * (p + 1) // 2), 2, stored, seconds
        )

    @property
    def degeneracy(self) -> Degeneracy:
        return NormalDegeneracy(self.model, self.design or "free")
