"""Models whose likelihood misleads: sparse rows, saddles, edges, angles and idle parameters."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import i0e
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def says(fit, words):
    return any(words in text for text in fit.warnings)


def with_gaps(n, share):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 5)) + rng.normal(size=(n, 1)) + 5 * rng.integers(2, size=(n, 1))
    return np.where(rng.random(X.shape) < share, np.nan, X)


@pytest.mark.slow
def test_too_few_complete_rows_get_a_prior_and_the_fit_says_so():
    X = with_gaps(90, 0.3)
    expected = jm.fit(X, 2, prior=True)
    fit, chosen = jm.fit(X, 2), jm.select(X, [2], covariance="full").best
    for each in fit, chosen, jm.fit_many([X], 2)[0], pickle.loads(pickle.dumps(fit)):
        assert_allclose(each.covariances, expected.covariances, atol=1e-3)
        assert says(each, "made with prior=True")
    assert not says(expected, "made with prior")
    assert jm.fit(X, 2, prior=False).log_likelihood > fit.log_likelihood
    X = with_gaps(90, 0.03)
    assert jm.fit(X, 2).log_likelihood == jm.fit(X, 2, prior=False).log_likelihood


def test_imputations_give_rubins_rules_the_variance_of_the_observed_cells():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2))
    X[:200, 1] = np.nan
    draws = jm.fit(X, 1).impute(draws=600)[:, :, 1]
    total = draws.var(1, ddof=1).mean() / 400 + draws.mean(1).var(ddof=1)
    assert total == pytest.approx(X[200:, 1].var(ddof=1) / 200, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("slant", [5, -3])
def test_a_level_point_that_is_no_maximum_is_left(slant):
    family = jm.Distribution(
        lambda x, m, s, a: jnp.log(2 / s) + norm.logpdf((x - m) / s) + norm.logcdf(a * (x - m) / s),
        {"m": "real", "s": "positive", "a": "real"},
    )
    for seed in range(3):
        x = stats.skewnorm(slant, 3, 2).rvs(500, random_state=seed)
        best = stats.skewnorm.logpdf(x, *stats.skewnorm.fit(x)).sum()
        assert jm.fit(x, 1, family=family).log_likelihood > best - 0.01


def von_mises(x, mu, kappa):
    return kappa * (jnp.cos(x - mu) - 1) - jnp.log(2 * np.pi * i0e(kappa))


def pareto(x, low, shape):
    return jnp.log(shape / x) - shape * jnp.log(x / low)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_prob", "constraints"),
    [
        (von_mises, {"mu": "real", "kappa": "positive"}),
        (pareto, {"low": "positive", "shape": "positive"}),
        (
            lambda x, low, shape: jnp.where(x >= low, pareto(x, low, shape), -jnp.inf),
            {"low": "positive", "shape": "positive"},
        ),
    ],
)
def test_an_endless_total_or_a_moving_edge_is_refused(log_prob, constraints):
    x = 3 * (1 + np.random.default_rng(0).pareto(2.5, 200))
    with pytest.raises(jm.InputError, match="support"):
        jm.fit(x, 1, family=jm.Distribution(log_prob, constraints))


@pytest.mark.slow
def test_an_angles_mean_is_a_direction_even_in_resamples():
    x = np.random.default_rng(0).vonmises(3.13, 9, 300)
    constraints = {"mu": "real", "kappa": "positive"}
    fit = jm.fit(x, 1, family=jm.Distribution(von_mises, constraints, support=(-np.pi, np.pi)))
    assert fit.means.item() == pytest.approx(stats.circmean(x, np.pi, -np.pi), abs=1e-5)
    errors = jm.standard_errors(fit)
    assert_allclose(errors.means, errors.parameters["mu"], rtol=1e-3)
    resampled = jm.bootstrap(fit, 100, kind="nonparametric").standard_errors
    assert_allclose(resampled.means, errors.means, rtol=0.25)


@pytest.mark.slow
def test_a_model_that_is_not_identified_says_so():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=(600, 1))
    counts = rng.poisson(3 + 9 * z, (600, 2)) * (rng.random((600, 2)) > 0.3)
    for columns, flagged in ((1, True), (2, False)):
        fit = jm.fit(counts[:, :columns], 2, family="zero_inflated_poisson", starts=4)
        assert says(fit, "not identified") == flagged
    twice = jm.Distribution(lambda x, a, b: norm.logpdf(x, a + b), {"a": "real", "b": "real"})
    assert says(jm.fit(rng.normal(size=100), 1, family=twice), "not identified")
    region = rng.integers(4, size=(600, 1))
    z = rng.random((600, 1)) < 0.2 + 0.2 * region
    answers = rng.binomial(4, 0.25 + 0.5 * z, (600, 3))
    for columns, flagged in ((1, True), (3, False)):  # one item cannot tell classes from regions
        given = {"covariates": region.astype(str), "starts": 4}
        fit = jm.fit(answers[:, :columns], 2, family="categorical", **given)
        assert says(fit, "not identified") == flagged


def test_a_probability_of_zero_has_a_wald_interval_of_some_width():
    z = np.arange(200) % 2
    items = np.random.default_rng(0).random((200, 2)) < np.array([[0, 0.5], [0.5, 0.5]])[z]
    fit = jm.fit(items, 2, family="categorical", known_labels=z)
    assert jm.information(fit).interval().high.means[0, 0] == pytest.approx(3 / 100, rel=0.05)


def test_components_that_coincide_are_not_identified():
    waits = np.random.default_rng(0).gamma(3, size=300)  # less spread than any mixture of these
    assert says(jm.fit(waits, 2, family="exponential"), "not identified")
