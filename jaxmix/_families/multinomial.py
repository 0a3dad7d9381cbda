"""Counts that share out a total: a component has a probability for each column.

A row's total is taken as given. If some of its counts are missing, the rest are multinomial among
their own columns.
"""

from dataclasses import dataclass, replace
from math import lgamma
from typing import Annotated, NamedTuple, Self

import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, namespace
from .._core.model.component import Expansion, MeansAndVariances
from .._core.model.randomness import Rng
from .._core.numerics import einsum, log_factorial, log_of, matmul
from .._core.rows import Features
from .._errors import InputError
from .._records.layout import Layout
from .._records.measures import Measures
from .._records.options import Options
from .independent import Means, on_boundary, positive
from .shares import Probabilities, Shares


class Completed(NamedTuple):
    """Rows with gaps, and what each component expects in them."""

    rows: Features
    chances: Annotated[Array, "g p"]
    totals: Annotated[Array, "g n"]  # with the missing counts


@dataclass(frozen=True)
class Multinomial(Shares):
    rule = "Multinomial counts are whole numbers, zero or more"

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return replace(super().of(options, layout), lengths=(layout.p,))

    def blocks(self) -> Means:
        return Means._make([Probabilities("mean", "means", self.domain, sets=self.sets)])

    def held(self, means: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return on_boundary(means, self.variant(incomplete=True).seen(rows.T)[1] @ weights)

    def n_outcomes(self, measures: Measures) -> float:
        total = measures.sample.values[:, -1].max()
        return float(
            np.exp(min(lgamma(total + self.p) - lgamma(total + 1) - lgamma(self.p), 40)).round()
        )

    def check_sample(self, measures: Measures, options: Options) -> None:
        sample = measures.sample
        if self.p < 2 or not sample.values[:, -1].any():
            raise InputError(
                "Multinomial rows need some counts, in at least two columns. For a column of "
                "labels use family='categorical', and for one of successes family='binomial'."
            )

    def base(self, counts: Tensor, sizes: Tensor) -> Tensor:
        return log_factorial(counts.sum(0)) - log_factorial(counts).sum(0)

    def feature_matrix(self, values: Tensor) -> Tensor:
        xp, (counts, sizes) = namespace(values), self.seen(values)
        seen: list[Tensor] = (
            [(~xp.isnan(values[: self.p])).astype(values.dtype)] if self.missing.most else []
        )
        return xp.concatenate(
            [xp.ones_like(values[:1]), counts, self.base(counts, sizes)[None], *seen]
        )

    def factorise(self, components: Means, constants: PyTree = None) -> Array:
        logs, zeros = self.coefficients(components.means)
        rest = [zeros] if self.missing.most else []
        return namespace(logs).concatenate([zeros[:, :1], logs, zeros[:, :1] + 1, *rest], 1)

    def log_prob(  # type: ignore[override]
        self, factors: Array, offsets: Tensor, features: Features
    ) -> tuple[Tensor, Features | Completed]:
        joint = super().log_prob(factors, offsets, features)[0]
        if not self.missing.most:
            return joint, features
        counts, seen = features.by_column[1 : 1 + self.p], features.by_column[-self.p :]
        chances, totals = namespace(factors).exp(factors[:, 1 : 1 + self.p]), counts.sum(0)
        shown = positive(matmul(chances, seen))
        return joint - totals * log_of(shown), Completed(features, chances, totals / shown)

    def expansion(self, centre: Means, values: Array) -> Expansion | None:
        return None if self.missing.most else super().expansion(centre, values)

    def statistics(self, features: Features | Completed, responsibilities: Array) -> Array:
        tau = responsibilities
        if isinstance(features, Features):
            return features.sums(tau)
        lacking = einsum("gn,pn->gp", tau * features.totals, 1 - features.rows.by_column[-self.p :])
        return features.rows.sums(tau).at[:, 1 : 1 + self.p].add(features.chances * lacking)

    def total_sizes(self, statistics: Array) -> Array:
        return statistics[:, 1 : 1 + self.p].sum(1)

    def estimate(self, statistics: Array, constants: PyTree) -> Array:
        return self.sets.normalised(statistics[:, 1 : 1 + self.p])

    def counts_drawn(self, rng: Rng, means: Array, sizes: Array) -> Array:
        xp = namespace(means)
        chances = xp.where(xp.isnan(rng.design[: self.p]), 0, means)
        return rng.sample("multinomial", sizes[0], self.sets.normalised(chances.T)).T

    def _odds(self, means: np.ndarray, values: np.ndarray) -> Annotated[np.ndarray, "g p n"]:
        """The odds of each column against all those that were seen."""
        shown = means @ ~np.isnan(values[: self.p])
        return means[..., None] / np.where(shown > 0, shown, 1)[:, None]

    def conditional_moments(self, components: Means, values: np.ndarray) -> MeansAndVariances:
        """A missing count is negative binomial, given the total of the others."""
        odds, blank = self._odds(components.means, values), np.isnan(values[: self.p]).all(0)
        return odds, odds * np.where(blank, 1 - odds, 1 + odds) / np.maximum(values[-1], 1)

    def sample_missing(self, rng: Rng, components: Means, origins: np.ndarray) -> np.ndarray:
        values = np.asarray(rng.design)
        odds = self._odds(components.means, values)[origins, :, np.arange(len(origins))].T
        rates = np.where(np.isnan(values[: self.p]), odds, 0) * rng.sample("gamma", rng.design[-1])
        return np.concatenate([rng.sample("poisson", np.minimum(rates, 1e15)), values[self.p :]])


COMPONENT = Multinomial
