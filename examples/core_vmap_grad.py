"""jaxmix.core under your own vmap and grad: many starts at once, and each row's influence."""

import jax
import jax.numpy as jnp

import jaxmix as jm
from jaxmix import core

jax.config.update("jax_enable_x64", True)
X = jnp.asarray(jm.datasets.hemophilia().data)


def run_em(params, weights=None, steps=300):
    def step(params, _):
        return core.em_step(params, X, weights=weights)

    final, infos = jax.lax.scan(step, params, length=steps)
    return final, infos.objective[-1], infos.status.max()


def random_start(key):
    means = jax.random.choice(key, X, (2,), replace=False)
    return jm.Params(jnp.full(2, 0.5), means, jnp.tile(jnp.cov(X.T), (2, 1, 1)))


keys = jax.random.split(jax.random.key(0), 32)
ends, heights, statuses = jax.jit(jax.vmap(lambda key: run_em(random_start(key))))(keys)
winner = jnp.where(statuses == 0, heights, -jnp.inf).argmax()
best = jax.tree.map(lambda field: field[winner], ends)
print(f"best of 32 starts: {heights[winner]:.5f}")


def lower_mean(weights):
    return run_em(best, weights)[0].means[:, 0].min()


# Differentiating the fit in the row weights is the infinitesimal jackknife: the sandwich.
influence = jax.jit(jax.grad(lower_mean))(jnp.ones(len(X)))
sandwich, _ = jax.jit(lambda p: core.standard_errors(p, core.information(p, X, method="sandwich")))(
    best
)
print(f"most influential row: {jnp.abs(influence).argmax()}")
print(f"standard error through EM: {jnp.linalg.norm(influence):.5f}")
print(f"standard error by the sandwich: {sandwich.means[best.means[:, 0].argmin(), 0]:.5f}")
