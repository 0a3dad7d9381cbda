"""Rows with missing cells: the density of what was seen, and the moments of what was not.

With the precision K, and M the cells that a row lacks, those have the covariance C = inv(K[M, M])
given the rest. If r is the row less the mean, with zeros in M, their mean is -C (K r)[M] from the
component's. So a row costs a solve the size of its gaps, and rows with one pattern share it.
"""

from typing import Annotated, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Tensor, namespace
from ..._core.matrices import as_diagonal, diagonal_of, is_diagonal, outer, symmetrised
from ..._core.model.component import MeansAndVariances
from ..._core.numerics import einsum, log_of, matmul
from ..._core.rows import Features
from ..._loops import fori_loop
from ..._records.patterns import distinct_patterns, pattern_codes
from .density import Distances, Factors, Normals
from .moments import Scatter

FEW_PATTERNS = 32


class Patterns(NamedTuple):
    codes: Annotated[np.ndarray, "patterns"]  # in increasing order
    holes: Annotated[np.ndarray, "m patterns"]

    @classmethod
    def of(cls, values: Annotated[np.ndarray, "n p"], m: int, size: int) -> "Patterns":
        codes, missing = distinct_patterns(values)
        padded = np.minimum(np.arange(size), len(codes) - 1)
        return cls(codes[padded], _holes(missing[padded].T, m))


class Incomplete(NamedTuple, Generic[Tensor]):
    values: Annotated[Tensor, "p n"]  # zero where missing
    missing: Annotated[Tensor, "p n"]
    holes: Annotated[Tensor, "m n"] | None  # the missing columns, then p; None if diagonal

    @classmethod
    def of(cls, values: Tensor, m: int | None) -> "Incomplete":
        missing = namespace(values).isnan(values)
        if m and isinstance(values, np.ndarray):
            m = max(1, missing.sum(0).max())
        holes = _holes(missing, m) if m else None
        return cls(namespace(values).where(missing, 0, values), missing, holes)


class Unknowns(NamedTuple, Generic[Tensor]):
    """The missing cells given the others, for each of some patterns."""

    covariances: Annotated[Tensor, "g m m patterns"]
    log_dets: Annotated[Tensor, "g patterns"]  # of their inverses
    holes: Annotated[Tensor, "m patterns"]
    codes: Annotated[Tensor, "patterns"] | None = None  # None if each row is its own pattern


class Tabled(NamedTuple):
    factors: Factors
    unknowns: Unknowns | None = None  # of each pattern of gaps, if there is a table of them


class Filled(NamedTuple, Generic[Tensor]):
    """Rows as each component completes them."""

    rows: Incomplete | Features
    means: Annotated[Tensor, "g p"]
    offsets: Annotated[Tensor, "g p n"] | None = None  # from the means
    unknowns: Unknowns | None = None
    patterns: Annotated[Tensor, "n"] | None = None  # each row's place among the unknowns


class OffsetSums(NamedTuple):
    """Sums of the rows' offsets from the components' present means."""

    counts: Annotated[Array, "g"]
    sums: Annotated[Array, "g p"]
    squares: Annotated[Array, "g p p, or a diagonal as g p 1"]
    unseen: Array | None  # the weight of each tabled pattern, or of each column's gaps


def _holes(missing: Tensor, m: int) -> Tensor:
    """The columns that each row lacks. Number a lies after all the columns with at most a up to
    them.
    """
    xp, p = namespace(missing), len(missing)
    if xp is np:
        before = missing.cumsum(0)
    else:
        before = matmul(xp.asarray(np.tri(p, dtype="f4")), missing.astype("f4"))
    return (before <= xp.arange(m, dtype=before.dtype)[:, None, None]).sum(1, dtype="i4")


