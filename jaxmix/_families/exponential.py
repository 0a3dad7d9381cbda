"""Waiting times: within a component, each column is exponential with a mean of its own."""

from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, namespace
from .._core.family import Dice
from .._errors import InputError
from .._records.grain import column_steps
from .._records.measures import Measures, Scaling
from .._records.mixture import Cloud, Mixture
from .._records.options import Options
from .._records.sample import Sample
from .independent import Independent, Means, positive


@dataclass(frozen=True)
class Exponential(Independent):
    title, discrete = "Exponential", False
    boundary = "The mean is as near zero as the recording allows"
    rule = "Exponential values are zero or more"

    def faults(self, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return counts < 0

    def check_columns(self, sample: Sample) -> None:
        for column in np.flatnonzero(np.fmax.reduce(sample.values) == 0)[:1]:
            raise InputError(f"Column {sample.layout.titles[column]} is all zeros. Leave it out.")

    def units(self, measures: Measures, options: Options) -> Scaling:
        return Scaling(np.zeros(self.p), measures.centre)

    def rescaled(self, components: Means, scaling: Scaling, back: bool) -> Means:
        return Means(components.means * scaling.scale if back else components.means / scaling.scale)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> np.ndarray:
        """The least means. A zero stands for anything below half a step, and its likelihood would
        otherwise be unbounded.
        """
        zeros = np.fmin.reduce(measures.sample.values) == 0
        return zeros * np.minimum(column_steps(measures.sample) / scaling.scale, 1) / 2

    def coefficients(self, means: Tensor) -> tuple[Tensor, Tensor]:
        return -1 / means, -namespace(means).log(means)

    def base(self, counts: Tensor, sizes: Tensor) -> Tensor:
        return 0 * sizes[0]

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means**2

    def counts_drawn(self, dice: Dice, means: Array, sizes: Array) -> Array:
        return -means * namespace(means).log1p(-dice.uniform())

    def maximise(self, statistics: Array, previous: Mixture | None, constants: PyTree) -> Means:
        plain = super().maximise(statistics, previous, constants).means
        return Means(plain if constants is None else jnp.maximum(plain, cast(Array, constants)))

    def held(self, means: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums, sizes = (each @ weights for each in self.incomplete().seen(rows.T))
        return (np.fmin.reduce(rows, initial=1) == 0) & (sums < 0.99 * means * sizes)

    def spreads(self, components: Means) -> np.ndarray:
        return self.variance(components.means)[..., None]

    def from_cloud(self, cloud: Cloud) -> Means:
        return Means(np.where(cloud.means > 0, positive(cloud.means), 1e-3))


FAMILY = Exponential
