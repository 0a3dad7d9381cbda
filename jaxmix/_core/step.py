"""One step of EM, CEM or stochastic EM. The public functions and the engine both run this.

EM is that of Dempster, Laird and Rubin (1977), and the other two of Celeux and Govaert (1992).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import PyTree
from .._records.mixture import ByGroup, Constants, Data, Flag, Kernel, Mixture, Status
from .model.component import Iterate, Update
from .model.family import Family
from .model.membership import confined, log_proportions
from .numerics import (
    argmax_over_components,
    draw_categories,
    indicators,
    optimization_barrier,
    short_sum,
    softmax_over_components,
)
from .rows import Span, sum_over_rows

# For a chunk of rows: their features, w_j tau_ij, and their log-likelihoods.
Posterior = tuple["Rows", Array, Array]


class StepInfo(NamedTuple):
    """What a step learned about the parameters that it was given."""

    objective: Array  # the log-likelihood; for CEM, the classification log-likelihood
    status: Array  # 0 if all is well, else Status.EMPTY or Status.COLLAPSED
    counts: Array  # (g,), the rows that each component took


class Expected(NamedTuple):
    """What the M-step needs from the rows."""

    objective: Annotated[Array, ""]
    statistics: ByGroup
    membership: PyTree  # the membership's own statistics


class Rows(NamedTuple):
    """The features of some rows, which do not depend on the parameters until an E-step is taken."""

    groups: ByGroup
    membership: PyTree

    @classmethod
    def of(cls, family: Family, values: Array) -> "Rows":
        return cls(family.features(values), family.membership.features(values))


def joint_and_features(
    family: Family, mixture: Mixture, factors: ByGroup, rows: Rows
) -> tuple[Array, Rows]:
    offsets, by_row, priors = family.membership.log_priors(mixture, rows.membership)
    joint, groups = family.log_prob(factors, offsets, rows.groups)
    return joint if by_row is None else joint + by_row, Rows(groups, priors)


@dataclass(frozen=True)
class Algorithm:
    """The choices that shape a compiled step."""

    family: Family
    method: str = "em"
    kernel: Kernel = field(default_factory=Kernel)

    def rows(self, values: Array) -> PyTree:
        """The features that every step on these rows may share."""
        return Rows.of(self.family, values)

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
        self, mixture: Mixture, data: Data, features: Rows | None = None, key: Array | None = None
    ) -> tuple[Iterate, Callable[[Data, Array | int], Posterior]]:
        """The current parameters, and a function that gives the posterior of a chunk of rows.

        `features` are those of all the rows, if they were kept.
        """
        # A start need not obey the constraints.
        family, mixture = self.family, self.family.table.imposed(mixture, data.constants)
        logs = log_proportions(mixture.proportions)
        factors, whole = family.factorise(mixture.components, data.constants), list[Posterior]()

        def posterior(chunk: Data, first: Array | int) -> Posterior:
            if whole:
                return whole[0]
            rows = features or Rows.of(family, chunk.values)
            joint, rows = joint_and_features(family, mixture, factors, rows)
            tau, terms = self.responsibilities(
                confined(joint, logs, chunk.labels, family.membership.separate),
                None if key is None else jax.random.fold_in(key, first),
            )
            found = rows, optimization_barrier(tau * chunk.weights), terms
            if chunk is data:  # a later sum over the rows need not repeat it
                whole.append(found)
            return found

        def again(function: Callable[[PyTree, Array], Array]) -> Array:
            return sum_over_rows(lambda *rows: function(*posterior(*rows)[:2]), data, self.kernel)

        return Iterate(mixture.proportions, mixture, factors, again), posterior

    def _statistics(self, objective: Array, rows: Rows, tau: Array, chunk: Data) -> Expected:
        membership = self.family.membership.statistics(rows.membership, tau, chunk)
        return Expected(objective, self.family.statistics(rows.groups, tau), membership)

    def e_step(
        self,
        mixture: Mixture,
        data: Data,
        features: Rows | None = None,
        key: Array | None = None,
        span: Span | None = None,
    ) -> tuple[Expected, Iterate]:
        """The log-likelihood, and the sufficient statistics' expectations given the rows."""
        current, posterior = self.iterate(mixture, data, features, key)

        def summarise(chunk: Data, first: Array | int) -> Expected:
            rows, tau, terms = posterior(chunk, first)
            return self._statistics((terms * chunk.weights).sum(), rows, tau, chunk)

        return sum_over_rows(summarise, data, self.kernel, span), current

    def m_step(
        self, expected: Expected, previous: Iterate | None, constants: Constants, equal: Flag
    ) -> tuple[Mixture, Update]:
        """The components take their own step, and then the membership takes its."""
        groups = previous and previous.part(previous.components.components, previous.factors, 0)
        update = self.family.m_step(expected.statistics, groups, constants)
        new = self.membership_step(expected, update.counts, previous, constants.membership, equal)
        shares = new.proportions
        if previous and (block := self.family.table.blocks.proportions).constraint:
            shares = block.imposed(shares, previous.proportions, shares)
        return new._replace(proportions=shares, components=update.components), update

    def membership_step(
        self,
        expected: Expected,
        counts: Array,
        previous: Iterate | None,
        constants: PyTree,
        equal: Flag,
    ) -> Mixture:
        """The next parameters, but for those of the components."""
        before = previous and previous.part(previous.components.membership, None, 1)
        shares, odds = self.family.membership.m_step(
            counts, expected.membership, before, constants, equal
        )
        return Mixture(shares, None, odds)

    def from_responsibilities(
        self, tau: Callable[[Data], Array], data: Data, equal: Flag
    ) -> Mixture:
        """The M-step with no previous parameters, from the (g, rows) shares `tau(chunk)`."""

        def summarise(chunk: Data, _: object) -> Expected:
            rows, shares = Rows.of(self.family, chunk.values), tau(chunk) * chunk.weights
            return self._statistics(jnp.zeros(()), rows, shares, chunk._replace(labels=None))

        expected = sum_over_rows(summarise, data, self.kernel)
        start = self.m_step(expected, None, data.constants, equal)[0]
        if self.family.membership.noise:  # which goes only with closed steps
            return start

        def total(k: int, function: Callable[[PyTree, Array], PyTree]) -> PyTree:
            def of_chunk(chunk: Data, _: object) -> PyTree:
                return function(self.family.features(chunk.values)[k], tau(chunk) * chunk.weights)

            return sum_over_rows(of_chunk, data, self.kernel)

        groups = enumerate(self.family.each(start.components))
        return start._replace(
            components=tuple(own.refined(x, partial(total, k)) for k, (own, x) in groups)
        )

    def conclude(
        self, expected: Expected, current: Iterate, constants: Constants, equal: Flag
    ) -> tuple[Mixture, StepInfo, Array | None]:
        """The next parameters, and at the current ones the step's record and `Update.excess`."""
        following, (_, counts, collapsed, excess) = self.m_step(expected, current, constants, equal)
        mixture, active = current.components, current.proportions != 0
        objective = expected.objective + self.family.degeneracy.log_prior(mixture, constants)
        few = counts <= jnp.finfo(counts.dtype).eps ** 0.75 * short_sum(counts)
        empty = self.family.membership.clusters(few & active).any()
        invalid = ~(current.proportions > 0) | collapsed
        failed = (invalid & active).any() | ~jnp.isfinite(objective)
        status = jnp.where(failed, Status.COLLAPSED, jnp.where(empty, Status.EMPTY, Status.RUNNING))
        return following, StepInfo(objective, status.astype(jnp.int32), counts), excess
