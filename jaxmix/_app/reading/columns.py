"""Decide which columns are measurements, and say why the others are not."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import cast

import numpy as np

from ..._display import Section
from ..._errors import AboutRows, InputError
from ..._families import kind_of
from ..._input.per_row.labels import Labels
from .categories import gaps_in, label_texts
from .measured import has_uncalculated, numeric_column
from .table import UNCALCULATED, Table, listed
from .values import Column, checked_values, holds_categories, in_declared_order, read_column

FEW_VALUES = 5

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
    units: dict[str, str] = field(default_factory=dict)  # those typed in the cells
    categories: Collection[str] = ()  # the columns that were read as such
    variables: dict[str, Labels] = field(default_factory=dict)  # the columns with other roles
    ordered: dict[str, Labels] = field(default_factory=dict)  # those whose levels a flag orders

    def read_variables(
        self, categorical: Mapping[str, bool | None], ticks: Collection[str] | None = None
    ) -> None:
        """Add columns that are not clustered. With None, the cells say if one is a category."""
        table, columns = self.table, dict[str, Column]()
        for name, known in categorical.items():
            known = holds_categories(table, name) if known is None else known
            columns[name] = cast(Column, read_column(table, name, known, ticks))
        self.units |= {name: each.unit for name, each in columns.items() if each.unit}
        for name, values in checked_values(table, columns, self.notes)[0].items():
            self.variables[name] = in_declared_order(table.column(name), values[self.kept])
            if columns[name].categorical and values.dtype != object:
                from pandas import Categorical

                self.variables[name] = Categorical(values[self.kept])

    @property
    def dropped_lines(self) -> list[int]:
        return [self.table.lines[i] for i in np.flatnonzero(~self.kept).tolist()]

    def labels(self, name: str, flag: str) -> list[str | None]:
        """A column of names or classes in the kept rows; None where it is blank or NA."""
        return list(compress(label_texts(self.table, self.table.name(name, flag)), self.kept))

    def in_order(self, name: str) -> Labels:
        if name in self.ordered:
            return self.ordered[name]
        return in_declared_order(self.table.column(name), self.values[name])

    def levels_of(self, name: str) -> dict[str, object]:
        """A column's different values, by the way that a flag spells them."""
        from pandas import Series

        values = Series(self.values[name] if name in self.values else self.variables[name])
        return {
            f"{x:.15g}" if isinstance(x, float) else str(x): x for x in values.dropna().unique()
        }

    def order_levels(self, name: str, levels: Sequence[str]) -> None:
        from pandas import Categorical

        if name in self.values and name not in self.categories:
            raise InputError(
                f"--levels orders a category, and {name!r} is fitted as a number. Add "
                f"--family {name}=categorical, or ordinal."
            )
        if name not in self.values:
            self.read_variables({name: True})
        found = self.levels_of(name)
        if (lacking := sorted(found.keys() - set(levels))) or len(set(levels)) < len(levels):
            raise InputError(
                f"--levels must list each level of {name!r} once: "
                f"{listed(list(map(repr, lacking or found)))}{' is not there' * bool(lacking)}."
            )
        values, order = (
            self.values.get(name, self.variables.get(name)),
            map(found.get, levels, levels),
        )
        (self.ordered if name in self.values else self.variables)[name] = Categorical(
            values, [*order]
        )

    def by_line(self, message: str) -> str:
        """A message about rows that were kept, with those named as the file has them."""
        if not isinstance(message, AboutRows):
            return message
        kept = np.flatnonzero(self.kept)[message.rows]
        return message.retold(self.table.place, [self.table.lines[row] for row in kept])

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
            "warnings": [],  # whatever is in doubt about a file stops the command
        }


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
    notes, columns = list(table.notes), dict[str, Column]()

    def read(name: str, asked_for: bool, tallied: bool = False) -> str | None:
        """Take the column, or say why not."""
        kind = kind_of(families.of(name))
        tallied = tallied and kind.discrete
        found = read_column(table, name, kind.categorical, families.ticks, asked_for, tallied)
        if isinstance(found, str):
            return found
        columns[name] = found
        return None

    for name in families.named:
        if name in roles or (wanted and name not in wanted):
            why = f"{roles[name]} names it too" if name in roles else "--columns leaves it out"
            raise InputError(f"--family names {name!r}, but {why}. Change one of them.")
    for name in wanted or ():
        if name in roles or name in columns:
            raise InputError(
                f"{name!r} is named twice, by --columns and by {roles.get(name, '--columns')}."
            )
        read(name, True)
    for name in table.names:
        if name in left_out or name in columns:
            continue
        if wanted or (name in table.indexes and name not in families.named):
            left_out[name] = "it was not asked for" if wanted else table.indexes[name]
            continue
        if reason := read(name, name in families.named):
            left_out[name] = reason
        if reason or families.of(name) not in ("normal", "t"):
            continue
        head = columns[name].values[:5000]
        head = head[~np.isnan(head)]
        if len(head) >= 20 and len(np.unique(head)) <= FEW_VALUES and (head == head.round()).all():
            notes.append(
                f"{name} has very few values. If it is a class or a code, give "
                f"--exclude or --truth; if it is a category, --family {name}=categorical."
            )
    if not columns and "--weights" in roles.values():  # a table of frequencies, of one column
        for name in [name for name in left_out if name not in {*roles, *table.indexes}]:
            if not columns and not read(name, False, tallied=True):
                del left_out[name]
    hint = [TEXT_HINT] * any(reason.startswith("it is text") for reason in left_out.values())
    if not columns:
        why = listed([f"{name} ({reason})" for name, reason in left_out.items()])
        raise InputError(
            f"No column holds measurements: {why}. Name them with --columns, or check --delimiter."
            + "".join(f" {line}" for line in hint)
        )
    needed = {name: numeric_column(table, name, roles[name]) for name in also_needed}
    categories = [name for name, each in columns.items() if each.categorical]
    values, blank = checked_values(table, columns, notes, missing == "fit")
    kept = _complete_rows(
        table, needed if missing == "fit" else values | needed, missing == "drop", notes
    )
    # Among complete measurements, a blank row is spacing. Elsewhere it is a respondent.
    usual = categories or any((gaps_in(column) & ~blank).any() for column in values.values())
    usual = usual and "--subject" not in roles.values()
    if blank.any() and (needed or missing != "fit" or not usual):
        lines = [table.lines[i] for i in np.flatnonzero(blank)[:6]]
        notes.append(
            f"Blank rows, left out of the fit: {blank.sum():,} ({table.place} {listed(lines)})."
        )
        kept &= ~blank
    notes += hint
    complete = values if kept.all() else {name: column[kept] for name, column in values.items()}
    units = {name: each.unit for name, each in columns.items() if each.unit}
    return Measurements(table, complete, kept, left_out, notes, units, categories)
