"""Write tables as a workbook, LaTeX or Markdown."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from tabulate import tabulate

from .._display import Section, cell_text
from .._errors import InputError
from .._files import PathLike, format_of, replacing, require_writable, write_text
from .layouts import ERRORS, tables_of
from .rounding import Number

# A line of LaTeX's small type holds about so many characters, and a gap between columns two.
LATEX_LINE, LATEX_GAP, LATEX_CELL = 78, 2, 30
LATEX_PREAMBLE = "% These tables need \\usepackage{longtable} and \\usepackage[T1]{fontenc}.\n"


class Column(NamedTuple):
    texts: list[str]  # the header first
    numeric: bool

    @property
    def width(self) -> int:
        return max(map(len, self.texts))


def _columns(table: Section) -> list[Column]:
    """The columns as text, with each estimate's error joined to it."""
    found: list[Column] = []
    for own in zip(table.headers, *table.rows, strict=True):
        texts = [cell_text(str(each)) for each in own]
        if own[0] == ERRORS and found:
            joined = zip(found[-1].texts[1:], texts[1:], strict=True)
            found[-1].texts[1:] = [" ".join(pair).strip() for pair in joined]
        else:
            found.append(Column(texts, any(isinstance(each, Number) for each in own)))
    return found


def _tabulated(columns: Sequence[Column], style: str) -> str:
    headers, *rows = zip(*(own.texts for own in columns), strict=True)
    sides = ["right" if own.numeric else "left" for own in columns] if rows else None
    return tabulate(rows, headers, style, disable_numparse=True, colalign=sides)


def _markdown(table: Section) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[][\\`*_|<>&~$#]", r"\\\g<0>", cell_text(text))

    columns = [own._replace(texts=list(map(escaped, own.texts))) for own in _columns(table)]
    parts = f"**{escaped(table.title)}**", _tabulated(columns, "pipe"), *map(escaped, table.notes)
    return "\n\n".join(parts) + "\n"


def _within_the_page(columns: Sequence[Column]) -> Iterator[list[Column]]:
    """A wide table goes on in further parts, each with the leading columns that name its rows."""
    count = next((j for j, own in enumerate(columns) if own.numeric), 0)
    stubs = list(columns[: max(1, min(count, 3))])
    part = stubs.copy()
    for column in columns[len(stubs) :]:
        width = sum(min(own.width, LATEX_CELL) + LATEX_GAP for own in (*part, column))
        if width > LATEX_LINE and len(part) > len(stubs):
            yield part
            part = stubs.copy()
        part.append(column)
    yield part


def _latex(table: Section) -> str:
    def escaped(text: str) -> str:
        lines = tabulate([[cell_text(text) or " "]], tablefmt="latex", disable_numparse=True)
        return lines.splitlines()[2].removesuffix(r"\\").strip()

    def kind(column: Column) -> str:
        wrapped = f"p{{{LATEX_CELL / LATEX_LINE:.2f}\\linewidth}}"
        return wrapped if column.width > LATEX_CELL else "r" if column.numeric else "l"

    lines = [r"\begingroup\small\setlength{\tabcolsep}{4pt}"]
    for k, part in enumerate(_within_the_page(_columns(table))):
        body = _tabulated(part, "latex_longtable").partition("\n")[2]
        lines.append(rf"\begin{{longtable}}{{{''.join(map(kind, part))}}}")
        if k:
            lines.insert(-1, r"\addtocounter{table}{-1}")
        title = escaped(table.title) + " (continued)" * bool(k)
        # A row that began with one of these would be read as an option of the line break before it.
        lines += [rf"\caption[]{{{title}}}\\", re.sub(r"(?m)^ *(?=[\[*])", " {}", body)]
    lines += [rf"\noindent {escaped(note)}\par" for note in table.notes]
    return "\n".join([*lines, "\\endgroup\n"])


def tables_format(path: PathLike) -> str:
    return format_of(path, "tables", ".xlsx", ".tex", ".md")


def write_sections(path: PathLike, tables: Sequence[Section]) -> None:
    suffix = tables_format(path)
    if suffix == ".tex":  # which numbers them itself
        return write_text(path, "\n".join([LATEX_PREAMBLE, *map(_latex, tables)]))
    titles = (f"Table {number}. {own.title}".strip() for number, own in enumerate(tables, 1))
    tables = [replace(own, title=title) for own, title in zip(tables, titles, strict=True)]
    if suffix == ".md":
        return write_text(path, "\n".join(map(_markdown, tables)))
    from .workbook import write_workbook

    with replacing(path) as scratch:
        write_workbook(scratch, tables)


def write_tables(path: PathLike, *results: object) -> None:
    """Write results as numbered tables, whole, and rounded as a journal would print them.

    Args:
        path: Its ending decides the format: .xlsx, .tex or .md. A workbook has a sheet for each
            table, and keeps every digit behind those that it shows.
        *results: Fits, selections, the results of `relate`, pandas frames, or anything that has
            `to_frame`. A pair (title, result) gives a table a title of your own.
    """
    tables_format(path)
    require_writable(path)
    if not results:
        raise InputError("There is nothing to write. Give results after the path, such as a fit.")
    write_sections(path, [own for result in results for own in tables_of(result)])
