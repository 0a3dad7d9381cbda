"""Stepwise analyses: against StepMix's values, ordinary regressions, and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from conftest import unshipped
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
CHANCES = np.where([[1] * 6, [1] * 3 + [0] * 3, [0] * 6], 0.8, 0.2)
START = {"family": "categorical", "init": jm.Params(np.ones(3) / 3, CHANCES, None)}
N = 1000


@pytest.fixture(scope="module")
def reference():
    table = pd.read_csv(unshipped("threestep.csv"))
    return table, jm.fit(table.iloc[:, :6], 3, **START)


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    z = rng.integers(1, 6, N)
    classes = (np.outer([0, -1, 1], z - 3) + rng.gumbel(size=(3, N))).argmax(0)
    items = rng.random((N, 6)) < CHANCES[classes]
    others = {"z": z, "y": classes + rng.normal(size=N), "count": rng.poisson(1 + classes)}
    others["region"] = rng.choice(["east", "north", "west"], N)
    return items, pd.DataFrame(others), classes


@pytest.fixture(scope="module")
def fit(survey):
    return jm.fit(survey[0], 3, **START)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "assignment", "odds", "error", "means"),
    [
        (
            "two_step",
            "modal",
            [2.6713, -1.0758, -3.8618, 1.0533],
            0.1291,
            [-1.1167, 0.9062, 0.0814],
        ),
        ("naive", "modal", [1.4057, -0.5542, -2.2897, 0.6723], 0.0682, [-0.8911, 0.6822, 0.1376]),
        (
            "naive",
            "proportional",
            [0.9720, -0.3174, -1.7276, 0.5369],
            0.0504,
            [-0.7479, 0.4504, 0.1679],
        ),
        ("bch", "modal", [3.1704, -1.2943, -4.2915, 1.1596], None, [-1.2218, 0.9438, 0.0822]),
        (
            "bch",
            "proportional",
            [2.8666, -1.1530, -3.8871, 1.0605],
            None,
            [-1.1666, 0.8879, 0.0905],
        ),
        ("ml", "modal", [2.9998, -1.2274, -4.1419, 1.1227], None, [-1.1368, 0.8939, 0.0873]),
        ("ml", "proportional", [2.7945, -1.1292, -3.9141, 1.0657], None, None),
    ],
)
def test_the_reference_values(reference, method, assignment, odds, error, means):
    (table, fit), how = reference, {"method": method, "assignment": assignment}
    related = jm.relate(fit, covariates=table[["z"]], **how)
    assert_allclose(related.estimates.ravel(), [0, 0, *odds], atol=2e-4)
    assert error is None or related.standard_errors[2, 1] == pytest.approx(error, abs=1e-4)
    if means:
        assert_allclose(jm.relate(fit, outcomes=table.y, **how).estimates[:, 0], means, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "role"), [("two_step", "outcomes"), ("bch", "outcomes"), ("ml", "covariates")]
)
def test_errors_that_include_the_first_step_agree_with_redoing_every_step(
    survey, fit, method, role
):
    given = {
        role: survey[1]["y" if role == "outcomes" else "z"],
        "method": method,
        "assignment": "proportional",
    }
    formula, resampled = (jm.relate(fit, **given, replicates=count) for count in (None, 200))
    assert_allclose(formula.standard_errors, resampled.standard_errors, rtol=0.2)
    assert resampled.n_failed == 0


def test_the_influence_of_each_row_is_that_of_changing_its_weight():
    """Each pattern's weight is nudged, and every step is redone."""
    rng, patterns = np.random.default_rng(1), np.array(list(np.ndindex(2, 2, 2, 2)))
    items, y = patterns[:, :3], patterns[:, 3] + patterns[:, 0] / 2
    chances = np.where(patterns[:, None], [[0.8], [0.25]], [[0.2], [0.75]]).prod(2).mean(1)
    counts = rng.multinomial(2000, chances) * 1.0

    def related(weights):
        start = jm.Params(np.ones(2) / 2, np.array([[0.8] * 3, [0.25] * 3]), None)
        fit = jm.fit(items, 2, family="categorical", sample_weight=weights, init=start, tol=0)
        return jm.relate(fit, outcomes=y, method="bch", assignment="proportional")

    slopes = (
        np.array(
            [related(counts + h).estimates - related(counts - h).estimates for h in np.eye(16)]
        )
        / 2
    )
    assert_allclose(
        related(counts).standard_errors[:, 0], (counts @ slopes[..., 0] ** 2) ** 0.5, 0.01
    )


