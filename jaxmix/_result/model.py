"""What a Fit holds. This is all of it that the rest of the package may use."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated

import numpy as np

from .._core.model.blocks import Parameter
from .._core.model.bounds import Bounds
from .._core.model.degeneracy import Solution
from .._core.model.family import Family, bounds_of
from .._core.panels.information import unit_scores
from .._core.posteriors import Joints, log_joints, posteriors
from .._engine import workers
from .._engine.programs import Level, Program
from .._engine.tiling import padded
from .._families import family_for
from .._input.arrays import TableLike
from .._input.new_rows import matching_rows
from .._input.per_row.denominators import Sizes
from .._input.problem import Problem
from .._input.samples import REFUSED
from .._records.layout import Layout
from .._records.maxima import Findings
from .._records.mixture import Data, Mixture, Moments
from .._records.options import Options
from .ratings import one_answer_component

SCORED_AT_A_TIME = 256
compiled_scores = Program(unit_scores, n_static=1)


@dataclass(frozen=True, eq=False)
class Model:
    """One maximum of a search, without the rows."""

    options: Options
    layout: Layout
    findings: Findings
    # By column, any unit that the command found typed in the cells of a file.
    units: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    names: tuple[str, ...] = field(default=(), kw_only=True)  # of the components, if they have any
    # The columns of the weights, known labels and survey design. "" marks one that had no name.
    roles: Mapping[str, str] = field(default_factory=dict, kw_only=True)

    @property
    def origins(self) -> list[int | str]:
        """What frames and files call each component, and then any noise."""
        clusters = self.names or range(self.options.n_components)
        return [*clusters, *["noise"] * self.options.noisy]

    def entries(self, compact: bool = False) -> list[Parameter]:
        """Each distinct parameter. A transition's label has the name of its destination."""

        def named(entry: Parameter) -> Parameter:
            label = re.sub(r"^to (\d+)", lambda to: f"to {self.origins[int(to[1])]}", entry.label)
            return entry._replace(label=label)

        listed = self.family.table.entries(self.options.n_origins, compact)
        return [named(own) if own.field.startswith("transition") else own for own in listed]

    @cached_property
    def family(self) -> Family:
        return family_for(self.options, self.layout)

    @property
    def mixture(self) -> Mixture:
        """The parameters in the user's units."""
        return self.findings.chosen._mixture

    @property
    def moments(self) -> Moments:
        return self.family.moments(self.mixture)

    @cached_property
    def doubtful(self) -> bool:
        """Whether the maximum is spurious, or was chosen only because no other was any better."""
        return self.findings.chosen._doubt()

    def new_rows(
        self, Y: TableLike, sizes: Mapping[str, Sizes] | None = None, imputing: bool = False
    ) -> Annotated[np.ndarray, "n d"]:
        cure = REFUSED if self.options.missing == "refuse" and not imputing else None
        return matching_rows(Y, self.layout, self.family, sizes, cure)

    def labelled(self, origins: np.ndarray) -> np.ndarray:
        """The components' numbers as users see them, with -1 for noise."""
        noise = self.options.n_components
        return np.where(origins == noise, -1, origins) if self.options.noise else origins

    def joints(self, values: np.ndarray, priors: np.ndarray | None = None) -> Joints:
        return log_joints(self.family, self.mixture, values, priors)


@dataclass(frozen=True, eq=False)
class Training(Model):
    """A model with the rows that it was fitted to."""

    problem: Problem

    @cached_property
    def centre(self) -> Mixture:
        """The parameters in working units."""
        return self.problem.to_working(self.mixture)

    def _members(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that component i has a share in, in working units, and their weights in it."""
        sample, scaling = self.problem.measures.sample, self.problem.scaling
        weights = (
            self.counted_posterior[:, i]
            * sample.row_weights
            * self.problem.counted.total
            / sample.total
        )
        rows = np.flatnonzero(self.counted_posterior[:, i] > 1e-12)
        return (sample.values[rows] - scaling.centre) / scaling.scale, weights[rows]

    @cached_property
    def counted_posterior(self) -> np.ndarray:
        sample = self.problem.measures.sample
        joints = log_joints(self.family, self.mixture, sample.values, labels=sample.labels)
        return posteriors(joints, len(sample), self.options.n_origins)

    def scores(
        self, rows: Annotated[np.ndarray, "n d"], centre: Mixture | None = None
    ) -> Annotated[np.ndarray, "n q"]:
        """The slopes of each unclassified row's log-likelihood, in the fit's coordinates.

        A panel's rows must be in sequence, and a subject's slopes are at its first. They may be
        taken at another `centre` than the fit's.
        """
        centre = centre or self.centre
        problem, ones = self.problem, np.ones(SCORED_AT_A_TIME)
        rows = (rows - problem.scaling.centre) / problem.scaling.scale

        if self.layout.panel:
            data = Data(padded(rows.T), padded(np.ones(len(rows))))
            job = partial(compiled_scores, problem.chart, centre, data, level=Level.BRIEF)
            return np.asarray(workers.interruptibly(job))[: len(rows)]

        def part(first: int) -> np.ndarray:
            some = rows.take(first + np.arange(SCORED_AT_A_TIME), 0, mode="clip")
            data = Data(np.ascontiguousarray(some.T), ones)
            return np.asarray(compiled_scores(problem.chart, centre, data, level=Level.BRIEF))

        parts = workers.interruptibly(
            lambda: list(map(part, range(0, len(rows), SCORED_AT_A_TIME)))
        )
        return np.nan_to_num(np.concatenate(parts)[: len(rows)], posinf=0, neginf=0)

    @cached_property
    def bounds(self) -> Bounds | None:
        """The parameters that rest on a bound, if any do."""
        solution = Solution(self.centre, self.problem.constants, self.layout, self._members)
        return bounds_of(self.family, solution)

    @cached_property
    def one_answer(self) -> tuple[int, int] | None:
        """A component that only gathers the rows with one answer to an item, and that column."""
        if self.problem.sample.labels is not None:
            return None
        return one_answer_component(self.problem.measures, self.family, self.mixture)

    @cached_property
    def doubtful(self) -> bool:
        return self.findings.chosen._doubt() or self.one_answer is not None
