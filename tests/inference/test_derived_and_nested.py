"""Derived quantities, nested tests and profiles, where theory is exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
N = 200
X = np.random.default_rng(2).normal(1000.2, 2, N)
CLASSES = np.arange(N) % 2


def test_the_delta_method_on_one_normal():
    fit, sd = jm.fit(X, 1), X.std()
    quantile = jm.derive(
        fit, lambda p: stats.norm.ppf(0.9, p.means[0, 0], p.covariances[0, 0, 0] ** 0.5)
    )
    z = stats.norm.ppf(0.9)
    assert quantile.estimate == pytest.approx(X.mean() + z * sd)
    assert quantile.standard_error == pytest.approx(sd * np.sqrt((1 + z**2 / 2) / N), rel=1e-6)
    assert_allclose(
        quantile.interval(0.9), stats.norm.interval(0.9, quantile.estimate, quantile.standard_error)
    )
    assert "delta method" in str(quantile) and len(quantile.to_frame()) == 1
    sandwich = jm.derive(fit, lambda p: p.covariances[0, 0, 0], "sandwich").standard_error
    assert sandwich == pytest.approx(((X - X.mean()) ** 2).std() / N**0.5, rel=1e-6)
    for function, message in ((lambda p: np.log(-p.means), "NaN"), (lambda p: "a", "must return")):
        with pytest.raises(jm.InputError, match=message):
            jm.derive(fit, function)


@pytest.mark.slow
def test_the_studentised_interval_of_a_parameter_is_that_of_intervals():
    fit = jm.fit(X + 9 * CLASSES, 2, init=CLASSES)
    found = jm.derive(fit, lambda p: p.means[:, 0]).interval(0.9, "studentised", replicates=60)
    assert_allclose(found, [end.means[:, 0] for end in jm.intervals(fit, 0.9, 60)], rtol=1e-8)


@pytest.mark.slow
def test_the_profile_of_a_variance_is_the_textbooks():
    def fall(ratio):
        return N * (ratio - 1 - np.log(ratio)) - stats.chi2.ppf(0.95, 1)

    expected = [X.var() / brentq(fall, *ends) for ends in ((1, 9), (0.1, 1))]
    assert_allclose(jm.profile_interval(jm.fit(X, 1), "variance", 0), expected, rtol=1e-5)
    with pytest.raises(jm.InputError, match="is fixed"):
        jm.profile_interval(jm.fit(X, 1, fixed={"variances": 4}), "variance", 0)


@pytest.mark.slow
def test_the_profile_of_a_slope_ends_where_fixing_it_costs_enough():
    z = np.arange(N) % 7
    options = {"predictors": {"z": z}, "init": CLASSES}
    fit = jm.fit(y := X + 7 * CLASSES + z, 2, **options)
    for end in jm.profile_interval(fit, "slope", 1, "x0 on z"):
        held = jm.fit(y, 2, fixed={"slopes": [[[np.nan] * 2], [[np.nan, end]]]}, **options)
        assert jm.nested_test(held, fit).p_value == pytest.approx(0.05, rel=1e-3)


def test_a_fixed_mean_is_tested_as_in_the_textbook():
    test = jm.nested_test(jm.fit(X, 1, fixed={"means": 1000}), jm.fit(X, 1))
    statistic = N * np.log(((X - 1000) ** 2).mean() / X.var())
    assert (test.statistic, test.df, test.regular) == (pytest.approx(statistic), 1, True)
    assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 1)) and "p_value" in str(test)


def test_a_survey_of_copied_rows_tests_about_as_its_distinct_rows_do():
    def tested(x, **options):
        return jm.nested_test(
            jm.fit(x, 1, fixed={"means": 1000}, **options), jm.fit(x, 1, **options)
        )

    plain = tested(X[:50])
    copied = tested(X[:50].repeat(4), survey=jm.Survey(psu=np.arange(N) // 4))
    assert copied.design_effect == pytest.approx(4, rel=0.1)
    assert copied.statistic == pytest.approx(plain.statistic, rel=0.1)


def test_fits_that_cannot_be_compared_are_refused():
    full, fixed = jm.fit(X, 1), {"fixed": {"means": 1000}}
    for pair, message in (
        ((jm.fit(X[::-1], 1, **fixed), full), "different rows"),
        ((jm.fit(X, 1, sample_weight=1 + CLASSES, **fixed), full), "different weights"),
        ((full, jm.fit(X, 2, init=CLASSES)), "likelihood_ratio_test"),
        ((full, jm.fit(X, 1, **fixed)), "fewer parameters"),
        ((jm.fit(X, 1, **fixed), jm.fit(X, 1, family="lognormal")), "its families"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.nested_test(*pair)
    wider = jm.fit(X, 2, init=CLASSES, fixed={"means": [999]})
    with pytest.raises(jm.InputError, match="obeys its fixed"):
        jm.nested_test(jm.fit(X, 2, init=CLASSES, fixed={"means": [1000], "variances": 4}), wider)
