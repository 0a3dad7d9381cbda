"""The table of families by features in docs/families.md, run cell by cell."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from family_cases import CLASSES, N, case, fitted, free_values, row_slopes
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import jaxmix as jm
from jaxmix._app.main import main
from jaxmix._fitting.storage import from_record
from jaxmix._result.record import to_record

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
PAGE = (Path(__file__).parents[2] / "docs" / "families.md").read_text()
HEADER, _, *ROWS = (
    [cell.strip(" `") for cell in line.strip("|").split("|")]
    for line in PAGE.split("## What works with what")[1].split("\n## ")[0].splitlines()
    if line.startswith("|")
)
NAMES = [name.lower() for name in HEADER[1:]]
CELLS = [(name, row[0], row[k]) for k, name in enumerate(NAMES, 1) for row in ROWS]


def sizes_of(name):
    return {k: v for k, v in case(name).options.items() if k in ("exposure", "trials")}


def estimates(params):
    """Each column's means, and all the probabilities."""
    return np.hstack([params.means, *getattr(params, "probabilities", {}).values()])


def as_flat(name):
    """The oracle's row log-likelihoods, as a function of a vector; and the fit's vector."""
    values = free_values(fitted(name))
    point, cuts = np.concatenate([a.ravel() for a in values.values()]), [0]
    cuts += np.cumsum([a.size for a in values.values()]).tolist()

    def named(vector):
        parts = zip(values.items(), np.split(vector, cuts[1:-1]), strict=True)
        return {key: part.reshape(like.shape) for (key, like), part in parts}

    return lambda vector: case(name).row_heights(named(vector)), point, named


def default_search(name):
    fit, (heights, point, _) = fitted(name), as_flat(name)
    assert fit.converged and fit.n_parameters == len(point)
    assert fit.log_likelihood == pytest.approx(heights(point).sum(), abs=1e-8)
    assert_allclose(row_slopes(heights, point).sum(1), 0, atol=0.01)
    assert fit.log_likelihood > case(name).fit(init=fit.params).log_likelihood - 1e-6
    assert jm.apparent_error(fit.labels[:60] % 3, CLASSES[:60]) < 0.2


def select(name):
    X, options, _ = case(name)
    covariance = {"covariance": "full"} if fitted(name).covariances is not None else {}
    selection = jm.select(X, [1, 2], **covariance, **options)
    heights = selection.table.sort_values("n_components").log_likelihood.tolist()
    assert heights[0] < heights[1] == pytest.approx(fitted(name).log_likelihood, abs=1e-4)


def cem(name):
    fit = case(name).fit(method="cem", init=fitted(name).params)
    values = free_values(fit)
    shares = np.append(values["proportions"], 1 - values["proportions"].sum())
    joint = case(name).densities(values, case(name).X) + np.log(shares)
    assert fit.objective == pytest.approx(joint.max(1).sum(), abs=1e-6)


def weights_and_labels(name):
    """A weight of 2 is a second copy, and classified rows keep their components."""
    (X, options, _), start = case(name), fitted(name)
    known, weights = np.where(np.arange(N) < 10, start.labels, -1), 1 + (np.arange(N) >= N - 4)
    fit = case(name).fit(known_labels=known, sample_weight=weights, init=start.params)
    values = free_values(fit)
    shares = np.append(values["proportions"], 1 - values["proportions"].sum())
    joint = case(name).densities(values, X) + np.log(shares)
    heights = np.where(known >= 0, joint[np.arange(N), known], case(name).row_heights(values))
    assert fit.log_likelihood == pytest.approx(weights @ heights, abs=1e-8)
    rows = np.repeat(np.arange(N), weights)
    options = options | {role: sizes[rows] for role, sizes in sizes_of(name).items()}
    copied = jm.fit(X[rows], 2, known_labels=known[rows], init=start.params, **options)
    assert_allclose(estimates(copied.params), estimates(fit.params), rtol=1e-3, atol=1e-4)


