"""The normal M-step when some means or covariances are fixed or shared.

The means are maximised given the covariances, and then the covariances given the means. That is the
ECM algorithm of Meng and Rubin (1993).
"""

from typing import Annotated, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import triangle_places
from ..._core.linalg import inverse_and_log_det, positive_definite
from ..._core.matrices import as_diagonal, diagonal_of, is_diagonal, products
from ..._core.model.blocks import Block
from ..._core.model.constraints import Masks
from ..._core.newton import newton_direction, newton_step
from ..._core.numerics import matmul, short_sum
from ..._errors import InputError
from .covariances.models import CovarianceModel
from .moments import Scatter


def checked_covariance_constraint(
    model: CovarianceModel, values: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Refuse what the covariance model cannot mean, and fill in what it implies."""

    def require(holds: object, why: str, cure: str = "Use covariance='full' or 'diag'.") -> None:
        if not holds:
            raise InputError(f"Under the covariance model {model.code}, {why}. {cure}")

    def alike(entries: np.ndarray, axis: int) -> bool:
        return bool((np.diff(np.nan_to_num(entries, nan=-1.0), axis=axis) == 0).all())

    if model.common and np.isnan(values).all():
        return values, shared & False  # the model shares them already
    require(model.linear, "no variance is a parameter of its own, to be fixed or shared")
    require(not model.common or alike(values, 0), "all the components have the same covariance")
    shared = shared | model.common
    if model.code[1] == "I":
        require(alike(values, 1) and alike(1.0 * shared, 0), "all the columns have one variance")
    if not model.diagonal:
        require(not (values > values.mT).any(), "the matrices are symmetric", "Fix them so.")
        values, free = np.fmax(values, values.mT), np.isnan(diagonal_of(values))
        loose = np.nan_to_num(values).astype(bool) & free[..., None]
        require(
            not loose.any(),
            "a covariance other than zero needs both its variances",
            "Fix them too.",
        )
    whole = np.nan_to_num(values) + as_diagonal(1.0 * np.isnan(diagonal_of(values)), values)
    require(
        positive_definite(whole).all(),
        "the fixed entries must be positive definite",
        "Change them.",
    )
    return values, shared


def with_constrained_means(
    moments: Scatter, means: Array, precisions: Array, masks: Masks
) -> Scatter:
    """Move the previous `means` by generalised least squares, and take the scatter about them."""
    observed, diagonal = moments.cell_means, is_diagonal(precisions)
    counts, means = moments.cell_counts[..., None], means.reshape(observed.shape)
    # Under a diagonal covariance, each column is a problem of its own.
    shape = (*observed.shape, 1) if diagonal else observed.shape
    information = (
        jnp.maximum(counts, jnp.finfo(counts.dtype).eps ** 2)[..., None] * precisions[:, None]
    )
    information = information[..., None] if diagonal else information
    gaps = jnp.where(counts > 0, observed - means, 0).reshape(shape)
    scores = short_sum(information * gaps[..., None, :])
    means += newton_direction(scores, information, masks.reshaped(shape)).reshape(means.shape)
    misfit = jnp.where(counts > 0, observed - means, 0)
    scatter = moments.scatter + products(counts * misfit, misfit, diagonal)
    return moments._replace(cell_means=means, scatter=scatter)


def constrained_covariances(
    block: Block, best: Array, previous: Array, counts: Annotated[Array, "g"]
) -> Array:
    """Covariances that obey the constraint, and are nearer to the unconstrained `best`.

    Whole matrices take a step of Fisher's scoring in their distinct entries.
    """
    if is_diagonal(best):
        return block.imposed(best, previous, counts)
    (g, p, _), counts = best.shape, jnp.maximum(counts, jnp.finfo(counts.dtype).eps ** 2)
    (r, s), places = np.triu_indices(p), triangle_places(p)
    fixed, shared = cast(Masks, block.masks(g))
    precisions, copies = (
        inverse_and_log_det(previous)[0],
        np.where(r == s, 0.5, 1).astype(best.dtype),
    )
    scores = matmul(matmul(precisions, best - previous), precisions)[:, r, s] * copies
    first, second = precisions[:, r], precisions[:, s]
    information = first[..., r] * second[..., s] + first[..., s] * second[..., r]
    information *= np.outer(copies, copies)

    def objective(covariances: Array) -> Array:
        inverses, log_dets = inverse_and_log_det(covariances)
        return -counts / 2 * (log_dets + (inverses * best).sum((1, 2)))

    before = objective(previous)
    unseen = 100 * jnp.finfo(best.dtype).eps * (abs(before) + counts)
    steps = newton_step(
        counts[:, None] * scores,
        counts[:, None, None] * information,
        lambda steps: objective(previous + steps[:, places]) - before + unseen,
        lambda steps: (steps, jnp.ones(g, bool)),
        masks=Masks(fixed[:, r, s], shared[r, s]),
    )
    return previous + steps[:, places]
