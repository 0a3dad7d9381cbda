"""Keep log odds finite where the covariates separate the clusters, or nearly do.

The maximum is then at infinity, and Wald's errors say nothing. So each cluster is given half a row
at each level, spread over the rows that have it (Clogg et al. 1991). In a table of counts this is
Haldane's correction. It depends neither on units nor on which level is the reference.
"""

from typing import Annotated

import numpy as np

from ..._core.matrices import with_intercept
from ..._core.numerics import softmax_over_components
from ..._families.regression.logit import logit_information
from ..._records.sample import Sample
from .variables import standardised, terms_in

# Log odds are barely finite if they have less information than this many rows of known cluster.
FEWEST_ROWS = 0.25


def added_rows(covariates: Sample) -> Annotated[np.ndarray, "n"]:
    """The weight that each row is given in each cluster. A number with two values has levels."""
    weights, counted = covariates.row_weights, covariates.row_weights > 0
    sizes = np.full(len(weights), weights.sum())
    widths = [len(each.terms) for each in covariates.layout.covariates]
    for terms in np.split(terms_in(covariates, len(weights)), np.cumsum(widths)[:-1]):
        values, level = np.unique(terms[:, counted], axis=1, return_inverse=True)
        if values.shape[1] <= len(terms) + 1:
            own = np.bincount(level.ravel(), weights[counted])[level.ravel()]
            sizes[counted] = np.minimum(sizes[counted], own)
    return weights / sizes / 2


def is_separated(covariates: Sample, coefficients: Annotated[np.ndarray, "g 1+k"]) -> bool:
    """Whether any combination of these log odds has next to no information."""
    from scipy.linalg import eigh

    weights, terms = covariates.row_weights, np.nan_to_num(terms_in(covariates, len(covariates)))
    shares = softmax_over_components(coefficients @ with_intercept(terms))[0]
    design, (g, k) = with_intercept(standardised(terms, weights)[0]), coefficients.shape
    information = logit_information(shares, design, weights)[k:, k:]
    one_row = np.kron(np.eye(g - 1) - 1 / g, (design * 2 * added_rows(covariates)) @ design.T)
    return bool(eigh(information, one_row, eigvals_only=True)[0] < FEWEST_ROWS)
