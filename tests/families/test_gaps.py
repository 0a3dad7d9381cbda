"""Missing cells under normal and t components."""

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from conftest import unshipped
from family_cases import case, fitted
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import jaxmix as jm
from jaxmix._fitting.refits import setup_near
from jaxmix._fitting.storage import from_record
from jaxmix._inference.resampling.resamples import resampler
from jaxmix._records.patterns import missingness_of
from jaxmix._result.estimate import training_of
from jaxmix._result.record import to_record

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
AIR = jm.datasets.airquality()
HOLED = case("missing cells").X


def height(params, X, df=None):
    return logsumexp(oracle.observed_log_joint(params, X, df), 1).sum()


def test_the_air_quality_data_agree_with_lavaan():
    fit = jm.fit(AIR.data, 1)
    assert fit.log_likelihood == pytest.approx(-2326.6974, abs=1e-4)
    assert_allclose(fit.means[0], [41.871, 184.847, 9.958, 77.882], atol=1e-3)
    assert_allclose(jm.standard_errors(fit).means[0], [2.782, 7.428, 0.284, 0.763], atol=1e-3)
    assert_allclose(fit.impute()[4], [-11.468, 127.777, 14.3, 56], atol=2e-3)
    assert (fit.n_missing, fit.n_incomplete) == (44, 42)
    assert "44 cells missing, in 42 incomplete rows" in str(fit)
    heights = [maximum.objective for maximum in jm.fit(AIR.data, 2).maxima]
    assert_allclose(heights[:3], [-2273.5146, -2274.3413, -2274.6912], atol=1e-4)


def test_the_caregivers_agree_with_tidysem():
    selection = jm.select(pd.read_csv(unshipped("caregivers.csv")), range(1, 5), covariance="EEI")
    heights = [selection.fits["EEI", g].log_likelihood for g in range(1, 5)]
    assert_allclose(heights, [-2241.9820, -2031.3652, -1951.3492, -1916.2535], atol=1e-4)
    assert selection.fits["EEI", 3].sabic == pytest.approx(3957.888, abs=1e-3)
    assert selection.fits["EEI", 3].entropy == pytest.approx(0.77972, abs=2e-5)


@pytest.mark.parametrize(
    ("n", "p", "covariance", "df", "tabled"),
    [(200, 4, "full", None, True), (75, 7, "tied", 5.0, False), (75, 4, "diag", 5.0, True)],
)
def test_steps_are_the_textbooks(n, p, covariance, df, tabled):
    start, X, _ = oracle.random_problem(0, n, p)
    X, dfs = oracle.with_holes(X, 0.3), df and [df, df]
    assert bool(missingness_of(X).patterns) == tabled
    expected = start = oracle.em_step_with_gaps(start, X, covariance, dfs)
    options = {"family": "t", "df": df} if df else {}
    plain = {"covariance": covariance, "accelerate": False, "max_iter": 3}
    fit = jm.fit(X, 2, init=jm.Params(*start), **plain, **options)
    for _ in range(3):
        expected = oracle.em_step_with_gaps(expected, X, covariance, dfs)
    for ours, theirs in zip(fit.params, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-10)
    assert fit.log_likelihood == pytest.approx(height(expected, X, dfs), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["missing cells", "t"])
def test_all_14_models_end_at_a_maximum_within_the_model(name):
    """Stretching every component, or moving one, stays within any model."""
    X, options, _ = case(name)
    fits = jm.select(X, [2], **options).fits
    assert sorted(code for code, _ in fits) == sorted(oracle.CODES)
    for (code, _), fit in fits.items():
        shares, means, covariances = fit.params
        assert oracle.constraint_violation(code, covariances) < 1e-6, code
        assert fit.log_likelihood == pytest.approx(height(fit.params, X, fit.df), abs=1e-8)
        for change in (-1e-3, 1e-3):
            for other in (
                (means + change * np.eye(2), covariances),
                (means, covariances * (1 + change)),
            ):
                assert height((shares, *other), X, fit.df) < fit.log_likelihood + 1e-7, code


@pytest.mark.slow
def test_the_diagonal_hessian_is_that_of_finite_differences():
    X, options, _ = case("t")
    fit = jm.fit(X, 2, covariance="diag", df="each", init=fitted("t").labels, **options)
    point = np.r_[
        fit.proportions[0], fit.means.ravel(), np.diagonal(fit.covariances, 0, 1, 2).ravel(), fit.df
    ]

    def total(at):
        params = [at[0], 1 - at[0]], at[1:5].reshape(2, 2), at[5:9].reshape(2, 2, 1) * np.eye(2)
        return height(params, X, at[9:])

    expected = -oracle.finite_difference_hessian(total, point, 3e-4 * np.maximum(point, 0.5))
    assert_allclose(jm.information(fit).matrix, expected, rtol=1e-3, atol=1e-4)


def test_every_kind_of_gap_counts():
    gaps = np.isnan(HOLED)
    cells, frame = np.where(gaps, None, HOLED), pd.DataFrame(HOLED, columns=["a", "b"])
    for X in (
        cells.tolist(),
        np.ma.masked_array(np.nan_to_num(HOLED), gaps),
        frame.astype("Float64"),
        frame.astype(object).where(~gaps, pd.NA),
        pl.DataFrame(HOLED, nan_to_null=True),
    ):
        fit = jm.fit(X, 2, init=fitted("missing cells").params)
        assert fit.n_missing == gaps.sum()
        assert fit.log_likelihood == pytest.approx(fitted("missing cells").log_likelihood)
        with pytest.raises(jm.InputError, match="use missing='fit'"):
            jm.fit(X, 2, missing="refuse")


