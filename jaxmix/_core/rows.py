"""Sums over rows, a chunk at a time, so that working memory does not grow with n."""

from collections.abc import Callable
from functools import reduce
from typing import Annotated, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import PyTree, Tensor, Tree, pick
from .._loops import fori_loop, traced_once
from .._records.mixture import Data, Kernel
from .numerics import einsum, matmul, optimization_barrier, written_out

Span = tuple[Array, Array]  # the first chunk to read, and the one after the last
# Beyond these, a sum written out is no longer vectorised, or is no quicker than a product.
FEW_FEATURES, FEW_ROWS, FEW_COMPONENTS = 16, 512, 10
VECTOR, MOST_TERMS, FEATURES_A_SUM = 16, 10, 8


class Features(NamedTuple, Generic[Tensor]):
    """T(x), where a log density is natural parameters times T(x). Its first entry is 1."""

    by_column: Annotated[Tensor, "k n"]
    by_row: Annotated[Tensor, "n k"] | None = None  # a product that must transpose is slower

    def kept(self: "Features", own: bool) -> "Features":
        """The features in the form that is best for many steps, of one fit alone or of a whole
        tile.
        """
        k, n = self.by_column.shape
        if own and k <= FEW_FEATURES and n <= FEW_ROWS and n % VECTOR == 0 and not written_out():
            return _FewFeatures(self.by_column)
        return Features(self.by_column, self.by_column.T)

    def times(self: "Features", coefficients: Annotated[Tensor, "g k"]) -> Tensor:
        return matmul(coefficients, self.by_column)

    def sums(self: "Features", tau: Annotated[Array, "g n"]) -> Annotated[Array, "g k"]:
        if self.by_row is not None:
            return matmul(tau, jnp.asarray(self.by_row))
        if len(tau) >= len(self.by_column):
            return einsum("gn,kn->gk", tau, self.by_column)
        # A product transposes its second factor, so that should be the smaller.
        return optimization_barrier(matmul(jnp.asarray(self.by_column), tau.T)).T


class _FewFeatures(Features):
    """Features whose products are written out. For so few, a matrix product costs more to begin."""

    def times(self, coefficients: Tensor) -> Tensor:
        held, k = optimization_barrier(jnp.asarray(coefficients))[..., None], len(self.by_column)
        runs = (slice(first, first + FEATURES_A_SUM) for first in range(0, k, FEATURES_A_SUM))
        sums = ((held[:, run] * self.by_column[run]).sum(1) for run in runs)
        return cast(Tensor, optimization_barrier(reduce(jnp.add, sums)))

    def sums(self, tau: Array) -> Array:
        if len(tau) > FEW_COMPONENTS:
            return super().sums(tau)

        def folded(terms: Array) -> Array:
            """Cut the rows into a few runs, so that the sum over the runs is vectorised
            along them.
            """
            runs = max(c for c in range(1, MOST_TERMS + 1) if terms.shape[-1] % (c * VECTOR) == 0)
            return terms.reshape(*terms.shape[:-1], runs, -1)

        sums = (folded(tau)[:, None] * folded(self.by_column)).sum(2)
        if sums.shape[2] == VECTOR:  # a longer sum is slower than a product
            return optimization_barrier(sums).sum(2)
        return matmul(sums, jnp.ones(sums.shape[2], sums.dtype))


def merged(first: Tree, second: Tree) -> Tree:
    """The sums over two sets of rows together. Records that do not simply add have a `merged`."""

    def special(node: PyTree) -> bool:
        return hasattr(node, "merged")

    return jax.tree.map(
        lambda a, b: a.merged(b) if special(a) else a + b, first, second, is_leaf=special
    )


def merged_stack(parts: Tree) -> Tree:
    count = len(jax.tree.leaves(parts)[0])
    return fori_loop(1, count, lambda i, total: merged(total, pick(parts, i)), pick(parts, 0))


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

        @traced_once  # so that the shape query and the loop share one trace
        def one(data: Data, i: Array) -> Tree:
            chunk = data.map_rows(lambda field: lax.dynamic_slice_in_dim(field, i * size, size, -1))
            return summarise(chunk, offset + i * size)

        first, last = span or (0, n // size)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, data, first))
        total = fori_loop(first, last, lambda i, sums: merged(sums, one(data, i)), zero)
    return total if kernel.axis is None else merged_stack(lax.all_gather(total, kernel.axis))
