"""The bootstrap likelihood-ratio test of g components against g + 1: McLachlan (1987)."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..._display import Displayable, Section, data_frame
from ..._engine.distributed.processes import agree, together
from ..._errors import FitError, InputError, warn
from ..._fitting.pipeline import fit_problem, posed
from ..._input.arrays import TableLike
from ..._input.labels import Labels
from ..._input.options import FitOptions, checked_options
from ..._input.samples import read_with_options
from ..._progress import Progress
from ..._result.estimate import training_of
from ..._result.fit import Fit
from ..._search.batch import Pool
from ..._search.run import n_starts
from ..._validation import starts_or_search, whole
from ..common import p_value_error, setup_near, simulated_p_value
from ..resampling.bootstrap import NOTABLE_FAILURES
from ..resampling.replicates import over_resamples, winners
from ..resampling.resamples import resampler, with_copies_merged

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest(Displayable):
    """`statistic` is twice the gain in log-likelihood; `replicates` holds its null values."""

    statistic: float
    replicates: np.ndarray
    n_failed: int
    null: Fit
    alternative: Fit

    @property
    def p_value(self) -> float:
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
        return [Section(title, list(self._row()), [list(self._row().values())])]


@together()
def likelihood_ratio_test(
    X: TableLike,
    n_components: int,
    *,
    replicates: int = 199,
    starts: int | str = 24,
    covariance: str = "full",
    init: str | None = None,
    known_labels: Labels | None = None,
    sample_weight: ArrayLike | None = None,
    progress: Progress = None,
    **options: Unpack[FitOptions],
) -> LikelihoodRatioTest:
    """Test `n_components` against one more, by simulating the statistic under the smaller fit.

    Each replicate gets the same search as the data, `starts` for each of the two models, since a
    weaker search on the replicates would make the test reject too often. With "search", that is the
    default search. `options` are those of `fit`.
    """
    replicates, starts = whole("replicates", replicates), starts_or_search("starts", starts)
    if starts == "search" and (init or options.get("method") == "sem"):
        raise InputError("init and method='sem' replace the default search. Give starts a number.")
    if not isinstance(init, str | None):
        raise InputError("Replicates cannot share a given start. Give init a strategy's name.")
    sample, keywords = read_with_options(X, options, n_components, known_labels, sample_weight)
    settings = [
        checked_options(
            n_components,
            starts=None if starts == "search" else starts,
            covariance=covariance,
            init=init,
            **keywords,
        )
    ]
    settings.append(replace(settings[0], n_components=n_components + 1))
    problems = [posed(sample, setting) for setting in settings]
    agree("likelihood_ratio_test", replicates)
    null, alternative = fits = [fit_problem(problem, False) for problem in problems]
    # If ties shape either fit, the replicates must have ties too.
    tied = any(setup_near(training_of(fit)).bounded for fit in fits)
    near = replace(setup_near(training_of(null)), bounded=tied)
    setups = [
        replace(near, options=problem.options, searches=replicates * (starts == "search"))
        for problem in problems
    ]
    # The larger model contains the smaller unless its proportions are fixed or a prior intervenes.
    nested = settings[0].proportions == "free" and not settings[0].prior
    floor = 0.0 if nested else -np.inf

    def job(pool: Pool, _: object) -> tuple[np.ndarray, np.ndarray]:
        heights, usable = [], np.ones(len(pool.totals), bool)
        pool = with_copies_merged(training_of(null), pool)
        for problem, setup in zip(problems, setups, strict=True):
            shared = pool.shared._replace(constants=problem.constants)
            runs, found = winners(setup, pool._replace(shared=shared), n_starts(problem))
            usable &= found
            heights.append(np.where(usable, runs.objective, 0))
        return np.maximum(2 * pool.totals * (heights[1] - heights[0]), floor), usable

    source = resampler(null, setups[1], "parametric", settings[0].seed, rounded=tied)
    statistics, usable = over_resamples(source, range(replicates), starts, job, progress)
    n_failed = int((~usable).sum())
    if n_failed == replicates:
        raise FitError(
            "No replicate gave a usable fit. Try more starts, or a simpler covariance model."
        )
    if n_failed > NOTABLE_FAILURES * replicates:
        message = f"{n_failed} of {replicates} replicates gave no usable fit and are left out."
        warn(message)
    observed = max(2 * (alternative.objective - null.objective), floor)
    return LikelihoodRatioTest(observed, statistics[usable], n_failed, null, alternative)
