"""One fit's way to convergence, as a state machine that calls the step once for each tick.

Because there is a single call, fits in different phases share a program, and the step is compiled
only once. Acceleration is SQUAREM (Varadhan and Roland 2008): two plain steps, an extrapolation
along them, and one more step to stabilise it. The result is kept only if it is no worse than the
point before the extrapolation. An extrapolated point is never returned itself, so every result
obeys whatever constraints the step imposes.
"""

from collections.abc import Sequence
from enum import Enum
from functools import partial
from typing import Annotated, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Tensor
from .._loops import traced_once
from .._records.mixture import Status

# The phases of a fit. A start may lie outside the model, so its objective is compared with nothing.
START, FIRST, SECOND, EXTRAPOLATED, STABILISED = range(5)
FIRST_STEP_LIMIT = 4.0
# While steps gain more than this the path is still curved, and an extrapolation could end near
# another maximum.
SETTLED_GAIN = 3e-4
# The same can happen on a plateau, unless the move is at most this share of the point's own size.
TRUSTED_MOVE = 0.01
ROUNDING_LOSS = 1e-9
# A fit gives up when this many more steps like its last would leave it below its cutoff.
LOOKAHEAD_STEPS = 25


class Rule(Enum):
    ACCELERATED = "accelerated"
    # For a step that may overshoot. A real loss does not stop it.
    ACCELERATED_NONMONOTONE = "accelerated nonmonotone"
    MONOTONE = "monotone"  # stop when a step gains no more than the tolerance
    NONMONOTONE = "nonmonotone"  # stop when the change either way is within the tolerance
    STOCHASTIC = "stochastic"  # run to the limit and keep the best point


class Figures(NamedTuple, Generic[Tensor]):
    """The scalars of a fit's state. Each field has an entry for every fit."""

    place: Tensor  # the fit's number within its block
    cutoff: Tensor  # the objective below which its end is of no interest, or -inf
    objective: Tensor  # at the point that is kept
    step_limit: Tensor  # the longest extrapolation allowed, in plain steps
    phase: Tensor
    ticks: Tensor
    status: Tensor


class States(NamedTuple, Generic[Tensor]):
    """The states of some fits, held as two arrays since each further array costs
    several kernels.
    """

    # The point to evaluate next, the last one that was accepted, and the plain step from that one.
    points: Annotated[Tensor, "3 fits size"]
    figures: Annotated[Tensor, "7 fits"]  # see `Figures`

    @property
    def named(self) -> Figures[Tensor]:
        return Figures(*self.figures)


class Limits(NamedTuple):
    """When to stop. A program takes these as one array."""

    tol: Array | float
    max_iter: Array | int  # steps of a fit
    ticks: Array | int  # of a call


class Outcome(NamedTuple):
    points: Annotated[np.ndarray, "fits size"]
    objective: Annotated[np.ndarray, "fits"]
    n_iter: Annotated[np.ndarray, "fits"]
    status: Annotated[np.ndarray, "fits"]


def initial_states(points: np.ndarray, cutoffs: np.ndarray, count: int) -> States:
    """The states of fits at their starts. Any further fits, up to `count`, are blank and have
    ended.
    """
    fits = States(
        np.zeros((3, count, points.shape[1]), points.dtype),
        np.zeros((len(Figures._fields), count), points.dtype),
    )
    figures, given = fits.named, slice(len(points))
    figures.place[:], figures.status[len(points) :] = np.arange(count), Status.CONVERGED
    fits.points[:, given], figures.cutoff[given] = points, cutoffs
    figures.objective[given], figures.step_limit[given] = -np.inf, FIRST_STEP_LIMIT
    return fits


def outcome_of(fits: States, count: int) -> Outcome:
    points, figures = (np.asarray(each)[:, :count] for each in fits)
    ended = Figures(*figures)
    n_iter, status = (each.astype(np.int32) for each in (ended.ticks - 1, ended.status))
    return Outcome(points[1], ended.objective, n_iter, status)


def _stacked(rows: Sequence[Array]) -> Array:
    """Stack arrays by selection, which vectorises and is one kernel. A concatenation is neither."""
    index = lax.broadcasted_iota(np.int32, (len(rows), *rows[0].shape), 0)
    return lax.select_n(index, *(lax.broadcast(row, (len(rows),)) for row in rows))


