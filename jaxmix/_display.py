"""Titled tables and notes that render as text or as HTML. Nothing here prints."""

from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from itertools import accumulate
from numbers import Integral, Real
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame


def cell_text(value: object) -> str:
    if value is None or (isinstance(value, Real) and value != value):
        return "-"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{value:.5g}"
    # Control characters in a user's names could otherwise drive the terminal.
    return "".join(c if c.isprintable() else " " for c in str(value))


def listed(names: Sequence[str], most: int = 8, separator: str = ", ") -> str:
    return separator.join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def briefly(names: Sequence[str], room: int = 160, separator: str = ", ") -> str:
    """As many as fit in about so many characters, and at least the start of the first."""
    most = bisect(list(accumulate(len(name + separator) for name in names[:room])), room)
    first = [name if len(name) <= room else f"{name[:room]}..." for name in names[:1]]
    return listed([*first, *names[1:]], max(1, most), separator)


def with_error(value: float, error: float) -> str:
    """A value to five digits, or to as many more as its error calls for."""
    # The mean of a pile of zeros comes back from working units with a rounding error.
    digits, value = 5, 0.0 if abs(value) < 1e-9 * error else value
    while digits < 15 and abs(value) > error * 10 ** (digits - 2) > 0:
        digits += 1
    return f"{value:.{digits}g}"


@dataclass(frozen=True)
class Section:
    title: str
    headers: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        from textwrap import fill

        from tabulate import tabulate

        parts = [cell_text(self.title)] if self.title else []
        if self.rows:
            cells = [[cell_text(value) for value in row] for row in self.rows]
            align = ["right" if numeric else "left" for numeric in self._numeric_columns()]
            headers = [cell_text(header) for header in self.headers]
            parts.append(tabulate(cells, headers, disable_numparse=True, colalign=align))
        return "\n".join(parts + [fill(cell_text(note), 100) for note in self.notes])

    def html(self) -> str:
        parts = [f"<h3>{escape(self.title)}</h3>"] if self.title else []
        if self.rows:
            sides = ["right" if numeric else "left" for numeric in self._numeric_columns()]

            def line(tag: str, values: Sequence[object]) -> str:
                cells = (
                    f'<{tag} style="text-align:{side}">{escape(cell_text(value))}</{tag}>'
                    for value, side in zip(values, sides, strict=True)
                )
                return f"<tr>{''.join(cells)}</tr>"

            head = f"<thead>{line('th', self.headers)}</thead>" if self.headers else ""
            body = "".join(line("td", row) for row in self.rows)
            parts.append(f'<div class="table"><table>{head}<tbody>{body}</tbody></table></div>')
        return "\n".join(parts + [f"<p>{escape(note)}</p>" for note in self.notes])

    def _numeric_columns(self) -> list[bool]:
        return [
            all(cell_text(value)[:1] in "-0123456789" for value in column)
            for column in zip(*self.rows, strict=True)
        ]


class Summary(str):
    """Text that a prompt shows without quotes, and a notebook as tables."""

    _html: str

    @classmethod
    def of(cls, sections: Sequence[Section]) -> "Summary":
        summary = cls("\n\n".join(section.text() for section in sections))
        summary._html = "\n".join(section.html() for section in sections)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Displayable:
    """A result that prints as its sections."""

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def summary(self) -> Summary:
        """The result as readable tables."""
        return Summary.of(self._sections())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def data_frame(rows: Iterable[object], columns: Sequence[str] | None = None) -> "DataFrame":
    import pandas

    return pandas.DataFrame(list(rows), columns=None if columns is None else list(columns))
