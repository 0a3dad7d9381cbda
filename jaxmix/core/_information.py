"""Information matrices over a chart's coordinates, by automatic differentiation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._chart import Chart
from ._density import (
    deviations,
    factorise,
    features,
    log_prior,
    natural_parameters,
    respect_labels,
)
from ._numerics import einsum, softmax_over_components
from ._rows import sum_over_rows
from ._types import Data, Kernel, Params


def _row_terms(
    centre: Params, chunk: Data, chart: Chart, complete: bool
) -> Callable[[Array], Array]:
    """Each row's log-likelihood as a function of the coordinates.

    Features are taken about each component's own mean: accurate at any separation, and fixed
    while the coordinates vary. With `complete`, memberships are frozen at the posteriors.
    """
    model, params_at = chart.model, chart.around(centre)
    origin = centre.means.reshape(chart.g, chart.e, chart.p)
    offsets = deviations(chunk, origin).reshape(chart.g, *chunk.values.shape)
    about_means = jax.vmap(lambda values: features(chunk._replace(values=values), model))(offsets)

    def terms(coordinates: Array) -> Array:
        components = factorise(params_at(coordinates), model)
        components = components._replace(means=components.means - origin)
        coefficients = natural_parameters(components, model, chunk.present is not None)
        joint = einsum("gk,gkn->gn", coefficients, about_means)
        posterior, totals = softmax_over_components(respect_labels(joint, components, chunk, model))
        if not complete:
            return totals
        if model.separate and chunk.labels is not None:
            joint = joint - (chunk.labels >= 0) * components.log_proportions[:, None]
        return (lax.stop_gradient(posterior) * joint).sum(0)

    return terms


def likelihood_information(
    centre: Params, data: Data, chart: Chart, kernel: Kernel, method: str
) -> Array:
    """The (q, q) "hessian", "outer_product" or "separated" information, without any prior."""
    zero = jnp.zeros(chart.size, centre.means.dtype)

    def summarise(chunk: Data, _: Any) -> Array:
        terms = _row_terms(centre, chunk, chart, complete=method == "separated")
        if method == "outer_product":
            scores = jax.jacfwd(terms)(zero)
            return einsum("nq,nr->qr", scores * chunk.weights[:, None], scores)
        return -jax.hessian(lambda at: (terms(at) * chunk.weights).sum())(zero)

    matrix = sum_over_rows(summarise, data, kernel)
    return (matrix + matrix.T) / 2


def prior_information(centre: Params, data: Data, chart: Chart) -> Array:
    """The curvature of the covariance prior."""
    params_at = chart.around(centre)
    zero = jnp.zeros(chart.size, centre.means.dtype)
    return -jax.hessian(lambda at: log_prior(factorise(params_at(at), chart.model), data))(zero)


def chart_jacobian(centre: Params, chart: Chart, unconstrained: bool = False) -> Params:
    """The derivative of every proportion, mean and covariance entry in each coordinate."""
    return jax.jacfwd(chart.around(centre, unconstrained))(
        jnp.zeros(chart.size, centre.means.dtype)
    )
