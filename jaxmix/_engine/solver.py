"""Run a batch of fits to convergence, a block at a time on each device."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arrays import PyTree, Tree, concatenate
from .._records.mixture import Status
from . import workers
from .blocks import split, take_block, take_own, to_host
from .iteration import Lane, Start
from .lanes import Limits, Outcome, Plan, Queue, Stopping, run_lanes
from .programs import Level, program
from .tiling import Tiling

ROW_AXIS = "rows"
SECONDS_BETWEEN_CHECKS = 0.25
SMALL_BYTES = 1 << 20


def _row_mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (ROW_AXIS,))


def _row_specs(plan: Plan, shared: PyTree) -> PyTree:
    def spec(leaf: Array, sharded: bool) -> PartitionSpec:
        return PartitionSpec(*[None] * (leaf.ndim - 1), ROW_AXIS) if sharded else PartitionSpec()

    return jax.tree.map(spec, shared, plan.sharded)


@program(n_static=1, donated=(1,))
def drain(
    plan: Plan, queue: Queue, starts: Start, shared: PyTree, own: PyTree, limits: Limits
) -> Queue:
    """Work through the queue until it is empty or the ticks are spent."""
    if plan.sharded is None:
        return run_lanes(plan, queue, starts, shared, own, limits)
    whole = PartitionSpec()
    return jax.shard_map(
        lambda *operands: run_lanes(plan, *operands),
        mesh=_row_mesh(),
        in_specs=(whole, whole, _row_specs(plan, shared), whole, whole),
        out_specs=whole,
        check_vma=False,
    )(queue, starts, shared, own, limits)


def _empty_queue(tiling: Tiling, starts: np.ndarray) -> Queue:
    def blank(count: int) -> Outcome:
        points = np.zeros((count, starts.shape[1]), starts.dtype)
        done = np.full(count, Status.CONVERGED, np.int32)
        return Outcome(points, np.zeros(count, starts.dtype), np.zeros_like(done), done)

    points, floats, integers, done = blank(tiling.lanes)
    lanes = Lane(points, points, points, floats, floats, floats, integers, integers, done)
    return Queue(
        lanes,
        integers + tiling.capacity,
        np.array(0, np.int32),
        blank(tiling.capacity + 1),
        np.array(0, np.int32),
    )


def _placed(plan: Plan, shared: PyTree, replicated: Tree) -> tuple[PyTree, Tree]:
    """The operands on their devices, once for all the calls that a block takes."""
    if plan.sharded is None:
        # A call takes a small array faster than device_put does, and one call is usually enough.
        return jax.tree.map(
            lambda leaf: jax.device_put(leaf) if leaf.nbytes > SMALL_BYTES else leaf,
            (shared, replicated),
        )

    def place(leaf: np.ndarray, spec: PartitionSpec) -> Array:
        leaf, sharding = np.asarray(leaf), NamedSharding(_row_mesh(), spec)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    copies = jax.tree.map(lambda leaf: place(leaf, PartitionSpec()), replicated)
    return jax.tree.map(place, shared, _row_specs(plan, shared)), copies


def solve(
    plan: Plan,
    starts: Start,
    shared: PyTree,
    owned: PyTree,
    source: np.ndarray,
    extras: PyTree,
    stopping: Stopping,
    seconds_per_step: float,
    on_done: Callable[[int], object] = lambda _: None,
    level: Level = Level.USUAL,
) -> Outcome:
    """Run fit i from `starts[i]` on the shared data and `(owned[source[i]], extras[i])`.

    `seconds_per_step` is a rough guess for one fit. It sets how often Ctrl-C is looked for.
    """
    tiling, (tol, max_iter) = plan.tiling, stopping
    ticks = int(np.clip(SECONDS_BETWEEN_CHECKS / (seconds_per_step * tiling.lanes), 1, 1e6))

    def job(block: range) -> Outcome:
        count = len(block)
        points = take_block(starts, np.asarray(block), tiling.capacity)
        own = take_own(owned, source, extras, block, tiling.capacity)
        counts = np.array([count, max_iter, ticks], np.int32)
        limits = Limits(counts[0], np.array(tol, starts.point.dtype), counts[1], counts[2])
        data, (queue, points, own, limits) = _placed(
            plan, shared, (_empty_queue(tiling, starts.point), points, own, limits)
        )
        while True:
            queue = drain(plan, queue, points, data, own, limits, level=level)
            if np.asarray(queue.cursor) == count and np.all(np.asarray(queue.lanes.status)):
                return to_host(queue.filed, count)
            workers.stop_if_cancelled()

    if plan.sharded is not None:
        # Every device of every process works on each fit, so they take the blocks in step.
        return concatenate(
            workers.interruptibly(
                lambda: workers.spread(job, split(len(starts.cutoff), tiling.capacity))
            )
        )
    blocks = split(len(starts.cutoff), min(tiling.capacity, 64 * tiling.lanes), tiling.lanes)
    return concatenate(workers.spread(job, blocks, lambda block: on_done(len(block))))
