"""Proportions that vary by row, as a multinomial logit: Dayton and Macready (1988).

pi_i(z) = exp(b_i'z) / sum_h exp(b_h'z), where z begins with a 1. Adding one vector to every b_i
changes nothing. A mixture's own `proportions` are then the mean of these over its rows.
"""

from typing import Annotated, cast

import numpy as np
from jax import Array

from .._arrays import Tensor, namespace
from .._records.mixture import Data, Mixture
from .numerics import IMPOSSIBLE, matmul, softmax_over_components
from .seam.family import Family


def with_intercept(terms: Annotated[Tensor, "k n"]) -> Annotated[Tensor, "1+k n"]:
    return namespace(terms).concatenate([namespace(terms).ones_like(terms[:1]), terms])


def log_odds(coefficients: Tensor, design: Tensor, masked: Tensor) -> Annotated[Tensor, "g n"]:
    return namespace(masked).where(masked[:, None], IMPOSSIBLE, matmul(coefficients, design))


def row_proportions(family: Family, mixture: Mixture, values: Tensor) -> Annotated[Tensor, "g n"]:
    """Of (d, n) rows, or one column for them all. A row without its covariates has their mean."""
    return _proportions(family, mixture, values, logs=False)


def log_row_proportions(family: Family, mixture: Mixture, values: Tensor) -> Tensor:
    return _proportions(family, mixture, values, logs=True)


@np.errstate(divide="ignore", invalid="ignore")
def _proportions(family: Family, mixture: Mixture, values: Tensor, logs: bool) -> Tensor:
    xp, mean = namespace(mixture.proportions, values), mixture.proportions[:, None]
    mean = xp.log(mean) if logs else mean
    if not family.membership:
        return mean
    design = family.membership.design(values)
    coefficients = cast(Tensor, family.membership.coefficients(mixture.components))
    odds = log_odds(coefficients, design, xp.equal(mixture.proportions, 0))
    shares, totals = softmax_over_components(odds)
    return xp.where(xp.isnan(design).any(0), mean, odds - totals if logs else shares)


def pair_weights(shares: Annotated[Tensor, "g n"]) -> Annotated[Tensor, "pairs n"]:
    """pi_i pi_h for i < h. All the logit's information is made of these, with no cancellation."""
    first, second = np.triu_indices(len(shares), 1)
    return shares[first] * shares[second]


def information_from_pairs(sums: Annotated[Tensor, "pairs k k"], g: int) -> Tensor:
    """(g k, g k), from each pair's sum of w_j pi_ij pi_hj z_j z_j'."""
    (first, second), k = np.triu_indices(g, 1), sums.shape[-1]
    xp, place = namespace(sums), np.full((g, g), len(first))
    place[first, second] = place[second, first] = np.arange(len(first))
    blocks = xp.concatenate([sums, xp.zeros((1, k, k), sums.dtype)])[place]
    own = np.eye(g, dtype=bool)[..., None, None]
    return xp.where(own, blocks.sum(1, keepdims=True), -blocks).swapaxes(1, 2).reshape(g * k, -1)


def logit_information(family: Family, mixture: Mixture, data: Data) -> Array:
    """(g k, g k): what the rows would tell of the coefficients if their components were known."""
    assert family.membership
    design, shares = (
        family.membership.design(data.values),
        row_proportions(family, mixture, data[0]),
    )
    sums = matmul((pair_weights(shares) * data.weights)[:, None] * design, design.T)
    return information_from_pairs(sums, len(shares))
