"""Strong, cheap partitions to start from: Ward's hierarchy and greedy k-means++.

Distances depend on how the columns are scaled, and no one scaling suits all data, so the starts
take turns with several. None depends on the user's units, unless the model does.
"""

from functools import cached_property

import numpy as np

from ..._records.mixture import Cloud
from .crowding import most_crowded_first
from .merging import merged_down
from .rows import Rows

LLOYD_STEPS = 6
# A start by merging first cuts the rows into this many pieces for each component.
PIECES, MOST_MERGERS = 5, 50
STREAM = 3
MOST_COLUMNS, SPARE_AXES = 128, 10
# Farther than this, in typical spreads, a row is simply far; distances then keep their digits.
FARTHEST = 1e5
WARD, KMEANS, MERGED, SEEDS, RANDOM = range(5)
BULK, LOCAL, CLUMPED, SPHERED, WITHIN = range(5)
OPENING = (
    (WARD, BULK),
    (KMEANS, BULK),
    (MERGED, BULK),
    (KMEANS, CLUMPED),
    (MERGED, SPHERED),
    (MERGED, LOCAL),
    (WARD, SPHERED),
    (KMEANS, LOCAL),
)
CYCLE = (
    (MERGED, WITHIN),
    (SEEDS, BULK),
    (KMEANS, WITHIN),
    (RANDOM, BULK),
    (MERGED, BULK),
    (SEEDS, WITHIN),
    (SEEDS, SPHERED),
    (RANDOM, WITHIN),
)
# The most crowded share of the rows, which alone the starts cut up, by turns.
AMID_NOISE = (0.9, 0.5, 0.75, 0.25, 0.97, 0.6, 0.35, 0.12, 0.82)
AMID_STRAYS = (0.97, 1, 0.9, 0.97, 1, 0.8, 1)


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    distances = points @ (-2 * centres.T)
    distances += (centres**2).sum(1)
    return distances.argmin(1)


def _centres(
    points: np.ndarray, weights: np.ndarray, labels: np.ndarray, old: np.ndarray
) -> np.ndarray:
    g, d = old.shape
    if g > 4 * d:
        sums = np.stack([np.bincount(labels, column * weights, g) for column in points.T], 1)
    else:
        sums = ((labels == np.arange(g)[:, None]) * weights) @ points
    totals = np.bincount(labels, weights, g)[:, None]
    return np.where(totals > 0, sums / np.where(totals > 0, totals, 1), old)


def _lloyd(points: np.ndarray, weights: np.ndarray, centres: np.ndarray, steps: int) -> np.ndarray:
    labels = nearest(points, centres)
    for _ in range(steps):
        centres = _centres(points, weights, labels, centres)
        labels, before = nearest(points, centres), labels
        if np.array_equal(labels, before):
            break
    return labels


def _seeds(
    points: np.ndarray, weights: np.ndarray, g: int, trials: int, generator: np.random.Generator
) -> np.ndarray:
    """k-means++ (Arthur and Vassilvitskii 2007), keeping the best of `trials` for each seed.

    With no trials, any row that is not yet a seed is as likely as its weight.
    """
    norms, columns = np.einsum("nd,nd->n", points, points), np.ascontiguousarray(points.T)
    gaps, chances, chosen = np.full(len(points), np.inf), weights, list[int]()
    for draws in generator.random((g, max(trials, 1))):
        cumulative = chances.cumsum()
        tried = np.searchsorted(cumulative[:-1], draws * cumulative[-1], "right")
        tried = tried if chosen else tried[:1]
        distances = (-2 * points[tried]) @ columns
        distances += norms
        distances += norms[tried, None]
        np.minimum(distances, gaps, out=distances)
        best = (distances @ weights).argmin()
        chosen.append(tried[best])
        gaps = np.maximum(distances[best], 0)
        chances = weights * (gaps if trials else gaps > 1e-9)
    return points[chosen]


def _ward(
    points: np.ndarray, weights: np.ndarray, g: int, generator: np.random.Generator
) -> np.ndarray:
    from scipy.cluster.hierarchy import fcluster, linkage

    size = int(np.clip(15 * g, 500, 3000))
    whole = len(points) <= size
    some = points if whole else points[generator.choice(len(points), size, replace=False)]
    labels = fcluster(linkage(some, "ward"), g, "maxclust").astype(np.intp) - 1
    if whole:
        return labels
    centres = _centres(some, np.ones(size), labels, np.resize(some, (g, some.shape[1])))
    return _lloyd(points, weights, centres, 2)


