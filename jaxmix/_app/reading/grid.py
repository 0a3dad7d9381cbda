"""From rows of cells to a table: find the header, and set aside titles and footers.

A row at either end is judged by whether it is like the body. One that could be data is data.
"""

import re
from collections import Counter
from itertools import chain, islice, pairwise
from string import ascii_lowercase

from ..._errors import InputError
from .body import WORD_AMONG_NUMBERS, Body
from .cells.codes import Codes
from .cells.numbers import SHEET_ERROR, detect_decimal, is_missing, is_number
from .cells.quantities import bare_number
from .table import Cells, Table, listed, require_few_columns
from .text import SNIFFED_ROWS, WHITESPACE, Row

MOST_TITLE_ROWS = 50
# Under a header, a row is set aside only if data would be so unlike the body this rarely.
IMPLAUSIBLE = 1e-3
SUMMARY_WORDS = re.compile(r"(grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
SURVEY_IMPORT_ID = re.compile(r"""\{\s*["']?ImportId""")


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_blank(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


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


def _undecided(line: int, why: str) -> InputError:
    return InputError(
        f"Line {line} {why}, which may be names or data. Settle it with --header or --no-header."
    )


def _is_header_after_all(rows: list[Row], body: Body) -> bool:
    """Whether a first row that looks like the body is a header, as pandas's 0, 1, 2 is."""
    line, cells = rows[0]
    if len(cells) > 2 and ascii_lowercase.startswith("".join(cells).lower()) and all(cells):
        raise _undecided(line, "holds the first letters of the alphabet")
    named = [j for j, cell in enumerate(cells) if is_number(cell)]
    if not named or not all(cells[j].strip().isdecimal() for j in named):
        return False
    values = [int(cells[j]) for j in named]
    counts, firsts = values == list(range(len(values))), [row[0] for _, row in rows]
    below = [row[j].strip() for _, row in rows[1:] for j in named if j < len(row)]
    decimals = 2 * sum(is_number(x) and not x.lstrip("-").isdigit() for x in below) > len(below)
    over_row_names = not cells[0].strip() and len(set(firsts)) == len(firsts)
    if counts and (over_row_names or (decimals and len(values) > 1)):
        return True
    spacing = {later - earlier for earlier, later in pairwise(values)}
    unlike = decimals or (len(values) > 3 and str(values[-1]) not in below)
    if (len(spacing) == 1 and min(spacing) > 0 and unlike) or body.far_numbers(cells) > 1:
        raise _undecided(line, "holds whole numbers unlike those below")
    return False


def _is_title_and_header(upper: Row, lower: Row) -> bool:
    """Whether two rows of text in one column are these, and not a header and a mistyped value."""
    title, name = upper[1][0].strip(), lower[1][0].strip()
    if re.search(r"^#|(?<![A-Za-z_])\d", name):
        return False
    return lower[0] > upper[0] + 1 or not re.fullmatch(r"\w+", title)


def _explains(upper: list[str], lower: list[str]) -> bool:
    """Whether the lower of two rows gives units, options or questions for the names above it."""
    entries = [cell.strip() for cell in lower if cell.strip()]
    if len(upper) != len(lower) or _filled(upper) < 2:
        return False
    if 2 * _filled(upper) < len(upper):  # questions, each over several options
        return bool(upper[0].strip()) and not lower[0].strip()
    short = len(set(upper)) == len(upper) and 4 * sum(" " in n.strip() for n in upper) <= len(upper)
    wordy = sum(len(entry.split()) > 2 or entry.endswith("?") for entry in entries)
    return (
        len(set(entries)) < len(entries)
        or not lower[-1].strip()
        or bool(upper[0].strip() and not lower[0].strip())
        or 2 * sum(entry[0] in "([" for entry in entries) >= len(entries)
        or (short and 2 * wordy >= len(lower))
    )


def _spanned(upper: list[str], lower: list[str]) -> list[str]:
    """A question that stands over several columns is joined to the option under each."""
    names, question = [], ""
    for name, following, option in zip(upper, [*upper[1:], "end"], lower, strict=True):
        question = name.strip() or question
        spans = question and option.strip() and not (name.strip() and following.strip())
        names.append(f"{question}: {option}" if spans else name)
    return names


def _head(
    rows: list[Row], body: Body, delimiter: str | None, header: bool | None
) -> tuple[list[int], int]:
    """Among rows that are not blank: those that might name the columns, and the first of data."""
    width, found, sparse_data = len(body.kinds), list[int](), False
    waiting: list[int] = []  # titles if a header follows, and otherwise rows with gaps or slips
    for i, (_, cells) in enumerate(rows[:MOST_TITLE_ROWS]):
        lined_up = _as_header(cells, width, delimiter)
        like = body.likeness(lined_up or cells)
        if lined_up is None:
            unremarkable = not (like.novel or cells[0].startswith("#") or len(cells) > width)
            if like.usual > like.novel or unremarkable:
                waiting.append(i)
            sparse_data |= bool(found and like.lead > 0)
        elif header is False or sparse_data or (found and like.chance > IMPLAUSIBLE):
            return found, [*waiting, i][0]
        elif header and not found:
            found, waiting = [i], []
        elif like.lead == 0 and like.usual and (found or not body.far_numbers(lined_up)):
            waiting.append(i)
        elif like.lead > 0 and (found or not _is_header_after_all(rows[i:], body)):
            for line, cells in (rows[k] for k in waiting if not found):
                if body.likeness(cells).lead <= 0 < body.likeness(cells).usual:
                    raise _undecided(line, f"has {listed(list(map(repr, cells)), 3)}")
            return found, [*waiting, i][0]
        else:
            found, waiting = [*found, i], []
    return found, [*waiting, found[-1] + 1 if found else 0][0]


def _find_header(
    rows: list[Row], body: Body, delimiter: str | None, header: bool | None
) -> tuple[Row | None, list[str], int]:
    """Among rows that are not blank: any header, its names, and the index of the first of data."""
    width = len(body.kinds)
    for i, (_, cells) in enumerate(rows[1:MOST_TITLE_ROWS], 1):
        if header is not False and any(SURVEY_IMPORT_ID.match(cell.strip()) for cell in cells):
            top = rows[max(i - 2, 0)]  # over the questions, and these
            return top, (top[1] + [""] * width)[:width], i + 1
    found, first = _head(rows, body, delimiter, header)
    if not found:
        return None, [""] * width, first
    at = found[-1]
    if width == 1 and found[1:] and not _is_title_and_header(rows[found[-2]], rows[at]):
        at, first = found[-2], at
    names = _as_header(rows[at][1], width, delimiter) or []
    upper = _as_header(rows[at - 1][1], width, delimiter) or rows[at - 1][1]
    if at and _explains(upper, names):
        return rows[at - 1], _spanned(upper, names), first
    return rows[at], names, first


def _is_comment(cells: list[str], body: Body) -> bool:
    first, width = cells[0].strip(), len(body.kinds)
    if not first.startswith("#") or SHEET_ERROR.fullmatch(first) or not body.kind(first):
        return False
    spaced = first[1:2] in " #"
    alone = not (spaced or body.knows(cells) or any(map(is_number, cells)))
    return (width == 1 or _filled(cells) < width) and (spaced or alone)


def _is_footer(cells: list[str], body: Body, set_apart: bool) -> bool:
    first = cells[0].strip()
    if first == "```" or _is_comment(cells, body):
        return True
    if is_missing(first) or body.knows(cells):
        return False
    if SUMMARY_WORDS.fullmatch(first):
        return not body.are_answers(cells) or body.likeness(cells).chance <= WORD_AMONG_NUMBERS
    like = body.likeness(cells)
    prose = ":" in first or body.is_wordy(cells) or first[0] in "*("
    astray = " " in first and (set_apart or len(cells) == 1 or like.chance <= WORD_AMONG_NUMBERS)
    return not like.usual and 2 * _filled(cells) <= len(body.kinds) and (prose or astray)


def _end_of_data(rows: list[Row], body: Body) -> int:
    """Blank rows before a footer go with it. Others may be respondents."""
    end, filled = len(rows), (i for i in reversed(range(len(rows))) if not _is_blank(rows[i][1]))
    for last, before in pairwise(chain(filled, [-1])):
        set_apart = before >= 0 and rows[last][0] > rows[before][0] + 1
        if not _is_footer(rows[last][1], body, set_apart):
            break
        end = before + 1
    return end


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


def _usual_width(sample: list[Row]) -> int:
    """The commonest number of cells, less any that are empty in every row."""
    width = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    used = max(max(j for j, cell in enumerate(cells) if cell.strip()) + 1 for _, cells in sample)
    return min(width, used)


def _decimal_mark(rows: list[Row], delimiter: str | None) -> str:
    sampled = rows[:: max(1, len(rows) // 5000)]
    marked = [
        (line, cell) for line, cells in sampled for cell in cells if "," in cell or "." in cell
    ]
    # Cells with units have a say only if no plain number does.
    plain = [(line, cell) for line, cell in marked if is_number(cell)]
    return detect_decimal(plain or ((line, bare_number(cell)) for line, cell in marked), delimiter)


def build_table(
    rows: list[Row],
    delimiter: str | None,
    header: bool | None,
    decimal: str | None,
    notes: list[str],
    codes: Codes,
) -> Table:
    top = list(islice((row for row in rows if not _is_blank(row[1])), SNIFFED_ROWS))
    if not top:
        raise InputError("The file is empty. Give it one row for each observation.")
    width = _usual_width(top)
    require_few_columns(width)
    for each in rows, top:
        for i, (line, cells) in enumerate(each):
            if len(cells) > width and _is_blank(cells[width:]):
                each[i] = line, cells[:width]
    body = Body([cells for _, cells in rows], width, codes)
    heading, names, first = _find_header(top, body, delimiter, header)
    skipped = [line for line, _ in top[:first] if heading is None or line != heading[0]]
    rows = [row for row in rows if row[0] > top[first - 1][0]] if first else rows
    end = _end_of_data(rows, body)
    skipped += [line for line, cells in rows[end:] if not _is_blank(cells)]
    repeated = heading[1] if heading and body.likeness(heading[1]).lead < 0 else None
    kept = []
    for line, cells in rows[:end]:
        if cells == repeated or ("#" in cells[0] and _is_comment(cells, body)):
            skipped.append(line)
        elif len(cells) > width or (len(cells) < width and delimiter == WHITESPACE):
            raise InputError(
                f"Line {line} has {len(cells)} cells, where the others have {width}. Correct it, "
                "or if the cells were split wrongly, give --delimiter."
            )
        else:
            kept.append((line, cells + [""] * (width - len(cells))))
    if all(_is_blank(cells) for _, cells in kept):
        raise InputError("The file has no rows of data. Give it one row for each observation.")
    if skipped:
        notes.append(
            f"Not data (titles, remarks, units or totals): line {listed(sorted(skipped))}."
        )
    if width == 1 and (blank := rows[end - 1][0] - rows[0][0] + 1 - end) > 0:
        notes.append(f"Blank lines among the values, which were skipped: {blank:,}.")
    if heading is None:
        notes.append("The file has no header, so the columns are numbered.")
    columns: list[Cells] = [[cells[j] for _, cells in kept] for j in range(width)]
    present = [j for j in range(width) if names[j].strip() or "".join(columns[j]).strip()]
    unnamed_first = heading is not None and names[present[0]].strip() in ("", "Unnamed: 0")
    names = _unique_names([names[j] for j in present], notes)
    return Table(
        names,
        [columns[j] for j in present],
        [line for line, _ in kept],
        notes,
        has_header=heading is not None,
        indexes={names[0]: "it holds row names"} if unnamed_first and len(present) > 1 else {},
        delimiter=delimiter,
        decimal=decimal or _decimal_mark(kept, delimiter),
    )
