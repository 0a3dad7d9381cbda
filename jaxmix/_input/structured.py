"""Read three-way data and designed experiments, from arrays or long tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._engine.tiling import require_memory
from .._errors import AboutRows, InputError
from .._records.layout import Layout
from .._records.sample import Container, Sample
from .arrays import (
    Columns,
    Frame,
    TableLike,
    frame_column,
    frame_numbers,
    is_missing,
    read_numbers,
    row_names_of,
)
from .named import by_name


def _keys(table: Columns, name: str) -> list[str]:
    keys = np.asarray(frame_column(table, name), object).tolist()
    for row, key in enumerate(keys):
        if is_missing(key) or key == "":
            raise InputError(f"Column {name!r} is empty at row {row}. Name every row's {name}.")
    return [str(key) for key in keys]


def _numbered(keys: list[str], known: Sequence[str] = ()) -> tuple[np.ndarray, tuple[str, ...]]:
    seen = {key: i for i, key in enumerate(known)}
    return np.array([seen.setdefault(key, len(seen)) for key in keys], int), tuple(seen)


def _replicate_numbers(elements: np.ndarray) -> list[str]:
    """1, 2, ... within each element, for a design whose replicates have no names."""
    counts = np.zeros(elements.max(initial=0) + 1, int)
    numbers = []
    for element in elements:
        counts[element] += 1
        numbers.append(str(counts[element]))
    return numbers


def _checked_cells(sample: Sample) -> Sample:
    layout = sample.layout
    cells = sample.values.reshape(len(sample), layout.e, layout.p)
    absent = np.isnan(cells)

    def name(row: int) -> str:
        return repr(sample.elements[row]) if sample.elements else str(row)

    faulty = np.argwhere(np.isinf(cells) | (absent & ~absent.all(2, keepdims=True)))
    if faulty.size:
        row, place, column = faulty[0]
        raise InputError(
            f"Element {name(row)} has {cells[row, place, column]} for column "
            f"{layout.titles[column]} in {layout.environments[place]!r}. A cell "
            "needs finite values "
            "for all of its attributes, or NaN for all to mark it absent."
        )
    if absent.all((1, 2)).any():
        raise InputError(
            f"Element {name(absent.all((1, 2)).argmax())} has no values. Leave it out."
        )
    return sample


def from_long_table(
    table: TableLike,
    keys: tuple[str, ...],
    columns: Sequence[str] | None,
    means: str,
    environments: Sequence[str] = (),
) -> Sample:
    """Read a long table. Elements and environments keep their order of first appearance."""
    table = by_name(table)
    if not isinstance(table, Frame | Mapping):
        raise InputError("Columns were named, so the data must be a frame or a dict of columns.")
    if len(set(keys)) < len(keys):
        raise InputError(f"{keys[0]!r} was named twice. Name two different columns.")
    if columns is None:
        names = map(str, table.columns if isinstance(table, Frame) else table)
        columns = [name for name in names if name not in keys]
    numbers = frame_numbers(table, [columns] if isinstance(columns, str) else columns)
    rows, elements = _numbered(_keys(table, keys[0]))
    place_keys = _keys(table, keys[1]) if len(keys) > 1 else _replicate_numbers(rows)
    places, environments = _numbered(place_keys, environments)
    if not len(rows) == len(places) == len(numbers.values) > 0:
        raise InputError("The table's columns must all have the same length, and not be empty.")
    first: dict[tuple[int, int], int] = {}
    for line, cell in enumerate(zip(rows.tolist(), places.tolist(), strict=True)):
        if first.setdefault(cell, line) != line:
            who, where = f"{keys[0]} {elements[cell[0]]!r}", f"{keys[1]} {environments[cell[1]]!r}"
            cure = ". Average the duplicates or remove one."
            raise InputError(
                AboutRows.of(f"{who} appears twice in {where}, at ", [first[cell], line], cure)
            )
    shape = len(elements), len(environments), numbers.values.shape[1]
    what = f"{shape[0]:,} elements in {shape[1]:,} environments"
    require_memory(32 * np.prod(shape, dtype=float), what, "Check which columns were named.")
    cells = np.full(shape, np.nan)
    cells[rows, places] = numbers.values
    layout = Layout(numbers.columns or (), True, environments, means, keys)
    values = cells.reshape(len(cells), -1)
    return _checked_cells(Sample(values, layout, elements=elements, rounding=numbers.rounding))


def from_array(X: TableLike, means: str, columns: Sequence[str] | None = None) -> Sample:
    """Read (elements, environments, attributes). A design may leave out the last axis."""
    values, places, rounding = read_numbers(X)
    if values.ndim == 2 and means != "free":
        values = values[..., None]
    if values.ndim != 3 or values.size == 0:
        wanted = (
            "(elements, environments, attributes)" if means == "free" else "(treatments, blocks)"
        )
        raise InputError(
            f"The data must have shape {wanted}, not {values.shape}. "
            "For a long table, name its columns."
        )
    n, e, p = values.shape
    if columns is not None and len(columns) != p:
        raise InputError(f"columns has {len(columns)} names for {p} attributes.")
    names = None if columns is None else tuple(map(str, columns))
    places = places or tuple(map(str, range(e)))
    layout = replace(Layout.of(names, p), environments=places, means=means)
    container = Container(row_names=row_names_of(X))
    cells = values.reshape(n, e * p)
    return _checked_cells(Sample(cells, layout, rounding=rounding, container=container))


def structured_rows(Y: TableLike, layout: Layout) -> Sample:
    """New elements for a fitted layout, in either form."""
    if layout.long_keys and isinstance(Y, Frame | Mapping):
        sample = from_long_table(
            Y, layout.long_keys, layout.columns, layout.means, layout.environments
        )
        unknown = sample.layout.environments[layout.e :]
        if unknown and layout.means != "constant":
            raise InputError(f"The model has no environment {unknown[0]!r}. Leave those rows out.")
    else:
        if isinstance(Y, Frame) and set(layout.environments) <= set(map(str, Y.columns)):
            Y = frame_numbers(Y, layout.environments).values
        sample = from_array(Y, layout.means)
    # Replicates are exchangeable, so any number of them will do.
    wanted = (sample.layout.e if layout.means == "constant" else layout.e, layout.p)
    if sample.layout.row_shape != wanted:
        raise InputError(f"Each element must have shape {wanted}, not {sample.layout.row_shape}.")
    return replace(sample, layout=replace(sample.layout, columns=layout.columns))
