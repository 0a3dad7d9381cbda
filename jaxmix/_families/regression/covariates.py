"""Any family, with proportions that are a multinomial logit in each row's covariates.

The M-step is the family's own, and one Newton step for the logit. Within a fit the log odds have
no fixed base. Users see them against component 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._core.membership import information_from_pairs, log_odds, pair_weights, with_intercept
from ..._core.newton import damped_inverse, linear_ascent
from ..._core.numerics import IMPOSSIBLE, matmul, softmax_over_components
from ..._core.seam.family import Family, Iterate, Update
from ..._core.seam.interfaces import (
    IDENTITY,
    Cost,
    Expansion,
    Imputer,
    MeansAndVariances,
    Membership,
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
from ..._records.sample import Layout, Sample, terms_of
from ..mixed import Own
from .design import Design, Extent, n_features, rescaled_coefficients, with_terms
from .odds import Constants, CovariatesDegeneracy, WithOdds, without_odds


class Factors(NamedTuple):
    own: PyTree
    coefficients: Annotated[Array, "g 1+k"]


class Rows(NamedTuple):
    own: PyTree
    design: Design
    # Once the E-step is taken: each row's proportions, and their logs.
    shares: Annotated[Array, "g n"] | None = None
    logs: Annotated[Array, "g n"] | None = None


class Statistics(NamedTuple):
    own: PyTree
    scores: Annotated[Array, "g 1+k"] | None
    pairs: Annotated[Array, "pairs 1+k 1+k"] | None


def _flat_odds(shares: Tensor, k: int) -> Tensor:
    return namespace(shares).log(shares + 1e-30)[..., None] * (np.arange(1 + k) == 0)


@dataclass(frozen=True)
class WithCovariates(
    Family[WithOdds, Factors, Rows, Statistics, Constants],
    Support,
    Units[WithOdds],
    Shortcuts[WithOdds],
    Imputer[WithOdds],
    Membership[WithOdds],
):
    inner: Family = field(kw_only=True)
    k: int = field(kw_only=True)  # the covariates' terms, with which a row ends

    d = property(lambda self: self.inner.d + self.k)
    width = property(lambda self: self.inner.width)
    diagonal = property(lambda self: self.inner.diagonal)
    monotone = property(lambda self: self.inner.shortcuts.monotone)
    degeneracy = property(lambda self: CovariatesDegeneracy(self.inner.degeneracy))

    @classmethod
    def around(cls, inner: Family, layout: Layout) -> Self:
        return cls(inner.p, inner.gaps, layout, inner=inner, k=len(terms_of(layout.covariates)) - 1)

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        inner = self.inner.variant(incomplete, **arithmetic)
        return replace(self, gaps=inner.gaps, inner=inner)

    def design(self, values: Tensor) -> Tensor:
        return with_intercept(values[-self.k :])

    def coefficients(self, components: WithOdds) -> Array:
        return components.coefficients

    def factorise(self, components: WithOdds, constants: Constants | None = None) -> Factors:
        return Factors(
            self.inner.factorise(components.own, constants and constants.own), components[2]
        )

    def features(self, values: Tensor) -> Rows:
        return Rows(self.inner.features(values[: -self.k]), Design.of(values[-self.k :]))

    def log_density(self, factors: Factors, features: Rows, like: Tensor) -> Tensor:
        return self.inner.log_density(factors.own, features.own, like)

    def log_joint(
        self, factors: Factors, log_proportions: Tensor, features: Rows
    ) -> tuple[Tensor, Rows]:
        """The mean proportions only tell which components are masked."""
        design, zeros = features.design, namespace(log_proportions).zeros_like(log_proportions)
        masked = cast(Array, log_proportions <= IMPOSSIBLE)
        odds = log_odds(factors.coefficients, design.terms.by_column, masked)
        shares, totals = softmax_over_components(odds)
        densities, own = self.inner.log_joint(factors.own, zeros, features.own)
        return densities + cast(Tensor, odds - totals), Rows(own, design, shares, odds - totals)

    def sufficient_statistics(self, features: Rows, responsibilities: Array) -> Statistics:
        own, design, shares, _ = features
        sums, weights = (
            self.inner.sufficient_statistics(own, responsibilities),
            sum(responsibilities),
        )
        if shares is None or len(shares) == 1:
            return Statistics(sums, None, None)
        scores = design.sums(responsibilities - weights * shares)
        return Statistics(sums, scores, design.squares(pair_weights(shares) * weights))

    def m_step(
        self, statistics: Statistics, previous: Iterate | None, constants: Constants
    ) -> Update:
        """b + H^-1 sum_j w_j (tau_j - pi(z_j)) z_j, where H is the logit's information."""
        before = previous and Iterate(
            previous.proportions,
            previous.components.own,
            previous.factors.own,
            lambda total: previous.sum_over_rows(
                lambda rows, tau: total(cast(Rows, rows).own, tau)
            ),
        )
        update = self.inner.m_step(statistics.own, before, constants.own)
        shares, (_, scores, pairs) = update.counts / update.counts.sum(), statistics
        if previous is None or scores is None or pairs is None:
            # A partition may give the noise no rows, and EM would be slow to leave that.
            odds = _flat_odds(jnp.maximum(shares, 0.1 / len(shares)), self.k)
            return update._replace(components=WithOdds.of(update[0], odds))

        def gain(step: Array) -> Array:
            def of_rows(features: PyTree, tau: Array) -> Array:
                rows = cast(Rows, features)
                moves = matmul(step, rows.design.terms.by_column)
                totals = softmax_over_components(moves + cast(Array, rows.logs))[1]
                return (tau * (moves - totals)).sum()

            return previous.sum_over_rows(of_rows)

        # The likelihood is flat along a common shift. This keeps the rows' mean log odds still.
        total, identity = update.counts.sum(), jnp.eye(1 + self.k, dtype=shares.dtype)
        information = information_from_pairs(pairs, len(shares))
        information += jnp.kron(jnp.outer(shares, update.counts), identity)
        step = matmul(damped_inverse(information, total), scores.ravel()).reshape(scores.shape)
        move = (jnp.ptp(step, 0) * constants.extent.reach).sum()
        step = linear_ascent(step, (step * scores).sum(), move, gain)
        return update._replace(components=WithOdds.of(update[0], previous.factors[1] + step))

    def _drawn(self, draw: Callable[..., Tensor], rng: Rng, own: Own, origins: Tensor) -> Tensor:
        rows = draw(rng.part(tuple(range(self.inner.d))), own, origins)
        return namespace(rows).concatenate([rows, rng.design[-self.k :]])

    def sample(self, rng: Rng, components: WithOdds, origins: Array) -> Array:
        return self._drawn(self.inner.sample, rng, components.own, origins)

    def n_parameters(self, g: int) -> int:
        return self.inner.n_parameters(g) + (g - 1) * (1 + self.k)

    def chart(self, centre: WithOdds, unconstrained: bool) -> Callable[[Array], WithOdds]:
        own_at, odds = self.inner.chart(centre.own, unconstrained), centre.coefficients

        def components_at(coordinates: Array) -> WithOdds:
            steps, rest = jnp.split(coordinates, [odds[1:].size])
            steps = jnp.pad(steps.reshape(odds[1:].shape), ((1, 0), (0, 0)))
            return WithOdds.of(own_at(rest), odds + steps)

        return components_at

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        units = list(zip(terms_of(layout.covariates), 1 / np.r_[1, scale[-self.k :]], strict=True))
        named = [(f"coefficient[{i}, {term}]", unit) for i in range(1, g) for term, unit in units]
        return named + self.inner.coordinates(g, self.inner.layout, scale[: -self.k])

    def moments(self, mixture: Mixture) -> Moments:
        return self.inner.moments(without_odds(mixture))

    def from_moments(self, moments: Moments) -> Mixture:
        shares, own = self.inner.from_moments(moments)
        return Mixture(shares, WithOdds.of(own, _flat_odds(shares, self.k)))

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        own = self.inner.to_params(without_odds(mixture), compact)
        return extended(own, coefficients=mixture.components.coefficients)

    def from_params(self, params: Params, what: str) -> WithOdds:
        """Without coefficients, every row starts with the mean proportions."""
        own, shares = self.inner.from_params(params, what), params.proportions
        if len(own.means) > len(shares):  # the noise
            shares = np.r_[shares, max(1 - shares.sum(), 0.01)]
        flat = _flat_odds(shares, self.k)
        odds = np.array(getattr(params, "coefficients", flat), float)
        if odds.shape != flat.shape or not np.isfinite(odds).all():
            raise InputError(
                f"The coefficients of {what} must be finite, and of shape {flat.shape}. Give the "
                "params of a fit with these covariates, or of one with none."
            )
        return WithOdds.of(own, odds)

    @property
    def cost(self) -> Cost:
        features, scratch, stored, seconds = self.inner.cost
        return Cost(
            features and features + n_features(self.k), scratch + 4, stored + 1 + self.k, seconds
        )

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        self.inner.support.check_values(values[:, : -self.k], self.inner.layout, what)

    def check_sample(self, measures: Measures, options: Options) -> None:
        self.inner.support.check_sample(measures.without_covariates, options)

    def cures(self, measures: Measures, options: Options) -> list[str]:
        return self.inner.support.cures(measures.without_covariates, options)

    def cautions(self, measures: Measures) -> list[str]:
        return self.inner.support.cautions(measures.without_covariates)

    def n_outcomes(self, sample: Sample) -> float:
        """There is a table for each value of the covariates, and its total is given."""
        measures = Measures(sample)
        free = self.inner.support.n_outcomes(measures.without_covariates.sample) - 1
        return free * measures.of_last(self.k).sample.count_distinct(10_000) + 1

    def points(self, values: Tensor) -> Tensor:
        return self.inner.support.points(values[: -self.k])

    def by_column(self, means: Tensor) -> Tensor:
        return self.inner.support.by_column(means)

    def _own_scaling(self, scaling: Scaling) -> Scaling:
        return Scaling(*(each[: -self.k] for each in scaling))

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        own = self.inner.units.scaling(measures.without_covariates, options)
        return with_terms(own, measures, self.k)

    def rescaled(self, components: WithOdds, scaling: Scaling, back: bool) -> WithOdds:
        own = self.inner.units.rescaled(components.own, self._own_scaling(scaling), back)
        odds = components.coefficients - components.coefficients[..., :1, :]
        return WithOdds.of(own, rescaled_coefficients(odds, scaling, back))

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        return self.inner.units.resolution(measures.without_covariates, self._own_scaling(scaling))

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Constants:
        given = measures.without_covariates, options, self._own_scaling(scaling), floor
        return Constants(self.inner.units.constants(*given), Extent.of(measures, scaling, self.k))

    def links(self, components: WithOdds) -> WithOdds:
        own = self.inner.units.links(components.own)
        return WithOdds.of(own, np.full(components.coefficients.shape, IDENTITY))

    def expansion(self, centre: WithOdds, values: Array) -> Expansion | None:
        own = self.inner.shortcuts.expansion(centre.own, values[: -self.k])
        return own and own._replace(natural=lambda near: own.natural(near.own))

    def packed(self, components: WithOdds) -> WithOdds:
        return WithOdds.of(self.inner.shortcuts.packed(components.own), components[2])

    def unpacked(self, components: WithOdds) -> WithOdds:
        return WithOdds.of(self.inner.shortcuts.unpacked(components.own), components[2])

    def for_sampling(self, components: WithOdds) -> WithOdds:
        return WithOdds.of(self.inner.shortcuts.for_sampling(components.own), components[2])

    def conditional_moments(self, components: WithOdds, values: np.ndarray) -> MeansAndVariances:
        return self.inner.imputer.conditional_moments(components.own, values[: -self.k])

    def sample_missing(self, rng: Rng, components: WithOdds, origins: np.ndarray) -> np.ndarray:
        return self._drawn(self.inner.imputer.sample_missing, rng, components.own, origins)

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        return self.inner.imputer.best_cells(moments, values[: -self.k])
