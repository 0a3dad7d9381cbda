"""t components and the noise component."""

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from conftest import unshipped
from family_cases import CLASSES, case, fitted
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import jaxmix as jm
from jaxmix._core.sampling import draw_rows
from jaxmix._result.estimate import model_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.mark.parametrize(
    ("df", "height", "estimate"), [(4, -190.9898, 4), (None, -179.9628, 45.94)]
)
def test_t_on_iris(iris, df, height, estimate):
    fit = jm.fit(iris.data, 3, family="t", df=df, init=iris.target)
    assert fit.log_likelihood == pytest.approx(height, abs=1e-4)
    assert_allclose(fit.df, np.full(3, estimate), atol=0.01)
    assert fit.n_parameters == 44 + (df is None)
    far = iris.data[:9] * 1e4
    expected = logsumexp(oracle.observed_log_joint(fit.params, far, fit.df), 1)
    assert_allclose(fit.score_samples(far), expected, rtol=1e-11)


def test_t_on_thyroid():
    table = pd.read_csv(unshipped("thyroid.csv"))
    fit = jm.fit(table.iloc[:, :-1], 3, family="t", init=table.iloc[:, -1])
    assert fit.log_likelihood == pytest.approx(-2238.2192, abs=1e-4)
    assert fit.df[0] == pytest.approx(72.7, abs=0.1)
    fixed = jm.fit(table.iloc[:, :-1], 3, family="t", df=4, init=table.iloc[:, -1])
    assert fixed.log_likelihood == pytest.approx(-2252.6433, abs=1e-4)


def test_light_tails_converge_to_the_normal_fit():
    X = np.random.default_rng(0).uniform(-1, 1, (75, 2)) + 4 * CLASSES[:, None]
    X = oracle.with_holes(X)
    fit, normal = jm.fit(X, 2, family="t"), jm.fit(X, 2)
    assert fit.converged and fit.n_iter < 100 and "upper limit" in fit.warnings[0]
    assert fit.log_likelihood == pytest.approx(normal.log_likelihood, abs=1e-3)
    assert_allclose(jm.standard_errors(fit).means, jm.standard_errors(normal).means, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t", "noise"])
def test_a_wild_value_does_not_bend_the_clusters(name):
    X = case(name).X.copy()
    X[70] = 1e4, -1e4
    for init in (None, CLASSES):
        fit = jm.fit(X, 2, init=init, **case(name).options)
        assert_allclose(fit.means, fitted(name).means, atol=0.3)


def test_compiled_draws_follow_the_t_and_the_box(x64):
    def drawn(name, component):
        model = model_of(fitted(name))
        shares = np.eye(len(model.mixture.proportions))[component]
        source = model.family.table.for_sampling(model.mixture)._replace(proportions=shares)
        draw = jax.jit(lambda key, source: draw_rows(model.family, key, source, 4096)[0])
        return np.asarray(draw(jax.random.key(0), source)).T

    fit = fitted("t")
    offsets = drawn("t", 1) - fit.means[1]
    squares = (offsets @ np.linalg.inv(fit.covariances[1]) * offsets).sum(1)
    assert stats.kstest(squares / 2, stats.f(2, fit.df[1]).cdf).pvalue > 0.01
    noise = drawn("noise", 2)
    assert np.ptp(noise, axis=0).prod() == pytest.approx(400, rel=0.01)
    assert (
        stats.kstest((noise[:, 0] - noise[:, 0].min()) / np.ptp(noise[:, 0]), "uniform").pvalue
        > 0.01
    )


def test_the_minefield_agrees_with_mclust():
    fit = jm.fit(pd.read_csv(unshipped("chevron.csv"))[["x", "y"]], 2, noise=True)
    assert fit.log_likelihood == pytest.approx(-10525.2113, abs=1e-4) and fit.n_parameters == 13
    assert fit.noise_proportion == pytest.approx(0.7539, abs=1e-4)
    volume = fit.noise_proportion / np.exp(fit.score_samples([[1e5, 0]])[0])
    assert volume == pytest.approx(16021.81, abs=0.01)


def test_the_box_is_the_smaller_of_two():
    X = case("noise").X
    for rows in (X, X @ [[1, 1], [-0.1, 0.1]]):
        fit, axes = jm.fit(rows, 2, noise=True), np.linalg.eigh(np.cov(rows.T))[1]
        volume = min(np.ptp(each, axis=0).prod() for each in (rows, rows @ axes))
        joint = np.c_[
            oracle.log_joint(fit.params, rows), np.full(75, np.log(fit.noise_proportion / volume))
        ]
        assert fit.log_likelihood == pytest.approx(logsumexp(joint, 1).sum(), abs=1e-8)
        assert_array_equal(fit.labels, np.array([0, 1, -1])[joint.argmax(1)])
        assert fit.n_parameters == fitted("noise").n_parameters + 1


def test_a_far_value_leaves_the_box_alone_and_an_empty_box_is_reported():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=(35, 2)), rng.uniform(-15, 15, (39, 2)), [[1e6, 0]]]
    clean, spoilt = (jm.fit(rows, 1, noise=True) for rows in (X[:-1], X))
    assert_array_equal(spoilt.labels, [*clean.labels, -1])
    assert_allclose(spoilt.means, clean.means, atol=0.02)
    fit = jm.fit(oracle.random_problem(0, gap=5)[1], 2, noise=1e9)
    assert fit.noise_proportion < 1e-6 and "noise proportion is zero" in fit.warnings[-1]
    assert np.isfinite(jm.standard_errors(fit).means).all()


def test_noise_with_gaps_has_the_density_of_the_sides_that_a_row_has():
    X = case("missing cells").X.copy()
    X[:6] = [[-9, 9], [12, -7], [np.nan, 14], [-8, np.nan], [13, 13], [9, -6]]
    fit = jm.fit(X, 2, noise=True)
    volumes = ~np.isnan(X) @ np.log(np.nanmax(X, 0) - np.nanmin(X, 0))

    def total(at):
        shares, means, covariances = oracle.from_vector(at[1:], (2, 2))
        params = [shares[0], shares[1] - at[0]], means, covariances
        return logsumexp(
            np.c_[oracle.observed_log_joint(params, X), np.log(at[0]) - volumes], 1
        ).sum()

    point = np.r_[fit.noise_proportion, oracle.to_vector(fit.params)]
    assert fit.log_likelihood == pytest.approx(total(point), abs=1e-8)
    hessian = oracle.finite_difference_hessian(total, point, np.full(12, 1e-4))
    errors, expected = jm.standard_errors(fit), np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert_allclose(
        [errors.noise_proportion, *errors.means.ravel()], expected[[0, 2, 3, 4, 5]], 1e-3
    )


def test_studies_do_not_take_a_t_for_a_normal():
    with pytest.raises(jm.InputError, match="normal components without noise"):
        jm.studies.simulate(fitted("t").params, 10)
