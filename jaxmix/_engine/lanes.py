"""The compiled loop. A tile is a few fits that step together, and each one's place in it is a lane.

The fits of a block wait in one table. When a fit ends it returns there, and the next takes its
lane, so a slow fit holds up no other. The table's last place holds a blank fit for idle lanes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, Tree
from .._core.numerics import sparing_launches
from .._loops import fori_loop, traced_once, while_loop
from .._records.mixture import Status
from .iteration import Figures, Limits, Rule, States, tick
from .tiling import Tiling

Advancing = Callable[[States, PyTree], States]


class Step(Protocol):
    """A hashable map whose fixed points are wanted. Points are flat vectors."""

    def load(self, inputs: PyTree, own: bool) -> PyTree:
        """Add to the shared inputs, or to a fit's own, whatever is worth keeping for many steps."""

    def counted(self, point: Array) -> Array:
        """Flag the entries of a point that are not padding."""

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


class Queue(NamedTuple):
    table: States
    lanes: States
    mine: PyTree  # what the fits in the lanes have of their own
    cursor: Annotated[Array, ""]  # in the order of the waiting fits
    ticks: Annotated[Array, ""]  # that the tile has taken


def _busy(lanes: States) -> Array:
    return lanes.named.status == Status.RUNNING


def _refilling_together(
    plan: Plan, queue: Queue, own: PyTree, order: Array, last: Array | int, advance: Advancing
) -> Queue:
    """Refill many lanes at once. This suits a GPU, where a launch costs the same for one or all."""
    width, burst, blank = plan.tiling.lanes, plan.tiling.burst, plan.tiling.capacity

    def entries(tree: Tree, places: Array, axis: int = 0) -> Tree:
        return jax.tree.map(lambda leaf: leaf.take(places, axis, mode="clip"), tree)

    def refill_and_run(queue: Queue) -> Queue:
        idle = ~_busy(queue.lanes)
        rank = jnp.cumsum(idle) if width > 64 else (np.tri(width, dtype=bool) & idle).sum(1)
        places = queue.lanes.named.place.astype(np.int32)
        places = jnp.where(idle, entries(order, queue.cursor + rank - 1), places)
        mine = jax.vmap(partial(plan.step.load, own=True), axis_size=width)(entries(own, places))
        cursor = queue.cursor + idle.sum(dtype=np.int32)
        # A refill costs about as much as a step, so wait until a quarter of the lanes are idle.
        enough = jnp.where(entries(order, cursor) < blank, width - max(1, width // 4), 0)

        def run(carry: tuple[States, Array]) -> tuple[States, Array]:
            # Two steps in a row write to each other's buffers, where one would need copies.
            lanes = fori_loop(0, burst, lambda _, now: advance(now, mine), carry[0], unroll=2)
            return lanes, carry[1] + burst

        lanes, ticks = while_loop(
            lambda carry: (_busy(carry[0]).sum() > enough) & (carry[1] < last),
            run,
            (entries(queue.table, places, 1), queue.ticks),
        )
        table = jax.tree.map(lambda whole, part: whole.at[:, places].set(part), queue.table, lanes)
        return Queue(table, lanes, None, cursor, ticks)

    def unfinished(queue: Queue) -> Array:
        waiting = entries(order, queue.cursor) < blank
        return (_busy(queue.lanes).any() | waiting) & (queue.ticks < last)

    return while_loop(unfinished, refill_and_run, queue)


def _refilling_singly(
    plan: Plan, queue: Queue, own: PyTree, order: Array, last: Array | int, advance: Advancing
) -> Queue:
    """Refill each lane as soon as its fit ends.

    This suits a CPU, which pays only for arithmetic.
    """
    width, blank = plan.tiling.lanes, plan.tiling.capacity
    loaded = traced_once(partial(plan.step.load, own=True))
    read = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    write = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)

    def entry(tree: Tree, i: Array, axis: int) -> Tree:
        return jax.tree.map(lambda leaf: read(leaf, i, axis), tree)

    def put(tree: Tree, i: Array, part: Tree, axis: int) -> Tree:
        return jax.tree.map(lambda whole, new: write(whole, new, i, axis), tree, part)

    @traced_once
    def turnover(figures: Array, cursor: Array, ticks: Array) -> tuple[Array, Array]:
        """The next waiting fit, and the first lane that is due for it.

        In place of a lane it gives `width` if the tile is to run on, and more than that if it is to
        stop.
        """
        lanes, late = Figures(*figures), ticks >= last
        following = jnp.where(late, blank, read(order, cursor))
        ended = (lanes.status != Status.RUNNING) | late
        due = ended & ((lanes.place < blank) | (following < blank))
        return following, jnp.where(due, np.arange(width, dtype=np.int32), width + ended).min()

    def swap_and_run(queue: Queue) -> Queue:
        table, lanes, mine, cursor, ticks = queue
        (following, i), cursor = turnover(lanes.figures, cursor, ticks), cursor + 1
        leaving = entry(lanes, i, 1)
        table = put(table, leaving.named.place.astype(np.int32), leaving, 1)
        mine = put(mine, i, loaded(entry(own, following, 0)), 0)
        lanes, ticks = while_loop(
            lambda now: turnover(now[0].figures, cursor, now[1])[1] == width,
            lambda now: (advance(now[0], mine), now[1] + 1),
            (put(lanes, i, entry(table, following, 1), 1), ticks),
        )
        return Queue(table, lanes, mine, cursor, ticks)

    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), own)
    shapes = jax.eval_shape(loaded, one)
    empty = jax.tree.map(lambda leaf: jnp.zeros((width, *leaf.shape), leaf.dtype), shapes)
    return while_loop(
        lambda now: turnover(now.lanes.figures, now.cursor, now.ticks)[1] < width,
        swap_and_run,
        queue._replace(mine=empty),
    )


def run_lanes(
    plan: Plan, table: States, shared: PyTree, own: PyTree, order: Array, limits: Array
) -> tuple[States, Array]:
    """Run for some ticks, and return the table and their number.

    `order` lists the running fits, and then blanks.
    """
    shared, tiling = plan.step.load(shared, own=False), plan.tiling

    def advance(lanes: States, mine: PyTree) -> States:
        step = jax.vmap(plan.step, (0, None, 0, 0))
        result = step(lanes.points[0], shared, mine, lanes.named.ticks.astype(np.int32))
        # Without the barrier, the result is worked out again for each use.
        result = lax.optimization_barrier(result)
        return tick(plan.rule, lanes, result, jax.vmap(plan.step.counted)(result[0]), limits)

    blanks = jax.tree.map(lambda whole: whole[:, -1:].repeat(tiling.lanes, 1), table)
    queue = Queue(table, blanks, None, *np.zeros(2, np.int32))
    loop = _refilling_together if tiling.accelerator else _refilling_singly
    with sparing_launches(tiling.accelerator):
        queue = loop(plan, queue, own, order, Limits(*limits).ticks, advance)
    return queue.table, queue.ticks
