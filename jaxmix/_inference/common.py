"""What the inference functions share: intervals, and laying out a fit's parameters."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations_with_replacement
from statistics import NormalDist
from typing import TYPE_CHECKING, Generic, NamedTuple

import jax
import numpy as np

from .._arrays import Tree
from .._core.matrices import diagonal_of
from .._display import Section, data_frame, with_error
from .._engine.processes import agree
from .._records.mixture import Cloud, Mixture, Params
from .._result.estimate import model_of, training_of
from .._result.fit import Fit
from .._result.model import Training
from .._search.batch import Setup
from .._validation import fraction

if TYPE_CHECKING:
    from pandas import DataFrame


def agree_on(fit: Fit, what: str, *settings: object) -> None:
    """Check that every process of a cluster is about to do the same with the same fit."""
    training = training_of(fit, sharded=True)
    agree(what, training.problem.identity[:-1], training.mixture, settings)


def setup_near(training: Training) -> Setup:
    """How to refit near the fit."""
    careful = bool(training.family.guard.imprecise(training.centre))
    bounded = training.options.floored and training.pins is not None
    return Setup(training.options, training.layout, careful, bounded=bounded)


class Interval(NamedTuple, Generic[Tree]):
    low: Tree
    high: Tree


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + fraction("level", level)) / 2)


def normal_cdf(z: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(z)


def normal_interval(estimate: Params, errors: Params, level: float) -> Interval:
    """Equation 17 of Basford et al. (1997)."""
    z = normal_quantile(level)
    return Interval(
        jax.tree.map(lambda value, error: value - z * error, estimate, errors),
        jax.tree.map(lambda value, error: value + z * error, estimate, errors),
    )


def simulated_p_value(observed: np.ndarray | float, replicates: np.ndarray) -> np.ndarray:
    """Replicates lie on the first axis. The data count as one of them, so it is never zero."""
    return (1 + (replicates >= observed).sum(0)) / (1 + len(replicates))


def p_value_error(p_value: float, n_replicates: int) -> float:
    return float(np.sqrt(p_value * (1 - p_value) / n_replicates))


def parameter_frame(fit: Fit, columns: Mapping[str, Params | None]) -> "DataFrame":
    """A row for each distinct parameter."""
    layout, components = model_of(fit).layout, range(fit.n_components)
    cells = list(zip(layout.cell_names, np.ndindex(layout.row_shape), strict=True))
    pairs = list(combinations_with_replacement(range(layout.p), 2)) * (fit.covariances is not None)
    entries: list[tuple[int, str, tuple[int, ...]]] = [(0, "", (i,)) for i in components]
    entries += [(1, name, (i, *place)) for i in components for name, place in cells]
    entries += [
        (2, f"{fit.columns[r]}, {fit.columns[s]}", (i, r, s)) for i in components for r, s in pairs
    ]
    rows = [
        [("proportion", "mean", "covariance")[field], at[0], name]
        + [
            None if params is None else params[field][at]
            for params in (fit.params, *columns.values())
        ]
        for field, name, at in entries
    ]
    return data_frame(rows, ["parameter", "component", "column", "estimate", *columns])


def shown_parameters(
    fit: Fit, columns: Iterable[Params | Mixture | None], variances: bool = False
) -> Iterator[tuple]:
    """((name, component), estimate, *columns) for the proportions, means and perhaps variances."""
    components, (shares, means, spreads) = range(fit.n_components), model_of(fit).cloud
    # The mean of a pile of zeros comes back from working units with a rounding error.
    means = np.where(means**2 < 1e-18 * diagonal_of(spreads).min(1)[:, None], 0, means)
    names = [("proportion", i) for i in components]
    names += [
        (f"mean {name}".strip(), i) for i in components for name in model_of(fit).layout.cell_names
    ]
    variances = variances and fit.covariances is not None
    names += [(f"variance {name}", i) for i in components for name in fit.columns if variances]

    def entries(each: Params | Mixture | Cloud | None) -> list[float | None]:
        if each is None:
            return [None] * len(names)
        last = diagonal_of(each[-1]) if variances else np.zeros(0)
        return np.concatenate([each.proportions, each.means, last], None).tolist()

    return zip(names, *map(entries, (Cloud(shares, means, spreads), *columns)), strict=True)


def errors_section(
    fit: Fit, errors: Mapping[str, Params | Mixture | None], notes: tuple[str, ...] = ()
) -> Section:
    """The proportions and means beside their standard errors."""
    rows = []
    for name, value, *others in shown_parameters(fit, errors.values()):
        least = min((error for error in others if error), default=abs(value))
        shown = [None if error is None else f"{error:#.4g}" for error in others]
        rows.append([*name, with_error(value, least), *shown])
    headers = ["parameter", "cluster", "estimate", *(name.replace("_", " ") for name in errors)]
    return Section("Standard errors", headers, rows, notes)
