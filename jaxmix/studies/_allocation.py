"""Estimated allocation rates against the true ones: Basford and McLachlan (1985), section 6."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._core.matching import cross_table
from .._engine import workers
from .._engine.distributed.processes import together
from .._errors import FitError
from .._families.normal.covariances.models import covariance_code
from .._fitting.fitted import Fit
from .._inference.allocation.rates import figures_of, ratios
from .._inference.resampling.bootstrap import KINDS, quiet_bootstrap
from .._progress import Progress
from .._result.estimate import model_of
from .._validation import one_of, whole
from ._approaches import matched_order
from ._designs import Design, Simulated
from ._runner import Row, Store, fit_trials, mean_and_error, run_study, statistic_and_error

if TYPE_CHECKING:
    from pandas import DataFrame

TRUE, ESTIMATED, CORRECTED, ESTIMATED_RMSE, PRESENT = range(5)
MEANS = {
    "true_rate": TRUE,
    "estimated_rate": ESTIMATED,
    "corrected_estimate": CORRECTED,
    "estimate_of_rmse": ESTIMATED_RMSE,
}


def _correlation(trials: np.ndarray) -> float:
    error = trials[:, ESTIMATED] - trials[:, TRUE]
    bias = trials[:, ESTIMATED] - trials[:, CORRECTED]
    return np.mean((error - error.mean()) * (bias - bias.mean())) / (error.std() * bias.std())


STATISTICS: dict[str, Callable[[np.ndarray], float]] = {
    "rmse": lambda t: np.sqrt(np.mean((t[:, ESTIMATED] - t[:, TRUE]) ** 2)),
    "rmse_corrected": lambda t: np.sqrt(np.mean((t[:, CORRECTED] - t[:, TRUE]) ** 2)),
    "rmse_ideal_constant": lambda t: np.std(t[:, ESTIMATED] - t[:, TRUE]),
    "correlation": _correlation,
}


def _trial(
    fit: object, truth: np.ndarray, replicates: int, kind: str, seed: int
) -> tuple[np.ndarray, int] | None:
    """The (5, g + 1) figures of one trial, by true component, and its failed replicates."""
    if not isinstance(fit, Fit):
        return None
    try:
        boot = quiet_bootstrap(fit, replicates, kind, seed)
    except FitError:
        return None
    g, found = fit.n_components, boot.allocation
    order = matched_order(fit, truth)[0]
    size = model_of(fit).options.n_origins
    order = np.r_[order, np.arange(g, size)]
    table = cross_table(truth, fit.labels % size, (size, size))
    columns = np.append(order, size)
    estimates = [
        figures_of(rates)[columns] for rates in (found.estimate, found.corrected, found.rmse)
    ]
    present = ratios(table.sum(1), table.sum(1))
    return np.stack(
        [ratios(table[np.arange(size), order], table.sum(1)), *estimates, present]
    ), boot.n_failed


@together()
def allocation(
    designs: Design | Iterable[Design],
    *,
    trials: int = 100,
    replicates: int = 50,
    kind: str = "parametric",
    covariance: str | None = None,
    seed: int = 0,
    checkpoint: Store | None = None,
    progress: Progress = None,
) -> "DataFrame":
    """Trials with a bootstrap nested in each, and EM started from the true classes.

    Returns a pandas frame with a `value` and its Monte Carlo error `se` for each design, component
    (and "all") and quantity: the rows of the 1985 paper's Table 5.
    """
    settings: Row = {"study": "allocation", "trials": trials, "seed": seed}
    settings |= {
        "kind": one_of("kind", kind, KINDS),
        "replicates": whole("replicates", replicates, 2),
    }
    settings |= {"covariance": covariance and covariance_code(covariance)}

    def cell(design: Design, samples: Simulated, seed: int) -> list[Row]:
        g, noisy = len(design.params.proportions), design._population.options.noisy
        fits = fit_trials(design, samples, covariance, samples.labels)
        results = workers.spread(
            lambda t: _trial(fits[t], samples.labels[t], replicates, kind, seed + t), range(trials)
        )
        good = [result for result in results if result is not None]
        figures = np.reshape([figures for figures, _ in good], (len(good), 5, g + noisy + 1))
        counts = {"trials": trials, "failed": trials - len(good)}
        counts["failed_replicates"] = sum(failed for _, failed in good)
        rows: list[Row] = []
        for i, component in enumerate([*map(str, range(g)), *["noise"] * noisy, "all"]):
            mine = figures[figures[:, PRESENT, i] > 0, :, i]
            found = {name: mean_and_error(mine[:, column]) for name, column in MEANS.items()}
            found |= {name: statistic_and_error(rule, mine) for name, rule in STATISTICS.items()}
            rows += [
                {"component": component, "quantity": name, "value": value, "se": error, **counts}
                for name, (value, error) in found.items()
            ]
        return rows

    return run_study(settings, cell, designs, checkpoint, progress)
