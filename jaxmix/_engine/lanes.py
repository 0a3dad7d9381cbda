"""The compiled loop: a tile of lanes steps, and those that finish are filed and refilled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, Tensor, Tree
from .._core.numerics import sparing_launches
from .._records.mixture import Status
from .iteration import Lane, Rule, Start, begin, tick
from .tiling import Tiling

Advancing = Callable[[Lane, PyTree], Lane]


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
    ticks: Annotated[Tensor, ""]  # that the tile has taken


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


def _entries(tree: Tree, places: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf.at[places].get(mode="clip"), tree)


def _refilled(queue: Queue, starts: Start, count: Array) -> Queue:
    idle = ~_busy(queue.lanes)
    earlier = np.tri(len(idle), dtype=bool) if len(idle) <= 64 else None
    rank = jnp.cumsum(idle) if earlier is None else (earlier & idle).sum(1)
    next_up = (queue.cursor + rank - 1).astype(jnp.int32)
    taken = idle & (next_up < count)
    occupants = jnp.where(taken, next_up, queue.occupants)
    fresh = jax.vmap(begin)(_entries(starts, occupants))
    lanes = jax.tree.map(lambda new, old: jax.vmap(jnp.where)(taken, new, old), fresh, queue.lanes)
    return queue._replace(
        lanes=lanes, occupants=occupants, cursor=queue.cursor + taken.sum(dtype=jnp.int32)
    )


def _report(lanes: Lane) -> Outcome:
    return Outcome(lanes.kept, lanes.objective, lanes.ticks - 1, lanes.status)


def _loaded(step: Step, own: PyTree, occupants: Array) -> PyTree:
    return jax.vmap(step.load, axis_size=len(occupants))(_entries(own, occupants))


def _unfinished(queue: Queue, spent: Array, limits: Limits) -> Array:
    return (_busy(queue.lanes).any() | (queue.cursor < limits.n_fits)) & (spent < limits.ticks)


def _refilling_together(
    plan: Plan, queue: Queue, starts: Start, own: PyTree, limits: Limits, advance: Advancing
) -> Queue:
    """For a GPU, where a launch costs the same for one lane as for all."""
    width, burst = plan.tiling.lanes, plan.tiling.burst

    def refill_and_run(carry: tuple[Queue, Array]) -> tuple[Queue, Array]:
        queue = _refilled(carry[0], starts, limits.n_fits)
        mine = _loaded(plan.step, own, queue.occupants)
        # A refill costs about as much as a step, so wait until a quarter of the lanes are idle.
        enough = jnp.where(queue.cursor < limits.n_fits, width - max(1, width // 4), 0)

        def run(carry: tuple[Lane, Array]) -> tuple[Lane, Array]:
            # Two steps in a row write to each other's buffers, where one would need copies.
            lanes = lax.fori_loop(0, burst, lambda _, now: advance(now, mine), carry[0], unroll=2)
            return lanes, carry[1] + burst

        lanes, spent = lax.while_loop(
            lambda carry: (_busy(carry[0]).sum() > enough) & (carry[1] < limits.ticks),
            run,
            (queue.lanes, carry[1]),
        )
        filed = jax.tree.map(
            lambda file, report: file.at[queue.occupants].set(report, mode="drop"),
            queue.filed,
            _report(lanes),
        )
        return queue._replace(lanes=lanes, filed=filed, ticks=queue.ticks + spent - carry[1]), spent

    start = queue, jnp.int32(0)
    return lax.while_loop(lambda carry: _unfinished(*carry, limits), refill_and_run, start)[0]


def _refilling_singly(
    plan: Plan, queue: Queue, starts: Start, own: PyTree, limits: Limits, advance: Advancing
) -> Queue:
    """For a CPU, where a lane costs only its own arithmetic, and so need never wait."""
    vacant = plan.tiling.capacity

    def entry(tree: Tree, i: Array) -> Tree:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, i, 0, False), tree)

    def put(tree: Tree, i: Array, part: Tree) -> Tree:
        return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0), tree, part)

    def due(queue: Queue) -> Array:
        return ~_busy(queue.lanes) & ((queue.occupants < vacant) | (queue.cursor < limits.n_fits))

    def refill_one(carry: tuple[Queue, PyTree]) -> tuple[Queue, PyTree]:
        (lanes, occupants, cursor, filed, ticks), i = carry[0], due(carry[0]).argmax()
        # A vacant lane files its report in the spare last place.
        filed, waiting = put(filed, occupants[i], _report(entry(lanes, i))), cursor < limits.n_fits
        fresh = begin(entry(starts, cursor))
        fresh = fresh._replace(status=jnp.where(waiting, fresh.status, np.int32(Status.CONVERGED)))
        occupants = put(occupants, i, jnp.where(waiting, cursor, vacant))
        mine = put(carry[1], i, plan.step.load(entry(own, cursor)))
        return Queue(put(lanes, i, fresh), occupants, cursor + waiting, filed, ticks), mine

    def run(carry: tuple[Queue, PyTree]) -> tuple[Queue, PyTree]:
        queue, mine = lax.while_loop(lambda carry: due(carry[0]).any(), refill_one, carry)
        lanes, ticks = lax.while_loop(
            lambda now: (
                (now[0].status == queue.lanes.status).all() & _busy(now[0]).any() & (now[1] < last)
            ),
            lambda now: (advance(now[0], mine), now[1] + 1),
            (queue.lanes, queue.ticks),
        )
        return queue._replace(lanes=lanes, ticks=ticks), mine

    def unfinished(carry: tuple[Queue, PyTree]) -> Array:
        return due(carry[0]).any() | (_busy(carry[0].lanes).any() & (carry[0].ticks < last))

    last = queue.ticks + limits.ticks
    return lax.while_loop(unfinished, run, (queue, _loaded(plan.step, own, queue.occupants)))[0]


def run_lanes(
    plan: Plan, queue: Queue, starts: Start, shared: PyTree, own: PyTree, limits: Limits
) -> Queue:
    shared = plan.step.load(shared)

    @jax.vmap
    def advance(lane: Lane, mine: PyTree) -> Lane:
        result = plan.step(lane.point, shared, mine, lane.ticks)
        if plan.tiling.accelerator:  # or a GPU works the result out again for each use
            result = lax.optimization_barrier(result)
        return tick(plan.rule, lane, result, limits.tol, limits.max_iter)

    loop = _refilling_together if plan.tiling.accelerator else _refilling_singly
    with sparing_launches(plan.tiling.accelerator):
        return loop(plan, queue, starts, own, limits, advance)
