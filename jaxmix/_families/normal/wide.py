"""Full covariances in many columns, where building every product of two would cost too much.

Each half of a step is a few large products. A whitener is triangular and a scatter symmetric, so
taking the columns in bands skips most of the half that is not needed.
"""

from itertools import pairwise
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.matrices import outer
from ..._core.numerics import einsum, matmul
from .density import LOG_TWO_PI, Factors
from .moments import Scatter

BAND, MOST_BANDS = 32, 6


class WideRows(NamedTuple):
    values: Annotated[Array, "p n"]


class WideSums(NamedTuple):
    counts: Annotated[Array, "g"]
    sums: Annotated[Array, "g p"]
    bands: tuple[Annotated[Array, "g band columns"], ...]  # of xx', up to the diagonal


def _bands(p: int) -> list[tuple[int, int]]:
    width = BAND * -(-p // (BAND * MOST_BANDS))
    return list(pairwise([*range(0, p, width), p]))


def wide_log_density(factors: Factors, rows: WideRows) -> Annotated[Array, "g n"]:
    (means, whiteners, log_dets), (p, n) = factors, rows.values.shape
    centres, distances = matmul(whiteners, means.mT), log_dets[:, None] + p * LOG_TWO_PI
    for low, high in _bands(p):
        whitened = matmul(whiteners[:, low:high, :high].reshape(-1, high), rows.values[:high])
        distances += ((whitened.reshape(-1, high - low, n) - centres[:, low:high]) ** 2).sum(1)
    return -0.5 * distances


def wide_sums(rows: WideRows, tau: Array) -> WideSums:
    values, (g, n) = rows.values, tau.shape

    def band(low: int, high: int) -> Array:
        weighted = (tau[:, None] * values[low:high]).reshape(-1, n)
        return einsum("kn,pn->kp", weighted, values[:high]).reshape(g, high - low, high)

    bands = tuple(band(*edges) for edges in _bands(len(values)))
    return WideSums(tau.sum(1), einsum("gn,pn->gp", tau, values), bands)


def wide_moments(sums: WideSums) -> Scatter:
    counts, p = sums.counts[:, None], sums.sums.shape[1]
    means = sums.sums / jnp.where(counts > 0, counts, 1)
    bands = [jnp.pad(band, ((0, 0), (0, 0), (0, p - band.shape[2]))) for band in sums.bands]
    lower = jnp.concatenate(bands, 1) - outer(sums.sums, means, False)
    scatter = jnp.where(np.tri(p, dtype=bool), lower, lower.mT)
    return Scatter(sums.counts, counts, means[:, None], scatter)
