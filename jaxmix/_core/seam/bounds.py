"""The parameters of a fit that rest on a bound, which standard errors treat as fixed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from ..._arrays import PyTree, Tree
from ..._records.mixture import Components, Mixture

Whole = TypeVar("Whole")
Piece = TypeVar("Piece")
Constraints = tuple[Annotated[np.ndarray, "r q"], Annotated[np.ndarray, "q"]]


@dataclass(frozen=True, eq=False)
class Bounds(Generic[Components]):
    marked: Components  # True for each such parameter
    notes: tuple[str, ...]  # warnings, which say where

    @property
    def floored(self) -> list[int]:
        """The components whose spread rests on the floor."""
        return []

    def marks(self, blank: Components) -> Components:
        """`marked`, among components that are all False."""
        return self.marked

    def constraints(self, slopes: Mixture) -> Constraints:
        """Combinations of the coordinates that must not change; and the units they are in."""
        marked = jax.tree.map(lambda mark, slope: slope[mark], self.marked, slopes.components)
        rows = np.concatenate(jax.tree.leaves(marked))
        rows = rows[rows.any(1)]  # the model may fix some itself
        return rows / np.abs(rows).max(1, keepdims=True), np.ones(rows.shape[1])

    def unseen_scores(self, slopes: Components) -> Annotated[np.ndarray, "q q"] | float:
        """What the outer product would gain if the rows were spread as widely as the bound says."""
        return 0.0

    def narrowed(self, source: Components) -> Components:
        """Components `for_sampling` that draw with only the spread that the rows have."""
        return source


class PartBounds(NamedTuple, Generic[Whole, Piece]):
    """Bounds on a part of the components, with the way to that part and back."""

    bounds: Bounds
    taken: Callable[[Whole], Piece] = lambda whole: cast(Piece, whole)
    restored: Callable[[Whole, Piece], Whole] = lambda _, part: cast(Whole, part)


@dataclass(frozen=True, eq=False)
class JointBounds(Bounds[list[PartBounds]]):
    @classmethod
    def of(cls, parts: list[PartBounds]) -> Bounds | None:
        notes = tuple(note for part in parts for note in part.bounds.notes)
        return cls(parts, notes) if parts else None

    @property
    def floored(self) -> list[int]:
        return sorted({i for part in self.marked for i in part.bounds.floored})

    def marks(self, blank: Tree) -> Tree:
        for bounds, taken, restored in self.marked:
            blank = restored(blank, bounds.marks(taken(blank)))
        return blank

    def constraints(self, slopes: Mixture) -> Constraints:
        each = [
            bounds.constraints(Mixture(slopes.proportions, taken(slopes.components)))
            for bounds, taken, _ in self.marked
        ]
        # The parts have coordinates of their own, and leave the others' units at 1.
        return np.concatenate([rows for rows, _ in each]), np.prod([size for _, size in each], 0)

    def unseen_scores(self, slopes: PyTree) -> np.ndarray | float:
        return sum(bounds.unseen_scores(taken(slopes)) for bounds, taken, _ in self.marked)

    def narrowed(self, source: Tree) -> Tree:
        for bounds, taken, restored in self.marked:
            source = restored(source, bounds.narrowed(taken(source)))
        return source
