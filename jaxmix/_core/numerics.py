"""Small numerical pieces, written so that a batch of them vectorises."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Tensor, namespace
from .._loops import fori_loop

# Stands for log 0. It is finite, so that a zero weight or feature times it is zero, not NaN.
IMPOSSIBLE = -1e30
# A few slices fuse and vectorise, where a reduction does not. Many are slower, and slow to compile.
MOST_SLICES = 10
LARGEST_DRAWN_RATE = 1e3
STIRLING_FROM = 8
STIRLING_TERMS = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)

# GPUs would otherwise round float32 products to TF32.
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)
_launches_are_costly = ContextVar("launches_are_costly", default=False)


@contextmanager
def sparing_launches(wanted: bool) -> Iterator[None]:
    """While tracing for a GPU, write short loops and sums out, so that they fuse."""
    token = _launches_are_costly.set(wanted)
    try:
        yield
    finally:
        _launches_are_costly.reset(token)


def written_out(length: int = 1) -> bool:
    return _launches_are_costly.get() and length <= MOST_SLICES


def short_sum(values: Array, axis: int = -1) -> Array:
    """Sum over a short axis, such as that of the columns or the components."""
    if written_out(values.shape[axis]):
        return reduce(jnp.add, jnp.unstack(values, axis=axis))
    return values.sum(axis)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    exactly = {} if namespace(left, right) is np else {"precision": lax.Precision.HIGHEST}
    return namespace(left, right).matmul(left, right, **exactly)


def optimization_barrier(x: Array) -> Array:
    """Keep x in a buffer of its own.

    XLA would write it over an operand, in a loop that is scalar.
    """
    return x if written_out() else lax.optimization_barrier(x[None])[0]


@jax.custom_jvp
def log_of_normal(x: Array) -> Array:
    """log x for positive, normal x, within two ulps.

    XLA calls the scalar C library for a float64 log, which costs as much as the rest of a step.
    """
    if x.dtype != jnp.float64 or written_out():
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    # A product can be differentiated, as it must be: in a loop, `jax.hessian` loses the rule below.
    mantissa = x * lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)
    z = optimization_barrier((mantissa - 1) / (mantissa + 1))
    series = reduce(lambda total, k: total * (z * z) + 2 / k, range(19, 0, -2), 2 / 21 + 0 * z)
    return exponent.astype(jnp.int32).astype(x.dtype) * float(np.log(2)) + z * series


log_of_normal.defjvps(lambda tangent, _, x: tangent / x)


def log_of(x: Tensor) -> Tensor:
    return np.log(x) if isinstance(x, np.ndarray) else log_of_normal(x)


def log_one_plus(x: Tensor) -> Tensor:
    """log(1 + x). The second term puts back what rounding took from a small x."""
    if isinstance(x, np.ndarray):
        return np.log1p(x)
    rounded = lax.optimization_barrier(1 + x)
    return log_of_normal(rounded) + lax.stop_gradient((x - (rounded - 1)) / rounded)


def stirling_remainder(x: Tensor) -> Tensor:
    """log Gamma(x) less (x - 1/2) log x - x + log(2 pi) / 2, for x of at least STIRLING_FROM."""
    inverse = 1 / x
    return inverse * reduce(lambda total, term: total * inverse**2 + term, STIRLING_TERMS, 0 * x)


def log_gamma_ratio(a: Tensor, x: Tensor | np.ndarray) -> Tensor:
    """log(Gamma(a + x) / Gamma(a) / a^x). For a large a, the log-gammas would cancel."""
    xp, high = namespace(a, x), a + STIRLING_FROM
    shift = x * xp.log1p(STIRLING_FROM / a) - sum(
        xp.log1p(x / (a + k)) for k in range(STIRLING_FROM)
    )
    stirling = (high + x - 0.5) * xp.log1p(x / high) - x
    return shift + stirling + stirling_remainder(high + x) - stirling_remainder(high)


def poisson_draws(rates: Array, exact: Callable[[Array], Array], normals: Array) -> Array:
    """Poisson draws.

    JAX's lose accuracy at large rates, where the Cornish-Fisher expansion serves.
    """
    large = jnp.round(rates + jnp.sqrt(rates) * normals + (normals * normals - 1) / 6)
    return jnp.where(
        rates > LARGEST_DRAWN_RATE, large, exact(jnp.minimum(rates, LARGEST_DRAWN_RATE))
    )


def log_factorial(x: Tensor) -> Tensor:
    """log x!, by Stirling's series, since XLA's own log-gamma does not vectorise."""
    if isinstance(x, np.ndarray):
        from scipy.special import gammaln

        return gammaln(x + 1)
    z = x + STIRLING_FROM + 1
    raised = reduce(jnp.multiply, [(x + k) / z for k in range(1, STIRLING_FROM + 1)])
    rest = stirling_remainder(z) + float(np.log(2 * np.pi) / 2) - log_of_normal(raised)
    return (x + 0.5) * log_of_normal(z) - z + rest


def _greatest(values: Array) -> Array:
    """The maximum over the components. On a CPU, XLA's own reduction of many is slower than their
    exp.
    """
    if len(values) <= MOST_SLICES:
        return reduce(jnp.maximum, list(values))
    if written_out():
        return values.max(0)

    def including(i: Array, top: Array) -> Array:
        some = lax.dynamic_slice_in_dim(values, i * MOST_SLICES, MOST_SLICES)  # the last overlaps
        return optimization_barrier(jnp.maximum(top, _greatest(some)))

    return fori_loop(0, -(-len(values) // MOST_SLICES), including, values[0])


def softmax_over_components(log_joint: Tensor) -> tuple[Tensor, Tensor]:
    """Posteriors (g, n) and log totals (n,)."""
    xp, g = namespace(log_joint), len(log_joint)
    top = log_joint.max(0) if xp is np else _greatest(lax.stop_gradient(jnp.asarray(log_joint)))
    scaled = xp.exp(log_joint - top)
    if xp is jnp and g <= MOST_SLICES:
        total = reduce(xp.add, list(scaled))
    elif xp is np or written_out():
        total = scaled.sum(0)
    else:
        total = matmul(xp.ones((1, g), scaled.dtype), scaled)[0]
    return scaled * (1 / total), top + log_of(total)


def argmax_over_components(log_joint: Array) -> tuple[Array, Array]:
    """Indicators (g, n) of the largest entry, the lowest index on a tie, and that entry (n,)."""
    if len(log_joint) > MOST_SLICES:
        g, top = len(log_joint), _greatest(log_joint)
        places = jnp.arange(g, dtype=log_joint.dtype)[:, None]
        return indicators(-_greatest(-jnp.where(log_joint == top, places, g)), g, top.dtype), top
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
