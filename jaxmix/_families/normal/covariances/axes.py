"""The orientation that components share in EVE and VVE, for which there is no closed form.

Every pair of axes turns at once, by conjugate gradients (Polak and Ribiere 1969) among rotations.
The angle that would be best for each pair alone, as in Flury and Gautschi (1986), preconditions
them. A turn takes a few matrix products, where a sweep through the pairs would take p in sequence.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.linalg import Pair, inverse_and_log_det
from ...._core.matrices import diagonal_of, identity_like
from ...._core.numerics import matmul
from ...._loops import fori_loop

# For each round of descent: a turn for every so many columns, up to a limit.
COLUMNS_A_TURN, MOST_TURNS = 8, 4
LONGEST_STEP, RETREAT = 2, 8


class Frame(NamedTuple):
    axes: Annotated[Array, "p p"]
    scatter: Annotated[Array, "g p p"]  # along the axes
    variances: Annotated[Array, "g p"]
    loss: Array


class Descent(NamedTuple):
    frame: Frame
    direction: Annotated[Array, "p p"]  # skew, or zero after a turn that lost
    angles: Annotated[Array, "p p"]
    steepness: Array
    trust: Array


def _rotation(skew: Array) -> Array:
    """Cayley's approximation to its exponential, which is exactly orthogonal."""
    identity, square = identity_like(skew), matmul(skew, skew) / 4
    return matmul(identity + skew + square, inverse_and_log_det(identity - square)[0])


def turned_axes(
    scatter: Array, counts: Array, axes: Array, variances_for: Callable[[Array], Array], rounds: int
) -> Pair:
    """Axes that are no worse than the given ones, and the variances along them.

    `variances_for` gives the model's best variances for the (g, p) scatter along any axes.
    """
    eps = jnp.finfo(scatter.dtype).eps

    def frame_of(axes: Array) -> Frame:
        rotated = matmul(axes.T, matmul(scatter, axes))
        variances = variances_for(diagonal_of(rotated))
        loss = counts[:, None] * jnp.log(variances) + diagonal_of(rotated) / variances
        return Frame(axes, rotated, variances, loss.sum())

    def turn(_: Array, last: Descent) -> Descent:
        axes, rotated, variances, loss = last.frame
        spread, precision = diagonal_of(rotated), 1 / variances
        contrast = precision[:, :, None] - precision[:, None]
        along = (contrast * (spread[:, None] - spread[:, :, None])).sum(0) / 2
        across = (contrast * rotated).sum(0)
        angles = across * lax.rsqrt(along**2 + across**2 + (eps * counts.sum()) ** 2) / 2
        momentum = jnp.maximum((across * (angles - last.angles)).sum() / last.steepness, 0)
        direction = angles + momentum * last.direction
        # Newton's step along the direction, with the variances held.
        slope, swung = (direction * across).sum() / 2, matmul(rotated, direction)
        curvature = -(contrast * direction * swung).sum()
        length = (
            last.trust * slope / (jnp.maximum(abs(curvature), abs(slope) / LONGEST_STEP) + eps**2)
        )
        tried = frame_of(matmul(axes, _rotation(length * direction)))
        kept = tried.loss <= loss + 8 * eps * (abs(loss) + counts.sum())
        return Descent(
            jax.tree.map(lambda new, old: jnp.where(kept, new, old), tried, last.frame),
            jnp.where(kept, direction, 0),
            angles,
            (angles * across).sum() + eps**2,
            jnp.where(kept, 1, last.trust / RETREAT),
        )

    turns = rounds * min(-(-len(axes) // COLUMNS_A_TURN), MOST_TURNS)
    still, one = jnp.zeros_like(axes), jnp.ones((), axes.dtype)
    end = fori_loop(0, turns, turn, Descent(frame_of(axes), still, still, one, one)).frame
    return end.axes, end.variances
