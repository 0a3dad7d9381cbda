"""Successes: within a component, each column has a probability of success in the row's trials."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor
from .._core.model.randomness import Rng
from .._core.numerics import log_factorial
from .._records.measures import Measures
from .._records.mixture import Moments
from .independent import PROBABILITY, Independent, Means, log_probability, overall


@dataclass(frozen=True)
class Binomial(Independent):
    boundary, domain, margin = "The probability is 0 or 1", PROBABILITY, 1e-6
    rule = "Successes are whole numbers from 0 to the number of trials, which is {size:.15g} there"

    def faults(self, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return super().faults(counts, sizes) | (counts > sizes)

    def n_outcomes(self, measures: Measures) -> float:
        trials = self.sizes(measures.sample.values.T).max(1)
        return float(np.exp(np.log1p(trials).sum().clip(0, 40)).round())

    def coefficients(self, means: Tensor) -> tuple[Tensor, Tensor]:
        total = abs(means) + abs(1 - means)  # which is 1, unless it was extrapolated
        success, failure = log_probability(means / total), log_probability((1 - means) / total)
        return success - failure, failure

    def base(self, counts: Tensor, sizes: Tensor) -> Tensor:
        return (log_factorial(sizes) - log_factorial(counts) - log_factorial(sizes - counts)).sum(0)

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means * (1 - means)

    def counts_drawn(self, rng: Rng, means: Array, sizes: Array) -> Array:
        return rng.sample("binomial", sizes, means)

    def estimate(self, statistics: Array, constants: PyTree) -> Array:
        return jnp.minimum(super().estimate(statistics, constants), 1)

    def from_moments(self, moments: Moments) -> Means:
        trials = np.array([max(each.typical, 1) for each in self.layout.denominators] or 1)
        low, high = (
            np.clip(a, 0.05 / trials, 1 / trials) for a in (overall(moments), 1 - overall(moments))
        )
        return Means(np.clip(moments.means, 0.1 * low, 1 - 0.1 * high))


COMPONENT = Binomial
