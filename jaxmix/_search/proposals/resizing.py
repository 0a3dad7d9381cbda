"""Starts from a fit that has fewer components."""

from collections.abc import Iterator

import numpy as np

from ..._arrays import pick
from ..._core.matrices import diagonal_of, is_diagonal
from ..._records.mixture import Cloud

MOST_SPLITS = 3


def _split(cloud: Cloud, i: int, apart: float) -> Cloud:
    """Component i as two, each `apart` SDs from its mean along its longest axis."""
    shares, means, spreads = pick(cloud, np.r_[: len(cloud.means), i])
    if is_diagonal(spreads):
        axis = np.sqrt(spreads[i, :, 0]) * (np.arange(len(spreads[i])) == spreads[i].argmax())
    else:
        values, vectors = np.linalg.eigh(spreads[i])
        axis = np.sqrt(values[-1]) * vectors[:, -1]
    shift = np.resize(apart * axis, means.shape[1])
    means[i], means[-1], shares[[i, -1]] = means[i] - shift, means[i] + shift, shares[i] / 2
    return Cloud(shares, means, spreads)


def grown(cloud: Cloud, g: int, apart: float) -> Iterator[Cloud]:
    """Starts with g components. They differ in which is split first: the bulkiest, the next..."""

    def bulkiest(cloud: Cloud) -> np.ndarray:
        return np.argsort(-cloud.proportions * np.sqrt(diagonal_of(cloud.spreads).sum(1)))

    for first in bulkiest(cloud)[: MOST_SPLITS if len(cloud.means) < g else 1]:
        start = cloud
        while len(start.means) < g:
            start = _split(start, first if start is cloud else bulkiest(start)[0], apart)
        yield start
