"""The blocks of a chain's parameters. They are held by origin, step and destination."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._core.model.blocks import Address, Block, BlockChart, Parameter
from ..._core.model.membership import summing_to_zero
from ..._errors import InputError
from ..._records.measures import Scaling
from ..._records.mixture import Params
from ..independent import PROBABILITY
from ..regression.design import Coefficients

STAYING = 0.5  # A start stays put with this chance, and otherwise moves to any state alike.


def usual_chances(g: int, steps: int) -> Annotated[np.ndarray, "g steps g"]:
    return (STAYING * np.eye(g) + (1 - STAYING) / g)[:, None].repeat(steps, 1)


def level_odds(chances: np.ndarray, k: int) -> Annotated[np.ndarray, "... 1+k"]:
    """Log odds that give these chances, whatever the k terms of the covariates."""
    return np.log(chances + 1e-30)[..., None] * np.eye(1, 1 + k)[0]


@dataclass(frozen=True, eq=False)
class _Moves(Block):
    """Users see the steps first, and only if each has its own matrix."""

    g: int = field(kw_only=True)
    steps: int = field(kw_only=True)
    varying: bool = field(kw_only=True)

    def _moves(self, g: int) -> Iterator[tuple[int, int, str, tuple[Hashable, ...]]]:
        """Each move's origin, its destination, its label, and where `Params` holds it."""
        for i, step, j in np.ndindex(g, self.steps, g):
            label = f"to {j}" + f", step {step}" * self.varying
            yield i, j, label, (self.field, *[step] * self.varying, i, j)

    def shown(self, values: Tensor, compact: bool) -> Mapping[Address, PyTree]:
        axis = -len(self.shape)
        by_step = values.swapaxes(axis - 1, axis)
        return {(self.field,): by_step if self.varying else by_step.squeeze(axis - 1)}

    def _given(self, params: Params, what: str) -> np.ndarray | None:
        """A caller's array, in the form that is held. One matrix may stand for every step."""
        if (given := getattr(params, self.field, None)) is None:
            return None
        one = (self.g, *self.shape[1:])
        each = self.varying and np.ndim(given) > len(one)
        values = self.checked(given, (self.steps, *one) if each else one, what)
        return np.broadcast_to(values, (self.steps, *one)).swapaxes(0, 1).copy()


@dataclass(frozen=True, eq=False)
class Chances(_Moves):
    """The last destination has what the others leave."""

    shape = property(lambda self: (self.steps, self.g))

    def count(self, g: int) -> int:
        return 0 if self.derived else g * self.steps * (g - 1)

    def coordinates(self, g: int, scale: np.ndarray) -> list[tuple[str, float]]:
        return [
            (f"{self.word}[{i}, {label}]", 1.0) for i, j, label, _ in self._moves(g) if j < g - 1
        ]

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        def moved(free: Array) -> Array:
            free = free.reshape(*centre.shape[:2], -1)
            if unconstrained:
                return jax.nn.softmax(jnp.log(centre) + jnp.pad(free, ((0, 0), (0, 0), (0, 1))))
            return centre + summing_to_zero(free, -1)

        return moved

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        return (Parameter(self.word, i, label, path) for i, _, label, path in self._moves(g))

    def read(self, params: Params, what: str) -> np.ndarray:
        if (given := self._given(params, what)) is None:
            return usual_chances(self.g, self.steps)
        if not np.allclose(given.sum(-1), 1, 0, 1e-6):
            raise InputError(
                f"Each row of the transitions of {what} must sum to 1. A row is an origin."
            )
        return given + 1e-300


@dataclass(frozen=True, eq=False)
class MoveOdds(_Moves, Coefficients):
    """The log odds of each move against staying, which has no free coefficients."""

    shape = property(lambda self: (self.steps, self.g, len(self.terms)))

    def count(self, g: int) -> int:
        return g * self.steps * (g - 1) * len(self.terms)

    def coordinates(self, g: int, scale: np.ndarray) -> list[tuple[str, float]]:
        return [
            (f"transition_coefficient[{i}, {label}, {term}]", unit)
            for i, j, label, _ in self._moves(g)
            for term, unit in zip(self.terms, self.units(scale), strict=True)
            if i != j
        ]

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        moving = np.nonzero(~np.eye(self.g, dtype=bool)[:, None].repeat(self.steps, 1))
        return lambda free: centre.at[moving].add(free.reshape(-1, len(self.terms)))

    def rescaled(self, values: Tensor, scaling: Scaling, back: bool) -> Tensor:
        return super().rescaled(against_staying(values), scaling, back)

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        for (i, j, label, path), (k, term) in product(self._moves(g), enumerate(self.terms)):
            if i != j:
                yield Parameter(self.word, i, f"{label}, on {term}", (*path, k))

    def read(self, params: Params, what: str) -> np.ndarray:
        """Without coefficients, every row starts with the same matrix."""
        if (given := self._given(params, what)) is not None:
            return given
        shape = {"g": self.g, "steps": self.steps, "varying": self.varying}
        chances = Chances("", "transitions", PROBABILITY, **shape).read(params, what)  # type: ignore[arg-type]
        return level_odds(chances, self.n_terms)


def against_staying(odds: Annotated[Tensor, "... g steps g 1+k"]) -> Tensor:
    staying = np.eye(odds.shape[-2], dtype=bool)[:, None, :, None]
    return odds - namespace(odds).where(staying, odds, 0).sum(-2, keepdims=True)
