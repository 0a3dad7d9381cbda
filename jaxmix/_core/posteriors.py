"""Densities and posteriors on the host.

Looking at a finished fit is a single pass over the rows, for which compiling would cost more than
it saves. Rows are taken a chunk at a time.
"""

from collections.abc import Iterator
from functools import partial
from typing import Annotated

import numpy as np

from .._arrays import row_chunks
from .._records.mixture import Mixture
from .model.family import Family
from .model.membership import confined
from .numerics import softmax_over_components

Joints = Iterator[tuple[slice, Annotated[np.ndarray, "g rows"]]]


def log_densities(family: Family, mixture: Mixture, values: np.ndarray) -> Joints:
    """Chunks of rows and their log densities. NaN marks a missing or absent cell."""
    family = family.variant(bool(np.isnan(values.min(initial=0))), centred=True)
    factors, zeros = family.factorise(mixture.components), np.zeros_like(mixture.proportions)
    # In many columns, a chunk that fitted the cache would be too short for a matrix product.
    width = len(zeros) * max(values.shape[1], family.width)
    for rows in row_chunks(len(values), max(min(width, 1024), width // 64)):
        with np.errstate(over="ignore", invalid="ignore"):
            features = family.features(np.ascontiguousarray(values[rows].T, float))
            densities = family.log_prob(factors, zeros, features)[0]
        # A row too far away for float64 gets a vanishing density rather than a NaN.
        yield rows, np.fmax(densities, -5e307, out=densities)


def log_joints(
    family: Family,
    mixture: Mixture,
    values: np.ndarray,
    priors: np.ndarray | None = None,
    labels: np.ndarray | None = None,
) -> Joints:
    """Chunks of log(prior * density), with classified rows confined to their components."""
    for rows, densities in log_densities(family, mixture, values):
        with np.errstate(divide="ignore"):
            own = partial(family.membership.log_proportions, mixture, values[rows].T)
            logs = own() if priors is None else np.log(priors[rows].T)
        known = None if labels is None else labels[rows]
        yield rows, confined(densities + logs, logs[:, 0], known, family.membership.separate)


def posteriors(joints: Joints, n: int, g: int) -> np.ndarray:
    result = np.empty((n, g))
    for rows, joint in joints:
        result[rows] = softmax_over_components(joint)[0].T
    return result


def log_totals(joints: Joints, n: int) -> np.ndarray:
    result = np.empty(n)
    for rows, joint in joints:
        result[rows] = softmax_over_components(joint)[1]
    return result


def likeliest(joints: Joints, n: int) -> np.ndarray:
    result = np.empty(n, np.intp)
    for rows, joint in joints:
        result[rows] = joint.argmax(0)
    return result
