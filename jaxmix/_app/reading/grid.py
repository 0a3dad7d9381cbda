"""From rows of cells to a table: find the header, and set aside titles and footers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._errors import InputError
from .codes import Codes
from .numbers import detect_decimal, is_missing, is_number, resembles_number
from .quantities import bare_number, split_quantity
from .text import SNIFFED_ROWS, WHITESPACE, Row

MOST_COLUMNS = 2000
MOST_TITLE_ROWS = 50
SUMMARY_WORDS = re.compile(r"(grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
# What a spreadsheet writes for a failed formula, such as #DIV/0! or #NAME?.
SHEET_ERROR = re.compile(r"#[A-ZÀ-Ü¡¿/0_]+[!?]")
SURVEY_IMPORT_ID = re.compile(r"""\{\s*["']?ImportId""")
UNCALCULATED = (
    "formulas that were never calculated (open the workbook in a spreadsheet program and save it)"
)


class Uncalculated(str):
    """The cell of a formula whose result the workbook does not hold."""


Cells = Sequence[str] | np.ndarray


@dataclass
class Table:
    """A column is a sequence of cells as they were typed, or an array from a typed file."""

    names: list[str]
    columns: list[Cells]
    lines: Sequence[int]  # where each row is in the file
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    indexes: dict[str, str] = field(default_factory=dict)  # columns that label rows, and how so
    codes: Codes = field(default_factory=Codes)  # for missing cells, as declared
    delimiter: str | None = None
    decimal: str = "."
    place: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def column(self, name: str, flag: str) -> Cells:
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


def _asks_questions(names: list[str], below: list[str]) -> bool:
    """Whether short names stand over the wording of a survey's questions."""
    short = (
        len(set(names)) == _filled(names) == len(names)
        and sum(" " in n.strip() for n in names) <= len(names) / 4
    )
    wordy = sum(len(cell.split()) > 2 or cell.strip().endswith("?") for cell in below)
    return short and wordy >= len(below) / 2


def _units_of(cells: list[str]) -> set[tuple[int, str]]:
    """Each column whose cell has a unit typed in it, with that unit."""
    quantities = enumerate(map(split_quantity, cells))
    return {(j, quantity.unit) for j, quantity in quantities if quantity}


def _find_header(
    rows: list[Row], width: int, delimiter: str | None, header: bool | None
) -> tuple[int | None, int]:
    """The index of the header, if any, and that of the first row of data."""
    for i, (_, cells) in enumerate(rows[1:MOST_TITLE_ROWS], 1):
        if header is not False and any(SURVEY_IMPORT_ID.match(cell.strip()) for cell in cells):
            return max(i - 2, 0), i + 1  # names, the questions, and these
    numeric = _numeric_positions(rows, width)
    units = _units_of(rows[len(rows) // 2][1]) | _units_of(rows[-1][1])
    found: list[int] = []
    for i, (_, cells) in enumerate(rows[:MOST_TITLE_ROWS]):
        lined_up = _as_header(cells, width, delimiter)
        if lined_up is None:
            if found and any(map(is_number, cells)) and _filled(cells) > 1:
                break
            continue
        is_data = units & _units_of(lined_up) or (numeric and not _names_columns(lined_up, numeric))
        if header is False or is_data:
            if found:
                break
            if header or (header is None and _numbers_name_columns(rows[i:], numeric)):
                return i, i + 1
            return None, i
        found.append(i)
        if not (numeric or units):
            break
    if not found:
        return None, 0
    if width == 1 and len(found) > 1 and not _is_title_and_header(rows[found[-2]], rows[found[-1]]):
        return found[-2], found[-1]
    last = _as_header(rows[found[-1]][1], width, delimiter) or []
    stacked = len(found) > 1 and width > 1 and found[-2] == found[-1] - 1
    glosses = stacked and (_gives_units(last, numeric) or _asks_questions(rows[found[-2]][1], last))
    return found[-2] if glosses else found[-1], found[-1] + 1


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


def listed(numbers: Sequence[object], most: int = 5) -> str:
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
    codes: Codes,
) -> Table:
    if not rows:
        raise InputError("The file is empty. Give it one row for each observation.")
    width = _usual_width(rows[:SNIFFED_ROWS])
    require_few_columns(width)
    for i, (line, cells) in enumerate(rows):
        if len(cells) > width and not "".join(cells[width:]).strip():
            rows[i] = line, cells[:width]
    # A declared code such as * is no word; one that is a number says that its row is data.
    sniffed = [
        (line, ["NA" if codes.match(cell) and not is_number(cell) else cell for cell in cells])
        for line, cells in rows[:SNIFFED_ROWS]
    ]
    at, first = _find_header(sniffed, width, delimiter, header)
    names = [""] * width if at is None else _as_header(rows[at][1], width, delimiter) or []
    skipped, body = [rows[i][0] for i in range(first) if i != at], rows[first:]
    while body and _is_remark(body[-1][1], width, at_end=True):
        skipped.append(body.pop()[0])
    kept = []
    for line, cells in body:
        if ("#" in cells[0] and not codes.match(cells[0]) and _is_remark(cells, width, False)) or (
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
    marked = [
        (line, cell) for line, cells in sampled for cell in cells if "," in cell or "." in cell
    ]
    # Cells with units have a say only if no plain number does.
    plain = [(line, cell) for line, cell in marked if is_number(cell)]
    decimal = decimal or detect_decimal(
        plain or ((line, bare_number(cell)) for line, cell in marked), delimiter
    )
    columns: list[Cells] = [[cells[j] for _, cells in kept] for j in range(width)]
    present = [j for j in range(width) if names[j].strip() or "".join(columns[j]).strip()]
    unnamed_first = at is not None and names[present[0]].strip() in ("", "Unnamed: 0")
    names = _unique_names([names[j] for j in present], notes)
    return Table(
        names,
        [columns[j] for j in present],
        [line for line, _ in kept],
        notes,
        has_header=at is not None,
        indexes={names[0]: "it holds row names"} if unnamed_first and len(present) > 1 else {},
        delimiter=delimiter,
        decimal=decimal,
    )
