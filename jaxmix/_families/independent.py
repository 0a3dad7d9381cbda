"""What the families share whose columns are independent within a component, with a mean each.

A cell is a count out of some size: an exposure, a number of trials, or else 1. Its log density is
linear in the two, and the estimate of the mean is the one's sum over the other's. A missing cell
has a count and a size of zero.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Generic, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, Tensor, namespace, row_chunks
from .._core.rows import Features
from .._core.seam.bounds import Bounds
from .._core.seam.degeneracy import Degeneracy, Solution
from .._core.seam.family import Family, Iterate, Update
from .._core.seam.interfaces import (
    LOG,
    Cost,
    Expansion,
    Imputer,
    MeansAndVariances,
    Shortcuts,
    Support,
    Units,
)
from .._core.seam.randomness import Rng
from .._display import briefly
from .._errors import InputError
from .._records.measures import Measures, Scaling
from .._records.mixture import Mixture, Moments, Params
from .._records.options import Options
from .._records.resolution import Resolution, are_whole, row_unit
from .._records.sample import Gaps, Layout, Sample

# A mean is on the boundary if its component is expected to hold fewer counts than this in all.
FEWEST_COUNTS = 1e-3
# Below this, the terms of a probability's derivatives cancel to nothing but rounding error.
LEAST_SMOOTH = 1e-10
MEASURED_ROWS = 4096


class Means(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g width"]


def positive(means: Tensor) -> Tensor:
    """Zero is an ordinary estimate, but has no logarithm."""
    return namespace(means).maximum(means, float(jnp.finfo(means.dtype).eps) ** 2)


def log_probability(chances: Tensor) -> Tensor:
    """A leap past zero is reflected. Cut off there, it would take EM an age to come back."""
    chances = positive(abs(chances))
    if isinstance(chances, np.ndarray):
        return np.log(chances)
    return jnp.log(jnp.where(chances < LEAST_SMOOTH, lax.stop_gradient(chances), chances))


def on_boundary(room: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From each mean's distance to it, and the total size of the cells that bear on that mean."""
    return (room * sizes < FEWEST_COUNTS) & ((room < FEWEST_COUNTS) | (sizes < FEWEST_COUNTS))


def overall(moments: Moments) -> np.ndarray:
    return (moments.proportions[..., None] * moments.means).sum(-2, keepdims=True)