def information(name):
    heights, point, named = as_flat(name)
    scores = row_slopes(heights, point)
    hessian = -row_slopes(lambda at: row_slopes(lambda near: heights(near).sum(), at), point)
    found = jm.compare_information(fitted(name), draws=2000).standard_errors
    bread = np.linalg.inv(hessian)
    for method, covariance in (
        ("hessian", bread),
        ("outer_product", np.linalg.inv(scores @ scores.T)),
        ("sandwich", bread @ scores @ scores.T @ bread),
    ):
        expected, errors = named(np.sqrt(np.diag(covariance))), found[method]
        assert errors.proportions[0] == pytest.approx(expected["proportions"][0], rel=1e-3)
        if "means" in expected:
            assert_allclose(errors.means[:, : len(expected["means"].T)], expected["means"], 1e-3)
        if "covariances" in expected:
            assert_allclose(errors.covariances[:, 0], expected["covariances"][:, :2], rtol=1e-3)
        for key in fitted(name).parameters:
            assert_allclose(errors.parameters[key], expected[key], rtol=1e-3)
        if "df" in expected:
            assert_allclose(errors.df[0], expected["df"], rtol=1e-3)
        if "probabilities" in expected:
            shown = np.stack(list(errors.probabilities.values()), 1)
            assert_allclose(shown[..., :-1], expected["probabilities"], rtol=1e-3)
    exact = estimates(found["hessian"])
    assert np.median(estimates(found["expected"]) / exact) == pytest.approx(1, abs=0.2)
    assert 0.5 < np.median(estimates(found["separated"]) / exact) <= 1


def bootstraps(name):
    fit = fitted(name)
    exact = estimates(jm.standard_errors(fit))
    for kind in ("parametric", "nonparametric"):
        result = jm.bootstrap(fit, 120, kind=kind)
        assert result.n_failed <= 3 and result.allocation.corrected.overall > 0.7
        assert np.median(estimates(result.standard_errors) / exact) == pytest.approx(1, abs=0.25)


def intervals(name):
    fit = fitted(name)
    low, high = map(estimates, jm.intervals(fit, replicates=120))
    assert (low < estimates(fit.params)).all() and (estimates(fit.params) < high).all()
    assert 0.9 < np.median((high - low) / (3.92 * estimates(jm.standard_errors(fit)))) < 1.5
    assert low.min() >= 0 or fit.covariances is not None


def likelihood_ratio(name):
    # Ward's start needs no program, and one start is enough where nothing can collapse.
    lone = name in ("poisson", "exponential", "multinomial", "categorical") or "negative" in name
    search = {"starts": 1, "init": "ward"} if lone else {"starts": 4}
    result = jm.likelihood_ratio_test(case(name).X, 1, replicates=9, **search, **case(name).options)
    assert result.p_value == pytest.approx(0.1) and np.median(result.replicates) > 0


def goodness_of_fit(name):
    result = jm.goodness_of_fit(fitted(name), 39)
    assert result.p_value > 0.025 and result.counts.observed.sum() == N


def prediction(name):
    (X, *_), fit, sizes = case(name), fitted(name), sizes_of(name)
    assert_allclose(
        fit.score_samples(X, **sizes), case(name).row_heights(free_values(fit)), 1e-9, 1e-9
    )
    assert_array_equal(fit.predict(X, **sizes), fit.labels)
    holed = np.where(np.arange(X.size).reshape(X.shape) % 7 == 0, np.nan, X)
    (filled, sd), seen = fit.impute(holed, return_sd=True, **sizes), ~np.isnan(holed)
    proper = fit.impute(holed, draws=8, **sizes)
    assert np.isfinite(proper).all() and (proper[:, seen] == X[seen]).all()
    # Without its rows a fit holds its parameters still, so the draws have these very moments.
    with pytest.warns(jm.FitWarning, match="parameters as known"):
        draws = from_record(to_record(fit)).impute(holed, draws=400, **sizes)
    assert (filled[seen] == X[seen]).all() and (draws[:, seen] == X[seen]).all()
    numeric = ~seen & (sd > 0) & ~np.isin(np.arange(X.shape[1]), fit.levels.places)
    assert (np.abs(draws.mean(0) - filled)[numeric] < 4.5 * sd[numeric] / 20).all()
    wrong = ~seen & ~numeric & (sd > 0)
    assert_allclose((draws != filled).mean(0)[wrong], sd[wrong], atol=0.11)


