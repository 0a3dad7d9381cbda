"""The recommended intervals: a symmetric studentised bootstrap (Hall 1988)."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np

from ..._arrays import pick
from ..._core.seam.interfaces import IDENTITY, LOGIT, RECIPROCAL
from ..._display import Displayable, Section, with_error
from ..._engine.distributed.processes import together
from ..._errors import FitError, warn
from ..._progress import Progress
from ..._records.mixture import Mixture, Params
from ..._records.options import LEAST_DF, MOST_DF, NEARLY_MOST_DF
from ..._result.estimate import model_of, training_of
from ..._result.fit import Fit
from ..._validation import fraction, one_of, seed_value, starts_or_search, whole
from ..common import Interval, parameter_frame, shown_parameters
from ..information.estimates import DEFAULT_DRAWS, Estimator
from .bootstrap import KINDS, NOTABLE_FAILURES, Bootstrap
from .replicates import refit_resamples
from .studentising import hessian_errors

if TYPE_CHECKING:
    from pandas import DataFrame

# Keeps an end finite, and legal after rounding, however wild the quantile.
WIDEST_LOG = 30.0


class Scale(NamedTuple):
    """One of the seam's scales for each of an array of parameters."""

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
    estimate: np.ndarray,
    error: np.ndarray,
    refits: np.ndarray,
    refit_errors: np.ndarray,
    scale: Scale,
) -> np.ndarray:
    """(2, ...), for one array of parameters."""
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
    half = both[:, rank - 1].max(0) * error * scale.slope(estimate)
    free = (error > 0) & np.isfinite(half)
    return np.where(free, [scale.moved(estimate, by) for by in (-half, half)], estimate)


class Intervals(Displayable, Interval[Params]):
    """(low, high), each shaped like `Params`, with an account of the replicates behind them."""

    level: float
    kind: str
    n_replicates: int
    n_failed: int  # refits that failed or did not converge, which are left out
    n_indefinite: int  # refits without a usable Hessian, which borrow the fit's errors
    warnings: tuple[str, ...]
    _fit: Fit

    def to_frame(self) -> "DataFrame":
        return parameter_frame(self._fit, self._asdict())

    def _sections(self) -> list[Section]:
        rows = []
        for name, value, low, high in shown_parameters(self._fit, self, variances=True):
            half = (high - low) / 2 or abs(value)
            rows.append([*name, *(with_error(each, half) for each in (value, low, high))])
        note = (
            f"By the studentised bootstrap: {self.n_replicates:,} {self.kind} replicates, of "
            f"which {self.n_failed:,} failed and {self.n_indefinite:,} had an indefinite Hessian."
        )
        headers = ["parameter", "cluster", "estimate", "low", "high"]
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


def _own_errors(fit: Fit) -> Mixture:
    try:
        return Estimator(fit, DEFAULT_DRAWS, 0).estimate("hessian")._errors
    except FitError as error:
        raise FitError(f"{error} Or use jm.bootstrap(fit).interval(), which needs none.") from None


def studentised(
    fit: Fit,
    level: float,
    replicates: int,
    kind: str,
    seed: int,
    starts: int | str = 1,
    progress: Progress = False,
) -> tuple[Intervals, Bootstrap]:
    """The intervals, and the plain bootstrap of the same refits. It gives no warnings itself."""
    training, errors = training_of(fit), _own_errors(fit)
    measure = hessian_errors(training)
    boot = Bootstrap(
        fit,
        kind,
        refit_resamples(
            fit,
            kind,
            range(replicates),
            seed=seed,
            starts=starts,
            progress=progress,
            measure=measure,
        ),
    )
    estimate, family = model_of(fit).mixture, training.family
    refits, refit_errors = boot._refits.mixture, cast(Mixture, boot._refits.measured)
    shares = Scale(np.array(LOGIT))
    scales = Mixture(cast(np.ndarray, shares), jax.tree.map(Scale, family.units.links(estimate[1])))
    ends = jax.tree.map(partial(_ends, level), estimate, errors, refits, refit_errors, scales)
    result = Intervals(*(family.to_params(pick(ends, end)) for end in (0, 1)))
    result._fit, result.level, result.kind = fit, level, kind
    result.n_replicates, result.n_failed = replicates, boot.n_failed
    result.n_indefinite = int(np.isnan(refit_errors.means).any((1, 2)).sum())
    result.warnings = _cautions(boot, result.n_indefinite, level)
    return result, boot


@together()
def intervals(
    fit: Fit,
    level: float = 0.95,
    replicates: int = 1000,
    kind: str = "parametric",
    seed: int = 0,
    *,
    starts: int | str = 1,
    progress: Progress = None,
) -> Intervals:
    """Confidence intervals for every parameter, as (low, high): those that we recommend.

    Each is the estimate plus or minus its Hessian error times the `level` quantile of |t| over
    the replicates, where each replicate's t uses its own Hessian, or the fit's if that gives a
    greater quantile. Proportions go by their logits and variances by their logs, so every end is
    legal.

    Args:
        kind, starts: As for `bootstrap`.
    """
    level, replicates = fraction("level", level), whole("replicates", replicates, 2)
    kind, starts = one_of("kind", kind, KINDS), starts_or_search("starts", starts)
    result = studentised(fit, level, replicates, kind, seed_value(seed), starts, progress)[0]
    for message in result.warnings:
        warn(message)
    return result
