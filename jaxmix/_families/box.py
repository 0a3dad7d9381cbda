"""The box that noise fills, held as the mean and covariance of a uniform row in it."""

from typing import Annotated

import numpy as np

from .._arrays import Tensor, namespace, row_chunks
from .._core.linalg import whitener_and_log_det
from .._core.matrices import as_diagonal, diagonal_of
from .._records.measures import Measures
from .normal.density import Normals

MOST_ROTATED = 1000
# A column's extreme is left out of the box if it lies this many times the others' range from them.
STRETCHED = 5


def log_sides_of(covariance: Tensor) -> Annotated[Tensor, "p"]:
    """The log sides of the box along the columns that has this one's proportions and volume."""
    logs = namespace(covariance).log(12 * diagonal_of(covariance))
    return (logs + (whitener_and_log_det(12 * covariance)[1] - logs.sum()) / len(logs)) / 2


def _without_far_rows(measures: Measures) -> Measures:
    """Leave out a few far rows. One mistyped value would thin the noise until a cluster replaced
    it.
    """
    values = measures.sample.values
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    inner = np.where((values > low) & (values < high), values, np.nan)
    low, high = np.fmin.reduce(inner), np.fmax.reduce(inner)
    reach = np.where(high > low, STRETCHED * (high - low), np.inf)
    far = ((values < low - reach) | (values > high + reach)).any(1)
    return (
        Measures(measures.sample.take(np.flatnonzero(~far))) if 0 < far.mean() < 0.1 else measures
    )


def box_around(measures: Measures, volume: bool | float, diagonal: bool) -> Normals:
    """The bounding box, or if it is smaller, that along the principal components."""
    measures = _without_far_rows(measures)
    sample, centre = measures.sample, measures.centre
    low, high = np.fmin.reduce(sample.values), np.fmax.reduce(sample.values)
    middle, sides, (n, p) = (low + high) / 2, high - low, sample.values.shape
    log_volume = np.log(sides).sum() if volume is True else np.log(volume)
    if volume is True and not sample.layout.missing and 1 < p < min(n, MOST_ROTATED):
        sd = measures.sd / measures.sd.max()
        axes = np.linalg.eigh(measures.correlation * np.outer(sd, sd))[1]
        turned = ((sample.values[rows] - centre) @ axes for rows in row_chunks(n, p))
        ends = np.concatenate([[chunk.min(0), chunk.max(0)] for chunk in turned])
        lengths = np.ptp(ends, axis=0)
        flat = (lengths < 1e-7 * (sides @ np.abs(axes))).any()
        if not flat and np.log(lengths).sum() < log_volume:
            log_volume = np.log(lengths).sum()
            if not diagonal:
                middle = centre + axes @ (ends.min(0) + lengths / 2)
                return Normals(middle, (axes * lengths**2 / 12) @ axes.T)
    variances = (sides * np.exp((log_volume - np.log(sides).sum()) / p)) ** 2 / 12
    return Normals(middle, variances[:, None] if diagonal else as_diagonal(variances))
