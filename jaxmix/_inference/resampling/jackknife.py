"""The delete-one jackknife, as row weights over shared data."""

from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..._arrays import pick
from ..._display import Displayable, Section
from ..._engine.distributed.processes import together
from ..._errors import FitError, warn
from ..._fitting.fitted import Fit
from ..._fitting.refits import setup_near
from ..._input.problem import counted_rows
from ..._progress import Progress
from ..._records.mixture import Params
from ..._result.estimate import training_of
from ..._result.model import Training
from ..._search.batch import Pool
from ..._search.converge import converge
from ..._search.judging import height_slack
from ..common import (
    Interval,
    errors_section,
    parameter_frame,
    warn_if_unidentified,
)
from ..information.boundary import normal_interval
from .replicates import Replicates, refit_resamples
from .resamples import strata_of

if TYPE_CHECKING:
    from pandas import DataFrame

# Deleting a row moves an estimate by about 1/n, and the bias multiplies that by n.
TIGHT_TOL = 1e-14
MOVED = "moved to another maximum"


def failure_note(failures: dict[str, int], total: int) -> str:
    causes = ", ".join(f"{count:,} {cause}" for cause, count in failures.items())
    return f"{sum(failures.values()):,} of {total:,} replicates failed ({causes})"


def _moved(training: Training, refits: Replicates) -> np.ndarray:
    """The refits that left the last one's maximum: with their row put back, they do not return.

    Distance would not tell, since an influential row moves a fit far without changing its maximum.
    """
    moved = np.zeros(len(refits.status), bool)
    # A component that was only its row cannot come back, and CEM has fixed points everywhere.
    tried = refits.converged & (refits.mixture.proportions > 0).all(1)
    if training.options.method != "em" or training.options.n_origins == 1 or not tried[-1]:
        return moved
    setup, problem = setup_near(training).changed(dtype="float64"), training.problem
    starts, source = problem.to_working(pick(refits.mixture, tried)), np.zeros(tried.sum(), int)
    runs = converge(setup, Pool.of(problem), starts, source, recheck=False)
    gaps = np.abs(runs.objective - runs.objective[-1])
    moved[tried] = ~runs.succeeded | (gaps > height_slack(setup.options.tol))
    return moved


class Jackknife(Displayable):
    """Refits with one row left out. `replicates` stacks those of the rows in `rows`."""

    def __init__(self, fit: Fit, most_rows: int | None = None, progress: Progress = None) -> None:
        training = training_of(fit)
        sample, strata = training.problem.counted, strata_of(fit)
        rows = np.flatnonzero(sample.unit_weights)
        if most_rows is not None and len(rows) > most_rows:
            rows = np.sort(np.random.default_rng(0).choice(rows, most_rows, replace=False))
        tol = min(TIGHT_TOL, training.options.tol)
        # The last refit leaves out nothing: it is the fit itself, converged as tightly as the rest.
        refits = refit_resamples(fit, "jackknife", np.append(rows, -1), progress=progress, tol=tol)
        moved = _moved(training, refits)[:-1]
        self._fit, self._whole, refits = fit, pick(refits, -1), pick(refits, slice(-1))
        self.n_moved, kept = int(moved.sum()), refits.converged & ~moved
        self.failures = refits.failures | ({MOVED: self.n_moved} if self.n_moved else {})
        self.n_failed = int((~kept).sum())
        if kept.sum() < 2:
            raise FitError(f"{failure_note(self.failures, len(rows))}. Try a simpler model.")
        self._refits, rows = pick(refits, kept), rows[kept]
        firsts = counted_rows(training.problem.sample, training.options)[1]
        self.rows = training.problem.sample.counted_rows[rows if firsts is None else firsts[rows]]
        self._shown = training.family.table.to_params
        # Rows that failed or were skipped are stood in for by the others of their stratum.
        members = (strata[rows] == np.unique(strata[rows])[:, None]) * sample.row_weights[rows]
        self._shares = members / members.sum(1, keepdims=True)
        self._sizes = np.bincount(strata, sample.unit_weights)[np.unique(strata[rows])]

    def _moment(self, values: np.ndarray, power: int) -> np.ndarray:
        """The sum over strata and rows of (influence / stratum size) ** power."""
        total = np.zeros(values.shape[1:])
        for shares, size in zip(self._shares, self._sizes, strict=True):
            influence = np.tensordot(shares, values - values[0], 1) - (values - values[0])
            total += (
                size * np.tensordot(shares, influence**power, 1) * (1 - 1 / size) ** (power - 1)
            )
        return total

    def _bias_of(self, values: np.ndarray, whole: np.ndarray | float) -> np.ndarray:
        return np.tensordot((self._sizes - 1) @ self._shares, values - whole, 1)

    def _acceleration(self, values: np.ndarray) -> np.ndarray:
        spread = np.ptp(values, axis=0)
        values = values / np.where(spread > 0, spread, 1)
        variance = self._moment(values, 2)
        return self._moment(values, 3) / (6 * np.where(variance > 0, variance, 1) ** 1.5)

    @cached_property
    def replicates(self) -> Params:
        return self._shown(self._refits.mixture)

    @cached_property
    def standard_errors(self) -> Params:
        return self._shown(
            jax.tree.map(lambda x: np.sqrt(self._moment(x, 2)), self._refits.mixture)
        )

    @cached_property
    def bias(self) -> Params:
        """Quenouille's estimate."""
        return self._shown(jax.tree.map(self._bias_of, self._refits.mixture, self._whole.mixture))

    def interval(self, level: float = 0.95) -> Interval:
        return normal_interval(self._fit, self.standard_errors, level)

    def to_frame(self) -> "DataFrame":
        return parameter_frame(
            self._fit, {"standard_error": self.standard_errors, "bias": self.bias}
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        note = failure_note(self.failures, len(self.rows) + self.n_failed)
        return (
            (f"{note} and are left out, so the errors may be too small.",) if self.n_failed else ()
        )

    def _sections(self) -> list[Section]:
        return [errors_section(self._fit, {"jackknife": self.standard_errors}, self.warnings)]


@together()
def jackknife(fit: Fit, *, progress: Progress = None) -> Jackknife:
    """Standard errors and biases from leaving out each row, or each subject, in turn.

    Refits start from the fit. Any that moves to another maximum is left out, and counted in
    `n_moved` and `n_failed`.
    """
    result = Jackknife(fit, progress=progress)
    warn_if_unidentified(fit)
    for message in result.warnings:
        warn(message)
    return result
