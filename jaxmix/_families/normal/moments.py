"""The moments of the rows that each component is responsible for, in the shares tau."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import triangle_places
from ..._core.matrices import is_diagonal, outer, symmetrised
from ..._core.numerics import einsum
from .density import Cells


class Scatter(NamedTuple):
    counts: Annotated[Array, "g"]
    cell_counts: Annotated[Array, "g e"]
    cell_means: Annotated[Array, "g e p"]
    scatter: Annotated[Array, "g p p, or a diagonal as g p 1"]  # about the cell means

    def merged(self, other: "Scatter") -> "Scatter":
        """Combine two sets of moments without cancellation, as in Chan, Golub and
        LeVeque (1983).
        """
        cell_counts, gaps = self.cell_counts + other.cell_counts, other.cell_means - self.cell_means
        share = _cell_means(other.cell_counts[..., None], cell_counts)
        means = jnp.where(
            share < 0.5, self.cell_means + share * gaps, other.cell_means - (1 - share) * gaps
        )
        between = (
            outer(gaps, gaps, is_diagonal(self.scatter))
            * (self.cell_counts[..., None] * share)[..., None]
        )
        scatter = self.scatter + other.scatter + between.sum(1)
        return Scatter(self.counts + other.counts, cell_counts, means, scatter)


def _cell_means(sums: Array, cell_counts: Array) -> Array:
    return sums / jnp.where(cell_counts > 0, cell_counts, 1)[..., None]


def moments_from_sums(sums: Array, e: int, p: int, structured: bool, diagonal: bool) -> Scatter:
    """The moments, from the (g, k) sums of the features."""
    leading = 1 + e * structured
    cell_counts = sums[:, leading - e : leading]
    means = _cell_means(sums[:, leading : leading + e * p].reshape(-1, e, p), cell_counts)
    second = sums[:, leading + e * p :]
    second = second[..., None] if diagonal else second[:, triangle_places(p)]
    explained = outer(means, means, diagonal) * cell_counts[..., None, None]
    return Scatter(sums[:, 0], cell_counts, means, second - explained.sum(1))


def centred_moments(cells: Cells, tau: Array, diagonal: bool) -> Scatter:
    counts = tau.sum(1)
    cell_counts = (
        counts[:, None] if cells.present is None else einsum("gn,en->ge", tau, cells.present)
    )
    means = _cell_means(einsum("gn,epn->gep", tau, cells.values), cell_counts)
    offsets = cells.about(means)
    weighted = offsets * tau[:, None, None, :]
    if diagonal:
        return Scatter(counts, cell_counts, means, (weighted * offsets).sum((1, 3))[..., None])
    return Scatter(
        counts, cell_counts, means, symmetrised(einsum("gepn,geqn->gpq", weighted, offsets))
    )
