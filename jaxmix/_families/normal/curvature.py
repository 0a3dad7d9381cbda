"""Derivatives of a row's distance and log determinant, in the mean and the covariance's entries.

With A the inverse covariance of the cells that a row has, padded with zeros, and u = A (x - mean),
a change (m, S) moves the squared distance by -2 u'm - u'S u + (m + S u)' A (m + S u), and the log
determinant by tr(A S) - tr(A S A S) / 2. So sums over rows are products of matrices, where
automatic differentiation would repeat each row's solve for every parameter.
"""

import itertools
from dataclasses import dataclass
from functools import reduce
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import triangle_places
from ..._core.matrices import as_diagonal, is_diagonal
from ..._core.numerics import einsum, matmul
from .density import Normals, entry_pairs
from .missing_cells import Filled, Incomplete


@dataclass(frozen=True)
class Slopes:
    """Derivatives in m coordinates: the means, and then the k entries that the model reads."""

    centre: Normals
    precision_times_offset: Annotated[Array, "g p n"]  # u
    inverses: Annotated[Array, "g k n, or g k 1 if no row has gaps"]  # A

    @classmethod
    def of(cls, centre: Normals, precisions: Array, rows: Filled | Array) -> "Slopes":
        diagonal, p = is_diagonal(precisions), centre.means.shape[1]
        r, s = entry_pairs(p, diagonal)
        inverses = precisions if diagonal else precisions[:, r, s, None]
        offsets = rows.offsets if isinstance(rows, Filled) else rows - centre.means[..., None]
        assert offsets is not None
        precision_times_offset = precisions * offsets if diagonal else matmul(precisions, offsets)
        if not isinstance(rows, Filled):
            return cls(centre, precision_times_offset, inverses)
        assert isinstance(rows.rows, Incomplete)
        if rows.unknowns is not None:
            beside = jnp.pad(precisions, ((0, 0), (0, 0), (0, 1)))[:, :, rows.unknowns.holes]
            carried = (beside[:, :, :, None] * rows.unknowns.covariances[:, None]).sum(2)
            inverses = inverses - (carried[:, r] * beside[:, s]).sum(2)
        seen = ~rows.rows.missing
        return cls(centre, precision_times_offset * seen, inverses * (seen[r] & seen[s]))

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each entry's row and column, and how often it stands in the matrix."""
        r, s = entry_pairs(
            self.precision_times_offset.shape[1], is_diagonal(self.centre.covariances)
        )
        return r, s, np.where(r == s, 1.0, 2.0)

    def change(self, near: Normals) -> Annotated[Array, "g m"]:
        (r, s, _), spread = self._pairs, near.covariances - self.centre.covariances
        entries = spread[..., 0] if is_diagonal(spread) else spread[:, r, s]
        return jnp.concatenate([near.means - self.centre.means, entries], 1)

    @property
    def of_distance(self) -> Annotated[Array, "g m n"]:
        (r, s, copies), u = self._pairs, self.precision_times_offset
        return -jnp.concatenate([2 * u, copies[:, None] * u[:, r] * u[:, s]], 1)

    def scores(self, slope: Array) -> Annotated[Array, "g m n"]:
        """The scores of a log density that has this (g, n) slope in the squared distance."""
        halves = self._pairs[2][:, None] * self.inverses / 2
        padding = (0, 0), (self.precision_times_offset.shape[1], 0), (0, 0)
        return slope[:, None] * self.of_distance - jnp.pad(halves, padding)

    def hessians(self, slope: Array, tau: Array) -> Annotated[Array, "g m m"]:
        """The weighted sum of that log density's Hessians, without its curvature in the
        distance.
        """
        (r, s, copies), u, inverses = self._pairs, self.precision_times_offset, self.inverses
        p, twice = u.shape[1], 2 * (slope * tau)[:, None]
        squares = twice * u[:, r] * u[:, s] + tau[:, None] * inverses / 2
        if is_diagonal(self.centre.covariances):
            means, across, entries = (
                as_diagonal((inverses * each).sum(2)) for each in (twice, twice * u, squares)
            )
            return jnp.block([[means, across], [across, entries]])
        others = jnp.concatenate([squares, twice * u, twice], 1)
        others = others.sum(2, keepdims=True) if inverses.shape[2] == 1 else others
        sums, k = einsum("gkn,gln->gkl", inverses, others), len(r)
        at, j = triangle_places(p), np.arange(p)[:, None]
        across = (sums[:, at[j, r], k + s] + sums[:, at[j, s], k + r]) * copies / 2
        ways = itertools.product(((r, s), (s, r)), repeat=2)
        terms = [sums[:, at[a[:, None], b], at[c[:, None], d]] for (a, c), (b, d) in ways]
        entries = reduce(jnp.add, terms) * np.outer(copies, copies) / 4
        return jnp.block([[sums[:, at, -1], across], [across.mT, entries]])
