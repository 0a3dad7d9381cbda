"""Poisson components, against a plain NumPy oracle."""

import json
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import logsumexp

import jaxmix as jm
from jaxmix._app.main import main
from jaxmix._core.sampling import draw_rows
from jaxmix._families import family_for, kind_of
from jaxmix._families.independent import Means
from jaxmix._records.layout import Layout
from jaxmix._records.mixture import Mixture
from jaxmix._records.options import Options

# Hasselblad (1969): days with 0 to 9 death notices.
NOTICES, DAYS = np.arange(10), np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])
pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def row_heights(proportions, rates, X):
    each = stats.poisson.logpmf(np.reshape(X, (len(X), 1, -1)), rates).sum(2)
    return logsumexp(each + np.log(proportions), 1)


def notice_heights(theta):
    return row_heights([theta[0], 1 - theta[0]], theta[1:, None], NOTICES)


def counts(seed, rates, n=300):
    generator = np.random.default_rng(seed)
    classes = generator.integers(len(rates), size=n)
    return generator.poisson(np.asarray(rates, float)[classes]), classes


@pytest.fixture(scope="module")
def notices():
    return jm.fit(NOTICES, 2, family="poisson", sample_weight=DAYS)


@pytest.mark.parametrize("options", [{}, {"starts": 12}, {"init": "ward"}, {"dtype": "float32"}])
def test_the_death_notices(options):
    fit = jm.fit(np.repeat(NOTICES, DAYS), 2, family="poisson", **options)
    assert fit.log_likelihood == pytest.approx(-1989.94586, abs=2e-5)
    assert_allclose([fit.proportions[0], *fit.means[:, 0]], [0.3599, 1.2561, 2.6634], atol=1e-4)
    assert fit.n_parameters == 3 and fit.covariances is None and fit.warnings == ()


def test_densities_are_scipys(notices):
    assert notices.log_likelihood == pytest.approx(-1989.94586, abs=2e-5)
    expected = row_heights(notices.proportions, notices.means, np.arange(40))
    assert_allclose(notices.score_samples(np.arange(40)), expected, rtol=1e-12)


def test_the_information_is_that_of_finite_differences(notices):
    theta = np.r_[notices.proportions[0], notices.means[:, 0]]

    def scores(at):
        steps = 1e-4 * np.eye(3)
        return np.stack([notice_heights(at + h) - notice_heights(at - h) for h in steps]) / 2e-4

    hessian = [(scores(theta - h) - scores(theta + h)) @ DAYS / 2e-4 for h in 1e-4 * np.eye(3)]
    found = jm.compare_information(notices).information
    assert found["hessian"].names == ("proportion[0]", "mean[0, x0]", "mean[1, x0]")
    assert_allclose(found["hessian"].matrix, hessian, rtol=1e-5)
    assert_allclose(
        found["outer_product"].matrix, scores(theta) * DAYS @ scores(theta).T, rtol=1e-5
    )
    chances = 1096 * np.exp(notice_heights(theta))
    assert_allclose(found["expected"].matrix, scores(theta) * chances @ scores(theta).T, rtol=0.05)


@pytest.mark.slow
def test_resampling_agrees_with_the_information():
    fit = jm.fit(counts(0, [[1, 6], [7, 2]])[0], 2, family="poisson")
    expected = jm.standard_errors(fit).means
    for result in (
        jm.bootstrap(fit, 600),
        jm.bootstrap(fit, 600, kind="weighted"),
        jm.jackknife(fit),
    ):
        assert result.n_failed == 0 and result.standard_errors.covariances is None
        assert_allclose(result.standard_errors.means, expected, rtol=0.2)
        assert len(result.to_frame()) == 6 and "mean x1" in str(result)
    low, high = jm.profile_interval(fit, "mean", 0, 1)
    assert high - low == pytest.approx(2 * 1.96 * expected[0, 1], rel=0.02)


