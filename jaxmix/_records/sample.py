"""A checked data set, in the user's units."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from jax.sharding import NamedSharding

from .._arrays import at_places, pick, row_chunks
from .layout import Layout
from .panel import Grouping, in_sequence, rounded_up


class Shard(NamedTuple):
    """Where one process's rows lie in a `jax.Array` that no process holds whole."""

    n_rows: int  # of the whole
    spans: tuple[tuple[int, int], ...]  # of this process, in order
    sharding: NamedSharding  # of the first axis

    def places(self, own: np.ndarray) -> np.ndarray:
        """The numbers in the whole of some of this process's rows."""
        starts, stops = np.transpose(self.spans)
        ends = np.cumsum(stops - starts)
        return own + (stops - ends)[np.searchsorted(ends, own, "right")]


class Container(NamedTuple):
    """What the rows came in, so that they can go back in the same."""

    kind: str = "array"  # or "vector", "dict", "series", "pandas" or "polars"
    row_names: Sequence[Hashable] | None = None  # pandas's index


class SurveyUnits(NamedTuple):
    """A survey's primary units.

    They are numbered by stratum, and stay even if they have no weight.
    """

    of_row: Annotated[np.ndarray, "n"]
    strata: Annotated[np.ndarray, "units"]

    @property
    def sizes(self) -> Annotated[np.ndarray, "strata"]:
        return np.bincount(self.strata)

    def totals(self, values: Annotated[np.ndarray, "n q"]) -> Annotated[np.ndarray, "units q"]:
        sums = np.zeros((len(self.strata), values.shape[1]))
        np.add.at(sums, self.of_row, values)
        return sums

    def deviations(self, totals: Annotated[np.ndarray, "units q"]) -> np.ndarray:
        """A matrix C such that C'C is the design's covariance of the sum of these totals."""
        sizes = self.sizes[:, None]
        means = np.add.reduceat(totals, np.cumsum(sizes) - self.sizes) / sizes
        return (totals - means[self.strata]) * np.sqrt(sizes / (sizes - 1))[self.strata]


NO_CONTAINER = Container()


@lru_cache(8)
def _odd_numbers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1 << 63, size=count, dtype="u8") | 1


