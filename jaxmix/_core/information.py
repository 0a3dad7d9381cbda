"""A model's free parameters, and information matrices over them by automatic differentiation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree
from .._records.mixture import Data, Kernel, Mixture
from .._records.sample import Layout
from .family import Family
from .matrices import symmetrised
from .numerics import einsum, softmax_over_components
from .rows import sum_over_rows
from .step import confined, log_proportions


def summing_to_zero(free: Array, axis: int) -> Array:
    return jnp.concatenate([free, -free.sum(axis, keepdims=True)], axis)


@dataclass(frozen=True)
class Chart:
    """Coordinates that are zero at a given point: g - 1 proportions, then the family's own."""

    family: Family
    g: int
    free_proportions: bool
    separate: bool = False

    @property
    def n_proportions(self) -> int:
        return (self.g - 1) * self.free_proportions

    @property
    def size(self) -> int:
        return self.n_proportions + self.family.size(self.g)

    def around(self, centre: Mixture, unconstrained: bool = False) -> Callable[[Array], Mixture]:
        components_at = self.family.chart(centre.components, unconstrained)

        def mixture_at(coordinates: Array) -> Mixture:
            shares, rest = jnp.split(coordinates, [self.n_proportions])
            proportions = centre.proportions
            if self.free_proportions and unconstrained:
                proportions = jax.nn.softmax(jnp.log(proportions) + jnp.pad(shares, (0, 1)))
            elif self.free_proportions:
                proportions = proportions + summing_to_zero(shares, 0)
            return Mixture(proportions, components_at(rest))

        return mixture_at

    def describe(self, layout: Layout, scale: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        """The coordinates' names, and their units when column j has the unit scale[j]."""
        named = [(f"proportion[{i}]", 1.0) for i in range(self.n_proportions)]
        names, units = zip(*named, *self.family.coordinates(self.g, layout, scale), strict=True)
        return names, np.array(units)

    def origin(self, centre: Mixture) -> Array:
        return jnp.zeros(self.size, centre.proportions.dtype)


def _row_terms(
    centre: Mixture, chunk: Data, chart: Chart, complete: bool
) -> Callable[[Array], Array]:
    """Each row's log-likelihood. With `complete`, memberships are frozen at the posteriors."""
    mixture_at = chart.around(centre)
    density = chart.family.local_density(centre.components, chunk.values)

    def terms(coordinates: Array) -> Array:
        proportions, components = mixture_at(coordinates)
        logs = log_proportions(proportions)
        joint = density(components) + logs[:, None]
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
    """The "hessian", "outer_product" or "separated" information, without any prior."""
    zero = chart.origin(centre)

    def summarise(chunk: Data, _: object) -> Array:
        terms = _row_terms(centre, chunk, chart, complete=method == "separated")
        if method == "outer_product":
            scores = jax.jacfwd(terms)(zero)
            return einsum("nq,nr->qr", scores * chunk.weights[:, None], scores)
        return -jax.hessian(lambda at: (terms(at) * chunk.weights).sum())(zero)

    return symmetrised(sum_over_rows(summarise, data, kernel))


def prior_information(chart: Chart, centre: Mixture, constants: PyTree) -> Annotated[Array, "q q"]:
    family, mixture_at = chart.family, chart.around(centre)

    def penalty(at: Array) -> Array | float:
        factors = family.factorise(mixture_at(at).components)
        return family.penalty(factors, centre.proportions > 0, constants)

    return -jax.hessian(penalty)(chart.origin(centre))


def chart_jacobian(chart: Chart, unconstrained: bool, centre: Mixture) -> Mixture:
    """The derivative of every parameter in each coordinate, on a last axis."""
    return jax.jacfwd(chart.around(centre, unconstrained))(chart.origin(centre))
