"""Whatever has names for its columns, in a form that is matched by those names."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from .._errors import InputError
from .arrays import Frame, TableLike, library_of
from .per_row.matching import matched

if TYPE_CHECKING:
    import pandas
    import pyarrow


def _from_arrow(table: "pyarrow.Table") -> dict[str, object]:
    import pyarrow

    def cells(column: pyarrow.ChunkedArray) -> object:
        ordered = pyarrow.types.is_dictionary(column.type)
        return column.to_pandas() if ordered else column.to_numpy(zero_copy_only=False)

    names = table.column_names
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two columns are named {twice[0]!r}. Rename one of them.")
    indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return {name: cells(table[name]) for name in names if name not in indexes}


def _is_single(value: object) -> bool:
    return isinstance(value, str) or not isinstance(value, Iterable)


def _fields(row: object) -> Mapping[str, object] | None:
    """Of one row that names them: a mapping of single values, a named tuple, or a record."""
    if isinstance(row, np.void) and row.dtype.names:
        return dict(zip(row.dtype.names, row.item(), strict=True))
    if isinstance(row, tuple) and hasattr(row, "_asdict"):
        row = row._asdict()
    single = isinstance(row, Mapping) and row and all(map(_is_single, row.values()))
    return cast(Mapping[str, object], row) if single else None


def by_name(X: TableLike) -> TableLike:
    """Arrow tables, record arrays and named rows as mappings of columns, and the rest as it is."""
    if library_of(X) in ("pandas", "polars"):
        return X
    if isinstance(X, np.ndarray) and X.dtype.names:
        return {name: np.atleast_1d(X[name]) for name in X.dtype.names}
    arrow = sys.modules.get("pyarrow")
    if arrow and isinstance(X, arrow.Table | arrow.RecordBatch):
        return cast(TableLike, _from_arrow(X))
    rows = X if isinstance(X, list) and X else [X]
    if (first := _fields(rows[0])) is None:
        return matched(X, None, "the column ") if isinstance(X, Mapping) else X
    fields = [_fields(row) or {} for row in rows]
    for i, row in enumerate(fields):
        if row.keys() != first.keys():
            raise InputError(f"Row {i} has other fields than row 0. Give each the same columns.")
    return cast(TableLike, {name: [row[name] for row in fields] for name in first})


def new_rows_by_name(Y: TableLike, columns: Sequence[str]) -> TableLike:
    """As `by_name`. A pandas series is one row if its index holds names, and else one column."""
    if library_of(Y) != "pandas" or isinstance(Y, Frame):
        return by_name(Y)
    series = cast("pandas.Series", Y)
    names = list(map(str, series.index))
    named = set(columns) <= set(names) and str(series.name) not in columns
    if named or (len(columns) > 1 and any(isinstance(key, str) for key in series.index)):
        return series.to_frame().T.infer_objects()
    return Y
