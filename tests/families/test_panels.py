"""Trajectories, growth mixtures and transitions, against their likelihoods and against peers."""

import runpy

import numpy as np
import pandas as pd
import panel_cases
import pytest
from conftest import ROOT, unshipped
from numpy.testing import assert_allclose, assert_array_equal
from panel_cases import CASES, CHAIN, TRAJECTORY, fitted, log_likelihoods, rows_and_options, table
from scipy.special import softmax

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
REFERENCES = runpy.run_path(str(ROOT / "benchmarks" / "panel_references.py"))["REFERENCES"]
QUICK = ("lines", "tied growth", "chain")
EVERY = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES]


@pytest.mark.parametrize("name", EVERY)
def test_the_likelihood_is_the_one_written_out(name):
    fit, (rows, _) = fitted(name), rows_and_options(name)
    each = log_likelihoods(fit.params, rows)
    assert_allclose(fit.log_likelihood, each.sum(), atol=1e-8)
    assert_allclose(fit.subjects.sort_index().log_likelihood, each, atol=1e-9)
    assert_allclose(fit.score_samples(rows).sum(), each.sum(), atol=1e-8)
    assert (fit.n_rows, fit.n_subjects) == (len(rows), len(each)) and fit.converged
    assert fit.bic == pytest.approx(-2 * each.sum() + fit.n_parameters * np.log(len(each)))
    assert list(fit.subjects.id) == list(rows.id.unique())


@pytest.mark.parametrize("name", ["lines", "tied growth"])
def test_a_subjects_rows_have_its_posterior_in_the_tables_own_order(name):
    fit, (rows, _) = fitted(name), rows_and_options(name)
    by_id = {k: softmax(panel_cases.log_joints(fit.params, own)) for k, own in rows.groupby("id")}
    assert_allclose(fit.posterior, [by_id[k] for k in rows.id], atol=1e-9)
    assert fit.sizes.sum() == fit.n_subjects
    entropy = sum(-(own * np.log(own + 1e-300)).sum() for own in by_id.values())
    assert fit.entropy == pytest.approx(1 - entropy / len(by_id) / np.log(2))


@pytest.mark.parametrize("name", ["chain", *EVERY[-2:]])
def test_posteriors_and_the_likeliest_path_are_those_of_all_the_paths(name):
    fit, (rows, _) = fitted(name), rows_and_options(name)
    for _, own in rows.assign(second=fit.posterior[:, 1], path=fit.path).groupby("id"):
        every, logs = panel_cases.paths(fit.params, own)
        chances, seen = softmax(logs), every[:, own.t]
        assert_allclose(own.second, chances @ seen, atol=1e-9)
        assert_allclose(
            fit.subjects.loc[own.id.iloc[0], "posterior 1"], chances @ every[:, 0], atol=1e-9
        )
        distinct, places = np.unique(seen, axis=0, return_inverse=True)
        assert_array_equal(own.path, distinct[np.bincount(places.ravel(), chances).argmax()])


def test_a_subjects_line_is_its_best_linear_prediction():
    fit, (rows, _) = fitted("tied growth"), rows_and_options("tied growth")
    assert_allclose(*fit.random_covariances, rtol=1e-12)
    for name, own in list(rows.groupby("id"))[:20]:
        design, lines, D = (
            np.c_[np.ones(len(own)), own.t],
            fit.slopes[:, 0],
            fit.random_covariances[0],
        )
        spread = design @ D @ design.T + fit.covariances[0, 0, 0] * np.eye(len(own))
        lines = lines + (own.y.to_numpy() - lines @ design.T) @ np.linalg.solve(spread, design @ D)
        expected = softmax(panel_cases.log_joints(fit.params, own)) @ lines
        assert_allclose(fit.subjects.loc[name, ["intercept", "slope t"]].astype(float), expected)


