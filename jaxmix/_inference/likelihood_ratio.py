"""The bootstrap likelihood-ratio test of g components against g + 1: McLachlan (1987)."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._display import Displayable, Section, data_frame
from .._engine.processes import agree
from .._errors import FitError, FitWarning, InputError
from .._fitting.batch import Pool
from .._fitting.fit import fit_problem
from .._fitting.options import checked_options
from .._fitting.pipeline import pose
from .._fitting.result import Fit
from .._fitting.sample import annotated, read_sample
from .._fitting.search import search
from .._progress import Progress
from .._validation import whole
from .bootstrap import NOTABLE_FAILURES
from .common import training_of
from .replicates import over_resamples
from .resamples import resampler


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
        return float((1 + (self.replicates >= self.statistic).sum()) / (1 + len(self.replicates)))

    @property
    def p_value_se(self) -> float:
        """The Monte Carlo error of the p-value."""
        return float(np.sqrt(self.p_value * (1 - self.p_value) / len(self.replicates)))

    def _row(self) -> dict[str, Any]:
        figures = {name: getattr(self, name) for name in ("statistic", "p_value", "p_value_se")}
        return figures | {"replicates": len(self.replicates), "failed": self.n_failed}

    def to_frame(self) -> Any:
        return data_frame([self._row()])

    def _sections(self) -> list[Section]:
        title = (
            f"Test of {self.null.n_components} components against {self.alternative.n_components}"
        )
        return [Section(title, list(self._row()), [list(self._row().values())])]


def likelihood_ratio_test(
    X: Any,
    n_components: int,
    *,
    replicates: int = 199,
    starts: int = 24,
    known_labels: Any = None,
    sample_weight: Any = None,
    progress: Progress = None,
    **options: Any,
) -> LikelihoodRatioTest:
    """Test `n_components` against one more, by simulating the statistic under the smaller fit.

    Each replicate gets the same search as the data, `starts` for each of the two models, since a
    weaker search on the replicates would make the test reject too often. `options` are those of
    `fit`.
    """
    replicates, starts = whole("replicates", replicates), whole("starts", starts)
    if not isinstance(options.get("init"), str | None):
        raise InputError("Replicates cannot share a given start. Give init a strategy's name.")
    settings = [checked_options(n_components, starts=starts, **options)]
    settings.append(checked_options(n_components + 1, starts=starts, **options))
    sample = annotated(read_sample(X), n_components, known_labels, sample_weight)
    problems = [pose(sample, setting) for setting in settings]
    agree("likelihood_ratio_test", replicates)
    null, alternative = fits = [fit_problem(problem, False) for problem in problems]
    # If ties shape either fit, the replicates must have ties too.
    tied = any(training_of(fit).held(fit.params) for fit in fits)
    setups = [replace(training_of(fit).setup_near(null.params), bounded=tied) for fit in fits]
    targets = [
        training_of(fit).data().prior_covariance if setups[0].options.prior else None
        for fit in fits
    ]
    # The larger model contains the smaller unless its proportions are fixed or a prior intervenes.
    nested = settings[0].proportions == "free" and not settings[0].prior
    floor = 0.0 if nested else -np.inf

    def job(pool: Pool, _: Any) -> tuple[np.ndarray, np.ndarray]:
        heights, usable = [], np.ones(len(pool.totals), bool)
        for problem, setup, target in zip(problems, setups, targets, strict=True):
            shared = pool.shared._replace(prior_covariance=target)
            found = search(setup, pool._replace(shared=shared), problem.n_starts)
            usable &= found.best >= 0
            heights.append(
                np.where(usable, found.runs.objective[np.arange(len(usable)), found.best], 0)
            )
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
        warnings.warn(message, FitWarning, stacklevel=2)
    observed = max(2 * (alternative.objective - null.objective), floor)
    return LikelihoodRatioTest(observed, statistics[usable], n_failed, null, alternative)
