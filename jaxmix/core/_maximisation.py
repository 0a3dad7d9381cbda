"""The M-step: parameters from moments."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ._covariance import COVARIANCE_MODELS
from ._floor import Traits, floored, resolvable_floor
from ._linalg import inverse_and_log_det
from ._numerics import as_diagonal, einsum, identity_like, matmul
from ._types import ANY_COVARIANCE, Data, Model, Moments, Params

# Rounds of descent in an M-step with no closed form: within EM, and with no earlier point to trust.
WARM_ROUNDS = 2
COLD_ROUNDS = 100


def _additive_means(moments: Moments, previous: Params, rounds: int) -> Array:
    """Group mean + block effect, by alternating generalised least squares."""
    counts, observed = moments.cell_counts[..., None], moments.cell_means
    precisions = inverse_and_log_det(previous.covariances)[0]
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
    return lax.fori_loop(0, rounds, alternate, start)


def _group_average(cells: Array, counts: Array) -> Array:
    total = counts.sum(1, keepdims=True)
    return (counts * cells).sum(1, keepdims=True) / jnp.where(total > 0, total, 1)


def _means_and_scatter(
    moments: Moments, previous: Params, model: Model, rounds: int
) -> tuple[Array, Array]:
    counts, observed = moments.cell_counts[..., None], moments.cell_means
    if model.means == "free":
        kept = jnp.where(counts > 0, observed, previous.means.reshape(observed.shape))
        return kept, moments.scatter
    if model.means == "constant":
        means = jnp.broadcast_to(_group_average(observed, counts), observed.shape)
    else:
        means = _additive_means(moments, previous, rounds)
    misfit = observed - means
    return means, moments.scatter + einsum("gep,geq->gpq", counts * misfit, misfit)


def _proportions(moments: Moments, active: Array, data: Data, model: Model) -> Array:
    counts = moments.counts
    if model.separate:
        # Rounding must not leave a zero, which would mask the component.
        # With every row classified, the floor gives each class its share of the rows.
        floor = jnp.finfo(counts.dtype).eps ** 0.75 * counts
        counts = jnp.maximum(counts - moments.classified, floor)
    counts = jnp.where(active, jnp.where(data.equal, 1, counts), 0)
    return counts / counts.sum()


def _traits(data: Data, model: Model) -> Traits:
    if model.covariance != ANY_COVARIANCE:
        return Traits.of(COVARIANCE_MODELS[model.covariance])
    table = jnp.array([Traits.of(family) for family in COVARIANCE_MODELS.values()])
    return Traits(*table[data.variant])


def maximise(
    moments: Moments,
    previous: Params,
    data: Data,
    model: Model,
    rounds: int = WARM_ROUNDS,
    centred: bool = True,
) -> Params:
    """The parameters that maximise, or at least raise, the expected complete-data likelihood."""
    active = previous.proportions != 0
    means, scatter = _means_and_scatter(moments, previous, model, rounds)
    counts = moments.cell_counts.sum(1)
    if data.prior_rows is not None:
        scatter = scatter + data.prior_rows * data.prior_covariance
        counts = counts + data.prior_rows
    # A component without rows gets a negligible copy of its old covariance, so that the covariance
    # models need no special case. `step` reports it as empty unless it is masked.
    negligible = jnp.finfo(counts.dtype).eps ** 2
    used = active & (counts > negligible)
    counts = jnp.where(used, counts, negligible)
    scatter = jnp.where(used[:, None, None], scatter, negligible * previous.covariances)

    def rule(code: str, *operands: Array) -> Array:
        return COVARIANCE_MODELS[code].m_step(operands[0], operands[1], operands[2], rounds)

    def unbounded(scatter: Array) -> Array:
        operands = scatter, counts, previous.covariances
        if model.covariance != ANY_COVARIANCE:
            return rule(model.covariance, *operands)
        rules = [partial(rule, code) for code in COVARIANCE_MODELS]
        return lax.switch(data.variant, rules, *operands)

    if data.floor is None:
        covariances = unbounded(scatter)
    else:
        floor, traits = resolvable_floor(data.floor, means, centred), _traits(data, model)
        covariances = floored(unbounded, scatter, counts, floor, used, traits, model.diagonal)
    if data.ridge is not None:
        covariances = covariances + as_diagonal(data.ridge)
    proportions = _proportions(moments, active, data, model)
    return Params(proportions, means.reshape(previous.means.shape), covariances)


def maximise_afresh(moments: Moments, data: Data, model: Model) -> Params:
    """The M-step with no previous parameters: iterative models set out from the pooled scatter."""
    g = len(moments.counts)
    pooled = moments.scatter.sum(0) / moments.cell_counts.sum()
    pooled = pooled + jnp.finfo(pooled.dtype).eps * jnp.trace(pooled) * identity_like(pooled)
    covariances = jnp.broadcast_to(pooled, moments.scatter.shape)
    start = Params(jnp.ones_like(moments.counts), moments.cell_means.reshape(g, -1), covariances)
    return maximise(moments, start, data, model, COLD_ROUNDS)
