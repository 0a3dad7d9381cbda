"""Trajectories, growth mixtures and transitions: their maxima, their speed and their intervals."""

import numpy as np

import jaxmix as jm
from jaxmix._arrays import pick
from jaxmix._fitting.refits import setup_near
from jaxmix._inference.resampling.resamples import resampler
from jaxmix._result.estimate import training_of

from .family_peers import imported, in_r
from .harness import (
    Row,
    at_least,
    at_most,
    in_fresh_process,
    peak_gigabytes,
    seconds,
    shared_file,
    timed,
    warm,
)
from .panel_designs import OPTIONS, drawn, truth
from .panel_references import REFERENCES

REFITS, PEER_REFITS, STARTS, PEER_STARTS, SEEDS = 1000, 30, 200, 6, 8


def _fitted(case, **options):
    return REFERENCES[case].fitted(shared_file(REFERENCES[case].file), **options)


def references():
    rows = []
    for case, reference in REFERENCES.items():
        times, fits = zip(
            *(timed(lambda s=s, c=case: _fitted(c, seed=s)) for s in range(SEEDS)), strict=True
        )
        reached = [fit for fit in fits if abs(fit.log_likelihood - reference.log_likelihood) < 1e-3]
        errors, wanted = reference.matched_errors(reached[0])
        took = f"first {times[0]:.2g} s, then {np.median(times):.2g} s"
        rows.append(
            at_least(f"case {case} ({took}): seeds of {SEEDS} at its maximum", len(reached), 7, "")
        )
        rows.append(at_most("  its errors differ by", 100 * abs(errors / wanted - 1).max(), 1, "%"))
    return rows


def _in_r(tables, kind):
    return in_r("panels.R", [len(tables), *(part for x in tables for part in (x.shape, x))], kind)


def refits():
    """flexmix gets the first of the same resamples, and stops at its own, looser tolerance."""
    fits, rows = {case: _fitted(case) for case in (1, 6)}, []
    training = training_of(fits[1])
    sample, source = (
        training.problem.counted,
        resampler(fits[1], setup_near(training), "nonparametric", 0),
    )
    tables = []
    for weights in np.asarray(source.draw(np.arange(PEER_REFITS))[0].owned.weights)[:PEER_REFITS]:
        firsts = sample.grouping.first
        y, subjects, _, *terms = sample.drawn(firsts.repeat(weights[firsts].astype(int))).values.T
        start = fits[1].predict_proba(y[:, None], subject=subjects, predictors=np.transpose(terms))
        tables.append(np.c_[subjects, y, *terms, start])
    theirs, reached = _in_r(tables, "trajectories")
    theirs *= REFITS / PEER_REFITS
    for case, target in ((1, 300), (6, 50)):

        def job(case=case):
            return jm.bootstrap(fits[case], REFITS, kind="nonparametric")

        first, boot = timed(job)
        ours = warm(job, 5)
        rows += [seconds(f"case {case}, first call", first), seconds(f"case {case}, warm", ours)]
        rows += [
            at_least("  against flexmix on case 1", theirs / ours, target),
            Row("  failed", str(boot.n_failed)),
        ]
    boot = jm.bootstrap(fits[1], PEER_REFITS, kind="nonparametric")
    heights = [
        jm.fit(
            x[:, 1],
            3,
            subject=x[:, 0],
            predictors=x[:, 2:4],
            init=pick(boot.replicates, k),
            max_iter=1,
        ).log_likelihood
        for k, x in enumerate(tables)
    ]
    return [
        *rows,
        seconds(f"flexmix, scaled from {PEER_REFITS} refits", theirs),
        at_least("refits at least as high", (heights > reached - 1e-6).sum(), PEER_REFITS, ""),
    ]


