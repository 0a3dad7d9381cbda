"""Numbers as people type them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ...._errors import InputError
from ...._records.codes import DOUBTFUL_MARKS, is_mark

# What a spreadsheet writes for a failed formula, such as #DIV/0! or #NAME?.
SHEET_ERROR = re.compile(r"#[A-ZÀ-Ü¡¿/0_]+[!?]")
_SPACES = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# The typographic minus, and the full-width forms that East Asian keyboards type.
_PLAIN_FORMS = {0x2212: ord("-")} | {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_TIDY = {".": str.maketrans("", "", "," + _SPACES), ",": str.maketrans(",", ".", "." + _SPACES)}


def trimmed(cell: str) -> str:
    return cell.strip().translate(_PLAIN_FORMS)


def is_missing(cell: str) -> bool:
    return is_mark(cell) or cell.strip().lower() in DOUBTFUL_MARKS


def is_number(cell: str, decimals: str = ".,") -> bool:
    return any(_NUMBER[decimal].fullmatch(trimmed(cell)) for decimal in decimals)


def resembles_number(cell: str) -> bool:
    """A number, or a slip of the hand away from one."""
    text = cell.strip()
    if re.fullmatch(r"[A-Za-z]\d+(_\d+)*", text) and text[0] not in "OoIl":  # Q10, or V12_3
        return False
    digits = sum(c.isdigit() or c in ".,-+" for c in text)
    return is_number(text) or (any(map(str.isdigit, text)) and digits > len(text) / 2)


def detect_decimal(cells: Iterable[tuple[int, str]], delimiter: str | None) -> str:
    """The decimal mark that the cells, each with its line, bear out."""
    votes, doubtful = {".": 0, ",": 0}, None
    for line, cell in cells:
        if "," in cell or "." in cell:
            readings = [mark for mark in ".," if is_number(cell, mark)]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings and ("," in cell or delimiter == ";"):
                doubtful = doubtful or (line, cell.strip())
    if doubtful and not any(votes.values()):
        raise InputError(
            f"Line {doubtful[0]} has {doubtful[1]!r}, whose mark may be a decimal or may group "
            "thousands. Settle it with --decimal , or --decimal ."
        )
    return "," if votes[","] > votes["."] else "."


def parse_numbers(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where there is none, and which cells are neither numbers nor missing."""
    if decimal == "." and "_" not in "".join(cells):
        try:
            values = np.array(cells, float)
            return values, np.isinf(values)
        except ValueError:
            pass
    pattern, tidy = _NUMBER[decimal], _TIDY[decimal]

    def value(cell: str) -> float:
        text = trimmed(cell)
        if pattern.fullmatch(text):
            return float(text.translate(tidy))
        return np.nan if is_missing(text) else np.inf

    known = {cell: value(cell) for cell in set(cells)}
    values = np.array([known[cell] for cell in cells])
    return values, np.isinf(values)
