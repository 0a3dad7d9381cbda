"""The distribution of a group of columns within one component of the mixture.

The notation is that of McLachlan and Basford (1988). Row x_j has the weight w_j and the density
sum_i pi_i f(x_j; theta_i). Its responsibility tau_ij is the posterior probability that it came from
component i.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ..._arrays import PyTree, Tensor
from ..._records.layout import COMPLETE, INCOMPLETE, NO_COLUMNS, Layout, Missingness
from ..._records.measures import Measures, Scaling
from ..._records.mixture import ByGroup, Components, Moments
from ..._records.options import Options
from ..._records.resolution import Resolution, are_whole, row_unit
from ..._records.sample import Sample
from .degeneracy import Degeneracy
from .randomness import Rng
from .support import Support

Factors = TypeVar("Factors")
Prepared = TypeVar("Prepared")
Statistics = TypeVar("Statistics")
Settings = TypeVar("Settings")
MeansAndVariances = tuple[np.ndarray, np.ndarray]
# Sums a function of (features, w_j tau_ij) over the rows.
SumOverRows = Callable[[Callable[[Any, Array], Any]], Any]
MEASURED_ROWS = 4096


class Iterate(NamedTuple, Generic[Components, Factors]):
    """The parameters at which the E-step was taken."""

    proportions: Annotated[Array, "g"]
    components: Components
    factors: Factors
    sum_over_rows: SumOverRows  # again, as for a line search
    blocks: Any = None  # a component's own, with their constraints, which these parameters obey

    def part(self, components: PyTree, factors: PyTree, k: int, blocks: PyTree = None) -> "Iterate":
        """The same for a part of the model, whose features are entry k of the whole's."""

        def summed(function: Callable[[PyTree, Array], Array]) -> Array:
            return self.sum_over_rows(lambda features, tau: function(features[k], tau))

        return Iterate(self.proportions, components, factors, summed, blocks)


class Update(NamedTuple, Generic[Components]):
    """The M-step's components, and what it learned about the previous ones."""

    components: Components
    counts: Annotated[Array, "g"]  # sum_j w_j tau_ij
    collapsed: Annotated[Array, "g"] | bool = False  # beyond what the arithmetic can resolve
    # Under a variance floor: in how many directions it supplies spread that the rows do not show.
    excess: Annotated[Array, "g"] | None = None


class Expansion(NamedTuple, Generic[Components]):
    """Log densities near some components, as natural parameters times features. The first is 1.

    If that holds only to the first order, `curvature` gives the second: the weighted sum
    over rows of the Hessians in those parameters.
    """

    features: Annotated[Array, "g k n"]
    natural: Callable[[Components], Annotated[Array, "g k"]]
    curvature: Callable[[Annotated[Array, "g n"]], Annotated[Array, "g k k"]] | None = None

    @classmethod
    def taylor(
        cls,
        log_densities: Annotated[Array, "g n"],
        scores: Annotated[Array, "g m n"],
        change: Callable[[Components], Annotated[Array, "g m"]],
        hessians: Callable[[Array], Annotated[Array, "g m m"]],
    ) -> "Expansion":
        first = jnp.stack([jnp.ones_like(log_densities), log_densities], 1)
        fixed = jnp.broadcast_to(jnp.arange(2, dtype=log_densities.dtype), (len(log_densities), 2))
        return cls(
            jnp.concatenate([first, scores], 1),
            lambda near: jnp.concatenate([fixed, change(near)], 1),
            lambda responsibilities: jnp.pad(hessians(responsibilities), ((0, 0), (2, 0), (2, 0))),
        )

    @classmethod
    def joined(cls, parts: Sequence["Expansion"]) -> "Expansion":
        """The expansion of a sum of log densities, whose parameters have an entry for each."""

        def natural(near: ByGroup) -> Array:
            return jnp.hstack(
                [own.natural(values) for own, values in zip(parts, near, strict=True)]
            )

        def hessians(responsibilities: Array) -> Array:
            return jax.vmap(block_diag)(*(own.hessians(responsibilities) for own in parts))

        features, curved = [own.features for own in parts], any(own.curvature for own in parts)
        return Expansion(jnp.concatenate(features, 1), natural, hessians if curved else None)

    def hessians(self, responsibilities: Array) -> Annotated[Array, "g k k"]:
        g, k, _ = self.features.shape
        return (
            self.curvature(responsibilities)
            if self.curvature
            else jnp.zeros((g, k, k), responsibilities.dtype)
        )


class Cost(NamedTuple):
    """What one component takes, in floats."""

    features: int  # for each row; zero if there are none to keep
    scratch: int  # for each row, during a step
    stored: int
    seconds: float = 0.0  # of a slow core, for a step's work that does not read the rows


