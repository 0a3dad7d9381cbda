"""Poisson and binomial responses, whose M-step is one Newton step for each column.

log f = count * eta - size * b(eta) + base, where eta is the log or the logit of the mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._core.linalg import Pair
from ..._core.model.bounds import Bound
from ..._core.model.component import Iterate, MeansAndVariances, Update
from ..._core.model.degeneracy import Degeneracy, Solution
from ..._core.model.randomness import Rng
from ..._core.newton import damped, limited_by_move, newton_step
from ..._core.numerics import einsum, matmul, softmax_over_components
from ..independent import PROBABILITY, Independent
from .lines import LineConstants, Lines, Regression, Responses, undetermined_slopes

# This keeps a rate finite in single precision.
LARGEST_LOG_RATE = 60.0


class Counts(NamedTuple):
    counts: Annotated[Array, "p n"]
    sizes: Annotated[Array, "p n"]
    base: Annotated[Array, "n"]


class CountSums(NamedTuple):
    rows: Annotated[Array, "g"]
    scores: Annotated[Array, "g p k"]
    information: Annotated[Array, "g p k k"]


@dataclass(frozen=True)
class CountRegression(Regression[Independent, CountSums], Degeneracy):
    logit = property(lambda self: self.plain.domain == PROBABILITY)

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        return replace(super().variant(incomplete), plain=self.plain.variant(incomplete))

    def _cumulant(self, linear: Tensor) -> tuple[Tensor, Tensor]:
        """b'(eta), which is the mean, and b(eta)."""
        xp = namespace(linear)
        if self.logit:
            chances, totals = softmax_over_components(xp.stack([linear, xp.zeros_like(linear)]))
            return chances[0], totals
        rates = xp.exp(xp.minimum(linear, LARGEST_LOG_RATE))
        return rates, rates * xp.maximum(1, 1 + linear - LARGEST_LOG_RATE)

    def inverse_link(self, linear: Tensor) -> Tensor:
        return self._cumulant(linear)[0]

    def link(self, means: np.ndarray) -> np.ndarray:
        return self.plain.domain.to_real(means.clip(1e-6, self.plain.domain.high - 1e-6))

    def points(self, values: Tensor) -> Tensor:
        """The responses are empirical logs or logits, which add half a count."""
        xp, counts, sizes = namespace(values), values[: self.p], self.plain.sizes(values[: -self.k])
        others = sizes - counts + 0.5 if self.logit else sizes
        logs = xp.log((counts + 0.5) / xp.where(others > 0, others, np.nan))
        return xp.concatenate([logs, values[-self.k :]])

    def features(self, values: Tensor) -> Responses:
        counts, sizes = self.plain.seen(values[: -self.k])
        cells = Counts._make((counts, sizes, self.plain.base(counts, sizes)))
        return super().features(values)._replace(cells=cells)

    def log_responses(self, lines: Lines, linear: Array, cells: PyTree) -> tuple[Array, Pair]:
        (counts, sizes, base), (means, totals) = cast(Counts, cells), self._cumulant(linear)
        return (counts * linear - sizes * totals).sum(1) + base, (linear, means)

    def statistics(self, features: Responses, responsibilities: Array) -> CountSums:
        """From a partition, they are those of lines that are zero throughout."""
        (counts, sizes, _), design, _, expected = features
        means = expected[1] if expected else self.inverse_link(jnp.zeros_like(counts))
        tau, variances = (
            responsibilities[:, None],
            sizes * self.plain.variance(cast(np.ndarray, means)),
        )
        scores = design.sums(tau * (counts - sizes * means))
        return CountSums(responsibilities.sum(1), scores, design.squares(tau * variances))

    def _level_lines(self, sums: CountSums) -> Annotated[Array, "g p k"]:
        """Level lines at the mean counts, given the sums at slopes of zero."""
        score, information = sums.scores[..., :1], sums.information[..., 0, :1] + 1e-30
        if self.logit:
            level = jnp.log(2 * information + score + 0.5) - jnp.log(2 * information - score + 0.5)
        else:
            level = jnp.log((information + score + 0.5) / information)
        return level * (np.arange(1 + self.k) == 0)

    def m_step(
        self, statistics: CountSums, previous: Iterate | None, constants: LineConstants
    ) -> Update:
        rows, scores, information = statistics
        if previous is None:
            return Update(
                self.derived(Lines._make((None, self._level_lines(statistics), None, None, None))),
                rows,
            )

        def gain(step: Array) -> Array:
            def of_rows(features: Responses, tau: Array) -> Array:
                (counts, sizes, _), design, _, (linear, _) = features
                moves = matmul(step, design.terms.by_column)
                rise = self._cumulant(linear + moves)[1] - self._cumulant(linear)[1]
                return einsum("gn,gpn->gp", tau, counts * moves - sizes * rise)

            return previous.sum_over_rows(of_rows)

        masks = previous.blocks.slopes.masks(len(rows))
        limit = limited_by_move(lambda step: matmul(abs(step), constants.extent.reach), masks)
        step = newton_step(scores, damped(information, rows[:, None]), gain, limit, masks=masks)
        return Update(previous.components._replace(slopes=previous.components.slopes + step), rows)

    def sample(self, rng: Rng, components: Lines, origins: Array) -> Array:
        part, means = (
            rng.part(range(self.plain.d)),
            self.inverse_link(self.own_lines(rng, components, origins)),
        )
        counts = self.plain.counts_drawn(part, means, self.plain.sizes(part.design))
        return namespace(counts).concatenate([counts, rng.design[self.p :]])

    def conditional_moments(self, components: Lines, values: np.ndarray) -> MeansAndVariances:
        """The moments of each count over its size."""
        means, sizes = (
            self.inverse_link(self.linear(components, values)),
            self.plain.sizes(values[: -self.k]),
        )
        return means, self.plain.variance(means) / np.where(sizes > 0, sizes, 1)

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        def variances(linear: np.ndarray, values: np.ndarray) -> np.ndarray:
            return self.plain.sizes(values) * self.plain.variance(self.inverse_link(linear))

        return undetermined_slopes(fit, variances)
