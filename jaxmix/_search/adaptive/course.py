"""The course of the default search: how it opens, how long it goes on, and when it is sure."""

import numpy as np

from ..._arrays import concatenate
from ..._progress import Advance
from ..._records.mixture import Mixture
from ..batch import STEPS_A_RUN, Pool, Setup
from ..proposals.proposer import Proposer
from .entries import Entries
from .opening import given_runs, initial_runs
from .repair import repaired
from .rounds import ENOUGH, MOVES, Stage, needed_agreement, take_rounds

# These hold at an effort of 1. The number of rounds and their width each grow as the root of the
# effort.
INITIAL_STARTS, ROUNDS, LINEAGES, USUAL_STARTS = 6, 10, 2, 100
# A brief search opens with this many starts. So does a large one, whose best fit is then repaired.
FEW_STARTS = 3
# An unsure search goes on for up to this many rounds, each of which pursues this many lineages.
MORE_ROUNDS, MORE_LINEAGES = 40, 4
# The first runs may take this many foreseen seconds of a slow core, and so may all the rounds
# together.
BUDGET = 200.0


def _scaled(usual: int, effort: float) -> int:
    return max(2, round(usual * effort**0.5))


def _affordable_runs(setup: Setup, pool: Pool) -> float:
    return BUDGET * setup.options.effort / (STEPS_A_RUN * setup.seconds_per_step(pool.rows))


def _stages(setup: Setup, pool: Pool) -> list[Stage]:
    """Plan the usual rounds, of which there is at least one, and those that follow if
    it is unsure.
    """
    effort, root = setup.options.effort, setup.options.effort**0.5
    narrow, wide = _scaled(LINEAGES, effort), _scaled(MORE_LINEAGES, effort)
    # What the budget allows, counted in lineages that are pursued for one round.
    allowed = _affordable_runs(setup, pool) / (1 + MOVES)
    usual = min(round(ROUNDS * root), max(1, int(allowed / narrow)))
    founded = _scaled(INITIAL_STARTS, effort)
    stages = [Stage(range(usual), narrow, founded)]
    more = min(round(MORE_ROUNDS * root), int((allowed - usual * narrow) / wide))
    if setup.persists and more > 0:
        turns, founded = range(usual, usual + more), founded + usual * narrow
        stages.append(Stage(turns, wide, founded, insists=True))
    return stages


def _opened(
    proposer: Proposer, which: np.ndarray, brief: bool, leads: Mixture | None
) -> tuple[Entries, np.ndarray]:
    """Make the first runs, and flag the problems that they leave in doubt."""
    setup, pool, effort = proposer.setup, proposer.pool, proposer.setup.options.effort
    unsure = np.isin(np.arange(len(pool.totals)), which) & (
        proposer.sizes + setup.options.noisy > 1
    )
    if not setup.is_large(pool):
        if brief:
            return initial_runs(proposer, which, FEW_STARTS, 1), unsure
        if setup.on_device and unsure.any():
            proposer.compile_moves()
        counts = _scaled(INITIAL_STARTS, effort), _scaled(LINEAGES, effort)
        return initial_runs(proposer, which, *counts), unsure
    wanted, earlier = FEW_STARTS if brief else _scaled(FEW_STARTS, effort), []
    count = int(np.clip(_affordable_runs(setup, pool), 1, wanted))
    if leads is not None:
        entries = given_runs(proposer, which, leads, lineage=count)
        entries, unsure = repaired(setup, pool, entries, unsure, setup.subsampled)
        if not unsure.any():
            return entries, unsure
        earlier, which = [entries], np.flatnonzero(unsure)
    entries = concatenate([*earlier, initial_runs(proposer, which, count, 1)])
    return repaired(setup, pool, entries, unsure, setup.subsampled)


def explore(
    proposer: Proposer, which: np.ndarray, advance: Advance, brief: bool, leads: Mixture | None
) -> tuple[Entries, np.ndarray]:
    """Search some of the pool's problems, as `search_pool` describes.

    It also returns how many lineages must agree on each problem's best fit. That is zero where a
    review has shown that nothing could improve it.
    """
    setup, pool, count = proposer.setup, proposer.pool, len(proposer.sizes)
    effort = setup.options.effort
    entries, unsure = _opened(proposer, which, brief, leads)
    needed = unsure * needed_agreement(entries, count, effort)
    for stage in [] if brief else _stages(setup, pool):
        entries = take_rounds(proposer, entries, unsure, stage, advance)
        most = ENOUGH if stage.insists else np.inf
        needed[unsure] = np.minimum(needed_agreement(entries, count, effort), most)[unsure]
        unsure = doubted = unsure & (entries.reaching_chosen(count) < needed)
        if setup.persists or setup.is_large(pool):
            entries, unsure = repaired(setup, pool, entries, doubted, setup.is_large(pool))
            needed[doubted & ~unsure] = 0
    return entries, needed
