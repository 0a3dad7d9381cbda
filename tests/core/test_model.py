"""What follows from the table of parameters, for every kind of model; and a family of one class."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from family_cases import CLASSES, SIZES, N, case
from numpy.testing import assert_allclose
from scipy import stats

import jaxmix as jm
from jaxmix._arrays import pick
from jaxmix._core.model.domain import POSITIVE
from jaxmix._core.posteriors import log_joints, log_totals
from jaxmix._families.density.density import Density
from jaxmix._families.density.standard import DENSITIES
from jaxmix._input.new_rows import checked_mixture
from jaxmix._input.options import checked_options
from jaxmix._input.posing import pose
from jaxmix._input.samples import read_with_options
from jaxmix._records.mixture import Moments

RNG = np.random.default_rng(0)
TERMS = RNG.normal(3, 2, (N, 2))
RESPONSES = np.c_[RNG.poisson(3, N), RNG.normal(5, 9, N), RNG.binomial(SIZES, 0.4)]
MODELS = {
    name: case(name)[:2] for name in ("t", "noise", "exponential", "multinomial", "mixed")
} | {
    "logit": (case("noise").X, {"noise": True, "covariates": TERMS, "covariance": "EEV"}),
    "lines": (
        RESPONSES,
        {"family": ["poisson", "normal", "binomial"], "trials": SIZES, "predictors": TERMS},
    ),
}


@pytest.fixture(params=MODELS)
def model(request):
    """A problem with three components, and parameters for it in working units, unfitted."""
    X, options = MODELS[request.param]
    sample, keywords = read_with_options(X, options, 3)
    problem, rng = pose(sample, checked_options(3, **keywords)), np.random.default_rng(1)
    width = problem.family.width
    roots = rng.normal(size=(3, width, 2 * width))
    moments = Moments(np.array([0.2, 0.3, 0.5]), rng.random((3, width)), roots @ roots.mT)
    mixture = problem.family.from_moments(moments)
    if mixture.membership is not None:
        mixture = mixture._replace(membership=rng.normal(size=mixture.membership.shape))
    return problem, mixture


def heights(problem, mixture):
    return log_totals(log_joints(problem.family, mixture, problem.sample.values), N)


def test_every_coordinate_has_a_name_of_its_own_and_moves_the_parameters(model, x64):
    problem, mixture = model
    names, units = problem.chart.describe(problem.scaling)
    assert len(set(names)) == len(units) == problem.chart.size and (units > 0).all()
    slopes = jax.jit(jax.jacfwd(problem.chart.around(jax.device_put(mixture))))(
        np.zeros(len(names))
    )
    stacked = np.concatenate([leaf.reshape(-1, len(names)) for leaf in jax.tree.leaves(slopes)])
    assert np.linalg.matrix_rank(stacked) == len(names)


def test_working_units_and_the_users_give_one_likelihood(model):
    problem, mixture = model
    rows = problem.data().values.T[:N]
    working = log_totals(log_joints(problem.family, mixture, rows), N).sum()
    in_user_units = heights(problem, problem.to_user(mixture)).sum()
    assert problem.user_objective(working / N) == pytest.approx(in_user_units, rel=1e-10)


def test_parameters_come_back_whole_from_what_users_see(model):
    problem, table = model[0], model[0].family.table
    shown = table.to_params(problem.to_user(model[1]))
    again = checked_mixture(problem.family, shown, "init", 3, problem.options.noisy)
    again = table.to_params(again._replace(proportions=model[1].proportions))
    for entry in table.entries(problem.options.n_origins):
        assert entry.of(again) == pytest.approx(entry.of(shown), rel=1e-12), entry


def test_relabelling_changes_no_likelihood(model):
    problem, mixture = model[0], model[0].to_user(model[1])
    order = np.r_[2, 0, 1, 3][: len(mixture.proportions)]
    relabelled = problem.family.membership.relabelled(mixture, order)
    assert_allclose(heights(problem, relabelled), heights(problem, mixture), 1e-10, 1e-12)
    assert_allclose(relabelled.means, pick(mixture, order).means)
    assert relabelled.membership is None or not relabelled.membership[0].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
def test_the_family_in_the_docs_needs_only_its_class(monkeypatch, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    names = {"Density": Density, "POSITIVE": POSITIVE, "jax": jax, "jnp": jnp}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    monkeypatch.setitem(DENSITIES, "weibull", names["Weibull"]())
    x = np.random.default_rng(2).weibull(4, N) * (1 + 19 * CLASSES)
    fit = jm.fit(x, 2, family="weibull", init=CLASSES)
    for i in range(2):  # they hardly overlap
        shape, _, scale = stats.weibull_min.fit(x[i == CLASSES], floc=0)
        assert_allclose([own[i, 0] for own in fit.parameters.values()], [shape, scale], rtol=0.02)
    # The large-sample variance of a Weibull's shape is 6 shape^2 / (pi^2 n).
    expected = fit.parameters["shape"] * np.sqrt(6 / (N / 2)) / np.pi
    assert_allclose(jm.standard_errors(fit).parameters["shape"], expected, rtol=0.15)
    jm.save(fit, tmp_path / "model.json")
    assert str(jm.load(tmp_path / "model.json")) == str(fit) and "Weibull mixture" in str(fit)
    assert fit.sample(4000).mean() == pytest.approx(x.mean(), rel=0.05)
