"""Fixed and shared parameters of each kind, against SciPy's optimiser, and what is refused."""

import numpy as np
import pytest
from family_cases import row_slopes
from numpy import nan
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
N = 300
CLASSES = np.arange(N) % 2
RNG = np.random.default_rng(7)
X1 = RNG.normal(10, 2, N)
NORMAL = RNG.normal(size=(N, 2)) * [1, 3] + 4 * CLASSES[:, None] + 20
LINES = 5 * CLASSES + 0.5 * X1 + 0.4 * RNG.standard_t(6, N)
COUNTS = RNG.poisson(np.exp(2 * CLASSES + 0.15 * X1))[:, None]
TIMES = RNG.gamma(5, 1 + 5 * CLASSES)[:, None]
ANSWERS = np.where(RNG.random((N, 4)) < 0.55, 2 * CLASSES[:, None], RNG.integers(3, size=(N, 4)))


def normal(means, sds):
    return stats.norm.logpdf(NORMAL[:, None], means, sds).sum(2)


def answers(v):
    """Item 0 is shared, and component 0 gives level 2 of item 1 with a chance of 0.3."""
    first = np.r_[v[:2], v[2], 0.7 - v[2], v[3:7]]
    free = np.stack([first, np.r_[v[:2], v[7:]]]).reshape(2, 4, 2)
    logs = np.log(np.concatenate([free, 1 - free.sum(2, keepdims=True)], 2))
    return logs[:, np.arange(4), ANSWERS].sum(2).T


def chances(p):
    each = p.probabilities
    return np.r_[
        each[0][0, :2],
        each[1][0, 0],
        *(each[j][0, :2] for j in (2, 3)),
        *(each[j][1, :2] for j in (1, 2, 3)),
    ]


# The rows, the options, the (n, 2) log densities given a vector, and that vector in some
# parameters.
MODELS = {
    "a diagonal variance": (
        NORMAL,
        {"covariance": "diag", "fixed": {"variances": [[nan, 9], [nan, nan]]}},
        lambda v: normal(v[:4].reshape(2, 2), np.sqrt([[v[4], 9], v[5:]])),
        lambda p: np.r_[p.means.ravel(), p.covariances[[0, 1, 1], [0, 0, 1], [0, 0, 1]]],
    ),
    "a tied covariance of zero": (
        NORMAL,
        {
            "covariance": "tied",
            "fixed": {"covariances": [[[nan, 0], [0, nan]]], "means": [[20, nan]]},
        },
        lambda v: normal(np.r_[20, v[:3]].reshape(2, 2), np.sqrt(v[3:])),
        lambda p: np.r_[p.means.ravel()[1:], np.diag(p.covariances[0])],
    ),
    "a t's centre": (
        NORMAL[:, :1],
        {"family": "t", "df": 4, "fixed": {"means": [20]}, "shared": ["variances"]},
        lambda v: stats.t.logpdf(NORMAL[:, :1], 4, [20, v[0]], np.sqrt(v[1])),
        lambda p: np.r_[p.means[1], p.covariances[0, 0]],
    ),
    "a shared slope": (
        LINES,
        {"predictors": {"x": X1}, "shared": ["x"]},
        lambda v: stats.norm.logpdf(LINES[:, None], v[:2] + v[2] * X1[:, None], np.sqrt(v[3:])),
        lambda p: np.r_[p.slopes[:, 0, 0], p.slopes[0, 0, 1], p.covariances.ravel()],
    ),
    "a fixed intercept": (
        COUNTS,
        {"family": "poisson", "predictors": X1, "fixed": {"slopes": [[[0, nan]], [[nan, 0.15]]]}},
        lambda v: stats.poisson.logpmf(COUNTS, np.exp([0, v[1]] + [v[0], 0.15] * X1[:, None])),
        lambda p: p.slopes.ravel()[1:3],
    ),
    "a rate": (
        COUNTS,
        {"family": "poisson", "fixed": {"means": [4.5]}},
        lambda v: stats.poisson.logpmf(COUNTS, [4.5, v[0]]),
        lambda p: p.means[1],
    ),
    "a density's parameters": (
        TIMES,
        {"family": "gamma", "shared": "shape", "fixed": {"rate": [1, nan]}},
        lambda v: stats.gamma.logpdf(TIMES, v[0], scale=[1, 1 / v[1]]),
        lambda p: np.r_[p.parameters["shape"][0], p.parameters["rate"][1]],
    ),
    "probabilities": (
        ANSWERS,
        {
            "family": "categorical",
            "shared": [0],
            "fixed": {"probabilities": {1: [[nan, nan, 0.3]]}},
        },
        answers,
        chances,
    ),
}


