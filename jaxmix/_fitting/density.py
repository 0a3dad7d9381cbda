"""Densities and posteriors on the host.

Looking at a finished fit is a single pass over the rows, for which compiling would cost more than
it saves. Rows are taken a chunk at a time.
"""

from collections.abc import Iterator

import numpy as np

from ..core._types import Params
from .arrays import row_chunks


def log_densities(params: Params, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Chunks of rows and their (g, rows) log densities. NaN marks an absent cell."""
    g, p = params.covariances.shape[:2]
    unit = np.sqrt(np.diagonal(params.covariances, 0, 1, 2))[:, None, :]
    diagonal = np.count_nonzero(params.covariances) == g * p
    whitener, log_dets = 1 / unit.mT, 2 * np.log(unit[:, 0]).sum(1)
    if not diagonal:
        root = np.linalg.cholesky(params.covariances / unit / unit.mT)
        whitener = np.linalg.inv(root) / unit
        log_dets += 2 * np.log(np.diagonal(root, 0, 1, 2)).sum(1)
    constant = log_dets[:, None] + p * np.log(2 * np.pi)
    means = params.means.reshape(g, -1, p, 1)
    if means[0].size != values.shape[1]:  # a one-way design, with another number of replicates
        means = means[:, :1]
    for rows in row_chunks(len(values), g * values.shape[1]):
        cells = np.ascontiguousarray(values[rows].T, float).reshape(-1, p, len(values[rows]))
        present = ~np.isnan(cells[:, 0])
        offsets = cells - means if present.all() else np.where(present[:, None], cells - means, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            whitened = whitener[:, None] * offsets if diagonal else whitener[:, None] @ offsets
            distances = np.einsum("gepn,gepn->gn", whitened, whitened)
        # A row too far away for float64 gets a vanishing density rather than a NaN.
        yield rows, -0.5 * (constant * present.sum(0) + np.fmin(distances, 1e308))


def log_joints(
    params: Params,
    values: np.ndarray,
    priors: np.ndarray | None = None,
    labels: np.ndarray | None = None,
    separate: bool = False,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Chunks of log(prior * density), with classified rows confined to their components."""
    for rows, densities in log_densities(params, values):
        with np.errstate(divide="ignore"):
            shares = params.proportions[:, None] if priors is None else priors[rows].T
            joint = densities + np.log(shares)
        if labels is not None:
            own = labels[rows] == np.arange(len(joint))[:, None]
            confined = np.where(own, densities if separate else joint, -np.inf)
            joint = np.where(labels[rows] < 0, joint, confined)
        yield rows, joint


def normalised(joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Posteriors (g, rows) and log totals (rows,)."""
    top = joint.max(0)
    scaled = np.exp(joint - top)
    total = scaled.sum(0)
    return scaled / total, top + np.log(total)


Joints = Iterator[tuple[slice, np.ndarray]]


def posteriors(joints: Joints, n: int, g: int) -> np.ndarray:
    result = np.empty((n, g))
    for rows, joint in joints:
        result[rows] = normalised(joint)[0].T
    return result


def log_totals(joints: Joints, n: int) -> np.ndarray:
    result = np.empty(n)
    for rows, joint in joints:
        result[rows] = normalised(joint)[1]
    return result


def likeliest(joints: Joints, n: int) -> np.ndarray:
    result = np.empty(n, np.intp)
    for rows, joint in joints:
        result[rows] = joint.argmax(0)
    return result
