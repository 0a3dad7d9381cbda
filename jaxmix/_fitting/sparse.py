"""When gaps leave a covariance ill determined, the default fit takes a prior.

A few rows that have all of some columns always lie near a plane. A component can flatten itself
against that plane, and gain likelihood that new rows do not bear out.
"""

from dataclasses import replace

import numpy as np

from .._records.options import ADAPTIVE, Options
from .._records.resolution import row_unit
from .._result.estimate import model_of
from .._result.model import Training
from .fitted import Fit

# For each column: the complete rows that determine a covariance; or else, the rows that must have
# a typical set of a few columns. These were chosen on simulated designs.
COMPLETE_ROWS, PARTIAL_ROWS, FEW_COLUMNS = 4, 6, 4
# Where this share of a component's rows is complete, the gaps are not what it lacks.
MOSTLY_COMPLETE = 0.6


def needs_prior(fit: Fit) -> bool:
    """Whether this is a default fit, with a component whose rows have too many gaps."""
    training = model_of(fit)
    options, columns = training.options, training.layout.correlated
    default = options.init == ADAPTIVE and options.ranked and options.floored
    if not (default and training.layout.missing and isinstance(training, Training)):
        return False
    if len(columns) < 2 or options.covariance[2] == "I" or training.problem.sample.shard:
        return False
    sample = training.problem.counted
    seen, weights = ~np.isnan(sample.values[:, columns]), sample.row_weights / row_unit(sample)
    masses = training.counted_posterior.T[: options.n_components] * weights
    masses = masses.sum(0, keepdims=True) if options.covariance == "EEE" else masses
    floored = training.bounds.floored if training.bounds else []
    # The chance that a row has a few columns that are drawn at random.
    drawn = np.arange(min(FEW_COLUMNS, len(columns)))[:, None]
    chances = ((seen.sum(1) - drawn) / (len(columns) - drawn)).clip(0).prod(0)
    for i, own in enumerate(masses):
        complete = own @ seen.all(1)
        few = complete < min(COMPLETE_ROWS * len(columns), MOSTLY_COMPLETE * own.sum())
        if few and (i in floored or own @ chances < PARTIAL_ROWS * len(columns)):
            return True
    return False


def with_prior(options: Options) -> Options:
    """The options as `prior=True` would have made them, but marked so that the fit can say so."""
    return replace(options, prior=1.0, floored=False, prior_for_gaps=True)
