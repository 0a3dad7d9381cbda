"""Take the best maxima of a subsample to all the rows."""

import numpy as np

from ..core._types import Params, Status
from .batch import Pool, Runs, Setup, overwritten, pick
from .climb import climb, spurious_runs
from .maxima import group_runs
from .search import Search, deterministic

MOST_FINALISTS = 3
LAP_STEPS = 10
# A finalist drops out when it would need more laps than this, at its last pace, to catch up.
LAPS_OF_GRACE = 5


def _race(setup: Setup, pool: Pool, starts: Params) -> tuple[Runs, np.ndarray]:
    """Where each start ended, and whether it stayed in. A poor maximum is often a slow one too."""
    source, max_iter = np.zeros(len(starts.proportions), int), setup.options.max_iter
    steps = max_iter if len(source) == 1 else min(LAP_STEPS, max_iter)
    runs = climb(setup.changed(max_iter=steps), pool, starts, source)
    staying, spent = np.ones(len(source), bool), steps
    while spent < max_iter and (going := staying & (runs.status == Status.ITERATION_LIMIT)).any():
        left = max_iter - spent
        steps = left if (staying & runs.sound).sum() == 1 else min(LAP_STEPS, left)
        lap = climb(setup.changed(max_iter=steps), pool, pick(runs.params, going), source[going])
        before, spent = runs.objective, spent + steps
        runs = overwritten(runs, going, lap._replace(n_iter=lap.n_iter + runs.n_iter[going]))
        usable = runs.sound & ~spurious_runs(setup, pool, runs, source)
        slow = going & (runs.status == Status.ITERATION_LIMIT)
        reach = runs.objective[slow] + LAPS_OF_GRACE * np.abs(runs.objective[slow] - before[slow])
        staying[slow] = reach >= runs.objective[usable].max(initial=-np.inf)
    return runs, staying


def finish_on_all_rows(
    setup: Setup, pool: Pool, found: Search, weight: float
) -> tuple[Search, int]:
    """The search as it ends on the pool's one data set, and how many starts were set aside.

    `weight` is that of the subsample. Maxima that chance could have put behind there go on too.
    """
    runs = found.runs
    groups = [g for g in group_runs(found, setup.options.tol) if not found.spurious[g[0]]]
    if not groups:
        return found, 0
    floor = runs.objective[groups[0][0]] - runs.params.means[0].size / weight
    groups = [group for group in groups[:MOST_FINALISTS] if runs.objective[group[0]] >= floor]
    leaders = [leader for leader, _ in groups]
    final, staying = _race(deterministic(setup), pool, pick(runs.params, leaders))
    spurious = spurious_runs(setup, pool, final, np.zeros(len(groups), int))
    kept = ~runs.sound
    for i in np.flatnonzero(staying):
        members = groups[i][1]
        ended = Search(pick(final, i), spurious[i], found.redraws[members])
        found, kept[members] = overwritten(found, members, ended), True
    return pick(found, kept), int((~kept).sum())
