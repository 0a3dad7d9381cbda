"""Parameters, and what a step reads besides."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from .._arrays import PyTree, Tensor

Components = TypeVar("Components")


class Params(NamedTuple, Generic[Tensor]):
    """The parameters of a mixture, as a pytree.

    `proportions` is (g,), `means` is (g, p) and `covariances` is (g, p, p) for every covariance
    model. It is None for a family that has no such parameter.
    """

    proportions: Annotated[Tensor, "g"]
    means: Annotated[Tensor, "g p"]
    covariances: Annotated[Tensor, "g p p"]


class Mixture(NamedTuple, Generic[Tensor, Components]):
    """The parameters as they are held within. A zero proportion masks its component."""

    proportions: Annotated[Tensor, "g"]
    components: Components  # the family's own named tuple, with `means`; every leaf is (g, ...)

    @property
    def means(self) -> Annotated[Tensor, "g d"]:
        return cast(tuple[Tensor], self.components)[0]


class Cloud(NamedTuple):
    """Components as clouds of points, which is how starts are proposed and results are shown."""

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


class Data(NamedTuple, Generic[Tensor]):
    """One data set in working units. Rows lie on the last axis."""

    values: Annotated[Tensor, "d n"]  # NaN in an absent cell
    weights: Annotated[Tensor, "n"]  # zero in padding
    labels: Annotated[Tensor, "n"] | None = None  # -1 for an unclassified row
    constants: PyTree = None  # whatever the family's own M-step needs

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


class Choices(NamedTuple, Generic[Tensor]):
    """Options that are data to a program, so that changing them compiles nothing."""

    equal: Annotated[Tensor, ""]  # whether the proportions are held equal
    variant: Annotated[Tensor, ""]  # which model, if one program serves several


@dataclass(frozen=True)
class Kernel:
    """How the sums over rows are arranged. No choice here changes the model."""

    chunk: int | None = None  # rows at a time; None takes them all at once
    axis: str | None = None  # the mesh axis that the rows are sharded over


Params.__module__ = "jaxmix"  # pickles then hold only the public name
