"""Missing cells, categories and noise at the command line."""

import csv

import numpy as np
import openpyxl
import pytest
from family_cases import case, fitted
from numpy.testing import assert_allclose

LEVELS = ["007", "<b>basic", "=gold()"]


def rows_of(path):
    return list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))


def written(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return rows_of(path)


def test_gaps_are_fitted_dropped_or_refused_and_imputed_in_place(jaxmix, tmp_path):
    X, fit = case("missing cells").X, fitted("missing cells")
    cells = [["NA" if np.isnan(x) else f"{x:.15e}" for x in row] for row in X]
    typed = np.array(written(tmp_path / "rows.csv", ["a", "b"], cells))[1:]
    record = jaxmix("fit rows.csv -g 2 --json --impute filled.csv --save model.json")
    assert record["log_likelihood"] == pytest.approx(fit.log_likelihood)
    filled = np.array(rows_of(tmp_path / "filled.csv"))[1:]
    assert (filled == typed)[~np.isnan(X)].all()
    assert_allclose(filled.astype(float), fit.impute(), atol=1e-5)
    assert jaxmix("predict model.json rows.csv --json")["labels"] == fit.labels.tolist()
    assert (
        jaxmix("predict model.json rows.csv --json --drop-missing")["n_dropped"] == fit.n_incomplete
    )
    assert "Cells are missing" in jaxmix("fit rows.csv -g 2 --missing refuse", expect=2)


@pytest.mark.slow
def test_text_is_used_only_when_asked_for_and_stays_text(jaxmix, tmp_path):
    X = case("mixed").X
    cells = [
        [
            *("" if np.isnan(x) else x for x in row[:3]),
            "" if np.isnan(row[3]) else LEVELS[int(row[3])],
        ]
        for row in X
    ]
    written(tmp_path / "rows.csv", ["x", "y", "visits", "plan"], cells)
    assert "give --family COLUMN=categorical" in jaxmix("fit rows.csv -g 2 --exclude visits")
    line = "fit rows.csv -g 2 --family visits=poisson,plan=categorical"
    record = jaxmix(f"{line} --json --goodness-of-fit --impute filled.xlsx --report page.html")
    assert record["log_likelihood"] == pytest.approx(fitted("mixed").log_likelihood)
    column = openpyxl.load_workbook(tmp_path / "filled.xlsx").active["D"][1:]
    assert {(cell.value, cell.data_type) for cell in column} == {(text, "s") for text in LEVELS}
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;basic" in page and "<b>basic" not in page and "G-squared" in page
    cells[7][2] = 1.5
    written(tmp_path / "rows.csv", ["x", "y", "visits", "plan"], cells)
    assert "1.5 at line 9, column 'visits'" in jaxmix(line, expect=2)


def test_noise_is_labelled_in_the_output(jaxmix, tmp_path):
    written(tmp_path / "rows.csv", ["x", "y"], case("noise").X)
    jaxmix("fit rows.csv -g 2 --noise 400 --output out.csv")
    header, *rows = rows_of(tmp_path / "out.csv")
    assert "posterior_noise" in header
    assert [int(row[2]) for row in rows] == fitted("noise").labels.tolist()
