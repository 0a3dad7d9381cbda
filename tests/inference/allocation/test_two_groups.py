import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix.studies import simulate, two_groups

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
CAR = {"covariance": "tied", "proportions": "equal", "method": "cem"}


def misallocated(labels, truth):
    return [int((labels[truth == k] != k).sum()) for k in (0, 1)]


def test_ganesalingams_three_approaches(hemophilia, tied_fit):
    X, truth, women = hemophilia.data, hemophilia.target, jm.datasets.possible_carriers()
    best = jm.fit(X, 2, starts=2000, **CAR)
    classification = jm.fit(X, 2, init=1 - best.labels, **CAR)
    assert classification.objective == pytest.approx(66.47, abs=0.005)
    assert jm.fit(X, 2, init=truth, **CAR).objective == pytest.approx(66.28, abs=0.005)
    assert jm.fit(X, 2, covariance="tied").log_likelihood == pytest.approx(75.03, abs=0.005)
    recomputed = women.printed["mixture"].copy()
    recomputed[[3, 6, 12, 13, 16, 17]] = [0.998, 0.971, 0.989, 0.979, 0.546, 0.114]
    standard = jm.fit(X, 2, covariance="tied", known_labels=truth)
    for fit, coefficients, errors, posteriors in (
        (tied_fit, [-25.454, 9.858, -5.908, -6.024], [3, 13], recomputed),
        (
            classification,
            [-37.933, 10.538, -9.292, -9.292],
            [3, 15],
            women.printed["classification"],
        ),
        (standard, [-19.319, 17.124, -3.559, -3.154], None, women.printed["standard"]),
    ):
        rule = jm.discriminant(fit)
        assert_allclose([*rule.a, rule.b0, rule.b], coefficients, atol=2e-3)
        assert errors is None or misallocated(rule.predict(X), truth) == errors
        assert_allclose(
            rule.predict_proba(women.data, women.prior_normal)[:, 0], posteriors, atol=0.0065
        )
    priors = np.c_[women.prior_normal, 1 - women.prior_normal]
    assert_allclose(tied_fit.predict_proba(women.data, priors)[:, 0], recomputed, atol=0.0065)


def test_the_error_estimates(hemophilia, tied_fit, iris_fit):
    rates = jm.error_rates(tied_fit)
    assert (rates.posterior, rates.plug_in) == pytest.approx((0.1053, 0.1097), abs=1e-4)
    assert jm.apparent_error(tied_fit, hemophilia.target) == pytest.approx(16 / 75)
    assert jm.error_rates(tied_fit, tied_fit.sample(400_000)).posterior == pytest.approx(
        rates.plug_in, abs=1e-3
    )
    assert jm.error_rates(iris_fit).posterior == pytest.approx(1 - 0.9902, abs=1e-4)
    assert jm.error_rates(iris_fit).plug_in is None


@pytest.mark.slow
def test_the_corrections_follow_their_definitions(hemophilia, tied_fit):
    with pytest.warns(jm.FitWarning, match="4 moved to another maximum"):
        rates = jm.error_rates(tied_fit, replicates=3000, jackknife=True)
    data, labels = simulate(tied_fit.params, 75, 1500)
    fits = jm.fit_many(data, 2, covariance="tied", init=tied_fit.params)
    estimates = np.array([jm.error_rates(fit).posterior for fit in fits])
    apparent = np.array(
        [jm.apparent_error(fit, truth) for fit, truth in zip(fits, labels, strict=True)]
    )
    future = np.array(
        [jm.linear_rule_error(r.a, r.b, tied_fit.params) for r in map(jm.discriminant, fits)]
    )
    assert rates.bootstrap.posterior.apparent == pytest.approx(
        rates.posterior + np.mean(apparent - estimates), abs=0.006
    )
    assert rates.bootstrap.posterior.future == pytest.approx(
        rates.posterior + np.mean(future - estimates), abs=0.006
    )
    errors = np.std([apparent - estimates, future - estimates], axis=1) / np.sqrt(3000)
    corrected = rates.bootstrap.posterior
    assert_allclose([corrected.apparent_se, corrected.future_se], errors, rtol=0.15)
    others = [np.delete(hemophilia.data, row, 0) for row in range(75)]
    refits = jm.fit_many(others, 2, covariance="tied", init=tied_fit.params, tol=1e-14)
    stayed = np.ones(75, bool)
    for row in np.argsort(-np.abs(refits.proportions[:, 0] - tied_fit.proportions[0]))[:6]:
        end = oracle.em(refits[row].params, hemophilia.data, 300, "tied")
        stayed[row] = oracle.log_likelihood(end, hemophilia.data) > 73.4
    assert rates.jackknife.n_failed == (~stayed).sum() == 4
    left_out = np.array([jm.error_rates(fit)._rows()[0][2:] for fit in refits])[stayed].mean(0)
    expected = 75 * np.array([rates.posterior, rates.plug_in]) - 74 * left_out
    assert_allclose(
        [rates.jackknife.posterior.apparent, rates.jackknife.plug_in.apparent], expected, atol=2e-3
    )
    assert rates.jackknife.posterior.future > rates.jackknife.posterior.apparent
    assert rates.jackknife.posterior.future == pytest.approx(corrected.future, abs=0.03)


def test_corrections_beyond_two_tied_groups(iris_fit):
    corrected = jm.error_rates(iris_fit, replicates=200).bootstrap
    assert 0.015 < corrected.posterior.apparent < corrected.posterior.future < 0.04
    with pytest.raises(jm.InputError, match="seed"):
        jm.error_rates(iris_fit, jackknife=True, seed=-1)


def test_ideal_rates_are_table_1():
    table = [
        [jm.ideal_error(two_groups(distance, first, 2)) for distance in (1, 2, 3)]
        for first in (0.25, 0.35, 0.5)
    ]
    assert_allclose(
        table, [[0.222, 0.127, 0.055], [0.277, 0.148, 0.063], [0.309, 0.159, 0.067]], atol=1e-3
    )


def test_the_exact_error_of_a_rule_against_simulation():
    params, X, labels = oracle.random_problem(0, 400_000, p=3, gap=1)
    a, b = np.array([1.0, -0.3, 0.8]), -0.4
    assert jm.linear_rule_error(a, b, jm.Params(*params)) == pytest.approx(
        np.mean((X @ a + b > 0) != labels), abs=2e-3
    )
    assert jm.linear_rule_error(0 * a, 1, jm.Params(*params)) == pytest.approx(params[0][0])


def test_the_apparent_error_uses_the_best_matching():
    assert jm.apparent_error([2, 2, 0, 0, 1, 1], ["a", "a", "b", "b", "c", "b"]) == pytest.approx(
        1 / 6
    )
    assert jm.apparent_error([0, 0, 0, 0], ["a", "b", "b", "c"]) == 0.5
