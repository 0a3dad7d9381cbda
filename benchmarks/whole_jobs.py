"""Jobs as a user runs them, compilation included."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from importlib.resources import files

import numpy as np

import jaxmix as jm

from . import peers
from .harness import Row, agreement, at_least, at_most, blobs, peak_gigabytes, seconds, timed
from .small_fits import random_starts

IRIS = str(files("jaxmix.datasets") / "iris.csv")
R_PREAMBLE = "suppressMessages(library(mclust)); X <- read.csv(commandArgs(TRUE)[1])[, 1:4];"
R_BOOTSTRAP = "fit <- Mclust(X, 3, 'VVV', verbose = FALSE);"
R_BOOTSTRAP += "summary(MclustBootstrap(fit, nboot = 1000, type = 'pb', verbose = FALSE))"
PYTHON_PREAMBLE = "import jaxmix as jm; X = jm.datasets.iris().data; "


def _against_rscript(arguments, job, targets):
    """Whole processes, in turns. R runs at mclust's default tolerance, far looser than ours."""
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAXMIX_CACHE_DIR": cache, "JAXMIX_NO_CACHE": "0"}
            run = partial(
                subprocess.run,
                [sys.executable, *arguments],
                env=environment,
                check=True,
                capture_output=True,
            )
            theirs = partial(peers.rscript, "-e", R_PREAMBLE + job, IRIS)
            times.append([timed(work)[0] for work in (run, run, theirs)])
    first, later, theirs = map(statistics.median, zip(*times, strict=True))
    rows = [seconds("jaxmix, the very first run", first), seconds("jaxmix, later runs", later)]
    ratios = zip(
        ("first run", "later runs"), (first / theirs, later / theirs), targets, strict=True
    )
    checks = [at_most(f"{name} over Rscript's", r, most, "x") for name, r, most in ratios if most]
    return [*rows, seconds("Rscript", theirs), *checks]


def command_line():
    arguments = ["-m", "jaxmix", "fit", IRIS, "-g", "3", "--bootstrap", "1000"]
    return _against_rscript(arguments, R_BOOTSTRAP, (2.5, 1))


def script():
    work = "fit = jm.fit(X, 3); jm.standard_errors(fit); print(jm.bootstrap(fit, 1000))"
    return _against_rscript(["-c", PYTHON_PREAMBLE + work], R_BOOTSTRAP, (None, 0.7))


def select_script():
    job = "print(Mclust(X, verbose = FALSE)$bic)"
    return _against_rscript(
        ["-c", PYTHON_PREAMBLE + "print(jm.select(X).best.bic)"], job, (None, 3)
    )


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
