"""Populations to sample from, and the samples."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from itertools import product
from typing import Annotated, NamedTuple, cast

import numpy as np

from .._arrays import Tree
from .._core.model.family import Family
from .._core.sampling import draw_sample
from .._engine.tiling import require_memory
from .._errors import InputError
from .._families import family_for
from .._fitting.fitted import Fit
from .._input.new_rows import normal_population
from .._records.layout import Layout
from .._records.mixture import Mixture, Params
from .._records.options import Options
from .._records.sample import Sample
from .._result.estimate import model_of, training_of
from .._result.model import Training
from .._result.tables import as_array
from .._validation import fraction, non_negative, one_of, seed_value, whole


def two_groups(distance: float, proportion: float = 0.5, columns: int = 1) -> Params:
    """The canonical pair: identity covariances, and means at +-distance/2 on the first axis."""
    first, p = fraction("proportion", proportion), whole("columns", columns)
    means = np.zeros((2, p))
    means[:, 0] = non_negative("distance", distance) * np.array([0.5, -0.5])
    return Params(np.array([first, 1 - first]), means, np.tile(np.eye(p), (2, 1, 1)))


class Population(NamedTuple):
    options: Options
    layout: Layout
    mixture: Mixture
    rows: Sample | None = None  # whose gaps and denominators the samples are to have

    @classmethod
    def of(cls, source: Params | Fit) -> "Population":
        if not isinstance(source, Fit):
            family, mixture = normal_population(source, "params")
            layout = Layout(tuple(map(str, range(family.p))), False)
            return cls(Options(len(mixture.proportions)), layout, mixture)
        model = model_of(source)
        if model.layout.structured:
            raise InputError("Studies sample ordinary rows, and this model is of structured data.")
        patterned = isinstance(model, Training) and model.layout.has_design
        if model.layout.regressors and not patterned:
            raise InputError(
                "Studies draw covariates and predictors from the fit's own rows, and this one "
                "holds none. Fit it again."
            )
        rows = training_of(source).problem.counted if patterned else None
        return cls(model.options, model.layout, model.mixture, rows)

    @property
    def family(self) -> Family:
        return family_for(self.options, self.layout)


@dataclass(frozen=True, eq=False)
class Design:
    """One cell of a study: n rows from `params`. `labels` become columns of the study's table.

    `params` is a normal mixture's, or a `Fit` of any family. The rows then have the gaps, exposures
    and trials of its own, and each trial fits its model.
    """

    params: Params
    n: int
    _: KW_ONLY
    sampling: str = "mixture"
    labels: dict[str, object] = field(default_factory=dict)
    _model: Population | None = field(default=None, repr=False)  # that of a Fit

    def __post_init__(self) -> None:
        population = (
            Population.of(self.params) if isinstance(self.params, Fit) else self._population
        )
        if isinstance(self.params, Fit):
            object.__setattr__(self, "_model", population)
        object.__setattr__(self, "params", population.family.table.to_params(population.mixture))
        object.__setattr__(self, "n", whole("n", self.n))
        one_of("sampling", self.sampling, ("mixture", "separate"))

    @property
    def _population(self) -> Population:
        return self._model or Population.of(self.params)


def _choices(value: Tree | Iterable[Tree]) -> list[Tree]:
    return (
        list(value)
        if isinstance(value, Iterable) and not isinstance(value, str)
        else [cast(Tree, value)]
    )


def grid(
    *,
    distance: float | Iterable[float],
    n: int | Iterable[int],
    proportion: float | Iterable[float] = 0.5,
    columns: int | Iterable[int] = 2,
    sampling: str | Iterable[str] = "mixture",
) -> list[Design]:
    """A canonical two-group design for each combination. Each argument is a value or a list."""
    designs = []
    for scheme, p, size, delta, first in product(
        [sampling] if isinstance(sampling, str) else sampling,
        _choices(columns),
        _choices(n),
        _choices(distance),
        _choices(proportion),
    ):
        params = two_groups(delta, first, p)
        labels: dict[str, object] = {
            "columns": int(p),
            "distance": float(delta),
            "proportion": float(first),
        }
        designs.append(Design(params, size, sampling=scheme, labels=labels))
    return designs


class Simulated(NamedTuple):
    data: Annotated[np.ndarray, "trials n p"]
    labels: Annotated[np.ndarray, "trials n"]


def _fixed_origins(proportions: np.ndarray, n: int) -> np.ndarray:
    counts = np.diff(np.floor(np.cumsum(proportions) * n + 0.5), prepend=0).astype(int)
    return np.repeat(np.arange(len(counts)), counts)


def drawn(design: Design, trials: int, seed: int) -> Simulated:
    """Draw the trials' rows, with levels as their numbers and any denominators after the cells."""
    (_, _, mixture, rows), family, n = design._population, design._population.family, design.n
    require_memory(
        8.0 * trials * n * (family.d + 1), f"{trials:,} trials of {n:,} rows", "Use fewer."
    )
    fixed = _fixed_origins(mixture.proportions, n) if design.sampling == "separate" else None
    result = Simulated(np.empty((trials, n, family.d)), np.empty((trials, n), int))
    for trial in range(trials):
        generator = np.random.default_rng([seed_value(seed), trial])
        # Shuffled, because every trial's random starts look at the same positions.
        origins = None if fixed is None else generator.permutation(fixed)
        like = None
        if rows is not None:
            like = generator.choice(rows.values, n, p=rows.row_weights / rows.row_weights.sum())
        found = draw_sample(family, mixture, n, generator, origins, like)
        result.data[trial], result.labels[trial] = found
    return result


def simulate(
    params: Params | Fit, n: int, trials: int = 1, *, sampling: str = "mixture", seed: int = 0
) -> Simulated:
    """Data sets from a mixture, with the true component of each row.

    Under "separate" sampling, component i gives n * proportions[i] rows, rounded, in every trial.
    Trial t is the same however many trials are asked for. The terms of any predictors and
    covariates follow the columns.
    """
    design = Design(cast(Params, params), n, sampling=sampling)
    data, labels = drawn(design, whole("trials", trials), seed)
    if design._model is None:
        return Simulated(data, labels)
    layout = design._model.layout
    tables = [
        np.c_[as_array(layout, rows), rows[:, rows.shape[1] - layout.n_terms :]] for rows in data
    ]
    return Simulated(np.stack(tables), labels)
