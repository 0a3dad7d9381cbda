"""The free parameters of a model, as coordinates that are zero at a given point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree
from ..._records.measures import Scaling
from ..._records.mixture import Mixture
from .blocks import Block, BlockChart
from .constraints import Constraint
from .family import Family, with_derived


@dataclass(frozen=True)
class FreeEntries:
    """The coordinates of a constrained block: its distinct entries that are left free.

    It stands in for the block, and has those of its methods that a chart uses.
    """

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


@dataclass(frozen=True)
class Chart:
    """The membership's coordinates come first, and then those of each group of columns."""

    family: Family
    g: int  # counting any noise
    free_proportions: bool
    # Whether any real coordinates give valid parameters. They then ignore fixed and shared entries,
    # which `Table.imposed` must restore.
    unconstrained: bool = False

    @cached_property
    def _blocks(self) -> list[tuple[Block, int]]:
        """The table's blocks and their lengths, with the proportions held equal if they are."""
        (proportions, g), *others = self.family.table.sizes(self.g)
        return [(replace(proportions, shared=not self.free_proportions), g), *others]

    def _free(self, k: int) -> Block | FreeEntries:
        """What gives the coordinates of block k."""
        block = self._blocks[k][0]
        return (
            FreeEntries(block, block.constraint)
            if block.constraint and not self.unconstrained
            else block
        )

    @cached_property
    def _spans(self) -> dict[int, slice]:
        """The coordinates of each block that has any, by the block's number, in their order."""
        blocks, spans, first = self._blocks, {}, 0
        for k in sorted(range(len(blocks)), key=lambda k: bool(blocks[k][0].columns)):
            if count := self._free(k).count(blocks[k][1]):
                spans[k], first = slice(first, first + count), first + count
        return spans

    @property
    def n_proportions(self) -> int:
        return self._spans[0].stop if 0 in self._spans else 0

    @property
    def size(self) -> int:
        return max((span.stop for span in self._spans.values()), default=0)

    def origin(self, centre: Mixture) -> Array:
        return jnp.zeros(self.size, centre.proportions.dtype)

    def around(self, centre: Mixture) -> Callable[[Array], Mixture]:
        """A function from coordinates to parameters."""
        membership = self.family.membership
        groups = membership.clusters(centre.components)
        leaves, structure = jax.tree.flatten(centre._replace(components=groups))
        siblings = [None, *(own for own in groups for _ in jax.tree.leaves(own))]
        siblings += [None] * (len(leaves) - len(siblings))
        charts = {
            k: self._free(k).chart(leaves[k], self.unconstrained, siblings[k]) for k in self._spans
        }

        def mixture_at(coordinates: Array) -> Mixture:
            moved = {k: charts[k](coordinates[span]) for k, span in self._spans.items()}
            near = jax.tree.unflatten(structure, [moved.get(*pair) for pair in enumerate(leaves)])
            near = with_derived(self.family, near)
            return near._replace(
                components=membership.with_noise(near.components, centre.components)
            )

        return mixture_at

    def describe(self, scaling: Scaling) -> tuple[tuple[str, ...], np.ndarray]:
        """The name of each coordinate, and its unit under a scaling."""
        blocks = ((self._free(k), *self._blocks[k]) for k in self._spans)
        each = (free.coordinates(g, scaling.at(own.places).scale) for free, own, g in blocks)
        names, units = zip(*chain(*each), strict=True)
        return names, np.array(units)

    def intercept_shift(self, origin: Scaling) -> Annotated[np.ndarray, "q q"]:
        """The matrix that moves each intercept from the regressors' means to their `origin`."""
        shift = np.eye(self.size)
        for k, span in self._spans.items():
            (block, g), free = self._blocks[k], self._free(k)
            if (own := block.recentring(g, origin.at(block.places))) is not None:
                shift[span, span] = own
            if not (terms := block.n_terms):
                continue
            centres = origin.at(block.places).centre[-terms:]
            numbers = (
                free.numbering(g) if isinstance(free, FreeEntries) else np.arange(block.count(g))
            )
            for line in numbers.reshape(-1, 1 + terms):
                if line[0] >= 0:
                    slopes = line[1:] >= 0
                    shift[span, span][line[0], line[1:][slopes]] = -centres[slopes]
        return shift