@pytest.mark.parametrize("share", [None, pytest.param(0.45, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
def test_the_maximum_and_its_errors_are_those_of_the_likelihood_written_out(name, share):
    X, options, densities, free = MODELS[name]
    held = {} if share is None else {"proportions": [share]}
    fit = jm.fit(X, 2, init=CLASSES, **options | {"fixed": options.get("fixed", {}) | held})

    def vector(params):
        return np.r_[free(params), params.proportions[: share is None]]

    def height(v):
        first = share or v[-1]
        return logsumexp(
            densities(v[: len(v) - (share is None)]) + np.log([first, 1 - first]), 1
        ).sum()

    point, errors = vector(fit.params), vector(jm.standard_errors(fit))
    assert fit.n_parameters == len(point) and fit.log_likelihood == pytest.approx(height(point))
    with np.errstate(invalid="ignore"):
        best = minimize(lambda u: -height(point + 0.05 * errors * u), np.ones(len(point)))
    assert -best.fun == pytest.approx(fit.log_likelihood, abs=1e-5)
    hessian = -row_slopes(lambda at: row_slopes(height, at), point)
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=5e-3)
    # The matrix is over these very parameters, in the user's units, though in its own order.
    assert_allclose(np.sort(np.diag(jm.information(fit).covariance)), np.sort(errors**2), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("role", range(3))
def test_the_search_finds_the_cluster_that_suits_a_role_and_replicates_keep_it(role):
    x = np.random.default_rng(1).normal(size=240) * np.repeat([0.5, 1, 2], 80) + np.repeat(
        [-7, 0, 9], 80
    )
    variances = np.where(np.arange(3) == role, 4.0, nan)
    fit = jm.fit(x, 3, fixed={"variances": variances})
    assert fit.means[role, 0] == pytest.approx(9, abs=0.6) and fit.covariances[role, 0, 0] == 4
    assert np.diff(np.delete(fit.means, role)) > 0
    assert jm.fit(x, 3, fixed={"variances": variances}, init="ward").bic == pytest.approx(fit.bic)
    boot = jm.bootstrap(fit, 20, starts="search")
    assert (
        boot.replicates.covariances[:, role] == 4
    ).all() and boot.standard_errors.means.max() < 0.4
    assert boot.standard_errors.covariances[role] == 0 and f"covariance[{role}, x0, x0]" in str(fit)


def test_a_probability_fixed_at_zero_is_no_estimate_on_a_boundary():
    options = {"family": "categorical", "init": CLASSES}
    fit = jm.fit(ANSWERS, 2, fixed={"probabilities": {1: [[nan, nan, 0]]}}, **options)
    assert fit.probabilities[1][0, 2] == 0 and "column 1, level 2" not in " ".join(fit.warnings)
    with pytest.warns(jm.FitWarning, match="fixed at the end of its range"):
        assert not jm.nested_test(fit, jm.fit(ANSWERS, 2, **options)).regular


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": [0, 1]}, "must be a dict"),
        ({"fixed": {"mean": 0}}, "names 'mean'.*Choose from"),
        ({"fixed": {"means": [0, 1, 2]}}, r"row of the shape \(2,\)"),
        ({"fixed": {"means": [[0, np.inf]]}}, "finite numbers"),
        ({"fixed": {"means": [[0, 0]] * 3}}, "mean of component 2 is fixed"),
        ({"fixed": {"variances": [[-1, nan]]}}, "positive definite"),
        ({"fixed": {"covariances": [[[1, 2], [2, 1]]]}}, "positive definite"),
        ({"fixed": {"covariances": [[[nan, 2], [2, 1]]]}}, "both its variances"),
        ({"fixed": {"covariances": [[[1, 0.2], [0.1, 1]]]}}, "symmetric"),
        ({"fixed": {"covariances": [[[1, 0.2], [0.2, 1]]]}, "covariance": "diag"}, "VVI makes"),
        ({"fixed": {"variances": [[1, 1], [2, 2]]}, "covariance": "tied"}, "EEE.*same covariance"),
        ({"fixed": {"variances": [[1, 2]]}, "covariance": "spherical"}, "VII.*one variance"),
        ({"fixed": {"variances": 1}, "covariance": "VEV"}, "VEV, no variance"),
        ({"shared": [0], "covariance": "spherical"}, "VII.*one variance"),
        ({"shared": [0], "fixed": {"means": [[1, nan], [2, nan]]}}, "different values"),
        ({"shared": [0, 1], "covariance": "diag"}, "share every parameter"),
        ({"shared": ["height"]}, "names 'height'"),
        ({"fixed": {"proportions": [0.7, 0.7]}}, "sum to 1.4"),
        ({"fixed": {"proportions": [1.5]}}, "fixed proportion must be"),
        ({"fixed": {"proportions": [0.3]}, "proportions": "equal"}, "fixed and equal"),
        ({"fixed": {"proportions": [0.3]}, "covariates": X1}, "only follow"),
        ({"fixed": {"means": [[1, nan]]}, "family": "gamma"}, "only follow"),
        ({"fixed": {"df": 3}, "family": "t"}, "Give df="),
        (
            {
                "fixed": {"proportions": [0.5, 0.5], "means": 1, "variances": 1},
                "covariance": "diag",
            },
            "share every|nothing is left",
        ),
    ],
)
def test_what_is_impossible_or_meaningless_is_refused_by_name(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(NORMAL, 2, **options)
