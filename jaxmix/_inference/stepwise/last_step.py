"""The last step of a stepwise analysis: a small model of its own, given the clusters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from ..._arrays import stack
from ..._core.membership import log_row_proportions
from ..._core.numerics import IMPOSSIBLE, softmax_over_components
from ..._core.posteriors import log_densities
from ..._core.seam.bounds import Bounds
from ..._core.seam.degeneracy import Solution
from ..._core.step import confined
from ..._engine.programs import Level
from ..._engine.tiling import padded
from ..._errors import InputError
from ..._input.arrays import as_floats
from ..._input.per_row.regressors import (
    References,
    is_text,
    own_columns,
    require_design,
    with_regressors,
)
from ..._input.problem import Problem
from ..._input.samples import read_sample
from ..._input.tables import FamilyChoice, families_by_column
from ..._records.kinds import KINDS
from ..._records.measures import Measures
from ..._records.mixture import Data, Mixture, Moments, Part
from ..._records.options import GIVEN, Options
from ..._records.sample import Layout, Sample
from ..._result.model import Training
from ..._search.batch import Pool, Runs, Setup, run_fits
from ..._validation import one_of
from .evidence import Method, assigned, labelled_rows

OUTCOME_FAMILIES = ("normal", "poisson", "categorical")
TOL, WORST_CONDITION = 1e-14, 1e8


class FirstStep(NamedTuple):
    """What some clusters say of each of the padded rows."""

    densities: Annotated[np.ndarray, "g n"]  # in logs, with classified rows confined
    log_proportions: Annotated[np.ndarray, "g n, or g 1"]
    weights: Annotated[np.ndarray, "n"]

    @classmethod
    def of(cls, training: Training, mixture: Mixture, weights: np.ndarray) -> "FirstStep":
        """The mixture is in the user's units."""
        sample, family = training.problem.counted, training.family
        densities = np.hstack([each for _, each in log_densities(family, mixture, sample.values)])
        densities = confined(densities, mixture.proportions, sample.labels, separate=False)
        logs = np.maximum(log_row_proportions(family, mixture, sample.values.T), IMPOSSIBLE)
        logs = padded(logs) if family.membership else logs
        return cls(padded(np.maximum(densities, IMPOSSIBLE)), logs, weights)

    @np.errstate(invalid="ignore")  # a resample may lose a cluster
    def serves(self, method: Method) -> bool:
        """Whether the assignments, if the method makes any, tell the clusters apart."""
        if method.name == "two_step":
            return True
        table = assigned(self.densities + self.log_proportions, self.weights, method.modal)[1]
        return bool(np.linalg.cond(np.nan_to_num(table)) < WORST_CONDITION)


@dataclass(frozen=True, eq=False)
class LastStep:
    """Of all the covariates, or of one outcome. Its problem has the first step's counted rows."""

    method: Method
    problem: Problem
    variable: Layout | None = None  # of the outcome, as it was read

    @cached_property
    def data(self) -> Data:
        """A row that lacks a value stands in as some other, and has a weight of zero."""
        sample, included = self.problem.sample, self.problem.sample.row_weights > 0
        values = np.where(included[:, None], sample.values, sample.values[included.argmax()])
        return self.problem.data(replace(sample, values=values, weights=1.0 * included))

    def _rows(self, first: FirstStep) -> Part:
        weights, offsets = labelled_rows(self.method, *first, self.data.weights)
        return Part(None, weights, offsets)

    def start(self) -> Mixture:
        """Clusters that are all alike, so that the first E-step goes by the labels alone."""
        family, g = self.problem.family, self.problem.options.n_components
        points = family.support.points(self.data.values[:, self.data.weights > 0])
        one = Moments(np.array(1 / g), points.mean(1), points.var(1)[:, None] + 1e-6)
        return family.from_moments(stack([one] * g))

    def fitted(self, start: Mixture, firsts: Sequence[FirstStep]) -> Runs:
        """One fit for each first step."""
        options, count = self.problem.options, len(firsts)
        values = np.tile(self.data.values, self.method.copies(options.n_components))
        shared, owned = (
            Part(values, constants=self.data.constants),
            stack([*map(self._rows, firsts)]),
        )
        level = Level.BRIEF if count * values.size < 1e5 else Level.USUAL
        setup = Setup(options, self.problem.layout, True, bounded=options.floored, level=level)
        pool = Pool(shared, owned, np.asarray(owned.weights).sum(1))
        return run_fits(setup, pool, stack([start] * count), np.arange(count))

    def bounds(self, centre: Mixture, first: FirstStep) -> Bounds | None:
        family, (_, weights, offsets, _) = self.problem.family, self._rows(first)
        rows = np.tile(self.data.values, self.method.copies(len(centre.proportions))).T
        joint = np.hstack([each for _, each in log_densities(family, centre, rows)]) + offsets
        shares = (
            softmax_over_components(joint + log_row_proportions(family, centre, rows.T))[0]
            * weights
        )

        def members(i: int) -> tuple[np.ndarray, np.ndarray]:
            return rows[shares[i] != 0], shares[i, shares[i] != 0]

        return family.degeneracy.bounds(
            Solution(centre, self.data.constants, self.problem.layout, members)
        )

    def reported(
        self, working: Mixture, differences: bool = False
    ) -> Annotated[np.ndarray, "... g terms"]:
        """The log odds, or the outcome's means, in the user's units."""
        components = self.problem.to_user(working, differences).components
        return components.means if self.method.outcome else components.coefficients


