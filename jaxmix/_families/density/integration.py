"""The moments and the total of a density, by numerical integration over its domain."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.model.domain import POSITIVE, REAL, UNIT, Domain
from ..._loops import while_loop

# The trapezoidal rule on these converges geometrically, and reaches out to 1,500 widths.
STEPS = np.linspace(-8, 8, 257)
MOST_ZOOMS = 40
# So many counts are summed one by one. Larger ones are probed, and then summed in even strides.
EXACT_COUNTS, PROBED_COUNTS = 256, np.round(256 * 1.05 ** np.arange(384))
NEGLIGIBLE_LOG = 40
LogDensity = Callable[[Array], Array]


class Integrals(NamedTuple):
    mean: Array
    variance: Array
    mass: Array  # 1 for a proper density
    far_share: Array  # of the variance, from the outermost nodes: near zero if it is finite


def _finite(logs: Array) -> Array:
    return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)


def _continuous_nodes(log_density: LogDensity, domain: Domain) -> tuple[Array, Array]:
    """Zoom in on the mode until the nodes fit its width."""

    def zoom(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        centre, width, _, count = state
        u = centre + width * np.sinh(STEPS)
        x, slope = domain.from_real(u)
        logs = _finite(jnp.where(domain.holds(x), log_density(x) + jnp.log(slope), jnp.nan))
        best, high = logs.argmax(), logs >= logs.max() - 1
        left = u[jnp.maximum(high.argmax() - 1, 0)]
        right = u[jnp.minimum(len(u) - high[::-1].argmax(), len(u) - 1)]
        found = jnp.minimum((right - left) / 3, 2 * jnp.maximum(u[best] - left, right - u[best]))
        settled = (abs(u[best] - centre) < width) & (abs(jnp.log(found / width)) < 1)
        return u[best], found, settled, count + 1

    first = jnp.zeros(()), jnp.ones(()), jnp.bool_(False), jnp.zeros((), int)
    centre, width, *_ = while_loop(lambda s: ~s[2] & (s[3] < MOST_ZOOMS), zoom, first)
    x, slope = domain.from_real(centre + width * np.sinh(STEPS))
    return x, slope * width * np.cosh(STEPS) * (STEPS[1] - STEPS[0])


def _discrete_nodes(log_density: LogDensity, domain: Domain) -> tuple[Array, Array]:
    origin = domain.low if np.isfinite(domain.low) else -EXACT_COUNTS // 2
    near, probes = origin + jnp.arange(float(EXACT_COUNTS)), jnp.asarray(origin + PROBED_COUNTS)
    logs = _finite(log_density(probes))
    high = logs >= logs.max() - NEGLIGIBLE_LOG
    first = probes[jnp.maximum(high.argmax() - 1, 0)]
    last = probes[jnp.minimum(len(probes) - high[::-1].argmax(), len(probes) - 1)]
    stride = 2 * jnp.floor((last - first) / EXACT_COUNTS / 2 + 0.5) + 1  # odd, to have a middle
    far = first + (stride - 1) / 2 + stride * jnp.arange(EXACT_COUNTS)
    return jnp.concatenate([near, far]), jnp.repeat(jnp.stack([1, stride]), EXACT_COUNTS)


def integrals(log_density: Callable[..., Array], domain: Domain, *parameters: Array) -> Integrals:
    """The integrals of one cell's density. The nodes are held still while it is differentiated."""

    def at(values: tuple[Array, ...]) -> LogDensity:
        return jax.vmap(lambda x: log_density(x, *values))

    still = at(lax.stop_gradient(parameters))
    turn, nodes = jnp.zeros(()), _discrete_nodes if domain.discrete else _continuous_nodes
    if domain.circular:  # the circle is cut opposite the mode
        around = np.linspace(domain.low, domain.high, len(STEPS))
        turn = jnp.asarray(around)[_finite(still(jnp.asarray(around))).argmax()] - domain.typical
    x, weights = nodes(lambda x: still(x + turn), domain)
    logs = _finite(jnp.where(domain.holds(x), still(x + turn) + jnp.log(weights), jnp.nan))
    x += turn
    used = (logs > logs.max() - 700) & (abs(x) < 1e150)
    x, weights = jnp.where(used, x, x[logs.argmax()]), jnp.where(used, weights, 1)
    masses = used * jnp.exp(at(parameters)(x) + jnp.log(weights) - logs.max())
    mean = masses @ x / masses.sum()
    if domain.circular:
        radians = 2 * np.pi / (domain.high - domain.low)
        angles = (x - mean) * radians
        mean += jnp.arctan2(masses @ jnp.sin(angles), masses @ jnp.cos(angles)) / radians
    squares = masses * (x - mean) ** 2
    if domain.circular:
        mean = domain.low + (mean - domain.low) % (domain.high - domain.low)
    outer = squares[-8:].sum() + (0 if domain.discrete else squares[:8].sum())
    total = masses.sum()
    return Integrals(
        mean, squares.sum() / total, total * jnp.exp(logs.max()), outer / (squares.sum() + 1e-300)
    )


def inferred_domain(log_density: Callable[[np.ndarray], np.ndarray]) -> Domain:
    """The narrowest usual domain in which the mass is 1, or else in which the formula is finite.

    `log_density` gives a row for each of a few ordinary settings of the parameters.
    """

    def finite(*values: float) -> bool:
        return bool(np.isfinite(log_density(np.array(values))).any())

    def sums_to_one(x: np.ndarray, weights: np.ndarray | float, slack: float) -> bool:
        logs = log_density(x)
        masses = np.where(np.isfinite(logs) & np.isfinite(x * weights), np.exp(logs) * weights, 0)
        return bool((np.abs(masses.sum(1) - 1) < slack).all())

    counts = np.arange(4096.0)
    with np.errstate(all="ignore"):
        lattice = finite(0, 1, 2) and not finite(0.5, 1.5, 2.5)
        for low in (0, 1):
            if sums_to_one(counts[low:], 1, 1e-7) or (lattice and (low or finite(0))):
                allowed = counts[low:][np.isfinite(log_density(counts[low:])).any(0)]
                high = allowed[-1] if allowed[-1] < 100 else np.inf  # beyond, it may just underflow
                return Domain(float(allowed[0]), float(high), True, (True, bool(high < np.inf)))
        for domain in (UNIT, POSITIVE, REAL):
            x, slope = domain.from_real(np.sinh(STEPS))
            weights = np.where(domain.holds(x), slope * np.cosh(STEPS) * (STEPS[1] - STEPS[0]), 0)
            if sums_to_one(x, weights, 1e-3):
                return domain
    return (
        REAL
        if finite(-0.5, -5) or not finite(0.5, 5, 500)
        else POSITIVE
        if finite(5, 500)
        else UNIT
    )
