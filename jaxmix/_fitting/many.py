"""Fit many data sets as one batch."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn, Unpack, cast, overload

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._arrays import pick
from .._display import Displayable, Section, data_frame
from .._engine.distributed.processes import agree, together
from .._errors import FitError, InputError
from .._input.arrays import Frame, TableLike
from .._input.named import by_name
from .._input.options import FitOptions, Start, checked_options
from .._input.per_row.labels import Labels
from .._input.problem import Problem, measure_units
from .._input.samples import PER_ROW, read_with_options
from .._input.tables import resolved
from .._progress import Progress, tracking
from .._records.mixture import Params
from .._records.options import ADAPTIVE
from .._result.estimate import model_of, training_of
from .._search.batch import Setup
from .._search.maxima import Ending
from .._search.run import n_starts, search_problems
from .fitted import Fit
from .pipeline import batch_key, concluded, in_batches, placed_for, posed
from .sparse import needs_prior, with_prior

if TYPE_CHECKING:
    from pandas import DataFrame


class _NoFit(FitError, AttributeError):
    """Also an AttributeError, so that copying and `hasattr` work on a failed fit."""


@dataclass(frozen=True)
class FailedFit:
    """Stands for a data set that could not be fitted. Asking it for results raises FitError."""

    reason: str
    status: str = "failed"
    converged: bool = False

    def __getattr__(self, name: str) -> NoReturn:
        raise _NoFit(f"This data set has no fit, and so no {name}. {self.__dict__.get('reason')}")


class Fits(Displayable, Sequence[Fit | FailedFit]):
    """The fits of many data sets. In the stacked arrays, those that failed are masked."""

    def __init__(self, fits: Sequence[Fit | FailedFit]) -> None:
        self._fits = tuple(fits)
        self.status = np.array([fit.status for fit in fits])
        self.failed = self.status == "failed"
        self.n_failed = int(self.failed.sum())
        self.converged = np.array([fit.converged for fit in fits])
        self.reasons = tuple(fit.reason if isinstance(fit, FailedFit) else None for fit in fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Fit | FailedFit]:
        return iter(self._fits)

    @overload
    def __getitem__(self, index: int) -> Fit | FailedFit: ...
    @overload
    def __getitem__(self, index: slice) -> "Fits": ...
    def __getitem__(self, index: int | slice) -> "Fit | FailedFit | Fits":
        return Fits(self._fits[index]) if isinstance(index, slice) else self._fits[index]

    def _stacked(self, name: str) -> np.ndarray | None:
        values = [np.asarray(getattr(fit, name)) for fit in self if isinstance(fit, Fit)]
        if not values:
            raise FitError(f"Every data set failed. The first: {self.reasons[0]}")
        if values[0].dtype == object:  # the family has no such parameter
            return None
        layouts = {model_of(fit).layout for fit in self if isinstance(fit, Fit)}
        places = {place for each in layouts if each.named for place in enumerate(each.columns)}
        moved = values[0].ndim > 1 and len(places) > len({column for _, column in places})
        if moved or len({value.shape for value in values}) > 1:
            raise InputError(f"The data sets differ in their columns, so {name} cannot be stacked.")
        if not self.n_failed:
            return np.stack(values)
        stacked = np.ma.masked_invalid(np.full((len(self), *values[0].shape), np.nan))
        stacked[~self.failed] = values
        return stacked

    proportions = property(lambda self: self._stacked("proportions"))
    means = property(lambda self: self._stacked("means"))
    covariances = property(lambda self: self._stacked("covariances"))
    coefficients = property(lambda self: self._stacked("coefficients"))
    slopes = property(lambda self: self._stacked("slopes"))
    log_likelihood = property(lambda self: self._stacked("log_likelihood"))
    objective = property(lambda self: self._stacked("objective"))
    bic = property(lambda self: self._stacked("bic"))
    n_iter = property(lambda self: self._stacked("n_iter"))

    @property
    def params(self) -> Params:
        return Params(self.proportions, self.means, self.covariances)

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each data set."""
        figures = ("n_rows", "log_likelihood", "objective", "bic", "n_iter")
        rows = [
            (fit.status, *(getattr(fit, name) for name in figures), " ".join(fit.warnings))
            if isinstance(fit, Fit)
            else (fit.status, *[None] * len(figures), fit.reason)
            for fit in self
        ]
        return data_frame(rows, ["status", *figures, "note"])

    def _sections(self) -> list[Section]:
        counts = list(zip(*np.unique(self.status, return_counts=True), strict=True))
        notes = [f"Data set {i}: {self.reasons[i]}" for i in np.flatnonzero(self.failed)[:5]]
        return [Section(f"Fits of {len(self):,} data sets", ["status", "count"], counts, notes)]


def _one_each(value: object, count: int, name: str) -> Sequence[object]:
    if isinstance(value, Params) and np.ndim(value.proportions) == 2:
        stacked = value._replace(
            **{k: np.asarray(v) for k, v in zip(value._fields, value, strict=True) if v is not None}
        )
        value = [pick(stacked, i) for i in range(min(map(len, jax.tree.leaves(stacked))))]
    if value is None or isinstance(value, str | Params):
        return [value] * count
    if not isinstance(value, Collection) or len(value) != count:
        raise InputError(f"{name} must have an entry for each of the {count} data sets.")
    return list(value)


