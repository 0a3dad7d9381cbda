"""The best matching of two labellings."""

import numpy as np


def cross_table(
    first: np.ndarray, second: np.ndarray, shape: tuple[int, int], weights: np.ndarray | None = None
) -> np.ndarray:
    cells = np.bincount(first * shape[1] + second, weights, shape[0] * shape[1])
    return cells.reshape(shape).astype(float)


def best_matching(agreement: np.ndarray) -> np.ndarray:
    """For a stack of square tables, the column matched to each row. Ties keep the given order."""
    g = agreement.shape[-1]
    order = np.broadcast_to(np.arange(g), agreement.shape[:-1]).copy()
    diagonal = np.diagonal(agreement, 0, -2, -1)
    if g == 2:
        order[2 * diagonal.sum(-1) < agreement.sum((-2, -1)) * (1 - 1e-12)] = (1, 0)
        return order
    settled = (diagonal >= agreement.max(-1)).all(-1) | (diagonal >= agreement.max(-2)).all(-1)
    for index in map(tuple, np.argwhere(~settled)):
        from scipy.optimize import linear_sum_assignment

        rows, columns = linear_sum_assignment(agreement[index], maximize=True)
        if agreement[index][rows, columns].sum() > diagonal[index].sum() * (1 + 1e-12):
            order[index] = columns
    return order
