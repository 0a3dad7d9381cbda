"""Compute information matrices in working units, a slab of rows at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Annotated, cast

import jax
import numpy as np
from jax import Array

from ..._core.information import as_reported, chart_jacobian, prior_information
from ..._core.louis import Sums, information_from, louis_information, row_sums
from ..._core.model.chart import Chart
from ..._core.panels.subjects import Subjects
from ..._core.rows import merged
from ..._core.sampling import draw_sample
from ..._engine import workers
from ..._engine.devices import GPU_CORES, on_gpu, placed_by_work
from ..._engine.distributed.processes import from_everyone, from_the_first
from ..._engine.programs import Level, Program
from ..._engine.tiling import dividing_chunk, padded, require_memory
from ..._families import family_for
from ..._input.problem import Problem
from ..._records.mixture import Data, Kernel, Mixture
from ..._records.panel import Panel
from ..._records.sample import SurveyUnits
from ..._result.model import Training, compiled_scores

MONTE_CARLO_BATCHES, SCORED_ROWS = 20, 512
# The rows that a CPU multiplies at a time, and how many times as many a GPU takes.
CHUNK_ROWS, GPU_CHUNKS = 1024, 8
PANEL_SLAB = 4096  # rows of a panel at a time, unless one subject has more
SLAB_FLOPS, SLOW_CORE_FLOPS = 2e10, 6e9
# Up to so much arithmetic is done sooner than it could be compiled carefully.
BRIEF_FLOPS = 1e9


_whole_information = Program(louis_information, n_static=3)
_row_sums = Program(row_sums, n_static=3)
_information_from = Program(information_from, n_static=2)
_prior_information = Program(prior_information, n_static=1)
_jacobian = Program(chart_jacobian, n_static=1)


def require_room(chart: Chart) -> None:
    q = chart.size
    needed = 8.0 * q * (12 * q + 40 * chart.g * (chart.family.cost.stored))
    what = f"The information for {q:,} parameters"
    require_memory(needed, what, "Use jm.bootstrap, or a simpler covariance model.")


def jacobian(problem: Problem, centre: Mixture, unconstrained: bool = False) -> Mixture:
    chart = replace(problem.chart, unconstrained=unconstrained)
    job = partial(_jacobian, chart, centre, level=Level.BRIEF)
    slopes, origin = jax.device_get(workers.interruptibly(job)), problem.origin
    return as_reported(problem.family, centre, slopes, origin, origin and problem.data())


def _summed_in_slabs(
    chart: Chart, centre: Mixture, data: Data, method: str, is_sharded: bool, row_flops: float
) -> Sums:
    """Slabs share the cores, and each is short enough for Ctrl-C to be felt."""
    n, chunk = len(data.weights), CHUNK_ROWS * (GPU_CHUNKS if on_gpu() else 1)
    chunk = min(chunk, 1 << (n - 1).bit_length())
    most = SLAB_FLOPS * (GPU_CORES if on_gpu() else 1) / row_flops
    slab = chunk * int(np.clip(most // chunk, 1, -(-n // (chunk * workers.width()))))

    def rows_from(first: int, field: np.ndarray) -> np.ndarray:
        rows = field[..., first : first + slab]
        padding = [(0, 0)] * (rows.ndim - 1) + [(0, slab - rows.shape[-1])]
        return np.pad(rows, padding, "edge") if field is data.values else np.pad(rows, padding)

    def sums_from(first: int) -> Sums:
        workers.stop_if_cancelled()
        rows = data.map_rows(partial(rows_from, first))
        return jax.device_get(_row_sums(chart, Kernel(chunk), method, centre, rows))

    def job(firsts: range) -> Sums:
        return reduce(merged, map(sums_from, firsts))

    # Each job keeps one running sum, so memory does not grow with the number of slabs.
    jobs = min(workers.width(), -(-n // slab))
    shares = [range(k * slab, n, jobs * slab) for k in range(jobs)]
    if is_sharded:
        return reduce(merged, from_everyone(lambda: reduce(merged, workers.locally(job, shares))))
    return reduce(merged, workers.spread(job, shares))


def _slabs_of_subjects(chart: Chart, data: Data) -> list[tuple[int, Data]]:
    """A panel's rows in slabs of one size, which hold whole subjects; each with its first row."""
    subjects, n = cast(Subjects, chart.family.subjects), len(data.weights)
    size = max(PANEL_SLAB, 1 << cast(Panel, chart.family.layout.panel).most_rows.bit_length())
    if n <= size:
        return [(0, data)]
    end, numbers = np.flatnonzero(data.weights)[-1] + 1, data.values[subjects.places[0]]
    starts, slabs, first = np.r_[np.flatnonzero(np.diff(numbers[:end], prepend=0)), end], [], 0
    while first < end:
        last, rows = starts[starts.searchsorted(first + size, "right") - 1], first + np.arange(size)
        slab = data.map_rows(partial(np.take, indices=np.minimum(rows, last - 1), axis=-1))
        slab.weights[rows >= last] = slab.values[
            subjects.places.start : subjects.places.stop, rows >= last
        ] = 0
        slabs.append((first, slab))
        first = last
    return slabs