def _step(method: Method, training: Training, sample: Sample, variable: Layout | None) -> LastStep:
    """`sample` has all the rows of the fit, whether or not they were counted."""
    sample, kind = (
        sample.take(np.flatnonzero(training.problem.sample.row_weights)),
        sample.layout.kinds[0],
    )
    spread = "VVI" if method.name in ("two_step", "ml") else "EII"
    options = Options(
        training.options.n_origins,
        kind.name,
        spread if kind.correlated else kind.name,
        "equal" if method.outcome else "free",
        init=GIVEN,
        tol=TOL,
        spurious=None,
        floored=kind.correlated,
    )
    return LastStep(method, Problem(sample, options, Measures(sample.counted)), variable)


def covariates_step(
    method: Method, training: Training, given: object, reference: References
) -> LastStep:
    """The logit alone. Its rows hold one category with one level, which says nothing."""
    rows = training.problem.sample
    layout = Layout(("cluster",), True, kinds=(KINDS["categorical"],), levels=((0,),))
    blank = Sample(np.zeros((len(rows), 1)), layout, rows.weights, container=rows.container)
    step = _step(
        method, training, with_regressors(blank, None, {"covariates": given}, reference), None
    )
    require_design(step.problem.measures)
    return step


def _usual_family(column: object, title: str) -> str:
    """A normal component could collapse on either of two values."""
    if is_text(column, title):
        return "categorical"
    values = as_floats(column, title)[0].astype(float)
    return "categorical" if len(np.unique(values[~np.isnan(values)])) == 2 else "normal"


def outcome_steps(
    method: Method, training: Training, given: object, family: "FamilyChoice | None"
) -> Iterator[LastStep]:
    rows = training.problem.sample
    columns, names = own_columns(given, None, "outcomes", len(rows), rows.container.row_names)
    names = names or [f"y{j}" for j in range(len(columns))]
    usual = [
        _usual_family(column, f"Outcome {name!r}")
        for column, name in zip(columns, names, strict=True)
    ]
    chosen = (
        usual if family is None else families_by_column(family, Layout(tuple(names), True), usual)
    )
    for name, column, own in zip(names, columns, chosen, strict=True):
        sample = read_sample({name: column}, one_of("outcome family", own, OUTCOME_FAMILIES))  # type: ignore[dict-item]
        variable, seen = replace(sample.layout, gaps=()), ~np.isnan(sample.values[:, 0])
        sample = replace(sample, layout=variable, weights=rows.row_weights * seen)
        if len(np.unique(sample.values[sample.row_weights > 0])) < 2:
            raise InputError(
                f"Outcome {name!r} is empty or constant in the fitted rows. Leave it out."
            )
        step = _step(method, training, sample, variable)
        support = step.problem.family.support
        support.check_values(sample.values, variable, "outcomes")
        support.check_sample(step.problem.measures, step.problem.options)
        if method.name in ("bch", "naive"):
            # These are weighted means in any family, and BCH's may leave the family's range.
            points = support.points(sample.values.T).T
            means = replace(sample, values=points, layout=Layout.of(None, points.shape[1]))
            step = _step(method, training, means, variable)
        yield step
