"""Tables hold every figure, rounded; text stays text; and figures stay legible."""

import json
import re
import shutil
import subprocess
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from scipy.special import expit, logit

import jaxmix as jm
from jaxmix._app.main import main
from jaxmix._paper.rounding import Number

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
NAMES = ["=SUM(A1)", "[50%] & $x_1$", "_a|b <i>"]
SCALE = ["never", "sometimes", "often"]


def answers(n=600, g=3, items=6, levels=SCALE):
    rng = np.random.default_rng(0)
    c, chances = rng.integers(g, size=n), rng.dirichlet(np.full(len(levels), 0.8), (g, items))
    chosen = (rng.random((n, items, 1)) > (0.85 * chances + 0.15 / len(levels)).cumsum(-1)[c]).sum(
        -1
    )
    frame = pd.DataFrame(np.array(levels)[chosen], columns=[f"question {j}" for j in range(items)])
    return frame, c


@cache
def survey():
    frame, c = answers()
    rng = np.random.default_rng(1)
    frame = frame.assign(w=rng.uniform(0.5, 2, len(c)), psu=np.arange(len(c)) % 50)
    fit = jm.fit(frame, 3, family="categorical", survey=jm.Survey("w", "psu"), init=c)
    return frame.assign(age=40 + 5 * c + rng.normal(0, 8, len(c))), fit.relabel(names=NAMES)


def cells(path):
    return [cell for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row]


def test_the_table_has_wald_intervals_on_legal_scales(hemophilia_fit):
    table, errors = jm.table(hemophilia_fit), jm.standard_errors(hemophilia_fit)
    assert list(table)[3:] == ["estimate", "standard_error", "low", "high"] and len(table) == 12
    means, share = table.query("parameter == 'mean'"), table.iloc[0]
    np.testing.assert_allclose(means.high, (hemophilia_fit.means + 1.959964 * errors.means).ravel())
    step = 1.959964 * errors.proportions[0] / (share.estimate * (1 - share.estimate))
    assert share.low == pytest.approx(expit(logit(share.estimate) - step))
    assert (table.low < table.estimate).all() and (table.estimate < table.high).all()


def test_the_table_takes_intervals_of_its_own_fit_only(hemophilia_fit):
    boot = jm.bootstrap(hemophilia_fit, 20)
    table = jm.table(hemophilia_fit, boot)
    assert table.standard_error[0] == boot.standard_errors.proportions[0]
    assert jm.table(hemophilia_fit, boot.interval()).low.equals(table.low)
    with pytest.raises(jm.InputError, match="another order"):
        jm.table(hemophilia_fit.relabel([1, 0]), boot)
    with pytest.raises(jm.InputError, match="intervals must come from"):
        jm.table(hemophilia_fit, 0.95)


@pytest.mark.parametrize(
    ("number", "text"),
    [
        (Number(-0.0001, 2), "0.00"),
        (Number(12345.678, 1), "12,345.7"),
        (Number(0.0312, 3, "error"), "(0.031)"),
        (Number(2e-5, 3, "p"), "<0.001"),
        (Number(1.2345e-9, 11), "1.23e-09"),
    ],
)
def test_a_number_is_printed_as_a_journal_would(number, text):
    assert str(number) == text


def test_a_workbook_keeps_numbers_and_text(tmp_path):
    (frame, fit), path = survey(), tmp_path / "paper.xlsx"
    jm.write_tables(path, ("=Classes", fit), jm.relate(fit, covariates=frame[["age"]]))
    found = cells(path)
    assert not [cell for cell in found if cell.data_type == "f"]
    assert {*NAMES, "Table 1. =Classes"} <= {cell.value for cell in found}
    numbers = np.array([cell.value for cell in found if cell.data_type == "n" and cell.value])
    figures = jm.table(fit)[["estimate", "standard_error", "high"]].to_numpy().ravel()
    assert np.isclose(numbers, figures[figures > 0, None], 1e-12, 0).any(1).all()
    assert all(cell.number_format != "General" for cell in found if isinstance(cell.value, float))


