"""Newton's step, which is the M-step of whatever has no closed one, on many small problems at once.

One step of it is the EM gradient algorithm of Lange (1995). That has EM's local rate of
convergence, and its line search keeps EM's ascent.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tree
from .._loops import while_loop
from .linalg import inverse_and_log_det, positive_inverse
from .matrices import identity_like
from .model.constraints import Masks, pooled
from .numerics import matmul, short_sum

MOST_TRIES, SUFFICIENT_GAIN = 14, 0.05
# The curvature of a logit or a log-linear model changes by at most exp(d) when its linear predictor
# moves by d (Bach 2010). So a Newton step that moves no row by 1.79 is sure to gain.
SAFE_MOVE, LONGEST_MOVE = 1.5, 1e4


# Takes Newton's steps, and gives the steps to try and which of them need a line search.
Limit = Callable[[Array], tuple[Array, Array]]


def finite_or_zero(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(abs(leaf) < jnp.inf, leaf, 0), tree)


class Slopes(NamedTuple):
    """The derivatives of a log density, with an entry for each parameter or pair of them."""

    scores: tuple[Array, ...]
    seconds: tuple[Array, ...]  # the upper triangle of the Hessian, by rows


def elementwise_derivatives(function: Callable[..., Array], at: Sequence[Array]) -> Slopes:
    """The function must treat each entry of its arguments apart, so one pass serves them all."""

    def along(inner: Callable[..., Array], j: int) -> Callable[..., Array]:
        def slope(*u: Array) -> Array:
            return jax.jvp(lambda v: inner(*u[:j], v, *u[j + 1 :]), [u[j]], [jnp.ones_like(u[j])])[
                1
            ]

        return slope

    scores = [along(function, j) for j in range(len(at))]
    pairs = combinations_with_replacement(range(len(at)), 2)
    return Slopes(
        tuple(score(*at) for score in scores), tuple(along(scores[j], k)(*at) for j, k in pairs)
    )


def damped(information: Annotated[Array, "... k k"], rows: Annotated[Array, "..."]) -> Array:
    """Add a little to the diagonal. That moves no maximum, but holds an undetermined coefficient
    still.
    """
    eps = jnp.finfo(information.dtype).eps
    return information + (eps**0.65 * rows + eps**2)[..., None, None] * identity_like(information)


def newton_direction(
    scores: Annotated[Array, "g ... k"],
    information: Annotated[Array, "g ... k k"],
    masks: Masks | None,
    concave: bool = True,
) -> Annotated[Array, "g ... k"]:
    """H^-1 g among the free parameters. Shared ones are solved for by their Schur complement."""

    def inverse(matrices: Array, free: np.ndarray | None = None) -> Array:
        if free is None:
            return inverse_and_log_det(matrices)[0] if concave else positive_inverse(matrices)
        both = free[..., None] & free[..., None, :]
        return jnp.where(
            both, finite_or_zero(inverse(jnp.where(both, matrices, identity_like(matrices)))), 0
        )

    def times(matrices: Array, vectors: Array) -> Array:
        return short_sum(matrices * vectors[..., None, :])

    own = inverse(information, masks and masks.own)
    steps = times(own, scores)
    if masks is None or not masks.common.any():
        return steps
    carried = matmul(own, information)  # how a shared step changes each component's own
    reduced = (information - matmul(information, carried)).sum(0)
    common = times(inverse(reduced, masks.common), (scores - times(information, steps)).sum(0))
    return steps + common - times(carried, common)


def newton_step(
    scores: Annotated[Array, "... k"],
    information: Annotated[Array, "... k k"],
    gain: Callable[[Array], Array],
    limit: Limit,
    concave: bool = True,
    masks: Masks | None = None,
) -> Annotated[Array, "... k"]:
    """For each problem, a step in the direction H^-1 g that gains; or failing that, no step.

    `gain(steps)` is the rise of each objective. A step is quartered until it gains enough. Unless
    the problems are `concave`, H is first made positive definite, so that the step leads uphill.
    Problems that share a parameter take one step together, and `limit` must shorten theirs alike.
    """
    steps, doubtful = limit(newton_direction(scores, information, masks, concave))
    steps = finite_or_zero(steps)
    slopes = jnp.maximum(pooled(short_sum(steps * scores), masks), 0)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lengths, pending, tries = state
        gains = pooled(gain(lengths[..., None] * steps), masks)
        pending &= ~(gains >= SUFFICIENT_GAIN * lengths * slopes)
        return jnp.where(pending, lengths / 4, lengths), pending, tries + 1

    first = jnp.ones_like(slopes), doubtful, jnp.zeros((), int)
    lengths, pending, _ = while_loop(lambda s: s[1].any() & (s[2] < MOST_TRIES), attempt, first)
    return jnp.where(pending, 0, lengths)[..., None] * steps


def limited_by_move(move: Callable[[Array], Array], masks: Masks | None = None) -> Limit:
    """For a logit or a log-linear model. `move(steps)` is the most that any row moves."""

    def limit(steps: Array) -> tuple[Array, Array]:
        moves = pooled(move(steps), masks, "max")
        return steps / jnp.maximum(moves / LONGEST_MOVE, 1)[..., None], moves > SAFE_MOVE

    return limit
