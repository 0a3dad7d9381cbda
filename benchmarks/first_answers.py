"""A newcomer's jobs as whole processes: with no compiled programs, and then a second time."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from importlib.resources import files

from . import peers
from .harness import at_most, seconds, shared_file, timed

IRIS = str(files("jaxmix.datasets") / "iris.csv")
READ = "import sys, pandas as pd, jaxmix as jm; X = pd.read_csv(sys.argv[1]).iloc[:, :-1]\n"
READ_IN_R = "suppressMessages(library(mclust)); X <- read.csv(commandArgs(TRUE)[1])[, 1:4];"
FIT_IN_R = "fit <- Mclust(X, 3, 'VVV', verbose = FALSE);"
POLCA = """
import sys, polars as pl, pypolca
table = pl.read_csv(sys.argv[1]).drop("PARTY")
for g in range(1, 6):
    formula = f"cbind({', '.join(table.columns)}) ~ 1"
    fit = pypolca.fit(formula, table, g, na_rm=False, nrep=10, seed=0)
    print(fit.loglik, fit.P_se)
"""
CLASSES = """
for g in range(1, 6):
    fit = jm.fit(X, g, family="categorical")
    print(fit.log_likelihood, jm.standard_errors(fit).proportions)
"""


def in_r(job):
    return "Rscript", partial(peers.rscript, "-e", READ_IN_R + job)


BOOTSTRAP_IN_R = in_r(
    FIT_IN_R + "summary(MclustBootstrap(fit, nboot = 1000, type = 'pb', verbose = FALSE), 'ci')"
)
# name: (Python's arguments, the peer, targets for the first and the second run)
JOBS = {
    "fit": (
        ["-c", READ + "print(jm.fit(X, 3))"],
        ("importing JAX and pandas", partial(peers.python, "-c", "import jax, pandas")),
        (1.8, 1.25),
    ),
    "intervals": (
        ["-c", READ + "print(jm.intervals(jm.fit(X, 3), starts=1))"],
        BOOTSTRAP_IN_R,
        (1.3, 0.6),
    ),
    "select": (
        ["-c", READ + "print(jm.select(X))"],
        in_r("print(Mclust(X, verbose = FALSE)$BIC)"),
        (10, 4),
    ),
    "tests": (
        ["-c", READ + "for g in 1, 2, 3: print(jm.likelihood_ratio_test(X, g))"],
        # It would stop at the first test that does not reject.
        in_r("mclustBootstrapLRT(X, 'VVV', nboot = 199, level = 1, maxG = 3, verbose = FALSE)"),
        (5, 2),
    ),
    "classes": (["-c", READ + CLASSES], ("polca", partial(peers.polca, "-c", POLCA)), (0.25, 0.15)),
    "command": (
        ["-m", "jaxmix", "fit", "-g", "3", "--bootstrap", "1000"],
        BOOTSTRAP_IN_R,
        (2.5, 1),
    ),
}


def against_peer(name):
    """Medians of three alternating rounds. The peers stop at their own, looser tolerances."""
    (arguments, (peer, theirs), targets), times = JOBS[name], []
    path = str(shared_file("election")) if name == "classes" else IRIS
    compileall.compile_dir(str(files("jaxmix")), quiet=1)  # as pip has, for the peers
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAXMIX_CACHE_DIR": cache, "JAXMIX_NO_CACHE": "0"}
            command = [sys.executable, *arguments, path]
            run = partial(subprocess.run, command, env=environment, check=True, capture_output=True)
            times.append([timed(work)[0] for work in (run, run, partial(theirs, path))])
    *ours, other = map(statistics.median, zip(*times, strict=True))
    rows = [seconds(peer, other)]
    for run, elapsed, most in zip(("empty cache", "second run"), ours, targets, strict=True):
        rows += [seconds(run, elapsed), at_most("  over the peer", elapsed / other, most, "x")]
    return rows
