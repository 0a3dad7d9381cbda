"""Read a column of a file as categories."""

import re

import numpy as np

from ..._records.sample import FEW_LEVELS, names_its_rows
from .grid import Cells, Table
from .identifiers import IDENTIFIER, why_it_identifies
from .numbers import parse_numbers


def label_texts(table: Table, cells: Cells) -> list[str | None]:
    """None where a cell is blank or NA. "None" or "-" may well be the name of a class."""
    texts = table.codes.blanked([str(cell).strip() for cell in cells])
    return [
        None if text in ("", "?") or text.upper() in ("NA", "N/A", "#N/A", "NAN") else text
        for text in texts
    ]


def read_categories(table: Table, cells: Cells) -> np.ndarray:
    """Numbers if they all are, so that 1 and 1.0 are one level; and otherwise text."""
    if isinstance(cells, np.ndarray):
        return table.codes.masked(cells)
    texts = label_texts(table, cells)
    values, bad = parse_numbers([text or "" for text in texts], table.decimal)
    spelt = any(re.fullmatch(r"0\d+|(?i:none|null)", text) for text in set(texts) if text)
    return np.array(texts, object) if bad.any() or spelt else table.codes.masked(values)


def gaps_in(values: np.ndarray) -> np.ndarray:
    return np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values)


def why_no_category(name: str, cells: Cells, values: np.ndarray, weighted: bool) -> str | None:
    """A table of frequencies may rightly have a level for each of its rows."""
    seen = values[~gaps_in(values)]
    levels = len(set(seen.tolist()))
    if levels < 2:
        return "it is constant" if levels else "it is empty"
    if names_its_rows(levels, len(seen)) and not weighted:
        return "it looks like an identifier, with another value in nearly every row"
    if IDENTIFIER.fullmatch(name) and levels == len(seen) and not weighted:
        return "it looks like an identifier"
    numbered = levels > FEW_LEVELS and values.dtype != object
    return why_it_identifies(name, cells, seen) if numbered else None
