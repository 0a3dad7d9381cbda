"""The forward and backward recursions of a hidden Markov chain, for all the subjects at once.

Each row has a matrix that takes the state of the row before it to its own. That of a subject's
first row ignores the state before it, so the rows of a whole panel form one sequence. Its products
are taken by pairs, as in Sarkka and Garcia-Fernandez (2021). The work is then in proportion to the
number of rows, and the longest subject only sets the depth, by its logarithm.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Annotated, Any, Generic, NamedTuple

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.matrices import product_by_row

Add = Callable[[Any, Any], Any]  # the sum; or the maximum, for the likeliest path


def _scaled(values: Annotated[Tensor, "a b n"]) -> Tensor:
    return values * (1 / reduce(operator.add, list(values.reshape(-1, values.shape[-1]))))


def propagated(
    matrices: Annotated[Tensor, "g g n"], longest: int, add: Add = operator.add
) -> Annotated[Tensor, "1 g n"]:
    """The state after each row, scaled to sum to 1. No subject has more than `longest` rows."""
    xp, (g, _, n) = namespace(matrices), matrices.shape
    if longest <= 1 or n == 1:  # every matrix then ignores the state before it
        return _scaled(reduce(add, list(matrices))[None])
    matrices = xp.concatenate([matrices, matrices[..., -1:]], -1) if n % 2 else matrices
    left, right = matrices[..., ::2], matrices[..., 1::2]
    odd = propagated(_scaled(product_by_row(left, right, add)), -(-longest // 2), add)
    even = _scaled(product_by_row(xp.roll(odd, 1, -1), left, add))
    return xp.stack([even, odd], -1).reshape(1, g, -1)[..., :n]


class Sequences(NamedTuple, Generic[Tensor]):
    """Rows in sequence, and what a chain makes of each."""

    starts: Annotated[Tensor, "n"]  # whether a row is its subject's first
    first: Annotated[Tensor, "1 g n"]  # the chances of its subject's states at wave 0
    moves: Annotated[Tensor, "g g n"]  # from the row before it, or from wave 0
    densities: Annotated[Tensor, "g n"]  # relative to the row's greatest
    longest: int

    def _from_before(self: "Sequences[Tensor]") -> Tensor:
        """The moves, in which a first row's begin from the chances at wave 0."""
        xp = namespace(self.moves, self.densities)
        return xp.where(self.starts, product_by_row(self.first, self.moves), self.moves)

    def before(self: "Sequences[Tensor]") -> Tensor:
        """The (1, g, n) chances of the state before each row, given the earlier rows."""
        xp, after = (
            namespace(self.densities),
            propagated(self._from_before() * self.densities, self.longest),
        )
        return xp.where(self.starts, self.first, xp.roll(after, 1, -1))

    def onwards(self: "Sequences[Tensor]", add: Add = operator.add) -> Tensor:
        """The (g, n) density of each row and of those after it, given its state, up to a factor."""
        xp = namespace(self.densities)
        back = xp.roll(xp.where(self.starts, 1, self.moves.swapaxes(0, 1)), -1, -1) * self.densities
        return propagated(back[..., ::-1], self.longest, add)[0, :, ::-1]

    def followed(
        self: "Sequences[Tensor]", choose: Callable[[Any], Any], add: Add = operator.add
    ) -> Tensor:
        """A path. `choose` picks each row's state for each origin, given its (g, g, n) odds."""
        chosen = choose(self._from_before() * self.onwards(add))
        flags = chosen[:, None] == np.arange(len(chosen))[:, None]
        return propagated(flags.astype(self.densities.dtype), self.longest)[0].argmax(0)
