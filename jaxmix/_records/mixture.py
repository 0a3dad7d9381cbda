"""Parameters, and what a step reads besides."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any, Generic, NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._arrays import PyTree, Tensor, namespace

Components = TypeVar("Components")
Entry = TypeVar("Entry")
# An entry for each group of columns, whose type only that group's `Component` knows.
ByGroup: TypeAlias = tuple[Any, ...]
# An option that is data to a program, so that changing it compiles nothing.
Flag = Annotated[np.ndarray | jax.Array, ""]
EXTRAS: tuple[str, ...] = (
    "df",
    "noise_proportion",
    "probabilities",
    "parameters",
    "coefficients",
    "slopes",
)
EXTRAS += ("random_covariances", "transitions", "transition_coefficients")
Keys = tuple[tuple[str | int, ...], tuple[int, ...]]  # the names of some columns, and their places


class Params(NamedTuple, Generic[Tensor]):
    """The parameters of a mixture, as a pytree.

    `proportions` is (g,), `means` is (g, p) and `covariances` is (g, p, p) for every covariance
    model. The last two are None for a family that has no such parameter.
    """

    proportions: Annotated[Tensor, "g"]
    means: Annotated[Tensor, "g p"]
    covariances: Annotated[Tensor, "g p p"]

    @staticmethod
    def of(proportions: ArrayLike, **values: ArrayLike | Mapping[Any, ArrayLike]) -> "Params":
        """Chosen parameters of any family, for a start or a study.

        Each keyword is an attribute of a fit, such as `means` or `probabilities`, or the name of a
        density's parameter. Its first axis is that of the components.
        """

        def array(given: object) -> object:
            if isinstance(given, Mapping):
                return {key: array(entry) for key, entry in given.items()}
            return np.array(given, float)

        given = {name: array(entry) for name, entry in values.items()}
        named = {name: given.pop(name) for name in values if name not in (*Params._fields, *EXTRAS)}
        named |= cast(dict[str, object], given.get("parameters", {}))
        return params_of(given | {"proportions": array(proportions), "parameters": named or None})


@jax.tree_util.register_pytree_node_class
class ByColumn(dict[str | int, Entry]):
    """An entry for each of some columns, by its name or by its place in the table."""

    def __init__(
        self, entries: Iterable[tuple[str | int, Entry]] = (), places: Iterable[int] = ()
    ) -> None:
        super().__init__(entries)
        self.places = tuple(places)

    @classmethod
    def joined(cls, parts: "Iterable[ByColumn[Entry]]") -> "ByColumn[Entry]":
        """The entries of several, in the table's order."""
        found = {
            at: item for own in parts for at, item in zip(own.places, own.items(), strict=True)
        }
        return cls((found[at] for at in sorted(found)), sorted(found))

    def __missing__(self, key: object) -> Entry:
        if key not in self.places:
            raise KeyError(key)
        return list(self.values())[self.places.index(key)]

    def tree_flatten(self) -> tuple[list[Entry], Keys]:
        return list(self.values()), (tuple(self), self.places)

    @classmethod
    def tree_unflatten(cls, keys: Keys, entries: Iterable[Entry]) -> "ByColumn[Entry]":
        return cls(zip(keys[0], entries, strict=True), keys[1])


@jax.tree_util.register_pytree_node_class
class MoreParams(Params):
    """Still a tuple of three, with some of the `EXTRAS` as attributes."""

    def __repr__(self) -> str:
        return f"Params({', '.join(f'{k}={v!r}' for k, v in self._asdict().items())})"

    def _asdict(self) -> dict[str, object]:
        return super()._asdict() | vars(self)

    def _replace(self, **changes: object) -> Params:  # type: ignore[override]
        return params_of(self._asdict() | changes)

    def tree_flatten(self) -> tuple[list[object], tuple[str, ...]]:
        return list(self._asdict().values()), tuple(self._asdict())

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], parts: Iterable[object]) -> Params:
        return params_of(dict(zip(names, parts, strict=True)))


