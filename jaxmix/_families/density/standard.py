"""The families that are written as densities. To add one, list its class at the end."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ..._core.model.domain import COUNTS, POSITIVE, REAL, UNIT
from ..._core.numerics import log_factorial, log_gamma_ratio, log_of_normal, poisson_draws
from ..normal.density import LOG_TWO_PI
from .density import Density, Each


def _poisson(key: Array, rate: Array) -> Array:
    first, second = jax.random.split(key)
    return poisson_draws(rate, partial(jax.random.poisson, first), jax.random.normal(second))


def _overdispersion(mean: Array, variance: Array) -> Array:
    """(variance - mean) / mean^2, which a start must keep clear of zero."""
    return jnp.clip((variance - mean) / mean**2, 0.05, 20)


class Gamma(Density):
    name, title, domain, exact = "gamma", "Gamma", POSITIVE, True
    parameters: ClassVar = {"shape": POSITIVE, "rate": POSITIVE}

    def features(self, x: Array) -> Each:
        return x, log_of_normal(x)

    def log_prob(self, cell: Each, shape: Array, rate: Array) -> Array:
        x, log_x = cell
        return shape * jnp.log(rate) - gammaln(shape) + (shape - 1) * log_x - rate * x

    def sample(self, key: Array, shape: Array, rate: Array) -> Array:
        return jax.random.gamma(key, shape) / rate

    def start(self, mean: Array, variance: Array) -> Each:
        return mean**2 / variance, mean / variance

    def closed_moments(self, shape: Array, rate: Array) -> Each:
        return shape / rate, shape / rate**2


class Lognormal(Density):
    name, title, domain, exact = "lognormal", "Lognormal", POSITIVE, True
    parameters: ClassVar = {"mu": REAL, "sigma": POSITIVE}
    location = "mu"

    def features(self, x: Array) -> Array:
        return log_of_normal(x)

    def log_prob(self, log_x: Array, mu: Array, sigma: Array) -> Array:
        return -((log_x - mu) ** 2 * sigma**-2 + LOG_TWO_PI) / 2 - jnp.log(sigma) - log_x

    def sample(self, key: Array, mu: Array, sigma: Array) -> Array:
        return jnp.exp(mu + sigma * jax.random.normal(key))

    def start(self, mean: Array, variance: Array) -> Each:
        square = jnp.log1p(variance / mean**2)
        return jnp.log(mean) - square / 2, jnp.sqrt(square)

    def closed_moments(self, mu: Array, sigma: Array) -> Each:
        mean = jnp.exp(mu + sigma**2 / 2)
        return mean, mean**2 * jnp.expm1(sigma**2)


class Beta(Density):
    name, title, domain, exact = "beta", "Beta", UNIT, True
    parameters: ClassVar = {"alpha": POSITIVE, "beta": POSITIVE}

    def features(self, x: Array) -> Each:
        return log_of_normal(x), log_of_normal(1 - x)

    def log_prob(self, logs: Each, a: Array, b: Array) -> Array:
        return gammaln(a + b) - gammaln(a) - gammaln(b) + (a - 1) * logs[0] + (b - 1) * logs[1]

    def sample(self, key: Array, a: Array, b: Array) -> Array:
        return jax.random.beta(key, a, b)

    def start(self, mean: Array, variance: Array) -> Each:
        total = jnp.maximum(mean * (1 - mean) / variance - 1, 0.2)
        return mean * total, (1 - mean) * total

    def closed_moments(self, a: Array, b: Array) -> Each:
        return a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)


class NegativeBinomial(Density):
    name, title, domain, exact = "negative_binomial", "Negative binomial", COUNTS, True
    parameters: ClassVar = {"mu": POSITIVE, "size": POSITIVE}
    location, out_of = "mu", "exposure"

    def features(self, x: Array) -> Each:
        return x, log_factorial(x)

    def log_prob(self, cell: Each, mu: Array, size: Array) -> Array:
        x, base = cell
        return log_gamma_ratio(size, x) + x * jnp.log(mu) - (size + x) * jnp.log1p(mu / size) - base

    def sample(self, key: Array, mu: Array, size: Array) -> Array:
        return _poisson(key, mu / size * jax.random.gamma(jax.random.fold_in(key, 2), size))

    def start(self, mean: Array, variance: Array) -> Each:
        return mean, 1 / _overdispersion(mean, variance)

    def closed_moments(self, mu: Array, size: Array) -> Each:
        return mu, mu + mu**2 / size


class ZeroInflatedPoisson(Density):
    name, title, domain, exact = "zero_inflated_poisson", "Zero-inflated Poisson", COUNTS, True
    parameters: ClassVar = {"rate": POSITIVE, "inflation": UNIT}
    location = "rate"

    def features(self, x: Array) -> Each:
        return x, log_factorial(x)

    def log_prob(self, cell: Each, rate: Array, inflation: Array) -> Array:
        (x, base), counted = cell, jnp.log1p(-inflation) - rate
        zero = jnp.logaddexp(jnp.log(inflation), counted)
        return jnp.where(x == 0, zero, counted + x * jnp.log(rate) - base)

    def sample(self, key: Array, rate: Array, inflation: Array) -> Array:
        return _poisson(key, rate) * (jax.random.uniform(jax.random.fold_in(key, 2)) >= inflation)

    def start(self, mean: Array, variance: Array) -> Each:
        excess = _overdispersion(mean, variance)
        return mean * (1 + excess), excess / (1 + excess)

    def closed_moments(self, rate: Array, inflation: Array) -> Each:
        return (1 - inflation) * rate, (1 - inflation) * rate * (1 + inflation * rate)


DENSITIES: dict[str, Density] = {
    own.name: own
    for own in (Gamma(), Lognormal(), Beta(), NegativeBinomial(), ZeroInflatedPoisson())
}
