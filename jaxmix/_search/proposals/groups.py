"""The moments of groups of points, and the starts that they give."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Generic, NamedTuple

import jax
import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.linalg import log_dets
from ..._core.matrices import as_diagonal, diagonal_of, outer
from ..._loops import map_loop
from ..._records.mixture import Mixture, Moments
from .points import FARTHEST, Points

# A small group fits well by chance. So it borrows the first number of rows with the pooled spread,
# and pays a cost that fades beyond the last number of rows.
POOLED_ROWS, SIZE_COST, SMALL = 2.0, 4.0, 30
MANY_GROUPS, MANY_CELLS, MOST_COPIED = 12, 2000, 1 << 20


class Shape(NamedTuple):
    """What a proposal's program is compiled for."""

    slots: int  # for clusters; a candidate with fewer leaves the last ones empty
    diagonal: bool
    noisy: bool
    robust: bool  # whether the family expects stray rows
    predictors: int = 0  # how many of a point's last coordinates are those of a regression

    def borrowing(self, width: int) -> float:
        """How many rows with the pooled spread are added to a group's own."""
        return 1.0 if self.diagonal else 1 + width / 4


class Spec(NamedTuple, Generic[Tensor]):
    """What makes one candidate differ from the next."""

    g: Annotated[Tensor, "candidates"]
    style: Annotated[Tensor, "candidates"]
    shift: Annotated[Tensor, "candidates"]  # where its draws begin in the table
    draws: Annotated[Tensor, "candidates 2"]  # uniform
    temperature: Annotated[Tensor, "candidates"]  # at which its annealing begins, or zero for none


class Groups(NamedTuple, Generic[Tensor]):
    sizes: Annotated[Tensor, "candidates g"]
    means: Annotated[Tensor, "candidates g width"]
    scatter: Annotated[Tensor, "candidates g width width, or a diagonal as width 1"]


class Draft(NamedTuple, Generic[Tensor]):
    """A partition that is to become a start."""

    labels: Annotated[Tensor, "candidates n"]
    borrowed: Annotated[Tensor, "candidates g"]  # rows with the pooled spread, for each cluster
    touched: Annotated[Tensor, "candidates g"]  # the clusters that differ from the parent fit's

    @classmethod
    def whole(cls, shape: Shape, labels: Tensor, borrowed: Tensor | float) -> "Draft":
        everywhere = namespace(labels).ones((len(labels), shape.slots))
        return Draft(labels, borrowed * everywhere, everywhere > 0)


def product(left: Tensor, right: Tensor) -> Tensor:
    """Of stacks of matrices: a single large product, if all the candidates share `right`."""
    if len(right) > 1:
        return left @ right
    return (left.reshape(-1, left.shape[-1]) @ right[0]).reshape(*left.shape[:-1], -1)


def by_group(function: Callable[[Tensor], Tensor], entries: Tensor, values: Tensor) -> Tensor:
    """Apply a function of (candidates, g, ...) entries that copies the values for each group.

    If those copies would be large, it is given one group at a time.
    """
    if entries.shape[1] * values[0].size <= MOST_COPIED:
        return function(entries)
    if isinstance(entries, np.ndarray):
        return np.hstack([function(entries[:, [k]]) for k in range(entries.shape[1])])
    return map_loop(function, entries.swapaxes(0, 1)[:, :, None])[:, :, 0].swapaxes(0, 1)


def gumbels(table: Tensor, spec: Spec[Tensor], use: int, count: int) -> Tensor:
    """(candidates, rows of the table, count) draws, which differ for each use."""
    places = (spec.shift[:, None] * (2 * use + 1) + np.arange(count)) % table.shape[1]
    return table.take(places, 1).swapaxes(0, 1)


def near_values(points: Points[Tensor]) -> Annotated[Tensor, "sets width n"]:
    """With far rows pulled in, so that distances among the others keep their digits."""
    reach = FARTHEST * points.scales[:, 0, :, None]
    return namespace(reach).clip(points.values, -reach, reach)


def with_known_labels(points: Points, labels: Tensor) -> Tensor:
    """The labels, with each classified row put in its own class."""
    known = points.known
    return labels if known is None else namespace(labels).where(known >= 0, known, labels)


