"""Families from a density: a step beside the built-in Poisson's, and refits beside mixtools."""

import jax
import numpy as np
from jax.scipy.special import gammaln

import jaxmix as jm

from . import family_peers
from .harness import agreement, at_least, at_most, seconds, timed, warm
from .large_fits import seconds_a_step
from .small_fits import replicate_heights, replicate_samples

ROUNDS, REFITS, PEER_REFITS = 5, 200, 20
DENSITIES = {
    "by hand": lambda x, rate: x * jax.numpy.log(rate) - rate - gammaln(x + 1),
    "jax.scipy": lambda x, rate: jax.scipy.stats.poisson.logpmf(x, rate),
}


def poisson_steps():
    """A given start keeps copies of a row apart, so both sides read every row."""
    rng, rows = np.random.default_rng(0), []
    own = [jm.Distribution(density, {"rate": "positive"}) for density in DENSITIES.values()]
    for n, p, g in ((1000, 1, 2), (10_000, 4, 3), (100_000, 10, 5)):
        rates = rng.uniform(3, 9, (g, p))
        X, start = (
            rng.poisson(rates[rng.integers(g, size=n)]),
            jm.Params(np.ones(g) / g, rates, None),
        )
        settings = {"init": start, "tol": 0, "accelerate": False, "max_iter": 1}
        fits = [jm.fit(X, g, family=family, **settings) for family in ("poisson", *own)]
        times = np.array([list(map(seconds_a_step, fits)) for _ in range(ROUNDS)])
        rows.append(seconds(f"{n:,} x {p}, g={g}: built in", np.median(times[:, 0])))
        ratios = np.median(times[:, 1:] / times[:, :1], 0)
        rows += [at_most(*pair, 4, "x") for pair in zip(DENSITIES, ratios, strict=True)]
    return rows


def gamma_refits():
    """jaxmix's time includes drawing the samples and the allocation rates; the peer only fits."""
    rng = np.random.default_rng(0)
    first_fit, fit = timed(
        lambda: jm.fit(rng.gamma(np.where(rng.random(500) < 0.4, 2, 12)), 2, family="gamma")
    )
    first = timed(lambda: jm.bootstrap(fit, REFITS))[0]
    samples = replicate_samples(fit, REFITS)
    ours = warm(lambda: jm.bootstrap(fit, REFITS))
    theirs, heights = family_peers.mixtools_refits(samples[:PEER_REFITS], fit)
    theirs *= REFITS / PEER_REFITS
    return [
        seconds("the default fit, first call", first_fit),
        seconds("refits, first call", first),
        seconds("refits, warm", ours),
        seconds("mixtools", theirs),
        at_least("against mixtools", theirs / ours, 20),
        agreement("mixtools", replicate_heights(fit, samples), heights, 0.95),
    ]
