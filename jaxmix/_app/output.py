"""Write tables in which a user's text stays text."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from .._errors import InputError
from .._files import PathLike, replacing
from .reading.columns import Measurements
from .reading.numbers import is_number

FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")
MOST_SHEET_ROWS = 1_048_575


def check_table_path(path: PathLike | None, rows: int = 0) -> None:
    suffix = Path(path or "").suffix.lower()
    if suffix in (".xls", ".ods", ".parquet", ".npy", ".json", ".gz", ".html"):
        raise InputError(f"Cannot write a table as {suffix}. End the name in .csv, .tsv or .xlsx.")
    if suffix == ".xlsx" and rows > MOST_SHEET_ROWS:
        raise InputError(f"A sheet holds at most {MOST_SHEET_ROWS:,} rows. End the name in .csv.")


def _delimited_cell(value: object, decimal: str) -> str:
    if isinstance(value, str):
        risky = value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r"))
        return f"'{value}" if risky and not is_number(value) else value
    return "" if value is None or value != value else str(value).replace(".", decimal)


def _write_sheet(path: Path, rows: Iterable[Sequence[object]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("jaxmix")

    def cell(value: object) -> object:
        # A sheet keeps 15 digits, too few for a long identifier.
        if isinstance(value, str) or (
            isinstance(value, int | np.integer) and abs(int(value)) >= 1e15
        ):
            text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
            text.data_type = "s"
            return text
        return None if value != value else value

    for row in rows:
        sheet.append([cell(value) for value in row])
    book.save(path)


def write_delimited(
    stream: TextIO, rows: Iterable[Sequence[object]], delimiter: str = ",", decimal: str = "."
) -> None:
    # The writer quotes a cell that holds any character of its line ending, so both must be there.
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\r\n")
    writer.writerows([_delimited_cell(value, decimal) for value in row] for row in rows)


def write_table(
    path: PathLike, rows: Iterable[Sequence[object]], decimal: str = ".", mark: bool = False
) -> None:
    """CSV, TSV or xlsx, by the name's ending. `mark` tells spreadsheets that the text is UTF-8."""
    suffix = Path(path).suffix.lower()
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            _write_sheet(scratch, rows)
            return
        delimiter = "\t" if suffix in (".tsv", ".tab") else ";" if decimal == "," else ","
        with open(scratch, "w", encoding="utf-8-sig" if mark else "utf-8", newline="") as stream:
            write_delimited(stream, rows, delimiter, decimal)


def allocation_rows(
    data: Measurements, posterior: np.ndarray, numeric: bool = False
) -> Iterator[list[object]]:
    """The header, then every input row with its cluster. A dropped row's additions are blank."""
    table, g = data.table, posterior.shape[1]
    added = ["cluster", *(f"posterior_{i}" for i in range(g)), "uncertainty"]
    while set(added) & set(table.names):
        added = [f"jaxmix_{name}" for name in added]
    yield [*table.names, *added]
    plain = (name for name in data.values if numeric and name not in data.units)
    measured = {table.names.index(name): data.values[name] for name in plain}
    position = 0
    for kept, *cells in zip(data.kept, *table.columns, strict=True):
        if not kept:
            yield cells + [None] * len(added)
            continue
        for j, values in measured.items():
            cells[j] = float(values[position])
        shares = posterior[position].tolist()
        top, position = max(shares), position + 1
        yield [
            *cells,
            shares.index(top),
            *(round(share, 10) for share in shares),
            round(1 - top, 10),
        ]


def write_allocation(path: PathLike, data: Measurements, posterior: np.ndarray) -> None:
    table = data.table
    texts = [table.names, *(column for column in table.columns if isinstance(column, list))]
    rows = allocation_rows(data, posterior, numeric=Path(path).suffix.lower() == ".xlsx")
    write_table(path, rows, table.decimal, mark=not all("".join(text).isascii() for text in texts))
