"""Turn what a caller passes, array, list or frame, into float64 with named columns."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeGuard, cast, runtime_checkable

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._arrays import row_chunks
from .._engine.tiling import require_memory
from .._errors import InputError, row_error
from .._records.sample import Container


@runtime_checkable
class Frame(Protocol):
    """A pandas or polars frame."""

    @property
    def columns(self) -> Sequence[Hashable]: ...
    def to_numpy(self) -> np.ndarray: ...
    def __getitem__(self, name: Hashable, /) -> ArrayLike: ...


Columns = Frame | Mapping[str, ArrayLike | Sequence[Hashable]]
TableLike = ArrayLike | Columns
ONLY_NUMBERS = "Pass only numeric columns, or give it the family 'categorical'."


class Numbers(NamedTuple):
    values: np.ndarray
    columns: tuple[str, ...] | None  # None if the caller gave no names
    rounding: float  # the relative rounding error of the type that they came in


def frame_column(frame: Columns, name: str) -> object:
    """The column that prints as `name`, from a frame or a mapping of columns."""
    keys = list(frame.columns if isinstance(frame, Frame) else frame)
    matches = [key for key in keys if str(key) == str(name)]
    if len(matches) > 1:
        raise InputError(f"Two columns are named {name!r}. Rename one of them.")
    if not matches:
        raise InputError(f"There is no column {name!r}. The columns are {[str(k) for k in keys]}.")
    return frame[cast(str, matches[0])]


def is_sharded(raw: object) -> TypeGuard[Array]:
    return isinstance(raw, Array) and not (raw.is_fully_addressable or raw.is_fully_replicated)


def plain_array(raw: object, what: str) -> np.ndarray:
    if is_sharded(raw):
        raise InputError(
            f"{what} is sharded between processes, which only the rows for jm.fit and for "
            "prediction may be. Give every process all of it."
        )
    if hasattr(raw, "toarray"):
        raise InputError(f"{what} is sparse. Pass a dense array, from .toarray().")
    if isinstance(raw, np.ma.MaskedArray) and raw.dtype.kind in "biuf":
        return np.ma.filled(raw.astype(np.result_type(raw.dtype, np.float32)), np.nan)
    if isinstance(raw, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(raw), np.array(None), raw.data.astype(object))
    try:
        return np.asarray(raw)
    except ValueError as error:
        raise InputError(
            f"The rows of {what} differ in length. Give each the same columns."
        ) from error


def is_missing(value: object) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return isinstance(value, float | np.floating) and value != value


def declared_order(raw: object) -> list[Hashable]:
    """The categories of a pandas categorical, a polars enum or an Arrow dictionary."""
    dtype = getattr(raw, "dtype", None)
    if hasattr(getattr(dtype, "pyarrow_dtype", getattr(raw, "type", None)), "index_type"):
        import pyarrow

        return list(pyarrow.array(raw).to_pandas().cat.categories)
    declares = type(dtype).__name__ in ("CategoricalDtype", "Enum")
    return list(getattr(dtype, "categories", ())) if declares else []


def as_floats(raw: object, what: str, cure: str = ONLY_NUMBERS) -> tuple[np.ndarray, float]:
    """An array of numbers, NaN where missing, not always a copy; and its type's rounding error."""
    array = plain_array(raw, what)
    if array.dtype.kind in "biuf":
        coarse = array.dtype.kind == "f" and array.dtype.itemsize < 8
        return array, float(np.finfo(array.dtype if coarse else float).eps)
    if array.dtype.name == "bfloat16":
        return array.astype(float), 2.0**-7
    if array.dtype.kind not in "OUS":
        raise InputError(f"{what} has type {array.dtype}. Convert it to real numbers first.")
    # NumPy turns a whole list to text if one entry is text; as objects, that entry stands out.
    array = array if isinstance(raw, np.ndarray) else np.array(raw, object)
    floats = np.empty(array.shape)
    for place, value in np.ndenumerate(array):
        try:
            if isinstance(value, str | bytes):
                raise ValueError
            floats[place] = np.nan if is_missing(value) else float(value)
        except (TypeError, ValueError):
            at = ", ".join(f"{axis} {i}" for axis, i in zip(("row", "column"), place, strict=False))
            shown = value.item() if isinstance(value, np.generic) else value
            raise InputError(
                f"{what} holds {shown!r}{' at ' + at if at else ''}, which is not a number. {cure}"
            ) from None
    return floats, float(np.finfo(float).eps)


def require_room(shape: tuple[int, ...]) -> None:
    size = 8 * float(np.prod(shape, dtype=float))
    what = f"Working on {' x '.join(f'{length:,}' for length in shape)} values"
    cure = "Use fewer rows or columns, or a machine with more memory."
    require_memory(2.3 * size, what, cure, on_device=1.5 * size)


