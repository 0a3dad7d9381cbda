"""Timing, fresh processes, and the rows of the results table."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxmix as jm

SHARED = Path(__file__).parents[2] / "shared" / "data"


class SkippedError(Exception):
    """A case cannot run here; the message says why."""


class Row(NamedTuple):
    measure: str
    value: str
    target: str = ""
    verdict: str = ""


def duration(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def seconds(measure, value):
    return Row(measure, duration(value))


def at_least(measure, value, target, unit="x"):
    verdict = "" if target is None else "met" if value >= target else "MISSED"
    shown = f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return Row(measure, shown + unit, "" if target is None else f">= {target}{unit}", verdict)


def at_most(measure, value, target, unit):
    return Row(
        measure, f"{value:.3g}{unit}", f"<= {target}{unit}", "met" if value <= target else "MISSED"
    )


def agreement(peer, ours, theirs, least=0.99):
    """A ratio of times means nothing unless both sides reached the same log-likelihoods."""
    ours, theirs = np.ravel(ours)[: np.size(theirs)], np.ravel(theirs)
    rtol, atol = (1e-5, 0.05) if peer in ("gmmx", "torchgmm") else (1e-9, 1e-3)  # float32
    same = np.isclose(ours, theirs, rtol, atol, equal_nan=True)
    verdict = "met" if same.mean() >= least else "ANSWERS DIFFER"
    return Row(
        f"same log-likelihood as {peer}", f"{same.sum()} of {len(same)}", f">= {least:.0%}", verdict
    )


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def warm(work, repeats=9):
    """The median time of work that has already run once."""
    return statistics.median(timed(work)[0] for _ in range(repeats))


def peak_gigabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def _prepare(one_core, environment):
    warnings.simplefilter("ignore")
    os.environ.update({"JAXMIX_NO_CACHE": "1"} | environment)  # so that a first call compiles
    if "JAX_PLATFORMS" in environment:  # JAX read the variable when it was imported
        jax.config.update("jax_platforms", environment["JAX_PLATFORMS"])
    if one_core:
        os.environ["JAXMIX_THREADS"] = "1"
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


def in_fresh_process(function, *arguments, one_core=False, **environment):
    """Nothing is compiled or allocated there yet."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _prepare, (one_core, environment)) as pool:
        return pool.submit(function, *arguments).result()


def within(limit, function, *arguments, **environment):
    """In a fresh process that is stopped after `limit` seconds, for work that might never end."""
    with multiprocessing.get_context("spawn").Pool(1, _prepare, (False, environment)) as pool:
        try:
            return pool.apply_async(function, arguments).get(limit)
        except multiprocessing.TimeoutError:
            raise SkippedError(f"it gave no answer in {limit} s") from None


def shared_file(name):
    if not (SHARED / f"{name}.csv").exists():
        raise SkippedError(f"{name}.csv may not be shipped, and is not in ../shared/data")
    return SHARED / f"{name}.csv"


def shared_table(name):
    """The rows and their classes."""
    import pandas as pd

    table = pd.read_csv(shared_file(name))
    return table.iloc[:, :-1].to_numpy(float), pd.factorize(table.iloc[:, -1])[0]


def small_problem(name):
    """The data, the number of components, and a start near the usual maximum."""
    if name != "stamps":
        X, labels, _, classes = getattr(jm.datasets, name)()
        groups = [X[labels == k] for k in range(len(classes))]
        moments = [(len(rows) / len(X), rows.mean(0), np.cov(rows.T, bias=True)) for rows in groups]
        return X, len(classes), jm.Params(*map(np.array, zip(*moments, strict=True)))
    means = np.array([[0.07242], [0.07970], [0.09048], [0.10025], [0.10949], [0.12078], [0.12934]])
    start = jm.Params(
        np.array([150, 156, 45, 61, 52, 15, 6]) / 485, means, np.full((7, 1, 1), 4e-6)
    )
    return np.loadtxt(shared_file("stamps"), skiprows=1)[:, None], 7, start


def blobs(n, p, g, spread):
    """Rows from g unit normals, built in place so that the peak memory is jaxmix's."""
    rng = np.random.default_rng(0)
    means, X = rng.normal(size=(g, p)) * spread / np.sqrt(p), rng.standard_normal((n, p))
    for first in range(0, n, 1 << 16):
        rows = X[first : first + (1 << 16)]
        rows += means[rng.integers(g, size=len(rows))]
    return X, means


def plain_clusters(n, p, g, spread=0.6, seed=0):
    """Rows from g equal unit spheres, whose centres have that SD in each column; and classes."""
    rng = np.random.default_rng(seed)
    centres, classes = spread * rng.normal(size=(g, p)), rng.integers(g, size=n)
    return centres[classes] + rng.standard_normal((n, p)), classes
