"""Constraints, items and densities of a row: their search, their tests and their speed."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

import jaxmix as jm

from .harness import Row, agreement, at_least, at_most, seconds, timed, warm
from .large_fits import seconds_a_step
from .small_fits import replicate_heights, replicate_samples

N, END, ROUNDS, REFITS, PEER_REFITS = 300, 1200.0, 5, 1000, 100


def _log_prob(row, shape, scale):
    log_age = jnp.log(row[0]) - jnp.log(scale)
    return row[1] * (jnp.log(shape / scale) + (shape - 1) * log_age) - jnp.exp(shape * log_age)


def _sample(key, shape, scale):
    hours = scale * jax.random.exponential(key) ** (1 / shape)
    return jnp.array([jnp.minimum(hours, END), hours < END])


CENSORED = jm.Distribution(_log_prob, {"shape": "positive", "scale": "positive"}, _sample, row=True)


def lifetimes(rng, shapes, scales):
    hours = scales * rng.weibull(shapes, len(scales))
    return np.c_[np.minimum(hours, END), hours < END]


def answers(rng, tilts, levels=3):
    """Ordinal items, given each row's (n, p) log odds of one level against the one below."""
    return (tilts[..., None] * np.arange(levels) + rng.gumbel(size=(*tilts.shape, levels))).argmax(
        2
    )


def _generated(kind, seed):
    """Rows from three components of random sizes and places, and the options that fit them."""
    rng = np.random.default_rng(seed)
    c, z = rng.choice(3, N, p=rng.dirichlet([6] * 3)), rng.normal(size=N)
    centres, tilts = rng.normal(0, 2.5, (3, 2)), rng.normal(0, 1.2, (3, 6))
    if kind == "fixed":
        centres[0] = 0
        X = centres[c] + rng.normal(size=(N, 2)) * rng.uniform(0.6, 1.4, (3, 2))[c]
        return X, {"fixed": {"means": [[0, 0]], "proportions": [np.nan, np.mean(c == 1)]}}
    if kind == "shared":
        y = centres[c, 0] * 1.5 + z + rng.normal(size=N) * rng.uniform(0.5, 1.2, 3)[c]
        return y, {"predictors": {"z": z}, "shared": ["z"]}
    if kind == "row":
        scales = np.exp(np.array([4.5, 5.7, 6.9]) + rng.normal(0, 0.3, 3))
        return lifetimes(rng, 2.5, scales[c]), {"family": CENSORED, "shared": ["shape"]}
    if kind == "counts":
        means = np.exp(np.array([0.5, 2, 3.5])[c] + centres[c, 0] * z / 5)
        return rng.poisson(rng.gamma(10, means / 10)), {
            "family": "negative_binomial",
            "predictors": z,
        }
    X = answers(rng, tilts[c] + 0.5 * z[:, None] * (kind == "effects"))
    if kind == "associations":
        X[::4, 1] = X[::4, 0]
        return X, {"family": "categorical", "associations": [(0, 1)]}
    effects = {"predictors": {"z": z}, "shared": ["z"]} if kind == "effects" else {}
    return X, {"family": "ordinal", **effects}


def search(kind, seeds=range(100, 120)):
    """Both searches choose by evidence, and the default must come within 0.01 of the other's."""
    reached, times = 0, []
    for seed in seeds:
        X, options = _generated(kind, seed)
        taken, ours = timed(lambda X=X, options=options: jm.fit(X, 3, **options))
        theirs = jm.fit(X, 3, starts=200, **options)
        reached += ours.log_likelihood > theirs.log_likelihood - 0.01
        times.append(taken)
    return [
        at_least(f"as high as 200 starts, of {len(seeds)}", 100 * reached / len(seeds), 95, "%"),
        seconds("the default fit, first", times[0]),
        seconds("the default fit, median", np.median(times)),
    ]


def _between(measure, share, low, high):
    verdict = "met" if low <= 100 * share <= high else "MISSED"
    return Row(measure, f"{share:.1%}", f"{low} to {high}%", verdict)


