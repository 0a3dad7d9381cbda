"""Search many starts on each of a pool of data sets, as one batch."""

from typing import cast

import jax
import numpy as np

from .._arrays import Tree, overwritten, pick, stack
from .._engine.programs import seed_key
from .._progress import Advance, no_progress
from .._records.mixture import Mixture, Status
from .batch import Pool, Runs, Setup, run_fits
from .converge import converge, converge_together, under_floor
from .judging import Search, evidence_of, judged, on_floor, spurious_runs, with_discounts
from .roles import in_best_roles
from .starts import (
    KMEANS,
    NARROW_ROWS,
    PARTITION,
    RANDOM_ROWS,
    SPREAD_ROWS,
    Spec,
    draw_starts,
    ward_start,
)

SHORT = -1
SCHEDULES = {
    "mixed": (KMEANS, RANDOM_ROWS, SHORT, SPREAD_ROWS, PARTITION, NARROW_ROWS),
    "kmeans++": (KMEANS,),
    "random": (RANDOM_ROWS,),
    "partition": (PARTITION,),
    "short": (SHORT,),
}
SHORT_CANDIDATES, SHORT_STEPS = 4, 10
SEM_STEPS, SEM_STREAM = 200, 1
MOST_REDRAWS = 100


def grouped(tree: Tree, groups: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf.reshape(groups, -1, *leaf.shape[1:]), tree)


def _best_of_short_runs(setup: Setup, pool: Pool, source: np.ndarray, specs: Spec) -> Mixture:
    size = SHORT_CANDIDATES
    candidate = np.tile(np.arange(size), len(source))
    index, attempt, source = (np.repeat(a, size) for a in (specs.number, specs.attempt, source))
    kinds = np.where(candidate % 2, SPREAD_ROWS, RANDOM_ROWS)
    starts = draw_starts(setup, pool, source, Spec(index, attempt * size + candidate, kinds))
    runs = run_fits(setup.changed(max_iter=SHORT_STEPS), pool, starts, source)
    usable = runs.succeeded & ~spurious_runs(setup, pool, runs, source)
    best = np.where(usable, runs.objective, -np.inf).reshape(-1, size).argmax(1)
    return pick(
        overwritten(starts, usable, pick(runs.mixture, usable)),
        best + np.flatnonzero(candidate == 0),
    )


def _draw(setup: Setup, pool: Pool, source: np.ndarray, index: np.ndarray, attempt: int) -> Mixture:
    schedule = np.array(SCHEDULES[setup.options.init])
    specs = Spec(index, np.full_like(index, attempt), schedule[index % len(schedule)])
    starts, short = draw_starts(setup, pool, source, specs), specs.kind == SHORT
    if not short.any():
        return starts
    chosen = _best_of_short_runs(setup, pool, source[short], pick(specs, short))
    return overwritten(starts, short, chosen)


def _after_stochastic_em(
    setup: Setup, pool: Pool, starts: Mixture, source: np.ndarray, index: np.ndarray
) -> Mixture:
    """Run stochastic EM from each start, and return the likeliest point of each chain."""
    root = seed_key(setup.options.seed, SEM_STREAM)
    # The step folds the iteration into this key, which hashes it.
    keys = np.stack([np.full(len(index), root[0]), root[1] ^ index.astype(np.uint32)], axis=1)
    chain = setup.changed(method="sem", max_iter=SEM_STEPS)
    runs = run_fits(chain, pool, starts, source, keys=keys)
    return overwritten(starts, runs.succeeded, pick(runs.mixture, runs.succeeded))


def deterministic(setup: Setup) -> Setup:
    """The setup with EM in place of stochastic EM, whose result must be a root of the
    likelihood.
    """
    return setup.changed(method="em") if setup.options.method == "sem" else setup


def _finished(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, redraws: np.ndarray
) -> Search:
    count = len(pool.totals)
    if not (setup.options.ranked and len(source) > count):
        return grouped(Search(runs, spurious_runs(setup, pool, runs, source), redraws), count)
    runs = with_discounts(setup, pool, runs, source)
    if setup.options.floored and not setup.bounded:
        # A degenerate fit beneath the floor may be listed as it is. One that could win is first
        # redone under the floor.
        evidence = evidence_of(pool, runs, source)
        beneath = on_floor(setup, pool, runs, source, beneath=True)
        cutoff = np.where(beneath, -np.inf, evidence).reshape(count, -1).max(1)
        if (rivals := beneath & (evidence >= cutoff[source])).any():
            runs = under_floor(deterministic(setup), pool, runs, source, rivals)
    runs, spurious, _, flags = judged(setup, pool, runs, source)
    doubted = cast(np.ndarray, flags)
    # Runs that were all cut short are no maxima. Of those, the highest is the likeliest to win.
    cut_short = np.bincount(source, runs.status == Status.CONVERGED)[source] == 0
    cut_short &= np.bincount(source, runs.succeeded & ~doubted)[source] > 0
    return grouped(Search(runs, np.where(cut_short, doubted, spurious), redraws, doubted), count)


def search_from(
    setup: Setup, pool: Pool, starts: Mixture, advance: Advance = no_progress
) -> Search:
    """Run given starts: the same number for each data set, one data set after another."""
    count = len(starts.proportions)
    source, index = np.divmod(np.arange(count), count // len(pool.totals))
    if setup.options.method == "sem":
        starts = _after_stochastic_em(setup, pool, starts, source, index)
    runs = converge_together(deterministic(setup), pool, starts, source, advance)
    return _finished(setup, pool, runs, source, np.zeros(count, int))


def _hybrid(setup: Setup, pool: Pool, n_starts: int, advance: Advance) -> Search:
    """Start from the best of several runs of CEM with equal proportions and a common covariance.

    That is the method CAR of Celeux and Govaert (1991), section 4.
    """
    common = setup.options.covariance.replace("V", "E")
    restricted = setup.changed(covariance=common, proportions="equal", method="cem", init="random")
    first = search(restricted, pool, n_starts, advance)
    winners = pick(first.runs.mixture, (np.arange(len(pool.totals)), first.best))
    return search_from(setup, pool, winners)._replace(redraws=first.redraws.sum(1, keepdims=True))


def search(setup: Setup, pool: Pool, n_starts: int, advance: Advance = no_progress) -> Search:
    """Draw starts by the options' strategy and run them. Every data set gets the same draws."""
    options = setup.options
    source, index = np.divmod(np.arange(len(pool.totals) * n_starts), n_starts)
    if options.init == "hybrid":
        return _hybrid(setup, pool, n_starts, advance)
    if options.init == "ward":
        pairs = zip(source, index, strict=True)
        moments = stack([ward_start(setup, pool.member(at), int(i)) for at, i in pairs])
        starts = in_best_roles(
            deterministic(setup), pool, setup.family.from_moments(moments), source
        )
        return search_from(setup, pool, starts, advance)
    starts = _draw(deterministic(setup), pool, source, index, 0)
    if options.method != "cem":
        return search_from(setup, pool, starts, advance)
    runs, redraws = converge(setup, pool, starts, source, advance), np.zeros(len(source), int)
    for attempt in range(1, MOST_REDRAWS + 1):
        empty = np.flatnonzero(runs.status == Status.EMPTY)
        if not empty.size:
            break
        starts = _draw(setup, pool, source[empty], index[empty], attempt)
        runs = overwritten(runs, empty, converge(setup, pool, starts, source[empty]))
        redraws[empty] += 1
    return _finished(setup, pool, runs, source, redraws)
