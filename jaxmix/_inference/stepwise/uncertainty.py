"""The covariance of a last step's estimates, with what they owe to the first step.

The last step solves U(gamma; theta, w) = 0, where U is its score and theta the first step's
estimate. Row j's influence is therefore A (dU/dw_j + J S s_j): A is the inverse of -dU/dgamma, J is
dU/dtheta, S is the first step's inverse information, and s_j is the row's score there. For a
two-step fit to independent rows, that covariance has the expectation A + A J S J' A, which is used
instead (Bakk and Kuha 2018).
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.information import Chart, local_density
from ..._core.membership import log_row_proportions
from ..._core.numerics import matmul, softmax_over_components
from ..._core.seam.bounds import Bounds
from ..._core.step import confined
from ..._engine import workers
from ..._engine.programs import Level, program
from ..._errors import FitError
from ..._loops import map_loop
from ..._records.mixture import Data, Mixture
from ..._result.model import Training
from ..information.estimates import Spectrum
from ..information.fixed import directions_within
from ..information.matrices import jacobian, unit_deviations
from .evidence import Method, labelled_rows
from .last_step import LastStep

BRIEF_CELLS = 1e7


class Derivatives(NamedTuple):
    information: Annotated[Array, "r r"]
    inherited: Annotated[Array, "r q"]  # J times a root of S
    influences: Annotated[Array, "r n"]  # before they are multiplied by A


@program(n_static=3)
def _derivatives(
    method: Method,
    chart: Chart,
    last_chart: Chart,
    first: tuple[Mixture, Data, Array],
    last: tuple[Mixture, Data],
) -> Derivatives:
    (centre, data, root), (last_centre, last_data) = first, last

    def logs_near(own: Chart, about: Mixture, values: Array, at: Array) -> tuple[Array, Array]:
        mixture = own.around(about)(at)
        densities = local_density(own.family, about, values)(mixture.components)
        return densities, log_row_proportions(own.family, mixture, values)

    def first_step(theta: Array) -> tuple[Array, Array]:
        densities, logs = logs_near(chart, centre, data.values, matmul(root, theta))
        return confined(densities, logs, data.labels, separate=False), logs

    def objective(gamma: Array, theta: Array, weights: Array) -> Array:
        masses, offsets = labelled_rows(method, *first_step(theta), weights, last_data.weights)
        own = jnp.add(*logs_near(last_chart, last_centre, last_data.values, gamma))
        joint = jnp.tile(own, method.copies(chart.g)) + offsets
        return (softmax_over_components(joint)[1] * masses).sum()

    gamma, theta = last_chart.origin(last_centre), jnp.zeros(root.shape[1])
    pull = jax.vjp(jax.grad(objective), gamma, theta, data.weights)[1]

    def of_one_score(direction: Array) -> Derivatives:
        curvature, inherited, direct = pull(direction)
        heights = jax.jvp(
            lambda at: softmax_over_components(jnp.add(*first_step(at)))[1], [theta], [inherited]
        )[1]
        # A naive analysis takes the assignments as known.
        return Derivatives(-curvature, inherited, direct + heights * (method.name != "naive"))

    return map_loop(of_one_score, jnp.eye(len(gamma)))


def _root_of(deviations: np.ndarray) -> np.ndarray:
    """A small R with RR' = C'C."""
    return np.asarray(np.linalg.qr(deviations, mode="r")).T


def covariance_root(
    step: LastStep, centre: Mixture, bounds: Bounds | None, training: Training, root: np.ndarray
) -> Annotated[np.ndarray, "g terms k"]:
    """Of what the step reports. `root` is that of the first step's inverse information."""
    method, problem, sample, data = (
        step.method,
        step.problem,
        training.problem.counted,
        training.problem.data(),
    )
    cells = data.values.size * problem.chart.size * problem.chart.g
    given = (
        method,
        training.problem.chart,
        problem.chart,
        (training.centre, data, root),
        (centre, step.data),
    )
    level = Level.BRIEF if cells < BRIEF_CELLS else Level.USUAL
    found = workers.interruptibly(lambda: _derivatives(*given, level=level))
    information, inherited, influences = map(np.asarray, found)
    slopes = jacobian(problem, centre)
    spectrum = Spectrum.of(
        (information + information.T) / 2, directions_within(bounds, slopes) if bounds else None
    )
    if spectrum.status != "ok":
        raise FitError(
            f"The last step's information is {spectrum.status}, so its estimates are not "
            "determined. Use fewer covariates or levels, or clusters that overlap less."
        )
    half = spectrum.inverse_root
    influences = influences.T[: len(sample)] @ half @ half.T
    if sample.survey:
        totals = np.zeros((len(sample.survey.strata), len(half)))
        np.add.at(totals, sample.survey.of_row, influences * sample.row_weights[:, None])
        own = _root_of(unit_deviations(totals, sample.survey))
    elif method.name == "two_step":
        own = np.hstack([half, half @ half.T @ inherited])
    elif method == Method(
        "naive", modal=True, outcome=False
    ):  # an ordinary regression on the labels
        own = half
    else:
        own = _root_of(influences * np.sqrt(sample.row_weights)[:, None])
    moves = jax.tree.map(lambda leaf: np.moveaxis(leaf @ own, -1, 0), slopes)
    return np.moveaxis(step.reported(moves, differences=True), 0, -1)
