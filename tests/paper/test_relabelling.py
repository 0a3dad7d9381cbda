"""Another order and other names change nothing else, and a saved model can go on."""

import pickle
import re
from functools import cache

import jax
import numpy as np
import pandas as pd
import panel_cases
import pytest

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
NAMES = ["=low", "mid, <b>", "$high_1$"]


@cache
def people(n=400):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    c = (np.outer(x, [0, 1, -1]) + rng.gumbel(size=(n, 3))).argmax(1)
    frame = pd.DataFrame(
        {"a": 5.0 * c + rng.normal(size=n), "b": rng.normal(size=n) + 4 * (c == 1)}
    )
    frame["line"] = 6 * c + (c - 1) * x + rng.normal(size=n)
    frame["hours"] = rng.uniform(1, 3, n)
    frame["count"] = rng.poisson(frame.hours * np.array([1, 8, 25])[c])
    frame["item"] = np.where(rng.random(n) < np.array([0.2, 0.5, 0.8])[c], "yes", "no")
    frame["gappy"] = frame.b.mask(rng.random(n) < 0.1)
    frame["group"] = pd.Series(rng.choice(["p", "q"], n)).mask(rng.random(n) < 0.03)
    frame.loc[0, ["group", "w"]] = "only here", 0
    frame.loc[1:, "w"] = rng.uniform(0.5, 2, n - 1)
    known = pd.Series(np.array(["u", "v", "w"])[c]).mask(rng.random(n) < 0.7)
    rows = np.arange(n)
    return frame.assign(x=x, known=known, times=1 + rows % 3, psu=rows % 40, stratum=rows % 4)


SURVEY = jm.Survey(weights="w", psu="psu", strata="stratum")
CASES = {
    "normal": ("a b", {}),
    "t and noise": ("a b", {"family": "t", "df": "each", "noise": True}),
    "gaps and weights": ("a gappy times", {"sample_weight": "times"}),
    "known labels": ("a b known", {"known_labels": "known"}),
    "separate": ("a b known", {"known_labels": "known", "sampling": "separate"}),
    "fixed": ("a b", {"fixed": {"means": [[0, np.nan]]}}),
    "prior": ("a b", {"prior": 2, "covariance": "VEV"}),
    "regression": ("line x", {"predictors": ["x"]}),
    "survey": (
        "a item count hours x group w psu stratum",
        {
            "family": {"item": "categorical", "count": "poisson"},
            "exposure": "hours",
            "covariates": ["x", "group"],
            "survey": SURVEY,
        },
    ),
}
EVERY = [
    name if name in ("normal", "survey") else pytest.param(name, marks=pytest.mark.slow)
    for name in (*CASES, "growth", "mixed", "varying", "chain by z")
]


@cache
def case(name):
    if name not in CASES:
        return panel_cases.rows_and_options(name)[0], panel_cases.fitted(name)
    columns, options = CASES[name]
    return people()[columns.split()], jm.fit(people()[columns.split()], 3, **options)


def assert_alike(one, other, rtol=1e-6):
    for a, b in zip(*map(jax.tree.leaves, (one, other)), strict=True):
        np.testing.assert_allclose(a, b, rtol, 1e-9)


@pytest.mark.parametrize("name", EVERY)
def test_another_order_is_the_same_model(name):
    fit = case(name)[1]
    g = fit.n_components
    order = np.roll(range(g), 1)
    new = fit.relabel(order, NAMES[:g])
    assert new.names == tuple(NAMES[:g]) and not fit.names
    np.testing.assert_allclose(new.posterior[:, :g], fit.posterior[:, order], atol=1e-9)
    assert new.sizes.tolist() == pytest.approx(fit.sizes[order].tolist())
    assert (new.icl, new.n_parameters) == (pytest.approx(fit.icl), fit.n_parameters)
    assert new.classes == tuple(fit.classes[i] for i in order[: len(fit.classes)])
    errors = jm.standard_errors(new), jm.standard_errors(fit)
    np.testing.assert_allclose(errors[0].means, errors[1].means[order], 1e-5, 1e-9)
    if fit.coefficients is not None:
        expected = fit.coefficients[order] - fit.coefficients[order[0]]
        np.testing.assert_allclose(new.coefficients, expected, atol=1e-9)
    assert_alike(new.relabel(np.argsort(order)).params, fit.params)
    assert set(jm.table(new).component) - {"noise"} == set(NAMES[:g])


@pytest.mark.parametrize("name", EVERY)
def test_a_saved_model_goes_on_with_its_rows(name, tmp_path):
    rows, fit = case(name)
    g, path = fit.n_components, tmp_path / "model.json"
    order = np.roll(range(g), 1)
    jm.save(fit, path)
    jm.save(jm.load(path).relabel(order, NAMES[:g]), path)  # which needs no rows
    shuffled = rows.sample(frac=1, random_state=0)
    again, fit = jm.load(path, data=shuffled[shuffled.columns[::-1]]), fit.relabel(order, NAMES[:g])
    assert again.names == pickle.loads(pickle.dumps(again)).names == fit.names
    assert again.bic == pytest.approx(fit.bic) and again.n_left_out == fit.n_left_out
    assert_alike(jm.standard_errors(again), jm.standard_errors(fit), 1e-5)
    changed = rows.copy()
    changed.loc[rows.index[5], fit.columns[0]] += 0.3
    for other in (changed, rows.iloc[:-1]):
        with pytest.raises(jm.InputError, match="not the rows"):
            jm.load(path, data=other)