@pytest.mark.parametrize("name", EVERY)
def test_the_origin_and_units_of_time_and_the_order_of_rows_change_nothing(name):
    fit, (rows, options) = fitted(name), rows_and_options(name)
    other = jm.fit(rows.assign(t=2000 + rows.t / 12)[::-1], 2, **options)
    assert_allclose(other.log_likelihood, fit.log_likelihood, atol=1e-5)
    assert_allclose(other.posterior[::-1], fit.posterior, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chain", "varying", "chain by z", "tied growth"])
def test_a_missed_wave_is_the_same_absent_as_blank(name):
    fit, (rows, options) = fitted(name), rows_and_options(name)
    every = pd.MultiIndex.from_product([rows.id.unique(), range(4)], names=["id", "t"])
    whole = rows.set_index(["id", "t"]).reindex(every).reset_index()
    other = jm.fit(whole, 2, **options)
    assert_allclose(other.log_likelihood, fit.log_likelihood, atol=1e-5)
    assert (other.n_subjects, other.warnings) == (fit.n_subjects, fit.warnings)
    response = whole.columns[2]
    filled, sds = other.impute(return_sd=True)
    assert_array_equal(sds[response] > 0, whole[response].isna())
    drawn = [each[response] for each in other.impute(draws=200)]
    assert (abs(np.mean(drawn, 0) - filled[response]) <= 0.4 * sds[response] + 1e-9).all()
    assert np.std(drawn, 0).sum() == pytest.approx(sds[response].sum(), rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lines", "tied growth", "chain by z"])
def test_a_weight_is_so_many_copies_of_a_subject(name):
    rows, options = rows_and_options(name)
    twice = rows.id < "s040"
    copies = pd.concat([rows, rows[twice].assign(id=rows.id[twice] + "b")])
    one, other = jm.fit(rows, 2, sample_weight=1 + twice, **options), jm.fit(copies, 2, **options)
    assert_allclose(
        [one.bic, one.icl, one.n_subjects], [other.bic, other.icl, other.n_subjects], atol=1e-2
    )
    for method in ("hessian", "outer_product"):
        errors = [jm.information(fit, method).to_frame().standard_error for fit in (one, other)]
        assert_allclose(*errors, rtol=2e-3)


@pytest.mark.slow
def test_only_subjects_whose_whole_histories_are_alike_are_merged():
    rng = np.random.default_rng(0)
    answers = 1 * (
        rng.random((400, 4)) < np.where(np.arange(400)[:, None] % 2, 0.15, np.linspace(0.3, 0.9, 4))
    )
    rows = pd.DataFrame(
        {"id": np.arange(400).repeat(4), "t": np.tile(range(4), 400), "y": answers.ravel()}
    )
    rows = rows.sample(frac=0.8, random_state=0)
    fit = jm.fit(rows, 2, family="categorical", **CHAIN)
    assert_allclose(fit.log_likelihood, fit.score_samples(rows).sum(), atol=1e-7)
    assert_allclose(fit.subjects.log_likelihood.sum(), fit.log_likelihood, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["t", "gamma", "negative_binomial", "ordinal", "zero_inflated_poisson"]
)
@pytest.mark.parametrize("options", [TRAJECTORY, CHAIN], ids=["trajectories", "transitions"])
def test_other_families_link_the_same_densities(family, options):
    rows = table()[["id", "t", "count"]]
    rows = rows.assign(count=rows["count"].clip(upper=3 if family == "ordinal" else None))
    if family in ("t", "gamma"):
        rows = rows.assign(count=rows["count"] + np.random.default_rng(0).random(len(rows)))
    fit = jm.fit(rows, 2, family=family, **options)
    alone = rows.assign(id=np.arange(len(rows)))
    if "transitions" not in options:
        densities = (
            np.log(fit.predict_proba(alone) / fit.proportions) + fit.score_samples(alone)[:, None]
        )
        joint = np.exp(pd.DataFrame(densities).groupby(rows.id.to_numpy()).sum()) @ fit.proportions
        assert_allclose(np.log(joint).sum(), fit.log_likelihood, atol=1e-6)
    assert_allclose(fit.score_samples(rows).sum(), fit.log_likelihood, atol=1e-6)
    assert fit.converged and (fit.labels == table().truth).mean() > 0.8
    assert np.isfinite(jm.standard_errors(fit).proportions).all()


@pytest.mark.slow
def test_a_variance_of_zero_is_an_ordinary_estimate_that_a_refit_can_leave():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(150, 4))
    noise -= 0.3 * noise.mean(1, keepdims=True)  # so subjects are more alike than chance allows
    y = noise + 6 * (np.arange(150) % 2)[:, None]
    rows = pd.DataFrame({"id": np.arange(150).repeat(4), "y": y.ravel()})
    fit = jm.fit(rows, 2, subject="id", random=True, covariance="tied")
    plain = jm.fit(rows, 2, subject="id", covariance="tied")
    assert fit.converged and fit.random_covariances.max() < 1e-6
    assert_allclose(fit.log_likelihood, plain.log_likelihood, atol=1e-5)
    assert_allclose(jm.standard_errors(fit).means, jm.standard_errors(plain).means, rtol=1e-3)
    for low, high in (jm.information(fit).interval(), jm.intervals(fit, replicates=50)):
        assert low.random_covariances[0, 0, 0] == 0 < 0.005 < high.random_covariances[0, 0, 0] < 0.2
    assert (jm.bootstrap(fit, 50).replicates.random_covariances > 1e-3).mean() > 0.25
    assert not jm.nested_test(plain, fit).regular


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"random": True}, {"transitions": True}], ids=str)
def test_one_long_subject_neither_underflows_nor_pads_the_others(options, optimised):
    rng, ids = np.random.default_rng(0), np.r_[np.zeros(5000, int), 1 + np.arange(5000).repeat(2)]
    states = (rng.random(len(ids)) < 0.05).cumsum() % 2 if "transitions" in options else ids % 2
    y = (
        5 * states
        + rng.normal(size=len(ids))
        + rng.normal(size=5001)[ids] * ("random" in options) / 2
    )
    fit = jm.fit({"id": ids, "y": y}, 2, subject="id", init=states, **options)
    assert (
        fit.converged
        and (fit.labels == states).mean() > 0.99
        and (fit.path == states).mean() > 0.99
    )
    assert_allclose(fit.score_samples({"id": ids, "y": y}).sum(), fit.log_likelihood, rtol=1e-10)
    assert 0 < jm.standard_errors(fit).covariances.max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "cem"},
        {"method": "sem", "starts": 3},
        {"dtype": "float32"},
        {"init": "ward"},
        {"starts": 6},
    ],
    ids=str,
)
def test_the_other_searches_find_the_same_classes(options):
    for name in ("tied growth", *(["chain"] if "method" not in options else [])):
        rows, own = rows_and_options(name)
        assert (jm.fit(rows, 2, **own, **options).labels == fitted(name).labels).mean() > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lines", "chain"])
