"""Draw rows from a mixture, in compiled code or on the host."""

from functools import partial
from typing import Annotated, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import at_places
from .._loops import fori_loop
from .._records.mixture import Mixture
from .._records.panel import in_sequence
from .model.family import Family
from .model.randomness import DeviceRng, host_rng
from .numerics import draw_categories, written_out
from .panels.step import drawn_origins

MOST_ROWS_AT_ONCE, CHUNK = 4096, 512
MOST_DRAWN_AT_ONCE = 1 << 28  # floats, on a GPU


def draw_rows(
    family: Family,
    key: Array,
    source: Mixture,
    n: int,
    fixed: Array | None = None,
    design: Array | None = None,
) -> tuple[Annotated[Array, "d n"], Annotated[Array, "n"]]:
    """Values and their components, from a mixture whose components are `for_sampling`.

    Rows where `fixed` is not negative come from that component, and all have the gaps and the
    denominators of the `design`. Many rows are drawn in chunks, which must divide n. No draw
    depends on the tile size or the device.
    """
    d = family.d
    if n <= MOST_ROWS_AT_ONCE or family.subjects:
        rng = DeviceRng(key, d, n, jnp.zeros(0) if design is None else design)
        origins = (
            drawn_origins(family, source, rng.design, rng.high[0])
            if family.subjects
            else draw_categories(family.membership.proportions(source, rng.design), rng.high[0])
        )
        origins = origins if fixed is None else jnp.where(fixed >= 0, fixed, origins)
        values = family.sample(rng, source.components, origins)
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

    return fori_loop(0, n // CHUNK, fill, (jnp.zeros((d, n)), jnp.zeros(n, jnp.int32)))


def draw_sample(
    family: Family,
    mixture: Mixture,
    n: int,
    generator: np.random.Generator,
    fixed: np.ndarray | None = None,
    design: Annotated[np.ndarray, "n d"] | None = None,
) -> tuple[Annotated[np.ndarray, "n d"], Annotated[np.ndarray, "n"]]:
    """Values and their components, on the host: one data set is not worth compiling for."""
    rng = host_rng(generator, (family.layout.typical_rows(n) if design is None else design).T)
    uniforms, origins = generator.random(n), np.zeros(n, np.intp)
    if family.subjects:
        order = in_sequence(at_places(np.asarray(rng.design), family.subjects.places).T)
        origins[order] = drawn_origins(family, mixture, np.asarray(rng.design)[:, order], uniforms)
    else:
        for cumulative in family.membership.proportions(mixture, rng.design).cumsum(0)[:-1]:
            origins += uniforms >= cumulative
    origins = origins if fixed is None else np.where(fixed >= 0, fixed, origins)
    components = family.table.for_sampling(mixture).components
    values = np.ascontiguousarray(family.sample(rng, components, cast(Array, origins)).T)
    return values if design is None else np.where(np.isnan(design), np.nan, values), origins
