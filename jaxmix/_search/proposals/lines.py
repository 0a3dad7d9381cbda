"""Starts for regressions: lines through a few random rows, as in Rousseeuw's (1984) resampling.

Clusters of points would cut a line across. These group the rows by their residuals instead.
"""

from typing import Annotated

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.linalg import inverse_and_log_det
from ..._loops import repeated
from .groups import Draft, Partition, Shape, Spec, gumbels, near_values, with_known_labels
from .moves import Origin
from .points import Points

TRIALS, LLOYD_STEPS, CONCENTRATIONS = 6, 3, 2
# A new line takes at least this share of the rows that an average cluster has, and at most all.
LEAST_SHARE = 0.2
RIDGE = 1e-6


def _misfits(
    shape: Shape, points: Points, members: Annotated[Tensor, "candidates lines n"]
) -> Annotated[Tensor, "candidates lines n"]:
    """Each row's squared residual from the least-squares line of each set of members."""
    xp, k, values = (
        namespace(members),
        shape.predictors,
        near_values(points) / points.scales[:, 0, :, None],
    )
    responses = values[:, None, :-k]
    design = xp.concatenate([xp.ones_like(values[:, :1]), values[:, -k:]], 1)[:, None]
    weighted = members[:, :, None] * design
    gram = weighted @ design.mT
    slopes = inverse_and_log_det(gram + (RIDGE + 1e-12 * gram) * np.eye(1 + k))[0] @ (
        weighted @ responses.mT
    )
    return ((responses - slopes.mT @ design) ** 2).sum(2)


def _through_few(shape: Shape, table: Tensor, spec: Spec, chances: Tensor, use: int) -> Tensor:
    """Draw a few sets of rows with these chances, each just enough to fix a line, as indicators."""
    xp, count = namespace(table), 1 + shape.predictors
    draws = xp.exp(-xp.exp(-gumbels(table[:1], spec, use, TRIALS * count)))[:, 0, :, None]
    cumulative = xp.cumsum(chances, 1)[:, None]
    rows = (cumulative < draws * cumulative[..., -1:]).sum(2).reshape(-1, TRIALS, count, 1)
    return 1.0 * (rows == np.arange(chances.shape[1])).any(2)


def _regrouped(shape: Shape, points: Points, labels: Tensor, wanted: Tensor) -> Tensor:
    """Give each row to the nearest among the lines of the `wanted` groups."""
    members = (
        Partition(with_known_labels(points, labels), shape.slots).members * points.weights[:, None]
    )
    barred = namespace(labels).where(
        wanted & (members.sum(2) > 0), 1e-9 * np.arange(shape.slots), 1e100
    )
    return (_misfits(shape, points, members) + barred[..., None]).argmin(1)


def initial_lines(shape: Shape, table: Tensor, points: Points, spec: Spec) -> Draft:
    """Add lines one at a time. Each is the best of a few through rows that the others fit badly."""
    xp, weights = namespace(table), points.weights + 0 * spec.temperature[:, None]
    greedy, used = (spec.style % 2 == 0)[:, None], np.arange(shape.slots) < spec.g[:, None]

    def add_line(i: int, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        gaps, labels = state
        tried = _misfits(shape, points, _through_few(shape, table, spec, weights * gaps, i)) ** 0.25
        left = (xp.minimum(tried, gaps[:, None]) @ weights[..., None])[..., 0]
        best = (left * (1 + 1e-6 * np.arange(TRIALS)) * greedy).argmin(1)
        own = xp.take_along_axis(tried, best[:, None, None], 1)[:, 0]
        nearer = (own < gaps - 1e-6) & (i < spec.g[:, None])
        return xp.where(nearer, own, gaps), xp.where(nearer, i, labels)

    start = xp.full(weights.shape, 1e50), xp.zeros(weights.shape, int)
    labels = repeated(shape.slots, add_line, start)[1]
    labels = repeated(LLOYD_STEPS, lambda _, now: _regrouped(shape, points, now, used), labels)
    return Draft.whole(shape, labels, 0.05)


def relined(shape: Shape, table: Tensor, points: Points, given: Origin) -> Draft:
    """Dissolve one cluster, and give it the rows nearest to the best of a few new lines."""
    spec, (labels, _), _ = given
    xp, every, weights = (
        namespace(table),
        np.arange(shape.slots),
        points.weights + 0 * spec.temperature[:, None],
    )
    freed = (spec.draws[:, :1] * spec.g[:, None]).astype(int)
    others = _regrouped(shape, points, labels, (every != freed) & (every < spec.g[:, None]))
    labels, counted = xp.where(labels == freed, others, labels), weights[:, None] > 0
    share = (LEAST_SHARE + (1 - LEAST_SHARE) * spec.draws[:, 1:]) / spec.g[:, None]
    last = xp.clip(share * counted.sum(2), shape.predictors + 2, counted.sum(2) - 1).astype(int)

    def concentrate(_: int, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        misfits = xp.where(counted, _misfits(shape, points, state[0]), 1e100)
        bar = xp.take_along_axis(xp.sort(misfits, 2), last[..., None], 2)
        return weights[:, None] * (misfits <= bar * (1 + 1e-6) + 1e-12), bar[..., 0]

    members = _through_few(shape, table, spec, weights, 1)
    members, bars = repeated(1 + CONCENTRATIONS, concentrate, (members, members[..., 0]))
    best = (bars * (1 + 1e-6 * np.arange(TRIALS))).argmin(1)[:, None, None]
    taken = xp.take_along_axis(members, best, 1)[:, 0] > 0
    return Draft.whole(shape, xp.where(taken, freed, labels), 1e-4)
