"""Refit a model from its own maximum, to the same rows under other weights."""

import numpy as np

from .._arrays import concatenate, pick, row_chunks, stack
from .._engine.tiling import padded
from .._errors import FitError, warn
from .._records.mixture import Mixture, Part
from .._records.sample import Sample
from .._result.model import Training
from .._search.batch import Pool, Setup
from .._search.converge import converge
from .._search.fixed_starts import deterministic


def setup_near(training: Training) -> Setup:
    """How to refit near the fit."""
    centred = bool(training.family.degeneracy.imprecise(training.centre))
    bounded = training.options.floored and bool(training.bounds and training.bounds.floored)
    return Setup(training.options, training.layout, centred, bounded=bounded)


def _random_weights(sample: Sample, count: int, generator: np.random.Generator) -> np.ndarray:
    """Row weights for Rubin's (1981) Bayesian bootstrap. A survey's unit has a single draw."""
    if survey := sample.survey:
        draws = generator.exponential(size=(count, len(survey.strata)))
        weights = draws[:, survey.of_row] * sample.row_weights
    elif sample.layout.panel:
        own = sample.grouping.firsts(sample.row_weights)
        weights = sample.grouping.by_row(generator.gamma(own, size=(count, len(own))))
    else:
        weights = generator.gamma(sample.row_weights, size=(count, len(sample)))
    return weights * sample.total / weights.sum(1, keepdims=True)


def drawn_parameters(
    training: Training, count: int, generator: np.random.Generator
) -> list[Mixture]:
    """Mixtures that vary about as the parameters would under their posterior, in the user's units.

    Each is a refit with random weights (Newton and Raftery 1994).
    """
    problem, setup, blocks = training.problem, deterministic(setup_near(training)), []
    sample, shared = problem.counted, Part(*problem.data())._replace(weights=None)
    for some in row_chunks(count, len(sample) // 16 + 1):
        size = len(range(count)[some])
        owned = Part(weights=padded(_random_weights(sample, size, generator)))
        pool = Pool(shared, owned, np.full(size, sample.total), problem.needed_resolution)
        blocks.append(converge(setup, pool, stack([training.centre] * size), np.arange(size)))
    runs = concatenate(blocks)
    succeeded = np.flatnonzero(runs.succeeded)
    if not len(succeeded):
        raise FitError("No refit succeeded, so nothing can be drawn. Use fewer components.")
    if len(succeeded) < count:
        warn(
            f"{count - len(succeeded):,} of {count:,} refits failed, so some imputations share "
            "their parameters, and may vary too little. Try fewer components, or prior=True."
        )
    mixtures = problem.to_user(pick(runs.mixture, succeeded))
    return [pick(mixtures, k % len(succeeded)) for k in range(count)]