@pytest.mark.slow
def test_with_known_classes_outcomes_are_plain_means_and_a_test_of_them(survey):
    items, others, classes = survey
    fit = jm.fit(items, 3, family="categorical", known_labels=classes)
    outcomes = others[["y", "count", "region"]]
    related = jm.relate(fit, outcomes=outcomes, family={"count": "poisson"}, method="two_step")
    groups, sizes = others.groupby(classes), np.bincount(classes)
    shares = pd.crosstab(classes, others.region, normalize="index")
    assert related.terms == ("y", "count", "region = west") and related.odds_ratios is None
    assert_allclose(
        related.estimates, np.c_[groups.y.mean(), groups["count"].mean(), shares.west], 1e-6
    )
    assert_allclose(related.probabilities["region"], shares, 1e-6)
    variances = np.c_[groups.y.var(ddof=0), groups["count"].mean(), shares.west * (1 - shares.west)]
    assert_allclose(related.standard_errors**2, variances / sizes[:, None], 1e-5)
    means, precisions = related.estimates[:, 0], sizes / variances[:, 0]
    statistic = precisions @ (means - np.average(means, weights=precisions)) ** 2
    assert related.tests.df.tolist() == [2, 2, 4]
    assert related.p_values[0] == pytest.approx(chi2.sf(statistic, 2), rel=1e-2, abs=0)
    pairs = related.differences.query("term == 'y'")
    assert_allclose(pairs.difference, means[[1, 2, 2]] - means[[0, 0, 1]])
    assert pairs.standard_error.iloc[0] == pytest.approx((1 / precisions[:2]).sum() ** 0.5, 1e-5)


def test_weights_are_copies_and_a_surveys_scale_is_nothing(survey):
    (items, others, _), weights = survey, 1 + (np.arange(N) < 20)
    rows, given = np.repeat(np.arange(N), weights), {"method": "bch", "assignment": "proportional"}
    copied = jm.relate(jm.fit(items[rows], 3, **START), outcomes=others.y.to_numpy()[rows], **given)
    weighted = jm.relate(
        jm.fit(items, 3, sample_weight=weights, **START), outcomes=others.y, **given
    )
    assert_allclose(weighted.estimates, copied.estimates, atol=1e-4)
    assert_allclose(weighted.standard_errors, copied.standard_errors, rtol=1e-3)
    # A row and its copy are one unit, so that the copy tells nothing new.
    half = np.repeat(np.arange(N // 2), 2)
    twice = jm.fit(items[half], 3, survey=jm.Survey(np.full(N, 70.0), half), **START)
    once = jm.fit(items[half], 3, sample_weight=np.arange(N) % 2, **START)
    errors = [
        jm.relate(each, outcomes=others.y.to_numpy()[half], **given).standard_errors
        for each in (twice, once)
    ]
    assert_allclose(*errors, rtol=5e-3)


def test_text_units_and_gaps_among_the_covariates(survey, fit):
    table = survey[1][["z", "region"]]
    related = jm.relate(fit, covariates=table, reference={"region": "north"})
    assert related.terms == ("intercept", "z", "region = east", "region = west")
    assert related.tests.df.tolist() == [2, 4] and related.p_values[0] < 1e-9 < related.p_values[1]
    assert_allclose(related.odds_ratios, np.exp(related.estimates))
    assert "The reference is region = north" in str(related)
    moved = jm.relate(fit, covariates=table.assign(z=table.z * 1e5 + 1e9))
    assert_allclose(moved.tests.statistic, related.tests.statistic, rtol=1e-4)
    with pytest.warns(jm.FitWarning, match="3 rows without a covariate"):
        holed = jm.relate(fit, covariates=table.assign(z=table.z.mask(table.index < 3)))
    assert holed.tests.n_rows.tolist() == [997, 997]
    assert_allclose(holed.estimates[:, 1], related.estimates[:, 1], atol=0.05)


def test_separation_overlap_and_negative_chances_are_warned_of(survey, fit):
    sure = fit.posterior[:, 2] > 0.98
    with pytest.warns(jm.FitWarning, match="separate the components"):
        related = jm.relate(fit, covariates=1.0 * sure)
    assert np.isfinite(related.to_frame().drop(columns=["variable", "term"])).all(axis=None)
    assert np.isfinite(related.p_values).all()
    with pytest.warns(jm.FitWarning, match="negative probability"):
        jm.relate(fit, outcomes=sure, method="bch")
    blurred = survey[0] ^ (np.random.default_rng(0).random((N, 6)) < 0.15)
    with pytest.warns(jm.FitWarning, match="overlap too much"):
        jm.relate(jm.fit(blurred, 3, **START), covariates=survey[1].z)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "either covariates or outcomes"),
        ({"covariates": ["z"]}, "Give the values themselves"),
        ({"covariates": np.ones(N)}, "'z0' is constant"),
        ({"outcomes": np.ones(N)}, "'y0' is empty or constant"),
        ({"outcomes": np.arange(9)}, "each of 1000 rows"),
        ({"outcomes": np.arange(N) / 2, "family": "poisson"}, "whole numbers"),
        ({"outcomes": np.arange(N), "method": "lanza"}, "two_step"),
        ({"covariates": np.arange(N), "family": "normal"}, "family is for outcomes"),
    ],
)
def test_a_bad_request_is_refused(fit, given, message):
    with pytest.raises(jm.InputError, match=message):
        jm.relate(fit, **given)
