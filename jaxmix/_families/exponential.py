"""Waiting times: within a component, each column is exponential with a mean of its own."""

from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, namespace
from .._core.model.randomness import Rng
from .._errors import InputError
from .._records.measures import Measures, Scaling
from .._records.mixture import Moments
from .._records.options import Options
from .._records.resolution import column_steps
from .independent import Independent, Means, positive


@dataclass(frozen=True)
class Exponential(Independent):
    boundary = "The mean is as near zero as the recording allows"
    rule = "Exponential values are zero or more"

    def faults(self, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return counts < 0

    def check_sample(self, measures: Measures, options: Options) -> None:
        sample = measures.sample
        if len(zeros := np.flatnonzero(np.fmax.reduce(sample.values) == 0)):
            raise InputError(f"Column {sample.layout.titles[zeros[0]]} is all zeros. Leave it out.")

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        return Scaling(np.zeros(self.p), measures.centre)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> np.ndarray:
        """The least means.

        A recorded zero stands for anything below half a step, and its likelihood would otherwise be
        unbounded.
        """
        zeros = np.fmin.reduce(measures.sample.values) == 0
        return zeros * np.minimum(column_steps(measures.sample) / scaling.scale, 1) / 2

    def coefficients(self, means: Tensor) -> tuple[Tensor, Tensor]:
        return -1 / means, -namespace(means).log(means)

    def base(self, counts: Tensor, sizes: Tensor) -> Tensor:
        return 0 * sizes[0]

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means**2

    def counts_drawn(self, rng: Rng, means: Array, sizes: Array) -> Array:
        return -means * namespace(means).log1p(-rng.uniform())

    def estimate(self, statistics: Array, constants: PyTree) -> Array:
        plain = super().estimate(statistics, constants)
        return plain if constants is None else jnp.maximum(plain, cast(Array, constants))

    def held(self, means: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums, sizes = (each @ weights for each in self.variant(incomplete=True).seen(rows.T))
        return (np.fmin.reduce(rows, initial=1) == 0) & (sums < 0.99 * means * sizes)

    def from_moments(self, moments: Moments) -> Means:
        return Means(np.where(moments.means > 0, positive(moments.means), 1e-3))


COMPONENT = Exponential
