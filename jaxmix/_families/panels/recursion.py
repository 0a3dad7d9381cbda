"""The forward and backward recursions of a hidden Markov chain, for all the subjects at once.

Each row has a matrix that takes the state of the row before it to its own. That of a subject's
first row ignores the state before it, so the rows of a whole panel form one sequence. Neighbours
are multiplied in pairs, and then pairs of pairs, as in Sarkka and Garcia-Fernandez (2021), until
every product has a first row in it. So the work is in proportion to the number of rows, and the
longest subject only sets the depth, by its logarithm.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Annotated, Any, Generic, NamedTuple

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.matrices import product_by_row
from ..._records.panel import gaps_before

Add = Callable[[Any, Any], Any]  # the sum; or the maximum, for the likeliest path


class Pairing(NamedTuple, Generic[Tensor]):
    """An order of the rows in which, at every depth, the first half is paired with the second."""

    rows: Annotated[
        Tensor, "2^depth blocks"
    ]  # the row at each place; any beyond the last is filler
    places: Annotated[Tensor, "n"]  # the place of each row
    # These are in that order: whether a row is its subject's first, its wave, and the steps to it.
    starts: Annotated[Tensor, "m"]
    waves: Annotated[Tensor, "m"]
    gaps: Annotated[Tensor, "m"]

    @classmethod
    def of(cls, waves: Annotated[Tensor, "n"], starts: Tensor, longest: int) -> "Pairing":
        n, depth, xp = len(waves), (longest - 1).bit_length(), namespace(waves)
        # The rows of each block go in the order of their numbers' reversed bits.
        reversed_bits = np.arange(1 << depth, dtype="int32").reshape((2,) * depth).T.reshape(-1, 1)
        blocks = xp.arange(-(-n // len(reversed_bits)), dtype="int32")
        rows, places = reversed_bits + (blocks << depth), reversed_bits * len(blocks) + blocks
        each = starts, waves, gaps_before(waves, starts)
        first, *others = (xp.take(own, rows.ravel(), mode="clip") for own in each)
        return cls._make((rows, places.T.ravel()[:n], first | (rows.ravel() >= n), *others))

    @property
    def depth(self) -> int:
        return len(self.rows).bit_length() - 1

    def paired(self: "Pairing", values: Annotated[Tensor, "... n"]) -> Annotated[Tensor, "... m"]:
        return namespace(values, self.rows).take(values, self.rows.ravel(), -1, mode="clip")

    def in_sequence(
        self: "Pairing", values: Annotated[Tensor, "... m"]
    ) -> Annotated[Tensor, "... n"]:
        return namespace(values).take(values, self.places, -1, mode="clip")


def scaled(values: Annotated[Tensor, "a b m"]) -> Tensor:
    """Make each row's entries sum to 1."""
    return values / sum(sum(values))


def messages(
    matrices: Annotated[Tensor, "g g m"], depth: int, add: Add = operator.add
) -> tuple[Annotated[Tensor, "1 g m"], Annotated[Tensor, "g 1 m"]]:
    """For paired rows: the chances of the state before each, given the earlier rows; and the
    density of the later rows, given its own state. Each is known only up to a factor.
    """
    xp = namespace(matrices)
    if not depth:  # each matrix then has rows that are all alike, up to a factor
        forward, backward = reduce(add, matrices), reduce(add, matrices.swapaxes(0, 1))
        return xp.roll(forward, 1, -1)[None], xp.roll(backward, -1, -1)[:, None]
    left, right = xp.split(matrices, 2, -1)
    before, after = messages(scaled(product_by_row(left, right, add)), depth - 1, add)
    between = scaled(product_by_row(before, left, add)), scaled(product_by_row(right, after, add))
    return xp.concatenate([before, between[0]], -1), xp.concatenate([between[1], after], -1)


class PairedRows(NamedTuple, Generic[Tensor]):
    """What a chain makes of each row. All but the `tops` are in the order of the pairing."""

    pairing: Pairing
    first: Annotated[Tensor, "1 g m"]  # the chances of its subject's states at wave 0
    moves: Annotated[Tensor, "g g m"]  # from the row before it, or from wave 0
    densities: Annotated[Tensor, "g m"]  # relative to the row's greatest
    tops: Annotated[Tensor, "n"]  # the log of that

    @property
    def entering(self: "PairedRows[Tensor]") -> Tensor:
        """The moves, in which a first row's begin from the chances at wave 0."""
        first = product_by_row(self.first, self.moves)
        return namespace(first).where(self.pairing.starts, first, self.moves)

    def followed(
        self: "PairedRows[Tensor]", choose: Callable[[Tensor], Tensor], add: Add = operator.add
    ) -> Annotated[Tensor, "n"]:
        """A path. `choose` picks each row's state for each origin, given its (g, g, m) odds."""
        matrices, depth = self.entering * self.densities, self.pairing.depth
        chosen = choose(matrices * messages(matrices, depth, add)[1][:, 0])
        flags = (chosen[:, None] == np.arange(len(chosen))[:, None]).astype(matrices.dtype)
        return self.pairing.in_sequence(
            product_by_row(messages(flags, depth)[0], flags)[0].argmax(0)
        )
