"""Load the LAPACK that JAX calls, and hold BLAS to one thread while our own workers run.

JAX sends the inverse of a large matrix to LAPACK, whose threads then spin and take the cores from
the workers. With 50 columns that doubles the time of a step.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

_lock, _limits, _holders = threading.Lock(), ExitStack(), 0


@contextmanager
def _routines_alone() -> Iterator[None]:
    """Lend JAX two of SciPy's modules. Their package takes as long to import as a fit to run."""
    import scipy

    folder = [str(Path(scipy.__path__[0], "linalg"))]
    with ExitStack() as lent:
        for name in () if "scipy.linalg" in sys.modules else ("cython_blas", "cython_lapack"):
            with suppress(ImportError):  # JAX then imports them in the usual way
                spec = PathFinder.find_spec(f"scipy.linalg.{name}", folder)
                if spec and spec.loader:
                    sys.modules[spec.name] = module = module_from_spec(spec)
                    lent.callback(_forget, spec.name)
                    spec.loader.exec_module(module)
        yield


def _forget(name: str) -> None:
    """So that the package, when it is imported, binds the module's name as usual."""
    if "scipy.linalg" not in sys.modules:
        del sys.modules[name]


@cache
def _libraries() -> ThreadpoolController:
    """JAX finds LAPACK's routines when it lowers a call, which a stored program skips."""
    with _routines_alone():
        jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype="f4")).lower(
            lowering_platforms=("cpu",)
        )
    return ThreadpoolController()


def start_lapack() -> None:
    with _lock:
        _libraries()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is one for the process, so the last of several callers lifts it."""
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
