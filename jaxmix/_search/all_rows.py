"""From a search on a subsample to a fit of all the rows, rare clusters included."""

from dataclasses import replace

import numpy as np

from .._arrays import overwritten, pick
from .._core.posteriors import log_joints
from .._engine.distributed.processes import from_everyone
from .._input.problem import Problem
from .._records.mixture import Mixture, Status
from .adaptive.entries import MARGIN
from .adaptive.further import search_further
from .adaptive.search import search_pool
from .batch import Pool, Runs, Setup
from .converge import converge, extended
from .fixed_starts import deterministic
from .judging import Search, judged, spurious_runs
from .maxima import Ending, maxima_in

MOST_FINALISTS, MOST_HEATS, LAP_STEPS = 3, 5, 10
MOST_RESCUES, MOST_ADDED = 4, 1000
# A row is a stray if the tail of the others' log-densities leads one to expect so few as low.
EXPECTED_STRAYS = 0.05
# A component is rare if the subsample holds fewer than this many of its rows for each column.
RARE_ROWS = 10


def _race(setup: Setup, pool: Pool, starts: Mixture) -> tuple[Runs, np.ndarray]:
    """Where each start ended, and whether it stayed in. A poor maximum is often a slow one too."""
    source, max_iter = np.zeros(len(starts.proportions), int), setup.options.max_iter
    steps = max_iter if len(source) == 1 else min(LAP_STEPS, max_iter)
    runs = converge(setup.changed(max_iter=steps), pool, starts, source)
    usable = runs.sound & ~spurious_runs(setup, pool, runs, source)
    cutoff = runs.objective[usable].max(initial=-np.inf) - MARGIN / pool.rows
    if steps < max_iter and (going := runs.status == Status.ITERATION_LIMIT).any():
        rest = setup.changed(max_iter=max_iter - steps)
        runs = extended(
            runs,
            going,
            converge(rest, pool, pick(runs.mixture, going), source[going], cutoffs=cutoff),
        )
    return runs, (runs.status != Status.ITERATION_LIMIT) | (runs.objective >= cutoff)


def _finalists(found: Search, waiting: np.ndarray, weight: float) -> np.ndarray:
    """The best start, and rivals that chance could have put behind it on the subsample."""
    runs, first = found.runs, waiting[0]
    near = runs.objective[waiting] >= runs.objective[first] - runs.mixture.means[0].size / weight
    return waiting[near & (found.spurious[waiting] == found.spurious[first])][:MOST_FINALISTS]


def _in_order(setup: Setup, found: Search) -> tuple[np.ndarray, np.ndarray]:
    """Each start's maximum; and the maxima, the chosen one first and the spurious last."""
    leaders = maxima_in(setup, found)
    maxima = np.unique(leaders[found.runs.sound])
    return leaders, maxima[np.lexsort((-found.runs.objective[maxima], found.spurious[maxima]))]


def on_all_rows(setup: Setup, pool: Pool, ending: Ending, weight: float) -> Ending:
    """The ending of a subsample of that weight, taken to the pool's one data set."""
    found, (leaders, waiting) = ending.found, _in_order(setup, ending.found)
    kept = ~found.runs.sound
    # A heat may end with nothing usable, and what was spurious on the subsample may prove real.
    for _ in range(MOST_HEATS):
        if not len(waiting):
            break
        heat = _finalists(found, waiting, weight)
        waiting = waiting[~np.isin(waiting, heat)]
        final, staying = _race(deterministic(setup), pool, pick(found.runs.mixture, heat))
        starts, places = np.nonzero((leaders[:, None] == heat) & staying)
        found = found._replace(runs=overwritten(found.runs, starts, pick(final, places)))
        kept[starts] = True
        if (staying & final.sound & ~spurious_runs(setup, pool, final, 0 * heat)).any():
            break
    found = pick(found, kept)
    source = np.zeros(kept.sum(), int)
    found = judged(setup, pool, found.runs, source)._replace(redraws=found.redraws)
    return ending._replace(found=found, set_aside=ending.set_aside + int((~kept).sum()))


def _overlooked(problem: Problem, fit: Mixture, sampled: np.ndarray) -> np.ndarray:
    """Rows that the fit makes improbable, and those of its rare components or of scant noise."""
    counted, mixture, n = problem.counted, problem.to_user(fit), problem.counted.n_rows
    rare = fit.proportions * len(sampled) < RARE_ROWS * (problem.layout.p + 1)
    rare[-1] |= problem.options.noisy and fit.proportions[-1] * n < 2 * MOST_ADDED

    def fits_of(values: np.ndarray) -> np.ndarray:
        joints = (joint for _, joint in log_joints(problem.family, mixture, values))
        return np.hstack([(joint.max(0), joint[rare].max(0, initial=-np.inf)) for joint in joints])

    low, lower = np.quantile(fits_of(problem.take(sampled).values)[0], [0.1, 0.01])
    limit = lower - (low - lower) * np.log10(0.01 * n / EXPECTED_STRAYS)
    best, best_of_rare = fits_of(counted.values)
    rows = np.flatnonzero((best < limit) | (best == best_of_rare))
    if shard := counted.shard:
        rows = np.sort(np.concatenate(from_everyone(lambda: shard.places(rows))))
    return np.random.default_rng(0).permutation(np.setdiff1d(rows, sampled))[:MOST_ADDED]


def rescued(
    setup: Setup, problem: Problem, pool: Pool, ending: Ending, sampled: np.ndarray
) -> Ending:
    """Search the subsample again with the rows that it overlooked, for as long as that gains."""
    for _ in range(MOST_RESCUES if problem.options.n_components > 1 else 0):
        before = ending.found.height
        leader = pick(ending.found.runs.mixture, ending.found.best)
        if before == -np.inf or not len(added := _overlooked(problem, leader, sampled)):
            break
        sampled = np.union1d(sampled, added)
        (again,) = search_pool(setup, Pool.of(problem, problem.take(sampled)))
        if not len(maxima := _in_order(setup, again.found)[1]):
            break
        starts = pick(again.found.runs.mixture, _finalists(again.found, maxima, len(sampled)))
        (both,) = search_further(replace(setup, searches=0), pool, [ending], [starts])
        gained = (both.found.height - before) * pool.rows >= 1
        # How often the best was found is a matter for the search that found it.
        ending = (again if gained else ending)._replace(found=both.found, set_aside=both.set_aside)
        if not gained:
            break
    return ending
