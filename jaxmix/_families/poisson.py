"""Counts: within a component, each column is Poisson, with its rate times the row's exposure."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jax import Array

from .._arrays import Tensor, namespace
from .._core.model.randomness import Rng
from .._core.numerics import log_factorial, log_of, poisson_draws
from .._records.mixture import Moments
from .independent import Independent, Means, overall, positive


@dataclass(frozen=True)
class Poisson(Independent):
    boundary = "The rate is zero"
    rule = "Poisson counts are whole numbers, zero or more"

    def coefficients(self, means: Tensor) -> tuple[Tensor, Tensor]:
        return namespace(means).log(positive(abs(means))), -abs(means)

    def base(self, counts: Tensor, sizes: Tensor) -> Tensor:
        exposed = counts * log_of(positive(sizes)) if self.sized else 0
        return (exposed - log_factorial(counts)).sum(0)

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means

    def counts_drawn(self, rng: Rng, means: Array, sizes: Array) -> Array:
        rates = means * sizes
        if namespace(rates) is np:
            return rng.sample("poisson", rates)
        return poisson_draws(rates, partial(rng.sample, "poisson"), rng.normal()[: self.p])

    def from_moments(self, moments: Moments) -> Means:
        one = 1 / np.array([each.typical for each in self.layout.denominators] or 1)
        return Means(np.maximum(moments.means, 0.1 * np.clip(overall(moments), 0.01 * one, one)))


COMPONENT = Poisson
