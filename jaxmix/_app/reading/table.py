"""A file's table: its columns as they were typed, and how to name them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._errors import InputError
from .cells.codes import Codes

MOST_COLUMNS = 2000
UNCALCULATED = (
    "formulas that were never calculated (open the workbook in a spreadsheet program and save it)"
)


class Uncalculated(str):
    """The cell of a formula whose result the workbook does not hold."""


class Labelled(list[str]):
    """A column's labels, with their declared order and any numbers that they stand for."""

    def __init__(
        self,
        labels: Iterable[str],
        order: Sequence[str],
        numbers: np.ndarray | None = None,
        codes: Sequence[float] = (),
    ) -> None:
        """`codes` are those of the numbers that have labels. The others stand for themselves."""
        super().__init__(labels)
        self.order, self.numbers, self.codes = order, numbers, codes


Cells = Sequence[str] | np.ndarray


def _folded(name: str) -> str:
    return "".join(name.casefold().split())


@dataclass
class Table:
    """A column is a sequence of cells as they were typed, or an array from a typed file."""

    names: list[str]
    columns: list[Cells]
    lines: Sequence[int]  # where each row is in the file
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    indexes: dict[str, str] = field(default_factory=dict)  # columns that label rows, and how so
    codes: Mapping[str, Codes] = field(default_factory=dict)  # as declared, for every column
    delimiter: str | None = None
    decimal: str = "."
    place: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def matches(self, text: str) -> list[str]:
        """The column with this very name, or else those that have it in some case and spacing."""
        exact = [name for name in (text, text.strip()) if name in self.names]
        return exact[:1] or [name for name in self.names if _folded(name) == _folded(text)]

    def name(self, text: str, flag: str) -> str:
        """The name of the column that a flag means."""
        found = self.matches(text)
        if len(found) > 1:
            either = " or ".join(map(repr, found))
            raise InputError(f"{flag} names {text!r}, which may be {either}. Write it as one is.")
        if not found:
            raise InputError(
                f"{flag} names {text.strip()!r}, but the columns are: {', '.join(self.names)}."
            )
        return found[0]

    def column(self, name: str, flag: str = "") -> Cells:
        return self.columns[self.names.index(self.name(name, flag))]

    def pairs(self, text: str, flag: str) -> list[tuple[str | None, str]]:
        """The entries of VALUE,COLUMN=VALUE,... A name may hold commas and equals signs."""
        entries: list[tuple[str | None, str]] = []
        parts = text.split(",")
        while parts:
            spans = (",".join(parts[:k]).rpartition("=") for k in range(1, len(parts) + 1))
            named = (span for span in spans if span[0] and self.matches(span[0]))
            name, sign, value = found = next(named, parts[0].rpartition("="))
            entries.append(
                (self.name(name, flag), value.strip()) if name else (None, (sign + value).strip())
            )
            parts = parts["".join(found).count(",") + 1 :]
        return entries

    @cached_property
    def blank_rows(self) -> np.ndarray:
        """Which rows have nothing in any cell."""
        rows = np.arange(len(self))
        for cells in self.columns:
            if isinstance(cells, np.ndarray):
                rows = rows[np.isnan(cells[rows])]
            else:
                rows = rows[[not cells[i].strip() for i in rows.tolist()]]
        return np.bincount(rows, minlength=len(self)) > 0


def require_few_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"The table has {count:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "If its rows are the variables, transpose it."
        )


def listed(numbers: Sequence[object], most: int = 5) -> str:
    return ", ".join(map(str, numbers[:most])) + (", ..." if len(numbers) > most else "")
