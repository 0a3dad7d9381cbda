"""Match whatever has an entry for each row to the rows, by a pandas index wherever both have one.

Weights, labels, exposures, a survey's design, covariates and true classes all come through here.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import is_dataclass, replace
from typing import TYPE_CHECKING, TypeVar, cast

from ..._errors import InputError
from ..arrays import library_of

if TYPE_CHECKING:
    from pandas import Index, Series

Given = TypeVar("Given")
RowNames = Sequence[Hashable] | None


def _map_indexed(function: Callable[["Series", str], object], given: Given, what: str) -> Given:
    """Apply a function to each pandas object, alone or within mappings and records."""
    if library_of(given) == "pandas" and hasattr(given, "index"):
        return cast(Given, function(cast("Series", given), what))
    if isinstance(given, Mapping):
        titles = {key: f"{what}[{key!r}]" if what else key for key in given}
        return cast(Given, {k: _map_indexed(function, v, titles[k]) for k, v in given.items()})
    if is_dataclass(given) and not isinstance(given, type):
        return replace(given, **_map_indexed(function, vars(given), what))
    return given


def _only_counts(index: "Index") -> bool:
    """Whether it is 0, 1, 2, ..., which pandas gives to rows that have lost their names."""
    return list(index) == list(range(len(index)))


def _in_order(given: "Series", what: str, row_names: Sequence[Hashable]) -> "Series":
    from pandas import Index

    # The elements of a long table are named by text, whatever the type of their column.
    rows = Index(row_names)
    theirs = given.index.map(str) if isinstance(row_names, tuple) else given.index
    if theirs.equals(rows) or list(theirs) == list(rows):
        return given
    reset = _only_counts(rows) or (_only_counts(given.index) and len(given) == len(rows))
    if rows.is_unique and theirs.is_unique and not reset and rows.isin(theirs).all():
        return given.iloc[theirs.get_indexer(rows)]
    pairs = enumerate(zip(theirs, rows, strict=False))
    where = next(
        (f"at position {i} it has {a!r}, and they have {b!r}" for i, (a, b) in pairs if a != b),
        f"it has {len(given)} entries, and needs one for each of {len(rows)} rows",
    )
    raise InputError(
        f"The index of {what} is not that of the rows: {where}. To match them by index, give "
        ".reindex(X.index); to match them by position, give .to_numpy()."
    )


def matched(given: Given, row_names: RowNames, what: str = "") -> Given:
    """`given` with every pandas object in it put in the order of the rows.

    An index that only counts may have been reset, so it is never used to reorder anything. Rows
    without names go by position, and then all the indexes in `given` must be the same.
    """
    if row_names is not None:
        return _map_indexed(lambda each, title: _in_order(each, title, row_names), given, what)
    indexes: dict[str, Index] = {}
    _map_indexed(lambda each, title: indexes.setdefault(title, each.index), given, what)
    first = next(iter(indexes), "")
    for title, index in indexes.items():
        if not index.equals(indexes[first]):
            raise InputError(
                f"{first} and {title} have different indexes, so their rows may not correspond. "
                "Put them in one frame first; or to match them by position, give .to_numpy()."
            )
    return given
