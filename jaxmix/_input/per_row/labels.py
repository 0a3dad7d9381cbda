"""Labels of any type as the numbers of components, and categories as those of their levels."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import filterfalse
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import first_true
from ..._display import listed
from ..._errors import InputError, row_error
from ..._records.sample import Sample
from ..arrays import declared_order, is_missing, plain_array

UNCLASSIFIED = -1
Labels = ArrayLike | Sequence[Hashable]


def _is_unclassified(label: object) -> bool:
    return is_missing(label) or label == UNCLASSIFIED or str(label).strip() in ("", "-1")


def encode_labels(
    raw: object, n: int, what: str, g: int | None = None, known: Sequence[Hashable] = ()
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Codes (n,), -1 for unclassified, and the label that each code stands for.

    Whole numbers below g are their own codes. Other numbers are taken in increasing order, a
    categorical or an enum in its declared order, and text in order of first appearance.
    """
    try:
        labels = np.asarray(raw) if hasattr(raw, "dtype") else np.array(raw, object)
    except ValueError:
        labels = np.empty(())
    if labels.shape != (n,):
        raise InputError(
            f"{what} must have one entry for each of {n} rows, not shape {labels.shape}."
        )
    if labels.dtype.kind in "biuf":
        values, positions = np.unique(labels, return_inverse=True)
        distinct = values.tolist()
    else:
        seen: dict[Hashable, int] = {}
        try:
            entries = (None if is_missing(label) else label for label in labels.tolist())
            positions = np.array([seen.setdefault(label, len(seen)) for label in entries], int)
        except TypeError:
            raise InputError(f"{what} must hold single labels, such as numbers or text.") from None
        distinct = [label.item() if isinstance(label, np.generic) else label for label in seen]
    classes = [label for label in distinct if not _is_unclassified(label)]
    if known and set(classes) >= set(known):
        classes = [*known, *(label for label in classes if label not in known)]
    elif declared := declared_order(raw):
        classes = [label for label in declared if label in classes]
    elif all(isinstance(label, Real) for label in classes):
        classes.sort()
        if g is not None and classes and set(classes) <= set(range(g)):
            classes = list(range(int(classes[-1]) + 1))
    if g is not None and len(classes) > g:
        shown = ", ".join(map(repr, classes[:6])) + (", ..." if len(classes) > 6 else "")
        raise InputError(
            f"{what} has {len(classes)} different labels ({shown}) for {g} components. "
            "Ask for more components, or merge labels."
        )
    code_of = {label: code for code, label in enumerate(classes)}
    codes = [UNCLASSIFIED if _is_unclassified(label) else code_of[label] for label in distinct]
    return np.array(codes, np.int32)[positions], tuple(classes)


def _as_level(value: object) -> Hashable:
    """The value in a type that a saved model can hold, or None if it is missing."""
    if is_missing(value) or (isinstance(value, str) and not value):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and np.isfinite(value):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else str(value)


def _is_blank(entry: Hashable) -> bool:
    return entry is None or not str(entry).strip()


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
    declared = {_as_level(level): i for i, level in enumerate(declared_order(raw))}
    levels = sorted(
        filterfalse(_is_blank, set(entries)),
        key=lambda level: (declared.get(level, len(declared)), isinstance(level, str), level),
    )
    numbers = {level: i for i, level in enumerate(levels)}
    return np.array([numbers.get(entry, np.nan) for entry in entries], float)[places], tuple(levels)


def level_numbers(
    raw: object, levels: Sequence[Hashable], title: str, what: str, strict: bool = True
) -> np.ndarray:
    """Number the levels of new rows. A file may spell as text what the fit saw as a number.

    A level that the fit never saw is refused if `strict`, and is otherwise missing.
    """
    entries, places = _distinct(raw, title)
    spelt = {
        str(level).upper() if isinstance(level, bool) else str(level): i
        for i, level in enumerate(levels)
    }
    known, unseen = {level: i for i, level in enumerate(levels)}, -1 if strict else np.nan

    def number(entry: Hashable) -> float:
        text = str(entry)
        text = text.upper() if text not in spelt and text.upper() in ("TRUE", "FALSE") else text
        return known.get(entry, np.nan if _is_blank(entry) else spelt.get(text, unseen))

    numbers = np.array(list(map(number, entries)), float)[places]
    if (row := first_true(numbers == -1)) is not None:
        raise row_error(
            f"{what} has {entries[places[row]]!r}",
            row,
            f"That is a level that the fit never saw: it knows {listed(list(map(repr, levels)))}. "
            "Correct it, or make it missing.",
            title,
        )
    return numbers


def with_classes(sample: Sample, classes: tuple[Hashable, ...]) -> Sample:
    """The sample with its known labels numbered in that order. A file may spell them as text."""
    if sample.labels is None:
        return sample
    places = {str(_as_level(label)): code for code, label in enumerate(classes)}
    spelt = [str(_as_level(label)) for label in sample.classes]
    if unknown := [label for label in spelt if label not in places]:
        raise InputError(f"The fit had no known label {unknown[0]!r}. Give it its own labels.")
    codes = np.array([*(places[label] for label in spelt), UNCLASSIFIED], np.int32)
    return replace(sample, labels=codes[sample.labels], classes=classes)
