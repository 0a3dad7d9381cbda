"""Information matrices for a panel, by automatic differentiation of the subjects' likelihoods."""

from collections.abc import Callable
from typing import Annotated, cast

import jax
import jax.numpy as jnp
from jax import Array

from ..._loops import map_loop
from ..._records.mixture import Data, Mixture
from ..information import local_density, row_scores
from ..matrices import symmetrised
from ..model.chart import Chart
from ..numerics import matmul
from .step import histories_of
from .subjects import Histories, Subjects

# Up to so many floats, all the directions are differentiated at once. Beyond it they take turns.
MOST_FLOATS = 1 << 23


def _histories_near(
    chart: Chart, centre: Mixture, data: Data, order: int
) -> Callable[[Array], tuple[Mixture, Histories]]:
    family, mixture_at = chart.family, chart.around(centre)
    density = local_density(family, centre, data.values, order)

    def near(coordinates: Array) -> tuple[Mixture, Histories]:
        mixture = mixture_at(coordinates)
        densities = density(mixture.components)
        return mixture, histories_of(family, mixture, data.values, densities, data.labels)

    return near


def _slopes(chart: Chart, function: Callable[[Array], Array], centre: Mixture, n: int) -> Array:
    """The derivatives of a function of n rows, with the coordinates on the first axis."""
    along = jax.linearize(function, chart.origin(centre))[1]
    directions = jnp.eye(chart.size, dtype=centre.proportions.dtype)
    at_once = n * chart.g**2 * chart.size <= MOST_FLOATS
    return jax.vmap(along)(directions) if at_once else map_loop(along, directions)


def subject_scores(chart: Chart, centre: Mixture, data: Data) -> Annotated[Array, "q s"]:
    near, subjects = _histories_near(chart, centre, data, 1), cast(Subjects, chart.family.subjects)
    return _slopes(
        chart, lambda at: subjects.posterior(*near(at)).log_likelihoods, centre, len(data.weights)
    )


def panel_information(
    chart: Chart, method: str, centre: Mixture, data: Data
) -> Annotated[Array, "q q"]:
    """As `likelihood_information`, with a subject in place of each row."""
    subjects = cast(Subjects, chart.family.subjects)
    weights = subjects.grouping(data.values).weights(data.weights)
    if method == "outer_product":
        scores = subject_scores(chart, centre, data)
        return matmul(scores * weights, scores.T)
    near = _histories_near(chart, centre, data, 2)

    def expected_log_likelihood(at: Array, given: Array) -> Array:
        """EM's Q(at | given); or for the Hessian, a function with its gradient at `given`."""
        known, (mixture, histories) = subjects.posterior(*near(given)), near(at)
        total = (known.rows * data.weights * histories.densities).sum()
        total += (known.first * weights * histories.priors).sum()
        if method == "hessian":
            slopes = known.slopes and known.slopes(data.weights)
            return total + subjects.linear_in_moves(mixture, data.values, slopes)
        moves = known.moves and known.moves(data.weights)
        return total + subjects.expected_log_moves(mixture, data.values, moves)

    def score(at: Array) -> Array:
        """The gradient of Q(. | at) at that same point is the score, by Fisher's identity.

        That spares a backward pass through a chain's recursions. The separated estimate keeps the
        posteriors of the fit instead.
        """
        given = at if method == "hessian" else chart.origin(centre)
        return jax.grad(expected_log_likelihood)(at, given)

    return symmetrised(-_slopes(chart, score, centre, len(data.weights)))


def unit_scores(chart: Chart, centre: Mixture, data: Data) -> Annotated[Array, "n q"]:
    """w l', for each unit. A subject's are at its first row."""
    if not (subjects := chart.family.subjects):
        return row_scores(chart, centre, data)
    scores = subjects.grouping(data.values).on_first_rows(subject_scores(chart, centre, data))
    return (scores * data.weights).T