def frame_numbers(frame: Columns, columns: Sequence[str]) -> Numbers:
    read = [as_floats(frame_column(frame, name), f"Column {name!r}") for name in columns]
    if not read or any(values.shape != (len(read[0][0]),) for values, _ in read):
        raise InputError("The table needs at least one column, and all of one length.")
    require_room((len(read[0][0]), len(read)))
    values = np.stack([values for values, _ in read], axis=1, dtype=float)
    return Numbers(values, tuple(columns), max(rounding for _, rounding in read))


def read_numbers(X: TableLike, what: str = "X", copy: bool = True) -> Numbers:
    """X as floats of any shape, with its column names if it has them."""
    if isinstance(X, Mapping):
        return frame_numbers(X, [str(name) for name in X])
    if isinstance(X, Frame):
        numbers = frame_numbers(X, [str(name) for name in X.columns])
        # pandas numbers the columns of a frame that was given no names.
        unnamed = list(X.columns) == list(range(len(X.columns)))
        return numbers._replace(columns=None) if unnamed else numbers
    values, rounding = as_floats(X, what)
    if copy:
        require_room(values.shape)
    name = getattr(X, "name", None) if values.ndim == 1 else None
    floats = np.array(values, float, order="C") if copy else np.asarray(values, float)
    return Numbers(floats, (name,) if isinstance(name, str) and name else None, rounding)


def as_matrix(values: np.ndarray, what: str) -> np.ndarray:
    if values.ndim not in (1, 2) or values.size == 0:
        hint = " For a three-way array use jm.fit_three_way." if values.ndim == 3 else ""
        raise InputError(
            f"{what} must have shape (rows, columns), or (rows,) for one column, and not be empty. "
            f"Its shape is {values.shape}.{hint}"
        )
    return values.reshape(len(values), -1)


def raw_columns(
    X: TableLike, what: str, p: int | None = None
) -> tuple[list[object], tuple[str, ...] | None]:
    """The columns as they came, and any names. With `p`, a vector of that length is one row."""
    if isinstance(X, Frame | Mapping):
        keys = list(X.columns if isinstance(X, Frame) else X)
        names = tuple(map(str, keys))
        unnamed = isinstance(X, Frame) and keys == list(range(len(keys)))
        return [frame_column(X, name) for name in names], None if unnamed else names
    cells = plain_array(X, what)
    if cells.ndim == 1 and hasattr(X, "name") and len(cells) != p:
        return [X], (X.name,) if isinstance(X.name, str) and X.name else None
    # NumPy turns a whole list to text if one entry is text.
    cells = (
        np.array(X, object) if isinstance(X, list | tuple) and cells.dtype.kind == "U" else cells
    )
    return list(as_matrix(cells[None] if cells.shape == (p,) else cells, what).T), None


def require_finite(
    values: np.ndarray, column_titles: Sequence[str], what: str, cure: str | None = None
) -> bool:
    """Whether any cell is missing. With a `cure` for that, it is refused as infinity is."""
    incomplete = False
    for rows in row_chunks(*values.shape):
        if np.isfinite(values[rows]).all():
            continue
        incomplete = True
        if len(
            faults := np.argwhere(~np.isfinite(values[rows]) if cure else np.isinf(values[rows]))
        ):
            row, column = rows.start + faults[0, 0], faults[0, 1]
            found, other = (
                ("NaN", f", or {cure}") if np.isnan(values[row, column]) else ("infinity", "")
            )
            remedy = f"Remove or fill such rows{other}."
            raise row_error(f"{what} has {found}", row, remedy, column_titles[column])
    return incomplete


def library_of(X: object) -> str | None:
    """The name of pandas or polars, for their frames and series and any subclasses of those."""
    kinds = (kind for kind in type(X).__mro__ if hasattr(kind, "to_numpy"))
    homes = (kind.__module__.partition(".")[0] for kind in kinds)
    return next((home for home in homes if home in ("pandas", "polars")), None)


def row_names_of(X: object) -> Sequence[Hashable] | None:
    """The pandas index of a table. In a dict of columns, `by_name` has checked that all agree."""
    parts = X.values() if isinstance(X, Mapping) else [X]
    return getattr(next((each for each in parts if library_of(each) == "pandas"), 0), "index", None)


def container_of(X: object) -> Container:
    library = library_of(X)
    if library == "pandas":
        return Container("pandas" if isinstance(X, Frame) else "series", row_names_of(X))
    if isinstance(X, Frame | Mapping):
        return Container("polars" if library == "polars" else "dict", row_names_of(X))
    shape = np.shape(cast(ArrayLike, X[:1] if isinstance(X, list) else X))
    return Container("array" if shape[1:] else "vector")


def column_or_entries(X: TableLike | None, given: object, what: str) -> object:
    if not isinstance(given, str):
        return given
    if not isinstance(X, Frame | Mapping):
        raise InputError(f"{what} names a column, but X has no names. Give an entry for each row.")
    return frame_column(X, given)
