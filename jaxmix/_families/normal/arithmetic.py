"""Choose how normal densities and sums over rows are computed. The choice changes no result.

Complete rows take one matrix product each way, or centred sums where that would lose digits. Many
columns and missing cells have routes of their own. The kind of the features says which is in use.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Tensor
from ..._core.linalg import Pair, inverse_and_log_det, whitener_and_log_det
from ..._core.matrices import is_diagonal
from ..._core.model.component import Cost, Expansion
from ..._core.numerics import matmul
from ..._core.rows import Features
from ..._records.layout import INCOMPLETE, Missingness
from .curvature import Slopes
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
from .missing_cells import (
    Filled,
    Incomplete,
    OffsetSums,
    Patterns,
    Tabled,
    completed_moments,
    diagonal_distances,
    diagonal_features,
    full_distances,
    observed_moments,
    offset_sums,
    unknowns_of,
)
from .moments import Scatter, centred_moments, moments_from_sums
from .wide import WideRows, WideSums, wide_log_density, wide_moments, wide_sums

# Beyond this many columns, building every product of two costs more than whitening does.
MOST_COLUMNS_FOR_PRODUCTS = 64
NormalFeatures = Features | WideRows | Cells | Incomplete | Filled
NormalSums = Array | WideSums | OffsetSums | Scatter


@dataclass(frozen=True)
class Arithmetic:
    p: int
    e: int  # rows in a unit
    absent: bool  # whether a unit may lack some of its rows
    diagonal: bool
    missing: Missingness
    accurate: bool  # whether centred sums were asked for

    wide = property(lambda self: self.p > MOST_COLUMNS_FOR_PRODUCTS and not self.diagonal)
    centred = property(lambda self: self.accurate or (self.wide and self.absent))
    whitens = property(lambda self: self.accurate or self.wide)

    def _factors(self, normals: Normals, invert: Callable[[Array], Pair]) -> Factors:
        return Factors(normals.means.reshape(-1, self.e, self.p), *invert(normals.covariances))

    def factorise(self, normals: Normals, patterns: Patterns | None = None) -> Tabled:
        factors = self._factors(
            normals, whitener_and_log_det if self.whitens else inverse_and_log_det
        )
        if patterns is None or self.p == 1:
            return Tabled(factors)
        unknowns = unknowns_of(self.precisions(factors), jnp.asarray(patterns.holes))
        return Tabled(factors, unknowns._replace(codes=patterns.codes))

    def precisions(self, factors: Factors) -> Array:
        inverses = factors.inverses
        if not self.whitens:
            return inverses
        return inverses**2 if is_diagonal(inverses) else matmul(inverses.mT, inverses)

    def _products(self, values: Array | np.ndarray) -> Array:
        return normal_features(Cells.of(values, self.p, self.absent), self.diagonal)

    def features(self, values: Tensor) -> NormalFeatures:
        if self.missing.most and self.diagonal and not self.centred:
            return diagonal_features(jnp.asarray(values))
        if self.missing.most:
            return Incomplete.of(
                values, None if self.diagonal or self.p == 1 else self.missing.most
            )
        if self.centred:
            return Cells.of(values, self.p, self.absent)
        return WideRows(jnp.asarray(values)) if self.wide else Features(self._products(values))

    def _of_complete_rows(self, factors: Factors, offsets: Tensor, rows: NormalFeatures) -> Tensor:
        if isinstance(rows, Cells):
            return offsets[:, None] + centred_log_density(factors, rows)
        if isinstance(rows, WideRows):
            return offsets[:, None] + wide_log_density(factors, rows)
        return cast(Features, rows).times(natural_parameters(factors, offsets, self.absent))

    def distances(
        self, tabled: Tabled, features: NormalFeatures
    ) -> tuple[Distances, NormalFeatures]:
        factors, table = tabled
        if not self.missing.most:
            peaks = (factors.log_dets + self.p * LOG_TWO_PI) / 2
            squares = -2 * self._of_complete_rows(factors, peaks, features)
            return Distances(squares, factors.log_dets[:, None]), features
        rows, precisions = cast(Incomplete, features), self.precisions(factors)
        if is_diagonal(precisions):
            return diagonal_distances(factors, precisions, rows)
        return full_distances(factors, precisions, self.whitens, rows, table)

    def log_prob(
        self, tabled: Tabled, offsets: Tensor, features: NormalFeatures
    ) -> tuple[Tensor, NormalFeatures]:
        """-2 log f = log |2 pi Sigma| + (x - mu)' Sigma^-1 (x - mu), over the observed cells."""
        if not self.missing.most:
            return self._of_complete_rows(tabled.factors, offsets, features), features
        distances, filled = self.distances(tabled, features)
        return offsets[:, None] + cast(Tensor, distances.log_densities), filled

    def slopes(self, centre: Normals, values: Array) -> tuple[Distances, Slopes]:
        exact = replace(self, accurate=True)
        tabled = exact.factorise(centre)
        distances, rows = exact.distances(tabled, exact.features(values))
        given = rows if isinstance(rows, Filled) else values
        return distances, Slopes.of(centre, exact.precisions(tabled.factors), given)

    def expansion(self, centre: Normals, values: Array) -> Expansion:
        """The features are about each component's own mean, and so accurate at any separation."""
        if self.missing.most:
            distances, slopes = self.slopes(centre, values)
            slope = jnp.full_like(distances.squares, -0.5)
            hessians = partial(slopes.hessians, slope)
            return Expansion.taylor(
                distances.log_densities, slopes.scores(slope), slopes.change, hessians
            )

        def natural(near: Normals) -> Array:
            shifted = Normals(near.means - centre.means, near.covariances)
            factors = self._factors(shifted, inverse_and_log_det)
            return natural_parameters(factors, jnp.zeros_like(factors.log_dets), self.absent)

        return Expansion(jax.vmap(self._products)(values - centre.means[..., None]), natural)

    def filled(self, normals: Normals, values: np.ndarray) -> tuple[Distances, Filled]:
        """On the host, the rows as each component would complete them."""
        exact = replace(self, missing=INCOMPLETE, accurate=True)
        distances, filled = exact.distances(exact.factorise(normals), exact.features(values))
        return distances, cast(Filled, filled)

    def sums(self, features: NormalFeatures, weights: Array, tau: Array) -> NormalSums:
        """Rows count by their `weights`, and the variance of their missing cells by `tau`."""
        if isinstance(features, Filled):
            return offset_sums(features, weights, tau)
        if isinstance(features, Incomplete):
            return observed_moments(features, weights)
        if isinstance(features, Cells):
            return centred_moments(features, weights, self.diagonal)
        return (
            wide_sums(features, weights)
            if isinstance(features, WideRows)
            else features.sums(weights)
        )

    def scatter(self, sums: NormalSums, tabled: Tabled | None) -> Scatter:
        """The sums as moments about the means. `tabled` holds the factors of the E-step."""
        if isinstance(sums, OffsetSums):
            factors, table = cast(Tabled, tabled)
            return completed_moments(sums, factors, self.precisions(factors), table)
        if isinstance(sums, Scatter):
            return sums
        if isinstance(sums, WideSums):
            return wide_moments(sums)
        return moments_from_sums(sums, self.e, self.p, self.absent, self.diagonal)

    @property
    def cost(self) -> Cost:
        e, p, m = self.e, self.p, self.missing.most
        entries = p if self.diagonal else p**2
        stored, seconds = (
            e * p + entries,
            entries * ((min(p, 30) if self.diagonal else p) + 30) / 1e8,
        )
        if m and not self.diagonal:
            return Cost(0, 4 * p + m * m * (1 if self.missing.patterns else 3), stored, seconds)
        if m and not self.centred:
            return Cost(3 * p, 3, stored, seconds)
        if self.centred or self.wide:
            return Cost(0, 3 * (e * p + 1) if self.centred else 2 * p, stored, seconds)
        return Cost(1 + e * (p + 1) + (entries + p) // 2, 2, stored, seconds)
