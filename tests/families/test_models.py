import csv
from itertools import product
from pathlib import Path

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix._families.normal.covariances.models import COVARIANCE_MODELS
from jaxmix._inference.information.optimiser import Optimiser
from jaxmix._result.estimate import training_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
MCLUST = list(
    csv.DictReader(
        (Path(__file__).parents[1] / "fixtures/mclust_reference.csv").read_text().splitlines()
    )
)
ITERATIVE = ("VEI", "VEE", "EVE", "VVE", "VEV")


@pytest.mark.slow
@pytest.mark.parametrize("code", oracle.CODES)
def test_against_mclust_and_in_every_kind_of_inference(code, hemophilia):
    for row in (row for row in MCLUST if row["covariance"] == code):
        X, labels, _, classes = getattr(jm.datasets, row["data"])()
        fit = jm.fit(X, len(classes), covariance=code, proportions=row["proportions"], init=labels)
        excess = fit.log_likelihood - float(row["log_likelihood"])
        assert excess > -2e-5 and (code in ITERATIVE or excess < 2e-5)
        assert fit.n_parameters == int(row["n_parameters"])
        assert oracle.constraint_violation(code, fit.covariances) < 1e-9
        assert fit.log_likelihood == pytest.approx(oracle.log_likelihood(fit.params, X), abs=1e-8)

    # Far apart, the bootstrap and the Hessian must agree, which tests each model's chart.
    X = hemophilia.data + np.outer(hemophilia.target, [2, 1])
    fit = jm.fit(X, 2, covariance=code)
    found, boot = jm.information(fit), jm.bootstrap(fit, 1500, kind="parametric")
    assert (
        found.matrix.shape == (fit.n_parameters,) * 2 and len(set(found.names)) == fit.n_parameters
    )
    assert_allclose(boot.standard_errors.means, found.standard_errors.means, rtol=0.12)
    assert_allclose(
        boot.standard_errors.covariances, found.standard_errors.covariances, rtol=0.2, atol=1e-12
    )
    assert max(oracle.constraint_violation(code, S) for S in boot.replicates.covariances) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("code", ["VEI", "EVE", "VEV", "VVV"])
def test_an_independent_optimiser_finds_nothing_higher(code, iris):
    fit = jm.fit(iris.data, 3, covariance=code, init=iris.target)
    training = training_of(fit)
    nudge = 0.02 * np.random.default_rng(0).normal(size=fit.n_parameters)
    summit = Optimiser(training).maximise(start=nudge)
    height = training.problem.user_objective(summit.objective / 150)
    assert summit.converged and height == pytest.approx(fit.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("p", [2, 9])
def test_shared_axes_never_lose_and_end_where_flurys_equations_hold(p, x64):
    rng, counts = np.random.default_rng(p), np.array([20.0, 50, 200])
    step = jax.jit(COVARIANCE_MODELS["VVE"].m_step, static_argnums=3)
    for _ in range(5):
        roots = rng.normal(size=(3, p, 2 * p)) * np.exp(1.5 * rng.normal(size=(3, p, 1)))
        scatter, fitted, losses = counts[:, None, None] * (roots @ roots.mT), np.eye(p)[None], []
        for _ in range(600):
            fitted = np.asarray(step(scatter, counts, fitted + 0 * scatter, 2))
            misfit = np.trace(np.linalg.solve(fitted, scatter), 0, 1, 2)
            losses.append(counts @ np.linalg.slogdet(fitted)[1] + misfit.sum())
        assert np.diff(losses).max() < 1e-7 and oracle.constraint_violation("VVE", fitted) < 1e-8
        # The likelihood equations of common principal components say that this sum is symmetric.
        pulls = np.linalg.solve(fitted, scatter).sum(0)
        assert_allclose(pulls, pulls.T, atol=1e-3)


def test_equal_proportions_against_the_oracle(hemophilia):
    start = oracle.m_step(np.eye(2)[hemophilia.target], hemophilia.data, "diag", equal=True)
    expected = oracle.em(start, hemophilia.data, 1500, "diag", equal=True)
    fit = jm.fit(hemophilia.data, 2, covariance="diag", proportions="equal", init=hemophilia.target)
    assert fit.log_likelihood == pytest.approx(
        oracle.log_likelihood(expected, hemophilia.data), abs=1e-6
    )
    assert fit.proportions.tolist() == [0.5, 0.5] and fit.n_parameters == 8
    assert not jm.standard_errors(fit).proportions.any()


def test_with_one_column_or_one_component_the_models_agree(hemophilia):
    grid = jm.select(hemophilia.data[:, 0], [1, 2], covariance=oracle.CODES, starts=30).fits
    for code in oracle.CODES:
        for g, twin in ((1, "EII"), (2, code[0] + "II")):
            assert grid[code, g].log_likelihood == pytest.approx(
                grid[twin, g].log_likelihood, abs=1e-5
            )
            assert grid[code, g].n_parameters == grid[twin, g].n_parameters
    assert_allclose(grid["EVE", 1].covariances.item(), hemophilia.data[:, 0].var())


def scatter(X, labels):
    return sum(np.cov(X[labels == k].T, bias=True) * (labels == k).sum() for k in (0, 1))


def unrestricted(X, labels):
    sizes = np.bincount(labels)
    return len(X) * np.log(np.linalg.det(scatter(X, labels))) - 2 * sizes @ np.log(sizes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "proportions", "criterion"),
    [
        ("tied", "equal", lambda X, labels: np.linalg.det(scatter(X, labels))),
        ("tied", "free", unrestricted),
        ("EII", "equal", lambda X, labels: np.trace(scatter(X, labels))),
    ],
    ids=["determinant", "equation 2.11", "trace"],
)
def test_cem_reaches_the_optimum_over_all_partitions(covariance, proportions, criterion):
    partitions = [np.array((0, *rest)) for rest in product((0, 1), repeat=11)][1:]
    for seed in range(4):
        X = oracle.random_problem(seed, n=12, gap=1)[1]
        fit = jm.fit(
            X, 2, covariance=covariance, proportions=proportions, method="cem", starts=1000
        )
        assert criterion(X, fit.labels) == pytest.approx(min(criterion(X, z) for z in partitions))


