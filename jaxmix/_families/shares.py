"""Components whose means are probabilities, in sets that each sum to 1."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, namespace
from .._core.model.blocks import Block, BlockChart
from .._core.numerics import matmul
from .._errors import InputError
from .._records.mixture import Moments
from .independent import PROBABILITY, Independent, Means, log_probability, overall, positive


class Simplices:
    """Sets of the given lengths, which lie one after another along a last axis."""

    def __init__(self, lengths: tuple[int, ...]) -> None:
        self.lengths, self.lasts = lengths, np.cumsum(lengths) - 1
        self.owners = np.repeat(np.arange(len(lengths)), lengths)  # the set of each entry
        self.others = np.delete(np.arange(len(self.owners)), self.lasts)

    def sums(self, entries: Annotated[Tensor, "... width"]) -> Annotated[Tensor, "... sets"]:
        count = len(self.lengths)
        if len(set(self.lengths)) == 1:
            return entries.reshape(*entries.shape[:-1], count, -1).sum(-1)
        if isinstance(entries, np.ndarray):
            return np.add.reduceat(entries, self.lasts + 1 - self.lengths, -1)
        return matmul(entries, (self.owners[:, None] == jnp.arange(count)).astype(entries.dtype))

    def normalised(self, entries: Tensor) -> Tensor:
        entries = positive(abs(entries))
        return entries / self.sums(entries)[..., self.owners]


@dataclass(frozen=True, eq=False)
class Probabilities(Block):
    """The last probability of each set is what the others leave, and so is not free."""

    sets: Simplices = field(kw_only=True)

    simplices = property(lambda self: self.sets.owners)

    def checked_constraint(
        self, values: np.ndarray, shared: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        sets = self.sets
        if (sets.sums(1 * shared) % sets.lengths).any():
            raise InputError(
                "These probabilities sum to 1, so one cannot be shared without the others. Share "
                "them all, or fix that one in each component."
            )
        left, free = 1 - sets.sums(np.nan_to_num(values)), sets.sums(1 * np.isnan(values))
        if ((left < -1e-9) | ((free == 0) & (left > 1e-6))).any():
            raise InputError(
                "The fixed probabilities of a column must sum to 1, or to less if some are free."
            )
        return np.where((left < 1e-9)[:, sets.owners], np.nan_to_num(values), values), shared

    def making_room(self, free: Array, targets: Array) -> Array:
        sets = self.sets
        return free * ((1 - sets.sums(targets)) / positive(sets.sums(free)))[..., sets.owners]

    def count(self, g: int) -> int:
        return len(self.owners(g)) * len(self.sets.others)

    def coordinates(self, g: int, scale: np.ndarray) -> list[tuple[str, float]]:
        labels = np.delete(self.labels, self.sets.lasts)
        return [(f"{self.word}[{i}, {label}]", 1.0) for i in range(g) for label in labels]

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        sets = self.sets

        def moved(free: Array) -> Array:
            steps = jnp.zeros_like(centre).at[:, sets.others].set(free.reshape(len(centre), -1))
            if unconstrained:
                return sets.normalised(centre * jnp.exp(steps))
            return (centre + steps).at[:, sets.lasts].add(-sets.sums(steps))

        return moved

    def checked(self, given: object, shape: tuple[int, ...], what: str) -> np.ndarray:
        values = np.array(given, float)
        if not ((values >= 0).all() and (np.abs(self.sets.sums(values) - 1) < 1e-6).all()):
            raise InputError(f"The probabilities of {what} must sum to 1, and not be negative.")
        return values


@dataclass(frozen=True)
class Shares(Independent):
    lengths: tuple[int, ...] = ()  # of the sets

    boundary, domain, margin = "The probability is zero", PROBABILITY, 1e-4
    width = property(lambda self: sum(self.lengths))

    @cached_property
    def sets(self) -> Simplices:
        return Simplices(self.lengths)

    def coefficients(self, means: Tensor) -> tuple[Tensor, Tensor]:
        logs = log_probability(self.sets.normalised(means))
        return logs, namespace(logs).zeros_like(logs)

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means * (1 - means)

    def from_moments(self, moments: Moments) -> Means:
        even = 1 / np.repeat(self.lengths, self.lengths)
        trials = np.array([max(each.typical, 1) for each in self.layout.denominators] or 1)
        least = 0.1 * np.minimum(overall(moments) + 0.1 * even, 1 / trials)
        return Means(self.sets.normalised(np.maximum(moments.means, least)))
