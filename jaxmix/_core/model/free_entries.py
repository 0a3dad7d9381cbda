"""The coordinates of a constrained block: its distinct entries that are left free."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree
from .blocks import Block, BlockChart
from .constraints import Constraint


@dataclass(frozen=True)
class FreeEntries:
    """It stands in for the block in a `Chart`, and has those of its methods that a chart uses."""

    block: Block
    constraint: Constraint

    def _lasts(self, g: int) -> np.ndarray:
        """Flag the last free entry of each set that sums to 1, which is what the others leave."""
        fixed = self.constraint.masks(g).fixed
        lasts = np.zeros(fixed.shape, bool)
        if (sets := self.block.set_numbers(g)) is not None:
            backwards = np.flatnonzero(~fixed)[::-1]
            lasts.flat[backwards[np.unique(sets.flat[backwards], return_index=True)[1]]] = True
        return lasts

    def numbering(self, g: int) -> np.ndarray:
        """The coordinate of each entry, or -1 if it has none."""
        (fixed, shared), ties = self.constraint.masks(g), self.block.ties
        keys = np.multiply.outer(1 + np.arange(g), ~shared) * ties.size + ties
        keys = np.where(fixed | self._lasts(g), -1, keys)
        return (
            np.unique(np.r_[-1, keys.ravel()], return_inverse=True)[1][1:].reshape(keys.shape) - 1
        )

    def count(self, g: int) -> int:
        return int(self.numbering(g).max(initial=-1)) + 1

    def coordinates(self, g: int, scale: np.ndarray) -> list[tuple[str, float]]:
        block, shared = self.block, self.constraint.masks(g).shared.ravel()
        numbers, firsts = np.unique(self.numbering(g), return_index=True)
        labels, units = block.labels, block.units(scale)
        return [
            (f"{block.word}[{'all' if shared[k] else i}{labels[k] and ', '}{labels[k]}]", units[k])
            for i, k in zip(*np.divmod(firsts[numbers >= 0], len(shared)), strict=True)
        ]

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        g = len(centre)
        numbering, lasts, sets = self.numbering(g), self._lasts(g), self.block.set_numbers(g)

        def moved(free: Array) -> Array:
            steps = jnp.append(free, 0)[numbering]
            if sets is not None:
                steps -= lasts * jnp.zeros(sets.max() + 1, steps.dtype).at[sets].add(steps)[sets]
            return centre + steps

        return moved
