"""Categories of any type as the numbers of their levels."""

from collections.abc import Hashable, Sequence

import numpy as np

from .._errors import InputError
from .arrays import is_missing, plain_array


def _as_level(value: object) -> Hashable:
    """None if missing, and otherwise of a type that a saved model can hold."""
    if is_missing(value) or (isinstance(value, str) and not value):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and np.isfinite(value):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else str(value)


def _distinct(raw: object, title: str) -> tuple[list[Hashable], np.ndarray]:
    """A column's different entries, and which of them each row has."""
    cells = (
        np.array(raw, object)
        if isinstance(raw, list | tuple)
        else plain_array(raw, f"Column {title}")
    )
    if cells.ndim != 1:
        raise InputError(f"Column {title} must hold one category in each row.")
    if cells.dtype.kind != "O":
        values, places = np.unique(cells, return_inverse=True)
        return list(map(_as_level, values.tolist())), places
    seen: dict[Hashable, int] = {}
    try:
        places = np.array([seen.setdefault(cell, len(seen)) for cell in cells.tolist()], np.intp)
    except TypeError:
        raise InputError(f"Column {title} must hold single categories, such as text.") from None
    return list(map(_as_level, seen)), places


def read_levels(raw: object, title: str) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """The numbers, NaN where missing, and the levels: in their declared order, or else sorted."""
    entries, places = _distinct(raw, title)
    levels = sorted(set(entries) - {None}, key=lambda level: (isinstance(level, str), level))
    dtype = getattr(raw, "dtype", None)
    if type(dtype).__name__ in ("CategoricalDtype", "Enum"):
        declared = {_as_level(level): i for i, level in enumerate(getattr(dtype, "categories", ()))}
        levels.sort(key=lambda level: declared.get(level, len(declared)))
    numbers = {level: i for i, level in enumerate(levels)}
    return np.array([numbers.get(entry, np.nan) for entry in entries], float)[places], tuple(levels)


def level_numbers(raw: object, levels: Sequence[Hashable], title: str, what: str) -> np.ndarray:
    """For new rows. A file may spell as text what the fit saw as a number or a truth value."""
    entries, places = _distinct(raw, title)
    spelt = {
        str(level).upper() if isinstance(level, bool) else str(level): i
        for i, level in enumerate(levels)
    }
    known: dict[Hashable, float] = {None: np.nan, **{level: i for i, level in enumerate(levels)}}

    def number(entry: Hashable) -> float:
        text = str(entry)
        text = text.upper() if text not in spelt and text.upper() in ("TRUE", "FALSE") else text
        return known.get(entry, spelt.get(text, -1))

    numbers = np.array(list(map(number, entries)), float)[places]
    for row in np.flatnonzero(numbers == -1)[:1]:
        shown = ", ".join(map(repr, levels[:8])) + ", ..." * (len(levels) > 8)
        raise InputError(
            f"{what} has {entries[places[row]]!r} at row {row}, column {title} (counting from 0), "
            f"a level that the fit never saw: it knows {shown}. Correct it, or make it missing."
        )
    return numbers