def _null_design(kind, rng):
    """Rows and their classes; the full and the restricted options; a quantity and its truth."""
    c = 1 * (rng.random(N) < 0.6)
    if kind in ("normal", "survey"):
        full = {}
        noise = rng.normal(size=N)
        if kind == "survey":  # 60 units of 5 rows, with an intraclass correlation of 0.3
            noise = 0.7**0.5 * noise + 0.3**0.5 * rng.normal(size=N // 5).repeat(5)
            full = {"survey": jm.Survey(1.0 + np.arange(N) // 5 % 3, np.arange(N) // 5)}
        fixed = {"fixed": {"means": [0], "variances": [1]}}
        return noise + 3.5 * c, c, full, full | fixed, lambda p: p.means[1, 0] - p.means[0, 0], 3.5
    if kind == "censored":
        full, X = {"family": CENSORED}, lifetimes(rng, 2.5, np.array([200, 1000])[c])
        shared = full | {"shared": ["shape"]}
        return X, c, full, shared, lambda p: np.diff(np.log(p.parameters["scale"]))[0], np.log(5)
    X, full = answers(rng, np.outer(2 * c - 1, np.ones(5))), {"family": "categorical"}
    truth = 2 * (np.e**2 - 1) / (1 + np.e + np.e**2)

    def gap(p):
        return np.diff(p.probabilities[0] @ np.arange(3))[0]

    return X, c, full, {"family": "ordinal"}, gap, truth


def tests(kind, trials=1000):
    """Fits start from the true classes, and the quantity is derived from the full fit."""
    designs = [_null_design(kind, np.random.default_rng([1, t])) for t in range(trials)]
    rows, classes, *_ = zip(*designs, strict=True)
    _, _, *options, function, truth = designs[0]
    full, restricted = (jm.fit_many(rows, 2, init=classes, **own) for own in options)
    rejected, covered = [], []
    for pair in zip(restricted, full, strict=True):
        try:
            test, (low, high) = jm.nested_test(*pair), jm.derive(pair[1], function).interval()
        except (jm.FitError, jm.InputError):
            continue
        rejected.append(test.p_value < 0.05)
        covered.append(low <= truth <= high)
    return [
        _between("size of nested_test at 5%", np.mean(rejected), 3, 7),
        _between("coverage of derive", np.mean(covered), 92, 97),
        Row("trials that failed", f"{trials - len(covered)} of {trials}"),
    ]


def _scipy_refit(rows, start):
    """BFGS on the likelihood written out in NumPy, with SciPy's own numerical gradient."""
    logs, failed = np.log(rows[:, 0]), rows[:, 1]

    def loss(v):
        shape, ages = np.exp(v[1:3, None]), logs - v[3:, None]
        each = failed * ((v[1:3] - v[3:])[:, None] + (shape - 1) * ages) - np.exp(shape * ages)
        return -np.logaddexp(*(each + np.log(expit([[v[0]], [-v[0]]])))).sum()

    return -minimize(loss, start, method="BFGS", options={"gtol": 1e-3}).fun


def censored_refits():
    """jaxmix's time includes drawing the samples and the allocation rates; the peer only fits."""
    rng = np.random.default_rng(0)
    X = lifetimes(rng, 2.5, np.where(rng.random(N) < 0.4, 200, 1000))
    first_fit, fit = timed(lambda: jm.fit(X, 2, family=CENSORED))
    first = timed(lambda: jm.bootstrap(fit, REFITS))[0]
    ours, samples = warm(lambda: jm.bootstrap(fit, REFITS), 3), replicate_samples(fit, REFITS)
    start = np.r_[logit(fit.proportions[0]), *np.log(list(fit.parameters.values()))]
    theirs, heights = timed(lambda: [_scipy_refit(rows, start) for rows in samples[:PEER_REFITS]])
    theirs *= REFITS / PEER_REFITS
    return [
        seconds("the default fit, first call", first_fit),
        seconds("refits, first call", first),
        seconds("refits, warm", ours),
        seconds("SciPy", theirs),
        at_least("against SciPy", theirs / ours, 100),
        agreement("SciPy", replicate_heights(fit, samples), heights, 0.95),
    ]


def steps():
    """A step of one fit, over that of the model without the constraint."""
    rng, rows = np.random.default_rng(0), []
    for n in (1000, 100_000):
        c = np.arange(n) % 3
        normal, items = (
            rng.normal(size=(n, 4)) + c[:, None],
            answers(rng, np.outer(c - 1, [0.5] * 10), 5),
        )
        for name, X, options, target in (
            ("a fixed mean", normal, ({}, {"fixed": {"means": [[0] * 4]}}), 1.5),
            ("ordinal items", items, ({"family": "categorical"}, {"family": "ordinal"}), 2),
        ):
            settings = {"tol": 0, "accelerate": False, "max_iter": 1}
            starts = [jm.fit(X, 3, init=c, **own, **settings).params for own in options]
            fits = [
                jm.fit(X, 3, init=a, **b, **settings) for a, b in zip(starts, options, strict=True)
            ]
            plain, ours = np.transpose([list(map(seconds_a_step, fits)) for _ in range(ROUNDS)])
            rows.append(at_most(f"{name}, {n:,} rows", np.median(ours / plain), target, "x"))
    return rows
