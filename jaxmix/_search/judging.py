"""Judge where fits ended: their evidence, which are spurious, and which reached one maximum."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._arrays import pick, row_chunks
from .._core.matrices import diagonal_of
from .._core.seam.degeneracy import Candidates, Degeneracy
from .._core.seam.family import Family
from .._engine.blocks import map_arrays
from .._records.maxima import NEAR_TIE
from .._records.mixture import Flag, Mixture, Status
from .batch import Pool, Runs, Setup

SAME_EVIDENCE, FEWEST_ROWS = 0.02, 1e-3


def height_slack(tol: float) -> float:
    """A slow fit stops well short of its maximum, so objectives may differ by many times `tol`."""
    return min(max(1e3 * tol, 1e-9), max(10 * tol, 1e-5))


def effective_totals(pool: Pool, source: np.ndarray) -> np.ndarray:
    assert pool.resolution is not None
    return (pool.totals / pool.resolution.unit)[source]


def candidates(pool: Pool, runs: Runs, source: np.ndarray, which: np.ndarray) -> Candidates:
    runs, source = pick(runs, which), source[which]
    # A replicate may have lost a component altogether.
    rows = np.maximum(runs.shares * effective_totals(pool, source)[:, None], FEWEST_ROWS)
    return Candidates(runs.mixture, rows, runs.excess, pool.resolution_of(source))


def _judged(
    judge: Callable[[Degeneracy, Candidates], np.ndarray],
    setup: Setup,
    pool: Pool,
    runs: Runs,
    source: np.ndarray,
) -> np.ndarray:
    """Zero for a failed run. Most end at one of a few maxima, each of which is judged once."""
    sound, verdicts = np.flatnonzero(runs.sound), np.zeros(len(source))
    keys = source[sound] + 1j * runs.objective[sound].round(7)
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    first = sound[first]
    codes = np.array(pool.codes or [setup.options.covariance] * len(pool.totals))[source[first]]
    for code in dict.fromkeys(codes.tolist()):
        own, degeneracy = first[codes == code], setup.changed(covariance=code).family.degeneracy
        verdicts[own] = judge(degeneracy, candidates(pool, runs, source, own))
    verdicts[sound] = verdicts[first][copies]
    return verdicts


def on_floor(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, beneath: bool = False
) -> np.ndarray:
    return _judged(lambda own, fits: own.near_floor(fits, beneath), setup, pool, runs, source) > 0


def _discount(degeneracy: Degeneracy, raw: Flag, _: None, fits: Candidates) -> np.ndarray:
    return degeneracy.discount(fits, raw)


def evidence_of(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, *, raw: bool = False
) -> np.ndarray:
    """Each run's evidence, in working units; -inf where it failed.

    `raw` says that the runs come straight from the bounded two-product kernel.
    """

    def discounts(degeneracy: Degeneracy, fits: Candidates) -> np.ndarray:
        floats, places = 16 * setup.width * setup.family.cost.stored, np.arange(len(fits.rows))
        given = _discount, degeneracy, np.array(raw), None, places, fits
        return map_arrays(*given, floats, setup.on_device and not pool.codes)

    heights = np.where(runs.sound, runs.objective * effective_totals(pool, source), -np.inf)
    return heights - (not setup.layout.discrete and _judged(discounts, setup, pool, runs, source))


def degenerate(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """This judges a maximum alone, where there may be no other to rank it against."""
    return _judged(lambda own, fits: own.degenerate(fits), setup, pool, runs, source) > 0


def spurious_runs(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """By the caller's rule, if there is one."""
    rule = setup.options.spurious
    if isinstance(rule, str):
        return degenerate(setup, pool, runs, source)
    flags, sound = np.zeros(len(source), bool), runs.sound
    if rule is not None and sound.any():
        counts = runs.shares[sound] * pool.totals[source[sound], None]
        flags[sound] = setup.family.degeneracy.vetoed(pick(runs.mixture, sound), counts, rule)
    return flags


