"""Read a table whose columns may be of several families, and some of them categories."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, cast

import numpy as np

from .._display import briefly
from .._errors import InputError
from .._families import for_columns, kind_of, kinds_of
from .._records.kinds import NORMAL, Kind
from .._records.layout import Layout
from .arrays import (
    Frame,
    Numbers,
    TableLike,
    as_floats,
    as_matrix,
    declared_order,
    frame_column,
    raw_columns,
    read_numbers,
    require_room,
)
from .per_row.denominators import column_number
from .per_row.labels import level_numbers, read_levels

if TYPE_CHECKING:
    from .._families.density.distribution import Distribution

OneFamily: TypeAlias = "str | Distribution | type | Kind"  # the class is NumPyro's
FamilyChoice: TypeAlias = (
    "OneFamily | Mapping[str, OneFamily] | Mapping[int, OneFamily] | Sequence[OneFamily]"
)


def _by_column(family: object) -> TypeGuard[Collection[object]]:
    return isinstance(family, Collection) and not isinstance(family, str)


def _stacked(columns: Sequence[np.ndarray]) -> np.ndarray:
    if not columns or any(each.shape != (len(columns[0]),) for each in columns):
        raise InputError("The table needs at least one column, and all of one length.")
    require_room((len(columns[0]), len(columns)))
    return np.stack(columns, 1, dtype=float)


def families_by_column(
    family: FamilyChoice, layout: Layout, usual: Sequence[str] = ()
) -> Iterable[object]:
    """A family for each column.

    Those that a mapping leaves out have their `usual`, or are normal.
    """
    if isinstance(family, Mapping):
        chosen = {
            column_number(key, layout.columns, "family"): name for key, name in family.items()
        }
        return tuple(chosen.get(j, usual[j] if usual else "normal") for j in range(layout.p))
    if not _by_column(family):
        return (family,) * layout.p
    if len(family) != layout.p:
        raise InputError(f"family has {len(family)} entries for {layout.p} columns. Give one each.")
    return tuple(family)


def resolved(family: FamilyChoice) -> tuple[FamilyChoice, list[Kind]]:
    """The choice with any densities traced once for many tables, and the kinds that it
    could give.
    """
    if not _by_column(family):
        return (kind := kind_of(family)), [kind]
    kinds = kinds_of(family.values() if isinstance(family, Mapping) else family)
    same = dict(zip(family, kinds, strict=True)) if isinstance(family, Mapping) else kinds
    return cast(FamilyChoice, same), [
        *kinds,
        *([NORMAL] if not any(kind.correlated for kind in kinds) else []),
    ]


def _require_order(raw: object, levels: Sequence[Hashable], title: str) -> None:
    if len(levels) > 2 and any(isinstance(x, str) for x in levels) and not declared_order(raw):
        raise InputError(
            f"Column {title} is ordinal, but its levels are text, which has no order: "
            f"{briefly(list(map(repr, levels)))}. Code them as numbers, or declare their order "
            "with a pandas Categorical or a polars Enum."
        )


def item_pairs(given: object, layout: Layout) -> tuple[tuple[int, int], ...]:
    """The numbers of the columns in each of a caller's associations."""
    pairs = [] if given is None else list(given) if _by_column(given) else [given]
    if not all(_by_column(pair) and len(pair) == 2 for pair in pairs):
        raise InputError(
            f"associations must list pairs of columns, such as [('q1', 'q2')], not {given!r}."
        )
    found = {
        tuple(
            sorted(
                column_number(key, layout.columns, "associations")
                for key in cast(Iterable[object], pair)
            )
        )
        for pair in pairs
    }
    for j, k in found:
        if j == k or min(len(layout.categorical.get(each, ())) for each in (j, k)) < 2:
            raise InputError(
                f"associations names {layout.titles[j]} and {layout.titles[k]}. Name two different "
                "columns that are categorical or ordinal, and that have at least two levels."
            )
    return tuple((j, k) for j, k in sorted(found))


def read_table(
    X: TableLike, family: FamilyChoice, set_aside: Collection[str], copy: bool
) -> tuple[Numbers, Layout]:
    """Read the table's numbers and its layout, without the columns that are `set_aside`."""
    if not (_by_column(family) or set_aside or (kind := kind_of(family)).categorical):
        numbers = read_numbers(X, copy=copy)
        numbers = numbers._replace(values=as_matrix(numbers.values, "X"))
        layout = Layout.of(numbers.columns, numbers.values.shape[1])
        return numbers, replace(layout, kinds=for_columns((kind,) * layout.p))
    raw, names = raw_columns(X, "X")
    if set_aside and not names and isinstance(X, Frame):  # pandas numbered them
        names = tuple(map(str, X.columns))
    if names:
        raw = [column for column, name in zip(raw, names, strict=True) if name not in set_aside]
        names = tuple(name for name in names if name not in set_aside)
    layout = Layout.of(names, len(raw))
    kinds = for_columns(kinds_of(families_by_column(family, layout)))
    columns, roundings = [], [float(np.finfo(float).eps)]
    levels: list[tuple[Hashable, ...]] = [()] * layout.p
    for j, title in enumerate(layout.titles):
        if kinds[j].categorical:
            column, levels[j] = read_levels(raw[j], title)
            if kinds[j].name == "ordinal":
                _require_order(raw[j], levels[j], title)
        else:
            column, rounding = as_floats(raw[j], f"Column {title}")
            roundings.append(rounding)
        columns.append(column)
    layout = replace(layout, kinds=kinds, levels=tuple(levels) if any(levels) else ())
    return Numbers(as_matrix(_stacked(columns), "X"), names, max(roundings)), layout


def with_known_levels(Y: TableLike, layout: Layout) -> np.ndarray:
    """New rows for a layout that has categories, with however many columns they came with."""
    if isinstance(Y, Frame | Mapping) and layout.named:
        raw = [frame_column(Y, name) for name in layout.columns]
    else:
        raw = raw_columns(Y, "Y", layout.p)[0]
    if len(raw) != layout.p:
        return np.zeros((1, len(raw)))
    return _stacked(
        [
            level_numbers(column, levels, title, "Y")
            if levels
            else as_floats(column, f"Column {title}")[0]
            for column, levels, title in zip(raw, layout.levels, layout.titles, strict=True)
        ]
    )
