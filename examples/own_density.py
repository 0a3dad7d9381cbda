"""A mixture of censored lifetimes, and a study of three ways to get its standard errors.

Units fail early or wear out, and the trial stops at 1,200 hours. Both kinds of lifetime are
Weibull, with one shape. The script fits that model, tests the shared shape, derives the time by
which a tenth of all units fail, and holds the Hessian against the outer product and the bootstrap.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxmix as jm

END = 1200.0


def log_prob(row, shape, scale):
    """A failure has its density, and a unit that still runs has its chance of surviving."""
    hours, failed = row
    log_age = jnp.log(hours) - jnp.log(scale)
    return failed * (jnp.log(shape / scale) + (shape - 1) * log_age) - jnp.exp(shape * log_age)


def sample(key, shape, scale):
    hours = scale * jax.random.exponential(key) ** (1 / shape)
    return jnp.array([jnp.minimum(hours, END), hours < END])


def tenth_failed(params):
    shape, scale = params.parameters["shape"], params.parameters["scale"]
    return brentq(lambda t: params.proportions @ np.exp(-((t / scale) ** shape)) - 0.9, 0, END)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=200)
parser.add_argument("--replicates", type=int, default=100)
arguments = parser.parse_args()

constraints = {"shape": "positive", "scale": "positive"}
censored = jm.Distribution(log_prob, constraints, sample, name="Censored Weibull", row=True)
truth = jm.Params.of([0.3, 0.7], shape=[2.5, 2.5], scale=[200, 1000])
rows = jm.studies.simulate(truth, 300, family=censored).data[0]

fit = jm.fit(rows, 2, family=censored, shared=["shape"])
print(fit)
print(jm.nested_test(fit, jm.fit(rows, 2, family=censored)))
print(jm.derive(fit, tenth_failed))
print(f"The true time is {tenth_failed(truth):.1f} hours.\n")

designs = [jm.studies.Design(truth, n, family=fit) for n in (100, 300)]
methods = ["hessian", "outer_product", "bootstrap"]
table = jm.studies.standard_errors(designs, methods=methods, **vars(arguments))
shown = table[table.parameter.isin(["proportion[0]", "shape[0]", "scale[0]", "scale[1]"])]
print(
    shown[["n", "parameter", "method", "true_sd", "mean_error", "coverage"]].to_string(index=False)
)
