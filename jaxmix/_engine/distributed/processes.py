"""Keep the processes of a `jax.distributed` job in step, and pass results between them.

They exchange messages in numbered rounds, through the store of JAX's coordinator. Unlike a
collective operation, that lets a process come late, be interrupted while it waits, or report a
failure and exit.
"""

import atexit
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar, cast

import jax

from ..._arrays import Tree
from ..._errors import FitError, InputError
from ..devices import (
    UNKNOWN_MEMORY,
    cluster,
    current_device,
    inside_job,
    local_width,
    require_own_threads,
    sharing_count,
)
from .messages import decoded, digest, encoded

if TYPE_CHECKING:
    from jaxlib._jax import DistributedRuntimeClient

Result = TypeVar("Result")
ERRORS = {kind.__name__: kind for kind in (InputError, FitError, MemoryError, KeyboardInterrupt)}
CURE = "Every process must hold the same data, and make the same calls with the same options."
FAILED, LONGEST_PAUSE = "a failure", 0.1
PIECE_BYTES = 1 << 21  # a larger entry may be over the limit of the coordinator's messages


@dataclass
class _Rounds:
    next: int = 0
    depth: int = 0  # of calls that the processes make together
    posted: dict[int, list[str]] = field(default_factory=dict)  # our keys that may still be read
    known: BaseException | None = None  # the last error that every process has heard of


_rounds = _Rounds()


def _store() -> "DistributedRuntimeClient":
    """JAX has no public name for its store, so only the processes of a job ever ask for it."""
    from jax._src.distributed import global_state

    return cast("DistributedRuntimeClient", global_state.client)


def _is_distributed() -> bool:
    return jax.distributed.is_initialized() and not inside_job() and jax.process_count() > 1


def _post(subject: str, content: object) -> bytes:
    """Post this process's message for the next round, and return it."""
    prefix, message = f"jaxmix/{_rounds.next}/", encoded((subject, content))
    pieces = [message[i : i + PIECE_BYTES] for i in range(0, len(message), PIECE_BYTES)]
    key = f"{prefix}{jax.process_index()}"
    entries = {f"{key}.{i}": piece for i, piece in enumerate(pieces[1:], 1)}
    entries[key] = b"%d " % len(pieces) + pieces[0]  # last, so that the rest are there already
    if subject == FAILED:
        entries[prefix + FAILED] = message
    for key, entry in entries.items():
        _store().key_value_set_bytes(key, entry, allow_overwrite=True)
    _rounds.posted[_rounds.next] = list(entries)
    _rounds.next += 1
    return message


def _entry(key: str) -> bytes | None:
    try:
        return _store().key_value_try_get_bytes(key)
    except jax.errors.JaxRuntimeError as error:
        if "NOT_FOUND" not in str(error):
            raise
        return None


def _awaited(key: str) -> bytes:
    """Wait for an entry by polling, since Ctrl-C cannot end a blocking call."""
    began = time.monotonic()
    while (first := _entry(key)) is None:
        time.sleep(min((time.monotonic() - began) / 20, LONGEST_PAUSE))
    count, _, piece = first.partition(b" ")
    return b"".join([piece, *(_entry(f"{key}.{i}") or b"" for i in range(1, int(count)))])


def _report(error: BaseException) -> None:
    cause = f"In process {jax.process_index()}, {type(error).__name__}: {error}".rstrip(": ")
    _post(FAILED, getattr(error, "relayed", (type(error).__name__, cause)))
    _rounds.known = error


def _relayed(report: object) -> BaseException:
    kind, cause = cast(tuple[str, str], report)
    error = ERRORS.get(kind, RuntimeError)(cause)
    vars(error)["relayed"] = report
    return error


def _exchanged(subject: str, mine: Tree) -> list[Tree]:
    """Every process's message, provided that they all have the same subject."""
    prefix, message = f"jaxmix/{_rounds.next}/", _post(subject, mine)
    said = [
        decoded(message if rank == jax.process_index() else _awaited(f"{prefix}{rank}"))
        for rank in range(jax.process_count())
    ]
    subjects, parts = zip(*cast(list[tuple[str, Tree]], said), strict=True)
    # They have all reached this round, so none will read an earlier one.
    while len(_rounds.posted) > 1:
        for key in _rounds.posted.pop(min(_rounds.posted)):
            _store().key_value_delete(key)
    others = [rank for rank, each in enumerate(subjects) if each != subjects[0]]
    if not others:
        return list(parts)
    _rounds.known = (
        _relayed(parts[subjects.index(FAILED)])
        if FAILED in subjects
        else InputError(
            f"Process {others[0]} has other data or options than process 0, or is at another call: "
            f"{subjects[others[0]]} against {subjects[0]}. {CURE}"
        )
    )
    raise _rounds.known


def stop_if_another_failed() -> None:
    """Raise another process's error. Long work calls this between two rounds."""
    if _rounds.depth and (message := _entry(f"jaxmix/{_rounds.next}/{FAILED}")):
        raise _relayed(cast(tuple[str, object], decoded(message))[1])


@contextmanager
def _sharing_errors() -> Iterator[None]:
    _rounds.depth += 1
    try:
        yield
    except BaseException as error:
        if error is not _rounds.known:
            _report(error)
        raise
    finally:
        _rounds.depth -= 1


@contextmanager
def together() -> Iterator[None]:
    """Decorates a call that every process makes. If it fails in one, it fails in all."""
    if not _is_distributed():
        yield
        return
    with _sharing_errors():
        first = _rounds.next
        yield
        if _rounds.next > first:
            _exchanged("the end of a call", None)


@atexit.register
def announce_exit() -> None:
    """Tell the other processes that this one has ended. JAX itself would take five minutes to."""
    with suppress(Exception):
        if _is_distributed():
            _report(getattr(sys, "last_value", None) or SystemExit("it has ended"))


def agree(what: str, *problem: object) -> None:
    """Check that all the processes are about to do the same work, and settle on one plan for it."""
    require_own_threads()
    if not _is_distributed():
        return
    device = current_device()
    mine = device.platform, sharing_count(), device.memory or UNKNOWN_MEMORY, local_width()
    platforms, counts, memories, widths = zip(
        *_exchanged(f"{what} {digest(problem)[:16]}", mine), strict=True
    )
    if len(set(platforms)) > 1 or len(set(counts)) > 1:
        raise InputError(
            f"The processes work on different kinds or sets of devices ({', '.join(platforms)}). "
            "Give them all the same JAX_PLATFORMS, and set jax.default_device in all or none."
        )
    cluster.memory, cluster.width = min(memories), min(widths)


def from_everyone(work: Callable[[], Result], subject: str = "a result") -> list[Result]:
    """What `work` gives in each process, in order. An error in one is raised in all."""
    with _sharing_errors():
        return cast(list[Result], _exchanged(subject, work()))


def from_the_first(work: Callable[[], Result]) -> Result:
    """What `work` gives in process 0, for all. Different processors could round it differently."""
    if not _is_distributed():
        return work()
    return cast(Result, from_everyone(lambda: None if jax.process_index() else work())[0])
