"""A panel's stepwise analyses are of its subjects, and of their classes at wave 0."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._errors import InputError
from .._input.arrays import TableLike, library_of, raw_columns
from .._input.named import by_name
from .._input.per_row.labels import read_levels
from .._input.per_row.matching import matched
from .._input.per_row.regressors import is_given
from .._input.per_row.subjects import within_subjects
from .._records.sample import NO_CONTAINER, Sample


def units_of(sample: Sample) -> Sample:
    """The sample itself, or a row for each of a panel's subjects in the order of their numbers."""
    if not sample.layout.panel:
        return sample
    grouping, layout = sample.grouping, replace(sample.layout, panel=None)
    units = replace(sample.take(grouping.first), layout=layout, container=NO_CONTAINER)
    return replace(units, weights=grouping.totals(sample.unit_weights))


def _taken(column: object, rows: np.ndarray) -> object:
    """Some entries of a column, in a type that keeps any declared order of its levels."""
    if library_of(column) == "pandas":
        return cast(Any, getattr(column, "array", column))[rows]
    return cast(Any, column)[rows] if library_of(column) else np.array(column, object)[rows]


def by_subject(given: TableLike | None, sample: Sample, what: str) -> TableLike | None:
    """Variables as `units_of` needs them, from an entry for each row or for each subject."""
    if not (sample.layout.panel and is_given(given)):
        return given
    grouping, table = sample.grouping, by_name(cast(TableLike, given))
    appearance, count = (
        grouping.first.argsort(),
        len(np.asarray(raw_columns(table, what)[0][0], object)),
    )
    if count not in (len(sample), len(appearance)):
        raise InputError(
            f"{what} has {count:,} entries. Give one for each of the {len(sample):,} rows, or for "
            f"each of the {len(appearance):,} subjects as fit.subjects has them."
        )
    names = sample.row_names if count == len(sample) else [sample.subjects[k] for k in appearance]
    columns, titles = raw_columns(matched(table, names, what), what)

    def chosen(column: object, title: str) -> np.ndarray:
        if count != len(sample):
            return appearance.argsort()
        codes = read_levels(column, title)[0]
        within_subjects(codes, sample, f"In {what}, column {title}")
        order = np.lexsort(
            (np.isnan(codes), grouping.number)
        )  # a row that has a value, if any does
        return order[np.searchsorted(grouping.number[order], np.arange(len(appearance)))]

    each = zip(columns, titles or range(len(columns)), strict=True)
    taken = {title: _taken(column, chosen(column, repr(title))) for column, title in each}
    return cast(TableLike, taken if titles else np.array(list(taken.values()), object).T)
