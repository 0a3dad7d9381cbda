"""Arrays and trees of them, whether NumPy's or JAX's.

Shapes are named with g components, p attributes, e environments (1 for ordinary data),
d = e * p values in a row, n rows, k features and q free parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tensor = TypeVar("Tensor", np.ndarray, jax.Array)
Tree = TypeVar("Tree")
PyTree: TypeAlias = object  # nested tuples of arrays, which only `jax.tree` looks into
CHUNK_CELLS = 1 << 17


def namespace(*arrays: object) -> ModuleType:
    """NumPy for host arrays, so that one formula serves compiled code and the host."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # which is slow
            return jnp
    return np


def repeated(times: int, body: Callable[[int, Tree], Tree], state: Tree) -> Tree:
    """`state = body(i, state)` for each i: in Python for NumPy's arrays, and else compiled once."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return jax.lax.fori_loop(0, times, body, state)
    for i in range(times):
        state = body(i, state)
    return state


def repeated_while(
    wanted: Callable[[int, Tree], object], body: Callable[[int, Tree], Tree], state: Tree
) -> Tree:
    """`state = body(i, state)` for i = 0, 1, ..., for as long as `wanted(i, state)`."""
    if namespace(*jax.tree.leaves(state), wanted(0, state)) is jnp:
        return jax.lax.while_loop(
            lambda now: wanted(*now), lambda now: (now[0] + 1, body(*now)), (0, state)
        )[1]
    turn = 0
    while wanted(turn, state):
        turn, state = turn + 1, body(turn, state)
    return state


def applied_if(wanted: object, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`change(state)` if it is wanted. Unlike a branch under vmap, it is skipped if no lane is."""
    if namespace(wanted) is np:
        return change(state) if wanted else state
    return jax.lax.while_loop(
        lambda carry: carry[1], lambda carry: (change(carry[0]), jnp.bool_(False)), (state, wanted)
    )[0]


def row_chunks(n: int, width: int) -> Iterator[slice]:
    """Slices of rows small enough that temporaries stay in cache."""
    size = max(1, CHUNK_CELLS // max(1, width))
    return (slice(first, first + size) for first in range(0, n, size))


def pick(tree: Tree, index: object) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def overwritten(tree: Tree, index: np.ndarray, entries: Tree) -> Tree:
    def overwrite(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = whole.copy()
        whole[index] = part
        return whole

    return jax.tree.map(overwrite, tree, entries)


def stack(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenate(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)
