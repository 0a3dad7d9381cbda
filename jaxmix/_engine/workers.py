"""Spread independent jobs over cores, devices and processes.

Jobs run on worker threads while the calling thread only waits, so Ctrl-C is felt at once. A job
that spreads work of its own runs it in place: only the outermost level is parallel.
"""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import TypeVar

import jax

from .._errors import InputError
from .blas import single_threaded_blas
from .devices import inside_job, local_devices, require_own_threads, worker
from .processes import gathered
from .programs import numerical_scope

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """The CPU cores to use: JAXMIX_THREADS, or else all that this process may run on."""
    setting = os.environ.get("JAXMIX_THREADS")
    if setting is not None:
        if not setting.isdigit() or int(setting) < 1:
            raise InputError(f"JAXMIX_THREADS must be a positive whole number, not {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def stop_if_cancelled() -> None:
    if inside_job() and worker.cancelled.is_set():
        raise CancelledError


def _local_seats() -> list[jax.Device]:
    """The device of each worker thread: one thread a core on the CPU, one a device elsewhere."""
    devices = local_devices()
    count = max(cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    return [devices[i % len(devices)] for i in range(count)]


def width() -> int:
    """How many jobs can run at once. Every process of a cluster gets the same answer."""
    if inside_job():
        return 1
    require_own_threads()
    return jax.device_count() * 2 if jax.process_count() > 1 else len(_local_seats())


@single_threaded_blas()
def _run_on_threads(
    job: Callable[[Item], Result], items: Sequence[Item], on_done: Callable[[Item], object]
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
        for device in _local_seats()[: len(items)]:
            threading.Thread(target=work, args=(device,), name="jaxmix-worker").start()
        while len(results) < len(items):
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
    parts = gathered(lambda: _run_on_threads(job, share, on_done), len(items))
    return [parts[i % processes][i // processes] for i in range(len(items))]


def interruptibly(job: Callable[[], Result]) -> Result:
    """Run one job in this process, off the calling thread."""
    if inside_job():
        return job()
    return _run_on_threads(lambda _: job(), [None], lambda _: None)[0]
