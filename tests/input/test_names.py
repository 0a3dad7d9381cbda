"""Whatever has names is matched by them, and doubtful levels and weights are spoken of."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from family_cases import case, fitted
from numpy.testing import assert_allclose, assert_array_equal

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
FRAME = pd.DataFrame(jm.datasets.hemophilia().data, columns=["a", "b"])
ITEMS = {"family": "categorical"}


class Subclass(pd.DataFrame):
    @property
    def _constructor(self):
        return Subclass


@pytest.fixture(scope="module")
def fit():
    return jm.fit(FRAME, 2)


TABLES = {
    "Arrow": pa.Table.from_pandas,
    "a batch": pa.RecordBatch.from_pandas,
    "a subclass": Subclass,
    "records": lambda frame: frame.to_records(index=False),
    "dicts": lambda frame: frame.to_dict("records"),
    "named tuples": lambda frame: list(frame.itertuples(index=False)),
}
ROWS = {
    "a series": lambda frame: frame.iloc[0],
    "a dict": lambda frame: frame.iloc[0].to_dict(),
    "a named tuple": lambda frame: next(frame.itertuples()),
    "a record": lambda frame: frame.to_records()[0],
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_are_matched_by_name(fit, kind):
    assert_array_equal(fit.predict(TABLES[kind](FRAME[["b", "a"]])), fit.labels)
    again = jm.fit(TABLES[kind](FRAME), 2)
    assert again.columns == ("a", "b") and again.log_likelihood == fit.log_likelihood


@pytest.mark.parametrize("kind", ROWS)
def test_one_row_is_matched_by_name(fit, kind):
    row = ROWS[kind](FRAME[["b", "a"]].assign(note="text"))
    assert_allclose(fit.score_samples(row), fit.score_samples(FRAME[:1]))
    with pytest.raises(jm.InputError, match="no column 'a'"):
        fit.predict(ROWS[kind](FRAME.set_axis(["c", "b"], axis=1)))


def test_imputed_rows_come_back_under_their_names(fit):
    holed = FRAME[["b", "a"]][:2].mask(np.eye(2, dtype=bool))
    expected = fit.impute(holed)
    assert fit.impute(holed.iloc[0]).to_dict() == expected.iloc[0].to_dict()
    filled = fit.impute(Subclass(holed))
    assert type(filled) is Subclass and filled.to_dict() == expected.to_dict()
    assert_allclose(fit.impute(pa.Table.from_pandas(holed))["a"], expected.a)


def test_a_series_of_one_column_is_still_that_column():
    column = FRAME.a.set_axis(["a", *map(str, range(74))])
    fit = jm.fit(column, 2)
    assert_array_equal(fit.predict(column), fit.labels)
    assert fit.predict(FRAME.iloc[0]).tolist() == [fit.labels[0]]


def test_an_enum_keeps_its_order_and_columns_can_be_named(hemophilia):
    known = np.where(np.arange(75) % 5 == 0, np.array(["x", "y"])[hemophilia.target], None)
    enum, weights = pl.Series(known.tolist(), dtype=pl.Enum(["y", "x"])), 1 + np.arange(75) % 2
    fit = jm.fit(FRAME, 2, known_labels=enum, sample_weight=weights)
    table = pl.from_pandas(FRAME).with_columns(group=enum, n=weights)
    named = {"known_labels": "group", "sample_weight": "n"}
    assert fit.classes == ("y", "x") and known[0] == "x"
    assert str(jm.fit(table, 2, **named)) == str(fit)
    with pytest.raises(jm.InputError, match="sample_weight names a column, but X has no names"):
        jm.fit(hemophilia.data, 2, sample_weight="n")


def test_doubtful_levels_draw_a_warning_and_blank_text_is_missing():
    X = case("categorical").X
    frame = pd.DataFrame(X).map({0: "no", 1: "Yes", 2: "maybe"}.get).fillna(" ")
    plain = jm.fit(frame, 2, **ITEMS)
    assert plain.log_likelihood == pytest.approx(fitted("categorical").log_likelihood)
    assert not any("level" in warning and "boundary" not in warning for warning in plain.warnings)
    frame[0], frame[1] = frame[0].replace("no", ".a"), frame[1].replace("no", "yes ")
    marks, twins = jm.fit(frame, 2, **ITEMS).warnings[:2]
    assert "'.a' in column 0" in marks and "'Yes' and 'yes ' in column 1" in twins
    ticks = jm.fit(frame.assign(bus=np.where(X[:, 0] > 0, "Bus", None)), 2, **ITEMS)
    assert any("says nothing about the components: 'bus'" in warning for warning in ticks.warnings)


def test_weights_are_judged_on_the_users_rows_and_absent_levels_cost_nothing():
    rng = np.random.default_rng(1)
    X = 1 * (rng.random((216, 4)) < np.array([0.2, 0.8])[rng.integers(2, size=216), None])
    weights = rng.lognormal(-0.3, 0.8, 216)
    fit = jm.fit(X, 2, sample_weight=weights, **ITEMS)
    assert fit.warnings == ()
    with pytest.raises(jm.InputError, match=f"is {weights[0]:g}, at row 0"):
        jm.jackknife(fit)
    assert "over 216 rows" in jm.fit(X, 2, sample_weight=9 * weights, **ITEMS).warnings[-1]
    without = jm.fit(X[5:], 2, **ITEMS)
    X[:5, 0] = 9
    fit = jm.fit(X, 2, sample_weight=np.arange(216) >= 5, **ITEMS)
    assert fit.n_parameters == 9 and fit.bic == pytest.approx(without.bic)
    assert jm.goodness_of_fit(fit, 9).df == 2**4 - 1 - 9


def test_an_unidentified_model_gets_no_errors():
    """Three classes of four binary items are not identified (Goodman 1974)."""
    rng = np.random.default_rng(1)
    X = rng.random((216, 4)) < np.array([0.2, 0.8])[rng.integers(2, size=216), None]
    fit = jm.fit(X, 3, **ITEMS)
    assert any("not identified" in warning for warning in fit.warnings)
    for method in ("hessian", "separated"):
        with pytest.raises(jm.FitError, match="singular"):
            jm.standard_errors(fit, method)
    with pytest.warns(jm.FitWarning, match="their spread is no standard error") as caught:
        jm.bootstrap(fit, 10)
    assert caught[0].filename == __file__
