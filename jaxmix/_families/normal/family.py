"""The normal family, as the seam asks for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Tensor, added, pick
from ..._core.exponential import Features
from ..._core.family import LOG, PLAIN, Cost, Dice, Expansion, Family, FusedStep
from ..._core.guard import Guard
from ..._core.linalg import Pair, inverse_and_log_det, whitener_and_log_det
from ..._core.matrices import diagonal_of, in_form, is_diagonal, outer
from ..._core.numerics import matmul, short_sum
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Cloud, Mixture, Params
from ..._records.options import Options
from ..._records.sample import Layout
from . import gaps
from .chart import n_means, normal_chart, normal_coordinates
from .checks import checked_covariances, require_fittable
from .covariances.floor import resolvable_floor
from .covariances.models import COVARIANCE_MODELS, SIBLINGS, CovarianceModel, covariance_code
from .curvature import Slopes
from .degeneracy.guard import NormalGuard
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
from .fused import MOST_FUSED_COLUMNS, MOST_FUSED_COMPONENTS, can_fuse, fused_step
from .gaps import Filled, Gapped, OffsetSums, Patterns, Tabled
from .maximisation import Prior, Regularisers, maximise_normals
from .moments import Moments, centred_moments, merged_moments, moments_from_sums
from .wide import WideRows, WideSums, wide_log_density, wide_moments, wide_sums

# Beyond this many columns, building every product of two costs more than whitening does.
MOST_COLUMNS_FOR_PRODUCTS = 64
COVARIANCE_WORDS = {"VVV": "full", "EEE": "tied", "VVI": "diagonal", "VII": "spherical"}
NormalView = Features | WideRows | Cells | Gapped | Filled
NormalSums = Array | WideSums | OffsetSums | Moments


def _with(components: Normals, means: Tensor, covariances: Tensor) -> Normals:
    """A family built on this one keeps its other parameters."""
    return components._replace(means=means, covariances=covariances)


@dataclass(frozen=True)
class Normal(Family[Normals, Factors, NormalView, NormalSums, Regularisers]):
    careful: bool = False
    bounded: bool = False  # whether the M-step respects the floor, which costs a little
    shared: bool = False

    title, unbounded, whole_clouds = "Normal", True, True

    @classmethod
    def codes(cls, p: int) -> list[str]:
        return ["EII", "VII"] if p == 1 else list(COVARIANCE_MODELS)

    @classmethod
    def code_for(cls, covariance: object) -> str:
        return covariance_code(covariance)

    @property
    def model(self) -> CovarianceModel:
        return COVARIANCE_MODELS[self.code]

    @property
    def words(self) -> str:
        known = self.code in COVARIANCE_WORDS
        return (
            f"{COVARIANCE_WORDS[self.code]} ({self.code}) covariances"
            if known
            else f"{self.code} covariances"
        )

    freedom = property(lambda self: tuple(map("IEV".index, self.code)))
    diagonal = property(lambda self: self.model.diagonal)
    common = property(lambda self: self.model.common)
    unit_free = property(lambda self: self.model.unit_free)

    def tuned(self, careful: bool = False, bounded: bool = False, shared: bool = False) -> Self:
        code = SIBLINGS[self.diagonal][-1].code if shared else self.code
        return replace(self, code=code, careful=careful, bounded=bounded, shared=shared)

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

    def checked(self, params: Params, what: str) -> Normals:
        covariances = checked_covariances(
            params.covariances, len(params.means), self.p, what, self.diagonal
        )
        return Normals(params.means, in_form(covariances, self.diagonal))

    def units(self, measures: Measures, options: Options) -> Scaling:
        sd, ridge = measures.sd, options.ridge
        scale = sd if ridge is None else np.hypot(sd, np.sqrt(ridge))
        if not self.unit_free:
            # Separate factors would change what "spherical" or "the same shape" means.
            scale = np.full_like(scale, scale.max() * np.sqrt(np.mean((scale / scale.max()) ** 2)))
        return Scaling(measures.centre, scale)

    def rescaled(self, components: Normals, scaling: Scaling, back: bool) -> Normals:
        (means, covariances), scale = components[:2], scaling.cell_scale
        units = outer(scaling.scale, scaling.scale, self.diagonal)
        if back:
            return _with(components, means * scale + scaling.centre, covariances * units)
        return _with(components, (means - scaling.centre) / scale, covariances / units)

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

    def factorise(self, components: Normals) -> Factors:
        return self._factors(
            components, whitener_and_log_det if self.whitens else inverse_and_log_det
        )

    def _precisions(self, factors: Factors) -> Array:
        inverses = factors.inverses
        if not self.whitens:
            return inverses
        return inverses**2 if is_diagonal(inverses) else matmul(inverses.mT, inverses)

    def view(self, values: Tensor) -> NormalView:
        if self.gaps.most and self.diagonal:
            return (
                Gapped.of(values, None) if self.careful else gaps.gap_features(jnp.asarray(values))
            )
        if self.gaps.most:
            return Gapped.of(values, self.gaps.most if self.p > 1 else None)
        if self.centred:
            return self._cells(values)
        return WideRows(jnp.asarray(values)) if self.wide else Features(self._features(values))

    def _complete_joint(self, factors: Factors, logs: Tensor, view: NormalView) -> Tensor:
        if isinstance(view, Cells):
            return logs[:, None] + centred_log_density(factors, view)
        if isinstance(view, WideRows):
            return logs[:, None] + wide_log_density(factors, view)
        coefficients = natural_parameters(factors, logs, self.design is not None)
        return cast(Tensor, matmul(coefficients, cast(Features, view).by_column))

    def distances(
        self, prepared: Factors | Tabled, view: NormalView
    ) -> tuple[Distances, NormalView]:
        factors, table = prepared if isinstance(prepared, Tabled) else (prepared, None)
        if not self.gaps.most:
            peaks = (factors.log_dets + self.p * LOG_TWO_PI) / 2
            squares = -2 * self._complete_joint(factors, peaks, view)
            return Distances(squares, factors.log_dets[:, None]), view
        rows, precisions = cast(Gapped, view), self._precisions(factors)
        if is_diagonal(precisions):
            return gaps.independent(factors, precisions, rows)
        return gaps.correlated(factors, precisions, self.whitens, rows, table)

    def prepared(self, factors: Factors, constants: Regularisers) -> Factors | Tabled:
        if constants.patterns is None or self.p == 1:
            return factors
        unknowns = gaps.unknowns_of(
            self._precisions(factors), jnp.asarray(constants.patterns.holes)
        )
        return Tabled(factors, unknowns._replace(codes=constants.patterns.codes))

    def weighed(
        self, factors: Factors, logs: Tensor, view: NormalView
    ) -> tuple[Tensor, NormalView]:
        if not self.gaps.most:
            return self._complete_joint(factors, logs, view), view
        (squares, log_dets, seen), filled = self.distances(factors, view)
        assert seen is not None
        constant = seen.astype(squares.dtype) * LOG_TWO_PI
        return logs[:, None] - (squares + log_dets + constant) / 2, filled

    def log_joint(self, factors: Factors, logs: Tensor, view: NormalView) -> Tensor:
        return self.weighed(factors, logs, view)[0]

    def slopes(self, centre: Normals, values: Array) -> tuple[Distances, Slopes]:
        family = self.tuned(careful=True)
        factors = family.factorise(centre)
        distances, rows = family.distances(factors, family.view(values))
        rows_or_values = rows if isinstance(rows, Filled) else values
        return distances, Slopes.of(centre, family._precisions(factors), rows_or_values)

    def expansion(self, centre: Normals, values: Array) -> Expansion | None:
        """Features are taken about each component's own mean: accurate at any separation."""
        if self.gaps.most:
            (squares, log_dets, seen), slopes = self.slopes(centre, values)
            heights = -(squares + log_dets + cast(Array, seen) * LOG_TWO_PI) / 2
            slope = jnp.full_like(heights, -0.5)
            bends = partial(slopes.bends, slope)
            return Expansion.taylor(heights, slopes.scores(slope), slopes.change, bends)
        return Expansion(
            jax.vmap(self._features)(values - centre.means[..., None]),
            lambda near: self._natural(near._replace(means=near.means - centre.means)),
        )

    def source(self, components: Normals) -> Normals:
        """With Cholesky roots in place of the covariances."""
        means, covariances = components[:2]
        roots = covariances**0.5 if self.diagonal else np.linalg.cholesky(covariances)
        return _with(components, means, roots)

    def placed(self, dice: Dice, source: Normals, origins: Array, standard: Array) -> Array:
        """Rows from (d, n) draws with mean zero and the identity for their scale."""

        def shape(one: Normals, normals: Array) -> Array:
            root, cells = one.covariances, normals.reshape(self.e, self.p, -1)
            offsets = root * cells if self.diagonal else matmul(root, cells)
            return offsets.reshape(normals.shape) + one.means[:, None]

        return dice.by_component(shape, source, origins, standard)

    def draw(self, dice: Dice, source: Normals, origins: Array) -> Array:
        return self.placed(dice, source, origins, dice.normal())

    def filled(self, components: Normals, values: np.ndarray) -> tuple[Distances, Filled]:
        family = self.incomplete().tuned(careful=True)
        factors = family.factorise(components)
        distances, filled = family.distances(factors, family.view(values))
        return distances, cast(Filled, filled)

    def expected_points(
        self, components: Normals, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        filled = self.filled(components, values)[1]
        variances = gaps.conditional_variances(filled, diagonal_of(components.covariances))
        return components.means[..., None] + filled.offsets, variances

    def draw_missing(
        self, dice: Dice, components: Normals, origins: np.ndarray, stretch: np.ndarray | float = 1
    ) -> np.ndarray:
        """A free draw, moved by the regression on how far it misses the cells that were seen."""
        standard = dice.normal() * stretch
        drawn = np.asarray(
            self.placed(dice, self.source(components), cast(Array, origins), standard)
        )
        for i in np.unique(origins):
            rows, one = origins == i, pick(components, [i])
            misses = np.asarray(dice.design)[:, rows] - drawn[:, rows]
            offsets = self.filled(one._replace(means=0 * one.means), misses)[1].offsets
            drawn[:, rows] += np.asarray(offsets)[0]
        return drawn

    def sums(self, view: NormalView, pulls: Array, shares: Array) -> NormalSums:
        if isinstance(view, Filled):
            return gaps.offset_sums(view, pulls, shares)
        if isinstance(view, Gapped):
            return gaps.observed_moments(view, pulls)
        if isinstance(view, Cells):
            return centred_moments(view, pulls, self.diagonal)
        return wide_sums(view, pulls) if isinstance(view, WideRows) else view.sums(pulls)

    def statistics(self, view: NormalView, shares: Array) -> NormalSums:
        return self.sums(view, shares, shares)

    def completed(self, statistics: NormalSums, prepared: Factors | Tabled) -> NormalSums:
        if not isinstance(statistics, OffsetSums):
            return statistics
        factors, table = prepared if isinstance(prepared, Tabled) else (prepared, None)
        return gaps.completed_moments(statistics, factors, self._precisions(factors), table)

    def merged(self, first: NormalSums, second: NormalSums) -> NormalSums:
        if isinstance(first, Moments) and isinstance(second, Moments):
            return merged_moments(first, second)
        return added(first, second)

    def moments(self, statistics: NormalSums) -> Moments:
        if isinstance(statistics, Moments):
            return statistics
        if isinstance(statistics, WideSums):
            return wide_moments(statistics)
        assert not isinstance(statistics, OffsetSums)  # they have been `completed`
        return moments_from_sums(statistics, self.e, self.p, self.design is not None, self.diagonal)

    def counts(self, statistics: NormalSums) -> Array:
        return statistics.counts if isinstance(statistics, tuple) else statistics[:, 0]

    def maximise(
        self,
        statistics: NormalSums,
        previous: Mixture | None,
        constants: Regularisers,
    ) -> Normals:
        models = SIBLINGS[self.diagonal] if self.shared else [self.model]
        floor_for = partial(resolvable_floor, constants.floor, centred=self.centred)
        given = self.moments(statistics), previous, constants, models
        return maximise_normals(*given, self.design or "free", floor_for if self.bounded else None)

    def penalty(self, factors: Factors, active: Array, constants: Regularisers) -> Array | float:
        """The inverse-Wishart's, shifted to be zero at its mode and so free of units."""
        if constants.prior is None:
            return 0.0
        rows, target = constants.prior
        traces = (self._precisions(factors) * target).sum((1, 2))
        divergence = factors.log_dets - inverse_and_log_det(target)[1] + traces - self.p
        return -0.5 * rows * jnp.where(active, divergence, 0).sum()

    def collapsed(self, components: Normals, factors: Factors) -> Array:
        eps = float(jnp.finfo(factors.means.dtype).eps)
        location = (factors.means**2).max(1) * (100 * eps if self.centred else 1)
        loss = (diagonal_of(components.covariances) + location) * diagonal_of(
            self._precisions(factors)
        )
        # The bound keeps each column's loss in check, but many columns may rest on it.
        limit = eps**-0.7 * (10 if self.centred else 1) * (self.p if self.bounded else 1)
        return ~((short_sum(loss) < limit) & jnp.isfinite(factors.log_dets))

    def slack(self, factors: Factors, statistics: NormalSums) -> Array | None:
        if not self.bounded:
            return None
        moments = self.moments(statistics)
        cells, shown = moments.cell_counts.sum(1), self._precisions(factors) * moments.scatter
        return jnp.clip(self.p - shown.sum((1, 2)) / jnp.where(cells > 0, cells, 1), 0, self.p)

    def fused(self, g: int, constants: Regularisers) -> FusedStep | None:
        plain = self == Normal("VVV", self.p) and constants.prior is constants.ridge is None
        small = self.p <= MOST_FUSED_COLUMNS and g <= MOST_FUSED_COMPONENTS
        return partial(fused_step, g, self.p) if plain and small and can_fuse() else None

    def size(self, g: int) -> int:
        return n_means(g, self.e, self.design or "free") * self.p + self.model.count(g, self.p)

    def chart(self, centre: Normals, unconstrained: bool) -> Callable[[Array], Normals]:
        return normal_chart(self.model, self.design or "free", centre, unconstrained)

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        return normal_coordinates(self.model, g, layout, scale)

    def scales(self, components: Normals) -> Normals:
        means, covariances = components[:2]
        scales = np.where(self.diagonal or np.eye(self.p, dtype=bool), LOG, PLAIN)
        return Normals(np.full(means.shape, PLAIN), np.broadcast_to(scales, covariances.shape))

    def spreads(self, components: Normals) -> np.ndarray:
        return components.covariances

    def from_cloud(self, cloud: Cloud) -> Normals:
        return Normals(cloud.means, in_form(cloud.spreads, self.diagonal))

    def compact(self, mixture: Mixture) -> Params:
        return Params(mixture.proportions, self.shaped(mixture.means), mixture.components[1])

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
    def guard(self) -> Guard:
        return NormalGuard(self.model, self.design or "free")
