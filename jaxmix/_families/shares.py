"""What the families share whose means are probabilities, in blocks that each sum to 1."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor, namespace
from .._core.numerics import matmul
from .._core.seam.interfaces import LOGIT
from .._errors import InputError
from .._records.mixture import Moments
from .independent import Independent, Means, log_probability, overall, positive


@dataclass(frozen=True)
class Shares(Independent):
    boundary, link = "The probability is zero", LOGIT

    @property
    @abstractmethod
    def blocks(self) -> tuple[int, ...]:
        """Their lengths."""

    @property
    def width(self) -> int:
        return sum(self.blocks)

    @cached_property
    def owners(self) -> Annotated[np.ndarray, "width"]:
        return np.repeat(np.arange(len(self.blocks)), self.blocks)

    @cached_property
    def lasts(self) -> np.ndarray:
        return np.cumsum(self.blocks) - 1

    @cached_property
    def others(self) -> np.ndarray:
        return np.delete(np.arange(self.width), self.lasts)

    def block_sums(
        self, entries: Annotated[Tensor, "... width"]
    ) -> Annotated[Tensor, "... blocks"]:
        if len(set(self.blocks)) == 1:
            return entries.reshape(*entries.shape[:-1], len(self.blocks), -1).sum(-1)
        if isinstance(entries, np.ndarray):
            return np.add.reduceat(entries, self.lasts + 1 - self.blocks, -1)
        return matmul(
            entries, (self.owners[:, None] == jnp.arange(len(self.blocks))).astype(entries.dtype)
        )

    def normalised(self, entries: Tensor) -> Tensor:
        entries = positive(abs(entries))
        return entries / self.block_sums(entries)[..., self.owners]

    def valid(self, means: np.ndarray, what: str) -> Means:
        if not ((means >= 0).all() and (np.abs(self.block_sums(means) - 1) < 1e-6).all()):
            raise InputError(f"The probabilities of {what} must sum to 1, and not be negative.")
        return Means(np.where(means > 0, means, positive(means)))

    def coefficients(self, means: Tensor) -> tuple[Tensor, Tensor]:
        logs = log_probability(self.normalised(means))
        return logs, namespace(logs).zeros_like(logs)

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means * (1 - means)

    def n_parameters(self, g: int) -> int:
        return g * len(self.others)

    def chart(self, centre: Means, unconstrained: bool) -> Callable[[Array], Means]:
        """The last probability of each block is what the others leave."""
        means, last = centre.means, np.isin(np.arange(self.width), self.lasts)

        def means_at(free: Array) -> Means:
            steps = jnp.zeros_like(means).at[:, self.others].set(free.reshape(len(means), -1))
            if unconstrained:
                return Means(self.normalised(means * jnp.exp(steps)))
            return Means(means + steps - last * self.block_sums(steps)[:, self.owners])

        return means_at

    def inside(self, means: np.ndarray) -> np.ndarray:
        return means.clip(1e-4, 1 - 1e-4)

    def starting_means(self, moments: Moments) -> np.ndarray:
        even = 1 / np.repeat(self.blocks, self.blocks)
        trials = np.array([max(each.typical, 1) for each in self.layout.denominators] or 1)
        least = 0.1 * np.minimum(overall(moments) + 0.1 * even, 1 / trials)
        return self.normalised(np.maximum(moments.means, least))
