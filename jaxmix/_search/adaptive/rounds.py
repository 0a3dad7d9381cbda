"""The rounds of the default search: propose starts, run them as one batch, and weigh their ends.

Each fresh start founds a lineage, to which the moves from its fits belong. Lineages stay apart
except in crossing, which borrows only from lower runs, so none can simply copy the best.
"""

from typing import Annotated

import numpy as np

from ..._arrays import overwritten, pick
from ..._progress import Advance
from ..._records.mixture import Status
from ..converge import extended
from ..judging import effective_totals, first_best
from ..proposals.proposer import Proposer
from .entries import (
    AGREEMENT,
    GOOD_FITS,
    MARGIN,
    VETO,
    Entries,
    are_collapsing,
    are_tied,
    cutoffs_from,
    entered,
    race,
    racing_steps,
)

# At an effort of 1. The rounds and their width each grow as its root.
INITIAL_STARTS, ROUNDS, LINEAGES, MOVES = 6, 10, 2, 4
# A search ends when its rounds without a gain, and the lineages that agree on its best, come to
# so many. A best that has no near rival counts as reached by a few more.
PATIENCE, UNCONTESTED = 6, 3
FIRST_STEPS, USUAL_STARTS = 6, 100
# A lineage that is not the best is spent after so many rounds that gain less than this.
MOST_TRIES, LEAST_GAIN = 2, 0.1


def initial_runs(proposer: Proposer, which: np.ndarray, count: int, keep: int) -> Entries:
    """Fresh starts. A few steps show which `keep` lead, and the others must keep up with those."""
    setup, pool, most = proposer.setup, proposer.pool, racing_steps(proposer.setup)
    source, lineage = np.repeat(which, count), np.tile(np.arange(count), len(which))
    wanted = (lineage == 0) | (proposer.sizes[source] + setup.options.noisy > 1)
    source, lineage = source[wanted], lineage[wanted]
    starts = proposer.starts(proposer.fresh(source, lineage, anneals=False))
    runs = race(setup, pool, starts, source, min(FIRST_STEPS, most), -np.inf)
    heights = np.full((len(pool.totals), count), -np.inf)
    usable = runs.sound & ~are_tied(runs) & ~are_collapsing(setup, pool, runs, source)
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


def _parents(
    entries: Entries, tries: np.ndarray, count: int, width: int
) -> Annotated[np.ndarray, "count width"]:
    """Each problem's best run; then the best of lineages that lie lower and are not yet spent."""
    _, source, lineage, score = entries
    founded = lineage.max() + 1
    heads = first_best(score, source * founded + lineage, count * founded, LEAST_GAIN)
    among = np.isin(np.arange(len(source)), heads)
    found = [entries.best(count, among)]
    for _ in range(width - 1):
        among &= (tries < MOST_TRIES) & (score < score[found[-1]][source] - AGREEMENT)
        best = entries.best(count, among)
        found.append(np.where(best < 0, found[0], best))
    return np.stack(found, 1)


def _mates(entries: Entries, parents: np.ndarray, turn: int) -> np.ndarray:
    """For each parent, a run of some lower lineage: by turns the best such, and the newest."""
    (runs, source, lineage, score), found = entries, []
    order = 1.0 * lineage if turn % 2 else np.maximum(score, -VETO)
    others = runs.sound.copy()
    for parent in parents.T:
        others &= lineage != lineage[parent[source]]
        lower = others & (score < score[parent[source]] - AGREEMENT)
        best = first_best(np.where(lower, order, -np.inf), source, len(parent), LEAST_GAIN)
        found.append(np.where(best < 0, parent, best))
    return np.stack(found, 1)


def _round(
    proposer: Proposer,
    entries: Entries,
    active: np.ndarray,
    founded: int,
    parents: np.ndarray,
    turn: int,
) -> Entries:
    """The entries, with a fresh lineage and some moves for each of the `parents`."""
    setup, pool, width = proposer.setup, proposer.pool, parents.shape[1]
    possible = (parents >= 0)[..., None] | (np.arange(1 + MOVES) == MOVES)
    source, rank, place = np.nonzero(active[:, None, None] & possible)
    pairs = np.stack([parents, _mates(entries, parents, turn)], 2)[source, rank]
    fresh, numbers = place == MOVES, MOVES * (turn * width + rank) + place
    lineage = np.where(fresh, founded + rank, entries.lineage[pairs[:, 0]])
    # The turn shifts the plan, or each rank of lineage would always get the same moves.
    moves = proposer.near(source, pairs, numbers, numbers + turn * MOVES)
    proposals = overwritten(moves, fresh, pick(proposer.fresh(source, lineage, True), fresh))
    cutoffs = cutoffs_from(pool, entries, np.where(fresh, parents[source, -1], pairs[:, 0]))
    starts = proposer.starts(proposals, entries.runs.mixture)
    runs = race(setup, pool, starts, source, racing_steps(setup), cutoffs)
    return entered(setup, pool, runs, source, lineage, cutoffs, entries)


def _slight_gains(proposer: Proposer) -> np.ndarray:
    """What is no progress. With many covariances, a few rows can always be moved for a little."""
    setup, sizes = proposer.setup, proposer.sizes
    codes = proposer.pool.codes or [setup.options.covariance] * len(sizes)
    families = {code: setup.changed(covariance=code).family for code in set(codes)}
    origins = zip(codes, sizes + setup.options.noisy, strict=True)
    parameters = np.array([families[code].n_parameters(g) for code, g in origins])
    return LEAST_GAIN + 2e-3 * np.maximum(parameters - sizes * proposer.points.values.shape[1], 0)


def explore(proposer: Proposer, which: np.ndarray, advance: Advance) -> Entries:
    """Search some of the pool's problems, each until its rounds stop gaining."""
    setup, count, root = proposer.setup, len(proposer.sizes), proposer.setup.options.effort**0.5
    width, founded = (max(2, round(usual * root)) for usual in (LINEAGES, INITIAL_STARTS))
    if setup.on_device and proposer.shape.slots + setup.options.noisy > 1:
        proposer.compile_moves()
    entries = initial_runs(proposer, which, founded, width)
    idle, tries, slight = np.zeros(count), 0 * entries.source, _slight_gains(proposer)
    # Maxima lie farther apart as a component has more to fit.
    reach = GOOD_FITS + setup.family.cost.stored / 2
    active = np.isin(np.arange(count), which) & (proposer.sizes + setup.options.noisy > 1)
    for turn in range(round(ROUNDS * root)):
        if not active.any():
            break
        before, parents = entries.tops(count), _parents(entries, tries, count, width)
        entries = _round(proposer, entries, active, founded + turn * width, parents, turn)
        advance(added := len(entries.source) - len(tries))
        tries[parents[parents >= 0]] += 1
        tries = np.r_[tries, np.zeros(added, int)]
        tops = entries.tops(count)
        idle, support = np.where(tops > before + slight, 0, idle + active), entries.agreeing(tops)
        support += (support > 1) * np.where(entries.contested(count, reach), 0, UNCONTESTED)
        active &= idle < root * np.clip(PATIENCE - support, 1, PATIENCE - 1)
    return entries
