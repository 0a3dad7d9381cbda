"""Give one large fit every CPU core of every process, by splitting the rows of each step.

XLA runs a loop over cache-sized chunks on one core, and larger chunks lose more than its own
threads gain. A step here takes milliseconds, so returning to the host after each costs little.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain, pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, concatenate, pick
from .._records.mixture import Status
from . import workers
from .devices import cores, local_devices, on_gpu
from .distributed.processes import from_everyone, from_the_first
from .iteration import Limits, Outcome, States, initial_states, outcome_of, tick
from .lanes import Plan
from .programs import level_for, numerical_scope, program
from .transfers import placed

LEAST_SECONDS = 0.005


@program(n_static=1)
def _read(plan: Plan, point: Array, shared: PyTree, span: tuple[Array, Array]) -> PyTree:
    # The fit is run as a tile of one lane. Without that axis, XLA's code for many components takes
    # twice as long.
    return pick(jax.vmap(plan.step.read, (0, None, None))(point[None], shared, span), 0)


@program(n_static=1)
def _conclude(
    plan: Plan, fit: States, shared: PyTree, parts: list[PyTree], limits: Array
) -> States:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
    result = plan.step.conclude(fit.points[0, 0], shared, stacked)
    return tick(plan.rule, fit, *pick((result, plan.step.counted(result[0])), None), limits)


def cpus_alone() -> bool:
    """Whether each process has one device, a CPU, of which XLA's sharding would use one core."""
    return not on_gpu() and len(local_devices()) == 1


def suits_all_cores(plan: Plan, n_fits: int, seconds_per_step: float) -> bool:
    """Whether the fits are too few to keep the cores busy, and each is worth splitting."""
    large = plan.tiling.chunk is not None and seconds_per_step > LEAST_SECONDS
    return cpus_alone() and large and n_fits < 2 * workers.width() and workers.width() > 1


def solve_on_all_cores(
    plan: Plan,
    starts: np.ndarray,
    cutoffs: np.ndarray,
    shared: PyTree,
    rows: int,
    stopping: tuple[float, int],
    on_done: Callable[[int], object],
    is_sharded: bool = False,
) -> Outcome:
    """Run the fits one after another.

    If `is_sharded`, each process holds its own share of the rows.
    """
    chunks = rows // (plan.tiling.chunk or rows)
    width = workers.width() if not is_sharded else cores() if cpus_alone() else 1
    spans = list(pairwise(np.linspace(0, chunks, min(width, chunks) + 1).astype(np.int32)))
    limits = np.array(Limits(*stopping, 1), starts.dtype)
    device, level = local_devices()[0], level_for(rows)
    with numerical_scope(), jax.default_device(device):
        shared = placed(shared, starts.dtype)

    def advanced(fit: States) -> States:
        def read(span: tuple[np.int32, np.int32]) -> PyTree:
            with jax.default_device(device):
                return jax.device_get(_read(plan, fit.points[0, 0], shared, span, level=level))

        if is_sharded:
            parts = list(chain(*from_everyone(partial(workers.locally, read, spans))))
        else:
            parts = workers.spread(read, spans)
        concluded = partial(_conclude, plan, fit, shared, parts, limits)
        return from_the_first(lambda: workers.interruptibly(lambda: jax.device_get(concluded())))

    outcomes = []
    for start, cutoff in zip(starts, cutoffs, strict=True):
        fit = initial_states(start[None], cutoff, 1)
        while fit.named.status == Status.RUNNING:
            fit = advanced(fit)
        outcomes.append(outcome_of(fit, 1))
        on_done(1)
    return concatenate(outcomes)