def starts():
    """Each program draws its own starts. The peers' times are scaled from a few."""
    reference = REFERENCES[7]
    table = reference.rows(shared_file(reference.file))
    first, fit = timed(lambda: _fitted(7, starts=STARTS))
    ours = warm(lambda: jm.fit(table, 3, subject="id", starts=STARTS, **reference.options), 5)

    def with_hmmlearn(seed):
        model = imported("hmmlearn.hmm").CategoricalHMM(
            3, n_iter=500, tol=1e-5, random_state=seed, implementation="scaling"
        )
        given = table[["y"]].to_numpy(), table.groupby("id").size().to_numpy()
        return model.fit(*given).score(*given)

    peers = {
        "depmixS4": _in_r([table[["id", "y"]].to_numpy(float)] * PEER_STARTS, "transitions"),
        "hmmlearn": timed(lambda: np.array(list(map(with_hmmlearn, range(PEER_STARTS))))),
    }
    rows = [seconds("first call", first), seconds("warm", ours)]
    rows.append(Row("  starts at the best maximum", f"{fit.maxima[0].hits} of {STARTS}"))
    for name, (taken, heights) in peers.items():
        rows.append(
            seconds(f"{name}, scaled from {PEER_STARTS} starts", taken * STARTS / PEER_STARTS)
        )
        rows.append(
            Row(
                "  starts within 0.1 of it",
                f"{(heights > fit.log_likelihood - 0.1).sum()} of {PEER_STARTS}",
            )
        )
    fastest = min(taken for taken, _ in peers.values()) * STARTS / PEER_STARTS
    return [*rows, at_least("against the faster", fastest / ours, 200)]


def _with_errors(kind, subjects, long):
    """The first and the warm time of a default fit with errors, and the memory that it adds."""
    params, rng = truth(kind, 4), np.random.default_rng(0)
    rows, before = drawn(params, subjects, rng), peak_gigabytes()
    if long:
        one = drawn(params, 1, rng, long)
        one["id"] -= 1
        if kind != "transitions":  # whose lines would otherwise run far beyond the others'
            one = one | {
                "t": one["t"] % 6,
                "y": np.tile(rows["y"][:6], long)[:long] + rng.normal(size=long),
            }
        rows = {name: np.r_[one[name], own] for name, own in rows.items()}
    times = [
        timed(lambda: jm.standard_errors(jm.fit(rows, 4, **OPTIONS[kind])))[0] for _ in range(2)
    ]
    return *times, peak_gigabytes() - before


def growth(kind):
    small, large = (in_fresh_process(_with_errors, kind, n, 0) for n in (10_000, 100_000))
    plain, ragged = (in_fresh_process(_with_errors, kind, 5000, long) for long in (0, 5000))
    shown = {
        "10,000 subjects": small,
        "100,000": large,
        "5,000": plain,
        "5,000, and one of 5,000 rows": ragged,
    }
    return [
        *(
            Row(name, "first {:.1f} s, warm {:.1f} s, {:.2f} GB".format(*own))
            for name, own in shown.items()
        ),
        at_most("100,000 over 10,000, warm time", large[1] / small[1], 10, "x"),
        at_most("100,000 over 10,000, memory", large[2] / small[2], 10, "x"),
    ]


def search(kind, family, seeds=range(100, 120)):
    """Three or four random classes of 200 subjects, who miss a fifth of their five waves."""
    shortfalls = []
    for seed in seeds:
        rng, g = np.random.default_rng(seed), 3 + seed % 2 * (family != "categorical")
        rows, kept = drawn(truth(kind, g, rng), 200, rng, 5, family), rng.permutation(1000)[:800]
        rows = {name: own[kept] for name, own in rows.items()}
        ours, theirs = (
            jm.fit(rows, g, family=family, starts=n, **OPTIONS[kind]) for n in (None, STARTS)
        )
        shortfalls.append(theirs.log_likelihood - ours.log_likelihood)
    return [
        Row(f"as high as {STARTS} starts", f"{sum(x < 0.01 for x in shortfalls)} of {len(seeds)}"),
        Row("the greatest shortfall in log-likelihood", f"{max(0, *shortfalls):.1f}"),
    ]


def coverage(kind, trials=200):
    """Two classes of 300 subjects with four waves, by the default search and 39 replicates."""
    params, covered = truth(kind, 2), {}
    for trial in range(trials):
        fit = jm.fit(drawn(params, 300, np.random.default_rng([2, trial]), 4), 2, **OPTIONS[kind])
        # The truth's classes are in the order of their intercepts, or of their means.
        fit = fit.relabel(
            np.argsort(fit.slopes[:, 0, 0] if kind != "transitions" else fit.means[:, 0])
        )
        low, high = jm.intervals(fit, replicates=39, seed=trial)
        for name in ("proportions", "slopes", "random_covariances", "transitions"):
            if hasattr(params, name):
                ends = getattr(low, name), getattr(params, name), getattr(high, name)
                covered.setdefault(name, []).append(
                    ((ends[0] <= ends[1]) & (ends[1] <= ends[2])).mean()
                )
    shares = {name: 100 * np.mean(own) for name, own in covered.items()}
    return [
        Row(name, f"{x:.1f}%", "92 to 97%", "met" if 92 <= x <= 97 else "MISSED")
        for name, x in shares.items()
    ]
