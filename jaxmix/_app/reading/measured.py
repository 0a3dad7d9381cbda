"""Read a column of a file as numbers."""

import re
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from .cells.numbers import parse_numbers, resembles_number
from .cells.quantities import read_quantities
from .identifiers import IDENTIFIER, why_it_identifies
from .table import UNCALCULATED, Cells, Labelled, Table, Uncalculated


class Parsed(NamedTuple):
    values: np.ndarray  # NaN where a cell is missing
    bad: np.ndarray  # the cells that are neither numbers nor missing
    unit: str | None = None  # if one was typed in the cells
    mixture: str | None = None  # what is wrong, if several were


def parsed(table: Table, name: str) -> Parsed:
    cells, codes = table.column(name), table.codes[name]
    if isinstance(cells, Labelled) and cells.numbers is not None:
        cells = np.where(list(map(codes.match, cells)), np.nan, cells.numbers)
    if isinstance(cells, np.ndarray):
        return Parsed(codes.masked(cells), np.isinf(cells))
    cells, unit = codes.blanked(cells), None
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
    return Parsed(codes.masked(values), bad, unit)


def why_not_measured(table: Table, name: str, reading: Parsed, tallied: bool) -> str | None:
    cells, (values, bad, _, mixture) = table.column(name), reading
    numbers = values[np.isfinite(values)]
    if len(numbers) < bad.sum() or mixture:
        return mixture or f"it is text, such as {str(cells[int(bad.argmax())]).strip()[:30]!r}"
    if has_uncalculated(cells) and not numbers.any():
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
        if tallied and not IDENTIFIER.fullmatch(name)
        else why_it_identifies(name, cells, numbers)
    )


def has_uncalculated(cells: Cells) -> bool:
    return isinstance(cells, list) and Uncalculated in set(map(type, cells))


def numeric_column(table: Table, name: str, flag: str) -> np.ndarray:
    """A column's numbers, with NaN for a missing cell. Any other cell that is no number is an
    error.
    """
    name = table.name(name, flag)
    return without_slips(table, name, parsed(table, name))


def without_slips(table: Table, name: str, reading: Parsed) -> np.ndarray:
    cells, (values, bad, _, mixture) = table.column(name), reading
    if mixture:
        raise InputError(f"Column {name!r} cannot be read, since {mixture}. Convert them to one.")
    if has_uncalculated(cells) and not np.nan_to_num(values).any():
        raise InputError(f"Column {name!r} holds {UNCALCULATED}.")
    if bad.any():
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        cell = str(cells[row]).strip()
        hint = "; if it is the header, give --header" if row == 0 and not table.has_header else ""
        hint += "; check --decimal" if resembles_number(cell) and re.search("[.,]", cell) else ""
        if not resembles_number(cell):
            hint += "; if it marks a missing cell, give --na-values"
        raise InputError(
            f"{table.place.capitalize()} {table.lines[row]}, column {name!r}: {cell[:40]!r} is "
            f"not a finite number{f' (and {others:,} more like it)' if others else ''}. Correct "
            f"it, or leave the column out with --exclude{hint}."
        )
    return values
