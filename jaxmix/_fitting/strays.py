"""Find single rows that lie far from all the others, such as those with a mistyped value."""

from typing import NamedTuple

import numpy as np

from ..core._types import Params
from .arrays import row_chunks
from .density import log_joints
from .sample import Sample

MOST_ROWS, EXTREME_ROWS, SUSPECTS = 4000, 30, 3
# A stray's nearest neighbour is this many within-cluster SDs away, and two more for each sqrt(d).
FAR = 8


class Stray(NamedTuple):
    row: int
    cell: int  # the value that is farthest out
    component: int
    alone: bool  # whether it has that component to itself


def _extremity(values: np.ndarray, centre: np.ndarray, unit: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.nan_to_num(np.abs(values - centre) / unit)


def _inspected(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Rows spread through the sample, with its most extreme ones; and their extremity by cell."""
    counted = np.flatnonzero(sample.weights) if sample.weights is not None else None
    n = len(sample) if counted is None else len(counted)
    rows = np.arange(0, n, -(-n // MOST_ROWS))
    rows = rows if counted is None else counted[rows]
    some = np.sort(sample.values[rows], 0)
    filled, cells = np.maximum((~np.isnan(some)).sum(0) - 1, 0), np.arange(some.shape[1])
    low, centre, high = (some[(share * filled).astype(int), cells] for share in (0.02, 0.5, 0.98))
    unit = np.where(high > low, high - low, np.inf)
    if len(rows) < n:
        for chunk in row_chunks(*sample.values.shape):
            far = (_extremity(sample.values[chunk], centre, unit) > 2) & (
                sample.row_weights[chunk, None] > 0
            )
            if far.any():
                rows = np.union1d(rows, chunk.start + np.flatnonzero(far.any(1)))
                if len(rows) > 2 * MOST_ROWS:  # heavy tails: keep the first rows and the farthest
                    order = _extremity(sample.values[rows], centre, unit).max(1).argsort()
                    rows = np.sort(rows[np.r_[order[:MOST_ROWS], order[-MOST_ROWS // 2 :]]])
    return rows, _extremity(sample.values[rows], centre, unit)


def find_strays(sample: Sample, params: Params, floor: np.ndarray) -> list[Stray]:
    """`floor` is in the user's units, like the rest."""
    rows, extremity = _inspected(sample)
    values, (g, p) = sample.values[rows], params.covariances.shape[:2]
    joint = np.concatenate([part for _, part in log_joints(params, values)], 1)
    labels = joint.argmax(0)
    sizes = np.bincount(labels, minlength=g)
    suspects = np.r_[extremity.max(1).argsort()[-SUSPECTS:], joint.max(0).argsort()[:SUSPECTS]]
    suspects = np.union1d(suspects, np.flatnonzero(sizes[labels] == 1)[:EXTREME_ROWS])
    # The yardstick is measured without the suspects, which would stretch it to suit themselves.
    others = np.setdiff1d(np.arange(len(rows)), suspects)
    if len(others) < 2 * g + 10:
        return []
    seen = ~np.isnan(values)
    members = (labels[others] == np.arange(g)[:, None]).astype(float)
    means = members @ np.nan_to_num(values[others]) / np.maximum(members @ seen[others], 1)
    residuals = np.nan_to_num(values[others] - means[labels[others]]).reshape(-1, p)
    sd = np.sqrt((residuals**2).mean(0) + 12 * floor)
    whitener = None
    if len(others) > 5 * p + g and np.count_nonzero(params.covariances) > g * p:
        within = (residuals / sd).T @ (residuals / sd) / len(residuals)
        whitener = np.linalg.inv(np.linalg.cholesky(within + np.diag(12 * floor / sd**2 + 1e-9))).T
    strays = []
    for i in suspects:
        with np.errstate(over="ignore"):
            gaps = np.nan_to_num(values - values[i]).reshape(-1, p) / sd
            squares = ((gaps if whitener is None else gaps @ whitener) ** 2).reshape(len(rows), -1)
        if np.delete(squares.sum(1), i).min() > (FAR + 2 * np.sqrt(values.shape[1])) ** 2:
            alone = bool(sizes[labels[i]] == 1)
            strays.append(Stray(int(rows[i]), int(extremity[i].argmax()), int(labels[i]), alone))
    return strays
