"""The M-step under a lower bound: in no direction may a covariance fall below diag(floor).

Where the components' matrices are free or all equal, the answer is the plain one with its
eigenvalues, taken relative to the floor, raised to 1 (Ingrassia 2004). The other models raise the
scatter instead, by just enough, so that the result still obeys the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._arrays import Tensor, namespace
from ...._core.linalg import eigh, inverse_and_log_det
from ...._core.matrices import as_diagonal, diagonal_of, is_diagonal, symmetrised
from ...._core.numerics import matmul, written_out
from ...._loops import while_loop
from ...._records.mixture import Flag
from .models import CovarianceModel

MOST_LIFTS, LIFT_TOL, LEAST_LIFT = 6, 1e-6, 1e-4


class Traits(NamedTuple):
    """What the bound must know of a model. They are arrays if one program serves every model."""

    closed: bool | Array
    common: bool | Array
    spherical: bool | Array
    equal_volumes: bool | Array

    @classmethod
    def of(cls, model: CovarianceModel) -> "Traits":
        return cls(model.linear, model.common, model.code[1] == "I", model.code[0] == "E")


class Lifting(NamedTuple):
    covariances: Array
    least: Array  # (g,), their least eigenvalues relative to the floor
    lift: Array  # (g,), the multiple of the floor that each scatter was raised to
    following: Array  # (g,), the multiple to try next
    rounds: Array
    going: Array


def resolvable_floor(floor: Tensor, means: Tensor, raw: Flag | bool) -> Tensor:
    """The (g, p) floor, raised where rounding error would swamp it, given (g, e, p) means.

    `raw` moments, which are about zero, lose more digits than centred ones.
    """
    eps = float(jnp.finfo(means.dtype).eps)
    return namespace(means).maximum(floor, (means**2).max(-2) * eps ** (1.5 - 0.86 * raw))


def _too_low(matrices: Array, floor: Array) -> Array:
    if is_diagonal(matrices):
        return ~(diagonal_of(matrices) > floor).all(1)
    return ~jnp.isfinite(inverse_and_log_det(matrices - as_diagonal(floor))[1])


def _raised(matrices: Array, floor: Array, which: Array) -> tuple[Array, Array]:
    """The marked matrices raised to their floors, and the least relative eigenvalue each had."""
    if is_diagonal(matrices):
        entries = diagonal_of(matrices)
        raised = jnp.where(which[:, None], jnp.maximum(entries, floor), entries)[..., None]
        return raised, jnp.where(which, (entries / floor).min(1), jnp.inf)

    def shortfall(matrices: Array, floor: Array) -> tuple[Array, Array]:
        unit = jnp.sqrt(floor)[..., None]
        values, vectors = eigh(matrices / unit / unit.mT)
        axes, lacking = vectors * unit, jnp.maximum(1 - values, 0)[..., None, :]
        return symmetrised(matmul(axes * lacking, axes.mT)), values[..., 0]

    # Unlike a branch, a loop is skipped under vmap when no lane needs it.
    def raise_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrices, least, waiting = carry
        if written_out(floor.shape[1]):  # a GPU decomposes many small matrices as quickly as one
            mine, (added, lowest) = waiting, shortfall(matrices, floor)
        else:
            index = waiting.argmax()
            mine = jnp.arange(len(waiting)) == index
            added, lowest = shortfall(matrices[index], floor[index])
        matrices = jnp.where(mine[:, None, None], matrices + added, matrices)
        return matrices, jnp.where(mine, lowest, least), waiting & ~mine

    start = matrices, jnp.full(len(which), jnp.inf, matrices.dtype), which
    return while_loop(lambda carry: carry[2].any(), raise_next, start)[:2]


def _next_lift(last: Lifting, least: Array, slack: Array) -> Array:
    """A secant step, in logs, to the lift at which a covariance just touches the floor.

    `slack` is the scatter's least eigenvalue over its lift; above 1, the lift did nothing.
    """
    lift = last.following * jnp.maximum(slack, 1)
    slope = jnp.log(least / last.least) / jnp.log(lift / last.lift)
    slope = jnp.where(jnp.isfinite(slope) & (last.lift > 0), jnp.clip(slope, 0.2, 1), 1)
    return jnp.clip(lift * least ** (-1 / slope), LEAST_LIFT, 1 / LEAST_LIFT)


def floored(
    rule: Callable[[Array], Array],
    scatter: Array,
    counts: Array,
    floor: Array,
    active: Array,
    traits: Traits,
) -> Array:
    """`rule(scatter)` if that respects the (g, p) floor, and otherwise the best that does."""
    floor = jnp.where(traits.spherical, floor.mean(1, keepdims=True), floor)
    floor = jnp.where(traits.common, floor.min(0), floor)
    if traits.closed is True:
        plain = rule(scatter)
        return _raised(plain, floor, active & _too_low(plain, floor))[0]
    sizes = counts[:, None, None]

    def attempt(last: Lifting) -> Lifting:
        lift, lifted = last.following, last.following > 0
        spread, slack = _raised(scatter / sizes, floor * lift[:, None], lifted)
        plain = rule(jnp.where(lifted[:, None, None], spread * sizes, scatter))
        low = active & _too_low(plain, floor)
        measured = lifted | (low & (traits.closed | (last.rounds > 0)))
        raised, least = _raised(plain, floor, measured)
        following = jnp.where(lifted, _next_lift(last, least, slack), low.astype(lift.dtype))
        spent = (slack >= 1) | (lift <= LEAST_LIFT)
        settled = (jnp.abs(least - 1) < LIFT_TOL) | (~low & (~lifted | spent))
        going = ~(traits.closed | settled.all()) & (last.rounds < MOST_LIFTS)
        covariances = jnp.where(traits.closed, raised, plain)
        return Lifting(covariances, least, lift, following, last.rounds + 1, going)

    zeros = jnp.zeros_like(counts)
    start = Lifting(scatter, zeros, zeros, zeros, jnp.int32(0), jnp.bool_(True))
    end = while_loop(lambda state: state.going, attempt, start)
    # A larger volume makes up whatever is still lacking.
    factor = jnp.where(traits.closed, 1, jnp.maximum(1 / end.least, 1))
    return end.covariances * jnp.where(traits.equal_volumes, factor.max(), factor)[:, None, None]
