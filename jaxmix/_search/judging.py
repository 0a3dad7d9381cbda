"""Judge where fits ended: their evidence, and which of them are spurious."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._arrays import pick
from .._core.family import Family
from .._core.guard import Candidates
from .._core.matrices import diagonal_of
from .._records.mixture import Mixture
from .batch import Pool, Runs, Setup

SAME_EVIDENCE, FEWEST_ROWS = 0.02, 1e-3


def height_slack(tol: float) -> float:
    """A slow fit stops well short of its maximum, so objectives may differ by many times `tol`."""
    return min(max(1e3 * tol, 1e-9), max(10 * tol, 1e-5))


def effective_totals(pool: Pool, source: np.ndarray) -> np.ndarray:
    return pool.totals[source] / pool.grain_of(source).unit


def candidates(pool: Pool, runs: Runs, source: np.ndarray, which: np.ndarray) -> Candidates:
    runs, source = pick(runs, which), source[which]
    # A replicate may have lost a component altogether.
    rows = np.maximum(runs.shares * effective_totals(pool, source)[:, None], FEWEST_ROWS)
    return Candidates(runs.mixture, rows, runs.unused, pool.grain_of(source))


def on_floor(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, beneath: bool = False
) -> np.ndarray:
    flags, sound = np.zeros(len(source), bool), runs.sound
    if sound.any():
        flags[sound] = setup.family.guard.near_floor(candidates(pool, runs, source, sound), beneath)
    return flags


def _judged(
    judge: Callable[[Candidates], np.ndarray], pool: Pool, runs: Runs, source: np.ndarray
) -> np.ndarray:
    """For each sound run. Most end at one of a few maxima, each of which is judged once."""
    sound = np.flatnonzero(runs.sound)
    keys = source[sound] + 1j * runs.objective[sound].round(7)
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    return judge(candidates(pool, runs, source, sound[first]))[copies] if len(sound) else sound


def weigh(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, *, raw: bool = False
) -> np.ndarray:
    """Each run's evidence, in working units; -inf where it failed.

    `raw` says that the runs come straight from the bounded two-product kernel.
    """
    evidence = np.where(runs.sound, runs.objective * effective_totals(pool, source), -np.inf)
    evidence[runs.sound] -= _judged(
        partial(setup.family.guard.discount, raw=raw), pool, runs, source
    )
    return evidence


def needles(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """This judges a maximum alone, where there may be no other to rank it against."""
    flags = np.zeros(len(source), bool)
    flags[runs.sound] = _judged(setup.family.guard.needles, pool, runs, source)
    return flags


def spurious_runs(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """By the caller's rule, if there is one."""
    rule, flags, sound = setup.options.spurious, np.zeros(len(source), bool), runs.sound
    if isinstance(rule, str):
        return needles(setup, pool, runs, source)
    if rule is not None:
        counts = runs.shares[sound] * pool.totals[source[sound], None]
        flags[sound] = setup.family.guard.vetoed(pick(runs.mixture, sound), counts, rule)
    return flags


def passed_over(setup: Setup, runs: Runs, evidence: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    """Flags that leave the run with the most evidence, on the last axis, the highest unflagged."""
    best = evidence.argmax(-1)[..., None]
    heights = np.where(runs.sound, runs.objective, 0)
    gap = heights - np.take_along_axis(heights, best, -1)
    alike = np.abs(gap) <= height_slack(setup.options.tol)
    alike &= evidence >= np.take_along_axis(evidence, best, -1) - SAME_EVIDENCE
    return runs.sound & ~alike & (doubted | (gap > 0))


def with_like_means(
    family: Family, mixture: Mixture, leader: int, others: np.ndarray
) -> np.ndarray:
    """Symmetric data have distinct maxima of one height, so the means must agree too."""
    _, means, spreads = family.cloud(pick(mixture, leader))
    sd = np.sqrt(np.tile(diagonal_of(spreads), family.e))
    gaps = np.abs((mixture.means[others][:, : len(means), None] - means) / sd).max(-1)
    return others[np.maximum(gaps.min(1).max(1), gaps.min(2).max(1)) < 0.25]
