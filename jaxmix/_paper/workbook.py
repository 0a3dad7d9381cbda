"""Tables as the sheets of a workbook, in which numbers stay numbers and text stays text."""

from collections.abc import Sequence
from pathlib import Path

from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell, WriteOnlyCell
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from .._display import Section
from .rounding import Number

RULE, BOLD = Side("thin"), Font(name="Calibri", size=11, bold=True)
LEAST_WIDTH, WIDEST_COLUMN, WIDEST_UPRIGHT = 60, 60, 95  # in characters
LINE_HEIGHT = 15  # in points


def text_cell(sheet: Worksheet, text: str) -> Cell:
    """A cell that is never taken for a formula or an error code."""
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
    cell.data_type = "s"
    return cell


def _add_prose(sheet: Worksheet, text: str, widths: Sequence[int], bold: bool = False) -> None:
    """A paragraph across the table. A merged cell does not find its own height."""
    sheet.append([cell := text_cell(sheet, text)])
    cell.alignment = Alignment(wrap_text=True, vertical="top")
    if bold:
        cell.font = BOLD
    sheet.merge_cells(f"A{cell.row}:{get_column_letter(len(widths))}{cell.row}")
    sheet.row_dimensions[cell.row].height = LINE_HEIGHT * (1 + len(text) // sum(widths))


def _fill(sheet: Worksheet, table: Section) -> None:
    rows = [table.headers, *table.rows]
    columns = list(zip(*rows, strict=True))
    widths = [3 + min(WIDEST_COLUMN, max(len(str(each)) for each in own)) for own in columns]
    widths[0] += max(0, LEAST_WIDTH - sum(widths))
    numbers = [[each for each in own if isinstance(each, Number)] for own in columns]
    sides = ["right" if own and own[0].style != "error" else "left" for own in numbers]
    indents = [int(j > 0 and side == "left") for j, side in enumerate(sides)]
    alignments = [
        Alignment(side, "top", wrap_text=True, indent=indent)
        for side, indent in zip(sides, indents, strict=True)
    ]
    _add_prose(sheet, table.title, widths, bold=True)
    for i, row in enumerate(rows):
        cells = []
        for value, alignment in zip(row, alignments, strict=True):
            if isinstance(value, Number):
                cell = WriteOnlyCell(sheet, value.value)
                cell.number_format = value.number_format
            else:
                cell = text_cell(sheet, str(value)) if value else WriteOnlyCell(sheet)
            cell.alignment = alignment
            if i == 0:
                cell.font, cell.border = BOLD, Border(top=RULE, bottom=RULE)
            elif i == len(rows) - 1:
                cell.border = Border(bottom=RULE)
            cells.append(cell)
        sheet.append(cells)
    for note in table.notes:
        _add_prose(sheet, note, widths)
    for j, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(j)].width = width
    sheet.sheet_view.showGridLines, sheet.freeze_panes, sheet.print_title_rows = False, "A3", "2:2"
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    sheet.page_setup.orientation = "landscape" if sum(widths) > WIDEST_UPRIGHT else "portrait"


def write_workbook(path: Path, tables: Sequence[Section]) -> None:
    book = Workbook()
    book.remove(book.worksheets[0])
    for number, table in enumerate(tables, 1):
        _fill(book.create_sheet(f"Table {number}"), table)
    book.save(path)