@dataclass(frozen=True)
class Component(ABC, Generic[Components, Factors, Prepared, Statistics, Settings]):
    """A frozen record of pure functions, which is compiled into each program.

    Its parameters are a named tuple of arrays that begin with the axis of components, and one of
    them is `means`. Subclass this only for a closed M-step. Otherwise write a `Density`, which is
    given Newton's step.

    The search sees a row as a point in the space of the means, and a component as the mean and the
    spread of its points.
    """

    p: int
    missing: Missingness = COMPLETE
    # The layout gives names and typical values. Programs are not told apart by it.
    layout: Layout = field(default=NO_COLUMNS, compare=False, repr=False)

    monotone = property(lambda self: True)  # whether its M-step never loses likelihood
    d = property(lambda self: self.p)  # the values that it reads from a row
    width = property(lambda self: self.p)  # the coordinates of a row as a point
    diagonal = property(lambda self: True)  # whether its spreads are held as diagonals
    support = property(lambda self: self if isinstance(self, Support) else Support())
    degeneracy = property(lambda self: self if isinstance(self, Degeneracy) else Degeneracy())

    @abstractmethod
    def blocks(self) -> PyTree:
        """Its table: the named tuple of its parameters, with a `Block` in place of each array."""

    @abstractmethod
    def log_prob(
        self, factors: Factors, offsets: Annotated[Tensor, "g"], features: Prepared
    ) -> tuple[Annotated[Tensor, "g n"], Prepared]:
        """offset_i + log f(x_j; theta_i), and the features with any latent values' expectations.

        It must take NumPy's arrays as well as JAX's.
        """

    @abstractmethod
    def sample(self, rng: Rng, components: Components, origins: Array) -> Annotated[Array, "d n"]:
        """A row from each of the components `origins`."""

    @abstractmethod
    def statistics(self, features: Prepared, responsibilities: Array) -> Statistics:
        """The sums over rows that the M-step needs, given the (g, n) products w_j tau_ij."""

    @abstractmethod
    def m_step(
        self, statistics: Statistics, previous: Iterate | None, constants: Settings
    ) -> Update[Components]:
        """Maximise, or at least raise, sum_ij w_j tau_ij log f(x_j; theta_i).

        It must obey any constraints of `previous.blocks`, and a component without rows must stay
        valid. A start from a partition has no `previous`.
        """

    @abstractmethod
    def moments(self, components: Components) -> MeansAndVariances:
        """The means and the spreads of its points, for one fit or a stack of them."""

    @abstractmethod
    def from_moments(self, moments: Moments) -> Components:
        """Starting parameters that have about these moments."""

    @abstractmethod
    def conditional_moments(self, components: Components, values: np.ndarray) -> MeansAndVariances:
        """The (g, width, n) moments of what (d, n) rows lack, given their other cells."""

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return cls(layout.p, layout.any_missing, layout)

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        """The same model for rows that may lack any cell, or with `Normal`'s other arithmetic."""
        return replace(self, missing=INCOMPLETE) if incomplete else self

    def derived(self, components: Components) -> Components:
        """The parameters with their derived blocks brought up to date."""
        return components

    def completed(self, given: Components) -> Components:
        """A start from a caller's parameters, in which each array that they left out is None."""
        return given

    def refined(self, components: Components, total: SumOverRows) -> Components:
        """A start from a partition, taken on to the fit to it where one M-step does not suffice."""
        return components

    def factorise(self, components: Components, constants: Settings | None = None) -> Factors:
        """What the density needs of the parameters, which is worked out once a step."""
        return cast(Factors, components)

    def features(self, values: Annotated[Tensor, "d n"]) -> Prepared:
        """What the density needs of the rows, which all the steps of a fit may share."""
        return cast(Prepared, values)

    def expansion(self, centre: Components, values: Array) -> Expansion | None:
        """Derivatives are far cheaper through an expansion, but are the same without one."""
        return None

    def points(self, values: Annotated[Tensor, "d n"]) -> Annotated[Tensor, "width n"]:
        """Rows as points: rates for counts, and indicators for levels. A missing cell is NaN."""
        return values

    def by_column(self, means: Annotated[Tensor, "... width"]) -> Tensor:
        """One coordinate of a point for each of its columns."""
        return means

    def sample_missing(self, rng: Rng, components: Components, origins: np.ndarray) -> np.ndarray:
        """(d, n) rows in which whatever `rng.design` lacks is drawn given the rest."""
        return np.asarray(self.sample(rng, components, cast(Array, origins)))

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        """The best guess at each cell and its SD, from the (width, n) moments of its point."""
        return moments[0], np.sqrt(moments[1])

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        """How finely the points were recorded, in working units."""
        sample = measures.sample
        some = sample.values[:: -(-len(sample) // MEASURED_ROWS)] / scaling.scale
        points = self.points(some.T).T
        points = np.where(np.isnan(points).all(0), 0, points)
        layout = replace(Layout.of(None, self.width), missing=(INCOMPLETE,))
        step, floor, *_ = Measures(Sample(points, layout)).resolution(diagonal=True, joint=False)
        # Copies of a discrete row are so many observations, and no accident of recording.
        counted = sample.layout.discrete and are_whole(sample.row_weights)
        return Resolution(step, floor, *map(np.array, (1.0 if counted else row_unit(sample), 1.0)))

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Settings:
        """What the M-step needs besides the rows, such as a floor or a prior, in working units."""
        return cast(Settings, None)
