"""Maximise the likelihood by L-BFGS on unconstrained coordinates, with one quantity held fixed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import workers
from .._engine.programs import program
from .._engine.tiling import dividing_chunk
from .._fitting.training import Training
from ..core._chart import Chart
from ..core._density import factorise, log_prior
from ..core._expectation import memberships
from ..core._numerics import matmul
from ..core._rows import sum_over_rows
from ..core._types import Data, Kernel, Params
from .fixed import free_directions

GRADIENT_TOL = 1e-7
MOST_ITERATIONS = 2000


class Hold(NamedTuple):
    """What is held at `value`: the marked proportion, or the average of the marked means."""

    proportion: Any  # (g,) of bool
    means: Any  # (g, d) of bool
    value: Any


class Summit(NamedTuple):
    coordinates: np.ndarray
    objective: float  # in working units
    converged: bool


def _held(params: Params, hold: Hold) -> Params:
    rest = jnp.where(hold.proportion, 0, params.proportions)
    shares = jnp.where(hold.proportion, hold.value, rest * (1 - hold.value) / rest.sum())
    average = (hold.means * params.means).sum() / jnp.maximum(hold.means.sum(), 1)
    means = params.means + hold.means * (hold.value - average)
    return Params(jnp.where(hold.proportion.any(), shares, rest), means, params.covariances)


@program(n_static=2)
def _descend(
    chart: Chart,
    kernel: Kernel,
    centre: Params,
    free: Array | None,
    data: Data,
    hold: Hold,
    start: Array,
    steps: Array,
) -> tuple[Array, Array, Array]:
    import optax

    params_at, model = chart.around(centre, unconstrained=True), chart.model

    def loss(coordinates: Array) -> Array:
        coordinates = coordinates if free is None else matmul(free, coordinates)
        components = factorise(_held(params_at(coordinates), hold), model)
        share = memberships(components, model, kernel)
        # Recomputing each chunk on the way back keeps memory from growing with n.
        terms = jax.checkpoint(lambda chunk, at: (share(chunk, at)[1] * chunk.weights).sum())
        total = sum_over_rows(terms, data, kernel) + log_prior(components, data)
        return jnp.where(jnp.isfinite(total), -total / data.weights.sum(), jnp.inf)

    solver = optax.lbfgs(memory_size=20)

    def iterate(
        carry: tuple[Array, Any, Array, Array, Array],
    ) -> tuple[Array, Any, Array, Array, Array]:
        point, state, value, slope, count = carry
        update, state = solver.update(slope, state, point, value=value, grad=slope, value_fn=loss)
        value, slope = (optax.tree_utils.tree_get(state, name) for name in ("value", "grad"))
        return point + update, state, value, slope, count + 1

    point, _, value, slope, _ = lax.while_loop(
        lambda carry: (jnp.abs(carry[3]).max() > GRADIENT_TOL) & (carry[4] < steps),
        iterate,
        (start, solver.init(start), *jax.value_and_grad(loss)(start), jnp.zeros((), int)),
    )
    return point, value, jnp.abs(slope).max()


class Optimiser:
    """Searches near one set of parameters, given in the user's units."""

    def __init__(self, training: Training, params: Params) -> None:
        self.chart, self.centre = training.chart, training.working(params)
        self.free = free_directions(training, params, unconstrained=True)
        self.total = training.counted.total
        self.data = training.data()._replace(prior_rows=training.options.prior or None)
        rows = len(self.data.weights)
        self.kernel = Kernel(chunk=dividing_chunk(rows, 4096))
        # Bursts short enough to interrupt, yet long enough to fill the solver's memory.
        self.burst = int(np.clip(2e8 / (rows * self.chart.size * 10), 20, 500))
        shares, means, _ = (np.zeros(field.shape, bool) for field in self.centre)
        self.nothing_held = Hold(shares, means, np.float64(0.5))

    def maximise(self, hold: Hold | None = None, start: np.ndarray | None = None) -> Summit:
        fixed = (
            self.chart,
            self.kernel,
            self.centre,
            self.free,
            self.data,
            hold or self.nothing_held,
        )
        size = self.chart.size if self.free is None else self.free.shape[1]

        def job() -> Summit:
            point = np.zeros(size) if start is None else start
            for _ in range(MOST_ITERATIONS // self.burst):
                workers.stop_if_cancelled()
                point, value, slope = map(np.asarray, _descend(*fixed, point, self.burst))
                if not slope > GRADIENT_TOL:
                    break
            # Rounding can stall a line search just short of the tolerance.
            return Summit(point, -float(value) * self.total, bool(slope < 1e3 * GRADIENT_TOL))

        return workers.interruptibly(job)
