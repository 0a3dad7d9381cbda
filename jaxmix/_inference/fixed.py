"""Treat a variance that rests on its floor as fixed, with its covariances."""

import numpy as np

from .._fitting.training import Training
from ..core._types import Params
from . import matrices


def free_directions(
    training: Training, params: Params, unconstrained: bool = False
) -> np.ndarray | None:
    """A (q, fewer) basis of the changes of coordinates that leave such variances alone.

    None if there are none. Coordinates that play no part keep their places, in order.
    """
    held, centre = training.held(params), training.working(params)
    if not held:
        return None
    from scipy.linalg import qr, solve_triangular

    sd = np.sqrt(np.diagonal(centre.covariances, 0, 1, 2))
    slopes = matrices.jacobian(training.chart, centre, unconstrained).covariances
    slopes = slopes / sd[:, :, None, None] / sd[:, None, :, None]
    size = np.abs(slopes).max((0, 1, 2))
    size = np.where(size > 0, size, 1)
    parts = []
    for i, directions in held.items():
        directions = directions * sd[i][:, None]
        directions = directions / np.abs(directions).max(0)
        directions[np.abs(directions) < 1e-7] = 0
        parts.append(np.einsum("pr,pqk->rqk", directions, slopes[i] / size).reshape(-1, len(size)))
    triangle, order = qr(np.concatenate(parts), mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-7 * abs(triangle[0, 0])).sum())
    basis = np.eye(len(size))
    tied = -solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    basis[np.ix_(order[:rank], order[rank:])] = np.where(np.abs(tied) > 1e-12, tied, 0)
    return (basis / size[:, None] * size)[:, np.sort(order[rank:])]


def unseen_scores(training: Training, params: Params) -> np.ndarray | float:
    """What the outer product would gain if tied rows were spread as widely as the floor says.

    Without it, the scores of such a mean are all zero, and the matrix is singular.
    """
    shortfalls = training.shortfalls(params)
    if not shortfalls:
        return 0.0
    layout, total = training.sample.layout, np.zeros((training.chart.size,) * 2)
    slopes = matrices.jacobian(training.chart, training.working(params)).means
    for i, (directions, unshown, cells) in shortfalls.items():
        for count, cell in zip(cells, slopes[i].reshape(layout.e, layout.p, -1), strict=True):
            along = np.sqrt(unshown)[:, None] * (directions.T @ cell)
            total += count * along.T @ along
    return total
