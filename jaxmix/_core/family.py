"""The seam: all that depends on what a component is.

A family is a frozen record, compiled into each program. Its components are a named tuple whose
leaves begin with the component axis, and whose first field is `means`, (g, d). Only the abstract
methods must be written, and `ExponentialFamily` supplies half of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np
from jax import Array

from .._arrays import Tensor, Tree, added
from .._errors import InputError
from .._records.measures import Measures, Scaling
from .._records.mixture import Cloud, Components, Data, Mixture, Params
from .._records.options import DEFAULT_TOL, Options
from .._records.sample import Layout
from .guard import Guard

Factored = TypeVar("Factored")
View = TypeVar("View")
Statistics = TypeVar("Statistics")
Constants = TypeVar("Constants")
# (flat point, data, whether proportions are equal) -> (next point, objective, status)
FusedStep = Callable[[Array, Data, Array], tuple[Array, Array, Array]]


class Noise(Protocol):
    """Random numbers for n rows, from NumPy on the host and from JAX in compiled code."""

    def normal(self) -> Annotated[Array, "d n"]: ...

    def sample(self, distribution: str, *parameters: Array) -> Array:
        """From a distribution that both libraries have under that name."""

    def by_component(
        self, shape: Callable[[Tree, Array], Array], components: Tree, origins: Array, noise: Array
    ) -> Array:
        """`shape(one component, columns of noise)`, for each row by its own component."""


class Expansion(NamedTuple, Generic[Components]):
    """Log densities near some components, as natural parameters times features."""

    features: Annotated[Array, "g k n"]
    natural: Callable[[Components], Annotated[Array, "g k"]]


class Cost(NamedTuple):
    """What one component takes, in floats."""

    features: int  # for each row; zero if there are none to keep
    scratch: int  # for each row, during a step
    stored: int
    seconds: float = 0.0  # of a slow core, for a step's work that does not read the rows


@dataclass(frozen=True)
class Family(ABC, Generic[Components, Factored, View, Statistics, Constants]):
    code: str  # which of the family's models
    p: int
    e: int = 1
    design: str | None = None  # for structured data, the kind of `Layout.means`

    title: ClassVar[str]
    unbounded: ClassVar[bool] = False  # whether the likelihood is, without a floor
    discrete: ClassVar[bool] = False
    tol: ClassVar[float] = DEFAULT_TOL  # what stands for the default

    # The models of the family.

    @classmethod
    def codes(cls, p: int) -> list[str]:
        """Those that `select` tries."""
        return [cls.title.lower()]

    @classmethod
    def code_for(cls, covariance: object) -> str:
        if covariance not in (None, "full", "VVV", *cls.codes(1)):
            raise InputError(f"{cls.title} components have no covariance model. Leave it out.")
        return cls.codes(1)[0]

    @property
    def words(self) -> str:
        return "independent columns"

    @property
    def freedom(self) -> tuple[int, ...]:
        """One model is nested in another if no entry of this is greater."""
        return ()

    @property
    def diagonal(self) -> bool:
        """Whether the columns are independent within a component."""
        return True

    @property
    def common(self) -> bool:
        """Whether every component has the same spread."""
        return False

    @property
    def unit_free(self) -> bool:
        """Whether the search may scale each column as it sees fit."""
        return True

    def tuned(self, careful: bool = False, bounded: bool = False, shared: bool = False) -> Self:
        """The same model: with accurate sums, under its floor, or compiled with its siblings."""
        return self

    @property
    def variant(self) -> int:
        """The model's place among those siblings."""
        return 0

    # Input and units.

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        """Refuse finite values that no component could give."""
        return

    def check_sample(self, measures: Measures, options: Options) -> None:
        """Refuse data or options that no fit could serve."""
        if self.design or options.prior:
            what = "structured data" if self.design else "a prior"
            raise InputError(f"{self.title} components cannot take {what}. Use family='normal'.")
        g = options.n_components
        if (distinct := measures.sample.count_distinct(g)) < g:
            raise InputError(
                f"The data have only {distinct} distinct rows, for {g} components. Use fewer."
            )

    @abstractmethod
    def checked(self, params: Params, what: str) -> Components:
        """Valid components from a caller's arrays, whose means have been found to be (g, d)."""

    def units(self, measures: Measures, options: Options) -> Scaling:
        return Scaling(np.zeros(self.e * self.p), np.ones(self.p))

    def rescaled(self, components: Components, scaling: Scaling, back: bool) -> Components:
        """In working units; or `back` in the user's."""
        return components

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Constants | None:
        """What travels with the rows to `maximise` and `penalty`."""
        return None

    # The density. These take NumPy's arrays as well as JAX's.

    @abstractmethod
    def factorise(self, components: Components) -> Factored:
        """The components in the form that densities need."""

    @abstractmethod
    def view(self, values: Annotated[Tensor, "d n"]) -> View:
        """The rows in the form that densities and statistics need."""

    @abstractmethod
    def log_joint(self, factors: Factored, logs: Tensor, view: View) -> Annotated[Tensor, "g n"]:
        """The log densities, plus `logs`, (g,)."""

    def expansion(self, centre: Components, values: Array) -> Expansion | None:
        """If the family has one. Its first feature is 1. Derivatives are far cheaper through it."""
        return None

    @abstractmethod
    def draw(self, noise: Noise, source: Components, origins: Array) -> Annotated[Array, "d n"]:
        """A row from each of the components `origins`, (n,)."""

    def source(self, components: Components) -> Components:
        """The components in the form that `draw` needs."""
        return components

    # The M-step.

    @abstractmethod
    def statistics(self, view: View, shares: Annotated[Array, "g n"]) -> Statistics: ...

    def merged(self, first: Statistics, second: Statistics) -> Statistics:
        """The statistics of two sets of rows together."""
        return added(first, second)

    @abstractmethod
    def counts(self, statistics: Statistics) -> Annotated[Array, "g"]: ...

    @abstractmethod
    def maximise(
        self, statistics: Statistics, previous: Mixture | None, constants: Constants, variant: Array
    ) -> Components:
        """The best components, or at least better ones. One without rows must stay valid."""

    def penalty(self, factors: Factored, active: Array, constants: Constants) -> Array | float:
        """The log of any prior."""
        return 0.0

    def collapsed(self, components: Components, factors: Factored) -> Annotated[Array, "g"] | bool:
        """Which components are beyond what the arithmetic can resolve."""
        return False

    def slack(self, factors: Factored, statistics: Statistics) -> Annotated[Array, "g"] | None:
        """Under a floor, how much of each component's spread the rows do not show."""
        return None

    def fused(self, g: int, constants: Constants) -> FusedStep | None:
        """A whole step of plain EM as one GPU kernel, if the family has one for this model."""
        return None

    # Free coordinates, which are zero at a given point.

    @abstractmethod
    def size(self, g: int) -> int: ...

    @abstractmethod
    def chart(self, centre: Components, unconstrained: bool) -> Callable[[Array], Components]:
        """The map from coordinates. If `unconstrained`, any real vector gives valid components."""

    @abstractmethod
    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        """The name of each, and its unit when column j has the unit scale[j]."""

    def positive(self, components: Components) -> Components:
        """Marks the parameters that must be above zero, whose intervals go by logarithms."""
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), components)

    # Starts and results, on the host. These take stacks of fits too.

    @abstractmethod
    def spreads(self, components: Components) -> Annotated[np.ndarray, "g p p, or g p 1"]:
        """The second moments of a component's rows about its mean."""

    @abstractmethod
    def from_cloud(self, cloud: Cloud) -> Components:
        """A start from the moments of a partition."""

    def cloud(self, mixture: Mixture) -> Cloud:
        return Cloud(mixture.proportions, mixture.means, self.spreads(mixture.components))

    def start(self, cloud: Cloud) -> Mixture:
        return Mixture(cloud.proportions, self.from_cloud(cloud))

    def shaped(self, means: Tensor) -> Tensor:
        return means.reshape(*means.shape[:-1], self.e, self.p) if self.design else means

    def shown(self, mixture: Mixture) -> Params:
        """As users see them. It is linear, and so serves for errors and intervals too."""
        return Params(mixture.proportions, self.shaped(mixture.means), None)

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    @property
    def guard(self) -> Guard:
        """What scores a maximum, and keeps degenerate ones from winning."""
        return Guard()
