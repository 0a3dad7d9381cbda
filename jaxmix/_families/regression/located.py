"""Densities whose location depends on the row: through predictors, an exposure, or both."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Generic, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace, triangle_places
from ..._core.matrices import diagonal_of
from ..._core.model.component import Cost, Iterate, MeansAndVariances
from ..._core.model.domain import REAL
from ..._core.model.randomness import Rng
from ..._core.newton import elementwise_derivatives, finite_or_zero
from ..._core.numerics import matmul
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Moments
from ..._records.options import Options
from ..._records.resolution import lattice_step
from ..density.density import cellwise
from ..density.family import Cells, FromDensity
from ..density.judging import FINEST
from ..smooth.judging import SmoothDegeneracy
from ..smooth.newtonian import Beginning, Derivatives, Newtonian
from .lines import Slopes, design_of, least_squares, line_moments
from .location import Location


class Curves(NamedTuple, Generic[Tensor]):
    """The moments are for one unit of exposure, at the mean of the predictors."""

    location: Annotated[Tensor, "g p 1+k, or without predictors g p"]
    values: tuple[Annotated[Tensor, "g p"], ...]  # of the other parameters
    means: Annotated[Tensor, "g p"]
    variances: Annotated[Tensor, "g p"]


class Located(NamedTuple):
    cells: Cells
    values: Annotated[Array, "d n"]


@dataclass(frozen=True)
class DensityRegression(Newtonian[Curves]):
    """The location's log, logit or own value is linear in the predictors, plus the log exposure."""

    plain: FromDensity = field(kw_only=True)
    k: int = field(kw_only=True)  # the predictors' terms, with which its values end
    sized: bool = field(kw_only=True)  # whether an exposure follows the cells

    density = property(lambda self: self.plain.density)
    location = property(lambda self: Location(self.density, self.k, self.sized, self.layout))
    d = property(lambda self: self.p * (1 + self.sized) + self.k)
    width = property(lambda self: self.p + self.k)
    diagonal = property(lambda self: not self.k)
    support = property(lambda self: self.plain.support)

    @property
    def degeneracy(self) -> SmoothDegeneracy:
        return SmoothDegeneracy(
            self, not self.density.domain.discrete and len(self.density.parameters) > 1
        )

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        return replace(super().variant(incomplete), plain=self.plain.variant(incomplete))

    def blocks(self) -> Curves:
        named, means, variances = self.plain.blocks()
        others = [replace(own, layout=self.layout) for own in named]
        location = others.pop(self.location.place)
        if self.k:
            location = Slopes(
                "slope", "slopes", layout=self.layout, regressors=self.layout.predictors
            )
        means = replace(means, layout=self.layout, listed=not self.k)
        return Curves._make(
            (location, tuple(others), means, replace(variances, layout=self.layout))
        )

    @cached_property
    def places(self) -> np.ndarray:
        lines = np.arange(self.p * (1 + self.k)).reshape(self.p, -1)
        others = np.arange(self.p * (len(self.density.parameters) - 1)).reshape(-1, self.p)
        return np.hstack([lines, lines.size + others.T])

    @cached_property
    def limited(self) -> np.ndarray:
        others = [own != REAL for own in self.location.others(self.density.constraints)]
        return np.tile(np.array([self.location.link != REAL] * (1 + self.k) + others), (self.p, 1))

    def features(self, values: Tensor) -> Located:
        return Located(self.plain.features(values[: self.p]), cast(Array, values))

    def terms(self, free: Tensor, features: PyTree, counted: Array | None = None) -> Tensor:
        (cells, values), at = cast(Located, features), cast(Array, free)
        return cast(
            Tensor,
            self.plain.logs(cells, self.location.parameters(at, self.location.by_row(at, values))),
        )

    def derivatives(self, free: Array, features: PyTree, weights: Array) -> Derivatives:
        """Each row is differentiated in its linear predictor, which serves for all the slopes."""
        (cells, values), lines = cast(Located, features), 1 + self.k

        def logs(linear: Array, *others: Array) -> Array:
            near = self.location.others(self.density.constraints)
            own = [domain.from_real(u)[0] for domain, u in zip(near, others, strict=True)]
            own.insert(self.location.place, self.location.located(linear, values))
            return self.plain.logs(cells, tuple(own))

        at = self.location.linear(free, values), *jnp.unstack(free[..., lines:], axis=2)
        found = finite_or_zero(elementwise_derivatives(logs, at))
        # What each parameter multiplies in a row, and which of those derivatives is its own.
        design, count = design_of(values, self.k, self.layout), free.shape[2]
        factors, own = (
            np.where(np.arange(count) < lines, np.arange(count), 0),
            np.maximum(np.arange(count) - self.k, 0),
        )
        products = (design[:, None] * design).reshape(lines**2, -1)
        scores, seconds = (
            jnp.stack([matmul(weights[:, None] * x, terms.T) for x in each], 2)
            for each, terms in zip(found, (design, products), strict=True)
        )
        second = seconds[
            :, :, triangle_places(len(at))[np.ix_(own, own)], lines * factors[:, None] + factors
        ]
        return Derivatives(
            self.objective(free, features, weights), scores[:, :, own, factors], -second
        )

    def log_prob(
        self, factors: Array, offsets: Tensor, features: Located
    ) -> tuple[Tensor, Located]:
        logs: Array | np.ndarray = self.terms(factors, features).sum(1) + features.cells.outside
        if isinstance(logs, np.ndarray):  # a row that lacks a predictor has no responses
            logs = np.where(np.isnan(features.values[self.d - self.k :]).any(0), 0, logs)
        return offsets[:, None] + cast(Tensor, logs), features

    def collapsed(self, previous: Iterate, mean_logs: Array, constants: Beginning) -> Array | bool:
        """On average, its rows are likelier than at the peak of a normal on the floor."""
        if not self.degeneracy.unbounded:
            return False
        peaks = -namespace(mean_logs).log(2 * np.pi * cast(Array, constants.floor)) / 2
        return (mean_logs > peaks.clip(0)).any(1)

    def _with_moments(self, components: Curves, design: np.ndarray) -> Curves:
        free = self.free(components)
        location = self.location.link.from_real((free[..., : 1 + self.k] * design).sum(-1))[0]
        return Curves(
            *components[:2],
            *cellwise(self.density, "moments", *self.location.parameters(free, location)),
        )

    def derived(self, components: Curves) -> Curves:
        return self._with_moments(components, np.eye(1 + self.k)[0])

    def completed(self, given: Curves) -> Curves:
        """What was left out is started from the means, with level lines."""
        if given.location is None or any(own is None for own in given.values):
            rough = self.location.level(
                given.means, given.means.var(0) / len(given.means) + 0.01 * given.means**2
            )
            given = jax.tree.map(
                lambda new, own: new if own is None else own, self.at(rough), given
            )
        return self._with_moments(
            given, design_of(np.full((self.d, 1), np.nan), self.k, self.layout)[:, 0]
        )

    def points(self, values: Tensor) -> Tensor:
        """With predictors, the cells are on a scale that has no ends."""
        domain, cells = self.density.domain, values[: self.p]
        if not self.k:
            return cells / self.location.exposures(values)
        cells = domain.to_real(
            domain.inward((cells + 0.5 * domain.discrete) / self.location.exposures(values))
        )
        return namespace(values).concatenate([cells, values[-self.k :]])

    def moments(self, components: Curves) -> MeansAndVariances:
        (slopes, _, means, variances), domain = components, self.density.domain
        if not self.k:
            return means, variances[..., None]
        centres = domain.to_real(domain.inward(means))
        spreads = (variances / np.maximum(domain.from_real(centres)[1], 1e-100) ** 2).clip(
            1e-100, 1e100
        )
        return line_moments(
            np.concatenate([centres[..., None], slopes[..., 1:]], -1), spreads[..., None]
        )

    def from_moments(self, moments: Moments) -> Curves:
        if not self.k:
            return self.derived(
                self.at(self.location.level(moments.means, diagonal_of(moments.spreads)))
            )
        (lines, left), (centres, terms) = (
            least_squares(moments, self.p),
            np.split(moments.means, [self.p], -1),
        )
        sds = np.sqrt(np.maximum(diagonal_of(left), 1e-200))
        means, rates = self.density.domain.from_real(np.stack([centres, centres + 0.1 * sds]))
        free, moved = self.location.level(means, (rates * sds) ** 2)
        # The location need not be the mean, so this measures how it moves with the mean.
        free[..., 1 : 1 + self.k] = lines[..., 1:] * (
            (moved - free)[..., :1] / (0.1 * sds[..., None])
        )
        free[..., 0] -= (free[..., 1 : 1 + self.k] * terms[..., None, :]).sum(-1)
        return self.derived(self.at(free))

    def sample(self, rng: Rng, components: Curves, origins: Array) -> Array:
        free, xp = cast(Array, self.free(components)), namespace(origins)
        location = xp.take_along_axis(
            self.location.by_row(free, rng.design), origins[None, None], 0
        )[0]
        values = self.location.parameters(free[origins].swapaxes(0, 1), location)
        return xp.concatenate(
            [self.plain.drawn(rng.part(range(self.p)), values), rng.design[self.p :]]
        )

    def conditional_moments(self, components: Curves, values: np.ndarray) -> MeansAndVariances:
        """The moments of each cell over its exposure."""
        free, sizes = self.free(components), self.location.exposures(values)
        given = self.location.parameters(free[:, :, None], self.location.by_row(free, values))
        means, variances = cellwise(self.density, "moments", *given)
        return means / sizes, variances / sizes**2

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        return moments[0] * self.location.exposures(values), np.sqrt(
            moments[1]
        ) * self.location.exposures(values)

    @property
    def cost(self) -> Cost:
        size = self.places.size
        return Cost(4 * self.p + self.d, 4 * size, size + 2 * self.p)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Beginning:
        """Rows can lie far closer to a line than to each other, so only true rounding counts."""
        values = measures.sample.values.T
        rates = values[: self.p] / self.location.exposures(values)
        means, variances = np.nanmean(rates, 1), np.nanvar(rates, 1)
        steps = [
            lattice_step(x, FINEST * sd) for x, sd in zip(values, np.sqrt(variances), strict=False)
        ]
        return Beginning(
            self.location.level(means, variances),
            floor=np.minimum(np.square(steps), variances) / 12,
        )
