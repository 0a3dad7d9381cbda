"""The call with no options: how high it gets and how quickly, and how often it is wrong."""

import statistics
import tempfile
from pathlib import Path

import numpy as np

import jaxmix as jm

from . import designs, peers, search_data
from .harness import Row, SkippedError, at_most, timed

# Log-likelihoods closer than this are level.
LEVEL = 0.05
MCLUST = """
suppressMessages(library(mclust)); given <- commandArgs(TRUE)
X <- read.csv(given[1], header = FALSE); set.seed(0)
time <- system.time(fit <- Mclust(X, as.integer(given[2]), "VVV", verbose = FALSE))[["elapsed"]]
cat(sprintf("%.17g", c(time, if (is.null(fit)) NaN else fit$loglik)))
"""


def _mclust(X, g):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "rows.csv"), X, delimiter=",")
        Path(folder, "fit.R").write_text(MCLUST)
        try:
            output = peers.rscript(Path(folder, "fit.R"), Path(folder, "rows.csv"), g)
        except SkippedError:
            return np.nan, np.nan
    return map(float, output.split())


def _one_data_set(X, classes):
    """Seconds and log-likelihoods. The times are medians of alternating rounds."""
    from sklearn.mixture import GaussianMixture

    from jaxmix.sklearn import GaussianMixture as Adapter

    g = classes.max() + 1
    first, fit = timed(lambda: jm.fit(X, g))
    peer = GaussianMixture(g, n_init=10, random_state=0)
    works = lambda: jm.fit(X, g), lambda: Adapter(g).fit(X), lambda: peer.fit(X)
    rounds = [[timed(work)[0] for work in works]]
    rounds += [[timed(work)[0] for work in works] for _ in range(2 * (sum(rounds[0]) < 10))]
    warm, adapter, theirs = map(statistics.median, zip(*rounds, strict=True))
    mclust_time, mclust_height = _mclust(X, g)
    # A variance that is nothing but scikit-learn's ridge of 1e-6 has collapsed.
    sound = (
        np.linalg.eigvalsh(peer.covariances_).min() > 1.01e-6
        or np.linalg.eigvalsh(np.cov(X.T))[0] < 1e-5
    )
    heights = {
        "classes": jm.fit(X, g, init=classes).log_likelihood,
        "scikit-learn": peer.score(X) * len(X) if sound else np.nan,
        "mclust": mclust_height,
    }
    gaps = {name: fit.log_likelihood - height for name, height in heights.items()}
    return fit, gaps, (first, warm, adapter, theirs, mclust_time)


def quality():
    rows, ratios, below = [], [], []
    for name, make in (search_data.DATA | search_data.FRESH | search_data.HARD).items():
        try:
            X, classes = make()
        except SkippedError as reason:
            rows.append(Row(name, f"skipped: {reason}"))
            continue
        fit, gaps, (first, warm, adapter, theirs, mclust) = _one_data_set(X, classes)
        ratios.append((warm / theirs, adapter / theirs))
        below += [name] * any(gap < -LEVEL for gap in gaps.values())
        above = ", ".join(
            f"{peer} {'no sound fit' if np.isnan(gap) else f'{gap:+z.1f}'}"
            for peer, gap in gaps.items()
        )
        times = f"first {first:.2f} s, warm {warm:.2f} s, "
        times += f"scikit-learn {theirs:.2f} s, mclust {mclust:.2f} s"
        size = f"{len(X):,} x {X.shape[1]}, g={fit.n_components}"
        rows.append(Row(f"{name} ({size})", f"{fit.log_likelihood:.1f}; above {above}; {times}"))
    rows.append(at_most(f"data sets below the classes or a peer {below}", len(below), 0, ""))
    for who, each in zip(("jm.fit", "the adapter"), np.transpose(ratios), strict=True):
        mean = statistics.geometric_mean(each)
        rows.append(
            at_most(f"{who}: warm time over scikit-learn's, geometric mean", mean, 0.4, "x")
        )
        rows.append(at_most(f"{who}: the same, at worst", each.max(), 3, "x"))
    return rows


def evidence_of(fit):
    return max(maximum.evidence for maximum in fit.maxima)


def seeds(count=8, groups=3):
    """A seed is short if its evidence ends over 3 below that of the best of its group.

    The rule for the warning was chosen on the seeds before these.
    """
    rows, silent = [], []
    for name, make in search_data.HARD.items():
        X, classes = make()
        fits = [jm.fit(X, classes.max() + 1, seed=count + i) for i in range(count * groups)]
        evidence = np.reshape([evidence_of(fit) for fit in fits], (groups, count))
        warned = np.array([any("effort" in text for text in fit.warnings) for fit in fits])
        gaps = (evidence.max(1, keepdims=True) - evidence).ravel()
        silent += list((gaps > 3) & ~warned)
        figures = f"best {evidence.max():.1f}, median gap {np.median(gaps):.1f}, "
        figures += f"{(gaps > 3).sum()} short, {warned.sum()} warned, of {len(fits)}"
        rows.append(Row(name, figures))
    return [*rows, at_most("short with no warning", 100 * np.mean(silent), 5, "%")]


def _outcome(X, classes, start):
    """Whether the default and the veto miss, and whether the default is below the truth's fit."""
    from sklearn.metrics import adjusted_rand_score

    g = classes.max() + 1
    best, default = jm.fit(X, g, init=start), jm.fit(X, g)
    bar = adjusted_rand_score(classes, best.labels) - 0.05
    try:
        vetoed = adjusted_rand_score(
            classes, jm.fit(X, g, starts=200, spurious=jm.SpuriousRule()).labels
        )
    except (jm.FitError, jm.InputError):
        vetoed = -1
    lower = default.log_likelihood < best.log_likelihood - LEVEL
    return adjusted_rand_score(classes, default.labels) < bar, vetoed < bar, lower


def misses(group, samples=40):
    """A miss ends more than 0.05 below the adjusted Rand index of EM started at the truth."""
    rows, outcomes = [], []
    for name, design in getattr(designs, group).items():
        try:
            # These seeds were not used in tuning.
            drawn = [designs.draw(design, 1000 + seed) for seed in range(samples)]
        except SkippedError as reason:
            rows.append(Row(name, f"skipped: {reason}"))
            continue
        mine = [_outcome(*sample) for sample in drawn]
        missed, vetoed, _ = np.sum(mine, 0)
        rows.append(Row(name, f"{missed} of {samples}; with 200 starts and the veto, {vetoed}"))
        outcomes += mine
    missed, vetoed, lower = 100 * np.mean(outcomes, 0)
    return [
        *rows,
        at_most("misses", missed, 8, "%"),
        Row("misses with 200 starts and the veto", f"{vetoed:.3g}%"),
        Row("log-likelihood below that of EM started at the truth", f"{lower:.3g}%"),
    ]
