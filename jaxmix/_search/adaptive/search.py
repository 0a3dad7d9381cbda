"""The default search of a pool, from its rows to each problem's ending."""

from dataclasses import replace

import numpy as np

from ..._engine.blas import single_threaded_blas
from ..._progress import Advance, no_progress
from ..._records.maxima import NEAR_TIE
from ..batch import Pool, Setup
from ..judging import first_best, judged
from ..maxima import Ending
from ..proposals.points import points_of
from ..proposals.proposer import Proposer
from .finish import polished
from .rounds import explore, initial_runs

BRIEF_STARTS = 3
# A best that fewer of the lineages reach is hard to find, and so would a better one be.
SETTLING_SHARE = 1 / 8


def _endings(proposer: Proposer, which: np.ndarray, advance: Advance, brief: bool) -> list[Ending]:
    setup, pool, sizes, endings = proposer.setup, proposer.pool, proposer.sizes, []
    entries = (
        initial_runs(proposer, which, BRIEF_STARTS, 1)
        if brief
        else explore(proposer, which, advance)
    )
    runs, source, lineage, scores = polished(setup, pool, entries, sizes, brief)
    found = judged(setup, pool, runs, source, scores)
    listed, count = (scores > -np.inf) | ~runs.sound, len(sizes)
    # The winner of a near tie has less than the most evidence, and it is the one that is reported.
    heights = np.where((scores > -np.inf) & ~found.spurious, runs.objective, -np.inf)
    chosen = entries.score[first_best(heights, source, count)]
    agreeing = entries.agreeing(np.maximum(chosen, entries.tops(count) - NEAR_TIE))
    for i in which:
        mine, founded = source == i, int(lineage[source == i].max() + 1)
        settled = agreeing[i] >= max(
            min(2, founded), SETTLING_SHARE * founded / setup.options.effort**0.5
        )
        own = found.of(mine & listed, setup.real_slots(sizes[i]))
        aside = int((mine & ~listed).sum())
        endings.append(Ending(own, aside, bool(settled), founded, int(agreeing[i])))
    return endings


@single_threaded_blas()
def search_pool(
    setup: Setup, pool: Pool, advance: Advance = no_progress, brief: bool = False
) -> list[Ending]:
    """If `brief`, each problem gets a few fresh starts and no rounds."""
    setup = replace(setup, bounded=setup.options.floored, searches=max(setup.searches, 1))
    (points, far), endings = points_of(setup, pool), dict[int, Ending]()
    for careful in np.unique(far):
        which = np.flatnonzero(far == careful)
        proposer = Proposer(replace(setup, careful=setup.careful or bool(careful)), pool, points)
        endings |= zip(which.tolist(), _endings(proposer, which, advance, brief), strict=True)
    return [endings[i] for i in range(len(far))]
