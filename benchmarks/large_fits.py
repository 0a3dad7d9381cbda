"""Many rows or many columns: the time of a step, growth with n, and memory."""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxmix as jm
from jaxmix._arrays import stack
from jaxmix._result.estimate import training_of
from jaxmix._search import batch

from . import peers
from .harness import (
    Row,
    SkippedError,
    agreement,
    at_least,
    at_most,
    blobs,
    duration,
    in_fresh_process,
    peak_gigabytes,
    plain_clusters,
    seconds,
    small_problem,
    timed,
    warm,
    within,
)

MANY_STEPS = 13


def step_problem(n, p, g):
    """Overlapping clusters, so that EM does not converge within the steps that are timed."""
    X, means = blobs(n, p, g, spread=2)
    return X, jm.Params(np.full(g, 1 / g), 0.7 * means, np.tile(np.eye(p), (g, 1, 1)))


def seconds_a_step(fit, dtype="float64", many=MANY_STEPS):
    """From the fit's own start: a long run less a short one, so that set-up is left out."""
    problem = training_of(fit).problem
    pool, starts = batch.Pool.of(problem), stack([problem.start])
    setup = batch.Setup(problem.options, problem.layout).changed(dtype=dtype, tol=-1.0)

    def run(steps):
        with mock.patch.object(batch, "FLOAT32_TOL", -1.0):  # it would stop early
            return batch.run_fits(setup.changed(max_iter=steps), pool, starts, np.zeros(1, int))

    assert run(many).n_iter[0] == many
    long, short = (warm(partial(run, steps), 3) for steps in (many, 1))
    return (long - short) / (many - 1)


def time_step(n, p, g, covariance, many=MANY_STEPS):
    X, start = step_problem(n, p, g)
    settings = {"covariance": covariance, "init": start, "tol": 0, "accelerate": False}
    first, fit = timed(lambda: jm.fit(X, g, max_iter=peers.STEPS, **settings))
    double, single = (seconds_a_step(fit, dtype, many) for dtype in ("float64", "float32"))
    return first, double, single, fit.log_likelihood


def _stepped(run, rounds, X, start, covariance):
    pairs = [[run([X], start, covariance, 0, k) for k in (peers.STEPS, 1)] for _ in range(rounds)]
    gaps = [long[0] - short[0] for long, short in pairs]
    return np.median(gaps) / (peers.STEPS - 1), pairs[0][0][1]


def em_step(n, p, g, covariance, target):
    """gmmx and torchgmm work in float32, and are set against jaxmix's float32."""
    first, double, single, height = in_fresh_process(time_step, n, p, g, covariance)
    rows = [seconds(f"jaxmix, first call ({peers.STEPS} steps)", first)]
    rows += [seconds("jaxmix, a step", double), seconds("jaxmix, a step in float32", single)]

    for peer, measure, ours, wanted in (
        ("scikit-learn", partial(_stepped, peers.sklearn, 3), double, target),
        ("Armadillo", peers.armadillo, double, 1),
        ("gmmx", partial(within, 90, _stepped, peers.gmmx, 1), single, 1),
        ("torchgmm", peers.torchgmm, single, 1),
    ):
        try:
            step, theirs = measure(*step_problem(n, p, g), covariance)
        except SkippedError as reason:
            rows.append(Row(f"against {peer}", f"skipped: {reason}"))
            continue
        rows += [at_least(f"against {peer}", step / ours, wanted), agreement(peer, height, theirs)]
    return rows


