"""From a search on a subsample to a fit of all the rows, rare clusters included."""

import numpy as np

from .._arrays import overwritten, pick
from .._records.mixture import Mixture, Status
from .adaptive.entries import GOOD_FITS, MARGIN, Entries, for_racing, racing_steps, scored
from .adaptive.finish import finish_best
from .adaptive.repair import repaired
from .batch import Pool, Runs, Setup
from .converge import converge, extended
from .fixed_starts import deterministic
from .judging import Search, judged, spurious_runs
from .maxima import Ending, maxima_in

MOST_FINALISTS, MOST_ATTEMPTS, LAP_STEPS = 3, 5, 10


def _race(setup: Setup, pool: Pool, starts: Mixture) -> tuple[Runs, np.ndarray]:
    """Run the starts, and drop those that fall far behind. A poor maximum is often a slow one too.

    It returns where each start ended, and whether it was kept.
    """
    source, max_iter = np.zeros(len(starts.proportions), int), setup.options.max_iter
    steps = max_iter if len(source) == 1 else min(LAP_STEPS, max_iter)
    runs = converge(setup.changed(max_iter=steps), pool, starts, source)
    usable = runs.succeeded & ~spurious_runs(setup, pool, runs, source)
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
    """The best start, and the rivals that could have fallen behind it by chance on the
    subsample.
    """
    runs, first = found.runs, waiting[0]
    near = runs.objective[waiting] >= runs.objective[first] - runs.mixture.means[0].size / weight
    return waiting[near & (found.spurious[waiting] == found.spurious[first])][:MOST_FINALISTS]


def _in_order(setup: Setup, found: Search) -> tuple[np.ndarray, np.ndarray]:
    """Each start's maximum, and the distinct maxima: the chosen one first, and the
    spurious last.
    """
    leaders = maxima_in(setup, found)
    maxima = np.unique(leaders[found.runs.succeeded])
    return leaders, maxima[np.lexsort((-found.runs.objective[maxima], found.spurious[maxima]))]


def _off_the_boundary(setup: Setup, fits: Mixture) -> Mixture:
    """Move fits off any zero. A rare answer may be absent from a subsample, and EM never leaves
    zero.
    """
    family = setup.family
    return fits if setup.layout.continuous.all() else family.from_moments(family.moments(fits))


def on_all_rows(setup: Setup, pool: Pool, ending: Ending, weight: float) -> Ending:
    """Continue the best maxima of a subsample, whose total weight is given, on all the rows."""
    found, (leaders, waiting) = ending.found, _in_order(setup, ending.found)
    kept = ~found.runs.succeeded
    # The finalists may all fail, and a maximum that was spurious on the subsample may prove real.
    # So others are tried in turn.
    for _ in range(MOST_ATTEMPTS):
        if not len(waiting):
            break
        finalist_runs = _finalists(found, waiting, weight)
        waiting = waiting[~np.isin(waiting, finalist_runs)]
        finalists = _off_the_boundary(setup, pick(found.runs.mixture, finalist_runs))
        final, staying = _race(deterministic(setup), pool, finalists)
        starts, places = np.nonzero((leaders[:, None] == finalist_runs) & staying)
        found = found._replace(runs=overwritten(found.runs, starts, pick(final, places)))
        kept[starts] = True
        if (
            staying & final.succeeded & ~spurious_runs(setup, pool, final, 0 * finalist_runs)
        ).any():
            break
    found = pick(found, kept)
    source = np.zeros(kept.sum(), int)
    found = judged(setup, pool, found.runs, source)._replace(redraws=found.redraws)
    return ending._replace(found=found, set_aside=ending.set_aside + int((~kept).sum()))


def repaired_on_all_rows(setup: Setup, pool: Pool, ending: Ending, weight: float) -> Ending:
    """Continue a default search on all the rows, and repair what the subsample was too small to
    show.

    That is a rare cluster inside another's component, and a component that is not needed.
    """
    rough = for_racing(setup, pool).changed(max_iter=racing_steps(setup))
    ending = on_all_rows(rough, pool, ending, weight)
    runs, source = ending.found.runs, np.zeros(len(ending.found.spurious), int)
    unscored = Entries(runs, source, source, np.where(runs.succeeded, np.nan, -np.inf))
    several = np.array([setup.options.n_origins > 1])
    entries, unsure = repaired(
        setup, pool, scored(setup, pool, unscored, rough=False), several, True
    )
    # The maxima that a repair has left far behind are not worth finishing.
    score = np.where(entries.score > entries.tops(1) - GOOD_FITS, entries.score, -np.inf)
    runs, source, _, score = finish_best(
        setup, pool, entries._replace(score=score), pool.sizes_in(setup), False
    )
    listed = (score > -np.inf) | ~runs.succeeded
    return ending._replace(
        found=pick(judged(setup, pool, runs, source, score), listed),
        set_aside=ending.set_aside + int((~listed).sum()),
        settled=ending.settled or not unsure[0],
    )
