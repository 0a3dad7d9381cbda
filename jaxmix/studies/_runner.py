"""Run a study cell by cell, and summarise trials with their Monte Carlo errors."""

import hashlib
import json
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import jax
import numpy as np

from .._display import data_frame
from .._engine.distributed.processes import agree
from .._errors import InputError
from .._fitting.many import Fits, fit_many, fit_problems
from .._fitting.pipeline import posed
from .._input.options import checked_options
from .._input.problem import Problem
from .._progress import Progress, tracking
from .._records.mixture import Params
from .._records.options import SpuriousRule
from .._records.sample import Sample
from .._validation import seed_value, whole
from ._designs import Design, Simulated, drawn

if TYPE_CHECKING:
    from pandas import DataFrame

Row = dict[str, object]
# The papers take the plain likelihood's maximum, unless it is degenerate.
fit_as_the_papers_do = partial(fit_many, spurious=SpuriousRule(), progress=False)


@runtime_checkable
class Store(Protocol):
    """Where finished cells are kept. `jm.Checkpoint` keeps them in a file."""

    def resume(self, settings: Row) -> list[list[Row]]: ...
    def record(self, rows: list[Row]) -> None: ...


def _description(design: Design) -> Row:
    described: Row = {"params": [leaf.tolist() for leaf in jax.tree.leaves(design.params)]}
    if design._model:
        options, _, _, rows = design._model
        marks = (
            None
            if rows is None
            else hashlib.sha256(
                np.isnan(rows.values).tobytes() + rows.values[:, rows.layout.p :].tobytes()
            )
        )
        model = options.family, options.covariance, options.proportions, options.df, options.noise
        described["model"] = [*model, marks and marks.hexdigest()]
        if panel := design._model.layout.panel:
            described["panel"] = [panel.transitions, *panel.random]
        if options.constrained or design._model.layout.associations:
            described["constraints"] = repr(
                (options.fixed, options.shared, design._model.layout.associations)
            )
    return {**described, "n": design.n, "sampling": design.sampling}


def fit_trials(
    design: Design, samples: Simulated, covariance: str | None, init: Params | np.ndarray | None
) -> Fits:
    """The design's model, from a start or a partition for each trial, or by the default search."""
    (model, layout, *_), g = design._population, design._population.options.n_components
    keywords: dict[str, object] = {"covariance": covariance or "tied"}
    if design._model:
        keywords = {
            name: getattr(model, name)
            for name in ("proportions", "df", "noise", "prior", "fixed", "shared")
        }
        keywords |= {"family": layout.kinds, "covariance": covariance or model.covariance}
    elif init is not None:
        keywords["spurious"] = SpuriousRule()  # as the papers do
    options = checked_options(g, init=init, **keywords)

    def pose(t: int) -> Problem:
        start = np.where(init[t] < g, init[t], -1) if isinstance(init, np.ndarray) else init
        subjects = tuple(range(design.n)) if layout.panel else ()
        return posed(Sample(samples.data[t], layout, subjects=subjects), options, start)

    return fit_problems(pose, len(samples.data), False)


def _cell_seed(design: Design, seed: int) -> int:
    """A cell's draws depend on its design, and not on its place in the grid."""
    digest = hashlib.sha256(json.dumps([seed, _description(design)]).encode()).digest()
    return int.from_bytes(digest[:7], "big")


def _plain(row: Row) -> Row:
    return {
        key: value.item() if isinstance(value, np.generic) else value for key, value in row.items()
    }


def run_study(
    settings: Row,
    cell: Callable[[Design, Simulated, int], list[Row]],
    designs: Design | Iterable[Design],
    checkpoint: Store | None,
    progress: Progress,
) -> "DataFrame":
    """A pandas frame of `cell(design, samples, seed)` for each design."""
    designs = list(designs) if isinstance(designs, Iterable) else [designs]
    if not designs or not all(isinstance(design, Design) for design in designs):
        raise InputError("designs must be a Design or a list of them, as from studies.grid.")
    if not isinstance(checkpoint, Store | None):
        raise InputError("checkpoint must be a jm.Checkpoint(path).")
    if not (settings["covariance"] or any(design._model for design in designs)):
        settings["covariance"] = "tied"
    trials, seed = whole("trials", settings["trials"], 2), seed_value(settings["seed"])
    described = [_description(design) | {"labels": _plain(design.labels)} for design in designs]
    done = checkpoint.resume(_plain(settings) | {"designs": described}) if checkpoint else []
    agree("study", _plain(settings), [_description(design) for design in designs], len(done))
    with tracking(progress, len(designs), "cells") as advance:
        advance(len(done))
        for index, design in list(enumerate(designs))[len(done) :]:
            cell_seed = _cell_seed(design, seed)
            samples = drawn(design, trials, cell_seed)
            head = {"design": index, **design.labels, "n": design.n, "sampling": design.sampling}
            done.append([_plain(head | row) for row in cell(design, samples, cell_seed)])
            if checkpoint:
                checkpoint.record(done[-1])
            advance(1)
    return data_frame([row for rows in done for row in rows])


def mean_and_error(values: np.ndarray) -> tuple[float | None, float | None]:
    """The mean over trials and its standard error, or None where there are too few to say."""
    mean = float(values.mean()) if len(values) else None
    return mean, float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None


def statistic_and_error(
    statistic: Callable[[np.ndarray], float], trials: np.ndarray
) -> tuple[float | None, float | None]:
    """A statistic of the trials, and its error by a jackknife over at most 50 groups of them."""
    if len(trials) < 3:
        return None, None
    groups = np.arange(len(trials)) % 50
    with np.errstate(invalid="ignore", divide="ignore"):
        others = np.array([statistic(trials[groups != k]) for k in np.unique(groups)])
        figures = statistic(trials), np.sqrt(len(others) - 1) * others.std()
    value, error = (float(figure) if np.isfinite(figure) else None for figure in figures)
    return value, error
