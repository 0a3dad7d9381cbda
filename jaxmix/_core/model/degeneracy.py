"""How a component judges the maxima of a likelihood. The defaults suit a bounded likelihood.

An unbounded one has degenerate maxima, at which a component fits a few close rows, and it is
infinite where one collapses on a point. A floor under the variances keeps it finite.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add, or_
from typing import Annotated, Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tree, pick
from ..._records.layout import Layout
from ..._records.mixture import Constants, Flag, Mixture
from ..._records.options import SpuriousRule
from ..._records.resolution import Resolution
from .blocks import Block
from .bounds import Bound

# The ulps that raw moments may lose before centred sums take over. The error in the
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
    constants: Any  # of the M-step
    layout: Layout
    members: Members
    blocks: Any = None  # the table's, for one group of columns

    def fixed(self, block: Block) -> np.ndarray:
        """Flag the entries that the caller fixed, which are no estimates."""
        masks = block.masks(len(self.mixture.proportions))
        return (
            masks.fixed if masks else np.zeros((len(self.mixture.proportions), *block.shape), bool)
        )


def _none_of(mixture: Mixture) -> np.ndarray:
    return np.zeros(mixture.proportions.shape[:-1], bool)


class Degeneracy:
    """Unless it says otherwise, a method answers for each of a stack of successful fits."""

    def log_prior(self, mixture: Mixture, constants: PyTree) -> Array | float:
        """The log prior of one fit, in compiled code."""
        return 0.0

    def discount(self, fits: Candidates, raw: Flag) -> np.ndarray:
        """The objective less the evidence, in NumPy or JAX. `raw` fits came from raw moments."""
        return 0 * fits.rows[:, 0]

    def degenerate(self, fits: Candidates) -> np.ndarray:
        """Flag fits with a small, thin component that gains less than its parameters cost."""
        return _none_of(fits.mixture)

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        """Flag fits with a component that breaks the caller's rule."""
        return _none_of(mixture)

    def near_floor(self, fits: Candidates, beneath: bool) -> np.ndarray:
        """Flag fits that rest on the floor, or those that have fallen `beneath` it."""
        return _none_of(fits.mixture)

    def lifted(self, fits: Candidates, centred: bool) -> Mixture:
        """Starts above the floor, near fits that fell through it."""
        return fits.mixture

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        """Flag fits that raw moments cannot resolve, and that therefore need centred sums."""
        return _none_of(mixture)

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        """The parameters of one fit that rest on a bound."""
        yield from ()


@dataclass(frozen=True)
class JointDegeneracy(Degeneracy):
    """Each group of columns is judged by its own component, without any noise.

    Only the first group can have covariances, and so a floor.
    """

    judges: tuple[Degeneracy, ...]
    spans: tuple[range, ...]  # of each group's coordinates in a point
    noise: bool

    def _clusters(self, tree: Tree) -> Tree:
        return pick(tree, np.s_[:, :-1]) if self.noise else tree

    def _mixtures(self, mixture: Mixture) -> Iterator[tuple[Degeneracy, Mixture]]:
        own = np.s_[:-1] if mixture.proportions.ndim == 1 else np.s_[:, :-1]
        shares, groups = pick(mixture[:2], own) if self.noise else mixture[:2]
        return zip(self.judges, (Mixture(shares, own) for own in groups), strict=True)

    def _fits(self, fits: Candidates) -> Iterator[tuple[Degeneracy, Candidates]]:
        rows, excess = self._clusters((fits.rows, fits.excess))
        for (judge, own), span in zip(self._mixtures(fits.mixture), self.spans, strict=True):
            yield judge, Candidates(own, rows, excess, fits.resolution.at(span))

    def log_prior(self, mixture: Mixture, constants: PyTree) -> Array | float:
        judge, first = next(self._mixtures(mixture))
        return judge.log_prior(first, cast(Constants, constants).groups[0])

    def discount(self, fits: Candidates, raw: Flag) -> np.ndarray:
        return reduce(add, (judge.discount(own, raw) for judge, own in self._fits(fits)))

    def degenerate(self, fits: Candidates) -> np.ndarray:
        return reduce(or_, (judge.degenerate(own) for judge, own in self._fits(fits)))

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        counts, each = self._clusters(counts), self._mixtures(mixture)
        return reduce(or_, (judge.vetoed(own, counts, rule) for judge, own in each))

    def near_floor(self, fits: Candidates, beneath: bool) -> np.ndarray:
        judge, first = next(self._fits(fits))
        return judge.near_floor(first, beneath)

    def lifted(self, fits: Candidates, centred: bool) -> Mixture:
        fits = fits._replace(mixture=jax.tree.map(np.array, fits.mixture))
        judge, first = next(self._fits(fits))  # which views that copy
        jax.tree.map(np.copyto, first.mixture, judge.lifted(first, centred))
        return fits.mixture

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        judge, first = next(self._mixtures(mixture))
        return judge.imprecise(first)
