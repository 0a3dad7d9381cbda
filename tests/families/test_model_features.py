"""The table of features in docs/models.md, run cell by cell."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from family_cases import row_slopes
from model_cases import CLASSES, N, case, fitted
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text()
HEADER, _, *ROWS = (
    [cell.strip().replace("`", "") for cell in line.strip("|").split("|")]
    for line in PAGE.split("## What works with them")[1].splitlines()
    if line.startswith("|")
)
NAMES = [name.lower() for name in HEADER[1:]]
CELLS = [(name, row[0], row[k]) for k, name in enumerate(NAMES, 1) for row in ROWS]


def point_of(name):
    return case(name).free(fitted(name).params)


def errors_of(name):
    return case(name).free(jm.standard_errors(fitted(name)))


def given_for(name):
    return {k: v for k, v in case(name).options.items() if k == "predictors"}


def highest(name, weights=1, held=None):
    """SciPy's maximum from near the fit, perhaps with the first proportion held at a value."""
    point, units = point_of(name), errors_of(name)

    def loss(moves):
        vector = point + 0.1 * units * moves
        vector[0] = held or vector[0]
        with np.errstate(invalid="ignore"):
            return -np.nan_to_num((weights * case(name).heights(vector)).sum(), nan=-1e9)

    return -minimize(loss, np.ones(len(point)), method="BFGS", options={"gtol": 1e-4}).fun


def default_search(name):
    fit, point = fitted(name), point_of(name)
    assert fit.converged and fit.n_parameters == len(point) and not fit.warnings
    assert fit.log_likelihood == pytest.approx(case(name).heights(point).sum(), abs=1e-8)
    assert fit.log_likelihood == pytest.approx(highest(name), abs=1e-4)
    for others in ({"init": CLASSES}, {"starts": 8}, {"init": fit.params}):
        assert fit.log_likelihood == pytest.approx(
            case(name).fit(**others).log_likelihood, abs=1e-4
        )


def select(name):
    sizes = [2, 3] if "fixed" in name else [1, 2]
    covariance = {"covariance": "full"} if "fixed" in name else {}
    selection = jm.select(case(name).X, sizes, test=9, **covariance, **case(name).options)
    assert selection.best.log_likelihood == pytest.approx(fitted(name).log_likelihood, abs=1e-4)
    (test,) = selection.tests.values()
    assert test.p_value > 0.1 if "fixed" in name else test.p_value == pytest.approx(0.1)


def weights_and_surveys(name):
    weights, start = 1.0 + (np.arange(N) % 3 == 0), fitted(name).params
    fit = case(name).fit(sample_weight=weights, init=start)
    assert fit.log_likelihood == pytest.approx(highest(name, weights), abs=1e-4)
    # A survey with equal weights and no clusters has the sandwich's errors.
    surveyed = case(name).fit(survey=jm.Survey(np.ones(N)), init=start)
    sandwich = case(name).free(jm.standard_errors(fitted(name), "sandwich"))
    assert_allclose(case(name).free(jm.standard_errors(surveyed)), sandwich, rtol=0.01)


def covariates(name):
    z = CLASSES + np.arange(N) % 5
    fit = case(name).fit(covariates=z, init=fitted(name).params)
    odds = np.c_[np.ones(N), z] @ fit.coefficients.T
    joint = np.exp(case(name).densities(case(name).free(fit.params)[1:], case(name).X) + odds)
    assert fit.log_likelihood == pytest.approx(np.log(joint.sum(1) / np.exp(odds).sum(1)).sum())
    assert jm.nested_test(fitted(name), fit).df == 1
    related = jm.relate(fitted(name), covariates=z)
    assert related.estimates[1, 1] == pytest.approx(fit.coefficients[1, 1], abs=0.1)


def information(name):
    heights, point = case(name).heights, point_of(name)
    scores = row_slopes(heights, point)
    hessian = -row_slopes(lambda at: row_slopes(lambda x: heights(x).sum(), at, 1e-3), point, 1e-3)
    found, bread = jm.compare_information(fitted(name), draws=4000), np.linalg.inv(hessian)
    errors = {method: case(name).free(own) for method, own in found.standard_errors.items()}
    for method, covariance in (
        ("hessian", bread),
        ("outer_product", np.linalg.inv(scores @ scores.T)),
        ("sandwich", bread @ scores @ scores.T @ bread),
    ):
        assert_allclose(errors[method], np.sqrt(np.diag(covariance)), rtol=3e-3)
    assert np.median(errors["expected"] / errors["hessian"]) == pytest.approx(1, abs=0.2)
    assert (errors["separated"] < 1.001 * errors["hessian"]).all() and "times the" in str(found)
    assert len(set(found.information["hessian"].names)) == len(point)


