"""The errors and the warning that every layer raises."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Self, SupportsInt

from ._display import listed

WRAPPERS = ("jaxmix", "contextlib", "functools")


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the cure."""


class FitError(RuntimeError):
    """The input was sound but gave no usable result. The message says what to try."""


class FitWarning(UserWarning):
    """A result was returned that deserves a second look."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in WRAPPERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class AboutRows(str):
    """A message that names some rows by their numbers, which the command retells as lines."""

    rows: list[int]
    around: tuple[str, str]  # the text before the numbers, and after them

    @classmethod
    def of(cls, before: str, rows: Iterable[SupportsInt], after: str, column: str = "") -> Self:
        """`before` is empty if the rows begin the sentence, and `column` is a column's title."""
        numbers, place = list(map(int, rows)), f", column {column}" if column else ""
        message = cls(_retold(before, "row", numbers, f"{place} (counting from 0){after}"))
        message.rows, message.around = numbers, (before, place + after)
        return message

    def retold(self, noun: str, numbers: Sequence[int]) -> str:
        return _retold(self.around[0], noun, numbers, self.around[1])


def _retold(before: str, noun: str, numbers: Sequence[int], after: str) -> str:
    named = f"{noun}{'s' if len(numbers) > 1 else ''} {listed(list(map(str, numbers)))}{after}"
    return before + named if before else named[0].upper() + named[1:]


def row_error(fault: str, row: SupportsInt, cure: str, column: str = "") -> InputError:
    """The error "<fault> at row 3, column 'a' (counting from 0). <cure>"."""
    return InputError(AboutRows.of(f"{fault} at ", [row], f". {cure}", column))