def test_a_saved_survey_needs_its_design(tmp_path):
    (rows, fit), path = case("survey"), tmp_path / "model.json"
    jm.save(fit, path)
    with pytest.raises(jm.InputError, match="'psu', which these rows lack"):
        jm.load(path, data=rows.drop(columns="psu"))
    with pytest.raises(jm.InputError, match="design effect"):
        jm.load(path, data=rows.assign(psu=np.arange(len(rows)) // 40))
    design = jm.Survey(rows.w.to_numpy(), rows.psu.to_numpy(), rows.stratum.to_numpy())
    again = jm.load(path, data=rows.drop(columns=["w", "psu"]), survey=design)
    assert_alike(jm.standard_errors(again), jm.standard_errors(fit))


@pytest.mark.slow
def test_resampling_and_relate_go_on_as_from_the_fit(tmp_path):
    rows, fit = case("gaps and weights")
    jm.save(fit, tmp_path / "model.json")
    both = fit, jm.load(tmp_path / "model.json", data=rows)
    assert_alike(*(tuple(jm.intervals(own, replicates=40)) for own in both), 1e-4)
    assert_alike(*(jm.relate(own, outcomes=people()[["line"]]).standard_errors for own in both))


@pytest.mark.slow
def test_structured_data_and_cem_go_on(tmp_path):
    cube = np.random.default_rng(0).normal(size=(30, 3, 2)) + 4 * (np.arange(30) % 2)[:, None, None]
    cube[3, 1] = np.nan
    rows = people()[["a", "b"]].to_numpy()
    for data, fit in ((cube, jm.fit_three_way(cube, 2)), (rows, jm.fit(rows, 3, method="cem"))):
        jm.save(fit, tmp_path / "model.json")
        assert_alike(jm.load(tmp_path / "model.json", data=data).posterior, fit.posterior)


def test_the_names_are_in_every_table():
    fit = case("normal")[1].relabel(names=NAMES)
    related = jm.relate(fit, covariates=people()[["x"]])
    assert "against =low" in str(related) and set(related.differences.against) == set(NAMES[:2])
    frames = [fit, jm.information(fit), jm.allocation_rates(fit), jm.bootstrap(fit, 10).allocation]
    for frame in (own.to_frame() for own in frames):
        assert set(frame.component) - {"all"} == set(NAMES)
    assert list(jm.classification_table(fit)) == NAMES
    assert all(name in str(own) for name in NAMES for own in (fit, jm.information(fit), related))
    assert "<b>" not in fit._repr_html_()
    assert fit.relabel(NAMES[::-1]).names == tuple(NAMES[::-1])


@pytest.mark.slow
def test_a_chain_names_both_ends_of_a_move():
    fit = panel_cases.fitted("chain").relabel([1, 0], ["well", "ill"])
    moves = jm.table(fit).query("parameter == 'transition'").set_index(["component", "column"])
    assert moves.estimate["well", "to ill"] == panel_cases.fitted("chain").transitions[1, 0]
    assert set(fit.subjects.component) == {"well", "ill"} and "posterior ill" in fit.subjects


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"order": [1, 2, 3]}, "each of 0 to 2 once"),
        ({"order": [0, 0, 1]}, "each of 0 to 2 once"),
        ({"order": [0.5, 1, 2]}, "each of 0 to 2 once"),
        ({"names": ["a", "b"]}, "3 components and 2 names"),
        ({"names": "abc"}, "List one for each"),
        ({"names": ["a", "a", "b"]}, "one of its own"),
        ({"names": ["a", " ", "b"]}, "not blank"),
    ],
)
def test_a_bad_order_or_name_is_refused(given, message):
    with pytest.raises(jm.InputError, match=message):
        case("normal")[1].relabel(**given)


def recommended_calls(error):
    return re.findall(r"\b(?:jm|fit)\.\w+\([^()]*\)(?:\.\w+(?:\(\))?)?", str(error))


@pytest.mark.parametrize("name", EVERY)
def test_the_calls_that_a_fit_without_rows_recommends_work(name, tmp_path):
    (X, fit), path = case(name), tmp_path / "model.json"
    jm.save(fit, path)
    with pytest.raises(jm.InputError) as caught:
        jm.standard_errors(jm.load(path))
    calls = recommended_calls(caught.value)
    assert len(calls) == 2
    for call in calls:
        again = eval(call, {"jm": jm, "fit": jm.load(path), "X": X, "path": path})
        np.testing.assert_allclose(again.posterior, fit.posterior, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "refused"),
    [("normal", jm.discriminant), ("growth", lambda fit: jm.error_rates(fit, replicates=5))],
)
def test_the_calls_that_other_messages_recommend_work(name, refused):
    X, fit = case(name)
    with pytest.raises(jm.InputError) as caught:
        refused(fit)
    (call,) = recommended_calls(caught.value)
    assert eval(call, {"jm": jm, "fit": fit, "X": X}).to_frame().size
