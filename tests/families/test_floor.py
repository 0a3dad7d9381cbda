"""Tied data and stray values: the floor under the variances, and inference that rests on it."""

import re

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
TRUTH = np.arange(75) >= 40


def two_groups(seed=0, gap=8):
    return np.random.default_rng(seed).normal(size=(75, 2)) + gap * TRUTH[:, None]


@pytest.fixture(scope="module")
def flat():
    """Whole numbers, with the first group constant in the second column."""
    X = (3 * two_groups()).round()
    X[~TRUTH, 1] = 0
    return X


@pytest.fixture(scope="module")
def flat_fit(flat):
    return jm.fit(pd.DataFrame(flat, columns=["age", "dose"]), 2)


@pytest.fixture(scope="module")
def strayed():
    X = two_groups()
    X[17, 1] = 9999
    return X


def test_a_constant_column_gets_the_variance_of_rounding(flat, flat_fit):
    assert_array_equal(flat_fit.labels, TRUTH)
    assert_allclose(flat_fit.covariances[0], np.diag([flat[~TRUTH, 0].var(), 1 / 12]), atol=1e-9)
    assert_allclose(flat_fit.covariances[1], np.cov(flat[TRUTH].T, bias=True), rtol=1e-9)
    assert flat_fit.log_likelihood == pytest.approx(oracle.log_likelihood(flat_fit.params, flat))
    assert re.search(r"mean dose +0 ", str(flat_fit))
    (warning,) = flat_fit.warnings
    assert "bound for component 0 in column 'dose'." in warning and warning in " ".join(
        str(flat_fit).split()
    )


def test_every_way_of_starting_meets_the_same_floor(flat, flat_fit):
    for options in ({"init": TRUTH}, {"starts": 24}, {"known_labels": TRUTH}, {"method": "cem"}):
        assert_allclose(jm.fit(flat, 2, **options).covariances, flat_fit.covariances, atol=1e-8)


def test_the_floor_follows_each_columns_units(flat, flat_fit):
    units = np.array([1e-5, 2.54e4])
    other = jm.fit((flat * units + [1, -3e5])[:, ::-1], 2)
    expected = flat_fit.covariances * np.outer(units, units)
    assert_allclose(
        other.covariances[:, ::-1, ::-1] / np.outer(units, units),
        expected / np.outer(units, units),
        atol=1e-7,
    )
    shift = flat_fit.log_likelihood - other.log_likelihood
    assert shift == pytest.approx(75 * np.log(units).sum())
    chosen = [max(m.evidence for m in fit.maxima) for fit in (flat_fit, other)]
    assert chosen[0] - chosen[1] == pytest.approx(shift, abs=1e-5)


def test_the_floor_changes_no_fit_that_does_not_touch_it(iris, hemophilia):
    for X, classes, *_ in (iris, hemophilia):
        g = classes.max() + 1
        bounded, plain = (jm.fit(X, g, init=classes, spurious=rule) for rule in ("evidence", None))
        assert_array_equal(bounded.covariances, plain.covariances)


@pytest.mark.parametrize("covariance", ["full", "diag", "spherical"])
def test_one_component_is_never_bounded(covariance):
    rng = np.random.default_rng(0)
    answers = rng.integers(1, 6, 75)
    rare, alike = np.arange(75) < 2, answers + (np.arange(75) == 9)
    for X in (np.c_[answers, alike], np.c_[rare, rng.normal(0, 1e-3, 75)]):
        expected = oracle.m_step(np.ones((75, 1)), X.astype(float), covariance)[2]
        assert_allclose(
            jm.fit(X, 1, covariance=covariance).covariances, expected, rtol=1e-8, atol=1e-14
        )


def test_a_flat_direction_between_columns_gets_the_constrained_maximum():
    X = (3 * two_groups(gap=0)).round() + [0, 40] * TRUTH[:, None]
    X[~TRUTH, 1] = X[~TRUTH, 0]
    fit = jm.fit(X, 2, init=TRUTH)
    scatter = np.cov(X[~TRUTH].T, bias=True)

    def loss(entries):
        root = np.array([[entries[0], 0], entries[1:]])
        covariance = root @ root.T + np.eye(2) / 12
        return np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, scatter))

    a, b, c = minimize(loss, [1, 0, 1], method="Nelder-Mead", tol=1e-12).x
    assert_allclose(
        fit.covariances[0], [[a * a + 1 / 12, a * b], [a * b, b * b + c * c + 1 / 12]], rtol=1e-5
    )
    assert "component 0 in a combination of columns 0, 1" in fit.warnings[0]


