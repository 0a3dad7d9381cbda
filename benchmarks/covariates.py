"""Covariates, regressions and stepwise analyses: heights, speed and coverage."""

import warnings

import numpy as np
import pandas as pd

import jaxmix as jm
from jaxmix._core.matching import best_matching, cross_table
from jaxmix._engine import workers

from .family_peers import imported, in_r
from .harness import Row, at_least, seconds, shared_file, timed, warm
from .peers import polca
from .small_fits import replicate_heights, replicate_samples
from .trust import within

DEFAULT_METHOD_TRIALS = 2000
TRIALS, RESTARTS, REFITS, STEPWISE_REPLICATES = 500, 200, 1000, 500
PEER_RESTARTS, PEER_REFITS, PEER_REPLICATES = 40, 100, 40
# Bakk and Kuha's (2018) design: log odds against class 0, and the outcome's means.
LOG_ODDS, OUTCOME_MEANS = np.array([[0, 0], [2.3446, -1], [-3.6554, 1]]), np.array([-1.0, 1, 0])
POLCA = """
import sys, time, polars as pl, pypolca
table = pl.read_csv(sys.argv[1]).drop_nulls()
formula, began = f"cbind({', '.join(table.columns[:-1])}) ~ PARTY", time.perf_counter()
fit = pypolca.fit(formula, table, 3, nrep=int(sys.argv[2]), seed=0, calc_se=False)
print(time.perf_counter() - began, fit.loglik)
"""


def _table(name):
    table = pd.read_csv(shared_file(name))
    return table.assign(x2=table.x**2) if name == "npreg" else table


def heights():
    """Against the best that poLCA, flexmix and mixtools reach from many starts, on eight seeds."""
    npreg, election, classes = _table("npreg"), _table("election"), {"family": "categorical"}
    deaths = {"predictors": "Treatment", "family": "binomial", "trials": "Total"}
    cases = {
        "cheating": (_table("cheating"), 2, classes | {"covariates": "GPA"}, -429.6384),
        "election": (election.dropna(), 3, classes | {"covariates": "PARTY"}, -16222.3233),
        "election with gaps": (election, 3, classes | {"covariates": "PARTY"}, -20609.2728),
        "npreg, normal": (npreg[["yn", "x", "x2"]], 2, {"predictors": ["x", "x2"]}, -642.5320),
        "npreg, Poisson": (
            npreg[["yp", "x"]],
            2,
            {"predictors": "x", "family": "poisson"},
            -440.6403,
        ),
        "betablocker": (_table("betablocker").drop(columns="Center"), 2, deaths, -187.8984),
        "tonedata": (_table("tonedata"), 2, {"predictors": "stretchratio"}, 145.4168),
    }
    rows = []
    for name, (table, g, options, best) in cases.items():
        fits = (jm.fit(table, g, seed=seed, **options) for seed in range(8))
        count = sum(fit.log_likelihood > best - 1e-3 for fit in fits)
        rows.append(at_least(f"{name}: seeds that reach {best}", count, 8, ""))
    return rows


def restarts():
    table = _table("election").dropna()

    def work(**options):
        return jm.fit(
            table, 3, family="categorical", covariates="PARTY", starts=RESTARTS, **options
        )

    (first, fit), ours = timed(work), warm(work)
    single, quicker = work(dtype="float32"), warm(lambda: work(dtype="float32"))
    theirs, height = map(float, polca("-c", POLCA, shared_file("election"), PEER_RESTARTS).split())
    theirs *= RESTARTS / PEER_RESTARTS
    return [
        seconds("first call", first),
        seconds("warm", ours),
        seconds(f"polca, scaled from {PEER_RESTARTS} restarts", theirs),
        at_least("against polca", theirs / ours, 50),
        at_least("lead in log-likelihood", round(fit.log_likelihood - height, 3) + 0, 0, ""),
        at_least("against polca, searching in float32", theirs / quicker, None),
        at_least("  its lead", round(single.log_likelihood - height, 3) + 0, 0, ""),
    ]


