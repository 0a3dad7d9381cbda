"""A model's free parameters, as coordinates that are zero at a given point.

The natural chart is that of Basford et al. (1997): g - 1 proportions, the means, and the distinct
covariance entries. A model that ties those entries nonlinearly uses log volumes, log shapes and
orientations in their place. The unconstrained chart takes any real vector to valid parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._covariance import COVARIANCE_MODELS, CovarianceModel, common_axes
from ._density import entry_pairs
from ._linalg import eigh, inverse_and_log_det
from ._numerics import as_diagonal, diagonal_of, identity_like, matmul
from ._types import Model, Params


def _summing_to_zero(free: Array, axis: int) -> Array:
    return jnp.concatenate([free, -free.sum(axis, keepdims=True)], axis)


def _rotation(skew: Array) -> Array:
    """Cayley's (I + S) / (I - S), with a symmetric denominator."""
    numerator = identity_like(skew) + skew
    inverse = inverse_and_log_det(matmul(numerator, numerator.mT))[0]
    return matmul(matmul(numerator, numerator), inverse)


@dataclass(frozen=True)
class Chart:
    model: Model
    g: int
    e: int
    p: int
    free_proportions: bool

    @property
    def family(self) -> CovarianceModel:
        return COVARIANCE_MODELS[self.model.covariance]

    @property
    def sizes(self) -> tuple[int, int, int]:
        """How many coordinates the proportions, the means and the covariances take."""
        g, e, p = self.g, self.e, self.p
        means = {"free": g * e, "additive": g + e - 1, "constant": g}[self.model.means] * p
        return (g - 1) * self.free_proportions, means, self.family.count(g, p)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def around(self, centre: Params, unconstrained: bool = False) -> Callable[[Array], Params]:
        """The map from coordinates (size,) to parameters."""
        if self.family.linear and not unconstrained:
            covariances = self._entry_chart(centre.covariances)
        else:
            covariances = self._geometric_chart(centre.covariances)
        # Steps in units of SDs keep an optimiser's problem well scaled.
        spread = jnp.sqrt(diagonal_of(centre.covariances))
        spread = spread.mean(0, keepdims=True) if self.model.means == "additive" else spread

        def params_at(coordinates: Array) -> Params:
            shares, shifts, rest = jnp.split(coordinates, np.cumsum(self.sizes[:2]))
            proportions = centre.proportions
            if self.free_proportions and unconstrained:
                proportions = jax.nn.softmax(jnp.log(proportions) + jnp.pad(shares, (0, 1)))
            elif self.free_proportions:
                proportions = proportions + _summing_to_zero(shares, 0)
            shifts = self._mean_shifts(shifts) * (spread[:, None] if unconstrained else 1)
            means = centre.means + shifts.reshape(centre.means.shape)
            return Params(proportions, means, covariances(rest))

        return params_at

    def _mean_shifts(self, free: Array) -> Array:
        g, e, p = self.g, self.e, self.p
        if self.model.means == "free":
            return free.reshape(g, e, p)
        shifts = jnp.broadcast_to(free[: g * p].reshape(g, 1, p), (g, e, p))
        if self.model.means == "additive":
            return shifts + _summing_to_zero(free[g * p :].reshape(e - 1, p), 0)
        return shifts

    def _entry_chart(self, centre: Array) -> Callable[[Array], Array]:
        rows, columns = entry_pairs(self.p, self.model)
        spherical = self.family.code[1] == "I"
        position = np.full((self.p, self.p), -1)
        position[rows, columns] = position[columns, rows] = 0 if spherical else np.arange(len(rows))

        def covariances(free: Array) -> Array:
            entries = free.reshape(1 if self.family.common else self.g, -1)
            return centre + jnp.where(position >= 0, entries[:, position], 0)

        return covariances

    def _geometric_chart(self, centre: Array) -> Callable[[Array], Array]:
        """B T diag(a exp(volume + shape)) T' B', where T is a shear or a rotation."""
        p, identity = self.p, identity_like(centre)
        volumes, shapes, orientations = self.family.copies(self.g)
        if self.family.diagonal:
            basis, lengths = identity, diagonal_of(centre)
        elif self.family.basis == "triangular":
            basis, lengths = jax.lax.map(jnp.linalg.cholesky, centre), jnp.ones_like(centre[:, 0])
        else:
            basis = common_axes(centre) if orientations == 1 else eigh(centre)[1]
            lengths = (basis * matmul(centre, basis)).sum(1)
        rows, columns = np.tril_indices(p, -1)

        def covariances(free: Array) -> Array:
            logs, shape, angles = jnp.split(free, [volumes, volumes + shapes * (p - 1)])
            logs = logs[:, None]
            if shapes:
                logs = logs + _summing_to_zero(shape.reshape(shapes, p - 1), 1)
            axes = basis
            if orientations:
                lower = jnp.zeros((orientations, p, p), centre.dtype)
                lower = lower.at[:, rows, columns].set(angles.reshape(orientations, len(rows)))
                if self.family.basis == "triangular":
                    axes = matmul(basis, identity + lower)
                else:
                    axes = matmul(basis, _rotation((lower - lower.mT) / 2))
            return matmul(matmul(axes, as_diagonal(lengths * jnp.exp(logs))), axes.mT)

        return covariances

    def describe(
        self, columns: Sequence[str], environments: Sequence[str], scale: np.ndarray
    ) -> tuple[tuple[str, ...], np.ndarray]:
        """The natural coordinates' names, and their units when column j has unit scale[j]."""
        named = [(f"proportion[{i}]", 1.0) for i in range(self.sizes[0])]
        units = list(zip(columns, scale, strict=True))
        within = [f"{name}, " for name in environments] if self.model.means == "free" else []
        for i in range(self.g):
            named += [(f"mean[{i}, {at}{c}]", s) for at in within or [""] for c, s in units]
        if self.model.means == "additive":
            named += [(f"block[{block}, {c}]", s) for block in environments[:-1] for c, s in units]
        named += self._describe_covariances(columns, scale)
        return tuple(name for name, _ in named), np.array([unit for _, unit in named])

    def _describe_covariances(
        self, columns: Sequence[str], scale: np.ndarray
    ) -> list[tuple[str, float]]:
        def owners(letter: str) -> list[str]:
            return {"I": [], "E": ["all"], "V": [str(i) for i in range(self.g)]}[letter]

        volume, shape, orientation = tuple(self.family.code)
        if shape == "I":
            return [(f"variance[{i}]", scale[0] ** 2) for i in owners(volume)]
        if self.family.linear:
            return [
                (f"covariance[{i}, {columns[r]}, {columns[s]}]", scale[r] * scale[s])
                for i in owners(volume)
                for r, s in zip(*entry_pairs(self.p, self.model), strict=True)
            ]
        names = [f"log_volume[{i}]" for i in owners(volume)]
        names += [f"log_shape[{i}, {axis}]" for i in owners(shape) for axis in range(self.p - 1)]
        planes = list(zip(*np.tril_indices(self.p, -1), strict=True))
        names += [f"orientation[{i}, {r}, {s}]" for i in owners(orientation) for r, s in planes]
        return [(name, 1.0) for name in names]
