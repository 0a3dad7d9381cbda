"""Write files whole or not at all, and read our own JSON formats."""

import json
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from ._errors import InputError

PathLike = str | os.PathLike[str]
LARGEST_JSON = 1 << 30
# A JSON object. Its values' types depend on the key, and are checked by whoever reads them.
Content: TypeAlias = dict[str, Any]


def _same_file(one: PathLike, other: PathLike) -> bool:
    try:
        if other == "-":  # standard input may be redirected from the very file
            return os.path.samestat(os.stat(one), os.fstat(sys.stdin.fileno()))
        return os.path.samefile(one, other)
    except (OSError, ValueError):
        return os.path.realpath(one) == os.path.realpath(other)


def require_writable(path: PathLike) -> None:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Name a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is read-only. Choose another.")


def format_of(path: PathLike, what: str, *suffixes: str) -> str:
    """The ending of a file's name, which must be one of the formats that `what` can have."""
    if (suffix := Path(path).suffix.lower()) not in suffixes:
        *others, last = [each for each in suffixes if each][:3]
        endings = f"{', '.join(others)} or {last}" if others else last
        raise InputError(f"Cannot write {what} as {suffix or path}. End the name in {endings}.")
    return suffix


def check_destinations(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike]) -> None:
    """Refuse, before any long work, outputs that cannot be written or would destroy something."""
    taken = [(path, "is the input, which is never overwritten") for path in inputs]
    for path in filter(None, outputs):
        require_writable(path)
        for other, why in taken:
            if _same_file(path, other):
                raise InputError(f"{path} {why}. Choose another name.")
        taken.append((path, "is named for two outputs"))


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if all goes well."""
    require_writable(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".jaxmix-{secrets.token_hex(6)}.tmp")
    try:
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def plain(value: object) -> object:
    """For `json.dumps`: NumPy arrays and scalars as lists and numbers, anything else as text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _checksum(content: object) -> str:
    import hashlib

    return hashlib.sha256(
        json.dumps(content, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


def write_document(path: PathLike, kind: str, version: int, content: Content) -> None:
    content = json.loads(json.dumps(content, default=plain, allow_nan=False))
    document = {
        "format": kind,
        "version": version,
        "sha256": _checksum(content),
        "content": content,
    }
    write_text(path, json.dumps(document) + "\n")


def require_known_version(what: PathLike, found: object, version: int) -> None:
    if isinstance(found, int) and found > version:
        raise InputError(
            f"{what} has format version {found}, which is newer than this release reads "
            f"({version}). Upgrade jaxmix."
        )


def read_document(path: PathLike, kind: str, version: int, cure: str) -> Content:
    try:
        if os.path.getsize(path) > LARGEST_JSON:
            raise ValueError
        document = json.loads(Path(path).read_bytes(), parse_constant=int)  # which refuses NaN
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not a {kind} file. {cure}") from error
    if not isinstance(document, dict) or document.get("format") != kind:
        raise InputError(f"{path} is not a {kind} file. {cure}")
    found = document.get("version")
    require_known_version(path, found, version)
    if found not in range(1, version + 1) or document.get("sha256") != _checksum(
        document.get("content")
    ):
        raise InputError(f"{path} is damaged: it does not match its checksum or version. {cure}")
    return document["content"]
