"""Entries of a block that are fixed, or that the components share."""

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple, Self

import numpy as np

from ..._arrays import Tensor, namespace


class Masks(NamedTuple):
    """A constraint as flags. For Newton's step, the last axis holds one problem's parameters."""

    fixed: Annotated[np.ndarray, "g ..."]
    shared: Annotated[np.ndarray, "..."]

    @property
    def own(self) -> np.ndarray:
        """The free entries that belong to one component."""
        return ~(self.fixed | self.shared)

    @property
    def common(self) -> np.ndarray:
        """The free entries that belong to them all."""
        return self.shared & ~self.fixed[0]

    def reshaped(self, shape: tuple[int, ...]) -> "Masks":
        return Masks(self.fixed.reshape(shape), self.shared.reshape(shape[1:]))


def pooled(values: Annotated[Tensor, "g ..."], masks: Masks | None, how: str = "sum") -> Tensor:
    """Reduce over the components, in those problems that a shared parameter joins."""
    if masks is None or not masks.common.any():
        return values
    return namespace(values).where(masks.common.any(-1), getattr(values, how)(0), values)


def for_components(rows: Tensor, g: int) -> Tensor:
    """The first components' rows, with the last of them repeated for the others."""
    return rows[np.minimum(np.arange(g), len(rows) - 1)]


@dataclass(frozen=True)
class Constraint:
    """It speaks of the first few components, so it serves any number of them.

    Which entries are held is compiled into a program, but their values are data.
    """

    shape: tuple[int, ...]  # of one component's entries
    fixed: tuple[tuple[int, ...], ...]  # the flat places of those that each component has fixed
    shared: tuple[int, ...]
    values: Annotated[np.ndarray, "first ..."] = field(compare=False, repr=False)  # NaN if free

    @classmethod
    def of(cls, values: np.ndarray, shared: np.ndarray) -> Self:
        def places(flags: np.ndarray) -> tuple[int, ...]:
            return tuple(np.flatnonzero(flags).tolist())

        return cls(shared.shape, tuple(map(places, ~np.isnan(values))), places(shared), values)

    @classmethod
    def everywhere(cls, shape: tuple[int, ...], shared: bool) -> Self:
        """Nothing is fixed, and either everything is shared or nothing is."""
        return cls.of(np.full((1, *shape), np.nan), np.full(shape, shared))

    @property
    def binds(self) -> bool:
        return bool(self.shared) or any(self.fixed)

    def masks(self, g: int) -> Masks:
        shared = np.isin(np.arange(np.prod(self.shape)), self.shared).reshape(self.shape)
        fixed = for_components(~np.isnan(self.values), g)
        fixed[len(self.values) :] &= shared
        return Masks(fixed, shared)

    def targets(self, g: int) -> np.ndarray:
        """The fixed values of g components in the user's units, with NaN for the free entries."""
        return np.where(self.masks(g).fixed, for_components(self.values, g), np.nan)
