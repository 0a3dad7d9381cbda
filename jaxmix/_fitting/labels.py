"""Labels of any type as component numbers, and the best matching of two labellings."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._errors import InputError
from .arrays import is_missing

UNCLASSIFIED = -1


def _is_unclassified(label: Any) -> bool:
    return is_missing(label) or label in (UNCLASSIFIED, "", "-1")


def encode_labels(
    raw: Any, n: int, what: str, g: int | None = None, known: Sequence[Any] = ()
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Codes (n,), -1 for unclassified, and the label that each code stands for.

    Whole numbers below g are their own codes. Other numbers are taken in increasing order, a
    pandas categorical in the order of its categories, and text in order of first appearance.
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
        seen: dict[Any, int] = {}
        try:
            entries = (None if is_missing(label) else label for label in labels.tolist())
            positions = np.array([seen.setdefault(label, len(seen)) for label in entries], int)
        except TypeError:
            raise InputError(f"{what} must hold single labels, such as numbers or text.") from None
        distinct = [label.item() if isinstance(label, np.generic) else label for label in seen]
    classes = [label for label in distinct if not _is_unclassified(label)]
    categories = getattr(getattr(raw, "dtype", None), "categories", None)
    if known and set(classes) >= set(known):
        classes = [*known, *(label for label in classes if label not in known)]
    elif categories is not None and not hasattr(raw, "to_physical"):
        classes = [label for label in categories.tolist() if label in classes]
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


def cross_table(
    first: np.ndarray, second: np.ndarray, shape: tuple[int, int], weights: np.ndarray | None = None
) -> np.ndarray:
    cells = np.bincount(first * shape[1] + second, weights, shape[0] * shape[1])
    return cells.reshape(shape).astype(float)


def best_matching(agreement: np.ndarray) -> np.ndarray:
    """For a stack of square tables, the column matched to each row. Ties keep the given order."""
    g = agreement.shape[-1]
    order = np.broadcast_to(np.arange(g), agreement.shape[:-1]).copy()
    diagonal = np.diagonal(agreement, 0, -2, -1)
    if g == 2:
        order[2 * diagonal.sum(-1) < agreement.sum((-2, -1)) * (1 - 1e-12)] = (1, 0)
        return order
    settled = (diagonal >= agreement.max(-1)).all(-1) | (diagonal >= agreement.max(-2)).all(-1)
    for index in map(tuple, np.argwhere(~settled)):
        from scipy.optimize import linear_sum_assignment

        rows, columns = linear_sum_assignment(agreement[index], maximize=True)
        if agreement[index][rows, columns].sum() > diagonal[index].sum() * (1 + 1e-12):
            order[index] = columns
    return order
