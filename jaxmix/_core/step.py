"""One step of EM, CEM or stochastic EM. The public functions and the engine both run this."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, added, namespace
from .._records.mixture import Data, Flag, Kernel, Mixture, Status
from .family import Family
from .numerics import (
    IMPOSSIBLE,
    argmax_over_components,
    draw_categories,
    indicators,
    matmul,
    short_sum,
    softmax_over_components,
)
from .rows import Span, sum_over_rows


class StepInfo(NamedTuple):
    """What a step learned about the parameters that it was given."""

    objective: Array  # the log-likelihood; for CEM, the classification log-likelihood
    status: Array  # 0 if all is well, else Status.EMPTY or Status.COLLAPSED
    counts: Array  # (g,), the rows that each component took


class Expected(NamedTuple):
    """What the M-step needs from the rows."""

    objective: Annotated[Array, ""]
    classified: Annotated[Array, "g"]  # the part of each count that says nothing of the proportions
    statistics: PyTree  # the family's own


def log_proportions(proportions: Array) -> Array:
    masked = proportions == 0
    return jnp.where(masked, IMPOSSIBLE, jnp.log(jnp.where(masked, 1, proportions)))


def confined(joint: Tensor, logs: Tensor, labels: Tensor | None, separate: bool) -> Tensor:
    """Keep classified rows to their component: Ganesalingam (1989), (2.1.1) and (2.1.2)."""
    if labels is None:
        return joint
    xp = namespace(joint)
    own = labels == xp.arange(len(joint), dtype=labels.dtype)[:, None]
    kept = joint - logs[:, None] if separate else joint
    return xp.where(labels < 0, joint, xp.where(own, kept, -np.inf if xp is np else IMPOSSIBLE))


@dataclass(frozen=True)
class Scheme:
    """The choices that shape a compiled step."""

    family: Family
    method: str = "em"
    separate: bool = False  # classified rows say nothing about the proportions
    kernel: Kernel = field(default_factory=Kernel)

    def memberships(self, joint: Array, key: Array | None) -> tuple[Array, Array]:
        """Posteriors for EM, the likeliest component for CEM, a draw for SEM; and rows' terms."""
        if self.method == "cem":
            return argmax_over_components(joint)
        posterior, terms = softmax_over_components(joint)
        if key is None:
            return posterior, terms
        drawn = draw_categories(posterior, jax.random.uniform(key, terms.shape, terms.dtype))
        return indicators(drawn, len(joint), joint.dtype), terms

    def merged(self, first: Expected, second: Expected) -> Expected:
        return Expected(*added(first[:2], second[:2]), self.family.merged(first[2], second[2]))

    def expect(
        self,
        proportions: Array,
        factors: PyTree,
        data: Data,
        view: PyTree = None,
        key: Array | None = None,
        span: Span | None = None,
    ) -> Expected:
        """The half of a step that reads the rows. `view` is that of them all, if it was kept."""
        family, logs = self.family, log_proportions(proportions)
        factors = family.prepared(factors, data.constants)

        def summarise(chunk: Data, first: Array | int) -> Expected:
            seen = family.view(chunk.values) if view is None else view
            joint, seen = family.weighed(factors, logs, seen)
            joint = confined(joint, logs, chunk.labels, self.separate)
            shares, terms = self.memberships(
                joint, None if key is None else jax.random.fold_in(key, first)
            )
            classified = jnp.zeros_like(logs)
            if self.separate and chunk.labels is not None:
                classified = matmul(indicators(chunk.labels, len(logs), logs.dtype), chunk.weights)
            statistics = family.statistics(seen, shares * chunk.weights)
            return Expected((terms * chunk.weights).sum(), classified, statistics)

        sums = sum_over_rows(summarise, data, self.kernel, self.merged, span)
        return sums._replace(statistics=family.completed(sums.statistics, factors))

    def maximise(
        self, expected: Expected, previous: Mixture | None, constants: PyTree, equal: Flag
    ) -> Mixture:
        counts = self.family.counts(expected.statistics)
        if self.separate:
            # Rounding must not leave a zero, which would mask the component.
            # With every row classified, the floor gives each class its share of the rows.
            floor = jnp.finfo(counts.dtype).eps ** 0.75 * counts
            counts = jnp.maximum(counts - expected.classified, floor)
        shares = jnp.where(equal, 1, counts)
        shares = shares if previous is None else jnp.where(previous.proportions != 0, shares, 0)
        components = self.family.maximise(expected.statistics, previous, constants)
        if not self.family.noisy:
            return Mixture(shares / short_sum(shares), components)
        # The noise is free even among equal clusters, and may dwindle but is never masked.
        least = jnp.finfo(counts.dtype).eps ** 0.625
        noise = jnp.clip(counts[-1:] / short_sum(counts), least, 1 - least)
        shares = shares[:-1] * ((1 - noise) / short_sum(shares[:-1]))
        return Mixture(jnp.concatenate([shares, noise]), components)

    def from_shares(self, shares: Callable[[Data], Array], data: Data, equal: Flag) -> Mixture:
        """The M-step with no previous parameters, from `shares(chunk)`, (g, rows)."""
        family = self.family

        def summarise(chunk: Data, _: object) -> PyTree:
            return family.statistics(family.view(chunk.values), shares(chunk) * chunk.weights)

        statistics = sum_over_rows(summarise, data, self.kernel, family.merged)
        nothing = jnp.zeros((), data.weights.dtype)
        return self.maximise(Expected(nothing, nothing, statistics), None, data.constants, equal)

    def conclude(
        self,
        mixture: Mixture,
        factors: PyTree,
        expected: Expected,
        constants: PyTree,
        equal: Flag,
    ) -> tuple[Mixture, StepInfo]:
        """The next parameters, and the objective and status at the given ones."""
        family, active = self.family, mixture.proportions != 0
        objective = expected.objective + family.penalty(factors, active, constants)
        counts = family.counts(expected.statistics)
        few = counts <= jnp.finfo(counts.dtype).eps ** 0.75 * short_sum(counts)
        empty = (few & active)[: len(counts) - family.noisy].any()
        unsound = ~(mixture.proportions > 0) | family.collapsed(mixture.components, factors)
        collapsed = (unsound & active).any() | ~jnp.isfinite(objective)
        status = jnp.where(
            collapsed, Status.COLLAPSED, jnp.where(empty, Status.EMPTY, Status.RUNNING)
        )
        info = StepInfo(objective, status.astype(jnp.int32), counts)
        return self.maximise(expected, mixture, constants, equal), info

    def step(self, mixture: Mixture, data: Data, equal: Flag) -> tuple[Mixture, StepInfo]:
        factors = self.family.factorise(mixture.components)
        expected = self.expect(mixture.proportions, factors, data)
        return self.conclude(mixture, factors, expected, data.constants, equal)
