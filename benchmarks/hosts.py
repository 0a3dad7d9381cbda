"""One large fit in one process, and in two on this machine that each hold half of the rows."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxmix as jm

from .harness import (
    Row,
    SkippedError,
    agreement,
    at_least,
    at_most,
    blobs,
    in_fresh_process,
    peak_gigabytes,
    timed,
)

ROWS, COLUMNS, G = 8_000_000, 8, 8


def _fit(address=None, rank=0):
    """Each process gets one core, so that two of them stand for twice the hardware."""
    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[rank]])
    X = blobs(ROWS // 2, COLUMNS, G, spread=5)[0]
    if address:
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
        mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
        with jax.enable_x64(True):
            by_rows = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
            X = jax.make_array_from_process_local_data(by_rows, X)
    else:
        X = np.vstack([X, X])
    X = jax.block_until_ready(X)
    elapsed, fit = timed(lambda: jm.fit(X, G))
    return elapsed, peak_gigabytes(), fit.log_likelihood / ROWS


def two_processes():
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        raise SkippedError("it needs two cores that processes can be pinned to")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for name in [name for name in os.environ if "proxy" in name.lower()]:
        del os.environ[name]  # a proxy must not take the loopback traffic
    alone = in_fresh_process(_fit)
    with ThreadPoolExecutor(2) as pool:
        pair = np.max(list(pool.map(lambda rank: in_fresh_process(_fit, address, rank), (0, 1))), 0)
    return [
        Row("one process: first call, peak memory", f"{alone[0]:.1f} s, {alone[1]:.2f} GB"),
        Row("each of two", f"{pair[0]:.1f} s, {pair[1]:.2f} GB"),
        at_least("speed", alone[0] / pair[0], 1),
        at_most("memory of each over that of one", pair[1] / alone[1], 0.6, "x"),
        agreement("one process", pair[2] * 1e4, alone[2] * 1e4),
    ]
