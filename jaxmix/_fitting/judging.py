"""Judge where fits ended: their evidence, and which of them are spurious."""

import numpy as np

from ..core._types import Params
from .batch import Pool, Runs, Setup, pick
from .bounds import TOUCHING, below, floors_of
from .evidence import Discount, Fitted, discount
from .spurious import SpuriousRule, suspect_components

# Fits to discount at a time, in entries of their covariances.
ENTRIES_AT_A_TIME = 1 << 20


def height_slack(tol: float) -> float:
    """A slow fit stops well short of its maximum, so objectives may differ by many times `tol`."""
    return min(max(1e3 * tol, 1e-9), max(10 * tol, 1e-5))


def effective_totals(pool: Pool, source: np.ndarray) -> np.ndarray:
    return pool.totals[source] / pool.grain_of(source).unit


def effective_rows(pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    return runs.shares * effective_totals(pool, source)[:, None]


def _floors(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, raw: bool = False
) -> np.ndarray:
    return floors_of(runs.params, pool.grain_of(source).floor, setup.options.family, not raw)


def _touching(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, factor: float
) -> np.ndarray:
    flags, sound = np.zeros(len(source), bool), runs.sound
    if sound.any():
        runs = pick(runs, sound)
        floors = _floors(setup, pool, runs, source[sound])
        flags[sound] = below(runs.params.covariances, factor * floors).any(1)
    return flags


def beneath_floor(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    return _touching(setup, pool, runs, source, 1 / TOUCHING)


def on_floor(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    return _touching(setup, pool, runs, source, TOUCHING)


def _fitted(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, raw: bool) -> Fitted:
    # A replicate may have lost a component altogether.
    rows, grain = np.maximum(effective_rows(pool, runs, source), 1e-3), pool.grain_of(source)
    cells = rows * grain.cells[:, None]
    spent = grain.cells[:, None] if setup.layout.means == "free" else 1
    unused = np.zeros_like(rows) if runs.unused is None else runs.unused
    floors = _floors(setup, pool, runs, source, raw)
    freedom = np.maximum(cells - spent, 0)
    return Fitted(runs.params.covariances, rows, cells, freedom, floors, unused, grain.step)


def weigh(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, *, raw: bool = False
) -> np.ndarray:
    """Each run's evidence, in working units; -inf where it failed.

    `raw` says that the runs come straight from the bounded two-product kernel.
    """
    evidence, sound = np.full(len(source), -np.inf), np.flatnonzero(runs.sound)
    # Most starts end at one of a few maxima, which need discounting only once.
    keys = source[sound] + 1j * runs.objective[sound].round(7)
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.zeros(len(first))
    size = max(1, ENTRIES_AT_A_TIME // runs.params.covariances[0].size)
    for start in range(0, len(first), size):
        some = sound[first[start : start + size]]
        fitted = _fitted(setup, pool, pick(runs, some), source[some], raw)
        totals[start : start + size] = discount(fitted, setup.options.family).total
    evidence[sound] = runs.objective[sound] * effective_totals(pool, source[sound]) - totals[copies]
    return evidence


def _support(setup: Setup, params: Params, fitted: Fitted, cost: Discount) -> np.ndarray:
    """What each component of one fit earns by standing apart from the one that it is most like."""
    (g, p), family = cost.credited.shape[:2], setup.options.family
    rows, cells, covariances = fitted.rows, fitted.cells, cost.credited
    parameters = np.minimum(params.means.shape[1] + family.count(1, p), cells * p) + 1
    support = -cost.looseness - parameters / 2 * np.log(max(rows.sum(), np.e))
    log_dets = np.linalg.slogdet(covariances)[1]
    for i in np.flatnonzero(rows < 10 * (p + 1)):
        share = (rows[i] / (rows[i] + rows))[:, None, None]
        gaps = (params.means - params.means[i]).reshape(g, -1, p)
        merged = share * covariances[i] + (1 - share) * covariances
        merged += share * (1 - share) * (gaps.mT @ gaps) / gaps.shape[1]
        merged = np.linalg.slogdet(merged * np.eye(p) if family.basis == "columns" else merged)[1]
        gain = (cells[i] * (merged - log_dets[i]) + cells * (merged - log_dets)) / 2
        gain += rows[i] * np.log(rows[i] / (rows[i] + rows)) + rows * np.log(
            rows / (rows[i] + rows)
        )
        support[i] += np.delete(gain, i).min()
    return support


def needles(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """Sound runs with a small, thin component that the evidence would rather merge away.

    This judges a maximum alone, where there may be no other to rank it against.
    """
    family, flags = setup.options.family, np.zeros(len(source), bool)
    sound = np.flatnonzero(runs.sound)
    rows = np.maximum(effective_rows(pool, pick(runs, sound), source[sound]), 1e-3)
    suspects = suspect_components(pick(runs.params, sound), rows, family, SpuriousRule())
    doubted, suspects = sound[suspects.any(1)], suspects[suspects.any(1)]
    if len(doubted):
        keys = source[doubted] + 1j * runs.objective[doubted].round(7)
        _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
        some = pick(runs, doubted[first])
        fitted = _fitted(setup, pool, some, source[doubted[first]], False)
        records = some.params, fitted, discount(fitted, family)
        support = np.stack([_support(setup, *pick(records, i)) for i in range(len(first))])
        flags[doubted] = (suspects[first] & (support < 0)).any(1)[copies]
    return flags


def spurious_runs(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """By the caller's rule, if there is one."""
    rule = setup.options.spurious
    if isinstance(rule, str):
        return needles(setup, pool, runs, source)
    flags, sound = np.zeros(len(source), bool), runs.sound
    counts = runs.shares[sound] * pool.totals[source[sound], None]
    family = setup.options.family
    flags[sound] = suspect_components(pick(runs.params, sound), counts, family, rule).any(1)
    return flags


def passed_over(setup: Setup, runs: Runs, evidence: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    """Flags that leave the run with the most evidence, on the last axis, the highest unflagged."""
    best = evidence.argmax(-1)[..., None]
    gap = np.where(runs.sound, runs.objective, 0) - np.take_along_axis(
        np.nan_to_num(runs.objective), best, -1
    )
    alike = np.abs(gap) <= height_slack(setup.options.tol)
    return runs.sound & ~alike & (doubted | (gap > 0))
