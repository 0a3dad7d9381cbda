import warnings
from functools import partial

import numpy as np
import oracle
import pandas as pd
import pytest
from family_cases import case, fitted
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmix as jm
from jaxmix import studies

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.mark.slow
def test_fit_many_agrees_with_fit_and_isolates_bad_data_sets():
    good = [oracle.random_problem(seed, n)[1] for seed, n in enumerate([75, 70, 100, 66, 110])]
    tied = np.r_[np.zeros((70, 2)), np.random.default_rng(0).normal(size=(5, 2))]
    datasets = [good[0], good[0] * np.nan, *good[1:], tied, "text"]
    assert np.flatnonzero(jm.fit_many(datasets, 2, starts=30).failed).tolist() == [1, 7]
    for X, fit in zip(good, jm.fit_many(good, 2), strict=True):
        assert fit.log_likelihood == pytest.approx(jm.fit(X, 2).log_likelihood, abs=1e-7)
    fits = jm.fit_many(datasets, 2, starts=30, spurious=jm.SpuriousRule())
    assert np.flatnonzero(fits.failed).tolist() == [1, 6, 7]
    assert "every cell is missing" in fits.reasons[1] and "collapsed" in fits[6].reason
    assert fits.means.mask[:, 0, 0].tolist() == fits.failed.tolist()
    for X, i in zip(good, np.flatnonzero(~fits.failed), strict=True):
        alone = jm.fit(X, 2, starts=30, spurious=jm.SpuriousRule())
        assert fits.log_likelihood[i] == pytest.approx(alone.log_likelihood, abs=1e-7)
        assert_array_equal(fits[i].labels, alone.labels)
        assert [m.hits for m in fits[i].maxima] == [m.hits for m in alone.maxima]
    with pytest.raises(jm.FitError, match="every cell is missing"):
        fits[1].predict(good[0])
    assert fits.to_frame().status.tolist().count("failed") == 3


