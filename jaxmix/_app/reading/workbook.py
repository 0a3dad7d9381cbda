"""The cells of an xlsx workbook's sheet, as text."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

from ..._errors import InputError
from .table import UNCALCULATED, Uncalculated, require_few_columns
from .text import Row

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Place = tuple[int, int]  # a row's number, and a column's index


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return (str(int(value)) if whole else repr(value)).replace(".", decimal)
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _is_formula(value: object) -> bool:
    return str(value).startswith("=") or type(value).__name__.endswith("Formula")


def _has_formulas(stream: BinaryIO) -> bool:
    """A glance at the XML, which saves reading most workbooks twice."""
    archive = zipfile.ZipFile(stream)
    sheets = (name for name in archive.namelist() if "worksheets/" in name)
    return any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)


def _filled_rows(sheet: "ReadOnlyWorksheet") -> Iterator[tuple[int, tuple[object, ...]]]:
    """The rows without their empty ends, which formatting may extend to the sheet's edges."""
    sheet.reset_dimensions()  # some writers record them wrongly
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        filled = end = len(values) - values.count(None)
        while end - values[:end].count(None) < filled:
            end *= 2
        require_few_columns(filled)
        if filled:
            yield line, values[:end]


def _uncalculated(results: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet") -> set[Place]:
    """A program that does not calculate stores no result, or zero for every one."""
    places = {
        line: [j for j, value in enumerate(values) if _is_formula(value)]
        for line, values in _filled_rows(formulas)
    }
    right = 1 + max((j for each in places.values() for j in each), default=0)
    columns = defaultdict(list)
    for line, cells in enumerate(results.iter_rows(1, max(places, default=1), 1, right), 1):
        for j in places.get(line, ()):
            # A formula that gave empty text has been calculated.
            columns[j].append((line, cells[j].value if cells[j].data_type == "n" else ""))
    found = set()
    for j, cells in columns.items():
        zeros = len(cells) > 2 and all(value == 0 for _, value in cells)
        found |= {(line, j) for line, value in cells if value is None or zeros}
    return found


def read_sheet(
    stream: BinaryIO, wanted: str | None, skip_lines: int, decimal: str | None
) -> tuple[list[Row], str | None, list[str]]:
    """The rows between the first and last filled ones, any known decimal mark, and notes."""
    from openpyxl import load_workbook

    book = load_workbook(stream, read_only=True, data_only=True)
    if wanted is not None and wanted not in book.sheetnames:
        raise InputError(
            f"There is no sheet {wanted!r}. --sheet may be: {', '.join(book.sheetnames)}."
        )
    formulas = load_workbook(stream, read_only=True) if _has_formulas(stream) else None
    filled: dict[str, list[Row]] = {}
    mark, any_uncalculated = decimal, False
    sheets = book.worksheets if wanted is None else [book[wanted]]
    for sheet in sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible"):
        if filled and sheet.sheet_state != "visible":  # such as the lists behind a form's menus
            break
        sheet.reset_dimensions()
        blanks = _uncalculated(sheet, formulas[sheet.title]) if formulas else set()
        rows, numeric, any_uncalculated = [], False, any_uncalculated or bool(blanks)
        last = 1 + max((j for _, j in blanks), default=-1)
        for line, values in _filled_rows(sheet):
            cells = [_text(value, decimal or ".") for value in values] + [""] * (last - len(values))
            if blanks:
                cells = [Uncalculated(c) if (line, j) in blanks else c for j, c in enumerate(cells)]
            if line > skip_lines and "".join(cells).strip():
                rows.append((line, cells))
                numeric = numeric or any(isinstance(value, float) for value in values)
        if len(rows) > 2 or (rows and wanted and not blanks):
            filled[sheet.title], mark = rows, decimal or ("." if numeric else None)
    if len(filled) > 1:
        raise InputError(f"Several sheets hold data: {', '.join(filled)}. Choose one with --sheet.")
    if not filled and any_uncalculated:
        raise InputError(f"No sheet holds a table of values, only {UNCALCULATED}.")
    if not filled:
        raise InputError("No sheet holds a table. Give one a row for each observation.")
    ((title, rows),) = filled.items()
    used = [j for _, cells in rows for j, cell in enumerate(cells) if cell.strip()]
    left, right = min(used), max(used) + 1
    require_few_columns(right - left)
    lines, cells_at = range(rows[0][0], rows[-1][0] + 1), dict(rows)
    rows = [(line, (cells_at.get(line, []) + [""] * right)[left:right]) for line in lines]
    return rows, mark, ([f"Read sheet {title!r}."] if len(book.sheetnames) > 1 else [])
