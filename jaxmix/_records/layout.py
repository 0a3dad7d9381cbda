"""What a unit holds, and where.

A unit is what is independent of the others. Weights, resampling and the criteria all count units.
Most often it is one row of a table. In three-way data and in designed experiments it has several
rows, one for each environment or block, which lie side by side and share a component. A panel's
subjects are units too, but differ in length, so their rows stay apart: see `panel.py`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from .._arrays import Places
from .kinds import NORMAL, Kind
from .panel import Panel

FEW_LEVELS, MOST_LEVELS_A_ROW = 10, 0.7


def names_its_rows(levels: int, values: float) -> bool:
    """Whether a column of categories is an identifier."""
    return levels > max(FEW_LEVELS, MOST_LEVELS_A_ROW * values)


class Missingness(NamedTuple):
    """How incomplete some columns are.

    Both counts are rounded up, so that samples share programs.
    """

    most: int = 0  # missing cells in one row
    patterns: int = 0  # of missing cells; zero if there are too many to be worth a table


COMPLETE, INCOMPLETE = Missingness(), Missingness(1)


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
    """A unit holds p columns in each of its e rows, which `environments` names if it has several.

    A level is held as its number. After the cells come a value for each of the `denominators`, the
    subject and the wave of a `panel`, the terms of the `predictors`, and those of the `covariates`.
    """

    columns: tuple[str, ...]
    named: bool
    environments: tuple[str, ...] = ()
    means: str = "free"
    long_keys: tuple[str, ...] = ()  # the element and environment columns of a long table
    kinds: tuple[Kind, ...] = ()  # of each column; by default, normal
    levels: tuple[tuple[Hashable, ...], ...] = ()  # of each column, if any is categorical
    denominators: tuple[Denominator, ...] = ()
    missing: tuple[Missingness, ...] = ()  # for each of the `groups`, if any cell is missing
    predictors: tuple[Regressor, ...] = ()  # of the columns, within a component
    covariates: tuple[Regressor, ...] = ()  # of membership
    associations: tuple[tuple[int, int], ...] = ()  # pairs of items that depend on each other
    panel: Panel | None = None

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
    def n_cells(self) -> int:
        """The number of modelled values in a unit."""
        return self.e * self.p

    def cells(self, values: Annotated[np.ndarray, "n d"]) -> Annotated[np.ndarray, "n cells"]:
        """The modelled values of some units, without their denominators and regressors."""
        return values[:, : self.n_cells]

    def rows(self, values: Annotated[np.ndarray, "n d"]) -> Annotated[np.ndarray, "rows p"]:
        """The same, with the rows of each unit beneath one another."""
        return self.cells(values).reshape(-1, self.p)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (self.e, self.p) if self.structured else (self.p,)

    @property
    def titles(self) -> list[str]:
        """The columns as messages name them."""
        return [repr(name) if self.named else str(j) for j, name in enumerate(self.columns)]

    @property
    def cell_names(self) -> list[str]:
        """A name for each of a unit's cells."""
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
    def any_missing(self) -> Missingness:
        """Whether any cell is missing, which is all that independent columns need to know."""
        return INCOMPLETE if any(each.most for each in self.missing) else COMPLETE

    @property
    def groups(self) -> list[list[int]]:
        """The columns of each family. Items that associations link are a group of their own."""
        linked: list[set[int]] = []
        for pair in map(set, self.associations):
            linked = [
                *(own for own in linked if not own & pair),
                pair.union(*(own for own in linked if own & pair)),
            ]
        names, rest = self.families, sorted(set(range(self.p)).difference(*linked))
        alike = ([j for j in rest if names[j] == name] for name in sorted(set(names)))
        return [*filter(None, alike), *sorted(map(sorted, linked))]

    @property
    def regressors(self) -> tuple[Regressor, ...]:
        return self.predictors + self.covariates

    @property
    def n_terms(self) -> int:
        """How many of a row's last values are those of regressors."""
        return sum(len(each.typical) for each in self.regressors)

    @property
    def panel_places(self) -> range:
        """Where a row holds its subject and its wave, if it has them."""
        first = self.n_cells + len(self.denominators)
        return range(first, first + 2 * bool(self.panel))

    @property
    def is_chain(self) -> bool:
        """Whether subjects move between the components."""
        return bool(self.panel and self.panel.transitions)

    def term_places(self, what: str = "regressors") -> range:
        """Where a unit holds the terms of its "predictors", of its "covariates", or of both."""
        first = self.panel_places.stop
        first += len(terms_of(self.predictors)) - 1 if what == "covariates" else 0
        return range(first, first + len(terms_of(getattr(self, what))) - 1)

    @property
    def has_design(self) -> bool:
        """Whether rows differ in anything that a draw must be given."""
        return bool(self.has_nan or self.denominators or self.regressors or self.panel)

    @property
    def has_nan(self) -> bool:
        """Whether a unit may lack a cell, or one of its rows."""
        return bool(self.missing) or self.structured

    def typical_rows(self, n: int) -> Annotated[np.ndarray, "n d"]:
        """The design of new rows: complete, typical, and with their covariates unknown."""
        row = [0.0] * self.n_cells + [each.typical for each in self.denominators]
        row += [0.0 for _ in self.panel_places]
        row += [mean for each in self.predictors for mean in each.typical]
        row += [np.nan for each in self.covariates for _ in each.typical]
        rows = np.broadcast_to(row, (n, len(row)))
        if self.panel:  # each row is a subject
            return rows + np.outer(1 + np.arange(n), np.arange(len(row)) == self.panel_places[0])
        return rows

    def places(self, columns: Sequence[int], predictors: bool = False) -> Places:
        """Where a unit holds some columns, their denominators and, if asked, the predictors."""
        terms = self.term_places("predictors")
        if len(columns) == self.p and not self.panel:
            return range(terms.stop if predictors else terms.start)
        sizes = (self.p + k for k, each in enumerate(self.denominators) if each.column in columns)
        return *columns, *sizes, *(terms if predictors else ())

    def part(self, columns: Sequence[int], predictors: bool = False) -> "Layout":
        """The layout of what those places hold. The columns are in increasing order."""
        kept = self.predictors if predictors else ()
        if len(columns) == self.p:
            whole = not (self.covariates or self.panel) and kept == self.predictors
            return self if whole else replace(self, predictors=kept, covariates=(), panel=None)
        group = [columns[0] in own for own in self.groups].index(True)
        denominators = (each for each in self.denominators if each.column in columns)
        return Layout(
            tuple(self.columns[j] for j in columns),
            True,  # so that messages do not number the columns afresh
            kinds=tuple(self.kinds[j] for j in columns),
            levels=tuple(self.levels[j] for j in columns) if self.levels else (),
            denominators=tuple(
                each._replace(column=columns.index(each.column)) for each in denominators
            ),
            missing=self.missing[group : group + 1],
            predictors=kept,
            associations=tuple(
                (columns.index(j), columns.index(k)) for j, k in self.associations if j in columns
            ),
        )


NO_COLUMNS = Layout((), False)


def by_coordinate(entries: np.ndarray, width: int) -> np.ndarray:
    """Repeat the columns' entries, which lie on the last axis, for each of a unit's rows."""
    return np.tile(entries, width // entries.shape[-1])
