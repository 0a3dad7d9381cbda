"""Constrained models, items and a density of a row, each with its likelihood written out.

`densities(vector, X)` gives the (n, 2) log densities. `free(params)` picks the vector out of a
fit's parameters or errors, and begins with the first proportion.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracle
from scipy import stats
from scipy.special import log_softmax, logsumexp

import jaxmix as jm

N, CENSORED_AT = 240, 500.0
CLASSES = np.arange(N) % 2
Z = np.random.default_rng(9).normal(2, 1.5, N)


class Case(NamedTuple):
    X: np.ndarray
    options: dict
    densities: Callable
    free: Callable

    def fit(self, g=2, **options):
        return jm.fit(self.X, g, **self.options | options)

    def heights(self, vector):
        return logsumexp(self.densities(vector[1:], self.X) + np.log([vector[0], 1 - vector[0]]), 1)


def censored_log_prob(x, shape, scale):
    time, failed = x
    hazard = jnp.log(shape / scale) + (shape - 1) * jnp.log(time / scale)
    return failed * hazard - (time / scale) ** shape


def censored_sample(key, shape, scale):
    time = scale * jax.random.exponential(key) ** (1 / shape)
    return jnp.array([jnp.minimum(time, CENSORED_AT), time < CENSORED_AT])


CENSORED = jm.Distribution(
    censored_log_prob, {"shape": "positive", "scale": "positive"}, censored_sample, row=True
)


def _lifetimes(v, X):
    each = stats.weibull_min(v[0], scale=v[1:])
    return np.where(X[:, 1:], each.logpdf(X[:, :1]), each.logsf(X[:, :1]))


def _constrained(v, X):
    """Component 1 has the mean 0 and variance 1 in column 0. Column 1 is shared."""
    means = np.array([[v[0], v[1]], [0, v[1]]])
    covariances = np.array([[[v[2], v[4]], [v[4], v[3]]], [[1, v[5]], [v[5], v[3]]]])
    return oracle.observed_log_joint((np.ones(2), means, covariances), X)


def _of_answers(logs, X):
    """From the (n or 1, 2, p, 3) log probabilities."""
    return ((X[:, None, :, None] == np.arange(3)) * logs).sum((2, 3))


def _ordinal(v, X):
    tilts, third = v[:8].reshape(2, 4, 1), v[8:, None]
    return _of_answers(log_softmax(tilts * np.arange(3) + third * [0, 0, 1], -1)[None], X)


def _direct_effects(v, X):
    """Two ordinal items and then two categorical ones, with slopes that the classes share."""
    lines = v[:12].reshape(2, 6) + Z[:, None, None] * v[12:18]
    ordinal = lines[..., :2, None] * np.arange(3) + v[18:, None] * [0, 0, 1]
    nominal = np.pad(lines[..., 2:].reshape(N, 2, 2, 2), ((0, 0),) * 3 + ((1, 0),))
    return _of_answers(log_softmax(np.concatenate([ordinal, nominal], 2), -1), X)


def _associated(v, X):
    """Items 0 and 1 are associated. Every pattern of the four is enumerated."""
    odds = np.pad(v[:8].reshape(2, 2, 2), ((0, 0), (0, 0), (1, 0)))
    ratios, free = np.pad(v[8:12].reshape(2, 2), (1, 0)), v[12:].reshape(2, 2, 2)
    alone = np.log(np.concatenate([free, 1 - free.sum(2, keepdims=True)], 2))
    a, b, c, d = (patterns := np.array(list(product(range(3), repeat=4)))).T
    logs = odds[:, 0, a] + odds[:, 1, b] + ratios[a, b] + alone[:, 0, c] + alone[:, 1, d]
    agree = ((X[:, None] == patterns) | np.isnan(X[:, None])).all(2)
    return np.log(agree @ np.exp(log_softmax(logs, 1)).T)


def _flat(params, *parts):
    return np.concatenate([params.proportions[:1], *map(np.ravel, parts)])


@cache
def case(name):
    rng, nan = np.random.default_rng(5), np.nan
    tilts = (2.2 * CLASSES - 1.1)[:, None, None] * np.arange(3) + rng.gumbel(size=(N, 4, 3))
    if name == "fixed and shared":
        X = rng.normal(size=(N, 2)) @ [[1, 0.5], [0, 1]] + np.outer(1 - CLASSES, [-4, 0])
        fixed = {"means": [[nan, nan], [0, nan]], "variances": [[nan, nan], [1, nan]]}

        def free(p):
            spreads = p.covariances[[0, 0, 0, 1], [0, 1, 0, 0], [0, 1, 1, 1]]
            return _flat(p, p.means[0], spreads)

        return Case(oracle.with_holes(X, 0.05), {"fixed": fixed, "shared": [1]}, _constrained, free)
    if name == "ordinal":
        return Case(
            oracle.with_holes(tilts.argmax(2), 0.05),
            {"family": "ordinal"},
            _ordinal,
            lambda p: _flat(p, p.parameters["log_odds"], p.parameters["level_effect"][0]),
        )
    if name == "associations":
        X = np.where(rng.random((N, 4)) < 0.6, 2 * CLASSES[:, None], rng.integers(3, size=(N, 4)))
        X[::7, 1] = X[::7, 0]

        def free(p):
            alone = np.stack([p.probabilities[j][:, :2] for j in (2, 3)], 1)
            return _flat(p, p.parameters["log_odds"], p.parameters["association"][0], alone)

        options = {"family": "categorical", "associations": [(0, 1)]}
        return Case(oracle.with_holes(X, 0.05), options, _associated, free)
    if name == "predictors of items":
        X = (tilts + 0.4 * (Z[:, None, None] - 2) * np.outer([1, 0, 1, 0], np.arange(3))).argmax(2)
        family = ["ordinal", "ordinal", "categorical", "categorical"]
        return Case(
            oracle.with_holes(X, 0.05),
            {"family": family, "predictors": {"z": Z}, "shared": ["z"]},
            _direct_effects,
            lambda p: _flat(
                p, p.slopes[..., 0], p.slopes[0, :, 1], p.parameters["level_effect"][0]
            ),
        )
    times = rng.weibull(3, N) * (100 + 350 * CLASSES)
    return Case(
        np.c_[np.minimum(times, CENSORED_AT), times < CENSORED_AT],
        {"family": CENSORED, "shared": ["shape"]},
        _lifetimes,
        lambda p: _flat(p, p.parameters["shape"][0], p.parameters["scale"]),
    )


@cache
def fitted(name):
    return case(name).fit()
