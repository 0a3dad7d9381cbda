import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
MEANS = np.array([[[0, 0], [1, 2], [5, -1]], [[1.5, 0], [0, 2.5], [6, 0.5]]], float)
COVARIANCES = np.array([[[1, 0.3], [0.3, 0.5]], [[0.6, -0.2], [-0.2, 1.2]]])


def trial(n, seed=0, covariances=COVARIANCES):
    rng = np.random.default_rng(seed)
    groups = (rng.random(n) < 0.6).astype(int)
    cells = MEANS[groups] + rng.normal(size=(n, 3, 2)) @ np.linalg.cholesky(covariances)[groups].mT
    cells[np.arange(0, n, 4), rng.integers(0, 3, len(range(0, n, 4)))] = np.nan
    return cells, groups


def long_form(cells):
    rows = [(f"G{j}", f"E{k}", *cells[j, k]) for k in range(3) for j in range(len(cells))]
    return pd.DataFrame(rows, columns=["gen", "env", "u", "v"]).dropna()


def test_one_environment_is_the_ordinary_fit(hemophilia, hemophilia_fit):
    fit = jm.fit_three_way(hemophilia.data[:, None], 2, init=hemophilia.target)
    assert fit.bic == pytest.approx(hemophilia_fit.bic)
    assert_allclose(fit.means[:, 0], hemophilia_fit.means, atol=1e-6)
    assert_allclose(
        jm.standard_errors(fit).means[:, 0], jm.standard_errors(hemophilia_fit).means, rtol=1e-4
    )


def test_likelihood_and_hessian_with_absent_cells():
    cells, _ = trial(30)
    fit = jm.fit_three_way(cells, 2)

    def likelihood(vector):
        return oracle.three_way_log_likelihood(oracle.from_vector(vector, (2, 3, 2)), cells)

    point = oracle.to_vector(fit.params)
    assert fit.log_likelihood == pytest.approx(likelihood(point), abs=1e-8)
    direction = np.random.default_rng(0).normal(size=len(point)) * 1e-4
    bend = likelihood(point + direction) + likelihood(point - direction) - 2 * likelihood(point)
    assert direction @ jm.information(fit).matrix @ direction == pytest.approx(-bend, rel=1e-3)
    assert_array_equal(fit.predict(cells), fit.labels)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "tied"])
def test_three_way_parameters_are_recovered_with_honest_errors(covariance):
    truth = COVARIANCES if covariance == "full" else COVARIANCES[[0, 0]]
    cells, groups = trial(600, 1, truth)
    fit = jm.fit_three_way(cells, 2, covariance=covariance, starts=24)
    errors = jm.standard_errors(fit)
    for estimate, true, error in zip(fit.params, ([0.4, 0.6], MEANS, truth), errors, strict=True):
        assert (np.abs(estimate - true) < 4 * error).all()
    assert jm.allocation_rates(fit).overall == pytest.approx(
        1 - jm.apparent_error(fit, groups), abs=0.03
    )
    if covariance == "tied":
        assert_allclose(
            jm.standard_errors(fit, "expected", draws=20_000).means, errors.means, rtol=0.1
        )
        for kind in ("parametric", "nonparametric"):
            assert_allclose(
                jm.bootstrap(fit, 800, kind=kind).standard_errors.means, errors.means, rtol=0.2
            )


def test_a_long_table_equals_the_array():
    cells, _ = trial(30)
    table, keys = long_form(cells), {"element": "gen", "environment": "env"}
    fit, expected = jm.fit_three_way(table, 2, **keys), jm.fit_three_way(cells, 2)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)
    assert_array_equal(fit.labels, expected.labels[[int(name[1:]) for name in fit.elements]])
    one = table[table.gen == "G7"].iloc[::-1, ::-1]
    assert_allclose(fit.predict_proba(one)[0], fit.posterior[fit.elements.index("G7")])
    with pytest.raises(jm.InputError, match="gen 'G7' appears twice in env 'E2'"):
        jm.fit_three_way(pd.concat([table, one]), 2, **keys)
    cells[5, 1, 0] = np.nan
    with pytest.raises(jm.InputError, match="Element 5 has nan for column 0 in '1'"):
        jm.fit_three_way(cells, 2)


@pytest.mark.slow
def test_a_block_design_is_least_squares_when_the_groups_are_clear():
    rng = np.random.default_rng(0)
    groups, effects = np.arange(30) % 2, np.array([3.0, -1, 0, -2])
    plots = 8.0 * groups[:, None] + effects + rng.normal(size=(30, 4))
    plots[[0, 2, 4, 7], [0, 0, 1, 3]] = np.nan
    fit = jm.fit_treatments(plots, 2)
    rows, blocks = np.nonzero(~np.isnan(plots))
    design = np.c_[np.eye(2)[groups[rows]], np.r_[np.eye(3), -np.ones((1, 3))][blocks]]
    solution, (residual,), *_ = np.linalg.lstsq(design, plots[rows, blocks])
    assert_array_equal(fit.labels, groups)
    assert_allclose(np.r_[fit.group_means[:, 0], fit.block_effects[:3, 0]], solution, atol=1e-5)
    assert_allclose(fit.covariances.ravel(), residual / len(rows))
    assert fit.n_parameters == 7
    expected = residual / len(rows) * np.linalg.inv(design.T @ design)
    assert_allclose(jm.information(fit).covariance[1:6, 1:6], expected, rtol=1e-4, atol=1e-8)
    low, high = jm.profile_interval(fit, "mean", 1)
    assert (high - low) / 2 == pytest.approx(1.96 * np.sqrt(expected[1, 1]), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["blocks", "one_way"])
def test_design_parameters_are_recovered(design):
    rng = np.random.default_rng(1)
    groups, effects = (
        (rng.random(600) < 0.3).astype(int),
        np.array([1.0, -3, 2]) * (design == "blocks"),
    )
    plots = 10 + 1.5 * groups[:, None] + effects + rng.normal(size=(600, 3))
    table = {
        "variety": np.repeat(np.arange(600), 3),
        "block": np.tile(["I", "II", "III"], 600),
        "y": plots.ravel(),
    }
    block = "block" if design == "blocks" else None
    fit = jm.fit_treatments(table, 2, treatment="variety", block=block, columns=["y"], starts=24)
    assert fit.log_likelihood == pytest.approx(
        oracle.three_way_log_likelihood(fit.params, plots[..., None])
    )
    errors = jm.standard_errors(fit)
    truth = [0.7, 0.3], (np.array([[10], [11.5]]) + effects)[..., None], 1
    assert all(
        (np.abs(a - b) < 4 * error).all()
        for a, b, error in zip(fit.params, truth, errors, strict=True)
    )
    assert_allclose(jm.bootstrap(fit, 600).standard_errors.means, errors.means, rtol=0.2)
    if design == "one_way":
        assert_array_equal(fit.predict([[9.0, 9, 9, 9, 9], [13, 13, 13, np.nan, np.nan]]), [0, 1])
