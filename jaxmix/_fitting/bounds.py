"""Which components rest on the floor of the variances, and in which directions."""

from typing import NamedTuple

import numpy as np

from ..core._covariance import CovarianceModel
from ..core._floor import resolvable_floor
from ..core._types import Params
from .spurious import positive_definite

# A variance within this factor of the floor rests on it.
TOUCHING = 1.001


class Shortfall(NamedTuple):
    """How far one component's rows fall short of the floor."""

    directions: np.ndarray  # (p, r), each with unit variance under the component
    unshown: np.ndarray  # (r,), the share of that variance which the rows do not have
    cells: np.ndarray  # (e,), the component's weight in each environment


def floors_of(
    params: Params, floor: np.ndarray, family: CovarianceModel, centred: bool = True
) -> np.ndarray:
    """The (..., g, p) floor that the M-step applied to each component, from the data's (..., p)."""
    means = params.means.reshape(*params.proportions.shape, -1, floor.shape[-1])
    floors = resolvable_floor(floor[..., None, :], means, centred)
    if family.code[1] == "I":
        floors = floors.mean(-1, keepdims=True)
    if family.common:
        floors = floors.min(-2, keepdims=True)
    return np.broadcast_to(floors, params.covariances.shape[:-1])


def relative_to(covariances: np.ndarray, floors: np.ndarray) -> np.ndarray:
    unit = np.sqrt(floors)
    return covariances / unit[..., None] / unit[..., None, :]


def log_dets(covariances: np.ndarray) -> np.ndarray:
    """Of (..., p, p) matrices, or of diagonal ones held as (..., p, 1)."""
    if covariances.shape[-1] == 1:
        return np.log(covariances).sum((-2, -1))
    # A group that spans two very distant clusters is singular to rounding.
    return np.linalg.slogdet(covariances * (1 + 1e-13 * np.eye(covariances.shape[-1])))[1]


def below(covariances: np.ndarray, floors: np.ndarray, diagonal: bool) -> np.ndarray:
    """Whether each matrix has, in some direction, no more variance than diag(floors)."""
    if diagonal:
        return np.asarray((np.diagonal(covariances, 0, -2, -1) <= floors).any(-1))
    p = floors.shape[-1]
    excess = covariances - floors[..., None] * np.eye(p)
    return ~positive_definite(excess.reshape(-1, p, p)).reshape(covariances.shape[:-2])


def held_directions(
    params: Params, floor: np.ndarray, family: CovarianceModel
) -> dict[int, np.ndarray]:
    """For each component of one fit that has any: (p, r) directions a, scaled so that a'Sa = 1."""
    floors, held = floors_of(params, floor, family), {}
    for i in np.flatnonzero(below(params.covariances, TOUCHING * floors, family.diagonal)):
        values, vectors = np.linalg.eigh(relative_to(params.covariances[i], floors[i]))
        if values[0] <= TOUCHING:
            held[int(i)] = vectors[:, values <= TOUCHING] / np.sqrt(floors[i])[:, None]
    return held


def held_columns(directions: np.ndarray, covariance: np.ndarray) -> tuple[list[int], list[int]]:
    """The columns that are themselves held, and those in any held combination of others."""
    variances = np.diag(covariance)
    own = ((covariance @ directions) ** 2).sum(1) > 0.95 * variances
    weights = np.where(own, 0, (directions**2).sum(1) * variances)
    mixed = (weights > 0.02 * weights.max()) & (own.sum() < directions.shape[1])
    return np.flatnonzero(own).tolist(), np.flatnonzero(mixed).tolist()
