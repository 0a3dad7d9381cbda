"""--subject, --time, --random and --transitions give what the library does."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panel_cases import fitted, rows_and_options

pytestmark = [pytest.mark.filterwarnings("ignore::jaxmix.FitWarning"), pytest.mark.slow]


def test_a_growth_mixture_its_output_its_report_and_its_model(jaxmix, tmp_path):
    fit, (rows, _) = fitted("tied growth"), rows_and_options("tied growth")
    rows.to_csv(tmp_path / "long.csv", index=False)
    flags = "--subject id --time t --predictors t --random t --covariance tied"
    record = jaxmix(
        f"fit long.csv -g 2 {flags} --output out.csv --save m.json --report r.html --json"
    )
    assert_allclose(record["random_covariances"], fit.random_covariances, atol=1e-4)
    assert (
        record["n_subjects"] == fit.n_subjects
        and "subjects are in the right" in (tmp_path / "r.html").read_text()
    )
    lines = fit.subjects.loc[rows.id, "slope t"]
    assert_allclose(pd.read_csv(tmp_path / "out.csv").subject_slope_t, lines, atol=1e-4)
    assert_allclose(jaxmix("predict m.json long.csv --json")["subject_slope_t"], lines, atol=1e-4)


def test_a_chain_with_dates_and_blank_lines(jaxmix, tmp_path):
    fit, (rows, _) = fitted("chain"), rows_and_options("chain")
    text = rows.assign(t=(2020 + rows.t).astype(str) + "-03-01").to_csv(index=False)
    (tmp_path / "long.csv").write_text(text.replace("\ns007", "\n,,\ns007"))
    flags = "--subject id --time t --transitions --output out.csv --save m.json --report r.html"
    assert f"{fit.transitions[0, 1]:.4f}" in jaxmix(f"fit long.csv -g 2 {flags}")
    assert_array_equal(pd.read_csv(tmp_path / "out.csv").path.dropna(), fit.path)
    assert_array_equal(jaxmix("predict m.json long.csv --json")["path"], fit.path)
    assert (
        jaxmix("select long.csv -g 1-2 --subject id --time t --transitions --json")["n_components"]
        == 2
    )
    (tmp_path / "twice.csv").write_text(text + text.splitlines()[1])
    message = jaxmix("fit twice.csv -g 2 --subject id --time t --transitions", expect=2)
    assert f"Subject {rows.id.iloc[0]!r} appears twice at one time, at lines 2" in message