@dataclass(frozen=True, eq=False)
class Sample:
    values: Annotated[np.ndarray, "n d"]  # NaN where a cell is missing or absent
    layout: Layout
    weights: Annotated[np.ndarray, "n"] | None = None
    labels: Annotated[np.ndarray, "n"] | None = None
    classes: tuple[Hashable, ...] = ()
    elements: tuple[str, ...] = ()  # row names, from a long table
    rounding: float = float(np.finfo(float).eps)
    shard: Shard | None = None  # if so, the values are only this process's
    container: Container = NO_CONTAINER
    survey: SurveyUnits | None = None  # if so, the weights are no frequencies
    subjects: tuple[Hashable, ...] = ()  # the names of a panel's, in the order of their numbers
    # The columns of the weights, known labels and survey design, by `samples.role_names`.
    roles: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def n_rows(self) -> int:
        return self.shard.n_rows if self.shard else len(self)

    @property
    def row_names(self) -> Sequence[Hashable] | None:
        """What an indexed input is matched to: a long table's elements, or a pandas index."""
        return self.elements or self.container.row_names

    @property
    def identity(self) -> tuple[object, ...]:
        """Everything that bears on the numbers of a fit."""
        layout = self.layout
        shape: tuple[object, ...] = layout.row_shape, layout.means, layout.families
        shape += layout.associations
        if layout.panel:
            shape += layout.panel[2:]
        if layout.regressors:
            shape += (len(layout.predictors), layout.n_terms)
        return self.values, self.weights, self.labels, shape, self.rounding, self.survey

    @cached_property
    def total(self) -> float:
        total = float(self.n_rows if self.weights is None else self.weights.sum())
        return round(total, 6) if self.survey else total

    @cached_property
    def counted_rows(self) -> np.ndarray:
        """The numbers of the rows that have any weight, in the order in which they are fitted."""
        rows = np.flatnonzero(self.row_weights)
        if not self.layout.panel:
            return rows
        return rows[in_sequence(at_places(self.values, self.layout.panel_places, 1)[rows])]

    @cached_property
    def grouping(self) -> Grouping:
        """The rows of each of a panel's subjects."""
        return Grouping.of(self.values[:, self.layout.panel_places[0]])

    @cached_property
    def unit_weights(self) -> Annotated[np.ndarray, "n"]:
        """Weights that count each unit once: a subject has its own on its first counted row."""
        if not self.layout.panel:
            return self.row_weights
        rows, weights = self.counted_rows, np.zeros(len(self))
        firsts = rows[np.diff(self.grouping.number[rows], prepend=-1) != 0]
        weights[firsts] = self.row_weights[firsts]
        return weights

    @property
    def member_weights(self) -> Annotated[np.ndarray, "n"]:
        """Weights that count what belongs to one component: a unit, or in a chain a row."""
        return self.row_weights if self.layout.is_chain else self.unit_weights

    @cached_property
    def n_units(self) -> float:
        """The weighted number of rows, or of a panel's subjects."""
        return round(float(self.unit_weights.sum()), 6) if self.layout.panel else self.total

    @cached_property
    def design_df(self) -> int | None:
        """A survey's units less its strata. As in R, only those that have any weight count."""
        if not self.survey:
            return None
        units = np.unique(self.survey.of_row[self.row_weights > 0])
        return max(len(units) - len(np.unique(self.survey.strata[units])), 1)

    @cached_property
    def total_rows(self) -> float:
        """The weighted number of rows. It exceeds `total` if a unit has several."""
        if not self.layout.structured:
            return self.total
        return float(self.present.sum(1) @ self.row_weights)

    @property
    def row_weights(self) -> np.ndarray:
        return np.broadcast_to(1.0, len(self)) if self.weights is None else self.weights

    @property
    def present(self) -> np.ndarray:
        """Which of each unit's rows are present, (n, e)."""
        return ~np.isnan(self.values[:, :: self.layout.p])

    @cached_property
    def observed(self) -> Annotated[np.ndarray, "p"]:
        """The weighted number of values in each column. Of sharded rows, only this process's."""
        p = self.layout.p
        if not self.layout.missing:
            return np.full(p, self.total_rows)
        chunks = row_chunks(*self.values.shape)
        return np.sum([self.row_weights[c] @ ~np.isnan(self.values[c, :p]) for c in chunks], 0)

    @cached_property
    def missing_by_row(self) -> Annotated[np.ndarray, "n"]:
        if not self.layout.missing:
            return np.broadcast_to(0, len(self))
        chunks = row_chunks(*self.values.shape)
        cells = self.values[:, : self.layout.p]
        return np.concatenate([np.isnan(cells[c]).sum(1, np.int32) for c in chunks])

    @property
    def left_out(self) -> np.ndarray:
        """The rows that lack a covariate or a predictor, and so have no weight."""
        terms = self.values[:, self.values.shape[1] - self.layout.n_terms :]
        return np.flatnonzero(np.isnan(terms).any(1))

    @cached_property
    def all_classified(self) -> bool:
        return self.labels is not None and bool((self.labels[self.row_weights > 0] >= 0).all())

    def count_distinct(self, enough: int) -> int:
        """The number of distinct rows, or `enough` once that many are seen."""
        seen = set(map(bytes, np.ascontiguousarray(self.values[: max(64, 2 * enough)] + 0.0)))
        for rows in row_chunks(*self.values.shape):
            if len(seen) >= enough:
                break
            block = np.ascontiguousarray(self.values[rows] + 0.0)
            seen.update(map(bytes, np.unique(block.view(f"V{block.strides[0]}"))))
        return min(len(seen), enough)

    def take(self, rows: np.ndarray) -> "Sample":
        values, weights, labels = pick((self.values, self.weights, self.labels), rows)
        survey = self.survey and self.survey._replace(of_row=self.survey.of_row[rows])
        taken = replace(self, values=values, weights=weights, labels=labels, survey=survey)
        return replace(taken, elements=(), shard=None)

    def part(self, columns: Sequence[int], predictors: bool = False) -> "Sample":
        """Some columns of one family, with their denominators and, if asked, the predictors."""
        values = at_places(self.values, self.layout.places(columns, predictors), axis=1)
        layout = self.layout.part(columns, predictors)
        return replace(self, values=np.ascontiguousarray(values), layout=layout)

    def hashes(self) -> np.ndarray:
        """A number for each row, which its copies share. It sorts far quicker than a wide row."""
        odd = _odd_numbers(self.values.shape[1])

        def hashed(values: np.ndarray) -> np.ndarray:
            bits = (values + 0.0).view("u8")
            bits = (bits ^ (bits >> 32)) * odd
            return (bits ^ (bits >> 29)) @ odd

        return np.concatenate([hashed(self.values[c]) for c in row_chunks(*self.values.shape)])

    @property
    def counted(self) -> "Sample":
        """The rows that have any weight: a zero weight is an absent row."""
        if not self.layout.panel and (self.weights is None or self.weights.all()):
            return self
        return self.take(self.counted_rows)

    def drawn(self, units: np.ndarray) -> "Sample":
        """A new, unweighted sample, which has a copy of the unit that begins at each given row.

        A panel's rows must be in sequence, as the `counted` ones are.
        """
        if not (panel := self.layout.panel):
            return replace(self.take(units), weights=None, survey=None)
        lengths = np.bincount(self.grouping.number)[self.grouping.number[units]]
        rows = (units - lengths.cumsum() + lengths).repeat(lengths) + np.arange(lengths.sum())
        new = self.take(rows)
        new.values[:, self.layout.panel_places[0]] = 1 + np.arange(len(units)).repeat(lengths)
        layout = replace(
            self.layout, panel=panel._replace(most_subjects=rounded_up(len(units) + 1))
        )
        names = tuple(range(len(units)))
        return replace(new, layout=layout, weights=None, survey=None, subjects=names)
