"""Estimated standard errors against the true sampling SD: Basford et al. (1997), section 6."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from .._core.model.blocks import Parameter
from .._engine import workers
from .._engine.distributed.processes import together
from .._errors import FitError, InputError
from .._families.normal.covariances.models import covariance_code
from .._fitting.fitted import Fit
from .._inference.common import normal_quantile
from .._inference.information.boundary import normal_interval
from .._inference.information.comparison import compare_information
from .._inference.information.estimates import METHODS
from .._inference.resampling.bootstrap import quiet_bootstrap
from .._inference.resampling.intervals import studentised
from .._progress import Progress
from .._records.mixture import Params
from .._validation import fraction, one_of, whole
from ._approaches import matched_order
from ._designs import Design, Simulated
from ._runner import Row, Store, fit_trials, mean_and_error, run_study, statistic_and_error

if TYPE_CHECKING:
    from pandas import DataFrame

RESAMPLED = ("bootstrap", "bootstrap_percentile")
KNOWN = (*METHODS, *RESAMPLED, "studentised")
# The noise that this leaves in one trial's expected information averages out over the trials.
DRAWS = 10_000


class Trial(NamedTuple):
    estimate: np.ndarray
    methods: dict[str, np.ndarray]  # standard errors, lower ends and upper ends
    failed_replicates: int
    unsupported: bool  # whether `intervals` said that the data cannot support them


def _vector(
    parameters: Sequence[Parameter], params: Params, order: np.ndarray | slice
) -> np.ndarray:
    # Log odds have a last row for any noise.
    if hasattr(params, "transitions"):  # which are in order already
        order = np.s_[:]
    ordered = jax.tree.map(
        lambda leaf: (
            np.concatenate([leaf[order], leaf[len(leaf[order]) :]]) if np.ndim(leaf) else leaf
        ),
        params,
    )
    return np.array([parameter.of(ordered) for parameter in parameters], float)


def _trial(
    fit: object,
    truth: np.ndarray,
    seed: int,
    *,
    parameters: Sequence[Parameter],
    methods: Sequence[str],
    replicates: int,
    level: float,
    trials: int,
) -> Trial | None:
    if not (isinstance(fit, Fit) and fit.converged):
        return None
    # Log odds must be against the true component 0, and a transition has two components to match.
    if fit.covariates or fit.transitions is not None:
        fit = fit.relabel(matched_order(fit, truth)[0].tolist())
    errors: dict[str, Params | None] = {}
    found, failed, unsupported = {}, replicates, False
    if analytic := [method for method in methods if method in METHODS]:
        errors = compare_information(fit, methods=analytic, draws=DRAWS, seed=seed).standard_errors
    boot = None
    if "studentised" in methods:
        with suppress(FitError):
            ends, boot = studentised(fit, level, replicates, "parametric", seed, among=trials)
            unsupported, boot = not ends.supported, boot if ends.starts == 1 else None
            # The error that would give a Wald interval of this width.
            widths = jax.tree.map(np.subtract, ends.high, ends.low)
            error = jax.tree.map(lambda width: width / 2 / normal_quantile(level), widths)
            found["studentised"], failed = (error, *ends), ends.n_failed
    if boot is None and set(methods) & set(RESAMPLED):
        with suppress(FitError):
            boot = quiet_bootstrap(fit, replicates, "parametric", seed)
    if boot:
        errors["bootstrap"], failed = boot.standard_errors, boot.n_failed
        found["bootstrap_percentile"] = (boot.standard_errors, *boot.interval(level))
    for method, error in errors.items():
        if error is not None:
            found[method] = (error, *normal_interval(fit, error, level))
    order = matched_order(fit, truth)[0]
    vectors = {
        name: np.stack([_vector(parameters, part, order) for part in parts])
        for name, parts in found.items()
    }
    return Trial(_vector(parameters, fit.params, order), vectors, failed, unsupported)


def _row(estimates: np.ndarray, figures: np.ndarray, truth: float) -> Row:
    """The row of one parameter and method. `figures` is (trials, 3), with NaN where the method
    failed.
    """
    worked = ~np.isnan(figures[:, 0])
    errors, low, high = figures[worked].T
    both = np.stack([estimates, np.nan_to_num(figures[:, 0]), worked], 1)
    found = {
        "true_sd": statistic_and_error(lambda values: values.std(ddof=1), estimates),
        "mean_error": mean_and_error(errors),
        "relative_bias": statistic_and_error(
            lambda t: t[:, 1].sum() / t[:, 2].sum() / t[:, 0].std(ddof=1) - 1, both
        ),
        "coverage": mean_and_error(((low <= truth) & (truth <= high)).astype(float)),
    }
    row: Row = {"truth": truth}
    for name, (value, error) in found.items():
        row |= {name: value, f"{name}_se": error}
    medians = {"median_error": errors, "median_width": high - low}
    return row | {name: float(np.median(x)) if len(x) else None for name, x in medians.items()}


@together()
def standard_errors(
    designs: Design | Iterable[Design],
    *,
    trials: int = 100,
    methods: Sequence[str] = METHODS + RESAMPLED,
    replicates: int = 100,
    level: float = 0.95,
    covariance: str | None = None,
    start: str = "truth",
    seed: int = 0,
    checkpoint: Store | None = None,
    progress: Progress = None,
) -> "DataFrame":
    """Each method's standard errors and intervals over trials.

    Returns a pandas frame with a row for each design, parameter and method: the true sampling SD,
    the mean and median estimate of it, its relative bias, the coverage of its intervals, their
    Monte Carlo errors (`_se`), their median width, and the trials in which the fit or the method
    `failed`.

    Args:
        methods: Those of `information`; "bootstrap" and "bootstrap_percentile"; and, if asked
            for, "studentised", whose error is that of a Wald interval as wide as `intervals`'.
        covariance: By default that of a design's fit, or else "tied".
        start: "truth" starts EM at the true parameters. "search" runs the default search.
    """
    if isinstance(methods, str) or not methods:
        raise InputError(f"methods must be a list of names from {KNOWN}.")
    settings: Row = {"study": "standard errors", "trials": trials, "seed": seed}
    settings["methods"] = [one_of("method", method, KNOWN) for method in methods]
    settings |= {
        "replicates": whole("replicates", replicates, 2),
        "level": fraction("level", level),
    }
    settings["covariance"] = covariance and covariance_code(covariance)
    if one_of("start", start, ("truth", "search")) != "truth":  # older checkpoints have no such key
        settings["start"] = start

    def cell(design: Design, samples: Simulated, seed: int) -> list[Row]:
        fits = fit_trials(design, samples, covariance, design.params if start == "truth" else None)
        parameters = design._population.family.table.entries(design._population.options.n_origins)
        trial = partial(_trial, parameters=parameters, methods=methods, level=level, trials=trials)
        results = workers.spread(
            lambda t: trial(fits[t], samples.labels[t], seed + t, replicates=replicates),
            range(trials),
        )
        good, truth = list(filter(None, results)), _vector(parameters, design.params, np.s_[:])
        estimates = np.reshape([trial.estimate for trial in good], (len(good), len(truth)))
        missing = np.full((3, len(truth)), np.nan)
        rows = []
        for method in methods:
            figures = np.reshape(
                [trial.methods.get(method, missing) for trial in good], (len(good), *missing.shape)
            )
            counts = {"trials": trials, "failed": trials - sum(method in t.methods for t in good)}
            counts["failed_replicates"] = sum(t.failed_replicates for t in good) * (
                method not in METHODS
            )
            kept = np.array([not (t.unsupported and method == "studentised") for t in good], bool)
            for k, name in enumerate(own.name for own in parameters):
                if len(good) < 2 or np.ptp(estimates[:, k]) > 0:  # else the model fixes it
                    row = _row(estimates[:, k], figures[..., k], truth[k])
                    if "studentised" in methods:
                        own = _row(estimates[kept, k], figures[kept, :, k], truth[k])
                        row |= {"unsupported": int((~kept).sum())}
                        row |= {"supported_coverage": own["coverage"]}
                    rows.append({"parameter": name, "method": method, **row, **counts})
        return rows

    return run_study(settings, cell, designs, checkpoint, progress)
