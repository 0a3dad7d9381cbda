"""A small data set for each kind of family, with its log-likelihood written out in SciPy.

Each has two clusters and 75 rows, so that the tests of one kind share their programs.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import oracle
from scipy import stats
from scipy.special import logsumexp

import jaxmix as jm

N = 75
CLASSES = np.arange(N) % 2
SIZES = 4 + np.arange(N) % 7
CHANCES = np.array([[0.65, 0.2, 0.15], [0.15, 0.2, 0.65]])


class Case(NamedTuple):
    X: np.ndarray
    options: dict
    densities: Callable  # (parameters by name, rows) -> (n, components), without the proportions

    def fit(self, g=2, **options):
        return jm.fit(self.X, g, **self.options, **options)

    def row_heights(self, values):
        shares = np.append(values["proportions"], 1 - values["proportions"].sum())
        return logsumexp(self.densities(values, self.X) + np.log(shares), 1)


def _normal(values, X, columns=np.s_[:]):
    upper = values["covariances"]
    p = int((2 * upper.shape[1]) ** 0.5)
    covariances, (r, s) = np.zeros((len(upper), p, p)), np.triu_indices(p)
    covariances[:, r, s] = covariances[:, s, r] = upper
    df = np.resize(values["df"], len(upper)) if "df" in values else None
    params = np.ones(len(upper)), values["means"][:, columns], covariances
    return oracle.observed_log_joint(params, X[:, columns], df)


def _noisy(values, X):
    return np.c_[_normal(values, X), np.full(N, -np.log(400))]


def _summed(log_density):
    return lambda values, X: np.nansum(log_density(X[:, None], values["means"]), 2)


def _answers(values, X):
    free = values["probabilities"]
    logs = np.log(np.concatenate([free, 1 - free.sum(2, keepdims=True)], 2).clip(1e-30))
    return np.einsum("npl,gpl->ng", X[..., None] == np.arange(3), logs)


def _multinomial(values, X):
    chances = np.c_[values["means"], 1 - values["means"].sum(1)]

    def height(x, own):
        seen = ~np.isnan(x)
        return stats.multinomial.logpmf(x[seen], x[seen].sum(), own[seen] / own[seen].sum())

    return np.array([[height(x, own) for own in chances] for x in X])


def _mixed(values, X):
    visits = stats.poisson.logpmf(X[:, 2:3], values["means"][:, 2])
    return _normal(values, X, np.s_[:2]) + np.nan_to_num(visits) + _answers(values, X[:, 3:])


def _positive(values, X):
    gamma = stats.gamma.logpdf(X[:, :1], values["shape"].T, scale=1 / values["rate"].T)
    lognormal = stats.lognorm.logpdf(X[:, 1:2], values["sigma"].T, scale=np.exp(values["mu"].T))
    beta = stats.beta.logpdf(X[:, 2:], values["alpha"].T, values["beta"].T)
    return np.nansum([gamma, lognormal, beta], 0)


def zero_inflated(x, rate, inflation):
    return np.log((1 - inflation) * stats.poisson.pmf(x, rate) + inflation * (x == 0))


def _dispersed(values, X):
    mu, size = values["mu"].T, values["size"].T
    spread = stats.nbinom.logpmf(X[:, :1], size, size / (size + mu))
    return np.nansum([spread, zero_inflated(X[:, 1:], values["rate"].T, values["inflation"].T)], 0)


@cache
def case(name):
    rng, sizes = np.random.default_rng(4), SIZES[:, None]
    normal = oracle.random_problem(1, N, 2, 1)[1] + 3.5 * CLASSES[:, None]
    heavy = np.sqrt(3 / rng.chisquare(3, (N, 1)))
    heavy = rng.normal(size=(N, 2)) * heavy + 6 * CLASSES[:, None]
    noisy = np.where(np.arange(N)[:, None] < 60, normal, rng.uniform(-8, 12, (N, 2)))
    rates, chances = np.array([[1.0, 6], [5, 1.5]])[CLASSES], CHANCES[CLASSES]
    answers = (np.random.default_rng(3).random((N, 5, 1)) > chances.cumsum(1)[:, None]).sum(2)
    holed, each = oracle.with_holes, SIZES[:, None, None]
    return {
        "missing cells": lambda: Case(holed(normal), {}, _normal),
        "t": lambda: Case(holed(heavy), {"family": "t"}, _normal),
        "noise": lambda: Case(noisy, {"noise": 400}, _noisy),
        "poisson": lambda: Case(
            holed(rng.poisson(rates * sizes / 5)),
            {"family": "poisson", "exposure": SIZES / 5},
            _summed(lambda x, means: stats.poisson.logpmf(x, means * each / 5)),
        ),
        "binomial": lambda: Case(
            holed(rng.binomial(sizes, rates / 8)),
            {"family": "binomial", "trials": SIZES},
            _summed(lambda x, means: stats.binom.logpmf(x, each, means)),
        ),
        "exponential": lambda: Case(
            holed(rng.exponential(rates**2)),
            {"family": "exponential"},
            _summed(lambda x, means: stats.expon.logpdf(x, scale=means)),
        ),
        "multinomial": lambda: Case(
            holed(rng.multinomial(2 * SIZES, chances), 0.1), {"family": "multinomial"}, _multinomial
        ),
        "categorical": lambda: Case(holed(answers, 0.1), {"family": "categorical"}, _answers),
        "gamma, lognormal, beta": lambda: Case(
            holed(
                np.c_[
                    rng.gamma(2 * rates[:, 0]),
                    rng.lognormal(rates[:, 1] / 4, 0.5),
                    rng.beta(*(2 * rates.T)),
                ],
                0.1,
            ),
            {"family": ["gamma", "lognormal", "beta"]},
            _positive,
        ),
        "negative binomial, zero-inflated poisson": lambda: Case(
            holed(
                np.c_[
                    rng.poisson(rng.gamma(4, rates[:, 0] ** 2 / 2 + 0.5)),
                    rng.poisson(3 * rates[:, 1]) * (np.arange(N) % 5 > 0),
                ],
                0.1,
            ),
            {"family": ["negative_binomial", "zero_inflated_poisson"]},
            _dispersed,
        ),
        "mixed": lambda: Case(
            holed(np.c_[normal, rng.poisson(rates[:, 0]), answers[:, 0]], 0.1),
            {"family": ["normal", "normal", "poisson", "categorical"]},
            _mixed,
        ),
    }[name]()


@cache
def fitted(name):
    return case(name).fit()


def free_values(fit):
    """The free parameters, by name."""
    shares = np.append(fit.proportions, fit.noise_proportion or [])
    values = {"proportions": shares[:-1], **fit.parameters}
    if fit.family != "categorical" and not fit.parameters:
        last = fit.family == "multinomial" or bool(fit.levels)
        values["means"] = fit.means[:, :-1] if last else fit.means
    if fit.covariances is not None:
        values["covariances"] = fit.covariances[:, *np.triu_indices(fit.covariances.shape[1])]
    if fit.df is not None:
        values["df"] = fit.df[:1]
    if fit.levels:
        values["probabilities"] = np.stack(list(fit.probabilities.values()), 1)[..., :-1]
    return values


def row_slopes(function, point, step=1e-4):
    """Central differences, (parameters, ...)."""
    moves = np.diag(step * np.maximum(np.abs(point), 0.1))
    return np.array([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in moves])
