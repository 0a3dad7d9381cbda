"""The seam: all that depends on what a component is.

A family is a frozen record, compiled into each program. Its components are a named tuple whose
leaves begin with the component axis, and whose first field is `means`, (g, d). Only the abstract
methods must be written, and `ExponentialFamily` supplies half of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, Tree, added
from .._errors import InputError
from .._records.grain import Grain
from .._records.measures import Measures, Scaling
from .._records.mixture import Cloud, Components, Data, Mixture, Params
from .._records.options import DEFAULT_TOL, Options
from .._records.sample import Gaps, Layout, Sample
from .guard import Guard
from .matrices import in_form

Factored = TypeVar("Factored")
View = TypeVar("View")
Statistics = TypeVar("Statistics")
Constants = TypeVar("Constants")
# (flat point, data, whether proportions are equal) -> (next point, objective, status)
FusedStep = Callable[[Array, Data, Array], tuple[Array, Array, Array]]
Moments = tuple[np.ndarray, np.ndarray]
COMPLETE, INCOMPLETE = Gaps(), Gaps(1)
# The scales on which a parameter's interval may be symmetric.
PLAIN, LOG, LOGIT, RECIPROCAL = range(4)


class Dice(Protocol):
    """Random numbers for n rows, from NumPy on the host and from JAX in compiled code."""

    design: Annotated[Array, "d n"]  # rows with the gaps and the givens that the draws are to have

    def normal(self) -> Annotated[Array, "d n"]: ...

    def uniform(self) -> Annotated[Array, "d n"]: ...

    def part(self, places: tuple[int, ...]) -> "Dice":
        """Independent ones, for some of the values in a row."""

    def sample(self, distribution: str, *parameters: Array) -> Array:
        """From a distribution that both libraries have under that name."""

    def by_component(
        self, shape: Callable[[Tree, Array], Array], components: Tree, origins: Array, noise: Array
    ) -> Array:
        """`shape(one component, columns of noise)`, for each row by its own component."""


class Expansion(NamedTuple, Generic[Components]):
    """Log densities near some components, as natural parameters times features.

    If that holds only to the first order, `curvature(shares)` gives the second: the weighted sum
    over rows of the Hessians in those parameters.
    """

    features: Annotated[Array, "g k n"]
    natural: Callable[[Components], Annotated[Array, "g k"]]
    curvature: Callable[[Annotated[Array, "g n"]], Annotated[Array, "g k k"]] | None = None

    @classmethod
    def taylor(
        cls,
        heights: Annotated[Array, "g n"],
        scores: Annotated[Array, "g m n"],
        change: Callable[[Components], Annotated[Array, "g m"]],
        bends: Callable[[Array], Annotated[Array, "g m m"]],
    ) -> "Expansion":
        first = jnp.stack([jnp.ones_like(heights), heights], 1)
        fixed = jnp.broadcast_to(jnp.arange(2, dtype=heights.dtype), (len(heights), 2))
        return cls(
            jnp.concatenate([first, scores], 1),
            lambda near: jnp.concatenate([fixed, change(near)], 1),
            lambda shares: jnp.pad(bends(shares), ((0, 0), (2, 0), (2, 0))),
        )

    def bends(self, shares: Array) -> Annotated[Array, "g k k"]:
        g, k, _ = self.features.shape
        return self.curvature(shares) if self.curvature else jnp.zeros((g, k, k), shares.dtype)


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
    gaps: Gaps = COMPLETE
    # For names and starts, on the host. Programs neither read it nor depend on it.
    layout: Layout = field(default=Layout((), False), compare=False, repr=False)

    title: ClassVar[str]
    given: ClassVar[str] = ""  # what its counts are out of: "exposure", "trials" or "total"
    categorical: ClassVar[bool] = False
    noisy: ClassVar[bool] = False  # whether the last component is noise
    robust: ClassVar[bool] = False  # whether it expects stray rows
    monotone: ClassVar[bool] = True  # whether a step can never lose
    whole_clouds: ClassVar[bool] = False  # whether its cloud tells all about a component
    unbounded: ClassVar[bool] = False  # whether the likelihood is, without a floor
    discrete: ClassVar[bool] = False
    tol: ClassVar[float] = DEFAULT_TOL  # what stands for the default

    # The models of the family.

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        design, gaps = layout.means if layout.structured else None, (*layout.gaps, COMPLETE)[0]
        family = cls(options.covariance, layout.p, layout.e, design, layout=layout)
        # Independent columns need only know that there are gaps.
        return replace(family, gaps=min(gaps, INCOMPLETE) if family.diagonal else gaps)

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

    def incomplete(self) -> Self:
        """The same model for rows on the host, which may lack any of their cells."""
        return replace(self, gaps=INCOMPLETE)

    @property
    def clusters(self) -> "Family":
        """The family without its noise."""
        return self

    # Input and units.

    @property
    def d(self) -> int:
        """The values in a row."""
        return self.e * self.p

    @property
    def width(self) -> int:
        """The coordinates of a point, and of a component's mean."""
        return self.e * self.p

    @property
    def continuous(self) -> Annotated[np.ndarray, "p"]:
        return np.full(self.p, not self.discrete)

    def n_outcomes(self, sample: Sample) -> float:
        """How many different rows there could be."""
        return np.inf

    def points(self, values: Annotated[Tensor, "d n"]) -> Annotated[Tensor, "width n"]:
        """Rows in the space of the means, where the search sees them. Gaps stay NaN."""
        return values

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        """Refuse finite values that no component could give."""
        return

    def check_columns(self, sample: Sample) -> None:
        """Refuse columns that are of no use, whatever stands beside them."""
        return

    def check_sample(self, measures: Measures, options: Options) -> None:
        """Refuse data or options that no fit could serve."""
        if self.design or (options.prior and not self.unbounded):
            what = "structured data" if self.design else "a prior"
            raise InputError(f"{self.title} components cannot take {what}. Use family='normal'.")
        sample, g = measures.sample, options.n_components
        self.check_columns(sample)
        size = self.size(g) + (g - 1) * (options.proportions == "free")
        cells = self.n_outcomes(sample)
        if size >= cells and sample.labels is None:
            raise InputError(
                f"The model is not identified: with {g} components it has {size} parameters, and "
                f"the table has only {cells - 1:.0f} free cells. Use fewer components, or more "
                "columns."
            )
        if (distinct := sample.count_distinct(g)) < g:
            raise InputError(
                f"The data have only {distinct} distinct rows, for {g} components. Use fewer."
            )

    @abstractmethod
    def checked(self, params: Params, what: str) -> Components:
        """Valid components from a caller's arrays, whose means have been found to be (g, e p)."""

    def units(self, measures: Measures, options: Options) -> Scaling:
        return Scaling(np.zeros(self.d), np.ones(self.d // self.e))

    def grain(self, measures: Measures, scaling: Scaling) -> Grain:
        """That of the points, in working units."""
        grain, scale = measures.grain(self.diagonal), scaling.scale
        return grain._replace(step=grain.step / scale, floor=grain.floor / scale**2)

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

    def prepared(self, factors: Factored, constants: Constants) -> PyTree:
        """What `weighed` and `completed` are given in their place, worked out once a step."""
        return factors

    def weighed(self, factors: Factored, logs: Tensor, view: View) -> tuple[Tensor, PyTree]:
        """`log_joint`; and for `statistics`, the view with each component's guess at the unseen."""
        return self.log_joint(factors, logs, view), view

    def background(self, constants: Constants, values: np.ndarray) -> np.ndarray | None:
        """The log density of any noise at each of (d, n) rows, on the host."""
        return None

    def expansion(self, centre: Components, values: Array) -> Expansion | None:
        """If the family has one. Its first feature is 1. Derivatives are far cheaper through it."""
        return None

    @abstractmethod
    def draw(self, dice: Dice, source: Components, origins: Array) -> Annotated[Array, "d n"]:
        """A row from each of the components `origins`, (n,)."""

    def source(self, components: Components) -> Components:
        """The components in the form that `draw` needs."""
        return components

    # Imputation, on the host.

    @abstractmethod
    def expected_points(self, components: Components, values: np.ndarray) -> Moments:
        """Under each component, the means and variances of what rows lack, given the rest."""

    def marginal_points(self, components: Components, values: np.ndarray) -> Moments:
        """The same given nothing but the rows' sizes."""
        return self.expected_points(
            components, np.where(np.arange(self.d)[:, None] < self.p, np.nan, values)
        )

    def cells_from(self, moments: Moments, values: np.ndarray) -> Moments:
        """The best guess at each cell, (p, n), and its SD, from its point's (width, n) moments."""
        return moments[0], np.sqrt(moments[1])

    def draw_missing(self, dice: Dice, components: Components, origins: np.ndarray) -> np.ndarray:
        """(d, n) rows in which whatever `dice.design` lacks is drawn given the rest."""
        return np.asarray(self.draw(dice, self.source(components), cast(Array, origins)))

    # The M-step.

    @abstractmethod
    def statistics(self, view: View, shares: Annotated[Array, "g n"]) -> Statistics: ...

    def merged(self, first: Statistics, second: Statistics) -> Statistics:
        """The statistics of two sets of rows together."""
        return added(first, second)

    def completed(self, statistics: Statistics, factors: Factored) -> Statistics:
        """Those that a step has summed over rows, in the form that `maximise` takes."""
        return statistics

    def evened(self, components: Components) -> Components:
        """With every parameter of a moderate size, for acceleration. It is its own inverse."""
        return components

    @abstractmethod
    def counts(self, statistics: Statistics) -> Annotated[Array, "g"]: ...

    @abstractmethod
    def maximise(
        self, statistics: Statistics, previous: Mixture | None, constants: Constants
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

    def scales(self, components: Components) -> Components:
        """For each parameter, PLAIN, LOG, LOGIT or RECIPROCAL."""
        return jax.tree.map(lambda leaf: np.full(leaf.shape, PLAIN), components)

    # Starts and results, on the host. These take stacks of fits too.

    @abstractmethod
    def spreads(self, components: Components) -> Annotated[np.ndarray, "g p p, or g p 1"]:
        """The second moments of a component's rows about its mean."""

    @abstractmethod
    def from_cloud(self, cloud: Cloud) -> Components:
        """A start from the moments of a partition."""

    def cloud(self, mixture: Mixture) -> Cloud:
        return Cloud(mixture.proportions, mixture.means, self.spreads(mixture.components))

    def opening(self, proportions: np.ndarray) -> np.ndarray:
        """All the proportions of a start, from those of its clusters."""
        return proportions / proportions.sum(-1, keepdims=True)

    def start(self, cloud: Cloud) -> Mixture:
        shares = self.opening(cloud.proportions) if self.noisy else cloud.proportions
        return Mixture(shares, self.from_cloud(cloud))

    def shaped(self, means: Tensor) -> Tensor:
        """With an entry for each column."""
        return means.reshape(*means.shape[:-1], self.e, self.p) if self.design else means

    def compact(self, mixture: Mixture) -> Params:
        """The parameters by name. It only selects, and so serves for errors and intervals too."""
        return Params(mixture.proportions, self.shaped(mixture.means), None)

    def shown(self, mixture: Mixture) -> Params:
        """As users see them, with every matrix whole."""
        params = self.compact(mixture)
        return (
            params if params[2] is None else params._replace(covariances=in_form(params[2], False))
        )

    def example(self, n: int) -> Annotated[np.ndarray, "d n"]:
        """The design of new rows: complete, and with typical givens."""
        row = [0.0] * (self.e * self.p) + [given.typical for given in self.layout.givens]
        return np.broadcast_to(np.array(row)[:, None], (self.d, n))

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    @property
    def guard(self) -> Guard:
        """What scores a maximum, and keeps degenerate ones from winning."""
        return Guard()
