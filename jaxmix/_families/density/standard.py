"""Five families, each written as its density, a draw, a start from moments, and its moments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ..._core.numerics import log_factorial, log_gamma_ratio, log_of_normal, poisson_draws
from ..normal.density import LOG_TWO_PI
from .density import Density, Each
from .domain import COUNTS, POSITIVE, REAL, UNIT


def _poisson(key: Array, rate: Array) -> Array:
    first, second = jax.random.split(key)
    return poisson_draws(
        rate, lambda small: jax.random.poisson(first, small), jax.random.normal(second)
    )


def _with_excess(build: Callable[[Array, Array], Each]) -> Callable[[Array, Array], Each]:
    """A start from the mean and (variance - mean) / mean^2, which must be clear of zero."""
    return lambda mean, variance: build(mean, jnp.clip((variance - mean) / mean**2, 0.05, 20))


def _beta_start(mean: Array, variance: Array) -> Each:
    total = jnp.maximum(mean * (1 - mean) / variance - 1, 0.2)
    return mean * total, (1 - mean) * total


def _lognormal_start(mean: Array, variance: Array) -> Each:
    square = jnp.log1p(variance / mean**2)
    return jnp.log(mean) - square / 2, jnp.sqrt(square)


def _zero_inflated(x: Array, rate: Array, inflation: Array) -> Array:
    counted = jnp.log1p(-inflation) - rate
    positive = counted + x * jnp.log(rate) - log_factorial(x)
    return jnp.where(x == 0, jnp.logaddexp(jnp.log(inflation), counted), positive)


GAMMA = Density(
    "gamma",
    (POSITIVE, POSITIVE),
    POSITIVE,
    lambda x, a, rate: a * jnp.log(rate) - gammaln(a) + (a - 1) * log_of_normal(x) - rate * x,
    lambda key, a, rate: jax.random.gamma(key, a) / rate,
    lambda mean, variance: (mean**2 / variance, mean / variance),
    lambda a, rate: (a / rate, a / rate**2),
)
LOGNORMAL = Density(
    "lognormal",
    (REAL, POSITIVE),
    POSITIVE,
    lambda x, mu, sd: (
        -(((y := log_of_normal(x)) - mu) ** 2 * sd**-2 + LOG_TWO_PI) / 2 - jnp.log(sd) - y
    ),
    lambda key, mu, sd: jnp.exp(mu + sd * jax.random.normal(key)),
    _lognormal_start,
    lambda mu, sd: (mean := jnp.exp(mu + sd**2 / 2), mean**2 * jnp.expm1(sd**2)),
)
BETA = Density(
    "beta",
    (POSITIVE, POSITIVE),
    UNIT,
    lambda x, a, b: (
        gammaln(a + b)
        - gammaln(a)
        - gammaln(b)
        + (a - 1) * log_of_normal(x)
        + (b - 1) * log_of_normal(1 - x)
    ),
    jax.random.beta,
    _beta_start,
    lambda a, b: (a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)),
)
NEGATIVE_BINOMIAL = Density(
    "negative_binomial",
    (POSITIVE, POSITIVE),
    COUNTS,
    lambda x, mu, size: (
        log_gamma_ratio(size, x)
        + x * jnp.log(mu)
        - (size + x) * jnp.log1p(mu / size)
        - log_factorial(x)
    ),
    lambda key, mu, size: _poisson(
        key, mu / size * jax.random.gamma(jax.random.fold_in(key, 2), size)
    ),
    _with_excess(lambda mean, excess: (mean, 1 / excess)),
    lambda mu, size: (mu, mu + mu**2 / size),
)
ZERO_INFLATED_POISSON = Density(
    "zero_inflated_poisson",
    (POSITIVE, UNIT),
    COUNTS,
    _zero_inflated,
    lambda key, rate, zeros: (
        _poisson(key, rate) * (jax.random.uniform(jax.random.fold_in(key, 2)) >= zeros)
    ),
    _with_excess(lambda mean, excess: (mean * (1 + excess), excess / (1 + excess))),
    lambda rate, zeros: ((1 - zeros) * rate, (1 - zeros) * rate * (1 + zeros * rate)),
)
DENSITIES = {
    each.digest: each for each in (GAMMA, LOGNORMAL, BETA, NEGATIVE_BINOMIAL, ZERO_INFLATED_POISSON)
}
