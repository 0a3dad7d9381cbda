"""Decide which columns are measurements, and say why the others are not."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from ..._display import Section
from ..._errors import InputError, warn
from ..._families import kind_of
from ..._input.per_row.labels import Labels
from .categories import (
    TICKS,
    as_ticks,
    gaps_in,
    is_tick_box,
    label_texts,
    notes_on_marks,
    read_categories,
    why_no_category,
)
from .cells.codes import suspected_codes
from .measured import has_uncalculated, numeric_column, parsed, why_not_measured, without_slips
from .table import UNCALCULATED, Cells, Labelled, Table, listed

FEW_VALUES, MOST_INSPECTED = 5, 1 << 20
ROWS_BY_NUMBER = re.compile(r"\b([Rr])ow(s?) (\d+(?:, \d+)*)(.*?) \(counting from 0\)")
TEXT_HINT = (
    "To cluster on text too, give --family COLUMN=categorical, or --family categorical for all."
)


def in_declared_order(cells: Cells, values: np.ndarray) -> Labels:
    """A column's values, with the order of its levels if the file declares one."""
    if not isinstance(cells, Labelled) or values.dtype != object:
        return values
    from pandas import Categorical

    return Categorical(values, list(dict.fromkeys([*cells.order, *TICKS])))


@dataclass
class Measurements:
    """The columns to cluster, in the rows that are kept."""

    table: Table
    values: dict[str, np.ndarray]
    kept: np.ndarray  # which of the table's rows
    left_out: dict[str, str]
    notes: list[str]
    units: dict[str, str]  # those typed in the cells
    warnings: list[str]
    categories: Collection[str] = ()  # the columns that were read as such

    @property
    def dropped_lines(self) -> list[int]:
        return [self.table.lines[i] for i in np.flatnonzero(~self.kept).tolist()]

    def labels(self, name: str, flag: str) -> list[str | None]:
        """A column of names or classes in the kept rows; None where it is blank or NA."""
        return list(compress(label_texts(self.table, self.table.name(name, flag)), self.kept))

    def in_order(self, name: str) -> Labels:
        return in_declared_order(self.table.column(name), self.values[name])

    def by_line(self, message: str) -> str:
        """A message about rows that were kept, with those named as the file has them."""
        kept = np.flatnonzero(self.kept)

        def renamed(found: re.Match[str]) -> str:
            place = self.table.place.capitalize() if found[1] == "R" else self.table.place
            lines = ", ".join(str(self.table.lines[kept[int(row)]]) for row in found[3].split(", "))
            return f"{place}{found[2]} {lines}{found[4]}"

        return ROWS_BY_NUMBER.sub(renamed, message, 1)

    def section(self) -> Section:
        notes = [f"{self.kept.sum():,} rows. Columns used: {', '.join(self.values) or 'none'}."]
        notes += [f"Left out {name}: {why}." for name, why in self.left_out.items()]
        return Section("Data", notes=notes + self.notes)

    def record(self) -> dict[str, object]:
        dropped = self.dropped_lines
        return {
            "n_rows": int(self.kept.sum()),
            "columns": list(self.values),
            "left_out": self.left_out,
            "n_dropped": len(dropped),
            "dropped_lines": dropped,
            "notes": self.notes,
            "warnings": self.warnings,
        }


