"""Run a batch of fits to convergence.

A block of fits waits in a queue on the device while a tile of lanes steps. When enough lanes have
finished, their results are filed and the lanes are refilled, so a slow fit holds up no other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arrays import PyTree, Tensor, Tree, concatenate
from .._records.mixture import Status
from . import workers
from .blocks import split, take_block, take_own, to_host
from .iteration import Lane, Rule, begin, tick
from .programs import program
from .tiling import Tiling

ROW_AXIS = "rows"
SECONDS_BETWEEN_CHECKS = 0.25
SMALL_BYTES = 1 << 16


class Step(Protocol):
    """A hashable map whose fixed points are wanted. Points are flat vectors."""

    def load(self, inputs: PyTree) -> PyTree:
        """Add to what is shared, or to a fit's own, whatever is worth keeping for many steps."""

    def __call__(
        self, point: Array, shared: PyTree, own: PyTree, iteration: Array
    ) -> tuple[Array, Array, Array]:
        """The next point, and the objective and status at the given one."""

    def read(self, point: Array, shared: PyTree, span: tuple[Array, Array]) -> PyTree:
        """What the step needs from a span of the chunks of rows."""

    def conclude(self, point: Array, shared: PyTree, parts: PyTree) -> tuple[Array, Array, Array]:
        """The step's result, from a stack of what `read` gave for all the spans."""


@dataclass(frozen=True)
class Plan:
    """All that shapes the compiled program."""

    step: Step
    rule: Rule
    tiling: Tiling
    # Which leaves of the shared data to shard along their last axis; None shards nothing.
    sharded: PyTree = None


class Outcome(NamedTuple, Generic[Tensor]):
    points: Annotated[Tensor, "fits size"]
    objective: Annotated[Tensor, "fits"]
    n_iter: Annotated[Tensor, "fits"]
    status: Annotated[Tensor, "fits"]


class Queue(NamedTuple, Generic[Tensor]):
    lanes: Lane
    occupants: Annotated[Tensor, "lanes"]  # the fit in each lane
    cursor: Annotated[Tensor, ""]  # the next fit to start
    filed: Outcome


class Stopping(NamedTuple):
    tol: float
    max_iter: int


class Limits(NamedTuple, Generic[Tensor]):
    n_fits: Tensor
    tol: Tensor
    max_iter: Tensor
    ticks: Tensor  # before control returns to the host


def _busy(lanes: Lane) -> Array:
    return lanes.status == Status.RUNNING


def _refilled(queue: Queue, starts: Array, count: Array) -> Queue:
    idle = ~_busy(queue.lanes)
    earlier = np.tri(len(idle), dtype=bool) if len(idle) <= 64 else None
    rank = jnp.cumsum(idle) if earlier is None else (earlier & idle).sum(1)
    next_up = (queue.cursor + rank - 1).astype(jnp.int32)
    taken = idle & (next_up < count)
    occupants = jnp.where(taken, next_up, queue.occupants)
    fresh = jax.vmap(begin)(starts.at[occupants].get(mode="clip"))
    lanes = jax.tree.map(lambda new, old: jax.vmap(jnp.where)(taken, new, old), fresh, queue.lanes)
    return Queue(lanes, occupants, queue.cursor + taken.sum(dtype=jnp.int32), queue.filed)


