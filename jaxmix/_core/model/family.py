"""A whole model: a `Component` for each group of columns, and a `Membership`.

Within a component the groups are independent, so their log densities add. The methods here are
those of `Component`, with the same meanings, for whole rows and with an entry for each group.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import accumulate, chain, pairwise, starmap
from operator import add, or_
from typing import Annotated, Any, Self

import jax
import numpy as np
from jax import Array

from ..._arrays import Places, PyTree, Tensor, at_places, in_order, namespace
from ..._records.layout import Layout
from ..._records.measures import Measures, Scaling
from ..._records.mixture import ByGroup, Constants, Mixture, Moments
from ..._records.options import Options
from ..._records.resolution import Resolution, row_unit
from ..matrices import in_form, is_diagonal
from ..panels.subjects import Subjects
from .bounds import Bound, Bounds
from .component import Component, Cost, Expansion, Iterate, MeansAndVariances, Update
from .constraints import Constraint
from .degeneracy import Degeneracy, JointDegeneracy, Solution
from .membership import Membership
from .randomness import Rng
from .support import JointSupport, Support
from .table import Table


@dataclass(frozen=True)
class Family:
    """It is compiled into each program. Any group with a covariance model comes first."""

    groups: tuple[Component, ...]
    places: tuple[Places, ...]  # of the values that each group reads from a row
    membership: Membership
    layout: Layout = field(compare=False, repr=False)
    constraints: tuple[Constraint | None, ...] = ()  # the caller's, for each block of the table
    subjects: Subjects | None = None  # how the rows of a panel's subjects are linked

    p = property(lambda self: self.layout.p)
    d = property(lambda self: self.layout.term_places().stop)
    width = property(lambda self: self.spans[-1].stop + len(self.layout.term_places("predictors")))
    monotone = property(lambda self: all(own.monotone for own in self.groups))

    @property
    def diagonal(self) -> bool:
        return self.groups[0].diagonal or (len(self.groups) > 1 and self.groups[0].width == 1)

    @property
    def diagonal_points(self) -> bool:
        """Whether starts take a point's coordinates as uncorrelated, as a unit's rows are."""
        return self.diagonal or self.layout.e > 1

    @cached_property
    def columns(self) -> list[Places]:
        """The numbers of each group's columns."""
        return [places[: own.p] for own, places in zip(self.groups, self.places, strict=True)]

    @cached_property
    def spans(self) -> tuple[range, ...]:
        """Each group's own coordinates in a point. Those of any predictors come after them all."""
        k = len(self.layout.term_places("predictors"))
        return tuple(
            starmap(range, pairwise([0, *accumulate(own.width - k for own in self.groups)]))
        )

    @cached_property
    def axes(self) -> list[Places]:
        """The coordinates of a point that each group sees: its own, and the predictors."""
        if len(self.groups) == 1:
            return [range(self.width)]
        return [(*span, *range(self.spans[-1].stop, self.width)) for span in self.spans]

    @cached_property
    def table(self) -> Table:
        def placed(own: Component, places: Places) -> PyTree:
            where = {"layout": own.layout, "columns": places[: own.p], "places": places}
            return jax.tree.map(partial(replace, **where), own.blocks())

        proportions, odds = self.membership.blocks(self.layout)
        groups = tuple(map(placed, self.groups, self.places))
        moves = self.subjects and self.subjects.blocks(self.layout)
        blocks, structure = jax.tree.flatten(Mixture._make((proportions, groups, odds, moves)))
        for k, own in enumerate(blocks):
            if own.field in ("parameters", "slopes"):
                alike = (
                    other.order
                    for other in blocks
                    if other.word == own.word and other.field == own.field
                )
                blocks[k] = replace(own, joined=tuple(sorted(chain(*alike))))
        for k, constraint in enumerate(self.constraints):
            blocks[k] = replace(blocks[k], constraint=constraint or blocks[k].constraint)
        return Table(jax.tree.unflatten(structure, blocks), self.membership)

    @property
    def support(self) -> Support:
        return JointSupport([(own.support, at) for own, at in self.each(self.columns)])

    @cached_property
    def degeneracy(self) -> Degeneracy:
        judges = tuple(own.degeneracy for own in self.groups)
        return JointDegeneracy(judges, self.spans, self.membership.noise)

    @cached_property
    def cost(self) -> Cost:
        cost = Cost(*map(sum, zip(*(own.cost for own in self.groups), strict=True)))
        if self.subjects:
            cost = cost._replace(scratch=cost.scratch + self.subjects.scratch)
        if not (k := len(self.membership.terms)):
            return cost
        features = cost.features and cost.features + (k + 1) * (k + 4) // 2
        return Cost(features, cost.scratch + 4, cost.stored + 1 + k, cost.seconds)

    def each(self, *entries: Iterable[Any]) -> Iterator[tuple[Any, ...]]:
        """Each group's component, with its own entry of each argument."""
        return zip(self.groups, *entries, strict=True)

    def rows(self, values: Annotated[Tensor, "d n"]) -> list[Tensor]:
        """The values that each group reads."""
        return [at_places(values, places) for places in self.places]

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        groups = tuple(own.variant(incomplete, **arithmetic) for own in self.groups)
        return replace(self, groups=groups)

    def factorise(self, components: ByGroup, constants: Constants | None = None) -> ByGroup:
        settings = constants.groups if constants else [None] * len(self.groups)
        return tuple(own.factorise(*given) for own, *given in self.each(components, settings))

    def features(self, values: Tensor) -> ByGroup:
        return tuple(own.features(rows) for own, rows in self.each(self.rows(values)))

    def log_prob(
        self, factors: ByGroup, offsets: Tensor, features: ByGroup
    ) -> tuple[Tensor, ByGroup]:
        once = [offsets, *[namespace(offsets).zeros_like(offsets)] * (len(self.groups) - 1)]
        found = (own.log_prob(*given) for own, *given in self.each(factors, once, features))
        logs, features = zip(*found, strict=True)
        return reduce(add, logs), features

    def statistics(self, features: ByGroup, responsibilities: Array) -> ByGroup:
        return tuple(own.statistics(rows, responsibilities) for own, rows in self.each(features))

    def m_step(self, statistics: ByGroup, previous: Iterate | None, constants: Constants) -> Update:
        before = [
            previous and previous.part(previous.components[k], previous.factors[k], k, blocks)
            for k, blocks in enumerate(self.table.blocks.components)
        ]
        found = (
            own.m_step(*given) for own, *given in self.each(statistics, before, constants.groups)
        )
        components, counts, collapsed, excess = zip(*found, strict=True)
        return Update(components, counts[0], reduce(or_, collapsed), excess[0])

    def expansion(self, centre: ByGroup, values: Array) -> Expansion | None:
        found = [own.expansion(*given) for own, *given in self.each(centre, self.rows(values))]
        return None if None in found else Expansion.joined(found)

    def sample(self, rng: Rng, components: ByGroup, origins: Tensor, given: bool = False) -> Tensor:
        """Whole rows, with the covariates of `rng.design`. If `given`, its cells condition them."""
        if self.subjects:  # the design supplies whatever the components do not
            drawn: list[Any] = [
                (own.sample_missing if given else own.sample)(rng.part(places), values, origins)
                for own, values, places in self.each(components, self.places)
            ]
            drawn.append(rng.design)
            return in_order(drawn, [*self.places, range(self.d)])
        if not (terms := self.membership.terms):
            return self._cells(rng, components, origins, given)
        cells = self._cells(rng.part(range(terms.start)), components, origins, given)
        return namespace(cells).concatenate([cells, at_places(rng.design, terms)])

    def _cells(self, rng: Rng, components: ByGroup, origins: Tensor, given: bool) -> Tensor:
        rows = []
        for own, values, places in self.each(components, self.places):
            draw = own.sample_missing if given else own.sample
            rows.append(draw(rng if len(self.groups) == 1 else rng.part(places), values, origins))
        return in_order(rows, self.places)

    def conditional_moments(self, components: ByGroup, values: np.ndarray) -> MeansAndVariances:
        given = self.each(components, self.rows(values))
        means, variances = zip(*(own.conditional_moments(*x) for own, *x in given), strict=True)
        return in_order(means, self.spans, 1), in_order(variances, self.spans, 1)

    def points(self, values: Tensor) -> Tensor:
        return in_order([own.points(rows) for own, rows in self.each(self.rows(values))], self.axes)

    def by_column(self, means: Tensor) -> Tensor:
        each = [own.by_column(at_places(means, span, -1)) for own, span in self.each(self.spans)]
        return in_order(each, self.columns, -1)

    def moments(self, mixture: Mixture) -> Moments:
        """The moments of the clusters' points, for one fit or a stack. They leave out any noise."""
        shares, groups = self.membership.clusters(mixture[:2], mixture.proportions.ndim - 1)
        means, each = zip(*(own.moments(values) for own, values in self.each(groups)), strict=True)
        if len(each) == 1 or self.diagonal:
            return Moments(shares, in_order(means, self.axes, -1), in_order(each, self.axes, -2))
        spreads = np.zeros((*shares.shape, self.width, self.width))
        for axes, own in zip(self.axes, each, strict=True):
            spreads[..., np.c_[list(axes)], axes] = in_form(own, diagonal=False)
        return Moments(shares, in_order(means, self.axes, -1), spreads)

    def from_moments(self, moments: Moments) -> Mixture:
        (shares, means, spreads), groups = moments, []
        for own, axes in self.each(self.axes):
            spread = at_places(spreads, axes, -2)
            spread = spread if is_diagonal(spreads) else at_places(spread, axes, -1)
            groups.append(own.from_moments(Moments(shares, at_places(means, axes, -1), spread)))
        # Any noise begins as a copy of a cluster, since the first step sets it from the constants.
        components = self.membership.with_noise(tuple(groups), tuple(groups), shares.ndim - 1)
        proportions, odds = self.membership.start(shares)
        return Mixture(proportions, components, odds, self.subjects and self.subjects.start(shares))

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Constants:
        groups = []
        for own, columns, places, span in self.each(self.columns, self.places, self.spans):
            least = None if floor is None else at_places(floor, span)
            groups.append(
                own.constants(measures.part(columns, True), options, scaling.at(places), least)
            )
        membership = self.membership.constants(measures, scaling)
        return Constants(tuple(groups), membership, fixed=self.table.targets(scaling))


