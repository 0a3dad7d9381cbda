"""Normal log densities, by two routes. Both take NumPy's arrays as well as JAX's.

The fast route is one matrix product. With the features F = [1, x, distinct entries of xx'], the
log densities are (natural parameters) F. It loses about (distance from the origin / SD)^2 ulps.
The centred route subtracts each mean first, and is accurate at any distance.
"""

from functools import reduce
from operator import add, mul
from typing import Annotated, Generic, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Tensor, namespace
from ..._core.matrices import is_diagonal
from ..._core.model.degeneracy import TOLERATED_LOSS
from ..._core.numerics import matmul, short_sum, written_out

LOG_TWO_PI = float(np.log(2 * np.pi))
MANY_COLUMNS = 16


class Normals(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g d"]
    covariances: Annotated[Tensor, "g p p, or a diagonal as g p 1"]


class Factors(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g e p"]
    inverses: Tensor  # of the covariances; on the centred route, of their Cholesky roots
    log_dets: Annotated[Tensor, "g"]


class Distances(NamedTuple, Generic[Tensor]):
    """The distances and log determinants of the cells that each row has."""

    squares: Annotated[Tensor, "g n"]  # Mahalanobis's
    log_dets: Annotated[Tensor, "g n, or g 1"]
    seen: Annotated[Tensor, "n"] | None = None  # how many cells, unless it has them all

    @property
    def log_densities(self: "Distances") -> Array:
        """The normal log densities of rows that may be incomplete."""
        constant = cast(Array, self.seen).astype(self.squares.dtype) * LOG_TWO_PI
        return -(self.squares + self.log_dets + constant) / 2


class Cells(NamedTuple):
    values: Annotated[Array, "e p n"]  # zero where absent
    present: Annotated[Array, "e n"] | None  # only for structured data

    @classmethod
    def of(cls, values: Array | np.ndarray, p: int, structured: bool) -> "Cells":
        xp = namespace(values)
        cells = xp.reshape(values, (-1, p, values.shape[-1]))
        if not structured:
            return cls(cells, None)
        present = ~xp.isnan(cells[:, 0])
        return cls(xp.where(present[:, None], cells, 0), present.astype(cells.dtype))

    def about(self, means: Array) -> Annotated[Array, "g e p n"]:
        offsets = self.values - means[..., None]
        return offsets if self.present is None else offsets * self.present[:, None]


def entry_pairs(p: int, diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the second moments that a model reads."""
    rows, columns = (np.arange(p),) * 2 if diagonal else np.triu_indices(p)
    return rows, columns


def normal_features(cells: Cells, diagonal: bool) -> Annotated[Array, "k n"]:
    """[1, x, xx']. Structured data put each cell's presence after the 1, and sum xx'."""
    values, present = cells
    e, p, n = values.shape
    (rows, columns), one = entry_pairs(p, diagonal), jnp.ones((1, n), values.dtype)
    if present is not None:
        squares = (values[:, rows] * values[:, columns]).sum(0)
        return jnp.concatenate([one, present, values.reshape(e * p, n), squares])
    # Every feature is a product of two rows of [1, x]: one vectorised loop, if that stays unfused.
    augmented = lax.optimization_barrier(jnp.concatenate([one, values[0]]))
    left, right = np.r_[np.zeros(p + 1, int), rows + 1], np.r_[np.arange(p + 1), columns + 1]
    return augmented[left] * augmented[right]


def _natural_by_entries(means: Array, precisions: Array, offsets: Array) -> Annotated[Array, "g k"]:
    """Write each coefficient out, so that a GPU works them all out in one kernel."""
    columns, p = jnp.unstack(means, axis=1), means.shape[1]
    upper = {(r, s): precisions[:, r, s] for r in range(p) for s in range(r, p)}
    linear = [
        reduce(add, (upper[min(r, s), max(r, s)] * columns[s] for s in range(p))) for r in range(p)
    ]
    constant = offsets - 0.5 * (reduce(add, map(mul, linear, columns)) + p * LOG_TWO_PI)
    quadratic = [entry * (-0.5 if r == s else -1.0) for (r, s), entry in upper.items()]
    return jnp.stack([constant, *linear, *quadratic], 1)


def natural_parameters(
    factors: Factors, logs: Array | np.ndarray, structured: bool
) -> Annotated[Array, "g k"]:
    """The coefficients that turn the features into `logs` plus the log densities."""
    means, precisions, log_dets = factors
    g, _, p = means.shape
    if written_out(p) and not (structured or is_diagonal(precisions)):
        return _natural_by_entries(means[:, 0], precisions, logs - log_dets / 2)
    if is_diagonal(precisions):
        linear, quadratic = precisions[:, None, :, 0] * means, -0.5 * precisions[..., 0]
    else:
        linear = (precisions[:, None] * means[:, :, None, :]).sum(-1)
        rows, columns = entry_pairs(p, False)
        halves = jnp.asarray(np.where(rows == columns, -0.5, -1.0), means.dtype)
        quadratic = precisions.reshape(g, -1)[:, rows * p + columns] * halves
    constant = -0.5 * (short_sum(linear * means) + log_dets[:, None] + p * LOG_TWO_PI)
    leading = [logs[:, None], constant] if structured else [logs[:, None] + constant]
    return jnp.concatenate([*leading, linear.reshape(g, -1), quadratic], axis=1)


def _distances(means: Array, whiteners: Array, cells: Cells) -> Annotated[Array, "g n"]:
    offsets, whiteners = cells.about(means), whiteners[:, None]
    whitened = whiteners * offsets if is_diagonal(whiteners) else matmul(whiteners, offsets)
    if isinstance(whitened, np.ndarray):
        return np.einsum("gepn,gepn->gn", whitened, whitened)
    return (whitened * whitened).sum((1, 2))


def _distances_by_products(means: Array, whiteners: Array, cells: Cells) -> Array:
    """Distances to diagonal components on the host.

    Any that would lose digits is redone exactly.
    """
    origin = np.median(means[:, 0], 0)
    shifts, offsets = means[:, 0] - origin, cells.values[0] - origin[:, None]
    precisions = whiteners[..., 0] ** 2
    losses = (shifts**2 * precisions).sum(1)
    distances = precisions @ offsets**2 - 2 * (shifts * precisions) @ offsets + losses[:, None]
    for i in np.flatnonzero(~(losses < TOLERATED_LOSS)):
        distances[i] = _distances(means[i : i + 1], whiteners[i : i + 1], cells)[0]
    return distances


def centred_log_density(factors: Factors, cells: Cells) -> Annotated[Array, "g n"]:
    means, whiteners, log_dets = factors
    if means.shape[1] != len(cells.values):  # a one-way design, with another number of replicates
        means = means[:, :1]
    p, on_host = means.shape[-1], namespace(means, cells.values) is np
    quick = on_host and p > MANY_COLUMNS and is_diagonal(whiteners) and cells.present is None
    distances = (_distances_by_products if quick else _distances)(means, whiteners, cells)
    count = 1 if cells.present is None else cells.present.sum(0)
    return -0.5 * ((log_dets[:, None] + p * LOG_TWO_PI) * count + distances)
