"""Inverses and decompositions of stacks of symmetric matrices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._numerics import diagonal_of, identity_like, matmul, symmetrised

# Measured crossover: above this size one LAPACK call a matrix beats the elementwise sweep.
LARGEST_SWEPT = 8
# The most work, in matrices times p^3, for one call of LAPACK.
MOST_WORK_A_CALL = 10_000


def _in_small_calls(decompose: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Keep each LAPACK call small on the CPU, however the function is vmapped.

    Since JAX 0.10, a large call hands its matrices to XLA's thread pool and waits for them on a
    thread of that pool. When every thread does so at once, they wait for ever.
    """

    def in_turn(matrices: Array) -> Any:
        *batch, p, _ = matrices.shape
        size = max(1, MOST_WORK_A_CALL // p**3)
        if np.prod(batch) <= size:
            return decompose(matrices)
        parts = lax.map(decompose, matrices.reshape(-1, p, p), batch_size=size)
        return jax.tree.map(lambda part: part.reshape(*batch, *part.shape[1:]), parts)

    @jax.custom_batching.custom_vmap
    def whole(matrices: Array) -> Any:
        return lax.platform_dependent(matrices, cpu=in_turn, default=decompose)

    @whole.def_vmap
    def _(_size: int, _batched: Any, matrices: Array) -> Any:
        result = whole(matrices)
        return result, jax.tree.map(lambda _: True, result)

    return whole


@_in_small_calls
def _inverse_by_cholesky(matrices: Array) -> tuple[Array, Array]:
    root = jnp.linalg.cholesky(matrices)
    identity = jnp.broadcast_to(identity_like(root), root.shape)
    whitener = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    return matmul(whitener.mT, whitener), 2 * jnp.log(diagonal_of(root)).sum(-1)


def _inverse_by_sweeping(matrices: Array) -> tuple[Array, Array]:
    p = matrices.shape[-1]
    index = np.arange(p)

    def sweep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, pivots = carry
        row = lax.dynamic_index_in_dim(swept, k, -2, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, -1)
        row = jnp.where(index == k, -1, row)
        kept = jnp.where((index[:, None] != k) & (index != k), swept, 0)
        update = row[..., :, None] * row[..., None, :] * (1 / pivot)[..., None]
        return kept - update, jnp.where(index == k, pivot, pivots)

    start = matrices, jnp.ones_like(matrices[..., 0])
    swept, pivots = lax.fori_loop(0, p, sweep, start, unroll=p <= 2)
    return -swept, jnp.log(pivots).sum(-1)


@jax.custom_jvp
def inverse_and_log_det(matrices: Array) -> tuple[Array, Array]:
    """The log determinant is finite only if the matrix is positive definite."""
    small = matrices.shape[-1] <= LARGEST_SWEPT
    return (_inverse_by_sweeping if small else _inverse_by_cholesky)(matrices)


@inverse_and_log_det.defjvp
def _inverse_slopes(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    inverse, log_det = inverse_and_log_det(*primals)
    relative = matmul(inverse, tangents[0])
    return (inverse, log_det), (-matmul(relative, inverse), diagonal_of(relative).sum(-1))


_eigh = _in_small_calls(lambda matrices: tuple(jnp.linalg.eigh(matrices)))


@jax.custom_jvp
def eigh(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues in increasing order, and eigenvectors in columns."""
    return _eigh(matrices)


@eigh.defjvp
def _eigh_slopes(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    values, vectors = eigh(*primals)
    rotated = matmul(vectors.mT, matmul(symmetrised(tangents[0]), vectors))
    gaps = values[..., None, :] - values[..., :, None]
    turning = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (diagonal_of(rotated), matmul(vectors, turning * rotated))
