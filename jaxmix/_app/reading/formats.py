"""Open a table, telling its format by its content."""

import gzip
import io
import os
import re
import sys
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from io import BufferedIOBase
from typing import BinaryIO

import numpy as np

from ..._engine.tiling import require_memory
from ..._errors import InputError
from .cells.codes import Codes
from .grid import build_table
from .labelled import read_spss, read_stata
from .table import Cells, Labelled, Table, require_few_columns
from .text import WHITESPACE, decode, detect_delimiter, split_rows
from .workbook import read_sheet

LARGEST_TEXT = 256 << 20  # also for standard input, and for the sheets of an xlsx, unzipped
MOST_CELLS = 200_000_000  # in the other formats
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
    na_values: Sequence[str] = ()  # each A,B or COLUMN=A,B
    keep_values: Sequence[str] = ()

    @property
    def any_codes(self) -> Codes:
        """The missing codes of all columns together, for use until the columns have names."""
        parts = ",".join(self.na_values).split(",")
        return Codes.of([part.rpartition("=")[2] for part in parts])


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


def _bounded(stream: BufferedIOBase | BinaryIO) -> bytes:
    raw = stream.read(LARGEST_TEXT + 1)
    _require_small_text(len(raw))
    return bytes(raw)


def _require_narrow_text(text: str, delimiter: str | None) -> None:
    """Refuse too many columns by counting the delimiters of one early line, outside its quotes."""
    lines = sorted(text[: 1 << 22].splitlines()[:60], key=len) or [""]
    line = re.sub('"[^"]*"', "x", lines[len(lines) // 2])
    mark = delimiter or next((mark for mark in "\t;|," if mark in line), WHITESPACE)
    require_few_columns(len(line.split() if mark == WHITESPACE else line.rstrip(mark).split(mark)))


def _text(raw: bytes, dialect: Dialect) -> Table:
    notes: list[str] = []
    text = decode(raw, dialect.encoding, notes)
    if dialect.skip_lines:
        lines = text.splitlines(keepends=True)
        text = "\n" * dialect.skip_lines + "".join(lines[dialect.skip_lines :])
    delimiter = DELIMITER_NAMES.get(dialect.delimiter or "", dialect.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    _require_narrow_text(text, delimiter)
    delimiter = delimiter or detect_delimiter(text, dialect.decimal)
    return build_table(
        list(split_rows(text, delimiter)),
        delimiter,
        dialect.header,
        dialect.decimal,
        notes,
        dialect.any_codes,
    )


def _workbook(stream: BinaryIO, dialect: Dialect) -> Table:
    _require_small_text(sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()))
    rows, decimal, notes = read_sheet(stream, dialect.sheet, dialect.skip_lines, dialect.decimal)
    table = build_table(rows, None, dialect.header, decimal, notes, dialect.any_codes)
    return replace(table, place="row")


def _parquet(stream: BinaryIO) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    source = parquet.ParquetFile(stream)
    _require_few_cells(source.metadata.num_rows, source.metadata.num_columns)
    data = source.read()

    def cells(column: pa.ChunkedArray) -> Cells:
        if pa.types.is_floating(column.type) or (
            pa.types.is_integer(column.type) and not column.null_count
        ):
            return column.to_numpy()
        try:
            values = column.to_pylist()
        except (OverflowError, ValueError):  # Python's dates end with the year 9999
            values = column.cast(pa.string()).to_pylist()
        texts = ["" if value is None else str(value) for value in values]
        if not pa.types.is_dictionary(column.type):
            return texts
        order = column.combine_chunks().dictionary.to_pylist()
        return Labelled(texts, [str(level).strip() for level in order])

    lines = range(1, data.num_rows + 1)
    # A RangeIndex is described there too, but has no column.
    listed = (data.schema.pandas_metadata or {}).get("index_columns", [])
    indexes = {name: "it is an index that pandas wrote" for name in listed if isinstance(name, str)}
    columns = [cells(column) for column in data.columns]
    return Table(list(data.column_names), columns, lines, indexes=indexes, place="row")


def _npy(source: str | BinaryIO) -> Table:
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
    start = stream.read(16)
    stream.seek(0)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("The file is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    readers = {
        rb"PK\x03\x04": ("xlsx", lambda: _workbook(stream, dialect)),
        rb"PAR1": ("Parquet", lambda: _parquet(stream)),
        rb"\x93NUMPY": ("npy", lambda: _npy(path or stream)),
        rb"\x1f\x8b": ("gzip", lambda: _text(_bounded(gzip.GzipFile(fileobj=stream)), dialect)),
        rb"\$FL[23]@": ("SPSS", lambda: read_spss(stream, _require_few_cells)),
        rb"<stata_dta>|[f-s][\x01\x02]\x01": (
            "Stata",
            lambda: read_stata(stream, _require_few_cells),
        ),
    }
    for mark, (kind, read) in readers.items():
        if re.match(mark, start):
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


def _opened(path: str, dialect: Dialect) -> Table:
    if path == "-":
        return _by_content(io.BytesIO(_bounded(sys.stdin.buffer)), None, dialect)
    try:
        with open(path, "rb") as stream:
            if stream.seekable():
                return _by_content(stream, path, dialect)
            return _by_content(io.BytesIO(_bounded(stream)), None, dialect)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _by_column(table: Table, lists: Sequence[str], flag: str) -> dict[str, list[str]]:
    """A value belongs to the column last named in its list, or else to all."""
    values: dict[str, list[str]] = {name: [] for name in table.names}
    for text in lists:
        names = table.names
        for name, value in table.pairs(text, flag):
            names = [name] if name else names
            for each in names:
                values[each].append(value)
    return values


def read_table(path: str, dialect: Dialect) -> Table:
    """Read a file, or standard input for "-"."""
    table = _opened(path, dialect)
    missing = _by_column(table, dialect.na_values, "--na-values")
    kept = _by_column(table, dialect.keep_values, "--keep-values")
    return replace(table, codes={name: Codes.of(missing[name], kept[name]) for name in missing})
