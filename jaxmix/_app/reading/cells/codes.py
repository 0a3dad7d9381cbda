"""Codes that stand for a missing cell, such as 999 or *, as the user has declared them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._records.codes import spelt
from .numbers import is_number, parse_numbers, trimmed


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
        def values_of(codes: Sequence[str]) -> list[float]:
            return parse_numbers([code for code in codes if is_number(code, ".")], ".")[0].tolist()

        values, kept = tuple(values_of(declared)), [*kept, *map(spelt, values_of(kept))]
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