def bootstraps(name):
    fit, free, exact = fitted(name), case(name).free, errors_of(name)
    for kind in ("parametric", "nonparametric"):
        result = jm.bootstrap(fit, 100, kind=kind)
        assert result.n_failed <= 3 and f"100 {kind} replicates" in str(result)
        assert np.median(free(result.standard_errors) / exact) == pytest.approx(1, abs=0.3)
    found = jm.intervals(fit, replicates=60, starts=1)
    low, high = map(free, found)
    assert (low < point_of(name)).all() and (point_of(name) < high).all() and str(found)
    assert 0.8 < np.median((high - low) / (3.92 * exact)) < 1.6


def derived(name):
    fit, found = fitted(name), jm.derive(fitted(name), case(name).free)
    assert_allclose([found.estimate, found.standard_error], [point_of(name), errors_of(name)], 1e-6)
    for end in jm.profile_interval(fit, "proportion", 0):
        assert fit.log_likelihood - highest(name, held=end) == pytest.approx(1.9207, abs=2e-3)


def imputation(name):
    X, fit = case(name).X.copy(), fitted(name)
    X[np.arange(N) % 4 == 0, 0] = np.nan
    (filled, sd), seen = fit.impute(X, return_sd=True, **given_for(name)), ~np.isnan(X)
    expected = case(name)._replace(X=X).heights(point_of(name))
    assert_allclose(fit.score_samples(X, **given_for(name)), expected, 1e-9, 1e-9)
    draws = fit.impute(X, draws=100, **given_for(name))
    assert (draws[:, seen] == X[seen]).all() and (filled[seen] == X[seen]).all()
    spread = (draws != filled).mean(0) if fit.levels else draws.std(0)
    assert np.mean(spread[~seen]) == pytest.approx(np.mean(sd[~seen]), rel=0.1)


def saving(name, folder):
    fit, family = fitted(name), case(name).options.get("family")
    jm.save(fit, folder / "model.json")
    pickled = pickle.loads(pickle.dumps(fit))
    for copy in (jm.load(folder / "model.json", family=family), pickled):
        assert str(copy) == str(fit)
        assert_array_equal(case(name).free(copy.params), point_of(name))
        assert_allclose(
            copy.predict_proba(case(name).X, **given_for(name)), fit.posterior, 0, 1e-12
        )
    assert_allclose(case(name).free(jm.standard_errors(pickled)), errors_of(name), rtol=1e-8)
    assert jm.bootstrap(pickled, 100).n_failed <= 3


def studies(name):
    design = jm.studies.Design(fitted(name), N)
    table = jm.studies.standard_errors(design, trials=40, methods=["hessian"])
    assert table.failed.max() <= 4 and table.coverage.median() > 0.87
    assert abs(table.relative_bias.median()) < 0.2


def plots(name):
    assert jm.plots.clusters(fitted(name)).axes and len(fitted(name).to_frame()) == 2
    assert jm.plots.uncertainty(fitted(name)).axes and fitted(name).sample(5).shape[0] == 5


def goodness_of_fit(name):
    result = jm.goodness_of_fit(fitted(name), 39)
    assert result.p_value > 0.025 and len(result.pairs) == 6 - (name == "associations")


CHECKS = {
    "The default search": default_search,
    "select and its test": select,
    "Weights and surveys": weights_and_surveys,
    "Covariates, and jm.relate": covariates,
    "The five information estimates": information,
    "Bootstraps and jm.intervals": bootstraps,
    "jm.derive and profile intervals": derived,
    "Missing cells and imputation": imputation,
    "Saving": saving,
    "Studies": studies,
    "Plots": plots,
    "Goodness of fit": goodness_of_fit,
}


def test_the_table_is_whole():
    assert [row[0] for row in ROWS] == list(CHECKS) and len(NAMES) == 5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "feature", "verdict"), CELLS)
def test_cell(name, feature, verdict, tmp_path):
    check = CHECKS[feature]
    arguments = (name, tmp_path)[: check.__code__.co_argcount]
    if verdict == "yes":
        return check(*arguments)
    with pytest.raises(jm.InputError, match=r"\. (Use|Leave|Compare) "):
        check(*arguments)
