"""The blocks of normal components: their means, and their covariances under each model.

The natural chart is that of Basford et al. (1997): the means, and the distinct covariance entries.
A model that ties those entries nonlinearly uses log volumes, log shapes and orientations in their
place, and so does the unconstrained chart.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, triangle_places
from ..._core.linalg import eigh, inverse_and_log_det, positive_definite
from ..._core.matrices import as_diagonal, diagonal_of, identity_like, in_form, is_diagonal, outer
from ..._core.model.blocks import IDENTITY, LOG, Address, Block, BlockChart, Parameter
from ..._core.model.constraints import Masks
from ..._core.model.membership import summing_to_zero
from ..._core.numerics import matmul
from ..._errors import InputError
from ..._loops import map_loop
from ..._records.measures import Scaling
from ..._records.mixture import Params
from .checks import checked_covariances
from .constrained import checked_covariance_constraint
from .covariances.models import CovarianceModel, common_axes
from .density import Normals, entry_pairs


def _rotation(skew: Array) -> Array:
    """Cayley's (I + S) / (I - S), with a symmetric denominator."""
    numerator = identity_like(skew) + skew
    inverse = inverse_and_log_det(matmul(numerator, numerator.mT))[0]
    return matmul(matmul(numerator, numerator), inverse)


def _positions(model: CovarianceModel, p: int) -> np.ndarray:
    """Which of one matrix's distinct entries stands at each place."""
    return np.arange(p)[:, None] * (model.code[1] != "I") if model.diagonal else triangle_places(p)


def _entry_chart(model: CovarianceModel, centre: Array) -> Callable[[Array], Array]:
    g, position = len(centre), _positions(model, centre.shape[1])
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


def roots_of(covariances: np.ndarray) -> np.ndarray:
    return covariances**0.5 if is_diagonal(covariances) else np.linalg.cholesky(covariances)


