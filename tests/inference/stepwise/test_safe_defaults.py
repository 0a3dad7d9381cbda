"""`jm.relate` on variables that break a likelihood's assumptions, or have no finite log odds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2_contingency

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
N, CHANCES = 2000, np.where([[1] * 6, [1] * 3 + [0] * 3, [0] * 6], 0.82, 0.18)
START = {"family": "categorical", "init": jm.Params(np.ones(3) / 3, CHANCES, None)}


@pytest.fixture(scope="module")
def people():
    """Age moves both the class and y. At a given age, y is alike in all the classes."""
    rng = np.random.default_rng(0)
    age = rng.normal(size=N)
    z = (np.c_[0 * age, age, -age] + rng.gumbel(size=(N, 3))).argmax(1)
    others = {"age": age, "y": age + 0.7 * rng.normal(size=N), "income": rng.lognormal(10, 0.9, N)}
    return rng.random((N, 6)) < CHANCES[z], pd.DataFrame(others), z


@pytest.fixture(scope="module")
def fit(people):
    return jm.fit(people[0], 3, **START)


@pytest.fixture(scope="module")
def known(people):
    return jm.fit(people[0], 3, family="categorical", known_labels=people[2])


def assert_class_means(related, y, z):
    misses = abs(related.estimates[:, 0] - y.groupby(z).mean())
    assert (misses < 2 * related.standard_errors[:, 0]).all()


@pytest.mark.slow
def test_a_skewed_outcome_moves_no_class_unless_a_likelihood_is_named(people, fit):
    _, others, z = people
    related = jm.relate(fit, outcomes=others.income)
    assert_class_means(related, others.income, z)
    assert related.method == "bch" and related.p_values[0] > 0.05 and not related.warnings
    with pytest.warns(jm.FitWarning, match="'income' has moved the components"):
        jm.relate(fit, outcomes=others.income, method="two_step")
    normal = z + np.random.default_rng(1).normal(size=N)
    assert not jm.relate(fit, outcomes=normal, method="two_step").warnings


@pytest.mark.slow
def test_a_fits_covariates_have_no_say_in_an_outcomes_means(people):
    items, others, z = people
    fit = jm.fit(items, 3, family="categorical", covariates=others[["age"]], init=z)
    assert_class_means(jm.relate(fit, outcomes=others.y), others.y, z)
    assert_class_means(jm.relate(fit, outcomes=others.y > 0), others.y > 0, z)


def test_with_known_classes_adjusting_is_least_squares_with_whites_errors(people, known):
    _, others, z = people
    related = jm.relate(known, outcomes=others.y, adjust=others.age * 1e3 + 1e6)
    design = np.c_[np.eye(3)[z], others.age - others.age.mean()]
    pulls = np.linalg.pinv(design)
    residuals = others.y.to_numpy() - design @ pulls @ others.y
    assert_allclose(related.estimates[:, 0], (pulls @ others.y)[:3], atol=1e-9)
    assert_allclose(related.standard_errors[:, 0], (pulls**2 @ residuals**2)[:3] ** 0.5, 1e-6)


def test_adjusting_removes_a_confounder_and_its_errors_are_those_of_resampling(people, fit):
    given = {"outcomes": people[1].y, "adjust": people[1].age}
    formula, resampled = (jm.relate(fit, **given, replicates=count) for count in (None, 200))
    assert np.ptp(formula.estimates) < 0.15 and formula.p_values[0] > 0.01
    assert_allclose(formula.standard_errors, resampled.standard_errors, rtol=0.2)
    with pytest.raises(jm.InputError, match="adjust needs BCH"):
        jm.relate(fit, **given, method="ml")
    with pytest.raises(jm.InputError, match="follows from what it is adjusted for"):
        jm.relate(fit, outcomes=2 * people[1].age, adjust=people[1].age)


def test_under_separation_known_classes_give_haldanes_odds_and_the_g_test(people, known):
    z = people[2]
    trait = (z > 0) & (np.arange(N) % 20 == 0)
    table, related = pd.crosstab(trait, z).to_numpy(), jm.relate(known, covariates=1.0 * trait)
    logs, variances = np.log(table + 0.5), (1 / (table + 0.5)).sum(0)
    assert_allclose(related.estimates[:, 1], logs[1] - logs[0] - (logs[1, 0] - logs[0, 0]), 1e-4)
    assert_allclose(related.standard_errors[1:, 1] ** 2, variances[1:] + variances[0], 1e-3)
    expected = chi2_contingency(table, lambda_="log-likelihood")
    assert related.p_values[0] == pytest.approx(expected.pvalue, rel=1e-3, abs=0)
    outcome = jm.relate(known, outcomes=trait)
    assert outcome.p_values[0] == pytest.approx(expected.pvalue, rel=1e-3, abs=0)
    assert outcome.estimates[0, 0] == 0
    assert outcome.interval().high[0, 0] == pytest.approx(3 / table[0, 0], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, {"method": "ml"}, {"replicates": 30}])
def test_a_rare_level_leaves_every_interval_open_and_the_reference_immaterial(people, fit, how):
    region = np.where(np.arange(N) % 2, "north", "south").astype(object)
    region[np.argsort(-fit.posterior[:, 1], kind="stable")[:6]] = "abroad"
    one, other = (
        jm.relate(fit, covariates={"region": region}, reference={"region": level}, **how)
        for level in ("abroad", "north")
    )
    assert one.p_values[0] == pytest.approx(other.p_values[0], rel=1e-4)
    assert_allclose(one.estimates[:, 1], -other.estimates[:, 1], atol=1e-4)
    assert one.tests.df[0] == 4 and one.standard_errors[1:, 1:].min() > 1


def test_more_terms_than_a_survey_has_degrees_of_freedom(people):
    items, others, _ = people
    rng = np.random.default_rng(2)
    design = jm.Survey(psu=rng.integers(2, size=N), strata=rng.integers(9, size=N))
    fit = jm.fit(items, 3, survey=design, **START)
    bands = {"age": pd.qcut(others.age, 8), "idle": rng.choice(list("abcdefgh"), N)}
    related = jm.relate(fit, covariates=bands)
    assert related.tests.test.tolist() == ["Rao-Scott"] * 2
    assert related.p_values[0] < 1e-6 and related.p_values[1] > 0.05


def test_a_code_in_a_variable_is_named(people, fit):
    coded = people[1].y.mask(np.arange(N) < 30, -99)
    with pytest.warns(jm.FitWarning, match="-99 in column 'y'"):
        jm.relate(fit, outcomes=coded)
