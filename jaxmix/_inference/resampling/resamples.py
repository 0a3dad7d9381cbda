"""Draw resamples on the device. Resample i comes from fold_in(key, i).

A parametric resample has rows of its own. The other kinds are row weights over the shared data.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, first_true
from ..._core.model.family import Family
from ..._core.numerics import draw_categories, indicators
from ..._core.posteriors import log_joints, posteriors
from ..._core.sampling import draw_rows
from ..._engine.blocks import map_block
from ..._engine.devices import cores
from ..._engine.programs import Level, seed_key
from ..._engine.tiling import Tiling, Workload, choose_tiling, padded, padded_rows, require_memory
from ..._engine.transfers import placed
from ..._errors import InputError, row_error
from ..._fitting.fitted import Fit
from ..._records.layout import by_coordinate
from ..._records.measures import first_observed
from ..._records.mixture import Data, Mixture, Part
from ..._records.resolution import Resolution, column_steps
from ..._records.sample import Sample
from ..._result.estimate import model_of, training_of
from ..._result.model import Training
from ..._search.batch import Pool, Setup
from ..common import require_independent_rows, warn_if_fractional

RESAMPLE_STREAM, SURVEY = 2, "survey"
FEWEST_IN_A_PILE = 3


class Population(NamedTuple, Generic[Tensor]):
    key: Annotated[Tensor, "2"]
    source: Mixture  # with components `for_sampling`
    design: Data  # a resample's weights and labels, and values with its gaps and denominators
    # To record draws as the sample was: one of its rows, and each cell's step, floor and ceiling.
    lattice: Annotated[Tensor, "4 d 1"] | None


class Units(NamedTuple, Generic[Tensor]):
    """The sample as single observations, sorted into the strata that are resampled apart."""

    key: Annotated[Tensor, "2"]
    row: Annotated[Tensor, "units"]
    stratum: Annotated[Tensor, "units"]
    first: Annotated[Tensor, "units"]  # unit of its stratum
    size: Annotated[Tensor, "units"]  # of its stratum; zero in padding
    posterior: Annotated[Tensor, "g n"]
    leaders: Annotated[Tensor, "n"] | None = None  # in a panel, the first row of each row's subject


class Clustered(NamedTuple, Generic[Tensor]):
    units: Units  # a survey's primary ones; in place of a unit's row, it has each row's unit
    weights: Annotated[Tensor, "n"]


def _parametric(
    static: tuple[Family, bool], population: Population, index: Array
) -> tuple[Part, Array]:
    (family, separate), (key, source, (design, weights, labels, _), lattice) = static, population
    key, fixed = jax.random.fold_in(key, index), labels if separate else None
    values, origins = draw_rows(family, key, source, len(weights), fixed, design)
    if lattice is not None:
        origin, step, low, high = lattice
        values = jnp.where(step > 0, origin + step * jnp.round((values - origin) / step), values)
        values = jnp.clip(values, low, high)
    redrawn = None if labels is None or separate else jnp.where(labels >= 0, origins, -1)
    return Part(values, labels=redrawn), origins


def _summable(masses: Array) -> Array:
    """Rounded in their last digits so that their sums are exact, in whatever order a GPU adds.

    An exponential draw is below 2^6, and the masses of a resample average 1.
    """
    unit = 2.0 ** (len(masses).bit_length() + 6 - 53)
    return jnp.round(masses / unit) * unit


def _with_origins(units: Units, masses: Array, key: Array) -> tuple[Part, Array]:
    """Row weights, and the whole of each given to one origin. A subject's rows share one draw."""
    uniforms = jax.random.uniform(key, masses.shape)
    origins = draw_categories(
        units.posterior, uniforms if units.leaders is None else uniforms[units.leaders]
    )
    return Part(weights=masses), indicators(origins, len(units.posterior), masses.dtype) * masses


def _reweighted(kind: str, units: Units, index: Array) -> tuple[Part, Array]:
    """Row weights (n,), and their split by origin (g, n), drawn from the posteriors."""
    uniforms = jax.random.uniform(jax.random.fold_in(units.key, index), (len(units.row), 2)).T
    if kind == "nonparametric":
        rows = units.row[units.first + (uniforms[0] * units.size).astype(jnp.int32)]
        masses = (units.size > 0).astype(float)
    else:  # Dirichlet weights, as normalised exponentials
        rows, masses = units.row, -jnp.log1p(-uniforms[0]) * (units.size > 0)
        totals = jnp.zeros(len(units.posterior) + 1).at[units.stratum].add(_summable(masses))
        masses = _summable(masses * units.size / totals[units.stratum])
    if units.leaders is not None:  # a subject's weight goes to all its rows
        masses = jnp.zeros(len(units.leaders)).at[rows].add(masses)[units.leaders]
        return _with_origins(units, masses, jax.random.fold_in(units.key, ~index))
    origins = draw_categories(units.posterior[:, rows], uniforms[1])
    by_origin = jnp.zeros_like(units.posterior).at[origins, rows].add(masses)
    return Part(weights=by_origin.sum(0)), by_origin


