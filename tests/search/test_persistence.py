"""A search that is unsure of its best goes on by itself, but only where a user waits for it."""

import numpy as np
import pytest

import jaxmix as jm
from jaxmix._search.adaptive import course

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxmix.FitWarning"),
    pytest.mark.usefixtures("optimised"),
]
FORMLESS = np.random.default_rng(0).normal(size=(75, 8))


@pytest.fixture
def sequels(monkeypatch):
    """Gets an entry whenever a search goes on beyond its usual rounds."""
    found, take = [], course.take_rounds

    def watched(proposer, entries, active, stage, advance):
        if stage.insists and active.any():
            found.append(active.sum())
        return take(proposer, entries, active, stage, advance)

    monkeypatch.setattr(course, "take_rounds", watched)
    return found


def best_evidence(fit):
    return max(maximum.evidence for maximum in fit.maxima)


@pytest.mark.slow
def test_going_on_finds_better_maxima(monkeypatch):
    longer = [jm.fit(FORMLESS, 3, seed=seed) for seed in range(3)]
    monkeypatch.setattr(course, "MORE_ROUNDS", 0)
    usual = [jm.fit(FORMLESS, 3, seed=seed) for seed in range(3)]
    gains = [best_evidence(a) - best_evidence(b) for a, b in zip(longer, usual, strict=True)]
    assert min(gains) > -0.01 and max(gains) > 1


def test_easy_data_cost_no_more(iris, hemophilia, sequels):
    for seed in range(4):
        jm.fit(iris.data, 3, seed=seed), jm.fit(hemophilia.data, 2, seed=seed)
    assert not sequels


def test_a_spent_budget_ends_the_search_with_a_warning(monkeypatch, sequels):
    monkeypatch.setattr(course, "BUDGET", 1e-3)
    fit = jm.fit(FORMLESS, 3)
    assert not sequels and fit.starts.total <= 16
    assert any("Raise effort" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_the_winner_of_a_grid_goes_on_and_the_other_cells_do_not(sequels):
    chosen = jm.select(FORMLESS, (3, 4), covariance="VVV").best
    assert sequels == [1]
    alone = jm.fit(FORMLESS, chosen.n_components)
    assert chosen.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-6)


@pytest.mark.slow
def test_replicates_keep_the_usual_effort(sequels):
    fit = jm.fit(FORMLESS, 3)
    assert sequels == [1]
    jm.bootstrap(fit, 4, starts="search")
    jm.intervals(fit, replicates=4)
    assert sequels == [1]
