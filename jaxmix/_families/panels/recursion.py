"""The forward and backward recursions of a hidden Markov chain, for all the subjects at once.

Each row has a matrix that takes the state of the row before it to its own. That of a subject's
first row ignores the state before it, so the rows of a whole panel form one sequence. It is cut
into short blocks, which are all run side by side. What enters each block comes from the same
recursions on the blocks' products, until every product has a first row in it. So the work is in
proportion to the number of rows, and the longest subject only sets the depth, by its logarithm.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Annotated, Any, Generic

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.matrices import product_by_row
from ..._loops import scanned

Add = Callable[[Any, Any], Any]  # the sum; or the maximum, for the likeliest path
MOST_IN_A_BLOCK = 12


def scaled(values: Annotated[Tensor, "a b n"]) -> Tensor:
    """Make each row's entries sum to 1."""
    return values / reduce(operator.add, reduce(operator.add, values))


def messages(
    matrices: Annotated[Tensor, "g g n"], longest: int, add: Add = operator.add
) -> tuple[Annotated[Tensor, "1 g n"], Annotated[Tensor, "g 1 n"]]:
    """The chances of the state before each row, given the earlier rows; and the density of the
    later rows, given its own state. Each is known only up to a factor.

    No subject has more than `longest` rows.
    """
    xp, (g, _, n), width = namespace(matrices), matrices.shape, min(longest, MOST_IN_A_BLOCK)
    if min(longest, n) == 1:  # each matrix then has rows that are all alike, up to a factor
        forward, backward = reduce(add, matrices), reduce(add, matrices.swapaxes(0, 1))
        return xp.roll(forward, 1, -1)[None], xp.roll(backward, -1, -1)[:, None]
    filled = xp.pad(matrices, ((0, 0), (0, 0), (0, -n % width)), constant_values=1)
    blocks = xp.moveaxis(filled.reshape(g, g, -1, width), -1, 0)

    def times(left: Tensor, right: Tensor) -> Tensor:
        return scaled(product_by_row(left, right, add))

    def in_sequence(values: Tensor) -> Tensor:
        return xp.moveaxis(values, 0, -1).reshape(*values.shape[1:3], -1)[..., :n]

    entering, leaving = messages(
        scanned(times, blocks[0], blocks[1:])[0], -(-longest // width), add
    )
    before = scanned(times, entering, blocks)[1]
    after = scanned(lambda later, own: times(own, later), leaving, blocks, reverse=True)[1]
    return in_sequence(before), in_sequence(after)


@dataclass(frozen=True)
class Sequences(Generic[Tensor]):
    """What a chain makes of each of some rows in sequence."""

    starts: Annotated[Tensor, "n"]  # whether a row is its subject's first
    first: Annotated[Tensor, "1 g n"]  # the chances of its subject's states at wave 0
    moves: Annotated[Tensor, "g g n"]  # from the row before it, or from wave 0
    densities: Annotated[Tensor, "g n"]  # relative to the row's greatest
    tops: Annotated[Tensor, "n"]  # the log of that
    longest: int

    @property
    def matrices(self) -> Tensor:
        """Each move times the density that it leads to. A first row's begin from wave 0."""
        first = product_by_row(self.first, self.moves)
        return namespace(first).where(self.starts, first, self.moves) * self.densities

    def followed(
        self, choose: Callable[[Tensor], Tensor], add: Add = operator.add
    ) -> Annotated[Tensor, "n"]:
        """A path. `choose` picks each row's state for each origin, given its (g, g, n) odds."""
        chosen = choose(self.matrices * messages(self.matrices, self.longest, add)[1][:, 0])
        flags = (chosen[:, None] == np.arange(len(chosen))[:, None]).astype(self.tops.dtype)
        return product_by_row(messages(flags, self.longest)[0], flags)[0].argmax(0)