def step_share(n=1_000_000, p=32, g=32, side=3000):
    """A diagonal step is two products of the rows' 2p features with the g components."""
    step, square = time_step(n, p, g, "diag")[1], np.random.default_rng(0).normal(size=(side, side))
    with jax.enable_x64(True):
        held, multiply = jax.device_put(square), jax.jit(jnp.matmul)
        products = {
            "NumPy": warm(lambda: square @ square, 5),
            "XLA": warm(lambda: multiply(held, held).block_until_ready(), 5),
        }
    rate, fastest = 8 * n * p * g / step / 1e9, min(products, key=products.get)
    best = 2 * side**3 / products[fastest] / 1e9
    return [
        Row("a step", f"{duration(step)}, or {rate:.0f} GFLOP/s"),
        Row(f"a large product in {fastest}, which is the faster", f"{best:.0f} GFLOP/s"),
        at_least("the step's share of that rate", 100 * rate / best, 45, "%"),
    ]


def _wide_fit(p):
    X = blobs(5000, p, 10, spread=12)[0]
    jm.fit(X, 10, covariance="diag")
    return timed(lambda: jm.fit(X, 10, covariance="diag"))[0], peak_gigabytes()


def wide_growth():
    (narrow, least), (wide, most) = (in_fresh_process(_wide_fit, p) for p in (500, 4000))
    return [
        Row(
            "default diagonal fit, 5,000 rows, g=10: 500 columns", f"{narrow:.1f} s, {least:.2f} GB"
        ),
        Row("4,000 columns", f"{wide:.1f} s, {most:.2f} GB"),
        at_most("time for eight times the columns", wide / narrow, 12, "x"),
    ]


def _default_fit(n, again):
    X, means = blobs(n, 8, 8, spread=6)
    first, fit = timed(lambda: jm.fit(X, 8))
    assert len(fit.labels) == n
    found = np.abs(fit.means[:, None] - means).max(2).min(0).max() < 0.1
    peak = peak_gigabytes()
    del fit
    return first, timed(lambda: jm.fit(X, 8))[0] if again else None, peak, found


def growth():
    rows, times = [], {}
    for n in (10**5, 10**6, 10**7):
        first, times[n], peak, found = in_fresh_process(_default_fit, n, True)
        verdict = "" if found else "ANSWERS DIFFER"
        rows.append(
            Row(f"{n:,} rows: first call, warm", f"{first:.1f} s, {times[n]:.1f} s", "", verdict)
        )
    return [
        *rows,
        at_most(
            "time for ten times the rows, from a million", times[10**7] / times[10**6], 10, "x"
        ),
        at_most("peak memory over the data's size, data included", peak / 0.64, 4, "x"),
    ]


def wide_information(n, p, g):
    """Beside the least that it could take: the product of n x q scores, and one decomposition."""
    X, classes = plain_clusters(n, p, g, spread=1)
    fit = jm.fit(X, g, init=classes)
    first, again = (timed(lambda: jm.standard_errors(fit))[0] for _ in range(2))
    scores = np.random.default_rng(0).normal(size=(n, fit.n_parameters))
    least = warm(lambda: np.linalg.eigh(scores.T @ scores), 3)
    return [
        Row(f"{fit.n_parameters:,} parameters: first call, warm", f"{first:.1f} s, {again:.1f} s"),
        seconds("NumPy's product and eigh", least),
        at_most("first call", first, round(3 + 3 * least, 1), " s"),
    ]


def information_memory():
    fit = jm.fit(blobs(100_000, 8, 5, spread=5)[0], 5)
    rows = [
        seconds(f"{method}, first call", timed(lambda m=method: jm.standard_errors(fit, m))[0])
        for method in ("hessian", "outer_product")
    ]
    jm.compare_information(fit)
    return [*rows, at_most("peak memory, all five estimates", peak_gigabytes(), 2, " GB")]


def bootstrap_memory():
    X, g, start = small_problem("iris")
    fit, rows = jm.fit(X, g, init=start), []
    for kind in ("parametric", "nonparametric"):
        elapsed, _ = timed(lambda kind=kind: jm.bootstrap(fit, 100_000, kind=kind).interval())
        rows.append(seconds(f"{kind}, first call", elapsed))
    return [*rows, at_most("peak memory", peak_gigabytes(), 1.5, " GB")]
