"""Independent columns under any density. Its M-step and information come by differentiation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Tensor, namespace
from ..._core.matrices import diagonal_of
from ..._core.numerics import IMPOSSIBLE, MOST_SLICES, einsum
from ..._core.seam.degeneracy import Degeneracy
from ..._core.seam.family import Family, Iterate, Update
from ..._core.seam.interfaces import (
    IDENTITY,
    LOG,
    LOGIT,
    Cost,
    Expansion,
    Imputer,
    MeansAndVariances,
    Shortcuts,
    Support,
    Units,
)
from ..._core.seam.randomness import Rng
from ..._errors import InputError
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Mixture, Moments, Params, extended
from ..._records.options import Options
from ..._records.resolution import Resolution
from ..._records.sample import Layout
from ..independent import resolution_of_points
from .checks import DensitySupport
from .density import Density, Each, cellwise, derivatives, finite_or_zero, triangle_places
from .domain import POSITIVE, UNIT, Domain
from .judging import DensityDegeneracy, Recording, least_variances
from .matching import matched, starting_values
from .newton import Sums, half_turned, newton_step, off_saddles, summed

# Sums (g, p, n) terms over the rows, weighted by (g, n) responsibilities.
_weighted = partial(einsum, "gn,gpn->gp")


class Parameters(NamedTuple, Generic[Tensor]):
    """The moments follow from the values. A compiled step has no use for them, and leaves zeros."""

    means: Annotated[Tensor, "g p"]
    variances: Annotated[Tensor, "g p"]
    values: tuple[Annotated[Tensor, "g p"], ...]


class Factors(NamedTuple):
    values: Each
    centres: Annotated[Array, "p"] | None  # of the columns, within a step


class Cells(NamedTuple, Generic[Tensor]):
    terms: tuple[Annotated[Tensor, "p n"], ...]  # of a harmless stand-in, where not `seen`
    seen: Annotated[Tensor, "p n"]  # 1 in the support; 0 for a gap, and perhaps for padding
    outside: Annotated[Tensor, "n"]  # IMPOSSIBLE for a row with a value outside it, or else 0
    at: Factors | None = None  # those of the E-step, once it is taken


class Statistics(NamedTuple):
    counts: Annotated[Array, "g"]
    powers: Each  # the weighted sums of 1, x and x^2, each (g, p), about any centres
    newton: Sums | None


def _link(domain: Domain) -> int:
    links = {} if domain.circular else {POSITIVE[:2]: LOG, UNIT[:2]: LOGIT}
    return links.get(domain[:2], IDENTITY)


@dataclass(frozen=True)
class FromDensity(
    Family[Parameters, Factors, Cells, Statistics, Recording],
    Units[Parameters],
    Shortcuts[Parameters],
    Imputer[Parameters],
):
    density: Density = field(kw_only=True)

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.kinds[0].parameters

    @property
    def support(self) -> Support:
        return DensitySupport(self.density)

    @property
    def degeneracy(self) -> Degeneracy:
        return DensityDegeneracy(self.density)

    def with_moments(self, values: tuple[Tensor, ...]) -> Parameters:
        return Parameters._make((*cellwise(self.density, "moments", *values), values))

    def factorise(self, components: Parameters, constants: Recording | None = None) -> Factors:
        return Factors(components.values, None if constants is None else constants.centres)

    def features(self, values: Tensor) -> Cells:
        xp, domain = namespace(values), self.density.domain
        inside = domain.holds(values)
        outside = IMPOSSIBLE * (~inside & ~xp.isnan(values)).any(0).astype(values.dtype)
        return Cells(
            self.density.terms(xp.where(inside, values, domain.typical)),
            inside.astype(values.dtype),
            outside,
        )

    def _logs(self, cells: Cells, values: Each) -> Annotated[Array, "g p n"]:
        logs = self.density.table(cells.terms, *values)
        return namespace(logs).where(cells.seen > 0, logs, 0) if self.gaps.most else logs

    def _free_logs(self, cells: Cells, *free: Array) -> Annotated[Array, "g p n"]:
        return self._logs(cells, self.density.constrained(free))

    def log_joint(
        self, factors: Factors, log_proportions: Tensor, features: Cells
    ) -> tuple[Tensor, Cells]:
        logs = self._logs(features, factors.values)
        total = sum(list(logs.swapaxes(0, 1))) if self.p <= MOST_SLICES else logs.sum(1)
        return log_proportions[:, None] + features.outside + total, features._replace(at=factors)

    def sufficient_statistics(self, features: Cells, responsibilities: Array) -> Statistics:
        """There are none, so these are the derivatives of Q at the E-step's parameters."""
        (x, *_), seen, _, at = features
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
            return Update(Parameters(means, variances, values), counts)

        def objective(values: Each) -> Array:
            return previous.sum_over_rows(
                lambda cells, tau: _weighted(tau, self._logs(cast(Cells, cells), values))
            )

        before = previous.components.values
        if moments:
            values = self._above_floor(objective, before, sums, constants, *moments)
        else:
            values = newton_step(self.density, objective, before, sums)
        if not self.density.closed_moments:  # our own families have no saddles
            values = off_saddles(self.density, objective, before, values, sums)
        if self.density.domain.circular:
            values = half_turned(self.density, objective, values)
        return Update(previous.components._replace(values=values), counts)

    def _above_floor(
        self,
        objective: Callable[[Each], Array],
        before: Each,
        sums: Sums,
        constants: Recording,
        *moments: Array,
    ) -> Each:
        """Where the rows have less variance than the floor, it takes their mean and that variance.

        No step goes beneath the floor, so only a start can be there, and be lifted at a loss.
        """
        density, means = self.density, self.density.domain.inward(moments[0] + constants.centres)
        floors = least_variances(density.domain, constants, means)
        tied = (moments[1] - moments[0] ** 2 < floors) & (sums.weight > 0)

        highest = -jnp.log(2 * np.pi * floors) / 2  # the peak of a normal on the floor

        def beneath(values: Each) -> Array:
            return cellwise(density, "log_prob", means, *values)[0] > highest

        def allowed(values: Each) -> Array:
            total = objective(values)
            barred = (beneath(values) & ~beneath(before)) | (total > highest * sums.weight)
            return jnp.where(barred & ~tied, -jnp.inf, total)

        lifted = tuple(
            v.astype(means.dtype) for v in cellwise(density, matched, means, floors, tied, *before)
        )
        values = newton_step(density, allowed, before, sums, jumps=(tied, lifted))
        return jax.tree.map(partial(jnp.where, tied & beneath(before)), lifted, values)

    def sample(self, rng: Rng, components: Parameters, origins: Array) -> Array:
        if self.density.sample is None:
            raise InputError(
                f"This needs draws from {self.layout.kinds[0].title}, which has only a density. "
                "Give jm.Distribution sample=lambda key, **parameters: one draw. Or resample the "
                "rows, with kind='nonparametric'."
            )
        values = (value[origins].T for value in components.values)
        return cellwise(self.density, "drawn", *rng.keys(), *values)[0]

    def n_parameters(self, g: int) -> int:
        return g * self.p * len(self.density.constraints)

    def chart(self, centre: Parameters, unconstrained: bool) -> Callable[[Array], Parameters]:
        density = self.density
        origin = density.unconstrained(centre.values) if unconstrained else centre.values

        def components_at(coordinates: Array) -> Parameters:
            steps = coordinates.reshape(len(origin), *centre.means.shape)
            moved = tuple(map(jnp.add, origin, steps))
            return self.with_moments(density.constrained(moved) if unconstrained else moved)

        return components_at

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        places = [f"{i}, {column}" for i in range(g) for column in layout.columns]
        return [(f"{name}[{place}]", 1.0) for name in self.names for place in places]

    def moments(self, mixture: Mixture) -> Moments:
        return Moments(mixture.proportions, mixture.means, mixture.components.variances[..., None])

    def from_moments(self, moments: Moments) -> Mixture:
        given = moments.means, diagonal_of(moments.spreads)
        values = cellwise(self.density, starting_values, *given)
        return Mixture(moments.proportions, Parameters(*given, values))

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        parameters = dict(zip(self.names, mixture.components.values, strict=True))
        return extended(Params(mixture.proportions, mixture.means, None), parameters=parameters)

    def from_params(self, params: Params, what: str) -> Parameters:
        """Given only means, it starts components that are about as wide as they are far apart."""
        means, given = params.means, getattr(params, "parameters", None)
        if not given:
            variances = means.var(0) / len(means) + 0.01 * means**2
            return self.from_moments(Moments(means[:, 0], means, variances[..., None])).components
        values = tuple(np.array(given.get(name, np.nan), float) for name in self.names)
        for name, value, domain in zip(self.names, values, self.density.constraints, strict=True):
            if value.shape != means.shape or not domain.holds(value).all():
                raise InputError(
                    f"{what} needs parameters[{name!r}], as {domain.words} in the shape "
                    f"{means.shape}. Give the params of a fit of this family, or a partition."
                )
        return self.with_moments(values)

    @property
    def cost(self) -> Cost:
        k = len(self.density.constraints)
        return Cost(4 * self.p, self.p * (1 + k), self.p * (2 + k))

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        return resolution_of_points(self, measures, scaling)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Recording:
        return Recording(self.resolution(measures, scaling).floor, measures.centre)

    def links(self, components: Parameters) -> Parameters:
        full = partial(np.full, components.means.shape)
        own = tuple(full(_link(domain)) for domain in self.density.constraints)
        return Parameters(full(_link(self.density.domain)), full(LOG), own)

    def expansion(self, centre: Parameters, values: Array) -> Expansion:
        cells, free = self.features(values), self.density.unconstrained(centre.values)
        scores, seconds = finite_or_zero(derivatives(partial(self._free_logs, cells), free))
        k, places = len(free), triangle_places(len(free))

        def change(near: Parameters) -> Array:
            return jnp.hstack([*map(jnp.subtract, self.density.unconstrained(near.values), free)])

        def hessians(tau: Array) -> Array:
            sums = jnp.stack([_weighted(tau, second) for second in seconds])[places]
            whole = einsum("klgp,pq->gkplq", sums, jnp.eye(self.p, dtype=sums.dtype))
            return whole.reshape(len(tau), k * self.p, k * self.p)

        logs = self._logs(cells, centre.values).sum(1)
        return Expansion.taylor(logs, jnp.concatenate(scores, 1), change, hessians)

    def packed(self, components: Parameters) -> Parameters:
        zeros = namespace(components.means).zeros_like(components.means)
        return Parameters(zeros, zeros, self.density.unconstrained(components.values))

    def unpacked(self, components: Parameters) -> Parameters:
        with np.errstate(over="ignore", invalid="ignore"):  # as a failed fit may
            values = self.density.constrained(components.values)
        on_host = namespace(components.means) is np
        return self.with_moments(values) if on_host else components._replace(values=values)

    def conditional_moments(self, components: Parameters, values: np.ndarray) -> MeansAndVariances:
        means, variances = (each[..., None] + np.zeros(values.shape) for each in components[:2])
        return means, variances

    def sample_missing(self, rng: Rng, components: Parameters, origins: np.ndarray) -> np.ndarray:
        return np.asarray(self.sample(rng, components, cast(Array, origins)))
