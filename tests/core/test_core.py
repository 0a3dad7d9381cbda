from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxmix as jm
from jaxmix import core
from jaxmix._core.linalg import eigh, inverse_and_log_det
from jaxmix._core.numerics import argmax_over_components, log_of_normal, softmax_over_components
from jaxmix._core.rows import Features

pytestmark = pytest.mark.usefixtures("x64")


def assert_same_params(actual, expected, tol=1e-10):
    for one, other in zip(actual, expected, strict=True):
        assert_allclose(one, other, rtol=tol, atol=tol)


@pytest.mark.parametrize("proportions", ["free", "equal"])
@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
def test_steps_match_the_textbook(covariance, proportions):
    options = {"covariance": covariance, "proportions": proportions}
    steps = jax.jit(
        lambda *given: (core.em_step(*given, **options), core.cem_step(*given, **options))
    )
    for seed in range(5):
        _, X, labels = oracle.random_problem(seed, p=3, g=3)
        start = oracle.m_step(np.eye(3)[labels], X, covariance)
        (soft, em_info), (hard, cem_info) = steps(jm.Params(*start), X)
        joint, equal = oracle.log_joint(start, X), proportions == "equal"
        assert_same_params(soft, oracle.em(start, X, 1, covariance, equal))
        assert_same_params(hard, oracle.m_step(np.eye(3)[joint.argmax(1)], X, covariance, equal))
        assert_allclose(em_info.objective, oracle.log_likelihood(start, X), rtol=1e-12)
        assert_allclose(cem_info.objective, joint.max(1).sum(), rtol=1e-12)


def test_the_two_half_steps_and_weights():
    params, X, _ = oracle.random_problem(0)
    counts = np.random.default_rng(0).integers(0, 4, len(X))
    repeated, shares = np.repeat(X, counts, axis=0), jax.jit(core.e_step)(jm.Params(*params), X)
    assert_allclose(shares, oracle.posterior(params, X), atol=1e-13)
    assert_same_params(
        jax.jit(core.m_step)(shares, X, weights=counts), oracle.em(params, repeated, 1)
    )
    weighted = jax.jit(core.log_likelihood)(jm.Params(*params), X, weights=counts)
    assert_allclose(weighted, oracle.log_likelihood(params, repeated))


def test_cem_breaks_ties_toward_the_lowest_index():
    X = np.array([[-2.0], [-1.0], [0.0], [1.0], [2.0]])
    for means in ([[-1.0], [1.0]], [[1.0], [-1.0]]):
        start = jm.Params(np.full(2, 0.5), np.array(means), np.ones((2, 1, 1)))
        assert_array_equal(jax.jit(core.cem_step)(start, X)[1].counts, [3, 2])


def test_failure_is_a_status_that_spares_the_other_lanes():
    params, X, _ = oracle.random_problem(1)
    far = (params[0], params[1] + [[0], [1e4]], params[2])
    flat = (*params[:2], params[2] * np.array([1, 0])[:, None, None])
    batch = jm.Params(*map(np.stack, zip(params, far, flat, strict=True)))
    following, info = jax.jit(jax.vmap(core.em_step, (0, None)))(batch, X)
    assert info.status.tolist() == [0, core.Status.EMPTY, core.Status.COLLAPSED]
    assert_same_params([field[0] for field in following], oracle.em(params, X, 1))


