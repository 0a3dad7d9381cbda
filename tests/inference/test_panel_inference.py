"""Whatever counts independent rows counts a panel's subjects."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panel_cases import CASES, fitted, log_likelihoods, rows_and_options, table

import jaxmix as jm
from jaxmix import plots, studies

pytestmark = [pytest.mark.filterwarnings("ignore::jaxmix.FitWarning"), pytest.mark.slow]
KINDS = ["lines", "tied growth", "chain"]


def moved(params, name, by):
    """The parameters with one of the information's coordinates moved."""
    params, (word, inside) = jax.tree.map(np.array, params), name[:-1].split("[")
    i, *rest = inside.split(", ")
    i, terms = (
        np.s_[:] if i == "all" else int(i),
        ["intercept", "t" if hasattr(params, "slopes") else "z"],
    )
    if word == "proportion":
        params.proportions[[i, -1]] += by, -by
    elif word == "transition":
        step = [int(rest[1][-1])] if rest[1:] else []
        params.transitions[*step, i, [int(rest[0][-1]), -1]] += by, -by
    elif word == "transition_coefficient":
        params.transition_coefficients[i, int(rest[0][-1]), terms.index(rest[1])] += by
    elif word == "random covariance":
        for place in {tuple(map(terms.index, own)) for own in (rest, rest[::-1])}:
            params.random_covariances[i, *place] += by
    elif word == "slope":
        params.slopes[i, 0, terms.index(rest[1])] += by
    elif word == "coefficient":
        params.coefficients[i, terms.index(rest[0])] += by
    else:
        getattr(params, f"{word}s")[i] += by
    return params


@pytest.mark.parametrize("name", [name for name in CASES if name != "mixed"])
def test_the_information_is_that_of_the_likelihood_written_out(name):
    fit, (rows, _) = fitted(name), rows_and_options(name)
    hessian, outer = jm.information(fit), jm.information(fit, "outer_product")
    steps = 1e-3 / np.sqrt(np.diag(hessian.matrix))
    sides = np.array(
        [
            [log_likelihoods(moved(fit.params, own, side * by), rows) for side in (1, -1)]
            for own, by in zip(hessian.names, steps, strict=True)
        ]
    )
    scores = (sides[:, 0] - sides[:, 1]) / (2 * steps[:, None])
    assert abs(scores.sum(1) * steps * 1e3).max() < 2e-3  # so that the fit is a maximum
    assert_allclose(outer.matrix, scores @ scores.T, rtol=1e-3, atol=1e-3)
    assert_allclose(
        np.diag(hessian.matrix), (2 * fit.log_likelihood - sides.sum((1, 2))) / steps**2, 1e-3
    )
    params, direction = [fit.params] * 2, steps * np.random.default_rng(0).normal(size=len(steps))
    for own, by in zip(hessian.names, direction, strict=True):
        params = [moved(params[0], own, by), moved(params[1], own, -by)]
    fall = sum(fit.log_likelihood - log_likelihoods(own, rows).sum() for own in params)
    assert fall == pytest.approx(direction @ hessian.matrix @ direction, rel=1e-3)


@pytest.mark.parametrize("name", ["mixed", "tied growth", "chain"])
def test_every_estimate_of_the_errors_is_near_the_hessians(name):
    fit = fitted(name)
    wanted = jm.information(fit).to_frame().standard_error
    found = [jm.information(fit, method, draws=10_000) for method in ("sandwich", "expected")]
    found += [
        jm.bootstrap(fit, 200, kind=kind) for kind in ("parametric", "nonparametric", "weighted")
    ]
    for each in (*found, jm.jackknife(fit)):
        ratios = each.to_frame().standard_error / wanted
        assert 0.8 < ratios.median() < 1.2, each
    # Knowing the classes could only make the errors smaller.
    assert (
        (jm.information(fit, "separated").to_frame().standard_error / wanted)
        .between(0.4, 1.001)
        .all()
    )
    assert len(jm.jackknife(fit).rows) == fit.n_subjects


def test_the_jackknife_leaves_out_a_whole_subject():
    fit, (rows, options) = fitted("chain"), rows_and_options("chain")
    left_out = jm.jackknife(fit)
    without = jm.fit(
        rows[rows.id != rows.id.iloc[left_out.rows[5]]], 2, init=fit.params, tol=1e-14, **options
    )
    assert_allclose(left_out.replicates.transitions[5], without.transitions, atol=1e-5)


