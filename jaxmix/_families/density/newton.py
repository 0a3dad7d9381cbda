"""Newton's method on many small problems at once: one for each component and column.

As an M-step, one step of it is the EM gradient algorithm of Lange (1995). It has EM's local rate
of convergence, and its line search keeps EM's ascent.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement, islice, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .density import Density, Derivatives, Each, derivatives, finite_or_zero
from .domain import POSITIVE, REAL

LONGEST_STEP, MOST_TRIES, SUFFICIENT_GAIN = 2.0, 14, 0.05
# A parameter stops on its way to a boundary when a row has this little information about its log
# or logit. Any farther, and a formula of log-gammas would return rounding error.
LEAST_INFORMATION = 1e-7
# A start stops far sooner, since EM is slow to come back.
LEAST_AT_START, MOST_STEPS_TO_START, MOST_GUESSES = 0.02, 60, 81
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Sums(NamedTuple):
    """Of the weighted rows, for each problem."""

    weight: Array
    objective: Array  # Q = sum_j w_j tau_ij log f(x_j)
    derivatives: Derivatives
    squares: Each  # of the scores


def summed(
    total: Callable[[Array], Array], logs: Array, found: Derivatives
) -> tuple[Array, Derivatives, Each]:
    found = finite_or_zero(found)
    return jax.tree.map(total, (logs, found, tuple(score * score for score in found.scores)))


def _ascent(sums: Sums) -> list[Array]:
    """-H^-1 g, by elimination with the pivots made positive, so that it always leads uphill."""
    (scores, seconds), k = sums.derivatives, len(sums.squares)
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
        information = -sums.derivatives.seconds[j * k - j * (j - 1) // 2] / sums.weight
        # Towards a boundary it falls by e for each unit, until rounding may give it either sign.
        falling = information > jnp.where(steps[j] * free[j] > 0, -100 * least, 0)
        room = jnp.where(falling, jnp.log(jnp.maximum(information / least, 1)), jnp.inf)
        steps[j] = jnp.clip(steps[j], -room, room)
    return finite_or_zero(tuple(steps))


def newton_step(
    density: Density,
    objective: Callable[[Each], Array],
    free: Sequence[Array],
    sums: Sums,
    ceiling: Array | float = np.inf,
    least: float = LEAST_INFORMATION,
) -> Each:
    """Raise Q, though not beyond `ceiling` for each row. The step is quartered until it gains."""
    steps = _direction(density, free, sums, least)
    slope = sum(score * step for score, step in zip(sums.derivatives.scores, steps, strict=True))
    headroom = jnp.maximum(ceiling * sums.weight - sums.objective, 0)
    length = jnp.where(slope > 0, jnp.minimum(headroom / slope, 1), 0)
    # A gain so small is lost in the sum's rounding, and there the quadratic is as good as exact.
    unseen = 100 * jnp.finfo(length.dtype).eps * (abs(sums.objective) + sums.weight)

    def moved(length: Array) -> Each:
        return tuple(u + length * step for u, step in zip(free, steps, strict=True))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, pending, tries = state
        gain = objective(moved(length)) - sums.objective
        pending &= ~(gain >= SUFFICIENT_GAIN * length * slope - unseen)
        return jnp.where(pending, length / 4, length), pending, tries + 1

    first = length, length > 0, jnp.zeros((), int)
    length, pending, _ = lax.while_loop(lambda s: s[1].any() & (s[2] < MOST_TRIES), attempt, first)
    return moved(jnp.where(pending, 0, length))


def _stand_ins(density: Density, mean: Array, variance: Array) -> tuple[Array, Array]:
    """A few weighted values that have about this mean and variance."""
    domain, weights = density.domain, jnp.asarray(WEIGHTS / WEIGHTS.sum())
    centre = domain.to_real(mean)
    spread = variance / domain.from_real(centre)[1] ** 2
    if domain[:2] != REAL[:2]:
        spread = jnp.log1p(spread)
        centre -= spread / 2 * (domain.high == np.inf)
    x = domain.inward(domain.from_real(centre + jnp.sqrt(spread) * NODES)[0])
    if not domain.discrete:
        return x, weights
    below = jnp.floor(x)
    return jnp.r_[below, below + 1], jnp.r_[weights * (1 + below - x), weights * (x - below)]


def starting_values(density: Density, mean: Array, variance: Array) -> Each:
    """The density's own start where it is valid, or else its fit to stand-ins for the rows."""
    domain = density.domain
    margin = 0.05 if domain.discrete else 0
    mean = domain.inward(jnp.clip(mean, domain.low + margin, domain.high - margin))
    variance = jnp.maximum(variance, jnp.maximum(1e-10 * mean**2, margin or 1e-200))
    if density.closed_moments and density.start:
        return density.start(mean, variance)
    x, weights = _stand_ins(density, mean, variance)

    def logs(*free: Array) -> Array:
        return density.table(x[None], *(value[None, None] for value in density.constrained(free)))

    def total(terms: Array) -> Array:
        return terms[0, 0] @ weights

    def improve(state: tuple[Each, Array, Array]) -> tuple[Each, Array, Array]:
        free, _, count = state
        sums = Sums(jnp.ones(()), *summed(total, logs(*free), derivatives(logs, free)))
        after = newton_step(density, lambda u: total(logs(*u)), free, sums, least=LEAST_AT_START)
        return after, total(logs(*after)) - sums.objective > 1e-4, count + 1

    sizes = {REAL: (0, mean), POSITIVE: (0, jnp.log(variance) / 2, jnp.log(abs(mean) + 1e-300))}
    options = product(*(sizes.get(own, (0,)) for own in density.constraints))
    guesses = jnp.array(list(islice(options, MOST_GUESSES)), float)
    best = tuple(guesses[jax.vmap(lambda u: total(logs(*u)))(guesses).argmax()])
    needed = jnp.bool_(True)
    if density.start:
        own = density.start(mean, variance)
        needed = ~jnp.stack([*map(lambda c, v: c.holds(v), density.constraints, own)]).all()
        best = jax.tree.map(lambda a, b: jnp.where(needed, a, b), best, density.unconstrained(own))
    first = best, needed, jnp.zeros((), int)
    return density.constrained(
        lax.while_loop(lambda s: s[1] & (s[2] < MOST_STEPS_TO_START), improve, first)[0]
    )
