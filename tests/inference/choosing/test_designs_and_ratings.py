"""Choosing and checking a model where the rows are a survey's, or the columns are ratings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
N, ITEMS = 1000, {"family": "categorical"}


@pytest.fixture(scope="module")
def answers():
    rng = np.random.default_rng(0)
    return rng.random((N, 6)) < np.where(rng.random((N, 1)) < 0.5, 0.8, 0.2)


def test_a_row_copied_within_its_unit_leaves_the_criteria_as_they_were(answers, tmp_path):
    half = np.arange(N // 2).repeat(2)
    once = jm.fit(answers[: N // 2], 2, **ITEMS)
    twice = jm.fit(answers[half], 2, survey=jm.Survey(psu=half), **ITEMS)
    assert once.design_effect == 1 and twice.design_effect == pytest.approx(2, abs=0.01)
    jm.save(twice, tmp_path / "model.json")
    for fit in twice, jm.load(tmp_path / "model.json"):
        for name in ("aic", "bic", "sabic", "caic", "icl"):
            assert getattr(fit, name) == pytest.approx(getattr(once, name), rel=2e-3)


def test_unequal_weights_have_kishs_effect_and_add_no_class(answers):
    weights = np.exp(1.2 * np.random.default_rng(1).normal(size=N))
    best = jm.select(answers, range(1, 5), survey=jm.Survey(weights), **ITEMS).best
    assert best.n_components == 2
    mild = weights**0.5
    fit = jm.fit(answers, 2, survey=jm.Survey(mild), **ITEMS)
    assert fit.design_effect == pytest.approx(N * mild @ mild / mild.sum() ** 2, rel=0.05)


def test_a_surveys_pairs_show_a_real_dependence_and_not_the_weights(answers):
    rng = np.random.default_rng(2)
    design, echo = jm.Survey(np.exp(rng.normal(size=N))), answers.copy()
    echo[:, 1] = np.where(rng.random(N) < 0.6, echo[:, 0], echo[:, 1])
    sound, spoilt = (
        jm.goodness_of_fit(jm.fit(X, 2, survey=design, **ITEMS), 99) for X in (answers, echo)
    )
    assert sound.pairs.adjusted_p_value.min() > 0.05 and sound.p_value is None
    assert spoilt.pairs.iloc[0, :2].tolist() == ["x0", "x1"] and "x0 and x1" in str(spoilt)


def test_a_subpopulation_counts_only_its_own_units_and_strata():
    rows = np.arange(1200)
    design = jm.Survey(weights=1.0 * (rows < 120), psu=rows // 20, strata=rows // 40)
    fit = jm.fit(np.random.default_rng(0).normal(size=1200), 1, survey=design)
    found = jm.information(fit)
    assert_allclose(
        (found.interval().high.means - fit.means) / found.standard_errors.means, t.ppf(0.975, 3)
    )


def test_weights_in_the_thousands_are_pointed_to_a_survey(answers):
    for scale, pointed in ((1, False), (5000, True)):
        fit = jm.fit(answers, 2, sample_weight=scale * (1 + np.arange(N) % 3), **ITEMS)
        assert any("jm.Survey" in text for text in fit.warnings) == pointed


def test_one_answer_makes_no_cluster_but_a_cluster_may_give_one_answer():
    rng = np.random.default_rng(1)
    latent = 0.7 * rng.normal(size=(N, 1)) + 0.71 * rng.normal(size=(N, 5))
    chosen = jm.select(np.digitize(latent, [-1.6, -0.9, -0.1, 0.7]), range(1, 4), covariance="full")
    assert np.einsum("ijj->ij", chosen.best.covariances).min() > 0.16
    assert "one answer" in chosen.table.note.iloc[-1]
    means = np.array([[7, 4, 4, 2, 2], [3, 2, 4, 4, 4]])[rng.integers(2, size=N)]
    ratings = np.clip((means + 0.7 * rng.normal(size=(N, 5))).round(), 1, 5)
    best = jm.select(ratings, range(1, 3), covariance="full").best
    assert best.n_components == 2 and best.means[:, 0].max() > 4.98
