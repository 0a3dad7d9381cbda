"""Keep the processes of a `jax.distributed` job in step, and pass results between them.

What travels is arrays, with a JSON outline of the tuples, lists and dicts that hold them. Reading
it runs no code of the sender's choosing, as reading a pickle would.
"""

import hashlib
import json
import sys
from collections.abc import Callable
from dataclasses import asdict, is_dataclass
from typing import TypeVar, cast

import jax
import numpy as np

from .._arrays import Tree
from .._errors import FitError, InputError
from . import tiling
from .devices import cluster, inside_job, local_seats, require_own_threads, sharing_count
from .programs import numerical_scope

Result = TypeVar("Result")
ERRORS = {kind.__name__: kind for kind in (InputError, FitError, MemoryError)}
CURE = "Every process must hold the same data, and make the same calls with the same options."


def _outline(value: object, arrays: list[np.ndarray]) -> object:
    """The value as JSON, with its arrays moved to the list."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"Processes exchange only numbers, not {array.dtype}.")
        arrays.append(array)
        return {"array": [array.dtype.str, array.shape, isinstance(value, np.generic)]}
    if isinstance(value, dict):
        return {"dict": [[key, _outline(part, arrays)] for key, part in value.items()]}
    if isinstance(value, tuple):
        kind = [type(value).__module__, type(value).__name__] if hasattr(value, "_fields") else None
        return {"tuple": [_outline(part, arrays) for part in value], "kind": kind}
    if isinstance(value, list):
        return [_outline(part, arrays) for part in value]
    if is_dataclass(value) and not isinstance(value, type):
        return _outline(asdict(value), arrays)
    return [value.start, value.stop, value.step] if isinstance(value, range) else value


def _record_type(module: str, name: str) -> Callable[..., object]:
    kind = (
        getattr(sys.modules.get(module), name, None) if module.split(".")[0] == "jaxmix" else None
    )
    if not (isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")):
        raise InputError(f"Another process sent a {name}. Run one release of jaxmix on every host.")
    return kind


def encoded(value: object) -> bytes:
    arrays: list[np.ndarray] = []
    outline = json.dumps(_outline(value, arrays)).encode()
    return b"".join([outline, b"\n", *(array.tobytes() for array in arrays)])


def decoded(message: bytes) -> object:
    position = message.index(b"\n") + 1

    def rebuilt(node: object) -> object:
        nonlocal position
        if isinstance(node, list):
            return [rebuilt(part) for part in node]
        if not isinstance(node, dict):
            return node
        if "dict" in node:
            return {key: rebuilt(part) for key, part in node["dict"]}
        if "tuple" in node:
            parts = [rebuilt(part) for part in node["tuple"]]
            return _record_type(*node["kind"])(*parts) if node["kind"] else tuple(parts)
        dtype, shape, scalar = node["array"]
        array = np.frombuffer(message, dtype, int(np.prod(shape)), position).reshape(shape).copy()
        position += array.nbytes
        return array[()] if scalar else array

    return rebuilt(json.loads(message[:position]))


def digest(value: object) -> str:
    arrays: list[np.ndarray] = []
    total = hashlib.sha256(json.dumps(_outline(value, arrays)).encode())
    for array in arrays:
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()


def _from_every_process(mine: Tree) -> list[Tree]:
    from jax.experimental.multihost_utils import process_allgather

    payload = np.frombuffer(encoded(mine), np.uint8)
    with numerical_scope():
        sizes = np.ravel(process_allgather(np.array([len(payload)], np.int64)))
        # A few lengths, so that few programs are compiled to gather them.
        length = max(256, 1 << (int(sizes.max()) - 1).bit_length())
        rows = process_allgather(np.pad(payload, (0, length - len(payload))))
    return [
        cast(Tree, decoded(row[:size].tobytes())) for row, size in zip(rows, sizes, strict=True)
    ]


def _exchanged(subject: str, mine: Tree) -> list[Tree]:
    """What each process has to say, provided that they all speak of one subject."""
    subjects, parts = zip(*_from_every_process((subject, mine)), strict=True)
    if others := [rank for rank, each in enumerate(subjects) if each != subjects[0]]:
        raise InputError(
            f"Process {others[0]} has other data or options than process 0, or is at another call: "
            f"{subjects[others[0]]} against {subjects[0]}. {CURE}"
        )
    return list(parts)


def agree(what: str, *problem: object) -> None:
    """Check that all the processes are about to do the same work, and settle on one plan for it."""
    require_own_threads()
    if inside_job() or jax.process_count() == 1:
        return
    device = tiling.current_device()
    mine = (
        device.platform,
        sharing_count(),
        device.memory or tiling.UNKNOWN_MEMORY,
        len(local_seats()),
    )
    platforms, counts, memories, seats = zip(
        *_exchanged(f"{what} {digest(problem)[:16]}", mine), strict=True
    )
    if len(set(platforms)) > 1 or len(set(counts)) > 1:
        raise InputError(
            f"The processes work on different kinds or sets of devices ({', '.join(platforms)}). "
            "Give them all the same JAX_PLATFORMS, and set jax.default_device in all or none."
        )
    cluster.memory, cluster.seats = min(memories), min(seats)


def gathered(work: Callable[[], list[Result]], total: int) -> list[list[Result]]:
    """Every process's share of `total` results. An error in one is raised in all."""
    results, failure = np.zeros(0, np.uint8), None
    try:
        results = np.frombuffer(encoded(work()), np.uint8)
    except Exception as error:  # shared, or the other processes would wait for ever
        failure = error
    report = None if failure is None else (type(failure).__name__, str(failure))
    shares, reports = zip(*_exchanged(f"a batch of {total}", (results, report)), strict=True)
    if failure is not None:
        raise failure
    for rank, (kind, message) in ((rank, each) for rank, each in enumerate(reports) if each):
        raise ERRORS.get(kind, RuntimeError)(f"In process {rank}, {kind}: {message}")
    return [cast(list[Result], decoded(share.tobytes())) for share in shares]


def from_everyone(work: Callable[[], Result]) -> list[Result]:
    """What `work` gives in each process, in order. An error in one is raised in all."""
    return [share[0] for share in gathered(lambda: [work()], jax.process_count())]