def with_derived(family: Family, mixture: Mixture) -> Mixture:
    """The parameters with their derived blocks brought up to date."""
    groups = tuple(own.derived(values) for own, values in family.each(mixture.components))
    moves = family.subjects and family.subjects.derived(mixture.transitions)
    return mixture._replace(components=groups, transitions=moves)


def relabelled(
    family: Family, mixture: Mixture, order: np.ndarray, fits: np.ndarray | None = None
) -> Mixture:
    """The same model with its components in another order. Of a stack, `fits` have one each."""
    new = family.membership.relabelled(mixture, order if fits is None else (fits[:, None], order))
    moves = family.subjects and family.subjects.relabelled(new.transitions, order)
    return new._replace(transitions=moves)


def resolution_of(family: Family, measures: Measures, scaling: Scaling) -> Resolution:
    """How finely the points of whole rows were recorded, in working units."""
    first, *others = found = [
        own.resolution(measures.part(columns, True), scaling.at(places))
        for own, columns, places in family.each(family.columns, family.places)
    ]
    if not others:
        return first
    step, floor = (in_order([own[k] for own in found], family.axes) for k in (0, 1))
    cells = measures.part(range(family.p), True).sample
    unit = first.unit if family.layout.discrete else np.array(row_unit(cells))
    return first._replace(step=step, floor=floor, unit=unit)


def bounds_of(family: Family, fit: Solution) -> Bounds | None:
    """The parameters of a fit that rest on a bound, if any do."""

    def members(places: Places, i: int) -> tuple[np.ndarray, np.ndarray]:
        rows, weights = fit.members(i)
        return at_places(rows, places, 1), weights

    shares, groups = family.membership.clusters(fit.mixture[:2])
    found: list[tuple[int | None, Bound]] = []
    for k, (own, places) in enumerate(family.each(family.places)):
        given = Mixture(shares, groups[k]), fit.constants.groups[k], own.layout
        part = Solution(*given, partial(members, places), family.table.blocks.components[k])
        found += [(k, bound) for bound in own.degeneracy.bounds(part)]
    found += [(None, bound) for bound in family.membership.bounds(fit)]
    if family.subjects:
        found += [(None, bound) for bound in family.subjects.bounds(fit)]
    return Bounds(found, family.membership.noise) if found else None
