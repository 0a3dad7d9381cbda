"""Newton's method as an M-step, on many small problems at once.

One step of it is the EM gradient algorithm of Lange (1995). That has EM's local rate of
convergence, and its line search keeps EM's ascent.
"""

from collections.abc import Callable
from typing import Annotated

import jax.numpy as jnp
from jax import Array

from .._loops import while_loop
from .linalg import inverse_and_log_det
from .matrices import identity_like

MOST_TRIES, SUFFICIENT_GAIN = 14, 0.05
# The curvature of a logit or a log-linear model changes by at most exp(d) when its linear predictor
# moves by d (Bach 2010). So a Newton step that moves no row by 1.79 is sure to gain.
SAFE_MOVE, LONGEST_MOVE = 1.5, 1e4


def step_lengths(gain: Callable[[Array], Array], slope: Array, pending: Array) -> Array:
    """1, or where `pending` the first of 1, 1/4, 1/16... that gains enough; and failing that 0."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, pending, tries = state
        pending &= ~(gain(length) >= SUFFICIENT_GAIN * length * slope)
        return jnp.where(pending, length / 4, length), pending, tries + 1

    first = jnp.ones_like(slope), pending, jnp.zeros((), int)
    length, pending, _ = while_loop(lambda s: s[1].any() & (s[2] < MOST_TRIES), attempt, first)
    return jnp.where(pending, 0, length)


def damped_inverse(
    information: Annotated[Array, "... k k"], rows: Annotated[Array, "..."]
) -> Array:
    """The damping moves no maximum. It stops a coefficient that the rows do not determine."""
    eps = jnp.finfo(information.dtype).eps
    damping = (eps**0.65 * rows + eps**2)[..., None, None] * identity_like(information)
    return inverse_and_log_det(information + damping)[0]


def linear_ascent(
    step: Array, slope: Array, move: Array, gain: Callable[[Array], Array]
) -> Annotated[Array, "... a b"]:
    """As much of a Newton step as gains, given the most that it would `move` a linear predictor."""
    each = (..., *[None] * (step.ndim - slope.ndim))
    cut = 1 / jnp.maximum(move / LONGEST_MOVE, 1)
    step = jnp.nan_to_num(step * cut[each], nan=0, posinf=0, neginf=0)
    lengths = step_lengths(lambda length: gain(length[each] * step), slope * cut, move > SAFE_MOVE)
    return lengths[each] * step