def _with_columns_alike(tables: Sequence[TableLike]) -> list[TableLike]:
    """Tables that have the same names for their columns take the order of the first of them."""
    orders: dict[frozenset[Hashable], list[Hashable]] = {}

    def reordered(table: TableLike) -> TableLike:
        with suppress(InputError):  # which is that data set's failure, when it comes to be read
            table = by_name(table)
        if not isinstance(table, Frame | Mapping):
            return table
        keys = list(table.columns if isinstance(table, Frame) else table)
        if (order := orders.setdefault(frozenset(keys), keys)) == keys:
            return table
        columns = {key: table[cast(str, key)] for key in order}
        return cast(TableLike, table[cast(str, order)] if isinstance(table, Frame) else columns)

    return list(map(reordered, tables))


@together()
def fit_many(
    datasets: Iterable[TableLike],
    n_components: int,
    *,
    init: Start | Sequence[Start] = None,
    known_labels: Sequence[Labels | None] | None = None,
    sample_weight: Sequence[ArrayLike | None] | None = None,
    covariance: str = "full",
    starts: int | None = None,
    progress: Progress = None,
    **options: Unpack[FitOptions],
) -> Fits:
    """Fit each of many data sets, of equal or unequal length, as `fit` would.

    Args:
        datasets: A sequence of data sets, or an array (data sets, rows, columns).
        n_components: The number of components.
        init: A strategy or a `Params` for all, or a start for each data set.
        known_labels, sample_weight: An entry for each data set, or the name of a column of each.
        **options: Those of `fit`.

    A data set that cannot be fitted gets the status "failed" and a reason, and harms no other.
    Warnings are not raised: each fit has its own in `.warnings`.
    """
    if (
        isinstance(datasets, Frame | str | dict)
        or hasattr(datasets, "column_names")
        or not hasattr(datasets, "__iter__")
    ):
        raise InputError("datasets must be a sequence of data sets. For one data set, use jm.fit.")
    tables = _with_columns_alike(list(datasets))
    if not tables:
        raise InputError("datasets is empty. Give at least one data set.")
    family, kinds = resolved(options.get("family", "normal"))
    keywords = {
        "init": init,
        "covariance": covariance,
        "starts": starts,
        **options,
        "family": family,
    }
    # A bad option is the caller's fault, and not that of each data set.
    plain = {name: value for name, value in keywords.items() if name not in PER_ROW}
    checked = checked_options(n_components, **plain | {"family": kinds})
    given = {"init": init, "known_labels": known_labels, "sample_weight": sample_weight}
    each = [_one_each(value, len(tables), name) for name, value in given.items()]

    def pose(i: int) -> Problem:
        start, labels, weights = (entries[i] for entries in each)
        per_row = {"known_labels": labels, "sample_weight": weights}
        sample, own = read_with_options(tables[i], keywords | per_row, n_components)
        usual = set(sample.layout.families) == {checked.family}
        return posed(sample, checked if usual else checked_options(n_components, **own), start)

    fits = list(fit_problems(pose, len(tables), progress))
    chosen = options.get("prior") is None
    sparse = [
        i for i, fit in enumerate(fits) if chosen and isinstance(fit, Fit) and needs_prior(fit)
    ]

    def pose_again(k: int) -> Problem:
        problem = training_of(fits[sparse[k]]).problem
        return posed(problem.sample, with_prior(problem.options))

    again = fit_problems(pose_again, len(sparse), progress) if sparse else ()
    for i, fit in zip(sparse, again, strict=True):
        fits[i] = fit
    return Fits(fits)


def fit_problems(pose: Callable[[int], Problem], count: int, progress: Progress) -> Fits:
    """`pose(i)` checks data set i. Like ones are searched together."""
    results: dict[int, Fit | FailedFit] = {}
    problems: dict[int, Problem] = {}
    alike: dict[Hashable, dict[int, Problem]] = defaultdict(dict)
    for i in range(count):
        try:
            problems[i] = problem = pose(i)
        except InputError as error:
            results[i] = FailedFit(str(error))
        else:
            key = batch_key(problem), problem.family, problem.options, n_starts(problem)
            alike[key][i] = problem

    def job(batch: list[int]) -> list[Ending]:
        first = problems[batch[0]]
        setup = Setup(
            first.options, first.layout, searches=count * (first.options.init == ADAPTIVE)
        )
        return search_problems(
            [problems[i] for i in batch], stacked=True, setup=setup, persists=True
        )

    agree("fit_many", [(i, problem.identity) for i, problem in problems.items()])
    measure_units(problems.values())
    with placed_for(problems.values()), tracking(progress, count, "data sets") as advance:
        endings = in_batches(alike.values(), job, advance)
    for i, ending in endings.items():
        fit = concluded(problems[i], ending)
        results[i] = fit if isinstance(fit, Fit) else FailedFit(str(fit))
    return Fits([results[i] for i in range(count)])
