"""Estimates of the overall error rate, and their corrections: Ganesalingam (1989), section 4.3."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._arrays import pick
from ..._core.posteriors import likeliest, log_joints, posteriors
from ..._core.sampling import draw_sample
from ..._display import Displayable, Section, data_frame
from ..._engine.distributed.processes import together
from ..._errors import InputError, warn
from ..._fitting.fitted import Fit
from ..._input.arrays import TableLike
from ..._progress import Progress
from ..._records.mixture import Mixture
from ..._result.estimate import model_of, training_of
from ..._validation import seed_value, whole
from ..common import normal_cdf
from ..resampling.bootstrap import bootstrap
from .discriminant import coefficients, has_linear_rule, rule_errors
from .rates import allocation_rates, estimated_rates

if TYPE_CHECKING:
    from pandas import DataFrame
from ..resampling.jackknife import jackknife as jackknife_of

FUTURE_ROWS = 4000


class Corrected(NamedTuple):
    """A corrected estimate of the error on the sample itself, and on a future observation."""

    apparent: float
    future: float
    apparent_se: float = 0.0  # Monte Carlo errors
    future_se: float = 0.0


class Correction(NamedTuple):
    posterior: Corrected
    plug_in: Corrected | None
    n_failed: int


@dataclass(frozen=True, repr=False)
class ErrorRates(Displayable):
    """`posterior` is e. `plug_in` is Q, or None unless two groups share a covariance."""

    posterior: float
    plug_in: float | None
    bootstrap: Correction | None = None
    jackknife: Correction | None = None

    def _rows(self) -> list[tuple[object, ...]]:
        rows: list[tuple[object, ...]] = [("none", "either", self.posterior, self.plug_in)]
        for name, correction in (("bootstrap", self.bootstrap), ("jackknife", self.jackknife)):
            for target in ("apparent", "future") if correction else ():
                rows.append(
                    (name, target, *(getattr(c, target, None) for c in (correction or ())[:2]))
                )
        return rows

    def to_frame(self) -> "DataFrame":
        return data_frame(self._rows(), ["correction", "target", "posterior", "plug_in"])

    def _sections(self) -> list[Section]:
        failed = sum(c.n_failed for c in (self.bootstrap, self.jackknife) if c)
        notes = [f"{failed} refits failed and are left out."] if failed else []
        headers = ["correction", "target", "posterior (e)", "plug-in (Q)"]
        return [Section("Overall error rate", headers, self._rows(), notes)]


def _plug_in(fit: Fit, mixture: Mixture) -> np.ndarray:
    """Q, for one set of parameters or a stack: each rule's error under its own populations."""
    params = model_of(fit).family.table.to_params(mixture)
    a, b0, b = coefficients(params)
    distance = np.sqrt((a * (params.means[..., 1, :] - params.means[..., 0, :])).sum(-1))
    shift = (b - b0) / np.maximum(distance, 1e-150)
    errors = normal_cdf(np.stack([shift, -shift], -1) - distance[..., None] / 2)
    return (errors * params.proportions).sum(-1)


def _future_errors(fit: Fit, refits: Mixture, seed: int) -> np.ndarray:
    """Each refit's error on new rows from the fitted mixture: exact for a linear rule."""
    family, mixture = model_of(fit).family, model_of(fit).mixture
    if has_linear_rule(fit):
        a, _, b = coefficients(family.table.to_params(refits))
        return rule_errors(a, b, fit.params)
    generator, sample, like = np.random.default_rng(seed), training_of(fit).problem.counted, None
    if sample.layout.regressors:
        like = generator.choice(
            sample.values, FUTURE_ROWS, p=sample.row_weights / sample.row_weights.sum()
        )
        like[:, : sample.layout.p] = 0
    values, _ = draw_sample(family, mixture, FUTURE_ROWS, generator, design=like)
    truth = posteriors(log_joints(family, mixture, values), FUTURE_ROWS, len(mixture.proportions))
    rules = (pick(refits, k) for k in range(len(refits.proportions)))
    allocations = (likeliest(log_joints(family, rule, values), FUTURE_ROWS) for rule in rules)
    return np.array([1 - truth[np.arange(FUTURE_ROWS), labels].mean() for labels in allocations])


