"""The optional interfaces of a family, each with one job. `Degeneracy` has a module to itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Components
from ..._records.options import Options
from ..._records.resolution import Resolution
from ..._records.sample import Layout, Sample
from .randomness import Rng

MeansAndVariances = tuple[np.ndarray, np.ndarray]
# Link functions: the scales on which a parameter's interval may be symmetric.
IDENTITY, LOG, LOGIT, RECIPROCAL = range(4)


class Support:
    """What a row may hold. The defaults suit any real numbers."""

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        """Refuse finite values that no component could give."""

    def check_sample(self, measures: Measures, options: Options) -> None:
        """Refuse a sample that no fit could serve."""

    def cures(self, measures: Measures, options: Options) -> list[str]:
        """What to try, in this family, when every start fails."""
        return []

    def cautions(self, measures: Measures) -> list[str]:
        """What these rows cannot tell about the model."""
        return []

    def n_outcomes(self, sample: Sample) -> float:
        """How many different rows there could be."""
        return np.inf

    def points(self, values: Annotated[Tensor, "d n"]) -> Annotated[Tensor, "width n"]:
        """Rows in the space of the means: rates for counts, indicators for levels. Gaps are NaN."""
        return values

    def by_column(self, means: Annotated[Tensor, "... width"]) -> Tensor:
        """With one entry for each column of the table."""
        return means


class Units(Generic[Components]):
    """The working units. By default they are the user's own."""

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        d = measures.sample.values.shape[1]
        return Scaling(np.zeros(d), np.ones(d))

    def rescaled(self, components: Components, scaling: Scaling, back: bool) -> Components:
        """In working units; or `back` in the user's."""
        return components

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        """How finely the points were recorded, in working units."""
        return measures.resolution(diagonal=True).over(scaling.scale)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> PyTree:
        """What the M-step needs besides the rows, such as a floor or a prior, in working units."""
        return None

    def links(self, components: Components) -> Components:
        """The link function of each parameter."""
        return jax.tree.map(lambda leaf: np.full(leaf.shape, IDENTITY), components)


class Imputer(ABC, Generic[Components]):
    """Fills gaps, on the host."""

    @abstractmethod
    def conditional_moments(self, components: Components, values: np.ndarray) -> MeansAndVariances:
        """Of the points that (d, n) rows lack, given their other cells, as (g, width, n)."""

    @abstractmethod
    def sample_missing(self, rng: Rng, components: Components, origins: np.ndarray) -> np.ndarray:
        """(d, n) rows in which whatever `rng.design` lacks is drawn given the rest."""

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        """The best guess at each cell, (p, n), and its SD, from its point's (width, n) moments."""
        return moments[0], np.sqrt(moments[1])


class Membership(ABC, Generic[Components]):
    """Proportions that depend on a row's covariates. `Family.log_joint` then uses its own."""

    @abstractmethod
    def design(self, values: Annotated[Tensor, "d n"]) -> Annotated[Tensor, "k n"]:
        """A 1, and the terms of the covariates."""

    @abstractmethod
    def coefficients(self, components: Components) -> Annotated[Array, "g k"]: ...


class Expansion(NamedTuple, Generic[Components]):
    """Log densities near some components, as natural parameters times features.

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


class Shortcuts(Generic[Components]):
    """For speed. None of these changes a result."""

    @property
    def monotone(self) -> bool:
        """Whether a step can never lose, so that any loss is rounding and ends the fit."""
        return True

    def expansion(self, centre: Components, values: Array) -> Expansion | None:
        """Derivatives are far cheaper through one. Its first feature is 1."""
        return None

    def packed(self, components: Components) -> Components:
        """In the form in which acceleration extrapolates them, with entries of moderate size."""
        return components

    def unpacked(self, components: Components) -> Components:
        return components

    def for_sampling(self, components: Components) -> Components:
        """In the form that `Family.sample` takes, worked out once for all draws."""
        return components
