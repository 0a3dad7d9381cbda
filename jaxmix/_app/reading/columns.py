"""Decide which columns are measurements, and say why the others are not."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._display import Section
from ..._errors import InputError
from .grid import Table, listed
from .numbers import parse_numbers, resembles_number

IDENTIFIER = re.compile(
    r"(.*[ _.-])?(id|no|nr|num|number)\.?|row|obs|index|idx|case|subject|sample|#|"
    r"unnamed: ?\d+|__index_level_\d+__",
    re.IGNORECASE,
)
FEW_VALUES = 5


@dataclass
class Measurements:
    """The columns to cluster, in the rows that are complete."""

    table: Table
    values: dict[str, np.ndarray]
    kept: np.ndarray  # which of the table's rows
    left_out: dict[str, str]
    notes: list[str]

    @property
    def dropped_lines(self) -> list[int]:
        return [self.table.lines[i] for i in np.flatnonzero(~self.kept)]

    def labels(self, name: str, flag: str) -> list[Any]:
        """A column of names or classes in the kept rows; None where it is blank or NA."""
        cells = self.table.column(name, flag)
        texts = (str(cells[i]).strip() for i in np.flatnonzero(self.kept))
        # "None" or "-" may well be the name of a class.
        return [
            None if text in ("", "?") or text.upper() in ("NA", "N/A", "#N/A", "NAN") else text
            for text in texts
        ]

    def section(self) -> Section:
        notes = [f"{self.kept.sum():,} rows. Columns used: {', '.join(self.values)}."]
        notes += [f"Left out {name}: {why}." for name, why in self.left_out.items()]
        return Section("Data", notes=notes + self.notes)

    def record(self) -> dict[str, Any]:
        dropped = self.dropped_lines
        return {
            "n_rows": int(self.kept.sum()),
            "columns": list(self.values),
            "left_out": self.left_out,
            "n_dropped": len(dropped),
            "dropped_lines": dropped,
            "notes": self.notes,
        }


def _parsed(table: Table, cells: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(cells, np.ndarray):
        return cells, np.isinf(cells)
    return parse_numbers(cells, table.decimal)


def _identifies_rows(name: str, cells: Any, values: np.ndarray) -> str | None:
    if len(values) < 3 or (values != np.round(values)).any():
        return None
    distinct = len(np.unique(values)) == len(values)
    in_order = (np.diff(values) == 1).all()
    if in_order or (distinct and len(values) >= 20 and np.ptp(values) == len(values) - 1):
        return "it counts the rows"
    zero_padded = isinstance(cells, list) and any(
        re.fullmatch(r"0\d+", cell.strip()) for cell in cells[:1000]
    )
    named = IDENTIFIER.fullmatch(name) or name.endswith(("ID", "Id"))
    coded = name.lower() == "id" or name.lower().endswith(("_id", " id"))
    return "it looks like an identifier" if zero_padded or coded or (named and distinct) else None


def _why_not_measured(name: str, cells: Any, values: np.ndarray, bad: np.ndarray) -> str | None:
    numbers = values[np.isfinite(values)]
    if len(numbers) < bad.sum():
        return f"it is text, such as {str(cells[int(bad.argmax())]).strip()[:30]!r}"
    if not len(numbers):
        return "it is empty"
    if bad.any():  # mostly numbers: the other cells are slips, unless it is plainly a code
        return "it looks like an identifier" if IDENTIFIER.fullmatch(name) else None
    if len(numbers) > 1 and np.ptp(numbers) == 0:
        return "it is constant"
    return _identifies_rows(name, cells, numbers)


def numeric_column(table: Table, name: str, flag: str) -> np.ndarray:
    """NaN where a cell is missing. Any other cell that is not a number is an error."""
    cells = table.column(name, flag)
    return _without_slips(table, name, cells, *_parsed(table, cells))


def _without_slips(
    table: Table, name: str, cells: Any, values: np.ndarray, bad: np.ndarray
) -> np.ndarray:
    if bad.any():
        row, others = (
            int(bad.argmax()),
            f" (and {bad.sum() - 1:,} more like it)" * int(bad.sum() > 1),
        )
        cell = str(cells[row]).strip()
        hint = "; if it is the header, give --header" if row == 0 and not table.has_header else ""
        hint += "; check --decimal" if resembles_number(cell) and re.search("[.,]", cell) else ""
        raise InputError(
            f"{table.place.capitalize()} {table.lines[row]}, column {name!r}: "
            f"{cell[:40]!r} is not a "
            f"finite number{others}. Correct it, or leave the column out with --exclude{hint}."
        )
    return values


def _complete_rows(
    table: Table, values: Mapping[str, np.ndarray], drop: bool, notes: list[str]
) -> np.ndarray:
    gaps = {name: np.flatnonzero(np.isnan(column)) for name, column in values.items()}
    kept = np.ones(len(table), bool)
    for rows in gaps.values():
        kept[rows] = False
    if kept.all():
        return kept
    places = sorted((table.lines[row], name) for name, rows in gaps.items() for row in rows[:6])
    where = listed([f"{table.place} {line} column {name!r}" for line, name in places])
    count = f"{(~kept).sum():,} row{'s' * int((~kept).sum() > 1)}"
    if not drop or not kept.any():
        cure = "Fill them in, or give --drop-missing to leave those rows out."
        cure = cure if kept.any() else "No row is complete: leave out a column with --exclude."
        raise InputError(f"Cells are missing in {count}: {where}. {cure}")
    notes.append(f"Dropped {count} with missing cells: {where}.")
    return kept


def measurements(
    table: Table,
    wanted: Sequence[str] | None,
    roles: Mapping[str, str],
    drop_missing: bool,
    also_needed: Sequence[str] = (),
) -> Measurements:
    """The `wanted` columns, or else all that are measurements and have no other role.

    `roles` maps a column to the flag that named it. Rows must be complete in `also_needed` too.
    """
    for name, flag in roles.items():
        table.column(name, flag)
    left_out = {name: f"it was named by {flag}" for name, flag in roles.items()}
    notes, values = list(table.notes), {}
    for name in wanted or ():
        if name in roles or name in values:
            raise InputError(
                f"{name!r} is named twice, by --columns and by {roles.get(name, '--columns')}."
            )
        values[name] = numeric_column(table, name, "--columns")
    for j, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if name in left_out or name in values:
            continue
        if wanted or (j == 0 and table.row_names):
            left_out[name] = "it was not asked for" if wanted else "it holds row names"
            continue
        numbers, bad = _parsed(table, cells)
        if reason := _why_not_measured(name, cells, numbers, bad):
            left_out[name] = reason
            continue
        values[name] = _without_slips(table, name, cells, numbers, bad)
        head = numbers[:5000][~np.isnan(numbers[:5000])]
        if len(head) >= 20 and len(np.unique(head)) <= FEW_VALUES and (head == head.round()).all():
            notes.append(
                f"{name} has very few values. If it is a class or a code, give "
                "--exclude or --truth."
            )
    if not values:
        why = listed([f"{name} ({reason})" for name, reason in left_out.items()])
        raise InputError(
            f"No column holds measurements: {why}. Name them with --columns, or check --delimiter."
        )
    needed = values | {name: numeric_column(table, name, roles[name]) for name in also_needed}
    kept = _complete_rows(table, needed, drop_missing, notes)
    complete = values if kept.all() else {name: column[kept] for name, column in values.items()}
    return Measurements(table, complete, kept, left_out, notes)
