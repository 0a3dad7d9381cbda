"""Free coordinates for normal components.

The natural chart is that of Basford et al. (1997): the means, and the distinct covariance entries.
A model that ties those entries nonlinearly uses log volumes, log shapes and orientations in their
place, and so does the unconstrained chart.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.information import summing_to_zero
from ..._core.linalg import eigh, inverse_and_log_det
from ..._core.matrices import as_diagonal, diagonal_of, identity_like
from ..._core.numerics import matmul
from ..._loops import map_loop
from ..._records.sample import Layout
from .covariances.models import CovarianceModel, common_axes
from .density import Normals, entry_pairs


def _rotation(skew: Array) -> Array:
    """Cayley's (I + S) / (I - S), with a symmetric denominator."""
    numerator = identity_like(skew) + skew
    inverse = inverse_and_log_det(matmul(numerator, numerator.mT))[0]
    return matmul(matmul(numerator, numerator), inverse)


def n_means(g: int, e: int, design: str) -> int:
    """How many mean vectors are free."""
    return {"free": g * e, "additive": g + e - 1, "constant": g}[design]


def _mean_shifts(free: Array, g: int, e: int, design: str) -> Array:
    """(g, e, p), from the free vectors."""
    if design == "free":
        return free.reshape(g, e, -1)
    shifts = jnp.repeat(free[:g, None], e, 1)
    return shifts + summing_to_zero(free[g:], 0) if design == "additive" else shifts


def _entry_chart(model: CovarianceModel, centre: Array) -> Callable[[Array], Array]:
    g, p = centre.shape[:2]
    position = np.arange(p)[:, None] * (model.code[1] != "I")
    if not model.diagonal:
        rows, columns = entry_pairs(p, False)
        position = np.zeros((p, p), int)
        position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return lambda free: centre + free.reshape(1 if model.common else g, -1)[:, position]


def _geometric_chart(model: CovarianceModel, centre: Array) -> Callable[[Array], Array]:
    """B T diag(a exp(volume + shape)) T' B', where T is a shear or a rotation."""
    g, p = centre.shape[:2]
    volumes, shapes, orientations = model.copies(g)
    if model.basis == "triangular":
        basis, lengths = map_loop(jnp.linalg.cholesky, centre), jnp.ones_like(centre[:, 0])
    elif model.basis == "eigen":
        basis = common_axes(centre) if orientations == 1 else eigh(centre)[1]
        lengths = (basis * matmul(centre, basis)).sum(1)

    def covariances(free: Array) -> Array:
        logs, shape, angles = jnp.split(free, [volumes, volumes + shapes * (p - 1)])
        logs = logs[:, None]
        if shapes:
            logs = logs + summing_to_zero(shape.reshape(shapes, p - 1), 1)
        if model.diagonal:
            return centre * jnp.exp(logs)[..., None]
        rows, columns = np.tril_indices(p, -1)
        lower = jnp.zeros((orientations, p, p), centre.dtype)
        lower = lower.at[:, rows, columns].set(angles.reshape(orientations, len(rows)))
        sheared = model.basis == "triangular"
        turn = identity_like(lower) + lower if sheared else _rotation((lower - lower.mT) / 2)
        axes = matmul(basis, turn)
        return matmul(matmul(axes, as_diagonal(lengths * jnp.exp(logs))), axes.mT)

    return covariances


def normal_chart(
    model: CovarianceModel, design: str, centre: Normals, unconstrained: bool
) -> Callable[[Array], Normals]:
    g, p = centre.covariances.shape[:2]
    e, by_entries = centre.means.shape[1] // p, model.linear and not unconstrained
    covariances = (_entry_chart if by_entries else _geometric_chart)(model, centre.covariances)
    # Steps in units of SDs keep an optimiser's problem well scaled.
    spread = jnp.sqrt(diagonal_of(centre.covariances))
    spread = spread.mean(0, keepdims=True) if design == "additive" else spread

    def components_at(coordinates: Array) -> Normals:
        free, rest = jnp.split(coordinates, [n_means(g, e, design) * p])
        shifts = _mean_shifts(free.reshape(-1, p), g, e, design)
        shifts = shifts * spread[:, None] if unconstrained else shifts
        return Normals(centre.means + shifts.reshape(g, -1), covariances(rest))

    return components_at


def normal_coordinates(
    model: CovarianceModel, g: int, layout: Layout, scale: np.ndarray
) -> list[tuple[str, float]]:
    columns, units = layout.columns, list(zip(layout.columns, scale, strict=True))
    within = [f"{name}, " for name in layout.environments if layout.means == "free"] or [""]
    named = [(f"mean[{i}, {at}{c}]", s) for i in range(g) for at in within for c, s in units]
    if layout.means == "additive":
        named += [(f"block[{at}, {c}]", s) for at in layout.environments[:-1] for c, s in units]
    owners: dict[str, Sequence[object]] = {"I": [], "E": ["all"], "V": range(g)}
    volumes, shapes, orientations = (owners[letter] for letter in model.code)
    if not shapes:
        return named + [(f"variance[{i}]", scale[0] ** 2) for i in volumes]
    if model.linear:
        return named + [
            (f"covariance[{i}, {columns[r]}, {columns[s]}]", scale[r] * scale[s])
            for i in volumes
            for r, s in zip(*entry_pairs(layout.p, model.diagonal), strict=True)
        ]
    names = [f"log_volume[{i}]" for i in volumes]
    names += [f"log_shape[{i}, {axis}]" for i in shapes for axis in range(layout.p - 1)]
    for i in orientations:
        names += [f"orientation[{i}, {r}, {s}]" for r in range(layout.p) for s in range(r)]
    return named + [(name, 1.0) for name in names]
