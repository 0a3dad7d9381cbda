"""A crossover of two fits: cut the rows wherever either fit does, and merge the pieces again."""

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.linalg import inverse_and_log_det
from ..._loops import repeated_while
from .groups import Draft, Groups, Partition, Shape, near_values, pooled_spread, united
from .moves import Origin, cheapest_partners, merged_into, per_candidate, standing_mergers
from .points import Points

# There are at most the first number of pieces for each cluster. A turn merges the second's share of
# the excess.
PIECES, PACE = 3, 0.25


def _pieces(
    own: Tensor, other: Tensor, weights: Tensor, slots: int, g: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """Each row's piece, and each piece's cluster in either fit.

    A very small piece is merged into the largest piece of the same cluster.
    """
    xp, every = namespace(weights), np.arange(slots)
    table = Partition(own, slots).sums(Partition(other, slots).members * weights[:, None])
    table *= 1 + 1e-9 * (slots * every[:, None] + every)  # or rounding would order equal pieces
    largest = table.argmax(2)
    # Each cluster's largest piece comes first and in order, so that the clusters mostly keep their
    # numbers.
    keys = xp.where(
        (every == largest[..., None]) & (table > 0), 1e100 / (1 + every[:, None]), table
    )
    cells = xp.argsort(-keys.reshape(len(own), -1), 1, stable=True)
    places, cells = xp.argsort(cells, 1), cells[:, : PIECES * slots]
    found = per_candidate(places, xp.maximum(own * slots + other, 0))
    whole = (found < PIECES * g[:, None]) & (other >= 0)
    pieces = xp.where(
        whole, found, per_candidate(per_candidate(places, slots * every + largest), own)
    )
    return xp.where(own < 0, -1, pieces), [cells // slots, cells % slots]


def crossed(shape: Shape, table: Tensor, points: Points, given: Origin) -> Draft:
    xp, (spec, (own, _), other) = namespace(table), given
    pieces, origins = _pieces(own, other, points.weights, shape.slots, spec.g)
    every = np.arange(origins[0].shape[1])
    groups = Partition(pieces, len(every)).groups(
        near_values(points), points.weights, shape.diagonal
    )
    pooled = pooled_spread(groups, points.floor)
    metric = inverse_and_log_det(pooled[:, 0])[0]

    def excess(groups: Groups) -> Tensor:
        return (groups.sizes > 0).sum(1, keepdims=True) - spec.g[:, None]

    def merge(_: int, state: tuple[Groups, Tensor]) -> tuple[Groups, Tensor]:
        (groups, homes), alive = state, state[0].sizes > 0
        kin = [(each[:, None] == each[..., None]) * groups.sizes[:, None] for each in origins]
        partners, costs = cheapest_partners(groups, pooled, metric, alive, 0 * kin[0], kin)
        mergers = standing_mergers(partners, xp.where(alive, costs, np.inf))
        target = merged_into(mergers, mergers.stands & (mergers.order < PACE * excess(groups)))
        taken = (target[:, None] == every[:, None]) & (target != every)[:, None]
        (sizes, means, scatter), hosts = per_candidate(groups, taken.argmax(2)), taken.any(2)
        groups = united(groups, Groups(sizes * hosts, means, scatter * hosts[..., None, None]))
        return groups._replace(sizes=groups.sizes * (target == every)), per_candidate(target, homes)

    def wanted(turn: int, state: tuple[Groups, Tensor]) -> object:
        return (turn < len(every)) & (excess(state[0]) > 0).any()

    groups, homes = repeated_while(wanted, merge, (groups, xp.tile(every, (len(own), 1))))
    labels = xp.where(
        pieces < 0,
        -1,
        per_candidate(per_candidate(xp.cumsum(groups.sizes > 0, 1) - 1, homes), pieces),
    )
    return Draft.whole(shape, labels, shape.borrowing(points.values.shape[1]))
