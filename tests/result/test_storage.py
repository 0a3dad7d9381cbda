import json
import pickle
import re
from functools import reduce
from operator import getitem
from pathlib import Path

import model_cases
import numpy as np
import oracle
import pandas as pd
import panel_cases
import polars as pl
import pytest
from family_cases import case
from numpy.testing import assert_allclose, assert_array_equal

import jaxmix as jm
from jaxmix._files import _checksum
from jaxmix.sklearn import GaussianMixture

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_round_trip_is_exact(hemophilia, tmp_path):
    fit = jm.fit(pd.DataFrame(hemophilia.data, columns=["a", "ü"]), 2)
    jm.save(fit, tmp_path / "one.json")
    loaded = jm.load(tmp_path / "one.json")
    assert str(loaded) == str(fit) and loaded.bic == fit.bic
    assert_array_equal(loaded.predict_proba(hemophilia.data), fit.posterior)
    assert_array_equal(loaded.sample(5), fit.sample(5))
    jm.save(loaded, tmp_path / "two.json")
    assert (tmp_path / "one.json").read_bytes() == (tmp_path / "two.json").read_bytes()
    for needs_rows in (lambda: loaded.labels, lambda: jm.bootstrap(loaded)):
        with pytest.raises(jm.InputError, match="no training data"):
            needs_rows()


def test_the_version_1_model_opens(hemophilia):
    fit = jm.load(FIXTURES / "model_v1.json")
    assert fit.columns == ("ahf_activity", "ahf_antigen") and fit.sizes.tolist() == [36, 39]
    assert fit.score_samples(hemophilia.data).sum() == pytest.approx(77.03046, abs=1e-5)
    assert fit.maxima[0].spurious and fit.starts.total == 200
    assert fit.maxima[0].evidence is None and "passed over" in str(fit)


def test_the_version_2_model_opens(hemophilia):
    fit = jm.load(FIXTURES / "model_v2.json")
    assert fit.score_samples(hemophilia.data).sum() == pytest.approx(77.03046, abs=1e-5)
    assert max(fit.maxima, key=lambda maximum: maximum.evidence).objective == fit.objective
    assert fit.entropy is None and "entropy" not in str(fit) and "CAIC -95.57" in str(fit)


@pytest.mark.parametrize("name", ["fit", "used fit", "loaded fit", "adapter"])
def test_pickles_from_the_first_release_open(name, hemophilia, hemophilia_fit, tmp_path):
    model = pickle.loads((FIXTURES / "pickles_0.1.0.pkl").read_bytes())[name]
    assert_array_equal(model.predict(hemophilia.data), 1 - hemophilia_fit.labels)
    fit = getattr(model, "fit_", model)
    assert "77.030" in str(fit) and fit.warnings == ()
    jm.save(fit, tmp_path / "model.json")
    assert str(jm.load(tmp_path / "model.json")) == str(fit)
    if name != "loaded fit":
        expected = jm.standard_errors(hemophilia_fit).means[::-1]
        assert_allclose(jm.standard_errors(fit).means, expected, rtol=1e-3)
        today = jm.bootstrap(jm.fit(hemophilia.data, 2, init=fit.params), 300).standard_errors
        assert_allclose(jm.bootstrap(fit, 300).standard_errors.means, today.means, rtol=0.02)


def test_the_version_6_model_opens():
    fit = jm.load(FIXTURES / "model_v6.json")
    assert (fit.predictors, fit.covariates, fit.n_left_out) == (("Temp",), ("season = late",), 0)
    row = {"Temp": [80], "season": ["late"]}
    shares = np.exp(fit.coefficients.sum(1))
    expected = shares @ fit.slopes[:, 0] @ [1, 80] / shares.sum()
    assert fit.expected_response(row).item() == pytest.approx(expected)


