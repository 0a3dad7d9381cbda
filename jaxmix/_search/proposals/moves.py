"""Starts near a fit: merge some pairs of its clusters, and split as many (Ueda et al. 2000)."""

from collections.abc import Sequence
from typing import Annotated, Generic, NamedTuple

import jax
import numpy as np

from ..._arrays import Tensor, Tree, namespace, pick, stack
from ..._core.linalg import inverse_and_log_det
from ..._core.model.family import Family
from ..._core.model.membership import confined
from ..._core.posteriors import log_joint, log_joints
from ..._loops import repeated
from ..._records.mixture import Data, Mixture
from .groups import (
    Draft,
    Groups,
    Partition,
    Shape,
    Spec,
    gumbels,
    losses,
    near_values,
    pooled_spread,
    united,
)
from .points import Points

# A group is cut through its middle, or around a dense spot. AFRESH halves the very pair that was
# merged.
HALVES, CORE, AFRESH = range(3)
# Random noise of up to this size reorders the mergers and cuts. It is smaller among many clusters,
# where most choices are bad.
FEW_CLUSTERS, MOST_JITTER, LEAST_JITTER = 10, 2.0, 0.7
# Cutting a normal in half seems to lose this much for each row, since the halves are not normal.
HALVING_LOSS = 0.19
# Allocating the rows that two components share loses this part of their entropy.
OVERLAP_LOSS = 0.4
LLOYD_STEPS = 3


class Allocation(NamedTuple, Generic[Tensor]):
    """How a fit allocates the rows. In `overlap`, any noise comes first."""

    labels: Annotated[Tensor, "fits n"]
    overlap: Annotated[Tensor, "fits g g"]  # the entropy of the rows that two components share


class Origin(NamedTuple, Generic[Tensor]):
    """The fits that a move starts from."""

    spec: Spec
    parent: Allocation
    mate: Annotated[Tensor, "candidates n"]  # the labels of a second fit


class Mergers(NamedTuple, Generic[Tensor]):
    """The merger that each group would make with its partner."""

    kept: Annotated[Tensor, "candidates g"]
    freed: Annotated[Tensor, "candidates g"]
    pairs: Annotated[Tensor, "candidates g g"]  # marks the kept and the freed group
    stands: Annotated[Tensor, "candidates g"]
    order: Annotated[Tensor, "candidates g"]  # from 0 for the cheapest that stands


def _allocation(joint: Tensor, weights: Tensor, noisy: bool) -> Allocation:
    xp = namespace(joint)
    joint = xp.roll(joint, 1, 0) if noisy else joint
    # Two posteriors a and b have an entropy within a tenth of 2 (ab)^(3/4).
    roots = xp.exp(xp.maximum(joint - joint.max(0), -100) / 4)
    powers = roots * roots * roots
    powers *= (powers * roots).sum(0) ** -0.75 * xp.sqrt(2 * weights)
    return Allocation(joint.argmax(0) - noisy, powers @ powers.T)


def allocated(static: tuple[Family, bool], _: None, data: Data, fits: Mixture) -> Allocation:
    family, noisy = static

    def compiled(own: Data, fit: Mixture) -> Allocation:
        joint = confined(log_joint(family, fit, own.values), fit.proportions, own.labels, False)
        return _allocation(joint, own.weights, noisy)

    def on_host(i: int) -> Allocation:
        own = pick(data, min(i, len(data.values) - 1))
        joints = log_joints(family, pick(fits, i), own.values.T, labels=own.labels)
        parts = [_allocation(joint, own.weights[rows], noisy) for rows, joint in joints]
        return Allocation(np.hstack([part[0] for part in parts]), sum(part[1] for part in parts))

    if namespace(fits.proportions) is np:
        return stack([on_host(i) for i in range(len(fits.proportions))])
    return jax.vmap(compiled)(data, fits)


def per_candidate(tree: Tree, places: Annotated[Tensor, "... candidates k"]) -> Tree:
    """Index the second axis of some arrays, with each candidate's own places."""
    return pick(tree, (np.arange(places.shape[-2])[:, None], places))


