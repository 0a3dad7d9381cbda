"""Independent columns under any density. Its M-step and information come by differentiation."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace, triangle_places
from ..._core.matrices import diagonal_of
from ..._core.model.blocks import Address, Block, shown_at
from ..._core.model.component import Component, Cost, Expansion, Iterate, MeansAndVariances, Update
from ..._core.model.constraints import Constraint, Masks
from ..._core.model.domain import POSITIVE
from ..._core.model.randomness import Rng
from ..._core.newton import elementwise_derivatives, finite_or_zero
from ..._core.numerics import IMPOSSIBLE, MOST_SLICES, einsum
from ..._errors import InputError
from ..._records.kinds import Kind
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Moments, Params
from ..._records.options import Options
from .checks import DensitySupport
from .density import Density, Each, cellwise
from .judging import DensityDegeneracy, Recording, least_variances
from .matching import matched, starting_values
from .newton import Sums, half_turned, improved, off_saddles, summed

# Sums (g, p, n) terms over the rows, weighted by (g, n) responsibilities.
_weighted = partial(einsum, "gn,gpn->gp")


class Parameters(NamedTuple, Generic[Tensor]):
    """The moments follow from the values. A compiled step has no use for them, and leaves zeros."""

    values: tuple[Annotated[Tensor, "g p"], ...]
    means: Annotated[Tensor, "g p"]
    variances: Annotated[Tensor, "g p"]


@dataclass(frozen=True, eq=False)
class NamedParameter(Block):
    """Users see it as `parameters[word]`, with an entry for each column whose density has it."""

    def packed(self, values: Tensor, back: bool) -> Tensor:
        with np.errstate(over="ignore", invalid="ignore"):  # as a failed fit may
            return (
                self.domain.from_real(values)[0]
                if back
                else self.domain.to_real(self.domain.inward(values))
            )

    def shown(self, values: Tensor, compact: bool) -> Mapping[Address, PyTree]:
        return {(self.field, self.word): values}

    def path(self, i: int, k: int) -> tuple[Hashable, ...]:
        return self.field, self.word, i, int(shown_at(self)[k])

    def read(self, params: Params, what: str) -> np.ndarray | None:
        given, g = getattr(params, self.field, None) or {}, len(params.proportions)
        # A start may come from a simpler model, which lacks these effects or has other parameters.
        optional = self.equations or self.layout.predictors
        if not given or (optional and self.word not in given):
            return None
        values = np.array(given.get(self.word, np.nan), float)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1:] == (len(self.joined),):
            values = values[:, shown_at(self)]
        return self.checked(values, (g, *self.shape), what)


def require_drawable(kind: Kind) -> None:
    if not kind.drawable:
        raise InputError(
            f"This needs draws from {kind.title}, which has only a density. "
            "Give jm.Distribution sample=lambda key, **parameters: one draw. Or resample the "
            "rows, with kind='nonparametric'."
        )


def _masks(blocks: Sequence[Block], g: int) -> Masks | None:
    """The constraints of all the parameters, which lie on the last axis."""
    if not any(own.constraint for own in blocks):
        return None
    each = ((own.constraint or Constraint.everywhere(own.shape, False)).masks(g) for own in blocks)
    return Masks(*(np.stack(flags, -1) for flags in zip(*each, strict=True)))


class Factors(NamedTuple):
    values: Each
    centres: Annotated[Array, "p"] | None  # of the columns, within a step


class Cells(NamedTuple, Generic[Tensor]):
    values: Annotated[Tensor, "p n"]  # with a harmless stand-in wherever they are not `seen`
    terms: PyTree  # the density's features of those
    seen: Annotated[Tensor, "p n"]  # 1 in the support; 0 for a gap, and perhaps for padding
    outside: Annotated[Tensor, "n"]  # IMPOSSIBLE for a row with a value outside it, or else 0
    at: Factors | None = None  # those of the E-step, once it is taken


class Statistics(NamedTuple):
    counts: Annotated[Array, "g"]
    powers: Each  # the weighted sums of 1, x and x^2, each (g, p), about any centres
    newton: Sums | None


@dataclass(frozen=True)
class FromDensity(Component[Parameters, Factors, Cells, Statistics, Recording]):
    density: Density = field(kw_only=True)

    support = property(lambda self: DensitySupport(self.density))
    degeneracy = property(lambda self: DensityDegeneracy(self.density))

    def blocks(self) -> Parameters:
        named = self.density.parameters
        values = tuple(NamedParameter(name, "parameters", domain) for name, domain in named.items())
        means = Block(
            "mean", "means", self.density.domain, derived=True, listed="mean" not in named
        )
        return Parameters._make(
            (values, means, Block("", "", POSITIVE, derived=True, listed=False))
        )

    def derived(self, components: Parameters) -> Parameters:
        return Parameters(components.values, *cellwise(self.density, "moments", *components.values))

    def completed(self, given: Parameters) -> Parameters:
        """Given only means, it starts components that are about as wide as they are far apart."""
        if given.values[0] is not None:
            return self.derived(given)
        variances = given.means.var(0) / len(given.means) + 0.01 * given.means**2
        return self.from_moments(Moments(given.means[:, 0], given.means, variances[..., None]))

    def factorise(self, components: Parameters, constants: Recording | None = None) -> Factors:
        return Factors(components.values, None if constants is None else constants.centres)

    def features(self, values: Tensor) -> Cells:
        xp, domain = namespace(values), self.density.domain
        inside = domain.holds(values)
        outside = IMPOSSIBLE * (~inside & ~xp.isnan(values)).any(0).astype(values.dtype)
        cells = xp.where(inside, values, domain.typical)
        return Cells(cells, self.density.terms(cells), inside.astype(values.dtype), outside)

    def logs(self, cells: Cells, values: Each) -> Annotated[Array, "g p n"]:
        logs = self.density.table(cells.terms, *values)
        return namespace(logs).where(cells.seen > 0, logs, 0) if self.missing.most else logs

    def _free_logs(self, cells: Cells, *free: Array) -> Annotated[Array, "g p n"]:
        return self.logs(cells, self.density.constrained(free))

    def log_prob(self, factors: Factors, offsets: Tensor, features: Cells) -> tuple[Tensor, Cells]:
        logs = self.logs(features, factors.values)
        total = sum(list(logs.swapaxes(0, 1))) if self.p <= MOST_SLICES else logs.sum(1)
        return offsets[:, None] + features.outside + total, features._replace(at=factors)

    def statistics(self, features: Cells, responsibilities: Array) -> Statistics:
        """A density has no sufficient statistics, so these are Q's derivatives at the E-step's
        values.
        """
        x, _, seen, _, at = features
        x = x if at is None or at.centres is None else x - at.centres[:, None]
        powers = [seen * x**r for r in range(1 if at and self.density.domain.discrete else 3)]
        sums = einsum("gn,pn->gp", responsibilities, jnp.concatenate([x[:1] ** 0, *powers]))
        counts, totals = sums[:, 0], tuple(jnp.split(sums[:, 1:], len(powers), 1))
        if at is None:
            return Statistics(counts, totals, None)
        given = partial(self._free_logs, features), self.density.unconstrained(at.values), totals[0]
        return Statistics(
            counts, totals, summed(self.density, partial(_weighted, responsibilities), *given)
        )

    def m_step(
        self, statistics: Statistics, previous: Iterate | None, constants: Recording
    ) -> Update:
        """One step of Newton's method on each Q = sum_j w_j tau_ij log f(x_j; theta)."""
        counts, (weights, *powers), sums = statistics
        moments = [power / jnp.where(weights > 0, weights, 1) for power in powers]
        if previous is None or sums is None:
            means, variances = moments[0], moments[1] - moments[0] ** 2
            found = cellwise(self.density, starting_values, means, variances)
            values = tuple(value.astype(means.dtype) for value in found)
            return Update(Parameters(values, means, variances), counts)

        def objective(values: Each) -> Array:
            return previous.sum_over_rows(
                lambda cells, tau: _weighted(tau, self.logs(cast(Cells, cells), values))
            )

        before, masks = previous.components.values, _masks(previous.blocks.values, len(counts))
        if moments:
            values = self._above_floor(objective, before, sums, constants, masks, *moments)
        else:
            values = improved(self.density, objective, before, sums, masks=masks)
        if not self.density.exact:
            movable = np.asarray(masks is None or masks.own.all(-1))
            values = off_saddles(self.density, objective, before, values, sums, movable)
        if self.density.domain.circular:
            values = half_turned(self.density, objective, values, masks)
        return Update(previous.components._replace(values=values), counts)

    def _above_floor(
        self,
        objective: Callable[[Each], Array],
        before: Each,
        sums: Sums,
        constants: Recording,
        masks: Masks | None,
        *moments: Array,
    ) -> Each:
        """Take a step that respects the floor.

        A component whose rows vary less than the floor takes their mean, and the floor as its
        variance. No step goes beneath the floor, so only a start can lie there. It is then raised,
        even at a loss.
        """
        density, means = self.density, self.density.domain.inward(moments[0] + constants.centres)
        floors = least_variances(density.domain, constants, means)
        tied = (moments[1] - moments[0] ** 2 < floors) & (sums.weight > 0)
        tied &= masks is None or masks.own.all(
            -1
        )  # a jump to those moments would break a constraint

        highest = -jnp.log(2 * np.pi * floors) / 2  # the peak of a normal on the floor

        def beneath(values: Each) -> Array:
            return cellwise(density, "log_density", means, *values)[0] > highest

        def allowed(values: Each) -> Array:
            total = objective(values)
            barred = (beneath(values) & ~beneath(before)) | (total > highest * sums.weight)
            return jnp.where(barred & ~tied, -jnp.inf, total)

        lifted = tuple(
            v.astype(means.dtype) for v in cellwise(density, matched, means, floors, tied, *before)
        )
        values = improved(density, allowed, before, sums, jumps=(tied, lifted), masks=masks)
        return jax.tree.map(partial(jnp.where, tied & beneath(before)), lifted, values)

    def sample(self, rng: Rng, components: Parameters, origins: Array) -> Array:
        return self.drawn(rng, tuple(value[origins].T for value in components.values))

    def drawn(self, rng: Rng, values: tuple[Annotated[Array, "p n"], ...]) -> Array:
        require_drawable(self.layout.kinds[0])
        return cellwise(self.density, "drawn", *rng.keys(), *values)[0]

    def moments(self, components: Parameters) -> MeansAndVariances:
        return components.means, components.variances[..., None]

    def from_moments(self, moments: Moments) -> Parameters:
        given = moments.means, diagonal_of(moments.spreads)
        return Parameters(cellwise(self.density, starting_values, *given), *given)

    @property
    def cost(self) -> Cost:
        k = len(self.density.constraints)
        return Cost(4 * self.p, self.p * (1 + k), self.p * (2 + k))

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Recording:
        return Recording(self.resolution(measures, scaling).floor, measures.centre)

    def expansion(self, centre: Parameters, values: Array) -> Expansion:
        cells, free = self.features(values), self.density.unconstrained(centre.values)
        scores, seconds = finite_or_zero(
            elementwise_derivatives(partial(self._free_logs, cells), free)
        )
        k, places = len(free), triangle_places(len(free))

        def change(near: Parameters) -> Array:
            return jnp.hstack([*map(jnp.subtract, self.density.unconstrained(near.values), free)])

        def hessians(tau: Array) -> Array:
            sums = jnp.stack([_weighted(tau, second) for second in seconds])[places]
            whole = einsum("klgp,pq->gkplq", sums, jnp.eye(self.p, dtype=sums.dtype))
            return whole.reshape(len(tau), k * self.p, k * self.p)

        logs = self.logs(cells, centre.values).sum(1)
        return Expansion.taylor(logs, jnp.concatenate(scores, 1), change, hessians)

    def conditional_moments(self, components: Parameters, values: np.ndarray) -> MeansAndVariances:
        means, variances = (each[..., None] + np.zeros(values.shape) for each in components[1:])
        return means, variances