def test_the_version_7_model_opens(iris, jaxmix, tmp_path):
    fit = jm.load(FIXTURES / "model_v7.json")
    assert fit.score_samples(iris.data[:, 2:]).sum() == pytest.approx(fit.log_likelihood)
    (tmp_path / "m.json").write_bytes((FIXTURES / "model_v7.json").read_bytes())
    (tmp_path / "new.csv").write_text("length,width\n14 mm,2 mm\n47 mm,14 mm\n50 mm,15 mm\n")
    assert "fitted to 'cm'" in jaxmix("predict m.json new.csv", expect=2)


def test_the_version_8_model_opens():
    fit, (X, *_) = jm.load(FIXTURES / "model_v8.json"), model_cases.case("associations")
    assert fit.score_samples(X).sum() == pytest.approx(fit.log_likelihood)
    assert fit.proportions[0] == 0.5 and np.ptp(fit.probabilities[3], axis=0).max() == 0
    assert "(x0 with x1 associated)" in str(fit)


def test_the_version_9_model_opens():
    fit, rows = jm.load(FIXTURES / "model_v9.json"), panel_cases.rows_and_options("chain by z")[0]
    assert fit.names == ("well", "ill") and fit.n_subjects == rows.id.nunique()
    assert panel_cases.log_likelihoods(fit.params, rows).sum() == pytest.approx(fit.log_likelihood)
    assert fit.with_rows(rows).path.shape == (len(rows),)


@pytest.mark.parametrize("version", [1, 2, 5])
def test_an_old_model_goes_on_with_its_rows(hemophilia, version):
    fit = jm.load(FIXTURES / f"model_v{version}.json", data=hemophilia.data)
    assert fit.posterior.shape == (75, 2) and (jm.standard_errors(fit).means > 0).all()


def test_the_version_1_checkpoint_opens(tmp_path):
    copy = tmp_path / "cells.json"
    copy.write_bytes((FIXTURES / "checkpoint_v1.json").read_bytes())
    saved = json.loads(copy.read_text())["content"]["cells"][0]
    design = jm.studies.grid(distance=2, n=40)
    table = jm.studies.approaches(design, trials=5, start="truth", checkpoint=jm.Checkpoint(copy))
    assert table.to_dict("records") == saved


