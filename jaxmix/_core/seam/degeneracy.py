"""The optional interface for judging maxima. The defaults suit a bounded likelihood.

An unbounded one has degenerate maxima, at which a component clings to a few close rows, and is
infinite where one collapses on a point. A floor under the variances keeps it finite.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
from jax import Array

from ..._arrays import PyTree
from ..._records.mixture import Flag, Mixture
from ..._records.options import SpuriousRule
from ..._records.resolution import Resolution
from ..._records.sample import Layout
from .bounds import Bounds

# Ulps that the two-product kernel may lose before careful sums take over. The error in the
# log-likelihood of a row is then about a tenth of the default tolerance.
TOLERATED_LOSS = 1e5
# For one component: the rows that it has a share in, (m, d), and those shares times their weights.
Members = Callable[[int], tuple[np.ndarray, np.ndarray]]


class Candidates(NamedTuple):
    """A stack of fits in working units."""

    mixture: Mixture
    rows: Annotated[np.ndarray, "fits g"]  # effective rows in each component
    excess: Annotated[np.ndarray, "fits g"]  # see `Update.excess`
    resolution: Resolution  # of each fit's data set


class Solution(NamedTuple):
    """One fit and its rows, in working units."""

    mixture: Mixture
    constants: PyTree  # the family's own
    layout: Layout
    members: Members


def _none_of(mixture: Mixture) -> np.ndarray:
    return np.zeros(mixture.proportions.shape[:-1], bool)


class Degeneracy:
    """Unless it says otherwise, a method answers for each of a stack of sound fits."""

    def log_prior(self, mixture: Mixture, constants: PyTree) -> Array | float:
        """Of one fit, in compiled code."""
        return 0.0

    def discount(self, fits: Candidates, raw: Flag) -> np.ndarray:
        """What the objective overstates, in NumPy or JAX. `raw` fits are the fast kernel's."""
        return 0 * fits.rows[:, 0]

    def degenerate(self, fits: Candidates) -> np.ndarray:
        """Those with a small, thin component that does not earn its parameters."""
        return _none_of(fits.mixture)

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        """Those with a component that the caller's rule flags."""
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

    def bounds(self, fit: Solution) -> Bounds | None:
        """The parameters that rest on a bound, if any do."""
        return None


class Lent(Degeneracy, ABC):
    """Judges a fit as another family judges some view of it."""

    @property
    @abstractmethod
    def judge(self) -> Degeneracy: ...

    @abstractmethod
    def viewed(self, mixture: Mixture) -> Mixture: ...

    def view(self, fits: Candidates) -> Candidates:
        return fits._replace(mixture=self.viewed(fits.mixture))

    def discount(self, fits: Candidates, raw: Flag) -> np.ndarray:
        return self.judge.discount(self.view(fits), raw)

    def degenerate(self, fits: Candidates) -> np.ndarray:
        return self.judge.degenerate(self.view(fits))

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        return self.judge.vetoed(self.viewed(mixture), counts, rule)

    def near_floor(self, fits: Candidates, beneath: bool) -> np.ndarray:
        return self.judge.near_floor(self.view(fits), beneath)

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        return self.judge.imprecise(self.viewed(mixture))
