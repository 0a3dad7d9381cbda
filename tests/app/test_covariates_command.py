"""--covariates, --predictors, --outcomes and --stepwise give what the library does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@pytest.fixture
def table(tmp_path):
    rng = np.random.default_rng(0)
    age, x = rng.normal(50, 10, 150).round(1), rng.uniform(0, 4, 150).round(2)
    second = rng.logistic(size=150) < (age - 50) / 10
    columns = {"y": (rng.normal(size=150) + 4 * second + x * second).round(3), "age": age, "x": x}
    table = pd.DataFrame(columns).assign(
        sex=rng.choice(["<b>f", "m"], 150), visits=rng.poisson(1 + 2 * second)
    )
    table.loc[2, "age"] = np.nan
    table.to_csv(tmp_path / "rows.csv", index=False)
    return table


def test_covariates_in_the_fit_the_output_the_report_and_the_model(jaxmix, table, tmp_path):
    flags = "--columns y --covariates age,sex --reference sex=m --output out.csv --save m.json"
    record = jaxmix(f"fit rows.csv -g 2 {flags} --report r.html --json")
    fit = jm.fit(table[["y", "age", "sex"]], 2, covariates=["age", "sex"], reference={"sex": "m"})
    assert_allclose(record["coefficients"], fit.coefficients, atol=1e-6)
    assert record["covariates"] == ["age", "sex = <b>f"] and record["n_left_out"] == 1
    assert record["warnings"][0].startswith("Line 4 lacks a covariate")
    assert pd.read_csv(tmp_path / "out.csv").cluster.tolist() == fit.labels.tolist()
    page = (tmp_path / "r.html").read_text()
    assert (
        "Log odds of each component" in page and "sex = &lt;b&gt;f" in page and "<b>f" not in page
    )
    assert_allclose(jaxmix("predict m.json rows.csv --json")["posterior"], fit.posterior, atol=1e-6)


@pytest.mark.slow
def test_a_stepwise_analysis_leaves_the_fit_alone(jaxmix, table):
    flags = (
        "--exclude x --covariates age,sex --outcomes visits --family visits=poisson --stepwise ml"
    )
    record, fit = jaxmix(f"fit rows.csv -g 2 {flags} --json"), jm.fit(table.y, 2)
    assert record["log_likelihood"] == pytest.approx(fit.log_likelihood)
    for role, given in (
        ("covariates", {"covariates": table[["age", "sex"]]}),
        ("outcomes", {"outcomes": table.visits, "family": "poisson"}),
    ):
        related = jm.relate(fit, method="ml", **given)
        for name in ("estimates", "standard_errors", "p_values"):
            assert_allclose(record["related"][role][name], getattr(related, name), rtol=1e-6)
    assert "Tests that the components are alike" in jaxmix(f"fit rows.csv -g 2 {flags}")


def test_a_regression_predicts_rows_that_have_no_response(jaxmix, table, tmp_path):
    record = jaxmix(
        "fit rows.csv -g 2 --columns y --predictors x --save m.json --report r.html --json"
    )
    fit = jm.fit(table[["y", "x"]], 2, predictors="x")
    assert_allclose(record["slopes"], fit.slopes, atol=1e-6)
    (tmp_path / "new.csv").write_text("x,name\n0.5,a\n3,b\n")
    jaxmix("predict m.json new.csv --output out.csv")
    assert_allclose(
        pd.read_csv(tmp_path / "out.csv").expected_y, fit.expected_response([0.5, 3])[:, 0], 1e-6
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--stepwise bch", "needs --covariates or --outcomes"),
        ("--covariates height", "--covariates names 'height'"),
        ("--covariates age --reference sex=m", "'sex' is none"),
        ("--covariates age --columns y,age", "named twice"),
        ("--covariates age --family age=gamma", "only make it normal or categorical"),
        ("--outcomes visits --stepwise two_step --assignment modal", "is for --stepwise"),
        ("--adjust age", "needs --outcomes"),
    ],
)
def test_bad_flags_are_refused(jaxmix, table, flags, message):
    assert message in jaxmix(f"fit rows.csv -g 2 {flags}", expect=2)
