"""The information from Louis's sums, against `jax.hessian` of the log-likelihood itself."""

import jax
import numpy as np
import oracle
import pytest
from family_cases import fitted
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix._core.information import likelihood_information
from jaxmix._core.posteriors import log_joints, log_totals
from jaxmix._engine.programs import Program
from jaxmix._inference.information import matrices
from jaxmix._records.mixture import Kernel
from jaxmix._result.estimate import training_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
_, X, CLASSES = oracle.random_problem(0, 150, 3, 3, gap=1.5)
AGES = np.random.default_rng(0).normal(size=150) + CLASSES
KNOWN = np.where(np.arange(150) % 4 == 0, CLASSES, -1)
# No fit is taken to its maximum, where the terms in the likelihood's slope would vanish.
OPTIONS = {
    "weighted": {"sample_weight": 1 + np.arange(150) % 3},
    "shared covariance": {"covariance": "EII", "proportions": "equal"},
    "shared axes": {"covariance": "VVE"},
    "separate sampling": {"known_labels": KNOWN, "sampling": "separate"},
    "covariates": {"covariates": AGES, "covariance": "diag"},
}


def assert_is_the_derivative(fit, method):
    training = training_of(fit)
    chart, data = training.problem.chart, training.problem.data()._replace(constants=None)
    direct = Program(likelihood_information, 3)(chart, Kernel(), method, training.centre, data)
    summed = matrices.summed_information(chart, training.centre, data, method)
    assert_allclose(summed, direct, atol=1e-10 * np.abs(direct).max())


@pytest.mark.parametrize("method", ["hessian", "outer_product"])
@pytest.mark.parametrize("name", OPTIONS)
def test_normal_models(name, method):
    assert_is_the_derivative(jm.fit(X, 3, init=CLASSES, max_iter=2, **OPTIONS[name]), method)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "mixed", "t", "gamma, lognormal, beta"])
def test_other_families(name):
    assert_is_the_derivative(fitted(name), "hessian")


@pytest.mark.parametrize("method", ["hessian", "separated"])
def test_slabs_of_rows_add_up_to_the_whole(method, monkeypatch):
    for name, value in (("BRIEF_FLOPS", 0), ("SLAB_FLOPS", 0), ("CHUNK_ROWS", 32)):
        monkeypatch.setattr(matrices, name, value)
    monkeypatch.setenv("JAXMIX_THREADS", "3")
    assert_is_the_derivative(jm.fit(X, 3, init=CLASSES, max_iter=2), method)


@pytest.mark.slow
def test_a_table_that_has_no_sums_has_the_hessian_of_finite_differences():
    """Multinomial gaps allow none, so `jax.hessian` differentiates the loop over normal gaps."""
    _, measured, labels = oracle.random_problem(0, 75, 2, 2, gap=2)
    counts = np.random.default_rng(0).multinomial(10, [0.3, 0.3, 0.4], 75)
    table = np.c_[oracle.with_holes(measured), oracle.with_holes(counts, 0.1)]
    families = ["normal"] * 2 + ["multinomial"] * 3
    training = training_of(jm.fit(table, 2, init=labels, family=families))
    chart, data, centre = training.problem.chart, training.problem.data(), training.centre

    def height(coordinates):
        mixture = jax.device_get(chart.around(centre)(coordinates))
        joints = log_joints(chart.family, mixture, data.values.T[:75])
        return log_totals(joints, 75).sum()

    with jax.enable_x64(True):
        zero = np.zeros(chart.size)
        expected = -oracle.finite_difference_hessian(height, zero, zero + 1e-4)
    summed = matrices.summed_information(chart, centre, data, "hessian")
    assert_allclose(summed, expected, atol=1e-5 * np.abs(expected).max())
