"""Covariates on membership: against poLCA's values, a plain likelihood, and invariances."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import unshipped
from family_cases import row_slopes
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax, logsumexp, softmax
from scipy.stats import norm

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
N, NAMES = 150, ["age", "sex"]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    age, male = rng.normal(50, 10, N), rng.random(N) < 0.5
    second = rng.logistic(size=N) < (age - 50) / 10 - male
    y = rng.normal(size=N) + 4 * second
    return pd.DataFrame({"y": y, "age": age, "sex": np.where(male, "m", "f")})


@pytest.fixture(scope="module")
def fit(frame):
    return jm.fit(frame, 2, covariates=NAMES)


def design(frame):
    return np.c_[np.ones(len(frame)), frame.age, frame.sex == "m"]


def joint(frame, point):
    logs = log_softmax(np.c_[np.zeros(len(frame)), design(frame) @ point[:3]], 1)
    return logs + norm.logpdf(frame.y.to_numpy()[:, None], point[3:5], point[5:] ** 0.5)


def point_of(fit):
    return np.r_[fit.coefficients[1], fit.means[:, 0], fit.covariances.ravel()]


@pytest.mark.parametrize(
    ("name", "covariate", "height", "count", "expected"),
    [
        (
            "cheating",
            "GPA",
            -429.6384,
            10,
            [[0.11342, -0.84248], [0.50992, 0.28131], [0.52372, 0.26861], [0.57229, 0.26396]],
        ),
        (
            "election",
            "PARTY",
            -20609.2728,
            112,
            [[-3.77091, 0.77961], [0.27560, 0.05558], [0.27524, 0.05584], [0.33878, 0.08594]],
        ),
    ],
)
def test_the_values_of_polca(name, covariate, height, count, expected):
    table = pd.read_csv(unshipped(f"{name}.csv"))
    fit = jm.fit(table, 2 + (name == "election"), family="categorical", covariates=covariate)
    assert fit.log_likelihood == pytest.approx(height, abs=1e-4) and fit.n_parameters == count
    errors = jm.compare_information(fit, methods=["outer_product", "hessian", "sandwich"])
    found = [each.coefficients[-1] for each in (fit, *errors.standard_errors.values())]
    assert_allclose(found, expected, atol=3e-5)


def test_it_is_a_maximum_of_the_plain_likelihood_and_has_its_information(frame, fit):
    def heights(point):
        return logsumexp(joint(frame, point), 1)

    point, shares = point_of(fit), softmax(design(frame) @ fit.coefficients.T, 1)
    assert fit.log_likelihood == pytest.approx(heights(point).sum(), abs=1e-8)
    assert_allclose(row_slopes(heights, point).sum(1), 0, atol=0.01)
    assert_allclose(fit.proportions_at(), shares, atol=1e-12)
    assert_allclose(fit.proportions, shares.mean(0), atol=1e-6)
    hessian = -row_slopes(lambda at: row_slopes(lambda near: heights(near).sum(), at), point)
    found, covariance = jm.information(fit), np.linalg.inv(hessian)
    assert found.names[:3] == tuple(
        f"coefficient[1, {term}]" for term in ("intercept", "age", "sex = m")
    )
    assert_allclose(found.covariance, covariance, rtol=2e-3, atol=1e-6)
    assert_allclose(found.matrix, hessian, rtol=2e-3, atol=1e-2)
    assert_allclose(point_of(found.standard_errors), np.diag(covariance) ** 0.5, rtol=1e-3)
    slope = design(frame).T @ shares.prod(1) / N
    assert_allclose(
        found.standard_errors.proportions, (slope @ covariance[:3, :3] @ slope) ** 0.5, 1e-3
    )
    expected = jm.standard_errors(fit, "expected", draws=4000)
    assert_allclose(expected.coefficients, found.standard_errors.coefficients, rtol=0.15)


def test_units_origin_and_reference_change_only_the_coefficients(frame, fit):
    other = jm.fit(
        frame.assign(age=frame.age * 1e6 + 1e12), 2, covariates=NAMES, reference={"sex": "m"}
    )
    assert other.covariates == ("age", "sex = f") and "The reference is sex = m" in str(other)
    assert_allclose(other.posterior, fit.posterior, atol=1e-5)
    assert_allclose(other.coefficients[1, 1:] * [1e6, -1], fit.coefficients[1, 1:], rtol=1e-4)
    errors = [jm.standard_errors(each).coefficients[1, 1:] for each in (other, fit)]
    assert_allclose(errors[0] * [1e6, 1], errors[1], rtol=1e-4)


@pytest.mark.slow
def test_replicates_are_matched_before_their_odds_are_taken_against_component_zero(fit):
    exact = jm.standard_errors(fit).coefficients
    result = jm.bootstrap(fit, 150, starts=4)
    assert not result.replicates.coefficients[:, 0].any()
    assert_allclose(result.standard_errors.coefficients, exact, rtol=0.25)
    low, high = ends = jm.intervals(fit, replicates=150)
    assert_allclose((high.coefficients - low.coefficients) / 3.92, exact, rtol=0.25)
    assert (ends.to_frame().parameter == "log odds").sum() == 3


def test_a_survey_counts_the_sampling_of_the_covariates_in_the_proportions(frame):
    """With clusters so far apart, a proportion is the weighted mean of an indicator."""
    weights, second = 1.0 + np.arange(N) % 3, frame.y > 2
    fit = jm.fit(
        frame.assign(y=frame.y + 50 * second), 2, covariates=NAMES, survey=jm.Survey(weights)
    )
    terms = weights * (second - np.average(second, weights=weights)) / weights.sum()
    assert_allclose(
        jm.standard_errors(fit).proportions, (N / (N - 1) * (terms**2).sum()) ** 0.5, 1e-4
    )


def test_a_row_without_a_covariate_is_left_out_counted_and_keeps_its_place(frame, fit, tmp_path):
    holed = pd.concat([frame[:2].assign(age=[np.nan, 30], sex=["x", None]), frame])
    with pytest.warns(jm.FitWarning, match=r"Rows 0, 1 \(counting from 0\) lack a covariate"):
        other = jm.fit(holed, 2, covariates=NAMES)
    assert (other.n_left_out, other.n_rows, other.bic) == (2, N, pytest.approx(fit.bic))
    assert_array_equal(other.labels[2:], fit.labels)
    alone = fit.proportions * norm.pdf(frame.y[0], fit.means[:, 0], fit.covariances.ravel() ** 0.5)
    assert_allclose(other.posterior[0], alone / alone.sum(), rtol=1e-4)
    jm.save(other, tmp_path / "model.json")
    for copy in (jm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(other))):
        assert str(copy) == str(other) and copy.n_left_out == 2
        assert_allclose(copy.predict_proba(holed[1:]), other.posterior[1:], atol=1e-12)


def test_new_rows_bring_their_covariates_in_any_form(frame, fit):
    expected = softmax(joint(frame, point_of(fit)), 1)
    assert_allclose(fit.predict_proba(frame[["sex", "y", "age"]]), expected, atol=1e-10)
    assert_allclose(
        fit.predict_proba(frame.y, covariates=frame[NAMES].to_numpy()), expected, atol=1e-10
    )
    old = {"age": [80], "sex": ["f"]}
    drawn = fit.sample(4000, return_labels=True, covariates=old)[1]
    assert drawn.mean() == pytest.approx(fit.proportions_at(old)[0, 1], abs=0.02)
    assert fit.sample(4000, return_labels=True)[1].mean() == pytest.approx(
        fit.proportions[1], abs=0.03
    )
    for rows, message in ((frame[["y"]], "Give covariates="), (frame.assign(sex="x"), "never saw")):
        with pytest.raises(jm.InputError, match=message):
            fit.predict(rows)


@pytest.mark.parametrize("wholly", [False, True])
def test_separation_gives_a_warning_and_no_nan(frame, wholly):
    second = frame.y > 2
    sex = np.where(second & (wholly | (frame.index % 3 == 0)), "m", "f")
    with pytest.warns(jm.FitWarning, match="separate the components.*component 1 on .*'sex = m'"):
        fit = jm.fit(frame.assign(y=frame.y + 20 * second, sex=sex), 2, covariates=NAMES)
    errors = jm.standard_errors(fit).coefficients[1]
    assert np.isfinite([*fit.coefficients[1], *errors]).all() and fit.converged
    assert errors[2] == 0 and (errors[:2] > 0).all() != wholly


def test_one_wild_covariate_neither_stalls_the_fit_nor_looks_like_separation(frame, fit):
    oldest = frame.age[frame.y > 3].idxmax()
    other = jm.fit(
        frame.assign(age=frame.age.mask(frame.index == oldest, 1e7)), 2, covariates=NAMES
    )
    assert other.converged and not other.warnings
    assert_allclose(other.coefficients, fit.coefficients, rtol=0.05)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"age": 3.0}, {}, "'age' is constant"),
        ({"sex": "f"}, {}, "'sex' is constant"),
        ({"age": lambda f: 2.0 * (f.sex == "f")}, {}, "'age', 'sex = m' are collinear"),
        ({"age": np.nan}, {}, "'age' is empty"),
        ({"age": lambda f: f.age.mask(f.index == 4, np.inf)}, {}, "infinite at row 4"),
        ({"age": lambda f: f.age.astype(object).mask(f.index == 4, "old")}, {}, "'old' at row 4"),
        ({"age": lambda f: f.age.astype(str)}, {}, "numbers as text"),
        ({"sex": lambda f: "id" + f.index.astype(str)}, {}, "identifier"),
        ({}, {"reference": {"sex": "x"}}, "no level 'x'"),
        ({}, {"reference": {"y": 1}}, "no covariate or predictor"),
        ({}, {"covariates": ["age", "height"]}, "no column 'height'"),
        ({}, {"proportions": "equal"}, "Leave one out"),
        ({}, {"sampling": "separate"}, "Leave one out"),
    ],
)
def test_bad_covariates_are_refused_by_name(frame, change, options, message):
    table = frame.assign(**change)
    table = table.drop(columns="sex") if "covariates" in options else table
    with pytest.raises(jm.InputError, match=message):
        jm.fit(table, 2, **{"covariates": NAMES} | options)


def test_a_column_that_pandas_numbered_is_not_clustered_as_well(frame, fit):
    other = jm.fit(frame.set_axis(range(3), axis=1), 2, covariates=np.array(["1", "2"]))
    assert other.columns == ("0",) and other.log_likelihood == pytest.approx(fit.log_likelihood)


def test_covariates_of_their_own_must_match_the_rows(frame):
    for given, message in (
        (frame[NAMES][::-1], "not that of the rows"),
        (frame.age.to_numpy()[1:], "each of 150"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.fit(frame[["y"]], 2, covariates=given)


def test_a_study_reports_odds_against_the_true_component_zero(frame):
    population = jm.fit(frame, 2, covariates=NAMES, init=1 * (frame.y < 2))
    table = jm.studies.standard_errors(
        jm.studies.Design(population, N), trials=20, methods=["hessian"], start="search"
    )
    odds = table[table.parameter.str.startswith("log odds")]
    assert len(odds) == 3 and odds.coverage.min() >= 0.8