def _drain(
    plan: Plan, queue: Queue, starts: Array, shared: PyTree, own: PyTree, limits: Limits
) -> Queue:
    shared = plan.step.load(shared)
    width, burst = plan.tiling.lanes, plan.tiling.burst

    def advance(lane: Lane, mine: PyTree) -> Lane:
        result = plan.step(lane.point, shared, mine, lane.ticks)
        return tick(plan.rule, lane, result, limits.tol, limits.max_iter)

    def refill_and_run(carry: tuple[Queue, Array]) -> tuple[Queue, Array]:
        queue = _refilled(carry[0], starts, limits.n_fits)
        mine = jax.tree.map(lambda leaf: leaf.at[queue.occupants].get(mode="clip"), own)
        mine = jax.vmap(plan.step.load, axis_size=width)(mine)
        # A refill costs about as much as a step, so wait until a quarter of the lanes are idle.
        enough = jnp.where(queue.cursor < limits.n_fits, width - max(1, width // 4), 0)

        def run(carry: tuple[Lane, Array]) -> tuple[Lane, Array]:
            each = jax.vmap(advance)
            if burst == 1:
                return each(carry[0], mine), carry[1] + 1
            lanes = lax.fori_loop(0, burst, lambda _, lanes: each(lanes, mine), carry[0])
            return lanes, carry[1] + burst

        lanes, spent = lax.while_loop(
            lambda carry: (_busy(carry[0]).sum() > enough) & (carry[1] < limits.ticks),
            run,
            (queue.lanes, carry[1]),
        )
        reports = Outcome(lanes.kept, lanes.objective, lanes.ticks - 1, lanes.status)
        filed = jax.tree.map(
            lambda file, report: file.at[queue.occupants].set(report, mode="drop"),
            queue.filed,
            reports,
        )
        return queue._replace(lanes=lanes, filed=filed), spent

    def unfinished(carry: tuple[Queue, Array]) -> Array:
        queue, spent = carry
        return (_busy(queue.lanes).any() | (queue.cursor < limits.n_fits)) & (spent < limits.ticks)

    return lax.while_loop(unfinished, refill_and_run, (queue, jnp.zeros((), jnp.int32)))[0]


def _row_mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (ROW_AXIS,))


def _row_specs(plan: Plan, shared: PyTree) -> PyTree:
    def spec(leaf: Array, sharded: bool) -> PartitionSpec:
        return PartitionSpec(*[None] * (leaf.ndim - 1), ROW_AXIS) if sharded else PartitionSpec()

    return jax.tree.map(spec, shared, plan.sharded)


@program(n_static=1)
def drain(
    plan: Plan, queue: Queue, starts: Array, shared: PyTree, own: PyTree, limits: Limits
) -> Queue:
    """Work through the queue until it is empty or the ticks are spent."""
    if plan.sharded is None:
        return _drain(plan, queue, starts, shared, own, limits)
    whole = PartitionSpec()
    return jax.shard_map(
        lambda *operands: _drain(plan, *operands),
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
    lanes = Lane(points, points, points, floats, floats, integers, integers, done)
    return Queue(lanes, integers + tiling.capacity, np.array(0, np.int32), blank(tiling.capacity))


def _placed(plan: Plan, shared: PyTree, replicated: Tree) -> tuple[PyTree, Tree]:
    """The operands on their devices, once for all the calls that a block takes."""
    if plan.sharded is None:
        # A call takes a small array faster than device_put does, and one call is usually enough.
        copies = jax.tree.map(
            lambda leaf: jax.device_put(leaf) if leaf.nbytes > SMALL_BYTES else leaf, replicated
        )
        return jax.device_put(shared, may_alias=True), copies

    def place(leaf: np.ndarray, spec: PartitionSpec) -> Array:
        leaf, sharding = np.asarray(leaf), NamedSharding(_row_mesh(), spec)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    copies = jax.tree.map(lambda leaf: place(leaf, PartitionSpec()), replicated)
    return jax.tree.map(place, shared, _row_specs(plan, shared)), copies


def solve(
    plan: Plan,
    starts: np.ndarray,
    shared: PyTree,
    owned: PyTree,
    source: np.ndarray,
    extras: PyTree,
    stopping: Stopping,
    seconds_per_step: float,
    on_done: Callable[[int], object] = lambda _: None,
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
        limits = Limits(counts[0], np.array(tol, starts.dtype), counts[1], counts[2])
        data, (queue, points, own, limits) = _placed(
            plan, shared, (_empty_queue(tiling, starts), points, own, limits)
        )
        while True:
            queue = drain(plan, queue, points, data, own, limits)
            if np.asarray(queue.cursor) == count and np.all(np.asarray(queue.lanes.status)):
                return to_host(queue.filed, count)
            workers.stop_if_cancelled()

    if plan.sharded is not None:
        # Every device of every process works on each fit, so they take the blocks in step.
        return concatenate(
            workers.interruptibly(lambda: workers.spread(job, split(len(starts), tiling.capacity)))
        )
    blocks = split(len(starts), min(tiling.capacity, 64 * tiling.lanes), tiling.lanes)
    return concatenate(workers.spread(job, blocks, lambda block: on_done(len(block))))
