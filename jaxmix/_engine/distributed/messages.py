"""Results as bytes: arrays, with a JSON outline of the tuples, lists and dicts that hold them.

Reading one runs no code of the sender's choosing, as reading a pickle would.
"""

import hashlib
import json
import sys
from collections.abc import Callable
from dataclasses import asdict, is_dataclass

import jax
import numpy as np

from ..._errors import InputError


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
