"""The recommended intervals: a symmetric studentised bootstrap (Hall 1988)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np

from ..._arrays import PyTree, concatenate, pick
from ..._core.model.blocks import IDENTITY, LOG, LOGIT, RECIPROCAL
from ..._display import Displayable, Section, with_error
from ..._engine import workers
from ..._engine.distributed.processes import together
from ..._errors import FitError, InputError, warn
from ..._fitting.fitted import Fit
from ..._fitting.pipeline import fit_problem, posed
from ..._fitting.refits import setup_near
from ..._progress import Progress
from ..._records.mixture import Mixture, Params
from ..._records.options import ADAPTIVE, GIVEN, LEAST_DF, MOST_DF, NEARLY_MOST_DF
from ..._result.describe import plural
from ..._result.estimate import training_of
from ..._validation import fraction, one_of, seed_value, starts_or_search, whole
from ..common import (
    Interval,
    design_quantile,
    information_in_clusters,
    leading_errors,
    normal_quantile,
    parameter_frame,
    shown_parameters,
)
from ..information.boundary import with_boundary_ends, with_unbounded_ends
from ..information.estimates import DEFAULT_DRAWS, Estimator, Information
from .bootstrap import KINDS, NOTABLE_FAILURES, Bootstrap
from .replicates import Measure, Replicates, refit_resamples
from .resamples import kind_for, resampler
from .studentising import hessian_errors

if TYPE_CHECKING:
    from pandas import DataFrame

# Keeps an end finite, and legal after rounding, however wild the quantile.
WIDEST_LOG = 30.0
# Clusters are clear if each proportion has this share of the information that known labels would
# give, or if each cluster has so many effective rows for a parameter that no fit with fewer
# components could come near. Both were chosen on simulated designs.
CLEAR_SHARE, CLEAR_ROWS = 0.85, 20
# Even if they are not, the rest do not search unless it moves one of the first so many.
PILOT = 50


class Scale(NamedTuple):
    """The link function of each of an array of parameters."""

    kinds: np.ndarray

    def _by_kind(self, plain: np.ndarray, logs: np.ndarray, reciprocal: np.ndarray) -> np.ndarray:
        return np.where(
            self.kinds == IDENTITY, plain, np.where(self.kinds == RECIPROCAL, reciprocal, logs)
        )

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._by_kind(
            values, np.log(values) - np.log1p(-values * (self.kinds == LOGIT)), -1 / values
        )

    def slope(self, values: np.ndarray) -> np.ndarray:
        return self._by_kind(
            np.ones(1), 1 / (values * (1 - values * (self.kinds == LOGIT))), values**-2
        )

    def moved(self, values: np.ndarray, by: np.ndarray) -> np.ndarray:
        growth = np.exp(np.clip(by, -WIDEST_LOG, WIDEST_LOG))
        scaled = values * growth / (1 + values * (growth - 1) * (self.kinds == LOGIT))
        return self._by_kind(
            values + by, scaled, 1 / np.clip(1 / values - by, 1 / MOST_DF, 1 / LEAST_DF)
        )


@np.errstate(all="ignore")
def _ends(
    level: float,
    widening: float,
    moved: bool,
    estimate: np.ndarray,
    error: np.ndarray,
    refits: np.ndarray,
    refit_errors: np.ndarray,
    scale: Scale,
) -> np.ndarray:
    """(2, ...), for one array of parameters. `moved` says whether the search moved any refit."""
    gaps = scale.forward(refits) - scale.forward(estimate)
    t = gaps / (refit_errors * scale.slope(refits))
    # By the fit's own error. It stands in where a replicate has none, and it sets a least width,
    # since a sample that looks too well separated gives too small an error and too small a t.
    plain = (
        np.where(scale.kinds == RECIPROCAL, gaps / scale.slope(estimate), refits - estimate) / error
    )
    at_limit = (scale.kinds == RECIPROCAL) & (refits > NEARLY_MOST_DF)
    both = np.sort(np.abs([np.where(np.isfinite(t) & ~at_limit, t, plain), plain]), 1)
    rank = min(len(t), int(np.ceil(level * (len(t) + 1) - 1e-9)))
    studentised, least = both[:, rank - 1] * error * scale.slope(estimate)
    # Refits with other clusters lie far to one side, where a symmetric interval does not reach.
    lopsided = moved & np.isin(scale.kinds, (IDENTITY, LOG))
    tail = max(0, int((1 - level) / 2 * (len(t) + 1) + 1e-9) - 1)
    low, high = np.where(lopsided, np.sort(gaps, 0)[[tail, -1 - tail]], [-least, least])
    steps = widening * np.fmin(low, -studentised), widening * np.fmax(high, studentised)
    free = (error > 0) & np.isfinite(studentised + least)
    return np.where(free, [scale.moved(estimate, by) for by in steps], estimate)


class Intervals(Displayable, Interval[Params]):
    """(low, high), each shaped like `Params`, with an account of the replicates behind them."""

    level: float
    kind: str
    n_replicates: int
    n_failed: int  # refits that failed or did not converge, which are left out
    n_indefinite: int  # refits without a usable Hessian, which borrow the fit's errors
    starts: int | str = 1  # of each replicate
    n_moved: int = 0  # refits that found other clusters than the fit's
    supported: bool = True  # False if the data are too weak for these to be trusted
    warnings: tuple[str, ...]
    _fit: Fit

    def to_frame(self) -> "DataFrame":
        return parameter_frame(self._fit, self._asdict())

    def _sections(self) -> list[Section]:
        rows = []
        for name, value, low, high in shown_parameters(self._fit, self, variances=True):
            half = (high - low) / 2 if 0 < high - low < np.inf else abs(value)
            rows.append([*name, *(with_error(each, half) for each in (value, low, high))])
        note = (
            f"By the studentised bootstrap: {self.n_replicates:,} {self.kind} replicates, of "
            f"which {self.n_failed:,} failed and {self.n_indefinite:,} had an indefinite Hessian."
        )
        if self.starts != 1:
            note += f" Each searched for itself, and {self.n_moved:,} found other components."
        headers = ["parameter", "component", "estimate", "low", "high"]
        return [
            Section(f"{100 * self.level:.4g}% intervals", headers, rows, [note, *self.warnings])
        ]


def _cautions(boot: Bootstrap, n_indefinite: int, level: float) -> tuple[str, ...]:
    cautions, usable = list(boot.warnings), boot.n_replicates - boot.n_failed
    if n_indefinite > NOTABLE_FAILURES * boot.n_replicates:
        cautions.append(
            f"{n_indefinite:,} of {boot.n_replicates:,} replicates have no positive definite "
            "Hessian, and are measured by the fit's own errors. The intervals may be too narrow: "
            "try a simpler model, or compare them with jm.bootstrap's percentile intervals."
        )
    if (1 - level) * (usable + 1) < 1 - 1e-9:
        cautions.append(
            f"{usable:,} replicates are too few for {100 * level:.4g}% intervals, which are "
            f"therefore too narrow. Use at least {round(1 / (1 - level)) - 1:,}."
        )
    return tuple(cautions)


def _unsupported(fit: Fit) -> tuple[str, ...]:
    """Where intervals fail, a sample's clusters look clearer than they are, and so do those of its
    replicates. Such samples show it only by how little they gain over one component fewer.
    """
    problem, fewer = training_of(fit).problem, fit.n_components - 1
    if fewer < max(len(fit.classes), 1):
        return ()
    options = replace(problem.options, n_components=fewer)
    if options.init == GIVEN:  # that start has a component too many
        options = replace(options, init=ADAPTIVE, starts=None)
    try:
        other = fit_problem(posed(problem.sample, options), False, persists=False)
    except (FitError, InputError):
        return ()
    message = (
        f"The data cannot support these intervals: BIC prefers {plural(fewer, 'component')}, so "
        "the components may look clearer than they are, and the intervals be too narrow. Use more "
        "rows, fewer components or a simpler model."
    )
    return (message,) if other.bic < fit.bic else ()


def _refits(
    refit: Callable[..., Replicates], count: int, starts: int | str | None, among: int
) -> tuple[Replicates, int | str]:
    """The refits, and the starts that they had.

    With None, the first few resamples are searched, and the rest are too if that changed the
    answers.
    """
    if starts is not None:
        return refit(range(count), starts=starts, among=among), starts
    first = refit(range(min(PILOT, count)), starts="search", among=among)
    starts = "search" if cast(np.ndarray, first.moved).any() else 1
    rest = [refit(range(PILOT, count), starts=starts, among=among)] if count > PILOT else []
    return concatenate([first, *rest]), starts


@dataclass(frozen=True)
class StudentisedRefits:
    """Replicates that were each measured by their own Hessian."""

    fit: Fit
    boot: Bootstrap
    hessian: Information  # of the fit
    starts: int | str
    design_effect: float
    unclear: bool  # whether the fit's clusters are

    @property
    def n_moved(self) -> int:
        return int(cast(np.ndarray, self.boot._refits.moved).sum())

    def ends(self, level: float, *figures: np.ndarray | Scale) -> np.ndarray:
        """The ends for one array, given the last five arguments of `_ends`."""
        widening = design_quantile(training_of(self.fit).problem.sample, level) / normal_quantile(
            level
        )
        return _ends(level, widening, self.n_moved > 0, *figures)  # type: ignore[arg-type]

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        return _unsupported(self.fit) if self.unclear else ()

    def cautions(self, level: float, n_indefinite: int) -> tuple[str, ...]:
        return *self.doubts, *_cautions(self.boot, n_indefinite, level)


def studentised_refits(
    fit: Fit,
    replicates: int,
    kind: str,
    seed: int,
    starts: int | str | None,
    progress: Progress,
    among: int = 1,
    measure: Measure[PyTree] | None = None,
) -> StudentisedRefits:
    """By default the replicates' standard errors are measured.

    A survey's replicates are measured by their Hessians too: a design effect cancels from t.
    """
    training, kind = training_of(fit), kind_for(fit, kind)
    estimator = Estimator(fit, DEFAULT_DRAWS, 0)
    source = resampler(fit, setup_near(training), kind, seed)
    workers.compile_ahead(partial(source.draw, np.arange(1)))
    hessian, effect = estimator.estimate("hessian"), 1.0
    if hessian.reason:
        raise FitError(f"{hessian.reason} Or use jm.bootstrap(fit).interval(), which needs none.")
    if estimator.surveyed:
        design, plain = (
            leading_errors(fit, each._errors) for each in (estimator.design(), hessian)
        )
        effect = float(np.median(design[plain > 0] / plain[plain > 0]) ** 2) if plain.any() else 1.0
    share, rows = information_in_clusters(fit, hessian._errors)
    measure = measure or hessian_errors(training)
    refit = partial(
        refit_resamples, fit, kind, seed=seed, progress=progress, measure=measure, source=source
    )
    unclear = share < CLEAR_SHARE and rows / effect < CLEAR_ROWS
    found, starts = _refits(refit, replicates, starts or (None if unclear else 1), among)
    return StudentisedRefits(fit, Bootstrap(fit, kind, found), hessian, starts, effect, unclear)


def studentised(
    fit: Fit,
    level: float,
    replicates: int,
    kind: str,
    seed: int,
    starts: int | str | None = None,
    progress: Progress = False,
    among: int = 1,
) -> tuple[Intervals, Bootstrap]:
    """The intervals, and the plain bootstrap of the same refits. It gives no warnings itself."""
    found, training = (
        studentised_refits(fit, replicates, kind, seed, starts, progress, among),
        training_of(fit),
    )
    boot, errors, table = found.boot, found.hessian._errors, training.family.table
    refits, refit_errors = boot._refits.mixture, cast(Mixture, boot._refits.measured)
    links = jax.tree.map(Scale, table.links(training.mixture))
    ends = jax.tree.map(
        partial(found.ends, level), training.mixture, errors, refits, refit_errors, links
    )
    ends = with_boundary_ends(training, errors, ends, level, found.design_effect)
    result = Intervals(
        *with_unbounded_ends(training, Interval(*(table.to_params(pick(ends, k)) for k in (0, 1))))
    )
    result._fit, result.level, result.kind, result.starts = fit, level, boot.kind, found.starts
    result.n_replicates, result.n_failed, result.n_moved = replicates, boot.n_failed, found.n_moved
    result.n_indefinite = int(np.isnan(refit_errors.proportions).any(1).sum())
    result.warnings, result.supported = found.cautions(level, result.n_indefinite), not found.doubts
    return result, boot


@together()
def intervals(
    fit: Fit,
    level: float = 0.95,
    replicates: int = 1000,
    kind: str = "parametric",
    seed: int = 0,
    *,
    starts: int | str | None = None,
    progress: Progress = None,
) -> Intervals:
    """Confidence intervals for every parameter, as (low, high): those that we recommend.

    Each is the estimate plus or minus its Hessian error times the `level` quantile of |t| over
    the replicates, where each replicate's t uses its own Hessian, or the fit's if that gives a
    greater quantile. Proportions go by their logits and variances by their logs, so every end is
    legal. If replicates find other clusters, those of means and covariances hold the percentile
    interval too. A parameter on or near a boundary gets a likelihood interval instead.

    Args:
        kind, starts: As for `bootstrap`. By default, if the fit's clusters are not clear,
            replicates get the default search, unless it moves none of the first 50.
    """
    level, replicates = fraction("level", level), whole("replicates", replicates, 2)
    kind, starts = (
        one_of("kind", kind, KINDS),
        None if starts is None else starts_or_search("starts", starts),
    )
    result = studentised(fit, level, replicates, kind, seed_value(seed), starts, progress)[0]
    for message in result.warnings:
        warn(message)
    return result
