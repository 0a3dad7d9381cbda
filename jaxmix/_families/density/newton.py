"""Newton's step for the few parameters of a density, in each component and column."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.linalg import eigh
from ..._core.matrices import diagonal_of
from ..._core.newton import step_lengths
from ..._loops import repeated_while
from .density import Density, Derivatives, Each, derivatives, finite_or_zero, triangle_places
from .domain import REAL

LONGEST_STEP = 2.0
# A parameter stops on its way to a boundary when a row has this little information about its log
# or logit. Any farther, and a formula of log-gammas would return rounding error.
LEAST_INFORMATION = 1e-7
# In units of each parameter's own information in a row: a slope that is as good as none, a
# curvature that is as good as flat, and the distances that are then tried.
LEVEL_SLOPE, FLAT = 1e-4, 0.01
PROBED_LENGTHS = (0.6, -0.6, 0.15, -0.15, 0.03, -0.03)


class Sums(NamedTuple):
    """Of the weighted rows, for each problem."""

    weight: Array
    objective: Array  # Q = sum_j w_j tau_ij log f(x_j)
    derivatives: Derivatives
    squares: Each  # of the scores; none for counts


def summed(
    density: Density,
    total: Callable[[Array], Array],
    logs: Callable[..., Array],
    free: Sequence[Array],
    weight: Array,
) -> Sums:
    """`total` weighs and sums the terms that `logs(*free)` gives."""
    found = finite_or_zero(derivatives(logs, free))
    squares = tuple(score * score for score in found.scores if not density.domain.discrete)
    return Sums(weight, *jax.tree.map(total, (logs(*free), found, squares)))


def _ascent(sums: Sums) -> list[Array]:
    """-H^-1 g, by elimination with the pivots made positive, so that it always leads uphill."""
    (scores, seconds), k = sums.derivatives, len(sums.derivatives.scores)
    pairs = combinations_with_replacement(range(k), 2)
    matrix, right = {pair: -h for pair, h in zip(pairs, seconds, strict=True)}, list(scores)
    for j, square in enumerate(sums.squares):  # a density with a kink has no curvature to go by
        matrix[j, j] = jnp.where(abs(matrix[j, j]) < 1e-6 * square, square, matrix[j, j])
    least = [1e-13 * abs(matrix[j, j]) + jnp.finfo(right[j].dtype).tiny for j in range(k)]
    for j in range(k):
        matrix[j, j] = jnp.maximum(abs(matrix[j, j]), least[j])
        for r in range(j + 1, k):
            ratio = matrix[j, r] / matrix[j, j]
            right[r] -= ratio * right[j]
            matrix |= {(r, s): matrix[r, s] - ratio * matrix[j, s] for s in range(r, k)}
    for j in reversed(range(k)):
        right[j] = (right[j] - sum(matrix[j, s] * right[s] for s in range(j + 1, k))) / matrix[j, j]
    return right


def _direction(density: Density, free: Sequence[Array], sums: Sums, least: float) -> Each:
    """Within the limits on a step in a log or a logit."""
    steps, k = _ascent(sums), len(density.constraints)
    limited = [j for j in range(k) if density.constraints[j] != REAL]
    longest = jnp.stack([abs(steps[j]) for j in limited] or [0 * steps[0]]).max(0)
    steps = [step / jnp.maximum(longest / LONGEST_STEP, 1) for step in steps]
    for j in limited:
        slope = abs(sums.derivatives.scores[j]) / sums.weight
        information = -sums.derivatives.seconds[j * k - j * (j - 1) // 2] / sums.weight
        # Towards a boundary both fall by e for each unit, until rounding may give either sign.
        falling = information > jnp.where(steps[j] * free[j] > 0, -100 * least, 0)
        room = jnp.log(jnp.maximum(jnp.maximum(information, slope) / least, 1))
        room = jnp.where(falling, room, jnp.inf)
        steps[j] = jnp.clip(steps[j], -room, room)
    return finite_or_zero(tuple(steps))


def newton_step(
    density: Density,
    objective: Callable[[Each], Array],
    values: Each,
    sums: Sums,
    least: float = LEAST_INFORMATION,
    jumps: tuple[Array, Each] | None = None,
) -> Each:
    """Parameters with a higher Q, or else the same. The step is quartered until it gains.

    `jumps` marks the problems that are to try given parameters in place of Newton's.
    """
    free = density.unconstrained(values)
    steps = _direction(density, free, sums, least)
    slope = sum(map(jnp.multiply, sums.derivatives.scores, steps), jnp.zeros_like(steps[0]))
    wanted, slope = slope > 0, jnp.maximum(slope, 0)
    if jumps:
        given = tuple(map(jnp.subtract, density.unconstrained(jumps[1]), free))
        steps, slope = jax.tree.map(
            partial(jnp.where, jumps[0]), (given, 0 * slope), (steps, slope)
        )
        wanted |= jumps[0]
    # A loss so small is only the sum's rounding.
    unseen = 100 * jnp.finfo(slope.dtype).eps * (abs(sums.objective) + sums.weight)

    def moved(length: Array) -> Each:
        return density.constrained([u + length * step for u, step in zip(free, steps, strict=True)])

    length = step_lengths(lambda by: objective(moved(by)) - sums.objective + unseen, slope, wanted)
    return jax.tree.map(partial(jnp.where, wanted & (length > 0)), moved(length), values)


def off_saddles(
    density: Density, objective: Callable[[Each], Array], before: Each, after: Each, sums: Sums
) -> Each:
    """Move the parameters off a stationary point that is no maximum.

    Newton's step went from `before` to `after`, which is kept unless a better point is found.

    The skew normal's likelihood, for one, is level at a slant of zero, where it has no maximum.
    Such a point shows as a direction with little or no curvature, so both ways along it are tried.
    """
    (scores, seconds), places = sums.derivatives, triangle_places(len(before))
    weight = jnp.maximum(sums.weight, 1e-30)
    information = -jnp.stack(seconds, -1)[..., places] / weight[..., None, None]
    units = abs(diagonal_of(information)) ** 0.5
    units = jnp.where(units > 0, units, 1)
    curvatures, axes = eigh(finite_or_zero(information / units[..., None] / units[..., None, :]))
    level = abs(jnp.stack(scores, -1) / units).max(-1) < LEVEL_SLOPE * weight
    wanted, free = level & (curvatures[..., 0] < FLAT), density.unconstrained(before)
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


def half_turned(density: Density, objective: Callable[[Each], Array], values: Each) -> Each:
    """For an angle: each real parameter is moved by half a turn, where that is better.

    Rows on both sides of the circle's cut have a mean, and so a start, that faces away from them.
    Newton's steps would flatten such a component rather than turn it.
    """
    half = (density.domain.high - density.domain.low) / 2
    for j in (j for j, own in enumerate(density.constraints) if own == REAL):
        turned = (*values[:j], values[j] - jnp.copysign(half, values[j]), *values[j + 1 :])
        better = objective(turned) > objective(values)
        values = jax.tree.map(partial(jnp.where, better), turned, values)
    return values
