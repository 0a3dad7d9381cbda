"""Many default searches as one batch."""

import numpy as np
import oracle
import pytest
from family_cases import case
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix._search import batch, judging

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.fixture(scope="module")
def datasets(hemophilia_fit):
    return [hemophilia_fit.sample(75 - seed % 4, seed) for seed in range(12)]


def assert_alike(fits, others):
    for fit, other in zip(fits, others, strict=True):
        assert fit.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-6)
        assert_allclose(fit.means, other.means, atol=1e-3)
        assert (fit.starts.total, fit.starts.agreeing) == (
            other.starts.total,
            other.starts.agreeing,
        )


def test_an_answer_does_not_depend_on_the_rest_of_the_batch(datasets):
    together = jm.fit_many(datasets, 2)
    assert_alike(together, [jm.fit(X, 2) for X in datasets])
    strange = [1e6 * datasets[0].round(1), np.r_[datasets[1][:-1], [[1e9, 0]]]]
    assert_alike(together[::-3], jm.fit_many(strange + datasets[::-3], 2)[2:])
    for fit, X in zip(together, datasets, strict=True):
        assert fit.log_likelihood == pytest.approx(oracle.log_likelihood(fit.params, X))


def test_masked_components_do_not_change_the_path(datasets, monkeypatch):
    starts = [np.arange(len(X)) % 2 for X in datasets]
    padded = [jm.fit(X, 2, init=start).n_iter for X, start in zip(datasets, starts, strict=True)]
    monkeypatch.setattr(batch, "SLOTS", ())
    plain = [jm.fit(X, 2, init=start).n_iter for X, start in zip(datasets, starts, strict=True)]
    assert np.equal(padded, plain).mean() > 0.8  # rounding may part a long path


def test_more_data_sets_take_no_more_calls_to_the_engine(datasets, monkeypatch):
    calls, solve = [], batch.solve
    monkeypatch.setenv("JAXMIX_THREADS", "1")
    monkeypatch.setattr(batch, "solve", lambda *given: calls.append(1) or solve(*given))
    jm.fit_many(datasets[:3], 2)
    few = len(calls)
    jm.fit_many(datasets[:3] * 8, 2)
    assert len(calls) == 2 * few


@pytest.mark.slow
@pytest.mark.parametrize("name", ["annealed", "crossed", "noise"])
def test_compiled_proposals_and_evidence_are_numpys(name, monkeypatch):
    X, options = case("noise")[:2]
    if name != "noise":
        X, options = oracle.random_problem(0, 75, 8 if name == "crossed" else 4, 2, gap=1)[1], {}
    on_the_host = jm.fit_many([X, X[::-1]], 2, **options)
    for module in (batch, judging):
        monkeypatch.setattr(module, "MANY_PROBLEMS", 2)
    assert_alike(jm.fit_many([X, X[::-1]], 2, **options), on_the_host)


def test_replicates_that_search_escape_a_poor_fit():
    """The fit joins two of three clusters that lie far apart, and cuts the third in half."""
    X = np.random.default_rng(0).normal(size=(75, 2)) + np.repeat([0, 15, 60], 25)[:, None]
    poor = jm.fit(X, 3, init=np.r_[np.zeros(50, int), 1 + (X[50:, 0] > 60)])
    stuck, free = (
        jm.bootstrap(poor, 12, kind="nonparametric", starts=starts) for starts in (1, "search")
    )
    assert free.n_failed == 0 and (np.sort(stuck.replicates.means[..., 0])[:, 1] > 50).mean() > 0.7
    assert np.abs(np.sort(free.replicates.means[..., 0]) - [0, 15, 60]).max() < 1


def test_searching_replicates_of_clear_clusters_changes_nothing():
    X = np.random.default_rng(0).normal(size=(75, 2)) + 12 * (np.arange(75) % 2)[:, None]
    fit = jm.fit(X, 2)
    once, searched = (jm.intervals(fit, replicates=12, starts=s) for s in (1, "search"))
    assert_allclose(searched[0].means, once[0].means)
    test = jm.likelihood_ratio_test(X, 1, replicates=19, starts="search")
    assert test.statistic == pytest.approx(2 * (fit.log_likelihood - jm.fit(X, 1).log_likelihood))
    assert test.p_value == 0.05 and test.n_failed == 0 and 0 < np.median(test.replicates) < 15
    for call in (jm.bootstrap, jm.intervals):
        with pytest.raises(jm.InputError, match="'search'"):
            call(fit, starts="many")
