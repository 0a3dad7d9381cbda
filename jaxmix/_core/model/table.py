"""The table of a model's parameters, and all that follows from it but the free coordinates."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from ..._arrays import PyTree, in_order
from ..._records.measures import Scaling
from ..._records.mixture import ByColumn, Constants, Mixture, Params, params_of
from .blocks import Block, Parameter
from .constraints import Constraint
from .membership import Membership

# The order in which tables list the parameters. All the others describe a column, and have rank 3.
RANKS = {"proportions": 0, "noise_proportion": 0, "coefficients": 1, "slopes": 2}
RANKS |= {"covariances": 4, "df": 5, "random_covariances": 5}
RANKS |= {"transitions": 6, "transition_coefficients": 7}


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

    @cached_property
    def constrained(self) -> list[Block]:
        """The blocks that have fixed or shared entries."""
        return [own for own in jax.tree.leaves(self.blocks) if own.masks(1)]

    def _map_constrained(
        self, change: Callable[..., object], mixture: Mixture, *others: PyTree
    ) -> Mixture:
        if not self.constrained:
            return mixture
        axis, membership = mixture.proportions.ndim - 1, self.membership
        clusters = mixture._replace(components=membership.clusters(mixture.components, axis))
        new = jax.tree.map(
            lambda own, x, *rest: change(own, x, *rest) if own.masks(1) else x,
            self.blocks,
            clusters,
            *others,
        )
        return new._replace(
            components=membership.with_noise(new.components, mixture.components, axis)
        )

    def targets(self, scaling: Scaling) -> PyTree:
        """For each constrained block, the fixed values of the first components in working units."""

        def working(own: Block) -> np.ndarray | None:
            if not own.constraint:
                return None
            values = np.nan_to_num(own.constraint.values)
            return own.rescaled(values, scaling.at(own.places), back=False)

        return jax.tree.map(working, self.blocks) if self.constrained else None

    def imposed(self, mixture: Mixture, constants: Constants | None) -> Mixture:
        """Nearby parameters that obey the constraints, in compiled code and working units."""
        if constants is None:
            return mixture
        shares = mixture.proportions

        def impose(own: Block, values: Array, targets: Array) -> Array:
            return own.imposed(values, targets, shares[: len(values)])

        return self._map_constrained(impose, mixture, constants.fixed)

    def exact(self, mixture: Mixture) -> Mixture:
        """One fit or a stack in the user's units, with no rounding error in constrained entries."""
        axis = mixture.proportions.ndim - 1

        def tidy(own: Block, values: np.ndarray) -> np.ndarray:
            constraint = cast(Constraint, own.constraint)
            g = values.shape[axis]
            fixed, shared = constraint.masks(g)
            values = np.where(shared, values.take([0], axis), values)
            return np.where(fixed, constraint.targets(g), values)

        return self._map_constrained(tidy, mixture)

    def held(self, g: int) -> tuple[Params, Params]:
        """Flags for the entries that are fixed, and for those that are shared."""

        def flags(own: Block, k: int) -> np.ndarray:
            masks = own.masks(g)
            return np.broadcast_to(masks[k] if masks else False, (g, *own.shape))

        fixed, shared = (
            self.to_params(jax.tree.map(partial(flags, k=k), self.blocks)) for k in (0, 1)
        )
        return fixed, shared

    def roles(self, g: int) -> np.ndarray:
        """A number for each of g clusters, which it shares with those that have its constraints."""
        each = [
            cast(Constraint, own.constraint).targets(g).reshape(g, -1) for own in self.constrained
        ]
        values = np.nan_to_num(np.hstack([np.zeros((g, 1)), *each]), nan=np.inf)
        return (
            np.unique(values, axis=0, return_inverse=True)[1].ravel() if each else np.zeros(g, int)
        )

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        """One fit or a stack as users see it. If `compact`, a diagonal matrix stays a column."""
        axis, found = mixture.proportions.ndim - 1, defaultdict(list)
        clusters = mixture._replace(components=self.membership.clusters(mixture.components, axis))
        pairs = zip(*map(jax.tree.leaves, (self.blocks, clusters)), strict=True)
        for block, values in sorted(pairs, key=lambda pair: tuple(pair[0].columns[:1])):
            for address, shown in block.shown(values, compact).items():
                found[address].append((shown, block.order, block.column_axis))
        fields: dict[str, Any] = {}
        for (name, *key), each in found.items():
            arrays, columns, axes = zip(*each, strict=True)
            joined = (
                ByColumn.joined(arrays)
                if name == "probabilities"
                else in_order(arrays, columns, axes[0])
            )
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
