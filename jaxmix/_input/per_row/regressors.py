"""Covariates and predictors: read them, turn categories into indicators, and check the design."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, cast

import numpy as np

from ..._arrays import first_true
from ..._display import briefly
from ..._errors import InputError, row_error
from ..._records.layout import FEW_LEVELS, Regressor, names_its_rows, terms_of
from ..._records.measures import Measures
from ..._records.sample import Sample
from ..arrays import (
    Frame,
    TableLike,
    as_floats,
    declared_order,
    frame_column,
    is_missing,
    plain_array,
    raw_columns,
    require_room,
)
from ..named import by_name
from .labels import level_numbers, read_levels
from .subjects import within_subjects

# Names of columns in the table, or a table of their own.
Regressors: TypeAlias = str | Sequence[str] | TableLike | None
References: TypeAlias = Mapping[str, Hashable] | None
SIDES = ("predictors", "covariates")  # in the order of a row
REGRESSOR_OPTIONS = (*SIDES, "reference")
UNNAMED = {"predictors": "u", "covariates": "z"}
COLLINEAR = 1e-10


def is_given(given: object) -> bool:
    return given is not None and not (isinstance(given, list | tuple) and not given)


def names_in(given: object) -> list[str]:
    """The columns that it names, if it is no table of its own. Text that repeats is a column."""
    names = [given] if isinstance(given, str) else given
    listed = isinstance(names, list | tuple) or type(names).__name__ == "Index"
    listed |= isinstance(names, np.ndarray) and names.ndim == 1 and names.dtype.kind in "OU"
    entries = list(cast(Sequence[str], names)) if listed else []
    text = all(isinstance(each, str) for each in entries)
    return list(map(str, entries)) if text and 2 * len(set(entries)) >= len(entries) else []


def columns_among(given: object) -> list[str]:
    """The names of regressors, even in a table of their own. No column so named is clustered."""
    if not is_given(given) or names_in(given):
        return names_in(given)
    own = by_name(cast(TableLike, given))
    if isinstance(own, Frame | Mapping):
        keys = own.columns if isinstance(own, Frame) else own
        return [key for key in keys if isinstance(key, str)]
    name = getattr(own, "name", None)
    return [name] if isinstance(name, str) else []


def own_columns(
    given: object, X: TableLike | None, what: str, n: int
) -> tuple[list[object], Sequence[str] | None]:
    """The columns as they came, and any names. Each must have n entries."""
    if names := names_in(given):
        if not isinstance(X, Frame | Mapping):
            raise InputError(
                f"{what} names columns, but there is no table with names. Give the values "
                "themselves, as a frame or an array with a row for each row."
            )
        return [frame_column(X, name) for name in names], names
    columns, titles = raw_columns(by_name(cast(TableLike, given)), what)
    if shapes := {plain_array(column, what).shape for column in columns} - {(n,)}:
        raise InputError(
            f"{what} must have an entry for each of {n} rows, not shape {min(shapes)}. To name "
            "columns, give their names as text."
        )
    return columns, titles


def is_text(column: object, title: str) -> bool:
    """Whether it holds categories. Numbers with some text among them do not, and are refused."""
    cells = (
        np.array(column, object) if isinstance(column, list | tuple) else plain_array(column, title)
    )
    if declared_order(column) or cells.dtype.kind not in "OUS":
        return bool(declared_order(column))
    return all(isinstance(cell, str | bytes) or is_missing(cell) for cell in cells.tolist())


def _is_number(level: Hashable) -> bool:
    try:
        float(str(level).replace(",", "."))
    except ValueError:
        return False
    return isinstance(level, str)


def _title(what: str, name: str) -> str:
    return f"{what[:-1].capitalize()} {name!r}"


def _numbers(column: object, title: str) -> np.ndarray:
    values = np.asarray(
        as_floats(column, title, "A column must be all numbers, or all text.")[0], float
    )
    if (row := first_true(np.isinf(values))) is not None:
        raise row_error(f"{title} is infinite", row, "Make it missing.")
    return values


def _indicators(numbers: np.ndarray, kept: Sequence[int]) -> np.ndarray:
    """Indicators for all the kept levels but the first. A row with any other level has NaN."""
    indicators = np.equal.outer(numbers, kept)
    return np.where(indicators.any(1, keepdims=True), indicators[:, 1:], np.nan)


def _ordered_levels(
    numbers: np.ndarray, levels: Sequence[Hashable], reference: Hashable, title: str
) -> list[int]:
    """The levels that the counted rows have, with the reference first."""
    kept = np.unique(numbers).astype(int).tolist()
    numeric = [levels[i] for i in kept if _is_number(levels[i])]
    if len(numeric) > max(FEW_LEVELS, len(kept) / 2) and reference is None:
        raise InputError(
            f"{title} holds numbers as text, such as {numeric[0]!r}. Convert it to numbers; or if "
            "they are levels, name one as its reference."
        )
    if names_its_rows(len(kept), len(numbers)):
        raise InputError(
            f"{title} has {len(kept):,} levels in {len(numbers):,} rows, so it is an identifier "
            "and no category. Leave it out, or group its values."
        )
    if len(kept) == 1:
        raise InputError(f"{title} is constant: it is always {levels[kept[0]]!r}. Leave it out.")
    first = [i for i in kept if reference in (None, levels[i], str(levels[i]))][:1]
    if not first:
        shown = briefly([repr(levels[i]) for i in kept])
        raise InputError(f"{title} has no level {reference!r} to be its reference. It has {shown}.")
    return first + [i for i in kept if i != first[0]]


def with_regressors(
    sample: Sample, X: TableLike | None, given: Mapping[str, object], reference: References
) -> Sample:
    """Put the regressors' terms after each row. A row that lacks any keeps its place, with no
    weight.
    """
    read, n = dict[tuple[str, str], tuple[np.ndarray, tuple[Hashable, ...], bool]](), len(sample)
    if not isinstance(reference, Mapping | None):
        raise InputError("reference must be a dict, such as {'region': 'north'}.")
    references = dict(reference or {})
    for what in (what for what in SIDES if is_given(given.get(what))):
        columns, names = own_columns(given[what], X, what, n)
        for j, column in enumerate(columns):
            name = names[j] if names else f"{UNNAMED[what]}{j}"
            if (what, name) in read:
                raise InputError(f"{what} has {name!r} twice. Give it once.")
            title = _title(what, name)
            text = name in references or is_text(column, title)
            numbers, levels = read_levels(column, title) if text else (_numbers(column, title), ())
            if np.isnan(numbers).all():
                raise InputError(f"{title} is empty: every value is missing. Leave it out.")
            if what == "covariates":
                numbers = within_subjects(numbers, sample, title, sample.layout.is_chain)
            read[what, name] = numbers, levels, bool(names)
    if unknown := references.keys() - {name for _, name in read}:
        raise InputError(f"reference names {unknown.pop()!r}, which is no covariate or predictor.")
    if not read:
        return sample
    complete = ~np.isnan([numbers for numbers, *_ in read.values()]).any(0)
    weights = sample.weights if complete.all() else sample.row_weights * complete
    counted = complete & (sample.row_weights > 0)
    if not counted.any():
        raise InputError("No row has all its covariates and predictors. Leave out the emptiest.")
    blocks, found = [sample.values], {what: list[Regressor]() for what in SIDES}
    for (what, name), (numbers, levels, named) in read.items():
        terms = numbers[:, None]
        if levels:
            kept = _ordered_levels(
                numbers[counted], levels, references.get(name), _title(what, name)
            )
            require_room((n, len(kept)))
            terms, levels = _indicators(numbers, kept), tuple(levels[i] for i in kept)
        typical = np.average(terms[counted], 0, sample.row_weights[counted])
        blocks.append(terms)
        found[what].append(Regressor(name, named, levels, tuple(typical.tolist())))
    predictors, covariates = map(tuple, found.values())
    layout = replace(sample.layout, predictors=predictors, covariates=covariates)
    return replace(sample, values=np.hstack(blocks), layout=layout, weights=weights)


def require_design(measures: Measures) -> None:
    """Refuse regressors that are constant or collinear in the counted rows."""
    for what in SIDES:
        if not (names := terms_of(getattr(measures.sample.layout, what))[1:]):
            continue
        own = measures.of_terms(measures.sample.layout.term_places(what))
        values = own.sample.values
        if (
            j := first_true(np.ptp(values, axis=0) <= 4 * np.spacing(abs(values).max(0)))
        ) is not None:
            raise InputError(
                f"{_title(what, names[j])} is constant in the rows that are fitted. Leave it out: "
                "the model has an intercept already."
            )
        spectrum, vectors = np.linalg.eigh(own.correlation)
        if spectrum[0] < max(COLLINEAR, 100 * own.sample.rounding**2):
            tied = briefly([repr(names[j]) for j in np.flatnonzero(abs(vectors[:, 0]) > 1e-4)])
            raise InputError(
                f"The {what} {tied} are collinear: one follows from the others. Leave one out."
            )


def new_terms(
    regressors: Sequence[Regressor],
    what: str,
    given: object,
    Y: TableLike | None,
    n: int | None,
    strict: bool = True,
) -> np.ndarray:
    """The terms of new rows, from what is `given`, or else from the columns of Y by their names."""
    names = [each.name for each in regressors]
    if not regressors:
        if is_given(given):
            raise InputError(f"The model was fitted without {what}. Leave them out.")
        return np.empty((n or 0, 0))
    if not is_given(given):
        held = map(str, Y.columns if isinstance(Y, Frame) else Y if isinstance(Y, Mapping) else ())
        if not (regressors[0].named and set(names) <= set(held)):
            raise InputError(
                f"The model has {what}: {briefly(names)}. Give {what}= for these rows."
            )
        given = Y
    table = by_name(cast(TableLike, given))
    if regressors[0].named and isinstance(table, Frame | Mapping):
        columns = [frame_column(table, name) for name in names]
    elif isinstance(Y, Frame | Mapping) and len(names_in(given)) == len(names):
        columns = [frame_column(Y, name) for name in names_in(given)]
    else:
        table = [table] if isinstance(table, str | int | float) else table
        columns = raw_columns(table, what, len(names) if names[1:] else None)[0]
    if len(columns) != len(names):
        raise InputError(
            f"The model's {what} are {briefly(names)}, and these rows have {len(columns)}."
        )
    blocks = [
        _indicators(
            level_numbers(column, each.levels, repr(each.name), what, strict),
            range(len(each.levels)),
        )
        if each.levels
        else _numbers(column, _title(what, each.name)).reshape(-1, 1)
        for each, column in zip(regressors, columns, strict=True)
    ]
    n = n or max(map(len, blocks))
    if {len(block) for block in blocks} - {1, n}:
        raise InputError(f"{what} must have one entry, or one for each of {n} rows.")
    return np.hstack([np.broadcast_to(block, (n, block.shape[1])) for block in blocks])