def test_cem_starts_that_empty_a_cluster_are_redrawn_and_counted():
    X = jm.studies.simulate(jm.studies.two_groups(1, 0.25, 2), 75).data[0]
    fit = jm.fit(X, 2, covariance="tied", method="cem", init="random", starts=100)
    assert fit.starts.redrawn > 5 and fit.starts.empty == 0
    assert sum(maximum.hits for maximum in fit.maxima) == 100


@pytest.mark.slow
def test_stochastic_em_escapes_a_poor_maximum(hemophilia):
    search = jm.fit(hemophilia.data, 2, starts=1000)
    poor = next(m for m in search.maxima if round(m.objective, 2) == 73.54).params
    assert jm.fit(hemophilia.data, 2, init=poor).objective < 73.6
    fits = [
        jm.fit(hemophilia.data, 2, init=poor, method="sem", seed=seed)
        for seed in (0, 1, 2, 3, 4, 5, 0)
    ]
    assert sum(fit.objective > 75 for fit in fits) >= 4
    assert_allclose(fits[0].means, fits[-1].means, rtol=0)
    searched = jm.fit(hemophilia.data, 2, method="sem", starts=40)
    assert searched.log_likelihood == pytest.approx(77.03046, abs=1e-4)
    assert jm.bootstrap(searched, 50, starts=2).n_failed < 5


def test_the_hybrid_continues_from_the_best_run_of_car(hemophilia):
    car = jm.fit(
        hemophilia.data,
        2,
        covariance="tied",
        proportions="equal",
        method="cem",
        init="random",
        starts=20,
    )
    hybrid = jm.fit(hemophilia.data, 2, covariance="tied", init="hybrid", starts=20)
    assert hybrid.objective == pytest.approx(
        jm.fit(hemophilia.data, 2, covariance="tied", init=car.params).objective
    )


def test_a_prior_rescues_collapse_by_its_documented_formula():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=(50, 2)), np.full((25, 2), 9.0)]
    start = np.arange(75) >= 50
    with pytest.raises(jm.FitError, match="prior=True"):
        jm.fit(X, 2, init=start, spurious=None)
    fit = jm.fit(X, 2, prior=2)
    target = np.cov(X.T, bias=True) / 2
    assert_allclose(fit.covariances[1], 2 * target / 27, rtol=1e-6)
    assert fit.log_likelihood == pytest.approx(oracle.log_likelihood(fit.params, X))

    def penalised(vector):
        params = oracle.from_vector(vector, (2, 2))
        ratios = np.linalg.solve(params[2], target)
        return (
            oracle.log_likelihood(params, X)
            - (np.trace(ratios, 0, 1, 2) - np.log(np.linalg.det(ratios)) - 2).sum()
        )

    point = oracle.to_vector(fit.params)
    assert fit.objective == pytest.approx(penalised(point), abs=1e-6)
    hessian = oracle.finite_difference_hessian(penalised, point, np.full(11, 2e-5))
    assert_allclose(jm.information(fit).matrix, -hessian, rtol=1e-3, atol=1e-3)
    assert_allclose(jm.fit(X * [1e5, 1e-3], 2, prior=2).posterior, fit.posterior, atol=1e-8)
    assert jm.bootstrap(fit, 50, kind="nonparametric").n_failed == 0
