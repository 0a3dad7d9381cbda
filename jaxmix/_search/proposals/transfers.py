"""Move single rows between clusters, allowing for how each cluster would then change.

In many columns a component bends to fit its own rows, so EM never lets one go. Judging each row
by the cluster without it frees them, as in Hartigan's method for k-means.
"""

import numpy as np

from ..._records.mixture import Cloud
from .rows import Rows

MOST_SWEEPS, HOT_SWEEPS = 8, 2
MOST_ROUTES, LONGEST_CHAIN = 4, 6
# A row that would lose more than this by moving is not looked at again.
OUT_OF_DOUBT = 15.0


def _worths(rows: Rows, cloud: Cloud, labels: np.ndarray, which: np.ndarray) -> np.ndarray:
    """What each of some rows would add to the classification log-likelihood of each cluster."""
    sizes = np.maximum(np.bincount(labels, rows.weights, len(cloud.means)), 1.5)[:, None]
    own_axes = not (rows.diagonal or rows.family.common) and rows.present is None
    worths = np.empty((len(sizes), len(which)))
    for some, peaks, distances in rows.distances(cloud, which):
        # A row leaves its own cluster, and joins each of the others.
        sign = np.where(labels[which[some]] == np.arange(len(sizes))[:, None], -1.0, 1.0)
        stretch = distances / (sizes + sign)
        if own_axes:  # exactly, by the determinant of a rank-one update
            change = np.log(np.maximum(1 + sign * stretch, 1e-3)) - rows.p * np.log1p(sign / sizes)
            cost = sign * (sizes + sign) * change
        else:
            cost = stretch * sizes
        worths[:, some] = np.log(cloud.proportions)[:, None] + peaks - cost / 2
    return worths


def transferred(
    rows: Rows,
    labels: np.ndarray,
    g: int,
    borrowed: float,
    generator: np.random.Generator,
    heat: float = 0.0,
) -> Cloud | None:
    """The start at which no row wants to move, or None if that is the given partition.

    With `heat`, rows may at first move at a loss of about that much, in case others follow.
    """
    given, labels = labels, labels.copy()
    borrowed = 1e3 * len(rows) if rows.family.common else borrowed
    doubtful = np.arange(len(rows)) if rows.known is None else np.flatnonzero(rows.known < 0)
    cloud = rows.start_from(labels, g, borrowed)
    for sweep in range(MOST_SWEEPS):
        worths = _worths(rows, cloud, labels, doubtful)
        if sweep == 0:
            near = worths > worths[labels[doubtful], np.arange(len(doubtful))] - OUT_OF_DOUBT
            doubtful, worths = doubtful[near.sum(0) > 1], worths[:, near.sum(0) > 1]
        hot = heat > 0 and sweep < HOT_SWEEPS
        best = (worths + heat * generator.gumbel(size=worths.shape) if hot else worths).argmax(0)
        movers = np.flatnonzero(best != labels[doubtful])
        if not (len(movers) or hot):
            break
        # Rows that move together can undo each other's gain, so later sweeps take only some.
        movers = movers if sweep < 3 else generator.permutation(movers)[: -(-len(movers) // 2)]
        labels[doubtful[movers]] = best[movers]
        cloud = rows.start_from(labels, g, borrowed)
    return None if np.array_equal(labels, given) else cloud


def chained(rows: Rows, labels: np.ndarray, g: int) -> Cloud | None:
    """A start with a few rows moved that lose alone but gain together, if there are any.

    Rows pass from one cluster to another, the cheapest first, and the best stopping point is kept,
    as in Kernighan and Lin's method for graphs.
    """
    borrowed = 1e3 * len(rows) if rows.family.common else 0.01
    free = np.arange(len(rows)) if rows.known is None else np.flatnonzero(rows.known < 0)
    worths = _worths(rows, rows.start_from(labels, g, borrowed), labels, free)
    own = labels[free], np.arange(len(free))
    gains = worths - worths[own]
    gains[own] = -np.inf
    doubtful = gains.max(0) > -OUT_OF_DOUBT
    free, gains = free[doubtful], gains[:, doubtful]
    routes = labels[free] * g + gains.argmax(0)
    traffic = np.bincount(routes, gains.max(0) + OUT_OF_DOUBT)
    moved, touched = labels.copy(), set[int]()
    for route in np.argsort(-traffic)[: min(MOST_ROUTES, np.count_nonzero(traffic))]:
        origin, target = divmod(int(route), g)
        trial, waiting, total, best = labels.copy(), free[routes == route], 0.0, 1e-6
        for _ in range(0 if {origin, target} & touched else min(LONGEST_CHAIN, len(waiting))):
            worths = _worths(rows, rows.start_from(trial, g, borrowed), trial, waiting)
            step = worths[target] - worths[origin]
            trial[waiting[step.argmax()]], total = target, total + step.max()
            waiting = np.delete(waiting, step.argmax())
            if total > best:
                moved[trial != labels], best = target, total
                touched |= {origin, target}
            if total < -OUT_OF_DOUBT:
                break
    return rows.start_from(moved, g, borrowed) if touched else None
