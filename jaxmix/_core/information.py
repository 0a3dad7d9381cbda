"""A model's free parameters, and information matrices over them by automatic differentiation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, namespace
from .._records.measures import Scaling
from .._records.mixture import Data, Kernel, Mixture
from .._records.sample import Layout
from .matrices import symmetrised
from .membership import log_row_proportions, logit_information
from .numerics import einsum, matmul, softmax_over_components
from .rows import sum_over_rows
from .seam.family import Family
from .step import confined, log_proportions


def summing_to_zero(free: Array, axis: int) -> Array:
    return jnp.concatenate([free, -free.sum(axis, keepdims=True)], axis)


@dataclass(frozen=True)
class Chart:
    """The free parameters, as offsets from a point: g - 1 proportions, then the family's own."""

    family: Family
    g: int
    free_proportions: bool
    separate: bool = False
    noise: bool = False

    @property
    def n_proportions(self) -> int:
        """Among equal clusters, the noise still has a proportion of its own."""
        return self.g - 1 if self.free_proportions else int(self.noise)

    @property
    def size(self) -> int:
        return self.n_proportions + self.family.n_parameters(self.g)

    def around(self, centre: Mixture, unconstrained: bool = False) -> Callable[[Array], Mixture]:
        components_at = self.family.chart(centre.components, unconstrained)

        def mixture_at(coordinates: Array) -> Mixture:
            shares, rest = jnp.split(coordinates, [self.n_proportions])
            proportions = centre.proportions
            if self.free_proportions and unconstrained:
                proportions = jax.nn.softmax(jnp.log(proportions) + jnp.pad(shares, (0, 1)))
            elif self.free_proportions:
                proportions = proportions + summing_to_zero(shares, 0)
            elif self.noise and unconstrained:
                proportions = jax.nn.softmax(
                    jnp.log(proportions) + jnp.pad(shares, (self.g - 1, 0))
                )
            elif self.noise:
                proportions = proportions + shares * np.r_[np.full(self.g - 1, 1 / (1 - self.g)), 1]
            return Mixture(proportions, components_at(rest))

        return mixture_at

    def describe(self, layout: Layout, scale: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        """The coordinates' names, and their units when column j has the unit scale[j]."""
        name = "proportion[{}]" if self.free_proportions else "noise_proportion"
        named = [(name.format(i), 1.0) for i in range(self.n_proportions)]
        names, units = zip(*named, *self.family.coordinates(self.g, layout, scale), strict=True)
        return names, np.array(units)

    def origin(self, centre: Mixture) -> Array:
        return jnp.zeros(self.size, centre.proportions.dtype)


def local_density(
    family: Family, centre: Mixture, values: Array, order: int = 1
) -> Callable[[PyTree], Array]:
    """The log densities near the centre, with derivatives that are exact up to that order."""
    expansion = family.shortcuts.expansion(centre.components, values)
    if expansion is not None and (order == 1 or not expansion.curvature):
        return lambda near: einsum("gk,gkn->gn", expansion.natural(near), expansion.features)
    family = family.variant(careful=True)
    features, shares = family.features(values), centre.proportions
    return lambda near: family.log_density(family.factorise(near), features, shares)


def _row_terms(
    centre: Mixture, chunk: Data, chart: Chart, complete: bool, order: int = 1
) -> Callable[[Array], Array]:
    """Each row's log-likelihood. With `complete`, memberships are frozen at the posteriors."""
    mixture_at = chart.around(centre)
    density = local_density(chart.family, centre, chunk.values, order)

    def terms(coordinates: Array) -> Array:
        family, mixture = chart.family, mixture_at(coordinates)
        logs = log_proportions(mixture.proportions)
        own = (
            log_row_proportions(family, mixture, chunk.values)
            if family.membership
            else logs[:, None]
        )
        joint = density(mixture.components) + own
        posterior, totals = softmax_over_components(
            confined(joint, logs, chunk.labels, chart.separate)
        )
        if not complete:
            return totals
        if chart.separate and chunk.labels is not None:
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


def chart_jacobian(chart: Chart, unconstrained: bool, centre: Mixture) -> Mixture:
    """The derivative of every parameter in each coordinate, on a last axis."""
    return jax.jacfwd(chart.around(centre, unconstrained))(chart.origin(centre))


def as_reported(
    family: Family, centre: Mixture, slopes: Mixture, origin: Scaling | None, data: Data | None
) -> Mixture:
    """A chart's Jacobian for the parameters that users see, though still on the working scale.

    Intercepts move to the regressors' own `origin`, and mean proportions follow from the log odds.
    """
    if origin is None or data is None:
        return slopes
    xp, (shares, components) = namespace(slopes.proportions), slopes
    if family.membership:
        odds = family.membership.coefficients(components)
        change = logit_information(family, centre, data)[:: odds.shape[1]] / data.weights.sum()
        shares = matmul(change, odds.reshape(-1, odds.shape[-1]))
    stacked = jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), components)
    stacked = family.units.rescaled(stacked, origin, back=True)
    return Mixture(shares, jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -1), stacked))
