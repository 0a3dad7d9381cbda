"""Move single rows between clusters, allowing for how each cluster would then change.

In many columns a component bends to fit its own rows, so EM never lets one go. Judging each row
by the cluster without it frees them, as in Hartigan's method for k-means.
"""

import numpy as np

from ...core._types import Params
from .rows import Rows

MOST_SWEEPS = 10


def _transferred(rows: Rows, params: Params, labels: np.ndarray, own_axes: bool) -> np.ndarray:
    sizes = np.maximum(np.bincount(labels, rows.weights, len(params.means)), 1.5)[:, None]
    heights = np.log(params.proportions)[:, None]
    moved = labels.copy()
    for some, peaks, distances in rows.distances(params):
        # A row leaves its own cluster, and joins each of the others.
        sign = np.where(labels[some] == np.arange(len(sizes))[:, None], -1.0, 1.0)
        stretch = distances / (sizes + sign)
        if own_axes:  # exactly, by the determinant of a rank-one update
            change = np.log(np.maximum(1 + sign * stretch, 1e-3)) - rows.p * np.log1p(sign / sizes)
            cost = sign * (sizes + sign) * change
        else:
            cost = stretch * sizes
        moved[some] = (heights + peaks - cost / 2).argmax(0)
    return moved if rows.known is None else np.where(rows.known >= 0, rows.known, moved)


def transferred(
    rows: Rows, labels: np.ndarray, g: int, borrowed: float, generator: np.random.Generator
) -> Params | None:
    """The start at which no row wants to move, or None if none does now."""
    own_axes, changed = not (rows.diagonal or rows.family.common) and rows.present is None, False
    for sweep in range(MOST_SWEEPS + 1):
        params = rows.start_from(labels, g, 1e3 * len(rows) if rows.family.common else borrowed)
        if sweep == MOST_SWEEPS:
            break
        moved = _transferred(rows, params, labels, own_axes)
        movers = np.flatnonzero(moved != labels)
        if not len(movers):
            break
        # Rows that move together can undo each other's gain, so later sweeps take only some.
        movers = movers if sweep < 3 else generator.permutation(movers)[: -(-len(movers) // 2)]
        labels, changed = labels.copy(), True
        labels[movers] = moved[movers]
    return params if changed else None
