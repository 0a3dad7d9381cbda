"""Inverses and decompositions of stacks of symmetric matrices."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, Tensor, namespace
from .._loops import fori_loop, map_loop
from .matrices import as_diagonal, diagonal_of, identity_like, is_diagonal, symmetrised
from .numerics import matmul, written_out

# Measured crossover: above this size one LAPACK call a matrix beats the elementwise sweep.
LARGEST_SWEPT = 8
# The most work, in matrices times p^3, for one call of LAPACK.
MOST_WORK_A_CALL = 10_000
Pair = tuple[Array, Array]


def _in_small_calls(decompose: Callable[[Array], Pair]) -> Callable[[Array], Pair]:
    """Keep each LAPACK call small on the CPU, however the function is vmapped.

    Since JAX 0.10, a large call hands its matrices to XLA's thread pool and waits for them on a
    thread of that pool. When every thread does so at once, they wait for ever.
    """

    def in_turn(matrices: Array) -> Pair:
        *batch, p, _ = matrices.shape
        size = max(1, MOST_WORK_A_CALL // p**3)
        if np.prod(batch) <= size:
            return decompose(matrices)
        parts = map_loop(decompose, matrices.reshape(-1, p, p), batch_size=size)
        return jax.tree.map(lambda part: part.reshape(*batch, *part.shape[1:]), parts)

    @jax.custom_batching.custom_vmap
    def whole(matrices: Array) -> Pair:
        return lax.platform_dependent(matrices, cpu=in_turn, default=decompose)

    @whole.def_vmap
    def _(_size: int, _batched: object, matrices: Array) -> tuple[Pair, PyTree]:
        result = whole(matrices)
        return result, jax.tree.map(lambda _: True, result)

    return whole


@_in_small_calls
def _whitener_by_cholesky(matrices: Array) -> Pair:
    root = jnp.linalg.cholesky(matrices)
    identity = jnp.broadcast_to(identity_like(root), root.shape)
    whitener = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    return whitener, 2 * jnp.log(diagonal_of(root)).sum(-1)


def _whitener_by_elimination(matrices: Array) -> Pair:
    p = matrices.shape[-1]

    def eliminate(k: Array, both: Array) -> Array:
        column = lax.dynamic_index_in_dim(both, k, -1)
        multiples = column / lax.dynamic_index_in_dim(column, k, -2)
        below = np.arange(p)[:, None] > k
        return both - jnp.where(below, multiples, 0) * lax.dynamic_index_in_dim(both, k, -2)

    identity = jnp.broadcast_to(identity_like(matrices), matrices.shape)
    both = fori_loop(0, p - 1, eliminate, jnp.concatenate([matrices, identity], -1))
    pivots = diagonal_of(both[..., :p])
    return both[..., p:] * lax.rsqrt(pivots)[..., None], jnp.log(pivots).sum(-1)


@jax.custom_jvp
def _whitener(matrices: Array) -> Pair:
    small = matrices.shape[-1] <= LARGEST_SWEPT
    return (_whitener_by_elimination if small else _whitener_by_cholesky)(matrices)


@_whitener.defjvp
def _whitener_slopes(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    whitener, log_det = _whitener(*primals)
    relative = matmul(whitener, matmul(symmetrised(tangents[0]), whitener.mT))
    lower = jnp.tril(relative) - as_diagonal(diagonal_of(relative)) / 2
    return (whitener, log_det), (-matmul(lower, whitener), diagonal_of(relative).sum(-1))


def _whitener_on_host(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert the roots by forward substitution. NumPy's own inverse would ignore the triangle."""
    root = np.linalg.cholesky(matrices)
    pivots = diagonal_of(root)
    whitener, slopes = as_diagonal(1 / pivots), root / -pivots[..., None]
    for j in range(1, matrices.shape[-1]):
        np.matmul(slopes[..., j : j + 1, :j], whitener[..., :j, :j], whitener[..., j : j + 1, :j])
    return whitener, 2 * np.log(pivots).sum(-1)


