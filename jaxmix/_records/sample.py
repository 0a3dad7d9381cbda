"""A checked data set, in the user's units."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from jax.sharding import NamedSharding

from .._arrays import pick, row_chunks
from .kinds import NORMAL, Kind

FEW_LEVELS, MOST_LEVELS_A_ROW = 10, 0.7


def names_its_rows(levels: int, values: float) -> bool:
    """Whether a column of categories is an identifier."""
    return levels > max(FEW_LEVELS, MOST_LEVELS_A_ROW * values)


class Gaps(NamedTuple):
    """How incomplete some columns are. Both are rounded up, so that samples share programs."""

    most: int = 0  # missing cells in one row
    patterns: int = 0  # of missing cells; zero if there are too many to be worth a table


COMPLETE, INCOMPLETE = Gaps(), Gaps(1)


class Denominator(NamedTuple):
    """What a column's counts are out of. It is recorded with each row, and is not modelled."""

    column: int
    name: str  # of the frame's column that held it, if one did
    typical: float
    constant: bool  # whether it was given as one number


class Regressor(NamedTuple):
    """A covariate or a predictor. It is recorded with each row, and is not modelled."""

    name: str
    named: bool  # whether the caller gave that name
    levels: tuple[Hashable, ...]  # of a category; the first is the reference
    typical: tuple[float, ...]  # the mean of each of its terms

    @property
    def terms(self) -> list[str]:
        """A number is one term. A category has an indicator for each level but the reference."""
        return [f"{self.name} = {level}" for level in self.levels[1:]] or [self.name]


def terms_of(regressors: Sequence[Regressor]) -> list[str]:
    """What each coefficient multiplies."""
    return ["intercept", *(term for each in regressors for term in each.terms)]


