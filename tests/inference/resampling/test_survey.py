"""Design-based errors, against R's survey package and plain NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from family_cases import N, case, free_values, row_slopes
from numpy.testing import assert_allclose
from scipy import stats

import jaxmix as jm
from jaxmix._fitting.refits import setup_near
from jaxmix._inference.resampling.resamples import resampler
from jaxmix._result.estimate import training_of

ROWS = np.arange(60)
TABLE = pd.DataFrame(
    {
        "region": ROWS % 3,
        "school": ROWS // 3 % np.array([4, 5, 2])[ROWS % 3],
        "wt": 1 + ROWS * 7 % 5 + 0.25 * (ROWS % 4),
        "y": np.sin(ROWS) + ROWS // 3 % 4,
        "z": np.cos(2 * ROWS) * (1 + ROWS % 3),
        "k": ROWS * ROWS % 7,
    }
)
DESIGN = jm.Survey(weights="wt", psu="school", strata="region")
# svymean(~y + z + k, svydesign(~school, strata = ~region, weights = ~wt, nest = TRUE))
MEANS = [1.58435677843525, 0.05200630901796, 2.02839506172840]
ERRORS = [0.28206057142008, 0.05654073973901, 0.04863322092074]
WEIGHTS, UNITS = np.random.default_rng(0).gamma(3, size=N), np.arange(N) // 3


@pytest.fixture(scope="module")
def one():
    return jm.fit(TABLE, 1, survey=DESIGN)


@pytest.fixture(scope="module")
def classes():
    return case("categorical").fit(survey=jm.Survey(WEIGHTS, UNITS, UNITS % 2))


def test_one_component_has_the_errors_of_rs_survey_package(one):
    """With 9 parameters and 8 degrees of freedom, the scores' variance has no inverse."""
    assert one.columns == ("y", "z", "k") and one.n_rows == 60
    assert_allclose([one.means[0], jm.standard_errors(one).means[0]], [MEANS, ERRORS], rtol=1e-9)
    high = jm.information(one).interval().high.means[0]
    assert_allclose(high - MEANS, stats.t.ppf(0.975, 8) * np.array(ERRORS), rtol=1e-8)
    unclustered = jm.fit(TABLE[["y", "z", "k"]], 1, survey=jm.Survey(TABLE.wt))
    assert jm.standard_errors(unclustered).means[0, 0] == pytest.approx(0.1946548404877)
    # R's subset: a unit outside the domain still counts.
    domain = TABLE.assign(wt=TABLE.wt * ((TABLE.region != 1) | (TABLE.school != 0)))
    errors = jm.standard_errors(jm.fit(domain, 1, survey=DESIGN))
    assert errors.means[0, 0] == pytest.approx(0.3018942902252)


def test_a_mixture_has_the_sandwich_of_its_units_scores(classes):
    values, weights = free_values(classes), WEIGHTS / WEIGHTS.mean()
    point, shape = np.r_[values["proportions"], values["probabilities"].ravel()], (2, 5, 2)

    def heights(at):
        named = {"proportions": at[:1], "probabilities": at[1:].reshape(shape)}
        return weights * case("categorical").row_heights(named)

    totals = np.stack([np.bincount(UNITS, own) for own in row_slopes(heights, point)], 1)
    meat = sum(len(own) * np.cov(own.T) for own in (totals[::2], totals[1::2]))
    hessian = -row_slopes(lambda at: row_slopes(lambda near: heights(near).sum(), at), point)
    bread = np.linalg.inv(hessian)
    compared, expected = jm.compare_information(classes, draws=2000), np.diag(bread @ meat @ bread)
    found = np.stack(list(compared.standard_errors["design"].probabilities.values()), 1)
    assert_allclose(found[..., :-1].ravel() ** 2, expected[1:], rtol=2e-3)
    effect = compared.to_frame().design_effect[0]
    assert effect == pytest.approx(expected[0] / bread[0, 0], rel=2e-3)
    assert "design effect" in str(compared)


