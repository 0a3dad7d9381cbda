"""Spread independent jobs over cores, devices and processes.

Jobs run on worker threads while the calling thread only waits, so Ctrl-C is felt at once. A job
that spreads work of its own runs it in place: only the outermost level is parallel.
"""

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import TypeVar

import jax

from .blas import single_threaded_blas
from .devices import (
    cluster,
    cores,
    inside_job,
    local_devices,
    local_width,
    on_gpu,
    placed_by_work,
    require_own_threads,
    worker,
    worker_devices,
)
from .distributed.processes import from_everyone, stop_if_another_failed
from .programs import CompiledAhead, numerical_scope

Item = TypeVar("Item")
Result = TypeVar("Result")


def stop_if_cancelled() -> None:
    if inside_job() and worker.cancelled.is_set():
        raise CancelledError


def width() -> int:
    """How many jobs it takes to keep the devices busy. The processes of a cluster agree."""
    if inside_job():
        return 1
    require_own_threads()
    return jax.process_count() * cluster.width if jax.process_count() > 1 else local_width()


def _start(name: str, work: Callable[[], None]) -> None:
    """Start a thread that works on the same device as this one."""
    with placed_by_work(0):
        threading.Thread(target=copy_context().run, args=(work,), name=name).start()


@single_threaded_blas()
def _run_on_threads(
    job: Callable[[Item], Result],
    items: Sequence[Item],
    on_done: Callable[[Item], object] = lambda _: None,
    devices: Sequence[jax.Device] = (),
) -> list[Result]:
    waiting = iter(enumerate(items))
    lock, cancelled = threading.Lock(), threading.Event()
    finished: queue.SimpleQueue[tuple[int, Result] | BaseException] = queue.SimpleQueue()

    def work(device: jax.Device) -> None:
        worker.cancelled = cancelled
        with numerical_scope(), jax.default_device(device):
            while not cancelled.is_set():
                with lock:
                    entry = next(waiting, None)
                if entry is None:
                    return
                try:
                    finished.put((entry[0], job(entry[1])))
                except BaseException as error:
                    finished.put(error)

    results: dict[int, Result] = {}
    try:
        for device in (devices or worker_devices())[: len(items)]:
            _start("jaxmix-worker", partial(work, device))
        while len(results) < len(items):
            stop_if_cancelled()
            stop_if_another_failed()
            try:
                # A signal may land on another thread; waking now and then lets Python handle it.
                outcome = finished.get(timeout=0.1)
            except queue.Empty:
                continue
            if isinstance(outcome, BaseException):
                raise outcome
            index, result = outcome
            results[index] = result
            on_done(items[index])
    finally:
        cancelled.set()
    return [results[index] for index in range(len(items))]


def spread(
    job: Callable[[Item], Result],
    items: Sequence[Item],
    on_done: Callable[[Item], object] = lambda _: None,
) -> list[Result]:
    """`[job(item) for item in items]`, in parallel. Every process gets all the results."""
    if inside_job():
        results = []
        for item in items:
            stop_if_cancelled()
            results.append(job(item))
        return results
    require_own_threads()
    processes = jax.process_count()
    if processes == 1:
        return _run_on_threads(job, items, on_done)
    share = items[jax.process_index() :: processes]
    parts = from_everyone(lambda: _run_on_threads(job, share, on_done), f"a batch of {len(items)}")
    return [parts[i % processes][i // processes] for i in range(len(items))]


def locally(job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Do as `spread` does, but within this process, whatever the others are doing."""
    return spread(job, items) if inside_job() else _run_on_threads(job, items)


def host_width() -> int:
    """How many cores are free for NumPy. A worker on a CPU has only its own."""
    return cores() if on_gpu() else width()


def on_host(job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Do as `spread` does, for NumPy's work. That has all the cores even if a GPU does the rest."""
    if not on_gpu() or (jax.process_count() > 1 and not inside_job()):
        return spread(job, items)
    return _run_on_threads(job, items, devices=local_devices()[:1] * cores())


def interruptibly(job: Callable[[], Result]) -> Result:
    """Run one job in this process, off the calling thread."""
    return locally(lambda _: job(), [None])[0]


def compile_ahead(*jobs: Callable[[], object]) -> None:
    """Compile the first program of each job on a thread of its own, and run none of them.

    XLA releases the interpreter's lock, so the programs that a task will need compile side by side.
    """

    def work(job: Callable[[], object], device: jax.Device) -> None:
        worker.cancelled, worker.only_compiles = threading.Event(), True
        # Whatever goes wrong here does so again in the real call, which reports it.
        with suppress(CompiledAhead, Exception), numerical_scope(), jax.default_device(device):
            job()

    for job in jobs if cores() > 1 else ():
        _start("jaxmix-compiler", partial(work, job, local_devices()[0]))