def _squares(counted: Array, *vectors: Array) -> list[Array]:
    """The squared lengths of some vectors, in one kernel."""
    zeros = (np.zeros((), vectors[0].dtype),) * len(vectors)
    squares = tuple(lax.select(counted, each * each, jnp.zeros_like(each)) for each in vectors)
    return lax.reduce(squares, zeros, lambda a, b: tuple(map(lax.add, a, b)), (1,))


@partial(traced_once, n_static=1)
def tick(
    rule: Rule, fits: States, result: tuple[Array, Array, Array], counted: Array, limits: Array
) -> States:
    """Advance the fits, given the step's (next point, objective, status) at their current points.

    An extrapolation is measured by the `counted` entries alone, so padding does not change the
    path.
    """
    (following, objective, step_status), (tol, max_iter, _) = result, Limits(*limits)
    (point, kept, fallback), (place, cutoff, best, step_limit, phase, ticks, status) = fits
    running, succeeded = status == Status.RUNNING, step_status == Status.RUNNING
    gain, plain = objective - best, (phase == FIRST) | (phase == SECOND)
    failed = ~succeeded & (plain | (phase == START))
    accepted = succeeded & plain
    converged = accepted & ((jnp.abs(gain) if rule is Rule.NONMONOTONE else gain) <= tol)
    if rule is Rule.ACCELERATED_NONMONOTONE:
        converged &= gain >= -jnp.maximum(tol, ROUNDING_LOSS)
    hopeless = accepted & (objective + LOOKAHEAD_STEPS * jnp.abs(gain) < cutoff)
    next_point, next_phase = following, jnp.full_like(phase, FIRST)

    def chosen(which: Array, one: Array, other: Array) -> Array:
        return jnp.where(which[:, None], one, other)

    if rule is Rule.STOCHASTIC:
        # After a draw that fails, go back to the last sound point and draw again.
        fallback = chosen(succeeded, point, fallback)
        next_point = chosen(succeeded, following, fallback)
        accepted, converged = accepted & (gain > 0), jnp.zeros_like(converged)
        exhausted = (ticks >= max_iter) & ~accepted & (best == -jnp.inf)
        failed = (~succeeded & (phase == START)) | exhausted
        step_status = jnp.where(succeeded, Status.COLLAPSED, step_status)
    elif rule in (Rule.ACCELERATED, Rule.ACCELERATED_NONMONOTONE):
        stabilised = (phase == STABILISED) & succeeded & (gain >= 0)
        rejected = ((phase == STABILISED) & ~stabilised) | ((phase == EXTRAPOLATED) & ~succeeded)
        accepted = accepted | stabilised
        first = point - kept
        second = following - point - first
        first_squared, second_squared, size = _squares(counted, first, second, following)
        ratio, trusted = (
            jnp.sqrt(first_squared / second_squared),
            TRUSTED_MOVE * jnp.sqrt(size / first_squared),
        )
        length = jnp.minimum(jnp.minimum(ratio, trusted), step_limit)
        length = jnp.where(length > 1, length, 1)[:, None]
        extrapolating = (phase == SECOND) & (gain < SETTLED_GAIN)
        extrapolated = kept + 2 * length * first + length**2 * second
        next_point = chosen(rejected, fallback, chosen(extrapolating, extrapolated, following))
        fallback = chosen(extrapolating, following, fallback)
        step_limit = jnp.where(extrapolating & (ratio >= step_limit), 4 * step_limit, step_limit)
        step_limit = jnp.where(rejected, jnp.maximum(step_limit / 8, 2), step_limit)
        again = (phase == STABILISED) | ((phase == SECOND) & ~extrapolating)
        next_phase = jnp.where(rejected, FIRST, jnp.where(again, SECOND, phase + 1))

    limited = jnp.where((ticks >= max_iter) | hopeless, Status.ITERATION_LIMIT, Status.RUNNING)
    ending = jnp.where(failed, step_status, jnp.where(converged, Status.CONVERGED, limited))
    # A finished fit goes on being stepped with its neighbours. Only what it reports is frozen.
    accepted, status = accepted & running, jnp.where(running, ending.astype(status.dtype), status)
    best = jnp.where(accepted, objective, best)
    return States(
        _stacked([next_point, chosen(accepted, point, kept), fallback]),
        _stacked(Figures(place, cutoff, best, step_limit, next_phase, ticks + running, status)),
    )
