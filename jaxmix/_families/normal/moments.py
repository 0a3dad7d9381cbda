"""The moments of the rows that each component has a share in."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.matrices import is_diagonal, outer, symmetrised
from ..._core.numerics import einsum
from .density import Cells, entry_pairs


class Moments(NamedTuple):
    counts: Annotated[Array, "g"]
    cell_counts: Annotated[Array, "g e"]
    cell_means: Annotated[Array, "g e p"]
    scatter: Annotated[Array, "g p p, or a diagonal as g p 1"]  # about the cell means


def _cell_means(sums: Array, cell_counts: Array) -> Array:
    return sums / jnp.where(cell_counts > 0, cell_counts, 1)[..., None]


def moments_from_sums(sums: Array, e: int, p: int, structured: bool, diagonal: bool) -> Moments:
    """From the (g, k) sums of the features."""
    leading = 1 + e * structured
    cell_counts = sums[:, leading - e : leading]
    means = _cell_means(sums[:, leading : leading + e * p].reshape(-1, e, p), cell_counts)
    second = sums[:, leading + e * p :]
    if diagonal:
        second = second[..., None]
    else:
        rows, columns = entry_pairs(p, False)
        position = np.zeros((p, p), int)
        position[rows, columns] = position[columns, rows] = np.arange(len(rows))
        second = second[:, position]
    explained = outer(means, means, diagonal) * cell_counts[..., None, None]
    return Moments(sums[:, 0], cell_counts, means, second - explained.sum(1))


def centred_moments(cells: Cells, shares: Array, diagonal: bool) -> Moments:
    counts = shares.sum(1)
    cell_counts = (
        counts[:, None] if cells.present is None else einsum("gn,en->ge", shares, cells.present)
    )
    means = _cell_means(einsum("gn,epn->gep", shares, cells.values), cell_counts)
    offsets = cells.about(means)
    weighted = offsets * shares[:, None, None, :]
    if diagonal:
        return Moments(counts, cell_counts, means, (weighted * offsets).sum((1, 3))[..., None])
    return Moments(
        counts, cell_counts, means, symmetrised(einsum("gepn,geqn->gpq", weighted, offsets))
    )


def merged_moments(first: Moments, second: Moments) -> Moments:
    """Without cancellation, as in Chan, Golub and LeVeque (1983)."""
    cell_counts, gaps = first.cell_counts + second.cell_counts, second.cell_means - first.cell_means
    share = _cell_means(second.cell_counts[..., None], cell_counts)
    means = jnp.where(
        share < 0.5, first.cell_means + share * gaps, second.cell_means - (1 - share) * gaps
    )
    between = (
        outer(gaps, gaps, is_diagonal(first.scatter))
        * (first.cell_counts[..., None] * share)[..., None]
    )
    scatter = first.scatter + second.scatter + between.sum(1)
    return Moments(first.counts + second.counts, cell_counts, means, scatter)