def test_gradients_are_the_papers_scores_and_pass_through_a_step():
    params, X, _ = oracle.random_problem(2)
    slopes = jax.jit(jax.grad(core.log_likelihood))(jm.Params(*params), X)
    assert_allclose(slopes.means.ravel(), oracle.scores(params, X).sum(0)[1:5], rtol=1e-9)
    through = jax.jit(
        jax.grad(lambda X: core.em_step(jm.Params(*params), X)[0].covariances[0, 0, 1])
    )(X)
    nudge = np.zeros_like(X)
    nudge[3, 1] = 1e-6
    ends = [oracle.em(params, X + sign * nudge, 1)[2][0, 0, 1] for sign in (1, -1)]
    assert_allclose(through[3, 1], (ends[0] - ends[1]) / 2e-6, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("code", oracle.CODES)
def test_em_never_lowers_the_likelihood_or_leaves_the_model(code):
    step = partial(core.em_step, covariance=code)

    def path(params, X):
        def advance(params, _):
            following, info = step(params, X)
            return following, (info.objective, following.covariances)

        return jax.lax.scan(advance, params, length=40)[1]

    problems = [oracle.random_problem(seed, 120, 3, 3, gap=1.2) for seed in range(6)]
    starts = jm.Params(*map(np.stack, zip(*(params for params, _, _ in problems), strict=True)))
    heights, covariances = jax.jit(jax.vmap(path))(starts, np.stack([X for _, X, _ in problems]))
    # The start lies outside the model, so the first step may go down.
    assert np.diff(heights[:, 1:]).min() > -1e-9
    assert (
        max(oracle.constraint_violation(code, S) for S in np.reshape(covariances, (-1, 3, 3, 3)))
        < 1e-9
    )


def test_strict_promotion_and_single_precision():
    params, X, _ = oracle.random_problem(3)
    single = jax.tree.map(np.float32, (jm.Params(*params), X))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        following, _ = jax.jit(core.em_step)(*single)
    assert following.means.dtype == jnp.float32
    assert_same_params(following, oracle.em(params, X, 1), 1e-4)


def test_the_vector_log_is_accurate():
    x = np.concatenate([np.linspace(1, 64, 100_001), np.geomspace(1e-300, 1e300, 1001)])
    assert_allclose(jax.jit(log_of_normal)(x), np.log(x), rtol=5e-16)


@pytest.mark.parametrize("p", [1, 2, 8, 9])
def test_inverses_on_both_sides_of_the_crossover(p):
    matrices = oracle.random_problem(p, p=p, g=4)[0][2]
    inverse, log_det = jax.jit(inverse_and_log_det)(np.concatenate([matrices, -matrices[:1]]))
    assert_allclose(inverse[:4], np.linalg.inv(matrices), rtol=1e-9, atol=1e-12)
    assert_allclose(log_det[:4], np.linalg.slogdet(matrices)[1], atol=1e-12)
    assert not np.isfinite(log_det[4])


@pytest.mark.parametrize("p", [2, 9, 30])
def test_inverses_on_the_host_are_numpys_in_any_units(p):
    matrices, units = oracle.random_problem(p, p=p, g=4)[0][2], np.logspace(-40, 40, p)
    inverse, log_det = inverse_and_log_det(matrices * np.outer(units, units))
    assert_allclose(inverse * np.outer(units, units), np.linalg.inv(matrices), 1e-8, 1e-10)
    assert_allclose(log_det, np.linalg.slogdet(matrices)[1], atol=1e-9)


@pytest.mark.parametrize(("k", "n"), [(3, 32), (6, 160), (15, 224), (10, 512)])
def test_few_features_give_the_plain_products(k, n):
    rng = np.random.default_rng(n)
    table, coefficients, tau = (rng.normal(size=shape) for shape in ((k, n), (3, k), (3, n)))
    features = Features(jnp.asarray(table)).kept(own=True)
    assert type(features) is not Features
    joints, sums = jax.jit(lambda own: (own.times(coefficients), own.sums(tau)))(features)
    assert_allclose(joints, coefficients @ table, atol=1e-12)
    assert_allclose(sums, tau @ table.T, atol=1e-12)


@pytest.mark.slow
def test_information_under_vmap_matches_the_fits():
    datasets = np.stack([oracle.random_problem(seed, 300, gap=3)[1] for seed in range(3)])
    fits = jm.fit_many(datasets, 2, starts=6)

    def errors(params, X):
        return core.standard_errors(params, core.information(params, X, method="sandwich"))

    batched, definite = jax.jit(jax.vmap(errors))(fits.params, datasets)
    assert definite.all()
    for i, fit in enumerate(fits):
        assert_same_params(
            [field[i] for field in batched], jm.standard_errors(fit, "sandwich"), 1e-8
        )
    flat, definite = jax.jit(core.standard_errors)(fits[0].params, np.ones((11, 11)))
    assert not definite and np.isinf(flat.means).all()


def test_wrong_shapes_and_options_are_named():
    params, X, _ = oracle.random_problem(0)
    with pytest.raises(jm.InputError, match="Params must have shapes"):
        core.em_step(jm.Params(*params), X[:, :1])
    with pytest.raises(jm.InputError, match="'tied'"):
        core.em_step(jm.Params(*params), X, covariance="shared")


@pytest.mark.parametrize("p", [3, 12])
def test_decompositions_and_their_derivatives_under_vmap(x64, p):
    roots = np.random.default_rng(p).normal(size=(4, 5, p, 2 * p))

    def summary(root, inverse, decompose):
        matrices = root @ root.mT
        (precisions, log_dets), (values, vectors) = inverse(matrices), decompose(matrices)
        return (precisions**2).sum() + log_dets.sum() + (values**2 * vectors[:, 0] ** 2).sum()

    def plain_inverse(matrices):
        return jnp.linalg.inv(matrices), jnp.linalg.slogdet(matrices)[1]

    ours, plain = (
        jax.jit(jax.vmap(jax.value_and_grad(lambda root, pair=pair: summary(root, *pair))))(roots)
        for pair in ((inverse_and_log_det, eigh), (plain_inverse, jnp.linalg.eigh))
    )
    for actual, expected in zip(ours, plain, strict=True):
        assert_allclose(actual, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("g", [10, 11, 43])
def test_posteriors_of_many_components_are_scipys_wherever_the_greatest_lies(g):
    joint = np.random.default_rng(g).normal(size=(g, g + 1)) + 900 * np.eye(g, g + 1)
    joint[[3, -1], -1] = 7

    @jax.jit
    def everything(joint):
        slopes = jax.grad(lambda at: softmax_over_components(at)[1].sum())(joint)
        return softmax_over_components(joint), slopes, argmax_over_components(joint)[0]

    (posterior, totals), slopes, winners = everything(joint)
    assert_allclose([posterior, slopes], [special.softmax(joint, 0)] * 2, atol=1e-14)
    assert_allclose(totals, special.logsumexp(joint, 0), rtol=1e-14)
    assert_array_equal(winners, np.eye(g)[joint.argmax(0)].T)
