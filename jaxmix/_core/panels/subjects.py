"""How the rows of one subject are linked. Here they all share a class.

`_families/panels/chain.py` lets them move between the classes instead. Either way the components
see only rows, and the `Membership` sees only each subject's first.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Generic, NamedTuple

import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._records.layout import Layout
from ..._records.mixture import Mixture, Transitions
from ..._records.panel import Grouping
from ..model.bounds import Bound
from ..model.degeneracy import Solution
from ..numerics import softmax_over_components

Allocate = Callable[[Any], tuple[Any, Any]]  # from log joint densities to shares and log totals


class Histories(NamedTuple, Generic[Tensor]):
    """What is known of some rows in sequence, before their subjects link them."""

    values: Annotated[Tensor, "d n"]
    grouping: Grouping
    densities: Annotated[Tensor, "g n"]  # in logs
    priors: Annotated[Tensor, "g s, or g 1"]  # the log chances of each subject's first class


class Linked(NamedTuple, Generic[Tensor]):
    """The posteriors, given all the rows of each subject."""

    rows: Annotated[Tensor, "g n"]
    first: Annotated[Tensor, "g s"]  # of a subject's class at wave 0
    log_likelihoods: Annotated[Tensor, "s"]
    # For a chain, the expected number of each move, given the (n,) weights of the rows.
    moves: Callable[[Array], Array] | None = None
    # Likewise, the log-likelihood's slope in the chance of each move.
    slopes: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Subjects:
    """Its methods take NumPy's arrays as well as JAX's, except for the M-step."""

    places: range  # where a row holds its subject and its wave
    most: int  # more than there are subjects

    scratch = property(lambda self: 2)  # floats for each row and component, during a step

    def grouping(self, values: Annotated[Tensor, "d n"]) -> Grouping:
        return Grouping.of(values[self.places[0]], self.most)

    def blocks(self, layout: Layout) -> Transitions | None:
        """The blocks of `Mixture.transitions`."""
        return None

    def start(self, shares: np.ndarray) -> Transitions | None:
        return None

    def derived(self, transitions: Transitions | None) -> Transitions | None:
        return transitions

    def relabelled(self, transitions: Transitions | None, order: np.ndarray) -> Transitions | None:
        """Put the destinations in an order, which may be a stack. The origins are in it already."""
        return transitions

    def posterior(
        self, mixture: Mixture, histories: Histories, allocate: Allocate = softmax_over_components
    ) -> Linked:
        """tau_ik is proportional to pi_k prod_j f(y_ij; theta_k), for every row j of subject i."""
        first, totals = allocate(histories.grouping.totals(histories.densities) + histories.priors)
        return Linked(histories.grouping.by_row(first), first, totals)

    def drawn(
        self, mixture: Mixture, histories: Histories, uniforms: Tensor
    ) -> Annotated[Tensor, "n"]:
        """A draw of every row's class from their joint posterior."""
        shares, grouping = self.posterior(mixture, histories).first, histories.grouping
        passed = grouping.firsts(uniforms) >= namespace(shares).cumsum(shares, 0)[:-1]
        return grouping.by_row(passed.sum(0, dtype="int32"))

    def path(self, mixture: Mixture, histories: Histories) -> Annotated[np.ndarray, "n"]:
        """The classes of each subject's rows that are together the likeliest."""
        return self.posterior(mixture, histories).rows.argmax(0)

    def expected_log_moves(
        self, mixture: Mixture, values: Array, moves: Array | None
    ) -> Array | float:
        """The part of the complete-data log-likelihood that is owed to the expected `moves`."""
        return 0.0

    def linear_in_moves(
        self, mixture: Mixture, values: Array, slopes: Array | None
    ) -> Array | float:
        """A function with the same gradient as that part, which stays exact at a chance of zero."""
        return 0.0

    def m_step(
        self, mixture: Mixture, values: Array, moves: Array | None, constants: PyTree
    ) -> Transitions | None:
        return None

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        yield from ()
