"""Densities of a row, items and regressions of every family, by identities and against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from family_cases import row_slopes
from model_cases import CENSORED, CLASSES, N, Z, case, fitted
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
LINEAR = 1.8 * CLASSES + 0.3 * Z - 1
YEARS = 1.0 + np.arange(N) % 3


@pytest.mark.slow
def test_a_normal_written_as_a_density_of_a_row_has_the_built_in_fit_and_errors(iris):
    log_prob = jax.scipy.stats.multivariate_normal.logpdf
    family = jm.Distribution(log_prob, {"mean": ("real", 4), "cov": ("covariance", 4)}, row=True)
    ours, built_in = jm.fit(iris.data, 3, family=family), jm.fit(iris.data, 3)
    assert ours.log_likelihood == pytest.approx(built_in.log_likelihood, abs=1e-6)
    assert ours.means is None and ours.n_parameters == 44 and "SD" not in str(ours)
    for method in ("hessian", "outer_product"):
        found, expected = (jm.standard_errors(each, method) for each in (ours, built_in))
        assert_allclose(found.parameters["mean"], expected.means, rtol=2e-3)
        assert_allclose(found.parameters["cov"], expected.covariances, rtol=2e-3)


@pytest.mark.slow
def test_a_multinomial_written_with_a_simplex_has_the_built_in_fit_and_errors():
    X = np.random.default_rng(0).multinomial(
        8, np.array([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]])[CLASSES]
    )

    def log_prob(x, chances):
        return x @ jnp.log(chances) + jax.lax.lgamma(x.sum() + 1) - jax.lax.lgamma(x + 1).sum()

    family = jm.Distribution(log_prob, {"chances": ("simplex", 3)}, row=True)
    ours, built_in = (jm.fit(X, 2, family=each, init=CLASSES) for each in (family, "multinomial"))
    assert ours.bic == pytest.approx(built_in.bic, abs=1e-6)
    errors = jm.standard_errors(ours).parameters["chances"]
    assert_allclose(errors, jm.standard_errors(built_in).means, rtol=1e-4)
    assert len(jm.information(ours).to_frame()) == 8


@pytest.mark.slow
def test_a_numpyro_class_of_several_variables():
    dirichlet = pytest.importorskip("numpyro.distributions").Dirichlet
    truth = jm.Params.of([0.4, 0.6], concentration=[[8, 2, 2], [2, 3, 9]])
    X = jm.studies.simulate(truth, N, family=dirichlet).data[0]
    fit = jm.fit(X, 2, family=dirichlet, init=truth)
    logs = [stats.dirichlet.logpdf(X.T, own) for own in fit.parameters["concentration"]]
    assert fit.log_likelihood == pytest.approx(logsumexp(logs, 0, fit.proportions[:, None]).sum())
    assert_allclose(fit.parameters["concentration"], truth.parameters["concentration"], rtol=0.3)
    with pytest.raises(jm.InputError, match="is -inf for the row"):
        jm.fit(2 * X, 2, family=dirichlet)


@pytest.mark.slow
def test_a_density_of_a_row_does_not_collapse_on_tied_rows():
    x = np.r_[np.random.default_rng(0).normal(size=N - 6).round(1), [0.5] * 6] + 6 * CLASSES
    family = jm.Distribution(
        lambda x, loc, sd: jax.scipy.stats.norm.logpdf(x[0], loc, sd),
        {"loc": "real", "sd": "positive"},
        row=True,
    )
    assert jm.fit(x, 4, family=family).parameters["sd"].min() > 0.1 / 12**0.5


def test_what_a_density_of_a_row_cannot_take_is_refused():
    X = case("density of a row").X
    for options, message in (
        ({"family": [CENSORED, "binomial"]}, "cannot share a table"),
        ({"predictors": Z}, "within its log_prob"),
        ({"shared": [0]}, "cannot share"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.fit(X, 2, **{"family": CENSORED} | options)
    with pytest.raises(jm.InputError, match="Give row=True"):
        jm.Distribution(jnp.sum, {"loc": ("real", 2)})


def test_an_ordinal_item_of_two_levels_is_categorical():
    X = 1.0 * (case("ordinal").X > 0.5)
    ordinal, categorical = (
        jm.fit(X, 2, family=name, init=CLASSES) for name in ("ordinal", "categorical")
    )
    assert ordinal.bic == pytest.approx(categorical.bic, abs=1e-7)
    assert_allclose(ordinal.means, categorical.means, atol=1e-5)
    assert_allclose(*(jm.standard_errors(each).means for each in (ordinal, categorical)), rtol=1e-3)


@pytest.mark.slow
def test_a_class_that_always_gives_the_lowest_answer_has_open_intervals():
    X = np.nan_to_num(case("ordinal").X)
    X[CLASSES == 0, 0] = 0
    X[CLASSES == 1, 0] = 1 + (np.arange(N // 2) % 2) - 2 * (np.arange(N // 2) % 8 == 1)
    fit = jm.fit(X, 2, family="ordinal", known_labels=CLASSES)
    assert "log_odds[0, x0]" in " ".join(fit.warnings)
    for low, high in (jm.information(fit).interval(), jm.intervals(fit, replicates=40)):
        reach = -np.log(0.05) / (N / 2)
        assert_allclose(low.probabilities[0][0], [1 - reach, 0, 0], atol=1e-6)
        assert_allclose(high.probabilities[0][0], [1, reach, reach], atol=1e-6)
        assert_allclose([low.means[0, 0], high.means[0, 0]], [0, reach], atol=1e-6)
        assert low.parameters["log_odds"][0, 0] == -np.inf < low.parameters["log_odds"][1, 0]


@pytest.mark.slow
def test_an_ordinal_mean_at_the_highest_level_has_an_open_interval():
    X = np.nan_to_num(case("ordinal").X)
    X[CLASSES == 1, 0] = 2
    X[CLASSES == 0, 0] = np.arange(N // 2) % 3
    low, high = jm.information(jm.fit(X, 2, family="ordinal", known_labels=CLASSES)).interval()
    assert_allclose([low.means[1, 0], high.means[1, 0]], [2 + np.log(0.05) / (N / 2), 2], atol=1e-6)
    # The other class's mean is about 1, which is a level too, and keeps its Wald interval.
    assert_allclose(high.means[0, 0] - low.means[0, 0], 2 * 1.96 * (2 / 3 / (N / 2)) ** 0.5, 0.02)


def test_text_needs_a_declared_order_to_be_ordinal():
    words = pd.DataFrame(case("ordinal").X).map({0: "low", 1: "mid", 2: "high"}.get)
    with pytest.raises(jm.InputError, match="no order"):
        jm.fit(words, 2, family="ordinal")
    ordered = words.astype(pd.CategoricalDtype(["low", "mid", "high"]))
    fit = jm.fit(ordered, 2, family="ordinal", init=CLASSES)
    assert fit.bic == pytest.approx(case("ordinal").fit(init=CLASSES).bic)


def test_a_normal_fit_of_ratings_hints_at_the_ordinal_family():
    X = np.random.default_rng(0).binomial(4, 0.3 + 0.4 * CLASSES[:, None], (N, 2))
    assert any("family='ordinal'" in each for each in jm.fit(X, 2, init=CLASSES).warnings)


@pytest.mark.slow
def test_goodness_of_fit_names_the_associations_that_mend_the_model():
    X = np.random.default_rng(2).random((600, 6)) < 0.2 + 0.6 * (np.arange(600) % 2)[:, None]
    X[::3, 4] = X[::3, 1]
    frame = pd.DataFrame(X, columns=list("abcdef"))
    plain = jm.fit(frame, 2, family="categorical")
    assert "associations=[('b', 'e')]" in " ".join(jm.goodness_of_fit(plain, 39).reading)
    mended = jm.fit(frame, 2, family="categorical", associations=[("e", "b")])
    assert jm.nested_test(plain, mended).p_value < 1e-3 and "associations=" not in str(
        jm.goodness_of_fit(mended, 39)
    )


@pytest.mark.slow
def test_overlapping_pairs_of_both_kinds_of_item_draw_what_they_fit():
    options = {"family": ["ordinal", "categorical"] * 2, "associations": [(0, 1), (1, 2)]}
    fit = case("associations").fit(init=CLASSES, **options)
    patterns, counts = np.unique(fit.sample(40_000).astype(float), axis=0, return_counts=True)
    assert_allclose(counts / 40_000, np.exp(fit.score_samples(patterns)), atol=0.006)
    assert fit.n_parameters == 1 + 2 * 3 + 2 * 4 + 8


@pytest.mark.slow
def test_too_many_classes_for_the_items_are_not_identified():
    X = case("ordinal").X[:, :3]
    fit = jm.fit(np.c_[X[:, :2] > 0.5, X[:, 2:]], 2, family="categorical", shared=[2], init=CLASSES)
    assert any("not identified" in each for each in fit.warnings)


def negative_binomial(y, mean, size):
    return stats.nbinom.logpmf(y, size, size / (size + mean))


# How to draw the response, and its log density given the linear predictor and one more parameter.
RESPONSES = {
    "gamma": (
        lambda r: r.gamma(8, np.exp(LINEAR) / 8),
        lambda y, u, k: stats.gamma.logpdf(y, k, scale=np.exp(u) / k),
    ),
    "lognormal": (
        lambda r: r.lognormal(LINEAR, 0.4),
        lambda y, u, s: stats.lognorm.logpdf(y, s, scale=np.exp(u)),
    ),
    "beta": (
        lambda r: r.beta(30 * expit(LINEAR), 30 * expit(-LINEAR)),
        lambda y, u, k: stats.beta.logpdf(y, k * expit(u), k * expit(-u)),
    ),
    "negative_binomial": (
        lambda r: r.poisson(r.gamma(4, YEARS * np.exp(LINEAR + 2 + CLASSES) / 4)),
        lambda y, u, size: negative_binomial(y, YEARS[:, None] * np.exp(u), size),
    ),
    "t": (
        lambda r: LINEAR + 0.3 * r.standard_t(3, N),
        lambda y, u, v: stats.t.logpdf(y, v[2], u, np.sqrt(v[:2])),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", RESPONSES)
def test_predictors_act_on_each_familys_location(family):
    (draw, log_density), exposure = RESPONSES[family], YEARS if "negative" in family else None
    y = draw(np.random.default_rng(3))
    fit = jm.fit(y, 2, family=family, predictors=Z, exposure=exposure)

    def vector(p):
        others = p.parameters.values() if family != "t" else (p.covariances, p.df[0])
        return np.concatenate([p.proportions[:1], p.slopes.ravel(), *map(np.ravel, others)])

    def height(v):
        logs = log_density(y[:, None], v[[1, 3]] + v[[2, 4]] * Z[:, None], v[5:])
        return logsumexp(logs + np.log([v[0], 1 - v[0]]), 1).sum()

    point, errors = vector(fit.params), vector(jm.standard_errors(fit))
    assert fit.log_likelihood == pytest.approx(height(point), abs=1e-7)
    assert_allclose(row_slopes(height, point) * errors, 0, atol=2e-3)
    assert_allclose(fit.slopes[:, 0, 1], 0.3, atol=0.1)
    hessian = -row_slopes(lambda at: row_slopes(height, at, 1e-3), point, 1e-3)
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=5e-3)
    boot = jm.bootstrap(fit, 100)
    assert np.median(vector(boot.standard_errors) / errors) == pytest.approx(1, abs=0.25)
    blank, given = np.full((N, 1), np.nan), {"predictors": Z, "exposure": exposure}
    draws = fit.impute(blank, draws=30, **given)
    assert draws.mean() == pytest.approx(fit.impute(blank, **given).mean(), rel=0.08)
    assert fit.expected_response().shape == (N, 1) and jm.plots.lines(fit).axes


@pytest.mark.slow
def test_a_negative_binomial_takes_an_exposure_without_predictors():
    y = RESPONSES["negative_binomial"][0](np.random.default_rng(3))
    fit = jm.fit(y, 2, family="negative_binomial", exposure=YEARS)
    mu, size = (fit.parameters[name][:, 0] for name in ("mu", "size"))
    logs = negative_binomial(y[:, None], YEARS[:, None] * mu, size)
    assert fit.log_likelihood == pytest.approx(logsumexp(logs, 1, fit.proportions).sum())
    doubled = jm.fit(y, 2, family="negative_binomial", exposure=2 * YEARS)
    assert_allclose(doubled.means, fit.means / 2, rtol=1e-3)


@pytest.mark.slow
def test_a_study_and_a_start_take_chosen_values():
    truth = jm.Params.of([0.5, 0.5], shape=[3, 3], scale=[100, 450])
    fit = fitted("density of a row")
    assert case("density of a row").fit(init=truth).bic == pytest.approx(fit.bic)
    for family in (fit, CENSORED):
        design = jm.studies.Design(truth, N, family=family)
        table = jm.studies.standard_errors(design, trials=10, methods=["hessian"])
        assert table.truth.tolist() == [0.5, 0.5, 3, 100, 3, 450]
    gamma = jm.Params.of([1.0], shape=[[2, 3]], rate=[[1, 6]])
    assert_allclose(
        jm.studies.simulate(gamma, 4000, family="gamma").data[0].mean(0), [2, 0.5], 0.05
    )


@pytest.mark.slow
def test_the_command_shares_and_associates(jaxmix, tmp_path):
    pd.DataFrame(case("associations").X, columns=list("abcd")).assign(z=Z).to_csv(
        tmp_path / "x.csv", index=False
    )
    flags = "--family ordinal --columns a,b,c,d --associations a=b --shared d --starts 2"
    output = jaxmix(f"fit x.csv -g 2 {flags} --report r.html --save m.json")
    assert "(a with b associated)" in output and "shared by the components: d" in output
    assert (
        "; 16 parameters" in output
        and "association a = 1, b = 1" in (tmp_path / "r.html").read_text()
    )
    jaxmix("predict m.json x.csv --output out.csv")
    assert len(pd.read_csv(tmp_path / "out.csv")) == N
    assert "pairs of columns" in jaxmix("fit x.csv -g 2 --columns a,b --associations a,b", expect=2)