def test_known_labels_fixed_values_and_a_given_start_hold(name):
    rows, options = rows_and_options(name)
    fit = fitted(name)
    again = jm.fit(rows, 2, init=fit.params, **options)
    assert again.n_iter < 5 and again.log_likelihood == pytest.approx(fit.log_likelihood)
    labels = np.where(np.arange(len(rows)) < 30, 1 - fit.labels, -1)
    flipped = jm.fit(rows, 2, known_labels=labels, **options)
    assert (flipped.labels[:30] == labels[:30]).all() and (
        flipped.labels != fit.labels
    ).mean() > 0.95
    held = jm.fit(rows, 2, fixed={"variances": [1.5]}, proportions="equal", **options)
    assert held.covariances[0, 0, 0] == 1.5 and held.n_parameters == fit.n_parameters - 2
    assert_allclose(held.log_likelihood, log_likelihoods(held.params, rows).sum(), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tied growth", "chain by z"])
def test_draws_come_from_the_model(name):
    fit, (rows, options) = fitted(name), rows_and_options(name, table(3000))
    given = {"predictors": rows[["t"]]} if fit.predictors else {"covariates": rows[["z"]]}
    drawn = fit.sample(len(rows), subject=rows.id, time=rows.t, **given)
    again = jm.fit(rows.assign(**{rows.columns[2]: drawn[:, 0]}), 2, init=fit.params, **options)
    frame = jm.information(again).to_frame()
    truth = jm.information(fit).to_frame().estimate
    assert (abs(frame.estimate - truth) < 4 * frame.standard_error + 0.02).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", REFERENCES)
def test_the_reference_fits_and_their_errors(case):
    reference = REFERENCES[case]
    fit = reference.fitted(unshipped(f"{reference.file}.csv"))
    assert fit.n_parameters == reference.n_parameters
    assert fit.log_likelihood == pytest.approx(reference.log_likelihood, abs=1e-4)
    assert_allclose(*reference.matched_errors(fit), rtol=0.01, atol=6e-5)