def _ranks(keys: Annotated[Tensor, "candidates g"]) -> Tensor:
    earlier = np.tri(keys.shape[1], k=-1, dtype=bool)
    others, own = keys[:, None], keys[..., None]
    return ((others < own) | (earlier & (others == own))).sum(2)


def cheapest_partners(
    groups: Groups,
    pooled: Tensor,
    metric: Tensor,
    alive: Tensor,
    overlap: Tensor,
    affinities: Sequence[Tensor],
) -> tuple[Tensor, Tensor]:
    """For each group, the partner whose merger loses least, and that loss.

    The partners tried are its nearest group, and the one with the greatest of each of the
    `affinities`.
    """
    xp, own = namespace(pooled), losses(groups, pooled)
    inner = groups.means @ (
        metric * groups.means.mT if metric.shape[-1] == 1 else metric @ groups.means.mT
    )
    barred = xp.where(alive[:, None] & ~np.eye(alive.shape[1], dtype=bool), 0, np.inf)
    nearness = 2 * inner - xp.diagonal(inner, 0, 1, 2)[:, None]
    options = xp.stack([(barred - affinity).argmin(2) for affinity in (nearness, *affinities)])
    each, every = np.ogrid[: len(own), : own.shape[1]]
    costs = (
        losses(united(groups, per_candidate(groups, options)), pooled)
        - own
        - per_candidate(own, options)
    )
    costs += OVERLAP_LOSS * overlap[each, every, options]
    return options[costs.argmin(0), each, every], costs.min(0)


def _cut(
    points: Points, partition: Partition, metric: Tensor, noise: Tensor, spec: Spec
) -> Annotated[Tensor, "candidates n"]:
    """Cut every group in two at once, about a random row of its own. True marks that row's part."""
    xp, values, style = namespace(metric), near_values(points), spec.style[:, None]
    own, weights = partition.own, points.weights
    offsets = values - own(partition.means(values, weights))
    precision_times_offset = metric * offsets if metric.shape[-1] == 1 else metric @ offsets
    lengths = xp.log((offsets * precision_times_offset).sum(1) + 1e-9)
    chances = xp.where(style == CORE, -3 * xp.log(points.crowding + 0.01), lengths)
    chances = xp.where(weights > 0, chances + noise, -1e300)
    drawn = 1.0 * (chances == own(partition.greatest(chances))[:, 0])
    centres = partition.means(offsets, drawn)

    def nearer(first: Tensor, second: Tensor) -> Tensor:
        apart = (first - second).mT
        apart = (metric * apart if metric.shape[-1] == 1 else metric @ apart).mT
        middle = (apart * (first + second)).sum(2, keepdims=True) / 2
        return (offsets * own(apart)).sum(1) > own(middle)[:, 0] + 1e-9

    def lloyd(_: int, inside: Tensor) -> Tensor:
        return nearer(*(partition.means(offsets, weights * side) for side in (inside, ~inside)))

    halves = repeated(LLOYD_STEPS, lloyd, nearer(centres, -centres))
    radii = partition.means(points.radii[:, None], drawn) * (1 + 4 * spec.draws[:, 1:, None])
    gaps = (((offsets - own(centres)) / points.scales[:, 0, :, None]) ** 2).sum(1)
    return xp.where(style == CORE, gaps <= own(radii)[:, 0], halves)


def standing_mergers(partners: Tensor, keys: Tensor) -> Mergers:
    """Choose among the mergers. One stands only if no cheaper merger needs either of its groups."""
    xp, count = namespace(keys), keys.shape[1]
    every, order = np.arange(count), _ranks(keys)
    kept, freed = xp.minimum(every, partners), xp.maximum(every, partners)
    pairs = (every == kept[..., None]) | (every == freed[..., None])
    firsts = xp.where(pairs, order[..., None], count).min(1)
    stands = (
        (keys < np.inf)
        & (per_candidate(firsts, kept) == order)
        & (per_candidate(firsts, freed) == order)
    )
    return Mergers(kept, freed, pairs, stands, _ranks(xp.where(stands, order, count)))