def _code_warnings(values: Mapping[str, np.ndarray]) -> list[str]:
    messages = []
    for name, column in values.items():
        if found := suspected_codes(column[:: -(-len(column) // MOST_INSPECTED)]):
            counts = listed([f"{code} in {(column == code).sum():,} rows" for code in found])
            messages.append(
                f"Column {name!r} has {counts}, far from its other values. If that marks a missing "
                f"cell, give --na-values {','.join(map(str, found))}. For this column alone, put "
                f"{name}= before it."
            )
    return messages


def _complete_rows(
    table: Table, values: Mapping[str, np.ndarray], drop: bool, notes: list[str]
) -> np.ndarray:
    gaps = {
        name: np.flatnonzero(gaps_in(each) & ~table.blank_rows) for name, each in values.items()
    }
    kept = np.ones(len(table), bool)
    for rows in gaps.values():
        kept[rows] = False
    if kept.all():
        return kept
    places = sorted((table.lines[row], name) for name, rows in gaps.items() for row in rows[:6])
    where = listed([f"{table.place} {line} column {name!r}" for line, name in places])
    if any(rows.size and has_uncalculated(table.column(name)) for name, rows in gaps.items()):
        where += f". Some are {UNCALCULATED}"
    count = f"{(~kept).sum():,} row{'s' * int((~kept).sum() > 1)}"
    if not drop or not kept.any():
        cure = "Fill them in, or give --drop-missing to leave those rows out."
        cure = cure if kept.any() else "No row is complete: leave out a column with --exclude."
        raise InputError(f"Cells are missing in {count}: {where}. {cure}")
    notes.append(f"Dropped {count} with missing cells: {where}.")
    return kept


@dataclass(frozen=True)
class Families:
    """What the command was told of the columns."""

    default: str = "normal"
    named: Mapping[str, str] = field(default_factory=dict)
    ticks: Collection[str] | None = None  # the tick boxes, if a model has settled them

    def of(self, column: str) -> str:
        return self.named.get(column, self.default)


def measurements(
    table: Table,
    wanted: Sequence[str] | None,
    roles: Mapping[str, str],
    missing: str = "fit",
    also_needed: Sequence[str] = (),
    families: Families | None = None,
) -> Measurements:
    """The `wanted` columns, or else all that are measurements and have no other role.

    `roles` maps a column to the flag that named it. `missing` is "fit", "refuse" or "drop"; but a
    gap in `also_needed` cannot be fitted.
    """
    families = families or Families()
    left_out = {name: f"it was named by {flag}" for name, flag in roles.items()}
    notes, values, units, ticks = list(table.notes), {}, {}, []

    def read(name: str, asked_for: bool, tallied: bool = False) -> str | None:
        """Take the column, or say why not."""
        family = kind_of(families.of(name))
        if family.categorical:
            column, unit = read_categories(table, name), None
            ticked = (
                is_tick_box(table, name, column)
                if families.ticks is None
                else name in families.ticks
            )
            ticks.extend([name] * ticked)
            reason = None if asked_for or ticked else why_no_category(table, name, column, tallied)
        else:
            reading, tallied = parsed(table, name), tallied and family.discrete
            reason = None if asked_for else why_not_measured(table, name, reading, tallied)
            column = reading.values if reason else without_slips(table, name, reading)
            unit = reading.unit
        if not reason:
            values[name], units[name] = column, unit
        return reason

    for name in families.named:
        if name in roles or (wanted and name not in wanted):
            why = f"{roles[name]} names it too" if name in roles else "--columns leaves it out"
            raise InputError(f"--family names {name!r}, but {why}. Change one of them.")
    for name in wanted or ():
        if name in roles or name in values:
            raise InputError(
                f"{name!r} is named twice, by --columns and by {roles.get(name, '--columns')}."
            )
        read(name, True)
    for name in table.names:
        if name in left_out or name in values:
            continue
        if wanted or (name in table.indexes and name not in families.named):
            left_out[name] = "it was not asked for" if wanted else table.indexes[name]
            continue
        if reason := read(name, name in families.named):
            left_out[name] = reason
        if reason or families.of(name) not in ("normal", "t"):
            continue
        head = values[name][:5000][~np.isnan(values[name][:5000])]
        if len(head) >= 20 and len(np.unique(head)) <= FEW_VALUES and (head == head.round()).all():
            notes.append(
                f"{name} has very few values. If it is a class or a code, give "
                f"--exclude or --truth; if it is a category, --family {name}=categorical."
            )
    if not values and "--weights" in roles.values():  # a table of frequencies, of one column
        for name in [name for name in left_out if name not in {*roles, *table.indexes}]:
            if not values and not read(name, False, tallied=True):
                del left_out[name]
    hint = [TEXT_HINT] * any(reason.startswith("it is text") for reason in left_out.values())
    if not values:
        why = listed([f"{name} ({reason})" for name, reason in left_out.items()])
        raise InputError(
            f"No column holds measurements: {why}. Name them with --columns, or check --delimiter."
            + "".join(f" {line}" for line in hint)
        )
    needed = {name: numeric_column(table, name, roles[name]) for name in also_needed}
    categories = [name for name in values if kind_of(families.of(name)).categorical]
    notes += notes_on_marks(table, {name: values[name] for name in categories if name not in ticks})
    # If the file holds nothing but tick boxes, a blank row ticked none.
    blank = table.blank_rows & (len(ticks) < len(table.names))
    values |= {name: as_ticks(values[name], blank) for name in ticks}
    if ticks:
        notes.append(
            f"Read as yes or no, since each holds one answer or nothing: {listed(ticks)}. "
            f"The levels are {TICKS[1]!r} and {TICKS[0]!r}."
        )
    kept = _complete_rows(
        table, needed if missing == "fit" else values | needed, missing == "drop", notes
    )
    # Among complete measurements, a blank row is spacing. Elsewhere it is a respondent.
    usual = categories or any((gaps_in(column) & ~blank).any() for column in values.values())
    if blank.any() and (needed or missing != "fit" or not usual):
        lines = [table.lines[i] for i in np.flatnonzero(blank)[:6]]
        notes.append(
            f"Blank rows, left out of the fit: {blank.sum():,} ({table.place} {listed(lines)})."
        )
        kept &= ~blank
    notes += hint
    for name, column in values.items():
        if missing == "fit" and gaps_in(column).any() and has_uncalculated(table.column(name)):
            raise InputError(f"Column {name!r} holds some {UNCALCULATED}.")
    complete = values if kept.all() else {name: column[kept] for name, column in values.items()}
    typed = {name: unit for name, unit in units.items() if unit}
    notes += [
        f"{name} was read without the unit in its cells, {unit!r}." for name, unit in typed.items()
    ]
    cautions = _code_warnings(
        {name: column for name, column in complete.items() if column.dtype != object}
    )
    for message in cautions:
        warn(message)
    return Measurements(table, complete, kept, left_out, notes, typed, cautions, categories)
