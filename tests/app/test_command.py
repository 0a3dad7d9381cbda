import csv
import json
import os
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix import _files as files

HOSTILE = [
    "=1+1",
    "+cmd",
    "-x",
    "@SUM(A1)",
    " =2",
    "<script>alert(1)</script>",
    "007",
    'a,"b"',
    "é",
]


@pytest.mark.slow
def test_the_information_test_and_what_stands_in_for_intervals(jaxmix, hemophilia_csv):
    line = "fit hemophilia.csv -g 2 --bootstrap 40 --information-test"
    test = jaxmix(f"{line} --json")["information_test"]
    assert test["df"] == 18 and test["p_value"] > 0.5 and test["components"][1]["departure"] == ""
    text = " ".join(jaxmix(f"{line} --method cem").split())
    assert "no studentised intervals. A CEM fit" in text and "40 parametric replicates" in text
    jaxmix("fit hemophilia.csv -g 2 --bootstrap 40 --report page.html")
    page = hemophilia_csv.with_name("page.html").read_text()
    assert page.index("<h2>95% intervals") < page.index("<h2>Standard") < page.index("matrix test")


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_main_job(jaxmix, hemophilia_csv):
    line = "fit hemophilia.csv -g 2 --truth group --bootstrap 1000"
    text = jaxmix(line)
    for shown in (
        "log-likelihood 77.030",
        "spurious",
        "0.03806",
        "corrected",
        "0.733  carrier",
    ):
        assert shown in text
    result = jaxmix(f"{line} --json")
    assert (result["n_rows"], result["columns"], result["sizes"]) == (
        75,
        ["ahf_activity", "ahf_antigen"],
        [36, 39],
    )
    assert result["log_likelihood"] == pytest.approx(77.03046, abs=1e-5)
    assert list(result["standard_errors"]) == ["hessian", "outer_product", "bootstrap"]
    error = result["standard_errors"]["hessian"]["means"][1][0]  # on the edge of rounding up
    assert error == pytest.approx(0.0268247, abs=1e-6) and f"{error:.5f}" in text
    assert result["allocation"]["true"]["overall"] == 0.8
    fit = jm.fit(jm.datasets.hemophilia().data, 2)
    assert next(iter(result["intervals"])) == "studentised"
    assert_allclose(result["intervals"]["studentised"]["low"]["means"], jm.intervals(fit).low.means)
    assert text.index("95% intervals") < text.index("Standard errors")
    for name in ("entropy", "sabic", "caic"):
        assert result[name] == pytest.approx(getattr(fit, name))
    assert result["allocation"]["corrected"]["overall"] == pytest.approx(0.845, abs=0.015)


def test_options_reach_the_library(jaxmix, hemophilia_csv, hemophilia):
    result = jaxmix("fit hemophilia.csv -g 2 --covariance tied --start-from group --hawkins --json")
    assert (
        result["log_likelihood"] == pytest.approx(73.4808, abs=1e-4)
        and "p_value" in result["hawkins"]
    )
    result = jaxmix("fit hemophilia.csv -g 2 --known-labels group --errors none --json")
    assert (result["classes"], result["sizes"]) == (["normal", "carrier"], [30, 45])
    assert "use --bootstrap" in jaxmix("fit hemophilia.csv -g 2 --method cem --proportions equal")
    assert (
        jaxmix("fit hemophilia.csv -g 2 --allow-spurious --errors none --json")["log_likelihood"]
        > 78
    )
    pd.read_csv(hemophilia_csv).assign(count=2).to_csv("twice.csv", index=False)
    result = jaxmix("fit twice.csv -g 2 --weights count --start-from group --json")
    assert result["sizes"] == [78, 72]
    result = jaxmix("fit hemophilia.csv -g 2 --spurious-ratio 0.0001 --errors none --json")
    assert result["log_likelihood"] > 78


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv -g 2", "Cannot read absent.csv"),
        ("fit hemophilia.csv", "-g/--components"),
        ("fit hemophilia.csv -g 2 --truth grp", "the columns are: ahf_activity"),
        ("fit hemophilia.csv -g 2 --columns group", "Line 2, column 'group'"),
        ("fit hemophilia.csv -g 2 --covariance ful", "'full'"),
        ("fit hemophilia.csv -g 99", "distinct rows"),
        ("fit hemophilia.csv -g 2 --bootstrap -5", "--bootstrap must be"),
        ("fit hemophilia.csv -g 2 --output ./hemophilia.csv", "never overwritten"),
        ("fit hemophilia.csv -g 2 --report link.html", "never overwritten"),
        ("fit hemophilia.csv -g 2 --report a --save a", "two outputs"),
        ("fit hemophilia.csv -g 2 --output no/such.csv", "folder does not exist"),
        ("predict hemophilia.csv hemophilia.csv", "not a jaxmix model"),
        ("select hemophilia.csv -g 3-1", "--components"),
        ("study allocation --starts 5", "does not apply"),
        ("cluster", "fit"),
    ],
)
def test_errors_are_one_line(jaxmix, hemophilia_csv, line, message):
    before = hemophilia_csv.read_bytes()
    os.symlink(hemophilia_csv, "link.html")
    errors = jaxmix(line, expect=2)
    assert errors.startswith("jaxmix: error: ") and errors.count("\n") == 1 and message in errors
    assert hemophilia_csv.read_bytes() == before


