"""Add runs from given starts to searches that have ended, and choose again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import concatenate, overwritten, pick
from ..._records.mixture import Mixture, Status
from ..batch import Pool, Setup, with_masked_components
from ..converge import converge
from ..judging import degenerate, effective_totals, evidence_of, judged, on_floor, with_discounts
from ..maxima import Ending
from .entries import AGREEMENT, MARGIN, VETO

# A run has reached its goal if it is short by no more than this, in log-likelihood.
REACHED = 1e-4


def search_further(
    setup: Setup,
    pool: Pool,
    endings: Sequence[Ending],
    starts: Sequence[Mixture],
    goals: np.ndarray | float = -np.inf,
) -> list[Ending]:
    """Add runs from a stack of starts for each problem, which may have an objective as its goal.

    A run that reaches the goal and is not degenerate is preferred to any that falls short. A lone
    start with a goal is the very fit that set the goal. A search that missed the new best is marked
    as unsure.
    """
    setup = replace(setup, bounded=setup.options.floored).changed(dtype="float64")
    each, reals = np.arange(len(endings)), list(map(setup.real_slots, pool.sizes_in(setup)))
    totals, found = effective_totals(pool, each), [ending.found for ending in endings]
    cutoffs = np.array([one.height for one in found]) - MARGIN / totals
    source = each.repeat([len(stack.proportions) for stack in starts])
    padded = concatenate(list(map(with_masked_components, starts, reals)))
    new = converge(setup, pool, padded, source, cutoffs=cutoffs[source])
    # On the floor, the M-steps of some models lose likelihood even from a fit that they contain.
    # That fit is then kept.
    goals = np.broadcast_to(goals, len(each))
    slipped = (np.bincount(source) == 1)[source] & (new.objective < goals[source])
    if setup.options.plain_normal and not setup.layout.regressors:
        slipped = on_floor(setup, pool, new, source, slipped)
        unmoved = new._replace(mixture=padded, objective=goals[source])
        new = overwritten(new, slipped, pick(unmoved, slipped))
    kept = (new.status != Status.ITERATION_LIMIT) | (new.objective >= cutoffs[source])
    aside = np.bincount(source, ~kept).astype(int)

    old = [one.runs.masked(real) for one, real in zip(found, reals, strict=True)]
    runs = concatenate([*old, pick(new, kept)])
    source = np.r_[each.repeat([len(one.status) for one in old]), source[kept]]
    runs = with_discounts(setup, pool, runs, source)
    evidence, targets = evidence_of(pool, runs, source), (goals - REACHED / totals)[source]
    high = runs.succeeded & (runs.objective >= targets) & np.isfinite(targets)
    high &= ~degenerate(setup, pool, runs, source, high)
    evidence -= VETO * (~high & (np.bincount(source, high)[source] > 0))
    ended = judged(setup, pool, runs, source, evidence)

    def revised(i: int, ending: Ending) -> Ending:
        mine, earlier = source == i, len(old[i].status)
        if evidence[mine].max() > evidence[mine][:earlier].max(initial=-np.inf) + AGREEMENT:
            tried = (ending.independent or 0) + 1
            ending = ending._replace(settled=False, independent=tried, agreeing=1)
        found = ended.of(mine, reals[i])
        return ending._replace(found=found, set_aside=ending.set_aside + int(aside[i]))

    return [revised(i, ending) for i, ending in enumerate(endings)]