def _summed_over_subjects(
    chart: Chart, centre: Mixture, data: Data, method: str, flops: float
) -> np.ndarray:
    level = Level.BRIEF if 10 * flops < BRIEF_FLOPS else Level.USUAL

    def job(slab: tuple[int, Data]) -> np.ndarray:
        return np.asarray(_whole_information(chart, Kernel(), method, centre, slab[1], level=level))

    with placed_by_work(10 * flops / SLOW_CORE_FLOPS):
        return np.sum(workers.spread(job, _slabs_of_subjects(chart, data)), 0)


def _once(job: Callable[[], Array]) -> np.ndarray:
    """One process of a cluster runs it for all, so that they agree to the last bit."""
    return from_the_first(lambda: workers.interruptibly(lambda: np.array(job())))


def summed_information(
    chart: Chart, centre: Mixture, data: Data, method: str, is_sharded: bool = False
) -> np.ndarray:
    """One estimate, summed over the rows. If `is_sharded`, this process holds only some of them."""
    data, n, q = data._replace(constants=None), len(data.weights), chart.size
    row_flops = 2 * q * max(q, chart.g * (chart.family.cost.stored + chart.family.cost.scratch))
    if chart.family.subjects:
        return _summed_over_subjects(chart, centre, data, method, n * row_flops)
    if n * row_flops < BRIEF_FLOPS and not is_sharded:  # one program compiles sooner than two
        given = chart, Kernel(dividing_chunk(n, CHUNK_ROWS)), method, centre, data
        return _once(partial(_whole_information, *given, level=Level.BRIEF))
    with placed_by_work(n * row_flops / SLOW_CORE_FLOPS):
        sums = _summed_in_slabs(chart, centre, data, method, is_sharded, row_flops)
        job = partial(_information_from, chart, method, centre, data.values[:, :1], sums)
        return _once(job)


def design_deviations(training: Training, data: Data) -> Annotated[np.ndarray, "units q"]:
    """C, where C'C = sum_h m_h / (m_h - 1) sum_u (t_hu - mean t_h)(...)' (Binder 1983).

    t_hu is the weighted total of the scores in unit u of stratum h, which has m_h units.
    """
    chart, survey = training.problem.chart, cast(SurveyUnits, training.problem.counted.survey)
    count, n = len(survey.strata), len(survey.of_row)
    require_memory(24.0 * count * chart.size, f"Scores for {count:,} units", "Use jm.bootstrap.")
    size = dividing_chunk(len(data.weights), SCORED_ROWS) or len(data.weights)
    totals, data = np.zeros((count, chart.size)), data._replace(constants=None)
    slabs = (
        (at, data.map_rows(lambda field, at=at: field[..., at : at + size]))
        for at in range(0, n, size)
    )

    def job() -> None:
        for first, rows in _slabs_of_subjects(chart, data) if chart.family.subjects else slabs:
            workers.stop_if_cancelled()
            level = Level.BRIEF if n < 20 * SCORED_ROWS else Level.USUAL
            scores = np.asarray(compiled_scores(chart, training.centre, rows, level=level))[
                : n - first
            ]
            np.add.at(totals, survey.of_row[first : first + len(scores)], scores)

    workers.interruptibly(job)
    return survey.deviations(totals)


def proportion_deviations(training: Training) -> Annotated[np.ndarray, "units g"]:
    """What the mean proportions owe to which covariates were sampled, in the form of C above."""
    sample, mixture = training.problem.counted, training.mixture
    survey, shares = (
        cast(SurveyUnits, sample.survey),
        training.family.membership.proportions(mixture, sample.values.T),
    )
    terms = (shares - mixture.proportions[:, None]) * (sample.unit_weights / sample.n_units)
    return survey.deviations(survey.totals(terms.T))


def prior_curvature(training: Training) -> np.ndarray | float:
    if not training.options.prior:
        return 0.0
    given = training.problem.chart, training.centre, training.problem.constants
    return np.asarray(workers.interruptibly(lambda: _prior_information(*given, level=Level.BRIEF)))


def expected_batches(training: Training, draws: int, seed: int) -> np.ndarray:
    """Independent estimates of the expected information: outer products of simulated scores.

    The simulated rows follow the sample's design: its classified rows, gaps, denominators and
    regressors.
    """
    sample, size = training.problem.counted, -(-draws // MONTE_CARLO_BATCHES)
    cumulative, scaling = np.cumsum(sample.unit_weights), training.problem.scaling

    def batch(index: int) -> np.ndarray:
        generator = np.random.default_rng([seed, index])
        positions = (np.arange(size) + generator.random()) * (cumulative[-1] / size)
        design = sample.drawn(np.searchsorted(cumulative[:-1], positions, "right"))
        fixed = design.labels if training.problem.separate else None
        like = (design.values - scaling.centre) / scaling.scale
        chart = replace(training.problem.chart, family=family_for(training.options, design.layout))
        values, origins = draw_sample(
            chart.family, training.centre, len(like), generator, fixed, like
        )
        filler = values.T[:, -1:].copy()
        filler[design.layout.panel_places] = 0
        data = Data(padded(values.T, filler), padded(np.full(len(like), sample.n_units / size)))
        if design.labels is not None:
            labels = np.where(design.labels >= 0, origins, -1).astype(np.int32)
            data = data._replace(labels=padded(labels, -1))
        return summed_information(chart, training.centre, data, "outer_product")

    return np.stack(workers.spread(batch, range(MONTE_CARLO_BATCHES)))
