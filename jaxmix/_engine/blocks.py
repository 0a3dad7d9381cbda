"""Cut a batch into blocks of one fixed shape, and map a function over it a tile at a time."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, Tree, concatenate, pick
from .._core.numerics import sparing_launches
from .._loops import fori_loop, traced_once
from . import workers
from .programs import Level, program
from .tiling import FEW_LANES, Tiling, Workload, choose_tiling
from .transfers import placed

# NumPy takes as many entries at a time as need about this many floats.
HOST_FLOATS = 1 << 21
# With fewer floats than this NumPy spends its time in Python, and a second thread would only wait
# for the interpreter's lock.
SHARED_FLOATS = 1 << 19


def split(count: int, capacity: int, least: int = 1, width: int | None = None) -> list[range]:
    """Cut `count` items into even blocks of at most `capacity`.

    There are enough blocks to keep every worker busy, if each can have at least `least` items.
    """
    needed, width = -(-count // capacity), width or workers.width()
    blocks = max(needed, min(-(-needed // width) * width, count // least))
    edges = [count * i // blocks for i in range(blocks + 1)]
    return [range(low, high) for low, high in pairwise(edges)]


def take_block(tree: Tree, indices: np.ndarray, capacity: int) -> Tree:
    """The given entries of each leaf, padded to `capacity`. A whole block stays on its device."""
    whole = np.array_equal(indices, np.arange(len(indices)))

    def take(leaf: np.ndarray) -> np.ndarray:
        if whole and len(leaf) == capacity:
            return leaf
        leaf = np.asarray(leaf)
        block = np.zeros((capacity, *leaf.shape[1:]), leaf.dtype)
        block[: len(indices)] = leaf[indices]
        return block

    return jax.tree.map(take, tree)


def take_own(
    owned: PyTree, source: np.ndarray, extras: PyTree, block: range, capacity: int
) -> PyTree:
    indices = np.arange(block.start, block.stop)
    return take_block(owned, source[indices], capacity), take_block(extras, indices, capacity)


def to_host(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], tree)


@program(n_static=3)
def map_block(
    function: Callable[..., Tree],
    static: Hashable,
    tiling: Tiling,
    shared: PyTree,
    own: PyTree,
    count: Array,
) -> Tree:
    """`function(static, shared, own[i])` for the first `count` entries; the rest are zero."""
    mapped = traced_once(jax.vmap(lambda shared, mine: function(static, shared, mine), (None, 0)))
    lanes, capacity = tiling.lanes, len(jax.tree.leaves(own)[0])

    def tile(index: Array | int) -> Tree:
        mine = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, index * lanes, lanes), own)
        with sparing_launches(tiling.accelerator):
            return mapped(shared, mine)

    def write(index: Array, results: Tree) -> Tree:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, index * lanes, 0),
            results,
            tile(index),
        )

    shapes = jax.eval_shape(tile, 0)
    empty = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape[1:]), leaf.dtype), shapes)
    return fori_loop(0, (count + lanes - 1) // lanes, write, empty)


def map_batch(
    function: Callable[..., Tree],
    static: Hashable,
    tiling: Tiling,
    shared: PyTree,
    owned: PyTree,
    source: np.ndarray,
    extras: PyTree = None,
    level: Level = Level.USUAL,
) -> Tree:
    """`function(static, shared, (owned[source[i]], extras[i]))` for each i, as NumPy arrays."""

    def job(block: range) -> Tree:
        own = take_own(owned, source, extras, block, tiling.capacity)
        results = map_block(function, static, tiling, placed(shared), own, len(block), level=level)
        return to_host(results, len(block))

    # The blocks are short, because nothing can interrupt one.
    size = min(tiling.capacity, 64 * tiling.lanes)
    least = max(8 * tiling.lanes, tiling.least_block)
    return concatenate(workers.spread(job, split(len(source), size, least)))


def _one_entry(static: tuple[Callable[..., Tree], Hashable], shared: tuple, own: tuple) -> Tree:
    (function, settings), (common, only_set), (own_set, extras) = static, shared, pick(own, None)
    return pick(function(settings, common, own_set if only_set is None else only_set, extras), 0)


def map_arrays(
    function: Callable[..., Tree],
    static: Hashable,
    shared: PyTree,
    owned: PyTree,
    source: np.ndarray,
    extras: PyTree,
    floats: int,
    compiled: bool,
) -> Tree:
    """`function(static, shared, owned[source], extras)`, for array code over a leading axis.

    It runs in NumPy unless `compiled`, and there a lone data set keeps a leading axis of one.
    `floats` is the working memory of one entry.
    """
    if compiled:
        # A lone data set is shared by the entries, and so is not copied for each.
        lone = all(len(leaf) == 1 for leaf in jax.tree.leaves(owned))
        common, owned = ((shared, owned), None) if lone else ((shared, None), owned)
        stored = sum(leaf[0].size for leaf in jax.tree.leaves((owned, extras)))
        work = Workload(1, 0, True, floats, stored, 0)
        tiling = replace(choose_tiling(work, max(len(source), FEW_LANES), FEW_LANES), chunk=None)
        return map_batch(_one_entry, (function, static), tiling, common, owned, source, extras)

    def job(block: slice) -> Tree:
        own = source[block]
        sets = slice(own[0], own[0] + 1) if (own == own[0]).all() else own
        return function(static, shared, pick(owned, sets), pick(extras, block))

    most, least = max(1, HOST_FLOATS // floats), -(-SHARED_FLOATS // floats)
    sized = split(len(source), most, least, workers.host_width())
    blocks = [np.s_[block.start : block.stop] for block in sized]
    alone = len(blocks) == 1 == jax.process_count()
    return job(blocks[0]) if alone else concatenate(workers.on_host(job, blocks))
