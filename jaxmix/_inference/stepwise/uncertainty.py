"""The covariance of a last step's estimates, with what they owe to the first step.

The last step solves U(gamma; theta, w) = 0, where U is its score and theta the first step's
estimate. Row j's influence is therefore A (dU/dw_j + J S s_j): A is the inverse of -dU/dgamma, J is
dU/dtheta, S is the first step's inverse information, and s_j is the row's score there. For a
two-step fit to independent rows, that covariance has the expectation A + A J S J' A, which is used
instead (Bakk and Kuha 2018).
"""

from typing import Annotated, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.information import local_density
from ..._core.model.chart import Chart
from ..._core.model.membership import confined
from ..._core.numerics import matmul, softmax_over_components
from ..._core.panels.step import given_first_class, histories_of
from ..._engine import workers
from ..._engine.programs import Level, program
from ..._engine.tiling import padded
from ..._errors import FitError
from ..._loops import map_loop
from ..._records.mixture import Data, Mixture
from ..._result.model import Training
from ..by_subject import units_of
from ..information.estimates import Spectrum
from ..information.fixed import directions_within
from ..information.matrices import jacobian
from .class_means import MeansStep, Regression, residuals
from .evidence import Method, labelled_rows
from .last_step import LastStep
from .solving import Solved

BRIEF_CELLS = 1e7


class Derivatives(NamedTuple):
    information: Annotated[Array, "r r"]
    inherited: Annotated[Array, "r q"]  # J times a root of S
    influences: Annotated[Array, "r n"]  # before they are multiplied by A
    of_added: Annotated[Array, "r g n"] | None  # the same, for any rows that were made up


