"""The part of a family that judges maxima. The defaults suit a bounded likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple

import jax
import numpy as np

from .._records.grain import Grain
from .._records.measures import Measures
from .._records.mixture import Components, Mixture
from .._records.options import Options, SpuriousRule
from .._records.sample import Layout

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


@dataclass(frozen=True, eq=False)
class Pins(Generic[Components]):
    """The parameters of one fit that rest on a bound, which standard errors treat as fixed."""

    marked: Components
    note: str  # a warning, which says where

    @property
    def components(self) -> np.ndarray:
        leaves = jax.tree.leaves(self.marked)
        return np.flatnonzero(np.any([leaf.reshape(len(leaf), -1).any(1) for leaf in leaves], 0))

    def constraints(self, slopes: Components) -> tuple[Annotated[np.ndarray, "r q"], np.ndarray]:
        """Combinations of the coordinates that must not change; and the units they are in."""
        parts = jax.tree.leaves(jax.tree.map(lambda mark, slope: slope[mark], self.marked, slopes))
        rows = np.concatenate(parts)
        return rows / np.abs(rows).max(1, keepdims=True), np.ones(rows.shape[1])

    def unseen_scores(self, slopes: Components) -> Annotated[np.ndarray, "q q"] | float:
        """What the outer product would gain if the rows were spread as widely as the bound says."""
        return 0.0

    def narrowed(self, source: Components) -> Components:
        """A `Family.source` that draws with only the spread that the rows have."""
        return source


def _none_of(mixture: Mixture) -> np.ndarray:
    return np.zeros(mixture.proportions.shape[:-1], bool)


class Guard:
    """Unless it says otherwise, a method answers for each of a stack of sound fits."""

    def discount(self, fits: Candidates, raw: bool) -> np.ndarray:
        """What the objective overstates. `raw` fits come straight from the fast kernel."""
        return np.zeros(len(fits.rows))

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
