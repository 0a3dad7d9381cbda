"""The bootstrap likelihood-ratio test of g components against g + 1: McLachlan (1987)."""

from dataclasses import dataclass, replace
from itertools import cycle
from typing import TYPE_CHECKING, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import concatenate, pick
from ..._display import Displayable, Section, data_frame
from ..._engine.distributed.processes import agree, together
from ..._engine.programs import Level
from ..._errors import FitError, InputError, warn
from ..._fitting.fitted import Fit
from ..._fitting.pipeline import fit_problem, posed
from ..._fitting.refits import setup_near
from ..._input.arrays import TableLike
from ..._input.options import FitOptions, checked_options
from ..._input.per_row.labels import Labels
from ..._input.samples import read_with_options
from ..._progress import Progress
from ..._records.options import ADAPTIVE, Options
from ..._records.sample import Sample
from ..._result.estimate import training_of
from ..._search.batch import Pool
from ..._search.run import n_starts
from ..._validation import starts_or_search, whole
from ..common import (
    p_value_error,
    p_value_text,
    require_independent_rows,
    simulated_p_value,
)
from ..resampling.bootstrap import NOTABLE_FAILURES
from ..resampling.replicates import RESAMPLES_A_SEARCH, over_resamples, winners
from ..resampling.resamples import resampler, with_copies_merged

if TYPE_CHECKING:
    from pandas import DataFrame

# Besag and Clifford (1991): stop when so many replicates have reached the statistic. Their share is
# then a valid p-value, as is the usual one if it never happens.
ENOUGH_ABOVE, FIRST_WAVE = 10, 32


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest(Displayable):
    """`statistic` is twice the gain in log-likelihood; `replicates` holds its null values."""

    statistic: float
    replicates: np.ndarray
    n_failed: int
    null: Fit
    alternative: Fit
    stopped_early: bool = False  # at the last of `ENOUGH_ABOVE` replicates that reached it

    @property
    def p_value(self) -> float:
        if self.stopped_early:
            return ENOUGH_ABOVE / len(self.replicates)
        return float(simulated_p_value(self.statistic, self.replicates))

    @property
    def p_value_se(self) -> float:
        """The Monte Carlo error of the p-value."""
        return p_value_error(self.p_value, len(self.replicates))

    def _row(self) -> dict[str, float]:
        figures = {name: getattr(self, name) for name in ("statistic", "p_value", "p_value_se")}
        return figures | {"replicates": len(self.replicates), "failed": self.n_failed}

    def to_frame(self) -> "DataFrame":
        return data_frame([self._row()])

    def _sections(self) -> list[Section]:
        title = (
            f"Test of {self.null.n_components} components against {self.alternative.n_components}"
        )
        row = self._row() | {"p_value": p_value_text(self.p_value, len(self.replicates))}
        return [Section(title, list(row), [list(row.values())])]


@together()
def likelihood_ratio_test(
    X: TableLike,
    n_components: int,
    *,
    replicates: int = 199,
    starts: int | str = 24,
    covariance: str = "full",
    init: str | None = None,
    sequential: bool = False,
    known_labels: Labels | None = None,
    sample_weight: ArrayLike | None = None,
    progress: Progress = None,
    **options: Unpack[FitOptions],
) -> LikelihoodRatioTest:
    """Test `n_components` against one more, by simulating the statistic under the smaller fit.

    Each replicate gets the same search as the data, `starts` for each of the two models, since a
    weaker search on the replicates would make the test reject too often. With "search", that is the
    default search. If `sequential`, it stops once ten replicates have reached the statistic.
    `options` are those of `fit`.
    """
    replicates, starts = whole("replicates", replicates), starts_or_search("starts", starts)
    if starts == "search" and (init or options.get("method") == "sem"):
        raise InputError("init and method='sem' replace the default search. Give starts a number.")
    if not isinstance(init, str | None):
        raise InputError("Replicates cannot share a given start. Give init a strategy's name.")
    given = {**options, "known_labels": known_labels, "sample_weight": sample_weight}
    sample, keywords = read_with_options(X, given, n_components)
    fixed = None if starts == "search" else starts
    settings = checked_options(
        n_components, starts=fixed, covariance=covariance, init=init, **keywords
    )
    return compare_sizes(sample, settings, replicates, sequential, progress)


def compare_sizes(
    sample: Sample, options: Options, replicates: int, sequential: bool, progress: Progress
) -> LikelihoodRatioTest:
    """The options' number of components against one more, searched as the options say."""
    require_independent_rows(sample, "The likelihood-ratio test")
    sizes = options.n_components, options.n_components + 1
    problems = [posed(sample, replace(options, n_components=g)) for g in sizes]
    starts: int | str = "search" if options.init == ADAPTIVE else options.starts or 1
    agree("likelihood_ratio_test", replicates, sequential)
    null, alternative = fits = [fit_problem(problem, False, persists=False) for problem in problems]
    # If ties shape either fit, the replicates must have ties too.
    tied = any(setup_near(training_of(fit)).bounded for fit in fits)
    near = replace(setup_near(training_of(null)), bounded=tied)
    searches = max(2, replicates // RESAMPLES_A_SEARCH) * (starts == "search")
    setups = [replace(near, options=problem.options, searches=searches) for problem in problems]
    # The larger model contains the smaller unless its proportions are fixed or a prior intervenes.
    nested = options.proportions == "free" and not options.prior
    nested &= not any(own.name == "proportions" for own in options.fixed)
    floor = 0.0 if nested else -np.inf

    # Blocks begin with either model by turns, so that their programs compile side by side.
    orders = cycle([(0, 1), (1, 0)])

    def job(pool: Pool, _: object) -> tuple[np.ndarray, np.ndarray]:
        pool = with_copies_merged(training_of(null), pool)

        def heights(i: int) -> np.ndarray:
            own = pool._replace(shared=pool.shared._replace(constants=problems[i].constants))
            runs, found = winners(setups[i], own, n_starts(problems[i]))
            return np.where(found, runs.objective, np.nan)

        found = {i: heights(i) for i in next(orders)}
        gains = found[1] - found[0]
        return np.maximum(2 * pool.totals * gains, floor), ~np.isnan(gains)

    source = resampler(null, setups[1], "parametric", options.seed, rounded=tied)
    source = replace(source, level=Level.BRIEF)  # drawing costs little beside two searches
    observed = max(2 * (alternative.objective - null.objective), floor)
    statistics, usable, last = np.zeros(0), np.zeros(0, bool), list[int]()
    while len(usable) < replicates and not last:
        wave = min(max(FIRST_WAVE, 3 * len(usable)), replicates) if sequential else replicates
        more = over_resamples(setups[1], source, range(len(usable), wave), starts, job, progress)
        statistics, usable = concatenate([(statistics, usable), more])
        last = np.flatnonzero(usable & (statistics >= observed) & sequential)[
            ENOUGH_ABOVE - 1 :
        ].tolist()
    statistics, usable = pick((statistics, usable), slice(last[0] + 1 if last else None))
    n_failed, replicates = int((~usable).sum()), len(usable)
    if n_failed == replicates:
        raise FitError(
            "No replicate gave a usable fit. Try more starts, or a simpler covariance model."
        )
    if n_failed > NOTABLE_FAILURES * replicates:
        message = f"{n_failed} of {replicates} replicates gave no usable fit and are left out."
        warn(message)
    return LikelihoodRatioTest(
        observed, statistics[usable], n_failed, null, alternative, bool(last)
    )
