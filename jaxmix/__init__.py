"""Cluster data with finite mixtures, and say how far to trust the result."""

import importlib as _importlib
import typing as _typing

from . import _legacy as _legacy
from . import _source as _source
from ._errors import FitError as FitError
from ._errors import FitWarning as FitWarning
from ._errors import InputError as InputError

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403

__version__ = "0.1.0"
_SUBMODULES = ("core", "datasets", "plots", "sklearn", "studies")


def __getattr__(name: str) -> object:
    """Load the public names on first use, so that `jaxmix --help` does not wait for JAX."""
    if name in _SUBMODULES:
        return _importlib.import_module(f".{name}", __name__)
    if name == "__all__" or not name.startswith("_"):
        api = _importlib.import_module("._api", __name__)
        globals().update({public: getattr(api, public) for public in api.__all__})
        globals()["__all__"] = [*api.__all__, "FitError", "FitWarning", "InputError"]
        if name in globals():
            return globals()[name]
    raise AttributeError(f"module 'jaxmix' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_typing.cast(list[str], __getattr__("__all__")), *_SUBMODULES, "__version__"])
