"""Read a column of a file as categories."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from ..._records.codes import DOUBTFUL_MARKS, is_mark
from ..._records.layout import FEW_LEVELS, names_its_rows
from .cells.numbers import SHEET_ERROR, is_number, parse_numbers
from .identifiers import IDENTIFIER, why_it_identifies
from .table import Labelled, Table, listed

TICKS = ("not ticked", "ticked")


def _reads_as_missing(text: str) -> bool:
    return is_mark(text) or text.upper() == "N/A" or bool(SHEET_ERROR.fullmatch(text))


def label_texts(table: Table, name: str) -> list[str | None]:
    """A column's labels, with None for a missing cell. "None" or "-" may well name a class."""
    cells, codes = table.column(name), table.codes[name]
    texts = [str(cell).strip() for cell in cells]
    distinct = list(set(texts))
    coded = np.isin(parse_numbers(distinct, table.decimal)[0], codes.numbers)
    read = {
        text: None if by_value or not text or codes.match(text) else text
        for text, by_value in zip(distinct, coded, strict=True)
    }
    for text in distinct:
        if _reads_as_missing(text) and not codes.keeps(text):
            read[text] = None
    numbers = cells.numbers if isinstance(cells, Labelled) else None
    hidden = np.isin(np.full(len(texts), np.nan) if numbers is None else numbers, codes.numbers)
    return [None if gone else read[text] for text, gone in zip(texts, hidden, strict=True)]


def read_categories(table: Table, name: str) -> np.ndarray:
    """Numbers if they all are, so that 1 and 1.0 are one level; and otherwise text."""
    cells, codes = table.column(name), table.codes[name]
    if isinstance(cells, np.ndarray):
        return codes.masked(cells)
    texts = label_texts(table, name)
    values, bad = parse_numbers([text or "" for text in texts], table.decimal)
    spelt = any(
        re.fullmatch(r"0\d+|(?i:none)", text) or (codes.keeps(text) and not is_number(text))
        for text in set(texts)
        if text
    )
    return np.array(texts, object) if bad.any() or spelt or isinstance(cells, Labelled) else values


def gaps_in(values: np.ndarray) -> np.ndarray:
    return np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values)


def is_tick_box(table: Table, name: str, values: np.ndarray) -> bool:
    """Whether a column holds one answer or nothing. A blank respondent does not make it so."""
    gaps, cells = gaps_in(values), table.column(name)
    if len(set(values[~gaps].tolist())) != 1 or not (gaps & ~table.blank_rows).any():
        return False
    return all(is_mark(str(cells[i])) for i in np.flatnonzero(gaps).tolist())


def as_ticks(values: np.ndarray, unanswered: np.ndarray) -> np.ndarray:
    ticks = np.array(TICKS, object)[(~gaps_in(values)).astype(int)]
    return np.where(unanswered, np.array(None), ticks)


def notes_on_marks(table: Table, columns: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Say how the cells were read that might be either an answer or a missing one."""
    places: dict[tuple[bool, str], list[str]] = defaultdict(list)
    for name, values in columns.items():
        cells, codes = table.column(name), table.codes[name]
        readings = () if isinstance(cells, np.ndarray) else zip(cells, gaps_in(values), strict=True)
        for text, gap in sorted({(cell.strip(), bool(gap)) for cell, gap in set(readings)}):
            doubtful = _reads_as_missing(text) or text.casefold() in DOUBTFUL_MARKS
            if text and doubtful and not (codes.match(text) or codes.keeps(text)):
                places[gap, text].append(name)
    for (gap, text), names in places.items():
        reading, flag = (
            ("missing", "is an answer, give --keep-values")
            if gap
            else ("an answer", "marks a missing cell, give --na-values")
        )
        yield f"{text!r} was read as {reading} in {listed(names)}. If it {flag} {text}"


def why_no_category(table: Table, name: str, values: np.ndarray, tallied: bool) -> str | None:
    """A `tallied` column, the only one of a table of frequencies, has a level for each row."""
    seen = values[~gaps_in(values)]
    levels = len(set(seen.tolist()))
    if levels < 2:
        return "it is constant" if levels else "it is empty"
    if IDENTIFIER.fullmatch(name) and levels == len(seen):
        return "it looks like an identifier"
    if tallied:
        return None
    if names_its_rows(levels, len(seen)):
        return "it looks like an identifier, with another value in nearly every row"
    numbered = levels > FEW_LEVELS and values.dtype != object
    return why_it_identifies(name, table.column(name), seen) if numbered else None
