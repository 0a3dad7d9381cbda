"""The jobs of `python -m benchmarks gpu`.

Each function prepares its data and returns the work to be timed, which gives some numbers that a
GPU and a CPU should agree on. `small` shrinks it for a rehearsal.
"""

import jax.numpy as jnp
import numpy as np

import jaxmix as jm

from .harness import plain_clusters, small_problem
from .panel_designs import OPTIONS, drawn, truth


def iris_fit(small):
    X = jm.datasets.iris().data
    return lambda: jm.fit(X, 3).log_likelihood


def iris_select(small):
    X = jm.datasets.iris().data
    grid = {"components": (2, 3), "covariance": ("VEV", "VVV")} if small else {}
    return lambda: jm.select(X, **grid).best.bic


def large_fit(n, p, g, covariance, dtype, small):
    n, p, g = (21_000, 9, 4) if small else (n, p, g)
    X = plain_clusters(n, p, g, 3 if small else 0.6)[0]
    return lambda: jm.fit(X, g, covariance=covariance, dtype=dtype).log_likelihood


def starts(count, dtype, small):
    X, count = jm.datasets.iris().data, 40 if small else count
    return lambda: jm.fit(X, 3, starts=count, dtype=dtype).log_likelihood


def _iris_from_classes(**options):
    X, g, start = small_problem("iris")
    return jm.fit(X, g, init=start, **options)


def replicates(count, dtype, small):
    fit, count = _iris_from_classes(dtype=dtype), min(count, 200) if small else count
    return lambda: np.median(jm.bootstrap(fit, count).replicates.means, 0)


def information(method, small):
    X, classes = plain_clusters(*((300, 3) if small else (100_000, 20)), 4, 1.0)
    fit = jm.fit(X, 4, init=classes)
    return lambda: jm.standard_errors(fit, method).means


def intervals(small):
    fit = _iris_from_classes()
    return lambda: jm.intervals(fit, replicates=30 if small else 10_000, starts=1).high.means


def _restarts(X, g, small, **options):
    return lambda: jm.fit(X, g, starts=8 if small else 500, **options).log_likelihood


def gaps_with_t(small):
    X, rng = plain_clusters(200 if small else 2000, 4, 3, 4)[0], np.random.default_rng(1)
    X += rng.standard_t(4, X.shape)
    X[:, 1:][rng.random((len(X), 3)) < 0.1] = np.nan
    return _restarts(X, 3, small, family="t")


def mixed_with_covariates(small):
    n, rng = 200 if small else 2000, np.random.default_rng(0)
    age = rng.normal(size=n)
    z = 1 * (rng.random(n) < 1 / (1 + np.exp(-age)))
    X = np.c_[3 * z + rng.normal(size=n), rng.poisson(2 + 4 * z), rng.binomial(2, 0.2 + 0.5 * z)]
    return _restarts(X, 2, small, family=["normal", "poisson", "categorical"], covariates=age)


def own_density(small):
    def log_prob(x, shape, scale):
        logs = shape * (jnp.log(x) - jnp.log(scale))
        return jnp.log(shape) - jnp.log(x) + logs - jnp.exp(logs)

    rng = np.random.default_rng(0)
    early = rng.random(200 if small else 2000) < 0.3
    hours = np.where(early, 100, 1000) * rng.weibull(np.where(early, 0.9, 4))
    weibull = jm.Distribution(log_prob, {"shape": "positive", "scale": "positive"})
    return _restarts(hours, 2, small, family=weibull)


def panel(kind, small):
    rows = drawn(truth(kind, 3), 100 if small else 2000, np.random.default_rng(0))
    return _restarts(rows, 3, small, **OPTIONS[kind])
