"""Hand rows back in the kind of table that they came in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from .._input.arrays import Frame, TableLike
from .._records.layout import Layout
from .._records.sample import Container

if TYPE_CHECKING:
    import pandas
    import polars


def _column(layout: Layout, values: np.ndarray, j: int) -> np.ndarray:
    """One column, with levels in place of their numbers."""
    if j not in layout.categorical:
        return values[:, j]
    levels = layout.levels[j]
    plain = len(set(map(type, levels))) == 1 and not isinstance(levels[0], str)
    gaps = np.isnan(values[:, j])
    cells = np.array(levels, None if plain else object)[np.where(gaps, 0, values[:, j]).astype(int)]
    return np.where(gaps, np.nan, cells) if gaps.any() else cells


def as_array(layout: Layout, values: np.ndarray) -> np.ndarray:
    """The cells in the shape that they came in. It holds objects if any level is text."""
    if not layout.levels:
        return layout.cells(values).reshape(-1, *layout.row_shape)
    return np.column_stack([_column(layout, values, j) for j in range(layout.p)])


@dataclass(frozen=True)
class Tables:
    """`original` is the caller's table, if it is at hand, and `values` what was read from it."""

    layout: Layout
    container: Container
    values: np.ndarray
    original: TableLike | None

    def _built(self, columns: Mapping[str, np.ndarray]) -> TableLike:
        kind, index = self.container
        if kind == "dict":
            return dict(columns)
        if kind == "polars":
            import polars

            return cast(
                Frame,
                polars.DataFrame(
                    {k: v.tolist() if v.dtype == object else v for k, v in columns.items()},
                    strict=False,
                ),
            )
        import pandas

        names = list(map(str, () if index is None else index))
        if kind == "series" and self.original is not None and set(columns) <= set(names):  # a row
            given = cast(pandas.Series, self.original).tolist()
            cells = zip(names, given, strict=True)
            return pandas.Series([columns.get(name, [cell])[0] for name, cell in cells], index)
        if kind == "series" and self.layout.p > 1:  # one row, in the model's order
            return pandas.Series([column[0] for column in columns.values()], index)
        frame = pandas.DataFrame(columns, index)
        frame = frame if self.layout.named else frame.set_axis(range(frame.shape[1]), axis=1)
        return frame.iloc[:, 0] if kind == "series" else frame

    def _array(self, values: np.ndarray) -> np.ndarray:
        return values.ravel() if self.container.kind == "vector" else values

    def figures(self, values: np.ndarray) -> TableLike:
        """A number for each cell."""
        if self.container.kind in ("array", "vector"):
            return self._array(values)
        return self._built(dict(zip(self.layout.columns, values.T, strict=True)))

    def filled(self, values: np.ndarray) -> TableLike:
        """A caller's frame keeps its other columns, and those without gaps keep their types."""
        layout, kind = self.layout, self.container.kind
        if kind in ("array", "vector"):
            return self._array(as_array(layout, values))
        columns = [_column(layout, values, j) for j in range(layout.p)]
        if self.original is None or kind == "series":
            sizes = {
                g.name: self.values[:, layout.p + k]
                for k, g in enumerate(layout.denominators)
                if g.name
            }
            return self._built(dict(zip(layout.columns, columns, strict=True)) | sizes)
        keys = list(
            self.original.columns
            if isinstance(self.original, Frame)
            else cast(Mapping, self.original)
        )
        if layout.named:
            keys = [next(key for key in keys if str(key) == name) for name in layout.columns]
        changed = {
            keys[j]: columns[j] for j in np.flatnonzero(np.isnan(self.values[:, : layout.p]).any(0))
        }
        if kind == "pandas":
            return _in_pandas(cast("pandas.DataFrame", self.original), changed)
        if kind == "polars":
            return cast(Frame, _in_polars(cast("polars.DataFrame", self.original), changed))
        return {**cast(Mapping, self.original), **changed}


def _in_pandas(
    frame: "pandas.DataFrame", changed: Mapping[object, np.ndarray]
) -> "pandas.DataFrame":
    import pandas

    frame = frame.copy()
    for key, cells in changed.items():
        dtype = frame[key].dtype
        keeps = isinstance(dtype, pandas.CategoricalDtype) and set(cells.tolist()) <= set(
            dtype.categories
        )
        frame[key] = pandas.Series(cells, frame.index, dtype if keeps else None)
    return frame


def _in_polars(
    frame: "polars.DataFrame", changed: Mapping[object, np.ndarray]
) -> "polars.DataFrame":
    import polars

    def column(name: str, cells: np.ndarray) -> polars.Series:
        dtype, series = frame.schema[name], polars.Series(name, cells.tolist(), strict=False)
        declared = isinstance(dtype, polars.Enum) and set(cells.tolist()) <= set(dtype.categories)
        return series.cast(dtype) if declared or dtype == polars.Categorical else series

    return frame.with_columns(column(str(name), cells) for name, cells in changed.items())
