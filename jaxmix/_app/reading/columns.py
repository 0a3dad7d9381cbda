"""Decide which columns are measurements, and say why the others are not."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._display import Section
from ..._errors import FitWarning, InputError
from ..._families import family_named
from .categories import gaps_in, label_texts, read_categories, why_no_category
from .codes import suspected_codes
from .grid import UNCALCULATED, Cells, Table, Uncalculated, listed
from .identifiers import IDENTIFIER, why_it_identifies
from .numbers import parse_numbers, resembles_number
from .quantities import read_quantities

FEW_VALUES, MOST_INSPECTED = 5, 1 << 20
ROWS_BY_NUMBER = re.compile(r"\b([Rr])ow(s?) (\d+(?:, \d+)*)(.*?) \(counting from 0\)")
TEXT_HINT = (
    "To cluster on text too, give --family COLUMN=categorical, or --family categorical for all."
)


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
        cells = self.table.column(name, flag)
        return label_texts(self.table, [cells[i] for i in np.flatnonzero(self.kept).tolist()])

    def by_line(self, message: str) -> str:
        """A message about rows that were kept, with those named as the file has them."""
        kept = np.flatnonzero(self.kept)

        def renamed(found: re.Match[str]) -> str:
            place = self.table.place.capitalize() if found[1] == "R" else self.table.place
            lines = ", ".join(str(self.table.lines[kept[int(row)]]) for row in found[3].split(", "))
            return f"{place}{found[2]} {lines}{found[4]}"

        return ROWS_BY_NUMBER.sub(renamed, message, 1)

    def section(self) -> Section:
        notes = [f"{self.kept.sum():,} rows. Columns used: {', '.join(self.values)}."]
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


class Parsed(NamedTuple):
    values: np.ndarray  # NaN where a cell is missing
    bad: np.ndarray  # the cells that are neither numbers nor missing
    unit: str | None = None  # if one was typed in the cells
    mixture: str | None = None  # what is wrong, if several were


def _parsed(table: Table, cells: Cells) -> Parsed:
    if isinstance(cells, np.ndarray):
        return Parsed(table.codes.masked(cells), np.isinf(cells))
    cells, unit = table.codes.blanked(cells), None
    values, bad = parse_numbers(cells, table.decimal)
    if bad.any() and (found := read_quantities(cells)):
        if found.odd_row is not None:
            line, cell = table.lines[found.odd_row], cells[found.odd_row].strip()[:30]
            odd = f"{table.place} {line} has {cell!r}"
            why = f"its cells are not all in one unit: most are in {found.unit!r}, but {odd}"
            return Parsed(values, bad, mixture=why)
        # Text keeps the mark that it was typed with when a spreadsheet exports it.
        marks = table.decimal, "," if table.decimal == "." else "."
        readings = (parse_numbers(found.numbers, mark) for mark in marks)
        (values, bad), unit = min(readings, key=lambda reading: reading[1].sum()), found.unit
    return Parsed(table.codes.masked(values), bad, unit)


def _why_not_measured(name: str, cells: Cells, parsed: Parsed, counts: bool) -> str | None:
    values, bad, _, mixture = parsed
    numbers = values[np.isfinite(values)]
    if len(numbers) < bad.sum() or mixture:
        return mixture or f"it is text, such as {str(cells[int(bad.argmax())]).strip()[:30]!r}"
    if _has_uncalculated(cells) and not numbers.any():
        return f"it holds {UNCALCULATED}"
    if not len(numbers):
        return "it is empty"
    if bad.any():  # mostly numbers: the other cells are slips, unless it is plainly a code
        return "it looks like an identifier" if IDENTIFIER.fullmatch(name) else None
    if len(numbers) > 1 and np.ptp(numbers) == 0:
        return "it is constant"
    # A table of frequencies lists its counts in order, as a counter of rows would.
    return (
        None
        if counts and not IDENTIFIER.fullmatch(name)
        else why_it_identifies(name, cells, numbers)
    )


def _has_uncalculated(cells: Cells) -> bool:
    return isinstance(cells, list) and Uncalculated in set(map(type, cells))


def numeric_column(table: Table, name: str, flag: str) -> np.ndarray:
    """NaN where a cell is missing. Any other cell that is not a number is an error."""
    cells = table.column(name, flag)
    return _without_slips(table, name, cells, _parsed(table, cells))


def _without_slips(table: Table, name: str, cells: Cells, parsed: Parsed) -> np.ndarray:
    values, bad, _, mixture = parsed
    if mixture:
        raise InputError(f"Column {name!r} cannot be read, since {mixture}. Convert them to one.")
    if _has_uncalculated(cells) and not np.nan_to_num(values).any():
        raise InputError(f"Column {name!r} holds {UNCALCULATED}.")
    if bad.any():
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        cell = str(cells[row]).strip()
        hint = "; if it is the header, give --header" if row == 0 and not table.has_header else ""
        hint += "; check --decimal" if resembles_number(cell) and re.search("[.,]", cell) else ""
        hint += "; if it marks a missing cell, give --na-values" * (not resembles_number(cell))
        raise InputError(
            f"{table.place.capitalize()} {table.lines[row]}, column {name!r}: {cell[:40]!r} is "
            f"not a finite number{f' (and {others:,} more like it)' if others else ''}. Correct "
            f"it, or leave the column out with --exclude{hint}."
        )
    return values


def _code_warnings(values: Mapping[str, np.ndarray]) -> list[str]:
    messages = []
    for name, column in values.items():
        if found := suspected_codes(column[:: -(-len(column) // MOST_INSPECTED)]):
            counts = listed([f"{code} in {(column == code).sum():,} rows" for code in found])
            messages.append(
                f"Column {name!r} has {counts}, far from its other values. If that marks a missing "
                f"cell, give --na-values {','.join(map(str, found))}."
            )
    return messages


def _complete_rows(
    table: Table, values: Mapping[str, np.ndarray], drop: bool, notes: list[str]
) -> np.ndarray:
    gaps = {name: np.flatnonzero(gaps_in(column)) for name, column in values.items()}
    kept = np.ones(len(table), bool)
    for rows in gaps.values():
        kept[rows] = False
    if kept.all():
        return kept
    places = sorted((table.lines[row], name) for name, rows in gaps.items() for row in rows[:6])
    where = listed([f"{table.place} {line} column {name!r}" for line, name in places])
    if any(rows.size and _has_uncalculated(table.column(name, "")) for name, rows in gaps.items()):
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
    families, weighted = families or Families(), "--weights" in roles.values()
    for name, flag in roles.items():
        table.column(name, flag)
    left_out = {name: f"it was named by {flag}" for name, flag in roles.items()}
    notes, values, units = list(table.notes), {}, {}

    def read(name: str, cells: Cells, asked_for: bool) -> str | None:
        """Take the column, or say why not."""
        family = family_named(families.of(name))
        if family.categorical:
            column, unit = read_categories(table, cells), None
            reason = None if asked_for else why_no_category(name, cells, column, weighted)
        else:
            parsed = _parsed(table, cells)
            reason = (
                None
                if asked_for
                else _why_not_measured(name, cells, parsed, weighted and family.discrete)
            )
            column, unit = (
                parsed.values if reason else _without_slips(table, name, cells, parsed),
                parsed.unit,
            )
        if not reason:
            values[name], units[name] = column, unit
        return reason

    for name in families.named:
        table.column(name, "--family")
        if name in roles or (wanted and name not in wanted):
            why = f"{roles[name]} names it too" if name in roles else "--columns leaves it out"
            raise InputError(f"--family names {name!r}, but {why}. Change one of them.")
    for name in wanted or ():
        if name in roles or name in values:
            raise InputError(
                f"{name!r} is named twice, by --columns and by {roles.get(name, '--columns')}."
            )
        read(name, table.column(name, "--columns"), True)
    for name, cells in zip(table.names, table.columns, strict=True):
        if name in left_out or name in values:
            continue
        if wanted or (name in table.indexes and name not in families.named):
            left_out[name] = "it was not asked for" if wanted else table.indexes[name]
            continue
        if reason := read(name, cells, name in families.named):
            left_out[name] = reason
        if reason or families.of(name) not in ("normal", "t"):
            continue
        head = values[name][:5000][~np.isnan(values[name][:5000])]
        if len(head) >= 20 and len(np.unique(head)) <= FEW_VALUES and (head == head.round()).all():
            notes.append(
                f"{name} has very few values. If it is a class or a code, give "
                f"--exclude or --truth; if it is a category, --family {name}=categorical."
            )
    hint = [TEXT_HINT] * any(reason.startswith("it is text") for reason in left_out.values())
    if not values:
        why = listed([f"{name} ({reason})" for name, reason in left_out.items()])
        raise InputError(
            f"No column holds measurements: {why}. Name them with --columns, or check --delimiter."
            + "".join(f" {line}" for line in hint)
        )
    needed = {name: numeric_column(table, name, roles[name]) for name in also_needed}
    kept = _complete_rows(
        table, needed if missing == "fit" else values | needed, missing == "drop", notes
    )
    notes += hint
    for name, column in values.items():
        if missing == "fit" and gaps_in(column).any() and _has_uncalculated(table.column(name, "")):
            raise InputError(f"Column {name!r} holds some {UNCALCULATED}.")
    complete = values if kept.all() else {name: column[kept] for name, column in values.items()}
    typed = {name: unit for name, unit in units.items() if unit}
    notes += [
        f"{name} was read without the unit in its cells, {unit!r}." for name, unit in typed.items()
    ]
    categories = [name for name in values if family_named(families.of(name)).categorical]
    cautions = _code_warnings(
        {name: column for name, column in complete.items() if column.dtype != object}
    )
    for message in cautions:
        warnings.warn(message, FitWarning, stacklevel=2)
    return Measurements(table, complete, kept, left_out, notes, typed, cautions, categories)
