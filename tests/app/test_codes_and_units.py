"""Codes, labels, dates and units in a file, whatever the role of their column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
N, FIT = 150, "-g 2 --errors none --starts 4"


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=N)
    columns = {"a": (rng.normal(size=N) + 6 * z).round(2), "age": rng.integers(18, 60, N) + 9 * z}
    return pd.DataFrame(columns | {"y": (rng.normal(size=N) + z).round(2)})


@pytest.mark.slow
@pytest.mark.parametrize("role", ["a,age", "a --covariates age", "a --outcomes age"])
def test_a_code_stops_the_command_and_both_cures_work(jaxmix, table, role):
    table.assign(age=table.age.mask(table.index < 5)).to_csv("clean.csv", index=False)
    table.assign(age=table.age.mask(table.index < 5, 999)).to_csv("coded.csv", index=False)
    flags = f"{FIT} --columns {role} --json"
    message = jaxmix(f"fit coded.csv {flags}", expect=2)
    assert "--na-values age=999" in message and "--keep-values age=999" in message
    cured, clean = (
        jaxmix(f"fit coded.csv {flags} --na-values age=999"),
        jaxmix(f"fit clean.csv {flags}"),
    )
    assert (cured["means"], cured.get("related")) == (clean["means"], clean.get("related"))
    assert jaxmix(f"fit coded.csv {flags} --keep-values age=999.0")["n_rows"] == N


def test_the_library_names_a_code_but_not_the_end_of_a_scale(table):
    coded = table.assign(age=table.age.mask(table.index < 5, -99), scale=np.arange(N) % 7 - 3)
    (warning,) = (text for text in jm.fit(coded, 1).warnings if "repeats far" in text)
    assert "-99 in column 'age'" in warning and "scale" not in warning


def test_a_few_labels_leave_a_number_a_number_and_dates_are_dates(jaxmix, table):
    labels = {"value_labels": {"age": {-9: "refused", 68: "68 or over"}}, "write_index": False}
    dated = table.assign(seen=pd.date_range("2020-01-01", periods=N, freq="3D"))
    dated.to_stata("one.dta", convert_dates={"seen": "td"}, **labels)
    record = jaxmix(f"fit one.dta {FIT} --covariates age --json")
    assert (record["columns"], record["covariates"]) == (["a", "y"], ["age"])
    table.assign(age=table.age.mask(table.index < 1, -9)).to_stata("two.dta", **labels)
    assert "--na-values age=-9" in jaxmix(f"fit two.dta {FIT} --covariates age", expect=2)


def test_old_stata_labels_are_windows_text(jaxmix, table):
    labels = {"version": 114, "value_labels": {"q": {0: "Don\x92t", 1: "Do"}}, "write_index": False}
    table[["a"]].assign(q=np.arange(N, dtype="i4") % 2).to_stata("old.dta", **labels)
    record = jaxmix(f"fit old.dta {FIT} --covariates q --reference q=Do --json")
    assert record["covariates"] == ["q = Don\u2019t"]


def test_a_tick_box_is_a_covariate_in_fitting_and_prediction(jaxmix, table):
    table.assign(member=np.where(np.arange(N) % 3, "", "Yes")).to_csv("rows.csv", index=False)
    record = jaxmix(f"fit rows.csv {FIT} --columns a --covariates member --save m.json --json")
    assert record["covariates"] == ["member = ticked"] and record["n_left_out"] == 0
    table.assign(member="").to_csv("new.csv", index=False)
    expected = jm.load("m.json").predict_proba(table.assign(member="not ticked"))
    assert_allclose(jaxmix("predict m.json new.csv --json")["posterior"], expected)


@pytest.mark.parametrize("column", ["a", "age"])
def test_a_model_keeps_its_units_and_refuses_others(jaxmix, table, column):
    for name, unit in (("cm", "cm"), ("mm", "mm"), ("bare", "")):
        typed = table.assign(**{column: table[column].map(f"{{}} {unit}".format)})
        typed.to_csv(f"{name}.csv", index=False)
    jaxmix(f"fit cm.csv {FIT} --columns a --covariates age --save m.json")
    jm.save(jm.load("m.json"), "m.json")
    same, bare = (jaxmix(f"predict m.json {name}.csv --json") for name in ("cm", "bare"))
    assert same["labels"] == bare["labels"]
    assert "is in 'mm', and the model was fitted to 'cm'" in jaxmix("predict m.json mm.csv", 2)


def test_a_wide_file_is_refused_before_its_rows_are_read(jaxmix, tmp_path):
    line = ",".join(["1.5"] * 3000) + "\n"
    (tmp_path / "wide.csv").write_text(line * 70 + '"never closed\n' + line * 30)
    assert "3,000 columns" in jaxmix("fit wide.csv -g 2", expect=2)


def test_outcomes_are_adjusted_as_in_the_library(jaxmix, table):
    table.to_csv("rows.csv", index=False)
    record = jaxmix(f"fit rows.csv {FIT} --outcomes y --adjust age --json")
    related = jm.relate(jm.fit(table.a, 2, starts=4), outcomes=table.y, adjust=table.age)
    assert record["columns"] == ["a"] and record["related"]["outcomes"]["method"] == "bch"
    assert_allclose(record["related"]["outcomes"]["estimates"], related.estimates, atol=1e-6)


def test_separated_log_odds_have_unbounded_intervals(jaxmix, table):
    table.assign(high=1 * (table.a > 6)).to_csv("rows.csv", index=False)
    record = jaxmix("fit rows.csv -g 2 --columns a --covariates high --report r.html --json")
    ends = record["intervals"]["hessian"]
    assert ends["low"]["coefficients"][1][1] is ends["high"]["coefficients"][1][1] is None
