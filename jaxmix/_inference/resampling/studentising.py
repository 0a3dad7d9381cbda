"""Each replicate's own standard errors, from its own Hessian, worked out on the device."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.information import as_reported, chart_jacobian, prior_information
from ..._core.linalg import whitener_and_log_det
from ..._core.louis import louis_information
from ..._core.model.blocks import LOGIT
from ..._core.model.chart import Chart
from ..._core.numerics import matmul
from ..._engine.blocks import map_batch
from ..._engine.tiling import Tiling, dividing_chunk, narrowed
from ..._records.measures import Scaling
from ..._records.mixture import Kernel, Mixture, Part
from ..._result.imputation import owned_by_columns
from ..._result.model import Training
from ..._search.batch import Pool
from ..information.estimates import SINGULAR
from ..information.fixed import free_directions
from .replicates import Measure

MOST_ROWS_A_CHUNK = 512
# The curvature of this many counts holds a replicate's own zeros fixed, and leaves the rest alone.
HOLDING_COUNTS, NEAREST = 1e-3, 1e-6


def _errors(
    static: tuple[Chart, Kernel, bool, bool],
    shared: tuple[Part, Array | None, Array | None, Scaling | None],
    own: tuple[Part, Mixture],
) -> Mixture:
    """One replicate's errors, or the directions of which they are the lengths. They are all NaN if
    its information is not positive definite.
    """
    (chart, kernel, prior, directions), (common, free, edges, origin), (mine, centre) = (
        static,
        shared,
        own,
    )
    data = mine.joined(common)
    matrix = louis_information(chart, kernel, "hessian", centre, data)
    if prior:
        matrix += prior_information(chart, centre, data.constants)
    jacobian = as_reported(chart.family, centre, chart_jacobian(chart, centre), origin, data)
    if edges is not None:
        rooms = jnp.maximum(jnp.stack([centre.means, 1 - centre.means]), NEAREST)
        pulls = jnp.sqrt((edges[:, None] * HOLDING_COUNTS / rooms**2).sum(0))
        pulled = (
            pulls[..., None] * jnp.hstack([own.means for own in jacobian.components])
        ).reshape(-1, chart.size)
        matrix += matmul(pulled.T, pulled)
    if free is not None:
        matrix = matmul(free.T, matmul(matrix, free))
    unit = jax.lax.rsqrt(jnp.diag(matrix))
    whitener = whitener_and_log_det(matrix * unit * unit[:, None])[0]
    root = jnp.where(SINGULAR * (whitener**2).sum() < 1, whitener.T * unit[:, None], jnp.nan)
    root = root if free is None else matmul(free, root)

    def measured(slopes: Array) -> Array:
        moves = matmul(slopes.reshape(-1, len(root)), root)
        if directions:
            return moves.T.reshape(-1, *slopes.shape[:-1])
        return jnp.linalg.norm(moves, axis=1).reshape(slopes.shape[:-1])

    return jax.tree.map(measured, jacobian)


def _edges(training: Training) -> Annotated[np.ndarray, "2 width"] | None:
    """Flag the means that may come to rest on 0, and those that may rest on 1."""
    counted = [kind.discrete and not kind.parameters for kind in training.layout.kinds]
    if not any(counted) or training.layout.predictors:
        return None
    low = owned_by_columns(training.family) @ np.array(counted)
    links = training.family.table.links(training.centre).means[0]
    return np.array([low, low & (links == LOGIT)], float)


def hessian_errors(training: Training, directions: bool = False) -> Measure[Mixture]:
    """Measure each replicate's errors in the user's units, with the fit's bounds held fixed.

    With `directions`, it measures what `Information._directions` holds instead.
    """
    problem, free = training.problem, free_directions(training)
    chart, prior = problem.chart, bool(training.options.prior)
    edges = _edges(training)
    floats = chart.size * (4 * chart.size + 12 * chart.g * chart.family.cost.stored)

    def measure(pool: Pool, refits: Mixture, tiling: Tiling) -> Mixture:
        chunk = dividing_chunk(pool.rows, MOST_ROWS_A_CHUNK)
        chunk = None if chart.family.subjects else chunk
        tiling = narrowed(tiling, floats + 4 * (chunk or pool.rows) * chart.size * chart.g)
        static, each = (chart, Kernel(chunk), prior, directions), np.arange(len(pool.totals))
        errors = map_batch(
            _errors,
            static,
            tiling,
            (pool.shared, free, edges, problem.origin),
            pool.owned,
            each,
            refits,
        )
        errors = problem.to_user(errors, differences=True)
        return jax.tree.map(lambda each: np.moveaxis(each, 1, -1), errors) if directions else errors

    return measure
