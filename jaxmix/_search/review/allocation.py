"""Give each row to a component that is drawn from its posteriors, and gather the groups.

If the fit is right, each group is then a sample from its component, however much the components
overlap. A row's draws follow from its number, so they do not depend on which process holds it.
"""

from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from ..._arrays import concatenate, pick
from ..._core.numerics import softmax_over_components
from ..._core.posteriors import log_joints
from ..._engine import workers
from ..._engine.blocks import split
from ..._engine.distributed.processes import from_everyone
from ..._records.mixture import Data, Mixture
from ..batch import Pool, Setup
from ..proposals.filling import from_columns

ROWS_A_JOB = 1 << 12
# A large group is thinned to this many rows, besides those that its component fits worst.
MOST_ROWS, WORST_ROWS = 18_000, 2000
# The multiples of these irrational numbers have evenly spread, unrelated fractional parts.
FOR_DRAWING, FOR_THINNING = 5**0.5 / 2, 2**0.5
# Every row gives its rival at least this posterior. Where no components overlap, the most frequent
# rival is then the closest.
LEAST_CLAIM = 1e-6


class Group(NamedTuple):
    """Rows that stand for one component."""

    values: Annotated[np.ndarray, "m d"]
    points: Annotated[np.ndarray, "m width"]
    weights: Annotated[np.ndarray, "m"]
    thinning: Annotated[np.ndarray, "m"]  # how many rows each stands for, which its weight includes


class Allocated(NamedTuple):
    label: Annotated[np.ndarray, "n"]
    rival: Annotated[np.ndarray, "n"]  # the likeliest other component
    claim: Annotated[np.ndarray, "n"]  # the rival's posterior
    height: Annotated[np.ndarray, "n"]  # the log density


class Members(NamedTuple):
    values: Annotated[np.ndarray, "m d"]
    weights: Annotated[np.ndarray, "m"]
    heights: Annotated[np.ndarray, "m"]
    uniforms: Annotated[np.ndarray, "m"]  # thinning keeps the least


def _uniforms(pool: Pool, rows: np.ndarray, step: float) -> np.ndarray:
    if pool.shard:  # padding takes the number of the last real row
        rows = pool.shard.places(np.minimum(rows, sum(b - a for a, b in pool.shard.spans) - 1))
    return (rows + 0.5) * step % 1


def _allocated(setup: Setup, pool: Pool, data: Data, fit: Mixture, rows: range) -> Allocated:
    values, _, labels, _ = data.map_rows(lambda field: field[..., rows.start : rows.stop])
    uniforms, parts = _uniforms(pool, np.arange(rows.start, rows.stop), FOR_DRAWING), []
    for chunk, joint in log_joints(setup.family, fit, values.T, labels=labels):
        posterior, heights = softmax_over_components(joint)
        drawn = (posterior[:-1].cumsum(0) < uniforms[chunk]).sum(0)
        places = np.arange(len(drawn))
        joint[drawn, places] = -np.inf
        rivals = joint.argmax(0).astype("i4")
        parts.append(Allocated(drawn.astype("i4"), rivals, posterior[rivals, places], heights))
    return concatenate(parts)


def _least(values: np.ndarray, count: int) -> np.ndarray:
    marks = np.zeros(len(values), bool)
    marks[values.argpartition(count)[:count] if len(values) > count else np.s_[:]] = True
    return marks


def allocated_groups(
    setup: Setup, pool: Pool, index: int, fit: Mixture
) -> tuple[list[Group], Annotated[np.ndarray, "g g"]]:
    """Each component's group, and the total posterior of each other component in that
    group's rows.
    """
    data, g = pool.member(index), len(fit.proportions)
    # The rows of a sharded sample are allocated where they are, and only thinned groups travel.
    share = workers.locally if pool.is_sharded else workers.on_host
    spans = split(pool.rows, ROWS_A_JOB, width=1)
    allocated = share(partial(_allocated, setup, pool, data, fit), spans)
    labels, rivals, claims, heights = concatenate(allocated)
    labels[data.weights == 0] = g
    counts = np.bincount(labels, minlength=g)[:g]
    table = np.bincount(labels * g + rivals, claims + LEAST_CLAIM, g * g)[: g * g].reshape(g, g)

    def members(rows: np.ndarray) -> Members:
        uniforms = _uniforms(pool, rows, FOR_THINNING)
        kept = _least(heights[rows], WORST_ROWS) | _least(uniforms, MOST_ROWS)
        rows = rows[kept]
        return Members(
            data.values.take(rows, 1).T, data.weights[rows], heights[rows], uniforms[kept]
        )

    by_label = np.split(labels.argsort(stable=True), counts.cumsum())[:g]
    found = workers.locally(members, by_label)
    if pool.is_sharded:
        each, *sums = zip(*from_everyone(lambda: (found, counts, table)), strict=True)
        found, (counts, table) = concatenate(each), (np.sum(part, 0) for part in sums)
    unit = pool.resolution_of(np.array([index])).unit[0]

    def group(k: int) -> Group:
        worst = _least(found[k].heights, WORST_ROWS)
        others = _least(found[k].uniforms, MOST_ROWS) & ~worst
        thinning = np.where(worst, 1, (counts[k] - worst.sum()) / max(1, others.sum()))
        kept = np.s_[:] if (worst | others).all() else worst | others  # a slice makes no copy
        values, weights, thinning = pick((*found[k][:2], thinning), kept)
        points = from_columns(setup.family.points(values.T).T)
        return Group(values, points, weights * thinning / unit, thinning)

    return workers.locally(group, range(g)), table
