"""Newton's step, which is the M-step of whatever has no closed one, on many small problems at once.

One step of it is the EM gradient algorithm of Lange (1995). That has EM's local rate of
convergence, and its line search keeps EM's ascent.
"""

from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import Tree
from .._loops import while_loop
from .linalg import inverse_and_log_det, positive_inverse
from .matrices import identity_like
from .numerics import short_sum

MOST_TRIES, SUFFICIENT_GAIN = 14, 0.05
# The curvature of a logit or a log-linear model changes by at most exp(d) when its linear predictor
# moves by d (Bach 2010). So a Newton step that moves no row by 1.79 is sure to gain.
SAFE_MOVE, LONGEST_MOVE = 1.5, 1e4


# Takes Newton's steps, and gives the steps to try and which of them need a line search.
Limit = Callable[[Array], tuple[Array, Array]]


def finite_or_zero(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(abs(leaf) < jnp.inf, leaf, 0), tree)


def damped(information: Annotated[Array, "... k k"], rows: Annotated[Array, "..."]) -> Array:
    """Add a little to the diagonal. That moves no maximum, but holds an undetermined coefficient
    still.
    """
    eps = jnp.finfo(information.dtype).eps
    return information + (eps**0.65 * rows + eps**2)[..., None, None] * identity_like(information)


def newton_step(
    scores: Annotated[Array, "... k"],
    information: Annotated[Array, "... k k"],
    gain: Callable[[Array], Array],
    limit: Limit,
    concave: bool = True,
) -> Annotated[Array, "... k"]:
    """For each problem, a step in the direction H^-1 g that gains; or failing that, no step.

    `gain(steps)` is the rise of each objective. A step is quartered until it gains enough. Unless
    the problems are `concave`, H is first made positive definite, so that the step leads uphill.
    """
    inverse = inverse_and_log_det(information)[0] if concave else positive_inverse(information)
    steps, doubtful = limit(short_sum(inverse * scores[..., None, :]))
    steps = finite_or_zero(steps)
    slopes = jnp.maximum(short_sum(steps * scores), 0)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lengths, pending, tries = state
        pending &= ~(gain(lengths[..., None] * steps) >= SUFFICIENT_GAIN * lengths * slopes)
        return jnp.where(pending, lengths / 4, lengths), pending, tries + 1

    first = jnp.ones_like(slopes), doubtful, jnp.zeros((), int)
    lengths, pending, _ = while_loop(lambda s: s[1].any() & (s[2] < MOST_TRIES), attempt, first)
    return jnp.where(pending, 0, lengths)[..., None] * steps


def limited_by_move(move: Callable[[Array], Array]) -> Limit:
    """For a logit or a log-linear model. `move(steps)` is the most that any row moves."""

    def limit(steps: Array) -> tuple[Array, Array]:
        moves = move(steps)
        return steps / jnp.maximum(moves / LONGEST_MOVE, 1)[..., None], moves > SAFE_MOVE

    return limit
