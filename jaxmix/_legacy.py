"""Open pickles that name our old private modules. Those names appear nowhere else.

A pickle now holds only `jaxmix.Fit` and a record in the versioned model format.
"""

import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Self

MODULES = [f"_fitting.{name}" for name in ("result", "training", "search", "batch", "maxima")]
MODULES += [f"_fitting.{name}" for name in ("options", "sample", "scaling", "spurious", "grain")]
MODULES += ["core._chart", "core._types"]
PUBLIC = ("Params", "SpuriousRule")


class _Record(SimpleNamespace):
    """Takes the attributes of any old class, or the fields of any old named tuple."""

    _sizes_at = _evidence = print  # pickles hold these bound methods, which are never called

    def __new__(cls, *parts: object) -> Self:
        record = super().__new__(cls)
        record.parts = parts
        return record


class _Fit:
    def __setstate__(self, state: dict[str, _Record]) -> None:
        """Become today's Fit."""
        from ._fitting.fitted import Fit
        from ._result.migrations import record_of

        self.__class__ = Fit  # type: ignore[assignment]
        self.__setstate__((2, record_of(SimpleNamespace(**state))))  # type: ignore[arg-type]


def _old_name(name: str) -> object:
    if not name[0].isupper():
        raise AttributeError(name)
    if name in PUBLIC:
        return getattr(import_module("jaxmix"), name)
    return _Fit if name == "Fit" else _Record


for _name in MODULES:
    sys.modules[f"jaxmix.{_name}"] = ModuleType(f"jaxmix.{_name}")
    vars(sys.modules[f"jaxmix.{_name}"])["__getattr__"] = _old_name
