"""The runs of a pool's searches.

New starts race against them, and are stopped if they fall behind.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import concatenate, pick
from ..._records.maxima import NEAR_TIE
from ..._records.mixture import Mixture, Status
from ..batch import Pool, Runs, Setup, run_fits
from ..converge import extended
from ..judging import (
    degenerate,
    effective_totals,
    evidence_of,
    first_best,
    spurious_runs,
    with_discounts,
)

# A run is stopped if it falls the first of these behind in log-likelihood. Two runs agree if they
# are within the second.
MARGIN, AGREEMENT = 8.0, 0.5
# A race needs only rough log-likelihoods. A run stops when a step gains less than the first in all,
# or the second for each row.
SETTLED_GAIN, LOOSEST_TOL, MOST_STEPS = 5e-3, 1e-5, 200
# With this many columns a step is costly enough that the runs are inspected after every few steps.
WATCHED_COLUMNS, LAP_STEPS = 24, 12
# This is taken from the score of a run that the caller's rule flags, so that it ranks below all
# others.
VETO = 1e12
# The runs within this of the best evidence show how small a good fit's discount can be.
GOOD_FITS = 25


class Entries(NamedTuple):
    """The runs of a pool's searches, with an entry for each in every field."""

    runs: Runs
    source: np.ndarray
    lineage: np.ndarray  # the fresh start that it descends from
    score: np.ndarray  # the evidence, or -inf for a run that failed or was set aside

    def best(self, count: int, among: np.ndarray | bool = True) -> np.ndarray:
        """Each problem's best run, or -1. Rounding does not choose among those that tie."""
        return first_best(np.where(among, self.score, -np.inf), self.source, count, 1e-4)

    def tops(self, count: int) -> np.ndarray:
        """Each problem's best score, or -inf."""
        return np.r_[self.score, -np.inf][self.best(count)]

    def founded(self, count: int, among: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """The number of lineages that each problem has, among some of the runs."""
        pairs = np.unique(self.lineage[among] * count + self.source[among])
        return np.bincount(pairs % count, None, count)

    def agreeing(self, scores: np.ndarray) -> np.ndarray:
        """How many lineages of each problem have done as well as its entry of `scores`."""
        return self.founded(len(scores), self.score > scores[self.source] - AGREEMENT)

    def reaching_chosen(self, count: int) -> np.ndarray:
        """How many lineages agree with the run that would be chosen, which may win a near tie."""
        tied = self.score >= self.tops(count)[self.source] - NEAR_TIE
        heights = np.where(tied & (self.score > -np.inf), self.runs.objective, -np.inf)
        return self.agreeing(self.score[first_best(heights, self.source, count)])

    def contested(self, count: int, reach: float) -> np.ndarray:
        """Whether each problem has another maximum within reach of its best."""
        gaps = self.tops(count)[self.source] - np.where(self.score > -np.inf, self.score, np.nan)
        return np.bincount(self.source, (gaps > AGREEMENT) & (gaps < reach), count) > 0


def racing_steps(setup: Setup) -> int:
    """The steps that a run may take in a round. It has the rest of `max_iter` to finish in."""
    return min(MOST_STEPS, -(-setup.options.max_iter // 2))


def for_racing(setup: Setup, pool: Pool) -> Setup:
    """The setup with a loose tolerance, which gives log-likelihoods well enough to rank them."""
    tol = LOOSEST_TOL if setup.is_large(pool) else min(LOOSEST_TOL, SETTLED_GAIN / pool.rows)
    return setup.changed(tol=max(setup.options.tol, tol))


def are_collapsing(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """Flag unconverged, degenerate runs that have a component with at most p rows.

    Its covariance is becoming singular, and EM would take hundreds of steps to get there.
    """
    rows = np.where(runs.mixture.proportions > 0, runs.shares, np.inf).min(1)
    doomed = rows * effective_totals(pool, source) <= setup.layout.p * (not setup.family.diagonal)
    doomed &= runs.status == Status.ITERATION_LIMIT
    return degenerate(setup, pool, runs, source, doomed) if doomed.any() else doomed


def _lap(
    setup: Setup, pool: Pool, starts: Mixture, source: np.ndarray, steps: int, cutoffs: np.ndarray
) -> Runs:
    rough = for_racing(setup, pool).changed(max_iter=steps)
    return run_fits(rough, pool, starts, source, cutoffs=cutoffs / effective_totals(pool, source))


def race(
    setup: Setup,
    pool: Pool,
    starts: Mixture,
    source: np.ndarray,
    steps: int,
    cutoffs: np.ndarray | float,
) -> Runs:
    """Run some starts. A run ends early if it is collapsing, or cannot reach its cutoff log-
    likelihood.
    """
    watched = setup.layout.p >= WATCHED_COLUMNS and not setup.family.diagonal
    lap = min(steps, LAP_STEPS) if watched else steps
    cutoffs = np.broadcast_to(cutoffs, len(source))
    runs = _lap(setup, pool, starts, source, lap, cutoffs)
    going = (runs.status == Status.ITERATION_LIMIT) & (runs.n_iter >= lap) & (lap < steps)
    if going.any() and (going := going & ~are_collapsing(setup, pool, runs, source)).any():
        rest = pick((runs.mixture, source), going)
        runs = extended(runs, going, race(setup, pool, *rest, steps - lap, cutoffs[going]))
    return runs


def scored(setup: Setup, pool: Pool, entries: Entries, rough: bool) -> Entries:
    """Work out the score of each entry whose score is NaN."""
    (runs, source, _, score), wanted = entries, np.isnan(entries.score)
    runs = with_discounts(setup, pool, runs, source, wanted | ~np.isnan(runs.discount), rough)
    vetoed = not setup.options.ranked and spurious_runs(setup, pool, runs, source, wanted)
    score = np.where(wanted, evidence_of(pool, runs, source) - VETO * vetoed, score)
    return entries._replace(runs=runs, score=score)


def entered(
    setup: Setup,
    pool: Pool,
    runs: Runs,
    source: np.ndarray,
    lineage: np.ndarray,
    cutoffs: np.ndarray,
    *earlier: Entries,
) -> Entries:
    """Add new runs to the `earlier` entries, and score those that reached their cutoffs.

    A collapsing run is scored only if its problem has no other.
    """
    high = runs.succeeded & (runs.objective * effective_totals(pool, source) >= cutoffs)
    others = high & ~are_collapsing(setup, pool, runs, source)
    high = others | (high & (cutoffs == -np.inf) & (np.bincount(source, others)[source] == 0))
    new = Entries(runs, source, lineage, np.where(high, np.nan, -np.inf))
    return scored(setup, pool, concatenate([*earlier, new]), rough=True)


def rests_on_floor(runs: Runs) -> np.ndarray:
    """Flag runs that owe their likelihood to the floor, and so are no yardstick for other runs."""
    return runs.excess.sum(1) > 0.5


def cutoffs_from(pool: Pool, entries: Entries, rivals: np.ndarray) -> np.ndarray:
    """The log-likelihood below which a run is most unlikely to beat each rival by its evidence."""
    runs, source, _, score = entries
    valid, least = score > -VETO / 2, np.full(len(pool.totals), np.inf)
    heights = np.where(valid, runs.objective, 0) * effective_totals(pool, source)
    discounts = np.where(rests_on_floor(runs), 0, heights - score)
    near = valid & (score > entries.tops(len(least))[source] - GOOD_FITS)
    np.minimum.at(least, source[near], discounts[near])
    rivals = np.where((rivals >= 0) & valid[rivals], rivals, -1)
    return np.r_[np.where(valid, score, 0) + least[source] - MARGIN, -np.inf][rivals]
