"""Repair each problem's best fit, by the splits and mergers that a review expects to gain.

Where clusters are well apart, a start goes wrong only by giving two of them one component and
another two. A few passes repair all of that, and show that there is nothing more to search for.
"""

import numpy as np

from ..._arrays import concatenate, pick, stack
from ..._records.mixture import Mixture
from ..batch import Pool, Setup, with_masked_components
from ..review.exchanges import Review, reviewed
from .entries import AGREEMENT, Entries, cutoffs_from, entered, race, racing_steps

# A repair ends when it stops gaining, or after so many passes and one more for each component.
FEWEST_PASSES = 5


def _review(setup: Setup, pool: Pool, entries: Entries, run: int) -> Review:
    index = entries.source[run]
    real = setup.real_slots(pool.sizes_in(setup)[index])
    own = setup.changed(covariance=pool.codes[index]) if pool.codes else setup
    found = reviewed(own, pool, index, pick(entries.runs.mixture, (run, real)))
    return found._replace(starts=[with_masked_components(stack([s]), real) for s in found.starts])


def repaired(
    setup: Setup, pool: Pool, entries: Entries, which: np.ndarray, lenient: bool
) -> tuple[Entries, np.ndarray]:
    """Return the entries with the new runs, and flag the marked problems that are still in doubt.

    If `lenient`, it is enough that no component hides two clusters, wherever any spare components
    lie.
    """
    # A review assumes that a component can take any shape, and any of the rows.
    if setup.options.constrained or setup.layout.panel:
        return entries, which
    count, clear = len(which), np.zeros(len(which), bool)
    due, untried = which & (entries.best(count) >= 0), dict[int, list[Mixture]]()
    for _ in range(FEWEST_PASSES + setup.options.n_components):
        best, before = entries.best(count), entries.tops(count)
        for i in np.flatnonzero(due).tolist():
            review = _review(setup, pool, entries, best[i])
            clear[i], untried[i] = review.clear or (lenient and review.complete), review.starts
        source = np.array([i for i, starts in untried.items() if starts])
        if not len(source):
            break
        starts = concatenate([untried[i].pop(0) for i in source])
        cutoffs, lineage = cutoffs_from(pool, entries, best[source]), entries.lineage[best[source]]
        runs = race(setup, pool, starts, source, racing_steps(setup), cutoffs)
        entries = entered(setup, pool, runs, source, lineage, cutoffs, entries)
        due = entries.tops(count) > before + AGREEMENT
    return entries, which & ~clear
