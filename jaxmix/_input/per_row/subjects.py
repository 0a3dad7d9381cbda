"""Read a panel: whose each row is, when it was seen, and what must not vary within a subject."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import first_true
from ..._display import briefly
from ..._errors import AboutRows, InputError, row_error
from ..._records.layout import Layout
from ..._records.panel import Clock, Grouping, Panel, gaps_before, rounded_up
from ..._records.sample import Sample
from ..arrays import (
    Frame,
    TableLike,
    as_floats,
    column_or_entries,
    declared_order,
    is_missing,
    plain_array,
)
from .labels import Labels, level_numbers, read_levels
from .waves import MOST_MATRICES, clock_of, waves_of

Column: TypeAlias = str | ArrayLike | Labels | None
Random: TypeAlias = bool | str | Sequence[str] | None
KEYS = ("subject", "time")
PANEL_OPTIONS = (*KEYS, "random", "transitions")


def _column(X: TableLike | None, given: object, what: str, n: int) -> object:
    column = column_or_entries(X, given, what)
    if (shape := plain_array(column, what).shape) != (n,):
        raise InputError(
            f"{what} must name a column, or have an entry for each of {n} rows, not {shape}."
        )
    return column


def read_subjects(
    X: TableLike | None, given: object, n: int
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Each row's subject, numbered from 1, and their names."""
    numbers, names = read_levels(_column(X, given, "subject", n), "subject")
    if (row := first_true(np.isnan(numbers))) is not None:
        after = f", after subject {names[int(numbers[row - 1])]!r}," if row else ""
        raise row_error(f"The subject is missing{after}", row, "Fill it in, or leave the row out.")
    return numbers + 1, names


def _read_times(column: object) -> np.ndarray:
    """Numbers, dates as days, or the places of levels in their declared order."""
    if declared := declared_order(column):
        return level_numbers(column, declared, "time", "time")
    cells = plain_array(column, "time")
    if cells.dtype.kind == "O" and any(isinstance(cell, date) for cell in cells[:100]):
        days = (None if is_missing(cell) else cell.isoformat()[:19] for cell in cells)
        cells = np.array(list(days), "datetime64[s]")
    if cells.dtype.kind in "mM":
        origin = np.datetime64(0, "s") if cells.dtype.kind == "M" else np.timedelta64(0, "s")
        return (cells - origin) / np.timedelta64(1, "D")
    return as_floats(column, "time", "Give numbers, dates, or an ordered category.")[0].astype(
        float
    )