def _by_bootstrap(
    fit: Fit, plain: ErrorRates, replicates: int, seed: int, progress: Progress
) -> Correction:
    boot = bootstrap(fit, replicates, seed=seed, progress=progress)
    refits = boot._refits
    truths = np.stack([1 - refits.true[:, -1], _future_errors(fit, refits.mixture, seed)])

    def corrected(estimate: float, estimates: np.ndarray) -> Corrected:
        shortfalls = truths - estimates
        errors = shortfalls.std(1, ddof=1) / np.sqrt(len(estimates))
        return Corrected(*(estimate + shortfalls.mean(1)).tolist(), *errors.tolist())

    plug_in = (
        None if plain.plug_in is None else corrected(plain.plug_in, _plug_in(fit, refits.mixture))
    )
    return Correction(
        corrected(plain.posterior, 1 - refits.estimated[:, -1]), plug_in, boot.n_failed
    )


def _by_jackknife(fit: Fit, plain: ErrorRates, seed: int, progress: Progress) -> Correction:
    left_out = jackknife_of(fit, progress=progress)
    refits, entire = left_out._refits, left_out._whole
    best = _future_errors(fit, pick(entire.mixture, None), seed)[0]
    excess = float(left_out._bias_of(_future_errors(fit, refits.mixture, seed), best))

    def corrected(estimate: float, estimates: np.ndarray, on_all_rows: np.ndarray) -> Corrected:
        apparent = estimate - float(left_out._bias_of(estimates, on_all_rows))
        return Corrected(apparent, apparent + excess)

    posterior = corrected(plain.posterior, 1 - refits.estimated[:, -1], 1 - entire.estimated[-1])
    plug_in = None
    if plain.plug_in is not None:
        plug_in = corrected(
            plain.plug_in, _plug_in(fit, refits.mixture), _plug_in(fit, entire.mixture)
        )
    if (
        min(posterior[:2]) < -1e-3
        or max(posterior[:2]) > 1 - 1 / model_of(fit).options.n_origins + 1e-3
    ):
        message = (
            "The jackknife's corrections are not credible here, probably because a few rows "
            "have great influence. Use the bootstrap's."
        )
        warn(message)
    return Correction(posterior, plug_in, left_out.n_failed)


@together()
def error_rates(
    fit: Fit,
    Y: TableLike | None = None,
    *,
    replicates: int = 0,
    jackknife: bool = False,
    seed: int = 0,
    progress: Progress = None,
) -> ErrorRates:
    """The posterior estimate e and the plug-in estimate Q of the overall error rate.

    Args:
        Y: Unclassified rows on which to average e, in place of the training rows.
        replicates: If not zero, also correct both by a parametric bootstrap of this size.
        jackknife: Also correct both by the jackknife.

    The corrections always start from e on the training rows, whose bias they measure.
    """
    if fit.n_subjects and (Y is not None or replicates or jackknife):
        raise InputError(
            "These corrections are for independent rows, and this fit is of a panel. Use "
            "jm.bootstrap(fit).allocation."
        )
    plug_in = float(_plug_in(fit, model_of(fit).mixture)) if has_linear_rule(fit) else None
    seed = seed_value(seed)
    if Y is None:
        posterior = 1 - allocation_rates(fit).overall
    else:
        values = model_of(fit).new_rows(Y)
        posterior = 1 - estimated_rates(fit, values, np.ones(len(values))).overall
    if not (whole("replicates", replicates, 0) or jackknife):
        return ErrorRates(posterior, plug_in)
    plain = ErrorRates(posterior if Y is None else 1 - allocation_rates(fit).overall, plug_in)
    return ErrorRates(
        posterior,
        plug_in,
        _by_bootstrap(fit, plain, replicates, seed, progress) if replicates else None,
        _by_jackknife(fit, plain, seed, progress) if jackknife else None,
    )