@pytest.mark.parametrize("name", [*KINDS, "chain by z", "varying"])
def test_intervals_are_near_walds_and_any_function_has_an_error(name):
    fit = fitted(name)
    found, wald = (
        jm.intervals(fit, replicates=100, starts=1).to_frame(),
        jm.information(fit).to_frame(),
    )
    assert ((found.low < found.estimate) & (found.estimate < found.high)).all()
    assert 0.85 < ((found.high - found.low) / (3.92 * wald.standard_error)).median() < 1.3
    field = "slopes" if fit.predictors else "transitions"
    derived = jm.derive(fit, lambda p: getattr(p, field))
    assert_allclose(derived.standard_error, getattr(jm.standard_errors(fit), field), rtol=1e-4)


def test_a_transition_that_is_never_made_has_an_open_interval():
    rng = np.random.default_rng(0)
    states = np.maximum.accumulate(rng.random((100, 4)) < 0.3, 1).ravel()
    rows = {"id": np.arange(100).repeat(4), "y": 10 * states + rng.normal(size=400)}
    fit = jm.fit(rows, 2, subject="id", transitions=True)
    chances = states.reshape(100, 4)[:, :-1].sum()
    hessian = jm.information(fit)
    place = [name.startswith("transition[1") for name in hessian.names].index(True)
    assert hessian.matrix[place, place] == pytest.approx(chances)  # from chances * log(1 - a)
    for low, high in (hessian.interval(), jm.intervals(fit, replicates=40)):
        assert_allclose(
            [low.transitions[1, 0], high.transitions[1, 0]], [0, 1 - 0.05 ** (1 / chances)], 0.02
        )


def test_a_profile_of_a_transition_or_a_random_variance_is_near_walds_interval():
    for name, (word, column, place) in {
        "chain": ("transition", "to 1", lambda p: p.transitions[0, 1]),
        "tied growth": ("random variance", "t", lambda p: p.random_covariances[0, 1, 1]),
    }.items():
        wald = jm.derive(fitted(name), place)
        assert_allclose(
            jm.profile_interval(fitted(name), word, 0, column),
            wald.interval(),
            atol=0.6 * wald.standard_error,
        )


@pytest.mark.parametrize("name", ["tied growth", "chain by z"])
def test_a_survey_samples_subjects(name):
    fit, (rows, options) = fitted(name), rows_and_options(name)
    surveyed = jm.fit(rows, 2, survey=jm.Survey(np.full(len(rows), 70.0)), **options)
    assert surveyed.n_subjects == fit.n_subjects and surveyed.design_effect == pytest.approx(1)
    errors = [
        jm.information(*own).to_frame().standard_error[2:]
        for own in ((surveyed,), (fit, "sandwich"))
    ]
    assert_allclose(
        errors[0], errors[1] * np.sqrt(fit.n_subjects / (fit.n_subjects - 1)), rtol=1e-3
    )
    # Two copies of a subject in one primary unit tell no more than it does.
    copies = pd.concat([rows, rows.assign(id=rows.id + "b")], ignore_index=True)
    doubled = jm.fit(copies, 2, survey=jm.Survey(psu=copies.id.str[:4]), **options)
    assert_allclose(jm.information(doubled).to_frame().standard_error[2:], errors[0], rtol=1e-3)
    assert doubled.design_effect == pytest.approx(2, rel=0.02)
    assert (
        0.8 < (jm.bootstrap(doubled, 200).to_frame().standard_error[2:] / errors[0]).median() < 1.25
    )


