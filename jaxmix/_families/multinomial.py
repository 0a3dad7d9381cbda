"""Counts that share out a total: a component has a probability for each column.

A row's total is taken as given. If some of its counts are missing, the rest are multinomial among
their own columns.
"""

from dataclasses import dataclass
from math import lgamma
from typing import Annotated, NamedTuple

import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, namespace
from .._core.numerics import einsum, log_factorial, log_of, matmul
from .._core.rows import Features
from .._core.seam.interfaces import Expansion, MeansAndVariances
from .._core.seam.randomness import Rng
from .._errors import InputError
from .._records.measures import Measures
from .._records.mixture import Params
from .._records.options import Options
from .._records.sample import Layout, Sample
from .independent import Means, positive
from .shares import Shares


class Completed(NamedTuple):
    """Rows with gaps, and what each component expects in them."""

    rows: Features
    chances: Annotated[Array, "g p"]
    totals: Annotated[Array, "g n"]  # with the missing counts


@dataclass(frozen=True)
class Multinomial(Shares):
    rule = "Multinomial counts are whole numbers, zero or more"

    @property
    def blocks(self) -> tuple[int, ...]:
        return (self.p,)

    def n_outcomes(self, sample: Sample) -> float:
        total = sample.values[:, -1].max()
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

    def from_params(self, params: Params, what: str) -> Means:
        return self.valid(params.means, what)

    def base(self, counts: Tensor, sizes: Tensor) -> Tensor:
        return log_factorial(counts.sum(0)) - log_factorial(counts).sum(0)

    def feature_matrix(self, values: Tensor) -> Tensor:
        xp, (counts, sizes) = namespace(values), self.seen(values)
        seen: list[Tensor] = (
            [(~xp.isnan(values[: self.p])).astype(values.dtype)] if self.gaps.most else []
        )
        return xp.concatenate(
            [xp.ones_like(values[:1]), counts, self.base(counts, sizes)[None], *seen]
        )

    def natural(self, components: Means) -> Array:
        logs, zeros = self.coefficients(components.means)
        rest = [zeros] if self.gaps.most else []
        return namespace(logs).concatenate([zeros[:, :1], logs, zeros[:, :1] + 1, *rest], 1)

    def log_joint(  # type: ignore[override]
        self, factors: Array, log_proportions: Tensor, features: Features
    ) -> tuple[Tensor, Features | Completed]:
        joint = super().log_joint(factors, log_proportions, features)[0]
        if not self.gaps.most:
            return joint, features
        counts, seen = features.by_column[1 : 1 + self.p], features.by_column[-self.p :]
        chances, totals = namespace(factors).exp(factors[:, 1 : 1 + self.p]), counts.sum(0)
        shown = positive(matmul(chances, seen))
        return joint - totals * log_of(shown), Completed(features, chances, totals / shown)

    def expansion(self, centre: Means, values: Array) -> Expansion | None:
        return None if self.gaps.most else super().expansion(centre, values)

    def sufficient_statistics(
        self, features: Features | Completed, responsibilities: Array
    ) -> Array:
        tau = responsibilities
        if isinstance(features, Features):
            return features.sums(tau)
        lacking = einsum("gn,pn->gp", tau * features.totals, 1 - features.rows.by_column[-self.p :])
        return features.rows.sums(tau).at[:, 1 : 1 + self.p].add(features.chances * lacking)

    def estimate(self, statistics: Array, constants: PyTree) -> Array:
        return self.normalised(statistics[:, 1 : 1 + self.p])

    def counts_drawn(self, rng: Rng, means: Array, sizes: Array) -> Array:
        xp = namespace(means)
        chances = xp.where(xp.isnan(rng.design[: self.p]), 0, means)
        return rng.sample("multinomial", sizes[0], self.normalised(chances.T)).T

    def _odds(self, means: np.ndarray, values: np.ndarray) -> Annotated[np.ndarray, "g p n"]:
        """Of each column against all those that were seen."""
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

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        return [(f"mean[{i}, {column}]", 1.0) for i in range(g) for column in layout.columns[:-1]]


FAMILY = Multinomial
