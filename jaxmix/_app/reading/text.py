"""From bytes to rows of cells: the encoding and the delimiter."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..._errors import InputError
from .cells.numbers import is_missing, is_number
from .cells.quantities import split_quantity

WHITESPACE = " "
SNIFFED_ROWS = 200
Row = tuple[int, list[str]]  # the line that it starts on, and its cells
# Of the encodings that can read a file, one with the lowest rank is taken.
RANKS = {"utf_8": 0, "cp1252": 1, "utf_16": 2, "utf_16_le": 2, "utf_16_be": 2, "utf_32": 2}


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        from charset_normalizer import from_bytes

        # The library would choose the reading that looks most like prose, which a table is not.
        found = from_bytes(raw, cp_isolation=list(RANKS), threshold=100)
        readings = [own.encoding for own in found if "\0" not in str(own)]
        encoding = min(readings, key=RANKS.__getitem__, default="cp1252")
        if encoding == "cp1252":
            notes.append(
                "The file is not UTF-8, so it was read as Windows-1252. Numbers do not depend on "
                "that; if names look wrong, give --encoding."
            )
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8, cp1250 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} is not {encoding} text. Name the file's encoding with --encoding."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("The file is not a text table. Save it as CSV, xlsx, Parquet or npy.")
    return text


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Every row but the empty lines. One of blank cells may be a respondent."""
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == WHITESPACE:
        lines = (re.sub(r"[\t\u00a0]", " ", line).strip() + "\n" for line in lines)
    # Leading spaces are part of what was typed, unless they would hide an opening quotation mark.
    padded = delimiter == WHITESPACE or ' "' in text
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line + 20:
                raise csv.Error
            if cells[1:] or "".join(cells).strip() or (cells == [""] and delimiter != WHITESPACE):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"A cell that starts on line {line} runs on and on. Close or remove its quotation mark."
        ) from None


class Split(NamedTuple):
    """How well a delimiter splits some rows. The greater is the better."""

    regular: bool = False  # whether nearly all have the usual number of cells
    in_numbers: int = 0  # how many characters of those are in numbers
    share: float = 0  # of the rows, that have the usual number
    width: int = 0  # that number


def _sniff(text: str, delimiter: str) -> Split:
    try:
        rows = [cells for _, cells in islice(split_rows(text, delimiter), SNIFFED_ROWS)]
    except InputError:
        return Split()
    widths = Counter(map(len, reversed(rows))).most_common(1)
    if not widths or widths[0][0] == 1:
        return Split()
    ((width, count),) = widths
    usual = (cell for cells in rows if len(cells) == width for cell in cells)
    digits = sum(len(cell.strip()) for cell in usual if is_number(cell) or split_quantity(cell))
    return Split(count >= 0.9 * len(rows) - 2, digits, count / len(rows), width)


def _one_column_of_decimal_commas(lines: list[str], decimal: str | None) -> bool:
    """Tell "0,06" from the two whole numbers 0 and 6."""
    pairs = [bool(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", line)) for line in lines]
    if not any(pairs) or decimal == ".":
        return False
    first = next(i for i, line in enumerate(lines) if is_number(line))
    body = lines[first:]
    if sum(map(is_number, body)) < 0.9 * len(body):
        return False
    if decimal == ",":
        return True
    if first:
        counted = [line.split(",")[0] for line in body] == [str(i + 1) for i in range(len(body))]
        return len(next(csv.reader([lines[first - 1]]))) == 1 and not counted
    raise InputError(
        f"The file begins with {lines[0]!r}, which may be one number or two. Settle it with "
        "--decimal , or --delimiter ,"
    )


def _one_column_with_a_unit(lines: list[str]) -> bool:
    """Tell "39,1 mm" from two or three cells."""
    units = [quantity.unit for quantity in map(split_quantity, lines) if quantity]
    named_once = bool(units) and ("," not in lines[0] or split_quantity(lines[0]) is not None)
    return named_once and len(set(units)) == 1 and len(units) >= 0.9 * len(lines) - 1


def _commas_split(lines: list[str]) -> bool:
    """Tell "2,18 to 24" from numbers with decimal commas between spaces."""
    body = lines[len(lines) // 2 :]
    named = re.fullmatch(r"\S+,\S+", lines[0]) and lines[0].count(",") == body[0].count(",")
    forms = {tuple(is_number(cell) or is_missing(cell) for cell in line.split()) for line in body}
    return bool(named) or len(forms) > 1 or any(re.search(r"\D,|,\D", line) for line in body)


def detect_delimiter(text: str, decimal: str | None) -> str:
    """Among the delimiters that give rows of one length, choose the one that finds most numbers."""
    head = text[: 1 << 20]
    if declared := re.match(r'"?sep=(.)"?\s', head):
        return declared[1]
    lines = [line.strip() for line in head.splitlines()[:SNIFFED_ROWS] if line.strip()]
    found = {delimiter: _sniff(head, delimiter) for delimiter in "\t;|,"}
    best = max(found, key=found.__getitem__)
    spaces, split = _sniff(head, WHITESPACE), found[best]
    if split.width and best != "," and (split.in_numbers or split.share >= spaces.share):
        return best
    if _one_column_with_a_unit(lines) or _one_column_of_decimal_commas(lines, decimal):
        return ";"
    if spaces.in_numbers > found[","].in_numbers and not (
        found[","].width and _commas_split(lines)
    ):
        return WHITESPACE
    return best if split.width else "\t" if any("\t" in line for line in lines) else ","
