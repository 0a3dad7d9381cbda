"""A hidden Markov chain over each subject's rows: Baum et al. (1970).

The membership gives the state at wave 0. Each row of a transition matrix is a membership of the
same kind, and so under covariates a logit (Bartolucci, Farcomeni and Pennoni 2013). A missed wave
has no row: the move to the next row is then the product of several steps' matrices.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Annotated, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, at_places, namespace
from ..._core.matrices import product_by_row, with_intercept
from ..._core.model.bounds import Bound
from ..._core.model.degeneracy import Solution
from ..._core.model.membership import Membership
from ..._core.numerics import log_of, matmul, softmax_over_components
from ..._core.panels.step import refitted
from ..._core.panels.subjects import Allocate, Histories, Linked, Subjects
from ..._display import briefly
from ..._records.layout import Layout
from ..._records.mixture import Mixture, Transitions
from ..._records.panel import gaps_before
from ..independent import PROBABILITY, log_probability, on_boundary
from ..regression.design import robust_design, undetermined
from ..regression.logit import logit_information
from .recursion import Sequences, messages, scaled
from .transitions import Chances, MoveOdds, against_staying, level_odds, usual_chances


def _softmax(odds: Tensor, axis: int) -> Tensor:
    xp = namespace(odds)
    return xp.moveaxis(softmax_over_components(xp.moveaxis(odds, axis, 0))[0], 0, axis)


def _least(like: Tensor) -> float:
    """With no chance below this, no row is impossible and the recursions cannot underflow."""
    return float(jnp.finfo(like.dtype).eps) ** 2


@dataclass(frozen=True)
class Chain(Subjects):
    membership: Membership
    g: int
    steps: int  # that have a matrix of their own
    varying: bool
    longest: int
    widest_gap: int

    scratch = property(lambda self: self.g * (6 + self.steps * bool(self.membership.terms)))

    def blocks(self, layout: Layout) -> Transitions:
        shape: dict[str, Any] = {"g": self.g, "steps": self.steps, "varying": self.varying}
        terms = self.membership.terms
        chances = Chances("transition", "transitions", PROBABILITY, derived=bool(terms), **shape)
        odds = MoveOdds(
            "transition log odds",
            "transition_coefficients",
            places=terms,
            regressors=layout.covariates,
            **shape,
        )
        return Transitions._make((chances, odds if terms else None))

    def start(self, shares: np.ndarray) -> Transitions:
        chances, k = usual_chances(shares.shape[-1], self.steps), len(self.membership.terms)
        chances = np.tile(chances, (*shares.shape[:-1], 1, 1, 1))
        return Transitions(chances, level_odds(chances, k) if k else None)

    def derived(self, transitions: Transitions | None) -> Transitions | None:
        """This holds in working units, where the covariates' means are zero."""
        if transitions is None or transitions.odds is None:
            return transitions
        with np.errstate(invalid="ignore"):  # as in a fit that failed
            return transitions._replace(chances=_softmax(transitions.odds[..., 0], -1))

    def relabelled(self, transitions: Transitions | None, order: np.ndarray) -> Transitions:
        chances, odds = cast(Transitions, transitions)
        order = order[..., None, None, :]
        return Transitions(
            np.take_along_axis(chances, order, -1),
            None
            if odds is None
            else against_staying(np.take_along_axis(odds, order[..., None], -2)),
        )

    def _matrices(self, mixture: Mixture, values: Tensor) -> Annotated[Tensor, "g steps g n, or 1"]:
        """Each step's matrix, at each row's covariates. A row that lacks one has their means."""
        (chances, odds), xp = mixture.transitions, namespace(values, mixture.proportions)
        matrices = abs(chances)[..., None]  # an extrapolation past zero is reflected
        if odds is not None:
            design = with_intercept(at_places(values, self.membership.terms))
            with np.errstate(invalid="ignore"):
                own = _softmax(matmul(odds, design), 2)
            matrices = np.where(np.isnan(own), matrices, own) if xp is np else own
        return matrices + _least(matrices)

    def _spanning(self, histories: Histories, matrices: Tensor) -> Annotated[Tensor, "g g n"]:
        """Each row's transition matrix from its subject's previous row, across any missed waves."""
        waves = histories.values[self.places[1]].astype("int32")
        xp, gaps = namespace(matrices, waves), gaps_before(waves, histories.grouping.starts)
        if xp is np:
            return self._over_gaps(matrices, waves, gaps, int(gaps.max()))
        widest, width = self.widest_gap, self.widest_gap + 1
        kinds: Any = jnp.arange(width * (self.steps + 1 if self.varying else 1))
        if self.membership.terms or widest == 1 or len(kinds) >= len(waves):
            return self._over_gaps(matrices, waves, gaps, widest)
        # Without covariates, rows that span the same steps share a product, which is found once.
        products = self._over_gaps(matrices, kinds // width, kinds % width, widest)
        return products.take(waves * self.varying * width + gaps, -1, mode="clip")

    def _over_gaps(self, matrices: Tensor, waves: Tensor, gaps: Tensor, widest: int) -> Tensor:
        """Entry j is the product of the `gaps[j]` transition matrices that lead to `waves[j]`."""
        xp = namespace(matrices, waves)
        moves: Any = np.eye(self.g, dtype=matrices.dtype)[..., None]
        power: Any = matrices[:, 0]
        for turn in range(max(1, widest if self.varying else widest.bit_length())):
            if self.varying:
                step = waves - gaps + turn
                power = sum(matrices[:, k] * (step == k) for k in range(self.steps))
            elif turn:
                power = product_by_row(power, power)
            wanted = turn < gaps if self.varying else gaps & (1 << turn) > 0
            moves = xp.where(wanted, product_by_row(moves, power) if turn else power, moves)
        return cast(Tensor, moves)

    def _sequences(self, mixture: Mixture, histories: Histories) -> Sequences:
        values, grouping, densities, priors = histories
        xp, moves = namespace(densities), self._spanning(histories, self._matrices(mixture, values))
        first, top = xp.exp(priors) + _least(priors), reduce(xp.maximum, densities)
        first = grouping.by_row(first) if first.shape[1] > 1 else first
        top = top if xp is np else jax.lax.stop_gradient(top)
        longest = int(np.bincount(grouping.number).max()) if xp is np else self.longest
        return Sequences(grouping.starts, first[None], moves, xp.exp(densities - top), top, longest)

    def posterior(
        self, mixture: Mixture, histories: Histories, allocate: Allocate = softmax_over_components
    ) -> Linked:
        rows, (values, grouping, *_) = self._sequences(mixture, histories), histories
        before, after = messages(rows.matrices, rows.longest)
        before = scaled(namespace(before).where(rows.starts, rows.first, before))
        predicted, onwards = product_by_row(before, rows.moves)[0], rows.densities * after[:, 0]
        onwards = onwards / sum(predicted * onwards)
        first = before[0] * product_by_row(rows.moves, onwards[:, None])[:, 0]

        def slopes(weights: Array) -> Array:
            pull = jax.vjp(partial(self._spanning, histories), self._matrices(mixture, values))[1]
            return pull(before.swapaxes(0, 1) * (onwards * weights))[0]

        def moves(weights: Array) -> Array:
            """A move's expected count is its chance times the log-likelihood's slope in that."""
            return self._matrices(mixture, values) * slopes(weights)

        heights = grouping.totals(log_of(reduce(add, predicted * rows.densities)) + rows.tops)
        return Linked(predicted * onwards, grouping.firsts(first), heights, moves, slopes)

    def drawn(self, mixture: Mixture, histories: Histories, uniforms: Tensor) -> Tensor:
        def choose(odds: Tensor) -> Tensor:
            passed = namespace(odds).cumsum(odds, 1)
            return (uniforms * passed[:, -1:] >= passed[:, :-1]).sum(1)

        return self._sequences(mixture, histories).followed(choose).astype("int32")

    def path(self, mixture: Mixture, histories: Histories) -> np.ndarray:
        """By Viterbi's (1967) algorithm. The states at missed waves are summed over."""
        return self._sequences(mixture, histories).followed(lambda odds: odds.argmax(1), np.maximum)

    def expected_log_moves(self, mixture: Mixture, values: Array, moves: Array | None) -> Array:
        return (cast(Array, moves) * log_probability(self._matrices(mixture, values))).sum()

    def linear_in_moves(self, mixture: Mixture, values: Array, slopes: Array | None) -> Array:
        return (cast(Array, slopes) * self._matrices(mixture, values)).sum()

    def m_step(
        self, mixture: Mixture, values: Array, moves: Array | None, constants: PyTree
    ) -> Transitions:
        def from_one_state(odds: Array | None, counts: Array) -> tuple[Array, Array | None]:
            before = Mixture(jnp.ones_like(mixture.proportions), None, odds)
            return refitted(self.membership, before, values, counts, constants, np.array(False))

        each = jax.vmap(jax.vmap(from_one_state))
        return Transitions(*each(mixture.transitions.odds, cast(Array, moves)))

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        (chances, odds), each = fit.mixture.transitions, [*map(fit.members, range(self.g))]
        sizes = np.array([weights.sum() for _, weights in each])
        if odds is None:
            held = on_boundary(chances, sizes[:, None, None] / self.steps)
            never = on_boundary(fit.mixture.proportions, sizes.sum() / self.longest)
            if held.any() or never.any():
                # Most chains have some chances of zero, so these need no warning.
                yield Bound({"proportions": never, "transitions": Transitions(held)}, "")
            return
        held = np.zeros(odds.shape, bool)
        for i, step in np.ndindex(*odds.shape[:2]) if self.g > 1 else ():
            held[i, step] = self._undetermined(fit, odds[i, step], i, step, *each[i])
        if held.any():
            places = dict.fromkeys(f"from {i} to {j}" for i, _, j, _ in np.argwhere(held))
            yield Bound(
                {"transitions": Transitions(np.zeros(chances.shape, bool), held)},
                f"Some log odds of moving are infinite: {briefly(list(places), separator='; ')}. "
                "That move is never made, or the covariates give it away. The values shown are "
                "arbitrary, and standard errors treat them as fixed.",
            )

    def _undetermined(
        self,
        fit: Solution,
        odds: np.ndarray,
        i: int,
        step: int,
        rows: np.ndarray,
        weights: np.ndarray,
    ) -> Annotated[np.ndarray, "g 1+k"]:
        """Flag the log odds of leaving state i of which its rows say next to nothing."""
        terms = at_places(rows.T, self.membership.terms)
        design, origin = robust_design(terms, fit.constants.membership)
        weights = weights * (rows[:, self.places[1]] == step if self.varying else 1)
        information = logit_information(_softmax(odds @ with_intercept(terms), 0), design, weights)
        moving = (np.arange(self.g) != i).repeat(len(design))
        return np.insert(undetermined(information[moving][:, moving], origin), i, False, 0)
