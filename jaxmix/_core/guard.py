"""The part of a family that judges maxima. The defaults suit a bounded likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from .._arrays import PyTree, Tree
from .._records.grain import Grain
from .._records.measures import Measures
from .._records.mixture import Components, Mixture
from .._records.options import Options, SpuriousRule
from .._records.sample import Layout

Whole = TypeVar("Whole")
Piece = TypeVar("Piece")
# Ulps that the two-product kernel may lose before careful sums take over. The error in the
# log-likelihood of a row is then about a tenth of the default tolerance.
TOLERATED_LOSS = 1e5
# For one component: the rows that it has a share in, (m, d), and those shares times their weights.
Members = Callable[[int], tuple[np.ndarray, np.ndarray]]


class Candidates(NamedTuple):
    """A stack of fits in working units."""

    mixture: Mixture
    rows: Annotated[np.ndarray, "fits g"]  # effective rows in each component
    unused: Annotated[np.ndarray, "fits g"]  # see `Family.slack`
    grain: Grain  # of each fit's data set


Constraints = tuple[Annotated[np.ndarray, "r q"], Annotated[np.ndarray, "q"]]


@dataclass(frozen=True, eq=False)
class Pins(Generic[Components]):
    """The parameters of one fit that rest on a bound, which standard errors treat as fixed."""

    marked: Components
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
        """A `Family.source` that draws with only the spread that the rows have."""
        return source


class PartPins(NamedTuple, Generic[Whole, Piece]):
    """Pins on a part of the components, with the way to that part and back."""

    pins: Pins
    taken: Callable[[Whole], Piece] = lambda whole: cast(Piece, whole)
    restored: Callable[[Whole, Piece], Whole] = lambda _, part: cast(Whole, part)


@dataclass(frozen=True, eq=False)
class JointPins(Pins[list[PartPins]]):
    @classmethod
    def of(cls, parts: list[PartPins]) -> Pins | None:
        notes = tuple(note for part in parts for note in part.pins.notes)
        return cls(parts, notes) if parts else None

    @property
    def floored(self) -> list[int]:
        return sorted({i for part in self.marked for i in part.pins.floored})

    def marks(self, blank: Tree) -> Tree:
        for pins, taken, restored in self.marked:
            blank = restored(blank, pins.marks(taken(blank)))
        return blank

    def constraints(self, slopes: Mixture) -> Constraints:
        each = [
            pins.constraints(Mixture(slopes.proportions, taken(slopes.components)))
            for pins, taken, _ in self.marked
        ]
        # The parts have coordinates of their own, and leave the others' units at 1.
        return np.concatenate([rows for rows, _ in each]), np.prod([size for _, size in each], 0)

    def unseen_scores(self, slopes: PyTree) -> np.ndarray | float:
        return sum(pins.unseen_scores(taken(slopes)) for pins, taken, _ in self.marked)

    def narrowed(self, source: Tree) -> Tree:
        for pins, taken, restored in self.marked:
            source = restored(source, pins.narrowed(taken(source)))
        return source


def _none_of(mixture: Mixture) -> np.ndarray:
    return np.zeros(mixture.proportions.shape[:-1], bool)


@dataclass(frozen=True)
class Guard:
    """Unless it says otherwise, a method answers for each of a stack of sound fits."""

    def discount(self, fits: Candidates, raw: bool) -> np.ndarray:
        """What the objective overstates, in NumPy or JAX. `raw` fits are the fast kernel's."""
        return 0 * fits.rows[:, 0]

    def needles(self, fits: Candidates) -> np.ndarray:
        """Those with a component that the evidence would rather merge away."""
        return _none_of(fits.mixture)

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        return _none_of(mixture)

    def near_floor(self, fits: Candidates, beneath: bool) -> np.ndarray:
        """Those that rest on the floor, or those that have fallen `beneath` it."""
        return _none_of(fits.mixture)

    def lifted(self, fits: Candidates, careful: bool) -> Mixture:
        """Starts above the floor, near fits that fell through it."""
        return fits.mixture

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        """Those that need `careful` sums."""
        return _none_of(mixture)

    def pins(
        self, centre: Mixture, grain: Grain | None, layout: Layout, members: Members
    ) -> Pins | None:
        """Of one fit. `grain` is None unless it was fitted under a floor."""
        return None

    def cures(self, measures: Measures, options: Options) -> list[str]:
        """What to try, in this family, when every start fails."""
        return []

    def cautions(self, measures: Measures) -> list[str]:
        """What these rows cannot tell about the model."""
        return []