def whitener_and_log_det(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of the Cholesky root. NumPy raises LinAlgError where JAX gives NaN."""
    if is_diagonal(matrices):
        return matrices**-0.5, namespace(matrices).log(matrices).sum((-2, -1))
    return _whitener_on_host(matrices) if isinstance(matrices, np.ndarray) else _whitener(matrices)


def _inverse_by_sweeping(matrices: Array, positive: bool = False) -> Pair:
    p = matrices.shape[-1]
    index, least = np.arange(p), 1e-13 * abs(diagonal_of(matrices)) + jnp.finfo(matrices.dtype).tiny

    def sweep(k: Array, carry: tuple[Array, Array]) -> Pair:
        swept, pivots = carry
        row = lax.dynamic_index_in_dim(swept, k, -2, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, -1)
        if positive:
            pivot = jnp.maximum(abs(pivot), lax.dynamic_index_in_dim(least, k, -1))
        row = jnp.where(index == k, -1, row)
        kept = jnp.where((index[:, None] != k) & (index != k), swept, 0)
        update = row[..., :, None] * row[..., None, :] * (1 / pivot)[..., None]
        return kept - update, jnp.where(index == k, pivot, pivots)

    start = matrices, jnp.ones_like(matrices[..., 0])
    swept, pivots = fori_loop(0, p, sweep, start, unroll=p <= 2 or written_out(p))
    return -swept, jnp.log(pivots).sum(-1)


def positive_inverse(matrices: Array) -> Array:
    """The inverse of each matrix, after any pivot that is not positive has been made so."""
    return _inverse_by_sweeping(matrices, positive=True)[0]


def _inverse_by_entries(matrices: Array) -> Pair:
    """Sweep with each entry of the upper triangle written out, so that a GPU fuses the work."""
    p, pivots = matrices.shape[-1], []
    entries = {(r, s): matrices[..., r, s] for r in range(p) for s in range(r, p)}
    for k in range(p):
        pivots.append(entries[k, k])
        row, scale = [entries[min(j, k), max(j, k)] for j in range(p)], 1 / entries[k, k]
        scaled = [-scale if j == k else entry * scale for j, entry in enumerate(row)]
        entries = {
            (r, s): scaled[r + s - k] if k in (r, s) else entry - row[r] * scaled[s]
            for (r, s), entry in entries.items()
        }
    flat = jnp.stack([-entries[min(at), max(at)] for at in np.ndindex(p, p)], -1)
    return flat.reshape(matrices.shape), reduce(jnp.add, map(jnp.log, pivots))


@jax.custom_jvp
def _inverse(matrices: Array) -> Pair:
    if matrices.shape[-1] <= LARGEST_SWEPT:
        by_entries = written_out(matrices.shape[-1])
        return (_inverse_by_entries if by_entries else _inverse_by_sweeping)(matrices)
    whitener, log_det = _whitener_by_cholesky(matrices)
    return matmul(whitener.mT, whitener), log_det


def inverse_and_log_det(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and log determinants. In JAX the latter are finite only for positive definite
    ones.
    """
    if is_diagonal(matrices):
        return 1 / matrices, namespace(matrices).log(matrices).sum((-2, -1))
    if not isinstance(matrices, np.ndarray):
        return _inverse(matrices)
    if matrices.shape[-1] > LARGEST_SWEPT:
        with suppress(np.linalg.LinAlgError):
            whitener, log_det = _whitener_on_host(matrices)
            return whitener.mT.copy() @ whitener, log_det
    return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]


def log_dets(matrices: Tensor) -> Tensor:
    if is_diagonal(matrices):
        return namespace(matrices).log(matrices).sum((-2, -1))
    # A group that spans two very distant clusters is singular to rounding.
    matrices = matrices * (1 + 1e-13 * np.eye(matrices.shape[-1], dtype=matrices.dtype))
    if not isinstance(matrices, np.ndarray):
        return inverse_and_log_det(matrices)[1]
    with suppress(np.linalg.LinAlgError):
        return 2 * np.log(diagonal_of(np.linalg.cholesky(matrices))).sum(-1)
    return np.linalg.slogdet(matrices)[1]


def positive_definite(matrices: Tensor) -> Tensor:
    """Flag the positive definite matrices, by elimination, which is far quicker than
    eigenvalues.
    """
    if is_diagonal(matrices):
        return namespace(matrices).all(matrices > 0, (-2, -1))
    if not isinstance(matrices, np.ndarray):
        return jnp.isfinite(_inverse(matrices)[1])
    rest = np.moveaxis(matrices, (-2, -1), (0, 1)).copy()
    definite = np.ones(matrices.shape[:-2], bool)
    while len(rest):
        definite &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / np.where(definite, rest[0, 0], np.inf))
    return definite


@_inverse.defjvp
def _inverse_slopes(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    inverse, log_det = _inverse(*primals)
    relative = matmul(inverse, tangents[0])
    return (inverse, log_det), (-matmul(relative, inverse), diagonal_of(relative).sum(-1))


@jax.custom_jvp
@_in_small_calls
def _eigh(matrices: Array) -> Pair:
    """Decompose only finite matrices. On the NaN of a failed fit, a GPU's library may raise or
    hang.
    """
    finite = jnp.isfinite(matrices).all((-2, -1), keepdims=True)
    values, vectors = jnp.linalg.eigh(jnp.where(finite, matrices, identity_like(matrices)))
    return jnp.where(finite[..., 0], values, jnp.nan), jnp.where(finite, vectors, jnp.nan)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in increasing order, and eigenvectors in columns."""
    if matrices.shape[-2] == 1:
        return matrices[..., 0], namespace(matrices).ones_like(matrices)
    return np.linalg.eigh(matrices)[:] if isinstance(matrices, np.ndarray) else _eigh(matrices)


@_eigh.defjvp
def _eigh_slopes(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    values, vectors = eigh(*primals)
    rotated = matmul(vectors.mT, matmul(symmetrised(tangents[0]), vectors))
    gaps = values[..., None, :] - values[..., :, None]
    turning = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (diagonal_of(rotated), matmul(vectors, turning * rotated))
