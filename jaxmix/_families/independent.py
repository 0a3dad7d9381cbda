"""Components whose columns are independent, and have a mean as their only parameter.

A cell is a count out of some size: an exposure, a number of trials, or else 1. Its log density is
linear in the two, and the estimate of the mean is the one's sum over the other's. A missing cell
has a count and a size of zero. EM never leaves a boundary, so every start keeps clear of it.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Generic, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, Tensor, namespace, row_chunks
from .._core.model.blocks import Block
from .._core.model.bounds import Bound
from .._core.model.component import Component, Cost, Expansion, Iterate, MeansAndVariances, Update
from .._core.model.degeneracy import Degeneracy, Solution
from .._core.model.domain import Domain
from .._core.model.randomness import Rng
from .._core.model.support import Support
from .._core.rows import Features
from .._display import briefly
from .._errors import row_error
from .._records.layout import Layout
from .._records.mixture import Moments
from .._records.options import Options

# A mean is on the boundary if its component is expected to hold fewer counts than this in all.
FEWEST_COUNTS = 1e-3
# Below this, the terms of a probability's derivatives cancel to nothing but rounding error.
LEAST_SMOOTH = 1e-10


class Means(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g width"]


PROBABILITY = Domain(0, 1, closed=(True, True))


def positive(means: Tensor) -> Tensor:
    """Raise zeros to a tiny number. Zero is an ordinary estimate, but has no logarithm."""
    return namespace(means).maximum(means, float(jnp.finfo(means.dtype).eps) ** 2)


def log_probability(chances: Tensor) -> Tensor:
    """An extrapolation past zero is reflected. Were it cut off, EM would be slow to return."""
    chances = positive(abs(chances))
    if isinstance(chances, np.ndarray):
        return np.log(chances)
    return jnp.log(jnp.where(chances < LEAST_SMOOTH, lax.stop_gradient(chances), chances))


def on_boundary(room: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Flag the means on a boundary, given their distances to it and the total size of
    their cells.
    """
    return (room * sizes < FEWEST_COUNTS) & ((room < FEWEST_COUNTS) | (sizes < FEWEST_COUNTS))


def overall(moments: Moments) -> np.ndarray:
    return (moments.proportions[..., None] * moments.means).sum(-2, keepdims=True)


