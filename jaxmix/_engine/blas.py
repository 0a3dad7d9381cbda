"""Load the LAPACK that JAX calls, and hold BLAS to one thread while our own workers run.

JAX sends the inverse of a large matrix to LAPACK, whose threads then spin and take the cores from
the workers. With 50 columns that doubles the time of a step.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

_lock, _limits, _holders = threading.Lock(), ExitStack(), 0


@cache
def _libraries() -> ThreadpoolController:
    """Load LAPACK, and return the controller of its threads.

    JAX finds LAPACK's routines when it lowers a call, and a stored program skips that.
    """
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype="f4")).lower(lowering_platforms=("cpu",))
    return ThreadpoolController()


def start_lapack() -> None:
    with _lock:
        _libraries()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is the process's, so the last caller to leave lifts it."""
    global _holders
    with _lock:
        if not _holders:
            _limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.close()
