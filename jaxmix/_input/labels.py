"""Labels of any type as component numbers."""

from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .arrays import is_missing

UNCLASSIFIED = -1
Labels = ArrayLike | Sequence[Hashable]


def _is_unclassified(label: object) -> bool:
    return is_missing(label) or label in (UNCLASSIFIED, "", "-1")


def encode_labels(
    raw: object, n: int, what: str, g: int | None = None, known: Sequence[Hashable] = ()
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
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
        seen: dict[Hashable, int] = {}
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
