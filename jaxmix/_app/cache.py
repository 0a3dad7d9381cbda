"""Keep compiled programs between runs of the command."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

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


@contextmanager
def compilation_cache() -> Iterator[list[warnings.WarningMessage]]:
    """Use the cache if it can be used, and yield the list that gathers all warnings.

    The cache is only a convenience, so trouble with it is never the user's concern.
    """
    import jax

    folder = Path(os.environ.get("JAXMIX_CACHE_DIR") or user_cache_path("jaxmix")) / "programs"
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.access(folder, os.R_OK) and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
    # JAX never overwrites an entry, so a damaged one would be compiled afresh for ever.
    damaged = any("Error reading persistent compilation cache" in str(w.message) for w in caught)
    _trim(folder, 0 if damaged else LARGEST_CACHE)
