"""One step of EM, CEM or stochastic EM. The public functions and the engine both run this.

EM is that of Dempster, Laird and Rubin (1977), and the other two of Celeux and Govaert (1992).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, namespace
from .._records.mixture import Data, Flag, Kernel, Mixture, Status
from .numerics import (
    IMPOSSIBLE,
    apart,
    argmax_over_components,
    draw_categories,
    indicators,
    matmul,
    short_sum,
    softmax_over_components,
)
from .rows import Span, sum_over_rows
from .seam.family import Family, Iterate, Update

# For a chunk of rows: their features, w_j tau_ij, and their log-likelihoods.
Posterior = tuple[PyTree, Array, Array]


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


def log_prob(family: Family, mixture: Mixture, values: Array) -> Annotated[Array, "g n"]:
    """log pi_i + log f(x_j; theta_i), in compiled code."""
    factors, logs = family.factorise(mixture.components), log_proportions(mixture.proportions)
    return family.log_joint(factors, logs, family.features(values))[0]


@dataclass(frozen=True)
class Algorithm:
    """The choices that shape a compiled step."""

    family: Family
    method: str = "em"
    separate: bool = False  # classified rows say nothing about the proportions
    kernel: Kernel = field(default_factory=Kernel)
    noise: bool = False  # whether the last component is noise

    def responsibilities(self, joint: Array, key: Array | None) -> tuple[Array, Array]:
        """tau_ij = pi_i f_i(x_j) / sum_h pi_h f_h(x_j), and the log of that denominator.

        CEM gives each row wholly to its likeliest component, and stochastic EM to a drawn one.
        """
        if self.method == "cem":
            return argmax_over_components(joint)
        posterior, terms = softmax_over_components(joint)
        if key is None:
            return posterior, terms
        drawn = draw_categories(posterior, jax.random.uniform(key, terms.shape, terms.dtype))
        return indicators(drawn, len(joint), joint.dtype), terms

    def iterate(
        self, mixture: Mixture, data: Data, features: PyTree = None, key: Array | None = None
    ) -> tuple[Iterate, Callable[[Data, Array | int], Posterior]]:
        """With the posterior of any chunk. `features` are those of all the rows, if kept."""
        family, logs = self.family, log_proportions(mixture.proportions)
        factors, whole = family.factorise(mixture.components, data.constants), list[Posterior]()

        def posterior(chunk: Data, first: Array | int) -> Posterior:
            if whole:
                return whole[0]
            own = family.features(chunk.values) if features is None else features
            joint, own = family.log_joint(factors, logs, own)
            tau, terms = self.responsibilities(
                confined(joint, logs, chunk.labels, self.separate),
                None if key is None else jax.random.fold_in(key, first),
            )
            found = own, apart(tau * chunk.weights), terms
            whole.extend([found] * (chunk is data))  # a later sum need not repeat it
            return found

        def again(function: Callable[[PyTree, Array], Array]) -> Array:
            return sum_over_rows(lambda *rows: function(*posterior(*rows)[:2]), data, self.kernel)

        return Iterate(*mixture, factors, again), posterior

    def e_step(
        self,
        mixture: Mixture,
        data: Data,
        features: PyTree = None,
        key: Array | None = None,
        span: Span | None = None,
    ) -> tuple[Expected, Iterate]:
        """The log-likelihood, and the sufficient statistics' expectations given the rows."""
        current, posterior = self.iterate(mixture, data, features, key)

        def summarise(chunk: Data, first: Array | int) -> Expected:
            (own, tau, terms), classified = posterior(chunk, first), jnp.zeros_like(mixture[0])
            if self.separate and chunk.labels is not None:
                classified = matmul(indicators(chunk.labels, len(tau), tau.dtype), chunk.weights)
            statistics = self.family.sufficient_statistics(own, tau)
            return Expected((terms * chunk.weights).sum(), classified, statistics)

        return sum_over_rows(summarise, data, self.kernel, span), current

    def m_step(
        self, expected: Expected, previous: Iterate | None, constants: PyTree, equal: Flag
    ) -> tuple[Mixture, Update]:
        """pi_i = sum_j w_j tau_ij / sum_j w_j, and the family's own step for the components."""
        update = self.family.m_step(expected.statistics, previous, constants)
        counts = update.counts
        if self.separate:
            # Rounding must not leave a zero, which would mask the component.
            # With every row classified, the least count gives each class its share of the rows.
            least = jnp.finfo(counts.dtype).eps ** 0.75 * counts
            counts = jnp.maximum(counts - expected.classified, least)
        shares = jnp.where(equal, 1, counts)
        shares = shares if previous is None else jnp.where(previous.proportions != 0, shares, 0)
        if not self.noise:
            return Mixture(shares / short_sum(shares), update.components), update
        # The noise is free even among equal clusters, and may dwindle but is never masked.
        least = jnp.finfo(counts.dtype).eps ** 0.625
        noise = jnp.clip(counts[-1:] / short_sum(counts), least, 1 - least)
        shares = shares[:-1] * ((1 - noise) / short_sum(shares[:-1]))
        return Mixture(jnp.concatenate([shares, noise]), update.components), update

    def from_responsibilities(
        self, tau: Callable[[Data], Array], data: Data, equal: Flag
    ) -> Mixture:
        """The M-step with no previous parameters, from `tau(chunk)`, (g, rows)."""

        def summarise(chunk: Data, _: object) -> PyTree:
            features = self.family.features(chunk.values)
            return self.family.sufficient_statistics(features, tau(chunk) * chunk.weights)

        nothing = jnp.zeros((), data.weights.dtype)
        expected = Expected(nothing, nothing, sum_over_rows(summarise, data, self.kernel))
        return self.m_step(expected, None, data.constants, equal)[0]

    def conclude(
        self, expected: Expected, current: Iterate, constants: PyTree, equal: Flag
    ) -> tuple[Mixture, StepInfo, Array | None]:
        """The next parameters; and at the current ones, the figures and `Update.excess`."""
        following, (_, counts, collapsed, excess) = self.m_step(expected, current, constants, equal)
        mixture, active = Mixture(*current[:2]), current.proportions != 0
        objective = expected.objective + self.family.degeneracy.log_prior(mixture, constants)
        few = counts <= jnp.finfo(counts.dtype).eps ** 0.75 * short_sum(counts)
        empty = (few & active)[: len(counts) - self.noise].any()
        unsound = ~(current.proportions > 0) | collapsed
        failed = (unsound & active).any() | ~jnp.isfinite(objective)
        status = jnp.where(failed, Status.COLLAPSED, jnp.where(empty, Status.EMPTY, Status.RUNNING))
        return following, StepInfo(objective, status.astype(jnp.int32), counts), excess
