"""Judge the maxima of a normal mixture."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._arrays import PyTree, namespace, pick, row_chunks
from ...._core.linalg import inverse_and_log_det, log_dets, positive_definite
from ...._core.matrices import as_diagonal, diagonal_of, is_diagonal, relative_to
from ...._core.model.bounds import Bound
from ...._core.model.degeneracy import TOLERATED_LOSS, Candidates, Degeneracy, Solution
from ...._records.mixture import Flag, Mixture
from ...._records.options import SpuriousRule
from ..covariances.models import CovarianceModel
from ..density import Normals
from ..maximisation import Regularisers
from .bounds import TOUCHING, below, floor_bounds, floors_of
from .evidence import Fitted, looseness, raised_to_rounding
from .unseen import unseen_bounds
from .veto import flag_spurious

# A degenerate component has fewer rows than the first and two a column, and in some direction
# the second's share of the others' variance.
FEW_ROWS, THIN = 26, 0.04


def _small_and_thin(covariances: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Flag the components, as (fits, g), that are small and thin enough to be degenerate."""
    flags = np.zeros(cells.shape, bool)
    fit, own = np.nonzero(cells < FEW_ROWS + 2 * covariances.shape[-1])
    others = cells[fit] * (np.arange(cells.shape[1]) != own[:, None])
    pooled = np.einsum("sg,sgpq->spq", others / others.sum(1, keepdims=True), covariances[fit])
    flags[fit, own] = ~positive_definite(covariances[fit, own] - THIN * pooled)
    return flags


def _supports(
    model: CovarianceModel,
    own: np.ndarray,
    means: np.ndarray,
    fitted: Fitted,
    covariances: np.ndarray,
) -> np.ndarray:
    """What one component of each fit gains over merging with its closest, less BIC's penalty for
    it.
    """
    (count, g, blocks, m), p = covariances.shape[:4], fitted.steps.shape[1]
    rows, cells = fitted.rows, fitted.cells
    i, each = (np.arange(count)[:, None], own[:, None]), (..., None, None, None)
    share = rows[i] / (rows[i] + rows)
    gaps = (means - means[i]).reshape(count, g, -1, blocks, m).swapaxes(2, 3)
    merged = share[each] * covariances[i] + (1 - share[each]) * covariances
    merged += (share * (1 - share))[each] * (gaps.mT @ gaps) / gaps.shape[3]
    apart, together = log_dets(covariances).sum(2), log_dets(merged).sum(2)
    gains = (cells[i] * (together - apart[i]) + cells * (together - apart)) / 2
    gains += rows[i] * np.log(share) + rows * np.log1p(-share)
    parameters = np.minimum(means.shape[2] + model.count(1, p), cells[i] * p) + 1
    charges = parameters / 2 * np.log(np.maximum(rows.sum(1), np.e))[:, None]
    others = fitted.active & (np.arange(g) != own[:, None])
    return np.where(others, gains - charges, np.inf).min(1)


@dataclass(frozen=True)
class NormalDegeneracy(Degeneracy):
    model: CovarianceModel
    design: str

    def log_prior(self, mixture: Mixture, constants: PyTree) -> Array | float:
        """The inverse-Wishart's log density, shifted to be zero at its mode and so free
        of units.
        """
        if (prior := cast(Regularisers, constants).prior) is None:
            return 0.0
        precisions, logs = inverse_and_log_det(mixture.components.covariances)
        traces = (precisions * prior.covariance).sum((1, 2)) - len(prior.covariance)
        divergence = logs - inverse_and_log_det(prior.covariance)[1] + traces
        return -0.5 * prior.rows * jnp.where(mixture.proportions != 0, divergence, 0).sum()

    def _normals(self, mixture: Mixture) -> Normals:
        """The normal components that are judged in the place of these."""
        return Normals(mixture.components.means, mixture.components.covariances)

    def _floors(self, fits: Candidates, raw: Flag | bool = False) -> np.ndarray:
        return floors_of(fits.mixture.components, fits.resolution.floor, self.model, raw)

    def _fitted(self, fits: Candidates, raw: Flag | bool = False) -> Fitted:
        in_a_row = fits.resolution.cells[:, None]
        cells = fits.rows * in_a_row
        freedom = namespace(cells).maximum(cells - (in_a_row if self.design == "free" else 1), 0)
        covariances, floors = fits.mixture.components.covariances, self._floors(fits, raw)
        recording = fits.resolution.step, fits.resolution.seen
        sizes = fits.mixture.proportions > 0, fits.rows, cells, freedom
        return Fitted(covariances, *sizes, floors, fits.excess, *recording)

    def discount(self, fits: Candidates, raw: Flag) -> np.ndarray:
        fitted = self._fitted(fits, raw)
        covariances, ties = raised_to_rounding(fitted)
        return (ties + looseness(fitted, covariances, self.model)).sum(1)

    def degenerate(self, fits: Candidates) -> np.ndarray:
        flags = np.zeros(len(fits.rows), bool)
        proportions, (means, covariances) = fits.mixture[0], self._normals(fits.mixture)
        if self.model.common or proportions.shape[1] == 1:
            return flags
        # A replicate that has lost a component altogether is none the worse.
        suspects = _small_and_thin(covariances, fits.rows * fits.resolution.cells[:, None]) & (
            proportions > 0
        )
        doubted = np.flatnonzero(suspects.any(1))
        if not len(doubted):
            return flags
        fitted, supports = self._fitted(pick(fits, doubted)), np.where(suspects, 0, np.inf)[doubted]
        records, (fit, own) = (
            (means[doubted], fitted, raised_to_rounding(fitted)[0]),
            np.nonzero(supports == 0),
        )
        for some in row_chunks(len(fit), covariances[0].size):
            supports[fit[some], own[some]] = _supports(
                self.model, own[some], *pick(records, fit[some])
            )
        # The discount is costly, and can only lower what a thin component gains.
        if (earning := (supports >= 0).all(1)).any():
            supports[earning] -= looseness(*pick(records[1:], earning), self.model)
        flags[doubted] = (supports < 0).any(1)
        return flags

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        return flag_spurious(self._normals(mixture), counts, self.model, rule)

    def near_floor(self, fits: Candidates, beneath: bool) -> np.ndarray:
        bar = self._floors(fits) * (1 / TOUCHING if beneath else TOUCHING)
        return np.asarray(below(fits.mixture.components.covariances, bar).any(1))

    def lifted(self, fits: Candidates, centred: bool) -> Mixture:
        proportions, components, *_ = fits.mixture
        covariances = components.covariances
        raised = covariances + as_diagonal(self._floors(fits, not centred), covariances)
        return Mixture(proportions, components._replace(covariances=raised))

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        means, covariances = mixture.components[:2]
        variances = diagonal_of(covariances)
        inflation = (
            1
            if is_diagonal(covariances)
            else diagonal_of(np.linalg.inv(relative_to(covariances, variances)))
        )
        offsets = (means**2).reshape(*variances.shape[:-1], -1, variances.shape[-1]).max(-2)
        return (offsets / variances * inflation).sum(-1).max(-1) > TOLERATED_LOSS

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        normals, (_, constants, layout, members, _) = self._normals(fit.mixture), fit
        if constants.floor.any():
            floors = floors_of(normals, constants.floor, self.model)
            yield from floor_bounds(normals, floors, layout, members)
        if layout.missing:
            yield from unseen_bounds(normals, self.model, layout, members)
