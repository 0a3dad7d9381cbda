"""Learn what each column of a file holds, in order to ask whether a row at an end is like it."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from .cells.codes import Codes
from .cells.numbers import SHEET_ERROR, is_missing, parse_numbers, resembles_number
from .cells.quantities import split_quantity

NUMBER = "0"
SAMPLED_CELLS, END_ROWS, MOST_HEAD_ROWS, FEW_VALUES = 40_000, 12, 5, 12
WORD_AMONG_NUMBERS = 1e-6  # its chance
LONGEST_ANSWER, FAR = 6, 5  # in words; in ranges of a column


class Likeness(NamedTuple):
    """How a row compares with the others."""

    usual: int  # its cells that their columns hold elsewhere
    novel: float  # the others, each weighted by how rarely its column shows something new
    chance: float  # that a row of data would be so novel

    @property
    def lead(self) -> int:
        """Positive if the row is more like data than not, and negative if less."""
        return round(self.usual - self.novel)


class Body:
    """The kinds of cell in each column. All numbers are one kind, and each word is its own."""

    def __init__(self, rows: Sequence[list[str]], width: int, codes: Codes) -> None:
        self.codes, self.kind = codes, cache(self._kind)
        inner = rows[END_ROWS:-END_ROWS]
        inner = inner[:: 1 + len(inner) * width // SAMPLED_CELLS]
        sampled = [*rows[:END_ROWS], *inner, *rows[max(END_ROWS, len(rows) - END_ROWS) :]]
        self.rows = [cells for cells in sampled if len(cells) == width]
        self.kinds = self._counted(self.rows, width)
        self.anywhere = sum(self.kinds, Counter[str]())
        # Good and Turing's estimate of the chance of something new: the share of kinds seen once.
        margin = min(len(self.rows) // 2, MOST_HEAD_ROWS)
        middle = self._counted(self.rows[margin : len(self.rows) - margin // 3], width)
        self.novelty = [
            WORD_AMONG_NUMBERS
            if 2 * kinds[NUMBER] > kinds.total() and not self._repeats_words(kinds)
            else (list(kinds.values()).count(1) + 1) / (kinds.total() + 1)
            for kinds in middle
        ]

    def _kind(self, cell: str) -> str:
        """Empty for a missing cell. Digits are all alike, so that dates are one kind."""
        text = cell.strip()
        if is_missing(text) or SHEET_ERROR.fullmatch(text):
            return ""
        if resembles_number(text):
            return NUMBER
        if quantity := split_quantity(text):
            return f"{NUMBER} {quantity.unit}"
        return "" if self.codes.match(text) else re.sub(r"\d+", NUMBER, text.casefold())

    def _counted(self, rows: Sequence[list[str]], width: int) -> list[Counter[str]]:
        return [Counter(filter(None, (self.kind(row[j]) for row in rows))) for j in range(width)]

    @staticmethod
    def _repeats_words(kinds: Counter[str]) -> bool:
        return any(count > 1 for kind, count in kinds.items() if kind != NUMBER)

    def _copies(self, cells: list[str]) -> int:
        """The rows that do not vouch for this one: itself, and the repeats of a header."""
        copies = self.rows.count(cells)
        header_like = len(set(cells)) == len(cells) > 1 and copies <= max(2, len(self.rows) / 10)
        return max(copies, 1) if header_like else 1

    def likeness(self, cells: list[str]) -> Likeness:
        own, kinds = self._copies(cells), list(map(self.kind, cells))
        usual, chances = 0, []
        for kind, column, novelty in zip(kinds, self.kinds, self.novelty, strict=False):
            if not kind:
                continue
            if column[kind] > own:
                # A column of ticks may be named by the very text that it holds.
                usual += kind == NUMBER or len(column) > 1
            elif kind == NUMBER or self.anywhere[kind] <= own * kinds.count(kind):
                chances.append(novelty)  # a word that another question has is no surprise
        return Likeness(usual, len(chances) - sum(chances), prod(chances))

    def knows(self, cells: list[str]) -> bool:
        """Whether the first cell of a row is a word that other rows have too."""
        kinds, own = list(map(self.kind, cells)), self._copies(cells)
        elsewhere = self.anywhere[kinds[0]] - own * kinds.count(kinds[0])
        return self.kinds[0][kinds[0]] > own or elsewhere > 1  # once may be a column's name

    def is_wordy(self, cells: list[str]) -> bool:
        """Whether the first cell is longer than an answer, or than any name in a column of them."""
        names = (row[0] for row in self.rows[1:] if any(map(str.strip, row[1:])))
        longest = max(map(len, map(str.split, names)), default=0)
        return len(cells[0].split()) > (longest if self.novelty[0] > 0.5 else LONGEST_ANSWER)

    def far_numbers(self, cells: list[str]) -> int:
        """How many numbers a row has, if all are whole and far from their columns, as years are."""
        places = [j for j, cell in enumerate(cells) if self.kind(cell) == NUMBER]
        for j in places:
            others = [row[j].replace(",", ".") for row in self.rows if row != cells]
            values = parse_numbers(others, ".")[0]
            values = values[np.isfinite(values)]
            if not (cells[j].strip().isdecimal() and len(values) > END_ROWS):
                return 0
            if abs(int(cells[j]) - values.mean()) <= FAR * (1 + np.ptp(values)):
                return 0
        return len(places)

    def are_answers(self, cells: list[str]) -> bool:
        """Whether each cell after the first is one of its column's few values."""
        others = [row for row in self.rows if row != cells]
        columns = ({row[j].strip() for row in others} | {""} for j in range(1, len(self.kinds)))
        pairs = zip(cells[1:], columns, strict=False)
        return all(cell.strip() in values and len(values) <= FEW_VALUES for cell, values in pairs)
