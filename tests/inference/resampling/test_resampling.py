from dataclasses import replace

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmix as jm
from jaxmix._arrays import pick
from jaxmix._core.sampling import draw_rows
from jaxmix._engine import tiling
from jaxmix._fitting.refits import setup_near
from jaxmix._inference.resampling import replicates, resamples
from jaxmix._input.new_rows import normal_population
from jaxmix._result.estimate import training_of
from jaxmix._search import batch


def figures(rates):
    return np.append(*rates)


def test_reference_allocation_rates(hemophilia, hemophilia_fit, iris, iris_fit):
    assert_allclose(
        figures(jm.allocation_rates(hemophilia_fit)), [0.9355, 0.9048, 0.9203], atol=1e-4
    )
    assert_allclose(figures(jm.allocation_rates(iris_fit)), [1, 0.9849, 0.9855, 0.9902], atol=1e-4)
    assert_allclose(
        figures(jm.true_allocation_rates(hemophilia_fit, hemophilia.target)), [0.9, 33 / 45, 0.8]
    )
    assert_allclose(
        figures(jm.true_allocation_rates(iris_fit, 7 - iris.target)), [1, 0.9, 1, 145 / 150]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "bias", "rmse"),
    [
        ("hemophilia_fit", "parametric", [0.046, 0.093, 0.075], [0.119, 0.190, 0.111]),
        ("hemophilia_fit", "nonparametric", [0.028, 0.126, 0.079], None),
        ("iris_fit", "parametric", [0, 0.013, 0.016, 0.010], [0, 0.035, 0.037, 0.016]),
        ("iris_fit", "nonparametric", [0, 0.033, 0.014, 0.015], None),
    ],
)
def test_reference_biases(name, kind, bias, rmse, request):
    found = jm.bootstrap(request.getfixturevalue(name), 6000, kind=kind).allocation
    # The references have 600 replicates, and so about three times our Monte Carlo error.
    slack = 3 * np.sqrt(1 + 10)
    assert np.all(np.abs(figures(found.bias) - bias) <= slack * figures(found.bias_se) + 5e-4)
    if rmse:
        assert np.all(np.abs(figures(found.rmse) - rmse) <= slack * figures(found.rmse_se) + 5e-4)
    assert_allclose(figures(found.corrected), figures(found.estimate) - figures(found.bias))
    assert figures(found.bias_matters).tolist() == [value > 0 for value in bias]


@pytest.mark.slow
def test_reference_bootstrap_errors_and_their_monte_carlo_error(hemophilia_fit):
    boots = [jm.bootstrap(hemophilia_fit, 600, seed=seed) for seed in range(20)]
    errors = np.array([boot.standard_errors.means for boot in boots])
    assert np.all(
        np.abs(errors.mean(0).ravel() - [0.040, 0.026, 0.046, 0.058]) < 3 * errors.std(0).ravel()
    )
    assert_allclose(
        errors.std(0), np.mean([boot.monte_carlo_error.means for boot in boots], 0), rtol=0.5
    )
    ends = np.array([boot.interval(0.9).low.means for boot in boots])
    assert_allclose(
        ends.std(0), np.mean([boot.interval_error(0.9).low.means for boot in boots], 0), rtol=0.5
    )


def test_replicates_of_ratings_keep_to_the_scale():
    ratings = np.random.default_rng(0).normal(3, 1.3, (75, 2)).round().clip([1, -9], [5, 5])
    fit = jm.fit(ratings, 1)
    training = training_of(fit)
    pool = resamples.resampler(fit, setup_near(training), "parametric", 0, rounded=True).draw(
        np.arange(20)
    )[0]
    centre, scale = training.problem.scaling
    drawn = np.asarray(pool.owned.values)[:20, :, :75].transpose(0, 2, 1) * scale + centre
    assert_allclose(drawn, drawn.round(), atol=1e-9)
    assert_allclose([drawn[..., 0].min(), *drawn.max((0, 1))], [1, 5, 5])
    assert drawn[..., 1].min() < ratings[:, 1].min()


