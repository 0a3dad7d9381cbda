"""Review a fit on its rows, for a component that hides two clusters and one that is not needed.

Splitting a component has a gain, and merging two has a cost, which is what they gain by being
apart. An exchange of one merger for one split keeps the number of components. The split may be of
the merged pair itself, where the line between the two is in the wrong place.
"""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..._arrays import concatenate, overwritten, pick, stack
from ..._engine import workers
from ..._records.layout import by_coordinate
from ..._records.mixture import Mixture, Moments
from ..batch import Pool, Setup
from ..proposals.groups import pooled_spread, united, with_touched
from .allocation import allocated_groups
from .splitting import Split, Splitter, chance_gain, moments_in

# A fit is clear if no split would gain this share of the cost of the cheapest merger.
CLEAR_SHARE = 0.5
# With fewer rows than this for each axis of its covariance, a component fits whichever rows it has,
# and a review shows nothing. A diagonal covariance needs as many as one with a few axes.
ROWS_AN_AXIS, FEWEST_AXES = 8, 4
# The covariance models in which each component is free of the others.
FREE_MODELS = ("VVV", "VVI")
# Two components overlap if they dispute this share of the smaller one's rows.
OVERLAP = 0.05
Pair = tuple[int, int]


class Review(NamedTuple):
    clear: bool  # whether every component is needed, and none comes near to deserving a second
    complete: bool  # whether no component hides another, though some may be spare
    # Starts that make every exchange of a merger for a split that pays, and then only the best.
    starts: list[Mixture]


def _partners(table: np.ndarray, sizes: np.ndarray, clusters: int, pinned: int) -> list[Pair]:
    """Pair each component with its closest rival, as (kept, freed). Noise and known classes are
    kept.
    """
    affinity = np.where(table.any(1, keepdims=True), table, sizes + 1) * (1 - np.eye(len(table)))
    pairs = {(min(pair), max(pair)) for pair in enumerate(affinity.argmax(1).tolist())}
    ordered = sorted(pair[::-1] if pair[1] == clusters else pair for pair in pairs)
    return [(kept, freed) for kept, freed in ordered if freed >= pinned]


def _exchanges(
    splits: list[Split], mergers: dict[Pair, Split], recuts: dict[Pair, Split]
) -> list[dict[int, Moments]]:
    """The new moments of the components in each exchange that pays, the best exchange first.

    The best splits are paired with the cheapest mergers, and no component is in two exchanges.
    """
    found, used = [], set[int]()
    cheapest = sorted(mergers, key=lambda pair: mergers[pair].gain)
    for parent in sorted(range(len(splits)), key=lambda k: -splits[k].gain):
        pair = next((pair for pair in cheapest if used.isdisjoint(pair)), None)
        if pair is None or splits[parent].gain <= max(mergers[pair].gain, 0):
            break
        if parent not in used:
            kept, freed = pair[::-1] if parent == pair[1] else pair
            larger, smaller = (pick(splits[parent].moments, part) for part in (1, 2))
            found.append({kept: pick(mergers[pair].moments, 0), parent: larger, freed: smaller})
            used |= found[-1].keys()
    for pair, recut in recuts.items():
        if used.isdisjoint(pair):
            found.append({k: pick(recut.moments, part) for part, k in enumerate(pair, 1)})
            used |= set(pair)
    return found


def reviewed(setup: Setup, pool: Pool, index: int, fit: Mixture) -> Review:
    """Review a fit to one of the pool's data sets. The fit must have no masked components."""
    family, options = setup.family, setup.options
    groups, table = allocated_groups(setup, pool, index, fit)
    clusters, diagonal = len(groups) - options.noisy, family.diagonal_points
    wholes = stack(workers.on_host(partial(moments_in, diagonal=diagonal), groups))
    floor = by_coordinate(pool.resolution_of(np.array([index])).floor[0], family.width)
    pooled = pooled_spread(pick(wholes, np.s_[None, :clusters]), floor)[0, 0]
    splitter, fitted = Splitter(setup, fit, pooled, floor), family.moments(fit).spreads
    constrained = options.covariance not in FREE_MODELS and fitted.shape[1:] == pooled.shape
    known = pool.member(index).labels
    pairs = _partners(table, wholes.sizes, clusters, 0 if known is None else known.max() + 1)

    def split(members: tuple[int, ...], as_now: bool = False) -> Split:
        """Split one component, or two together: in the best way found, or else as they are
        `as_now`.
        """
        first, group = members[0], concatenate([groups[k] for k in members])
        if len(group.weights) < 2:
            return Split(-np.inf, Moments(np.zeros(3), *np.zeros((2, 3))))
        side = np.arange(len(group.weights)) >= len(groups[first].weights) if as_now else None
        # A part's own spread would be too narrow for a pair, and make their merger look costly.
        own = fitted[first] if constrained and members == (first,) and first < clusters else None
        whole = reduce(united, (pick(wholes, k) for k in members))
        return splitter.best(group, whole, side=side, fitted=own, noise=first == clusters)

    rows, chance = np.array([group.thinning.sum() for group in groups]), chance_gain(len(pooled))
    close = [(i, j) for i, j in pairs if i < clusters and table[i, j] > OVERLAP * min(rows[[i, j]])]
    splits = workers.on_host(split, [(k,) for k in range(len(groups))])
    mergers = dict(zip(pairs, workers.on_host(partial(split, as_now=True), pairs), strict=True))
    # The gain that is due to chance in a thinned group is multiplied along with its rows.
    thinning = rows / np.maximum([len(group.weights) for group in groups], 1)
    recuts = {
        pair: recut
        for pair, recut in zip(close, workers.on_host(split, close), strict=True)
        if recut.gain > max(mergers[pair].gain, 0) + chance * thinning[[*pair]].max()
    }

    def start(exchanges: list[dict[int, Moments]]) -> Mixture:
        parts = {k: part for each in exchanges for k, part in each.items() if k < clusters}
        moments = Moments(wholes.sizes, wholes.means, pooled + 0 * wholes.scatter)
        sizes, *rest = overwritten(moments, np.array([*parts]), stack([*parts.values()]))
        shares = (sizes + 1e-3) / (sizes + 1e-3).sum()
        new = family.from_moments(pick(Moments(shares, *rest), np.s_[:clusters]))
        return with_touched(fit, new, np.isin(np.arange(clusters), [*parts]))

    exchanges = _exchanges(splits, mergers, recuts)
    gain = max(each.gain for each in splits)
    cost = min((each.gain for each in mergers.values()), default=np.inf)
    size, axes = wholes.sizes.mean(), max(pooled.shape[1], FEWEST_AXES)
    clear = size >= ROWS_AN_AXIS * axes and cost > 0 and gain < CLEAR_SHARE * cost and not recuts
    complete = size >= axes * max(ROWS_AN_AXIS, axes / 2) and gain < chance
    counts = sorted({len(exchanges), 1}, reverse=True) if exchanges else []
    return Review(clear, complete, [start(exchanges[:count]) for count in counts])
