"""Cross two fits: cut the rows wherever either does, and merge the pieces for the best of both."""

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.linalg import inverse_and_log_det
from ..._loops import repeated_while
from .groups import Draft, Groups, Partition, Shape, near_values, pooled_spread, united
from .moves import Origin, at, cheapest_partners, merged_into, standing_mergers
from .points import Points

# There are at most so many pieces for each cluster, and a turn merges this share of the excess.
PIECES, PACE = 3, 0.25


def _pieces(
    own: Tensor, other: Tensor, weights: Tensor, slots: int, g: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """Each row's piece, and the pieces' cluster in each fit. Crumbs join their cluster's bulk."""
    xp, every = namespace(weights), np.arange(slots)
    table = Partition(own, slots).sums(Partition(other, slots).members * weights[:, None])
    table *= 1 + 1e-9 * (slots * every[:, None] + every)  # or rounding would order equal pieces
    bulks = table.argmax(2)
    # The bulks come first and in order, so that the clusters mostly keep their numbers.
    keys = xp.where((every == bulks[..., None]) & (table > 0), 1e100 / (1 + every[:, None]), table)
    cells = xp.argsort(-keys.reshape(len(own), -1), 1, stable=True)
    places, cells = xp.argsort(cells, 1), cells[:, : PIECES * slots]
    found = at(places, xp.maximum(own * slots + other, 0))
    whole = (found < PIECES * g[:, None]) & (other >= 0)
    pieces = xp.where(whole, found, at(at(places, slots * every + bulks), own))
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
        (sizes, means, scatter), hosts = at(groups, taken.argmax(2)), taken.any(2)
        groups = united(groups, Groups(sizes * hosts, means, scatter * hosts[..., None, None]))
        return groups._replace(sizes=groups.sizes * (target == every)), at(target, homes)

    def wanted(turn: int, state: tuple[Groups, Tensor]) -> object:
        return (turn < len(every)) & (excess(state[0]) > 0).any()

    groups, homes = repeated_while(wanted, merge, (groups, xp.tile(every, (len(own), 1))))
    labels = xp.where(pieces < 0, -1, at(at(xp.cumsum(groups.sizes > 0, 1) - 1, homes), pieces))
    return Draft.whole(shape, labels, shape.borrowing(points.values.shape[1]))
