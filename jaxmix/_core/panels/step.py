"""One step for a panel. Only the E-step is its own, since it links each subject's rows.

A subject's rows cannot be cut into chunks, so a step takes all the rows at once.
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._records.mixture import ByGroup, Data, Flag, Kernel, Mixture
from ..._records.panel import Grouping
from ..model.component import Iterate
from ..model.family import Family
from ..model.membership import Membership, confined
from ..numerics import matmul, optimization_barrier
from ..rows import Span
from ..step import Algorithm, Expected
from .subjects import Histories, Subjects


class PanelRows(NamedTuple):
    groups: ByGroup  # the components' features
    grouping: Grouping


def histories_of(
    family: Family,
    mixture: Mixture,
    values: Annotated[Tensor, "d n"],
    densities: Annotated[Tensor, "g n"],
    labels: Tensor | None = None,
    grouping: Grouping | None = None,
) -> Histories:
    """The rows must be in sequence. A classified row is kept to its class."""
    grouping = grouping or cast(Subjects, family.subjects).grouping(values)
    priors = family.membership.log_proportions(mixture, grouping.firsts(values))
    return Histories(values, grouping, confined(densities, densities, labels, False), priors)


def log_joint_given_subjects(
    family: Family, mixture: Mixture, histories: Histories[Tensor]
) -> Tensor:
    """Each row's log posterior, plus an equal share of its subject's log-likelihood.

    Whatever is made of the log joint densities of independent rows can be made of these.
    """
    linked, grouping = (
        cast(Subjects, family.subjects).posterior(mixture, histories),
        histories.grouping,
    )
    xp, tiny = namespace(linked.rows), float(jnp.finfo(linked.rows.dtype).tiny)
    lengths = xp.maximum(grouping.totals(xp.ones_like(linked.rows[0])), 1)
    return xp.log(linked.rows + tiny) + grouping.by_row(linked.log_likelihoods / lengths)


def given_first_class(family: Family, mixture: Mixture, histories: Histories[Tensor]) -> Tensor:
    """The (g, s) log densities of each subject's rows, given its class at wave 0."""
    linked = cast(Subjects, family.subjects).posterior(mixture, histories)
    return (
        namespace(linked.first).log(linked.first + 1e-300)
        - histories.priors
        + linked.log_likelihoods
    )


def drawn_origins(family: Family, mixture: Mixture, design: Tensor, uniforms: Tensor) -> Tensor:
    """The classes of some rows in sequence, of which nothing is seen yet."""
    blank = namespace(uniforms).zeros((len(mixture.proportions), len(uniforms)), uniforms.dtype)
    histories = histories_of(family, mixture, design, blank)
    return cast(Subjects, family.subjects).drawn(mixture, histories, uniforms)


def refitted(
    membership: Membership,
    before: Mixture,
    values: Array,
    responsibilities: Array,
    constants: PyTree,
    equal: Flag,
) -> tuple[Array, Array | None]:
    """A membership's M-step, from the (g, n) responsibilities of all that it applies to.

    No chance falls quite to zero, which would mask a first state, and which EM could not leave.
    """
    features = membership.log_priors(before, membership.features(values))[2]
    sums = membership.statistics(features, responsibilities, Data(values, responsibilities[0]))
    counts, eps = responsibilities.sum(1), jnp.finfo(responsibilities.dtype).eps
    previous = Iterate(
        before.proportions,
        before.membership,
        None,
        lambda function: function(features, responsibilities),
    )
    return membership.m_step(counts + eps * (counts.sum() + eps), sums, previous, constants, equal)


@dataclass(frozen=True)
class PanelAlgorithm(Algorithm):
    subjects = property(lambda self: self.family.subjects)

    def rows(self, values: Array) -> PanelRows:
        return PanelRows(self.family.features(values), self.subjects.grouping(values))

    def e_step(
        self,
        mixture: Mixture,
        data: Data,
        features: PyTree = None,
        key: Array | None = None,
        span: Span | None = None,
    ) -> tuple[Expected, Iterate]:
        # An extrapolation may overshoot a first state's chance of zero, and is then reflected.
        mixture = mixture._replace(proportions=abs(mixture.proportions))
        family, mixture = self.family, self.family.table.imposed(mixture, data.constants)
        factors = family.factorise(mixture.components, data.constants)
        groups, grouping = cast(PanelRows, features) or self.rows(data.values)
        densities, groups = family.log_prob(factors, jnp.zeros_like(mixture.proportions), groups)
        histories = histories_of(family, mixture, data.values, densities, data.labels, grouping)
        linked = self.subjects.posterior(
            mixture, histories, partial(self.responsibilities, key=key)
        )
        tau, weights = (
            optimization_barrier(linked.rows * data.weights),
            grouping.weights(data.weights),
        )
        moves = linked.moves and linked.moves(data.weights)
        expected = Expected(
            matmul(linked.log_likelihoods, weights),
            family.statistics(groups, tau),
            (data.values, grouping.firsts(data.values), linked.first * weights, moves),
        )
        return expected, Iterate(
            mixture.proportions, mixture, factors, lambda function: function((groups,), tau)
        )

    def membership_step(
        self,
        expected: Expected,
        counts: Array,
        previous: Iterate | None,
        constants: PyTree,
        equal: Flag,
    ) -> Mixture:
        if previous is None:  # a partition of the rows says too little of the moves between them
            start = super().membership_step(expected, counts, None, constants, equal)
            transitions = self.subjects.start(np.zeros(len(counts)))
            return start._replace(
                transitions=jax.tree.map(lambda x: x.astype(counts.dtype), transitions)
            )
        values, firsts, first, moves = cast(tuple[Array, ...], expected.membership)
        mixture = previous.components
        shares, odds = refitted(self.family.membership, mixture, firsts, first, constants, equal)
        return Mixture(shares, None, odds, self.subjects.m_step(mixture, values, moves, constants))


def algorithm_for(family: Family, method: str = "em", kernel: Kernel | None = None) -> Algorithm:
    if family.subjects:
        return PanelAlgorithm(family, method)
    return Algorithm(family, method, kernel or Kernel())
