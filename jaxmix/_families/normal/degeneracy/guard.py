"""Judge the maxima of a normal mixture."""

from dataclasses import dataclass

import numpy as np

from ...._arrays import namespace, pick, row_chunks
from ...._core.guard import TOLERATED_LOSS, Candidates, Guard, JointPins, Members, PartPins, Pins
from ...._core.linalg import log_dets, positive_definite
from ...._core.matrices import (
    as_diagonal,
    diagonal_of,
    is_diagonal,
    relative_to,
)
from ...._display import briefly
from ...._records.grain import Grain
from ...._records.measures import Measures
from ...._records.mixture import Mixture
from ...._records.options import Options, SpuriousRule
from ...._records.sample import Layout
from ..checks import rounded_relation, unpaired_columns
from ..covariances.models import CovarianceModel
from ..density import Normals
from .bounds import TOUCHING, below, floor_pins, floors_of
from .evidence import Discount, Fitted, discount
from .unseen import unseen_pins
from .veto import flag_spurious

# A needle has fewer rows than this and two a column, and somewhere this share of others' variance.
FEW_ROWS, THIN = 26, 0.04


def _small_and_thin(covariances: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The components, (fits, g), that could be needles."""
    flags = np.zeros(cells.shape, bool)
    fit, own = np.nonzero(cells < FEW_ROWS + 2 * covariances.shape[-1])
    others = cells[fit] * (np.arange(cells.shape[1]) != own[:, None])
    pooled = np.einsum("sg,sgpq->spq", others / others.sum(1, keepdims=True), covariances[fit])
    flags[fit, own] = ~positive_definite(covariances[fit, own] - THIN * pooled)
    return flags


def _supports(
    model: CovarianceModel, own: np.ndarray, means: np.ndarray, fitted: Fitted, cost: Discount
) -> np.ndarray:
    """What one component of each fit earns by standing apart from the one that it is most like."""
    (count, g, blocks, m), p = cost.credited.shape[:4], fitted.steps.shape[1]
    rows, cells, covariances = fitted.rows, fitted.cells, cost.credited
    i, each = (np.arange(count)[:, None], own[:, None]), (..., None, None, None)
    share = rows[i] / (rows[i] + rows)
    gaps = (means - means[i]).reshape(count, g, -1, blocks, m).swapaxes(2, 3)
    merged = share[each] * covariances[i] + (1 - share[each]) * covariances
    merged += (share * (1 - share))[each] * (gaps.mT @ gaps) / gaps.shape[3]
    apart, together = log_dets(covariances).sum(2), log_dets(merged).sum(2)
    gains = (cells[i] * (together - apart[i]) + cells * (together - apart)) / 2
    gains += rows[i] * np.log(share) + rows * np.log1p(-share)
    parameters = np.minimum(means.shape[2] + model.count(1, p), cells[i] * p) + 1
    charges = cost.looseness[i] + parameters / 2 * np.log(np.maximum(rows.sum(1), np.e))[:, None]
    others = fitted.active & (np.arange(g) != own[:, None])
    return np.where(others, gains - charges, np.inf).min(1)


@dataclass(frozen=True)
class NormalGuard(Guard):
    model: CovarianceModel
    design: str

    def _floors(self, fits: Candidates, centred: bool = True) -> np.ndarray:
        return floors_of(fits.mixture.components, fits.grain.floor, self.model, centred)

    def _fitted(self, fits: Candidates, raw: bool = False) -> Fitted:
        in_a_row = fits.grain.cells[:, None]
        cells = fits.rows * in_a_row
        freedom = namespace(cells).maximum(cells - (in_a_row if self.design == "free" else 1), 0)
        covariances, floors = fits.mixture.components.covariances, self._floors(fits, not raw)
        recording = fits.grain.step, fits.grain.seen
        sizes = fits.mixture.proportions > 0, fits.rows, cells, freedom
        return Fitted(covariances, *sizes, floors, fits.unused, *recording)

    def discount(self, fits: Candidates, raw: bool) -> np.ndarray:
        return discount(self._fitted(fits, raw), self.model).total

    def needles(self, fits: Candidates) -> np.ndarray:
        flags, (proportions, (means, covariances, *_)) = (
            np.zeros(len(fits.rows), bool),
            fits.mixture,
        )
        if self.model.common or proportions.shape[1] == 1:
            return flags
        # A replicate that has lost a component altogether is none the worse.
        suspects = _small_and_thin(covariances, fits.rows * fits.grain.cells[:, None]) & (
            proportions > 0
        )
        doubted = np.flatnonzero(suspects.any(1))
        if len(doubted):
            fitted = self._fitted(pick(fits, doubted))
            records = means[doubted], fitted, discount(fitted, self.model)
            fit, own = np.nonzero(suspects[doubted])
            for some in row_chunks(len(fit), covariances[0].size):
                supports = _supports(self.model, own[some], *pick(records, fit[some]))
                flags[doubted[fit[some][supports < 0]]] = True
        return flags

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        return flag_spurious(mixture.components, counts, self.model, rule)

    def near_floor(self, fits: Candidates, beneath: bool) -> np.ndarray:
        bar = self._floors(fits) * (1 / TOUCHING if beneath else TOUCHING)
        return np.asarray(below(fits.mixture.components.covariances, bar).any(1))

    def lifted(self, fits: Candidates, careful: bool) -> Mixture:
        proportions, components = fits.mixture
        covariances = components.covariances
        raised = covariances + as_diagonal(self._floors(fits, careful), covariances)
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

    def pins(
        self, centre: Mixture, grain: Grain | None, layout: Layout, members: Members
    ) -> Pins | None:
        normals, floor = Normals(*centre.components[:2]), None
        if grain is not None:
            floors = floors_of(centre.components, grain.floor, self.model)
            floor = floor_pins(normals, floors, layout, members)
        if not (unseen := layout.gaps and unseen_pins(normals, self.model, layout, members)):
            return floor
        return JointPins.of([PartPins(pins) for pins in (floor, unseen) if pins])

    def cures(self, measures: Measures, options: Options) -> list[str]:
        cures = []
        if not self.model.diagonal and np.linalg.eigvalsh(measures.correlation)[0] < 1e-9:
            cures.append("leaving out one of the nearly collinear columns")
        if not (options.ranked or options.floored):
            cures.append("the default for spurious, which bounds the variances")
        if not self.model.common:
            cures.append("a simpler covariance model such as 'tied'")
        return [
            *cures,
            "a stronger prior" if options.prior else "a prior on the covariances (prior=True)",
        ]

    def cautions(self, measures: Measures) -> list[str]:
        if self.model.diagonal:
            return []
        if not measures.sample.layout.gaps:
            names = rounded_relation(measures)
            message = (
                f"Columns {briefly(names)} are collinear but for rounding: one is a linear "
                "function of the rest. The log-likelihood and BIC then mostly measure the "
                "rounding. Leave one of them out, or use covariance='diag'."
            )
            return [message] if names else []
        pairs = unpaired_columns(measures.sample)
        message = (
            f"No row has both of columns {briefly(pairs, separator='; or of ')}, so the data do "
            "not determine their covariance. The value shown is arbitrary, and so is any "
            "imputation that rests on it. Use covariance='diag', or leave one of them out."
        )
        return [message] if pairs else []
