import pickle

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmix as jm
from jaxmix._input.options import checked_options
from jaxmix._input.posing import pose
from jaxmix._input.samples import read_sample
from jaxmix._search.run import search_problems

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def test_reference_maxima_from_the_known_classes(iris_fit, hemophilia_fit):
    assert iris_fit.log_likelihood == pytest.approx(-180.18548, abs=1e-5)
    assert hemophilia_fit.log_likelihood == pytest.approx(77.03046, abs=1e-5)
    assert (iris_fit.sizes.tolist(), hemophilia_fit.sizes.tolist()) == ([50, 45, 55], [39, 36])
    assert iris_fit.bic == pytest.approx(2 * 180.18548 + 44 * np.log(150), abs=1e-4)
    assert iris_fit.aic == pytest.approx(2 * 180.18548 + 88, abs=1e-4)
    assert iris_fit.icl == pytest.approx(iris_fit.bic - 2 * np.log(iris_fit.posterior.max(1)).sum())


def test_the_papers_stamp_maximum(stamps_fit):
    assert stamps_fit.log_likelihood == pytest.approx(1531.2709, abs=1e-4)
    assert stamps_fit.sizes.tolist() == [150, 156, 45, 61, 52, 15, 6]


@pytest.mark.slow
def test_default_search_on_every_seed(iris, hemophilia):
    for seed in range(20):
        assert jm.fit(iris.data, 3, seed=seed).log_likelihood == pytest.approx(-180.185, abs=1e-3)
        assert jm.fit(hemophilia.data, 2, seed=seed).log_likelihood == pytest.approx(
            77.030, abs=1e-3
        )


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_default_search_on_stamps_does_not_collapse(stamps):
    for seed in range(20):
        fit = jm.fit(stamps, 7, seed=seed)
        assert 1535.95 <= fit.log_likelihood < 1550
        assert np.sqrt(fit.covariances.min()) > 3e-4  # the data are rounded to .001


@pytest.mark.slow
def test_the_catalogue_of_maxima(hemophilia):
    fit = jm.fit(hemophilia.data, 2, starts=3000)
    heights = [maximum.objective for maximum in fit.maxima]
    assert heights == sorted(heights, reverse=True)
    assert sum(m.hits for m in fit.maxima) + fit.starts.collapsed + fit.starts.empty == 3000
    above = [m for m in fit.maxima if m.objective > 77.031]
    assert len(above) > 10 and all(m.spurious for m in above)
    assert {82.53, 78.69} <= {round(m.objective, 2) for m in above}
    genuine = {round(m.objective, 2): sorted(m.sizes) for m in fit.maxima if not m.spurious}
    for height, sizes in {
        77.03: [36, 39],
        76.82: [14, 61],
        75.17: [29, 46],
        73.54: [18, 57],
    }.items():
        assert genuine[height] == sizes
    top = fit.at_maximum(0)
    assert top.log_likelihood == pytest.approx(
        oracle.log_likelihood(top.params, hemophilia.data), abs=1e-5
    )
    assert "spurious" in " ".join(top.warnings)
    assert jm.fit(hemophilia.data, 2, starts=3000, spurious=None).objective == pytest.approx(
        heights[0]
    )
    assert jm.fit(
        hemophilia.data, 2, starts=3000, spurious=jm.SpuriousRule(rows=8)
    ).objective == pytest.approx(82.53, abs=0.01)


@pytest.mark.parametrize(
    ("rows", "sd", "distance"),
    [(40, 0.03, 0), (20, 0.01, 3), (15, 0.02, 2), (6, 1, 12), (6, 0.1, 10)],
    ids=["tight within", "tight beside", "few and tight", "small and far", "small, tight and far"],
)
def test_real_tight_or_small_clusters_are_found(rows, sd, distance):
    rng = np.random.default_rng(rows)
    truth = np.arange(160) < rows
    datasets = rng.normal(size=(10, 160, 2))
    datasets[:, truth] = datasets[:, truth] * sd + [distance, 0]
    assert max(jm.apparent_error(fit, truth) for fit in jm.fit_many(datasets, 2)) < 0.035


