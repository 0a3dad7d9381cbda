"""Compute information matrices in working units, a slab of rows at a time."""

import jax
import numpy as np
from jax import Array

from .._engine import workers
from .._engine.programs import program
from .._engine.tiling import dividing_chunk, require_memory
from .._fitting.scaling import padded
from .._fitting.simulation import draw_sample
from .._fitting.training import Training
from ..core._chart import Chart
from ..core._information import chart_jacobian, likelihood_information, prior_information
from ..core._types import ROW_FIELDS, Data, Kernel, Params

MONTE_CARLO_BATCHES = 20
SLAB_FLOPS = 2e9


@program(n_static=3)
def _slab_information(
    chart: Chart, kernel: Kernel, method: str, centre: Params, data: Data
) -> Array:
    return likelihood_information(centre, data, chart, kernel, method)


@program(n_static=1)
def _prior_information(chart: Chart, centre: Params, data: Data) -> Array:
    return prior_information(centre, data, chart)


@program(n_static=2)
def _jacobian(chart: Chart, unconstrained: bool, centre: Params) -> Params:
    return chart_jacobian(centre, chart, unconstrained)


def require_room(chart: Chart) -> None:
    q = chart.size
    needed = 8.0 * q * (12 * q + 40 * chart.g * (chart.p**2 + chart.e * chart.p))
    what = f"The information for {q:,} parameters"
    require_memory(needed, what, "Use jm.bootstrap, or a simpler covariance model.")


def jacobian(chart: Chart, centre: Params, unconstrained: bool = False) -> Params:
    return jax.tree.map(
        np.asarray, workers.interruptibly(lambda: _jacobian(chart, unconstrained, centre))
    )


def summed_information(chart: Chart, centre: Params, data: Data, method: str) -> np.ndarray:
    """Slabs share the cores, and each is short enough for Ctrl-C to be felt."""
    data = Data(**{name: getattr(data, name) for name in ROW_FIELDS})
    n, q = len(data.weights), chart.size
    row_flops = 8 * q * chart.g * (chart.p**2 + chart.e * chart.p + 10)
    slab = min(n, 1 << max(8, int(SLAB_FLOPS / row_flops).bit_length() - 1))
    kernel = Kernel(chunk=dividing_chunk(slab, min(512, max(64, (1 << 17) / (q * chart.g)))))

    def rows_from(first: int, field: np.ndarray) -> np.ndarray:
        rows = field[..., first : first + slab]
        return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, slab - rows.shape[-1])])

    def job(firsts: range) -> np.ndarray:
        total = np.zeros((q, q))
        for first in firsts:
            workers.stop_if_cancelled()
            rows = jax.tree.map(lambda field, first=first: rows_from(first, field), data)
            total += np.asarray(_slab_information(chart, kernel, method, centre, rows))
        return total

    # Each job keeps one running sum, so memory does not grow with the number of slabs.
    jobs = min(workers.width(), -(-n // slab))
    return np.sum(workers.spread(job, [range(k * slab, n, jobs * slab) for k in range(jobs)]), 0)


def prior_curvature(training: Training, centre: Params, data: Data) -> np.ndarray | float:
    if not training.options.prior:
        return 0.0
    prior = Data(prior_rows=training.options.prior, prior_covariance=data.prior_covariance)
    return np.asarray(
        workers.interruptibly(lambda: _prior_information(training.chart, centre, prior))
    )


def expected_batches(training: Training, centre: Params, draws: int, seed: int) -> np.ndarray:
    """Independent estimates of the expected information: outer products of simulated scores.

    The simulated rows follow the sample's design: its classified rows and its absent cells.
    """
    sample, size = training.counted, -(-draws // MONTE_CARLO_BATCHES)
    cumulative = np.cumsum(sample.row_weights)

    def batch(index: int) -> np.ndarray:
        generator = np.random.default_rng([seed, index])
        positions = (np.arange(size) + generator.random()) * (cumulative[-1] / size)
        design = sample.take(np.searchsorted(cumulative[:-1], positions, "right"))
        fixed = design.labels if training.separate else None
        values, origins = draw_sample(centre, size, generator, fixed)
        data = Data(padded(values.T), padded(np.full(size, sample.total / size)))
        if design.labels is not None:
            labels = np.where(design.labels >= 0, origins, -1).astype(np.int32)
            data = data._replace(labels=padded(labels, -1))
        if sample.layout.structured:
            data = data._replace(present=padded(design.present.T.astype(float)))
        return summed_information(training.chart, centre, data, "outer_product")

    return np.stack(workers.spread(batch, range(MONTE_CARLO_BATCHES)))
