"""Compiled programs, and the scoped JAX settings that they run under."""

import os
import secrets
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, lru_cache
from pathlib import Path
from typing import Generic, cast

import jax
import numpy as np
from jax.stages import Compiled, Wrapped

from .._arrays import Tree
from .._loops import inlined
from .._progress import waiting
from .blas import start_lapack
from .cache import entry_for, load_program, store_program
from .devices import local_devices, worker
from .tiling import MANY_ROWS

# Each loaded program takes some of the memory maps that a process may have.
MOST_PROGRAMS_LOADED = 96
LEVEL_OPTION = "xla_backend_optimization_level"
PARTS_OPTION = "xla_cpu_parallel_codegen_split_count"
# Options for our own programs only.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # a third faster, where the processor has such vectors
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time
    # The library's products are fast, but its reductions are not.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # One instruction for a maximum. Nothing here counts on it to pass a NaN on.
    "xla_cpu_enable_fast_min_max": True,
    # Our workers already fill the cores. Hoisting from loops is slow, and gains nothing.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    # Reusing memory puts the kernels in one order, where XLA's threads would take our cores.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    PARTS_OPTION: 1,
}
COMPILING = "Compiling for data of this shape"
LONGEST_TURN = 3.0  # in seconds
_tracing_lock = threading.RLock()


class Level(IntEnum):
    """How hard a CPU's compiler works. It follows the work that is foreseen, never the clock."""

    BRIEF = 0  # half the wait, for code that is about ten times as slow
    USUAL = 1
    FULL = 3  # up to half as long again; random draws and passes over many rows gain a third


def level_for(rows: int, otherwise: Level = Level.USUAL) -> Level:
    return Level.FULL if rows > MANY_ROWS else otherwise


@contextmanager
def numerical_scope() -> Iterator[None]:
    """Apply the JAX settings that results depend on, in this thread and for this block alone."""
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
def _known_options() -> dict[str, object]:
    """The CPU options that this release of XLA knows."""
    if _accepted(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if _accepted({name: value})}


def _chosen_level(level: Level, platform: str) -> Level | None:
    """The level to compile at. None leaves it to XLA: on a GPU, or where the caller has set it."""
    theirs = LEVEL_OPTION in os.environ.get("XLA_FLAGS", "")
    return None if theirs or platform != "cpu" else level


def _compiler_options(platform: str, level: Level | None) -> dict[str, object]:
    options = _known_options() if platform == "cpu" else {}
    if level and PARTS_OPTION in options:  # only optimising is slow enough to share between cores
        options = options | {PARTS_OPTION: min(os.cpu_count() or 1, 32)}
    return options if level is None else options | {LEVEL_OPTION: int(level)}


@contextmanager
def _tracing() -> Iterator[None]:
    """One thread traces at a time, so that its program compiles while the next is traced."""
    # The thread that holds the lock may need this very program, so the wait has an end.
    held = _tracing_lock.acquire(timeout=LONGEST_TURN)
    try:
        yield
    finally:
        if held:
            _tracing_lock.release()


class CompiledAhead(BaseException):
    """Ends a job of `workers.compile_ahead` once its program is ready."""


class Program(Generic[Tree]):
    """A compiled function. Its first `n_static` arguments shape the program.

    The buffers of the arguments at the `donated` places may be reused for its results.
    """

    def __init__(
        self, function: Callable[..., Tree], n_static: int, donated: tuple[int, ...] = ()
    ) -> None:
        self.function, self.n_static, self.donated = function, n_static, donated

    def __call__(self, *arguments: object, level: Level = Level.USUAL) -> Tree:
        static, operands = arguments[: self.n_static], arguments[self.n_static :]
        (leaves, structure), device = jax.tree.flatten(operands), local_devices()[0]
        chosen = _chosen_level(level, device.platform)
        with numerical_scope():
            if any(isinstance(a, jax.Array) and a.sharding.num_devices > 1 for a in leaves):
                return _jitted_and_kept(self, device.platform, chosen)(*arguments)
            shapes = tuple((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)
            slot = _slot(self, static, structure, cast(Hashable, shapes), chosen, device)
            with slot.lock:  # so that two threads do not both compile it
                if slot.compiled is None:
                    start_lapack()
                    entry = entry_for((self.function, static, structure, shapes, chosen), device)
                    slot.compiled = self._fetched(entry, device, chosen, arguments)
            if hasattr(worker, "only_compiles"):
                raise CompiledAhead
            return slot.compiled(*operands)

    def _fetched(
        self,
        entry: Path | None,
        device: jax.Device,
        level: Level | None,
        arguments: tuple[object, ...],
    ) -> Compiled:
        compiled = load_program(entry, device) if entry else None
        if compiled is None:
            # A program that came out of the caller's JAX cache cannot be stored again whole.
            # A name that has never been used keeps it from coming from there.
            clash = entry and jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
            suffix = f"_{secrets.token_hex(8)}" if clash else ""
            with waiting(COMPILING + (", once" if entry else "")), jax.default_device(device):
                jitted = _jitted(self, device.platform, level, suffix)
                with _tracing():
                    lowered = jitted.lower(*arguments)
                compiled = lowered.compile()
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


def _jitted(source: Program, platform: str, level: Level | None, suffix: str = "") -> Wrapped:
    """Wrap the function afresh, since JAX keeps all that it compiles for as long as a function
    lives.
    """

    def function(*arguments: object) -> object:
        return inlined(source.function)(*arguments)

    function.__name__ = source.function.__name__ + suffix
    return jax.jit(
        function,
        static_argnums=tuple(range(source.n_static)),
        donate_argnums=source.donated,
        compiler_options=_compiler_options(platform, level),
    )


_jitted_and_kept = cache(_jitted)


def program(
    n_static: int, donated: tuple[int, ...] = ()
) -> Callable[[Callable[..., Tree]], Program[Tree]]:
    return lambda function: Program(function, n_static, donated)


def seed_key(seed: int, stream: int) -> np.ndarray:
    """A raw key for one use of a seed, so that starts and replicates never share draws."""
    return np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(2)
