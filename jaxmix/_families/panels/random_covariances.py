"""The covariance D of a subject's random effects. It may be singular, which is on its boundary."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Annotated, Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace, triangle_places
from ..._core.linalg import eigh
from ..._core.matrices import outer
from ..._core.model.blocks import Block, BlockChart, Parameter
from ..._core.model.bounds import Bound, Constraints, Named
from ..._core.model.degeneracy import Solution
from ..._core.numerics import matmul
from ..._display import briefly
from ..._errors import InputError
from ..._records.layout import terms_of
from ..._records.measures import Scaling
from ..._records.mixture import Params
from ..regression.lines import Lines

# In working units, a direction has no variance if it has less than this share of the residuals'.
LEAST_VARIANCE = 1e-5


def semidefinite_roots(matrices: Annotated[Tensor, "... q q"]) -> Tensor:
    """Cholesky's factors, in which a pivot that rounding has left at or below zero is tiny."""
    xp, q, limits = namespace(matrices), matrices.shape[-1], jnp.finfo(matrices.dtype)
    rest, columns = matrices, []
    for k in range(q):
        least = float(limits.eps) * abs(matrices[..., k, k, None]) + float(limits.eps) ** 4
        pivot = xp.maximum(rest[..., k, k, None], least)
        columns.append(
            xp.where(np.arange(q) > k, rest[..., k], (np.arange(q) == k) * pivot) / pivot**0.5
        )
        rest = rest - outer(columns[-1], columns[-1], False)
    return xp.stack(columns, -1)


def empty_directions(lines: Lines) -> tuple[Any, Any, Any]:
    """The eigenvalues and eigenvectors of each D, and flags for those that have no variance."""
    values, vectors = eigh(cast(Array, lines.random))
    return values, vectors, values < LEAST_VARIANCE * cast(Array, lines.covariances)[..., 0]


@dataclass(frozen=True, eq=False)
class RandomCovariances(Block):
    random: tuple[int, ...] = field(kw_only=True)  # the coefficients that vary

    terms = property(lambda self: [terms_of(self.layout.predictors)[k] for k in self.random])
    shape = property(lambda self: (len(self.random),) * 2)
    pairs = property(lambda self: np.triu_indices(len(self.random)))
    entry_columns = property(lambda self: np.full(self.shape, -1))

    @property
    def labels(self) -> Sequence[str]:
        return [f"{self.terms[r]}, {self.terms[s]}" for r, s in zip(*self.pairs, strict=True)]

    def _to_user(self, scaling: Scaling) -> np.ndarray:
        """The matrix that takes a subject's effects from working units to the user's."""
        xp, places = namespace(*scaling), np.array(self.random[1:], int) - 1 - self.layout.n_terms
        centre, scale = (each[places] for each in scaling)
        first = xp.concatenate([xp.ones(1), -centre / scale])
        return scaling.scale[0] * xp.vstack([first, np.eye(len(first))[1:] / scale[:, None]])

    def units(self, scale: np.ndarray) -> np.ndarray:
        each = np.diag(self._to_user(Scaling(0 * scale, scale)))
        return np.outer(each, each)[self.pairs]

    def rescaled(self, values: Tensor, scaling: Scaling, back: bool) -> Tensor:
        change: Any = self._to_user(scaling) if back else np.linalg.inv(self._to_user(scaling))
        moved = matmul(matmul(change, values), change.T)
        return (moved + moved.mT) / 2

    def recentring(self, g: int, origin: Scaling) -> np.ndarray:
        each = np.eye(len(self.labels))[:, triangle_places(len(self.random))]
        return np.kron(
            np.eye(len(self.owners(g))), self.rescaled(each, origin, True)[:, *self.pairs].T
        )

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        """Where D is singular, the chart bends so that the matrices of its rank have no coordinate
        along an empty direction. The Hessian among those matrices is then the right one.
        """
        values, vectors, empty = empty_directions(cast(Lines, siblings))
        inverse = matmul(vectors / jnp.where(empty, np.inf, values)[:, None], vectors.mT)
        onto_empty, roots = matmul(vectors * empty[:, None], vectors.mT), semidefinite_roots(centre)

        def moved(free: Array) -> Array:
            step = free.reshape(-1, len(self.labels))[:, triangle_places(len(self.random))]
            if unconstrained:
                return matmul(roots + jnp.tril(step), (roots + jnp.tril(step)).mT)
            turn = matmul(onto_empty, step)
            return centre + step + matmul(matmul(turn, inverse), turn.mT)

        return moved

    def packed(self, values: Tensor, back: bool) -> Tensor:
        return matmul(values, values.mT) if back else semidefinite_roots(values)

    def for_sampling(self, values: np.ndarray) -> np.ndarray:
        return semidefinite_roots(values)

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        for i, (r, s, label) in product(range(g), zip(*self.pairs, self.labels, strict=True)):
            word, label = ("random variance", self.terms[r]) if r == s else (self.word, label)
            yield Parameter(word, i, label, (self.field, i, r, s))

    def read(self, params: Params, what: str) -> np.ndarray | None:
        if (given := getattr(params, self.field, None)) is None:
            return None
        values = self.checked(given, (len(params.proportions), *self.shape), what)
        roots = semidefinite_roots(values)
        sds = np.sqrt(abs(np.diagonal(values, 0, 1, 2)))
        if not (abs(roots @ roots.mT - values) <= 1e-6 * outer(sds, sds, False) + 1e-50).all():
            raise InputError(
                f"The random_covariances of {what} must be symmetric, and positive semidefinite."
            )
        return values


@dataclass(frozen=True, eq=False)
class SingularCovariance(Bound):
    """The variance along each of the `directions` stays zero, and so the rank stays as it is."""

    directions: Sequence[np.ndarray] = ()  # (q, empty) for each component, in the user's origin

    def constraints(self, slopes: Named) -> Constraints:
        rows = np.concatenate(
            [
                np.einsum("ar,abk,bs->rsk", own, each, own).reshape(-1, each.shape[-1])
                for own, each in zip(self.directions, slopes.random, strict=True)
            ]
        )
        rows = rows[rows.any(1)]
        return rows / np.abs(rows).max(1, keepdims=True), np.ones(rows.shape[1])


def singular_covariances(fit: Solution) -> Iterator[Bound]:
    lines, block = fit.mixture.components, fit.blocks.random
    _, vectors, empty = empty_directions(lines)
    if not empty.any():
        return
    # A chart's Jacobian has the intercepts at the predictors' own zeros.
    centre = np.r_[0, -fit.constants.extent.origin]
    shift = np.linalg.inv(block._to_user(Scaling(centre, np.ones(len(centre))))).T
    whose = (
        ""
        if block.shared
        else f" of component {briefly([*map(str, np.flatnonzero(empty.any(1)))])}"
    )
    yield SingularCovariance(
        {"random": np.broadcast_to(empty.any(1)[:, None, None], lines.random.shape)},
        f"The random effects{whose} have a variance of zero, or a correlation of 1 or -1. That is "
        "on the boundary, so standard errors treat it as fixed. Fewer random effects may do.",
        directions=[shift @ own[:, flags] for own, flags in zip(vectors, empty, strict=True)],
    )