def test_units_origin_and_column_order_do_not_matter(iris):
    fit = jm.fit(iris.data, 3)
    for changed in (
        iris.data * [1e6, 1e-6, 1, 1],
        iris.data + np.array([0, 1e7, 0, 0]),
        iris.data[:, [2, 0, 3, 1]],
    ):
        other = jm.fit(changed, 3)
        assert_array_equal(other.labels, fit.labels)
        assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)


@pytest.mark.parametrize(
    ("shift", "covariance"),
    [([1e8, 0], "full"), ([1e8, 1e8], "full"), ([1e8, 0], "tied"), ([1e4, 0], "full")],
)
def test_very_distant_clusters_get_the_right_variances(shift, covariance):
    truth = np.arange(75) >= 40
    X = np.random.default_rng(0).normal(size=(75, 2)) + np.outer(truth, shift)
    expected = oracle.m_step(np.eye(2)[truth.astype(int)], X, covariance)
    fit = jm.fit(X, 2, covariance=covariance)
    assert_allclose(fit.covariances, expected[2], atol=1e-6)
    assert fit.log_likelihood == pytest.approx(oracle.log_likelihood(fit.params, X), abs=1e-5)
    if shift == [1e8, 1e8]:
        textbook = np.sqrt(np.diagonal(expected[2], 0, 1, 2) / [[40], [35]])
        assert_allclose(jm.standard_errors(fit).means, textbook, rtol=1e-5)
        assert_allclose(jm.bootstrap(fit, 500).standard_errors.means, textbook, rtol=0.15)


def test_near_clusters_are_told_apart_beside_a_very_distant_one():
    truth = np.arange(75) // 25
    X = np.random.default_rng(1).normal(size=75) + np.array([0, 10, 1e8])[truth]
    assert_array_equal(jm.fit(X, 3).labels, truth)


def test_input_types_are_as_accurate_as_float64(iris):
    whole = np.round(iris.data * 10) + 10_000
    expected = jm.fit(whole, 3)
    for X in (
        whole.astype(np.int32),
        whole.astype(np.float32),
        whole.tolist(),
        jax.numpy.asarray(whole),
    ):
        assert_allclose(jm.fit(X, 3).covariances, expected.covariances, rtol=1e-12)


def test_results_describe_the_returned_parameters():
    for seed in range(6):
        X = oracle.random_problem(seed, gap=1.5)[1]
        for options in ({}, {"max_iter": 3 + seed}, {"method": "cem"}):
            fit = jm.fit(X, 2, starts=12, **options)
            assert_array_equal(fit.labels, fit.predict(X))
            assert_allclose(fit.posterior, oracle.posterior(fit.params, X), atol=1e-10)
            assert fit.log_likelihood == pytest.approx(
                oracle.log_likelihood(fit.params, X), abs=1e-8
            )
            assert fit.score_samples(X).sum() == pytest.approx(fit.log_likelihood, abs=1e-8)
            assert fit.means[0, 0] <= fit.means[1, 0]
        assert fit.objective == pytest.approx(
            oracle.log_joint(fit.params, X).max(1).sum(), abs=1e-8
        )


def test_one_component_is_the_sample_mean_and_covariance(hemophilia):
    fit = jm.fit(hemophilia.data, 1)
    assert_allclose(fit.means[0], hemophilia.data.mean(0), rtol=1e-12)
    assert_allclose(fit.covariances[0], np.cov(hemophilia.data.T, bias=True), rtol=1e-12)
    assert fit.warnings == ()


