"""Progress of long work, for a caller's function or as a bar on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._errors import InputError

Progress = bool | Callable[[int, int], None] | None
Advance = Callable[[int], object]
QUIET_SECONDS = 1.0


def no_progress(_: int) -> None:
    """An `Advance` that reports to no one."""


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

        yield advance
        if done < total:
            report(total, total)
    elif progress not in (None, True, False):
        raise InputError(f"progress must be None, True, False or a function, not {progress!r}.")
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        from tqdm import tqdm

        delay = 0 if progress else QUIET_SECONDS
        with tqdm(total=total, unit=f" {unit}", delay=delay, leave=False, file=sys.stderr) as bar:
            yield lambda amount: bar.update(min(amount, total - bar.n))
    else:
        yield no_progress
