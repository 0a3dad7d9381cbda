"""The default search of a pool, from its rows to each problem's result."""

from dataclasses import replace

import numpy as np

from ..._engine.blas import single_threaded_blas
from ..._progress import Advance, no_progress
from ..._records.maxima import NEAR_TIE
from ..._records.mixture import Mixture
from ..batch import Pool, Setup
from ..judging import first_best, judged
from ..maxima import Ending
from ..proposals.points import points_of
from ..proposals.proposer import Proposer
from .course import explore
from .entries import for_racing
from .finish import finish_best


def _endings(
    proposer: Proposer, which: np.ndarray, advance: Advance, brief: bool, leads: Mixture | None
) -> list[Ending]:
    setup, pool, sizes, endings = proposer.setup, proposer.pool, proposer.sizes, []
    entries, needed = explore(proposer, which, advance, brief, leads)
    alone = (needed == 0) & setup.is_large(pool)  # a clear fit has no rival that is worth finishing
    runs, source, _, scores = finish_best(setup, pool, entries, sizes, brief | alone)
    found = judged(setup, pool, runs, source, scores)
    listed, count = (scores > -np.inf) | ~runs.succeeded, len(sizes)
    # The winner of a near tie has less than the most evidence, and it is the one that is reported.
    heights = np.where((scores > -np.inf) & ~found.spurious, runs.objective, -np.inf)
    chosen = entries.score[first_best(heights, source, count)]
    agreeing = entries.agreeing(np.maximum(chosen, entries.tops(count) - NEAR_TIE))
    founded = entries.founded(count)
    for i in which:
        mine, settled = source == i, bool(agreeing[i] >= needed[i])
        own = found.of(mine & listed, setup.real_slots(sizes[i]))
        aside = int((mine & ~listed).sum())
        endings.append(Ending(own, aside, settled, int(founded[i]), int(agreeing[i])))
    return endings


@single_threaded_blas()
def search_pool(
    setup: Setup,
    pool: Pool,
    advance: Advance = no_progress,
    brief: bool = False,
    leads: Mixture | None = None,
) -> list[Ending]:
    """Search every problem of a pool. If `brief`, each gets a few fresh starts and no rounds.

    `leads` has a promising start for each of some large problems, which is tried before any other.
    """
    setup = replace(setup, bounded=setup.options.floored, searches=max(setup.searches, 1))
    setup = for_racing(setup, pool) if setup.subsampled else setup
    (points, far), endings = points_of(setup, pool), dict[int, Ending]()
    for centred in np.unique(far):
        which = np.flatnonzero(far == centred)
        proposer = Proposer(replace(setup, centred=setup.centred or bool(centred)), pool, points)
        endings |= zip(
            which.tolist(), _endings(proposer, which, advance, brief, leads), strict=True
        )
    return [endings[i] for i in range(len(far))]
