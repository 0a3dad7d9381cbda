"""Progress of long work, for a caller's function or as a bar on a terminal."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._errors import InputError

Progress = bool | Callable[[int, int], None] | None
Advance = Callable[[int], object]
QUIET_SECONDS = 1.0
# One entry for each call in progress whose caller wants nothing shown.
_silencers: list[None] = []
_notice = threading.Lock()


def no_progress(_: int) -> None:
    """An `Advance` that reports to no one."""


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def waiting(reason: str) -> Iterator[None]:
    """On a terminal, show the reason on a line that goes when the wait ends."""
    if _silencers or not _on_terminal() or not _notice.acquire(blocking=False):
        yield
        return
    try:
        from tqdm import tqdm

        with tqdm(bar_format=f"{reason}...", leave=False, file=sys.stderr):
            yield
    finally:
        _notice.release()


@contextmanager
def _silently() -> Iterator[None]:
    _silencers.append(None)
    try:
        yield
    finally:
        _silencers.pop()


@contextmanager
def tracking(progress: Progress, total: int, unit: str) -> Iterator[Advance]:
    """Yield a function to call with each amount of work done.

    None shows a bar on a terminal once the work has proved long, True always, False never. A
    function is called with (done, total).
    """
    if callable(progress):
        report, done = progress, 0

        def advance(amount: int) -> None:
            nonlocal done
            done = min(total, done + amount)
            report(done, total)

        with _silently():
            yield advance
        if done < total:
            report(total, total)
    elif progress not in (None, True, False):
        raise InputError(f"progress must be None, True, False or a function, not {progress!r}.")
    elif progress or (progress is None and _on_terminal()):
        from tqdm import tqdm

        delay = 0 if progress else QUIET_SECONDS
        with tqdm(total=total, unit=f" {unit}", delay=delay, leave=False, file=sys.stderr) as bar:
            yield lambda amount: bar.update(min(amount, total - bar.n))
    else:
        with _silently():
            yield no_progress
