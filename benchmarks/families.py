"""Gaps, t components, noise and latent classes: the cost of a step, refits, restarts, a test."""

import numpy as np

import jaxmix as jm

from . import family_peers
from .harness import (
    Row,
    SkippedError,
    agreement,
    at_least,
    at_most,
    in_fresh_process,
    seconds,
    shared_file,
    timed,
    warm,
)
from .large_fits import seconds_a_step, step_problem
from .small_fits import replicate_heights, replicate_samples

REFITS, RESTARTS, REPLICATES, TEST_STARTS, ROUNDS = 200, 200, 199, 24, 5
SHAPE = 100_000, 10, 5


def _started(X, start, **options):
    return jm.fit(X, len(start.means), init=start, tol=0, accelerate=False, max_iter=1, **options)


def _with_gaps(X, patterns=None):
    """A tenth of the cells go: each on its own, or in so many patterns."""
    rng = np.random.default_rng(1)
    gaps = rng.random(X.shape) < 0.1
    if patterns:
        kinds = np.unique(gaps, axis=0)
        gaps = kinds[rng.permutation(len(kinds))[:patterns]][rng.integers(patterns, size=len(X))]
    return np.where(gaps, np.nan, X)


def _first_call(patterns):
    X, start = step_problem(*SHAPE)
    X = X if patterns == 0 else _with_gaps(X, patterns)
    return timed(lambda: _started(X, start))[0] - timed(lambda: _started(X, start))[0]


def steps():
    """The kinds take turns, since a shared machine's speed drifts."""
    X, start = step_problem(*SHAPE)
    holed = _with_gaps(X)
    kinds = {
        "with gaps": (_started(holed, start), 5),
        "t, 4 df": (_started(X, start, family="t", df=4), 2),
        "t, estimated df": (_started(X, start, family="t"), 2),
        "t with gaps": (_started(holed, start, family="t"), None),
        "with noise": (_started(X, start, noise=True), None),
    }
    fits = [_started(X, start), *(fit for fit, _ in kinds.values())]
    times = np.array([list(map(seconds_a_step, fits)) for _ in range(ROUNDS)])
    rows = [seconds("a complete normal step", np.median(times[:, 0]))]
    for (name, (_, most)), ratio in zip(
        kinds.items(), np.median(times[:, 1:] / times[:, :1], 0), strict=True
    ):
        rows.append(at_most(name, ratio, most, "x") if most else at_least(name, ratio, None))
    every = len(np.unique(np.isnan(holed), axis=0))
    return rows + [
        seconds(f"compiling, {every if count is None else count} patterns of gaps", elapsed)
        for count in (0, 4, 40, None)
        for elapsed in [in_fresh_process(_first_call, count)]
    ]


def _refitted(kind):
    if kind == "gaps":
        return jm.fit(jm.datasets.airquality().data, 2, covariance="diag")
    if kind == "t":
        X, labels = jm.datasets.iris()[:2]
        return jm.fit(X, 3, family="t", df=4, init=labels)
    X = np.loadtxt(shared_file("chevron"), delimiter=",", skiprows=1, usecols=(0, 1))
    return jm.fit(X, 2, noise=True)


def refits(kind):
    """jaxmix's time includes drawing the samples and the allocation rates; the peer only fits."""
    peer, run = {
        "gaps": ("StepMix", family_peers.stepmix_refits),
        "t": ("studenttmixture", family_peers.student_refits),
        "noise": ("mclust", family_peers.mclust_noise_refits),
    }[kind]
    fit = _refitted(kind)
    first = timed(lambda: jm.bootstrap(fit, REFITS))[0]
    samples = replicate_samples(fit, REFITS)
    rounds = [(warm(lambda: jm.bootstrap(fit, REFITS)), *run(samples, fit)) for _ in range(3)]
    ours, theirs, heights = zip(*rounds, strict=True)
    return [
        seconds("jaxmix, first call", first),
        seconds("jaxmix, warm", np.median(ours)),
        seconds(peer, np.median(theirs)),
        at_least(f"against {peer}", np.median(np.divide(theirs, ours)), 20),
        agreement(peer, replicate_heights(fit, samples), heights[0], 0.98),
    ]


def _answers(name):
    """Binary items, the number of classes, and the share of the work that peers are timed on."""
    if name == "carcinoma":
        return np.loadtxt(shared_file(name), delimiter=",", skiprows=1) - 1, 3, 1
    rng = np.random.default_rng(0)
    chances, classes = rng.uniform(0.1, 0.9, (5, 20)), rng.integers(5, size=10_000)
    return (rng.random((10_000, 20)) < chances[classes]).astype(float), 5, 0.1


def _against_the_fastest(ours, heights, scale, *work):
    """`scale` is how many times the peers' work goes into ours."""
    rows, times = [], []
    for peer, run in (
        ("polca", family_peers.polca_classes),
        ("StepMix", family_peers.stepmix_classes),
        ("flexmix", family_peers.flexmix_classes),
    ):
        try:
            elapsed, theirs = run(*work)
        except SkippedError as reason:
            rows.append(Row(peer, f"skipped: {reason}"))
            continue
        times.append(elapsed * scale)
        lead = np.asarray(heights) - theirs
        rows += [
            seconds(peer + f" (scaled by {scale:.3g})" * (scale != 1), elapsed * scale),
            Row(
                f"log-likelihood at least {peer}'s",
                f"{(lead > -1e-3).sum()} of {len(lead)}, mean lead {lead.mean():.3g}",
                "mean lead >= 0",
                "met" if lead.mean() > -1e-3 else "MISSED",
            ),
        ]
    return rows + [at_least("against the fastest", min(times) / ours, 30) for _ in times[:1]]


def class_restarts(name):
    X, g, share = _answers(name)

    def search():
        return jm.fit(X, g, family="categorical", starts=RESTARTS, init="partition")

    (first, fit), ours = timed(search), warm(search, 5)
    work = [X], int(RESTARTS * share), [g]
    return [
        seconds("jaxmix, first call", first),
        seconds("jaxmix, warm", ours),
        *_against_the_fastest(ours, [fit.log_likelihood], 1 / share, *work),
    ]


def class_test(name):
    """Against one more class. The peers fit both models to the first few replicates."""
    X, g, share = _answers(name)
    settings = {"family": "categorical", "starts": TEST_STARTS}

    def test(replicates=REPLICATES):
        return jm.likelihood_ratio_test(X, g, replicates=replicates, **settings)

    first = timed(lambda: test(2))[0] - timed(lambda: test(2))[0]
    ours, result = timed(test) if share < 1 else (test() and warm(test, 3), test())
    samples = replicate_samples(result.null, int(20 * share))
    nulls = [jm.fit(sample, g, init="mixed", **settings).log_likelihood for sample in samples]
    heights = np.c_[nulls, nulls + result.replicates[: len(samples)] / 2].ravel()
    work = samples, TEST_STARTS, [g, g + 1]
    return [
        seconds("jaxmix, compiling", first),
        seconds("jaxmix, warm", ours),
        *_against_the_fastest(ours, heights, (REPLICATES + 1) / len(samples), *work),
    ]
