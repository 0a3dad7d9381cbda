"""The normal M-step: means and covariances from moments."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import Tensor
from ..._core.linalg import Pair, inverse_and_log_det
from ..._core.matrices import (
    as_diagonal,
    diagonal_of,
    identity_like,
    in_form,
    is_diagonal,
    products,
)
from ..._core.numerics import einsum, matmul
from ..._loops import applied_if, fori_loop
from ..._records.mixture import Mixture
from .covariances.floor import Traits, floored
from .covariances.models import CovarianceModel
from .density import Normals
from .missing_cells import Patterns
from .moments import Scatter

# Rounds of descent in an M-step with no closed form: within EM, and with no earlier point to trust.
WARM_ROUNDS = 2
COLD_ROUNDS = 100


class Prior(NamedTuple, Generic[Tensor]):
    rows: Annotated[Tensor, ""]
    covariance: Annotated[Tensor, "p p, or a diagonal as p 1"]


class Regularisers(NamedTuple, Generic[Tensor]):
    """The constants of the normal M-step, in working units.

    Most keep a covariance from collapsing.
    """

    floor: Annotated[Tensor, "p"]  # the least variances; only a bounded step reads them
    prior: Prior | None = None
    ridge: Annotated[Tensor, "p"] | None = None  # for scikit-learn's reg_covar
    patterns: Patterns | None = None  # of the missing cells, where a table of them saves work
    variant: Annotated[Tensor, ""] | None = None  # which model, if one program serves several


def _additive_means(moments: Scatter, previous: Normals, rounds: int) -> Array:
    """Group mean + block effect, by alternating generalised least squares."""
    counts, observed = moments.cell_counts[..., None], moments.cell_means
    precisions = in_form(inverse_and_log_det(previous.covariances)[0], diagonal=False)
    block_precisions = einsum("ge,gpq->epq", moments.cell_counts, precisions)
    # A resample can lose a whole block; its effect then stays where it was.
    unseen = (moments.cell_counts.sum(0) <= 0)[:, None, None] * identity_like(precisions)
    block_variances = inverse_and_log_det(block_precisions + unseen)[0]

    def alternate(_: Array, means: Array) -> Array:
        means = means + _group_average(observed - means, counts)
        pull = einsum("gpq,geq->ep", precisions, counts * (observed - means))
        return means + matmul(block_variances, pull[..., None])[..., 0]

    start = previous.means.reshape(observed.shape)
    start = start.mean(1, keepdims=True) + start.mean(0) - start.mean((0, 1))
    return fori_loop(0, rounds, alternate, start)


def _group_average(cells: Array, counts: Array) -> Array:
    total = counts.sum(1, keepdims=True)
    return (counts * cells).sum(1, keepdims=True) / jnp.where(total > 0, total, 1)


def _means_and_scatter(
    moments: Scatter, previous: Normals, design: str, rounds: int
) -> tuple[Array, Array]:
    counts, observed = moments.cell_counts[..., None], moments.cell_means
    if design == "free":
        kept = jnp.where(counts > 0, observed, previous.means.reshape(observed.shape))
        return kept, moments.scatter
    if design == "constant":
        means = jnp.broadcast_to(_group_average(observed, counts), observed.shape)
    else:
        means = _additive_means(moments, previous, rounds)
    misfit = observed - means
    return means, moments.scatter + products(counts * misfit, misfit, is_diagonal(moments.scatter))


def _pooled_start(moments: Scatter) -> Normals:
    pooled = moments.scatter.sum(0) / moments.cell_counts.sum()
    pooled += jnp.finfo(pooled.dtype).eps * diagonal_of(pooled).sum() * identity_like(pooled)
    means = moments.cell_means.reshape(len(moments.counts), -1)
    return Normals(means, jnp.broadcast_to(pooled, moments.scatter.shape))


def _stepped(model: CovarianceModel, counts: Array, rounds: int, given: Pair) -> Pair:
    return (model.m_step(given[0], counts, given[1], rounds),) * 2


def maximise_normals(
    moments: Scatter,
    before: Mixture | None,
    regularisers: Regularisers,
    models: Sequence[CovarianceModel],
    design: str,
    floor_for: Callable[[Array], Array] | None,
) -> Normals:
    """Take the M-step under one of the models. `floor_for` gives any floor at the new means."""
    previous = _pooled_start(moments) if before is None else before.components
    rounds = COLD_ROUNDS if before is None else WARM_ROUNDS
    means, scatter = _means_and_scatter(moments, previous, design, rounds)
    counts, prior, ridge = moments.cell_counts.sum(1), regularisers.prior, regularisers.ridge
    if prior is not None:
        scatter, counts = scatter + prior.rows * prior.covariance, counts + prior.rows
    # A component without rows gets a negligible copy of its old covariance, so that the covariance
    # models need no special case. The step reports it as empty unless it is masked.
    negligible = jnp.finfo(counts.dtype).eps ** 2
    used = (counts > negligible) & (before is None or before.proportions != 0)
    counts = jnp.where(used, counts, negligible)
    scatter = jnp.where(used[:, None, None], scatter, negligible * previous.covariances)

    def unbounded(scatter: Array) -> Array:
        if len(models) == 1:
            return models[0].m_step(scatter, counts, previous.covariances, rounds)
        given = scatter, previous.covariances
        for k, model in enumerate(models):
            step = partial(_stepped, model, counts, rounds)
            given = applied_if(regularisers.variant == k, step, given)
        return given[0]

    if floor_for is None:
        covariances = unbounded(scatter)
    else:
        table = [Traits.of(model) for model in models]
        traits = Traits(*jnp.array(table)[regularisers.variant]) if table[1:] else table[0]
        covariances = floored(unbounded, scatter, counts, floor_for(means), used, traits)
    if ridge is not None:
        covariances = covariances + as_diagonal(ridge, covariances)
    return Normals(means.reshape(previous.means.shape), covariances)