@pytest.mark.parametrize("suffix", [".md", ".tex"])
def test_a_text_table_is_whole_and_rounded(suffix, tmp_path):
    fit, path = survey()[1], tmp_path / f"paper{suffix}"
    jm.write_tables(
        path, fit, pd.DataFrame({"row": [f"r{i}x" for i in range(300)], "value": 0.123456})
    )
    text = path.read_text()
    assert all(f"r{i}x" in text for i in range(300)) and not re.search(r"\.\d{5}", text)
    assert f"{fit.proportions[1]:.3f} ({jm.standard_errors(fit).proportions[1]:.3f})" in text
    assert (r"\_a\|b \<i\>" if suffix == ".md" else r"[50\%] \& \$x\_1\$") in text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_within_the_page(tmp_path):
    frame, fit = survey()
    jm.write_tables(tmp_path / "tables.tex", fit, jm.relate(fit, covariates=frame[["age"]]))
    page = (
        r"\documentclass{article}\usepackage{longtable}\begin{document}\input{tables}\end{document}"
    )
    (tmp_path / "paper.tex").write_text(page)
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert max(map(float, re.findall(r"\(([\d.]+)pt too wide", log)), default=0) < 30


@pytest.mark.slow
def test_every_result_has_a_table(hemophilia, tied_fit, tmp_path):
    fit, items = tied_fit, jm.fit(answers(items=4)[0], 2, family="categorical")
    results = [jm.select(hemophilia.data, [1, 2], covariance="tied", test=19), jm.information(fit)]
    results += [jm.bootstrap(fit, 20), jm.intervals(fit, replicates=20), jm.jackknife(fit)]
    results += [jm.compare_information(fit), jm.information_test(fit, 19), jm.hawkins_test(fit)]
    results += [jm.derive(fit, lambda p: p.means[0]), jm.allocation_rates(fit), jm.error_rates(fit)]
    results += [jm.classification_table(fit), jm.discriminant(fit), jm.goodness_of_fit(items, 19)]
    for suffix in ("md", "tex", "xlsx"):
        jm.write_tables(tmp_path / f"all.{suffix}", *results)
    text = (tmp_path / "all.md").read_text()
    assert text.count("**Table") == len(results) + 1 and "nan" not in text.replace("minan", "")


def test_a_fit_without_errors_says_so(hemophilia_fit, tmp_path):
    jm.save(hemophilia_fit, tmp_path / "model.json")
    with pytest.warns(jm.FitWarning, match="no standard errors"):
        jm.write_tables(tmp_path / "paper.md", jm.load(tmp_path / "model.json"))
    assert f"{hemophilia_fit.proportions[0]:.3f}" in (tmp_path / "paper.md").read_text()


def test_a_refused_table_loses_nothing(hemophilia_fit, tmp_path):
    (path := tmp_path / "paper.md").write_text("mine")
    for given, message in (([], "nothing to write"), ([hemophilia_fit, 3], "has no table")):
        with pytest.raises(jm.InputError, match=message):
            jm.write_tables(path, *given)
    with pytest.raises(jm.InputError, match=r"\.xlsx, \.tex or \.md"):
        jm.write_tables(tmp_path / "paper.docx", hemophilia_fit)
    assert path.read_text() == "mine" and [*tmp_path.iterdir()] == [path]


@pytest.mark.slow
@pytest.mark.parametrize("levels", [["no", "yes"], [*SCALE, "nearly always", "always"]])
def test_eight_classes_of_thirty_items_are_legible(levels):
    frame, c = answers(3000, 8, 30, levels)
    weights = jm.Survey(np.linspace(0.5, 2, len(c)))
    fit = jm.fit(frame, 8, family="categorical", init=c, survey=weights)
    figure = jm.plots.profiles(fit.relabel(names=[f"a long class name {i}" for i in range(8)]))
    FigureCanvasAgg(figure).draw()
    shown = [own for own in figure.findobj(Text) if own.get_visible() and own.get_text()]
    assert all(any(name in own.get_text() for own in shown) for name in frame)
    assert min(own.get_fontsize() for own in shown) >= 7.5
    assert not any(re.search(r"\d\.\d{3}", own.get_text()) for own in shown)
    boxes = [own.get_window_extent().padded(-1) for own in shown]
    assert max(box.count_overlaps(boxes) for box in boxes) == 1


