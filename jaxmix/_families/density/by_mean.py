"""Densities written in terms of their mean, so that predictors can act on it."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.model.domain import POSITIVE, UNIT, Domain
from .density import Density, Each
from .standard import Beta, Gamma

GAMMA, BETA = Gamma(), Beta()


class GammaByMean(Density):
    name, title, domain, exact = "gamma", "Gamma", POSITIVE, True
    parameters: ClassVar = {"mean": POSITIVE, "shape": POSITIVE}
    location = "mean"

    def features(self, x: Array) -> Each:
        return GAMMA.features(x)

    def log_prob(self, cell: Each, mean: Array, shape: Array) -> Array:
        return GAMMA.log_prob(cell, shape, shape / mean)

    def sample(self, key: Array, mean: Array, shape: Array) -> Array:
        return GAMMA.sample(key, shape, shape / mean)

    def start(self, mean: Array, variance: Array) -> Each:
        return mean, mean**2 / variance

    def closed_moments(self, mean: Array, shape: Array) -> Each:
        return mean, mean**2 / shape


class BetaByMean(Density):
    """The precision is alpha + beta, as in Ferrari and Cribari-Neto (2004)."""

    name, title, domain, exact = "beta", "Beta", UNIT, True
    parameters: ClassVar = {"mean": UNIT, "precision": POSITIVE}
    location = "mean"

    def features(self, x: Array) -> Each:
        return BETA.features(x)

    def log_prob(self, logs: Each, mean: Array, precision: Array) -> Array:
        return BETA.log_prob(logs, mean * precision, (1 - mean) * precision)

    def sample(self, key: Array, mean: Array, precision: Array) -> Array:
        return BETA.sample(key, mean * precision, (1 - mean) * precision)

    def start(self, mean: Array, variance: Array) -> Each:
        return mean, jnp.add(*BETA.start(mean, variance))

    def closed_moments(self, mean: Array, precision: Array) -> Each:
        return mean, mean * (1 - mean) / (precision + 1)


class ExponentialByMean(Density):
    name, title, domain, exact = "exponential", "Exponential", Domain(0, closed=(True, False)), True
    parameters: ClassVar = {"mean": POSITIVE}
    location = "mean"

    def log_prob(self, x: Array, mean: Array) -> Array:
        return -jnp.log(mean) - x / mean

    def sample(self, key: Array, mean: Array) -> Array:
        return mean * jax.random.exponential(key)

    def start(self, mean: Array, variance: Array) -> Each:
        return (mean,)

    def closed_moments(self, mean: Array) -> Each:
        return mean, mean**2


BY_MEAN = {own.name: own for own in (GammaByMean(), BetaByMean(), ExponentialByMean())}
