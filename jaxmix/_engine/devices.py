"""Which devices this process, and this thread, may work on."""

import os
import threading
from dataclasses import dataclass
from functools import cache

import jax
import numpy as np

from .._errors import InputError, warn

worker = threading.local()  # has `cancelled` on our own worker threads


@dataclass
class Cluster:
    """What the processes of a `jax.distributed` job last agreed on."""

    memory: int = 0  # of the smallest card
    seats: int = 2  # the fewest workers that any of them has


@dataclass
class Lineage:
    started: bool = False  # whether we have had JAX start its threads
    forked: bool = False  # whether this process was forked from one in which they ran


cluster, _lineage = Cluster(), Lineage()


def _note_fork() -> None:
    bridge = getattr(getattr(jax, "_src", None), "xla_bridge", None)
    # The caller's own JAX code may have started them.
    _lineage.forked = _lineage.started or bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_own_threads() -> None:
    """A fork copies JAX but not its threads, so any work would wait for them for ever."""
    if _lineage.forked:
        raise RuntimeError(
            "This process was forked after its parent had used JAX, whose threads do not survive "
            'a fork. Start workers with multiprocessing.get_context("spawn"), or use jm.fit_many.'
        )
    _lineage.started = True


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


def local_devices() -> list[jax.Device]:
    """The caller's `jax.default_device`, or else all; but the CPU if they lack float64."""
    require_own_threads()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    named = chosen is None or isinstance(chosen, str)
    devices = jax.local_devices(backend=chosen) if named else [chosen]
    return devices if _has_float64(devices[0]) else jax.local_devices(backend="cpu")


def sharing_count() -> int:
    """How many devices may share the rows of one fit: all that there are, or one."""
    return jax.device_count() if local_devices() == jax.local_devices() else 1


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


def local_seats() -> list[jax.Device]:
    """The device of each worker thread: one thread a core on the CPU, one a device elsewhere."""
    devices = local_devices()
    count = max(cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    return [devices[i % len(devices)] for i in range(count)]