def resolution_of_points(family: Family, measures: Measures, scaling: Scaling) -> Resolution:
    sample = measures.sample
    some = sample.values[:: -(-len(sample) // MEASURED_ROWS)] / scaling.scale
    points = family.support.points(some.T).T
    points = np.where(np.isnan(points).all(0), 0, points)
    layout = replace(Layout.of(None, family.width), gaps=(Gaps(1),))
    step, floor, *_ = Measures(Sample(points, layout)).resolution(diagonal=True, joint=False)
    # Copies of a discrete row are so many observations, and no accident of recording.
    counted = sample.layout.discrete and are_whole(sample.row_weights)
    return Resolution(step, floor, *map(np.array, (1.0 if counted else row_unit(sample), 1.0)))


@dataclass(frozen=True)
class Independent(
    Family[Means, Array, Features, Array, PyTree],
    Shortcuts[Means],
    Support,
    Units[Means],
    Degeneracy,
    Imputer[Means],
):
    sized: bool = False  # whether a row ends with a size for each column

    boundary: ClassVar[str]
    rule: ClassVar[str]  # what a cell may be, in words
    link: ClassVar[int] = LOG

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return replace(super().of(options, layout), sized=bool(layout.denominators))

    @abstractmethod
    def coefficients(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """Of the counts and of the sizes, in the log density."""

    @abstractmethod
    def base(self, counts: Tensor, sizes: Tensor) -> Annotated[Tensor, "n"]:
        """The rest of the log density, which no parameter touches."""

    @abstractmethod
    def variance(self, means: np.ndarray) -> np.ndarray:
        """Of a cell of size 1."""

    @abstractmethod
    def counts_drawn(self, rng: Rng, means: Array, sizes: Array) -> Annotated[Array, "p n"]: ...

    @abstractmethod
    def starting_means(self, moments: Moments) -> np.ndarray:
        """EM never leaves the boundary, so a start keeps clear of it."""

    @property
    def d(self) -> int:
        return self.p * (1 + self.sized)

    def sizes(self, values: Annotated[Tensor, "d n"]) -> Annotated[Tensor, "p n"]:
        return values[self.p :] if self.sized else namespace(values).ones_like(values)

    def seen(self, values: Annotated[Tensor, "d n"]) -> tuple[Tensor, Tensor]:
        """The counts and the sizes."""
        counts, sizes, xp = values[: self.p], self.sizes(values), namespace(values)
        if not self.gaps.most:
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
            for row, column in np.argwhere(self.faults(counts, sizes))[:1]:
                raise InputError(
                    f"{what} has {counts[row, column]:.15g} at row {rows.start + row}, column "
                    f"{layout.titles[column]} (counting from 0). "
                    f"{self.rule.format(size=sizes[row, column])}: correct it, or use another "
                    "family."
                )

    def from_params(self, params: Params, what: str) -> Means:
        if (params.means < 0).any() or (self.link != LOG and (params.means > 1).any()):
            limits = "not be negative" if self.link == LOG else "lie between 0 and 1"
            raise InputError(f"The means of {what} must {limits}.")
        return Means(positive(params.means))

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        return resolution_of_points(self, measures, scaling)

    def feature_matrix(self, values: Tensor) -> Tensor:
        counts, sizes = self.seen(values)
        own: list[Tensor] = [sizes] if self.sized or self.gaps.most else []
        one, base = namespace(values).ones_like(values[:1]), self.base(counts, sizes)[None]
        return namespace(values).concatenate([one, counts, *own, base])

    def natural(self, components: Means) -> Annotated[Array, "g k"]:
        """The natural parameters: log f(x) is these times `feature_matrix`, T(x)."""
        of_counts, of_sizes = self.coefficients(components.means)
        one = namespace(of_counts).ones_like(of_counts[:, :1])
        if self.sized or self.gaps.most:
            return namespace(one).concatenate([0 * one, of_counts, of_sizes, one], 1)
        return namespace(one).concatenate([of_sizes.sum(1, keepdims=True), of_counts, one], 1)

    def factorise(self, components: Means, constants: PyTree = None) -> Array:
        return self.natural(components)

    def features(self, values: Tensor) -> Features:
        return Features(self.feature_matrix(values))

    def log_joint(
        self, factors: Array, log_proportions: Tensor, features: Features
    ) -> tuple[Tensor, Features]:
        first = log_proportions[:, None] * (np.arange(factors.shape[1]) == 0)
        return features.times(factors + first), features

    def sufficient_statistics(self, features: Features, responsibilities: Array) -> Array:
        return features.sums(responsibilities)

    def expansion(self, centre: Means, values: Array) -> Expansion | None:
        features, g = self.feature_matrix(values), len(self.natural(centre))
        return Expansion(jnp.broadcast_to(features, (g, *features.shape)), self.natural)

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

    def sample_missing(self, rng: Rng, components: Means, origins: np.ndarray) -> np.ndarray:
        return np.asarray(self.sample(rng, components, cast(Array, origins)))

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        return moments[0] * self.sizes(values), np.sqrt(moments[1]) * self.sizes(values)

    def m_step(self, statistics: Array, previous: Iterate | None, constants: PyTree) -> Update:
        return Update(Means(self.estimate(statistics, constants)), statistics[:, 0])

    def estimate(self, statistics: Array, constants: PyTree) -> Annotated[Array, "g width"]:
        """sum_j tau_ij count_j / sum_j tau_ij size_j."""
        p = self.p
        sizes = statistics[:, 1 + p : -1] if self.sized or self.gaps.most else statistics[:, :1]
        # A component that sees nothing of a column may have any mean there.
        return positive(jnp.where(sizes > 0, statistics[:, 1 : 1 + p] / positive(sizes), 0.5))

    def room(self, means: np.ndarray) -> np.ndarray:
        """How far each is from the boundary."""
        return means

    def held(self, means: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Which of one component's means are on the boundary, given its rows."""
        return on_boundary(
            self.room(means), self.variant(incomplete=True).seen(rows.T)[1] @ weights
        )

    def bounds(self, fit: Solution) -> Bounds | None:
        held = np.stack(
            [self.held(row, *fit.members(i)) for i, row in enumerate(fit.mixture.means)]
        )
        names = self.places(fit.layout)
        places = [f"component {i} in {names[j]}" for i, j in np.argwhere(held)]
        note = (
            f"{self.boundary} for {briefly(places, separator='; ')}. That is on the "
            "boundary, so standard errors treat it as fixed."
        )
        return Bounds(Means(held), (note,)) if places else None

    def places(self, layout: Layout) -> list[str]:
        return [f"column {title}" for title in layout.titles]

    def n_parameters(self, g: int) -> int:
        return g * self.p

    def moved(self, means: Array, by: Array) -> Array:
        """To another valid value, however far."""
        return means * jnp.exp(by)

    def chart(self, centre: Means, unconstrained: bool) -> Callable[[Array], Means]:
        move = self.moved if unconstrained else jnp.add
        return lambda free: Means(move(centre.means, free.reshape(centre.means.shape)))

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        units = list(zip(layout.columns, scale, strict=False))
        return [(f"mean[{i}, {column}]", unit) for i in range(g) for column, unit in units]

    def links(self, components: Means) -> Means:
        return jax.tree.map(lambda leaf: np.full(leaf.shape, self.link), components)

    def inside(self, means: np.ndarray) -> np.ndarray:
        """Far enough from the boundary to have some variance."""
        return positive(means)

    def moments(self, mixture: Mixture) -> Moments:
        sizes = np.array([each.typical or 1 for each in self.layout.denominators] or 1)
        variances = self.variance(self.inside(mixture.means)) / sizes
        return Moments(mixture.proportions, mixture.means, variances[..., None])

    def from_moments(self, moments: Moments) -> Mixture:
        return Mixture(moments.proportions, Means(self.starting_means(moments)))

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        return Params(mixture.proportions, self.by_column(mixture.means), None)
