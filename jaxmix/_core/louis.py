"""The information by Louis's (1982) sums, which are weighted products of the rows' scores.

In the natural parameters, the log-likelihood's slope is the expected sum of the features, and its
curvature is their variance over the unknown memberships. So the rows are summed first, and only
the map from the free parameters to the natural ones is differentiated. The result is what
`jax.hessian` gives in `likelihood_information`, without a pass over the rows for each parameter.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import at_places
from .._records.mixture import Data, Kernel, Mixture
from .information import likelihood_information
from .matrices import symmetrised, with_intercept
from .model.chart import Chart
from .model.component import Expansion
from .model.membership import confined, log_proportions
from .numerics import einsum, matmul, softmax_over_components
from .panels.information import panel_information
from .rows import sum_over_rows

# Beyond this many features for each free parameter, as when many components share a covariance,
# each row's scores are taken to the free parameters before they are multiplied.
MOST_FEATURES_A_PARAMETER = 2


class Sums(NamedTuple):
    """Sums over weighted rows, where F_i holds a row's features under component i."""

    # The outer products of the scores, which stack tau_i F_i; or of those in the free parameters.
    across: Annotated[Array, "gk gk, or q q"]
    within: Annotated[Array, "g k k"] | None = None  # tau_i F_i F_i', whose first row is the slope
    hessians: Annotated[Array, "g k k"] | None = None  # see `Expansion.curvature`
    logit: Array | None = None  # see `Membership.information`


@dataclass(frozen=True)
class _Natural:
    """A fit's natural parameters and features: the family's own, and then those of membership.

    The log proportions join the first, which multiplies a feature of 1. Under separate sampling
    they stand apart, since classified rows lack them. Under covariates the log odds stand apart.
    The log of the odds' total is the same for every component, and adds only its own curvature.
    """

    chart: Chart
    centre: Mixture
    trial: Expansion

    @property
    def projected(self) -> bool:
        return self.trial.features.size > MOST_FEATURES_A_PARAMETER * self.chart.size

    def parameters(self, coordinates: Array) -> Annotated[Array, "g k"]:
        proportions, components, odds, _ = self.chart.around(self.centre)(coordinates)
        own, logs = self.trial.natural(components), log_proportions(proportions)[:, None]
        first = np.arange(own.shape[1]) == 0
        if odds is not None:
            return jnp.hstack([own + jnp.where(proportions[:, None] == 0, logs, 0) * first, odds])
        separate = self.chart.family.membership.separate
        return jnp.hstack([own, logs]) if separate else own + logs * first

    def features(self, own: Array, rows: Data) -> Annotated[Array, "g k n"]:
        membership = self.chart.family.membership
        if membership.terms:
            more = with_intercept(at_places(rows.values, membership.terms))
        elif membership.separate:
            more = jnp.ones_like(own[0, :1]) * (rows.labels is None or rows.labels < 0)
        else:
            return own
        return jnp.concatenate([own, jnp.broadcast_to(more, (len(own), *more.shape))], 1)


def _natural(chart: Chart, centre: Mixture, values: Array) -> _Natural | None:
    trial = chart.family.expansion(centre.components, values[:, :1])
    return trial and _Natural(chart, centre, trial)


def row_sums(chart: Chart, kernel: Kernel, method: str, centre: Mixture, data: Data) -> Sums:
    """Louis's sums, which add up over sets of rows. Without an expansion they are the estimate
    itself.
    """
    natural, family, zero = _natural(chart, centre, data.values), chart.family, chart.origin(centre)
    if natural is None:
        return Sums(likelihood_information(chart, kernel, method, centre, data))
    parameters, own = natural.parameters(zero), natural.trial.features.shape[1]
    slopes = jax.jacfwd(natural.parameters)(zero) if natural.projected else None

    def summarise(chunk: Data, _: object) -> Sums:
        expansion = cast(Expansion, family.expansion(centre.components, chunk.values))
        features = natural.features(expansion.features, chunk)
        joint = (parameters[..., None] * features).sum(1)
        posterior = softmax_over_components(confined(joint, joint[:, 0], chunk.labels, False))[0]
        shared = scores = posterior[:, None] * features
        if family.membership.terms and method == "outer_product":
            priors = family.membership.proportions(centre, chunk.values)[:, None]
            scores = scores.at[:, own:].add(-priors * features[:, own:])
        scores = scores.reshape(parameters.size, -1) * jnp.sqrt(chunk.weights)
        if slopes is not None:
            scores = matmul(slopes.reshape(parameters.size, -1).T, scores)
        across = matmul(scores, scores.T)
        if method == "outer_product":
            return Sums(across)
        return Sums(
            across,
            einsum("gkn,gln->gkl", shared * chunk.weights, features),
            expansion.curvature(posterior * chunk.weights) if expansion.curvature else None,
            family.membership.information(centre, chunk),
        )

    return sum_over_rows(summarise, data, kernel)


def information_from(
    chart: Chart, method: str, centre: Mixture, values: Array, sums: Sums
) -> Annotated[Array, "q q"]:
    """The estimate that `likelihood_information` gives. `values` holds any one row of the data.

    It is the Hessian of a quadratic in the natural parameters that has the right slope and
    curvature, which is then right in any coordinates.
    """
    natural, (across, within, hessians, logit) = _natural(chart, centre, values), sums
    if natural is None:
        return across
    zero, own = chart.origin(centre), natural.trial.features.shape[1]
    parameters = natural.parameters(zero)

    def quadratic(coordinates: Array) -> Array:
        step = natural.parameters(coordinates) - parameters
        flat = coordinates if natural.projected else step.ravel()
        squared_scores = matmul(flat, matmul(across, flat))
        if within is None:
            return -squared_scores / 2
        variance = einsum("gk,gkl,gl->", step, within, step) - squared_scores
        second = 0 if method == "separated" else variance
        if hessians is not None:
            second += einsum("gk,gkl,gl->", step[:, :own], hessians, step[:, :own])
        if logit is not None:
            second -= matmul(step[:, own:].ravel(), matmul(logit, step[:, own:].ravel()))
        return (step * within[:, 0]).sum() + second / 2

    return symmetrised(-jax.hessian(quadratic)(zero))


def louis_information(
    chart: Chart, kernel: Kernel, method: str, centre: Mixture, data: Data
) -> Annotated[Array, "q q"]:
    if chart.family.subjects:  # whose rows are not independent, as these sums need
        return panel_information(chart, method, centre, data)
    sums = row_sums(chart, kernel, method, centre, data)
    return information_from(chart, method, centre, data.values, sums)
