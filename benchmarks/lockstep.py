"""Many default searches at once: `fit_many` and `select`."""

import tempfile
import time
from unittest import mock

import jax
import numpy as np

import jaxmix as jm
from jaxmix._engine import programs

from . import peers
from .harness import Row, at_least, at_most, in_fresh_process, seconds, shared_table, timed, warm
from .search_data import clusters

MCLUST = """
suppressMessages(library(mclust)); X <- read.table(commandArgs(TRUE)[1])
time <- system.time(bic <- mclustBIC(X, {sizes}, verbose = FALSE))[["elapsed"]]
cat(time, ifelse(is.na(bic), NaN, -bic))
"""


def _job(name, **options):
    if name == "select":
        X = jm.datasets.iris().data
        return lambda: jm.select(X)
    datasets = [clusters([76, 36, 33], 3, 2, seed, shaped=True)[0] for seed in range(200)]
    return lambda: jm.fit_many(datasets, 3, **options)


def _times(name):
    """First and warm; the cores kept busy; and the share of the time inside compiled programs."""
    work, run, inside = _job(name), programs.Program.__call__, []
    first, before = timed(work)[0], time.process_time()
    elapsed, again = timed(lambda: warm(work, 3))
    busy = (time.process_time() - before) / elapsed

    def clocked(*arguments, **level):
        elapsed, result = timed(lambda: jax.block_until_ready(run(*arguments, **level)))
        inside.append(elapsed)
        return result

    with mock.patch.object(programs.Program, "__call__", clocked):
        whole = timed(work)[0]
    return first, again, busy, sum(inside) / whole


def cores(name):
    """Medians of three alternating rounds, since a machine's speed drifts."""
    rounds = np.array(
        [[in_fresh_process(_times, name, one_core=one) for one in (True, False)] for _ in range(3)]
    )
    (_, alone, _, share), (first, again, busy, _) = np.median(rounds, 0)
    rows = [seconds("first", first), seconds("warm", again), seconds("warm, on one core", alone)]
    rows.append(at_least("in compiled code, on one core", 100 * share, 70, "%"))
    rows.append(at_least("all cores against one", np.median(np.divide(*rounds[..., 1].T)), 1.6))
    rows.append(Row("cores kept busy", f"{busy:.2f}"))
    if name == "fit_many":
        default, fixed = _job(name), _job(name, starts=24)
        rows.append(seconds("with starts=24, first", timed(fixed)[0]))
        rows.append(seconds("with starts=24, warm", theirs := warm(fixed, 3)))
        default()
        rows.append(at_most("warm over that", warm(default, 3) / theirs, 2, "x"))
    return rows


def _wide_clusters():
    rng = np.random.default_rng(0)
    shapes = np.eye(14) + 0.3 * rng.normal(size=(3, 14, 14))
    return np.vstack(rng.normal(size=(3, 500, 14)) @ shapes + 1.5 * rng.normal(size=(3, 1, 14)))


# name: (rows, the least and the most components, targets for the first and the warm call)
GRIDS = {
    "iris": (lambda: jm.datasets.iris().data, 1, 9, (None, 1)),
    "wide": (_wide_clusters, 1, 4, (4, 0.5)),
    "sonar": (lambda: shared_table("sonar")[0], 2, 2, (None, 20)),
}


def selection(name):
    make, least, most, targets = GRIDS[name]
    X, sizes = make(), range(least, most + 1)
    first, result = timed(lambda: jm.select(X, sizes))
    again = warm(lambda: jm.select(X, sizes), 3)
    with tempfile.NamedTemporaryFile() as file:
        np.savetxt(file.name, X)
        job = MCLUST.format(sizes=f"{least}:{most}").strip().replace("\n", ";")
        runs = [peers.rscript("-e", job, file.name).split() for _ in range(3)]
    elapsed, *theirs = np.median(np.array(runs, float), 0)
    ours, theirs = (
        np.nan_to_num(np.array(bic, float), nan=np.inf) for bic in (result.table.bic, theirs)
    )
    counts = (ours < theirs - 0.1).sum(), (ours > theirs + 0.1).sum()
    ratios = zip(("first call", "warm"), (first, again), targets, strict=True)
    return [
        seconds("jaxmix, first call", first),
        seconds("jaxmix, warm", again),
        seconds("mclust, one start a cell", elapsed),
        *(
            at_most(f"{call} over mclust's", t / elapsed, top, "x")
            for call, t, top in ratios
            if top
        ),
        Row("best BIC: jaxmix, mclust", f"{ours.min():.2f}, {theirs.min():.2f}"),
        Row("cells with a lower BIC: jaxmix, mclust", f"{counts[0]}, {counts[1]} of {len(ours)}"),
    ]
