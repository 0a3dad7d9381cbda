"""Long jobs: a study from the literature, and how soon Ctrl-C is felt."""

import os
import signal
import threading
import time

import numpy as np

import jaxmix as jm

from . import peers
from .harness import Row, agreement, at_least, at_most, blobs, peak_gigabytes, seconds, timed
from .small_fits import random_starts


def celeux_govaert():
    """The peer runs one trial's MA fits in a random sixth of the cells, from jaxmix's starts."""
    designs = jm.studies.grid(
        distance=[1, 2, 3],
        proportion=[0.25, 0.35, 0.5],
        columns=[1, 2, 4],
        n=[20, 40, 100, 200],
        sampling=["mixture", "separate"],
    )
    elapsed, table = timed(lambda: jm.studies.approaches(designs, trials=30, starts=20))
    rows = [
        at_most("jaxmix, 518,400 fits", elapsed, 180, " s"),
        at_most("peak memory", peak_gigabytes(), 2, " GB"),
    ]
    rows.append(Row("trials without a fit", f"{table.failed.sum()} of {table.trials.sum():,}"))
    total, ours, theirs = 0, [], []
    for seed, design in enumerate(np.random.default_rng(0).permutation(designs)[:36]):
        X = jm.studies.simulate(design.params, design.n, sampling=design.sampling, seed=seed).data[
            0
        ]
        fit = jm.fit(X, 2, covariance="tied", init="random", starts=20)
        starts, heights = random_starts(fit)
        spent, reached = peers.mclust([X], starts, fit.log_likelihood, tied=True)
        total, ours, theirs = (
            total + spent,
            [*ours, np.nanmax(heights)],
            [*theirs, np.nanmax(reached)],
        )
    return [
        *rows,
        seconds("mclust, 720 of the MA fits", total),
        seconds("mclust, scaled to the 129,600 MA fits", total * 180),
        at_least("against that quarter of the work", total * 180 / elapsed, None),
        agreement("mclust (best of 20)", ours, theirs, 0.9),
    ]


def interruption():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    iris, (X, _) = jm.fit(jm.datasets.iris().data, 3), blobs(4_000_000, 8, 8, spread=2)
    large = jm.fit(X[:400_000], 8, init="kmeans++", starts=1, max_iter=5)
    rows = []
    for name, work in {
        "bootstrap": lambda: jm.bootstrap(iris, 1_000_000),
        "select, while compiling": lambda: jm.select(X[:200, :5]),
        "fit of 4,000,000 rows": lambda: jm.fit(X, 8, init=large.params),
        "Hessian": lambda: jm.information(large),
    }.items():
        threading.Timer(4, os.kill, (os.getpid(), signal.SIGINT)).start()
        start = time.perf_counter()
        try:
            work()
            time.sleep(10)
        except KeyboardInterrupt:
            rows.append(at_most(name, time.perf_counter() - start - 4, 1, " s"))
        while threading.active_count() > 1:
            time.sleep(0.01)
        rows.append(seconds("  until its workers have stopped", time.perf_counter() - start - 4))
    return rows