def test_relate_counts_subjects_and_takes_variables_by_row_or_by_subject():
    rng, c = np.random.default_rng(0), np.arange(200) % 2
    wide = pd.DataFrame(rng.normal(size=(200, 3)) + 1.5 * c[:, None])
    z = pd.DataFrame({"z": c + rng.normal(size=200)})
    long = (
        wide.melt(ignore_index=False)
        .reset_index()
        .sample(frac=1, random_state=0)[["index", "value"]]
    )
    fit = jm.fit(long, 2, subject="index")
    same = jm.fit_treatments(wide.to_numpy(), 2, design="one_way", covariance="full")
    assert fit.bic == pytest.approx(same.bic)
    by_row = z.loc[long["index"]].set_axis(long.index)
    for role, method in (("covariates", None), ("outcomes", None), ("outcomes", "ml")):
        wanted = jm.relate(same, **{role: z}, method=method)
        for given in (by_row, by_row.to_numpy(), z.to_numpy()[fit.subjects.index]):
            found = jm.relate(fit, **{role: given}, method=method)
            assert_allclose(found.estimates, wanted.estimates, atol=1e-3)
            assert_allclose(found.standard_errors, wanted.standard_errors, atol=1e-3)
    resampled = jm.relate(fit, outcomes=by_row, replicates=100)
    assert_allclose(resampled.standard_errors, wanted.standard_errors, rtol=0.3)
    with pytest.raises(jm.InputError, match="column 'value' varies within subject"):
        jm.relate(fit, outcomes=long[["value"]])


def test_relate_takes_a_chains_first_state():
    found = jm.relate(fitted("chain"), covariates=table().groupby("id").z.first())
    assert (
        abs(found.estimates[1, 1] - fitted("chain by z").coefficients[1, 1])
        < found.standard_errors[1, 1]
    )


@pytest.mark.parametrize("name", ["tied growth", "chain"])
def test_select_and_its_test_choose_two_classes(name):
    rows, options = rows_and_options(name)
    selection = jm.select(rows, (1, 2, 3), test=19, **options | {"covariance": "tied"})
    assert selection.best.n_components == 2
    assert selection.tests["EEE", 2].p_value == 0.05 < selection.tests["EEE", 3].p_value


def test_nested_panels_are_tested_and_others_refused():
    test = jm.nested_test(fitted("chain"), fitted("varying"))
    assert test.df == 4 and test.p_value > 0.05
    assert jm.nested_test(fitted("chain"), fitted("chain by z")).p_value < 1e-3
    rows, _ = rows_and_options("lines")
    with pytest.raises(jm.InputError, match="different subjects"):
        jm.nested_test(jm.fit(rows[["y", "t"]], 2, predictors=["t"]), fitted("growth"))
    for refused in (jm.hawkins_test, jm.information_test, jm.goodness_of_fit):
        with pytest.raises(jm.InputError, match=r"subjects|panel"):
            refused(fitted("chain"))


@pytest.mark.parametrize("name", CASES)
def test_a_saved_or_pickled_panel_predicts_new_subjects(name, tmp_path):
    fit, (rows, _) = fitted(name), rows_and_options(name)
    jm.save(fit, tmp_path / "model.json")
    some = rows.id.isin(rows.id.unique()[:9]).to_numpy()
    for other in (jm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert str(other) == str(fit)
        assert_allclose(other.predict_proba(rows[some]), fit.posterior[some], atol=1e-10)
        assert_array_equal(other.predict_path(rows[some]), fit.path[some])
        pd.testing.assert_frame_equal(other.predict_subjects(rows[some]), fit.subjects[:9])
    assert plots.trajectories(fit).axes[0].get_xlabel() in ("t", "wave")


def test_replicates_are_relabelled_on_both_axes_of_a_matrix():
    rows, options = rows_and_options("chain by z")
    # From this start the states come in the other order than the search's, which sorts them.
    fit = jm.fit(rows, 2, init=1 - fitted("chain by z").labels, **options)
    assert_allclose(fit.transitions[::-1, ::-1], fitted("chain by z").transitions, atol=1e-3)
    boot = jm.bootstrap(fit, 30, starts=4)
    assert (
        abs(boot.bias.transition_coefficients) <= boot.standard_errors.transition_coefficients
    ).all()


@pytest.mark.parametrize("name", ["tied growth", "chain"])
def test_a_study_draws_subjects(name):
    fit = fitted(name)
    found = studies.standard_errors(
        studies.Design(fit, 200), trials=40, methods=["hessian"], start="search"
    )
    assert (
        found.failed.max() == 0
        and abs(found.relative_bias).median() < 0.2
        and found.coverage.mean() > 0.88
    )
    data, _ = studies.simulate(fit, 50)
    assert len(np.unique(data[0, :, 1])) == 50
