"""Sums over rows, a chunk at a time, so that working memory does not grow with n."""

from collections.abc import Callable
from typing import Annotated, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import PyTree, Tensor, Tree, pick
from .._records.mixture import Data, Kernel
from .numerics import apart, einsum, matmul

Span = tuple[Array, Array]  # the first chunk to read, and the one after the last


class Features(NamedTuple, Generic[Tensor]):
    """T(x), where a log density is natural parameters times T(x). Its first entry is 1."""

    by_column: Annotated[Tensor, "k n"]
    by_row: Annotated[Tensor, "n k"] | None = None  # a product that must transpose is slower

    def sums(self: "Features", tau: Annotated[Array, "g n"]) -> Annotated[Array, "g k"]:
        if self.by_row is not None:
            return matmul(tau, jnp.asarray(self.by_row))
        if len(tau) >= len(self.by_column):
            return einsum("gn,kn->gk", tau, self.by_column)
        # A product transposes its second factor, so that should be the smaller.
        return apart(matmul(jnp.asarray(self.by_column), tau.T)).T


def merged(first: Tree, second: Tree) -> Tree:
    """The sums over two sets of rows together. Records that do not simply add have a `merged`."""

    def special(node: PyTree) -> bool:
        return hasattr(node, "merged")

    return jax.tree.map(
        lambda a, b: a.merged(b) if special(a) else a + b, first, second, is_leaf=special
    )


def merged_stack(parts: Tree) -> Tree:
    count = len(jax.tree.leaves(parts)[0])
    return lax.fori_loop(1, count, lambda i, total: merged(total, pick(parts, i)), pick(parts, 0))


def sum_over_rows(
    summarise: Callable[[Data, Array | int], Tree],
    data: Data,
    kernel: Kernel,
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
        total = lax.fori_loop(first, last, lambda i, sums: merged(sums, one(data, i)), zero)
    return total if kernel.axis is None else merged_stack(lax.all_gather(total, kernel.axis))