@dataclass(frozen=True)
class Layout:
    """What a row holds: p attributes, in each of some environments if the data are structured.

    A level is held as its number. After the cells come a value for each of the `denominators`, the
    terms of the `predictors`, and those of the `covariates`.
    """

    columns: tuple[str, ...]
    named: bool
    environments: tuple[str, ...] = ()
    means: str = "free"
    long_keys: tuple[str, ...] = ()  # the element and environment columns of a long table
    kinds: tuple[Kind, ...] = ()  # of each column; by default, normal
    levels: tuple[tuple[Hashable, ...], ...] = ()  # of each column, if any is categorical
    denominators: tuple[Denominator, ...] = ()
    gaps: tuple[Gaps, ...] = ()  # for each of the `groups`, if any cell is missing
    predictors: tuple[Regressor, ...] = ()  # of the columns, within a component
    covariates: tuple[Regressor, ...] = ()  # of membership

    def __post_init__(self) -> None:
        object.__setattr__(self, "kinds", self.kinds or (NORMAL,) * self.p)

    @classmethod
    def of(cls, columns: tuple[str, ...] | None, p: int) -> "Layout":
        return cls(columns or tuple(f"x{j}" for j in range(p)), columns is not None)

    @property
    def p(self) -> int:
        return len(self.columns)

    @property
    def e(self) -> int:
        return len(self.environments) or 1

    @property
    def structured(self) -> bool:
        return bool(self.environments)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (self.e, self.p) if self.structured else (self.p,)

    @property
    def titles(self) -> list[str]:
        """The columns as messages name them."""
        return [repr(name) if self.named else str(j) for j, name in enumerate(self.columns)]

    @property
    def cell_names(self) -> list[str]:
        """A name for each of a row's e * p values."""
        if not self.structured:
            return list(self.columns)
        return [f"{column} in {place}" for place in self.environments for column in self.columns]

    @property
    def categorical(self) -> dict[int, tuple[Hashable, ...]]:
        return {j: levels for j, levels in enumerate(self.levels) if levels}

    @cached_property
    def families(self) -> tuple[str, ...]:
        return tuple(kind.name for kind in self.kinds)

    @property
    def mixed(self) -> bool:
        return len(set(self.families)) > 1

    @cached_property
    def continuous(self) -> Annotated[np.ndarray, "p"]:
        return np.array([not kind.discrete for kind in self.kinds])

    @property
    def discrete(self) -> bool:
        return not self.continuous.any()

    @property
    def correlated(self) -> list[int]:
        """The columns that the covariances are of."""
        return [j for j, kind in enumerate(self.kinds) if kind.correlated]

    @cached_property
    def parameters(self) -> dict[str, list[int]]:
        """For each parameter of a density, the columns that have it."""
        names = dict.fromkeys(name for kind in self.kinds for name in kind.parameters)
        return {k: [j for j in range(self.p) if k in self.kinds[j].parameters] for k in names}

    @property
    def any_gaps(self) -> Gaps:
        """All that independent columns need to know of them."""
        return INCOMPLETE if any(each.most for each in self.gaps) else COMPLETE

    @property
    def groups(self) -> list[list[int]]:
        """The columns of each family."""
        names = self.families
        return [[j for j in range(self.p) if names[j] == name] for name in sorted(set(names))]

    @property
    def regressors(self) -> tuple[Regressor, ...]:
        return self.predictors + self.covariates

    @property
    def n_terms(self) -> int:
        """How many of a row's last values are those of regressors."""
        return sum(len(each.typical) for each in self.regressors)

    @property
    def has_design(self) -> bool:
        """Whether rows differ in anything that a draw must be given."""
        return bool(self.structured or self.gaps or self.denominators or self.regressors)

    def typical_rows(self, n: int) -> Annotated[np.ndarray, "n d"]:
        """The design of new rows: complete, typical, and with their covariates unknown."""
        row = [0.0] * (self.e * self.p) + [each.typical for each in self.denominators]
        row += [mean for each in self.predictors for mean in each.typical]
        row += [np.nan for each in self.covariates for _ in each.typical]
        return np.broadcast_to(row, (n, len(row)))

    def places(self, columns: Sequence[int]) -> list[int]:
        """Where a row holds some columns, and then their denominators."""
        sizes = (self.p + k for k, each in enumerate(self.denominators) if each.column in columns)
        return [*columns, *sizes]

    def part(self, columns: Sequence[int]) -> "Layout":
        """That of some columns of one family, in increasing order."""
        mine = [columns[0] in group for group in self.groups].index(True)
        denominators = (each for each in self.denominators if each.column in columns)
        return Layout(
            tuple(self.columns[j] for j in columns),
            True,  # so that messages do not number the columns afresh
            kinds=tuple(self.kinds[j] for j in columns),
            levels=tuple(self.levels[j] for j in columns) if self.levels else (),
            denominators=tuple(
                each._replace(column=columns.index(each.column)) for each in denominators
            ),
            gaps=self.gaps[mine : mine + 1],
        )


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
    """Units are numbered by stratum, and stay even if none of their rows has any weight."""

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
        """All that bears on the numbers of a fit."""
        layout = self.layout
        shape: tuple[object, ...] = layout.row_shape, layout.means, layout.families
        shape += (len(layout.predictors), layout.n_terms) * bool(layout.regressors)
        return self.values, self.weights, self.labels, shape, self.rounding, self.survey

    @cached_property
    def total(self) -> float:
        total = float(self.n_rows if self.weights is None else self.weights.sum())
        return round(total, 6) if self.survey else total

    @cached_property
    def design_df(self) -> int | None:
        """A survey's units less its strata. As in R, only those that have any weight count."""
        if not self.survey:
            return None
        units = np.unique(self.survey.of_row[self.row_weights > 0])
        return max(len(units) - len(np.unique(self.survey.strata[units])), 1)

    @cached_property
    def n_cells(self) -> float:
        """The weighted number of attribute vectors."""
        if not self.layout.structured:
            return self.total
        return float(self.present.sum(1) @ self.row_weights)

    @property
    def row_weights(self) -> np.ndarray:
        return np.broadcast_to(1.0, len(self)) if self.weights is None else self.weights

    @property
    def present(self) -> np.ndarray:
        """Which cells hold values, (n, e)."""
        return ~np.isnan(self.values[:, :: self.layout.p])

    @cached_property
    def observed(self) -> Annotated[np.ndarray, "p"]:
        """The weighted number of values in each column. Of sharded rows, only this process's."""
        p = self.layout.p
        if not self.layout.gaps:
            return np.full(p, self.n_cells)
        chunks = row_chunks(*self.values.shape)
        return np.sum([self.row_weights[c] @ ~np.isnan(self.values[c, :p]) for c in chunks], 0)

    @cached_property
    def missing_by_row(self) -> Annotated[np.ndarray, "n"]:
        if not self.layout.gaps:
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

    def part(self, columns: Sequence[int]) -> "Sample":
        values = self.values[:, self.layout.places(columns)]
        return replace(self, values=np.ascontiguousarray(values), layout=self.layout.part(columns))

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
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))
