"""From rows of cells to a table: find the header, and set aside titles and footers."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..._errors import InputError
from .numbers import detect_decimal, is_missing, is_number, resembles_number
from .text import SNIFFED_ROWS, WHITESPACE, Row

MOST_COLUMNS = 2000
MOST_TITLE_ROWS = 50
SUMMARY_WORDS = re.compile(r"(grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
# What a spreadsheet writes for a failed formula, such as #DIV/0! or #NAME?.
SHEET_ERROR = re.compile(r"#[A-ZÀ-Ü¡¿/0_]+[!?]")


@dataclass
class Table:
    """A column is a sequence of cells as they were typed, or an array from a typed file."""

    names: list[str]
    columns: list[Any]
    lines: Any  # where each row is in the file
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    row_names: bool = False  # whether the first column is R's row names or pandas' index
    delimiter: str | None = None
    decimal: str = "."
    place: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def column(self, name: str, flag: str) -> Any:
        if name not in self.names:
            raise InputError(
                f"{flag} names {name!r}, but the columns are: {', '.join(self.names)}."
            )
        return self.columns[self.names.index(name)]


def require_few_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"The table has {count:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "If its rows are the variables, transpose it."
        )


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _numeric_positions(rows: list[Row], width: int) -> list[int]:
    body = [cells for _, cells in rows if len(cells) == width]
    body = body[min(len(body) // 2, 5) :]
    known = ([cells[j] for cells in body if not is_missing(cells[j])] for j in range(width))
    return [
        j for j, cells in enumerate(known) if cells and 2 * sum(map(is_number, cells)) >= len(cells)
    ]


def _as_header(cells: list[str], width: int, delimiter: str | None) -> list[str] | None:
    """The cells lined up with the data, if there are about as many as it has columns."""
    if cells[0].startswith("# ") or (cells[0] == "#" and len(cells) > width):  # NumPy's savetxt
        cells = ([] if cells[0] == "#" else [cells[0][2:]]) + cells[1:]
    while len(cells) > width and not cells[-1].strip():
        cells = cells[:-1]
    if width == 1 and delimiter == WHITESPACE:
        return [" ".join(cells)]
    if len(cells) == width - 1 and _filled(cells) == len(cells):
        return ["", *cells]
    return cells if len(cells) == width and _filled(cells) >= (width + 1) // 2 else None


def _names_columns(cells: list[str], numeric: list[int]) -> bool:
    words = sum(not (resembles_number(cells[j]) or is_missing(cells[j])) for j in numeric)
    numbers = sum(resembles_number(cells[j]) for j in numeric)
    return words > numbers or (
        words == numbers > 0 and not is_number(cells[0]) and len(numeric) == 2
    )


def _gives_units(cells: list[str], numeric: list[int]) -> bool:
    entries = [cells[j].strip() for j in numeric if cells[j].strip()]
    bracketed = all(entry[0] in "([" for entry in entries)
    return bracketed or len(set(entries)) < len(entries) or not cells[-1].strip()


def _numbers_name_columns(rows: list[Row], numeric: list[int]) -> bool:
    """Whether a first row of numbers is a header, such as the 0, 1, 2 that pandas writes."""
    line, cells = rows[0]
    named = [j for j in numeric if j < len(cells) and cells[j].strip()]
    entries = [cells[j].strip() for j in named]
    if not entries or not all(entry.isascii() and entry.isdigit() for entry in entries):
        return False
    values = list(map(int, entries))
    below = [row[j] for _, row in rows[1:] for j in named if j < len(row)]
    decimals_below = sum(not cell.strip().lstrip("-").isdigit() for cell in below) > len(below) / 2
    if values == list(range(len(values))) and (
        not cells[0].strip() or (decimals_below and len(values) > 1)
    ):
        return True
    if (
        decimals_below
        and len(values) > 1
        and values == sorted(set(values))
        and values[-1] - values[0] == (len(values) - 1) * (values[1] - values[0])
    ):
        raise InputError(
            f"Line {line} holds only evenly spaced whole numbers, which may be names or data. "
            "Settle it with --header or --no-header."
        )
    return False


def _is_title_and_header(upper: Row, lower: Row) -> bool:
    """In one column, two rows of text may instead be the header and a mistyped first value."""
    title, name = upper[1][0].strip(), lower[1][0].strip()
    if re.search(r"^#|(?<![A-Za-z_])\d", name):
        return False
    return lower[0] > upper[0] + 1 or not re.fullmatch(r"\w+", title)


def _find_header(
    rows: list[Row], width: int, delimiter: str | None, header: bool | None
) -> tuple[int | None, int]:
    """The index of the header, if any, and that of the first row of data."""
    numeric = _numeric_positions(rows, width)
    found: list[int] = []
    for i, (_, cells) in enumerate(rows[:MOST_TITLE_ROWS]):
        lined_up = _as_header(cells, width, delimiter)
        if lined_up is None:
            if found and any(map(is_number, cells)) and _filled(cells) > 1:
                break
            continue
        if header is False or (numeric and not _names_columns(lined_up, numeric)):
            if found:
                break
            if header or (header is None and _numbers_name_columns(rows[i:], numeric)):
                return i, i + 1
            return None, i
        found.append(i)
        if not numeric:
            break
    if not found:
        return None, 0
    if width == 1 and len(found) > 1 and not _is_title_and_header(rows[found[-2]], rows[found[-1]]):
        return found[-2], found[-1]
    last = _as_header(rows[found[-1]][1], width, delimiter) or []
    units = (
        len(found) > 1 and width > 1 and found[-2] == found[-1] - 1 and _gives_units(last, numeric)
    )
    return found[-2] if units else found[-1], found[-1] + 1


def _is_remark(cells: list[str], width: int, at_end: bool) -> bool:
    first = cells[0].strip()
    if SHEET_ERROR.fullmatch(first) or is_missing(first):
        return False
    if first.startswith("#") and (width == 1 or _filled(cells) < width):
        return first[1:2] in " #" or not any(map(is_number, cells))
    if at_end and (SUMMARY_WORDS.fullmatch(first) or first == "```"):
        return True
    prose = not any(map(resembles_number, cells))
    return at_end and prose and 2 * _filled(cells) <= width and (" " in first or ":" in first)


def _unique_names(cells: list[str], notes: list[str]) -> list[str]:
    names: list[str] = []
    for j, cell in enumerate(cells):
        name = stem = " ".join(cell.split()) or f"column{j + 1}"
        while name in names:
            name += "'"
        if name != stem:
            notes.append(f"Two columns are named {stem!r}; column {j + 1} is called {name!r} here.")
        names.append(name)
    return names


def listed(numbers: Any, most: int = 5) -> str:
    return ", ".join(map(str, numbers[:most])) + (", ..." if len(numbers) > most else "")


def _usual_width(sample: list[Row]) -> int:
    """The commonest number of cells, less any that are empty in every row."""
    width = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    used = max(max(j for j, cell in enumerate(cells) if cell.strip()) + 1 for _, cells in sample)
    return min(width, used)


def build_table(
    rows: list[Row],
    delimiter: str | None,
    header: bool | None,
    decimal: str | None,
    notes: list[str],
) -> Table:
    if not rows:
        raise InputError("The file is empty. Give it one row for each observation.")
    width = _usual_width(rows[:SNIFFED_ROWS])
    require_few_columns(width)
    for i, (line, cells) in enumerate(rows):
        if len(cells) > width and not "".join(cells[width:]).strip():
            rows[i] = line, cells[:width]
    at, first = _find_header(rows[:SNIFFED_ROWS], width, delimiter, header)
    names = [""] * width if at is None else _as_header(rows[at][1], width, delimiter) or []
    skipped, body = [rows[i][0] for i in range(first) if i != at], rows[first:]
    while body and _is_remark(body[-1][1], width, at_end=True):
        skipped.append(body.pop()[0])
    kept = []
    for line, cells in body:
        if ("#" in cells[0] and _is_remark(cells, width, False)) or (
            at is not None and cells == rows[at][1]
        ):
            skipped.append(line)
        elif len(cells) > width or (len(cells) < width and delimiter == WHITESPACE):
            raise InputError(
                f"Line {line} has {len(cells)} cells, where the others have "
                f"{width}. Correct it, or "
                "if the cells were split wrongly, give --delimiter."
            )
        else:
            kept.append(
                (line, cells if len(cells) == width else cells + [""] * (width - len(cells)))
            )
    if not kept:
        raise InputError("The file has no rows of data. Give it one row for each observation.")
    if skipped:
        notes.append(
            f"Not data (titles, remarks, units or totals): line {listed(sorted(skipped))}."
        )
    blank = kept[-1][0] - kept[0][0] + 1 - len(body)
    if width == 1 and blank > 0:
        notes.append(f"Blank lines among the values, which were skipped: {blank:,}.")
    if at is None:
        notes.append("The file has no header, so the columns are numbered.")
    sampled = kept[:: max(1, len(kept) // 5000)]
    decimal = decimal or detect_decimal(
        ((line, cell) for line, cells in sampled for cell in cells), delimiter
    )
    columns: list[Any] = [[cells[j] for _, cells in kept] for j in range(width)]
    present = [j for j in range(width) if names[j].strip() or "".join(columns[j]).strip()]
    unnamed_first = at is not None and names[present[0]].strip() in ("", "Unnamed: 0")
    return Table(
        _unique_names([names[j] for j in present], notes),
        [columns[j] for j in present],
        [line for line, _ in kept],
        notes,
        has_header=at is not None,
        row_names=unnamed_first and len(present) > 1,
        delimiter=delimiter,
        decimal=decimal,
    )
