"""Components that have no closed M-step, and whose log density is any smooth function."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import Annotated, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace, triangle_places
from ..._core.matrices import as_diagonal
from ..._core.model.blocks import Block
from ..._core.model.component import Component, Expansion, Iterate, SumOverRows, Update
from ..._core.model.constraints import Masks, pooled
from ..._core.newton import elementwise_derivatives, finite_or_zero, newton_step
from ..._core.numerics import IMPOSSIBLE, einsum
from ..._loops import while_loop
from ..._records.mixture import Components

# Up to so many, differentiating each row's terms is quicker than differentiating their sum.
FEW_PARAMETERS = 4
LONGEST_STEP = 2.0  # in a log or a logit
# A fit to a partition stops after so many steps, or when one gains less than this for each row.
MOST_COLD_STEPS, SETTLED = 60, 1e-6


class Derivatives(NamedTuple):
    """Q = sum_j w_j tau_ij log f(x_j), and its derivatives, for each problem."""

    objective: Annotated[Array, "g b"]
    scores: Annotated[Array, "g b k"]
    information: Annotated[Array, "g b k k"]


class Beginning(NamedTuple):
    """The constants of the M-step."""

    free: Annotated[np.ndarray, "b k"]  # parameters that suit the whole sample
    centre: Annotated[np.ndarray, "p"] | None = None
    floor: Annotated[np.ndarray, "p"] | None = None  # the variance of each column's rounding error


def _summed(weights: Array, terms: Annotated[Array, "g b n"], otherwise: float) -> Array:
    """The weighted sums over the rows, with `otherwise` for any term that is not finite."""
    terms = jnp.where(abs(terms) < np.inf, terms, otherwise)
    return einsum("gn,gbn->gb", weights, terms) if weights.ndim == 2 else (weights * terms).sum(2)


@dataclass(frozen=True)
class Newtonian(Component[Components, Any, Any, Array, Beginning]):
    """Its M-step is Newton's, by automatic differentiation.

    The log density is a sum over b problems, such as independent columns, which each have up to k
    unconstrained parameters of their own. Those are held as a (g, b, k) array named `free`.
    """

    @abstractmethod
    def terms(
        self, free: Tensor, features: PyTree, counted: Array | None = None
    ) -> Annotated[Tensor, "g b n"]:
        """Each problem's log density. Only the `counted` rows need finite derivatives."""

    @cached_property
    def places(self) -> Annotated[np.ndarray, "b k"]:
        """Where each problem's parameters lie among those of all the blocks, padded with -1."""
        return np.arange(sum(len(own.limited) for own in self._estimated(self.table)))[None]

    @cached_property
    def limited(self) -> Annotated[np.ndarray, "b k"]:
        """Flag the logs and logits, which have no units and may run off to a boundary."""
        return np.concatenate([own.limited for own in self._estimated(self.table)])[self.places]

    @cached_property
    def table(self) -> Components:
        """Its blocks, without the caller's constraints."""
        return cast(Components, self.blocks())

    def _estimated(self, tree: PyTree) -> list[Any]:
        """Those leaves of a tree like the parameters that are estimated."""
        pairs = zip(jax.tree.leaves(self.table), jax.tree.leaves(tree), strict=True)
        return [leaf for own, leaf in pairs if not (own.derived or own.fixed)]

    def free(self, components: Components) -> Annotated[np.ndarray, "... b k"]:
        pairs = zip(self._estimated(self.table), self._estimated(components), strict=True)
        each = [own.to_real(values) for own, values in pairs]
        return namespace(*each).concatenate(each, -1)[..., self.places]

    def by_block(self, free: Tensor, change: Callable[[Block, Tensor], Tensor]) -> Components:
        """`change(block, its coordinates)` for each estimated block, and zeros for the others."""
        order = np.argsort(self.places, None)[(self.places < 0).sum() :]
        flat, xp = free.reshape(*free.shape[:-2], self.places.size)[..., order], namespace(free)
        sizes = [len(own.limited) for own in self._estimated(self.table)]
        parts = iter(xp.split(flat, np.cumsum(sizes[:-1], dtype=int), -1))

        def leaf(own: Block) -> Tensor:
            if own.derived or own.fixed:
                return xp.zeros((*free.shape[:-2], *own.shape), free.dtype)
            return change(own, next(parts))

        return jax.tree.map(leaf, self.table)

    def at(self, free: Tensor) -> Components:
        """The reverse of `free`."""
        return self.by_block(free, lambda own, coordinates: own.from_real(coordinates))

    def masks(self, blocks: PyTree, g: int) -> Masks:
        """The blocks' constraints on the free parameters. Padding counts as fixed."""

        def flags(own: Block, k: int) -> np.ndarray:
            masks, size = own.masks(g), len(own.limited)
            entries = np.broadcast_to(masks[k] if masks else False, (g, *own.shape)).reshape(g, -1)
            return entries if size == prod(own.shape) else entries[:, :1].repeat(size, 1)

        fixed, shared = (
            np.hstack([flags(own, k) for own in self._estimated(blocks)])[:, self.places]
            for k in (0, 1)
        )
        return Masks(fixed | (self.places < 0), shared[0])

    def factorise(self, components: Components, constants: Beginning | None = None) -> PyTree:
        return self.free(components)

    def objective(self, free: Array, features: PyTree, weights: Array) -> Annotated[Array, "g b"]:
        """Q, given the weights of the rows as (g, n) or (g, b, n)."""
        return _summed(weights, self.terms(free, features), IMPOSSIBLE)

    def derivatives(self, free: Array, features: PyTree, weights: Array) -> Derivatives:
        """The problems share no parameter, so one pass for each of the k serves them all."""
        k = free.shape[2]
        if k <= FEW_PARAMETERS:
            at = jnp.unstack(free, axis=2)
            found = elementwise_derivatives(
                lambda *near: self.terms(jnp.stack(near, 2), features), at
            )
            scores, seconds = (
                jnp.stack([_summed(weights, x, 0) for x in each], 2) for each in found
            )
            return Derivatives(
                self.objective(free, features, weights), scores, -seconds[..., triangle_places(k)]
            )

        def total(at: Array) -> tuple[Array, Array]:
            each = _summed(weights, self.terms(at, features, weights > 0), IMPOSSIBLE)
            return each.sum(), each

        def along(unit: Array) -> tuple[Array, Array, Array]:
            return jax.jvp(jax.grad(total, has_aux=True), [free], [unit + 0 * free], has_aux=True)

        scores, hessians, objective = jax.vmap(along, out_axes=(None, -1, None))(
            jnp.eye(k, dtype=free.dtype)
        )
        return Derivatives(objective, *finite_or_zero((scores, -hessians)))

    def improved(
        self, free: Array, total: SumOverRows, masks: Masks, counts: Array
    ) -> tuple[Array, Array, Array]:
        """Take one step. Also return Q before it, and the gain that its slope foretold."""
        objective, scores, information = total(partial(self.derivatives, free))
        eps, rows = jnp.finfo(free.dtype).eps, counts[:, None]
        # A little damping holds still a parameter that has run off to its boundary.
        information += as_diagonal(eps**0.65 * rows[..., None] * self.limited)
        unseen = 100 * eps * (abs(objective) + rows)  # a loss so small is only rounding

        def limit(steps: Array) -> tuple[Array, Array]:
            longest = pooled(jnp.where(self.limited, abs(steps), 0).max(-1), masks, "max")
            return steps / jnp.maximum(longest / LONGEST_STEP, 1)[..., None], longest >= 0

        def gain(steps: Array) -> Array:
            return total(partial(self.objective, free + steps)) - objective + unseen

        steps = newton_step(scores, information, gain, limit, concave=False, masks=masks)
        return free + steps, objective, (steps * scores).sum((1, 2))

    def maximised(
        self, free: Array, total: SumOverRows, masks: Masks, counts: Array, wanted: Array | bool
    ) -> Array:
        """If any component is `wanted`, take steps until those have settled."""

        def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            moved, _, gains = self.improved(state[0], total, masks, counts)
            return moved, (wanted & (abs(gains) > SETTLED * counts)).any(), state[2] + 1

        first = free, jnp.asarray(wanted).any(), 0
        return while_loop(lambda state: state[1] & (state[2] < MOST_COLD_STEPS), step, first)[0]

    def statistics(self, features: PyTree, responsibilities: Array) -> Annotated[Array, "g sums"]:
        """The first sum is the count. The derivatives are summed by the M-step itself."""
        return responsibilities.sum(1, keepdims=True)

    def sum_over_rows(self, statistics: Array, previous: Iterate) -> SumOverRows:
        return previous.sum_over_rows

    def collapsed(self, previous: Iterate, mean_logs: Array, constants: Beginning) -> Array | bool:
        """Flag the components that are narrower than the recording of the rows."""
        return False

    def m_step(self, statistics: Array, previous: Iterate | None, constants: Beginning) -> Update:
        counts = statistics[:, 0]
        if previous is None:
            return Update(self.at(jnp.zeros_like(counts)[:, None, None] + constants.free), counts)
        total, masks = (
            self.sum_over_rows(statistics, previous),
            self.masks(previous.blocks, len(counts)),
        )
        free, objective, _ = self.improved(previous.factors, total, masks, counts)
        mean_logs = objective / jnp.where(counts > 0, counts, np.inf)[:, None]
        return Update(self.at(free), counts, self.collapsed(previous, mean_logs, constants))

    def refined(self, components: Components, total: SumOverRows) -> Components:
        counts = total(lambda _, weights: weights.sum(1))
        masks = self.masks(self.table, len(counts))
        return self.at(
            self.maximised(cast(Array, self.free(components)), total, masks, counts, True)
        )

    def expansion(self, centre: Components, values: Array) -> Expansion:
        free, features = cast(Array, self.free(centre)), self.features(values)
        g, b, k = free.shape

        def along(unit: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda at: self.terms(at, features), [free], [unit + 0 * free])

        def hessians(tau: Array) -> Array:
            own = -self.derivatives(free, features, tau).information
            return einsum("gbkl,bc->gbkcl", own, jnp.eye(b, dtype=own.dtype)).reshape(g, b * k, -1)

        terms, scores = jax.vmap(along, out_axes=(None, 2))(jnp.eye(k, dtype=free.dtype))
        return Expansion.taylor(
            jnp.where(abs(terms) < np.inf, terms, IMPOSSIBLE).sum(1),
            finite_or_zero(scores).reshape(g, b * k, -1),
            lambda near: (cast(Array, self.free(cast(Any, near))) - free).reshape(g, -1),
            hessians,
        )
