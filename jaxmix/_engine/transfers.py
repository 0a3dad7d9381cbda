"""Put operands on their devices. A large one is sent to a GPU once, however many calls read it."""

import threading
import weakref
from collections.abc import Hashable

import jax
import numpy as np
from jax import Array
from jax.sharding import Sharding

from .._arrays import Tree
from .devices import local_devices, on_gpu

# A call takes a smaller array faster than device_put does.
SMALL_BYTES = 1 << 16

_copies: dict[Hashable, Array] = {}
_lock = threading.Lock()


def _sent(array: np.ndarray, where: jax.Device | Sharding) -> Array:
    if isinstance(where, Sharding):
        return jax.make_array_from_callback(array.shape, where, lambda index: array[index])
    return jax.device_put(array, where, may_alias=not on_gpu())


def resident(array: np.ndarray, dtype: np.dtype, sharding: Sharding | None = None) -> Array:
    """The array on the current device, or sharded between all, with any floats in that precision.

    A GPU's copy lasts as long as the memory that the array views, which must not change.
    """
    where, dtype = sharding or local_devices()[0], dtype if array.dtype.kind == "f" else array.dtype
    if not on_gpu() or array.nbytes <= SMALL_BYTES:
        return _sent(array.astype(dtype, copy=False), where)
    key = array.ctypes.data, array.shape, array.strides, array.dtype, dtype, where
    with _lock:
        if key not in _copies:
            _copies[key] = _sent(array.astype(dtype, copy=False), where)
            owner = array.base if isinstance(array.base, np.ndarray) else array
            weakref.finalize(owner, _copies.pop, key)
        return _copies[key]


def placed(tree: Tree, dtype: np.dtype | None = None) -> Tree:
    """What many calls will read, with its large arrays resident and any floats in `dtype`."""

    def place(leaf: np.ndarray) -> np.ndarray | Array:
        wanted = leaf.dtype if dtype is None or leaf.dtype.kind != "f" else dtype
        if isinstance(leaf, np.ndarray) and leaf.nbytes > SMALL_BYTES:
            return resident(leaf, wanted)
        return leaf if leaf.dtype == wanted else leaf.astype(wanted)

    return jax.tree.map(place, tree)
