"""Random numbers for a family's draws: from NumPy on the host, and from JAX in compiled code."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Annotated, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Places, Tree, at_places, pick
from ..numerics import log_of_normal


class Rng(Protocol):
    """Random numbers for n rows."""

    design: Annotated[Array, "d n"]  # has the gaps and the denominators of the rows to draw

    def normal(self) -> Annotated[Array, "d n"]: ...

    def uniform(self) -> Annotated[Array, "d n"]: ...

    def keys(self) -> Annotated[Array, "2 d n"]:
        """The two words of a JAX key for each value."""

    def part(self, places: Places) -> "Rng":
        """Independent random numbers, for some of the values in a row."""

    def sample(self, distribution: str, *parameters: Array) -> Array:
        """Draw from a distribution that NumPy and JAX both have under that name."""

    def by_component(
        self, shape: Callable[[Tree, Array], Array], components: Tree, origins: Array, noise: Array
    ) -> Array:
        """`shape(one component, columns of noise)`, for each row by its own component."""


def _uniforms(words: Array) -> Array:
    """The midpoints of 2^32 equal parts of (0, 1), enough for normal tails out to 6.7 SDs."""
    return (words.astype(jnp.float64) + 0.5) * 2.0**-32


def _normal_pairs(first: Array, second: Array) -> Array:
    """Box and Muller's transform. Series vectorise, where XLA's sine and inverse normal do not."""
    radius, angle = jnp.sqrt(-2 * log_of_normal(first)), 2 * math.pi * (second - 0.5)

    def series(last: int) -> Array:
        terms = ((-1) ** (k // 2) / math.factorial(k) for k in range(last, -1, -2))
        return reduce(lambda total, term: total * (angle * angle) + term, terms, 0 * angle)

    return jnp.concatenate([radius * series(24), radius * angle * series(25)])


class DeviceRng:
    def __init__(self, key: Array, d: int, n: int, design: Array) -> None:
        # One call draws everything: each further call would add to the compile time.
        bits = jax.random.bits(key, (1 + (d + 1) // 2, n), jnp.uint64)
        self.high, self.low = (_uniforms(half.astype(jnp.uint32)) for half in (bits >> 32, bits))
        self.key, self.d, self.design = key, d, design

    def normal(self) -> Array:
        return _normal_pairs(self.high[1:], self.low[1:])[: self.d]

    def uniform(self) -> Array:
        """Uniform draws. They use the bits of `normal`, so a component may ask for only one of the
        two.
        """
        return jnp.concatenate([self.high[1:], self.low[1:]])[: self.d]

    def keys(self) -> Array:
        self.key = jax.random.fold_in(self.key, 2**31)
        return jax.random.bits(self.key, (2, self.d, len(self.high[0])), jnp.uint32)

    def part(self, places: Places) -> "DeviceRng":
        self.key = jax.random.fold_in(self.key, 2**31)
        design = at_places(self.design, places) if self.design.size else self.design
        return DeviceRng(jax.random.fold_in(self.key, 0), len(places), len(self.high[0]), design)

    def sample(self, distribution: str, *parameters: Array) -> Array:
        self.key = jax.random.fold_in(self.key, 2**31)
        return getattr(jax.random, distribution)(self.key, *parameters).astype(float)

    def by_component(
        self, shape: Callable[[Tree, Array], Array], components: Tree, origins: Array, noise: Array
    ) -> Array:
        values, *others = jax.vmap(shape, (0, None))(components, noise)
        for i, other in enumerate(others, 1):
            values = jnp.where(origins == i, other, values)
        return values


class _HostRng:
    def __init__(self, generator: np.random.Generator, design: np.ndarray) -> None:
        self.generator, self.design = generator, design

    def normal(self) -> np.ndarray:
        return self.generator.standard_normal(self.design.shape[::-1]).T

    def uniform(self) -> np.ndarray:
        return self.generator.random(self.design.shape)

    def keys(self) -> np.ndarray:
        return self.generator.integers(1 << 32, size=(2, *self.design.shape), dtype=np.uint32)

    def part(self, places: Places) -> "_HostRng":
        return _HostRng(self.generator, self.design[list(places)])

    def sample(self, distribution: str, *parameters: np.ndarray) -> np.ndarray:
        if distribution in ("binomial", "multinomial"):
            parameters = parameters[0].astype(np.int64), parameters[1]
        return getattr(self.generator, distribution)(*parameters).astype(float)

    def by_component(
        self,
        shape: Callable[[Tree, np.ndarray], np.ndarray],
        components: Tree,
        origins: np.ndarray,
        noise: np.ndarray,
    ) -> np.ndarray:
        for i in np.unique(origins):
            noise[:, origins == i] = shape(pick(components, i), noise[:, origins == i])
        return noise


def host_rng(generator: np.random.Generator, design: Annotated[np.ndarray, "d n"]) -> Rng:
    return cast(Rng, _HostRng(generator, design))