@dataclass(frozen=True)
class Independent(Component[Means, Array, Features, Array, PyTree], Support, Degeneracy):
    sized: bool = False  # whether a row ends with a size for each column

    boundary: ClassVar[str]  # what it means for a mean to rest on its boundary, in words
    rule: ClassVar[str]  # what a cell may be, in words
    domain: ClassVar[Domain] = Domain(0, closed=(True, False))  # of the means
    margin: ClassVar[float] = np.finfo(float).eps ** 2  # see `moments`

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return replace(super().of(options, layout), sized=bool(layout.denominators))

    @abstractmethod
    def coefficients(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """What multiplies the counts in the log density, and what multiplies the sizes."""

    @abstractmethod
    def base(self, counts: Tensor, sizes: Tensor) -> Annotated[Tensor, "n"]:
        """The rest of the log density, which no parameter touches."""

    @abstractmethod
    def variance(self, means: np.ndarray) -> np.ndarray:
        """The variance of a cell of size 1."""

    @abstractmethod
    def counts_drawn(self, rng: Rng, means: Array, sizes: Array) -> Annotated[Array, "p n"]: ...

    def blocks(self) -> Means:
        return Means._make([Block("mean", "means", self.domain, scaled=True)])

    def completed(self, given: Means) -> Means:
        return Means(np.where(given.means > 0, given.means, positive(given.means)))

    @property
    def d(self) -> int:
        return self.p * (1 + self.sized)

    def sizes(self, values: Annotated[Tensor, "d n"]) -> Annotated[Tensor, "p n"]:
        return values[self.p :] if self.sized else namespace(values).ones_like(values)

    def seen(self, values: Annotated[Tensor, "d n"]) -> tuple[Tensor, Tensor]:
        """The counts and the sizes."""
        counts, sizes, xp = values[: self.p], self.sizes(values), namespace(values)
        if not self.missing.most:
            return counts, sizes
        return xp.where(xp.isnan(counts), 0, counts), xp.where(xp.isnan(counts), 0, sizes)

    def points(self, values: Tensor) -> Tensor:
        if not self.sized:
            return values
        sizes = self.sizes(values)
        return values[: self.p] / namespace(values).where(sizes > 0, sizes, np.nan)

    def faults(self, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return (counts < 0) | (counts % 1 > 0)

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        for rows in row_chunks(*values.shape):
            counts, sizes = values[rows, : self.p], self.sizes(values[rows].T).T
            if len(faults := np.argwhere(self.faults(counts, sizes))):
                row, column = faults[0]
                rule = self.rule.format(size=sizes[row, column])
                cure = f"{rule}: correct it, or use another family."
                fault = f"{what} has {counts[row, column]:.15g}"
                raise row_error(fault, rows.start + row, cure, layout.titles[column])

    def feature_matrix(self, values: Tensor) -> Tensor:
        counts, sizes = self.seen(values)
        own: list[Tensor] = [sizes] if self.sized or self.missing.most else []
        one, base = namespace(values).ones_like(values[:1]), self.base(counts, sizes)[None]
        return namespace(values).concatenate([one, counts, *own, base])

    def factorise(self, components: Means, constants: PyTree = None) -> Annotated[Array, "g k"]:
        """The natural parameters: log f(x) is these times `feature_matrix`, T(x)."""
        of_counts, of_sizes = self.coefficients(components.means)
        one = namespace(of_counts).ones_like(of_counts[:, :1])
        if self.sized or self.missing.most:
            return namespace(one).concatenate([0 * one, of_counts, of_sizes, one], 1)
        return namespace(one).concatenate([of_sizes.sum(1, keepdims=True), of_counts, one], 1)

    def features(self, values: Tensor) -> Features:
        return Features(self.feature_matrix(values))

    def log_prob(
        self, factors: Array, offsets: Tensor, features: Features
    ) -> tuple[Tensor, Features]:
        first = offsets[:, None] * (np.arange(factors.shape[1]) == 0)
        return features.times(factors + first), features

    def statistics(self, features: Features, responsibilities: Array) -> Array:
        return features.sums(responsibilities)

    def expansion(self, centre: Means, values: Array) -> Expansion | None:
        features, g = self.feature_matrix(values), len(centre.means)
        return Expansion(jnp.broadcast_to(features, (g, *features.shape)), self.factorise)

    @property
    def cost(self) -> Cost:
        return Cost(len(self.feature_matrix(np.ones((self.d, 1)))), 2, self.width)

    def sample(self, rng: Rng, components: Means, origins: Array) -> Array:
        means, xp = components.means[origins].T, namespace(components.means)
        sizes = self.sizes(rng.design) if self.sized else xp.ones_like(means)
        counts = self.counts_drawn(rng, means, sizes)
        return xp.concatenate([counts, sizes]) if self.sized else counts

    def conditional_moments(self, components: Means, values: np.ndarray) -> MeansAndVariances:
        means, sizes = components.means[..., None], self.sizes(values)
        variances = self.variance(means) / np.where(sizes > 0, sizes, 1)
        return np.broadcast_to(means, variances.shape), variances

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        return moments[0] * self.sizes(values), np.sqrt(moments[1]) * self.sizes(values)

    def m_step(self, statistics: Array, previous: Iterate | None, constants: PyTree) -> Update:
        means = self.estimate(statistics, constants)
        if previous and (block := previous.blocks.means).constraint:
            means = block.imposed(means, previous.components.means, self.total_sizes(statistics))
        return Update(Means(means), statistics[:, 0])

    def total_sizes(self, statistics: Array) -> Array:
        """sum_j tau_ij size_j, for each mean or for them all."""
        return (
            statistics[:, 1 + self.p : -1] if self.sized or self.missing.most else statistics[:, :1]
        )

    def estimate(self, statistics: Array, constants: PyTree) -> Annotated[Array, "g width"]:
        """sum_j tau_ij count_j / sum_j tau_ij size_j."""
        p, sizes = self.p, self.total_sizes(statistics)
        # A component that sees nothing of a column may have any mean there.
        return positive(jnp.where(sizes > 0, statistics[:, 1 : 1 + p] / positive(sizes), 0.5))

    def held(self, means: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Which of one component's means are on the boundary, given its rows."""
        room = np.minimum(means, self.domain.high - means)
        return on_boundary(room, self.variant(incomplete=True).seen(rows.T)[1] @ weights)

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        means, layout = fit.mixture.components.means, fit.layout
        held = np.stack([self.held(own, *fit.members(i)) for i, own in enumerate(means)])
        held &= ~fit.fixed(fit.blocks.means)
        names = [
            f"{title}, level {level!r}" if layout.levels else title
            for j, title in enumerate(layout.titles)
            for level in layout.categorical.get(j, [None])
        ]
        if places := [f"component {i} in column {names[j]}" for i, j in np.argwhere(held)]:
            yield Bound(
                {"means": held},
                f"{self.boundary} for {briefly(places, separator='; ')}. That is on the "
                "boundary, so standard errors treat it as fixed.",
            )

    def moments(self, components: Means) -> MeansAndVariances:
        """A mean on the boundary is moved inside it, so as to have some variance."""
        sizes = np.array([each.typical or 1 for each in self.layout.denominators] or 1)
        inside = components.means.clip(self.margin, self.domain.high - self.margin)
        return components.means, (self.variance(inside) / sizes)[..., None]
