"""Fresh starts: greedy k-means++ (Arthur and Vassilvitskii 2007), and some steps of k-means.

No one scaling of the columns suits all data, so the starts take turns with several.
"""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.numerics import matmul
from ..._loops import repeated
from .groups import Draft, Partition, Shape, Spec, gumbels, near_values, with_known_labels
from .points import Points

TRIALS, LLOYD_STEPS = 6, 4
# With noise, or with outliers expected, a start partitions only this share of the rows: those with
# the nearest neighbours. The starts take these in turn.
AMID_NOISE = np.array([0.9, 0.5, 0.75, 0.25, 0.97, 0.6, 0.35, 0.12])
AMID_OUTLIERS = np.array([0.97, 1, 0.9, 0.97, 1, 0.8, 1])


def kmeans_plus_plus(
    distances_from: Callable[[Tensor], Annotated[Tensor, "candidates trials n"]],
    weights: Annotated[Tensor, "candidates n"],
    known: Tensor | None,
    draws: Annotated[Tensor, "candidates slots trials"],
    g: Annotated[Tensor, "candidates"],
    greedy: Annotated[Tensor, "candidates"],
    slack: float = 0,
) -> tuple[Annotated[Tensor, "candidates slots"], Annotated[Tensor, "candidates n"]]:
    """The rows that are the seeds, and each row's nearest seed.

    Each seed is drawn in proportion to its distance from the earlier ones. If `greedy`, it is the
    best of a few trials. A row moves to a later seed only if that is nearer by more than `slack`.
    """
    xp, (count, slots, trials) = namespace(draws), draws.shape
    each = np.arange(count)

    def add_seed(i: int, state: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        nearest, seeds, labels = state
        chances = weights * nearest
        if known is not None:  # a class seeds its own cluster
            own = weights * (known == i)
            chances = xp.where(own.any(1, keepdims=True), own, chances)
        cumulative = xp.cumsum(chances, 1)[:, None]
        tried = (cumulative >= draws[:, i, :, None] * cumulative[..., -1:]).argmax(2)
        distances = xp.minimum(distances_from(tried), nearest[:, None])
        left = matmul(distances, weights[..., None])[..., 0]
        best = (left * (1 + 1e-9 * np.arange(trials)) * ((i > 0) & greedy)[:, None]).argmin(1)
        distances = xp.maximum(distances[each, best], 0)
        nearer = (distances < nearest * (1 - slack) - slack) & (i < g[:, None])
        seeds = xp.where(np.arange(slots) == i, tried[each, best][:, None], seeds)
        return xp.where(nearer, distances, nearest), seeds, xp.where(nearer, i, labels)

    far = xp.full_like(weights, np.finfo(weights.dtype).max ** 0.5)
    start = far, xp.zeros((count, slots), int), xp.zeros(weights.shape, int)
    return repeated(slots, add_seed, start)[1:]


def _squared_distances(
    values: Annotated[Tensor, "candidates width n"],
) -> Callable[[Tensor], Tensor]:
    """A function for the squared distances from some rows to all, by a single product."""
    xp, norms = namespace(values), (values**2).sum(1, keepdims=True)
    rows = xp.concatenate([values, norms, xp.ones_like(norms)], 1)
    seeds = xp.concatenate([-2 * values, xp.ones_like(norms), norms], 1).mT
    return lambda tried: seeds[np.arange(len(values))[:, None], tried] @ rows


def initial_partitions(shape: Shape, table: Tensor, points: Points, spec: Spec) -> Draft:
    xp, kind = namespace(table), spec.style % points.scales.shape[1]
    scale = xp.take_along_axis(points.scales, kind[:, None, None], 1).mT
    shares = xp.asarray(
        AMID_NOISE if shape.noisy else AMID_OUTLIERS if shape.robust else np.ones(1)
    )
    kept = points.crowding < shares[spec.style % len(shares), None]
    kept |= points.known is not None and points.known >= 0
    values, weights = near_values(points) / scale, points.weights * kept
    draws = xp.exp(-xp.exp(-gumbels(table[1:], spec, 0, TRIALS)))
    rough = spec.style % 4 == 3  # k-means would lead every start to the same few partitions
    lifted = xp.concatenate([values, xp.ones_like(values[:, :1])], 1).mT

    def lloyd(_: int, labels: Tensor) -> Tensor:
        partition = Partition(with_known_labels(points, labels), shape.slots)
        means = partition.means(values, weights)
        filled = partition.sums(weights[:, None])[..., 0] > 0
        # On a lattice, rounding must not choose between two centres that are equally near.
        bias = (means**2).sum(2) + xp.where(filled, 1e-9 * np.arange(shape.slots), 1e100)
        nearest = (lifted @ xp.concatenate([-2 * means, bias[..., None]], 2).mT).argmin(2)
        return xp.where(rough[:, None], labels, nearest)

    given = _squared_distances(values), weights, points.known, draws, spec.g, ~rough
    labels = repeated(LLOYD_STEPS, lloyd, kmeans_plus_plus(*given, slack=1e-9)[1])
    # Every other start pools its spreads, which lets rows change sides more freely.
    borrowed = xp.where(spec.style % 2, 1e9, shape.borrowing(values.shape[1]))
    return Draft.whole(shape, xp.where(kept, labels, -1), borrowed[:, None])