def saving(name, folder):
    fit = fitted(name)
    jm.save(fit, folder / "model.json")
    for copy in (jm.load(folder / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        assert_array_equal(ravel_pytree(copy.params)[0], ravel_pytree(fit.params)[0])
        assert_allclose(
            copy.predict_proba(case(name).X, **sizes_of(name)), fit.posterior, atol=1e-12
        )


def command(name, folder, capsys):
    X, options, _ = case(name)
    names, flags = list("abcde"[: X.shape[1]]), []
    if isinstance(family := options.get("family", "normal"), list):
        family = ",".join(map("=".join, zip(names, family, strict=True)))
    for role, sizes in sizes_of(name).items():
        X, names, flags = np.c_[X, sizes], [*names, "size"], [f"--{role}", "size"]
    flags += ["--family", family, *["--noise", "400"] * ("noise" in options)]
    np.savetxt(folder / "rows.csv", X, "%.17g", ",", header=",".join(names), comments="")
    assert (
        main(["fit", str(folder / "rows.csv"), "-g2", *flags, "--report", str(folder / "r.html")])
        == 0
    )
    assert f"log-likelihood {fitted(name).log_likelihood:.3f}" in capsys.readouterr().out
    assert (folder / "r.html").read_text().count("<img") >= 3


def covariates(name):
    """In one step and in two, against the plain likelihood."""
    z, plain = CLASSES + np.arange(N) % 5, fitted(name)
    fit = case(name).fit(covariates=z, init=plain.params)
    related = jm.relate(plain, covariates=z, method="naive" if name == "noise" else "two_step")
    for model, odds in ((fit, fit.coefficients), (plain, related.estimates))[
        : 2 - (name == "noise")
    ]:
        densities = case(name).densities(free_values(model), case(name).X)
        shares = softmax(np.c_[np.ones(N), z] @ odds.T, 1)
        totals = (shares * np.exp(densities)).sum(1, keepdims=True)
        assert_allclose(
            [np.ones(N), z] @ (shares * np.exp(densities) / totals - shares), 0, atol=5e-3
        )
        assert model is plain or np.log(totals).sum() == pytest.approx(fit.log_likelihood, abs=1e-7)
    assert fit.n_parameters == plain.n_parameters + len(related.estimates) - 1


def predictors(name):
    fit = case(name).fit(predictors=np.arange(N) % 5, init=fitted(name).params)
    lines = 2 * (len(fit.columns) + len(fit.levels))  # an item of three levels has two
    assert 0 < fit.log_likelihood - fitted(name).log_likelihood < 3 * lines
    assert fit.n_parameters == fitted(name).n_parameters + lines


def prior(name):
    fit = case(name).fit(prior=5, init=fitted(name).params)
    assert fit.objective < fit.log_likelihood < fitted(name).log_likelihood


def with_noise(name):
    X, options, _ = case(name)
    fit = jm.fit(X, 2, init=fitted(name).labels, **options | {"noise": True})
    assert fit.posterior.shape == (N, 3) and 0 <= fit.noise_proportion < 0.4


def normal_checks(name):
    for check in (jm.hawkins_test, jm.discriminant):
        with pytest.raises(jm.InputError):
            check(fitted(name))
    jm.information_test(fitted(name))


CHECKS = {
    "The default search": default_search,
    "select": select,
    "CEM": cem,
    "Weights and known labels": weights_and_labels,
    "The five information estimates": information,
    "Bootstraps and allocation rates": bootstraps,
    "jm.intervals": intervals,
    "The likelihood-ratio test": likelihood_ratio,
    "Prediction and imputation": prediction,
    "Saving": saving,
    "The command, plots and report": command,
    "Covariates, and jm.relate": covariates,
    "Predictors": predictors,
    "Goodness of fit": goodness_of_fit,
    "A prior": prior,
    "A noise component": with_noise,
    "The information test": normal_checks,
}


def test_the_table_is_whole():
    assert [row[0] for row in ROWS] == list(CHECKS) and len(NAMES) == 11


@pytest.mark.slow
@pytest.mark.parametrize(("name", "feature", "verdict"), CELLS)
def test_cell(name, feature, verdict, tmp_path, capsys):
    check = CHECKS[feature]
    arguments = (name, tmp_path, capsys)[: check.__code__.co_argcount]
    if verdict == "yes":
        return check(*arguments)
    with pytest.raises(jm.InputError, match=r"\. (Use|Leave) "):
        check(*arguments)
