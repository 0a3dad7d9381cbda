import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
CLASSES = np.arange(300) % 2


def sample(first, seed=0):
    """Two distant clusters, of which the second is normal."""
    X = np.random.default_rng(seed).normal(size=(300, 2)) + np.array([40, 0])
    X[::2] = first
    return X


def hermite_statistics(z, weights):
    """From the kernels of the Hermite polynomials, pair of rows by pair: no cumulant is formed."""
    p, products = z.shape[1], z @ z.T
    a, b = np.diag(products)[:, None], np.diag(products)
    third = products**3 + products * (3 * (p + 2) - 3 * (a + b))
    fourth = products**4 + 6 * products**2 * (p + 4 - a - b) + 3 * (a * a + b * b) + 6 * a * b
    fourth += 3 * p * (p + 2) - 6 * (p + 2) * (a + b)
    scale = weights.sum() / (weights @ weights) ** 2
    return [scale * weights @ kernel @ weights for kernel in (third / 6, fourth / 24)]


def test_the_statistic_sums_each_components_hermite_polynomials(hemophilia, hemophilia_fit):
    fit, test = hemophilia_fit, jm.information_test(hemophilia_fit)
    for i, component in enumerate(test.components):
        z = np.linalg.solve(
            np.linalg.cholesky(fit.covariances[i]), (hemophilia.data - fit.means[i]).T
        )
        expected = hermite_statistics(z.T, fit.posterior[:, i])
        assert_allclose([component.skewness, component.tails], expected, rtol=2e-3)
        assert component.covariance is None and component.departure == ""
    assert test.statistic == pytest.approx(test.to_frame().statistic.sum()) and test.df == 18
    assert test.p_value == (1 + (test.replicates >= test.statistic).sum()) / (200 - test.n_failed)
    assert test.p_value > 0.5 and "no sign" in str(test)
    turned = jm.fit(hemophilia.data @ [[1e3, 2], [0, -1]] + 7, 2, init=hemophilia.target)
    assert jm.information_test(turned).statistic == pytest.approx(test.statistic, rel=1e-3)


def test_one_normal_gets_jarque_and_beras_statistic_column_by_column():
    X = np.random.default_rng(0).gamma(9, size=(300, 17))
    test = jm.information_test(jm.fit(X, 1, covariance="diag"), 999)
    assert test.statistic == pytest.approx(stats.jarque_bera(X, axis=0).statistic.sum())
    assert test.df == 34 and test.replicates.mean() == pytest.approx(34, rel=0.1)


@pytest.mark.parametrize(
    ("departure", "first"),
    [
        ("skewness", stats.expon.rvs(size=(150, 2), random_state=1)),
        ("heavy tails", stats.multivariate_t.rvs([0, 0], df=4, size=150, random_state=1)),
        ("light tails", stats.beta.rvs(0.2, 0.2, size=(150, 2), random_state=1)),
    ],
)
def test_it_names_the_component_and_the_departure(departure, first):
    test = jm.information_test(jm.fit(sample(first), 2, init=CLASSES))
    assert test.p_value <= 0.05 and [each.departure for each in test.components] == [departure, ""]
    assert "sandwich" in test.reading[0] and test.reading[1].startswith("Component 0")


def test_a_wrong_covariance_model_is_not_taken_for_a_wrong_shape():
    X = sample(np.random.default_rng(1).normal(size=(150, 2)) * [3, 0.3])
    test = jm.information_test(jm.fit(X, 2, covariance="tied", init=CLASSES))
    assert test.df == 21 and test.p_value == 0.005
    for component in test.components:
        assert component.departure == "covariance"
        assert min(component.skewness_p_value, component.tails_p_value) > 0.01


@pytest.mark.slow
def test_its_p_values_are_uniform_when_the_model_is_right():
    params = jm.Params(*oracle.random_problem(0, gap=2.5)[0])
    fits = jm.fit_many(jm.studies.simulate(params, 75, 150).data, 2, init=params)
    areas = [jm.information_test(fit, 39, seed).p_value for seed, fit in enumerate(fits)]
    assert stats.kstest(areas, "uniform").pvalue > 0.01


@pytest.mark.slow
def test_weights_absent_cells_and_ties(hemophilia):
    X, classes, counts = *hemophilia[:2], np.tile([0, 2, 1], 25)
    cells = np.stack([X, np.full_like(X, np.nan)], 1)
    cells[::2] = cells[::2, ::-1]
    weighted = jm.fit(X, 2, sample_weight=counts, init=classes)
    repeated = jm.fit(np.repeat(X, counts, 0), 2, init=np.repeat(classes, counts))
    one, other = (jm.information_test(fit, 39) for fit in (weighted, repeated))
    assert (one.statistic, one.p_value) == pytest.approx((other.statistic, other.p_value), rel=1e-3)
    fit = jm.fit_three_way(cells, 2, init=classes)
    offsets = X - fit.means[0, 1 - np.arange(75) % 2]
    z = np.linalg.solve(np.linalg.cholesky(fit.covariances[0]), offsets.T).T
    assert jm.information_test(fit, 9).components[0].statistic == pytest.approx(
        sum(hermite_statistics(z, fit.posterior[:, 0])), rel=2e-3
    )
    flat = sample(np.random.default_rng(1).normal(size=(150, 2)) * [1, 0]).round(1)
    assert jm.information_test(jm.fit(flat, 2, init=CLASSES)).p_value > 0.05


def test_what_cannot_be_tested_is_explained(hemophilia_fit):
    with pytest.raises(jm.InputError, match=r"normal components.*compare_information"):
        jm.information_test(jm.fit(np.arange(30), 1, family="poisson"))
    with pytest.raises(jm.InputError, match="replicates"):
        jm.information_test(hemophilia_fit, 0)
