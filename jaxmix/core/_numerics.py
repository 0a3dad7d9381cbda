"""Small numerical pieces, written so that a batch of them vectorises."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Stands for log 0. It is finite, so that a zero weight or feature times it is zero, not NaN.
IMPOSSIBLE = -1e30
# A few slices fuse and vectorise, where a reduction does not. Many are slower, and slow to compile.
MOST_SLICES = 10

# GPUs would otherwise round float32 products to TF32.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def identity_like(matrices: Array) -> Array:
    return jnp.eye(matrices.shape[-1], dtype=matrices.dtype)


def diagonal_of(matrices: Array) -> Array:
    return jnp.where(np.eye(matrices.shape[-1], dtype=bool), matrices, 0).sum(-1)


def as_diagonal(entries: Array) -> Array:
    return jnp.where(np.eye(entries.shape[-1], dtype=bool), entries[..., None], 0)


def symmetrised(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


@jax.custom_jvp
def log_of_normal(x: Array) -> Array:
    """log x for positive, normal x, within two ulps.

    XLA calls the scalar C library for a float64 log, which costs as much as the rest of a step.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # XLA would write the result over z if their shapes matched, and an in-place loop is scalar.
    z = lax.optimization_barrier(((mantissa - 1) / (mantissa + 1))[None])[0]
    series = reduce(lambda total, k: total * (z * z) + 2 / k, range(19, 0, -2), 2 / 21 + 0 * z)
    return exponent.astype(jnp.int32).astype(x.dtype) * float(np.log(2)) + z * series


log_of_normal.defjvps(lambda tangent, _, x: tangent / x)


def softmax_over_components(log_joint: Array) -> tuple[Array, Array]:
    """Posteriors (g, n) and log totals (n,)."""
    sliced = len(log_joint) <= MOST_SLICES
    top = lax.stop_gradient(reduce(jnp.maximum, list(log_joint)) if sliced else log_joint.max(0))
    scaled = jnp.exp(log_joint - top)
    total = reduce(jnp.add, list(scaled)) if sliced else scaled.sum(0)
    return scaled * (1 / total), top + log_of_normal(total)


def argmax_over_components(log_joint: Array) -> tuple[Array, Array]:
    """Indicators (g, n) of the largest entry, the lowest index on a tie, and that entry (n,)."""
    if len(log_joint) > MOST_SLICES:
        g, top = len(log_joint), log_joint.max(0)
        places = jnp.arange(g, dtype=log_joint.dtype)[:, None]
        return indicators(jnp.where(log_joint == top, places, g).min(0), g, top.dtype), top
    top, winner = log_joint[0], jnp.zeros(log_joint.shape[1:], log_joint.dtype)
    for i in range(1, len(log_joint)):
        winner = jnp.where(log_joint[i] > top, i, winner)
        top = jnp.maximum(top, log_joint[i])
    return indicators(winner, len(log_joint), log_joint.dtype), top


def indicators(labels: Array, g: int, dtype: jnp.dtype) -> Array:
    return (labels == jnp.arange(g, dtype=labels.dtype)[:, None]).astype(dtype)


def draw_categories(probabilities: Array, uniforms: Array) -> Array:
    """Categories (n,) from probabilities (g,) or (g, n), by inverting the distribution."""
    category, cumulative = jnp.zeros(uniforms.shape, jnp.int32), jnp.zeros_like(probabilities[0])
    for probability in list(probabilities)[:-1]:
        cumulative = cumulative + probability
        category = category + (uniforms >= cumulative)
    return category
