"""Cluster data with finite mixtures, and say how far to trust the result."""

import atexit as _atexit
import importlib as _importlib
import sys as _sys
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
_NAMES_BY_MODULE = {
    "_families.density.distribution": "Distribution",
    "_fitting.fit": "fit fit_three_way fit_treatments",
    "_fitting.many": "fit_many",
    "_inference.allocation.discriminant": "discriminant ideal_error linear_rule_error",
    "_inference.allocation.error_rates": "error_rates",
    "_inference.allocation.rates": "Rates allocation_rates apparent_error true_allocation_rates "
    "classification_table",
    "_inference.choosing.goodness": "goodness_of_fit",
    "_inference.choosing.hawkins": "hawkins_test",
    "_inference.choosing.likelihood_ratio": "likelihood_ratio_test",
    "_inference.choosing.nested": "nested_test",
    "_inference.choosing.select": "select",
    "_inference.derived": "derive",
    "_inference.information.comparison": "compare_information",
    "_inference.information.estimates": "information standard_errors",
    "_inference.information.profile": "profile_interval",
    "_inference.information.white": "information_test",
    "_inference.resampling.bootstrap": "bootstrap",
    "_inference.resampling.intervals": "intervals",
    "_inference.resampling.jackknife": "jackknife",
    "_inference.stepwise.relate": "relate",
    "_input.per_row.survey": "Survey",
    "_paper.estimates": "table",
    "_paper.writing": "write_tables",
    "_records.mixture": "Params",
    "_records.options": "SpuriousRule",
    "_fitting.fitted": "Fit",
    "_fitting.storage": "load save",
    "studies._checkpoint": "Checkpoint",
}
_HOMES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}


def __getattr__(name: str) -> object:
    """Load each public name on first use, so that a job imports only what it needs."""
    if name in _SUBMODULES:
        return _importlib.import_module(f".{name}", __name__)
    if name == "__all__":
        return [*sorted(_HOMES), "FitError", "FitWarning", "InputError"]
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmix' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


@_atexit.register
def _announce_exit() -> None:
    """A script that fails before its first call must not leave other processes waiting."""
    if (jax := _sys.modules.get("jax")) and jax.distributed.is_initialized():
        _importlib.import_module("._engine.distributed.processes", __name__).announce_exit()


def __dir__() -> list[str]:
    return sorted([*_typing.cast(list[str], __getattr__("__all__")), *_SUBMODULES, "__version__"])
