"""One fit's way to convergence, as a state machine that calls the step once a tick.

With one call, lanes in different phases share a program, and the step is compiled only once.
Acceleration is SQUAREM (Varadhan and Roland 2008): two plain steps, a leap along them, and a step
to land. The landing is kept only if it is no worse than the point before the leap. A leap itself
is never returned, so a result obeys whatever constraint the step imposes.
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


class Figures(NamedTuple, Generic[Tensor]):
    """One number of each kind for each fit."""

    place: Tensor  # in its block
    cutoff: Tensor  # the objective below which its end is of no interest, or -inf
    objective: Tensor  # at the point that is kept
    reach: Tensor  # the longest leap allowed
    phase: Tensor
    ticks: Tensor
    status: Tensor


class States(NamedTuple, Generic[Tensor]):
    """The states of some fits. They are two arrays, since each one more costs several kernels."""

    # The next to evaluate, the last accepted, and the plain step from that one.
    points: Annotated[Tensor, "3 fits size"]
    figures: Annotated[Tensor, "7 fits"]  # see `Figures`

    @property
    def named(self) -> Figures[Tensor]:
        return Figures(*self.figures)


class Limits(NamedTuple):
    """A program takes them as one array."""

    tol: Array | float
    max_iter: Array | int  # steps of a fit
    ticks: Array | int  # of a call


class Outcome(NamedTuple):
    points: Annotated[np.ndarray, "fits size"]
    objective: Annotated[np.ndarray, "fits"]
    n_iter: Annotated[np.ndarray, "fits"]
    status: Annotated[np.ndarray, "fits"]


def begun(points: np.ndarray, cutoffs: np.ndarray, count: int) -> States:
    """At the given starts. Any further fits, up to `count`, are blank and have ended."""
    fits = States(
        np.zeros((3, count, points.shape[1]), points.dtype),
        np.zeros((len(Figures._fields), count), points.dtype),
    )
    figures, given = fits.named, slice(len(points))
    figures.place[:], figures.status[len(points) :] = np.arange(count), Status.CONVERGED
    fits.points[:, given], figures.cutoff[given] = points, cutoffs
    figures.objective[given], figures.reach[given] = -np.inf, FIRST_REACH
    return fits


def outcome_of(fits: States, count: int) -> Outcome:
    points, figures = (np.asarray(each)[:, :count] for each in fits)
    ended = Figures(*figures)
    n_iter, status = (each.astype(np.int32) for each in (ended.ticks - 1, ended.status))
    return Outcome(points[1], ended.objective, n_iter, status)


def _stacked(rows: Sequence[Array]) -> Array:
    """By selection, which vectorises and is one kernel, where a concatenation is neither."""
    index = lax.broadcasted_iota(np.int32, (len(rows), *rows[0].shape), 0)
    return lax.select_n(index, *(lax.broadcast(row, (len(rows),)) for row in rows))


def _squares(counted: Array, *vectors: Array) -> list[Array]:
    """Their squared lengths, in one kernel."""
    zeros = (np.zeros((), vectors[0].dtype),) * len(vectors)
    squares = tuple(lax.select(counted, each * each, jnp.zeros_like(each)) for each in vectors)
    return lax.reduce(squares, zeros, lambda a, b: tuple(map(lax.add, a, b)), (1,))


@partial(traced_once, n_static=1)
def tick(
    rule: Rule, fits: States, result: tuple[Array, Array, Array], counted: Array, limits: Array
) -> States:
    """Advance the fits, given the step's (next point, objective, status) at their first points.

    A leap is measured by the `counted` entries alone, so that padding does not change the path.
    """
    (following, objective, trouble), (tol, max_iter, _) = result, Limits(*limits)
    (point, kept, fallback), (place, cutoff, best, reach, phase, ticks, status) = fits
    running, sound = status == Status.RUNNING, trouble == Status.RUNNING
    gain, plain = objective - best, (phase == FIRST) | (phase == SECOND)
    failed = ~sound & (plain | (phase == START))
    accepted = sound & plain
    converged = accepted & ((jnp.abs(gain) if rule is Rule.SETTLE else gain) <= tol)
    if rule is Rule.BOLD:
        converged &= gain >= -jnp.maximum(tol, ROUNDING_LOSS)
    hopeless = accepted & (objective + STEPS_OF_GRACE * jnp.abs(gain) < cutoff)
    onward, next_phase = following, jnp.full_like(phase, FIRST)

    def chosen(which: Array, one: Array, other: Array) -> Array:
        return jnp.where(which[:, None], one, other)

    if rule is Rule.WANDER:
        # After a draw that fails, go back to the last sound point and draw again.
        fallback = chosen(sound, point, fallback)
        onward = chosen(sound, following, fallback)
        accepted, converged = accepted & (gain > 0), jnp.zeros_like(converged)
        exhausted = (ticks >= max_iter) & ~accepted & (best == -jnp.inf)
        failed = (~sound & (phase == START)) | exhausted
        trouble = jnp.where(sound, Status.COLLAPSED, trouble)
    elif rule in (Rule.ACCELERATED, Rule.BOLD):
        landed = (phase == LANDING) & sound & (gain >= 0)
        retreat = ((phase == LANDING) & ~landed) | ((phase == LEAP) & ~sound)
        accepted = accepted | landed
        first = point - kept
        bend = following - point - first
        pace, curve, size = _squares(counted, first, bend, following)
        ratio, trusted = jnp.sqrt(pace / curve), TRUSTED_MOVE * jnp.sqrt(size / pace)
        length = jnp.minimum(jnp.minimum(ratio, trusted), reach)
        length = jnp.where(length > 1, length, 1)[:, None]
        leaping = (phase == SECOND) & (gain < SETTLED_GAIN)
        leap = kept + 2 * length * first + length**2 * bend
        onward = chosen(retreat, fallback, chosen(leaping, leap, following))
        fallback = chosen(leaping, following, fallback)
        reach = jnp.where(leaping & (ratio >= reach), 4 * reach, reach)
        reach = jnp.where(retreat, jnp.maximum(reach / 8, 2), reach)
        again = (phase == LANDING) | ((phase == SECOND) & ~leaping)
        next_phase = jnp.where(retreat, FIRST, jnp.where(again, SECOND, phase + 1))

    limited = jnp.where((ticks >= max_iter) | hopeless, Status.ITERATION_LIMIT, Status.RUNNING)
    ending = jnp.where(failed, trouble, jnp.where(converged, Status.CONVERGED, limited))
    # A finished fit keeps ticking with its neighbours; only what it reports is frozen.
    accepted, status = accepted & running, jnp.where(running, ending.astype(status.dtype), status)
    best = jnp.where(accepted, objective, best)
    return States(
        _stacked([onward, chosen(accepted, point, kept), fallback]),
        _stacked(Figures(place, cutoff, best, reach, next_phase, ticks + running, status)),
    )