def test_plain_em_is_the_textbook_sequence_and_keeps_the_starts_order():
    params, X, _ = oracle.random_problem(4, gap=1)
    start = jm.Params(*(field[::-1] for field in params))
    with pytest.warns(jm.FitWarning, match="did not converge"):
        fit = jm.fit(X, 2, init=start, accelerate=False, max_iter=7)
    assert (fit.n_iter, fit.converged) == (7, False)
    for actual, expected in zip(fit.params, oracle.em(start, X, 7), strict=True):
        assert_allclose(actual, expected, rtol=1e-10)


def test_acceleration_reaches_plain_ems_maximum_in_fewer_steps(
    hemophilia, hemophilia_fit, tied_fit
):
    # An eager leap takes this start to the higher maximum at 75.03, which EM does not reach.
    assert tied_fit.log_likelihood == pytest.approx(73.4808, abs=1e-4)
    datasets = [hemophilia_fit.sample(75, seed) for seed in range(150)]
    fast, plain = (
        jm.fit_many(datasets, 2, init=hemophilia_fit.params, accelerate=on) for on in (True, False)
    )
    assert np.ma.abs(fast.log_likelihood - plain.log_likelihood).max() < 1e-4
    assert fast.n_iter.mean() < plain.n_iter.mean() / 2.5


@pytest.mark.parametrize("init", ["kmeans++", "random", "partition", "short", "ward", "hybrid"])
def test_each_strategy_finds_clear_clusters(init):
    _, X, labels = oracle.random_problem(5, gap=5)
    assert jm.apparent_error(jm.fit(X, 2, init=init, starts=30), labels) == 0


def test_a_seed_fixes_the_starts_whatever_their_number(hemophilia):
    few, more, other = (
        search_problems([pose(read_sample(hemophilia.data), checked_options(2, starts=k, seed=s))])[
            0
        ].found.runs
        for k, s in [(30, 1), (700, 1), (30, 2)]
    )
    assert_allclose(few.mixture.means, more.mixture.means[:30], atol=1e-9)
    assert not np.allclose(few.objective, other.objective)


def test_a_lone_hit_is_warned_of(iris):
    fits = [jm.fit(iris.data, 3, starts=3, init="random", seed=seed) for seed in range(4)]
    seed = next(seed for seed, fit in enumerate(fits) if all(m.hits == 1 for m in fit.maxima))
    with pytest.warns(jm.FitWarning, match="only one start"):
        jm.fit(iris.data, 3, starts=3, init="random", seed=seed)


def test_samples_follow_the_fit(hemophilia_fit):
    X, labels = hemophilia_fit.sample(200_000, seed=1, return_labels=True)
    for actual, expected in zip(
        oracle.m_step(np.eye(2)[labels], X), hemophilia_fit.params, strict=True
    ):
        assert_allclose(actual, expected, atol=3e-3)


def test_far_rows_and_priors_give_finite_posteriors(hemophilia_fit):
    assert_allclose(hemophilia_fit.predict_proba([[1e3, -1e3], [1e200, 1e200]]).sum(1), 1)
    assert_array_equal(hemophilia_fit.predict_proba([[0, 0]], priors=[0, 1]), [[0, 1]])


def test_the_callers_settings_and_array_are_left_alone(hemophilia):
    X = hemophilia.data.copy()
    fit = jm.fit(X, 2)
    assert_array_equal(X, hemophilia.data)
    X[:] = 0
    assert fit.sizes.tolist() == [36, 39]
    assert jax.numpy.ones(1).dtype == np.float32
    assert_array_equal(pickle.loads(pickle.dumps(fit)).maxima[0].sizes, fit.maxima[0].sizes)


def test_progress_is_reported(hemophilia, capsys):
    calls = []
    jm.fit(hemophilia.data, 2, starts=2000, progress=lambda *counts: calls.append(counts))
    assert len(calls) > 2 and calls == sorted(calls) and calls[-1] == (2000, 2000)
    assert capsys.readouterr().err == ""
    jm.fit(hemophilia.data, 2, progress=True)
    assert "starts" in capsys.readouterr().err
