"""Take the best maxima of a subsample to all the rows."""

import numpy as np

from .._arrays import overwritten, pick
from .._records.mixture import Mixture, Status
from .batch import Pool, Runs, Setup
from .climb import climb
from .fixed_starts import Search, deterministic
from .judging import passed_over, spurious_runs, weigh
from .maxima import group_runs

MOST_FINALISTS, MOST_HEATS = 3, 5
LAP_STEPS = 10
# A finalist drops out when it would need more laps than this, at its last pace, to catch up.
LAPS_OF_GRACE = 5


def _race(setup: Setup, pool: Pool, starts: Mixture) -> tuple[Runs, np.ndarray]:
    """Where each start ended, and whether it stayed in. A poor maximum is often a slow one too."""
    source, max_iter = np.zeros(len(starts.proportions), int), setup.options.max_iter
    steps = max_iter if len(source) == 1 else min(LAP_STEPS, max_iter)
    runs = climb(setup.changed(max_iter=steps), pool, starts, source)
    staying, spent = np.ones(len(source), bool), steps
    while spent < max_iter and (going := staying & (runs.status == Status.ITERATION_LIMIT)).any():
        left = max_iter - spent
        steps = left if (staying & runs.sound).sum() == 1 else min(LAP_STEPS, left)
        lap = climb(setup.changed(max_iter=steps), pool, pick(runs.mixture, going), source[going])
        before, spent = runs.objective, spent + steps
        runs = overwritten(runs, going, lap._replace(n_iter=lap.n_iter + runs.n_iter[going]))
        usable = runs.sound & ~spurious_runs(setup, pool, runs, source)
        slow = going & (runs.status == Status.ITERATION_LIMIT)
        reach = runs.objective[slow] + LAPS_OF_GRACE * np.abs(runs.objective[slow] - before[slow])
        staying[slow] = reach >= runs.objective[usable].max(initial=-np.inf)
    return runs, staying


def _next_heat(found: Search, waiting: list[int], weight: float) -> list[int]:
    """The best start, and rivals that chance could have put behind it on the subsample."""
    runs, first = found.runs, waiting[0]
    floor = runs.objective[first] - runs.mixture.means[0].size / weight
    alike = (i for i in waiting if found.spurious[i] == found.spurious[first])
    return [i for i in alike if runs.objective[i] >= floor][:MOST_FINALISTS]


def finish_on_all_rows(
    setup: Setup, pool: Pool, found: Search, weight: float
) -> tuple[Search, int]:
    """The search as it ends on the pool's one data set, and how many starts were set aside.

    `weight` is that of the subsample.
    """
    members = dict(group_runs(setup, found))
    waiting, kept = sorted(members, key=lambda i: found.spurious[i]), ~found.runs.sound
    # A heat may end with nothing usable, and what was spurious on the subsample may prove real.
    for _ in range(MOST_HEATS):
        if not waiting:
            break
        heat = _next_heat(found, waiting, weight)
        waiting = [i for i in waiting if i not in heat]
        final, staying = _race(deterministic(setup), pool, pick(found.runs.mixture, heat))
        spurious = spurious_runs(setup, pool, final, np.zeros(len(heat), int))
        for place in np.flatnonzero(staying):
            starts = members[heat[place]]
            ended = Search(pick(final, place), spurious[place], found.redraws[starts])
            found, kept[starts] = overwritten(found, starts, ended), True
        if (staying & final.sound & ~spurious).any():
            break
    found = pick(found, kept)
    if setup.options.ranked:
        evidence = weigh(setup, pool, found.runs, np.zeros(kept.sum(), int))
        found = found._replace(spurious=passed_over(setup, found.runs, evidence, found.spurious))
    return found, int((~kept).sum())
