"""Keep compiled programs between runs, so that a later run neither traces nor compiles them.

This is a store of our own. JAX's would keep the caller's programs too, and saves no tracing.
It is only a convenience, so trouble with it never stops a run.
"""

import hashlib
import logging
import os
import pickle
import platform
import re
import stat
import sys
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path

import jax
import jaxlib.version
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from platformdirs import user_cache_path

from .. import _source
from .._files import replacing

LARGEST_CACHE = 256 << 20
DIGEST_BYTES = 32
INERT = re.compile("cache|_log|traceback|default_device|coordinat")


def _entries(folder: Path) -> list[Path]:
    return list(folder.glob("jit_*"))


def _trim(folder: Path, keep: int) -> None:
    """Delete the oldest entries beyond `keep` bytes."""
    with suppress(OSError), os.scandir(folder) as found:
        entries = [entry for entry in found if entry.name.startswith("jit_")]
        for entry in sorted(entries, key=lambda entry: -entry.stat().st_mtime):
            keep -= entry.stat().st_size + 1
            if keep < 0:
                os.unlink(entry)


def _is_own_group(gid: int) -> bool:
    """Whether a group holds only this user. Many systems make folders writable by such a group."""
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
        logging.getLogger("jaxmix").warning(
            "Other users can write to %s, so compiled programs are not kept, and each run is "
            "slower. Make it yours alone (chmod go-w), or set JAXMIX_CACHE_DIR.",
            exposed,
        )
    return not exposed and os.access(folder, os.R_OK)


@cache
def _usable(named: str | None) -> Path | None:
    with suppress(OSError, RuntimeError):  # a user may have no home
        folder = Path(os.path.realpath(Path(named or user_cache_path("jaxmix")) / "programs"))
        return folder if _prepared(folder) else None
    return None


def cache_folder() -> Path | None:
    turned_off = os.environ.get("JAXMIX_NO_CACHE", "0") not in ("", "0")
    return None if turned_off else _usable(os.environ.get("JAXMIX_CACHE_DIR"))


def _processor() -> str:
    """Describe the processor, since machines that share a home folder may not share
    instructions.
    """
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("flags", "Features", "model name", "CPU part")
        first = takewhile(str.strip, lines)
        return "".join(line for line in first if line.startswith(wanted)) or platform.node()
    return platform.node()


@cache
def _surroundings() -> str:
    """Describe everything that shapes a program, besides its own arguments."""
    versions = jax.__version__, jaxlib.version.__version__, np.__version__, sys.version
    return repr((_source.AT_IMPORT, versions, _processor(), os.environ.get("XLA_FLAGS")))


def _settings() -> list[tuple[str, object]]:
    """JAX's settings, without those that cannot shape a program."""
    return sorted(entry for entry in jax.config.values.items() if not INERT.search(entry[0]))


def entry_for(description: object, device: jax.Device) -> Path | None:
    if (folder := cache_folder()) is None:
        return None
    where = device.platform, device.device_kind, device.id, device.client.platform_version
    text = re.sub(
        r" at 0x[0-9a-fA-F]+", "", repr((description, where, _surroundings(), _settings()))
    )
    return folder / f"jit_{hashlib.sha256(text.encode()).hexdigest()}"


def load_program(entry: Path, device: jax.Device) -> Compiled | None:
    with suppress(Exception):  # whatever is wrong with it, it is compiled afresh and replaced
        stored = entry.read_bytes()
        if hashlib.sha256(stored[DIGEST_BYTES:]).digest() != stored[:DIGEST_BYTES]:
            return None
        with suppress(OSError):
            entry.touch()
        serialised, inputs, outputs = pickle.loads(stored[DIGEST_BYTES:])
        return deserialize_and_load(serialised, inputs, outputs, device.client, [device])
    return None


@cache
def _are_one_release(modules: frozenset[str]) -> bool:
    """Whether the source is as it was at import.

    Modules are imported as they are needed, so after an upgrade a program could mix two releases.
    """
    return _source.source_digest() == _source.AT_IMPORT


def store_program(entry: Path, compiled: Compiled) -> None:
    with suppress(Exception):  # a full disk, or a back end that cannot serialise
        if _are_one_release(frozenset(name for name in list(sys.modules) if "jaxmix" in name)):
            stored = pickle.dumps(serialize(compiled))
            with replacing(entry) as scratch:
                scratch.touch(mode=0o600)
                scratch.write_bytes(hashlib.sha256(stored).digest() + stored)
    if entry.name.endswith("0"):  # one time in 16, since it looks at every entry
        _trim(entry.parent, LARGEST_CACHE)
