"""Where the rows crowd together, which tells clusters from noise (Byers and Raftery 1998)."""

import numpy as np

from ..._arrays import row_chunks
from ..._core.linalg import log_dets
from ..._core.matrices import as_diagonal, diagonal_of
from .births import Birth
from .rows import Rows

MOST_COMPARED, NEIGHBOURS = 1000, 8
MOST_CENTRES, SIZES_TRIED = 500, 6
# Farther than this, in typical spreads, a row is simply far.
FARTHEST = 1e5
# In median absolute deviations of its own group.
FAR_FROM_GROUP = 30


def _scaled(rows: Rows, which: np.ndarray | slice) -> np.ndarray:
    return np.clip(rows.offsets(which, rows.median) / rows.bulk_scale, -FARTHEST, FARTHEST)


def _squares(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return (points**2).sum(1)[:, None] - 2 * points @ others.T + (others**2).sum(1)


def most_crowded_first(rows: Rows) -> np.ndarray:
    """The rows, by the distance to their eighth neighbour. Classified rows lead."""
    points = _scaled(rows, np.s_[:])
    others = points[np.random.default_rng(0).permutation(len(points))[:MOST_COMPARED]]
    k = min(NEIGHBOURS, len(others) // 4)
    chunks = (_squares(points[some], others) for some in row_chunks(len(points), len(others)))
    radii = np.concatenate([np.partition(squares, k, 1)[:, k] for squares in chunks])
    return np.argsort(
        radii if rows.known is None else np.where(rows.known < 0, radii, -1), kind="stable"
    )


def without_far_rows(values: np.ndarray, partition: np.ndarray) -> np.ndarray:
    """With -1 for the rows that would swamp the moments of their groups."""
    partition = partition.copy()
    for group in np.unique(partition):
        rows = np.flatnonzero(partition == group)
        cells = np.ma.masked_invalid(values[rows])
        offsets = abs(cells - np.ma.median(cells, 0))
        typical = np.ma.median(offsets, 0)
        far = ((offsets > FAR_FROM_GROUP * typical) & (typical > 0)).filled(False).any(1)
        partition[rows[far]] = -1 if far.mean() < 0.25 else group
    return partition


def births_in_noise(
    rows: Rows, noise: np.ndarray, heights: np.ndarray, generator: np.random.Generator
) -> list[Birth]:
    """The tightest clump of each of several sizes. `heights` are the rows' log densities now."""
    if len(noise) < 3:
        return []
    some = generator.permutation(noise)[: 2 * MOST_COMPARED]
    points, births = _scaled(rows, some), list[Birth]()
    squares = _squares(points[:MOST_CENTRES], points)
    ordered, p = np.sort(squares, 1), rows.p
    least = min(len(some), 4 if rows.diagonal else p + 3)
    for size in np.unique(np.geomspace(least, len(some), SIZES_TRIED).round().astype(int)):
        inside = some[squares[ordered[:, size - 1].argmin()].argsort()[:size]]
        group = rows.group(inside)
        spread = rows.pooled([group])
        spread = (spread * group.cells + as_diagonal(diagonal_of(spread), spread)) / (
            group.cells + 1
        )
        height = np.log(group.weight / rows.weights.sum()) - (log_dets(2 * np.pi * spread) + p) / 2
        # Chance gains about one for each parameter, and more for the choice of the place.
        gain = rows.weights[inside] @ (height - heights[inside]) - p * (
            3 if rows.diagonal else 2 + p / 2
        )
        births.append(Birth(float(gain), np.sort(inside), tight=True))
    return births
