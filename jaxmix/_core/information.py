"""Information matrices over a model's free parameters, by automatic differentiation."""

from collections.abc import Callable
from typing import Annotated, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import PyTree, namespace
from .._records.measures import Scaling
from .._records.mixture import ByGroup, Data, Kernel, Mixture
from .matrices import symmetrised
from .model.chart import Chart
from .model.family import Family
from .model.membership import confined, log_proportions
from .numerics import einsum, matmul, softmax_over_components
from .rows import sum_over_rows


def local_density(
    family: Family, centre: Mixture, values: Array, order: int = 1
) -> Callable[[ByGroup], Array]:
    """The log densities near the centre, with derivatives that are exact up to that order."""
    expansion = family.expansion(centre.components, values)
    if expansion is not None and (order == 1 or not expansion.curvature):
        return lambda near: einsum("gk,gkn->gn", expansion.natural(near), expansion.features)
    family = family.variant(centred=True)
    features, zeros = family.features(values), jnp.zeros_like(centre.proportions)
    return lambda near: family.log_prob(family.factorise(near), zeros, features)[0]


def _row_terms(
    centre: Mixture, chunk: Data, chart: Chart, complete: bool, order: int = 1
) -> Callable[[Array], Array]:
    """Each row's log-likelihood. With `complete`, memberships are frozen at the posteriors."""
    mixture_at = chart.around(centre)
    density = local_density(chart.family, centre, chunk.values, order)

    def terms(coordinates: Array) -> Array:
        membership, mixture = chart.family.membership, mixture_at(coordinates)
        logs = log_proportions(mixture.proportions)
        joint = density(mixture.components) + membership.log_proportions(mixture, chunk.values)
        posterior, totals = softmax_over_components(
            confined(joint, logs, chunk.labels, membership.separate)
        )
        if not complete:
            return totals
        if membership.separate and chunk.labels is not None:
            joint = joint - (chunk.labels >= 0) * logs[:, None]
        return (lax.stop_gradient(posterior) * joint).sum(0)

    return terms


def likelihood_information(
    chart: Chart, kernel: Kernel, method: str, centre: Mixture, data: Data
) -> Annotated[Array, "q q"]:
    """An estimate from the rows' log-likelihoods l_j, without any prior (Basford et al. 1997).

    "hessian" is -sum_j w_j l_j'', and "outer_product" is sum_j w_j l_j' l_j'^T. "separated" is the
    Hessian of the complete data, as if the responsibilities were known memberships.
    """
    zero, order = chart.origin(centre), 1 if method == "outer_product" else 2

    def summarise(chunk: Data, _: object) -> Array:
        terms = _row_terms(centre, chunk, chart, method == "separated", order)
        if method == "outer_product":
            scores = jax.jacfwd(terms)(zero)
            return einsum("nq,nr->qr", scores * chunk.weights[:, None], scores)
        return -jax.hessian(lambda at: (terms(at) * chunk.weights).sum())(zero)

    return symmetrised(sum_over_rows(summarise, data, kernel))


def row_scores(chart: Chart, centre: Mixture, data: Data) -> Annotated[Array, "n q"]:
    """w_j l_j', for each row."""
    scores = jax.jacfwd(_row_terms(centre, data, chart, complete=False))(chart.origin(centre))
    return scores * data.weights[:, None]


def prior_information(chart: Chart, centre: Mixture, constants: PyTree) -> Annotated[Array, "q q"]:
    mixture_at, log_prior = chart.around(centre), chart.family.degeneracy.log_prior
    return -jax.hessian(lambda at: log_prior(mixture_at(at), constants))(chart.origin(centre))


def chart_jacobian(chart: Chart, centre: Mixture) -> Mixture:
    """The derivative of every parameter in each coordinate, on a last axis."""
    return jax.jacfwd(chart.around(centre))(chart.origin(centre))


def as_reported(
    family: Family, centre: Mixture, slopes: Mixture, origin: Scaling | None, data: Data | None
) -> Mixture:
    """A chart's Jacobian for the parameters that users see, though still on the working scale.

    Intercepts move to the regressors' own `origin`, and mean proportions follow from the log odds.
    """
    if origin is None or data is None:
        return slopes
    if (odds := slopes.membership) is not None:
        if family.subjects:
            grouping = family.subjects.grouping(data.values)
            data = Data(grouping.firsts(data.values), grouping.weights(data.weights))
        information = cast(Array, family.membership.information(centre, data))
        change = information[:: odds.shape[1]] / data.weights.sum()
        slopes = slopes._replace(proportions=matmul(change, odds.reshape(-1, odds.shape[-1])))
    xp = namespace(slopes.proportions)
    stacked = jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), slopes)
    stacked = family.table.rescaled(stacked, origin, back=True)
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -1), stacked)
