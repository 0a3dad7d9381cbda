"""Draw rows from a mixture."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._numerics import draw_categories, einsum, log_of_normal
from ._types import Params

MOST_ROWS_AT_ONCE, CHUNK = 4096, 512


def draw_rows(
    key: Array, params: Params, roots: Array, n: int, fixed: Array | None = None
) -> tuple[Array, Array]:
    """Values (d, n) and their components (n,), given the covariances' Cholesky roots.

    Rows where `fixed` is not negative come from that component. Many rows are drawn in
    chunks, which must divide n. No draw depends on the tile size or the device.
    """
    if n <= MOST_ROWS_AT_ONCE:
        return _draw_at_once(key, params, roots, n, fixed)

    def fill(i: Array, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        mine = None if fixed is None else lax.dynamic_slice_in_dim(fixed, i * CHUNK, CHUNK)
        chunk = _draw_at_once(jax.random.fold_in(key, i), params, roots, CHUNK, mine)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, i * CHUNK, -1),
            drawn,
            chunk,
        )

    empty = jnp.zeros((params.means.shape[1], n), roots.dtype), jnp.zeros(n, jnp.int32)
    return lax.fori_loop(0, n // CHUNK, fill, empty)


def _uniforms(words: Array) -> Array:
    """The midpoints of 2^32 equal parts of (0, 1), enough for normal tails out to 6.7 SDs."""
    return (words.astype(jnp.float64) + 0.5) * 2.0**-32


def _normal_pairs(first: Array, second: Array) -> Array:
    """Box and Muller's transform. Series vectorise, where XLA's sine and inverse normal do not."""
    radius, angle = jnp.sqrt(-2 * log_of_normal(first)), 2 * math.pi * (second - 0.5)

    def series(last: int) -> Array:
        terms = ((-1) ** (k // 2) / math.factorial(k) for k in range(last, -1, -2))
        return reduce(lambda total, term: total * (angle * angle) + term, terms, 0 * angle)

    return jnp.concatenate([radius * series(24), radius * angle * series(25)])


def _draw_at_once(
    key: Array, params: Params, roots: Array, n: int, fixed: Array | None
) -> tuple[Array, Array]:
    g, d = params.means.shape
    p = roots.shape[-1]
    # One call draws everything: each further call would add to the compile time.
    bits = jax.random.bits(key, (1 + (d + 1) // 2, n), jnp.uint64)
    high, low = (_uniforms(half.astype(jnp.uint32)) for half in (bits >> 32, bits))
    origins = draw_categories(params.proportions, high[0])
    if fixed is not None:
        origins = jnp.where(fixed >= 0, fixed, origins)
    normals = _normal_pairs(high[1:], low[1:])[:d].reshape(-1, p, n)
    shaped = einsum("gpq,eqn->gepn", roots, normals).reshape(g, d, n)
    values = shaped[0] + params.means[0, :, None]
    for i in range(1, g):
        values = jnp.where(origins == i, shaped[i] + params.means[i, :, None], values)
    return values, origins
