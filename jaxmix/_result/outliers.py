"""Find single rows that lie far from all the others, such as those with a mistyped value."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._arrays import pick, row_chunks
from .._core.model.family import Family
from .._core.posteriors import likeliest, log_joints
from .._records.mixture import Mixture
from .._records.sample import Sample

MOST_ROWS, ODD_ROWS, SUSPECTS, MOST_WORK = 2000, 200, 4, 3e7
# A stray's nearest neighbour is this many within-cluster SDs away, and two more for each sqrt(d).
FAR = 8


class Outlier(NamedTuple):
    row: int
    cell: int  # the value that is farthest out
    component: int
    alone: bool  # whether it has that component to itself


def _extremity_beside(typical: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function for how far out each cell lies, beside the range of the typical rows."""
    ordered, cells = np.sort(typical, 0), np.arange(typical.shape[1])
    filled = np.maximum((~np.isnan(ordered)).sum(0) - 1, 0)
    low, centre, high = (ordered[(at * filled).astype(int), cells] for at in (0.02, 0.5, 0.98))
    unit = np.where(high > low, high - low, np.inf)

    def extremity(values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.nan_to_num(np.abs(values - centre) / unit)

    return extremity


def _highest(scores: Iterable[tuple[slice, np.ndarray]], weights: np.ndarray) -> np.ndarray:
    """The rows that score highest, in order, from chunks of scores. A weightless row is absent."""
    rows, best, bar = np.zeros(0, int), np.zeros(0), -np.inf
    for some, score in scores:
        new = np.flatnonzero((score > bar) & (weights[some] > 0))
        rows, best = np.r_[rows, some.start + new], np.r_[best, score[new]]
        order = np.argsort(-best, kind="stable")[:ODD_ROWS]
        rows, best = rows[order], best[order]
        bar = best[-1] if len(best) == ODD_ROWS else bar
    return rows


def find_outliers(
    sample: Sample, family: Family, mixture: Mixture, floor: np.ndarray, columns: np.ndarray | None
) -> list[Outlier]:
    """Find outliers in some columns, or in all. Everything is in the user's units, `floor` too."""
    everything = sample.values if columns is None else sample.values[:, columns]
    weights, n, g, p = sample.row_weights, len(sample), len(mixture.proportions), len(floor)
    counted = range(n) if sample.weights is None else np.flatnonzero(weights)
    spread = np.asarray(counted[:: -(-len(counted) // MOST_ROWS)])
    extremity_of, chunks = _extremity_beside(everything[spread]), row_chunks(*everything.shape)
    oddest = [_highest(((c, extremity_of(everything[c]).max(1)) for c in chunks), weights)]
    if everything.size * g * p <= MOST_WORK:
        # A stray is dense under a component of its own, so only the larger ones are asked.
        large = pick(mixture, mixture.proportions >= min(5 / n, mixture.proportions.max()))
        joints = log_joints(family, large, sample.values)
        oddest.append(_highest(((some, -joint.max(0)) for some, joint in joints), weights))
    rows = np.unique(np.concatenate([spread, *oddest]))
    values = everything[rows]
    labels = likeliest(log_joints(family, mixture, sample.values[rows]), len(rows))
    sizes, extremity = np.bincount(labels), extremity_of(values)
    suspects = np.searchsorted(rows, np.unique([each[:SUSPECTS] for each in oddest]))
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
    if len(others) > 5 * p + g and not family.diagonal:
        within = (residuals / sd).T @ (residuals / sd) / len(residuals)
        whitener = np.linalg.inv(np.linalg.cholesky(within + np.diag(12 * floor / sd**2 + 1e-9))).T
    outliers = []
    for i in suspects:
        with np.errstate(over="ignore"):
            gaps = np.nan_to_num(values - values[i]).reshape(-1, p) / sd
            squares = ((gaps if whitener is None else gaps @ whitener) ** 2).reshape(len(rows), -1)
        # A row that lacks the odd cell is no neighbour.
        cell = int(extremity[i].argmax())
        others = np.flatnonzero(seen[:, cell] & (np.arange(len(rows)) != i))
        if len(others) and squares.sum(1)[others].min() > (FAR + 2 * np.sqrt(values.shape[1])) ** 2:
            place = cell if columns is None else int(columns[cell])
            outliers.append(
                Outlier(int(rows[i]), place, int(labels[i]), bool(sizes[labels[i]] == 1))
            )
    return outliers
