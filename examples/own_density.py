"""Define a density, and hold its exact Hessian against the outer product of its scores.

The lifetimes are simulated: early failures and wear-out, each Weibull. Under the right model the
two estimates of the information agree as the sample grows. Under a wrong one they do not.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmix as jm


def log_prob(x, shape, scale):
    logs = shape * (jnp.log(x) - jnp.log(scale))
    return jnp.log(shape) - jnp.log(x) + logs - jnp.exp(logs)


def sample(key, shape, scale):
    return scale * jax.random.exponential(key) ** (1 / shape)


weibull = jm.Distribution(
    log_prob, {"shape": "positive", "scale": "positive"}, sample, name="Weibull"
)

generator = np.random.default_rng(0)
early = generator.random(2000) < 0.3
hours = np.where(early, 100, 1000) * generator.weibull(np.where(early, 0.9, 4))

for family in (weibull, "lognormal"):
    fit = jm.fit(hours, 2, family=family)
    comparison = jm.compare_information(fit, methods=["hessian", "outer_product"])
    least, *_, greatest = comparison.relative_eigenvalues()
    print(f"{family}: BIC {fit.bic:.1f}")
    print(comparison.to_frame().to_string(index=False))
    print(f"The outer product is {least:.2f} to {greatest:.2f} times the Hessian.\n")
