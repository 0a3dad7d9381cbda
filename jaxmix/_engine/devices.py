"""Which devices this process, and this thread, work on. Nothing else decides that."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from .._errors import InputError, warn

# A job goes to a GPU if one slow core is foreseen to need more than this many seconds for it.
WORTH_A_GPU = 60.0
# Even a modest GPU does the work of this many slow cores.
GPU_CORES = 50
# While one thread's program runs on a GPU, the others prepare their inputs and read their results.
THREADS_A_GPU = 4
# What to plan for on a device that does not report its memory.
UNKNOWN_MEMORY = 4 << 30

worker = threading.local()  # has `cancelled` on our own worker threads
# Whether the current job stays on the CPU. It is unset outside any job.
_on_cpu: ContextVar[bool] = ContextVar("on_cpu")


class Device(NamedTuple):
    platform: str
    memory: int  # in bytes, or zero if it is unknown


@dataclass
class Cluster:
    """What the processes of a `jax.distributed` job last agreed on."""

    memory: int = 0  # of the smallest GPU
    width: int = 2  # the fewest jobs that it takes to keep one of them busy


@dataclass
class Process:
    started: bool = False  # whether we have had JAX start its threads
    forked: bool = False  # whether this process was forked from one in which they ran


cluster, _process = Cluster(), Process()


def _note_fork() -> None:
    _process.forked = _process.started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_own_threads() -> None:
    """Refuse to work in a forked process. It has JAX but not JAX's threads, and would wait for
    ever.
    """
    if _process.forked:
        raise RuntimeError(
            "This process was forked after its parent had used JAX, whose threads do not survive "
            'a fork. Start workers with multiprocessing.get_context("spawn"), or use jm.fit_many.'
        )
    _process.started = True


def inside_job() -> bool:
    return hasattr(worker, "cancelled")


@cache
def _has_float64(device: jax.Device) -> bool:
    if device.platform in ("cpu", "gpu"):
        return True
    try:
        with jax.enable_x64(True), jax.transfer_guard("allow"):
            works = float(jax.device_put(np.float64(1), device) + 2.0**-40) > 1
    except Exception:  # each back end has its own way of refusing
        works = False
    if not works:
        message = f"The {device.platform} back end has no float64, so jaxmix runs on the CPU."
        warn(message)
    return works


def _stays_on_cpu() -> bool:
    """Whether the current job runs on the CPU. Work is taken to be small until it says otherwise.

    A device that the caller has named is always used. So are those of a distributed job, whose
    processes must all choose alike.
    """
    require_own_threads()
    unnamed = jax.config.jax_default_device is None  # type: ignore[attr-defined]
    return _on_cpu.get(unnamed and jax.process_count() == 1)


@contextmanager
def placed_by_work(seconds: float) -> Iterator[None]:
    """Run a job on the GPU if the work foreseen for a slow core repays compiling for one."""
    token = _on_cpu.set(_stays_on_cpu() and (seconds < WORTH_A_GPU or inside_job()))
    try:
        yield
    finally:
        _on_cpu.reset(token)


def local_devices() -> list[jax.Device]:
    """The caller's `jax.default_device`, or else all that suit the job; but the CPU if they lack
    float64.
    """
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    chosen = "cpu" if _stays_on_cpu() and chosen is None else chosen
    named = chosen is None or isinstance(chosen, str)
    devices = jax.local_devices(backend=chosen) if named else [chosen]
    return devices if _has_float64(devices[0]) else jax.local_devices(backend="cpu")


@cache
def describe(device: jax.Device) -> Device:
    """The device's kind and memory. Replacing this function makes a CPU take a GPU's paths."""
    try:
        stats = device.memory_stats() or {}
    except (AttributeError, RuntimeError):  # some back ends do not say
        stats = {}
    return Device(device.platform, stats.get("bytes_limit", 0))


def current_device() -> Device:
    """The device that work goes to. Of several, it is the one with the least memory."""
    if _stays_on_cpu():
        return Device("cpu", 0)
    return min(map(describe, local_devices()), key=lambda device: device.memory or UNKNOWN_MEMORY)


def on_gpu() -> bool:
    """Whether work goes to a GPU. Any device but a CPU counts as one."""
    return current_device().platform != "cpu"


def sharing_count() -> int:
    """How many devices may share the rows of one fit: all that there are, or one."""
    return jax.device_count() if local_devices() == jax.local_devices() else 1


@cache
def _usable_cores() -> int:
    from joblib import cpu_count

    return cpu_count()


def cores() -> int:
    """The CPU cores to use: JAXMIX_THREADS, or else all that this process is allowed."""
    setting = os.environ.get("JAXMIX_THREADS")
    if setting is not None:
        if not setting.isdigit() or int(setting) < 1:
            raise InputError(f"JAXMIX_THREADS must be a positive whole number, not {setting!r}.")
        return int(setting)
    return _usable_cores()


def local_width() -> int:
    """How many jobs it takes to keep this process's devices busy."""
    return len(local_devices()) if on_gpu() else max(cores(), len(local_devices()))


def worker_devices() -> list[jax.Device]:
    """The device of each worker thread."""
    devices, count = local_devices(), local_width() * (THREADS_A_GPU if on_gpu() else 1)
    return [devices[i % len(devices)] for i in range(count)]
