"""What a kind of component must provide, in the notation of McLachlan and Basford (1988).

Row x_j has the weight w_j and the density sum_i pi_i f(x_j; theta_i). Its responsibility tau_ij is
the posterior probability that it came from component i.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._records.mixture import Components, Mixture, Moments, Params
from ..._records.options import Options
from ..._records.sample import COMPLETE, INCOMPLETE, Gaps, Layout
from .degeneracy import Degeneracy
from .interfaces import Cost, Imputer, Membership, Shortcuts, Support, Units
from .randomness import Rng

Factors = TypeVar("Factors")
Features = TypeVar("Features")
Statistics = TypeVar("Statistics")
Constants = TypeVar("Constants")


class Iterate(NamedTuple, Generic[Components, Factors]):
    """The parameters at which the E-step was taken."""

    proportions: Annotated[Array, "g"]
    components: Components
    factors: Factors
    # Sums a function of (features, w_j tau_ij) over the rows again, for a line search.
    sum_over_rows: Callable[[Callable[[PyTree, Array], Array]], Array]


class Update(NamedTuple, Generic[Components]):
    """The M-step's components, and what it learned about the previous ones."""

    components: Components
    counts: Annotated[Array, "g"]  # sum_j w_j tau_ij
    collapsed: Annotated[Array, "g"] | bool = False  # beyond what the arithmetic can resolve
    # Under a variance floor: in how many directions it supplies spread that the rows do not show.
    excess: Annotated[Array, "g"] | None = None


@dataclass(frozen=True)
class Family(ABC, Generic[Components, Factors, Features, Statistics, Constants]):
    """A frozen record of pure functions, which is compiled into each program.

    Its components are a named tuple whose leaves begin with the component axis, and whose first
    field is `means`. The density takes NumPy's arrays as well as JAX's.
    """

    p: int
    gaps: Gaps = COMPLETE
    # For names and starts, on the host. Programs neither read it nor depend on it.
    layout: Layout = field(default=Layout((), False), compare=False, repr=False)

    @abstractmethod
    def log_joint(
        self, factors: Factors, log_proportions: Tensor, features: Features
    ) -> tuple[Annotated[Tensor, "g n"], Features]:
        """log pi_i + log f(x_j; theta_i), and the features with any latent values' expectations."""

    @abstractmethod
    def sufficient_statistics(self, features: Features, responsibilities: Array) -> Statistics:
        """The sums over rows that the M-step needs, given w_j tau_ij, (g, n)."""

    @abstractmethod
    def m_step(
        self, statistics: Statistics, previous: Iterate | None, constants: Constants
    ) -> Update[Components]:
        """Maximise, or at least raise, sum_ij w_j tau_ij log f(x_j; theta_i).

        A component without rows must stay valid. A start from a partition has no `previous`.
        """

    @abstractmethod
    def sample(self, rng: Rng, components: Components, origins: Array) -> Array:
        """A row from each of the components `origins`, as (d, n)."""

    @abstractmethod
    def n_parameters(self, g: int) -> int: ...

    @abstractmethod
    def chart(self, centre: Components, unconstrained: bool) -> Callable[[Array], Components]:
        """Components from free coordinates that are zero at `centre`; if `unconstrained`, any."""

    @abstractmethod
    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        """The name of each free coordinate, and its unit when column j has the unit scale[j]."""

    @abstractmethod
    def moments(self, mixture: Mixture) -> Moments:
        """The clusters' means and second moments, for one fit or a stack of them."""

    @abstractmethod
    def from_moments(self, moments: Moments) -> Mixture:
        """Starts that have about these moments."""

    @abstractmethod
    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        """As users see them. It only selects entries, so it serves errors and intervals too."""

    @abstractmethod
    def from_params(self, params: Params, what: str) -> Components:
        """Check a caller's arrays, whose means have been found to be (g, e p)."""

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    # The rest have defaults.

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return cls(layout.p, layout.any_gaps, layout)

    def factorise(self, components: Components, constants: Constants | None = None) -> Factors:
        """What the density needs of the components, worked out once a step."""
        return cast(Factors, components)

    def features(self, values: Annotated[Tensor, "d n"]) -> Features:
        """What the density needs of the rows, which the steps of a fit may share."""
        return cast(Features, values)

    def log_density(self, factors: Factors, features: Features, like: Tensor) -> Tensor:
        """log f(x_j; theta_i) alone. `like` has an entry for each component."""
        return self.log_joint(factors, namespace(like).zeros_like(like), features)[0]

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        """The same model, for rows that may lack any cell, or with `Normal`'s other arithmetic."""
        return replace(self, gaps=INCOMPLETE) if incomplete else self

    @property
    def d(self) -> int:
        """The values in a row."""
        return self.p

    @property
    def width(self) -> int:
        """The coordinates of a row as a point, which are the entries of its cluster's `Moments`."""
        return self.p

    @property
    def diagonal(self) -> bool:
        """Whether its second moments are held as diagonals."""
        return True

    # The optional interfaces. A family inherits those that it needs, or lends another's.

    @property
    def support(self) -> Support:
        return self if isinstance(self, Support) else Support()

    @property
    def units(self) -> Units:
        return self if isinstance(self, Units) else Units()

    @property
    def degeneracy(self) -> Degeneracy:
        return self if isinstance(self, Degeneracy) else Degeneracy()

    @property
    def shortcuts(self) -> Shortcuts:
        return self if isinstance(self, Shortcuts) else Shortcuts()

    @property
    def membership(self) -> Membership | None:
        return self if isinstance(self, Membership) else None

    @property
    def imputer(self) -> Imputer:
        assert isinstance(self, Imputer), "Only a family that inherits Imputer can fill gaps."
        return self
