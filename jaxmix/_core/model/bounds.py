"""The parameters of a fit that rest on a bound, which standard errors treat as fixed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Annotated, Any, TypeAlias

import jax
import numpy as np

from ..._arrays import PyTree, pick
from ..._records.mixture import Mixture

Constraints = tuple[Annotated[np.ndarray, "r q"], Annotated[np.ndarray, "q"]]
# The parameters of one part of a model, or their derivatives: some named tuple of arrays.
Named: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Bound:
    """Some parameters of one part of a model, which are held for one reason."""

    marked: Mapping[str, PyTree]  # by the names of the part's arrays, True for each such entry
    note: str  # a warning that says where, or "" if none is needed
    floored: Sequence[int] = ()  # the components whose spread rests on the floor

    def constraints(self, slopes: Named) -> Constraints:
        """Combinations of the coordinates that must not change, and the units they are in."""
        own = {name: getattr(slopes, name) for name in self.marked}
        rows = np.concatenate(jax.tree.leaves(jax.tree.map(getitem, own, self.marked)))
        rows = rows[rows.any(1)]  # the model may fix some of them itself
        return rows / np.abs(rows).max(1, keepdims=True), np.ones(rows.shape[1])

    def unseen_scores(self, slopes: Named) -> Annotated[np.ndarray, "q q"] | float:
        """What the outer product would gain if the rows were spread as widely as the bound says."""
        return 0.0

    def narrowed(self, source: Named) -> Named:
        """Change parameters `for_sampling` so that they draw with only the spread of the rows."""
        return source

    def added_to(self, marks: Named) -> Named:
        own = {name: getattr(marks, name) for name in self.marked}
        return marks._replace(**jax.tree.map(np.logical_or, own, self.marked))


@dataclass(frozen=True, eq=False)
class Bounds:
    """All the bounds of a fit. Its methods take whole mixtures."""

    found: Sequence[tuple[int | None, Bound]]  # each with its group, or None for the membership
    noise: bool

    @property
    def notes(self) -> list[str]:
        return [bound.note for _, bound in self.found if bound.note]

    @property
    def floored(self) -> list[int]:
        return sorted({i for _, bound in self.found for i in bound.floored})

    def _part(self, mixture: Mixture, group: int | None) -> Named:
        if group is None:
            return mixture
        return pick(mixture.components[group], slice(len(mixture.proportions) - self.noise))

    def _changed(self, mixture: Mixture, change: Callable[[Bound, Named], Named]) -> Mixture:
        """Apply each bound's change to its own part, in a copy. The noise is left as it is."""
        mixture = jax.tree.map(np.array, mixture)
        for group, bound in self.found:
            part = self._part(mixture, group)
            jax.tree.map(np.copyto, part, change(bound, part))
        return mixture

    def marks(self, like: Mixture) -> Mixture:
        """True for each parameter that is held."""
        return self._changed(jax.tree.map(partial(np.zeros_like, dtype=bool), like), Bound.added_to)

    def narrowed(self, source: Mixture) -> Mixture:
        return self._changed(source, lambda bound, part: bound.narrowed(part))

    def constraints(self, slopes: Mixture) -> Constraints:
        each = [bound.constraints(self._part(slopes, group)) for group, bound in self.found]
        # The parts have coordinates of their own, and leave the others' units at 1.
        return np.concatenate([rows for rows, _ in each]), np.prod([size for _, size in each], 0)

    def unseen_scores(self, slopes: Mixture) -> np.ndarray | float:
        return sum(bound.unseen_scores(self._part(slopes, group)) for group, bound in self.found)
