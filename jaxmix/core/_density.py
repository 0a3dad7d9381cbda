"""Log densities of the rows under each component, by two routes.

The fast route is one matrix product. With the features F = [1, x, distinct entries of xx'], the
log densities are (natural parameters) F. It loses about (distance from the origin / SD)^2 ulps.
The centred route subtracts each mean first, and is accurate at any distance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._linalg import inverse_and_log_det
from ._numerics import IMPOSSIBLE, as_diagonal, diagonal_of, einsum, indicators, matmul
from ._types import Data, Model, Params

LOG_TWO_PI = float(np.log(2 * np.pi))


class Components(NamedTuple):
    """Parameters in the form that densities need."""

    log_proportions: Array  # (g,)
    means: Array  # (g, e, p)
    precisions: Array  # (g, p, p)
    log_dets: Array  # (g,)


def factorise(params: Params, model: Model) -> Components:
    """A zero proportion masks its component: it takes no rows and counts for nothing."""
    g, p = params.covariances.shape[:2]
    if model.diagonal:
        variances = diagonal_of(params.covariances)
        precisions, log_dets = as_diagonal(1 / variances), jnp.log(variances).sum(1)
    else:
        precisions, log_dets = inverse_and_log_det(params.covariances)
    masked = params.proportions == 0
    logs = jnp.where(masked, IMPOSSIBLE, jnp.log(jnp.where(masked, 1, params.proportions)))
    return Components(logs, params.means.reshape(g, -1, p), precisions, log_dets)


def entry_pairs(p: int, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the second moments that the model reads."""
    rows, columns = np.triu_indices(p)
    return (np.arange(p), np.arange(p)) if model.diagonal else (rows, columns)


def cells_of(data: Data) -> tuple[Array, Array]:
    """The values as (e, p, n), and which cells are present, (e, n)."""
    n = data.values.shape[-1]
    present = jnp.ones((1, n), data.values.dtype) if data.present is None else data.present
    return data.values.reshape(len(present), -1, n), present


def features(data: Data, model: Model) -> Array:
    """[1, x, xx'] as (k, n). Structured data put each cell's presence after the 1, and sum xx'."""
    if data.features is not None:
        return data.features
    cells, present = cells_of(data)
    p = cells.shape[1]
    rows, columns = entry_pairs(p, model)
    if data.present is not None:
        products = (cells[:, rows] * cells[:, columns]).sum(0)
        return jnp.concatenate([jnp.ones_like(present[:1]), present, data.values, products])
    # Every feature is a product of two rows of [1, x]: one vectorised loop, if that stays unfused.
    augmented = lax.optimization_barrier(jnp.concatenate([present, data.values]))
    left, right = np.r_[np.zeros(p + 1, int), rows + 1], np.r_[np.arange(p + 1), columns + 1]
    return augmented[left] * augmented[right]


def natural_parameters(components: Components, model: Model, structured: bool) -> Array:
    """The (g, k) coefficients that turn `features` into log(proportion * density)."""
    log_proportions, means, precisions, log_dets = components
    g, _, p = means.shape
    linear = (precisions[:, None] * means[:, :, None, :]).sum(-1)
    constant = -0.5 * ((linear * means).sum(-1) + log_dets[:, None] + p * LOG_TWO_PI)
    rows, columns = entry_pairs(p, model)
    halves = jnp.asarray(np.where(rows == columns, -0.5, -1.0), means.dtype)
    quadratic = precisions.reshape(g, -1)[:, rows * p + columns] * halves
    share = log_proportions[:, None]
    leading = [share, constant] if structured else [share + constant]
    return jnp.concatenate([*leading, linear.reshape(g, -1), quadratic], axis=1)


def deviations(data: Data, means: Array) -> Array:
    """Each cell less each component's mean, (g, e, p, n), and zero where the cell is absent."""
    cells, present = cells_of(data)
    return (cells - means[..., None]) * present[:, None, :]


def centred_log_joint(components: Components, data: Data, model: Model) -> Array:
    log_proportions, means, precisions, log_dets = components
    offsets = deviations(data, means)
    if model.diagonal:
        weighted = diagonal_of(precisions)[:, None, :, None] * offsets
    else:
        weighted = einsum("gpq,geqn->gepn", precisions, offsets)
    constant = (log_dets[:, None] + means.shape[-1] * LOG_TWO_PI) * cells_of(data)[1].sum(0)
    return log_proportions[:, None] - 0.5 * (constant + (offsets * weighted).sum((1, 2)))


def log_joint(components: Components, data: Data, model: Model, centred: bool) -> Array:
    """log(proportion * density), (g, n), taking no notice of known labels."""
    if centred:
        return centred_log_joint(components, data, model)
    coefficients = natural_parameters(components, model, data.present is not None)
    return matmul(coefficients, features(data, model))


def respect_labels(joint: Array, components: Components, data: Data, model: Model) -> Array:
    """Confine classified rows to their component: Ganesalingam (1989), (2.1.1) and (2.1.2)."""
    if data.labels is None:
        return joint
    own = indicators(data.labels, len(joint), joint.dtype) > 0
    kept = joint - components.log_proportions[:, None] if model.separate else joint
    return jnp.where(data.labels < 0, joint, jnp.where(own, kept, IMPOSSIBLE))


def log_prior(components: Components, data: Data) -> Array | float:
    """The inverse-Wishart penalty, shifted to be zero at its mode and so free of units."""
    if data.prior_rows is None:
        return 0.0
    target = data.prior_covariance
    traces = (components.precisions * target).sum((1, 2))
    divergence = components.log_dets - inverse_and_log_det(target)[1] + traces - len(target)
    active = components.log_proportions > IMPOSSIBLE
    return -0.5 * data.prior_rows * jnp.where(active, divergence, 0).sum()