def _rescaled_units(kind: str, design: Clustered, index: Array) -> tuple[Part, Array]:
    """Rao and Wu (1988): draw m - 1 of each stratum's m units, and scale them up by m / (m - 1)."""
    (key, unit, _, first, size, *_), weights = design
    one, other = jax.random.split(jax.random.fold_in(key, index))
    drawn = first + (jax.random.uniform(one, size.shape) * size).astype(jnp.int32)
    counts = jnp.zeros(len(size)).at[drawn].add(jnp.arange(len(size)) < first + size - 1)
    masses = weights * (counts * size / jnp.maximum(size - 1, 1))[unit]
    masses *= weights.sum() / jnp.maximum(masses.sum(), 1e-300)
    return _with_origins(design.units, masses, other)


def _less_one(_: str, sample: tuple[Array, Array], index: Array) -> tuple[Part, None]:
    weights, leaders = sample
    return Part(weights=weights - (leaders == index)), None


def _leaders(sample: Sample) -> np.ndarray:
    """The first row of each row's unit. Padding leads itself."""
    rows = np.arange(padded_rows(len(sample)), dtype=np.int32)
    if sample.layout.panel:
        rows[: len(sample)] = sample.grouping.by_row(sample.grouping.first)
    return rows


def whole_frequencies(sample: Sample, what: str) -> np.ndarray:
    """Give it the caller's rows, and not merged copies, so that its error speaks of those."""
    weights = sample.row_weights
    if (row := first_true(np.abs(weights - weights.round()) > 1e-9)) is not None:
        raise row_error(
            f"{what} treats sample_weight as counts of rows, and one weight is {weights[row]:g},",
            row,
            "Use whole numbers, or give sampling weights to jm.Survey.",
        )
    return weights.round().astype(np.int64)


def strata_of(fit: Fit) -> np.ndarray:
    """Sampling fixes the number of classified rows, and if separate, the number in each class."""
    training = training_of(fit)
    labels = training.problem.counted.labels
    if labels is None:
        return np.zeros(len(training.problem.counted), np.int32)
    return (labels + 1 if training.problem.separate else labels >= 0).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Resampler:
    function: Callable[..., tuple[Part, Array | None]]
    static: Hashable
    source: PyTree
    shared: Part
    total: float
    workload: Workload
    resolution: Resolution | None
    level: Level = Level.FULL

    def tiling(self, count: int) -> Tiling:
        return choose_tiling(self.workload, count)

    def draw(self, indices: np.ndarray) -> tuple[Pool, Array | None]:
        """At most a block of resamples, and the origins of their rows."""
        tiling = self.tiling(len(indices))
        block = np.zeros(tiling.capacity, np.int32)
        block[: len(indices)] = indices
        given = self.function, self.static, tiling, placed(self.source), block, len(indices)
        owned, origins = map_block(*given, level=self.level)
        return Pool(self.shared, owned, np.full(len(indices), self.total), self.resolution), origins


def _population(fit: Fit, key: np.ndarray, data: Data, rounded: bool) -> Population:
    training, layout = training_of(fit), model_of(fit).layout
    # Rounding the running total keeps the number of rows right when weights are fractional.
    counts = np.diff(np.cumsum(training.problem.counted.unit_weights).round(), prepend=0).astype(
        int
    )
    rows = np.repeat(np.arange(len(counts)), counts)
    if layout.panel:
        data = training.problem.data(sample := training.problem.counted.drawn(rows))
        rows = np.arange(len(sample))
    if len(rows) <= fit.n_components:
        raise InputError(
            f"sample_weight sums to {training.problem.counted.total:g}, which is the size of each "
            "resample. Give the weights as frequencies."
        )
    values = padded(data.values[:, rows]) if layout.has_design else None
    labels = None if data.labels is None else padded(data.labels[rows], -1)
    design = Data._make((values, padded(np.ones(len(rows))), labels, None))
    source, lattice = training.family.table.for_sampling(training.centre), None
    if training.bounds:  # where the floor holds a spread up, the draws get only what the rows have
        source = training.bounds.narrowed(source)
    if rounded:
        steps = column_steps(training.problem.counted) / training.problem.scaling.scale[: layout.p]
        # Rounding could carry a density's draws out of its support.
        plain = [not (kind.discrete or kind.parameters) for kind in layout.kinds]
        steps = np.pad(
            by_coordinate(steps * plain, layout.n_cells), (0, len(data.values) - layout.n_cells)
        )
        cells = data.values[:, rows]
        # A pile of rows at an extreme marks the end of a scale.
        ends = np.array([np.fmin.reduce(cells, 1), np.fmax.reduce(cells, 1)])
        piled = ((cells == ends[..., None]).sum(2) >= FEWEST_IN_A_PILE) & (steps > 0)
        ends = np.where(piled, ends, [[-np.inf], [np.inf]])
        lattice = np.vstack([first_observed(cells.T), steps, ends])[..., None]
    return Population(key, source, design, lattice)


