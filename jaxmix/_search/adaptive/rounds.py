"""The rounds of the default search: propose starts, run them as one batch, and score the results.

Each fresh start begins a lineage, to which the moves from its fits belong. Only a crossover mixes
two lineages. It borrows only from lower runs, so no lineage can simply copy the best.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ..._arrays import overwritten, pick
from ..._core.model.chart import Chart
from ..._progress import Advance
from ..judging import first_best
from ..proposals.proposer import Proposer
from .entries import (
    AGREEMENT,
    GOOD_FITS,
    VETO,
    Entries,
    cutoffs_from,
    entered,
    race,
    racing_steps,
)

# A round has a fresh start and this many moves for each of the lineages that it pursues.
MOVES = 4
# A search ends when its rounds without a gain and the lineages that agree on its best fit add up to
# the first of these. A best fit with no near rival counts as reached by the second number more.
PATIENCE, UNCONTESTED = 6, 3
# A caller's density of a row may see clusters quite unlike those of k-means, so that all the fresh
# starts agree on one mistake. Its search takes at least this many rounds without a gain.
IDLE_FOR_ROWS = 4
# If a smaller share of the lineages reach the best fit then it is hard to find, and so would a
# better one be.
SETTLING_SHARE = 1 / 8
# A search that has gone on because it was unsure stops early if the first number of lineages agree.
# At its end the second is enough, since a better maximum that was as easy to reach would hardly
# have been missed.
CONVINCING, ENOUGH = 8, 4
# A lineage that is not the best is dropped after so many rounds that gain less than this.
MOST_TRIES, LEAST_GAIN = 2, 0.1


class Stage(NamedTuple):
    """A series of rounds."""

    turns: range
    width: int  # the lineages that each round pursues, and the fresh ones that it founds
    first_lineage: int  # the number of the first that it founds
    insists: bool = False  # whether it goes on, with or without gains, until it is sure


def _parents(
    entries: Entries, tries: np.ndarray, count: int, width: int
) -> Annotated[np.ndarray, "count width"]:
    """The runs to move from: each problem's best, and then the best of lower lineages still in
    play.
    """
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
    """For each parent, a run of a lower lineage to cross it with: by turns the best and
    the newest.
    """
    (runs, source, lineage, score), found = entries, []
    order = 1.0 * lineage if turn % 2 else np.maximum(score, -VETO)
    others = runs.succeeded.copy()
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
    """Add to the entries a fresh lineage and some moves for each of the `parents`."""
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
    """The gains too small to count as progress.

    With many covariance parameters, moving a few rows can always gain a little.
    """
    setup, sizes = proposer.setup, proposer.sizes
    codes = proposer.pool.codes or [setup.options.covariance] * len(sizes)
    families = {code: setup.changed(covariance=code).family for code in set(codes)}
    origins = zip(codes, sizes + setup.options.noisy, strict=True)
    charts = (Chart(families[code], g, free_proportions=False) for code, g in origins)
    parameters = np.array([chart.size - chart.n_proportions for chart in charts])
    return LEAST_GAIN + 2e-3 * np.maximum(parameters - sizes * proposer.points.values.shape[1], 0)


def needed_agreement(entries: Entries, count: int, effort: float) -> np.ndarray:
    """How many lineages must reach each problem's best before the search is sure of it."""
    founded = entries.founded(count)
    return np.maximum(np.minimum(2, founded), SETTLING_SHARE * founded / effort**0.5)


def take_rounds(
    proposer: Proposer, entries: Entries, active: np.ndarray, stage: Stage, advance: Advance
) -> Entries:
    """Search each of the active problems until its rounds stop gaining."""
    count, slight, root = len(active), _slight_gains(proposer), proposer.setup.options.effort**0.5
    idle, tries = np.zeros(count), 0 * entries.source
    # Maxima lie farther apart as a component has more to fit.
    reach = GOOD_FITS + proposer.setup.family.cost.stored / 2
    least = IDLE_FOR_ROWS if proposer.setup.layout.kinds[0].row else 1
    for taken, turn in enumerate(stage.turns):
        if not active.any():
            break
        before, parents = entries.tops(count), _parents(entries, tries, count, stage.width)
        founded = stage.first_lineage + taken * stage.width
        entries = _round(proposer, entries, active, founded, parents, turn)
        advance(added := len(entries.source) - len(tries))
        tries[parents[parents >= 0]] += 1
        tries = np.r_[tries, np.zeros(added, int)]
        tops = entries.tops(count)
        idle, agreeing = np.where(tops > before + slight, 0, idle + active), entries.agreeing(tops)
        bonus = np.where((agreeing > 1) & ~entries.contested(count, reach), UNCONTESTED, 0)
        going = idle < root * np.clip(PATIENCE - agreeing - bonus, least, PATIENCE - 1)
        if stage.insists:
            going |= entries.reaching_chosen(count) < CONVINCING
        active = active & going
    return entries
