"""Families whose log density is natural parameters times features: a step is two products."""

from abc import abstractmethod
from typing import Annotated, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor
from .._records.mixture import Components
from .family import Cost, Expansion, Family
from .numerics import einsum, matmul


class Features(NamedTuple, Generic[Tensor]):
    by_column: Annotated[Tensor, "k n"]
    by_row: Annotated[Tensor, "n k"] | None = None  # a product that must transpose is slower

    def sums(self: "Features", shares: Annotated[Array, "g n"]) -> Annotated[Array, "g k"]:
        if self.by_row is None:
            return einsum("gn,kn->gk", shares, self.by_column)
        return matmul(shares, jnp.asarray(self.by_row))


class ExponentialFamily(Family[Components, Array, Features, Array, Array | np.ndarray | None]):
    """Its statistics are the (g, k) weighted sums of the features."""

    # Such components overlap heavily, so EM crawls, and a small gain can be far from the top.
    tol = 1e-13

    @abstractmethod
    def features(self, values: Annotated[Tensor, "d n"]) -> Annotated[Tensor, "k n"]:
        """The first feature is 1."""

    @abstractmethod
    def natural(self, components: Components) -> Annotated[Array, "g k"]:
        """The coefficients that turn features into log densities."""

    def factorise(self, components: Components) -> Array:
        return self.natural(components)

    def view(self, values: Tensor) -> Features:
        return Features(self.features(values))

    def log_joint(self, factors: Array, logs: Tensor, view: Features) -> Tensor:
        return matmul(factors + logs[:, None] * (np.arange(factors.shape[1]) == 0), view.by_column)

    def expansion(self, centre: Components, values: Array) -> Expansion | None:
        features, g = self.features(values), len(self.natural(centre))
        return Expansion(jnp.broadcast_to(features, (g, *features.shape)), self.natural)

    def statistics(self, view: Features, shares: Array) -> Array:
        return view.sums(shares)

    def counts(self, statistics: Array) -> Array:
        return statistics[:, 0]

    @property
    def cost(self) -> Cost:
        return Cost(len(self.features(np.ones((self.d, 1)))), 2, self.width)