def _swept(blocks: Annotated[Array, "g m m patterns"]) -> tuple[Array, Array]:
    """Inverses and log determinants, with the many small matrices on the axis that vectorises."""
    index = np.arange(blocks.shape[1])[:, None]

    def sweep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(carry[0], k, 1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        row = jnp.where(index == k, -1, row)
        kept = jnp.where((index[:, None] != k) & (index != k), carry[0], 0)
        return kept - (row / pivot)[:, None] * row[:, :, None], carry[1] + log_of(pivot[:, 0])

    start = blocks, jnp.zeros_like(blocks[:, 0, 0])
    swept, log_dets = fori_loop(0, len(index), sweep, start, unroll=len(index) <= 2)
    return -swept, log_dets


def unknowns_of(precisions: Tensor, holes: Tensor) -> Unknowns:
    xp, p, m = namespace(precisions, holes), precisions.shape[-1], len(holes)
    spare = np.eye(m, dtype=bool)[..., None] & (holes == p)
    padded = xp.pad(precisions, ((0, 0), (0, 1), (0, 1))).reshape(len(precisions), -1)
    blocks = xp.where(spare, 1, padded[:, holes[:, None] * (p + 1) + holes])
    if xp is jnp:
        return Unknowns(*_swept(blocks), holes)
    blocks = np.moveaxis(blocks, 3, 1)
    return Unknowns(np.moveaxis(np.linalg.inv(blocks), 1, 3), np.linalg.slogdet(blocks)[1], holes)


def _looked_up(
    holes: Tensor, missing: Tensor, precisions: Tensor, table: Unknowns | None
) -> tuple[Unknowns, Tensor | None]:
    xp = namespace(precisions, missing)
    if table is not None:
        method = "compare_all" if table.holes.shape[1] <= FEW_PATTERNS else "scan_unrolled"
        return table, xp.searchsorted(table.codes, pattern_codes(missing), method=method)
    if xp is jnp:
        return unknowns_of(precisions, holes), None
    _, first, places = xp.unique(pattern_codes(missing), True, True)
    return unknowns_of(precisions, holes[:, first]), places


def full_distances(
    factors: Factors, precisions: Tensor, whitens: bool, rows: Incomplete, table: Unknowns | None
) -> tuple[Distances, Filled]:
    assert rows.holes is not None
    xp, means = namespace(precisions, rows.values), factors.means[:, 0]
    unknowns, places = _looked_up(rows.holes, rows.missing, precisions, table)
    covariances, log_dets = (a if places is None else a[..., places] for a in unknowns[:2])
    offsets, p = xp.where(rows.missing, 0, rows.values - means[..., None]), len(rows.values)
    precision_times_offset = matmul(precisions, offsets)
    chosen = rows.holes[:, None] == np.arange(p, dtype="i4")[:, None]
    at_holes = xp.where(chosen, precision_times_offset[:, None], 0).sum(2)
    shifts = (covariances * at_holes[:, None]).sum(2)
    filled = offsets - xp.where(chosen, shifts[:, :, None], 0).sum(1)
    if whitens:  # an error in the shifts then enters only by its square
        distances = (matmul(factors.inverses, filled) ** 2).sum(1)
    else:
        distances = (precision_times_offset * filled).sum(1)
    seen = p - rows.missing.sum(0, dtype="i4")
    return (
        Distances(distances, factors.log_dets[:, None] + log_dets, seen),
        Filled(rows, means, filled, unknowns, places),
    )


def diagonal_features(values: Array) -> Features:
    """[seen, x, x^2], for a diagonal model."""
    values, missing, _ = Incomplete.of(values, None)
    return Features(jnp.concatenate([(~missing).astype(values.dtype), values, values**2]))


def diagonal_distances(
    factors: Factors, precisions: Tensor, rows: Incomplete | Features
) -> tuple[Distances, Filled]:
    xp, means, precisions = namespace(precisions), factors.means[:, 0], precisions[..., 0]
    if isinstance(rows, Features):
        natural = jnp.concatenate([means**2 * precisions, -2 * means * precisions, precisions], 1)
        seen, offsets = rows.by_column[: means.shape[1]], None
        distances = matmul(natural, rows.by_column)
    else:
        seen = (~rows.missing).astype(means.dtype)
        offsets = (rows.values - means[..., None]) * seen
        distances = (offsets**2 * precisions[..., None]).sum(1)
    log_dets = matmul(-xp.log(precisions), seen)
    return Distances(distances, log_dets, seen.sum(0).astype("i4")), Filled(rows, means, offsets)


def _embedded(unknowns: Unknowns, weights: Array, p: int) -> Annotated[Array, "g p p"]:
    """The weighted sum of the patterns' conditional covariances."""
    parts = (unknowns.covariances * weights[:, None, None]).reshape(len(weights), -1)
    cells = (unknowns.holes[:, None] * (p + 1) + unknowns.holes).ravel()
    total = jnp.zeros(((p + 1) ** 2, len(weights)), weights.dtype).at[cells].add(parts.T)
    return total.T.reshape(-1, p + 1, p + 1)[:, :p, :p]


def offset_sums(filled: Filled, weights: Array, tau: Array) -> OffsetSums:
    """Rows count by their `weights`, and the variance of their missing cells by their
    responsibilities.
    """
    rows, means, offsets, unknowns, places = filled
    counts, p = weights.sum(1), means.shape[1]
    if isinstance(rows, Features):
        seen, first, second = jnp.split(rows.sums(weights), 3, 1)
        shown = seen if weights is tau else einsum("gn,pn->gp", tau, rows.by_column[:p])
        squares = second - (2 * first - means * seen) * means
        unseen = tau.sum(1)[:, None] - shown
        return OffsetSums(counts, first - means * seen, squares[..., None], unseen)
    assert offsets is not None
    weighted = offsets * weights[:, None]
    if unknowns is None:
        unseen = einsum("gn,pn->gp", tau, rows.missing.astype(tau.dtype))
        return OffsetSums(counts, weighted.sum(2), (weighted * offsets).sum(2)[..., None], unseen)
    sums, squares = weighted.sum(2), einsum("gpn,gqn->gpq", weighted, offsets)
    if places is None:
        return OffsetSums(counts, sums, squares + _embedded(unknowns, tau, p), None)
    by_pattern = jnp.zeros(unknowns.log_dets.shape[::-1], tau.dtype).at[places].add(tau.T)
    return OffsetSums(counts, sums, squares, by_pattern)


def completed_moments(
    sums: OffsetSums, factors: Factors, precisions: Array, table: Unknowns | None
) -> Scatter:
    counts, first, squares, unseen = sums
    diagonal = is_diagonal(squares)
    if unseen is not None and table is not None:
        squares = squares + _embedded(table, unseen.T, first.shape[1])
    elif unseen is not None:
        squares = squares + unseen[..., None] / precisions
    shift = first / jnp.where(counts > 0, counts, 1)[:, None]
    scatter = symmetrised(squares - outer(first, shift, diagonal))
    return Scatter(counts, counts[:, None], factors.means + shift[:, None], scatter)


def observed_moments(rows: Incomplete, tau: Array) -> Scatter:
    """Moments for a partition. With no components yet, a missing cell is taken to be like its
    column.
    """
    seen, counts = (~rows.missing).astype(tau.dtype), tau.sum(1)
    shown = einsum("gn,pn->gp", tau, seen)
    means = einsum("gn,pn->gp", tau, rows.values) / jnp.where(shown > 0, shown, 1)
    offsets = (rows.values - means[..., None]) * seen
    weighted = offsets * tau[:, None]
    squares = (weighted * offsets).sum(2)
    # Working units give the whole sample a variance near 1.
    lacking = (counts[:, None] - shown) * jnp.where(squares > 0, squares / shown, 1)
    if rows.holes is None:
        scatter = (squares + lacking)[..., None]
    else:
        scatter = symmetrised(einsum("gpn,gqn->gpq", weighted, offsets)) + as_diagonal(lacking)
    return Scatter(counts, counts[:, None], means[:, None], scatter)


def _conditional_variances(filled: Filled, variances: np.ndarray) -> Annotated[np.ndarray, "g p n"]:
    """The variances given the rest of each row, on the host.

    Only those of missing cells are valid.
    """
    rows, _, offsets, unknowns, places = filled
    assert isinstance(rows, Incomplete) and offsets is not None
    if unknowns is None:
        return np.broadcast_to(variances[..., None], offsets.shape)
    (g, p, n), own = offsets.shape, np.einsum("gaan->gan", unknowns.covariances)
    result = np.zeros((g, p + 1, n))
    result[:, rows.holes, np.arange(n)] = own[..., places]
    return result[:, :p]


def conditional_normals(filled: Filled, normals: Normals) -> MeansAndVariances:
    """The (g, p, n) mean and variance of each missing cell, given the rest of its row."""
    variances = _conditional_variances(filled, diagonal_of(normals.covariances))
    return normals.means[..., None] + filled.offsets, variances
