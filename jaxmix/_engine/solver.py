"""Run a batch of fits to convergence, a block at a time on each device."""

from collections.abc import Callable
from typing import Annotated

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arrays import PyTree, Tree, concatenate, pick
from .._records.mixture import Status
from . import workers
from .blocks import split, take_own
from .devices import GPU_CORES
from .iteration import Figures, Limits, Outcome, States, initial_states, outcome_of
from .lanes import Plan, run_lanes
from .programs import Level, program
from .transfers import placed, resident

ROW_AXIS = "rows"
SECONDS_BETWEEN_CHECKS = 0.25


def _row_mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (ROW_AXIS,))


def _row_specs(plan: Plan, shared: PyTree) -> PyTree:
    def spec(leaf: Array, sharded: bool) -> PartitionSpec:
        return PartitionSpec(*[None] * (leaf.ndim - 1), ROW_AXIS) if sharded else PartitionSpec()

    return jax.tree.map(spec, shared, plan.sharded)


@program(n_static=1, donated=(1,))
def run_block(
    plan: Plan, table: States, shared: PyTree, own: PyTree, order: Array, limits: Array
) -> tuple[States, Array]:
    """Run a block's fits until all have ended or the ticks are spent."""
    if plan.sharded is None:
        return run_lanes(plan, table, shared, own, order, limits)
    whole = PartitionSpec()
    return jax.shard_map(
        lambda *operands: run_lanes(plan, *operands),
        mesh=_row_mesh(),
        in_specs=(whole, _row_specs(plan, shared), whole, whole, whole),
        out_specs=whole,
        check_vma=False,
    )(table, shared, own, order, limits)


def _placed(plan: Plan, shared: PyTree, own: Tree, dtype: np.dtype) -> tuple[PyTree, Tree]:
    """The operands on their devices, once for all the calls that a block takes."""
    if plan.sharded is None:
        return placed(shared, dtype), placed(own, dtype)

    def place(leaf: np.ndarray, spec: PartitionSpec) -> Array:
        return resident(np.asarray(leaf), dtype, NamedSharding(_row_mesh(), spec))

    copies = jax.tree.map(lambda leaf: place(leaf, PartitionSpec()), own)
    return jax.tree.map(place, shared, _row_specs(plan, shared)), copies


def solve(
    plan: Plan,
    starts: Annotated[np.ndarray, "fits size"],
    cutoffs: Annotated[np.ndarray, "fits"],
    shared: PyTree,
    owned: PyTree,
    source: np.ndarray,
    extras: PyTree,
    stopping: tuple[float, int],
    seconds_per_step: float,
    on_done: Callable[[int], object] = lambda _: None,
    level: Level = Level.USUAL,
) -> Outcome:
    """Run fit i from `starts[i]` on the shared data and `(owned[source[i]], extras[i])`.

    The precision is that of the starts. `stopping` is the tolerance and the most steps.
    `seconds_per_step` is a slow core's time for one fit, which sets how often Ctrl-C is looked for.
    """
    tiling, blank = plan.tiling, plan.tiling.capacity
    seconds = seconds_per_step * tiling.lanes / (GPU_CORES if tiling.accelerator else 1)
    ticks = np.clip(SECONDS_BETWEEN_CHECKS // seconds, 1, 1e6)

    def job(block: range) -> Outcome:
        table = initial_states(*pick((starts, cutoffs), slice(block.start, block.stop)), blank + 1)
        running, own = np.arange(len(block)), take_own(owned, source, extras, block, blank)
        limits = np.array(Limits(*stopping, ticks), starts.dtype)
        data, (table, own, limits) = _placed(plan, shared, (table, own, limits), starts.dtype)
        while len(running):
            workers.stop_if_cancelled()
            order = np.full(blank + 1, blank, np.int32)
            order[: len(running)] = running
            table = run_block(plan, table, data, own, order, limits, level=level)[0]
            running = np.flatnonzero(Figures(*np.asarray(table.figures)).status == Status.RUNNING)
        return outcome_of(table, len(block))

    if plan.sharded is not None:
        # Every device of every process works on each fit, so they take the blocks in step.
        return concatenate(
            workers.interruptibly(lambda: workers.spread(job, split(len(starts), tiling.capacity)))
        )
    blocks = split(len(starts), min(tiling.capacity, 64 * tiling.lanes), tiling.least_block)
    return concatenate(workers.spread(job, blocks, lambda block: on_done(len(block))))