def first_best(scores: np.ndarray, source: np.ndarray, count: int, slack: float = 0) -> np.ndarray:
    """For each of `count` data sets, its first run within `slack` of its best, or -1."""
    tops, best = np.full(count, -np.inf), np.full(count, -1)
    np.maximum.at(tops, source, scores)
    near = np.flatnonzero((scores >= tops[source] - slack) & (scores > -np.inf))[::-1]
    best[source[near]] = near
    return best


def passed_over(
    setup: Setup, runs: Runs, source: np.ndarray, evidence: np.ndarray, doubted: np.ndarray
) -> np.ndarray:
    """Flags that leave the chosen run of each data set the highest unflagged.

    It is the one with the most evidence, or a higher one that nearly ties and is not in doubt.
    """
    best_by = partial(first_best, source=source, count=source.max(initial=0) + 1)
    heights, most = np.where(runs.sound, runs.objective, 0), evidence[best_by(evidence)][source]
    tied = (evidence > -np.inf) & (evidence >= most - np.where(doubted, 0, NEAR_TIE))
    chosen = best_by(np.where(tied, heights, -np.inf))[source]
    gaps = heights - heights[chosen]
    alike = np.abs(gaps) <= height_slack(setup.options.tol)
    alike &= evidence >= evidence[chosen] - SAME_EVIDENCE
    return runs.sound & ~alike & (doubted | (gaps > 0))


def flagged(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, evidence: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The runs that are passed over, and those in doubt for themselves. None at -inf is judged."""
    judged = np.ones(len(source), bool) if evidence is None else evidence > -np.inf
    doubted = np.zeros(len(source), bool)
    doubted[judged] = spurious_runs(setup, pool, pick(runs, judged), source[judged])
    if not setup.options.ranked:
        return doubted, doubted
    evidence = evidence_of(setup, pool, runs, source) if evidence is None else evidence
    return passed_over(setup, runs, source, evidence, doubted), doubted


def maxima_of(
    family: Family, runs: Runs, groups: np.ndarray, which: np.ndarray, slack: np.ndarray | float
) -> np.ndarray:
    """For each of some runs, the highest of its group that ended where it did; for others, itself.

    Symmetric data have distinct maxima of one height, so the means must agree too.
    """
    leaders, slack = np.arange(len(groups)), np.broadcast_to(slack, len(groups))
    heights = runs.objective - 1e-9 * (runs.status != Status.CONVERGED)
    waiting = np.flatnonzero(which)
    waiting = waiting[np.lexsort((-heights[waiting], groups[waiting]))]
    while len(waiting) > 1:
        apart = (np.diff(groups[waiting]) != 0) | (-np.diff(heights[waiting]) > slack[waiting[1:]])
        tops = waiting[np.maximum.accumulate(np.arange(len(waiting)) * np.r_[True, apart])]
        means = runs.mixture.means
        alike = (heights[tops] == heights[waiting]) & (means[tops] == means[waiting]).all((1, 2))
        alike |= tops == waiting
        close = np.flatnonzero(~alike & (heights[tops] - heights[waiting] <= slack[waiting]))
        for some in row_chunks(len(close), runs.shares.shape[1] * runs.mixture.means[0].size):
            pairs = (pick(runs.mixture, each[close[some]]) for each in (tops, waiting))
            alike[close[some]] = _have_like_means(family, *pairs)
        leaders[waiting[alike]], waiting = tops[alike], waiting[~alike]
    return leaders


def _have_like_means(family: Family, first: Mixture, second: Mixture) -> np.ndarray:
    """Whether, in each pair of fits, every cluster of either has its like in the other."""
    (shares, means, spreads), others = family.moments(first), family.moments(second).means
    sd = np.sqrt(np.tile(diagonal_of(spreads), family.layout.e))
    alike = (np.abs(others[:, :, None] - means[:, None]) < 0.25 * sd[:, None]).all(-1)
    return ((alike.any(1) & alike.any(2)) | (shares == 0)).all(1)
