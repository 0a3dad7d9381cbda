"""Compiled programs, and the scoped JAX settings that they run under."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Generic

import jax
import numpy as np

from .._arrays import Tree
from .devices import local_devices

# Options for our own programs only.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # a third faster, where the processor has such vectors
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time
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
    """A jitted function whose first `n_static` arguments shape the program."""

    def __init__(self, function: Callable[..., Tree], n_static: int) -> None:
        self.function = function
        self.n_static = n_static

    def __call__(self, *arguments: object) -> Tree:
        with numerical_scope():
            return _jitted(self, local_devices()[0].platform)(*arguments)


@cache
def _jitted(source: Program[Tree], platform: str) -> Callable[..., Tree]:
    static = tuple(range(source.n_static))
    return jax.jit(
        source.function, static_argnums=static, compiler_options=_compiler_options(platform)
    )


def program(n_static: int) -> Callable[[Callable[..., Tree]], Program[Tree]]:
    return lambda function: Program(function, n_static)


def seed_key(seed: int, stream: int) -> np.ndarray:
    """A raw key for one use of a seed, so that starts and replicates never share draws."""
    return np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(2)
