"""Open a table, telling its format by its content."""

import gzip
import io
import os
import sys
import zipfile
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ..._engine.tiling import require_memory
from ..._errors import InputError
from .grid import Table, build_table, require_few_columns
from .text import WHITESPACE, Row, decode, detect_delimiter, split_rows

LARGEST_TEXT = 256 << 20  # also for standard input, and for the sheets of an xlsx, unzipped
MOST_CELLS = 200_000_000  # in Parquet and npy
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}


@dataclass(frozen=True)
class Dialect:
    """What the user has settled about a file. None leaves it to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    skip_lines: int = 0


def _require_small_text(size: int) -> None:
    if size > LARGEST_TEXT:
        raise InputError(
            f"The table is larger than the limit of {LARGEST_TEXT >> 20} MB for text and xlsx. "
            "Save it as Parquet or npy."
        )
    require_memory(14 * size, f"Reading {size / 1e6:,.0f} MB of text", "Save it as Parquet or npy.")


def _require_few_cells(rows: int, columns: int) -> None:
    require_few_columns(columns)
    if rows * columns > MOST_CELLS or not rows * columns:
        raise InputError(
            f"The table has {rows:,} rows and {columns:,} columns. It must have from 1 to "
            f"{MOST_CELLS:,} cells; for more, call jm.fit from Python."
        )


def _bounded(stream: Any) -> bytes:
    raw = stream.read(LARGEST_TEXT + 1)
    _require_small_text(len(raw))
    return bytes(raw)


def _text(raw: bytes, dialect: Dialect) -> Table:
    notes: list[str] = []
    text = decode(raw, dialect.encoding, notes)
    if dialect.skip_lines:
        lines = text.splitlines(keepends=True)
        text = "\n" * dialect.skip_lines + "".join(lines[dialect.skip_lines :])
    delimiter = DELIMITER_NAMES.get(dialect.delimiter or "", dialect.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    delimiter = delimiter or detect_delimiter(text, dialect.decimal)
    return build_table(
        list(split_rows(text, delimiter)), delimiter, dialect.header, dialect.decimal, notes
    )


def _sheet_cell(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return (
            str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
        ).replace(".", decimal)
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _workbook(stream: BinaryIO, dialect: Dialect) -> Table:
    from openpyxl import load_workbook

    _require_small_text(sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()))
    book = load_workbook(stream, read_only=True, data_only=True)
    if dialect.sheet is not None and dialect.sheet not in book.sheetnames:
        raise InputError(
            f"There is no sheet {dialect.sheet!r}. --sheet may be: {', '.join(book.sheetnames)}."
        )
    filled: dict[str, list[Row]] = {}
    for sheet in book.worksheets if dialect.sheet is None else [book[dialect.sheet]]:
        sheet.reset_dimensions()  # some writers record them wrongly
        rows, numeric = [], False
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = [_sheet_cell(value, dialect.decimal or ".") for value in values]
            if line > dialect.skip_lines and "".join(cells).strip():
                rows.append((line, cells))
                numeric = numeric or any(isinstance(value, float) for value in values)
        if len(rows) > 2 or (rows and dialect.sheet):
            filled[sheet.title] = rows
            decimal = dialect.decimal or ("." if numeric else None)
    if len(filled) > 1:
        raise InputError(f"Several sheets hold data: {', '.join(filled)}. Choose one with --sheet.")
    if not filled:
        raise InputError("No sheet holds a table. Give one a row for each observation.")
    ((title, rows),) = filled.items()
    used = [j for _, cells in rows for j, cell in enumerate(cells) if cell.strip()]
    left, right = min(used), max(used) + 1
    require_few_columns(right - left)
    rows = [(line, (cells + [""] * (right - len(cells)))[left:right]) for line, cells in rows]
    notes = [f"Read sheet {title!r}."] if len(book.sheetnames) > 1 else []
    table = build_table(rows, None, dialect.header, decimal, notes)
    table.place = "row"
    return table


def _parquet(stream: BinaryIO) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    source = parquet.ParquetFile(stream)
    _require_few_cells(source.metadata.num_rows, source.metadata.num_columns)
    data = source.read()

    def cells(column: Any) -> Any:
        if pa.types.is_floating(column.type) or (
            pa.types.is_integer(column.type) and not column.null_count
        ):
            return column.to_numpy()
        return ["" if value is None else str(value) for value in column.to_pylist()]

    lines = range(1, data.num_rows + 1)
    return Table(
        list(data.column_names), [cells(column) for column in data.columns], lines, place="row"
    )


def _npy(source: Any) -> Table:
    array = np.load(source, allow_pickle=False, mmap_mode="r" if isinstance(source, str) else None)
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)):
        raise InputError(
            f"The array has shape {array.shape}. Save it as (rows, columns), or as a long table."
        )
    _require_few_cells(len(array), len(array.dtype.names or ()) or int(np.prod(array.shape[1:])))
    if array.dtype.names:
        names, columns = list(array.dtype.names), [array[name] for name in array.dtype.names]
    else:
        columns = list(array.reshape(len(array), -1).T)
        names = [f"column{j + 1}" for j in range(len(columns))]
    typed = [
        c if c.dtype.kind in "iuf" and c.ndim == 1 else list(map(str, c.tolist())) for c in columns
    ]
    return Table(
        names, typed, range(1, len(array) + 1), has_header=bool(array.dtype.names), place="row"
    )


def _by_content(stream: BinaryIO, path: str | None, dialect: Dialect) -> Table:
    start = stream.read(8)
    stream.seek(0)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("The file is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    readers = {
        b"PK\x03\x04": ("xlsx", lambda: _workbook(stream, dialect)),
        b"PAR1": ("Parquet", lambda: _parquet(stream)),
        b"\x93NUMPY": ("npy", lambda: _npy(path or stream)),
        b"\x1f\x8b": ("gzip", lambda: _text(_bounded(gzip.GzipFile(fileobj=stream)), dialect)),
    }
    for mark, (kind, read) in readers.items():
        if start.startswith(mark):
            try:
                return read()
            except (InputError, MemoryError):
                raise
            except Exception as error:  # each library has errors of its own for a damaged file
                raise InputError(
                    f"The file cannot be read as {kind} ({error}). Save it again."
                ) from error
    if path is not None:
        _require_small_text(os.path.getsize(path))
    return _text(_bounded(stream), dialect)


def read_table(path: str, dialect: Dialect) -> Table:
    """Read a file, or standard input for "-"."""
    if path == "-":
        return _by_content(io.BytesIO(_bounded(sys.stdin.buffer)), None, dialect)
    try:
        with open(path, "rb") as stream:
            if stream.seekable():
                return _by_content(stream, path, dialect)
            return _by_content(io.BytesIO(_bounded(stream)), None, dialect)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
