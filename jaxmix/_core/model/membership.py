"""Which component a row belongs to, before its cells are seen.

Here the proportions are the same for every row. They may be free or equal, the last component may
be noise, and some rows may have known labels. `regression/logit.py` lets them depend on covariates.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, Tree, namespace, pick
from ..._records.layout import Layout
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Data, Flag, Mixture, Params
from ..numerics import IMPOSSIBLE, indicators, matmul, short_sum
from .blocks import Address, Block, BlockChart, Parameter
from .bounds import Bound
from .component import Iterate
from .degeneracy import Solution
from .domain import UNIT

# A start gives the noise the first of these shares if it says nothing, and at least the second.
USUAL_NOISE, LEAST_NOISE = 0.1, 0.005
FEWEST_NOISE_ROWS = 1e-3


def log_proportions(proportions: Array) -> Array:
    masked = proportions == 0
    return jnp.where(masked, IMPOSSIBLE, jnp.log(jnp.where(masked, 1, proportions)))


def confined(joint: Tensor, logs: Tensor, labels: Tensor | None, separate: bool) -> Tensor:
    """Keep classified rows to their component: Ganesalingam (1989), (2.1.1) and (2.1.2).

    Uncertain labels are (g, n): the log-likelihood of each component, from other evidence.
    """
    if labels is None:
        return joint
    if labels.ndim == 2:
        return joint + labels
    xp = namespace(joint)
    own = labels == xp.arange(len(joint), dtype=labels.dtype)[:, None]
    kept = joint - logs[:, None] if separate else joint
    return xp.where(labels < 0, joint, xp.where(own, kept, -np.inf if xp is np else IMPOSSIBLE))


def summing_to_zero(free: Array, axis: int) -> Array:
    return jnp.concatenate([free, -free.sum(axis, keepdims=True)], axis)


@dataclass(frozen=True, eq=False)
class Proportions(Block):
    """If they are `shared` the clusters have equal proportions, but the noise still has its own."""

    noise: bool = False

    labels = property(lambda self: [""])
    shape = property(lambda self: ())

    def set_numbers(self, g: int) -> np.ndarray:
        return np.zeros(g, int)

    def making_room(self, free: Array, targets: Array) -> Array:
        return free * (1 - targets.sum()) / jnp.maximum(free.sum(), jnp.finfo(free.dtype).tiny)

    def count(self, g: int) -> int:
        return 0 if self.derived else int(self.noise) if self.shared else g - 1

    def coordinates(self, g: int, scale: np.ndarray) -> list[tuple[str, float]]:
        name = "noise_proportion" if self.shared else "proportion[{}]"
        return [(name.format(i), 1.0) for i in range(self.count(g))]

    def chart(self, centre: Array, unconstrained: bool, siblings: PyTree) -> BlockChart:
        g = len(centre)
        if unconstrained:
            padding = (g - 1, 0) if self.shared else (0, 1)
            return lambda free: jax.nn.softmax(jnp.log(centre) + jnp.pad(free, padding))
        if self.shared:
            return lambda free: centre + free * np.r_[np.full(g - 1, 1 / (1 - g)), 1]
        return lambda free: centre + summing_to_zero(free, 0)

    def packed(self, values: Tensor, back: bool) -> Tensor:
        return values  # even the mean proportions of a logit say which components are masked

    def shown(self, values: Tensor, compact: bool) -> Mapping[Address, PyTree]:
        if not self.noise:
            return {("proportions",): values}
        return {("proportions",): values[..., :-1], ("noise_proportion",): values[..., -1]}

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        yield from (Parameter(self.word, i, "", (self.field, i)) for i in range(g - self.noise))
        if self.noise:
            yield Parameter(self.word, -1, "", ("noise_proportion",))

    def read(self, params: Params, what: str) -> np.ndarray:
        return params.proportions


@dataclass(frozen=True)
class Membership:
    """The methods for a step are those of a `Component`, with the same meanings."""

    noise: bool = False  # whether the last component is noise
    separate: bool = False  # whether classified rows say nothing about the proportions
    terms: range = range(0)  # where a row holds its covariates

    def blocks(self, layout: Layout) -> tuple[Block, Block | None]:
        """The blocks of `Mixture.proportions` and `Mixture.membership`."""
        return Proportions("proportion", "proportions", UNIT, noise=self.noise), None

    def clusters(self, tree: Tree, axis: int = 0) -> Tree:
        """Arrays whose components lie on that axis, without the noise."""
        return pick(tree, (slice(None),) * axis + (slice(-1),)) if self.noise else tree

    def with_noise(self, clusters: Tree, whole: Tree, axis: int = 0) -> Tree:
        """The reverse of `clusters`. Any noise is taken from the last component of `whole`."""

        def join(first: Tensor, last: Tensor) -> Tensor:
            last = last[(slice(None),) * axis + (slice(-1, None),)]
            return namespace(first, last).concatenate([first, last], axis)

        return jax.tree.map(join, clusters, whole) if self.noise else clusters

    def relabelled(self, mixture: Mixture, index: object) -> Mixture:
        """The same model with its components in the order `index`, which may index a stack."""
        return pick(mixture, index)

    def start(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Starting parameters from the clusters' shares. Any noise has what those leave over."""
        if not self.noise:
            return shares, None
        total = shares.sum(-1, keepdims=True)
        # EM would be slow to leave a share near zero.
        noise = np.where(total > 1 - 1e-12, USUAL_NOISE, np.maximum(1 - total, LEAST_NOISE))
        return np.concatenate([shares * ((1 - noise) / total), noise], -1), None

    def proportions(self, mixture: Mixture, values: Tensor) -> Annotated[Tensor, "g n, or g 1"]:
        """The chance of each component for some (d, n) rows, before their cells are seen."""
        return mixture.proportions[:, None]

    @np.errstate(divide="ignore")
    def log_proportions(self, mixture: Mixture, values: Tensor) -> Tensor:
        shares = mixture.proportions[:, None]
        logs = np.log(shares) if namespace(shares, values) is np else log_proportions(shares)
        return cast(Tensor, logs)

    def constants(self, measures: Measures, scaling: Scaling) -> PyTree:
        return None

    def features(self, values: Array) -> PyTree:
        return None

    def log_priors(self, mixture: Mixture, features: PyTree) -> tuple[Array, Array | None, PyTree]:
        """The log proportions as a (g,) part and any (g, n) part, and the features for the M-step.

        A component adds the first part to its own constants, which saves a pass over the rows.
        """
        return log_proportions(mixture.proportions), None, features

    def statistics(self, features: PyTree, responsibilities: Array, rows: Data) -> PyTree:
        """Under separate sampling, the weight of each component's classified rows."""
        if not self.separate or rows.labels is None:
            return None
        return matmul(
            indicators(rows.labels, len(responsibilities), rows.weights.dtype), rows.weights
        )

    def m_step(
        self,
        counts: Annotated[Array, "g"],
        statistics: PyTree,
        previous: Iterate | None,
        constants: PyTree,
        equal: Flag,
    ) -> tuple[Array, Array | None]:
        """pi_i = sum_j w_j tau_ij / sum_j w_j. A component that was masked stays so."""
        eps = jnp.finfo(counts.dtype).eps
        if statistics is not None:
            # Rounding must not leave a zero, which would mask the component. When every row is
            # classified, the least count gives each class its share of the rows.
            counts = jnp.maximum(counts - cast(Array, statistics), eps**0.75 * counts)
        shares = jnp.where(equal, 1, counts)
        shares = shares if previous is None else jnp.where(previous.proportions != 0, shares, 0)
        if not self.noise:
            return shares / short_sum(shares), None
        # The noise is free even among equal clusters. It may dwindle, but is never masked.
        noise = jnp.clip(counts[-1:] / short_sum(counts), eps**0.625, 1 - eps**0.625)
        return jnp.concatenate([shares[:-1] * ((1 - noise) / short_sum(shares[:-1])), noise]), None

    def information(self, mixture: Mixture, data: Data) -> Array | None:
        """What the rows would tell of any log odds, if their components were known."""
        return None

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        shares = fit.mixture.proportions
        if self.noise and (shares[-1] < 1e-9 or fit.members(-1)[1].sum() < FEWEST_NOISE_ROWS):
            yield Bound(
                {"proportions": np.arange(len(shares)) == len(shares) - 1},
                "The noise proportion is zero: the components account for every row. That is on "
                "the boundary, so standard errors treat it as fixed.",
            )
