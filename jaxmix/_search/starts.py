"""Starting parameters, drawn in working units. Start i draws from fold_in(key, i)."""

from dataclasses import replace
from typing import Annotated, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor, namespace, pick
from .._core.matching import best_matching, cross_table
from .._core.matrices import as_diagonal, diagonal_of, products
from .._core.model.family import Family
from .._core.numerics import einsum, indicators, matmul
from .._core.panels.step import algorithm_for
from .._core.step import Algorithm
from .._engine.blocks import map_batch
from .._engine.programs import seed_key
from .._engine.tiling import Workload, choose_tiling
from .._loops import fori_loop
from .._records.mixture import Data, Flag, Kernel, Mixture, Moments, Part
from .batch import Pool, Setup, in_dtype
from .proposals.filling import from_neighbours
from .proposals.initial import kmeans_plus_plus

KMEANS, RANDOM_ROWS, PARTITION, SPREAD_ROWS, NARROW_ROWS = range(5)
LLOYD_STEPS = 3
MOST_ROWS = 1 << 15
# A step on counts or categories is so cheap that a start from all the rows would cost as much as
# the run. So it is drawn from a subsample, of at least the first size and the second for each
# component.
DISCRETE_ROWS, DISCRETE_ROWS_EACH = 512, 64
WARD_ROWS = 2000
START_STREAM = 0
# One program draws the starts for so many numbers of components.
SLOTS_APART = 4


class Spec(NamedTuple, Generic[Tensor]):
    """What determines the random draws of a start, and its strategy."""

    number: Tensor
    attempt: Tensor
    kind: Tensor


def _seed_rows(data: Data, uniforms: Array, spread_out: Array) -> Annotated[Array, "g width"]:
    """Distinct rows: by k-means++ if `spread_out`, and otherwise at random."""

    def distances_from(tried: Array) -> Array:
        seed = data.values[:, tried[0, 0]]
        squares = matmul(jnp.ones_like(seed), (data.values - seed[:, None]) ** 2)
        return jnp.where(spread_out, squares, squares > 0)[None, None]

    weights, labels, draws = pick((data.weights, data.labels, uniforms[:, None]), None)
    every, greedy = jnp.array([len(uniforms)]), jnp.array([False])
    return data.values.T[
        kmeans_plus_plus(distances_from, weights, labels, draws, every, greedy)[0][0]
    ]


