"""Draw rows from a mixture."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._numerics import draw_categories, einsum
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


def _draw_at_once(
    key: Array, params: Params, roots: Array, n: int, fixed: Array | None
) -> tuple[Array, Array]:
    g, d = params.means.shape
    p = roots.shape[-1]
    dtype = params.means.dtype
    # One call draws everything: each further call would add to the compile time.
    uniforms = jax.random.uniform(key, (d + 1, n), dtype)
    origins = draw_categories(params.proportions, uniforms[0])
    if fixed is not None:
        origins = jnp.where(fixed >= 0, fixed, origins)
    # Half a step keeps the argument inside (-1, 1) and the draws symmetric.
    centred = 2 * uniforms[1:] - 1 + jnp.finfo(dtype).eps
    normals = (2**0.5 * lax.erf_inv(centred)).reshape(-1, p, n)
    shaped = einsum("gpq,eqn->gepn", roots, normals).reshape(g, d, n)
    values = shaped[0] + params.means[0, :, None]
    for i in range(1, g):
        values = jnp.where(origins == i, shaped[i] + params.means[i, :, None], values)
    return values, origins
