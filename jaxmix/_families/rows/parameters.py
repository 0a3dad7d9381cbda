"""The parameters of a density of a whole row: numbers, vectors, simplices and covariances."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace, triangle_places
from ..._core.linalg import inverse_and_log_det, positive_definite, whitener_and_log_det
from ..._core.matrices import diagonal_of
from ..._core.model.blocks import IDENTITY, LOG, Block, BlockChart, Parameter
from ..._core.model.constraints import Constraint
from ..._core.model.domain import DOMAINS, REAL, UNIT
from ..._core.numerics import matmul
from ..._errors import InputError
from ..._records.mixture import Params
from ..density.family import NamedParameter


@dataclass(frozen=True, eq=False)
class Numbers(NamedParameter):
    """One number, or an array of them that are each within the domain."""

    size: tuple[int, ...] = ()

    noun = property(lambda self: type(self).__name__.lower())
    shape = property(lambda self: self.size)
    entry_columns = property(lambda self: np.full(self.size, -1))
    order = property(lambda self: [0])

    @property
    def labels(self) -> Sequence[str]:
        return [", ".join(map(str, index)) for index in np.ndindex(self.size)]

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        """Only the unconstrained chart is asked for, since the block always has a constraint."""
        origin = self.to_real(centre)
        return lambda free: self.from_real(origin + free.reshape(origin.shape))

    def count(self, g: int) -> int:
        return g * len(self.limited)

    def path(self, i: int, k: int) -> tuple[Hashable, ...]:
        return (
            self.field,
            self.word,
            i,
            *map(int, np.unravel_index(k, self.size) if self.size else ()),
        )

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        distinct = np.unique(self.ties, return_index=True)[1].tolist()
        return (
            Parameter(self.word, i, self.labels[k], self.path(i, k))
            for i in range(g)
            for k in distinct
        )

    def valid(self, values: np.ndarray) -> bool:
        """Whether some components' values are valid, given that each is within the domain."""
        return True

    def read(self, params: Params, what: str) -> np.ndarray:
        given = np.array(getattr(params, self.field, {}).get(self.word, np.nan), float)
        shape = len(params.proportions), *self.size
        values = self.checked(
            given.reshape(shape) if given.size == np.prod(shape) else given, shape, what
        )
        if not self.valid(values):
            raise InputError(
                f"parameters[{self.word!r}] of {what} is no valid {self.noun}. Correct it."
            )
        return values


@dataclass(frozen=True, eq=False)
class Whole(Numbers):
    """Entries that constrain one another, and so are fixed or shared only all together."""

    def packed(self, values: Tensor, back: bool) -> Tensor:
        return values

    def checked_constraint(
        self, values: np.ndarray, shared: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        given = values[~np.isnan(values).reshape(len(values), -1).all(1)]
        if np.isnan(given).any() or not self.valid(given):
            raise InputError(
                f"{self.word!r} can be fixed only as a whole, at a valid {self.noun}. "
                "To fix part of it, write that part into the density."
            )
        return values, shared


@dataclass(frozen=True, eq=False)
class Simplex(Whole):
    """Its coordinates are the log odds against the last entry."""

    simplices = property(lambda self: np.zeros(self.size, int))
    limited = property(lambda self: np.ones(self.size[0] - 1, bool))

    def valid(self, values: np.ndarray) -> bool:
        return np.allclose(values.sum(-1), 1, 0, 1e-6)

    def to_real(self, values: Tensor) -> Tensor:
        logs = namespace(values).log(self.domain.inward(values))
        return logs[..., :-1] - logs[..., -1:]

    def from_real(self, free: Tensor) -> Tensor:
        xp = namespace(free)
        odds = xp.exp(xp.concatenate([free, 0 * free[..., :1]], -1))
        return odds / odds.sum(-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Covariance(Whole):
    """Its coordinates are those of Pourahmadi (1999).

    They are each variable's regression on those before it, and the log of its residual precision.
    """

    ties = property(lambda self: triangle_places(self.size[0]))
    limited = property(lambda self: np.equal(*np.triu_indices(self.size[0])))

    def link(self) -> np.ndarray:
        return np.where(np.eye(self.size[0], dtype=bool), LOG, IDENTITY)

    def valid(self, values: np.ndarray) -> bool:
        return np.allclose(values, values.mT) and bool(positive_definite(values).all())

    def to_real(self, values: Tensor) -> Tensor:
        whitener, (rows, columns) = whitener_and_log_det(values)[0], np.triu_indices(self.size[0])
        pivots = diagonal_of(whitener)[..., columns]
        return namespace(values).where(
            self.limited, namespace(values).log(pivots), whitener[..., columns, rows] / pivots
        )

    def from_real(self, free: Tensor) -> Tensor:
        xp, k, entries = namespace(free), self.size[0], free[..., self.ties]
        unit = xp.where(np.tri(k, k, -1, bool), entries, np.eye(k, dtype=free.dtype))
        whitener = unit * xp.exp(diagonal_of(entries))[..., None]
        return cast(Tensor, inverse_and_log_det(matmul(whitener.mT, whitener))[0])


def block_for(name: str, form: str, size: int | None) -> Block:
    """The block of a parameter that a caller declared."""
    shape = () if size is None else (size, size) if form == "covariance" else (size,)
    kind, domain = {"simplex": (Simplex, UNIT), "covariance": (Covariance, REAL)}.get(form) or (
        Numbers,
        DOMAINS[form],
    )
    return kind(
        name, "parameters", domain, constraint=Constraint.everywhere(shape, False), size=shape
    )