def regression_refits():
    """flexmix stops at its own, looser tolerance, and does not draw the samples."""
    fit = jm.fit(_table("npreg")[["yn", "x", "x2"]], 2, predictors=["x", "x2"])
    first = timed(lambda: jm.bootstrap(fit, REFITS))[0]
    ours, samples = warm(lambda: jm.bootstrap(fit, REFITS)), replicate_samples(fit, REFITS)
    some = samples[:PEER_REFITS]
    starts = [fit.predict_proba(rows[:, :1], predictors=rows[:, 1:]) for rows in some]
    theirs, reached = in_r("regressions.R", [[*some.shape, 2], some, starts])
    theirs *= REFITS / PEER_REFITS
    lead = replicate_heights(fit, samples)[:PEER_REFITS] - reached
    return [
        seconds("first call", first),
        seconds("warm", ours),
        seconds(f"flexmix, scaled from {PEER_REFITS} refits", theirs),
        at_least("against flexmix", theirs / ours, 50),
        at_least("refits at least as high", (lead > -1e-6).sum(), PEER_REFITS, ""),
    ]


def stepwise_bootstrap():
    """Both redo both steps on every resample, from one start."""
    table = _table("threestep")
    items, z = table.iloc[:, :6], table[["z"]]
    fit = jm.fit(items, 3, family="categorical")

    def work():
        return jm.relate(fit, covariates=z, replicates=STEPWISE_REPLICATES)

    (first, related), ours = timed(work), warm(work, 5)
    settings = {"measurement": "binary", "structural": "covariate", "n_steps": 2, "n_init": 3}
    peer = imported("stepmix").StepMix(3, random_state=0, progress_bar=0, **settings)
    with warnings.catch_warnings(action="ignore"):
        peer.fit(items, z).set_params(n_init=1)
        theirs = timed(lambda: peer.bootstrap(items, z, PEER_REPLICATES, progress_bar=False))[0]
    theirs *= STEPWISE_REPLICATES / PEER_REPLICATES
    slopes = (
        np.ptp(related.estimates[:, 1]),
        np.ptp(peer.get_parameters()["structural"]["beta"][:, 1]),
    )
    return [
        seconds("first call", first),
        seconds("warm", ours),
        seconds(f"StepMix, scaled from {PEER_REPLICATES} replicates", theirs),
        at_least("against StepMix", theirs / ours, 30),
        Row("widest slope: ours, StepMix's", "{:.3f}, {:.3f}".format(*slopes)),
    ]


def _design_sample(rng, separation, n):
    z = rng.integers(1, 6, n)
    classes = (LOG_ODDS @ [np.ones(n), z] + rng.gumbel(size=(3, n))).argmax(0)
    chances = np.where([[1] * 6, [1] * 3 + [0] * 3, [0] * 6], separation, 1 - separation)
    return (
        rng.random((n, 6)) < chances[classes],
        z,
        OUTCOME_MEANS[classes] + rng.normal(size=n),
        classes,
    )


