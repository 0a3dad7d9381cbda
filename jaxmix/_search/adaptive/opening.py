"""The first runs of the default search."""

import numpy as np

from ..._arrays import pick
from ..._records.mixture import Mixture, Status
from ..converge import extended
from ..judging import effective_totals
from ..proposals.proposer import Proposer
from .entries import MARGIN, Entries, are_collapsing, entered, race, racing_steps, rests_on_floor

FIRST_STEPS = 6


def given_runs(proposer: Proposer, which: np.ndarray, starts: Mixture, lineage: int) -> Entries:
    """Run one given start for each of some problems."""
    setup, pool, cutoffs = proposer.setup, proposer.pool, np.full(len(which), -np.inf)
    runs = race(setup, pool, pick(starts, which), which, racing_steps(setup), cutoffs)
    return entered(setup, pool, runs, which, np.full(len(which), lineage), cutoffs)


def initial_runs(proposer: Proposer, which: np.ndarray, count: int, keep: int) -> Entries:
    """Run `count` fresh starts for each problem.

    A few steps show which `keep` of them lead, and the others are stopped if they fall far behind
    those.
    """
    setup, pool, most = proposer.setup, proposer.pool, racing_steps(proposer.setup)
    source, lineage = np.repeat(which, count), np.tile(np.arange(count), len(which))
    wanted = (lineage == 0) | (proposer.sizes[source] + setup.options.noisy > 1)
    source, lineage = source[wanted], lineage[wanted]
    starts = proposer.starts(proposer.fresh(source, lineage, anneals=False))
    runs = race(setup, pool, starts, source, min(FIRST_STEPS, most), -np.inf)
    heights = np.full((len(pool.totals), count), -np.inf)
    usable = runs.succeeded & ~rests_on_floor(runs) & ~are_collapsing(setup, pool, runs, source)
    heights[source, lineage] = np.where(
        usable, runs.objective * effective_totals(pool, source), -np.inf
    )
    cutoffs = np.sort(heights)[source, -min(keep, count)] - MARGIN
    if most > FIRST_STEPS and (going := runs.status == Status.ITERATION_LIMIT).any():
        more = race(
            setup,
            pool,
            pick(runs.mixture, going),
            source[going],
            most - FIRST_STEPS,
            cutoffs[going],
        )
        runs = extended(runs, going, more)
    return entered(setup, pool, runs, source, lineage, cutoffs)