@program(n_static=3)
def _derivatives(
    method: Method,
    chart: Chart,
    last_chart: Chart | None,
    first: tuple[Mixture, Data, Array, Array],
    last: tuple[Mixture, Data, Array | None] | tuple[Array, Regression, None],
) -> Derivatives:
    """The derivatives in this module's formula. Without a chart, the last step is least squares."""
    (centre, data, unit_weights, root), (last_centre, last_data, added) = first, last

    def logs_near(own: Chart, about: Mixture, values: Array, at: Array) -> tuple[Array, Array]:
        mixture = own.around(about)(at)
        densities = local_density(own.family, about, values)(mixture.components)
        return densities, own.family.membership.log_proportions(mixture, values)

    def first_step(theta: Array) -> tuple[Array, Array]:
        densities, logs = logs_near(chart, centre, data.values, matmul(root, theta))
        if not chart.family.subjects:
            return confined(densities, logs, data.labels, separate=False), logs
        mixture = chart.around(centre)(matmul(root, theta))
        histories = histories_of(chart.family, mixture, data.values, densities, data.labels)
        both = given_first_class(chart.family, mixture, histories), histories.priors
        densities, logs = (x.take(np.arange(len(unit_weights)), 1, mode="clip") for x in both)
        return densities, logs

    def last_step(gamma: Array) -> Array:
        if isinstance(last_data, Regression):
            return -(residuals(last_data, gamma.reshape(-1, len(last_data.points))) ** 2).sum(1) / 2
        assert last_chart and isinstance(last_centre, Mixture)
        return jnp.add(*logs_near(last_chart, last_centre, last_data.values, gamma))

    def objective(gamma: Array, theta: Array, weights: Array, added: Array | None) -> Array:
        masses, offsets = labelled_rows(
            method, *first_step(theta), weights, last_data.weights, added
        )
        joint = jnp.tile(last_step(gamma), len(masses) // len(weights)) + offsets
        return (softmax_over_components(joint)[1] * masses).sum()

    theta = jnp.zeros(root.shape[1])
    if isinstance(last_centre, Mixture):
        gamma = cast(Chart, last_chart).origin(last_centre)
    else:
        gamma = jnp.ravel(last_centre)
    pull = jax.vjp(jax.grad(objective), gamma, theta, unit_weights, added)[1]

    def of_one_score(direction: Array) -> Derivatives:
        curvature, inherited, direct, of_added = pull(direction)
        heights = jax.jvp(
            lambda at: softmax_over_components(jnp.add(*first_step(at)))[1], [theta], [inherited]
        )[1]
        # A naive analysis takes the assignments as known.
        influences = direct + heights * (method.name != "naive")
        return Derivatives(-curvature, inherited, influences, of_added)

    return map_loop(of_one_score, jnp.eye(len(gamma)))


def _root_of(deviations: np.ndarray) -> np.ndarray:
    """A small R with RR' = C'C."""
    return np.asarray(np.linalg.qr(deviations, mode="r")).T


class Uncertainty:
    """The uncertainty of a last step's estimates.

    `root` is a square root of the first step's inverse information.
    """

    def __init__(self, solved: Solved, training: Training, root: np.ndarray) -> None:
        self.solved, self.training, self.root = solved, training, root
        step, centre, bounds, _ = solved
        self.units = units_of(training.problem.counted)
        self.added = None if isinstance(step, MeansStep) else step.added
        information, self.inherited, self.influences, self.of_added = self._derivatives()
        free = None
        if isinstance(step, LastStep):
            self.slopes = jacobian(step.problem, cast(Mixture, centre))
            free = directions_within(bounds, self.slopes) if bounds else None
        spectrum = Spectrum.of((information + information.T) / 2, free)
        if spectrum.status != "ok":
            raise FitError(
                f"The last step's information is {spectrum.status}, so its estimates are not "
                "determined. Use fewer covariates or levels, or components that overlap less."
            )
        self.half = spectrum.inverse_root

    def _derivatives(self) -> list[np.ndarray]:
        (step, centre, *_), problem = self.solved, self.training.problem
        chart = step.problem.chart if isinstance(step, LastStep) else None
        first = self.training.centre, problem.data(), padded(self.units.row_weights), self.root
        last = centre, step.data, self.added
        cells = (
            first[1].values.size
            * (chart.size if chart else cast(np.ndarray, centre).size)
            * problem.chart.g
        )
        level = Level.BRIEF if cells < BRIEF_CELLS else Level.USUAL
        found = workers.interruptibly(
            lambda: _derivatives(step.method, problem.chart, chart, first, last, level=level)
        )
        return list(jax.device_get(found))

    def _reported(self, root: np.ndarray) -> Annotated[np.ndarray, "g terms k"]:
        step, centre, *_ = self.solved
        if isinstance(step, MeansStep):
            return np.moveaxis(
                step.reported(root.T.reshape(-1, *cast(np.ndarray, centre).shape), True), 0, -1
            )
        moves = jax.tree.map(lambda leaf: np.moveaxis(leaf @ root, -1, 0), self.slopes)
        return np.moveaxis(step.reported(moves, differences=True), 0, -1)

    def of_added_rows(self) -> Annotated[np.ndarray, "g terms k"]:
        """What the rows that were made up would add to the covariance, were they a sample."""
        assert self.added is not None
        scores = (self.of_added * np.sqrt(self.added)).reshape(len(self.half), -1)
        return self._reported(_root_of(scores.T @ self.half @ self.half.T))

    def covariance_root(self) -> Annotated[np.ndarray, "g terms k"]:
        method, sample, half = self.solved.step.method, self.units, self.half
        # That expectation needs the last step's likelihood to be the first's, with more in it.
        if method.name == "two_step" and not (sample.survey or sample.layout.covariates):
            return self._reported(np.hstack([half, half @ half.T @ self.inherited]))
        if method == Method("naive", modal=True, outcome=False) and not sample.survey:
            return self._reported(half)  # an ordinary regression on the labels
        influences = self.influences.T[: len(sample)] @ half @ half.T
        weights = sample.row_weights[:, None]
        if sample.survey:
            deviations = sample.survey.deviations(sample.survey.totals(influences * weights))
        else:
            deviations = influences * np.sqrt(weights)
        root = self._reported(_root_of(deviations))
        return root if self.added is None else np.dstack([root, self.of_added_rows()])