@dataclass(frozen=True, eq=False)
class NormalMeans(Block):
    """A unit with several rows has a mean for each. The design says how those are related.

    They may be "free", "additive" (the component's mean plus the row's effect), or "constant".
    """

    design = property(lambda self: self.layout.means)

    def checked_constraint(
        self, values: np.ndarray, shared: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.design != "free":
            raise InputError(
                "The means of a designed experiment cannot be fixed or shared. Leave that out, or "
                "use jm.fit_three_way."
            )
        return values, shared

    def count(self, g: int) -> int:
        e = self.layout.e
        return {"free": g * e, "additive": g + e - 1, "constant": g}[self.design] * self.layout.p

    def coordinates(self, g: int, scale: np.ndarray) -> list[tuple[str, float]]:
        rows, units = self.layout.environments, list(zip(self.layout.columns, scale, strict=False))
        within = [f"{name}, " for name in rows if self.design == "free"] or [""]
        named = [(f"mean[{i}, {at}{c}]", s) for i in range(g) for at in within for c, s in units]
        effects = rows[:-1] if self.design == "additive" else ()
        return named + [(f"block[{at}, {c}]", s) for at in effects for c, s in units]

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        # Steps in units of SDs keep an optimiser's problem well scaled.
        sds = jnp.sqrt(diagonal_of(cast(Normals, siblings).covariances))[:, None]
        sds = sds.mean(0, keepdims=True) if self.design == "additive" else sds
        g, e, p = len(centre), self.layout.e, self.layout.p

        def means_at(free: Array) -> Array:
            free = free.reshape(-1, p)
            shifts = free.reshape(g, e, p) if self.design == "free" else free[:g, None].repeat(e, 1)
            if self.design == "additive":
                shifts += summing_to_zero(free[g:], 0)
            return centre + (shifts * sds if unconstrained else shifts).reshape(g, -1)

        return means_at

    def shown(self, values: Tensor, compact: bool) -> Mapping[Address, PyTree]:
        return {("means",): values.reshape(*values.shape[:-1], *self.layout.row_shape)}

    def path(self, i: int, k: int) -> tuple[Hashable, ...]:
        return (
            "means",
            i,
            *np.unravel_index(k, self.layout.row_shape)[:-1],
            self.columns[k % self.layout.p],
        )


@dataclass(frozen=True, eq=False)
class Covariances(Block):
    model: CovarianceModel = field(kw_only=True)

    shape = property(lambda self: (self.layout.p, 1 if self.model.diagonal else self.layout.p))

    @property
    def labels(self) -> Sequence[str]:
        names = self.layout.columns
        pairs = zip(names, names, strict=True) if self.model.diagonal else product(names, names)
        return [", ".join(pair) for pair in pairs]

    @property
    def ties(self) -> np.ndarray:
        return _positions(self.model, self.layout.p)

    @property
    def entry_columns(self) -> np.ndarray:
        return in_form(np.array(self.columns)[:, None] + 1, self.model.diagonal) - 1

    def units(self, scale: np.ndarray) -> np.ndarray:
        return outer(scale[: self.layout.p], scale[: self.layout.p], self.model.diagonal).ravel()

    def checked_constraint(
        self, values: np.ndarray, shared: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return checked_covariance_constraint(self.model, values, shared)

    def imposed(self, values: Array, targets: Array | None, weights: Array) -> Array:
        """Variances are changed with the correlations kept, so the matrices stay definite."""
        wanted = super().imposed(values, targets, weights)
        if is_diagonal(values):
            return wanted
        ratios = jnp.sqrt(diagonal_of(wanted) / diagonal_of(values))
        wanted = super().imposed(values * outer(ratios, ratios, False), targets, weights)
        fixed, eye = cast(Masks, self.masks(len(values))).fixed, np.eye(values.shape[1], dtype=bool)
        if not (fixed & ~eye).any():
            return wanted
        return jnp.where(positive_definite(wanted)[:, None, None] | fixed | eye, wanted, 0)

    def count(self, g: int) -> int:
        return self.model.count(g, self.layout.p)

    def coordinates(self, g: int, scale: np.ndarray) -> list[tuple[str, float]]:
        model, columns, p = self.model, self.layout.columns, self.layout.p
        owners: dict[str, Sequence[object]] = {"I": [], "E": ["all"], "V": range(g)}
        volumes, shapes, orientations = (owners[letter] for letter in model.code)
        if not shapes:
            return [(f"variance[{i}]", scale[0] ** 2) for i in volumes]
        if model.linear:
            return [
                (f"covariance[{i}, {columns[r]}, {columns[s]}]", scale[r] * scale[s])
                for i in volumes
                for r, s in zip(*entry_pairs(p, model.diagonal), strict=True)
            ]
        names = [f"log_volume[{i}]" for i in volumes]
        names += [f"log_shape[{i}, {axis}]" for i in shapes for axis in range(p - 1)]
        names += [
            f"orientation[{i}, {r}, {s}]" for i in orientations for r in range(p) for s in range(r)
        ]
        return [(name, 1.0) for name in names]

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        by_entries = self.model.linear and not unconstrained
        return (_entry_chart if by_entries else _geometric_chart)(self.model, centre)

    def link(self) -> np.ndarray | int:
        return np.where(self.model.diagonal or np.eye(self.layout.p, dtype=bool), LOG, IDENTITY)

    def rescaled(self, values: Tensor, scaling: Scaling, back: bool) -> Tensor:
        scale = scaling.scale[: self.layout.p]
        units = outer(scale, scale, self.model.diagonal)
        return values * units if back else values / units

    def for_sampling(self, values: np.ndarray) -> np.ndarray:
        return roots_of(values)

    def shown(self, values: Tensor, compact: bool) -> Mapping[Address, PyTree]:
        return {("covariances",): values if compact else in_form(values, diagonal=False)}

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        names, pairs = self.layout.columns, zip(*entry_pairs(self.layout.p, compact), strict=True)
        for i, (r, s) in product(range(g), pairs):
            if compact:
                word = "variance" if self.word == "covariance" else "squared scale"
                yield Parameter(word, i, names[r], (self.field, i, r, 0))
            else:
                yield Parameter("covariance", i, f"{names[r]}, {names[s]}", (self.field, i, r, s))

    def read(self, params: Params, what: str) -> np.ndarray:
        given, diagonal = (
            (params.covariances, len(params.means), self.layout.p),
            self.model.diagonal,
        )
        return in_form(checked_covariances(*given, what, diagonal), diagonal)
