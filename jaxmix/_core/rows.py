"""Sums over rows, a chunk at a time, so that working memory does not grow with n."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import Tree, added, pick
from .._records.mixture import Data, Kernel

Span = tuple[Array, Array]  # the first chunk to read, and the one after the last


def merged_stack(parts: Tree, merge: Callable[[Tree, Tree], Tree]) -> Tree:
    count = len(jax.tree.leaves(parts)[0])
    return lax.fori_loop(1, count, lambda i, total: merge(total, pick(parts, i)), pick(parts, 0))


def sum_over_rows(
    summarise: Callable[[Data, Array | int], Tree],
    data: Data,
    kernel: Kernel,
    merge: Callable[[Tree, Tree], Tree] = added,
    span: Span | None = None,
) -> Tree:
    """Merge `summarise(chunk, index of its first row)`. The chunk size must divide n."""
    n, size = len(data.weights), kernel.chunk
    offset = 0 if kernel.axis is None else lax.axis_index(kernel.axis) * n
    if size is None or size >= n:
        total = summarise(data, offset)
    else:

        @jax.jit  # so that the shape query and the loop share one trace
        def one(data: Data, i: Array) -> Tree:
            chunk = data.map_rows(lambda field: lax.dynamic_slice_in_dim(field, i * size, size, -1))
            return summarise(chunk, offset + i * size)

        first, last = span or (0, n // size)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, data, first))
        total = lax.fori_loop(first, last, lambda i, sums: merge(sums, one(data, i)), zero)
    return total if kernel.axis is None else merged_stack(lax.all_gather(total, kernel.axis), merge)
