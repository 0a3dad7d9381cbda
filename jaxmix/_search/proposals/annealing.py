"""Move single rows between clusters, judging each row by its own cluster as fitted without it.

In many columns a component fits its own rows so closely that EM never lets one go. Leaving each row
out frees them, as in Hartigan's method for k-means. At first, rows may also move at a loss.
"""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.linalg import inverse_and_log_det
from ..._core.matrices import as_diagonal, is_diagonal, outer
from ..._loops import repeated_while
from .groups import (
    Draft,
    Groups,
    Partition,
    Shape,
    Spec,
    by_group,
    gumbels,
    near_values,
    pooled_spread,
    product,
    shrunk_spreads,
    with_known_labels,
)
from .points import Points

# The temperature falls to zero in this share of the sweeps.
MOST_SWEEPS, COOLING_SHARE = 16, 0.7
# A sweep that moves no more than this share of the rows is the last.
FROZEN_SHARE = 2e-3
# Up to so many products of two columns are held, which makes the distances one matrix product.
MOST_PRODUCTS = 1 << 23


def distances_to(
    values: Annotated[Tensor, "sets width n"], diagonal: bool
) -> Callable[[Tensor, Tensor], Tensor]:
    """A function from means and precisions to one plus the points' (candidates, g, n) squared
    distances.
    """
    xp, (_, p, n) = namespace(values), values.shape
    rows, columns = (np.arange(p),) * 2 if diagonal else np.triu_indices(p)
    held: bool = diagonal or len(rows) * n <= MOST_PRODUCTS
    products: list[Tensor] = (
        [values**2] if diagonal else [values[:, [j]] * values[:, j:] for j in range(p * held)]
    )
    features = xp.concatenate([values, xp.ones_like(values[:, :1]), *products], 1)
    places, copies = rows if diagonal else rows * p + columns, 2.0 - (rows == columns)

    def quadratic(precisions: Tensor) -> Tensor:
        return xp.einsum("cgpn,cpn->cgn", precisions @ values[:, None], values)

    def distances(means: Tensor, precisions: Tensor) -> Tensor:
        precision_times_mean = (
            precisions[..., 0] * means if diagonal else (precisions @ means[..., None])[..., 0]
        )
        entries: Tensor = precisions.reshape(*means.shape[:2], -1).take(places, 2) * copies
        terms = [
            -2 * precision_times_mean,
            1 + (precision_times_mean * means).sum(2, keepdims=True),
            *[entries] * held,
        ]
        squares = product(xp.concatenate(terms, 2), features)
        return squares if held else squares + by_group(quadratic, precisions, values)

    return distances


def membership_gains(
    distances: Callable[[Tensor, Tensor], Tensor],
    partition: Partition,
    groups: Groups,
    spreads: Tensor,
    sizes: Annotated[Tensor, "candidates g"],
) -> Annotated[Tensor, "candidates g n"]:
    """What each row adds to the classification log-likelihood as a member of each group.

    `sizes` are the rows that the spreads rest on. For full matrices this is exact, by the
    determinant of a rank-one update.
    """
    xp, (precisions, log_dets) = namespace(spreads), inverse_and_log_det(spreads)
    p, peaks = groups.means.shape[-1], xp.log(groups.sizes + 1e-100) - log_dets / 2
    # The distances are divided by the group's size with the row added. In NumPy, each further pass
    # over them would cost as much as their product.
    gains = distances(groups.means, precisions / (sizes + 1)[..., None, None])
    own, n = xp.maximum(partition.labels, 0) + partition.count * partition.each, gains.shape[2]
    size, peak, shrinking = (each.take(own) for each in (sizes, peaks, xp.log1p(-1 / sizes)))
    square = (gains.take(own * n + np.arange(n)) - 1) * (size + 1) / (size - 1)
    if is_diagonal(spreads):
        staying, slopes = peak - square * size / 2, -sizes / 2
        peaks -= slopes
    else:
        staying = peak + (size - 1) / 2 * (xp.log(xp.maximum(1 - square, 1e-3)) - p * shrinking)
        gains, slopes = xp.log(abs(gains)), -(sizes + 1) / 2
        peaks -= slopes * p * xp.log1p(1 / sizes)
    gains *= slopes[..., None]
    gains += peaks[..., None]
    return xp.where(partition.belongs, staying[:, None], gains)


def groups_of(points: Points, diagonal: bool) -> Callable[[Partition], Groups]:
    """A function for the moments of a partition's groups, from raw sums that take one pass."""
    xp, values, weights = namespace(points.values), near_values(points), points.weights[:, None]
    columns = xp.concatenate([xp.ones_like(weights), values, *[values**2] * diagonal], 1)
    columns, p = columns * (weights if diagonal else xp.sqrt(weights)), values.shape[1]
    if not diagonal:  # NumPy gathers whole rows quickest
        columns = columns.mT.copy().mT

    def groups(partition: Partition) -> Groups:
        raw = partition.sums(columns) if diagonal else partition.scatter(columns, False)
        sums = raw if diagonal else raw[..., 0]
        sizes, means = sums[..., 0], sums[..., 1 : 1 + p] / (sums[..., :1] + 1e-100)
        scatter = raw[..., 1 + p :, None] if diagonal else raw[..., 1:, 1:]
        scatter = scatter - outer(sums[..., 1 : 1 + p], means, diagonal)
        # Raw moments lose digits, and must still be positive definite.
        least = sizes[..., None] * (1e-12 * means**2 + points.floor[:, None])
        return Groups(sizes, means, scatter + as_diagonal(least, scatter))

    return groups


def annealed(shape: Shape, table: Tensor, points: Points, given: tuple[Tensor, Spec]) -> Draft:
    """Sweep over the rows at a falling temperature, and move each to the group where it
    gains most.
    """
    xp, (labels, spec), (_, width, n) = namespace(table), given, points.values.shape
    distances, weights = distances_to(near_values(points), shape.diagonal), points.weights
    grouped, sweeps = groups_of(points, shape.diagonal), min(MOST_SWEEPS, 3 * width // 2)
    most = 4 * shape.borrowing(width) * spec.draws[:, 1:] ** 2
    idle = xp.where(np.arange(shape.slots) < spec.g[:, None], 0, -np.inf)[..., None]
    # Each sweep passes the draws on to other rows.
    chances = gumbels(table[:1], spec, 3, n)[:, 0]
    noise = spec.temperature[:, None, None] * gumbels(table[1:], spec, 3, n) + idle

    def sweep(turn: int, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        (labels, fluid), cooling = state, xp.maximum(1 - turn / (COOLING_SHARE * sweeps), 0)
        partition, borrowed = (
            Partition(with_known_labels(points, labels), shape.slots),
            0.01 + most * cooling,
        )
        groups = grouped(partition)
        spreads = shrunk_spreads(groups, pooled_spread(groups, points.floor), borrowed)
        sizes = xp.maximum(groups.sizes + borrowed, 1.5)
        gains = membership_gains(distances, partition, groups, spreads, sizes)
        gains += (cooling + 1e-6) * xp.roll(noise, turn, 2)
        # Rows that move together can undo each other's gain, so the last sweeps take only some.
        resting = (cooling == 0) & (xp.roll(chances, turn, 1) > 0.7)
        after = xp.where((labels < 0) | ~fluid[:, None] | resting, labels, gains.argmax(1))
        return after, ((after != labels) * weights).sum(1) > FROZEN_SHARE * weights.sum(1)

    start = labels, spec.g > 0
    labels = repeated_while(lambda turn, now: (turn < sweeps) & now[1].any(), sweep, start)[0]
    return Draft.whole(shape, labels, 0.01)