@pytest.fixture
def hostile_csv(hemophilia_csv):
    frame = pd.read_csv(hemophilia_csv).rename(columns={"ahf_antigen": "=<b>$a^$"})
    frame.insert(0, "name", np.resize(HOSTILE, 75))
    frame["group"] = frame.group.replace("normal", "<img src=x>")
    frame.loc[20, "ahf_activity"] = np.nan
    frame.to_csv(hemophilia_csv.with_name("hostile.csv"), index=False)


def test_output_is_row_for_row_and_holds_no_formulas(jaxmix, hostile_csv, tmp_path):
    for name in ("out.csv", "out.xlsx"):
        result = jaxmix(f"fit hostile.csv -g 2 --drop-missing --errors none --output {name} --json")
    assert (result["n_dropped"], result["dropped_lines"]) == (1, [22])
    header, *rows = csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert header == [
        "name",
        "ahf_activity",
        "'=<b>$a^$",
        "group",
        "cluster",
        "posterior_0",
        "posterior_1",
        "uncertainty",
    ]
    assert [row[0] for row in rows[:9]] == ["'" + text for text in HOSTILE[:5]] + HOSTILE[5:]
    assert len(rows) == 75 and rows[0][1] == "-0.0056" and rows[20][4:] == [""] * 4
    numbers = np.array([row[4:] for row in rows if row[4]], float)
    assert np.bincount(numbers[:, 0].astype(int)).tolist() == result["sizes"]
    assert_allclose(numbers[:, 3], 1 - numbers[:, 1:3].max(1), atol=1e-9)
    cells = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows())
    assert not any(cell.data_type == "f" for row in cells for cell in row)
    assert [row[0].value for row in cells[1:10]] == HOSTILE and cells[1][1].value == -0.0056


def test_a_failed_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "result.csv"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), files.replacing(target) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_escaped(jaxmix, hostile_csv, tmp_path):
    jaxmix(
        "select hostile.csv -g 2-3 --covariance full --criterion aic "
        "--drop-missing --truth group --bootstrap 50 --report r.html"
    )
    page = Page(tmp_path / "r.html")
    assert not page.tags & {"script", "b", "link"}
    assert len(page.sources) == 5 and all(
        source.startswith("data:image/png") for source in page.sources
    )
    for text in (
        "<img src=x>",
        "=<b>$a^$",
        "Uncertain rows",
        "Hawkins",
        "corrected",
        "jaxmix select hostile.csv",
    ):
        assert text in page.text


