"""Families from a density, against SciPy, a direct optimiser and the built-in Poisson."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from family_cases import CLASSES, N, case, fitted, free_values
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

import jaxmix as jm
from jaxmix._families import kind_of
from jaxmix._families.density.density import cellwise
from jaxmix._families.density.standard import DENSITIES

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
POSITIVE = {"shape": "positive", "rate": "positive"}
TIMES = np.random.default_rng(0).gamma(np.where(CLASSES, 2, 14))
SCIPY = {
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "beta": stats.beta,
    "negative_binomial": lambda mu, size: stats.nbinom(size, size / (size + mu)),
    "zero_inflated_poisson": lambda rate, zeros: stats.rv_discrete(
        values=(k := np.arange(200), (1 - zeros) * stats.poisson.pmf(k, rate) + zeros * (k == 0))
    ),
}


def gamma_density(x, shape, rate):
    return jax.scipy.stats.gamma.logpdf(x, shape, scale=1 / rate)


GAMMA = jm.Distribution(gamma_density, POSITIVE)


@pytest.fixture(scope="module")
def own_gamma():
    return jm.fit(TIMES, 2, family=GAMMA)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["gamma, lognormal, beta", "negative binomial, zero-inflated poisson"]
)
def test_a_direct_optimiser_of_scipys_densities_ends_at_the_same_maximum(name):
    values = free_values(fitted(name))
    cuts = np.cumsum([each.size for each in values.values()])

    def at(logs):
        parts = zip(values.items(), np.split(logs, cuts[:-1]), strict=True)
        return {key: value * np.exp(part.reshape(value.shape)) for (key, value), part in parts}

    start = np.random.default_rng(0).uniform(-0.2, 0.2, cuts[-1])
    found = optimize.minimize(
        lambda logs: -case(name).row_heights(at(logs)).sum(),
        start,
        bounds=[(-0.5, 0.5)] * cuts[-1],
        tol=1e-13,
    )
    assert -found.fun == pytest.approx(fitted(name).log_likelihood, abs=1e-6)
    assert_allclose(found.x, 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCIPY)
def test_moments_and_draws_are_scipys(name):
    density, generator = DENSITIES[name], np.random.default_rng(1)
    keys = generator.integers(1 << 32, size=(2, 2048), dtype=np.uint32)
    for first, second in zip(
        10 ** generator.uniform(-0.5, 1.5, 6), generator.uniform(0.4, 0.95, 6), strict=True
    ):
        values = np.array([[np.log(first) if name == "lognormal" else first], [second]])
        reference = SCIPY[name](*values[:, 0])
        expected = [reference.mean(), reference.var()]
        assert_allclose(np.ravel(cellwise(density, "moments", *values)), expected, rtol=1e-9)
        assert_allclose(np.ravel(cellwise(density, "integrals", *values))[:3], [*expected, 1], 1e-3)
        (draws,) = cellwise(density, "drawn", *keys, *values)
        middle = reference.median()
        assert (draws <= middle).mean() == pytest.approx(reference.cdf(middle), abs=0.04)
        assert abs(draws.mean() - expected[0]) < 4 * np.sqrt(expected[1] / len(draws))


@pytest.mark.slow
def test_a_poisson_from_its_density_has_the_built_in_fit_and_errors():
    X = case("poisson").X
    poisson = jm.Distribution(
        lambda x, rate: x * jnp.log(rate) - rate - gammaln(x + 1), {"rate": "positive"}
    )
    own, built_in = (jm.fit(X, 2, family=family) for family in (poisson, "poisson"))
    assert own.bic == pytest.approx(built_in.bic, abs=1e-8)
    assert_allclose([own.parameters["rate"], own.means], [built_in.means] * 2, rtol=1e-5)
    found = jm.compare_information(own).standard_errors
    assert list(found) == ["hessian", "outer_product", "sandwich", "separated"]
    for method in ("hessian", "outer_product"):
        errors, expected = found[method], jm.standard_errors(built_in, method)
        assert_allclose([errors.parameters["rate"], errors.means], [expected.means] * 2, rtol=1e-4)
        assert_allclose(errors.proportions, expected.proportions, rtol=1e-4)
    with pytest.raises(jm.InputError, match=r"2\.5 at row 1, column 0 .* whole numbers"):
        own.predict([[1, 1], [2.5, 1]])


@pytest.mark.slow
def test_no_step_loses_from_any_start(own_gamma):
    generator = np.random.default_rng(2)
    for _ in range(4):
        shape, rate = np.exp(generator.uniform(-2, 3, (2, 2, 1)))
        start = own_gamma.params._replace(parameters={"shape": shape, "rate": rate})
        joint = stats.gamma.logpdf(TIMES, shape, scale=1 / rate) + np.log(
            start.proportions[:, None]
        )
        heights = [logsumexp(joint, 0).sum()]
        for steps in range(1, 9):
            fit = jm.fit(TIMES, 2, family=GAMMA, init=start, max_iter=steps, accelerate=False)
            heights.append(fit.log_likelihood)
        assert (np.diff(heights) > -1e-9).all() and heights[-1] > heights[0]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(own_gamma, unit):
    fit = jm.fit(TIMES * unit, 2, family=GAMMA)
    assert_allclose(fit.parameters["shape"], own_gamma.parameters["shape"], rtol=1e-5)
    assert_allclose(fit.means, fit.parameters["shape"] / fit.parameters["rate"], rtol=1e-9)


@pytest.mark.slow
def test_a_collapse_rests_on_the_normals_floor_and_is_flagged():
    X = np.r_[TIMES[:-1], 500]
    fit = jm.fit(X, 2, family=GAMMA, init=(X > 100) * 1)
    assert "variance is at its lower bound for component 1 in column 0" in " ".join(fit.warnings)
    assert fit.to_frame()["sd x0"][1] == pytest.approx(0.05, rel=0.01)
    errors = jm.standard_errors(fit).parameters["shape"]
    assert errors[0, 0] > 0 == errors[1, 0]
    # Two close rows make a higher maximum, which the search lists and passes over.
    X = np.r_[TIMES[:-2], 6, 6.0001]
    close = jm.fit(X, 3, family=GAMMA, init=np.r_[CLASSES[:-2], 2, 2])
    assert "may be spurious" in " ".join(close.warnings)
    assert jm.fit(X, 3, family=GAMMA).log_likelihood < close.log_likelihood


@pytest.mark.slow
def test_a_parameter_on_its_boundary_is_held_fixed():
    name = "negative binomial, zero-inflated poisson"
    X = np.random.default_rng(0).binomial(30, np.where(CLASSES, 0.5, 0.9), (2, N)).T * 1.0
    X[0, 0] = X[1, 1] = np.nan
    fit = jm.fit(X, 2, **case(name).options)
    assert "on the boundary for size of component 0" in " ".join(fit.warnings)
    assert fit.log_likelihood == pytest.approx(
        jm.fit(X, 2, family="poisson").log_likelihood, abs=1e-3
    )
    errors = jm.standard_errors(fit).parameters
    assert not errors["size"].any() and not errors["inflation"].any() and errors["mu"].all()


@pytest.mark.slow
def test_a_numpyro_class_is_taken_as_it_is(own_gamma):
    fit = jm.fit(TIMES, 2, family=numpyro.Gamma, init=CLASSES)
    assert fit.family is numpyro.Gamma
    assert fit.log_likelihood == pytest.approx(own_gamma.log_likelihood, abs=1e-8)
    assert fit.sample(4000).mean() == pytest.approx(TIMES.mean(), rel=0.06)
    for unfit in (numpyro.Wishart, numpyro.Uniform, numpyro.BinomialProbs):
        with pytest.raises(jm.InputError, match="cannot be a family"):
            jm.fit(TIMES, 2, family=unfit)


@pytest.mark.slow
def test_a_changed_function_is_never_served_an_old_program():
    table, settings = np.zeros(500), {"shift": 0.0}

    def density(x, mean):
        offset = settings["shift"] + jax.jit(lambda: jnp.asarray(table).sum())()
        return jax.scipy.stats.norm.logpdf(x, mean + offset)

    family, fits = jm.Distribution(density, {"mean": "real"}, support="real"), []
    fits.append(jm.fit(TIMES, 1, family=family))
    table = np.eye(500)[250]
    fits.append(jm.fit(TIMES, 1, family=family))
    assert_allclose([fit.parameters["mean"].item() for fit in fits], TIMES.mean() - np.arange(2))
    assert fits[0].score_samples(TIMES).sum() == pytest.approx(fits[0].log_likelihood)
    digests = {kind_of(family).density.digest}
    settings["shift"] = 1e-15
    assert kind_of(family).density.digest not in digests


def test_a_file_holds_no_code_and_knows_its_density(own_gamma, tmp_path):
    jm.save(own_gamma, path := tmp_path / "model.json")
    assert json.loads(path.read_text())["content"]["densities"] == {
        "custom": ["Custom", ["shape", "rate"]]
    }
    for copy in (jm.load(path, family=GAMMA), pickle.loads(pickle.dumps(own_gamma))):
        assert str(copy) == str(own_gamma)
        assert_allclose(copy.predict_proba(TIMES), own_gamma.posterior, atol=1e-12)
    with pytest.raises(jm.InputError, match=r"holds no code.*family="):
        jm.load(path)
    by_scale = jm.Distribution(lambda x, shape, rate: gamma_density(x, shape, 1 / rate), POSITIVE)
    with pytest.raises(jm.InputError, match="not the one that the model was fitted with"):
        jm.load(path, family=by_scale)


def test_without_draws_the_error_says_what_to_supply(own_gamma):
    for simulate in (
        jm.intervals,
        lambda fit: fit.sample(3),
        lambda fit: jm.information(fit, "expected"),
    ):
        with pytest.raises(jm.InputError, match=r"sample=.*nonparametric"):
            simulate(own_gamma)


@pytest.mark.parametrize(
    ("density", "options", "message"),
    [
        (lambda x, shape, rate: stats.gamma.logpdf(x, shape), {}, "cannot trace log_prob"),
        (lambda x, shape, rate: x if x > 0 else rate, {}, "jnp.where"),
        (lambda x, shape, rate: jnp.stack([x, rate]), {}, r"one number.*shape \(2,\)"),
        (lambda x, shape, rate: jnp.log(-shape) * x * rate, {}, "row 0, column 0.*is NaN"),
        (lambda x, shape, rate: jnp.log(rate) - rate * x, {}, "'shape' is NaN or always zero"),
        (gamma_density, {"start": lambda mean, variance: {"a": mean}}, "start must return a dict"),
        (gamma_density, {"support": (1, 0)}, "support must be"),
    ],
)
def test_a_faulty_density_is_named(density, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(TIMES, 2, family=jm.Distribution(density, POSITIVE, **options))


@pytest.mark.parametrize(
    ("family", "value"), [(GAMMA, -1), ("gamma", 0), ("beta", 1), ("negative_binomial", 0.5)]
)
def test_a_value_outside_the_support_is_refused_with_its_place(family, value):
    X = np.full((9, 2), 3.0 if family == "negative_binomial" else 0.25)
    X[7, 1] = value
    with pytest.raises(jm.InputError, match=f"has {value} at row 7, column 1"):
        jm.fit(X, 2, family=family)


def test_overdispersed_counts_get_a_hint_and_poisson_counts_do_not():
    rates = np.where(CLASSES, 3.0, 20)[:, None] * np.ones(2)
    for seed in range(5):
        generator = np.random.default_rng(seed)
        X = generator.poisson(
            rates * np.c_[np.ones(N), generator.gamma(2, 0.5, N) if seed else np.ones(N)]
        )
        hints = [w for w in jm.fit(X, 2, family="poisson").warnings if "negative_binomial" in w]
        assert len(hints) == (seed > 0)