@pytest.mark.slow
def test_the_command_names_saves_and_goes_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    survey()[0].to_csv("survey.csv", index=False)

    def run(words):
        assert main([*words.split(" "), "--json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    first = run(
        "fit survey.csv -g 3 --family categorical --exclude age --survey-weights w --psu psu "
        "--levels never,sometimes,often --order 2,0,1 --names =a,b,c --save model.json "
        "--output rows.xlsx --tables paper.xlsx --report report.html"
    )
    assert first["names"] == ["=a", "b", "c"] and first["levels"]["question 0"] == SCALE
    assert set(pd.read_excel("rows.xlsx").cluster) == {"=a", "b", "c"}
    assert not [cell for cell in cells("rows.xlsx") + cells("paper.xlsx") if cell.data_type == "f"]
    page = (tmp_path / "report.html").read_text()
    assert page.index("what sets it apart") < page.index("<img") < page.index("Long tables")

    again = run("fit survey.csv --model model.json --covariates age --tables later.md")
    errors = [own["standard_errors"]["design"]["proportions"] for own in (first, again)]
    assert errors[0] == pytest.approx(errors[1]) and again["bic"] == pytest.approx(first["bic"])
    assert "against =a" in (tmp_path / "later.md").read_text()
    assert jm.load("model.json", data=pd.read_csv("survey.csv")).levels["question 0"] == tuple(
        SCALE
    )
    run("predict model.json survey.csv --output new.csv")
    assert "posterior_b" in pd.read_csv("new.csv")

    survey()[0].iloc[1:].to_csv("other.csv", index=False)
    assert main(["fit", "other.csv", "--model", "model.json"]) == 2
    assert "not the rows" in capsys.readouterr().err


@pytest.mark.slow
def test_a_model_from_the_command_knows_its_labels_and_dropped_rows(iris, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(iris.data, columns=list("abcd")).assign(known=iris.target + 1)
    frame.loc[::2, "known"] = frame.loc[3, "a"] = np.nan
    frame.astype({"known": "Int64"}).to_csv("rows.csv", index=False)
    flags = "-g 3 --known-labels known --noise --drop-missing --order 2,0,1 --save model.json"
    assert main(["fit", "rows.csv", *flags.split()]) == 0
    assert main(["fit", "rows.csv", "--model", "model.json", "--tables", "tables.md"]) == 0
    assert not re.search(r"\.\d{6}", (tmp_path / "tables.md").read_text())
    assert main(["fit", "rows.csv", "--model", "model.json", "--prior", "0"]) == 2
    assert jm.load("model.json", data=frame.drop(index=3)).labels[1] == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-g 3 --report r.docx", "End the name in .html"),
        ("-g 3 --tables r.docx", "End the name in .xlsx, .tex or .md"),
        ("-g 3 --output r.sav", "End the name in .csv"),
        ("-g 3 --save r.rds", "End the name in .json"),
        ("-g 3 --names a,b", "3 components and 2 names"),
        ("-g 3 --order 1,2,3", "each of 0 to 2 once"),
        ("-g 3 --family categorical --levels q=never,often", "'sometimes' is not there"),
        ("-g 3 --family categorical --levels r=never,often", "names no column"),
        ("-g 3 --levels x=1,2", "--family x=categorical"),
        ("", "-g/--components, or a saved model"),
    ],
)
def test_the_command_refuses_before_it_fits(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"q": SCALE * 10, "x": [0.5, 2, 3, 7, 1] * 6}).to_csv("rows.csv", index=False)
    assert main(["fit", "rows.csv", *flags.split()]) == 2
    assert message in capsys.readouterr().err and len([*tmp_path.iterdir()]) == 1
