"""The flat public namespace, for type checkers and editors. `__init__` loads it name by name."""

from ._families.density.distribution import Distribution
from ._fitting.fit import fit, fit_three_way, fit_treatments
from ._fitting.fitted import Fit
from ._fitting.many import fit_many
from ._fitting.storage import load, save
from ._inference.allocation.discriminant import discriminant, ideal_error, linear_rule_error
from ._inference.allocation.error_rates import error_rates
from ._inference.allocation.rates import (
    Rates,
    allocation_rates,
    apparent_error,
    classification_table,
    true_allocation_rates,
)
from ._inference.choosing.goodness import goodness_of_fit
from ._inference.choosing.hawkins import hawkins_test
from ._inference.choosing.likelihood_ratio import likelihood_ratio_test
from ._inference.choosing.select import select
from ._inference.information.comparison import compare_information
from ._inference.information.estimates import information, standard_errors
from ._inference.information.profile import profile_interval
from ._inference.information.white import information_test
from ._inference.resampling.bootstrap import bootstrap
from ._inference.resampling.intervals import intervals
from ._inference.resampling.jackknife import jackknife
from ._inference.stepwise.relate import relate
from ._input.per_row.survey import Survey
from ._records.mixture import Params
from ._records.options import SpuriousRule
from .studies._checkpoint import Checkpoint

__all__ = [
    "Checkpoint",
    "Distribution",
    "Fit",
    "Params",
    "Rates",
    "SpuriousRule",
    "Survey",
    "allocation_rates",
    "apparent_error",
    "bootstrap",
    "classification_table",
    "compare_information",
    "discriminant",
    "error_rates",
    "fit",
    "fit_many",
    "fit_three_way",
    "fit_treatments",
    "goodness_of_fit",
    "hawkins_test",
    "ideal_error",
    "information",
    "information_test",
    "intervals",
    "jackknife",
    "likelihood_ratio_test",
    "linear_rule_error",
    "load",
    "profile_interval",
    "relate",
    "save",
    "select",
    "standard_errors",
    "true_allocation_rates",
]