def test_replicates_are_the_oracles_fits_to_the_drawn_samples(hemophilia_fit):
    training, boot = training_of(hemophilia_fit), jm.bootstrap(hemophilia_fit, 6, seed=3)
    source = resamples.resampler(hemophilia_fit, setup_near(training), "parametric", 3)
    pool, origins = source.draw(np.arange(6))
    errors = []
    for k in range(6):
        X = (
            np.asarray(pool.owned.values)[k, :, :75].T * training.problem.scaling.scale
            + training.problem.scaling.centre
        )
        params = oracle.em(hemophilia_fit.params, X, 600)
        assert_allclose(boot.replicates.means[k], params[1], atol=1e-4)
        shares = oracle.posterior(params, X)
        errors.append(
            shares.max(1).mean() - (shares.argmax(1) == np.asarray(origins)[k, :75]).mean()
        )
    assert boot.allocation.bias.overall == pytest.approx(np.mean(errors), abs=1e-4)
    assert boot.allocation.bias_se.overall == pytest.approx(stats.sem(errors), abs=1e-4)
    assert boot.allocation.rmse.overall == pytest.approx(
        np.sqrt(np.mean(np.square(errors))), abs=1e-4
    )


def test_draws_do_not_depend_on_tiles_threads_or_count(hemophilia_fit, monkeypatch):
    expected = jm.bootstrap(hemophilia_fit, 300, seed=1).replicates.means
    monkeypatch.setenv("JAXMIX_THREADS", "1")
    for module in (batch, resamples):
        monkeypatch.setattr(
            module,
            "choose_tiling",
            lambda *given: replace(tiling.choose_tiling(*given), lanes=4, capacity=32),
        )
    assert_allclose(
        jm.bootstrap(hemophilia_fit, 100, seed=1).replicates.means[:95], expected[:95], atol=1e-6
    )


def test_switched_labels_are_matched_back(iris_fit, monkeypatch):
    expected, refit = jm.bootstrap(iris_fit, 100), replicates._refit

    def rotated(*arguments):
        runs, *flags = refit(*arguments)
        return runs._replace(mixture=pick(runs.mixture, np.s_[:, [1, 2, 0]])), *flags

    monkeypatch.setattr(replicates, "_refit", rotated)
    switched = jm.bootstrap(iris_fit, 100)
    assert (expected.n_relabelled, switched.n_relabelled) == (0, 100)
    assert_array_equal(switched.replicates.covariances, expected.replicates.covariances)
    assert_allclose(
        figures(switched.allocation.bias), figures(expected.allocation.bias), atol=1e-12
    )


@pytest.mark.slow
def test_acceleration_does_not_leap_from_a_plateau_to_another_maximum(hemophilia_fit):
    fast, plain = (
        replicates.refit_resamples(hemophilia_fit, "nonparametric", range(4000), accelerate=choice)
        for choice in (True, False)
    )
    assert_array_equal(fast.status, plain.status)
    assert_allclose(
        *(each.mixture.proportions[plain.converged] for each in (fast, plain)), atol=0.01
    )


def test_drawn_rows_are_independent_standard_normals(x64):
    params = jm.Params(np.array([0.3, 0.7]), np.zeros((2, 3)), np.tile(np.eye(3), (2, 1, 1)))
    family, mixture = normal_population(params, "params")
    draw = jax.jit(lambda key: draw_rows(family, key, mixture, 1 << 18))
    values, origins = map(np.asarray, draw(jax.random.key(0)))
    assert all(stats.kstest(column, "norm").pvalue > 0.001 for column in values)
    assert stats.kstest((values**2).sum(0), "chi2", (3,)).pvalue > 0.001
    assert stats.binomtest(int((np.abs(values) > 3.5).sum()), values.size, 4.653e-4).pvalue > 0.001
    assert stats.binomtest(int(origins.sum()), len(origins), 0.7).pvalue > 0.001
    assert_allclose(np.corrcoef([*values, *values**2, origins]), np.eye(7), atol=0.01)


