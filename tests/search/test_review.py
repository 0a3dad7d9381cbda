"""Large searches: their repair, their stop where the partition is clear, and rare clusters."""

import numpy as np
import oracle
import pytest
from test_search import blobs, height_from

import jaxmix as jm
from jaxmix._core.posteriors import log_joints
from jaxmix._input.options import checked_options
from jaxmix._input.posing import pose
from jaxmix._input.samples import read_sample
from jaxmix._result.estimate import training_of
from jaxmix._search import run
from jaxmix._search.batch import Pool, Setup
from jaxmix._search.review.exchanges import reviewed

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxmix.FitWarning"),
    pytest.mark.usefixtures("optimised"),
]


def review_of(X, labels, **options):
    """The review of the fit after a step from these groups, and each new start's partition."""
    training = training_of(jm.fit(X, labels.max() + 1, init=labels, max_iter=1, **options))
    problem, fit = training.problem, training.problem.to_working(training.mixture)
    review = reviewed(Setup(problem.options, problem.layout), Pool.of(problem), 0, fit)
    joints = [log_joints(problem.family, problem.to_user(start), X) for start in review.starts]
    return review, [np.hstack([joint.argmax(0) for _, joint in each]) for each in joints]


def with_rare_cluster(p, size, seed):
    """Three clusters of 10,000 rows, and a small one that lies 6 SDs from the first."""
    X, classes = blobs([10_000] * 3, p, 12 / np.sqrt(p), seed)
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=p)
    centre = X[classes == 0].mean(0) + 6 * direction / np.linalg.norm(direction)
    return np.r_[X, centre + rng.normal(size=(size, p))], np.r_[classes, np.full(size, 3)]


@pytest.mark.parametrize("seed", range(3))
def test_one_review_mends_several_faults_and_passes_the_true_partition(seed):
    X, classes = blobs([300] * 9, 6, 6, seed)
    review, starts = review_of(X, classes)
    assert review.clear and review.complete and not starts
    # Two pairs of clusters are joined, and two other clusters are each cut in two.
    faulty, odd = np.where(classes < 4, classes // 2 * 2, classes), np.arange(len(X)) % 2 == 1
    faulty[(classes == 4) & odd], faulty[(classes == 5) & odd] = 1, 3
    review, (both, one) = review_of(X, faulty)
    assert not review.clear and not review.complete
    assert jm.apparent_error(both, classes) < 0.01 < jm.apparent_error(one, classes)


def test_the_halves_of_a_cluster_are_merged_though_each_is_the_nearest_to_a_larger_one():
    classes = np.repeat(np.arange(5), [600, 900, 900, 300, 300])
    centres = np.array([[0, 0], [-10, 0], [10, 0], [0, 40], [8, 40]])
    X = centres[classes] + np.random.default_rng(0).normal(size=(3000, 2))
    faulty = np.where((classes == 0) & (X[:, 0] > 0), 4, np.minimum(classes, 3))
    assert jm.apparent_error(review_of(X, faulty)[1][0], classes) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p"), [(400, 1), (4000, 3), (1000, 30)])
def test_chance_does_not_make_one_cluster_look_like_two(n, p):
    for seed in range(10):
        assert review_of(*blobs([n, n], p, 20, seed))[0].complete


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"covariance": "VEI"}, {"family": "gamma"}], ids=str)
def test_a_spare_component_is_not_clear(options):
    classes = np.arange(6000) // 3000
    X = np.random.default_rng(0).gamma(30 + 200 * classes[:, None], size=(6000, 4))
    halved = np.where((classes == 0) & (X[:, 0] > 30), 2, classes)
    assert not review_of(X, halved, **options)[0].clear


def test_too_few_rows_for_a_covariance_show_nothing():
    few = review_of(*blobs([100, 100], 40, 10))[0]
    assert not few.clear and not few.complete


@pytest.mark.slow
@pytest.mark.parametrize(("p", "covariance"), [(4, "full"), (4, "tied"), (12, "diag")])
def test_a_rare_cluster_beside_a_large_one_survives_the_subsample(p, covariance, monkeypatch):
    monkeypatch.setattr(run, "SUBSAMPLE_ROWS", 1000)
    for seed in range(3):
        X, classes = with_rare_cluster(p, 30, seed)
        start = oracle.m_step(np.eye(4)[classes], X, covariance)
        height = oracle.log_likelihood(oracle.em(start, X, 10, covariance), X)
        fit = jm.fit(X, 4, covariance=covariance)
        assert fit.log_likelihood > height - 0.01 and not fit.warnings


@pytest.mark.slow
def test_a_rare_cluster_is_taken_out_of_the_noise(monkeypatch):
    monkeypatch.setattr(run, "SUBSAMPLE_ROWS", 1000)
    rng, (X, classes) = np.random.default_rng(0), blobs([14_000, 14_000, 30], 4, 12, 1)
    X, classes = np.r_[X, rng.uniform(-40, 40, (2000, 4))], np.r_[classes, np.full(2000, 3)]
    expected = jm.fit(X, 3, noise=True, init=np.where(classes == 3, -1, classes))
    assert jm.fit(X, 3, noise=True).log_likelihood > expected.log_likelihood - 0.01


def test_an_answer_that_a_class_gives_only_outside_the_subsample_keeps_its_chance(monkeypatch):
    monkeypatch.setattr(run, "SUBSAMPLE_ROWS", 500)
    rng, classes = np.random.default_rng(0), np.arange(6000) % 2
    chances = np.where(np.arange(16) % 2 == classes[:, None], 0.001, 0.7)
    X = 1 * (rng.random(chances.shape) < chances)
    expected = jm.fit(X, 2, family="categorical", init=classes).log_likelihood
    for options in ({}, {"starts": 12}):
        assert jm.fit(X, 2, family="categorical", **options).log_likelihood > expected - 0.01


def test_a_large_clear_search_stops_at_once_and_does_not_warn():
    X, classes = blobs([400] * 30, 16, 2)
    fit = jm.fit(X, 30, covariance="diag")
    assert jm.apparent_error(fit, classes) < 0.005
    assert fit.starts.independent <= 3 and fit.starts.total < 10 and not fit.warnings


@pytest.mark.slow
def test_whole_covariances_with_few_rows_each_reach_the_fit_from_the_classes():
    X, classes = blobs([1000] * 10, 40, 0.7)
    fit = jm.fit(X, 10)
    assert fit.log_likelihood > height_from(classes, X) - 1 and not fit.warnings
    assert fit.starts.total < 5


def test_the_subsample_grows_with_what_the_model_needs():
    def rows(g, **options):
        return run.search_rows(pose(read_sample(X), checked_options(g, **options)))

    X = np.random.default_rng(0).normal(size=(60_000, 20))
    assert rows(3) == rows(3, covariance="diag") == run.SUBSAMPLE_ROWS
    assert rows(100, covariance="diag") < rows(100) < len(X) == rows(200)