def params_of(parts: Mapping[str, object]) -> Params:
    extras = {name: parts[name] for name in EXTRAS if parts.get(name) is not None}
    params = (MoreParams if extras else Params)._make(map(parts.get, Params._fields))
    if extras:
        vars(params).update(extras)
    return params


def extended(params: Params, **more: object) -> Params:
    return params_of(params._asdict() | more)


class Transitions(NamedTuple, Generic[Tensor]):
    """From each state, at each step that has a matrix of its own, to each state."""

    chances: Annotated[Tensor, "g steps g"]  # under covariates, at their means
    odds: Annotated[Tensor, "g steps g 1+k"] | None = None


class Mixture(NamedTuple, Generic[Tensor, Components]):
    """The parameters as the package holds them. Every array begins with the axis of components.

    A proportion of zero masks its component. Noise, if there is any, is the last component.
    """

    proportions: Annotated[Tensor, "g"]
    # A named tuple of arrays for each group of columns. A `Component` is shown only its own.
    components: Components
    membership: Annotated[Tensor, "g 1+k"] | None = None  # the log odds, if there are covariates
    transitions: Any = None  # a chain's `Transitions`; the two above are then of its first state

    @property
    def means(self) -> Annotated[Tensor, "g width"]:
        """The means of one group of columns after another."""
        each = [own.means for own in cast(ByGroup, self.components)]
        return each[0] if len(each) == 1 else namespace(*each).concatenate(each, -1)

    def with_means(self: "Mixture", means: np.ndarray | jax.Array) -> "Mixture":
        groups = cast(ByGroup, self.components)
        cuts = np.cumsum([own.means.shape[-1] for own in groups[:-1]], dtype=int)
        pairs = zip(groups, namespace(means).split(means, cuts, -1), strict=True)
        return self._replace(components=tuple(own._replace(means=new) for own, new in pairs))


class Moments(NamedTuple):
    """Clusters as starts are proposed and results are shown. Any noise has the share left over."""

    proportions: Annotated[np.ndarray, "g"]
    means: Annotated[np.ndarray, "g d"]
    spreads: Annotated[np.ndarray, "g p p, or a diagonal as g p 1"]


class Status(IntEnum):
    """How a fit stands. Inside compiled code a failure is one of these, never an exception."""

    RUNNING = 0
    CONVERGED = 1
    ITERATION_LIMIT = 2
    EMPTY = 3
    COLLAPSED = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class Constants(NamedTuple):
    """What the M-step needs besides the rows, in working units."""

    groups: ByGroup
    membership: PyTree = None
    noise: PyTree = None
    fixed: PyTree = None  # see `Table.targets`


class Data(NamedTuple, Generic[Tensor]):
    """One data set in working units. Rows lie on the last axis."""

    values: Annotated[Tensor, "d n"]  # NaN where a cell is missing or absent
    weights: Annotated[Tensor, "n"]  # zero in padding
    labels: Annotated[Tensor, "n"] | None = None  # -1 for an unclassified row; see `confined`
    constants: Any = None  # the `Constants`, unless only the density is wanted

    def map_rows(self: "Data", function: Callable[..., object]) -> "Data":
        values, weights, labels = jax.tree.map(function, self[:3])
        return Data(values, weights, labels, self.constants)


class Part(NamedTuple, Generic[Tensor]):
    """Some fields of `Data`: those that a batch's fits share, or a stack of each one's own."""

    values: Tensor | None = None
    weights: Tensor | None = None
    labels: Tensor | None = None
    constants: PyTree = None

    def joined(self: "Part", other: "Part") -> Data:
        return Data(*(b if a is None else a for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Kernel:
    """How the sums over rows are arranged. No choice here changes the model."""

    chunk: int | None = None  # rows at a time; None takes them all at once
    axis: str | None = None  # the mesh axis that the rows are sharded over


Params.__module__ = "jaxmix"  # pickles then hold only the public name
