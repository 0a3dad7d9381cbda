"""Default settings on data that break a method's assumptions: skewed outcomes, surveys and gaps."""

from collections import Counter

import numpy as np
import pandas as pd

import jaxmix as jm
from jaxmix._core.matching import best_matching, cross_table
from jaxmix._engine import workers

from .harness import Row, in_fresh_process, peak_gigabytes
from .trust import within

TRIALS, ROWS = 1000, 1000
PATTERNS = np.array([[1] * 6, [1] * 3 + [0] * 3, [0] * 6])
# Each has a mean of 1.
OUTCOMES = {
    "normal": lambda rng, n: rng.normal(1, 1, n),
    "lognormal": lambda rng, n: rng.lognormal(-0.405, 0.9, n),
    "exponential": lambda rng, n: rng.exponential(1, n),
    "t, 3 df": lambda rng, n: 1 + rng.standard_t(3, n),
    "overdispersed": lambda rng, n: rng.negative_binomial(0.5, 1 / 3, n),
}


def _items(rng, classes, match):
    return rng.random((len(classes), 6)) < np.where(PATTERNS, match, 1 - match)[classes]


def outcomes(match):
    """The size is for outcomes that are alike in the classes, and the coverage for ones scaled by
    1, 1.5 and 2. The adjusted outcome follows an age that also moves the classes.
    """
    rng, scales = np.random.default_rng(round(100 * match)), np.array([1, 1.5, 2])
    ages = rng.normal(size=(TRIALS, ROWS))
    classes = (ages[..., None] * [0, 0.7, -0.7] + rng.gumbel(size=(TRIALS, ROWS, 3))).argmax(2)
    fits = jm.fit_many([_items(rng, z, match) for z in classes], 3, family="categorical")

    def trial(t):
        own, z, fit = np.random.default_rng([1, t]), classes[t], fits[t]
        order = best_matching(cross_table(z, fit.labels, (3, 3)))
        alike = np.column_stack([draw(own, ROWS) for draw in OUTCOMES.values()])
        found = []
        for Y, adjust in ((alike, None), (alike[:, 1:2], ages[t])):
            shift = 0 if adjust is None else adjust[:, None] - adjust.mean()
            both = np.c_[Y, Y * scales[z, None]] + shift
            related = jm.relate(fit, outcomes=both, adjust=adjust)
            low, high = (end[order, Y.shape[1] :] for end in related.interval())
            covered = ((low <= scales[:, None]) & (scales[:, None] <= high)).mean(0)
            found.append([related.p_values[: Y.shape[1]] < 0.05, covered])
        return np.hstack(found)

    sizes, coverages = np.mean(workers.spread(trial, range(TRIALS)), 0)
    names = ", ".join([*OUTCOMES, "adjusted lognormal"])
    return [
        Row("mean entropy", f"{np.mean([fit.entropy for fit in fits]):.2f}"),
        within(f"size: {names}", sizes, 3, 7),
        within("coverage, of the same", coverages, 92, 97),
    ]


def _survey_sample(seed, clustered, n=1000):
    """Two classes of eight items. Schools differ in their classes, if the sample is clustered."""
    rng, school = np.random.default_rng(seed), np.arange(n) // 25
    z = rng.logistic(size=n) < clustered * rng.normal(size=n // 25)[school]
    items = rng.random((n, 8)) < np.where(z[:, None], 0.78, 0.22)
    units = (school, school // 2) if clustered else ()
    return items, jm.Survey(np.exp((0.7 if clustered else 1.2) * rng.normal(size=n)), *units), rng


def surveys(clustered, samples=48, trials=400):
    def chosen(seed):
        items, design, _ = _survey_sample(seed, clustered)
        return jm.select(items, range(1, 5), family="categorical", survey=design).best.n_components

    def p_values(seed):
        items, design, rng = _survey_sample(seed, clustered)
        fit = jm.fit(items, 2, family="categorical", survey=design, starts=2)
        region = rng.choice(list("abcdefghijklmnopqrstuvwx"), len(items))
        pairs = jm.goodness_of_fit(fit, 39, seed, progress=False).pairs
        related = jm.relate(fit, covariates=pd.Series(region)) if clustered else None
        return pairs.adjusted_p_value.min(), related.p_values[0] if related else 1

    counts = Counter(map(chosen, range(samples)))
    pairs, regions = (np.array(workers.spread(p_values, range(trials))) <= 0.05).mean(0)
    return [
        Row(f"classes chosen, of {samples} samples of two", str(dict(sorted(counts.items())))),
        within("size of the test of the worst pair", [pairs], 3, 7),
        *[within("size for 23 terms on 20 degrees of freedom", [regions], 3, 7)] * clustered,
    ]


def gaps(samples=12):
    """Log-likelihoods of new, complete rows. The last three designs had no part in the rule."""
    rows = []
    for n, p, shares, missing in (
        (500, 8, [0.5, 0.5], 0.4),
        (2000, 8, [0.6, 0.4], 0.3),
        (250, 7, [0.5, 0.3, 0.2], 0.25),
        (700, 5, [0.7, 0.3], 0.5),
        (900, 9, [0.5, 0.5], 0.35),
    ):
        heights, chosen = [], 0
        for seed in range(100, 100 + samples):
            rng, g = np.random.default_rng(seed), len(shares)
            z, roots = (
                rng.choice(g, n + 3000, p=shares),
                np.eye(p) + 0.3 * rng.normal(size=(g, p, p)),
            )
            X = np.einsum("npq,nq->np", roots[z], rng.normal(size=(len(z), p)))
            X += 2 * rng.normal(size=(g, p))[z]
            seen = np.where(rng.random((n, p)) < missing, np.nan, X[:n])
            fits = [jm.fit(seen, g, prior=prior) for prior in (None, True, False)]
            heights.append([fit.score_samples(X[n:]).mean() for fit in fits])
            chosen += any("made with prior" in text for text in fits[0].warnings)
        medians = ", ".join(f"{each:.2f}" for each in np.median(heights, 0))
        design = f"{n:,} x {p}, g={g}, {missing:.0%} missing: default, with a prior, without"
        rows.append(Row(design, f"{medians}; a prior was chosen in {chosen} of {samples}"))
    return rows


def _fit_shapes(counts):
    rng, peaks = np.random.default_rng(0), []
    for k in range(max(counts)):
        jm.fit(
            rng.normal(size=(120 * 2 ** (k % 6), 1 + k // 6 % 8)), 2 + k // 48, starts=2, max_iter=5
        )
        peaks.append(peak_gigabytes())
    return [peaks[count - 1] for count in counts]


def many_shapes(counts=(50, 100, 200, 300)):
    """One process fits tables of ever new shapes, each of which needs programs of its own."""
    peaks = in_fresh_process(_fit_shapes, counts)
    return [
        Row(f"after {n} shapes", f"{peak:.2f} GB") for n, peak in zip(counts, peaks, strict=True)
    ]
