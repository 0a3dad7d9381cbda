"""Hold BLAS to one thread while our own workers run.

JAX sends the inverse of a large matrix to LAPACK, whose threads then spin and take the cores from
the workers. With 50 columns that doubles the time of a step.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limits, _holders = threading.Lock(), ExitStack(), 0


@cache
def _loaded_libraries(with_scipy: bool) -> ThreadpoolController:
    """SciPy brings a BLAS of its own, which JAX loads on first use."""
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is one for the process, so the last of several callers lifts it."""
    global _holders
    with _lock:
        if not _holders:
            libraries = _loaded_libraries("scipy.linalg.cython_lapack" in sys.modules)
            _limits.enter_context(libraries.limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.close()
