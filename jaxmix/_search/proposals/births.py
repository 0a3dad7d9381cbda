"""Rows within a component that might deserve a component of their own."""

from math import lgamma
from typing import NamedTuple

import numpy as np

from ..._core.linalg import log_dets
from .rows import Group, Rows

MOST_ROWS, MOST_COLUMNS, CORE_ROWS, CORE_CENTRES = 1000, 12, 400, 100
# Cutting a normal in half seems to lose this much for each row, since the halves are not normal.
HALVING_LOSS = 0.19
LOCAL_STEPS, TIGHTEST = 4, 0.1


class Birth(NamedTuple):
    gain: float  # a rough guess at the log-likelihood
    rows: np.ndarray
    tight: bool = False


def _principal_axis(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By a few steps of the power method, from the farthest row."""
    axis = points[np.einsum("nd,nd->n", points, points).argmax()]
    for _ in range(6):
        axis = (weights * (points @ axis)) @ points
        axis = axis / max(np.sqrt(axis @ axis), 1e-300)
    return axis


def _cuts(lines: np.ndarray, weights: np.ndarray) -> list[tuple[int, float]]:
    """The best place to cut any of the (k, m) lines: in two like halves, and into unlike parts.

    Each is a line and a threshold.
    """
    order = lines.argsort(1)
    x, w = np.take_along_axis(lines, order, 1), weights[order] / weights.sum()
    centred = x - (w * x).sum(1, keepdims=True)
    centred = centred / np.sqrt(np.maximum((w * centred**2).sum(1, keepdims=True), 1e-300))
    share, first, second = (term.cumsum(1)[:, :-1] for term in (w, w * centred, w * centred**2))
    share = np.clip(share, 1e-12, 1 - 1e-12)
    rest = 1 - share
    left = np.maximum(second - first**2 / share, 0)
    right = np.maximum(1 - second - first**2 / rest, 0)
    within, one = np.maximum(left + right, 1e-12), 1 / weights.sum()
    mixing = np.where(np.diff(x) > 0, share * np.log(share) + rest * np.log(rest), -np.inf)
    # Each part borrows a row from the other, or a lone row would gain without limit.
    spreads = [
        (part + one * within) / (size + one) for part, size in ((left, share), (right, rest))
    ]
    halves = mixing - np.log(within) / 2 + HALVING_LOSS * 4 * share * rest
    halves = np.where(np.minimum(share, rest) > 0.1, halves, -np.inf)
    edges = mixing - (share * np.log(spreads[0]) + rest * np.log(spreads[1])) / 2
    places = [divmod(int(gains.argmax()), gains.shape[1]) for gains in (halves, edges)]
    return [(line, (x[line, at] + x[line, at + 1]) / 2) for line, at in places]


def _core(points: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, float]:
    """The ball with the greatest excess of whitened rows: its centre and its squared radius."""
    some = points[generator.permutation(len(points))[:CORE_ROWS]]
    (m, d), norms = some.shape, np.einsum("nd,nd->n", some, some)
    tried = norms[:CORE_CENTRES, None]
    counts = np.unique(np.geomspace(3, m // 2, 10).astype(int))
    squares = np.sort(tried - 2 * some[:CORE_CENTRES] @ some.T + norms, 1)[:, counts]
    # Copies of a row have no radius, and must not outweigh everything else.
    radii = np.maximum(squares, 1e-3 * d)
    blur = 1 + radii / (d + 2)
    expected = np.log(m) + d / 2 * np.log(radii / 2 / blur) - lgamma(d / 2 + 1) - tried / 2 / blur
    excess = np.log(counts) - expected
    # Kulldorff's scan statistic.
    gains = counts * (excess - 1 + np.exp(-np.maximum(excess, 0)))
    row, size = divmod(int(gains.argmax()), len(counts))
    return some[row], squares[row, size] + 1e-9


def _two_components(
    rows: Rows, points: np.ndarray, seen: np.ndarray, weights: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some steps of EM from each of the (k, m) splits: the gains over one component, and where.

    `points` are whitened, (m, e, p), and `seen` marks their cells, (m, e, 1).
    """
    p, cells = rows.p, seen.sum((1, 2))
    shares = np.concatenate([inside, ~inside, np.ones_like(inside[:1])]).astype(float)
    k, borrowed = len(inside), rows.borrowed
    for _ in range(LOCAL_STEPS):
        mass = np.maximum(shares * weights, 1e-100)
        means = np.tensordot(mass, points, 1) / np.maximum(np.tensordot(mass, seen, 1), 1e-200)
        offsets = ((points - means[:, None]) * seen).reshape(len(mass), -1, p)
        weighted, counts = offsets * np.repeat(mass, points.shape[1], 1)[..., None], mass @ cells
        # A part borrows a sphere of about its own size, so that a tight one stays tight.
        squares = np.einsum("knp,knp->kp", weighted, offsets)
        sphere = borrowed * (squares.mean(1) + TIGHTEST) / (counts + TIGHTEST)
        if rows.diagonal:
            variances = (squares + sphere[:, None]) / (counts + borrowed)[:, None]
            solved, volumes = offsets / variances[:, None], np.log(variances).sum(1)
        else:
            spreads = weighted.mT @ offsets + sphere[:, None, None] * np.eye(p)
            spreads /= (counts + borrowed)[:, None, None]
            solved, volumes = offsets @ np.linalg.inv(spreads), log_dets(spreads)
        distances = np.einsum("knp,knp->kn", solved, offsets).reshape(*mass.shape, -1).sum(2)
        joint = (
            np.log(mass.sum(1) / weights.sum())[:, None]
            - (distances + volumes[:, None] * cells) / 2
        )
        total = np.logaddexp(joint[:k], joint[k:-1])
        shares[:-1] = np.exp(joint[:-1] - np.tile(total, (2, 1)))
    return (total - joint[-1]) @ weights, shares[:k] > 0.5


def births_within(
    rows: Rows,
    members: np.ndarray,
    group: Group,
    pooled: np.ndarray,
    generator: np.random.Generator,
) -> list[Birth]:
    """The best way of each kind to divide a group of rows."""
    if len(members) < 2:
        return []
    offsets, weights = rows.offsets(members, group.mean), rows.weights[members]
    own = rows.whitened(offsets, (group.scatter + pooled) / (group.cells + 1))
    lengths = np.einsum("nd,nd->n", own, own)
    some, stride = np.arange(len(members)), -(-len(members) // MOST_ROWS)
    if stride > 1:  # a thinned sample, but with the stray rows
        stray = lengths > np.partition(lengths, -50)[-50]
        some = np.flatnonzero(stray | (some % stride == 0))
        weights = weights * np.where(stray, 1, stride)
    scalings = rows.whitened(offsets, pooled), offsets / rows.bulk_scale
    lines = np.stack(
        [
            *(points @ _principal_axis(points[some], weights[some]) for points in scalings),
            own @ own[lengths.argmax()],
            own @ ((weights * lengths)[some] @ own[some]),  # the direction of skew
            *offsets.T[generator.permutation(offsets.shape[1])[:MOST_COLUMNS]],
        ]
    )
    splits = [lines[line] > cut for line, cut in _cuts(lines[:, some], weights[some])]
    if len(members) >= 10:
        centre, radius = _core(own, generator)
        splits.append(((own - centre) ** 2).sum(1) <= radius)
    inside, points = np.array(splits), own[some].reshape(len(some), -1, rows.p)
    seen = np.ones((*points.shape[:2], 1))
    if rows.present is not None:
        seen = seen * rows.present[members[some], :: rows.p, None]
    gains, refined = _two_components(rows, points, seen, weights[some], inside[:, some])
    # Chance gains about this much; thinning multiplies it.
    gains -= (stride - 1) * (offsets.shape[1] + rows.p * (1 if rows.diagonal else rows.p / 2)) / 2
    births: list[Birth] = []
    for kind, (gain, split, better) in enumerate(zip(gains, inside, refined, strict=True)):
        split = better if stride == 1 and 0 < better.sum() < len(better) else split
        split = split if 2 * split.sum() < len(split) else ~split
        if split.any() and not any(np.array_equal(members[split], b.rows) for b in births):
            births.append(Birth(float(gain), members[split], tight=kind == 2))
    return births