def test_select_and_the_search_find_the_clusters():
    X, classes = counts(1, [[1, 9], [9, 1], [20, 20]])
    selection = jm.select(X, range(1, 5), family="poisson")
    best = selection.best
    assert best is selection.fits["poisson", 3] and jm.apparent_error(best, classes) < 0.02
    assert np.all(np.diff(selection.table.log_likelihood) > -1e-6)

    def loss(theta):
        shares = np.exp(theta[:3] - logsumexp(theta[:3]))
        return -row_heights(shares, np.exp(theta[3:]).reshape(3, 2), X).sum()

    top = optimize.minimize(loss, np.log([1, 1, 1, 1, 9, 9, 1, 20, 20]))
    assert best.log_likelihood == pytest.approx(-top.fun, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_many_clusters_of_counts(seed):
    X, classes = counts(seed, np.random.default_rng(seed).gamma(0.7, 12, (12, 6)), 600)
    from_classes = jm.fit(X, 12, family="poisson", init=classes)
    assert jm.fit(X, 12, family="poisson").log_likelihood > from_classes.log_likelihood - 0.01


def test_a_rate_of_zero_is_marked_and_leaves_the_other_errors_valid():
    X, classes = counts(2, [[0, 2], [6, 30]])
    fit = jm.fit(X, 2, family="poisson")
    assert fit.means[0, 0] < 1e-9 and "rate is zero for component 0 in column 0" in fit.warnings[0]
    expected = np.sqrt(fit.means / np.bincount(classes)[:, None])
    assert_allclose(jm.standard_errors(fit).means, expected, atol=1e-5)
    assert "nan" not in str(jm.compare_information(fit)) + str(jm.bootstrap(fit, 50))
    assert np.isfinite(jm.fit(X * [0, 1], 2, family="poisson").score_samples([[3, 3]])).all()


@pytest.mark.slow
def test_draws_are_poisson_at_any_rate(x64):
    rates = np.array([[0.02, 3, 40, 999, 1001, 1e9]])
    family = family_for(
        Options(1, "poisson"), replace(Layout.of(None, 6), kinds=(kind_of("poisson"),) * 6)
    )
    mixture = Mixture(np.ones(1), (Means(rates),))
    draw = jax.jit(lambda key, source: draw_rows(family, key, source, 1 << 17)[0])
    values = np.asarray(draw(jax.random.key(0), mixture))
    for column, rate in zip(values, rates[0], strict=True):
        edges = np.unique(stats.poisson.ppf(np.linspace(0.01, 0.99, 12), rate))
        chances = np.diff(stats.poisson.cdf(edges, rate), prepend=0, append=1)
        observed = np.bincount(np.searchsorted(edges, column))
        assert stats.chisquare(observed, chances * len(column)).pvalue > 0.001


@pytest.mark.slow
def test_saving_printing_and_the_command(notices, tmp_path, capsys):
    jm.save(notices, tmp_path / "model.json")
    for copy in (jm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(notices))):
        assert str(copy) == str(notices) and "Poisson mixture of 2 components" in str(copy)
        assert_array_equal(copy.sample(9), notices.sample(9))
    np.savetxt(tmp_path / "counts.csv", counts(0, [[1, 6], [7, 2]])[0], "%d", "\t")
    extras = ["--bootstrap", "50", "--json", "--report", str(tmp_path / "page.html")]
    assert (
        main(["fit", str(tmp_path / "counts.csv"), "-g", "2", "--family", "poisson", *extras]) == 0
    )
    assert_allclose(json.loads(capsys.readouterr().out)["means"], [[1, 6], [7, 2]], atol=0.5)
    assert jm.plots.clusters(notices).axes[0].lines[0].get_ydata().sum() == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("-1 at row 1, column 0", lambda _: jm.fit([0, -1, 2], 1, family="poisson")),
        ("2.5 at row 2", lambda _: jm.select([0, 1, 2.5], 1, family="poisson")),
        ("Y has 0.5 at row 0", lambda fit: fit.predict([0.5])),
        ("no covariance", lambda _: jm.fit(NOTICES, 2, family="poisson", covariance="tied")),
        ("a prior", lambda _: jm.fit(NOTICES, 2, family="poisson", prior=True)),
        ("structured", lambda _: jm.fit_three_way(np.ones((5, 2, 1)), 1, family="poisson")),
        ("2 distinct rows", lambda _: jm.fit([0, 1, 1, 0], 3, family="poisson")),
        ("normal components", jm.hawkins_test),
        ("common covariance", jm.discriminant),
        ("Unknown family", lambda _: jm.fit(NOTICES, 2, family="Poison")),
    ],
)
def test_what_counts_cannot_be_is_refused(message, call, notices):
    with pytest.raises(jm.InputError, match=message):
        call(notices)
