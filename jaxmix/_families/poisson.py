"""Counts: within a component, each column is Poisson with a rate of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor, namespace, row_chunks
from .._core.exponential import ExponentialFamily
from .._core.family import Noise
from .._core.guard import Guard, Members, Pins
from .._display import listed
from .._errors import InputError
from .._records.grain import Grain
from .._records.mixture import Cloud, Mixture, Params
from .._records.sample import Layout

# A rate is on the boundary if its component is expected to hold fewer counts than this in all.
FEWEST_COUNTS = 1e-3
# JAX draws in float32, which cannot resolve much larger rates.
LARGEST_DRAWN_RATE = 1e3


class PoissonRates(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g p"]


def _positive(rates: Tensor) -> Tensor:
    """A rate of zero is an ordinary estimate, but has no logarithm."""
    return namespace(rates).maximum(rates, float(jnp.finfo(rates.dtype).eps) ** 2)


class PoissonGuard(Guard):
    def pins(
        self, centre: Mixture, grain: Grain | None, layout: Layout, members: Members
    ) -> Pins | None:
        rates = centre.components.means
        zero = rates < FEWEST_COUNTS
        for i in np.flatnonzero(zero.any(1)):
            zero[i] &= rates[i] * members(int(i))[1].sum() < FEWEST_COUNTS
        places = [f"component {i} in column {layout.titles[j]}" for i, j in np.argwhere(zero)]
        note = (
            f"The rate is zero for {listed(places, separator='; ')}. That is on the boundary, so "
            "standard errors treat it as fixed."
        )
        return Pins(PoissonRates(zero), note) if places else None


@dataclass(frozen=True)
class Poisson(ExponentialFamily[PoissonRates]):
    title, discrete = "Poisson", True
    guard = PoissonGuard()

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        for rows in row_chunks(*values.shape):
            for row, column in np.argwhere((values[rows] < 0) | (values[rows] % 1 != 0))[:1]:
                raise InputError(
                    f"{what} has {values[rows][row, column]:.15g} at row {rows.start + row}, "
                    f"column {layout.titles[column]} (counting from 0). Poisson counts are whole "
                    "numbers, zero or more: correct it, or use another family."
                )

    def checked(self, params: Params, what: str) -> PoissonRates:
        if (params.means < 0).any():
            raise InputError(f"The means of {what} are rates, and must not be negative.")
        return PoissonRates(_positive(params.means))

    def features(self, values: Tensor) -> Tensor:
        from jax.scipy import special as on_device
        from scipy import special

        xp = namespace(values)
        log_factorials = (special if xp is np else on_device).gammaln(values + 1).sum(0)
        return xp.concatenate([xp.ones_like(values[:1]), values, -log_factorials[None]])

    def natural(self, components: PoissonRates) -> Array:
        rates, xp = components.means, namespace(components.means)
        total = rates.sum(1, keepdims=True)
        return xp.concatenate([-total, xp.log(rates), xp.ones_like(total)], 1)

    def draw(self, noise: Noise, source: PoissonRates, origins: Array) -> Array:
        rates = source.means[origins].T
        if namespace(rates) is np:
            return noise.sample("poisson", rates)
        z = noise.normal()  # the Cornish-Fisher expansion is as good as exact at such rates
        large = jnp.round(rates + jnp.sqrt(rates) * z + (z * z - 1) / 6)
        small = noise.sample("poisson", jnp.minimum(rates, LARGEST_DRAWN_RATE))
        return jnp.where(rates > LARGEST_DRAWN_RATE, large, small)

    def maximise(
        self, statistics: Array, previous: Mixture | None, constants: None, variant: Array
    ) -> PoissonRates:
        return PoissonRates(_positive(statistics[:, 1:-1] / _positive(statistics[:, :1])))

    def size(self, g: int) -> int:
        return g * self.p

    def chart(self, centre: PoissonRates, unconstrained: bool) -> Callable[[Array], PoissonRates]:
        def rates_at(free: Array) -> PoissonRates:
            free = free.reshape(centre.means.shape)
            return PoissonRates(
                centre.means * jnp.exp(free) if unconstrained else centre.means + free
            )

        return rates_at

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        return [(f"mean[{i}, {column}]", 1.0) for i in range(g) for column in layout.columns]

    def positive(self, components: PoissonRates) -> PoissonRates:
        return PoissonRates(np.ones(components.means.shape, bool))

    def spreads(self, components: PoissonRates) -> np.ndarray:
        return components.means[..., None]

    def from_cloud(self, cloud: Cloud) -> PoissonRates:
        """EM never leaves a rate of zero, so a start keeps clear of it."""
        overall = (cloud.proportions[..., None] * cloud.means).sum(-2, keepdims=True)
        return PoissonRates(_positive(np.maximum(cloud.means, 0.1 * np.minimum(overall, 1))))


FAMILY = Poisson