def test_further_starts_for_each_replicate_find_higher_maxima(monkeypatch):
    _, X, labels = oracle.random_problem(2, gap=1.2)
    close = jm.fit(X, 2, init=labels, spurious=None)
    refit, heights = replicates._refit, {1: [], 8: []}

    def recording(setup, pool, centre, starts, count):
        runs, *flags = refit(setup, pool, centre, starts, count)
        heights[starts] += list(np.where(runs.succeeded, runs.objective, -1e9))
        return runs, *flags

    monkeypatch.setattr(replicates, "_refit", recording)
    monkeypatch.setenv("JAXMIX_THREADS", "1")
    for starts in heights:
        replicates.refit_resamples(close, "parametric", range(200), starts=starts)
    gains = np.subtract(heights[8], heights[1])
    assert gains.min() >= 0 and (gains > 1e-4).sum() > 10


def test_failed_replicates_are_counted_and_reported():
    X = np.random.default_rng(0).normal(size=(75, 2))
    X[:4] += 15
    fit = jm.fit(X, 2)
    with pytest.warns(jm.FitWarning, match="replicates failed"):
        boot = jm.bootstrap(fit, 2000)
    # A replicate fails when the small component draws fewer than three rows.
    assert boot.n_failed / 2000 == pytest.approx(stats.binom.cdf(2, 75, 4 / 75), abs=0.03)
    assert len(boot.replicates.means) == 2000 - boot.n_failed == 2000 - sum(boot.failures.values())
    assert all(np.isfinite(field).all() for field in (*boot.standard_errors, *boot.allocation.bias))
    assert f"{boot.n_failed} failed" in str(boot)


def test_one_component_against_closed_forms_and_scipy():
    x = np.random.default_rng(0).exponential(size=75)
    fit, left_out = jm.fit(x, 1), jm.jackknife(jm.fit(x, 1))
    assert left_out.standard_errors.means.item() == pytest.approx(stats.sem(x))
    assert (fit.covariances - left_out.bias.covariances).item() == pytest.approx(x.var(ddof=1))
    weighted = jm.bootstrap(fit, 20_000, kind="weighted")
    assert weighted.standard_errors.means.item() == pytest.approx(np.sqrt(x.var() / 76), rel=0.02)
    boot = jm.bootstrap(fit, 20_000, kind="nonparametric")
    for method in ("percentile", "bca"):
        peer = stats.bootstrap(
            (x,), np.var, method=method, n_resamples=20_000, rng=np.random.default_rng(0)
        )
        assert_allclose(
            [end.covariances.item() for end in boot.interval(method=method)],
            peer.confidence_interval,
            rtol=0.03,
        )
    assert_allclose(boot.interval(0.9).high.means, np.quantile(boot.replicates.means, 0.95, axis=0))
    assert_allclose(
        boot.interval(method="normal").low.means, fit.means - 1.959964 * boot.standard_errors.means
    )
    assert_array_equal([end.proportions for end in boot.interval(method="bca")], [[1], [1]])


def test_the_jackknife_equals_fits_without_each_row(hemophilia, hemophilia_fit):
    left_out = jm.jackknife(hemophilia_fit)
    for row in (0, 40, 74):
        expected = oracle.em(hemophilia_fit.params, np.delete(hemophilia.data, row, 0), 500)
        assert_allclose(left_out.replicates.means[row], expected[1], atol=1e-6)


@pytest.mark.slow
def test_the_likelihood_ratio_test():
    rng = np.random.default_rng(0)
    settings = {"covariance": "tied", "replicates": 999, "starts": 6}
    two = jm.likelihood_ratio_test(oracle.random_problem(0, gap=4)[1], 1, **settings)
    assert two.p_value == 0.001 and two.n_failed == 0
    assert two.p_value_se == pytest.approx(stats.binom.std(999, 0.001) / 999)
    assert two.statistic == pytest.approx(
        2 * (two.alternative.log_likelihood - two.null.log_likelihood)
    )
    # Few starts search correlated columns less well, so the fresh data share the null's covariance.
    datasets = rng.multivariate_normal(two.null.means[0], two.null.covariances[0], (1000, 75))
    null, alternative = (
        jm.fit_many(datasets, g, covariance="tied", starts=6).log_likelihood for g in (1, 2)
    )
    assert stats.ks_2samp(2 * (alternative - null), two.replicates).pvalue > 0.01
