"""Mixtures of regressions: against flexmix's values, least squares, and a plain likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import unshipped
from family_cases import row_slopes
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, log_softmax, logsumexp, softmax
from scipy.stats import binom, multivariate_normal, poisson

import jaxmix as jm
from jaxmix._search import batch

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
N = 120
OPTIONS = {"family": {"visits": "poisson", "passes": "binomial"}, "exposure": "years", "trials": 6}
OPTIONS |= {"predictors": "x", "covariates": "z"}


@pytest.fixture(scope="module")
def lines():
    rng = np.random.default_rng(1)
    x, second = rng.uniform(0, 4, 150), np.arange(150) % 2
    return pd.DataFrame({"y": np.where(second, 6 - x, 2 * x - 1) + rng.normal(0, 0.4, 150), "x": x})


@pytest.fixture(scope="module")
def lines_fit(lines):
    return jm.fit(lines, 2, predictors="x")


@pytest.fixture(scope="module")
def frame():
    """Every kind of response at once, with gaps, and with a covariate."""
    rng = np.random.default_rng(0)
    (x, z, a, b), years = rng.normal(size=(4, N)), rng.uniform(1, 3, N)
    sign = np.where(rng.logistic(size=N) < z, 1, -1)
    visits, passes = rng.poisson(years * np.exp(1 + sign * x / 2)), rng.binomial(6, expit(sign - x))
    cells = np.c_[visits, 2 * sign + x + a, passes, sign * x + a + b]
    cells[np.arange(40), np.arange(40) % 4] = np.nan
    table = pd.DataFrame(cells, columns=["visits", "a", "passes", "b"])
    return table.assign(x=10 + 3 * x, z=z, years=years)


@pytest.fixture(scope="module")
def fit(frame):
    return jm.fit(frame, 2, **OPTIONS)


def point_of(params):
    return np.r_[
        params.coefficients[1],
        params.slopes.ravel(),
        params.covariances[:, [0, 0, 1], [0, 1, 1]].ravel(),
    ]


def joint(frame, point):
    linear = point[2:18].reshape(2, 4, 2) @ [np.ones(N), frame.x]
    logs = log_softmax(np.c_[np.zeros(N), point[0] + point[1] * frame.z], 1)
    logs += np.nan_to_num(
        poisson.logpmf(frame.visits, frame.years.to_numpy() * np.exp(linear[:, 0]))
    ).T
    logs += np.nan_to_num(binom.logpmf(frame.passes, 6, expit(linear[:, 2]))).T
    for i, covariance in enumerate(point[18:].reshape(2, 3)[:, [[0, 1], [1, 2]]]):
        residuals = frame[["a", "b"]].to_numpy() - linear[i, 1::2].T
        for seen in np.array([[True, True], [True, False], [False, True]]):
            rows = (np.isnan(residuals) != seen).all(1)
            logs[rows, i] += multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(
                residuals[rows][:, seen]
            )
    return logs


@pytest.mark.parametrize(
    ("name", "columns", "options", "height", "slopes", "errors"),
    [
        (
            "npreg",
            ["yp", "x"],
            {"family": "poisson"},
            -440.6403,
            [1.2473, 0.0647],
            [0.1794, 0.0274],
        ),
        (
            "betablocker",
            ["Deaths", "Treatment", "Total"],
            {"family": "binomial", "trials": "Total"},
            -187.8984,
            [-1.6457, -0.3517],
            [0.0695, 0.0967],
        ),
        ("tonedata", ["tuned", "stretchratio"], {}, 145.4168, [0.0032, 0.9989], [0.0042, 0.0019]),
    ],
)
def test_the_values_of_flexmix_and_mixtools(name, columns, options, height, slopes, errors):
    fit = jm.fit(
        pd.read_csv(unshipped(f"{name}.csv"))[columns], 2, predictors=columns[1], **options
    )
    assert fit.log_likelihood == pytest.approx(height, abs=1e-4)
    assert_allclose(
        [fit.slopes[1, 0], jm.standard_errors(fit).slopes[1, 0]], [slopes, errors], atol=1e-4
    )
    assert name != "tonedata" or fit.maxima[1].objective == pytest.approx(141.1984, abs=1e-4)


def test_one_component_is_least_squares_in_any_units(lines):
    table = lines.assign(x=lines.x * 1e-6 + 1, y=lines.y * 1e9)
    fit, (slopes, covariance) = (
        jm.fit(table, 1, predictors="x"),
        np.polyfit(table.x - 1, table.y, 1, cov=True),
    )
    assert_allclose(fit.slopes[0, 0], [slopes[1] - slopes[0], slopes[0]], rtol=1e-7)
    assert jm.standard_errors(fit).slopes[0, 0, 1] == pytest.approx(
        (covariance[0, 0] * 148 / 150) ** 0.5, 1e-6
    )
    assert fit.means[0, 0] == pytest.approx(table.y.mean())


@pytest.mark.parametrize("step", [1e-9, 1e-3])
def test_lines_may_fit_far_more_closely_than_their_rows_are_spaced(lines, step):
    noise = np.random.default_rng(0).normal(0, 0.01, 150)
    y = ((np.where(lines.index % 2, 6 - lines.x, 2 * lines.x) * 1e3 + noise) / step).round() * step
    fit = jm.fit(y, 2, predictors=lines.x)
    assert_allclose(fit.covariances**0.5, 0.01, rtol=0.2)
    assert not fit.warnings


@pytest.mark.slow
def test_mixed_responses_with_gaps_reach_a_maximum_of_the_plain_likelihood(frame, fit):
    def heights(point):
        return logsumexp(joint(frame, point), 1)

    point = point_of(fit)
    assert fit.n_parameters == len(point) and fit.n_missing == 40
    assert fit.log_likelihood == pytest.approx(heights(point).sum(), abs=1e-8)
    scores = row_slopes(heights, point, 1e-6)
    assert_allclose(scores.sum(1), 0, atol=0.01)
    expected = np.diag(np.linalg.inv(scores @ scores.T)) ** 0.5
    assert_allclose(point_of(jm.standard_errors(fit, "outer_product")), expected, rtol=1e-4)
    assert_allclose(fit.predict_proba(frame), softmax(joint(frame, point), 1), atol=1e-10)


@pytest.mark.slow
def test_their_bootstrap_agrees_with_their_information(fit):
    result = jm.bootstrap(fit, 100)
    ratios = point_of(result.standard_errors) / point_of(jm.standard_errors(fit))
    assert result.n_failed == 0 and ratios.min() > 0.7 and ratios.max() < 1.4


def test_the_expected_response_averages_the_lines_by_each_rows_proportions(frame, fit):
    new = {"x": [8.0, 12], "z": [-1.0, 2]}
    linear = (fit.slopes @ [[1, 1], new["x"]]).transpose(2, 0, 1)
    means = np.stack(
        [np.exp(linear[..., 0]), linear[..., 1], expit(linear[..., 2]), linear[..., 3]], 2
    )
    assert_allclose(fit.expected_response({"x": new["x"]}, by_component=True), means)
    shares = softmax(np.c_[[1, 1], new["z"]] @ fit.coefficients.T, 1)
    assert_allclose(fit.expected_response(new), np.einsum("ng,ngp->np", shares, means))
    assert_allclose(fit.expected_response(), fit.expected_response(frame))
    with pytest.warns(jm.FitWarning, match="1 row without a predictor"):
        assert np.isfinite(fit.expected_response({"x": [np.nan], "z": [0]})).all()


def test_imputed_draws_have_the_conditional_moments(frame, fit):
    (filled, sd), gaps = fit.impute(frame[:8], return_sd=True), frame.iloc[:8, :4].isna().to_numpy()
    draws = np.array([each.to_numpy()[:, :4] for each in fit.impute(frame[:8], draws=300)])
    sd = sd.to_numpy()[gaps]
    assert (abs(draws.mean(0) - filled.to_numpy()[:, :4])[gaps] < 4 * sd / 300**0.5).all()
    assert_allclose(draws.std(0)[gaps], sd, rtol=0.2)


def test_a_saved_regression_is_whole(frame, fit, tmp_path):
    jm.save(fit, tmp_path / "model.json")
    for copy in (jm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        assert_array_equal(copy.slopes, fit.slopes)
        assert_allclose(copy.predict_proba(frame), fit.posterior, atol=1e-12)


@pytest.mark.slow
def test_crossing_lines_are_found_from_every_kind_of_start(lines, lines_fit, monkeypatch):
    assert_allclose(lines_fit.slopes[:, 0], [[-1, 2], [6, -1]], atol=0.25)
    starts = [{"starts": 6}, {"init": np.arange(150) % 2}, {"init": lines_fit.params}]
    fits = [jm.fit(lines, 2, predictors="x", **own) for own in starts]
    monkeypatch.setattr(batch, "MANY_PROBLEMS", 1)  # so that the proposals are compiled
    fits.append(jm.fit(lines, 2, predictors="x"))
    assert_allclose([each.log_likelihood for each in fits], lines_fit.log_likelihood, atol=1e-5)
    selection = jm.select(lines, [1, 2, 3], covariance="full", predictors="x")
    assert selection.best.log_likelihood == pytest.approx(lines_fit.log_likelihood, abs=1e-5)


def test_intervals_of_slopes_are_near_walds(lines_fit):
    (low, high), errors = jm.intervals(lines_fit, replicates=200), jm.standard_errors(lines_fit)
    assert_allclose((high.slopes - low.slopes) / 3.92, errors.slopes, rtol=0.25)


def test_a_line_through_a_few_rows_is_spurious(lines, lines_fit):
    """The rows lie exactly on it, which gives it the higher likelihood."""
    table = lines.assign(y=lines.y.mask(lines.index < 3, 2.5 + lines.x / 3))
    few = jm.fit(table, 3, predictors="x", init=np.where(table.index < 3, 2, table.index % 2))
    chosen = jm.fit(table, 3, predictors="x")
    assert few.sizes[2] == 3 and few.maxima[0].spurious and "spurious" in few.warnings[0]
    assert chosen.sizes.min() != 3 and chosen.log_likelihood < few.log_likelihood


def test_counts_that_a_predictor_separates_get_a_warning_and_no_nan():
    treated = np.arange(44) % 2
    table = {"deaths": (3 + np.arange(44) % 5) * (1 - treated), "treated": treated}
    with pytest.warns(jm.FitWarning, match="infinite or not determined: .*'deaths' on 'treated'"):
        fit = jm.fit(table, 1, predictors="treated", family="binomial", trials=20)
    errors, chance = jm.standard_errors(fit).slopes[0, 0], table["deaths"].sum() / 440
    assert expit(fit.slopes[0, 0, 0]) == pytest.approx(chance) and errors[1] == 0
    assert errors[0] == pytest.approx((440 * chance * (1 - chance)) ** -0.5, 1e-4)


def test_what_has_no_meaning_for_a_regression_is_refused(lines, lines_fit):
    for options in ({"family": "multinomial"}, {"noise": True}):
        with pytest.raises(jm.InputError, match=r"predictors|regression"):
            jm.fit(lines.round(), 2, predictors="x", **options)
    for check in (jm.goodness_of_fit, jm.information_test, jm.hawkins_test, jm.discriminant):
        with pytest.raises(jm.InputError):
            check(lines_fit)
    with pytest.raises(jm.InputError, match=r"Use jm\.intervals"):
        jm.profile_interval(lines_fit, "mean", 0)


def test_the_plotted_lines_are_the_fitted_ones(lines_fit, fit):
    for line, slopes in zip(
        jm.plots.lines(lines_fit).axes[0].lines, lines_fit.slopes[:, 0], strict=True
    ):
        assert_allclose(line.get_ydata(), slopes[0] + slopes[1] * line.get_xdata())
    assert len(jm.plots.clusters(fit).axes) == 4
    z, shares = jm.plots.membership(fit).axes[0].lines[1].get_data()
    assert_allclose(shares, expit(fit.coefficients[1] @ [np.ones(len(z)), z]))


def test_residuals_unlike_the_familys_get_a_hint_and_others_do_not():
    rng, second = np.random.default_rng(0), np.arange(150) % 2
    x = rng.uniform(-2, 2, 150)
    line, rate = np.where(second, 6 + 2 * x, -x), np.exp(np.where(second, 3.5 + x / 2, 1.5 - x / 2))

    def hints(y, family="normal"):
        fit = jm.fit(y, 2, predictors=x[:, None], family=family, init=second)
        return " ".join(fit.warnings)

    noise = rng.normal(0, 0.3, 150)
    assert hints(line + noise) == hints(rng.poisson(rate), "poisson") == ""
    assert "residuals have heavier tails" in hints(line + noise * (1 + 5 * (np.arange(150) < 12)))
    assert "Row 7 (counting from 0) is an outlier" in hints(
        line + 90 * (np.arange(150) == 7) + noise
    )
    dispersed = hints(rng.poisson(rate * rng.gamma(4, 1 / 4, 150)), "poisson")
    assert "overdispersed" in dispersed and "negative_binomial" in dispersed
