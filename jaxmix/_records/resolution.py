"""How finely a sample was recorded: each column's step, and the weight of one observation."""

from typing import Annotated, NamedTuple

import numpy as np

from .._arrays import Places, at_places
from .sample import Sample

MOST_ROWS, MOST_VALUES = 1 << 16, 1024
# The step is the mean of this many gaps in a row, so that one stray value does not set it.
GAPS_IN_A_RUN = 3
# The floor stays under this share of what the other columns leave unexplained in a column.
LARGEST_SHARE = 0.25


class Resolution(NamedTuple):
    """The steps and floors, in working units. A pool stacks one for each data set."""

    step: Annotated[np.ndarray, "p"]  # between neighbouring values
    floor: Annotated[np.ndarray, "p"]  # the least variance that a component may have
    unit: Annotated[np.ndarray, ""]  # the weight that counts as one row
    cells: Annotated[np.ndarray, ""]  # the attribute vectors in an average row
    seen: Annotated[np.ndarray, ""] = np.array(1.0)  # the share of the cells that were observed

    def at(self, places: Places) -> "Resolution":
        step, floor = (at_places(each, places, -1) for each in (self.step, self.floor))
        return self._replace(step=step, floor=floor)

    def over(self, scale: np.ndarray) -> "Resolution":
        return self._replace(step=self.step / scale, floor=self.floor / scale**2)


def _step(column: np.ndarray, rounding: float) -> float:
    """The spacing of the distinct values where they lie closest, or zero if there is only one."""
    values = np.sort(column[~np.isnan(column)])
    # 0.1 + 0.2 and 0.3 are one value.
    apart = values[1:] - values[:-1] > min(4 * rounding, 1e-7) * abs(values[1:])
    values = np.concatenate([values[:1], values[1:][apart]])
    if len(values) < 2:
        return 0.0
    # Among very many values, some lie closer by chance than arithmetic can resolve.
    values = values[:: -(-len(values) // MOST_VALUES)]
    gaps, run = np.sort(values[1:] - values[:-1]), GAPS_IN_A_RUN
    return float(
        min(gaps[(len(gaps) - 1) // 2], (values[run:] - values[:-run]).min(initial=np.inf) / run)
    )


def column_steps(sample: Sample) -> np.ndarray:
    some = cells = sample.layout.rows(sample.values)
    if len(cells) > MOST_ROWS:
        some = cells[np.random.default_rng(0).integers(len(cells), size=MOST_ROWS)]
    pairs = zip(some.T, cells.T, strict=True)
    return np.array(
        [_step(few, sample.rounding) or _step(all_, sample.rounding) for few, all_ in pairs]
    )


def lattice_step(column: np.ndarray, least: float) -> float:
    """The greatest step of which all the differences are multiples, by Euclid's method."""
    gaps = np.diff(np.unique(column[~np.isnan(column)])[:MOST_VALUES])
    gaps = gaps[gaps > 1e-3 * least]
    step = gaps.min(initial=np.inf)
    while least < step < np.inf:
        rests = np.abs(gaps - step * (gaps / step).round())
        if not len(rests := rests[rests > 1e-3 * step]):
            break
        step = rests.min()
    return max(float(step), least)


def variance_floor(steps: np.ndarray, correlation: np.ndarray | None) -> np.ndarray:
    """The variance of a rounding error, held low enough that the sample as a whole is clear of it.

    Steps and floor are in SDs. A rare indicator has less variance than its rounding error would.
    """
    floor = np.minimum(steps**2 / 12, LARGEST_SHARE)
    if correlation is not None:
        values, vectors = np.linalg.eigh(correlation)
        if values[0] > 1e-10:
            inverse = (vectors / values) @ vectors.T
            floor = np.minimum(floor, LARGEST_SHARE / np.diag(inverse))
            reach = np.linalg.eigvalsh(inverse * np.sqrt(np.outer(floor, floor)))[-1]
            floor = floor / max(1, 2 * reach)
    return floor


def _merged_weights(sample: Sample) -> np.ndarray:
    """The total weight of each distinct row."""
    if len(sample) > MOST_ROWS:
        return sample.row_weights
    return np.bincount(np.unique(sample.hashes(), return_inverse=True)[1], sample.weights)


def are_whole(weights: np.ndarray) -> bool:
    return bool((np.abs(weights - weights.round()) <= 1e-9 * weights).all())


def row_unit(sample: Sample) -> float:
    """The weight that counts as one row.

    Copying every row ten times, or dividing every weight by ten, tells nothing new.
    """
    weights = sample.weights
    if (
        weights is None
        or are_whole(weights)
        or are_whole(weights / max(weights.min(), 1e-6 * weights.max()))
    ):
        return float(_merged_weights(sample).min())
    largest = weights.max()  # Kish's effective sample size
    return float(largest * ((weights / largest) ** 2).sum() / (weights / largest).sum())
