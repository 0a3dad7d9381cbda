"""Compiled programs, and the scoped JAX settings that they run under."""

import secrets
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Generic, cast

import jax
import numpy as np
from jax.stages import Compiled, Wrapped

from .._arrays import Tree
from .cache import entry_for, load_program, store_program
from .devices import local_devices

# Each takes some of the memory maps that a process may have.
MOST_PROGRAMS_LOADED = 96
# Options for our own programs only.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # a third faster, where the processor has such vectors
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time
    # The library's products are fast, but its reductions are not.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # One instruction for a maximum. Nothing here counts on it to pass a NaN on.
    "xla_cpu_enable_fast_min_max": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # our workers already fill the cores
}


@contextmanager
def numerical_scope() -> Iterator[None]:
    """The settings that results depend on. They are per thread, and the caller's come back."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.legacy_prng_key("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
    ):
        yield


def _accepted(options: Mapping[str, object]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _compiler_options(platform: str) -> dict[str, object]:
    """The CPU options that this release of XLA knows."""
    if platform != "cpu":
        return {}
    if _accepted(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if _accepted({name: value})}


class Program(Generic[Tree]):
    """A compiled function. Its first `n_static` arguments shape the program.

    The buffers of the arguments at the `donated` places may be reused for its results.
    """

    def __init__(
        self, function: Callable[..., Tree], n_static: int, donated: tuple[int, ...] = ()
    ) -> None:
        self.function, self.n_static, self.donated = function, n_static, donated

    def __call__(self, *arguments: object) -> Tree:
        static, operands = arguments[: self.n_static], arguments[self.n_static :]
        (leaves, structure), device = jax.tree.flatten(operands), local_devices()[0]
        with numerical_scope():
            if any(isinstance(a, jax.Array) and a.sharding.num_devices > 1 for a in leaves):
                return _jitted(self, device.platform)(*arguments)
            shapes = tuple((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)
            slot = _slot(self, static, structure, cast(Hashable, shapes), device)
            with slot.lock:  # so that two threads do not both compile it
                if slot.compiled is None:
                    description = self.function, static, structure, shapes
                    slot.compiled = self._fetched(entry_for(description, device), device, arguments)
            return slot.compiled(*operands)

    def _fetched(
        self, entry: Path | None, device: jax.Device, arguments: tuple[object, ...]
    ) -> Compiled:
        compiled = load_program(entry, device) if entry else None
        if compiled is None:
            # A program that came out of the caller's JAX cache cannot be stored again whole.
            # A name that has never been used keeps it from coming from there.
            clash = entry and jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
            jitted = _jitted(self, device.platform, f"_{secrets.token_hex(8)}" if clash else "")
            with jax.default_device(device):
                compiled = jitted.lower(*arguments).compile()
            if entry:
                store_program(entry, compiled)
        return compiled


@dataclass
class _Slot:
    lock: threading.Lock
    compiled: Compiled | None = None


@lru_cache(MOST_PROGRAMS_LOADED)
def _slot(*_: Hashable) -> _Slot:
    return _Slot(threading.Lock())


@cache
def _jitted(source: Program, platform: str, suffix: str = "") -> Wrapped:
    def function(*arguments: object) -> object:
        return source.function(*arguments)

    function.__name__ = source.function.__name__ + suffix
    return jax.jit(
        function,
        static_argnums=tuple(range(source.n_static)),
        donate_argnums=source.donated,
        compiler_options=_compiler_options(platform),
    )


def program(
    n_static: int, donated: tuple[int, ...] = ()
) -> Callable[[Callable[..., Tree]], Program[Tree]]:
    return lambda function: Program(function, n_static, donated)


def seed_key(seed: int, stream: int) -> np.ndarray:
    """A raw key for one use of a seed, so that starts and replicates never share draws."""
    return np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(2)