def _draw_start(
    static: tuple[int, bool, bool, Family | None],
    shared: tuple[Part, Array, Array],
    own: tuple[Part, Spec],
) -> tuple[Array, Array, Array]:
    """Moments by the spec's strategy. They serve any model, since the first M-step imposes one."""
    (width, diagonal, incomplete, family), (common, key, g), (mine, spec) = static, shared, own
    data = mine.joined(common)
    points = data.values if family is None else family.points(data.values)
    seen = jnp.ones_like(points)
    if incomplete:  # a missing coordinate stands at its mean, and counts for nothing in k-means
        seen, points = (~jnp.isnan(points)).astype(points.dtype), jnp.nan_to_num(points)
        centres = matmul(points, data.weights) / jnp.maximum(matmul(seen, data.weights), 1e-30)
        points = jnp.where(seen > 0, points, centres[:, None])
    data = data._replace(values=points)
    key = jax.random.fold_in(jax.random.fold_in(key, spec.number), spec.attempt)
    uniforms = jax.random.uniform(key, (max(width, len(data.weights)), 3))
    # The same draws in either precision. Rounding must not carry one up to 1.
    uniforms = jnp.minimum(uniforms.astype(points.dtype), 1 - jnp.finfo(points.dtype).eps)
    active = jnp.arange(width) < g
    from_rows = (spec.kind != KMEANS) & (spec.kind != PARTITION)
    spread_out = (spec.kind == KMEANS) | (spec.kind == SPREAD_ROWS)
    seeds = _seed_rows(data, uniforms[:width, 0], spread_out)
    shuffled = (uniforms[: len(data.weights), 1] * g).astype(jnp.int32)

    seen_and_values = jnp.concatenate([seen, seen * data.values])

    def lloyd(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The squared distances, less each row's own square.
        distances = matmul(jnp.hstack([carry[0] ** 2, -2 * carry[0]]), seen_and_values)
        labels = jnp.where(active[:, None], distances, jnp.inf).argmin(0).astype(jnp.int32)
        labels = jnp.where(spec.kind == PARTITION, shuffled, labels)
        if data.labels is not None:
            labels = jnp.where(data.labels >= 0, data.labels, labels)
        members = indicators(labels, width, points.dtype) * data.weights
        counts, sums = jnp.split(matmul(members, seen_and_values.T), 2, 1)
        means = sums / jnp.where(counts > 0, counts, 1)
        return jnp.where((counts > 0) & ~from_rows, means, carry[0]), labels

    means, labels = fori_loop(0, LLOYD_STEPS, lloyd, (seeds, shuffled))
    # Working units are centred, so a zero mean gives the spread of the whole sample.
    fitted = jnp.where(from_rows & ~spread_out, 0, means[labels].T)
    residuals = ((points - fitted) * seen).T
    spread = products(residuals * data.weights[:, None], residuals, diagonal)
    spread = _regularised(spread / matmul(seen, data.weights).mean())
    # Some starts shrink components at random, which finds a tight cluster within a wide one.
    # In many columns they shrink less, or they would hold only their own seed.
    decades = 2.5 * min(1, 2 / len(points))
    narrowed = (spec.kind == NARROW_ROWS) & (jnp.arange(width) > 0)
    sizes = jnp.where(narrowed, 10 ** (-decades * uniforms[:width, 2]), 1)
    spreads = sizes[:, None, None] * spread
    if family is not None and family.layout.predictors:  # so that the lines are not all parallel
        spreads = _tilted(spreads, family.p, jax.random.fold_in(key, 1), from_rows)
    return active / g.astype(points.dtype), means, spreads


def _tilted(spreads: Array, p: int, key: Array, wanted: Array) -> Array:
    """Add to each of the first p columns a random multiple of the others, of about its own size."""
    (g, width, _), sd = spreads.shape, jnp.sqrt(diagonal_of(spreads))
    slopes = (2 * jax.random.uniform(key, (g, p, width - p)) - 1).astype(sd.dtype) * wanted
    slopes *= sd[:, :p, None] / sd[:, None, p:] * (3 / (width - p)) ** 0.5
    shear = jnp.eye(width, dtype=sd.dtype) + jnp.pad(slopes, ((0, 0), (0, width - p), (p, 0)))
    return einsum("gpq,gqr,gsr->gps", shear, spreads, shear)


def _regularised(spread: Tensor) -> Tensor:
    variances = diagonal_of(spread)
    return spread + as_diagonal(
        namespace(spread).where(variances > 1e-26, 1e-6 * variances, 1e-2), spread
    )


def _thinned(setup: Setup, pool: Pool) -> tuple[Part, Part]:
    """The rows that starts are drawn from, as the pool's shared fields and those that each set
    owns.
    """
    kept: slice | np.ndarray = np.s_[:: -(-pool.rows // MOST_ROWS)]
    enough = max(DISCRETE_ROWS, DISCRETE_ROWS_EACH * setup.width)
    if setup.layout.discrete and pool.fields.labels is None and pool.rows > 2 * enough:
        kept = np.sort(np.random.default_rng(0).choice(pool.rows, enough, replace=False))
    elif pool.rows <= MOST_ROWS:
        return Part(*pool.shared[:3]), Part(*pool.owned[:3])
    common, own = jax.tree.map(
        lambda leaf: np.asarray(leaf)[..., kept], (pool.shared[:3], pool.owned[:3])
    )
    return Part(*common), Part(*own)


def draw_starts(setup: Setup, pool: Pool, source: np.ndarray, specs: Spec) -> Mixture:
    g, layout, (common, own) = setup.options.n_components, setup.layout, _thinned(setup, pool)
    whole, scratch = setup.pool_workload(pool), 2 * (setup.width + setup.family.width)
    work = Workload(own.joined(common).values.shape[-1], 0, True, scratch, whole.owned, whole.state)
    common, own = in_dtype((common, own), setup.options.dtype)
    shared = common, seed_key(setup.options.seed, START_STREAM), np.int32(g)
    specs = Spec(*(np.broadcast_to(field, len(source)).astype(np.int32) for field in specs))
    # Rows are their own points in most families, which can then share this program.
    family, reshapes = (
        setup.family,
        bool(layout.levels or layout.mixed or setup.family.d > layout.n_cells),
    )
    static = (
        setup.slots or -(-g // SLOTS_APART) * SLOTS_APART,
        family.diagonal_points,
        layout.has_nan or bool(layout.denominators),
        family.variant(shared=True) if reshapes else None,
    )
    tiling = choose_tiling(work, len(source))
    moments = map_batch(_draw_start, static, tiling, shared, own, source, specs, setup.level)
    return family.from_moments(Moments(*(np.asarray(field[:, :g], float) for field in moments)))


def _from_partition(
    static: tuple[Algorithm, int], shared: tuple[Part, Flag], own: tuple[Part, Array]
) -> Mixture:
    (algorithm, g), data = static, own[0].joined(shared[0])._replace(labels=own[1])
    return algorithm.from_responsibilities(
        lambda rows: indicators(cast(Array, rows.labels), g, rows.weights.dtype), data, shared[1]
    )


def partition_starts(
    setup: Setup, pool: Pool, source: np.ndarray, partitions: np.ndarray
) -> Mixture:
    """The M-step of each padded partition."""
    setup = replace(setup, centred=True, slots=None, shared=False)
    work, shared = setup.pool_workload(pool), (pool.shared, setup.equal)
    tiling = choose_tiling(replace(work, owned=work.owned + 1), len(source))
    for bounded in (False, True):  # some models divide by a flat group's volume
        family = replace(setup, bounded=bounded).compiled
        algorithm = algorithm_for(family, kernel=Kernel(tiling.chunk))
        static = algorithm, setup.options.n_origins
        given = shared, pool.owned, source, partitions, setup.level
        starts = map_batch(_from_partition, static, tiling, *given)
        if not setup.options.floored or all(np.isfinite(a).all() for a in jax.tree.leaves(starts)):
            break
    return starts


def ward_start(setup: Setup, data: Data, index: int) -> Moments:
    """Means and a pooled spread from Ward's hierarchy, on a subsample of many rows."""
    from scipy.cluster.hierarchy import cut_tree, linkage

    g = setup.options.n_components
    rows = np.flatnonzero(data.weights)
    if len(rows) > WARD_ROWS:
        generator = np.random.default_rng([setup.options.seed, index])
        rows = np.sort(generator.choice(rows, WARD_ROWS, replace=False))
    values = setup.family.points(np.asarray(data.values)[:, rows]).T
    weights = np.asarray(data.weights)[rows]
    values = from_neighbours(values)
    labels = cut_tree(linkage(values, "ward"), g)[:, 0] if g > 1 else np.zeros(len(rows), int)
    if data.labels is not None:
        known = np.asarray(data.labels)[rows]
        table = cross_table(labels[known >= 0], known[known >= 0], (g, g))
        labels = best_matching(table)[labels]
    members = (labels == np.arange(g)[:, None]) * weights
    means = members @ values / members.sum(1)[:, None]
    residuals = (values - means[labels]) * np.sqrt(weights)[:, None]
    scatter = products(residuals, residuals, setup.family.diagonal_points)
    pooled = _regularised(scatter / weights.sum())
    equal = setup.options.proportions == "equal"
    proportions = np.full(g, 1 / g) if equal else members.sum(1) / weights.sum()
    return Moments(proportions, means, np.tile(pooled, (g, 1, 1)))
