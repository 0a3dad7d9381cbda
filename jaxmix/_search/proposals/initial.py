"""Fresh starts: greedy k-means++ (Arthur and Vassilvitskii 2007), and some steps of k-means.

No one scaling of the columns suits all data, so the starts take turns with several.
"""

import numpy as np

from ..._arrays import Tensor, namespace
from ..._loops import repeated
from .groups import Draft, Partition, Shape, Spec, gumbels, near_values, obeying
from .points import Points

TRIALS, LLOYD_STEPS = 6, 4
# The most crowded share of the rows, which alone a start cuts up, by turns.
AMID_NOISE = np.array([0.9, 0.5, 0.75, 0.25, 0.97, 0.6, 0.35, 0.12])
AMID_STRAYS = np.array([0.97, 1, 0.9, 0.97, 1, 0.8, 1])


def _seeded(
    values: Tensor, weights: Tensor, known: Tensor | None, draws: Tensor, g: Tensor, greedy: Tensor
) -> Tensor:
    """Each row's nearest seed. A seed is the best of a few rows, drawn by squared distance."""
    xp, norms = namespace(values), (values**2).sum(1, keepdims=True)
    # With these, the squared distances are one product.
    rows = xp.concatenate([values, norms, xp.ones_like(norms)], 1)
    seeds = xp.concatenate([-2 * values, xp.ones_like(norms), norms], 1).mT
    each = np.arange(len(values))

    def add_seed(i: int, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        gaps, labels = state
        chances = weights * gaps
        if known is not None:  # a class seeds its own cluster
            own = weights * (known == i)
            chances = xp.where(own.any(1, keepdims=True), own, chances)
        cumulative = xp.cumsum(chances, 1)[:, None]
        tried = (cumulative >= draws[:, i, :, None] * cumulative[..., -1:]).argmax(2)
        squares = xp.minimum(seeds[each[:, None], tried] @ rows, gaps[:, None])
        left = (squares @ weights[..., None])[..., 0]
        best = (left * (1 + 1e-9 * np.arange(TRIALS)) * ((i > 0) & greedy)[:, None]).argmin(1)
        squares = xp.maximum(squares[each, best], 0)
        nearer = (squares < gaps * (1 - 1e-9) - 1e-9) & (i < g[:, None])
        return xp.where(nearer, squares, gaps), xp.where(nearer, i, labels)

    start = xp.full(weights.shape, 1e100), xp.zeros(weights.shape, int)
    return repeated(draws.shape[1], add_seed, start)[1]


def initial_partitions(shape: Shape, table: Tensor, points: Points, spec: Spec) -> Draft:
    xp, kind = namespace(table), spec.style % points.scales.shape[1]
    scale = xp.take_along_axis(points.scales, kind[:, None, None], 1).mT
    shares = xp.asarray(AMID_NOISE if shape.noisy else AMID_STRAYS if shape.robust else np.ones(1))
    kept = points.crowding < shares[spec.style % len(shares), None]
    kept |= points.known is not None and points.known >= 0
    values, weights = near_values(points) / scale, points.weights * kept
    draws = xp.exp(-xp.exp(-gumbels(table[1:], spec, 0, TRIALS)))
    rough = spec.style % 4 == 3  # k-means would lead every start to the same few partitions
    lifted = xp.concatenate([values, xp.ones_like(values[:, :1])], 1).mT

    def lloyd(_: int, labels: Tensor) -> Tensor:
        partition = Partition(obeying(points, labels), shape.slots)
        means = partition.means(values, weights)
        filled = partition.sums(weights[:, None])[..., 0] > 0
        # On a lattice, rounding must not choose between two centres that are equally near.
        bias = (means**2).sum(2) + xp.where(filled, 1e-9 * np.arange(shape.slots), 1e100)
        nearest = (lifted @ xp.concatenate([-2 * means, bias[..., None]], 2).mT).argmin(2)
        return xp.where(rough[:, None], labels, nearest)

    labels = repeated(
        LLOYD_STEPS, lloyd, _seeded(values, weights, points.known, draws, spec.g, ~rough)
    )
    # Every other start pools its spreads, which lets rows change sides more freely.
    borrowed = xp.where(spec.style % 2, 1e9, shape.borrowing(values.shape[1]))
    return Draft.whole(shape, xp.where(kept, labels, -1), borrowed[:, None])
