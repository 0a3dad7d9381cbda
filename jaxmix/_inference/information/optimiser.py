"""Maximise the likelihood by L-BFGS on unconstrained coordinates, with one quantity pulled aside.

A maximum of l(theta) - s (h(theta) - t)^2 / 2 is the highest point among those with its own value
of h. So it lies on the profile likelihood of h, and moving t traces that profile out.
"""

from dataclasses import replace
from typing import Annotated, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor
from ..._core.model.blocks import IDENTITY, LOGIT
from ..._core.model.chart import Chart
from ..._core.model.family import with_derived
from ..._core.numerics import matmul
from ..._core.panels.step import algorithm_for
from ..._core.rows import sum_over_rows
from ..._engine import workers
from ..._engine.programs import program
from ..._engine.tiling import dividing_chunk
from ..._loops import while_loop
from ..._records.measures import Scaling
from ..._records.mixture import Data, Kernel, Mixture
from ..._result.model import Training
from .fixed import free_directions

GRADIENT_TOL = 1e-7
MOST_ITERATIONS = 2000


class Pull(NamedTuple, Generic[Tensor]):
    """The quantity h is a weighted sum of the parameters in the user's units, under a link."""

    weights: Mixture
    scaling: Scaling
    link: Annotated[Tensor, ""]
    stiffness: Annotated[Tensor, ""]
    target: Annotated[Tensor, ""]


class Optimum(NamedTuple):
    coordinates: np.ndarray
    objective: float  # in working units, and without the pull
    converged: bool
    quantity: float = 0.0  # that was pulled, before its link


def linked(value: Tensor, link: Tensor | int) -> Tensor:
    """The value itself, its logit, or else its log."""
    xp = np if isinstance(value, np.ndarray) else jnp
    inside = xp.where(link == IDENTITY, 0.5, value)
    return xp.where(link == IDENTITY, value, xp.log(inside) - xp.log1p(-inside * (link == LOGIT)))


@program(n_static=3)
def _descend(
    _optax_version: str,  # so that a stored program is not used with another
    chart: Chart,
    kernel: Kernel,
    centre: Mixture,
    free: Array | None,
    data: Data,
    pull: Pull | None,
    start: Array,
    steps: Array,
) -> tuple[Array, Array, Array, Array]:
    import optax

    mixture_at, family, total = chart.around(centre), chart.family, data.weights.sum()

    def parameters(coordinates: Array) -> Mixture:
        coordinates = coordinates if free is None else matmul(free, coordinates)
        mixture = family.table.imposed(mixture_at(coordinates), data.constants)
        return with_derived(family, mixture) if family.table.constrained else mixture

    def pulled(mixture: Mixture) -> tuple[Array, Array]:
        """The quantity, and its penalty."""
        if pull is None:
            return jnp.zeros(()), jnp.zeros(())
        shown = family.table.rescaled(mixture, pull.scaling, back=True)
        terms = jax.tree.map(lambda w, x: jnp.where(w != 0, w * x, 0).sum(), pull.weights, shown)
        quantity = sum(jax.tree.leaves(terms), jnp.zeros(()))
        return quantity, pull.stiffness * (linked(quantity, pull.link) - pull.target) ** 2 / 2

    def loss(coordinates: Array) -> Array:
        mixture, algorithm = parameters(coordinates), algorithm_for(family)
        # Recomputing each chunk on the way back keeps memory from growing with n.
        terms = jax.checkpoint(lambda chunk, _: algorithm.e_step(mixture, chunk)[0].objective)
        height = sum_over_rows(terms, data, kernel) - pulled(mixture)[1]
        height += family.degeneracy.log_prior(mixture, data.constants)
        return jnp.where(jnp.isfinite(height), -height / total, jnp.inf)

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
    quantity, penalty = pulled(parameters(point))
    steepest = jnp.where(jnp.isfinite(slope).all(), jnp.abs(slope).max(), jnp.nan)
    return point, penalty - value * total, steepest, quantity


class Optimiser:
    """Maximises the likelihood near a fit."""

    def __init__(self, training: Training) -> None:
        family = training.family.variant(centred=True)
        self.chart = replace(training.problem.chart, family=family, unconstrained=True)
        self.centre, self.free = training.centre, free_directions(training, unconstrained=True)
        self.data = training.problem.data()
        rows = len(self.data.weights)
        self.kernel = Kernel(chunk=None if family.subjects else dividing_chunk(rows, 4096))
        # Bursts short enough to interrupt, yet long enough to fill the solver's memory.
        self.burst = int(np.clip(2e8 / (rows * self.chart.size * 10), 20, 500))

    def maximise(self, pull: Pull | None = None, start: np.ndarray | None = None) -> Optimum:
        import optax

        fixed = optax.__version__, self.chart, self.kernel, self.centre, self.free, self.data, pull
        size = self.chart.size if self.free is None else self.free.shape[1]

        def job() -> Optimum:
            point = np.zeros(size) if start is None else start
            for _ in range(MOST_ITERATIONS // self.burst):
                workers.stop_if_cancelled()
                point, height, slope, quantity = map(
                    np.asarray, _descend(*fixed, point, self.burst)
                )
                if not slope > GRADIENT_TOL:
                    break
            # Rounding can stall a line search just short of the tolerance.
            return Optimum(point, float(height), bool(slope < 1e3 * GRADIENT_TOL), float(quantity))

        return workers.interruptibly(job)
