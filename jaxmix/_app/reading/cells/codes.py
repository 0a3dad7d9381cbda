"""Codes that stand for a missing cell, such as 999 or *: those declared, and those suspected."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .numbers import is_number, parse_numbers, trimmed

_USUAL_CODE = re.compile(r"-?(9+[6-8]?(\.9+|\.25)?|8{2,}|7{2,})|-[1-9]|-1000*")


def _folded(cell: str) -> str:
    return trimmed(cell).casefold()


@dataclass(frozen=True)
class Codes:
    """A column's codes for a missing cell, and the marks to keep as answers instead.

    A code that is a number matches by value, however the cell is written.
    """

    texts: frozenset[str] = frozenset()
    numbers: tuple[float, ...] = ()
    kept: frozenset[str] = frozenset()

    @classmethod
    def of(cls, declared: Sequence[str], kept: Sequence[str] = ()) -> "Codes":
        numbers = [code for code in declared if is_number(code, ".")]
        values = tuple(parse_numbers(numbers, ".")[0].tolist())
        texts, keep = (frozenset(map(_folded, each)) - {""} for each in (declared, kept))
        return cls(texts, values, keep)

    def match(self, cell: str) -> bool:
        return _folded(cell) in self.texts

    def keeps(self, cell: str) -> bool:
        return _folded(cell) in self.kept

    def blanked(self, cells: Sequence[str]) -> Sequence[str]:
        return ["" if self.match(cell) else cell for cell in cells] if self.texts else cells

    def masked(self, values: np.ndarray) -> np.ndarray:
        """The values, with NaN for the codes."""
        if not self.numbers:
            return values
        with np.errstate(over="ignore"):  # -99.9 in float32 is not -99.9 in float64
            coded = np.isin(
                values, np.array(self.numbers, np.result_type(values.dtype, np.float32))
            )
        return np.where(coded, np.nan, values) if coded.any() else values


def suspected_codes(values: np.ndarray) -> list[np.number | int]:
    """Values that repeat far from the rest of their column."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    ends = np.unique(np.r_[:4, len(distinct) - 4 : len(distinct)].clip(0, len(distinct) - 1))
    names = {int(i): f"{distinct[i]:.7g}" for i in ends if len(distinct) > 2}
    # Codes come in families, such as 98 and 99, which must not hide each other.
    usual = [i for i, name in names.items() if _USUAL_CODE.fullmatch(name)]
    found: list[np.number | int] = []
    for i, name in names.items():
        rest = np.delete(np.arange(len(distinct)), [i, *usual])
        if counts[i] < 2 or len(rest) < 2:
            continue
        others = distinct[rest].astype(float)
        gap, span = max(distinct[i] - others[-1], others[0] - distinct[i]), others[-1] - others[0]
        sd = np.sqrt(np.cov(others, fweights=counts[rest]))
        if gap >= (min(span, 4 * sd) if i in usual else 10 * span):
            found.append(
                int(distinct[i]) if "e" not in name and distinct[i] % 1 == 0 else distinct[i]
            )
    return found
