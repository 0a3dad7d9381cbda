import pickle
import tracemalloc

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmix as jm
from jaxmix._engine import all_cores
from jaxmix._fitting.refits import setup_near
from jaxmix._records.mixture import Moments
from jaxmix._result.estimate import training_of
from jaxmix._search import all_rows, batch

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.mark.parametrize(
    ("n", "p", "covariance"),
    [(40_000, 6, "full"), (3000, 12, "diag"), (700, 100, "tied"), (900, 70, "full")],
)
def test_chunked_rows_give_the_textbook_steps(n, p, covariance, monkeypatch):
    _, X, labels = oracle.random_problem(0, n, p, 3, gap=0.5)
    start = oracle.m_step(np.eye(3)[labels], X, covariance)
    expected = oracle.em(start, X, 2, covariance)
    monkeypatch.setattr(all_cores, "LEAST_SECONDS", 0)
    for threads in ("1", "3"):
        monkeypatch.setenv("JAXMIX_THREADS", threads)
        fit = jm.fit(
            X, 3, covariance=covariance, init=jm.Params(*start), max_iter=2, accelerate=False
        )
        for actual, wanted in zip(fit.params, expected, strict=True):
            assert_allclose(actual, wanted, rtol=1e-9, atol=1e-11)
        assert fit.log_likelihood == pytest.approx(oracle.log_likelihood(expected, X), rel=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_search_on_a_subsample_finishes_on_all_the_rows():
    params, X, _ = oracle.random_problem(1, 30_000, gap=2.5)
    fit = jm.fit(X[np.argsort(X[:, 0])], 2, starts=12)
    assert fit.log_likelihood == pytest.approx(
        oracle.log_likelihood(oracle.em(params, X, 60), X), abs=1e-3
    )
    assert fit.starts.total == 12 and fit.maxima[0].hits > 6
    errors = jm.standard_errors(fit).means
    for kind in ("parametric", "weighted"):
        assert_allclose(jm.bootstrap(fit, 150, kind=kind).standard_errors.means, errors, rtol=0.25)


def test_a_slow_and_poor_finalist_is_dropped_and_a_slow_winner_is_not():
    X = np.random.default_rng(0).normal(size=(600, 1)) + np.repeat([0, 3, 20], 200)[:, None]
    fit = jm.fit(X, 3, starts=12)
    training = training_of(fit)
    means = [[[19], [21], [1.5]], [[1], [2], [20]]]
    clouds = Moments(np.full((2, 3), 1 / 3), np.array(means), np.ones((2, 3, 1, 1)))
    starts = training.problem.to_working(training.family.from_moments(clouds))
    pool = batch.Pool.of(training.problem)
    setup = setup_near(training).changed(accelerate=False)
    runs, staying = all_rows._race(setup, pool, starts)
    assert staying.tolist() == [False, True] and runs.n_iter[0] < 50 < runs.n_iter[1]
    height = training.problem.user_objective(runs.objective[1])
    assert height == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_later_heats_run_when_the_finalists_prove_spurious(monkeypatch):
    _, X, _ = oracle.random_problem(1, 30_000, gap=4)
    judge, heats = all_rows.spurious_runs, []

    def first_heat_fails(*arguments):
        return judge(*arguments) | (len(heats) == 1)

    race = all_rows._race
    monkeypatch.setattr(all_rows, "_race", lambda *given: heats.append(1) or race(*given))
    monkeypatch.setattr(all_rows, "spurious_runs", first_heat_fails)
    fit = jm.fit(X, 4, starts=12, max_iter=30)
    assert len(heats) == 2 and len(fit.maxima) > 1
    assert fit.log_likelihood == pytest.approx(oracle.log_likelihood(fit.params, X))


def test_every_kind_of_start_survives_in_many_columns():
    fit = jm.fit(oracle.random_problem(0, 700, 12, 3)[1], 3, covariance="diag", starts=60)
    assert fit.starts.collapsed == fit.starts.empty == 0


@pytest.mark.slow
def test_a_wide_diagonal_model_never_holds_a_square_matrix(tmp_path):
    generator, p = np.random.default_rng(0), 6000
    classes = np.arange(60) % 2
    X = generator.normal(size=(60, p)) + classes[:, None]
    X[classes == 0, :40] = 0

    def work():
        fit = jm.fit(X, 2, covariance="diag")
        jm.save(fit, tmp_path / "model.json")
        loaded = pickle.loads(pickle.dumps(jm.load(tmp_path / "model.json")))
        assert jm.apparent_error(loaded.predict(X), classes) == 0 and "SD x2999" in str(loaded)
        assert loaded.sample(3).shape == (3, p) and jm.bootstrap(fit, 4).n_failed == 0
        assert jm.fit(X, 2, covariance="diag", starts=6).log_likelihood <= fit.log_likelihood + 1e-6
        jm.sklearn.GaussianMixture(2, covariance_type="diag").fit(X).score(X)

    jm.sklearn.GaussianMixture()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Half of one square matrix. Most of the peak is the engine's blocks, whose size is fixed.
    assert peak < 4 * p * p and (tmp_path / "model.json").stat().st_size < 1000 * p


def test_wide_diagonal_densities_are_exact_beside_a_distant_tight_cluster():
    classes = np.arange(90) % 3
    X = np.random.default_rng(0).normal(size=(90, 20)) + np.array([0, 2, 1e7])[classes, None]
    fit = jm.fit(X, 3, covariance="diag", init=classes)
    sds = np.sqrt(np.diagonal(fit.covariances, 0, 1, 2))
    joint = stats.norm.logpdf(X[:, None], fit.means, sds).sum(2) + np.log(fit.proportions)
    assert_allclose(fit.score_samples(X), special.logsumexp(joint, 1), rtol=1e-11)