@pytest.mark.parametrize(
    ("message", "spoil"),
    [
        ("damaged", lambda text: text[:500]),
        ("checksum", lambda text: text.replace("-0.36", "-0.46", 1)),
        ("version 99, which is newer", lambda text: text.replace('"version": 1', '"version": 99')),
        ("not a jaxmix model", lambda text: "[1, 2]"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, message, spoil):
    path = tmp_path / "model.json"
    path.write_text(spoil((FIXTURES / "model_v1.json").read_text()))
    with pytest.raises(jm.InputError, match=message):
        jm.load(path)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_keep_their_names_and_predict_matches_them(frame, hemophilia):
    activity, antigen = hemophilia.data.T
    fit = jm.fit(frame({"activity": activity, "<antigen>": antigen}), 2)
    assert "mean <antigen>" in str(fit) and "&lt;antigen&gt;" in fit._repr_html_()
    assert "<antigen>" not in fit._repr_html_() + jm.bootstrap(fit, 20)._repr_html_()
    assert_allclose(fit.to_frame()["mean activity"], fit.means[:, 0])
    shuffled = frame({"note": ["x"] * 75, "<antigen>": antigen, "activity": activity})
    assert_array_equal(fit.predict(shuffled), fit.labels)
    with pytest.raises(jm.InputError, match="no column '<antigen>'"):
        fit.predict(frame({"activity": activity, "other": antigen}))
    with pytest.raises(jm.InputError, match="row 1, column 'b'"):
        jm.fit(frame({"a": np.arange(4.0), "b": [1, None, 3, 2]}), 1, missing="refuse")


def test_the_version_3_models_open(hemophilia):
    diagonal, counts = (jm.load(FIXTURES / f"model_v3_{name}.json") for name in ("diag", "poisson"))
    assert diagonal.covariances.shape == (2, 2, 2)
    expected = oracle.log_likelihood(diagonal.params, hemophilia.data)
    assert diagonal.log_likelihood == pytest.approx(expected, abs=1e-9)
    assert counts.family == "poisson" and counts.log_likelihood == pytest.approx(-1989.94586)


@pytest.mark.parametrize(("file", "name"), [("mixed",) * 2, ("t_noise", "t"), ("binomial",) * 2])
def test_the_version_4_models_open(file, name):
    fit, (X, options, _) = jm.load(FIXTURES / f"model_v4_{file}.json"), case(name)
    heights = fit.score_samples(X, trials=options.get("trials"))
    assert heights.sum() == pytest.approx(fit.log_likelihood, abs=1e-9) and fit.n_missing > 0


def test_older_models_have_no_count_of_independent_starts():
    old, new = (jm.load(FIXTURES / f"model_v{version}.json") for version in (2, 5))
    assert old.starts.independent is None and "independent" not in str(old)
    assert f"from {new.starts.agreeing} of {new.starts.independent} independent" in str(new)
    assert new.log_likelihood == pytest.approx(77.03046, abs=1e-5)


def test_a_pickle_names_nothing_private_and_keeps_the_whole_fit(hemophilia):
    known = np.where(np.arange(75) % 9 == 0, hemophilia.target, -1)
    fits = [
        jm.fit(hemophilia.data, 2).at_maximum(0),
        jm.fit(hemophilia.data, 2, known_labels=known, sample_weight=np.arange(75) % 3),
        jm.load(FIXTURES / "model_v1.json"),
    ]
    adapter = GaussianMixture(2).fit(hemophilia.data)
    frozen = pickle.dumps([*fits, adapter, fits[0].params, jm.SpuriousRule()])
    assert set(re.findall(rb"jaxmix[\w.]*", frozen)) == {b"jaxmix", b"jaxmix.sklearn"}
    thawed = pickle.loads(frozen)
    for before, after in zip(fits, thawed, strict=False):
        assert str(after) == str(before)
        assert_array_equal(after.covariances, before.covariances)
    assert_array_equal(thawed[1].posterior, fits[1].posterior)
    assert_array_equal(*(jm.bootstrap(fit, 20).replicates.means for fit in (thawed[1], fits[1])))
    assert str(thawed[0].at_maximum(-1)) == str(fits[0].at_maximum(-1))


def test_a_pickle_from_a_newer_release_is_refused(hemophilia_fit):
    version, content = hemophilia_fit.__getstate__()
    with pytest.raises(jm.InputError, match="Upgrade jaxmix"):
        jm.Fit.__new__(jm.Fit).__setstate__((version + 1, content))


def test_old_pickles_open_in_a_process_that_has_not_imported_jaxmix(python):
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['fit'])"
    assert "77.030" in python("-c", script, FIXTURES / "pickles_0.1.0.pkl").stdout


def places(node, path=()):
    keys = node if isinstance(node, dict) else [0] if isinstance(node, list) and node else ()
    return [path] * bool(path) + [each for key in keys for each in places(node[key], (*path, key))]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model_v5.json", "model_v4_mixed.json", "model_v6.json"])
def test_impossible_content_under_a_valid_digest_is_refused_or_harmless(name, tmp_path):
    text, path, refused = (FIXTURES / name).read_text(), tmp_path / "model.json", set()
    for place in places(json.loads(text)["content"]):
        for value in (None, -2, "x", [], float("nan"), 10**9):
            document = json.loads(text)
            reduce(getitem, place[:-1], document["content"])[place[-1]] = value
            path.write_text(json.dumps(document | {"sha256": _checksum(document["content"])}))
            try:
                fit = jm.load(path)
            except jm.InputError:
                refused.add((place[-1], str(value)))
            else:
                assert "nan" not in str(fit), (place, value)
    assert {("n_rows", "-2"), ("sizes", "[]"), ("hits", "x"), ("icl", "nan")} <= refused


def test_a_model_opens_however_its_json_is_laid_out(tmp_path):
    document = json.loads((FIXTURES / "model_v5.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(document, sort_keys=True, indent=200))
    assert jm.load(tmp_path / "model.json").n_components == 2
