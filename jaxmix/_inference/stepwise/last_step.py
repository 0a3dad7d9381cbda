"""A last step that maximises a likelihood: the logit of the covariates, or one outcome's model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, cast

import numpy as np

from ..._arrays import stack
from ..._core.model.bounds import Bounds
from ..._core.model.degeneracy import Solution
from ..._core.model.family import bounds_of
from ..._core.numerics import softmax_over_components
from ..._core.posteriors import log_densities
from ..._engine.programs import Level
from ..._input.problem import Problem
from ..._records.mixture import Data, Mixture, Moments, Part, Status
from ..._records.sample import Sample
from ..._search.batch import Pool, Runs, Setup, run_fits
from .evidence import FirstStep, Method, labelled_rows


@dataclass(frozen=True, eq=False)
class LastStep:
    """A small model that is fitted by EM to the first step's rows, given their clusters."""

    method: Method
    problem: Problem
    added: Annotated[np.ndarray, "g n"] | None = None  # the weights of any rows that are made up

    @property
    def sample(self) -> Sample:
        return self.problem.sample

    @cached_property
    def data(self) -> Data:
        """A row that lacks a value stands in as some other, and has a weight of zero."""
        sample, included = self.sample, self.sample.row_weights > 0
        values = np.where(included[:, None], sample.values, sample.values[included.argmax()])
        return self.problem.data(replace(sample, values=values, weights=1.0 * included))

    def _rows(self, first: FirstStep) -> Part:
        return Part(None, *labelled_rows(self.method, *first, self.data.weights, self.added))

    def _copied(self, count: int) -> Annotated[np.ndarray, "d count"]:
        return np.tile(self.data.values, count // len(self.data.weights))

    def start(self) -> Mixture:
        """Clusters that are all alike, so that the first E-step goes by the labels alone."""
        family, g = self.problem.family, self.problem.options.n_components
        points = family.points(self.data.values[:, self.data.weights > 0])
        one = Moments(np.array(1 / g), points.mean(1), points.var(1)[:, None] + 1e-6)
        return family.from_moments(stack([one] * g))

    def fitted(self, start: Mixture, firsts: Sequence[FirstStep]) -> Runs:
        """One fit for each first step."""
        options, count, owned = self.problem.options, len(firsts), stack([*map(self._rows, firsts)])
        weights = np.asarray(owned.weights)
        values = self._copied(weights.shape[1])
        level = Level.BRIEF if count * values.size < 1e5 else Level.USUAL
        setup = Setup(options, self.problem.layout, True, bounded=options.floored, level=level)
        pool = Pool(Part(values, constants=self.data.constants), owned, weights.sum(1))
        return run_fits(setup, pool, stack([start] * count), np.arange(count))

    def refitted(
        self, centre: Mixture, firsts: Sequence[FirstStep]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimates after each first step, and whether they are usable."""
        runs = self.fitted(centre, firsts)
        return self.reported(runs.mixture), runs.status == Status.CONVERGED

    def bounds(self, centre: Mixture, first: FirstStep) -> Bounds | None:
        """The outcome's parameters that lie on a boundary. Log odds are always kept finite."""
        if not self.method.outcome:
            return None
        family, (_, weights, offsets, _) = self.problem.family, self._rows(first)
        rows = self._copied(np.asarray(weights).size).T
        joint = np.hstack([each for _, each in log_densities(family, centre, rows)]) + offsets
        shares = (
            softmax_over_components(joint + family.membership.log_proportions(centre, rows.T))[0]
            * weights
        )

        def members(i: int) -> tuple[np.ndarray, np.ndarray]:
            return rows[shares[i] != 0], shares[i, shares[i] != 0]

        return bounds_of(
            family, Solution(centre, self.data.constants, self.problem.layout, members)
        )

    def reported(
        self, working: Mixture, differences: bool = False
    ) -> Annotated[np.ndarray, "... g terms"]:
        """The log odds, or the outcome's means, in the user's units."""
        mixture = self.problem.to_user(working, differences)
        return mixture.means if self.method.outcome else cast(np.ndarray, mixture.membership)
