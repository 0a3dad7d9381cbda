"""Starts from a fit that has fewer components."""

from collections.abc import Iterator

import numpy as np

from ..._arrays import pick
from ..._core.matrices import diagonal_of, is_diagonal
from ..._records.mixture import Moments

MOST_SPLITS = 3


def _split(moments: Moments, i: int, apart: float) -> Moments:
    """Replace component i by two, each `apart` SDs from its mean along its longest axis."""
    shares, means, spreads = pick(moments, np.r_[: len(moments.means), i])
    if is_diagonal(spreads):
        axis = np.sqrt(spreads[i, :, 0]) * (np.arange(len(spreads[i])) == spreads[i].argmax())
    else:
        values, vectors = np.linalg.eigh(spreads[i])
        axis = np.sqrt(values[-1]) * vectors[:, -1]
    shift = np.resize(apart * axis, means.shape[1])
    means[i], means[-1], shares[[i, -1]] = means[i] - shift, means[i] + shift, shares[i] / 2
    return Moments(shares, means, spreads)


def grown(moments: Moments, g: int, apart: float) -> Iterator[Moments]:
    """Starts with g components. They differ in which is split first: the largest, the next, and so
    on.
    """

    def largest(moments: Moments) -> np.ndarray:
        return np.argsort(-moments.proportions * np.sqrt(diagonal_of(moments.spreads).sum(1)))

    for first in largest(moments)[: MOST_SPLITS if len(moments.means) < g else 1]:
        start = moments
        while len(start.means) < g:
            start = _split(start, first if start is moments else largest(start)[0], apart)
        yield start
