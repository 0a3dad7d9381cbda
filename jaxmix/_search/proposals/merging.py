"""Merge many small groups down to a few, each time the pair that loses the least likelihood.

Unlike k-means, this takes account of the groups' shapes and sizes (Banfield and Raftery 1993).
"""

import numpy as np

from ..._arrays import row_chunks
from ..._core.linalg import log_dets
from .rows import Rows, members_of

NEIGHBOURS = 6


def merged_down(rows: Rows, labels: np.ndarray, g: int) -> np.ndarray:
    """A partition into at most g groups, each a union of the given ones."""
    kinds, labels = np.unique(labels, return_inverse=True)
    size = len(kinds)
    groups = [rows.group(members) for members in members_of(labels, size)]
    weights, cells, means, scatters = map(np.array, zip(*groups, strict=True))
    pooled, borrowed = rows.pooled(groups), 4 * rows.borrowed
    centres, owner, alive = rows.whitened(means, pooled), np.arange(size), np.ones(size, bool)

    def loss(weights: np.ndarray, cells: np.ndarray, scatters: np.ndarray) -> np.ndarray:
        volumes = log_dets(scatters + borrowed * pooled) - rows.p * np.log(cells + borrowed)
        return (cells + borrowed) * volumes / 2 - weights * np.log(weights)

    def unions(i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        apart, both = (means[j] - means[i]).reshape(len(j), -1, rows.p), weights[i] + weights[j]
        between = (weights[i] * weights[j] / both)[:, None, None] * rows.products(apart)
        return both, cells[i] + cells[j], scatters[i] + scatters[j] + between

    own, costs = loss(weights, cells, scatters), np.full((size, size), np.inf)

    def price(some: np.ndarray, left: int) -> None:
        """The cost of joining each of some groups to its nearest few."""
        gaps = np.where(alive, ((centres - centres[some, None]) ** 2).sum(2), np.inf)
        gaps[np.arange(len(some)), some] = np.inf
        near = gaps.argsort(1)[:, : min(NEIGHBOURS, left - 1)]
        i, j = some.repeat(near.shape[1]), near.ravel()
        costs[i, j] = loss(*unions(i, j)) - own[i] - own[j]

    if size > g:
        for some in row_chunks(size, max(size * means.shape[1], NEIGHBOURS * pooled.size)):
            price(np.arange(size)[some], size)
    for left in range(size - 1, g - 1, -1):
        i, j = pair = np.divmod(np.array([costs.argmin()]), size)
        share = weights[j] / (weights[i] + weights[j])
        weights[i], cells[i], scatters[i] = unions(*pair)
        own[i] += own[j] + costs[pair]
        for points in (means, centres):
            points[i] += share * (points[j] - points[i])
        owner[owner == j], alive[j] = i, False
        costs[i] = costs[j] = costs[:, i] = costs[:, j] = np.inf
        if left > g:
            price(i, left)
    return np.unique(owner, return_inverse=True)[1][labels]
