"""Read a column's values, whether it is to be clustered or is a covariate or an outcome."""

import shlex
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._input.per_row.labels import Labels
from ..._records.codes import spelt, suspected_codes
from .categories import (
    TICKS,
    as_ticks,
    gaps_in,
    is_tick_box,
    notes_on_marks,
    read_categories,
    why_no_category,
)
from .measured import has_uncalculated, parsed, why_not_measured, without_slips
from .table import UNCALCULATED, Cells, Labelled, Table, listed

MOST_INSPECTED = 1 << 20
# A column that has some value labels is a measurement if it has more other values than this.
MOST_UNLABELLED = 2


class Column(NamedTuple):
    values: np.ndarray
    categorical: bool
    ticked: bool = False  # whether it holds one answer or nothing
    unit: str | None = None  # if one was typed in the cells


def in_declared_order(cells: Cells, values: np.ndarray) -> Labels:
    """A column's values, with the order of its levels if the file declares one."""
    if not isinstance(cells, Labelled) or values.dtype != object:
        return values
    from pandas import Categorical

    return Categorical(values, list(dict.fromkeys([*cells.order, *TICKS])))


def holds_categories(table: Table, name: str) -> bool:
    """Whether most of a column's cells are text, or nearly all its values have labels."""
    cells, reading = table.column(name), parsed(table, name)
    distinct = np.unique(reading.values[np.isfinite(reading.values)])
    if isinstance(cells, Labelled):
        unlabelled = len(np.setdiff1d(distinct, cells.codes))
        return cells.numbers is None or unlabelled <= min(MOST_UNLABELLED, len(distinct) // 2)
    if len(distinct) == 1 and is_tick_box(table, name, read_categories(table, name)):
        return True
    return bool(reading.bad.sum() > np.isfinite(reading.values).sum() and not reading.mixture)


def read_column(
    table: Table,
    name: str,
    categorical: bool,
    ticks: Collection[str] | None,
    asked_for: bool = True,
    tallied: bool = False,
) -> Column | str:
    """The column; or if it was not asked for, perhaps the reason to leave it out.

    `ticks` names the tick boxes, if a model has settled them.
    """
    if categorical:
        values = read_categories(table, name)
        ticked = is_tick_box(table, name, values) if ticks is None else name in ticks
        reason = None if asked_for or ticked else why_no_category(table, name, values, tallied)
        return reason or Column(values, True, ticked)
    reading = parsed(table, name)
    reason = None if asked_for else why_not_measured(table, name, reading, tallied)
    return reason or Column(without_slips(table, name, reading), False, unit=reading.unit)


def _require_no_codes(table: Table, columns: Mapping[str, Column]) -> None:
    places, flags = [], []
    for name, (values, categorical, *_) in columns.items():
        if values.dtype == object:
            continue
        labelled = () if categorical else getattr(table.column(name), "codes", ())
        found = suspected_codes(values[:: -(-len(values) // MOST_INSPECTED)], labelled)
        if found := [code for code in found if not table.codes[name].keeps(spelt(code))]:
            counts = [f"{spelt(code)} in {(values == code).sum():,} rows" for code in found]
            places.append(f"{name!r} has {' and '.join(counts)}")
            flags.append(f"{name}={','.join(map(spelt, found))}")
    if places:
        both = shlex.quote(",".join(flags))
        raise InputError(
            f"Column {listed(places)}, far from the other values. If that marks a missing cell, "
            f"give --na-values {both}. If it is a real value, give --keep-values {both}."
        )


def checked_values(
    table: Table, columns: Mapping[str, Column], notes: list[str], gaps_fitted: bool = True
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns' final values, and which rows are blank. How they were read joins the notes."""
    _require_no_codes(table, columns)
    values = {name: each.values for name, each in columns.items()}
    ticks = [name for name, each in columns.items() if each.ticked]
    answers = [name for name, each in columns.items() if each.categorical and not each.ticked]
    notes += notes_on_marks(table, {name: values[name] for name in answers})
    # If the file holds nothing but tick boxes, a blank row ticked none.
    blank = table.blank_rows & (len(ticks) < len(table.names))
    values |= {name: as_ticks(values[name], blank) for name in ticks}
    if ticks:
        notes.append(
            f"Read as yes or no, since each holds one answer or nothing: {listed(ticks)}. "
            f"The levels are {TICKS[1]!r} and {TICKS[0]!r}."
        )
    for name, column in columns.items():
        if gaps_fitted and gaps_in(values[name]).any() and has_uncalculated(table.column(name)):
            raise InputError(f"Column {name!r} holds some {UNCALCULATED}.")
        if column.unit:
            notes.append(f"{name} was read without the unit in its cells, {column.unit!r}.")
    return values, blank
