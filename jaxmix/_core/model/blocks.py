"""A block is one array of parameters, such as the means. It is where they are described.

The base class has one number for each column, within an interval. Subclasses override what differs:
those of the membership are in `membership.py`, and the others are beside their components.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from itertools import product
from math import prod
from operator import getitem
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Places, PyTree, Tensor, at_places, namespace
from ..._errors import InputError
from ..._records.layout import NO_COLUMNS, Layout
from ..._records.measures import Scaling
from ..._records.mixture import Params
from .constraints import Constraint, Masks, for_components
from .domain import POSITIVE, REAL, UNIT, Domain

# Link functions: the scales on which a parameter's interval may be symmetric.
IDENTITY, LOG, LOGIT, RECIPROCAL = range(4)
# Where a block is shown: an attribute of `Params`, and perhaps a key within that.
Address = tuple[str, ...]
BlockChart = Callable[[Array], Array]


class Parameter(NamedTuple):
    """One number of a fit, as tables and frames list it."""

    kind: str
    component: int  # -1 for the noise
    label: str
    path: tuple[Hashable, ...]  # an attribute of `Params`, and then the keys and indexes within it
    place: int = -1  # where a unit holds the cell that it describes, if there is one

    @property
    def field(self) -> str:
        return str(self.path[0])

    @property
    def name(self) -> str:
        if self.component < 0:
            return (
                self.field
                if self.field == "noise_proportion"
                else f"{self.kind}[noise, {self.label}]"
            )
        return f"{self.kind}[{self.component}{', ' * bool(self.label)}{self.label}]"

    def of(self, params: Params | None) -> float | None:
        return params and reduce(getitem, self.path[1:], getattr(params, self.field))


@dataclass(frozen=True, eq=False)
class Block:
    """Its methods take the array without any noise. `g` is the length of its first axis."""

    word: str  # what one entry is called, as in "mean[0, height]"
    field: str  # the attribute of `Params` that shows it, or "" if none does
    domain: Domain = REAL
    _: KW_ONLY
    scaled: bool = False  # whether it is in the units of its columns
    shared: bool = False  # whether all the components have the same values
    fixed: bool = False  # whether it keeps the values that it starts with
    derived: bool = False  # whether it follows from other blocks, by `Component.derived`
    listed: bool = True  # whether tables of parameters have rows for it
    constraint: Constraint | None = None  # on single entries
    # If it has not one entry for each column: each entry's place among its columns, and its label.
    equations: tuple[tuple[int, str], ...] = ()
    # The table fills these in: the layout of the block's own columns, their numbers, where a unit
    # holds all that the block's component reads, and the `order` of every block of the same name.
    layout: Layout = NO_COLUMNS
    columns: Places = ()
    places: Places = range(0)
    joined: tuple[float, ...] = ()

    column_axis: ClassVar[int] = -1  # along which several groups' blocks are joined for showing
    n_terms = property(lambda self: 0)  # of a regression, whose coefficients follow an intercept
    simplices = property(
        lambda self: None
    )  # if some entries sum to 1, the number of each one's set

    @property
    def labels(self) -> Sequence[str]:
        """A name for each entry of one component, in flat order."""
        return [label for _, label in self.equations] or self.layout.cell_names

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one component's entries."""
        return (len(self.labels),)

    @property
    def ties(self) -> np.ndarray:
        """A number for each entry, which it shares with any that are the same parameter."""
        return np.arange(prod(self.shape)).reshape(self.shape)

    @property
    def entry_columns(self) -> np.ndarray:
        """The column whose own distribution each entry describes, or else -1."""
        return np.resize(np.array(self.order, int), self.shape)

    @property
    def order(self) -> Sequence[float]:
        """Keys that sort its entries, by column, among those of other groups' blocks."""
        each = enumerate(self.equations)
        return [self.columns[j] + k / len(self.equations) for k, (j, _) in each] or self.columns

    @property
    def limited(self) -> np.ndarray:
        """For each of its unconstrained coordinates, whether that is a log or a logit."""
        return np.full(prod(self.shape), self.domain != REAL)

    def to_real(self, values: Tensor) -> Tensor:
        """Unconstrained coordinates for each component, along one last axis."""
        free = values if self.domain == REAL else self.domain.to_real(self.domain.inward(values))
        return free.reshape(*values.shape[: values.ndim - len(self.shape)], prod(self.shape))

    def from_real(self, free: Tensor) -> Tensor:
        return self.domain.from_real(free.reshape((*free.shape[:-1], *self.shape)))[0]

    def set_numbers(self, g: int) -> np.ndarray | None:
        """If some entries sum to 1, the number of each one's set, through all the components."""
        sets = self.simplices
        return None if sets is None else sets + (sets.max() + 1) * np.arange(g)[:, None]

    def masks(self, g: int) -> Masks | None:
        return self.constraint.masks(g) if self.constraint and self.constraint.binds else None

    def checked_constraint(
        self, values: np.ndarray, shared: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Refuse fixed values and shared entries that have no meaning, and add any they imply."""
        return values, shared

    def imposed(self, values: Array, targets: Array | None, weights: Array) -> Array:
        """Set each shared entry to its weighted mean, and each fixed one to its target."""
        fixed, shared = cast(Masks, self.masks(len(values)))
        if shared.any():
            weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
            weights = weights + jnp.finfo(weights.dtype).eps ** 2
            values = jnp.where(shared, (weights * values).sum(0) / weights.sum(0), values)
        if targets is None or not fixed.any():
            return values
        targets = jnp.where(fixed, for_components(targets, len(values)), 0)
        return jnp.where(fixed, targets, self.making_room(jnp.where(fixed, 0, values), targets))

    def making_room(self, free: Array, targets: Array) -> Array:
        """The free entries, rescaled if they must sum to 1 with the fixed ones."""
        return free

    def owners(self, g: int) -> Sequence[int | str]:
        """The components that have free entries of their own."""
        return () if self.fixed or self.derived else ("all",) if self.shared else range(g)

    def count(self, g: int) -> int:
        """The number of free coordinates."""
        return len(self.owners(g)) * len(self.labels)

    def units(self, scale: np.ndarray) -> np.ndarray:
        """The unit of each label, given the unit of each of the block's places."""
        return scale[: len(self.labels)] if self.scaled else np.ones(len(self.labels))

    def coordinates(self, g: int, scale: np.ndarray) -> list[tuple[str, float]]:
        """The name and the unit of each free coordinate."""
        pairs = product(self.owners(g), zip(self.labels, self.units(scale), strict=True))
        return [(f"{self.word}[{i}{label and ', '}{label}]", unit) for i, (label, unit) in pairs]

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        """A function from the free coordinates, which are zero at `centre`, to the array.

        If `unconstrained`, any real coordinates give a valid array. `siblings` holds all the arrays
        of the same component, at the centre.
        """
        domain = self.domain if unconstrained else REAL
        origin = domain.to_real(domain.inward(centre)) if unconstrained else centre
        return lambda free: domain.from_real(origin + free.reshape(-1, *centre.shape[1:]))[0]

    def link(self) -> np.ndarray | int:
        links = {} if self.domain.circular else {POSITIVE[:2]: LOG, UNIT[:2]: LOGIT}
        return links.get(self.domain[:2], IDENTITY)

    def rescaled(self, values: Tensor, scaling: Scaling, back: bool) -> Tensor:
        """The values in working units, or `back` in the user's."""
        if not self.scaled:
            return values
        centre, scale = scaling.at(range(values.shape[-1]))
        return values * scale + centre if back else (values - centre) / scale

    def recentring(self, g: int, origin: Scaling) -> np.ndarray | None:
        """How its coordinates change as the regressors move to their `origin`.

        It is None if they do not, or if they are coefficients, of which only the intercept does.
        """
        return None

    def packed(self, values: Tensor, back: bool) -> Tensor:
        """The values on the scale on which EM's acceleration extrapolates them, or `back`."""
        return namespace(values).zeros_like(values) if self.derived else values

    def for_sampling(self, values: np.ndarray) -> np.ndarray:
        """The values in the form that `Component.sample` takes."""
        return values

    def shown(self, values: Tensor, compact: bool) -> Mapping[Address, PyTree]:
        """The entries that users see. It only selects them, so it serves errors and limits too."""
        return {(self.field,): values} if self.field else {}

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        """Each distinct number that is shown. If `compact`, covariances are only variances."""
        places = self.entry_columns.tolist() if self.equations else self.places
        cells = enumerate(zip(self.labels, places, strict=False))
        for i, (k, (label, place)) in product(range(g), cells):
            yield Parameter(self.word, i, label, self.path(i, k), place)

    def path(self, i: int, k: int) -> tuple[Hashable, ...]:
        """Where `Params` holds entry k of component i."""
        return self.field, i, self.columns[k]

    def read(self, params: Params, what: str) -> np.ndarray | None:
        """The block's part of a caller's `Params`, or None to leave it to `Component.completed`.

        The means have been checked for their shape, and flattened to (g, cells).
        """
        means = at_places(params.means, self.places[: self.layout.n_cells], 1)
        return means if self.derived else self.checked(means, means.shape, what)

    def checked(self, given: object, shape: tuple[int, ...], what: str) -> np.ndarray:
        values = np.array(given, float)
        if values.shape != shape or not self.domain.holds(values).all():
            name = f"parameters[{self.word!r}]" if self.field == "parameters" else self.field
            raise InputError(
                f"The {name} of {what} must be finite {self.domain.words}, in the shape {shape}. "
                "Give the params of a fit of this model, or a partition."
            )
        return values


def shown_at(block: Block) -> np.ndarray:
    """Where a block's entries lie in the array that users see, which joins several groups'."""
    return np.searchsorted(block.joined, block.order)
