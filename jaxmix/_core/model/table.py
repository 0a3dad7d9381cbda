"""The table of a model's parameters, and all that follows from it but the free coordinates."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import jax
import numpy as np

from ..._arrays import in_order
from ..._records.measures import Scaling
from ..._records.mixture import Mixture, Params, params_of
from .blocks import Block, Parameter
from .membership import Membership

# The order in which tables list the parameters. All the others describe a column, and have rank 3.
RANKS = {"proportions": 0, "noise_proportion": 0, "coefficients": 1, "slopes": 2}
RANKS |= {"covariances": 4, "df": 5}


@dataclass(frozen=True)
class Table:
    """`blocks` has the structure of the parameters, with a `Block` in place of each array."""

    blocks: Mixture
    membership: Membership

    def _map(self, function: Callable[[Block, np.ndarray], object], mixture: Mixture) -> Mixture:
        return jax.tree.map(function, self.blocks, mixture)

    def rescaled(self, mixture: Mixture, scaling: Scaling, back: bool) -> Mixture:
        """One fit or a stack of them in working units, or `back` in the user's."""
        return self._map(lambda own, x: own.rescaled(x, scaling.at(own.places), back), mixture)

    def packed(self, mixture: Mixture, back: bool) -> Mixture:
        """On the scales on which EM's acceleration extrapolates, or `back` from them."""
        return self._map(lambda own, x: own.packed(x, back), mixture)

    def for_sampling(self, mixture: Mixture) -> Mixture:
        """In the form that `Family.sample` takes, which is worked out once for all the draws."""
        return self._map(lambda own, x: own.for_sampling(x), mixture)

    def links(self, mixture: Mixture) -> Mixture:
        """The link function of each parameter."""
        return self._map(lambda own, x: np.broadcast_to(own.link(), x.shape), mixture)

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        """One fit or a stack as users see it. If `compact`, a diagonal matrix stays a column."""
        axis, found = mixture.proportions.ndim - 1, defaultdict(list)
        clusters = mixture._replace(components=self.membership.clusters(mixture.components, axis))
        pairs = zip(*map(jax.tree.leaves, (self.blocks, clusters)), strict=True)
        for block, values in sorted(pairs, key=lambda pair: tuple(pair[0].columns[:1])):
            for address, shown in block.shown(values, compact).items():
                found[address].append((shown, block.columns, block.column_axis))
        fields: dict[str, Any] = {}
        for (name, *key), each in found.items():
            arrays, columns, axes = zip(*each, strict=True)
            joined = in_order(arrays, columns, axes[0])
            fields[name] = fields.get(name, {}) | {key[0]: joined} if key else joined
        return params_of(fields)

    def read(self, params: Params, what: str) -> Mixture:
        """A caller's parameters, checked. An array that they may leave out is then None."""
        return jax.tree.map(lambda block: block.read(params, what), self.blocks)

    def sizes(self, g: int) -> list[tuple[Block, int]]:
        """Each block with the length of its first axis, given g components counting any noise."""
        clusters = g - self.membership.noise
        return [(own, clusters if own.columns else g) for own in jax.tree.leaves(self.blocks)]

    def entries(self, g: int, compact: bool = False) -> list[Parameter]:
        """Each distinct number that users see. If `compact`, covariances are only variances."""

        def order(entry: Parameter) -> tuple[int, ...]:
            rank = RANKS.get(entry.field, 3)
            return rank, entry.component % g, entry.place

        each = (own.entries(size, compact) for own, size in self.sizes(g) if own.listed)
        return sorted(chain(*each), key=order)