def test_simulation_under_both_schemes():
    params = studies.two_groups(3, 0.25, 2)
    mixed, fixed = (studies.simulate(params, 40, 2000, sampling=s) for s in ("mixture", "separate"))
    assert set(fixed.labels.sum(1)) == {30}
    assert mixed.labels.sum(1).var() == pytest.approx(40 * 0.25 * 0.75, rel=0.1)
    recovered = oracle.m_step(np.eye(2)[mixed.labels.ravel()], mixed.data.reshape(-1, 2))
    for actual, expected in zip(recovered, params, strict=True):
        assert_allclose(actual, expected, atol=0.03)
    assert_array_equal(studies.simulate(params, 40, 3).data, mixed.data[:3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cutoff", "reference"),
    [("zero", [0.210, 0.270, 0.147, 0.184]), ("sizes", [0.197, 0.256, 0.147, 0.184])],
)
def test_the_approaches_against_the_reference(cutoff, reference):
    design = studies.grid(distance=2, proportion=0.25, n=100)
    table = studies.approaches(design, trials=600, start="truth", cutoff=cutoff)
    assert table.approach.tolist() == ["CAR", "MAR", "CA", "MA"]
    # The reference has 120 trials.
    assert (
        np.abs(table.expected_error - reference)
        < 3 * table.expected_error_sd * np.sqrt(1 / 120 + 1 / 600)
    ).all()
    assert_allclose(table.expected_error_se, table.expected_error_sd / np.sqrt(600 - table.failed))
    assert table.beats_MAR[0] > 400 and table.beats_MAR[0] + table.beats_CAR[1] <= 600


def test_searches_count_restarts_and_serve_any_population():
    table = studies.approaches(
        studies.grid(distance=1, proportion=0.25, n=100), trials=10
    ).set_index("approach")
    assert table.restarts.CA > 10 and table.restarts.MA == 0
    three = studies.Design(
        jm.Params(*oracle.random_problem(0, g=3, gap=6)[0]), 100, labels={"name": "three"}
    )
    table = studies.approaches(three, trials=4, start="hybrid")
    assert (table.expected_error < 0.02).all() and set(table["name"]) == {"three"}


@pytest.mark.slow
def test_the_allocation_study_against_case_d():
    table = studies.allocation(studies.grid(distance=3, n=60), trials=200)
    overall = table[table.component == "all"].set_index("quantity").value
    assert len(table) == 24
    assert overall.true_rate == pytest.approx(0.916, abs=3 * 0.007)
    assert overall.estimated_rate == pytest.approx(0.945, abs=3 * 0.004)
    assert overall.corrected_estimate == pytest.approx(0.920, abs=3 * 0.007)
    bias = overall.estimated_rate - overall.true_rate
    assert overall.rmse**2 == pytest.approx(overall.rmse_ideal_constant**2 + bias**2)


@pytest.mark.slow
def test_the_standard_error_study_where_theory_is_exact():
    table = studies.standard_errors(studies.grid(distance=12, n=100), trials=200, level=0.9)
    means = table[table.parameter.str.startswith("mean")]
    assert len(means) == 4 * 7 and not table.failed.any()
    assert_allclose(means.mean_error, np.sqrt(1 / 50), rtol=0.08)
    assert (np.abs(means.true_sd - np.sqrt(1 / 50)) < 3.5 * means.true_sd_se).all()
    assert (np.abs(means.coverage - 0.89) < 3.5 * np.sqrt(0.09 / 200)).all()


def test_an_interrupted_study_resumes_to_the_same_result(tmp_path):
    designs, path = studies.grid(distance=[1, 2, 3], n=100), tmp_path / "cells.json"
    settings = {"trials": 5, "start": "truth"}

    def interrupt(done, _):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        studies.approaches(designs, checkpoint=jm.Checkpoint(path), progress=interrupt, **settings)
    with pytest.raises(jm.InputError, match="trials was 5"):
        studies.approaches(designs, checkpoint=jm.Checkpoint(path), trials=6, start="truth")
    with pytest.raises(jm.InputError, match="designs"):
        studies.approaches(designs[:2], checkpoint=jm.Checkpoint(path), **settings)
    counts = []
    resumed = studies.approaches(
        designs, checkpoint=jm.Checkpoint(path), progress=lambda k, _: counts.append(k), **settings
    )
    assert counts == [2, 3]
    pd.testing.assert_frame_equal(
        resumed, studies.approaches(designs, **settings), check_exact=True
    )
    assert_array_equal(
        studies.approaches(designs[2], **settings).expected_error, resumed.expected_error[8:]
    )


def test_a_study_counts_failures_without_silencing_other_warnings():
    """Warning filters belong to the process, so one set here would reach every thread."""
    design = studies.grid(distance=1, n=12)

    def warn_meanwhile(done, _):
        warnings.warn(f"after {done} cells", jm.FitWarning, stacklevel=1)

    for study in (studies.allocation, partial(studies.standard_errors, methods=["bootstrap"])):
        with pytest.warns(jm.FitWarning) as caught:
            table = study(design, trials=10, covariance="full", progress=warn_meanwhile)
        assert [str(each.message) for each in caught] == ["after 0 cells", "after 1 cells"]
        assert table.failed_replicates.min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("start", ["truth", "search"])
@pytest.mark.usefixtures("optimised")
def test_studentised_intervals_cover_where_the_hessians_do_not(start):
    design = jm.studies.Design(jm.Params(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))), 6)
    settings = {"trials": 300, "replicates": 99, "level": 0.8, "covariance": "full", "start": start}
    table = jm.studies.standard_errors(design, methods=["hessian", "studentised"], **settings)
    means = table[table.parameter == "mean[0, 0]"].set_index("method")
    wald = 2 * stats.t.cdf(stats.norm.ppf(0.9) * (5 / 6) ** 0.5, 5) - 1
    assert_allclose(means.coverage, [wald, 0.8], atol=0.06)
    ratio = stats.t.ppf(0.9, 5) * (6 / 5) ** 0.5 / stats.norm.ppf(0.9)
    assert means.median_width.iloc[1] / means.median_width.iloc[0] == pytest.approx(ratio, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t", "poisson", "categorical", "noise"])
def test_any_fit_can_be_the_population(name):
    fit = fitted(name)
    data = jm.studies.simulate(fit, 4000).data[0].astype(float)
    assert np.isnan(data).mean() == pytest.approx(np.isnan(case(name).X).mean(), abs=0.02)
    design = jm.studies.Design(fit, 75)
    table = jm.studies.standard_errors(design, trials=30, methods=["hessian"]).set_index(
        "parameter"
    )
    assert table.truth["proportion[0]"] == fit.proportions[0]
    assert table.failed.max() < 8 and 0.8 < table.coverage.median() <= 1
    assert abs(table.relative_bias.median()) < 0.25
    with pytest.raises(jm.InputError, match="normal components"):
        jm.studies.approaches(design)