def test_the_scale_of_the_weights_changes_nothing(classes):
    other = case("categorical").fit(survey=jm.Survey(1e6 / 7 * WEIGHTS, UNITS, UNITS % 2))
    assert other.bic == pytest.approx(classes.bic, abs=1e-8)
    assert_allclose(jm.standard_errors(other).means, jm.standard_errors(classes).means, rtol=1e-5)


def test_the_bootstrap_draws_all_but_one_of_each_stratums_units(one):
    source = resampler(one, setup_near(training_of(one)), "survey", 0)
    factors = np.asarray(source.draw(np.arange(32))[0].owned.weights)[:32, :60] / TABLE.wt.values
    by_unit = pd.DataFrame(factors.T).groupby([TABLE.region, TABLE.school])
    assert by_unit.std().max().max() < 1e-12
    draws = by_unit.mean().groupby(level=0).transform(lambda own: own / own.sum() * (len(own) - 1))
    assert_allclose(draws, draws.round(), atol=1e-9)
    boot = jm.bootstrap(one, 4000)
    assert boot.kind == "survey"
    assert_allclose(boot.standard_errors.means[0], ERRORS, rtol=0.1)
    low, high = jm.intervals(one)
    assert_allclose((high.means - low.means)[0] / ERRORS, 2 * stats.t.ppf(0.975, 8), rtol=0.3)


def test_a_survey_is_kept_by_files_and_pickles(one, tmp_path):
    jm.save(one, tmp_path / "model.json")
    assert "11 primary units in 3 strata" in str(one) == str(jm.load(tmp_path / "model.json"))
    assert_allclose(jm.standard_errors(pickle.loads(pickle.dumps(one))).means[0], ERRORS)


def test_whatever_assumes_independent_rows_is_refused(one):
    for call in (
        lambda: jm.information_test(one),
        lambda: jm.hawkins_test(one),
        lambda: jm.jackknife(one),
        lambda: jm.profile_interval(one, "mean", 0),
        lambda: jm.likelihood_ratio_test(TABLE, 1, survey=DESIGN),
        lambda: jm.select(TABLE, [1, 2], test=True, survey=DESIGN),
    ):
        with pytest.raises(jm.InputError, match="assumes independent rows"):
            call()
    with pytest.warns(jm.FitWarning, match="ignores the survey's design"):
        jm.standard_errors(one, "sandwich")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"school": TABLE.school * (TABLE.region != 2)}, "Stratum 2 has only one primary unit"),
        ({"wt": TABLE.wt.where(ROWS != 4)}, "weight is missing at row 4"),
        ({"wt": TABLE.wt.where(ROWS != 5, -1)}, "weight is -1 at row 5"),
        ({"region": TABLE.region.where(ROWS != 6)}, "stratum is missing at row 6"),
        ({"wt": 0}, "Every survey weight is zero"),
    ],
)
def test_a_faulty_design_is_named(changes, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(TABLE.assign(**changes), 1, survey=DESIGN)


def test_fractional_frequencies_are_pointed_to_the_survey():
    fit = case("categorical").fit(sample_weight=WEIGHTS / WEIGHTS.mean())
    for call in (jm.standard_errors, lambda fit: jm.goodness_of_fit(fit, 9)):
        with pytest.warns(jm.FitWarning, match="jm.Survey"):
            call(fit)


def test_the_command_takes_a_design(jaxmix, tmp_path):
    TABLE.to_csv(tmp_path / "rows.csv", index=False)
    flags = "--survey-weights wt --psu school --strata region --bootstrap 50"
    record = jaxmix(f"fit rows.csv -g 1 {flags} --report r.html --json")
    assert_allclose(record["standard_errors"]["design"]["means"][0], ERRORS)
    assert record["bootstrap"]["kind"] == "survey" and record["design_effects"]["means"][0][0] > 2
    assert "design effect" in (tmp_path / "r.html").read_text()
