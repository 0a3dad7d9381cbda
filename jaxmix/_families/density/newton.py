"""The M-step for the few parameters of a density, in each component and column."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import triangle_places
from ..._core.linalg import eigh
from ..._core.matrices import as_diagonal, diagonal_of
from ..._core.model.constraints import Masks, pooled
from ..._core.model.domain import REAL
from ..._core.newton import Slopes, elementwise_derivatives, finite_or_zero, newton_step
from ..._core.numerics import short_sum
from ..._loops import repeated_while
from .density import Density, Each

LONGEST_STEP = 2.0
# A parameter stops on its way to a boundary when a row has this little information about its log
# or logit. Any farther, and a formula of log-gammas would return rounding error.
LEAST_INFORMATION = 1e-7
# In units of each parameter's own information in a row: a slope that is as good as none, a
# curvature that is as good as flat, and the distances that are then tried.
LEVEL_SLOPE, FLAT = 1e-4, 0.01
PROBED_LENGTHS = (0.6, -0.6, 0.15, -0.15, 0.03, -0.03)


class Sums(NamedTuple):
    """Sums over the weighted rows, for each problem."""

    weight: Array
    objective: Array  # Q = sum_j w_j tau_ij log f(x_j)
    derivatives: Slopes
    squares: Each  # of the scores; none for counts

    @property
    def scores(self) -> Annotated[Array, "... k"]:
        return jnp.stack(self.derivatives.scores, -1)

    @property
    def information(self) -> Annotated[Array, "... k k"]:
        return -jnp.stack(self.derivatives.seconds, -1)[..., triangle_places(self.scores.shape[-1])]


def summed(
    density: Density,
    total: Callable[[Array], Array],
    logs: Callable[..., Array],
    free: Sequence[Array],
    weight: Array,
) -> Sums:
    """`total` weighs and sums the terms that `logs(*free)` gives."""
    found = finite_or_zero(elementwise_derivatives(logs, free))
    squares = tuple(score * score for score in found.scores if not density.domain.discrete)
    return Sums(weight, *jax.tree.map(total, (logs(*free), found, squares)))


def _limited(
    density: Density, free: Array, sums: Sums, least: float, masks: Masks | None, steps: Array
) -> Array:
    """Shorten the steps in a log or a logit, and stop them short of a boundary."""
    limited, weight = np.array([own != REAL for own in density.constraints]), sums.weight[..., None]
    longest = pooled(jnp.where(limited, abs(steps), 0).max(-1), masks, "max")
    steps /= jnp.maximum(longest[..., None] / LONGEST_STEP, 1)
    totals = sums.scores, diagonal_of(sums.information), weight
    if masks:
        totals = jax.tree.map(lambda own: jnp.where(masks.shared, own.sum(0), own), totals)
    slope, information = abs(totals[0]) / totals[2], totals[1] / totals[2]
    # Towards a boundary both fall by e for each unit, until rounding may give either sign.
    falling = limited & (information > jnp.where(steps * free > 0, -100 * least, 0))
    room = jnp.log(jnp.maximum(jnp.maximum(information, slope) / least, 1))
    return finite_or_zero(jnp.where(falling, jnp.clip(steps, -room, room), steps))


def improved(
    density: Density,
    objective: Callable[[Each], Array],
    values: Each,
    sums: Sums,
    least: float = LEAST_INFORMATION,
    jumps: tuple[Array, Each] | None = None,
    masks: Masks | None = None,
) -> Each:
    """Parameters with a higher Q, or else the same ones.

    `jumps` marks the problems that are to try given parameters in place of Newton's.
    """
    free, information = jnp.stack(density.unconstrained(values), -1), sums.information
    if sums.squares:  # a density with a kink has no curvature to go by, so the scores stand in
        squares = as_diagonal(jnp.stack(sums.squares, -1))
        information = jnp.where(abs(information) < 1e-6 * squares, squares, information)
    # A loss so small is only the sum's rounding.
    unseen = 100 * jnp.finfo(free.dtype).eps * (abs(sums.objective) + sums.weight)

    def limit(steps: Array) -> tuple[Array, Array]:
        steps = _limited(density, free, sums, least, masks, steps)
        wanted = pooled(short_sum(steps * sums.scores), masks) > 0
        if jumps:
            given = jnp.stack(density.unconstrained(jumps[1]), -1) - free
            steps, wanted = jnp.where(jumps[0][..., None], given, steps), wanted | jumps[0]
        return jnp.where(wanted[..., None], steps, 0), wanted

    def moved(steps: Array) -> Each:
        return density.constrained(jnp.unstack(free + steps, axis=-1))

    def gain(steps: Array) -> Array:
        return objective(moved(steps)) - sums.objective + unseen

    steps = newton_step(sums.scores, information, gain, limit, concave=False, masks=masks)
    return jax.tree.map(partial(jnp.where, steps.any(-1)), moved(steps), values)


def off_saddles(
    density: Density,
    objective: Callable[[Each], Array],
    before: Each,
    after: Each,
    sums: Sums,
    movable: np.ndarray | bool,
) -> Each:
    """Move the parameters off a stationary point that is no maximum.

    Newton's step went from `before` to `after`, which is kept unless a better point is found. Only
    the `movable` problems are tried.

    The skew normal's likelihood, for one, is level at a slant of zero, where it has no maximum.
    Such a point shows as a direction with little or no curvature, so both ways along it are tried.
    """
    weight = jnp.maximum(sums.weight, 1e-30)
    information = sums.information / weight[..., None, None]
    units = abs(diagonal_of(information)) ** 0.5
    units = jnp.where(units > 0, units, 1)
    curvatures, axes = eigh(finite_or_zero(information / units[..., None] / units[..., None, :]))
    level = abs(sums.scores / units).max(-1) < LEVEL_SLOPE * weight
    wanted, free = movable & level & (curvatures[..., 0] < FLAT), density.unconstrained(before)
    # A parameter on its way to a boundary has no curvature either, and must be left to stop there.
    limited = np.array([own != REAL for own in density.constraints])
    steps = axes[..., 0] / units
    steps /= jnp.maximum(abs(steps * limited).max(-1, keepdims=True), 1)
    wanted &= ((units**2 > 1e4 * LEAST_INFORMATION) | ~limited).all(-1)

    def try_next(i: int, state: tuple[Each, Array]) -> tuple[Each, Array]:
        by = jnp.asarray(PROBED_LENGTHS, steps.dtype)[i] * steps
        moved = density.constrained([u + by[..., j] for j, u in enumerate(free)])
        better = wanted & ((height := objective(moved)) > state[1])
        return jax.tree.map(partial(jnp.where, better), (moved, height), state)

    least = sums.objective + LEVEL_SLOPE**2 * weight * 1e-2
    return repeated_while(
        lambda i, _: wanted.any() & (i < len(PROBED_LENGTHS)), try_next, (after, least)
    )[0]


def half_turned(
    density: Density, objective: Callable[[Each], Array], values: Each, masks: Masks | None
) -> Each:
    """For an angle: each real parameter is moved by half a turn, where that is better.

    Rows on both sides of the circle's cut have a mean, and so a start, that faces away from them.
    Newton's steps would flatten such a component rather than turn it.
    """
    half = (density.domain.high - density.domain.low) / 2
    for j in (j for j, own in enumerate(density.constraints) if own == REAL):
        turned = (*values[:j], values[j] - jnp.copysign(half, values[j]), *values[j + 1 :])
        better = (objective(turned) > objective(values)) & (masks is None or masks.own[..., j])
        values = jax.tree.map(partial(jnp.where, better), turned, values)
    return values
