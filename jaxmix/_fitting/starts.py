"""Starting parameters, drawn in working units. Start i draws from fold_in(key, i)."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.blocks import map_batch
from .._engine.programs import seed_key
from .._engine.tiling import Workload, choose_tiling
from ..core._density import cells_of
from ..core._expectation import gather_moments
from ..core._maximisation import maximise_afresh
from ..core._numerics import as_diagonal, diagonal_of, einsum, indicators
from ..core._types import ROW_FIELDS, Data, Kernel, Model, Params
from .batch import Pool, Setup, pick
from .labels import best_matching, cross_table

KMEANS, RANDOM_ROWS, PARTITION, SPREAD_ROWS, NARROW_ROWS = range(5)
LLOYD_STEPS = 3
MOST_ROWS = 1 << 15
WARD_ROWS = 2000
START_STREAM = 0


class Ticket(NamedTuple):
    """Which draw a start is."""

    index: Any
    attempt: Any
    kind: Any


def _seed_rows(data: Data, uniforms: Array, spread_out: Array) -> Array:
    """Distinct rows, (g, d): k-means++ if `spread_out`, else at random. Classes seed their own."""

    def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        seeds, nearest = carry
        chances = data.weights * jnp.where(spread_out, nearest, nearest > 0)
        if data.labels is not None:
            own = data.weights * (data.labels == i)
            chances = jnp.where(own.sum() > 0, own, chances)
        cumulative = jnp.cumsum(chances)
        seed = data.values[:, (cumulative <= uniforms[i] * cumulative[-1]).sum()]
        distances = ((data.values - seed[:, None]) ** 2).sum(0)
        return seeds.at[i].set(seed), jnp.where(i == 0, distances, jnp.minimum(nearest, distances))

    start = jnp.zeros((len(uniforms), len(data.values))), jnp.ones_like(data.weights)
    return lax.fori_loop(0, len(uniforms), add, start)[0]


def _draw_start(width: int, shared: tuple[Data, Array, Array], own: tuple[Data, Ticket]) -> Params:
    """A start by the ticket's strategy. It serves any model, since the first M-step imposes one."""
    (common, key, g), (mine, ticket) = shared, own
    data = mine.joined(common)
    cells, present = cells_of(data)
    key = jax.random.fold_in(jax.random.fold_in(key, ticket.index), ticket.attempt)
    uniforms = jax.random.uniform(key, (max(width, len(data.weights)), 3))
    active = jnp.arange(width) < g
    from_rows = (ticket.kind != KMEANS) & (ticket.kind != PARTITION)
    spread_out = (ticket.kind == KMEANS) | (ticket.kind == SPREAD_ROWS)
    seeds = _seed_rows(data, uniforms[:width, 0], spread_out)
    shuffled = (uniforms[: len(data.weights), 1] * g).astype(jnp.int32)

    def lloyd(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centres = carry[0].reshape(width, *cells.shape[:2], 1)
        distances = ((cells - centres) ** 2 * present[:, None]).sum((1, 2))
        labels = jnp.where(active[:, None], distances, jnp.inf).argmin(0).astype(jnp.int32)
        labels = jnp.where(ticket.kind == PARTITION, shuffled, labels)
        if data.labels is not None:
            labels = jnp.where(data.labels >= 0, data.labels, labels)
        members = indicators(labels, width, cells.dtype) * data.weights
        counts = jnp.repeat(einsum("gn,en->ge", members, present), cells.shape[1], 1)
        means = einsum("gn,dn->gd", members, data.values) / jnp.where(counts > 0, counts, 1)
        return jnp.where((counts > 0) & ~from_rows, means, carry[0]), labels

    means, labels = lax.fori_loop(0, LLOYD_STEPS, lloyd, (seeds, shuffled))
    # Working units are centred, so a zero mean gives the covariance of the whole sample.
    fitted = jnp.where(from_rows & ~spread_out, 0, means[labels].T)
    residuals = (data.values - fitted).reshape(cells.shape) * present[:, None]
    covariance = einsum("epn,eqn->pq", residuals * data.weights, residuals)
    covariance = covariance / (present * data.weights).sum()
    variances = diagonal_of(covariance)
    covariance = covariance + as_diagonal(jnp.where(variances > 1e-26, 1e-6 * variances, 1e-2))
    # Some starts shrink components at random, which finds a tight cluster within a wide one.
    # In many columns they shrink less, or they would hold only their own seed.
    decades = 2.5 * min(1, 2 / cells.shape[1])
    narrowed = (ticket.kind == NARROW_ROWS) & (jnp.arange(width) > 0)
    sizes = jnp.where(narrowed, 10 ** (-decades * uniforms[:width, 2]), 1)
    return Params(active / g, means, sizes[:, None, None] * covariance)


def _rows_only(data: Data, stride: int = 1) -> Data:
    fields = {name: getattr(data, name) for name in ROW_FIELDS}
    return Data(**(fields if stride == 1 else jax.tree.map(lambda f: f[..., ::stride], fields)))


def draw_starts(setup: Setup, pool: Pool, source: np.ndarray, tickets: Ticket) -> Params:
    g, d = setup.options.n_components, setup.layout.e * setup.layout.p
    stride = -(-pool.rows // MOST_ROWS)
    owned = setup.pool_workload(pool).owned
    state = setup.width * (d + setup.layout.p**2)
    work = Workload(pool.rows // stride, 0, True, 2 * (setup.width + d), owned, state)
    shared = (
        _rows_only(pool.shared, stride),
        seed_key(setup.options.seed, START_STREAM),
        np.int32(g),
    )
    tickets = Ticket(*(np.broadcast_to(field, len(source)).astype(np.int32) for field in tickets))
    own = _rows_only(pool.owned, stride)
    starts = map_batch(_draw_start, setup.width, choose_tiling(work), shared, own, source, tickets)
    return pick(starts, np.s_[:, :g])


def _from_partition(
    static: tuple[Model, Kernel, int, int], shared: Data, own: tuple[Data, Array]
) -> Params:
    model, kernel, g, p = static
    data = own[0].joined(shared)._replace(labels=own[1])

    def share(chunk: Data, _: Any) -> tuple[Array, Array]:
        return indicators(chunk.labels, g, chunk.weights.dtype), chunk.weights

    return maximise_afresh(gather_moments(share, data, p, model, kernel)[1], data, model)


def partition_starts(
    setup: Setup, pool: Pool, source: np.ndarray, partitions: np.ndarray
) -> Params:
    """The M-step of each padded partition."""
    setup = replace(setup, centred=True, slots=None, any_covariance=False)
    work = setup.pool_workload(pool)
    tiling = choose_tiling(replace(work, owned=work.owned + 1))
    model = replace(setup.model(pool), separate=False)
    static = model, Kernel(chunk=tiling.chunk), setup.options.n_components, setup.layout.p

    def m_steps(pool: Pool) -> Params:
        shared = pool.shared.joined(setup.settings)
        return map_batch(_from_partition, static, tiling, shared, pool.owned, source, partitions)

    starts = m_steps(pool)
    if setup.options.floored and not np.isfinite(starts.covariances).all():
        return m_steps(pool.with_floor())  # some models divide by a flat group's volume
    return starts


def ward_start(setup: Setup, data: Data, index: int) -> Params:
    """Means and a pooled covariance from Ward's hierarchy, on a subsample of many rows."""
    from scipy.cluster.hierarchy import cut_tree, linkage

    g, p = setup.options.n_components, setup.layout.p
    rows = np.flatnonzero(data.weights)
    if len(rows) > WARD_ROWS:
        generator = np.random.default_rng([setup.options.seed, index])
        rows = np.sort(generator.choice(rows, WARD_ROWS, replace=False))
    values, weights = np.asarray(data.values)[:, rows].T, np.asarray(data.weights)[rows]
    labels = cut_tree(linkage(values, "ward"), g)[:, 0] if g > 1 else np.zeros(len(rows), int)
    if data.labels is not None:
        known = np.asarray(data.labels)[rows]
        table = cross_table(labels[known >= 0], known[known >= 0], (g, g))
        labels = best_matching(table)[labels]
    members = (labels == np.arange(g)[:, None]) * weights
    means = members @ values / members.sum(1)[:, None]
    residuals = ((values - means[labels]) * np.sqrt(weights)[:, None]).reshape(-1, p)
    pooled = residuals.T @ residuals / (weights.sum() * setup.layout.e)
    pooled += np.diag(np.where(np.diag(pooled) > 1e-26, 1e-6 * np.diag(pooled), 1e-2))
    equal = setup.options.proportions == "equal"
    proportions = np.full(g, 1 / g) if equal else members.sum(1) / weights.sum()
    return Params(proportions, means, np.tile(pooled, (g, 1, 1)))
