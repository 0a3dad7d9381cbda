"""Take fits to their maxima in full precision, whatever arithmetic they began in."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import overwritten, pick
from .._core.matrices import diagonal_of, is_diagonal
from .._core.model.degeneracy import TOLERATED_LOSS
from .._core.model.family import Family
from .._core.posteriors import likeliest, log_joints
from .._engine.distributed.processes import from_everyone
from .._engine.programs import Level
from .._progress import Advance, no_progress
from .._records.mixture import Data, Mixture, Status
from .batch import Pool, Runs, Setup, run_fits
from .judging import candidates, maxima_of, on_floor, spurious_runs

INSPECTED_ROWS = 4096
# Raw moments cannot lose a variance that is this share of the squared mean.
RESOLVED = 1e-9
# If fewer than this share of the fits need centred sums, their program is compiled with little
# optimisation.
RARE = 0.02
# The float32 runs to one maximum may stop this far short of it, for each row.
FLOAT32_SLACK = 3e-4
# When this share of a data set's starts fall through the floor, the data are the cause.
MANY_FALLEN = 0.25
# Discrete fits pause when a step gains less log-likelihood than the first of these. Those within
# the second of each other are then merged.
PAUSING_GAIN, MERGING_GAP = 1e-3, 0.1
FEWEST_ROWS_TO_PAUSE = 1000


def _hides_tight_cluster(family: Family, mixture: Mixture, data: Data) -> bool:
    """Whether a fit that seemed to collapse holds distinct rows too close for raw moments."""
    if not (diagonal_of(family.moments(mixture).spreads) > 0).all():
        return False
    stride = -(-len(data.weights) // INSPECTED_ROWS)
    kept = np.flatnonzero(np.asarray(data.weights)[::stride]) * stride
    values = np.asarray(data.values)[:, kept].T
    try:
        labels = likeliest(log_joints(family, mixture, values), len(values))
    except np.linalg.LinAlgError:
        return False
    for label in np.flatnonzero(np.bincount(labels) > family.p + 1):
        members = values[labels == label]
        width = np.fmax.reduce(members) - np.fmin.reduce(members)
        location = np.fmax.reduce(np.abs(members))
        if np.any((width > 1e-12 * location) & (width**2 * TOLERATED_LOSS < 10 * location**2)):
            return True
    return False


def _needs_centring(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """Flag the fits to redo with centred sums.

    Most collapses are real, and those must not cost a second program.
    """
    doubtful = np.zeros(len(source), bool)
    if runs.succeeded.any():
        doubtful[runs.succeeded] = setup.family.degeneracy.imprecise(
            pick(runs.mixture, runs.succeeded)
        )
    if doubtful.any() and not setup.bounded:
        doubtful &= ~spurious_runs(setup, pool, runs, source, doubtful)
    collapsed = runs.status == Status.COLLAPSED
    if setup.options.floored:  # raw moments may resolve all that lies above the floor
        least, means = pool.resolution_of(source).floor.min(1), runs.mixture.means
        collapsed &= ~(least > RESOLVED * (means**2).reshape(len(source), -1).max(1))
    for dataset in np.unique(source[collapsed]):
        mine = source == dataset
        suspects, data = np.flatnonzero(collapsed & mine), pool.member(dataset)
        tight = doubtful[mine].any() or any(
            _hides_tight_cluster(setup.family, pick(runs.mixture, i), data) for i in suspects[:16]
        )
        if any(from_everyone(partial(bool, tight))) if pool.is_sharded else tight:
            doubtful[suspects] = True
    return doubtful


def extended(runs: Runs, which: np.ndarray, more: Runs) -> Runs:
    """Replace some runs by their continuations, and add up their steps."""
    n_iter = more.n_iter + np.maximum(runs.n_iter[which], 0)
    return overwritten(runs, which, more._replace(n_iter=n_iter))


def _continued(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, which: np.ndarray) -> Runs:
    return extended(runs, which, run_fits(setup, pool, pick(runs.mixture, which), source[which]))


def _in_full_precision(
    setup: Setup, pool: Pool, starts: Mixture, runs: Runs, source: np.ndarray
) -> Runs:
    """Continue one run from each end point of a float32 search.

    The others there share its result.
    """
    leaders = maxima_of(setup.family, runs, source, runs.status == Status.CONVERGED, FLOAT32_SLACK)
    # What failed in float32 may be sound in float64, so it starts again.
    runs = runs._replace(
        mixture=overwritten(runs.mixture, ~runs.succeeded, pick(starts, ~runs.succeeded))
    )
    return pick(_continued(setup, pool, runs, source, np.unique(leaders)), leaders)


def _needs_floor(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, insist: bool
) -> np.ndarray:
    """Flag the fits to redo under the floor. A fit that is merely degenerate is not worth a
    program.
    """
    beneath = on_floor(setup, pool, runs, source, beneath=True)
    fallen = beneath | (runs.status == Status.COLLAPSED)
    if not fallen.any():
        return fallen
    mixture, rows, *_ = candidates(pool, runs, source, fallen)
    spreads = np.nan_to_num(setup.family.moments(mixture).spreads, posinf=0, neginf=0)
    if setup.layout.predictors:
        spreads = spreads[..., : setup.layout.p, : setup.layout.p]
    thinnest = (
        (spreads[..., 0] if is_diagonal(spreads) else np.linalg.eigvalsh(spreads)).min(2).argmin(1)
    )
    needed = np.zeros_like(fallen)
    needed[fallen] = rows[np.arange(len(rows)), thinnest] >= 3 * (setup.layout.p + 1)
    if insist:  # a start that fell at its first step does not show which component did
        needed &= beneath | (runs.n_iter > 1)
    needed |= beneath & ~spurious_runs(setup, pool, runs, source, beneath)
    if insist:
        share = np.bincount(source, fallen)[source] / np.bincount(source)[source]
        needed |= fallen & (share >= MANY_FALLEN)
    return needed


def under_floor(
    setup: Setup,
    pool: Pool,
    runs: Runs,
    source: np.ndarray,
    which: np.ndarray,
    recheck: bool = True,
) -> Runs:
    """Continue the marked runs with the step that respects the floor."""
    lifted = setup.family.degeneracy.lifted(candidates(pool, runs, source, which), setup.centred)
    setup = replace(setup, bounded=True).changed(dtype="float64").padded(pool)
    more = converge(setup, pool, lifted, source[which], recheck=recheck)
    return extended(runs, which, more)


def converge(
    setup: Setup,
    pool: Pool,
    starts: Mixture,
    source: np.ndarray,
    advance: Advance = no_progress,
    *,
    recheck: bool = True,
    cutoffs: np.ndarray | float = -np.inf,
) -> Runs:
    """Run each start to its end, and finish in float64.

    With `recheck`, fits that the fast kernel could not resolve go on with centred sums. Fits
    that fall through the floor go on with the bounded step, which the others need not pay for.
    """
    runs = run_fits(setup, pool, starts, source, advance, cutoffs=cutoffs)
    if setup.options.dtype != "float64":
        setup = setup.changed(dtype="float64")
        runs = _in_full_precision(setup, pool, starts, runs, source)
    if recheck and not setup.centred:
        doubtful = _needs_centring(setup, pool, runs, source)
        if doubtful.any():
            level = Level.BRIEF if doubtful.mean() < RARE else setup.level
            centred = replace(setup, centred=True, level=level)
            runs = _continued(centred, pool, runs, source, doubtful)
    if setup.options.floored and not setup.bounded:
        fallen = _needs_floor(setup, pool, runs, source, insist=recheck)
        if fallen.any():
            runs = under_floor(setup, pool, runs, source, fallen, recheck)
    return runs


def converge_together(
    setup: Setup, pool: Pool, starts: Mixture, source: np.ndarray, advance: Advance
) -> Runs:
    """Do as `converge` does, for many starts.

    On discrete rows most of the steps go into a slow approach. So the runs pause near their ends,
    and of those that have met only one goes on.
    """
    options, total = setup.options, float(pool.totals.max())
    plain = options.method == "em" and options.dtype == "float64" and options.accelerate
    worthwhile = pool.rows >= FEWEST_ROWS_TO_PAUSE and len(source) > len(pool.totals)
    pausing = PAUSING_GAIN / max(total, pool.rows)
    if not (setup.layout.discrete and plain and worthwhile and options.tol < pausing):
        return converge(setup, pool, starts, source, advance)
    runs = run_fits(setup.changed(tol=pausing), pool, starts, source, advance)
    paused = runs.status == Status.CONVERGED
    leaders = maxima_of(setup.family, runs, source, paused, pausing * MERGING_GAP / PAUSING_GAIN)
    going = np.unique(leaders[paused])
    return pick(_continued(setup, pool, runs, source, going), leaders) if len(going) else runs
