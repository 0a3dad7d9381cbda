"""Counts: within a component, each column is Poisson, with its rate times the row's exposure."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor, namespace
from .._core.family import Dice
from .._core.numerics import log_factorial, log_of
from .._records.mixture import Cloud
from .independent import Independent, Means, overall, positive

# JAX draws in float32, which cannot resolve much larger rates.
LARGEST_DRAWN_RATE = 1e3


@dataclass(frozen=True)
class Poisson(Independent):
    title, given, boundary = "Poisson", "exposure", "The rate is zero"
    rule = "Poisson counts are whole numbers, zero or more"

    def coefficients(self, means: Tensor) -> tuple[Tensor, Tensor]:
        return namespace(means).log(positive(abs(means))), -abs(means)

    def base(self, counts: Tensor, sizes: Tensor) -> Tensor:
        exposed = counts * log_of(positive(sizes)) if self.sized else 0
        return (exposed - log_factorial(counts)).sum(0)

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means

    def counts_drawn(self, dice: Dice, means: Array, sizes: Array) -> Array:
        rates = means * sizes
        if namespace(rates) is np:
            return dice.sample("poisson", rates)
        z = dice.normal()[: self.p]  # the Cornish-Fisher expansion is as good as exact up there
        large = jnp.round(rates + jnp.sqrt(rates) * z + (z * z - 1) / 6)
        small = dice.sample("poisson", jnp.minimum(rates, LARGEST_DRAWN_RATE))
        return jnp.where(rates > LARGEST_DRAWN_RATE, large, small)

    def from_cloud(self, cloud: Cloud) -> Means:
        """EM never leaves a rate of zero, so a start keeps clear of it."""
        one = 1 / np.array([given.typical for given in self.layout.givens] or 1)
        return Means(np.maximum(cloud.means, 0.1 * np.clip(overall(cloud), 0.01 * one, one)))


FAMILY = Poisson
