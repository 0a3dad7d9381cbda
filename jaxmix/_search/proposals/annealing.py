"""Move single rows between clusters, judging each by its own cluster without it.

In many columns a component bends to fit its own rows, so EM never lets one go. Leaving each row
out frees them, as in Hartigan's method for k-means. At first rows may also move at a loss.
"""

import numpy as np

from ..._arrays import Tensor, applied_if, namespace, repeated
from ..._core.linalg import inverse_and_log_det
from ..._core.matrices import as_diagonal, outer
from ..._records.mixture import Cloud
from .groups import (
    Groups,
    Partition,
    Products,
    Shape,
    Ticket,
    cloud_of,
    gumbels,
    near_values,
    obeying,
    pooled_spread,
    product,
    steadied,
)
from .points import Points

# The first sweep's temperature is drawn from this range. It falls to zero in a share of the sweeps.
LEAST_HEAT, MOST_HEAT, COOLING_SHARE = 1, 4.5, 0.7
# A sweep that moves no more than this share of the rows is the last.
FROZEN_SHARE = 2e-3


def worths(
    products: Products, groups: Groups, spreads: Tensor, members: Tensor, sizes: Tensor
) -> Tensor:
    """What each row adds to the classification log-likelihood as a member of each group.

    `sizes` are the rows that the spreads rest on. For full matrices this is exact, by the
    determinant of a rank-one update.
    """
    xp, (precisions, log_dets) = namespace(spreads), inverse_and_log_det(spreads)
    means, p, sizes = groups.means[..., None], groups.means.shape[-1], sizes[..., None]
    pulls = precisions * means if products.diagonal else precisions @ means
    squares = products.forms(precisions) - product(2 * pulls[..., 0], products.values)
    squares += (pulls * means).sum(2)
    peaks = (xp.log(groups.sizes + 1e-100) - log_dets / 2)[..., None]
    after = xp.where(members, 1 - sizes, sizes + 1)  # signed: negative where the row leaves
    if products.diagonal:
        return peaks - squares * sizes / xp.abs(after) / 2
    shrinking = xp.where(members, xp.log1p(-1 / sizes), xp.log1p(1 / sizes))
    return peaks - after * (xp.log(xp.maximum(1 + squares / after, 1e-3)) - p * shrinking) / 2


def annealed(shape: Shape, table: Tensor, points: Points, labels: Tensor, ticket: Ticket) -> Cloud:
    xp, values = namespace(table), near_values(points)
    products = Products(values, shape.diagonal, shape.slots * shape.sweeps)
    heat = LEAST_HEAT + (MOST_HEAT - LEAST_HEAT) * ticket.draws[:, :1, None]
    most = 4 * shape.borrowing(values.shape[1]) * ticket.draws[:, 1:2] ** 2
    idle = xp.where(np.arange(shape.slots) < ticket.g[:, None], 0, -np.inf)[..., None]

    def sweep(turn: int, labels: Tensor) -> Tensor:
        cooling = xp.maximum(1 - turn / (COOLING_SHARE * shape.sweeps), 0)
        partition, borrowed = Partition(obeying(points, labels), shape.slots), 0.01 + most * cooling
        weighted = partition.members * points.weights[:, None]
        members = xp.greater(partition.members, 0)
        sizes = weighted.sum(2)
        means = product(weighted, values.mT) / (sizes[..., None] + 1e-100)
        explained = sizes[..., None, None] * outer(means, means, shape.diagonal)
        scatter = products.sums(partition, weighted) - explained
        # Raw moments lose digits, and must still be positive definite.
        least = sizes[..., None] * (1e-12 * means**2 + points.floor[:, None])
        groups = Groups(sizes, means, scatter + as_diagonal(least, scatter))
        spreads = steadied(groups, pooled_spread(groups, points.floor), borrowed)
        noise = gumbels(table, ticket, turn + 3, values.shape[2])
        gains = worths(products, groups, spreads, members, xp.maximum(sizes + borrowed, 1.5))
        best = (gains + idle + (heat * cooling + 1e-6) * noise[:, 1:]).argmax(1)
        # Rows that move together can undo each other's gain, so the last sweeps take only some.
        return xp.where((labels < 0) | ((cooling == 0) & (noise[:, 0] > 0.7)), labels, best)

    def unless_frozen(turn: int, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        def swept(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            after = xp.where(state[1][:, None], sweep(turn, state[0]), state[0])
            moved = ((after != state[0]) * points.weights).sum(1)
            return after, moved > FROZEN_SHARE * points.weights.sum(1)

        return applied_if(state[1].any(), swept, state)

    labels = repeated(shape.sweeps, unless_frozen, (labels, ticket.g > 0))[0]
    return cloud_of(shape, points, labels, ticket.g, 0.01)
