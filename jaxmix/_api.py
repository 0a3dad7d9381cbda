"""The flat public namespace."""

from ._app.checkpoint import Checkpoint
from ._app.storage import load, save
from ._fitting.fit import fit, fit_three_way, fit_treatments
from ._fitting.many import fit_many
from ._fitting.result import Fit
from ._fitting.spurious import SpuriousRule
from ._inference.bootstrap import bootstrap
from ._inference.comparison import compare_information
from ._inference.discriminant import discriminant, ideal_error, linear_rule_error
from ._inference.error_rates import error_rates
from ._inference.hawkins import hawkins_test
from ._inference.information import information, standard_errors
from ._inference.jackknife import jackknife
from ._inference.likelihood_ratio import likelihood_ratio_test
from ._inference.profile import profile_interval
from ._inference.rates import Rates, allocation_rates, apparent_error, true_allocation_rates
from ._inference.selection import select
from .core._types import Params

__all__ = [
    "Checkpoint",
    "Fit",
    "Params",
    "Rates",
    "SpuriousRule",
    "allocation_rates",
    "apparent_error",
    "bootstrap",
    "compare_information",
    "discriminant",
    "error_rates",
    "fit",
    "fit_many",
    "fit_three_way",
    "fit_treatments",
    "hawkins_test",
    "ideal_error",
    "information",
    "jackknife",
    "likelihood_ratio_test",
    "linear_rule_error",
    "load",
    "profile_interval",
    "save",
    "select",
    "standard_errors",
    "true_allocation_rates",
]