def merged_into(mergers: Mergers, chosen: Tensor) -> Annotated[Tensor, "candidates g"]:
    """The group in which each ends up, once the chosen mergers are made."""
    every = np.arange(chosen.shape[1])
    merged = (every == mergers.freed[..., None]) & chosen[..., None]
    return namespace(chosen).where(merged.any(1), (merged * mergers.kept[..., None]).sum(1), every)


def _gains(first: Groups, second: Groups, pooled: Tensor, halved: Tensor) -> Tensor:
    """What splitting each group would add to the log-likelihood."""
    xp, whole = namespace(pooled), united(first, second)
    together, *apart = losses(
        Groups(*map(xp.stack, zip(whole, first, second, strict=True))), pooled
    )
    bonus = 4 * HALVING_LOSS * first.sizes * second.sizes / (whole.sizes + 1e-100) * halved
    return xp.where((first.sizes > 0) & (second.sizes > 0), together - sum(apart) + bonus, -np.inf)


def moved(shape: Shape, table: Tensor, points: Points, given: Origin) -> Draft:
    """Pair the cheapest mergers with the best cuts. Any noise is group 0 here."""
    spec, (labels, overlap), _ = given
    xp, values, count = namespace(table), near_values(points), shape.slots + shape.noisy
    every, labels, style = np.arange(count), labels + shape.noisy, spec.style[:, None]
    alive, afresh = every < spec.g[:, None] + shape.noisy, style == AFRESH
    jitter = gumbels(table[1 - shape.noisy :], spec, 1, 2)
    most = MOST_JITTER if shape.slots <= FEW_CLUSTERS else LEAST_JITTER
    jitter *= most * spec.draws[:, :1, None] + 1e-6
    weights = points.weights * (points.crowding < 0.98 if shape.robust else 1)

    groups = Partition(labels, count).groups(values, weights, shape.diagonal)
    pooled = pooled_spread(pick(groups, np.s_[:, shape.noisy :]), points.floor)
    metric = inverse_and_log_det(pooled[:, 0])[0]
    partners, costs = cheapest_partners(groups, pooled, metric, alive, overlap, [overlap])
    keys = xp.where(alive, xp.arcsinh(costs) - jitter[..., 0], np.inf)
    kept, freed, pairs, stands, order = mergers = standing_mergers(partners, keys)
    first = order.argmin(1)[:, None]
    base = xp.where(
        afresh & (labels == per_candidate(freed, first)), per_candidate(kept, first), labels
    )

    partition, noise = Partition(base, count), gumbels(table[:1], spec, 2, values.shape[2])[:, 0]
    inside = _cut(points._replace(weights=weights), partition, metric, noise, spec)
    near, far = (
        partition.groups(values, weights * side, shape.diagonal) for side in (inside, ~inside)
    )
    gains = _gains(near, far, pooled, style != CORE)
    favour = per_candidate(pairs, first)[:, 0] * xp.where(afresh, 1e3, -2)
    turns = _ranks(-xp.arcsinh(gains) - jitter[..., 1] - favour)

    matched = (turns[..., None] == order[:, None]) & stands[:, None]  # (cuts, mergers)
    profitable = (matched & (gains[..., None] > costs[:, None])).sum((1, 2))[:, None]
    matched &= (order < xp.where(afresh, 1, xp.maximum(profitable, 1)))[:, None]
    target = merged_into(mergers, matched.any(1))
    born = xp.where(matched.any(2), (matched * freed[:, None]).sum(2), -1)
    after = xp.where(
        inside & (per_candidate(born, base) >= 0),
        per_candidate(born, base),
        per_candidate(target, base),
    )
    after = xp.where(weights > 0, after - shape.noisy, -1)
    touched = matched.any(2) | (pairs & matched.any(1)[..., None]).any(1)
    tight = (style == CORE) & (target != every)[:, shape.noisy :]
    borrowed = xp.where(tight, 0.05, shape.borrowing(values.shape[1]))
    return Draft(after, borrowed, touched[:, shape.noisy :])


def unmoved(shape: Shape, _: Tensor, __: Points, given: Origin) -> Draft:
    return Draft.whole(shape, given.parent.labels, 0.0)
