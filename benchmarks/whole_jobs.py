"""Jobs as a user runs them, compilation included."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from importlib.resources import files

import numpy as np

import jaxmix as jm

from . import peers
from .harness import Row, agreement, at_least, at_most, blobs, peak_gigabytes, seconds, timed, warm
from .small_fits import random_starts

IRIS = str(files("jaxmix.datasets") / "iris.csv")
R_PREAMBLE = "suppressMessages(library(mclust)); X <- read.csv(commandArgs(TRUE)[1])[, 1:4];"


def command_line():
    """R runs at mclust's default tolerance, which is far looser than ours."""
    command = [sys.executable, "-m", "jaxmix", "fit", IRIS, "-g", "3", "--bootstrap", "1000"]
    job = "fit <- Mclust(X, 3, 'VVV', verbose = FALSE);"
    job += "summary(MclustBootstrap(fit, nboot = 1000, type = 'pb', verbose = FALSE))"
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAXMIX_CACHE_DIR": cache}

            def run(environment=environment):
                subprocess.run(command, env=environment, check=True, capture_output=True)

            times.append(
                [
                    timed(run)[0],
                    timed(run)[0],
                    timed(lambda: peers.rscript("-e", R_PREAMBLE + job, IRIS))[0],
                ]
            )
    first, later, theirs = map(statistics.median, zip(*times, strict=True))
    return [
        seconds("jaxmix, the very first run", first),
        seconds("jaxmix, later runs", later),
        seconds("Rscript", theirs),
        at_most("first run over Rscript's", first / theirs, 2.5, "x"),
        at_most("later runs over Rscript's", later / theirs, 1, "x"),
    ]


def selection():
    X = jm.datasets.iris().data
    first, result = timed(lambda: jm.select(X))
    again = warm(lambda: jm.select(X), 5)
    job = "time <- system.time(bic <- mclustBIC(X, verbose = FALSE))[['elapsed']];"
    job += "cat(time, ifelse(is.na(bic), NaN, -bic))"
    elapsed, *theirs = map(float, peers.rscript("-e", R_PREAMBLE + job, IRIS).split())
    ours, theirs = (
        np.nan_to_num(np.array(bic, float), nan=np.inf) for bic in (result.table.bic, theirs)
    )
    counts = (ours < theirs - 0.1).sum(), (ours > theirs + 0.1).sum()
    return [
        at_most("jaxmix, first call", first, 30, " s"),
        at_most("jaxmix, warm", again, 3, " s"),
        seconds("mclust, one start a cell", elapsed),
        Row("best BIC: jaxmix, mclust", f"{ours.min():.2f}, {theirs.min():.2f}"),
        Row("cells with a lower BIC: jaxmix, mclust", f"{counts[0]}, {counts[1]} of 126"),
    ]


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