class Partition(Generic[Tensor]):
    """Sums within groups of rows.

    NumPy uses `bincount` for many groups, and JAX always a product.
    """

    def __init__(self, labels: Annotated[Tensor, "candidates n"], count: int) -> None:
        self.labels: Tensor = labels
        self.count, self.xp = count, namespace(labels)
        self.counting = self.xp is np and count > MANY_GROUPS
        self.each = np.arange(len(labels))[:, None]

    @cached_property
    def belongs(self) -> Annotated[Tensor, "candidates g n"]:
        return self.xp.equal(self.labels[:, None], np.arange(self.count)[:, None])

    @cached_property
    def members(self) -> Annotated[Tensor, "candidates g n"]:
        return self.belongs.astype(float)

    @cached_property
    def _places(self) -> Tensor:
        """Each row's place among all the candidates' groups. Rows left out have a place before each
        set.
        """
        return (self.labels + 1 + (self.count + 1) * self.each).ravel()

    def _by_group(self, entries: np.ndarray) -> Tensor:
        return self.xp.reshape(entries, (len(self.each), self.count + 1, -1))[:, 1:]

    def sums(
        self, columns: Annotated[Tensor, "candidates k n"]
    ) -> Annotated[Tensor, "candidates g k"]:
        if not self.counting:
            return product(self.members, columns.mT)
        spread = np.broadcast_to(columns.swapaxes(0, 1), (columns.shape[1], *self.labels.shape))
        size = len(self.each) * (self.count + 1)
        counts = [np.bincount(self._places, column.ravel(), size) for column in spread]
        return self._by_group(np.stack(counts, 1))

    def means(self, values: Tensor, weights: Annotated[Tensor, "candidates n"]) -> Tensor:
        return self.sums(values * weights[:, None]) / (self.sums(weights[:, None]) + 1e-100)

    def greatest(
        self, scores: Annotated[Tensor, "candidates n"]
    ) -> Annotated[Tensor, "candidates g 1"]:
        if not self.counting:
            return self.xp.where(self.belongs, scores[:, None], -1e300).max(2, keepdims=True)
        tops = np.full(len(self.each) * (self.count + 1), -1e300)
        np.maximum.at(tops, self._places, scores.ravel())
        return self._by_group(tops)

    def own(
        self, entries: Annotated[Tensor, "candidates g k"]
    ) -> Annotated[Tensor, "candidates k n"]:
        """The entry of each row's own group. A row that is left out gets something finite."""
        return entries[self.each, self.labels].mT if self.counting else entries.mT @ self.members

    def scatter(self, values: Annotated[Tensor, "sets width n"], diagonal: bool) -> Tensor:
        """Each group's sums of squares and products, about zero."""
        if diagonal:
            return self.sums(values**2)[..., None]
        if self.xp is not np or values[0].size < MANY_CELLS:
            return by_group(
                lambda own: (own[:, :, None] * values[:, None]) @ values[:, None].mT,
                self.members,
                values,
            )
        sums, by_row = [], np.ascontiguousarray(values.mT)
        for i, labels in enumerate(
            np.asarray(self.labels, np.int16 if self.count < 2**15 else int)
        ):
            order = labels.argsort(stable=True)
            rows = by_row[i % len(values)].take(order, 0)
            edges = labels[order].searchsorted(np.arange(self.count + 1))
            sums.append([rows[a:b].T.dot(rows[a:b]) for a, b in pairwise(edges.tolist())])
        return self.xp.asarray(sums)

    def groups(self, values: Tensor, weights: Tensor, diagonal: bool) -> Groups:
        means = self.means(values, weights)
        residuals = (values - self.own(means)) * self.xp.sqrt(weights)[:, None]
        return Groups(self.sums(weights[:, None])[..., 0], means, self.scatter(residuals, diagonal))


def united(first: Groups, second: Groups) -> Groups:
    """The moments of pairs of groups taken together."""
    sizes, apart = first.sizes + second.sizes, second.means - first.means
    share = second.sizes / (sizes + 1e-100)
    between = outer(apart, apart, first.scatter.shape[-1] == 1)
    scatter = first.scatter + second.scatter + (first.sizes * share)[..., None, None] * between
    return Groups(sizes, first.means + share[..., None] * apart, scatter)


def pooled_spread(groups: Groups, floor: Tensor) -> Annotated[Tensor, "candidates 1 width width"]:
    """The groups' common spread, made safely positive definite."""
    pooled = groups.scatter.sum(1) / (groups.sizes.sum(1) + 1e-100)[:, None, None]
    least = namespace(pooled).maximum(1e-8 * diagonal_of(pooled), floor)
    return (pooled + as_diagonal(least, pooled))[:, None]


def shrunk_spreads(groups: Groups, pooled: Tensor, borrowed: Tensor | float) -> Tensor:
    """Each group's spread, as if it also had some rows with the pooled one."""
    borrowed = (borrowed + 0 * groups.sizes)[..., None, None]
    return (groups.scatter + borrowed * pooled) / (groups.sizes[..., None, None] + borrowed)


def losses(groups: Groups, pooled: Tensor) -> Annotated[Tensor, "candidates g"]:
    """Each group's part of the classification log-likelihood, negated and up to a constant."""
    xp, sizes = namespace(pooled), groups.sizes
    volumes = log_dets(groups.scatter + POOLED_ROWS * pooled) - log_dets(pooled)
    volumes -= pooled.shape[-2] * xp.log(sizes + POOLED_ROWS)
    costs = SIZE_COST * xp.log1p(SMALL / (sizes + 1)) * (sizes > 0)
    return (sizes + POOLED_ROWS) * volumes / 2 - sizes * xp.log(sizes + 1e-100) + costs


def moments_of(shape: Shape, _: Tensor, points: Points, given: tuple[Draft, Tensor]) -> Moments:
    """The start for a partition. Its proportions leave out the rows that have no group."""
    (labels, borrowed, _), g = given
    partition = Partition(with_known_labels(points, labels), shape.slots)
    groups = partition.groups(points.values, points.weights, shape.diagonal)
    spreads = shrunk_spreads(groups, pooled_spread(groups, points.floor), borrowed)
    shares = (groups.sizes + 1e-3) / points.weights.sum(1, keepdims=True)
    shares *= np.arange(shape.slots) < g[:, None]
    return Moments._make((shares, groups.means + points.medians[:, None], spreads))


def with_touched(old: Mixture, new: Mixture, touched: Annotated[np.ndarray, "... g"]) -> Mixture:
    """The old fit, with the new one's noise and those of its clusters that a move touched."""
    noise = np.ones((*touched.shape[:-1], new.proportions.shape[-1] - touched.shape[-1]), bool)
    taken = np.concatenate([touched, noise], -1).T
    both = jax.tree.map(lambda a, b: np.where(taken, a.T, b.T).T, new, old)
    return both._replace(proportions=both.proportions / both.proportions.sum(-1, keepdims=True))
