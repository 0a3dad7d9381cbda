"""Give one large fit every CPU core, by splitting the rows of each step between threads.

XLA runs a loop over cache-sized chunks on one core, and larger chunks lose more than its own
threads gain. A step here takes milliseconds, so returning to the host after each costs little.
"""

from collections.abc import Callable
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree
from .._records.mixture import Status
from . import workers
from .devices import local_devices, sharing_count
from .iteration import Lane, begin, tick
from .lanes import Outcome, Plan, Stopping
from .programs import numerical_scope, program
from .tiling import current_device

LEAST_SECONDS = 0.005


@program(n_static=1)
def _read(plan: Plan, point: Array, shared: PyTree, span: tuple[Array, Array]) -> PyTree:
    return plan.step.read(point, shared, span)


@program(n_static=1)
def _conclude(
    plan: Plan, lane: Lane, shared: PyTree, parts: list[PyTree], tol: Array, max_iter: Array
) -> Lane:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
    return tick(plan.rule, lane, plan.step.conclude(lane.point, shared, stacked), tol, max_iter)


def suits_all_cores(plan: Plan, n_fits: int, seconds_per_step: float) -> bool:
    """Whether the fits are too few to keep the cores busy, and each is worth splitting."""
    one_cpu = (
        current_device().platform == "cpu" and sharing_count() == 1 and jax.process_count() == 1
    )
    large = plan.tiling.chunk is not None and seconds_per_step > LEAST_SECONDS
    return one_cpu and large and n_fits < 2 * workers.width() and workers.width() > 1


def solve_on_all_cores(
    plan: Plan,
    starts: np.ndarray,
    shared: PyTree,
    rows: int,
    stopping: Stopping,
    on_done: Callable[[int], object],
) -> Outcome:
    """Run the fits one after another on shared data."""
    assert plan.tiling.chunk is not None
    edges = np.linspace(0, rows // plan.tiling.chunk, workers.width() + 1).astype(np.int32)
    spans = list(pairwise(edges))
    limits = starts.dtype.type(stopping.tol), np.int32(stopping.max_iter)
    with numerical_scope(), jax.default_device(local_devices()[0]):
        shared = jax.device_put(shared, may_alias=True)

    def advanced(lane: Lane) -> Lane:
        parts = workers.spread(
            lambda span: jax.device_get(_read(plan, lane.point, shared, span)), spans
        )
        return workers.interruptibly(
            lambda: jax.device_get(_conclude(plan, lane, shared, parts, *limits))
        )

    reports = []
    for start in starts:
        lane = begin(start)
        while lane.status == Status.RUNNING:
            lane = advanced(lane)
        reports.append((lane.kept, lane.objective, lane.ticks - 1, lane.status))
        on_done(1)
    return Outcome(*map(np.stack, zip(*reports, strict=True)))
