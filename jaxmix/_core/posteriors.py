"""Densities and posteriors, most of them on the host.

Looking at a finished fit is a single pass over the rows, for which compiling would cost more than
it saves. Rows are taken a chunk at a time.
"""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import at_places, pick, row_chunks
from .._records.mixture import Mixture
from .._records.panel import in_sequence
from .model.family import Family
from .model.membership import confined
from .numerics import IMPOSSIBLE, softmax_over_components
from .panels.step import histories_of, log_joint_given_subjects
from .panels.subjects import Histories, Subjects
from .step import Rows, joint_and_features

Joints = Iterator[tuple[slice, Annotated[np.ndarray, "g rows"]]]


def log_joint(family: Family, mixture: Mixture, values: Array) -> Annotated[Array, "g n"]:
    """log pi_i + log f(x_j; theta_i), in compiled code."""
    factors = family.factorise(mixture.components)
    if not family.subjects:
        return joint_and_features(family, mixture, factors, Rows.of(family, values))[0]
    zeros = jnp.zeros_like(mixture.proportions)
    densities = family.log_prob(factors, zeros, family.features(values))[0]
    return log_joint_given_subjects(
        family, mixture, histories_of(family, mixture, values, densities)
    )


def log_densities(family: Family, mixture: Mixture, values: np.ndarray) -> Joints:
    """Chunks of rows and their log densities. NaN marks a missing or absent cell."""
    family = family.variant(bool(np.isnan(values.min(initial=0))), centred=True)
    factors, zeros = family.factorise(mixture.components), np.zeros_like(mixture.proportions)
    # In many columns, a chunk that fitted the cache would be too short for a matrix product.
    width = len(zeros) * max(values.shape[1], family.width)
    chunks = row_chunks(len(values), max(min(width, 1024), width // 64))
    for rows in [slice(0, len(values))] if family.subjects else chunks:
        with np.errstate(over="ignore", invalid="ignore"):
            features = family.features(np.ascontiguousarray(values[rows].T, float))
            densities = family.log_prob(factors, zeros, features)[0]
        # A row too far away for float64 gets a vanishing density rather than a NaN.
        yield rows, np.fmax(densities, -5e307, out=densities)


def histories_in_sequence(
    family: Family, mixture: Mixture, values: np.ndarray, labels: np.ndarray | None = None
) -> tuple[Histories, np.ndarray]:
    """The histories of a panel's rows, which may come in any order; and each row's place in it."""
    order = in_sequence(at_places(values, cast(Subjects, family.subjects).places, 1))
    values, labels = pick((values, labels), order)
    # Sums over a subject's rows must stay finite.
    densities = np.maximum(next(log_densities(family, mixture, values))[1], IMPOSSIBLE)
    return histories_of(family, mixture, values.T, densities, labels), order.argsort()


def log_joints(
    family: Family,
    mixture: Mixture,
    values: np.ndarray,
    priors: np.ndarray | None = None,
    labels: np.ndarray | None = None,
) -> Joints:
    """Chunks of log(prior * density), with classified rows confined to their components."""
    if family.subjects:
        histories, places = histories_in_sequence(family, mixture, values, labels)
        if priors is not None:
            with np.errstate(divide="ignore"):
                logs = np.log(histories.grouping.firsts(priors[places.argsort()].T))
            histories = histories._replace(priors=logs)
        yield slice(0, len(values)), log_joint_given_subjects(family, mixture, histories)[:, places]
        return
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