def stepwise_coverage(separation, n):
    """After the default search: of the two slopes, and of the three means."""
    methods = ["two_step", *["bch", "ml", "naive"] * (separation == 0.8)]
    rng = np.random.default_rng([round(10 * separation), n])
    trials = DEFAULT_METHOD_TRIALS if separation >= 0.8 else TRIALS
    samples = [_design_sample(rng, separation, n) for _ in range(trials)]
    fits = jm.fit_many([each[0] for each in samples], 3, family="categorical")

    def trial(t):
        (_, z, y, classes), found = samples[t], np.full((len(methods), 5), np.nan)
        fit = fits[t].relabel(best_matching(cross_table(classes, fits[t].labels, (3, 3))))
        warned = False
        for k, method in enumerate(methods if t < TRIALS else methods[:1]):
            for given, at, truth, places in (
                ({"covariates": z}, np.s_[1:, 1], LOG_ODDS[1:, 1], np.s_[:2]),
                ({"outcomes": y}, np.s_[:, 0], OUTCOME_MEANS, np.s_[2:]),
            ):
                try:
                    related = jm.relate(fit, method=method, **given)
                except jm.FitError:
                    continue
                low, high = related.interval()
                warned |= any("overlap" in message for message in related.warnings)
                found[k, places] = (low[at] <= truth) & (truth <= high[at])
        return found, warned

    covered, warned = map(np.array, zip(*workers.spread(trial, range(trials)), strict=True))
    rows = [Row("samples with the warning of overlap", f"{warned.mean():.0%}")]
    for k, method in enumerate(methods):
        row = within(f"{method}: slopes, means", np.nanmean(covered[:, k], 0), 92, 97)
        rows.append(row if k == 0 and separation >= 0.8 else row._replace(target="", verdict=""))
        if failed := np.isnan(covered[: TRIALS if k else trials, k]).any(1).sum():
            rows.append(Row("  samples without an estimate", str(failed)))
    return rows


def _lines_sample(seed):
    """Two to four random lines in one to three predictors, with normal or Poisson responses."""
    rng = np.random.default_rng(seed)
    g, k, n = rng.integers(2, 5), rng.integers(1, 4), rng.choice([60, 150, 400])
    x, z = rng.normal(size=(n, k)), rng.choice(g, n, p=rng.dirichlet(np.full(g, 8.0)))
    linear = (np.c_[np.ones(n), x] * rng.normal(size=(g, 1 + k))[z]).sum(1)
    if seed % 3:
        return linear + rng.normal(size=n) * rng.uniform(0.1, 0.5, g)[z], g, {"predictors": x}, z
    return rng.poisson(np.exp(2 + linear / 2)), g, {"predictors": x, "family": "poisson"}, z


def regression_search(seeds):
    """A miss has evidence over 1 below that from the true partition, or from 200 starts."""
    misses, few = [], []
    for seed in seeds:
        y, g, options, z = _lines_sample(seed)
        fits = [jm.fit(y, g, **options, **own) for own in ({}, {"starts": 200}, {"init": z})]
        evidence = [
            next(m.evidence for m in f.maxima if abs(m.objective - f.objective) < 1e-6)
            for f in fits
        ]
        misses.append(np.array(evidence[:2]) < max(evidence) - 1)
        few.append([fit.sizes.min() <= 4 + options["predictors"].shape[1] for fit in fits])
    return [
        Row(
            "misses: default search, 200 starts",
            "{} and {} of {}".format(*np.sum(misses, 0), len(misses)),
        ),
        Row(
            "a line through few rows: default, 200 starts, true start",
            ", ".join(map(str, np.sum(few, 0))),
        ),
    ]


def coverage(n):
    """Of `jm.intervals` and of Hessian errors, for two crossing lines whose proportions vary."""
    rng, large = np.random.default_rng(3), 20_000
    x, z = rng.uniform(0, 4, large), rng.normal(size=large)
    second = rng.random(large) < 1 / (1 + np.exp(0.5 - z))
    y = np.where(second, 5 - x, 1 + x) + rng.normal(size=large) * np.where(second, 0.8, 0.5)
    design = jm.studies.Design(jm.fit(y, 2, predictors=x, covariates=z, init=1 * second), n)
    settings = {"replicates": 39, "methods": ["hessian", "studentised"], "start": "search"}
    table = jm.studies.standard_errors(design, trials=TRIALS, **settings)
    means = table.groupby(["method", table.parameter.str.split("[").str[0]]).coverage.mean()
    rows = [
        within(f"{method}: {', '.join(means[method].index)}", means[method], 92, 97)
        for method in settings["methods"]
    ]
    return [rows[0]._replace(target="", verdict=""), rows[1]]
