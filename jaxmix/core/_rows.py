"""Sums over rows, a chunk at a time, so that working memory does not grow with n."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ._types import ROW_FIELDS, Data, Kernel

Sums = TypeVar("Sums")


def slice_rows(data: Data, first: Any, size: int) -> Data:
    rows = {name: getattr(data, name) for name in ROW_FIELDS}
    return data._replace(
        **jax.tree.map(lambda field: lax.dynamic_slice_in_dim(field, first, size, -1), rows)
    )


def sum_over_rows(summarise: Callable[[Data, Any], Sums], data: Data, kernel: Kernel) -> Sums:
    """Add up `summarise(chunk, index of its first row)`. The chunk size must divide n."""
    n = data.values.shape[-1]
    offset = 0 if kernel.axis is None else lax.axis_index(kernel.axis) * n
    size = kernel.chunk
    if size is None or size >= n:
        total = summarise(data, offset)
    else:
        # The inner jit lets the shape query and the loop share one trace.
        one = jax.jit(
            lambda data, i: summarise(slice_rows(data, i * size, size), offset + i * size)
        )
        first, last = (0, n // size) if data.span is None else data.span
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, data, first))
        total = lax.fori_loop(
            first, last, lambda i, s: jax.tree.map(jnp.add, s, one(data, i)), zero
        )
    return total if kernel.axis is None else lax.psum(total, kernel.axis)
