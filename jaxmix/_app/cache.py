"""Keep compiled programs between runs of the command."""

import os
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

from .._errors import FitWarning

LARGEST_CACHE = 256 << 20


def _entries(folder: Path) -> list[Path]:
    return [*folder.glob("jit_*-cache"), *folder.glob("jit_*-atime")]


def _trim(folder: Path, keep: int) -> None:
    """Delete the oldest entries beyond `keep` bytes."""
    with suppress(OSError):
        for entry in sorted(_entries(folder), key=lambda entry: -entry.stat().st_mtime):
            keep -= entry.stat().st_size + 1
            if keep < 0:
                entry.unlink()


def _is_own_group(gid: int) -> bool:
    """Many systems give each user a group of one, and make folders writable by it."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(gid), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    return (
        gid == user.pw_gid and group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
    )


def _others_can_write(path: Path, holds_programs: bool) -> bool:
    status = path.lstat()
    if status.st_uid not in (0, os.geteuid()):
        return True
    if holds_programs:
        return bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    by_group = status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
    # In a sticky folder such as /tmp, others cannot replace what is ours.
    return bool(by_group or status.st_mode & stat.S_IWOTH) and not status.st_mode & stat.S_ISVTX


def _exposed(folder: Path) -> Path | None:
    """A path through which another user could plant a program, which is code that we would run."""
    if not hasattr(os, "geteuid"):  # Windows keeps a user's cache folder private
        return None
    for path in (folder, *folder.parents):
        if _others_can_write(path, path == folder):
            return path
    private = not folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for entry in _entries(folder):
        with suppress(FileNotFoundError):  # another run may be trimming
            if entry.lstat().st_uid not in (0, os.geteuid()) or entry.is_symlink():
                return entry
            if not private and _others_can_write(entry, False):
                return entry
    return None


def _prepared(folder: Path) -> bool:
    """Make the folder if need be, and say whether it is safe to use."""
    for path in (*reversed(folder.parents), folder):
        if not path.exists():
            path.mkdir(mode=0o700, exist_ok=True)
    if exposed := _exposed(folder):
        message = (
            f"Other users can write to {exposed}, so compiled programs are not kept, and each run "
            "is slower. Make it yours alone (chmod go-w), or set JAXMIX_CACHE_DIR."
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    return not exposed and os.access(folder, os.R_OK)


@contextmanager
def compilation_cache() -> Iterator[list[warnings.WarningMessage]]:
    """Use the cache if it can be used, and yield the list that gathers all warnings.

    The cache is only a convenience, so trouble with it never stops a run.
    """
    import jax

    named = Path(os.environ.get("JAXMIX_CACHE_DIR") or user_cache_path("jaxmix")) / "programs"
    folder, usable = Path(os.path.realpath(named)), False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with suppress(OSError):
            usable = _prepared(folder)
        if usable and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        yield caught
    if not usable:
        return
    # JAX never overwrites an entry, so a damaged one would be compiled afresh for ever.
    damaged = any("Error reading persistent compilation cache" in str(w.message) for w in caught)
    _trim(folder, 0 if damaged else LARGEST_CACHE)
