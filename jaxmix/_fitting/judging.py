"""Judge where fits ended: their evidence, and which of them are spurious."""

import numpy as np

from .batch import Pool, Runs, Setup, pick
from .bounds import TOUCHING, below, floors_of, log_dets
from .evidence import Discount, Fitted, discount
from .spurious import flag_spurious, positive_definite

# Fits to discount at a time, in entries of their covariances.
ENTRIES_AT_A_TIME = 1 << 20
SAME_EVIDENCE, FEWEST_ROWS = 0.02, 1e-3
# A needle has fewer rows than this and two a column, and somewhere this share of others' variance.
FEW_ROWS, THIN = 26, 0.04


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
        flags[sound] = below(
            runs.params.covariances, factor * floors, setup.options.family.diagonal
        ).any(1)
    return flags


def beneath_floor(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    return _touching(setup, pool, runs, source, 1 / TOUCHING)


def on_floor(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    return _touching(setup, pool, runs, source, TOUCHING)


def _fitted(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, raw: bool) -> Fitted:
    # A replicate may have lost a component altogether.
    rows, grain = np.maximum(effective_rows(pool, runs, source), FEWEST_ROWS), pool.grain_of(source)
    cells = rows * grain.cells[:, None]
    spent = grain.cells[:, None] if setup.layout.means == "free" else 1
    unused = np.zeros_like(rows) if runs.unused is None else runs.unused
    floors = _floors(setup, pool, runs, source, raw)
    freedom = np.maximum(cells - spent, 0)
    return Fitted(runs.params.covariances, rows, cells, freedom, floors, unused, grain.step)


def _distinct(runs: Runs, source: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Most starts end at one of a few maxima: a run for each, and which of those each run is."""
    keys = source[among] + 1j * runs.objective[among].round(7)
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    return among[first], copies


def weigh(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, *, raw: bool = False
) -> np.ndarray:
    """Each run's evidence, in working units; -inf where it failed.

    `raw` says that the runs come straight from the bounded two-product kernel.
    """
    evidence, sound = np.full(len(source), -np.inf), np.flatnonzero(runs.sound)
    first, copies = _distinct(runs, source, sound)
    totals = np.zeros(len(first))
    size = max(1, ENTRIES_AT_A_TIME // runs.params.covariances[0].size)
    for start in range(0, len(first), size):
        some = first[start : start + size]
        fitted = _fitted(setup, pool, pick(runs, some), source[some], raw)
        totals[start : start + size] = discount(fitted, setup.options.family).total
    evidence[sound] = runs.objective[sound] * effective_totals(pool, source[sound]) - totals[copies]
    return evidence


def _small_and_thin(covariances: np.ndarray, cells: np.ndarray, diagonal: bool) -> np.ndarray:
    """The components, (fits, g), that could be needles."""
    flags, (g, p) = np.zeros(cells.shape, bool), covariances.shape[1:3]
    fit, own = np.nonzero(cells < FEW_ROWS + 2 * (1 if diagonal else p))
    others = cells[fit] * (np.arange(g) != own[:, None])
    others /= others.sum(1, keepdims=True)
    if diagonal:
        variances = np.diagonal(covariances, 0, 2, 3)
        pooled = np.einsum("sg,sgp->sp", others, variances[fit])
        flags[fit, own] = (variances[fit, own] < THIN * pooled).any(1)
    else:
        pooled = np.einsum("sg,sgpq->spq", others, covariances[fit])
        flags[fit, own] = ~positive_definite(covariances[fit, own] - THIN * pooled)
    return flags


def _support(setup: Setup, i: int, means: np.ndarray, fitted: Fitted, cost: Discount) -> float:
    """What component i of one fit earns by standing apart from the one that it is most like."""
    (g, blocks, m), family, p = cost.credited.shape[:3], setup.options.family, setup.layout.p
    rows, cells, covariances = fitted.rows, fitted.cells, cost.credited
    share = rows[i] / (rows[i] + rows)
    gaps, each = (
        (means - means[i]).reshape(g, -1, blocks, m).swapaxes(1, 2),
        np.s_[:, None, None, None],
    )
    merged = share[each] * covariances[i] + (1 - share[each]) * covariances
    merged += (share * (1 - share))[each] * (gaps.mT @ gaps) / gaps.shape[2]
    apart, together = log_dets(covariances).sum(1), log_dets(merged).sum(1)
    gains = (cells[i] * (together - apart[i]) + cells * (together - apart)) / 2
    gains += rows[i] * np.log(share) + rows * np.log1p(-share)
    parameters = min(means.shape[1] + family.count(1, p), cells[i] * p) + 1
    charge = cost.looseness[i] + parameters / 2 * np.log(max(rows.sum(), np.e))
    return float(np.delete(gains, i).min() - charge)


def needles(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """Sound runs with a small, thin component that the evidence would rather merge away.

    This judges a maximum alone, where there may be no other to rank it against.
    """
    family, flags, sound = setup.options.family, np.zeros(len(source), bool), runs.sound
    if family.common or setup.options.n_components == 1 or not sound.any():
        return flags
    rows = np.maximum(effective_rows(pool, runs, source)[sound], FEWEST_ROWS)
    suspects = np.zeros(runs.shares.shape, bool)
    cells = rows * pool.grain_of(source[sound]).cells[:, None]
    suspects[sound] = _small_and_thin(runs.params.covariances[sound], cells, family.diagonal)
    # A replicate that has lost a component altogether is none the worse.
    suspects &= runs.params.proportions > 0
    doubted = np.flatnonzero(suspects.any(1))
    if len(doubted):
        first, copies = _distinct(runs, source, doubted)
        fitted = _fitted(setup, pool, pick(runs, first), source[first], False)
        records = runs.params.means[first], fitted, discount(fitted, family)
        verdicts = [
            any(
                _support(setup, int(i), *pick(records, k)) < 0
                for i in np.flatnonzero(suspects[run])
            )
            for k, run in enumerate(first)
        ]
        flags[doubted] = np.array(verdicts)[copies]
    return flags


def spurious_runs(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """By the caller's rule, if there is one."""
    rule = setup.options.spurious
    if isinstance(rule, str):
        return needles(setup, pool, runs, source)
    flags, sound = np.zeros(len(source), bool), runs.sound
    counts = runs.shares[sound] * pool.totals[source[sound], None]
    family = setup.options.family
    flags[sound] = flag_spurious(pick(runs.params, sound), counts, family, rule)
    return flags


def passed_over(setup: Setup, runs: Runs, evidence: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    """Flags that leave the run with the most evidence, on the last axis, the highest unflagged."""
    best = evidence.argmax(-1)[..., None]
    heights = np.where(runs.sound, runs.objective, 0)
    gap = heights - np.take_along_axis(heights, best, -1)
    alike = np.abs(gap) <= height_slack(setup.options.tol)
    alike &= evidence >= np.take_along_axis(evidence, best, -1) - SAME_EVIDENCE
    return runs.sound & ~alike & (doubted | (gap > 0))
