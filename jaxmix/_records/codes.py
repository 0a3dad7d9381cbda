"""What a table may hold in place of a missing cell: a mark such as NA, or a number such as 999."""

import re
from collections.abc import Collection, Iterator

import numpy as np

from .._display import briefly
from .layout import terms_of
from .sample import Sample

_MARK = re.compile(r"|na|#n/a|<na>|nan|null|#null!|\?|\.[a-z_]?")  # Stata and SAS have .a to .z
# Each is missing among measurements, but may be a real answer to a question.
DOUBTFUL_MARKS = ("none", "n/a", "-", "--")
_USUAL_CODE = re.compile(r"-?(9+[6-8]?(\.9+|\.25)?|8{2,}|7{2,})|-[1-9]|-1000*")
# Of a large sample, evenly spaced rows are looked at: so many cells, but at least so many rows.
MOST_CELLS, FEWEST_ROWS = 1 << 20, 5000


def spelt(code: float) -> str:
    return f"{code:.7g}" if code % 1 or abs(code) > 1e15 else str(int(code))


def suspected_codes(values: np.ndarray, labelled: Collection[float] = ()) -> list[float]:
    """The values that repeat far from the rest of their column.

    A value that the file has `labelled`, as "refused" perhaps, need only stand apart from them.
    """
    distinct, counts = np.unique(values[~np.isnan(values)].astype(float), return_counts=True)
    if len(distinct) < 3:
        return []
    ends = np.unique(np.r_[:4, len(distinct) - 4 : len(distinct)].clip(0, len(distinct) - 1))
    named = np.flatnonzero(np.isin(distinct, list(labelled))).tolist()
    # Codes come in families, such as 98 and 99, which must not hide each other.
    usual = [i for i in ends.tolist() if _USUAL_CODE.fullmatch(spelt(distinct[i]))] + named
    found, steps = [], np.diff(distinct)
    for i in sorted({*ends[counts[ends] > 1].tolist(), *named}):
        rest = np.delete(np.arange(len(distinct)), [i, *usual])
        if len(rest) < 2:
            continue
        low, high = distinct[rest[[0, -1]]]
        gap, span = max(distinct[i] - high, low - distinct[i]), high - low
        sd = np.sqrt(np.cov(distinct[rest], fweights=counts[rest]))
        # A scale from -3 to 3 goes on in its ordinary steps.
        between = steps[min(i, rest[-1]) : max(i, rest[0])]
        apart = gap > 0 and between.max() > 1.5 * steps[rest[0] : rest[-1]].max()
        if apart and (i in named or gap >= (min(span, 4 * sd) if i in usual else 10 * span)):
            found.append(float(distinct[i]))
    return found


def about_codes(sample: Sample) -> Iterator[str]:
    """A warning that names any such values, in the sample's columns or its regressors."""
    layout, rows = sample.layout, max(FEWEST_ROWS, MOST_CELLS // sample.values.shape[1])
    some = np.s_[:: -(-len(sample) // rows)]
    values = sample.values[some][sample.row_weights[some] > 0]
    cells, terms = (layout.rows(values), terms_of(layout.regressors))
    columns = [*cells.T, *values.T[values.shape[1] - layout.n_terms :]]
    titles, places = [*layout.titles, *map(repr, terms[1:])], []
    for j, (title, column) in enumerate(zip(titles, columns, strict=True)):
        column = column[~np.isnan(column)]
        if levels := layout.categorical.get(j):
            numbers = [np.nan if isinstance(level, str) else level for level in levels]
            column = np.array(numbers, float)[column.astype(int)]
        elif len(column) < 4 or (column == column.max()).sum() + (column == column.min()).sum() < 3:
            continue  # neither end repeats, which saves sorting most measurements
        places += [f"{spelt(code)} in column {title}" for code in suspected_codes(column)]
    if places:
        yield (
            f"A value repeats far from the rest of its column: {briefly(places, separator='; ')}. "
            "It was taken as real. If it marks a missing cell, replace it with NaN."
        )


def is_mark(text: str) -> bool:
    return bool(_MARK.fullmatch(text.strip().lower()))
