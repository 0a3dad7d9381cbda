"""The one record that input hands on."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from .._arrays import row_chunks
from .._core.model.chart import Chart
from .._core.model.constraints import Masks
from .._core.model.family import resolution_of
from .._core.posteriors import Joints, likeliest, log_joints
from .._engine.distributed.processes import from_the_first
from .._engine.tiling import aligned_zeros, padded, padded_rows
from .._families import family_for
from .._records.measures import Measures, Scaling
from .._records.mixture import Constants, Data, Mixture
from .._records.options import ADAPTIVE, GIVEN, Options
from .._records.resolution import Resolution
from .._records.sample import Sample
from .shards import over_shards, rows_of, summary_of

# Copies of rows become weights if no more than this share of the rows is distinct.
WORTH_MERGING = 0.9


def _with_subjects_merged(counted: Sample) -> tuple[Sample, np.ndarray | None]:
    """As `counted_rows`, for subjects whose whole histories are alike."""
    (number, starts, _), anonymous = counted.grouping, counted.values.copy()
    # No row may be all zeros, since its hash would add nothing to its subject's.
    anonymous[:, counted.layout.panel_places[0]] = (
        1 if counted.labels is None else 2 + counted.labels
    )
    keys = replace(counted, values=anonymous).hashes()
    # The product ties a row's cells to its wave, which a sum over the rows would otherwise forget.
    keys = np.add.reduceat((keys ^ (keys >> 32)) * (keys | 1), starts)
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) > WORTH_MERGING * len(starts):
        return counted, None
    rows, weights = (
        np.flatnonzero(np.isin(number, first)),
        np.bincount(copies, counted.row_weights[starts]),
    )
    return replace(counted.take(rows), weights=weights[copies[number[rows]]]), rows


def counted_rows(sample: Sample, options: Options) -> tuple[Sample, np.ndarray | None]:
    """The rows that the fit works on; and if copies were merged, which row each first was."""
    counted = sample.counted
    # A partition, a draw of stochastic EM or a survey's units may part the copies of a row.
    apart = options.method == "sem" or options.init == GIVEN or sample.survey
    if apart or not sample.layout.discrete:
        return counted, None
    if sample.layout.panel:
        return _with_subjects_merged(counted)
    keys = counted.hashes() + (0 if counted.labels is None else counted.labels.astype("u8"))
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) > WORTH_MERGING * len(counted):
        return counted, None
    order, weights = first.argsort(), np.bincount(copies, counted.row_weights)
    return replace(counted.take(first[order]), weights=weights[order]), first[order]


class Problem:
    """A sample and the options of its fit, with the working units that suit them."""

    def __init__(self, sample: Sample, options: Options, measures: Measures | None = None) -> None:
        self.sample, self.options, self.layout = sample, options, sample.layout
        self.measures = measures or Measures(
            summary_of(sample) if sample.shard else counted_rows(sample, options)[0]
        )
        self.counted = sample if sample.shard else self.measures.sample
        self.family = family_for(options, sample.layout)
        self.separate = options.sampling == "separate" and sample.labels is not None
        # A start in the user's units, or a partition of the counted rows.
        self.given: Mixture | np.ndarray | None = None

    @cached_property
    def start(self) -> Mixture | np.ndarray | None:
        """The given start, in working units."""
        return self.to_working(self.given) if isinstance(self.given, Mixture) else self.given

    @property
    def identity(self) -> tuple[object, ...]:
        """All that decides the fit."""
        whole = self.measures.sample if self.sample.shard else self.sample
        return whole.identity, self.sample.n_rows, self.options, self.given

    @cached_property
    def scaling(self) -> Scaling:
        scaling = self.family.support.scaling(self.measures, self.options)
        for block in self.family.table.constrained:
            fixed, shared = cast(Masks, block.masks(self.options.n_components))
            # A constraint on an intercept is one on the line's height at the user's own zeros.
            if block.n_terms and (fixed[..., 0] | (shared[..., 0] & ~shared.all(-1))).any():
                terms = np.isin(np.arange(self.family.d), self.layout.term_places("predictors"))
                scaling = scaling._replace(centre=np.where(terms, 0, scaling.centre))
        return scaling

    @cached_property
    def origin(self) -> Scaling | None:
        """The scaling that takes any regressors back to their own zeros, and changes
        nothing else.
        """
        if not (k := self.layout.n_terms):
            return None
        centre, scale = self.scaling
        return Scaling(np.r_[0 * centre[:-k], centre[-k:] / scale[-k:]], np.ones(len(scale)))

    @cached_property
    def resolution(self) -> Resolution:
        """The resolution in working units. A ridge takes the place of the floor."""
        resolution = resolution_of(self.family, self.measures, self.scaling)
        ridge = self.options.ridge
        floor = resolution.floor if ridge is None else np.array(ridge) / self.scaling.scale**2
        return resolution._replace(floor=np.maximum(floor, 1e-280))

    @property
    def needed_resolution(self) -> Resolution | None:
        """The resolution, or None if only the plain likelihood is wanted, which saves
        measuring it.
        """
        options = self.options
        needed = options.ranked or options.floored or options.init == ADAPTIVE
        return self.resolution if needed else None

    @cached_property
    def constants(self) -> Constants:
        floor = self.resolution.floor if self.options.floored else None
        return self.family.constants(self.measures, self.options, self.scaling, floor)

    @cached_property
    def chart(self) -> Chart:
        unseen = self.separate and self.sample.all_classified
        free = self.options.proportions == "free" and not (unseen or self.layout.covariates)
        return Chart(self.family, self.options.n_origins, free)

    @cached_property
    def absent_levels(self) -> dict[int, int]:
        """For columns of categories, how many levels only weightless rows have."""
        columns = self.layout.categorical.items() if self.sample.weights is not None else ()
        values = self.counted.values
        return {j: len(np.setdiff1d(np.arange(len(own)), values[:, j])) for j, own in columns}

    @property
    def n_parameters(self) -> int:
        """The count for BIC. An absent level costs none, and an estimated volume of noise costs
        one.
        """
        idle = self.options.n_components * sum(self.absent_levels.values())
        return self.chart.size - idle + (self.options.noise is True)

    def data(self, sample: Sample | None = None) -> Data:
        """The counted rows, or some, in working units and padded with weightless copies."""
        sample = sample or self.counted
        n, d = sample.values.shape
        values, weights = aligned_zeros((d, padded_rows(n))), aligned_zeros((padded_rows(n),))
        centre, scale = self.scaling.centre, self.scaling.scale
        for rows in row_chunks(n, d):
            values[:, :n][:, rows] = ((sample.values[rows] - centre) / scale).T
        values[:, n:] = values[:, n - 1 : n]  # a density need not be finite at zero
        values[sample.layout.panel_places, n:] = 0
        weights[:n] = sample.row_weights
        labels = None if sample.labels is None else padded(sample.labels, -1)
        return Data(values, weights, labels, self.constants)

    def take(self, rows: np.ndarray) -> Sample:
        return rows_of(self.counted, rows)

    def to_working(self, mixture: Mixture) -> Mixture:
        return self.family.table.rescaled(mixture, self.scaling, back=False)

    def to_user(self, mixture: Mixture, differences: bool = False) -> Mixture:
        table, scaling = self.family.table, self.scaling
        if differences:
            return table.rescaled(mixture, scaling._replace(centre=0 * scaling.centre), back=True)
        return table.exact(table.rescaled(mixture, scaling, back=True))

    @cached_property
    def _log_scales(self) -> np.ndarray:
        return np.log(self.scaling.scale[: self.layout.p])

    @cached_property
    def _log_jacobian(self) -> float:
        observed = self.counted.observed
        observed = over_shards(observed, self.counted) if self.layout.missing else observed
        return math.fsum(observed * self._log_scales)

    def user_objective(self, per_row: np.ndarray) -> np.ndarray:
        return per_row * self.counted.total - self._log_jacobian

    def working_objective(self, objective: float) -> float:
        """The objective in working units, for each unit of weight."""
        return (objective + self._log_jacobian) / self.counted.total

    def joints(self, mixture: Mixture) -> Joints:
        """The log joint densities of all the rows, under a mixture in the user's units."""
        values, labels = self.sample.values, self.sample.labels
        return log_joints(self.family, mixture, values, labels=labels)

    def count_sizes(self, labels: np.ndarray) -> np.ndarray:
        """The weight in each cluster. Noise may be numbered -1, or after the clusters."""
        options = self.options
        sizes = np.bincount(
            labels % options.n_origins if options.noise else labels,
            self.sample.member_weights if self.layout.panel else self.sample.weights,
            options.n_origins,
        )
        sizes = over_shards(sizes[: options.n_components], self.sample)
        return sizes.astype(int) if np.array_equal(sizes, sizes.round()) else sizes

    def sizes_at(self, mixture: Mixture) -> np.ndarray:
        return self.count_sizes(likeliest(self.joints(mixture), len(self.sample)))


def measure_units(problems: Collection[Problem]) -> None:
    """Measure the working units here, since workers would only fight over the interpreter's lock.

    Every process takes the first's, so that all show one result to the last bit.
    """

    def measured(problem: Problem) -> dict[str, object]:
        names = "scaling", "_log_scales", *(["resolution"] if problem.needed_resolution else [])
        return {name: getattr(problem, name) for name in names}

    shared = from_the_first(lambda: list(map(measured, problems)))
    for problem, units in zip(problems, shared, strict=True):
        vars(problem).update(units)
