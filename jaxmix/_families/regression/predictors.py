"""Mixtures of regressions: Quandt and Ramsey (1978), and Wedel and DeSarbo (1995) for counts.

Within a component, each response has a linear predictor of its own. Normal responses share a
covariance model. To the search, a row is a point that joins its responses to its predictors, and a
group of such points gives its least-squares line.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._core.matrices import as_diagonal, diagonal_of, in_form, outer
from ..._core.membership import with_intercept
from ..._core.numerics import matmul
from ..._core.seam.degeneracy import Degeneracy
from ..._core.seam.family import Family, Iterate, Update
from ..._core.seam.interfaces import (
    IDENTITY,
    Cost,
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
from ..._records.resolution import Resolution, lattice_step
from ..._records.sample import COMPLETE, Layout, Sample, terms_of
from ..independent import Independent, resolution_of_points
from ..mixed import Mixed, in_order
from ..normal.density import Normals
from ..normal.family import Normal
from .design import Design, Extent, n_features, rescaled_coefficients, with_terms
from .judging import Constants, Lines, RegressionDegeneracy
from .responses import CountResponses, NormalResponses

RESPONSES = ("normal", "poisson", "binomial")
# As moments, a line has predictors with this variance: too little to add to the responses' own.
VANISHING = 1e-100
# In SDs: the step of a response that shows no rounding.
FINEST_STEP = 1e-7


class Rows(NamedTuple):
    cells: tuple[PyTree, ...]  # of each family of responses
    design: Design
    known: Annotated[Array, "n"] | None  # on the host, whether a row has its predictors
    linear: Annotated[Array, "g p n"] | None = None  # once the E-step is taken


def _of_part(previous: Iterate, i: int) -> Iterate:
    def summed(total: Callable[[PyTree, Array], Array]) -> Array:
        return previous.sum_over_rows(
            lambda rows, tau: total((cast(Rows, rows).cells[i], cast(Rows, rows).design), tau)
        )

    return previous._replace(sum_over_rows=summed)


@dataclass(frozen=True)
class Regression(
    Family[Lines, Lines, Rows, tuple, Constants],
    Support,
    Units[Lines],
    Shortcuts[Lines],
    Imputer[Lines],
):
    flat: Mixed = field(kw_only=True)  # the columns without predictors, in the order held here
    k: int = field(kw_only=True)  # the predictors' terms, with which a row ends

    d = property(lambda self: self.flat.d + self.k)
    width = property(lambda self: self.p + self.k)
    diagonal = property(lambda self: False)
    monotone = property(lambda self: self.flat.monotone)

    @classmethod
    def of_parts(cls, layout: Layout, parts: list[Family]) -> Self:
        for kind in (kind for kind in layout.kinds if kind.name not in RESPONSES):
            raise InputError(
                f"{kind.title} columns cannot have predictors. Use 'normal', 'poisson' or "
                "'binomial' responses; or to let them bear on membership, give them as covariates."
            )
        parts = [replace(own, gaps=COMPLETE) if isinstance(own, Normal) else own for own in parts]
        flat = Mixed.of_parts(replace(layout, predictors=()), parts)
        return cls(layout.p, layout.any_gaps, layout, flat=flat, k=layout.n_terms).variant()

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        parts = tuple(
            own.variant(**arithmetic | {"careful": True})
            if isinstance(own, Normal)
            else own.variant(incomplete)
            for own in self.flat.parts
        )
        return replace(super().variant(incomplete), flat=replace(self.flat, parts=parts))

    @cached_property
    def responses(self) -> list[NormalResponses | CountResponses]:
        return [
            NormalResponses(own, bool(self.gaps.most))
            if isinstance(own, Normal)
            else CountResponses(cast(Independent, own))
            for own in self.flat.parts
        ]

    @property
    def normal(self) -> Normal | None:
        return first if isinstance(first := self.flat.parts[0], Normal) else None

    @property
    def degeneracy(self) -> Degeneracy:
        return RegressionDegeneracy(tuple(self.responses), self.flat.places, self.k)

    def _each(self, values: Tensor) -> list[tuple[NormalResponses | CountResponses, slice, Tensor]]:
        return list(zip(self.responses, self.flat.spans, self.flat.rows(values), strict=True))

    def _lines(self, covariances: Array | np.ndarray | None, slopes: Tensor) -> Lines:
        """In working units, where the predictors' means are zero."""
        pairs = zip(self.responses, self.flat.spans, strict=True)
        means = [own.inverse_link(slopes[..., span, 0]) for own, span in pairs]
        return Lines._make((namespace(slopes).concatenate(means, -1), covariances, slopes))

    def _normals(self, components: Lines) -> Normals:
        return Normals(components.means[..., self.flat.spans[0]], components.covariances)

    def features(self, values: Tensor) -> Rows:
        terms, known = values[-self.k :], None
        if isinstance(terms, np.ndarray):
            known, terms = ~np.isnan(terms).any(0), np.nan_to_num(terms)
        cells = tuple(own.cells(rows) for own, _, rows in self._each(values))
        return Rows(cells, Design.of(terms), cast(Array | None, known))

    def log_joint(
        self, factors: Lines, log_proportions: Tensor, features: Rows
    ) -> tuple[Tensor, Rows]:
        linear = matmul(factors.slopes, features.design.terms.by_column)
        each = zip(self.responses, self.flat.spans, features.cells, strict=True)
        logs, seen = zip(
            *(own.log_density(linear[:, at], factors[1], rows) for own, at, rows in each),
            strict=True,
        )
        total = sum(logs) if features.known is None else np.where(features.known, sum(logs), 0)
        return log_proportions[:, None] + total, features._replace(cells=seen, linear=linear)

    def sufficient_statistics(self, features: Rows, responsibilities: Array) -> tuple:
        """From a partition, they are those of lines that are zero throughout."""
        if features.linear is None:
            g, dtype = len(responsibilities), responsibilities.dtype
            ones = jnp.ones((g, self.flat.parts[0].p, 1), dtype)
            spread = in_form(ones, self.normal.diagonal) if self.normal else None
            lines = self._lines(spread, jnp.zeros((g, self.p, 1 + self.k), dtype))
            features = self.log_joint(lines, jnp.zeros(g, dtype), features)[1]
        pairs = zip(self.responses, features.cells, strict=True)
        return tuple(own.statistics(seen, features.design, responsibilities) for own, seen in pairs)

    def m_step(self, statistics: tuple, previous: Iterate | None, constants: Constants) -> Update:
        """Weighted least squares for normal responses, and a Newton step for counts."""
        steps, update, covariances = [], None, None
        for i, (own, sums) in enumerate(zip(self.responses, statistics, strict=True)):
            if isinstance(own, NormalResponses):
                before = previous and previous._replace(components=previous.components.covariances)
                update = own.m_step(sums, before, constants.own[i])
                step, covariances = update.components
            else:
                update = update or Update(None, sums.rows)
                step = (
                    own.first_slopes(sums)
                    if previous is None
                    else own.ascent(sums, _of_part(previous, i), constants.extent.reach)
                )
            steps.append(step)
        slopes = jnp.concatenate(steps, 1) + (previous.components.slopes if previous else 0)
        return cast(Update, update)._replace(components=self._lines(covariances, slopes))

    def _linear(self, components: Lines, values: Tensor) -> Annotated[Tensor, "g p n"]:
        """A predictor that is missing is taken to be typical."""
        terms = values[-self.k :]
        if isinstance(terms, np.ndarray):
            terms = np.where(np.isnan(terms), self.layout.typical_rows(1).T[-self.k :], terms)
        return matmul(components.slopes, with_intercept(terms))

    def sample(self, rng: Rng, components: Lines, origins: Array) -> Array:
        xp, rows = namespace(origins), []
        linear = xp.take_along_axis(self._linear(components, rng.design), origins[None, None], 0)[0]
        for own, span, places in zip(
            self.responses, self.flat.spans, self.flat.places, strict=True
        ):
            part = rng.part(places)
            if isinstance(own, NormalResponses):
                centred = Normals(
                    0 * components.means[:, span], cast(Array, components.covariances)
                )
                rows.append(linear[span] + own.family.sample(part, centred, origins))
            else:
                sizes = own.family.sizes(part.design)
                counts = own.family.counts_drawn(part, own.inverse_link(linear[span]), sizes)
                rows.append(xp.concatenate([counts, sizes])[: len(places)])
        return xp.concatenate([in_order(rows, self.flat.places), rng.design[-self.k :]])

    def for_sampling(self, components: Lines) -> Lines:
        roots = (
            self.normal.for_sampling(self._normals(components)).covariances if self.normal else None
        )
        return components._replace(covariances=roots)

    def conditional_moments(self, components: Lines, values: np.ndarray) -> MeansAndVariances:
        linear, spread = self._linear(components, values), components.covariances
        each = (own.moments(linear[:, at], spread, rows) for own, at, rows in self._each(values))
        means, variances = zip(*each, strict=True)
        return np.concatenate(means, 1), np.concatenate(variances, 1)

    def sample_missing(self, rng: Rng, components: Lines, origins: np.ndarray) -> np.ndarray:
        """A free draw, moved by the regression on how far it misses the cells that were seen."""
        drawn = np.array(self.sample(rng, self.for_sampling(components), cast(Array, origins)))
        if isinstance(own := self.responses[0], NormalResponses):
            columns, g = list(self.flat.places[0]), len(components.means)
            misses = np.asarray(rng.design)[columns] - drawn[columns]
            moves = own.moments(np.zeros((g, *misses.shape)), components.covariances, misses)[0]
            drawn[columns] += np.take_along_axis(moves, origins[None, None], 0)[0]
        return drawn

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        return self.flat.best_cells(moments, values)

    def n_parameters(self, g: int) -> int:
        return self.flat.n_parameters(g) + g * self.p * self.k

    def chart(self, centre: Lines, unconstrained: bool) -> Callable[[Array], Lines]:
        normals = self._normals(centre)
        normals_at = self.normal.chart(normals, unconstrained) if self.normal else None

        def components_at(coordinates: Array) -> Lines:
            steps, rest = jnp.split(coordinates, [centre.slopes.size])
            spread = (
                normals_at(jnp.pad(rest, (normals.means.size, 0))).covariances
                if normals_at
                else None
            )
            return self._lines(spread, centre.slopes + steps.reshape(centre.slopes.shape))

        return components_at

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        columns, terms = np.concatenate(self.flat.columns), terms_of(layout.predictors)
        named = [
            (f"slope[{i}, {layout.columns[j]}, {term}]", scale[j] / unit)
            for i in range(g)
            for j in columns
            for term, unit in zip(terms, np.r_[1, scale[-self.k :]], strict=True)
        ]
        if not (normal := self.normal):
            return named
        return (
            named + normal.coordinates(g, normal.layout, scale[columns[: normal.p]])[g * normal.p :]
        )

    def moments(self, mixture: Mixture) -> Moments:
        (shares, (_, covariances, slopes)), p = mixture, self.p
        spreads = np.zeros((*shares.shape, self.width, self.width))
        spreads += np.diag(np.r_[np.ones(p), np.full(self.k, VANISHING)])
        if self.normal:
            spreads[..., : self.normal.p, : self.normal.p] = in_form(covariances, diagonal=False)
        spreads[..., :p, p:] = VANISHING * slopes[..., 1:]
        spreads[..., p:, :p] = spreads[..., :p, p:].mT
        means = np.concatenate([slopes[..., 0], np.zeros((*shares.shape, self.k))], -1)
        return Moments(shares, means, spreads)

    def from_moments(self, moments: Moments) -> Mixture:
        (shares, means, spreads), p = moments, self.p
        among, across = spreads[..., p:, p:], spreads[..., p:, :p]
        rates = np.linalg.solve(among + as_diagonal(1e-9 * diagonal_of(among) + 1e-300), across).mT
        slopes = np.concatenate([means[..., :p, None] - rates @ means[..., p:, None], rates], -1)
        left = (spreads[..., :p, :p] - rates @ across)[..., self.flat.spans[0], self.flat.spans[0]]
        spread = in_form((left + left.mT) / 2, self.normal.diagonal) if self.normal else None
        return Mixture(shares, self._lines(spread, slopes))

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        shares, lines = mixture
        own = (
            self.normal.to_params(Mixture(shares, self._normals(lines)), compact)
            if self.normal
            else None
        )
        params = Params._make((shares, self.by_column(lines.means), own and own.covariances))
        return extended(params, slopes=self.by_column(lines.slopes.mT).mT)

    def from_params(self, params: Params, what: str) -> Lines:
        """Without slopes, every line starts level."""
        order, shape = np.concatenate(self.flat.columns), (*params.means.shape, 1 + self.k)
        means, plain = params.means[:, order], self.flat.split(self.flat.from_params(params, what))
        links = [
            own.link(np.asarray(part.means))
            for own, part in zip(self.responses, plain, strict=True)
        ]
        level = self.by_column(np.hstack(links))[..., None] * (np.arange(1 + self.k) == 0)
        slopes = np.array(getattr(params, "slopes", level), float)
        if slopes.shape != shape or not np.isfinite(slopes).all():
            raise InputError(
                f"The slopes of {what} must be finite, and of shape {shape}. Give the params of a "
                "fit with these predictors, or a partition."
            )
        return Lines(means, getattr(plain[0], "covariances", None), slopes[:, order])

    @property
    def cost(self) -> Cost:
        q = self.normal.p if self.normal and not self.normal.diagonal else 1
        scratch = self.p * (4 + 3 * q * bool(self.gaps.most))
        return Cost(
            n_features(self.k) + 2 * self.p,
            scratch,
            self.p * (2 + self.k + q),
            self.flat.cost.seconds,
        )

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        self.flat.check_values(values, layout, what)

    def check_sample(self, measures: Measures, options: Options) -> None:
        self.flat.check_sample(measures, options)

    def cures(self, measures: Measures, options: Options) -> list[str]:
        return [*self.flat.cures(measures, options), "fewer predictors"]

    def cautions(self, measures: Measures) -> list[str]:
        return self.flat.cautions(measures)

    def n_outcomes(self, sample: Sample) -> float:
        """There is a table for each value of the predictors, and its total is given."""
        tables = Measures(sample).of_last(self.k).sample.count_distinct(10_000)
        return (self.flat.n_outcomes(sample) - 1) * tables + 1

    def points(self, values: Tensor) -> Tensor:
        points: list[Tensor] = [own.points(rows) for own, _, rows in self._each(values)]
        return namespace(values).concatenate([*points, values[-self.k :]])

    def by_column(self, means: Tensor) -> Tensor:
        return self.flat.by_column(means)

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        return with_terms(self.flat.scaling(measures, options), measures, self.k)

    def rescaled(self, components: Lines, scaling: Scaling, back: bool) -> Lines:
        (means, covariances, slopes), order = components, np.concatenate(self.flat.columns)
        centre, scale = scaling.centre[order], scaling.scale[order]
        shift = centre[:, None] * (np.arange(1 + self.k) == 0)
        if self.normal:
            units = outer(scale[: self.normal.p], scale[: self.normal.p], self.normal.diagonal)
            covariances = covariances * units if back else covariances / units
        slopes = rescaled_coefficients(slopes, scaling, back)
        if back:
            return Lines(means * scale + centre, covariances, slopes * scale[:, None] + shift)
        return self._lines(covariances, (slopes - shift) / scale[:, None])

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        whole = resolution_of_points(self, measures, scaling)
        if self.normal:
            own = self.flat.resolution(measures, scaling).of_columns(self.flat.spans[0])
            # Rows can lie far closer to a line than to each other, so only true rounding counts.
            cells = self.flat.measures(measures)[0]
            pairs = zip(cells.sample.values.T, FINEST_STEP * cells.sd, strict=True)
            steps = [lattice_step(*pair) for pair in pairs] / scaling.scale[
                list(self.flat.places[0])
            ]
            whole.step[: self.normal.p] = np.minimum(own.step, steps)
            whole.floor[: self.normal.p] = np.minimum(own.floor, steps**2 / 12)
        return whole

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Constants:
        own = self.flat.constants(measures, options, scaling, floor)
        return Constants(own, Extent.of(measures, scaling, self.k))

    def links(self, components: Lines) -> Lines:
        links = [getattr(own, "link", IDENTITY) for own in self.flat.parts for _ in range(own.p)]
        spread = self.normal.links(self._normals(components)).covariances if self.normal else None
        means = np.broadcast_to(links, components.means.shape)
        return Lines(means, spread, np.full(components.slopes.shape, IDENTITY))
