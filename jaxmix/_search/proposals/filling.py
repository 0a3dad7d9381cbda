"""Stand-ins for missing cells, so that rows can be seen as points. Only starts ever use them."""

from typing import Annotated

import numpy as np

from ..._arrays import row_chunks

MOST_DONORS = 400


def from_columns(points: Annotated[np.ndarray, "n d"]) -> np.ndarray:
    """Each gap takes some value of its own column, whose spread then stays as it was."""
    if not np.isnan(points.min(initial=0)):
        return points
    missing, filled, generator = np.isnan(points), points.copy(), np.random.default_rng(0)
    for j in np.flatnonzero(missing.any(0)):
        seen = points[~missing[:, j], j]
        filled[missing[:, j], j] = generator.choice(seen, missing[:, j].sum()) if len(seen) else 0
    return filled


def from_neighbours(points: Annotated[np.ndarray, "n d"]) -> np.ndarray:
    """Each gap takes the value of the nearest row that has one.

    A column's mean would put the row between the clusters, where such rows would make one more.
    """
    if (filled := from_columns(points)) is points:
        return points
    missing = np.isnan(points)
    wanting = np.flatnonzero(missing.any(1))
    low, middle, high = np.quantile(filled[:: -(-len(filled) // 2000)], [0.02, 0.5, 0.98], 0)
    scaled = np.clip((filled - middle) / np.where(high > low, high - low, 1), -2, 2) * ~missing
    donors = np.random.default_rng(0).permutation(len(points))[:MOST_DONORS]
    theirs, has = scaled[donors], (~missing[donors]).astype(float)
    for chunk in row_chunks(len(wanting), len(donors)):
        rows = wanting[chunk]
        own, seen = scaled[rows], (~missing[rows]).astype(float)
        squares = own**2 @ has.T - 2 * own @ theirs.T + seen @ theirs.T**2
        # A cell that the donor lacks counts as a typical mismatch.
        squares += (seen * 2 * scaled[donors].var(0)) @ (1 - has.T)
        for j in np.flatnonzero(missing[rows].any(0) & has.any(0)):
            takers, givers = np.flatnonzero(missing[rows, j]), np.flatnonzero(has[:, j])
            filled[rows[takers], j] = points[
                donors[givers[squares[takers][:, givers].argmin(1)]], j
            ]
    return filled