def _in_sequence(
    X: TableLike | None, time: object, subjects: np.ndarray, names: Sequence[Hashable]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The order of the rows by subject and time, and the times in that order."""
    if time is None:
        return subjects.argsort(stable=True), None
    times = _read_times(_column(X, time, "time", len(subjects)))
    if (row := first_true(~np.isfinite(times))) is not None:
        who = names[int(subjects[row]) - 1]
        raise row_error(f"Subject {who!r} has no time", row, "Fill it in, or leave the row out.")
    order = np.lexsort((times, subjects))
    if (
        k := first_true((np.diff(subjects[order]) == 0) & (np.diff(times[order]) == 0))
    ) is not None:
        problem = f"Subject {names[int(subjects[order[k]]) - 1]!r} appears twice at one time, at "
        raise InputError(AboutRows.of(problem, order[k : k + 2], ". Merge the two, or remove one."))
    return order, times[order]


def _keys(
    panel: Panel,
    subjects: np.ndarray,
    names: Sequence[Hashable],
    order: np.ndarray,
    times: np.ndarray | None,
) -> Annotated[np.ndarray, "n 2"]:
    waves = waves_of(panel.clock, subjects[order], times)[order.argsort()]
    last = panel.steps if panel.transitions == "varying" else np.inf
    if (row := first_true(~(waves <= last))) is not None:
        raise row_error(
            f"Subject {names[int(subjects[row]) - 1]!r} has a time at which the model has no wave,",
            row,
            "Correct it, or leave the row out.",
        )
    return np.c_[subjects, waves]


def _kind_of_transitions(given: object) -> str:
    if isinstance(given, bool | np.bool_ | None):
        return "constant" if given else ""
    if given != "varying":
        raise InputError(f"transitions must be True, False or 'varying', not {given!r}.")
    return "varying"


def with_subjects(sample: Sample, X: TableLike | None, given: Mapping[str, object]) -> Sample:
    """Put each row's subject and wave after its cells, if the keywords describe a panel."""
    subject, time, random, kind = map(given.get, PANEL_OPTIONS)
    kind = _kind_of_transitions(kind)
    if subject is None:
        if time is not None or kind or random not in (None, False):
            raise InputError("time, random and transitions are for a panel. Give subject= too.")
        return sample
    if sample.shard or sample.layout.structured:
        raise InputError("A panel must be one long table, with all its rows in one process.")
    subjects, names = read_subjects(X, subject, len(sample))
    order, times = _in_sequence(X, time, subjects, names)
    named = [
        own if isinstance(own, str) else None if own is None else "" for own in (subject, time)
    ]
    clock = (
        clock_of(subjects[order], times, kind == "varying")
        if kind and times is not None
        else Clock()
    )
    steps = int(waves_of(clock, subjects[order], times).max()) if kind == "varying" else 1
    if steps > MOST_MATRICES:
        raise InputError(
            f"transitions='varying' would need {steps:,} matrices, one for each step. Use "
            "transitions=True, or give as time the number of each row's wave."
        )
    panel = Panel(named[0] or "", named[1], clock, transitions=kind, steps=max(steps, 1))
    values = np.c_[sample.values, _keys(panel, subjects, names, order, times)]
    return replace(
        sample, values=values, layout=replace(sample.layout, panel=panel), subjects=names
    )


def new_keys(
    panel: Panel, Y: TableLike | None, given: Mapping[str, object], n: int
) -> tuple[Annotated[np.ndarray, "n 2"], tuple[Hashable, ...]]:
    """The subjects and waves of new rows, from what is `given` or else from Y; and their names."""
    held = set(map(str, Y.columns if isinstance(Y, Frame) else Y if isinstance(Y, Mapping) else ()))
    found = {}
    for what, name in zip(KEYS, (panel.subject, panel.time), strict=True):
        found[what] = name if given.get(what) is None and name in held else given.get(what)
        needed = what == "subject" or (panel.transitions and name is not None)
        if found[what] is None and needed:
            raise InputError(f"The model is of a panel. Give {what}= for these rows.")
    subjects, names = read_subjects(Y, found["subject"], n)
    return _keys(panel, subjects, names, *_in_sequence(Y, found["time"], subjects, names)), names


def _varying_row(entries: np.ndarray, grouping: Grouping) -> tuple[int | None, np.ndarray]:
    """The first row whose entry is not its subject's; and those, for every row. NaN is no entry."""
    own = np.full(len(grouping.first), np.nan)
    np.fmax.at(own, grouping.number, entries)
    return first_true(entries < own[grouping.number]), own[grouping.number]


def within_subjects(
    entries: np.ndarray, sample: Sample, title: str, may_vary: bool = False
) -> np.ndarray:
    """Entries that belong to subjects, given to all their rows. Other samples' stay as they are.

    If they `may_vary` and do, they belong to the rows after all.
    """
    if not sample.layout.panel:
        return entries
    row, filled = _varying_row(entries, sample.grouping)
    if row is None or may_vary:
        return filled if row is None else entries
    raise row_error(
        f"{title} varies within subject {sample.subjects[sample.grouping.number[row]]!r},",
        row,
        "It belongs to the subject as a whole: give all its rows one value.",
    )


def _random_terms(given: object, layout: Layout) -> tuple[int, ...]:
    if given is None or (isinstance(given, bool | np.bool_) and not given):
        return ()
    if layout.is_chain:
        raise InputError("A model cannot have both random effects and transitions. Choose one.")
    if [layout.families[j] for j in layout.correlated] != ["normal"]:
        raise InputError(
            "Random effects need exactly one normal response, and the columns are "
            f"{briefly(layout.titles)}, of the famil{'ies' if layout.mixed else 'y'} "
            f"{briefly(sorted(set(layout.families)))}. Leave out the other columns or give them as "
            "predictors, or leave random out."
        )
    terms = [("intercept",), *((x.name, term) for x in layout.predictors for term in x.terms)]
    names = [given] if isinstance(given, str) else given if isinstance(given, Iterable) else []
    found = {0}
    for name in names:
        if not (own := {k for k, each in enumerate(terms) if name in each}):
            raise InputError(f"random names {name!r}, which is no predictor. Add it to predictors.")
        found |= own
    return tuple(sorted(found))


def with_panel_completed(sample: Sample, random: object) -> Sample:
    """Note the random effects, and the sizes of the rows that count."""
    if not (panel := sample.layout.panel):
        return sample
    counted = sample.counted
    waves = counted.values[:, sample.layout.panel_places[1]]
    panel = panel._replace(
        random=_random_terms(random, sample.layout),
        # A parametric resample has as many subjects as the weights stand for.
        most_subjects=rounded_up(max(len(counted.grouping.first), np.ceil(sample.n_units)) + 1),
        most_rows=int(np.bincount(counted.grouping.number).max()),
        widest_gap=int(gaps_before(waves, counted.grouping.starts).max())
        if panel.transitions
        else 1,
    )
    return replace(sample, layout=replace(sample.layout, panel=panel))
