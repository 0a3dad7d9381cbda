import numpy as np
import oracle
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
REFERENCE = {
    ("hemophilia_fit", "outer_product"): ".03806 .02307 .04137 .03232",
    ("hemophilia_fit", "hessian"): ".02682 .02187 .03105 .03216",
    ("hemophilia_fit", "sandwich"): ".02080 .02118 .02616 .03288",
    (
        "iris_fit",
        "outer_product",
    ): ".05673 .05892 .02958 .02043 .10315 .05626 .09744 .03326 .10826 .04901 .10346 .04328",
    (
        "iris_fit",
        "hessian",
    ): ".04935 .05307 .02431 .01475 .07993 .04607 .07003 .02806 .08574 .04532 .08126 .04250",
    ("stamps_fit", "outer_product"): ".00048 .00026 .00054 .00048 .00066 .00092 .00043",
    ("stamps_fit", "hessian"): ".00047 .00025 .00054 .00046 .00062 .00091 .00039",
}


@pytest.mark.parametrize(("name", "method"), REFERENCE)
def test_reference_standard_errors(name, method, request):
    errors = jm.standard_errors(request.getfixturevalue(name), method)
    assert_allclose(
        errors.means.ravel(), np.array(REFERENCE[name, method].split(), float), atol=1e-5
    )


def test_the_outer_product_is_equations_9_to_12(iris, iris_fit):
    scores, found = (
        oracle.scores(iris_fit.params, iris.data),
        jm.information(iris_fit, "outer_product"),
    )
    assert_allclose(found.matrix, scores.T @ scores, rtol=1e-7, atol=1e-6)
    assert (found.names[1], found.names[2], found.names[15]) == (
        "proportion[1]",
        "mean[0, x0]",
        "covariance[0, x0, x1]",
    )
    covariance, errors = np.linalg.inv(scores.T @ scores), found.standard_errors
    assert_allclose(oracle.to_vector(errors), np.sqrt(np.diag(covariance)), rtol=1e-6)
    assert errors.proportions[2] == pytest.approx(np.sqrt(covariance[:2, :2].sum()))


