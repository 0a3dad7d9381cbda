"""One fit's way to convergence, as a state machine that calls the step once a tick.

With one call, lanes in different phases share a program, and the step is compiled only once.
Acceleration is SQUAREM (Varadhan and Roland 2008): two plain steps, a leap along them, and a step
to land. The landing is kept only if it is no worse than the point before the leap. A leap itself
is never returned, so a result obeys whatever constraint the step imposes.
"""

from enum import Enum
from typing import Annotated, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor
from .._records.mixture import Status

# A start may lie outside the model, so its objective is compared with nothing.
START, FIRST, SECOND, LEAP, LANDING = range(5)
FIRST_REACH = 4.0
# While steps gain more than this the path still bends, and a leap can land under another maximum.
SETTLED_GAIN = 3e-4
# So can a leap from a plateau, unless it is short beside the size of the point itself.
TRUSTED_MOVE = 0.01
ROUNDING_LOSS = 1e-9
# A fit gives up when this many more steps like its last would leave it below its cutoff.
STEPS_OF_GRACE = 25


class Rule(Enum):
    ACCELERATED = "accelerated"
    BOLD = "bold"  # accelerated, for a step that may overshoot: a real loss does not stop it
    MONOTONE = "monotone"  # stop when a step gains no more than the tolerance
    SETTLE = "settle"  # for a step that may lose: stop when the change is within the tolerance
    WANDER = "wander"  # for a random step: run to the limit and keep the best point


class Start(NamedTuple, Generic[Tensor]):
    point: Annotated[Tensor, "size"]
    cutoff: Annotated[Tensor, ""]  # the objective below which its end is of no interest, or -inf


class Lane(NamedTuple, Generic[Tensor]):
    point: Annotated[Tensor, "size"]  # to evaluate next
    kept: Annotated[Tensor, "size"]  # the last accepted point
    fallback: Annotated[Tensor, "size"]  # the plain step from `kept`
    cutoff: Annotated[Tensor, ""]
    objective: Annotated[Tensor, ""]  # at `kept`
    reach: Annotated[Tensor, ""]  # the longest leap allowed
    phase: Annotated[Tensor, ""]
    ticks: Annotated[Tensor, ""]
    status: Annotated[Tensor, ""]


def begin(start: Start) -> Lane:
    point, cutoff = start
    floats = np.array([-np.inf, FIRST_REACH], point.dtype)
    return Lane(
        point, point, point, cutoff, *floats, *np.array([START, 0, Status.RUNNING], np.int32)
    )


def tick(
    rule: Rule, lane: Lane, result: tuple[Array, Array, Array], tol: Array, max_iter: Array
) -> Lane:
    """Advance a lane, given the step's (next point, objective, status) at `lane.point`."""
    following, objective, trouble = result
    running, sound = lane.status == Status.RUNNING, trouble == Status.RUNNING
    gain = objective - lane.objective
    phase, reach, fallback = lane.phase, lane.reach, lane.fallback
    plain = (phase == FIRST) | (phase == SECOND)
    failed = ~sound & (plain | (phase == START))
    accepted = sound & plain
    converged = accepted & ((jnp.abs(gain) if rule is Rule.SETTLE else gain) <= tol)
    if rule is Rule.BOLD:
        converged &= gain >= -jnp.maximum(tol, ROUNDING_LOSS)
    hopeless = accepted & (objective + STEPS_OF_GRACE * jnp.abs(gain) < lane.cutoff)
    point, next_phase = following, jnp.full_like(phase, FIRST)

    if rule is Rule.WANDER:
        # After a draw that fails, go back to the last sound point and draw again.
        point = fallback = jnp.where(sound, lane.point, fallback)
        point = jnp.where(sound, following, point)
        accepted, converged = accepted & (gain > 0), jnp.zeros_like(converged)
        exhausted = (lane.ticks >= max_iter) & ~accepted & (lane.objective == -jnp.inf)
        failed = (~sound & (phase == START)) | exhausted
        trouble = jnp.where(sound, Status.COLLAPSED, trouble)
    elif rule in (Rule.ACCELERATED, Rule.BOLD):
        landed = (phase == LANDING) & sound & (gain >= 0)
        retreat = ((phase == LANDING) & ~landed) | ((phase == LEAP) & ~sound)
        accepted = accepted | landed
        first = lane.point - lane.kept
        bend = following - lane.point - first
        pace = (first**2).sum()
        ratio = jnp.sqrt(pace / (bend**2).sum())
        trusted = TRUSTED_MOVE * jnp.sqrt((following**2).sum() / pace)
        length = jnp.minimum(jnp.minimum(ratio, trusted), reach)
        length = jnp.where(length > 1, length, 1)
        leaping = (phase == SECOND) & (gain < SETTLED_GAIN)
        leap = lane.kept + 2 * length * first + length**2 * bend
        point = jnp.where(retreat, fallback, jnp.where(leaping, leap, following))
        fallback = jnp.where(leaping, following, fallback)
        reach = jnp.where(leaping & (ratio >= reach), 4 * reach, reach)
        reach = jnp.where(retreat, jnp.maximum(reach / 8, 2), reach)
        again = (phase == LANDING) | ((phase == SECOND) & ~leaping)
        next_phase = jnp.where(retreat, FIRST, jnp.where(again, SECOND, phase + 1))

    limited = jnp.where((lane.ticks >= max_iter) | hopeless, Status.ITERATION_LIMIT, Status.RUNNING)
    status = jnp.where(failed, trouble, jnp.where(converged, Status.CONVERGED, limited))
    accepted = accepted & running
    # A finished lane keeps ticking with its neighbours; only what it reports is frozen.
    return Lane(
        point,
        jnp.where(accepted, lane.point, lane.kept),
        fallback,
        lane.cutoff,
        jnp.where(accepted, objective, lane.objective),
        reach,
        next_phase,
        lane.ticks + running,
        jnp.where(running, status, lane.status).astype(jnp.int32),
    )
