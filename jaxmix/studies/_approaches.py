"""The four approaches of Celeux and Govaert (1991), on the same samples."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import pick
from .._core.matching import best_matching, cross_table
from .._core.posteriors import likeliest, log_joints
from .._engine.distributed.processes import together
from .._errors import InputError
from .._families.normal.covariances.models import covariance_code
from .._fitting.fitted import Fit
from .._inference.allocation.discriminant import coefficients, has_linear_rule, rule_errors
from .._input.new_rows import normal_population
from .._progress import Progress
from .._result.estimate import model_of
from .._validation import one_of, whole
from ._designs import Design, Simulated, simulate
from ._runner import Row, Store, fit_as_the_papers_do, mean_and_error, run_study

if TYPE_CHECKING:
    from pandas import DataFrame

APPROACHES = {
    "CAR": ("cem", "equal"),
    "MAR": ("em", "equal"),
    "CA": ("cem", "free"),
    "MA": ("em", "free"),
}
TEST_ROWS = 10_000


def matched_order(fit: Fit, truth: np.ndarray) -> tuple[np.ndarray, float]:
    """The fitted component matched to each true one, and the apparent error."""
    g = fit.n_components
    clustered = (truth < g) & (fit.labels >= 0)  # noise is no cluster
    table = cross_table(truth[clustered], fit.labels[clustered], (g, g))
    roles = model_of(fit).family.table.roles(g)
    order = best_matching(table + (roles[:, None] == roles) * 2 * len(truth))
    return order, 1 - table[np.arange(g), order].sum() / len(truth)


def _errors(
    fit: Fit, truth: np.ndarray, design: Design, by_sizes: bool, test: Simulated
) -> tuple[float, float]:
    order, apparent = matched_order(fit, truth)
    family, rule = model_of(fit).family, model_of(fit).mixture
    if by_sizes:  # an empty cluster counts as half a row, to keep the cut-off finite
        rule = rule._replace(proportions=np.maximum(fit.sizes, 0.5))
    rule = pick(rule, order)
    if has_linear_rule(fit):
        a, _, b = coefficients(family.table.to_params(rule))
        return float(rule_errors(a, b, design.params)), apparent
    allocated = likeliest(log_joints(family, rule, test.data[0]), TEST_ROWS)
    return float((allocated != test.labels[0]).mean()), apparent


def _rows(
    errors: dict[str, dict[int, tuple[float, float]]], restarts: dict[str, int], trials: int
) -> list[Row]:
    rows = []
    for name, mine in errors.items():
        row: Row = {"approach": name, "trials": trials, "failed": trials - len(mine)}
        figures = np.reshape(list(mine.values()), (-1, 2)).T
        for kind, values in zip(("expected_error", "apparent_error"), figures, strict=True):
            row[kind], row[f"{kind}_se"] = mean_and_error(values)
            row[f"{kind}_sd"] = float(values.std(ddof=1)) if len(values) > 1 else None
        for rival, theirs in errors.items():
            wins = np.array([mine[t][1] < theirs[t][1] - 1e-12 for t in mine if t in theirs])
            row[f"beats_{rival}"] = int(wins.sum())
            row[f"beats_{rival}_se"] = float(np.sqrt(len(wins)) * wins.std()) if len(wins) else None
        rows.append(row | {"restarts": restarts[name]})
    return rows


@together()
def approaches(
    designs: Design | Iterable[Design],
    *,
    trials: int = 100,
    start: str = "random",
    starts: int = 20,
    covariance: str = "tied",
    cutoff: str = "zero",
    seed: int = 0,
    checkpoint: Store | None = None,
    progress: Progress = None,
) -> "DataFrame":
    """Compare CAR, MAR, CA and MA: a pandas frame with a row for each design and approach.

    Args:
        start: "truth", "random" (the best of `starts` runs), or "hybrid" (from the best of
            `starts` runs of CAR).
        cutoff: For CAR's and MAR's expected error: "zero", or "sizes" to take the log ratio of
            the cluster sizes.

    The columns hold the expected and the apparent error (mean, `_se`, `_sd`), the trials in which
    the apparent error beat each rival's, the starts drawn afresh, and the trials that failed.
    """
    settings: Row = {"study": "approaches", "trials": trials, "seed": seed}
    settings["start"] = one_of("start", start, ("truth", "random", "hybrid"))
    settings["cutoff"] = one_of("cutoff", cutoff, ("zero", "sizes"))
    settings |= {"starts": whole("starts", starts), "covariance": covariance_code(covariance)}

    def cell(design: Design, samples: Simulated, seed: int) -> list[Row]:
        if design._population.layout.panel:
            raise InputError("This study is of independent rows. Give a design without subjects.")
        normal_population(design.params, "The population of this study")
        init, count = (design.params, None) if start == "truth" else (start, starts)
        test = simulate(design.params, TEST_ROWS, seed=seed + 1)
        errors, restarts = {}, {}
        for name, (method, proportions) in APPROACHES.items():
            g, by_sizes = (
                len(design.params.proportions),
                cutoff == "sizes" and proportions == "equal",
            )
            fits = fit_as_the_papers_do(
                samples.data,
                g,
                seed=seed,
                covariance=covariance,
                method=method,
                proportions=proportions,
                init=init,
                starts=count,
            )
            good = {t: fit for t, fit in enumerate(fits) if isinstance(fit, Fit)}
            errors[name] = {
                t: _errors(fit, samples.labels[t], design, by_sizes, test)
                for t, fit in good.items()
            }
            restarts[name] = sum(fit.starts.redrawn for fit in good.values())
        return _rows(errors, restarts, trials)

    return run_study(settings, cell, designs, checkpoint, progress)
