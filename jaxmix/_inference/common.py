"""What the inference functions share: reaching into a Fit, and laying out its parameters."""

from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._display import Section, data_frame, with_error
from .._engine.processes import agree
from .._errors import InputError
from .._fitting.result import Fit
from .._fitting.training import Training
from .._validation import fraction
from ..core._types import Params


def require_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        reason = getattr(fit, "reason", "Make one with jm.fit.")
        raise InputError(f"Expected a Fit, not a {type(fit).__name__}. {reason}")
    return fit


def training_of(fit: Any) -> Training:
    return require_fit(fit)._trained


def agree_on(fit: Fit, what: str, *settings: object) -> None:
    """Check that every process of a cluster is about to do the same with the same fit."""
    agree(what, training_of(fit).sample.identity, fit._options, fit.params, settings)


class Interval(NamedTuple):
    low: Any
    high: Any


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + fraction("level", level)) / 2)


def normal_cdf(z: Any) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(z)


def each(function: Any, *params: Params) -> Params:
    return Params(*map(function, *params))


def normal_interval(estimate: Params, errors: Params, level: float) -> Interval:
    """Equation 17 of Basford et al. (1997)."""
    z = normal_quantile(level)
    return Interval(
        each(lambda value, error: value - z * error, estimate, errors),
        each(lambda value, error: value + z * error, estimate, errors),
    )


def _entries(fit: Fit) -> Iterator[tuple[str, int, str, tuple[int, ...]]]:
    """(kind, component, column, index within its field) of every distinct parameter."""
    layout, components = fit._layout, range(fit.n_components)
    yield from (("proportion", i, "", (i,)) for i in components)
    cells = list(zip(layout.cell_names, np.ndindex(layout.row_shape), strict=True))
    yield from (("mean", i, name, (i, *place)) for i in components for name, place in cells)
    for i in components:
        for r, s in combinations_with_replacement(range(layout.p), 2):
            yield "covariance", i, f"{layout.columns[r]}, {layout.columns[s]}", (i, r, s)


def parameter_rows(fit: Fit, columns: Mapping[str, Params | None]) -> list[list[Any]]:
    field = {"proportion": 0, "mean": 1, "covariance": 2}
    return [
        [kind, i, name]
        + [None if p is None else p[field[kind]][at] for p in (fit.params, *columns.values())]
        for kind, i, name, at in _entries(fit)
    ]


def parameter_frame(fit: Fit, columns: Mapping[str, Params | None]) -> Any:
    headers = ["parameter", "component", "column", "estimate", *columns]
    return data_frame(parameter_rows(fit, columns), headers)


def errors_section(
    fit: Fit, errors: Mapping[str, Params | None], notes: tuple[str, ...] = ()
) -> Section:
    """The proportions and means beside their standard errors."""
    rows = []
    for kind, i, name, value, *others in parameter_rows(fit, errors):
        if kind != "covariance":
            least = min((error for error in others if error), default=abs(value))
            shown = [None if error is None else f"{error:#.4g}" for error in others]
            rows.append([f"{kind} {name}".strip(), i, with_error(value, least), *shown])
    headers = ["parameter", "cluster", "estimate", *(name.replace("_", " ") for name in errors)]
    return Section("Standard errors", headers, rows, notes)
