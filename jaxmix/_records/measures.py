"""A sample's location and spread, and the working units that follow from them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Annotated, NamedTuple

import numpy as np

from .._arrays import Places, at_places, row_chunks
from .design_effect import mean_design_effect
from .layout import Layout
from .resolution import Resolution, column_steps, row_unit, variance_floor
from .sample import Sample

# Up to this many columns, their correlations cost next to nothing.
FEW_COLUMNS = 64
MOST_ANSWERS = 11  # on a rating scale, which may run from 0 to 10


def first_observed(values: Annotated[np.ndarray, "n d"]) -> Annotated[np.ndarray, "d"]:
    return values[np.isnan(values).argmin(0), np.arange(values.shape[1])]


class Measures:
    """The summaries of a sample in which every row has some weight.

    Each is worked out when needed.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self._chunks = list(row_chunks(*sample.values.shape))
        self._resolutions: dict[bool, Resolution] = {}
        self._parts: dict[Layout, Measures] = {}

    def part(self, columns: Sequence[int], predictors: bool = False) -> "Measures":
        """The measures of `Sample.part`."""
        layout = self.sample.layout.part(columns, predictors)
        if layout is self.sample.layout:
            return self
        if layout not in self._parts:
            self._parts[layout] = Measures(self.sample.part(columns, predictors))
        return self._parts[layout]

    def of_terms(self, places: range) -> "Measures":
        """The measures of some regressors' terms, as if they were normal columns."""
        values = at_places(self.sample.values, places, axis=1)
        return Measures(replace(self.sample, values=values, layout=Layout.of(None, len(places))))

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def centre(self) -> Annotated[np.ndarray, "d"]:
        """The mean of each place in a unit. Replicates, which have no order, share their mean."""
        sample, layout = self.sample, self.sample.layout
        values, weights = sample.values, sample.row_weights
        if layout.means == "constant":
            values, weights = layout.rows(values), weights.repeat(layout.e)
        # Sums about a typical row stay accurate far from the origin.
        origin, sums, totals = np.zeros((3, values.shape[1]))
        origin += np.nan_to_num(first_observed(values)) if layout.has_nan else values[0]
        for rows in row_chunks(*values.shape):
            offsets, own = values[rows] - origin, np.ascontiguousarray(weights[rows])
            sums += own @ (np.nan_to_num(offsets) if layout.has_nan else offsets)
            totals += own @ ~np.isnan(offsets) if layout.has_nan else own.sum()
        return np.resize(origin + sums / np.where(totals > 0, totals, 1), sample.values.shape[1])

    def deviations(self, unit: np.ndarray | float) -> Iterator[Annotated[np.ndarray, "cells p"]]:
        """The cells less their centres, a chunk at a time, in the given units and times root
        weights.

        A missing cell is zero.
        """
        sample = self.sample
        for rows in self._chunks:
            offsets = sample.values[rows] - self.centre
            if sample.layout.has_nan:
                offsets = np.nan_to_num(offsets)
            if sample.weights is not None:
                offsets *= np.sqrt(sample.weights[rows])[:, None]
            yield offsets.reshape(-1, sample.layout.p) / unit

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def sd(self) -> Annotated[np.ndarray, "p"]:
        unit = np.abs(next(self.deviations(1))).max(0)  # squares cannot overflow once scaled
        unit = np.where(unit > 0, unit, 1)
        squares = sum(np.einsum("np,np->p", cells, cells) for cells in self.deviations(unit))
        return unit * np.sqrt(squares / self.sample.observed)

    @cached_property
    def correlation(self) -> Annotated[np.ndarray, "p p"]:
        """The correlations. Missing cells shrink them towards zero, and leave the matrix
        semidefinite.
        """
        seen = np.sqrt(self.sample.observed / self.sample.total_rows)
        chunks = self.deviations(np.where(self.sd > 0, self.sd * seen, 1))
        return reduce(np.add, (cells.T @ cells for cells in chunks)) / self.sample.total_rows

    @cached_property
    def rating_scales(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each column with only a few different values, those values and their weights."""
        sample, found = self.sample, {}
        head = np.sort(sample.values[:200, : sample.layout.p], 0)
        for j in np.flatnonzero((np.diff(head, axis=0) > 0).sum(0) < MOST_ANSWERS).tolist():
            seen = ~np.isnan(sample.values[:, j])
            answers, places = np.unique(sample.values[seen, j], return_inverse=True)
            if 3 <= len(answers) <= min(MOST_ANSWERS, len(places) / 5):
                found[j] = answers, np.bincount(places, sample.row_weights[seen])
        return found

    @cached_property
    def design_effect(self) -> float:
        return mean_design_effect(self.sample)

    def resolution(self, diagonal: bool, joint: bool = True) -> Resolution:
        """The resolution in the user's units. A diagonal model of many columns takes them one at a
        time.
        """
        sample, layout = self.sample, self.sample.layout
        joint &= len(sample) * layout.e > 2 * layout.p and not (diagonal and layout.p > FEW_COLUMNS)
        if joint not in self._resolutions:
            steps, sd = column_steps(sample), np.where(self.sd > 0, self.sd, 1)
            floor = variance_floor(steps / sd, self.correlation if joint else None) * sd**2
            seen = sample.observed.mean() / sample.total if layout.missing else 1.0
            sizes = map(np.array, (row_unit(sample), sample.total_rows / sample.total, seen))
            self._resolutions[joint] = Resolution(steps, floor, *sizes)
        return self._resolutions[joint]


class Scaling(NamedTuple):
    """A value in working units is (value - centre) / scale."""

    centre: Annotated[np.ndarray, "d"]
    scale: Annotated[np.ndarray, "d"]

    def at(self, places: Places) -> "Scaling":
        return Scaling(at_places(self.centre, places), at_places(self.scale, places))