def test_the_hessian_against_finite_differences(hemophilia, hemophilia_fit):
    hessian = oracle.finite_difference_hessian(
        lambda vector: oracle.log_likelihood(oracle.from_vector(vector, (2, 2)), hemophilia.data),
        oracle.to_vector(hemophilia_fit.params),
        np.r_[np.full(5, 1e-4), np.full(6, 2e-6)],
    )
    assert_allclose(jm.information(hemophilia_fit).matrix, -hessian, rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_a_single_normal_has_the_textbook_errors():
    n = 2500  # several slabs and chunks
    fit = jm.fit(oracle.random_problem(0, n, g=1)[1] * [1e3, 1e-2], 1)
    S, variances = fit.covariances[0], np.diag(fit.covariances[0])
    compared = jm.compare_information(fit)
    for method, tolerance in (
        ("hessian", 1e-8),
        ("separated", 1e-8),
        ("expected", 0.02),
        ("outer_product", 0.1),
    ):
        errors = compared.standard_errors[method]
        assert_allclose(errors.means[0], np.sqrt(variances / n), rtol=tolerance)
        assert_allclose(
            errors.covariances[0],
            np.sqrt((S**2 + np.outer(variances, variances)) / n),
            rtol=tolerance,
        )
    assert_allclose(
        compared.standard_errors["sandwich"].means[0], np.sqrt(variances / n), rtol=1e-8
    )
    low, high = compared.information["hessian"].interval(0.9)
    assert_allclose((high.means - low.means)[0], 2 * stats.norm.ppf(0.95) * np.sqrt(variances / n))
    half = np.sqrt(variances[1] * np.expm1(stats.chi2.ppf(0.95, 1) / n))
    assert_allclose(
        jm.profile_interval(fit, "mean", 0, 1),
        fit.means[0, 1] + np.array([-half, half]),
        atol=1e-4 * half,
    )


def test_the_separated_approximation_is_section_7(hemophilia_fit):
    counts = hemophilia_fit.posterior.sum(0)[:, None]
    expected = np.sqrt(np.diagonal(hemophilia_fit.covariances, 0, 1, 2) / counts)
    assert_allclose(jm.standard_errors(hemophilia_fit, "separated").means, expected, rtol=1e-6)


def test_the_expected_information_and_its_stated_error(hemophilia_fit):
    estimates = [
        jm.information(hemophilia_fit, "expected", draws=20_000, seed=seed) for seed in range(16)
    ]
    errors = np.array([found.standard_errors.means for found in estimates])
    stated = np.mean([found.monte_carlo_error.means for found in estimates], 0)
    assert_allclose(errors.std(0, ddof=1), stated, rtol=0.5)
    spread = np.std([found.matrix for found in estimates], 0, ddof=1)
    assert np.median(spread / estimates[0].matrix_error) == pytest.approx(1, abs=0.25)
    scores = oracle.scores(hemophilia_fit.params, hemophilia_fit.sample(30_000))
    independent = np.sqrt(np.diag(np.linalg.inv(75 * scores.T @ scores / 30_000)))[1:5]
    assert_allclose(errors.mean(0).ravel(), independent, rtol=0.04)


def test_errors_follow_the_units(iris, iris_fit):
    units = np.array([1e6, 1e-6, 1, 1])
    errors, scaled = (
        jm.standard_errors(iris_fit),
        jm.standard_errors(jm.fit(iris.data * units, 3, init=iris.target)),
    )
    assert_allclose(scaled.covariances, errors.covariances * np.outer(units, units), rtol=1e-6)


def test_the_comparison(hemophilia_fit):
    compared = jm.compare_information(hemophilia_fit, draws=20_000)
    outer, hessian = (
        compared.information[method].matrix for method in ("outer_product", "hessian")
    )
    assert_allclose(
        compared.relative_eigenvalues(), scipy.linalg.eigh(outer, hessian)[0], rtol=1e-8
    )
    unit = np.sqrt(np.diag(hessian))
    assert compared.condition_numbers["hessian"] == pytest.approx(
        np.linalg.cond(hessian / np.outer(unit, unit))
    )
    assert "1.01 to 1.42 times" in str(compared)
    assert compared.to_frame().shape == (12, 9)


def test_singular_and_indefinite_matrices_are_reported(hemophilia):
    few = jm.fit(oracle.random_problem(0, 10, gap=20)[1], 2)
    compared = jm.compare_information(few, methods=["hessian", "outer_product", "sandwich"])
    assert [found.status for found in compared.information.values()] == [
        "ok",
        "singular",
        "singular",
    ]
    assert "nan" not in str(compared).lower() and "singular" in str(compared)
    with pytest.raises(jm.FitError, match="singular"):
        jm.standard_errors(few, "outer_product")
    X = hemophilia.data
    twins = jm.Params(
        [0.5, 0.5], np.tile(X.mean(0), (2, 1)), np.tile(np.cov(X.T, bias=True), (2, 1, 1))
    )
    saddle = jm.information(jm.fit(X, 2, init=twins))
    assert saddle.status == "indefinite" and np.isfinite(saddle.matrix).all()
    with pytest.raises(jm.FitError, match="saddle"):
        saddle.interval()


def test_a_boundary_is_reported():
    X = np.random.default_rng(0).normal(size=(75, 2))
    X[:10] += 30
    known = np.r_[np.ones(10), np.full(65, -1)]
    assert (
        jm.information(jm.fit(X, 2, known_labels=known, sampling="separate")).status == "boundary"
    )


def test_a_cem_fit_is_sent_to_the_bootstrap(hemophilia):
    fit = jm.fit(hemophilia.data, 2, method="cem", init=hemophilia.target)
    for refused in (
        jm.information,
        jm.compare_information,
        lambda fit: jm.profile_interval(fit, "mean", 0),
    ):
        with pytest.raises(jm.InputError, match="bootstrap"):
            refused(fit)
    assert (jm.bootstrap(fit, 50).standard_errors.means > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameter", "component", "position"), [("proportion", 0, 0), ("mean", 1, 4)]
)
def test_profile_ends_lie_where_the_likelihood_has_dropped_enough(parameter, component, position):
    X = oracle.random_problem(1, gap=2.5)[1]
    fit = jm.fit(X, 2)
    point = oracle.to_vector(fit.params)
    for end in jm.profile_interval(fit, parameter, component, 1, level=0.9):

        def loss(others, end=end):
            params = oracle.from_vector(np.insert(others, position, end), (2, 2))
            valid = np.linalg.eigvalsh(params[2]).min() > 0 and params[0].min() > 0
            return -oracle.log_likelihood(params, X) if valid else 1e4

        best = optimize.minimize(loss, np.delete(point, position), method="BFGS")
        assert 2 * (fit.log_likelihood + best.fun) == pytest.approx(
            stats.chi2.ppf(0.9, 1), abs=2e-3
        )
