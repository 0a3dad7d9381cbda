"""What the families share whose columns are independent within a component, with a mean each.

A cell is a count out of some size: an exposure, a number of trials, or else 1. Its log density is
linear in the two, and the estimate of the mean is the one's sum over the other's. A missing cell
has a count and a size of zero.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, Tensor, namespace, row_chunks
from .._core.exponential import ExponentialFamily
from .._core.family import LOG, Dice, Moments
from .._core.guard import Guard, Members, Pins
from .._display import briefly
from .._errors import InputError
from .._records.grain import Grain, are_whole, row_unit
from .._records.measures import Measures, Scaling
from .._records.mixture import Cloud, Mixture, Params
from .._records.options import Options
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


def overall(cloud: Cloud) -> np.ndarray:
    return (cloud.proportions[..., None] * cloud.means).sum(-2, keepdims=True)


@dataclass(frozen=True)
class BoundaryGuard(Guard):
    family: "Independent"

    def pins(
        self, centre: Mixture, grain: Grain | None, layout: Layout, members: Members
    ) -> Pins | None:
        held = np.stack([self.family.held(row, *members(i)) for i, row in enumerate(centre.means)])
        names = self.family.places(layout)
        places = [f"component {i} in {names[j]}" for i, j in np.argwhere(held)]
        note = (
            f"{self.family.boundary} for {briefly(places, separator='; ')}. That is on the "
            "boundary, so standard errors treat it as fixed."
        )
        return Pins(Means(held), (note,)) if places else None


@dataclass(frozen=True)
class Independent(ExponentialFamily[Means]):
    sized: bool = False  # whether a row ends with a size for each column

    discrete = True
    boundary: ClassVar[str]
    rule: ClassVar[str]  # what a cell may be, in words
    scale: ClassVar[int] = LOG

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return replace(super().of(options, layout), code=cls.codes(1)[0], sized=bool(layout.givens))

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
    def counts_drawn(self, dice: Dice, means: Array, sizes: Array) -> Annotated[Array, "p n"]: ...

    @property
    def d(self) -> int:
        return self.p * (1 + self.sized)

    @property
    def guard(self) -> Guard:
        return BoundaryGuard(self)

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

    def checked(self, params: Params, what: str) -> Means:
        if (params.means < 0).any() or (self.scale != LOG and (params.means > 1).any()):
            limits = "not be negative" if self.scale == LOG else "lie between 0 and 1"
            raise InputError(f"The means of {what} must {limits}.")
        return Means(positive(params.means))

    def grain(self, measures: Measures, scaling: Scaling) -> Grain:
        sample = measures.sample
        some = sample.values[:: -(-len(sample) // MEASURED_ROWS)] / scaling.scale
        points = self.points(some.T).T
        points = np.where(np.isnan(points).all(0), 0, points)
        layout = replace(Layout.of(None, self.width), gaps=(Gaps(1),))
        step, floor, *_ = Measures(Sample(points, layout)).grain(diagonal=True, joint=False)
        # Copies of a discrete row are so many observations, and no accident of recording.
        counted = self.discrete and are_whole(sample.row_weights)
        return Grain(step, floor, np.array(1.0 if counted else row_unit(sample)), np.array(1.0))

    def features(self, values: Tensor) -> Tensor:
        counts, sizes = self.seen(values)
        own: list[Tensor] = [sizes] if self.sized or self.gaps.most else []
        one, base = namespace(values).ones_like(values[:1]), self.base(counts, sizes)[None]
        return namespace(values).concatenate([one, counts, *own, base])

    def natural(self, components: Means) -> Array:
        of_counts, of_sizes = self.coefficients(components.means)
        one = namespace(of_counts).ones_like(of_counts[:, :1])
        if self.sized or self.gaps.most:
            return namespace(one).concatenate([0 * one, of_counts, of_sizes, one], 1)
        return namespace(one).concatenate([of_sizes.sum(1, keepdims=True), of_counts, one], 1)

    def draw(self, dice: Dice, source: Means, origins: Array) -> Array:
        means, xp = source.means[origins].T, namespace(source.means)
        sizes = self.sizes(dice.design) if self.sized else xp.ones_like(means)
        counts = self.counts_drawn(dice, means, sizes)
        return xp.concatenate([counts, sizes]) if self.sized else counts

    def expected_points(self, components: Means, values: np.ndarray) -> Moments:
        means, sizes = components.means[..., None], self.sizes(values)
        variances = self.variance(means) / np.where(sizes > 0, sizes, 1)
        return np.broadcast_to(means, variances.shape), variances

    def cells_from(self, moments: Moments, values: np.ndarray) -> Moments:
        return moments[0] * self.sizes(values), np.sqrt(moments[1]) * self.sizes(values)

    def maximise(self, statistics: Array, previous: Mixture | None, constants: PyTree) -> Means:
        p = self.p
        sizes = statistics[:, 1 + p : -1] if self.sized or self.gaps.most else statistics[:, :1]
        # A component that sees nothing of a column may have any mean there.
        return Means(
            positive(jnp.where(sizes > 0, statistics[:, 1 : 1 + p] / positive(sizes), 0.5))
        )

    def room(self, means: np.ndarray) -> np.ndarray:
        """How far each is from the boundary."""
        return means

    def held(self, means: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Which of one component's means are on the boundary, given its rows."""
        return on_boundary(self.room(means), self.incomplete().seen(rows.T)[1] @ weights)

    def places(self, layout: Layout) -> list[str]:
        return [f"column {title}" for title in layout.titles]

    def size(self, g: int) -> int:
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

    def scales(self, components: Means) -> Means:
        return jax.tree.map(lambda leaf: np.full(leaf.shape, self.scale), components)

    def spreads(self, components: Means) -> np.ndarray:
        sizes = np.array([given.typical or 1 for given in self.layout.givens] or 1)
        return (positive(self.variance(components.means)) / sizes)[..., None]
