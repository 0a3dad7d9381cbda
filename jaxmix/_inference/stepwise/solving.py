"""Run the last step that suits a method and a variable."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np

from ..._arrays import pick
from ..._core.model.bounds import Bounds
from ..._engine.tiling import padded
from ..._errors import FitError
from ..._records.mixture import Mixture, Status
from ..._records.sample import Sample
from .class_means import MeansStep
from .evidence import FirstStep, Method
from .last_step import LastStep
from .separation import added_rows, is_separated
from .variables import last_problem


class Solved(NamedTuple):
    step: LastStep | MeansStep
    centre: Mixture | np.ndarray  # the solution, in the step's own form
    bounds: Bounds | None = None
    converged: bool = True

    @property
    def estimates(self) -> Annotated[np.ndarray, "g terms"]:
        return self.step.reported(self.centre)  # type: ignore[arg-type]

    @property
    def separated(self) -> bool:
        return isinstance(self.step, LastStep) and self.step.added is not None

    def refitted(self, firsts: Sequence[FirstStep]) -> tuple[np.ndarray, np.ndarray]:
        return self.step.refitted(self.centre, firsts)  # type: ignore[arg-type]


def solve(method: Method, sample: Sample, adjusters: Sample | None, first: FirstStep) -> Solved:
    if not first.serves(method):
        raise FitError(
            "The assignments do not tell the components apart: one has no rows, or two are alike. "
            "Use assignment='proportional' or method='two_step', or fewer components."
        )
    of = f" for {sample.layout.columns[0]!r}" * method.outcome
    failure = f"The last step{of} failed: no row of some component has a value. Leave it out."
    if method.outcome and not method.by_likelihood:
        means = MeansStep.of(method, sample, adjusters)
        if np.isnan(centre := means.solved(first)).any():
            also = " Or what it is adjusted for gives the components away." if adjusters else ""
            raise FitError(failure + also)
        return Solved(means, centre)
    step = LastStep(method, last_problem(sample, len(first.densities)))
    run = pick(step.fitted(step.start(), [first]), 0)
    if not method.outcome and (
        run.status != Status.CONVERGED or is_separated(sample, step.reported(run.mixture))
    ):
        step = replace(step, added=np.tile(padded(added_rows(sample)), (len(first.densities), 1)))
        run = pick(step.fitted(step.start(), [first]), 0)
    if method.name == "bch" and run.status != Status.CONVERGED:
        raise FitError(
            "BCH has no finite estimate here: some of its weights are negative, and outweigh the "
            "rest. Use method='two_step'."
        )
    if not run.succeeded:
        raise FitError(failure)
    converged = bool(run.status == Status.CONVERGED)
    return Solved(step, run.mixture, step.bounds(run.mixture, first), converged)
