"""Maximise the likelihood by L-BFGS on unconstrained coordinates, with one quantity held fixed."""

from dataclasses import replace
from typing import Annotated, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor
from ..._core.model.chart import Chart
from ..._core.numerics import matmul
from ..._core.rows import sum_over_rows
from ..._core.step import Algorithm
from ..._engine import workers
from ..._engine.programs import program
from ..._engine.tiling import dividing_chunk
from ..._loops import while_loop
from ..._records.mixture import Data, Kernel, Mixture
from ..._result.model import Training
from .fixed import free_directions

GRADIENT_TOL = 1e-7
MOST_ITERATIONS = 2000


class Hold(NamedTuple, Generic[Tensor]):
    """What is held at `value`: the marked proportion, or the average of the marked means."""

    proportion: Annotated[Tensor, "g"]
    means: Annotated[Tensor, "g d"]
    value: Annotated[Tensor, ""]


class Optimum(NamedTuple):
    coordinates: np.ndarray
    objective: float  # in working units
    converged: bool


def _held(mixture: Mixture, hold: Hold) -> Mixture:
    rest = jnp.where(hold.proportion, 0, mixture.proportions)
    shares = jnp.where(hold.proportion, hold.value, rest * (1 - hold.value) / rest.sum())
    average = (hold.means * mixture.means).sum() / jnp.maximum(hold.means.sum(), 1)
    means = mixture.means + hold.means * (hold.value - average)
    shares = jnp.where(hold.proportion.any(), shares, rest)
    return mixture._replace(proportions=shares).with_means(means)


@program(n_static=3)
def _descend(
    _optax_version: str,  # so that a stored program is not used with another
    chart: Chart,
    kernel: Kernel,
    centre: Mixture,
    free: Array | None,
    data: Data,
    hold: Hold,
    start: Array,
    steps: Array,
) -> tuple[Array, Array, Array]:
    import optax

    mixture_at, family = chart.around(centre, unconstrained=True), chart.family

    def loss(coordinates: Array) -> Array:
        coordinates = coordinates if free is None else matmul(free, coordinates)
        mixture = _held(mixture_at(coordinates), hold)
        algorithm = Algorithm(family)
        # Recomputing each chunk on the way back keeps memory from growing with n.
        terms = jax.checkpoint(lambda chunk, _: algorithm.e_step(mixture, chunk)[0].objective)
        total = sum_over_rows(terms, data, kernel)
        total += family.degeneracy.log_prior(mixture, data.constants)
        return jnp.where(jnp.isfinite(total), -total / data.weights.sum(), jnp.inf)

    solver = optax.lbfgs(memory_size=20)

    def iterate(
        carry: tuple[Array, PyTree, Array, Array, Array],
    ) -> tuple[Array, PyTree, Array, Array, Array]:
        point, state, value, slope, count = carry
        update, state = solver.update(slope, state, point, value=value, grad=slope, value_fn=loss)
        value, slope = (optax.tree_utils.tree_get(state, name) for name in ("value", "grad"))
        return point + update, state, value, slope, count + 1

    point, _, value, slope, _ = while_loop(
        lambda carry: (jnp.abs(carry[3]).max() > GRADIENT_TOL) & (carry[4] < steps),
        iterate,
        (start, solver.init(start), *jax.value_and_grad(loss)(start), jnp.zeros((), int)),
    )
    return point, value, jnp.where(jnp.isfinite(slope).all(), jnp.abs(slope).max(), jnp.nan)


class Optimiser:
    """Maximises the likelihood near a fit."""

    def __init__(self, training: Training) -> None:
        self.chart = replace(training.problem.chart, family=training.family.variant(centred=True))
        self.centre, self.free = training.centre, free_directions(training, unconstrained=True)
        self.total = training.problem.counted.total
        self.data = training.problem.data()
        rows = len(self.data.weights)
        self.kernel = Kernel(chunk=dividing_chunk(rows, 4096))
        # Bursts short enough to interrupt, yet long enough to fill the solver's memory.
        self.burst = int(np.clip(2e8 / (rows * self.chart.size * 10), 20, 500))
        shares, means = (
            np.zeros(a.shape, bool) for a in (self.centre.proportions, self.centre.means)
        )
        self.nothing_held = Hold(shares, means, np.array(0.5))

    def maximise(self, hold: Hold | None = None, start: np.ndarray | None = None) -> Optimum:
        import optax

        fixed = (
            optax.__version__,
            self.chart,
            self.kernel,
            self.centre,
            self.free,
            self.data,
            hold or self.nothing_held,
        )
        size = self.chart.size if self.free is None else self.free.shape[1]

        def job() -> Optimum:
            point = np.zeros(size) if start is None else start
            for _ in range(MOST_ITERATIONS // self.burst):
                workers.stop_if_cancelled()
                point, value, slope = map(np.asarray, _descend(*fixed, point, self.burst))
                if not slope > GRADIENT_TOL:
                    break
            # Rounding can stall a line search just short of the tolerance.
            return Optimum(point, -float(value) * self.total, bool(slope < 1e3 * GRADIENT_TOL))

        return workers.interruptibly(job)