def test_units_and_the_order_of_columns_do_not_matter():
    fit, other = fitted("missing cells"), jm.fit(HOLED[:, ::-1] * [1e-6, 1e3] + [0, 1e7], 2)
    shift = (~np.isnan(HOLED)).sum(0) @ np.log([1e3, 1e-6])
    assert other.log_likelihood + shift == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_an_empty_row_is_reported_and_changes_nothing():
    with pytest.warns(jm.FitWarning, match="Row 75 .* nothing observed"):
        fit = jm.fit(np.r_[HOLED, [[np.nan, np.nan]]], 2)
    assert_allclose(fit.posterior[-1], fit.proportions)
    assert fit.bic == pytest.approx(fitted("missing cells").bic)
    assert_allclose(fit.impute()[-1], fit.proportions @ fit.means)
    with pytest.raises(jm.InputError, match="Column 'c' is empty"):
        jm.fit({"a": HOLED[:, 0], "c": [None] * 75}, 2)


def test_what_the_rows_never_show_is_warned_of_and_spares_the_other_errors():
    X, classes = oracle.random_problem(2, gap=12)[1:]
    apart = np.where((np.arange(75) % 2 == 0)[:, None] == [True, False], X, np.nan)
    fit = jm.fit(apart, 2)
    assert any("No row has both of columns 0 and 1" in note for note in fit.warnings)
    seen = np.eye(2)[classes].T @ ~np.isnan(apart)
    expected = np.sqrt(np.diagonal(fit.covariances, 0, 1, 2) / seen)
    assert_allclose(jm.standard_errors(fit).means, expected, rtol=1e-3)
    X[classes == 0, 1] = np.nan
    fit = jm.fit(X, 2, init=classes)
    assert any("Nothing was observed for component 0 in column 1" in note for note in fit.warnings)
    errors = jm.standard_errors(fit).means
    assert errors[0] == pytest.approx([X[classes == 0, 0].std() / (classes == 0).sum() ** 0.5, 0])


def test_a_flat_direction_that_few_rows_see_costs_little_evidence():
    """Two rows have all three columns, and so lie in a plane."""
    X = np.random.default_rng(0).normal(size=(75, 3))
    X[np.arange(2, 75), np.arange(2, 75) % 3] = np.nan
    X[0], X[1] = [2, 0, -2], [-1, 2, -1]
    shape = np.eye(3) - 0.3333 * np.ones((3, 3))
    fit = jm.fit(X, 1, init=jm.Params([1.0], np.zeros((1, 3)), shape[None]))
    assert any("no maximum: use prior=True" in note for note in fit.warnings)
    assert 1 < fit.log_likelihood - fit.maxima[0].evidence < 10


def test_replicates_keep_the_gaps():
    fit = fitted("missing cells")
    pool = resampler(fit, setup_near(training_of(fit)), "parametric", 0).draw(np.arange(3))[0]
    for values in np.asarray(pool.owned.values)[:3, :, :75]:
        assert_array_equal(np.isnan(values.T), np.isnan(HOLED))


@pytest.mark.slow
def test_imputation_is_regression_through_the_mixture(iris, iris_fit):
    X = oracle.with_holes(iris.data[::5], 0.4)
    filled, sd = iris_fit.impute(X, return_sd=True)
    fixed = from_record(to_record(iris_fit))  # without its rows, so its parameters are held still
    with pytest.warns(jm.FitWarning, match="parameters as known"):
        draws = fixed.impute(X, draws=3000)
    for row, (x, shares) in enumerate(zip(X, iris_fit.predict_proba(X), strict=True)):
        each = (oracle.conditional(m, S, x) for m, S in zip(*iris_fit.params[1:], strict=True))
        means, doubts = map(np.array, zip(*each, strict=True))
        offsets = means - shares @ means
        spread = np.tensordot(shares, doubts, 1) + (offsets.T * shares) @ offsets
        assert_allclose(filled[row], shares @ means, atol=1e-10)
        assert_allclose(sd[row] ** 2, np.diag(spread), atol=1e-10)
        assert_allclose(np.cov(draws[:, row].T), spread, atol=0.12 * spread.max() + 1e-12)
    assert_allclose(iris_fit.impute(X, draws=5)[:2], iris_fit.impute(X, draws=2))


def test_a_frame_comes_back_as_a_frame():
    frame = pd.DataFrame(HOLED, index=np.arange(75) * 2, columns=["a", "b"])
    fit, expected = jm.fit(frame, 2), fitted("missing cells").impute()
    assert fit.impute().index.equals(frame.index)
    assert_allclose(fit.impute(), expected, atol=1e-6)
    wider = fit.impute(frame[["b", "a"]].assign(name="x"))
    assert list(wider) == ["b", "a", "name"] and frame.isna().any().all()
    assert_allclose(wider[["a", "b"]], expected, atol=1e-6)
    tables = fit.impute(pl.DataFrame(HOLED, ["a", "b"], nan_to_null=True), draws=2)
    assert [type(table) for table in tables] == [pl.DataFrame] * 2
