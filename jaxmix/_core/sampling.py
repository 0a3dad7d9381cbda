"""Draw rows from a mixture, in compiled code or on the host."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Annotated, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Tree, pick
from .._records.mixture import Mixture
from .family import Dice, Family
from .numerics import draw_categories, log_of_normal, written_out

MOST_ROWS_AT_ONCE, CHUNK = 4096, 512
MOST_DRAWN_AT_ONCE = 1 << 28  # floats, on a GPU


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


class _DeviceDice:
    def __init__(self, key: Array, d: int, n: int, design: Array) -> None:
        # One call draws everything: each further call would add to the compile time.
        bits = jax.random.bits(key, (1 + (d + 1) // 2, n), jnp.uint64)
        self.high, self.low = (_uniforms(half.astype(jnp.uint32)) for half in (bits >> 32, bits))
        self.key, self.d, self.design = key, d, design

    def normal(self) -> Array:
        return _normal_pairs(self.high[1:], self.low[1:])[: self.d]

    def uniform(self) -> Array:
        """These are the bits of `normal`, so a family may ask for only one of the two."""
        return jnp.concatenate([self.high[1:], self.low[1:]])[: self.d]

    def part(self, places: tuple[int, ...]) -> "_DeviceDice":
        self.key = jax.random.fold_in(self.key, 2**31)
        design = self.design[np.array(places)] if self.design.size else self.design
        return _DeviceDice(jax.random.fold_in(self.key, 0), len(places), len(self.high[0]), design)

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


class _HostDice:
    def __init__(self, generator: np.random.Generator, design: np.ndarray) -> None:
        self.generator, self.design = generator, design

    def normal(self) -> np.ndarray:
        return self.generator.standard_normal(self.design.shape[::-1]).T

    def uniform(self) -> np.ndarray:
        return self.generator.random(self.design.shape)

    def part(self, places: tuple[int, ...]) -> "_HostDice":
        return _HostDice(self.generator, self.design[list(places)])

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


def host_dice(generator: np.random.Generator, design: Annotated[np.ndarray, "d n"]) -> Dice:
    return cast(Dice, _HostDice(generator, design))


def draw_rows(
    family: Family,
    key: Array,
    source: Mixture,
    n: int,
    fixed: Array | None = None,
    design: Array | None = None,
) -> tuple[Annotated[Array, "d n"], Annotated[Array, "n"]]:
    """Values and their components, from a mixture whose components are a `Family.source`.

    Rows where `fixed` is not negative come from that component, and all have the gaps and the
    givens of the `design`. Many rows are drawn in chunks, which must divide n. No draw depends on
    the tile size or the device.
    """
    d = family.d
    if n <= MOST_ROWS_AT_ONCE:
        dice = _DeviceDice(key, d, n, jnp.zeros(0) if design is None else design)
        origins = draw_categories(source.proportions, dice.high[0])
        origins = origins if fixed is None else jnp.where(fixed >= 0, fixed, origins)
        values = family.draw(dice, source.components, origins)
        return values if design is None else jnp.where(jnp.isnan(design), jnp.nan, values), origins

    def chunk(i: Array) -> tuple[Array, Array]:
        cut = partial(lax.dynamic_slice_in_dim, start_index=i * CHUNK, slice_size=CHUNK, axis=-1)
        mine = jax.tree.map(cut, (fixed, design))
        return draw_rows(family, jax.random.fold_in(key, i), source, CHUNK, *mine)

    if written_out() and n * d * len(source.proportions) <= MOST_DRAWN_AT_ONCE:
        values, origins = jax.vmap(chunk, out_axes=(1, 0))(jnp.arange(n // CHUNK))
        return values.reshape(d, n), origins.reshape(n)

    def fill(i: Array, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        write = partial(lax.dynamic_update_slice_in_dim, start_index=i * CHUNK, axis=-1)
        return jax.tree.map(write, drawn, chunk(i))

    return lax.fori_loop(0, n // CHUNK, fill, (jnp.zeros((d, n)), jnp.zeros(n, jnp.int32)))


def draw_sample(
    family: Family,
    mixture: Mixture,
    n: int,
    generator: np.random.Generator,
    fixed: np.ndarray | None = None,
    design: Annotated[np.ndarray, "n d"] | None = None,
) -> tuple[Annotated[np.ndarray, "n d"], Annotated[np.ndarray, "n"]]:
    """The same on the host, for one data set, which is not worth compiling for."""
    origins = np.searchsorted(np.cumsum(mixture.proportions)[:-1], generator.random(n), "right")
    origins = origins if fixed is None else np.where(fixed >= 0, fixed, origins)
    dice = host_dice(generator, family.example(n) if design is None else design.T)
    drawn = family.draw(dice, family.source(mixture.components), cast(Array, origins))
    values = np.ascontiguousarray(drawn.T)
    return values if design is None else np.where(np.isnan(design), np.nan, values), origins