def test_all_fourteen_models_keep_their_form_above_the_floor(flat):
    point = np.where(TRUTH[:, None], flat, 0)
    for X in (flat, point, np.c_[flat[:, 0], 20 * TRUTH + (np.arange(75) == 70)]):
        selection = jm.select(X, 2)
        assert not selection.failures
        for (code, _), fit in selection.fits.items():
            assert jm.apparent_error(fit, TRUTH) == 0, code
            assert oracle.constraint_violation(code, fit.covariances) < 1e-7, code
            assert np.linalg.eigvalsh(fit.covariances).min() > 0.999 / 12, code
            assert fit.log_likelihood == pytest.approx(
                oracle.log_likelihood(fit.params, X), abs=1e-6
            )
        assert set(selection.table.note) <= {"", "A variance rests on its lower bound."}


@pytest.mark.parametrize("seed", range(4))
def test_ordinary_ties_do_not_make_clusters(seed):
    rng, X = np.random.default_rng(seed), two_groups(seed, gap=5)
    recordings = {
        "a ceiling": np.c_[np.minimum(X[:, 0], 5.3), X[:, 1]],
        "five points": np.clip((X / 1.5).round(), 0, 4),
        "copies": X[np.r_[rng.integers(40, size=40), rng.integers(40, 75, size=35)]],
        "an idle indicator": np.c_[X[:, 0], rng.random(75) < 0.3],
    }
    for name, recorded in recordings.items():
        best = jm.apparent_error(jm.fit(recorded, 2, init=TRUTH), TRUTH)
        assert jm.apparent_error(jm.fit(recorded, 2), TRUTH) <= best < 0.06, name


def test_a_pile_of_zeros_is_a_cluster():
    rng = np.random.default_rng(0)
    x = np.r_[np.zeros(25), rng.normal(5, 1, 25), rng.normal(10, 1, 25)]
    for recorded in (x, x.round(1)):
        assert_allclose(jm.fit(recorded, 3).means.ravel(), [0, 5, 10], atol=0.4)
    assert jm.fit(np.repeat([0, 1, 2], 25), 3).sizes.tolist() == [25, 25, 25]


@pytest.mark.slow
def test_a_far_outlier_takes_a_spare_component_or_is_named(strayed):
    spare = jm.fit(strayed, 3)
    assert sorted(spare.sizes) == [1, 35, 39] and spare.sizes[spare.labels[17]] == 1
    assert "to itself" in spare.warnings[0]
    for fit in (spare, jm.fit(strayed, 2), jm.fit(strayed, 1), jm.select(strayed, [1, 2, 3]).best):
        assert "Row 17 (counting from 0) is an outlier" in fit.warnings[0]
        assert "column 1 is 9999" in fit.warnings[0]
    assert all(not jm.fit(two_groups(seed), 2).warnings for seed in range(10))


@pytest.mark.slow
def test_information_holds_the_bounded_variance_fixed(flat, flat_fit):
    n, variance = 40, flat[~TRUTH, 0].var()
    comparison = jm.compare_information(flat_fit, draws=4000)
    for method, errors in comparison.standard_errors.items():
        assert_array_equal(errors.covariances[0, 1], 0, method)
        assert (errors.means > 0).all() and (errors.covariances[1] > 0).all(), method
    exact = comparison.standard_errors["hessian"]
    assert_allclose(exact.means[0], np.sqrt(np.array([variance, 1 / 12]) / n), rtol=1e-6)
    assert exact.covariances[0, 0, 0] == pytest.approx(variance * np.sqrt(2 / n), rel=1e-6)
    # The profile of a normal mean is known in closed form.
    low, high = jm.profile_interval(flat_fit, "mean", 0, "age")
    assert (high - low) / 2 == pytest.approx(np.sqrt(variance * np.expm1(3.841459 / n)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_the_bootstrap_keeps_its_replicates_at_the_floor(kind, flat, flat_fit, strayed):
    boot = jm.bootstrap(flat_fit, 300, kind=kind)
    assert boot.n_failed == 0
    assert_allclose(boot.replicates.covariances[:, 0, 1, 1], 1 / 12, rtol=1e-6)
    assert boot.standard_errors.means[0, 0] == pytest.approx(
        flat[~TRUTH, 0].std() / 40**0.5, rel=0.15
    )
    fit = jm.fit(strayed, 3)
    boot, lone = jm.bootstrap(fit, 300, kind=kind), fit.labels[17]
    assert boot.n_failed == 0
    assert (boot.replicates.proportions[:, lone] == 0).mean() == pytest.approx(np.exp(-1), abs=0.1)
    assert_allclose(np.delete(boot.standard_errors.means, lone, 0), 37**-0.5, rtol=0.35)
    assert jm.jackknife(fit).n_failed == 0


@pytest.mark.slow
def test_the_likelihood_ratio_test_on_tied_data(flat):
    clear, null = (jm.likelihood_ratio_test(flat, g, replicates=39, starts=12) for g in (1, 2))
    assert clear.p_value == 1 / 40 and null.p_value > 0.05
    assert clear.n_failed == null.n_failed == 0
