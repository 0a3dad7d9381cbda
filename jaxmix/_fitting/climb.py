"""Take fits to their maxima in full precision, whatever arithmetic they set out in."""

from dataclasses import replace

import numpy as np

from .._progress import Advance, no_progress
from ..core._types import Data, Params, Status
from .batch import Pool, Runs, Setup, overwritten, pick, run_fits
from .bounds import floors_of
from .density import likeliest, log_joints
from .judging import beneath_floor, effective_rows, spurious_runs

# Ulps that the two-product kernel may lose before centred sums take over. The error in the
# log-likelihood of a row is then about a tenth of the default tolerance.
TOLERATED_LOSS = 1e5
INSPECTED_ROWS = 4096
# When this share of a data set's starts fall through the floor, the data are the cause.
MANY_FALLEN = 0.25


def precision_loss(params: Params) -> np.ndarray:
    """About how many ulps raw second moments lose, for each of a stack of sound fits."""
    p = params.covariances.shape[-1]
    variances = np.diagonal(params.covariances, 0, -2, -1)
    unit = np.sqrt(variances)[..., None]
    inflation = np.diagonal(np.linalg.inv(params.covariances / unit / unit.mT), 0, -2, -1)
    offsets = (params.means**2).reshape(*variances.shape[:-1], -1, p).max(-2)
    return (offsets / variances * inflation).sum(-1).max(-1)


def _hides_tight_cluster(params: Params, data: Data) -> bool:
    """Whether a fit that seemed to collapse holds distinct rows too close for raw moments."""
    p = params.covariances.shape[-1]
    if not (np.diagonal(params.covariances, 0, 1, 2) > 0).all():
        return False
    stride = -(-len(data.weights) // INSPECTED_ROWS)
    kept = np.flatnonzero(np.asarray(data.weights)[::stride]) * stride
    values = np.asarray(data.values)[:, kept].T
    if data.present is not None:
        values = np.where(np.repeat(np.asarray(data.present)[:, kept].T, p, 1) > 0, values, np.nan)
    try:
        labels = likeliest(log_joints(params, values), len(values))
    except np.linalg.LinAlgError:
        return False
    for label in np.flatnonzero(np.bincount(labels) > p + 1):
        members = values[labels == label]
        width = np.fmax.reduce(members) - np.fmin.reduce(members)
        location = np.fmax.reduce(np.abs(members))
        if np.any((width > 1e-12 * location) & (width**2 * TOLERATED_LOSS < 10 * location**2)):
            return True
    return False


def _needs_centring(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """The fits to redo. Most collapses are real, and those must not cost a second program."""
    doubtful = np.zeros(len(source), bool)
    if runs.sound.any():
        doubtful[runs.sound] = precision_loss(pick(runs.params, runs.sound)) > TOLERATED_LOSS
    if doubtful.any() and not setup.bounded:
        doubtful[doubtful] = ~spurious_runs(setup, pool, pick(runs, doubtful), source[doubtful])
    collapsed = runs.status == Status.COLLAPSED
    for dataset in np.unique(source[collapsed]):
        mine = source == dataset
        suspects, data = np.flatnonzero(collapsed & mine), pool.member(dataset)
        if doubtful[mine].any() or any(
            _hides_tight_cluster(pick(runs.params, i), data) for i in suspects[:16]
        ):
            doubtful[suspects] = True
    return doubtful


def extended(runs: Runs, which: np.ndarray, more: Runs) -> Runs:
    n_iter = more.n_iter + np.maximum(runs.n_iter[which], 0)
    return overwritten(runs, which, more._replace(n_iter=n_iter))


def _continued(setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, which: np.ndarray) -> Runs:
    return extended(runs, which, run_fits(setup, pool, pick(runs.params, which), source[which]))


def _needs_floor(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, insist: bool
) -> np.ndarray:
    """The fits to redo under the floor. A mere needle must not cost a second program."""
    beneath = beneath_floor(setup, pool, runs, source)
    fallen = beneath | (runs.status == Status.COLLAPSED)
    if not fallen.any():
        return fallen
    covariances = np.nan_to_num(runs.params.covariances[fallen], posinf=0, neginf=0)
    thinnest = np.linalg.eigvalsh(covariances)[..., 0].argmin(1)
    rows = effective_rows(pool, pick(runs, fallen), source[fallen])
    needed = np.zeros_like(fallen)
    needed[fallen] = rows[np.arange(len(rows)), thinnest] >= 3 * (setup.layout.p + 1)
    if insist:  # a start that fell at its first step does not show which component did
        needed &= beneath | (runs.n_iter > 1)
    if beneath.any():
        needed[beneath] |= ~spurious_runs(setup, pool, pick(runs, beneath), source[beneath])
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
    """The runs, with those marked taken on from where they ended by the bounded step."""
    params = pick(runs.params, which)
    floors = floors_of(
        params, pool.grain_of(source[which]).floor, setup.options.family, setup.centred
    )
    lifted = params.covariances + floors[..., None] * np.eye(setup.layout.p)
    setup = replace(setup, bounded=True).changed(dtype="float64")
    more = climb(setup, pool, params._replace(covariances=lifted), source[which], recheck=recheck)
    return extended(runs, which, more)


def climb(
    setup: Setup,
    pool: Pool,
    starts: Params,
    source: np.ndarray,
    advance: Advance = no_progress,
    *,
    recheck: bool = True,
) -> Runs:
    """Run each start to its end, and finish in float64.

    With `recheck`, fits that the fast kernel could not resolve go on with centred sums. Fits
    that fall through the floor go on with the bounded step, which the others need not pay for.
    """
    runs = run_fits(setup, pool, starts, source, advance)
    if setup.options.dtype != "float64":
        setup = setup.changed(dtype="float64")
        # What failed in float32 may be sound in float64, so it starts again.
        resumed = overwritten(runs.params, ~runs.sound, pick(starts, ~runs.sound))
        runs = _continued(
            setup, pool, runs._replace(params=resumed), source, np.arange(len(source))
        )
    if recheck and not setup.centred:
        doubtful = _needs_centring(setup, pool, runs, source)
        if doubtful.any():
            runs = _continued(replace(setup, centred=True), pool, runs, source, doubtful)
    if setup.options.floored and not setup.bounded:
        fallen = _needs_floor(setup, pool, runs, source, insist=recheck)
        if fallen.any():
            runs = under_floor(setup, pool, runs, source, fallen, recheck)
    return runs