@pytest.mark.parametrize("p", [1, 4, 9])
def test_cluster_plots_for_any_number_of_columns(p):
    X = np.random.default_rng(p).normal(size=(150, p)) + 6 * (np.arange(150) // 50)[:, None]
    fit = jm.fit(
        X, 3, init=jm.Params(np.full(3, 1 / 3), X[[0, 50, 100]], np.tile(np.eye(p), (3, 1, 1)))
    )
    figure = jm.plots.clusters(fit)
    assert len(figure.axes) == {1: 1, 4: 6, 9: 2}[p]
    if p == 4:
        offsets = figure.axes[0].lines[0].get_xydata() - fit.means[0, :2]
        distances = (offsets @ np.linalg.inv(fit.covariances[0, :2, :2]) * offsets).sum(1)
        assert_allclose(distances, 5.991, atol=1e-3)


def test_save_and_predict_by_name_with_priors(jaxmix, hemophilia_csv, tied_fit):
    jaxmix(
        "fit hemophilia.csv -g 2 --covariance tied --start-from group "
        "--errors none --save model.json"
    )
    women = jm.datasets.possible_carriers()
    columns = {
        "prior": women.prior_normal,
        "ahf_antigen": women.data[:, 1],
        "ahf_activity": women.data[:, 0],
    }
    pd.DataFrame(columns).to_csv("new.csv", index=False)
    result = jaxmix("predict model.json new.csv --priors prior --json")
    assert_allclose(
        result["posterior"], tied_fit.predict_proba(women.data, women.prior_normal), atol=1e-8
    )
    assert "Left out prior" in jaxmix("predict model.json new.csv --output out.tsv")
    pd.DataFrame(columns).iloc[:, :2].to_csv("short.csv", index=False)
    assert "ahf_activity" in jaxmix("predict model.json short.csv", expect=2)


@pytest.mark.slow
def test_structured_data(jaxmix, tmp_path):
    rng = np.random.default_rng(0)
    rows = [(f"G{j}", f"E{k}", 8 * (j % 2) + k + rng.normal()) for j in range(30) for k in range(4)]
    pd.DataFrame(rows, columns=["gen", "env", "y"]).to_csv("trial.csv", index=False)
    line = "fit trial.csv -g 2 --element gen --environment env"
    result = jaxmix(f"{line} --json --output out.csv --save model.json --report r.html")
    assert np.shape(result["means"]) == (2, 4, 1) and result["labels"] == [0, 1] * 15
    assert (
        pd.read_csv("out.csv").cluster.tolist()
        == jaxmix("predict model.json trial.csv --json")["labels"]
    )
    assert jaxmix("fit trial.csv -g 2 --treatment gen --block env --json")["n_parameters"] == 7
    pd.DataFrame([*rows, rows[5]], columns=["gen", "env", "y"]).to_csv("trial.csv", index=False)
    assert "gen 'G1' appears twice in env 'E1', at lines 7 and 122" in jaxmix(line, expect=2)


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_result(jaxmix, tmp_path):
    line = "study approaches --start truth --distance 1,1.5,2,2.5,3 --proportion .3,.4,.5"
    line += " --trials 12 --output"
    process = subprocess.Popen([sys.executable, "-m", "jaxmix", *line.split(), "killed.csv"])
    checkpoint = tmp_path / "killed.csv.checkpoint"
    while process.poll() is None and not (
        checkpoint.exists() and json.loads(checkpoint.read_text())["content"]["cells"]
    ):
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL and not (tmp_path / "killed.csv").exists()
    assert "seed was 0" in jaxmix(f"{line} killed.csv --seed 1", expect=2)
    jaxmix(f"{line} killed.csv")
    jaxmix(f"{line} whole.csv")
    assert (tmp_path / "killed.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    assert len(pd.read_csv("whole.csv")) == 60


def test_help_does_not_import_jax(python):
    for arguments in (["--help"], ["fit", "--help"]):
        done = python("-X", "importtime", "-m", "jaxmix", *arguments)
        imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
        assert "usage: jaxmix" in done.stdout and not imported & {"jax", "numpy"}


@pytest.mark.slow
def test_standard_input_and_a_damaged_or_unusable_cache(python, hemophilia_csv, tmp_path):
    def run(cache):
        arguments = ["-m", "jaxmix", "fit", "-", "-g", "2", "--errors", "none", "--json"]
        done = python(
            *arguments, input=hemophilia_csv.read_text(), env={"JAXMIX_CACHE_DIR": str(cache)}
        )
        assert done.stderr == "" and json.loads(done.stdout)["sizes"] == [36, 39]

    run(tmp_path / "cache")
    entries = list((tmp_path / "cache/programs").iterdir())
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    run(tmp_path / "cache")
    assert all(entry.stat().st_size > 100 for entry in entries)
    run(hemophilia_csv / "not a folder")
