"""Latent classes and mixed tables, and the edges of the families of counts."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import unshipped
from family_cases import SIZES, case, fitted
from numpy.testing import assert_allclose, assert_array_equal
from oracle import finite_difference_hessian
from scipy import stats

import jaxmix as jm
from jaxmix._result.estimate import training_of
from jaxmix._search import converge

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
CLASSES = {"family": "categorical"}
PATTERNS = np.array(list(itertools.product([0, 1], repeat=4)))
CHANCES = np.array([[0.2, 0.3, 0.2, 0.1], [0.8, 0.7, 0.9, 0.6], [0.2, 0.3, 0.8, 0.9]])


def pattern_chances(shares, chances):
    return np.where(PATTERNS[:, None], chances, 1 - chances).prod(2) @ shares


def table_fit(counts, g=2):
    return jm.fit(PATTERNS, g, sample_weight=counts, **CLASSES)


def test_the_carcinoma_ratings_agree_with_polca():
    ratings = pd.read_csv(unshipped("carcinoma.csv"))
    selection = jm.select(ratings, range(2, 5), **CLASSES)
    assert_allclose(
        selection.table.sort_values("n_components").log_likelihood,
        [-317.2568, -293.7050, -289.2858],
        atol=1e-4,
    )
    fit, checked = selection.best, jm.goodness_of_fit(selection.best, 19)
    assert fit.n_parameters == 23 and fit.levels["A"] == (1, 2) and "boundary" in fit.warnings[0]
    assert len(training_of(fit).problem.counted) == 20 and len(fit.labels) == 118
    assert (checked.statistic, checked.df) == (pytest.approx(15.26, abs=0.01), 104)


def test_an_exact_table_gives_back_its_parameters():
    fit = table_fit(1e4 * pattern_chances([0.3, 0.7], CHANCES[:2]))
    assert_allclose(fit.means, CHANCES[:2], atol=1e-5)
    assert_allclose(fit.probabilities[2], [[0.8, 0.2], [0.1, 0.9]], atol=1e-5)
    assert not any("singular" in note for note in fit.warnings)


def test_a_probability_of_zero_leaves_the_other_errors_valid():
    chances = CHANCES[:2] * [[1, 1, 1, 0], [1, 1, 1, 1]]
    counts = (4000 * pattern_chances([0.5, 0.5], chances)).round()
    counts[1] -= 4  # so that the estimate would like to be negative
    fit = table_fit(counts)
    assert fit.means[0, 3] < 1e-8 and "component 0 in column 3, level 1" in fit.warnings[0]
    free, point = np.delete(np.arange(9), 4), np.r_[fit.proportions[0], fit.means.ravel()]

    def total(at):
        at = np.insert(at, 4, 0)
        return counts @ np.log(pattern_chances([at[0], 1 - at[0]], at[1:].reshape(2, 4)))

    hessian = finite_difference_hessian(total, point[free], np.full(8, 1e-4))
    expected = np.insert(np.sqrt(np.diag(np.linalg.inv(-hessian))), 4, 0)
    assert_allclose(jm.standard_errors(fit).means.ravel(), expected[1:], rtol=1e-3)


def test_goodmans_three_classes_of_four_items_are_not_identified():
    fit = table_fit((5000 * pattern_chances([0.3, 0.3, 0.4], CHANCES)).round(), 3)
    assert any("information matrix is singular" in note for note in fit.warnings)


def test_goodness_of_fit_is_scipys_and_finds_a_linked_pair():
    counts = (3000 * pattern_chances([0.5, 0.5], CHANCES[:2])).round()
    assert jm.goodness_of_fit(table_fit(counts), 39).p_value > 0.9
    fit = table_fit(counts := (counts * np.where(PATTERNS[:, 1] == PATTERNS[:, 3], 1.5, 1)).round())
    result = jm.goodness_of_fit(fit, 39)
    expected = counts.sum() * pattern_chances(fit.proportions, fit.means)
    assert result.statistic == pytest.approx(stats.power_divergence(counts, expected, lambda_=0)[0])
    assert result.pearson == pytest.approx(stats.chisquare(counts, expected)[0])
    assert result.df == 6 and result.p_value == 0.025 and "x1 and x3" in " ".join(result.reading)
    assert result.replicates.mean() == pytest.approx(6, abs=1.7)
    cells = 2 * PATTERNS[:, 1] + PATTERNS[:, 3]
    pair = stats.chisquare(np.bincount(cells, counts), np.bincount(cells, expected))[0]
    assert result.pairs.residual[0] == pytest.approx(pair, rel=1e-4)
    assert_allclose(result.counts.fitted.sort_values(), np.sort(expected))


def test_categories_may_be_of_any_type():
    X, fit = case("categorical").X, fitted("categorical")
    words = np.array(["low", "mid", "high", None])[np.nan_to_num(X, nan=3).astype(int)]
    frame, order = pd.DataFrame(words, columns=list("abcde")), ["low", "mid", "high"]
    columns = dict(zip("abcde", words.T.tolist(), strict=True))
    for table, levels in (
        (words, sorted(order)),
        (frame.astype("string"), sorted(order)),
        (frame.astype(pd.CategoricalDtype([*order, "unused"])), order),
        (pl.DataFrame(columns).cast(pl.Enum(order)), order),
        (pl.DataFrame(columns).cast(pl.Categorical), sorted(order)),
    ):
        other = jm.fit(table, 2, **CLASSES)
        assert other.levels[0] == tuple(levels)
        assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
        assert_array_equal(other.predict(table), other.labels)
        assert (
            set(np.asarray(other.impute(table)).ravel())
            == set(order)
            == set(other.sample(30).ravel())
        )
    assert jm.fit(PATTERNS > 0, 2, **CLASSES).levels[0] == (False, True)


def test_a_mixed_frame_names_its_families_and_its_sizes():
    X, poisson = case("mixed").X, case("poisson")
    plans = np.array(["a", "b", "c", None])[np.nan_to_num(X[:, 3], nan=3).astype(int)]
    frame = pd.DataFrame({"plan": plans, "x": X[:, 0], "visits": X[:, 2], "y": X[:, 1]})
    fit = jm.fit(frame, 2, family={"visits": "poisson", "plan": "categorical"})
    assert fit.log_likelihood == pytest.approx(fitted("mixed").log_likelihood, abs=1e-6)
    assert fit.covariances.shape == (2, 2, 2) and fit.family["y"] == "normal"
    rows = {"a": poisson.X[:, 0], "years": SIZES / 5, "b": poisson.X[:, 1]}
    fit = jm.fit(rows, 2, family="poisson", exposure="years")
    assert fit.score_samples(rows).sum() == pytest.approx(fitted("poisson").log_likelihood)


def test_restarts_that_meet_end_where_they_would_have_alone(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.random((2500, 16)) < rng.uniform(0.2, 0.8, (3, 16))[rng.integers(3, size=2500)]
    together = jm.fit(X, 4, starts=10, init="partition", **CLASSES)
    monkeypatch.setattr(converge, "FEWEST_ROWS_TO_PAUSE", np.inf)
    alone = jm.fit(X, 4, starts=10, init="partition", **CLASSES)
    assert together.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-4)
    assert together.converged and together.maxima[0].hits == alone.maxima[0].hits


@pytest.mark.parametrize(
    ("message", "X", "options"),
    [
        ("5 parameters, and the table has only 3 free cells", PATTERNS[:, :2], CLASSES),
        ("not identified", [0, 1, 2, 1], {"family": "binomial", "trials": 2}),
        ("Column 'id' has 16 levels in 16 rows", {"id": list("abcdefghijklmnop")}, CLASSES),
        (
            "9 at row 1, column 'k'.* is 8 there",
            {"k": [1, 9], "n": [9, 8]},
            {"family": "binomial", "trials": "n"},
        ),
        ("trials is 2.5 at row 1", [1, 2], {"family": "binomial", "trials": [3, 2.5]}),
        ("exposure is 0 at row 0", [1, 2], {"family": "poisson", "exposure": [0, 1]}),
        ("exposure is for poisson", [1, 2], {"exposure": 2}),
        ("-1 at row 2, column 0", [1, 2, -1], {"family": "exponential"}),
        ("0.5 at row 0, column 1", [[1, 0.5], [1, 2]], {"family": "multinomial"}),
        ("at least two columns", [1, 2, 3], {"family": "multinomial"}),
        ("family names 'b'", {"a": [1, 2]}, {"family": {"b": "poisson"}}),
        ("both normal and t", PATTERNS, {"family": ["t", "normal", "t", "t"]}),
    ],
)
def test_what_a_family_cannot_take_is_named(message, X, options):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(X, 2, **options)


def test_new_rows_are_checked():
    with pytest.raises(jm.InputError, match=r"7 at row 1, column 2 .* never saw"):
        fitted("categorical").predict([[0, 0, 0, 0, 0], [0, 0, 7, 0, 0]])
    with pytest.raises(jm.InputError, match="Give trials= for these rows"):
        fitted("binomial").predict([[1, 1]])
