"""Write tables in which a user's text stays text."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from .._errors import InputError
from .._files import PathLike, format_of, replacing
from .._result.model import Model
from .reading.categories import gaps_in
from .reading.cells.numbers import is_number
from .reading.columns import Measurements

FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")
MOST_SHEET_ROWS = 1_048_575


def check_table_path(path: PathLike | None, rows: int = 0) -> None:
    suffix = format_of(path or "", "a table", ".csv", ".tsv", ".xlsx", ".tab", ".txt", "")
    if suffix == ".xlsx" and rows > MOST_SHEET_ROWS:
        raise InputError(f"A sheet holds at most {MOST_SHEET_ROWS:,} rows. End the name in .csv.")


def _delimited_cell(value: object, decimal: str) -> str:
    if isinstance(value, str):
        risky = value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r"))
        return f"'{value}" if risky and not is_number(value) else value
    return "" if value is None or value != value else str(value).replace(".", decimal)


def _write_sheet(path: Path, rows: Iterable[Sequence[object]]) -> None:
    from openpyxl import Workbook

    from .._paper.workbook import text_cell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("jaxmix")

    def cell(value: object) -> object:
        # A sheet keeps 15 digits, too few for a long identifier.
        if isinstance(value, str) or (
            isinstance(value, int | np.integer) and abs(int(value)) >= 1e15
        ):
            return text_cell(sheet, str(value))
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


def write_table(path: PathLike, rows: Iterable[Sequence[object]], decimal: str = ".") -> None:
    """CSV, TSV or xlsx, by the name's ending. A byte-order mark tells a spreadsheet of UTF-8."""
    suffix = Path(path).suffix.lower()
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            _write_sheet(scratch, rows)
            return
        delimiter = "\t" if suffix in (".tsv", ".tab") else ";" if decimal == "," else ","
        with open(scratch, "w", encoding="utf-8-sig", newline="") as stream:
            write_delimited(stream, rows, delimiter, decimal)


def _typed_rows(data: Measurements, numeric: bool) -> Iterator[tuple[int | None, list[object]]]:
    """Each input row as it was typed, after its place among those kept. A sheet gets numbers."""
    table, places = data.table, iter(range(len(data.table)))
    plain = (name for name in data.values if numeric and name not in data.units)
    measured = {
        table.names.index(name): data.values[name]
        for name in plain
        if data.values[name].dtype != object
    }
    for kept, *cells in zip(data.kept, *table.columns, strict=True):
        place = next(places) if kept else None
        for j, values in measured.items() if kept else ():
            cells[j] = cells[j] if np.isnan(values[place]) else float(values[place])
        yield place, cells


def allocation_rows(
    data: Measurements,
    posterior: np.ndarray,
    model: Model,
    more: Mapping[str, np.ndarray],
    numeric: bool = False,
) -> Iterator[list[object]]:
    """The header, then every input row with its cluster. A dropped row's additions are blank."""
    clusters = (
        model.origins if model.names else model.labelled(np.arange(len(posterior.T))).tolist()
    )
    added = ["cluster", *(f"posterior_{name}" for name in model.origins), "uncertainty"]
    added += more
    while set(added) & set(data.table.names):
        added = [f"jaxmix_{name}" for name in added]
    yield [*data.table.names, *added]
    for place, cells in _typed_rows(data, numeric):
        if place is None:
            yield cells + [None] * len(added)
            continue
        shares = posterior[place].tolist()
        top = max(shares)
        yield [
            *cells,
            clusters[shares.index(top)],
            *(round(share, 10) for share in shares),
            round(1 - top, 10),
            *(column[place].item() for column in more.values()),
        ]


def imputed_rows(
    data: Measurements, filled: Sequence[np.ndarray], numeric: bool
) -> Iterator[list[object]]:
    """The header, then every input row. `filled` has the columns that were used, without gaps."""
    yield list(data.table.names)
    pairs = zip(data.values.items(), filled, strict=True)
    columns = {
        data.table.names.index(name): (gaps_in(read), own.tolist()) for (name, read), own in pairs
    }
    for place, cells in _typed_rows(data, numeric):
        for j, (gaps, values) in columns.items():
            if place is not None and gaps[place]:
                cells[j] = values[place]
        yield cells


def _is_sheet(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".xlsx"


def write_allocation(
    path: PathLike,
    data: Measurements,
    posterior: np.ndarray,
    model: Model,
    more: Mapping[str, np.ndarray],
) -> None:
    rows = allocation_rows(data, posterior, model, more, _is_sheet(path))
    write_table(path, rows, data.table.decimal)


def write_imputed(path: PathLike, data: Measurements, filled: Sequence[np.ndarray]) -> None:
    write_table(path, imputed_rows(data, filled, _is_sheet(path)), data.table.decimal)
