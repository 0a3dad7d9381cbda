"""Numbers with as many digits as a journal would print."""

from collections.abc import Iterable
from math import floor, isfinite, log10
from numbers import Real
from typing import NamedTuple

import numpy as np

MOST_DECIMALS, LARGEST_PLAIN, LEAST_P = 7, 1e12, 0.001


class Number(NamedTuple):
    """A value and how to show it. A workbook keeps all its digits behind those that are shown."""

    value: float
    decimals: int
    style: str = ""  # "p" for a p-value, or "error" for one that goes in brackets

    @property
    def _scientific(self) -> bool:
        return (
            bool(self.value and self.decimals > MOST_DECIMALS) or abs(self.value) >= LARGEST_PLAIN
        )

    @property
    def _digits(self) -> int:
        """The decimals of the mantissa, in scientific notation."""
        return min(max(self.decimals + magnitude(self.value), 1), 4 if self.decimals < 1 else 14)

    def __str__(self) -> str:
        if self.style == "p" and self.value < LEAST_P:
            return f"<{LEAST_P}"
        spec = (
            f".{self._digits}e" if self._scientific else f"z,.{min(self.decimals, MOST_DECIMALS)}f"
        )
        return f"({self.value:{spec}})" if self.style == "error" else f"{self.value:{spec}}"

    @property
    def number_format(self) -> str:
        """The same in a spreadsheet's terms."""
        if self.style == "p":
            return f'[<{LEAST_P}]"<{LEAST_P}";0.000'
        plain = f"#,##0.{'0' * self.decimals}".rstrip(".")
        code = f"0.{'0' * self._digits}E+00" if self._scientific else plain
        return f"\\({code}\\)" if self.style == "error" else code


Cell = Number | str


def magnitude(value: float) -> int:
    return floor(log10(abs(value))) if value and isfinite(value) else 0


def is_figure(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)


def cell(value: object, decimals: int, style: str = "") -> Cell:
    """A missing value is blank, and whatever is no finite number is text."""
    if isinstance(value, Real) and is_figure(value):
        return Number(float(value), decimals, style)
    return "" if value is None or value != value else str(value)


def decimals_by_errors(errors: Iterable[float], values: Iterable[float]) -> int:
    """Enough for two digits of the typical error; or if there is none, as the values need."""
    known = sorted(error for error in errors if is_figure(error) and error > 0)
    return max(0, 1 - magnitude(known[len(known) // 2])) if known else decimals_by_size(values)


def decimals_by_size(values: Iterable[object]) -> int:
    """None for whole numbers. Otherwise three digits of the typical value, and at least two."""
    sizes = np.abs(np.array(list(filter(is_figure, values)), float))
    if (sizes == sizes.round()).all():
        return 0
    return max(2, 2 - magnitude(float(np.median(sizes[sizes > sizes.max() / 100]))))
