"""Many rows or many columns: the time of a step, growth with n, and memory."""

import numpy as np

import jaxmix as jm

from . import peers
from .harness import (
    Row,
    agreement,
    at_least,
    at_most,
    blobs,
    in_fresh_process,
    peak_gigabytes,
    seconds,
    small_problem,
    timed,
    warm,
)

FEW_STEPS, PEER_STEPS, MANY_STEPS = 1, 5, 21


def step_problem(n, p, g):
    """Overlapping clusters, so that EM does not converge within the steps that are timed."""
    X, means = blobs(n, p, g, spread=2)
    return X, jm.Params(np.full(g, 1 / g), 0.7 * means, np.tile(np.eye(p), (g, 1, 1)))


def time_step(n, p, g, covariance, dtype="float64"):
    """The difference between a long run and a short one, so that set-up is left out."""
    X, start = step_problem(n, p, g)

    def run(steps):
        return jm.fit(
            X,
            g,
            covariance=covariance,
            init=start,
            tol=0,
            max_iter=steps,
            accelerate=False,
            dtype=dtype,
        )

    first, fit = timed(lambda: run(PEER_STEPS))
    long, short = (warm(lambda steps=steps: run(steps), 5) for steps in (MANY_STEPS, FEW_STEPS))
    return (
        first,
        (long - short) / (run(MANY_STEPS).n_iter - run(FEW_STEPS).n_iter),
        fit.log_likelihood,
    )


def em_step(n, p, g, covariance, target):
    first, ours, height = in_fresh_process(time_step, n, p, g, covariance)
    alone = in_fresh_process(time_step, n, p, g, covariance, one_core=True)[1]
    rows = [
        seconds(f"jaxmix, first call ({PEER_STEPS} steps)", first),
        seconds("jaxmix, a step", ours),
    ]
    rows.append(seconds("jaxmix, a step on one core", alone))
    if p == 8:
        rows.append(Row("against the arithmetic (35 ms)", f"{ours / 0.035:.1f}x"))
    X, start = step_problem(n, p, g)
    for peer, run, wanted in (("scikit-learn", peers.sklearn, target), ("gmmx", peers.gmmx, None)):
        pairs = [
            [run([X], start, covariance, 0, k) for k in (PEER_STEPS, FEW_STEPS)]
            for _ in range(3 if wanted else 1)
        ]
        step = np.median([long[0] - short[0] for long, short in pairs]) / (PEER_STEPS - FEW_STEPS)
        rows += [
            at_least(f"against {peer}", step / ours, wanted),
            agreement(peer, height, pairs[0][0][1]),
        ]
    return rows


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
