"""Parameters that give a density about some mean and variance: for starts, and for the floor."""

from functools import partial
from itertools import islice, product
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.model.domain import POSITIVE, REAL, Domain
from ..._loops import while_loop
from .density import Density, Each
from .newton import improved, summed

# These stop far short of a boundary, since EM would be slow to come back.
LEAST_INFORMATION, LEAST_GAIN, MOST_STEPS, MOST_GUESSES = 0.02, 1e-7, 60, 128
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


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


def _logs(density: Density, x: Array, *free: Array) -> Array:
    values = (value[None, None] for value in density.constrained(free))
    return density.table(density.terms(x[None]), *values)[0, 0]


def matched(density: Density, mean: Array, variance: Array, wanted: Array, *values: Array) -> Each:
    """Fit the parameters, from `values`, to stand-ins with these moments.

    Skip it unless `wanted`.
    """
    if density.exact:
        return cast(Each, density.start(mean, variance))
    x, weights = _stand_ins(density, mean, variance)
    logs = partial(_logs, density, x)

    def objective(at: Each) -> Array:
        return weights @ logs(*density.unconstrained(at))

    def improve(state: tuple[Each, Array, Array]) -> tuple[Each, Array, Array]:
        before, _, count = state
        sums = summed(density, weights.dot, logs, density.unconstrained(before), jnp.ones(()))
        after = improved(density, objective, before, sums, LEAST_INFORMATION)
        return after, objective(after) - sums.objective > LEAST_GAIN, count + 1

    first = values, wanted > 0, jnp.zeros((), int)
    return while_loop(lambda state: state[1] & (state[2] < MOST_STEPS), improve, first)[0]


def starting_values(density: Density, mean: Array, variance: Array) -> Each:
    """The density's own start where that is valid. Otherwise the best of some guesses is fitted."""
    domain, margin = density.domain, 0.05 * density.domain.discrete
    mean = domain.inward(jnp.clip(mean, domain.low + margin, domain.high - margin))
    variance = jnp.maximum(variance, jnp.maximum(1e-14 * mean**2, margin or 1e-200))
    own = density.start(mean, variance)
    if own and density.exact:
        return own
    x, weights = _stand_ins(density, mean, variance)
    size = jnp.log(abs(mean) + 1e-300)  # a positive parameter may be a shape, a scale or a rate
    sizes = {REAL: (0, mean), POSITIVE: (0, jnp.log(variance) / 2, size, -size)}
    options = product(*(sizes.get(own, (0,)) for own in density.constraints))
    guesses = jnp.array(list(islice(options, MOST_GUESSES)), float)
    heights = jax.vmap(lambda free: weights @ _logs(density, x, *free))(guesses)
    values, wanted = density.constrained(tuple(guesses[heights.argmax()])), jnp.bool_(True)
    if own:
        wanted = ~jnp.stack([*map(Domain.holds, density.constraints, own)]).all()
        values = jax.tree.map(partial(jnp.where, wanted), values, own)
    return matched(density, mean, variance, wanted, *values)
