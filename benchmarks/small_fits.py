"""Thousands of small fits: replicates and restarts; and one fit alone."""

import numpy as np

import jaxmix as jm
from jaxmix._arrays import pick
from jaxmix._core.posteriors import log_joints, log_totals
from jaxmix._fitting.refits import setup_near
from jaxmix._inference.resampling.replicates import refit_resamples
from jaxmix._inference.resampling.resamples import resampler
from jaxmix._result.estimate import training_of
from jaxmix._search.batch import Pool, Setup
from jaxmix._search.run import search_problems
from jaxmix._search.starts import RANDOM_ROWS, Spec, draw_starts

from . import peers
from .harness import Row, agreement, at_least, in_fresh_process, seconds, small_problem, timed, warm

COUNT, PEER_SAMPLE, ROUNDS = 2000, 200, 3
# Microseconds for the arithmetic of one EM step, at 50 GFLOP/s.
ARITHMETIC = {"hemophilia": 0.15, "iris": 0.8, "stamps": 2.7}


def _against_mclust(time_ours, name, run_mclust, target):
    """A shared machine's speed drifts, so the two take turns, and the medians are reported."""
    rounds = []
    for _ in range(ROUNDS):
        first, ours = in_fresh_process(time_ours, name)
        alone = in_fresh_process(time_ours, name, one_core=True)[1]
        theirs, heights = run_mclust()
        rounds.append((first, ours, theirs, theirs / ours, theirs / alone))
    first, ours, theirs, ratio, alone = np.median(rounds, 0)
    rows = [
        seconds("jaxmix, first call", first),
        seconds("jaxmix, warm", ours),
        seconds("mclust", theirs),
        at_least("against mclust", ratio, target),
        Row("  in each round", ", ".join(f"{each[3]:.1f}x" for each in rounds)),
        at_least("against mclust, on one core", alone, None),
    ]
    return rows, ours, theirs, heights


def _time_bootstrap(name, accelerate=True):
    X, g, start = small_problem(name)
    fit = jm.fit(X, g, init=start, accelerate=accelerate)
    first = timed(lambda: jm.bootstrap(fit, COUNT))[0]
    return first, warm(lambda: jm.bootstrap(fit, COUNT))


def replicate_samples(fit, count):
    """The very samples that jm.bootstrap draws, so that the peers can fit them too."""
    training = training_of(fit)
    source = resampler(fit, setup_near(training), "parametric", 0)
    blocks = np.array_split(np.arange(count), -(-count // source.tiling(count).capacity))
    drawn = [np.asarray(source.draw(block)[0].owned.values)[: len(block)] for block in blocks]
    working = np.concatenate(drawn)[..., : int(fit.n_rows)].transpose(0, 2, 1)
    return working * training.problem.scaling.scale + training.problem.scaling.centre


def replicate_heights(fit, samples):
    refits = refit_resamples(fit, "parametric", range(len(samples)))
    heights = np.full(len(samples), np.nan)
    for k in np.flatnonzero(refits.converged):
        joints = log_joints(training_of(fit).family, pick(refits.mixture, k), samples[k])
        heights[k] = log_totals(joints, len(samples[k])).sum()
    return heights


def replicates(name):
    """jaxmix's time includes drawing the samples and the allocation rates; the peers only fit."""
    X, g, start = small_problem(name)
    fit = jm.fit(X, g, init=start)
    samples = replicate_samples(fit, COUNT)
    heights = replicate_heights(fit, samples)
    rows, ours, mclust_time, mclust_heights = _against_mclust(
        _time_bootstrap,
        name,
        lambda: peers.mclust(samples, [fit.params] * COUNT, fit.log_likelihood),
        {"hemophilia": 80, "iris": 70, "stamps": 35}[name],
    )
    plain = in_fresh_process(_time_bootstrap, name, False)[1]
    plain_fits = jm.fit_many(samples, g, init=fit.params, accelerate=False)
    step = plain / (plain_fits.n_iter + 1).sum() * 1e6
    rows += [
        at_least("against mclust, plain EM", mclust_time / plain, None),
        Row("a step of plain EM", f"{step:.2f} us, {step / ARITHMETIC[name]:.1f}x the arithmetic"),
        agreement("mclust", heights, mclust_heights),
    ]
    for peer, run, target in (("scikit-learn", peers.sklearn, 300), ("gmmx", peers.gmmx, None)):
        elapsed, theirs = run(samples[:PEER_SAMPLE], fit.params)
        ratio = elapsed * COUNT / PEER_SAMPLE / ours
        rows.append(
            at_least(
                f"against {peer} (scaled from {PEER_SAMPLE})",
                ratio,
                None if name == "stamps" else target,
            )
        )
        rows.append(agreement(peer, heights, theirs, 0.98))
    return rows


def _search(name, accelerate=True):
    X, g, _ = small_problem(name)
    return jm.fit(X, g, starts=COUNT, init="random", accelerate=accelerate)


def _time_search(name):
    return timed(lambda: _search(name))[0], warm(lambda: _search(name))


def random_starts(fit):
    """The starts that an init="random" search ran, in the user's units, and where each ended."""

    problem, index = training_of(fit).problem, np.arange(fit.starts.total)
    setup, tickets = Setup(problem.options, problem.layout), Spec(index, 0, RANDOM_ROWS)
    drawn = draw_starts(setup, Pool.of(problem), 0 * index, tickets)
    starts = problem.family.table.to_params(problem.to_user(drawn))
    runs = search_problems([problem])[0].found.runs
    heights = problem.user_objective(runs.objective)
    return [pick(starts, i) for i in index], np.where(runs.succeeded, heights, np.nan)


def restarts(name):
    fit = _search(name)
    starts, heights = random_starts(fit)
    X = small_problem(name)[0]
    rows, *_, theirs = _against_mclust(
        _time_search, name, lambda: peers.mclust([X], starts, fit.log_likelihood), 30
    )
    return [*rows, agreement("mclust", heights, theirs, 0.98)]


def single_fit():
    X, g, start = small_problem("iris")
    first, fit = timed(lambda: jm.fit(X, g, init=start))
    ours = warm(lambda: jm.fit(X, g, init=start), 101)
    runs = [peers.sklearn([X], start) for _ in range(101)]
    theirs = np.median([elapsed for elapsed, _ in runs])
    return [
        seconds("jaxmix, first call", first),
        seconds("jaxmix, warm", ours),
        at_least("against scikit-learn", theirs / ours, 1),
        at_least(
            "against mclust",
            peers.mclust([X], [start] * 101, fit.log_likelihood)[0] / 101 / ours,
            None,
        ),
        agreement("scikit-learn", fit.log_likelihood, runs[0][1]),
    ]
