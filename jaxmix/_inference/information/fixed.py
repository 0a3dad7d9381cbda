"""Treat the parameters that rest on a bound as fixed."""

import numpy as np

from ..._core.model.bounds import Bounds
from ..._records.mixture import Mixture
from ..._result.model import Training
from .matrices import jacobian


def free_directions(training: Training, unconstrained: bool = False) -> np.ndarray | None:
    """A (q, fewer) basis of the changes of coordinates that leave such parameters alone.

    None if there are none. Coordinates that play no part keep their places, in order.
    """
    if training.bounds is None:
        return None
    return directions_within(
        training.bounds, jacobian(training.problem, training.centre, unconstrained)
    )


def directions_within(bounds: Bounds, slopes: Mixture) -> np.ndarray | None:
    from scipy.linalg import qr, solve_triangular

    constraints, size = bounds.constraints(slopes)
    if not len(constraints):
        return None
    triangle, order = qr(constraints, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-7 * abs(triangle[0, 0])).sum())
    basis = np.eye(len(size))
    tied = -solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    basis[np.ix_(order[:rank], order[rank:])] = np.where(np.abs(tied) > 1e-12, tied, 0)
    return (basis / size[:, None] * size)[:, np.sort(order[rank:])]
