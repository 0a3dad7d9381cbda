"""Arrays and trees of them, whether NumPy's or JAX's.

Shapes are named with g components, p attributes, e environments (1 for ordinary data),
d = e * p values in a row, n rows, k features and q free parameters.
"""

from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tensor = TypeVar("Tensor", np.ndarray, jax.Array)
Tree = TypeVar("Tree")
PyTree: TypeAlias = object  # nested tuples of arrays, which only `jax.tree` looks into
Places: TypeAlias = range | tuple[int, ...]  # positions along one axis
CHUNK_CELLS = 1 << 17


def namespace(*arrays: object) -> ModuleType:
    """NumPy for host arrays, so that one formula serves compiled code and the host."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # which is slow
            return jnp
    return np


def row_chunks(n: int, width: int) -> Iterator[slice]:
    """Slices of rows small enough that temporaries stay in cache."""
    size = max(1, CHUNK_CELLS // max(1, width))
    return (slice(first, first + size) for first in range(0, n, size))


def first_true(flags: np.ndarray) -> int | None:
    """The place of the first flag that is set, in the flattened array."""
    return int(flags.argmax()) if flags.any() else None


def pick(tree: Tree, index: object) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def at_places(array: Tensor, places: Places, axis: int = 0) -> Tensor:
    """The entries at some places along an axis. A range is taken without a copy."""
    index = slice(places.start, places.stop) if isinstance(places, range) else np.array(places)
    return array[(slice(None),) * (axis % array.ndim) + (index,)]


def in_order(parts: Sequence[Tensor], places: Sequence[Sequence[float]], axis: int = 0) -> Tensor:
    """Join arrays along an axis, in the order of their places. A shared place is taken once."""
    if len(parts) == 1:
        return parts[0]
    xp, firsts = namespace(*parts), np.unique(np.concatenate(places), return_index=True)[1]
    return xp.take(xp.concatenate(parts, axis), firsts, axis)


def triangle_places(k: int) -> np.ndarray:
    """Where each entry of a symmetric k by k matrix lies among those of its upper triangle."""
    (rows, columns), places = np.triu_indices(k), np.zeros((k, k), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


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