def _units(fit: Fit, key: np.ndarray, kind: str) -> Units:
    sample = training_of(fit).problem.counted
    if sample.survey:
        row, stratum = sample.survey
    else:
        whole_frequencies(training_of(fit).problem.sample, f"The {kind} bootstrap")
        row = np.repeat(np.arange(len(sample)), sample.unit_weights.round().astype(np.int64))
        row = row[np.argsort(strata_of(fit)[row], kind="stable")]
        stratum = strata_of(fit)[row]
    sizes = np.bincount(stratum)
    joints = log_joints(
        model_of(fit).family, model_of(fit).mixture, sample.values, labels=sample.labels
    )
    posterior = padded(posteriors(joints, len(sample), model_of(fit).options.n_origins).T)
    fields = row, stratum, (np.cumsum(sizes) - sizes)[stratum], sizes[stratum]
    row, stratum, first, size = (padded(field.astype(np.int32), 0) for field in fields)
    leaders = _leaders(sample) if sample.layout.panel else None
    return Units(key, row, np.where(size > 0, stratum, stratum[0]), first, size, posterior, leaders)


def kind_for(fit: Fit, kind: str) -> str:
    """Whatever was asked for, only whole units can be resampled from a survey."""
    return SURVEY if training_of(fit).problem.sample.survey else kind


def resampler(fit: Fit, setup: Setup, kind: str, seed: int, rounded: bool = False) -> Resampler:
    """`kind` is a kind of bootstrap, or "jackknife", whose resample i leaves out the unit at row i.

    With `rounded`, parametric draws are recorded as coarsely as the sample was.
    """
    training = training_of(fit)
    sample, key = training.problem.counted, seed_key(seed, RESAMPLE_STREAM)
    d = sample.values.shape[1]
    if kind != SURVEY:
        require_independent_rows(sample, "The jackknife" if kind == "jackknife" else "This")
    if kind == "parametric":
        warn_if_fractional(training)
    width = {"parametric": 2 * d + 2, "jackknife": 2}.get(kind, 3 * fit.n_components + 4)
    rows = len(sample) if kind == "jackknife" else sample.total
    what = f"Resampling {sample.total:,.0f} rows"
    needed = 8 * (rows * width * cores() + sample.values.size)
    require_memory(needed, what, "Use jm.standard_errors, which is accurate with so many rows.")
    data, resolution = training.problem.data(), training.problem.needed_resolution
    if kind == "parametric":
        population = _population(fit, key, data, rounded)
        design, separate = population.design, training.problem.separate
        owned = d + (design.labels is not None and not separate)
        work = setup.workload(len(design.weights), owned, owns_values=True)
        shared = Part(None, design.weights, design.labels if separate else None, data.constants)
        static, total = (training.family.variant(shared=True), separate), design.weights.sum()
        return Resampler(_parametric, static, population, shared, total, work, resolution)
    shared = Part(*data)._replace(weights=None)
    if kind == "jackknife":
        whole_frequencies(training.problem.sample, "The jackknife")
        work = setup.workload(len(data.weights), 1, owns_values=False)
        return Resampler(
            _less_one,
            kind,
            (data.weights, _leaders(sample)),
            shared,
            sample.total - 1,
            work,
            resolution,
        )
    units = _units(fit, key, kind)
    stored = 1 + training.options.n_origins + len(units.row) // len(data.weights)
    work = setup.workload(len(data.weights), stored, owns_values=False)
    if kind == SURVEY:
        source = Clustered(units, data.weights)
        return Resampler(_rescaled_units, kind, source, shared, sample.total, work, resolution)
    return Resampler(_reweighted, kind, units, shared, sample.total, work, resolution)


def with_copies_merged(training: Training, pool: Pool) -> Pool:
    """Parametric resamples as their distinct rows and weights, if the sample had few such."""
    problem, count = training.problem, len(pool.totals)
    if not training.layout.discrete or pool.owned.values is None or pool.fields.labels is not None:
        return pool
    if training.layout.panel or 2 * problem.counted.count_distinct(pool.rows // 2 + 1) > pool.rows:
        return pool
    n = int(pool.totals[0])
    rows = np.asarray(pool.owned.values)[:count, :, :n].transpose(0, 2, 1)
    keys = Sample(rows.reshape(count * n, -1), problem.layout).hashes().reshape(count, n)
    order = keys.argsort(1)
    keys = np.take_along_axis(keys, order, 1)
    places = np.pad((keys[:, 1:] != keys[:, :-1]).cumsum(1), ((0, 0), (1, 0)))
    # So few sizes that the blocks of one job seldom need more than one program.
    size, each = max(32, 1 << int(places.max()).bit_length()), np.arange(count)[:, None]
    if size >= pool.rows:
        return pool
    kept = np.zeros((count, size), int)
    kept[each, places] = order
    weights = np.bincount((places + size * each).ravel(), minlength=count * size).reshape(
        count, size
    )
    owned = Part(np.ascontiguousarray(rows[each, kept].transpose(0, 2, 1)), weights.astype(float))
    return pool._replace(shared=pool.shared._replace(weights=None), owned=owned)
