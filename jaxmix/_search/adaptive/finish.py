"""End the searches of a pool: take the maxima that matter to full precision, and choose."""

import numpy as np

from ..._arrays import pick
from ..._records.mixture import Status
from ..batch import Pool, Setup
from ..converge import converge, extended
from ..judging import SAME_HEIGHT, degenerate, effective_totals, maxima_of, on_floor
from .entries import GOOD_FITS, Entries, racing_steps, scored

# These are how many maxima are run to full precision where a step is cheap, where it is costly, and
# among those with the highest likelihood. A step is cheap up to the last number of operations.
MOST_CHEAP, MOST_COSTLY, MOST_ABOVE, CHEAP = 12, 3, 2, 20_000


def _places(values: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Each entry's place among those of its problem, from 0 for the greatest."""
    order, places = np.lexsort((-values, source)), np.empty(len(source), int)
    places[order] = np.arange(len(source)) - np.searchsorted(source[order], source[order])
    return places


def finish_best(
    setup: Setup, pool: Pool, entries: Entries, sizes: np.ndarray, brief: np.ndarray | bool
) -> Entries:
    """Run each problem's best maxima to full precision, with the highest few, and set the rest
    aside.
    """
    (runs, source, lineage, score), count = entries, len(pool.totals)
    cheap = pool.rows * sizes * setup.family.cost.stored <= CHEAP
    most = np.where(brief, 1, np.where(cheap, MOST_CHEAP, MOST_COSTLY))
    slack = SAME_HEIGHT / effective_totals(pool, source)
    leaders = maxima_of(setup.family, runs, source, score > -np.inf, slack)
    leading = (leaders == np.arange(len(source))) & (score > -np.inf)
    # A degenerate fit on the floor would have collapsed without it, so it is counted as collapsed.
    fallen = leading & (score < entries.tops(count)[source] - SAME_HEIGHT)
    fallen = degenerate(setup, pool, runs, source, on_floor(setup, pool, runs, source, fallen))
    status = np.where(fallen[leaders], Status.COLLAPSED, runs.status)
    runs = runs._replace(status=status, discount=np.full(len(source), np.nan))
    maxima = np.flatnonzero(leading & ~fallen)
    own = source[maxima]
    wanted = _places(score[maxima], own) < most[own]
    wanted &= cheap[own] | (score[maxima] > entries.tops(count)[own] - GOOD_FITS)
    wanted |= _places(runs.objective[maxima], own) < np.minimum(MOST_ABOVE, most[own] - 1)
    maxima, own = maxima[wanted], own[wanted]
    if len(maxima) and (left := setup.options.max_iter - racing_steps(setup)):
        exact = setup.changed(dtype="float64", max_iter=left)
        runs = extended(runs, maxima, converge(exact, pool, pick(runs.mixture, maxima), own))
    scores = np.full(len(source), -np.inf)
    # A problem with only one maximum has no need of its evidence.
    scores[maxima] = np.where(np.bincount(own)[own] > 1, np.nan, 0)
    unweighed = Entries(runs, source, lineage, np.where(runs.succeeded, scores, -np.inf))
    runs, _, _, scores = scored(setup, pool, unweighed, rough=False)
    return Entries(pick(runs, leaders), source, lineage, scores[leaders])