def _leading_components(points: np.ndarray, k: int, generator: np.random.Generator) -> np.ndarray:
    """Roughly the first k principal components (Halko et al. 2011), in which g means all lie."""
    points = points - points.mean(0)
    axes = points[generator.integers(len(points), size=k)].T
    for _ in range(2):
        axes = np.linalg.qr(points.T @ (points @ axes))[0]
    return points @ axes


class Partitions:
    """Start i depends only on the seed, on i and on `within`."""

    def __init__(self, rows: Rows, seed: int) -> None:
        self.rows, self.seed = rows, seed

    @cached_property
    def _crowded(self) -> np.ndarray:
        return most_crowded_first(self.rows)

    @cached_property
    def _offsets(self) -> np.ndarray:
        return self.rows.offsets(slice(None), self.rows.median)

    def _points(self, scaling: int, within: np.ndarray | None) -> np.ndarray:
        rows = self.rows
        if scaling == WITHIN and within is not None:
            points = rows.whitened(self._offsets, within)
        elif scaling == CLUMPED and rows.family.unit_free:
            points = self._offsets / rows.clumped_scale
        elif scaling == CLUMPED:  # such a model trusts the units
            points = self._offsets / rows.bulk_scale.max()
        else:
            points = self._offsets / (rows.local_scale if scaling == LOCAL else rows.bulk_scale)
        if scaling == SPHERED and not rows.diagonal:
            cells = np.clip(points, -6, 6).reshape(-1, rows.p)
            cells = cells - cells.mean(0)
            points = rows.whitened(points, cells.T @ cells / len(cells) + 1e-6 * np.eye(rows.p))
        return np.clip(points, -FARTHEST, FARTHEST)

    def start(self, g: int, index: int, within: np.ndarray | None = None) -> Cloud:
        """`within` is the pooled spread of the best fit so far."""
        rows = self.rows
        shares = AMID_STRAYS if rows.background is None else AMID_NOISE
        if rows.background is None and (not rows.family.robust or shares[index % len(shares)] == 1):
            return self._cut(g, index, within)
        fewest = max(
            3 * g * (2 if rows.diagonal else rows.p + 1),
            0 if rows.known is None else (rows.known >= 0).sum(),
        )
        kept = self._crowded[: max(fewest, int(shares[index % len(shares)] * len(rows)))]
        return Partitions(rows.only(np.sort(kept)), self.seed)._cut(g, index, within)

    def _cut(self, g: int, index: int, within: np.ndarray | None) -> Cloud:
        rows, generator = self.rows, np.random.default_rng([self.seed, STREAM, index])
        kind, scaling = OPENING[index] if index < len(OPENING) else CYCLE[index % len(CYCLE)]
        points = self._points(scaling, within) if g > 1 else rows.values
        if g > 1 and rows.diagonal and points.shape[1] > max(MOST_COLUMNS, 4 * g):
            points = _leading_components(points, g + SPARE_AXES, generator)
        if g == 1:
            labels = np.zeros(len(rows), np.intp)
        elif kind == WARD:
            labels = _ward(points, rows.weights, g, generator)
        elif kind == MERGED:
            pieces = max(g + 1, min(PIECES * g, g + MOST_MERGERS, len(rows) // 5))
            seeds = _seeds(points, rows.weights, pieces, 2 + int(np.log(g)), generator)
            labels = merged_down(rows, _lloyd(points, rows.weights, seeds, 3), g)
        else:
            trials = {KMEANS: 2 + int(np.log(g)), SEEDS: 1, RANDOM: 0}[kind]
            seeds = _seeds(points, rows.weights, g, trials, generator)
            labels = _lloyd(points, rows.weights, seeds, LLOYD_STEPS * (kind == KMEANS))
        # Every other start pools its spreads, which lets rows change sides more freely.
        return rows.start_from(
            labels, g, 1e3 * len(rows) if index % 2 and kind != MERGED else rows.borrowed
        )
