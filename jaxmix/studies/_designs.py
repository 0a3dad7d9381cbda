"""Populations to sample from, and the samples."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from itertools import product
from typing import Annotated, NamedTuple, cast

import numpy as np

from .._arrays import Tree
from .._core.model.family import Family
from .._core.sampling import draw_sample
from .._engine.tiling import require_memory
from .._errors import InputError
from .._families import family_for, for_columns
from .._families.density.distribution import row_length
from .._fitting.fitted import Fit
from .._input.new_rows import checked_mixture, normal_population
from .._input.options import checked_options
from .._input.tables import FamilyChoice, resolved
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


def _layout_for(params: Params, family: FamilyChoice) -> Layout:
    """The columns that some parameters of a family describe."""
    chosen, (kind, *_) = resolved(family)
    probabilities, named = (getattr(params, name, {}) for name in ("probabilities", "parameters"))
    arrays = [each for each in (params.means, *named.values()) if each is not None]
    p = len(probabilities) or max(
        (np.shape(each)[-1] for each in arrays if np.ndim(each) > 1), default=1
    )
    if kind.row:
        p = row_length(kind, {name: np.asarray(each)[0] for name, each in named.items()}) or p
    if chosen is not kind or kind.out_of in ("trials", "total"):
        raise InputError(
            "A mixed table, or counts out of trials, need a design. Give a Fit of such rows as "
            "the family."
        )
    levels = tuple(tuple(range(np.shape(each)[-1])) for each in probabilities.values())
    layout = Layout.of(tuple(map(str, probabilities)) or None, p)
    return replace(layout, kinds=for_columns((kind,) * p), levels=levels)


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
        if (model.layout.regressors or model.layout.panel) and not patterned:
            raise InputError(
                "Studies draw covariates, predictors and waves from the fit's own rows, and this "
                "one holds none. Fit it again."
            )
        rows = training_of(source).problem.counted if patterned else None
        return cls(model.options, model.layout, model.mixture, rows)

    @classmethod
    def chosen(cls, params: Params, family: "FamilyChoice | Fit") -> "Population":
        """A population with chosen parameters, of a family or of all that a fit's model has."""
        if not isinstance(params, Params):
            raise InputError(
                f"With a family, params must be a jm.Params, not {type(params).__name__}."
            )
        g = np.size(params.proportions)
        if isinstance(family, Fit):
            base = cls.of(family)
            base = base._replace(options=replace(base.options, n_components=g))
        else:
            layout = _layout_for(params, family)
            base = cls(checked_options(g, family=layout.kinds), layout, cast(Mixture, None))
        membership = base.family.membership
        mixture = checked_mixture(base.family, params, "params", g, membership.noise)
        if membership.noise:
            groups = membership.with_noise(
                membership.clusters(mixture.components), base.mixture.components
            )
            mixture = Mixture(membership.start(mixture.proportions)[0], groups, mixture.membership)
        return base._replace(mixture=mixture)

    def with_subjects(self, n: int) -> "Population":
        """A panel's design for n subjects, which are spread evenly over its own."""
        rows = cast(Sample, self.rows)
        passed = np.cumsum(rows.unit_weights)
        rows = rows.drawn(np.searchsorted(passed, (np.arange(n) + 0.5) * passed[-1] / n))
        return self._replace(layout=rows.layout, rows=rows)

    @property
    def family(self) -> Family:
        return family_for(self.options, self.layout)


@dataclass(frozen=True, eq=False)
class Design:
    """One cell of a study: n rows from `params`. `labels` become columns of the study's table.

    `params` is a normal mixture's, or a `Fit` of any family. The rows then have the gaps, exposures
    and trials of its own, and each trial fits its model. With a `family`, `params` holds chosen
    values, as from `Params.of`. That family may itself be a `Fit`, whose model and design are used.
    For a panel, n counts subjects, and every trial has the same waves and regressors.
    """

    params: Params
    n: int
    _: KW_ONLY
    family: InitVar["FamilyChoice | Fit | None"] = None
    sampling: str = "mixture"
    labels: dict[str, object] = field(default_factory=dict)
    _model: Population | None = field(
        default=None, repr=False
    )  # unless it is a plain normal mixture

    def __post_init__(self, family: "FamilyChoice | Fit | None") -> None:
        if family is not None:
            object.__setattr__(self, "_model", Population.chosen(self.params, family))
        elif isinstance(self.params, Fit):
            object.__setattr__(self, "_model", Population.of(self.params))
        population = self._population
        object.__setattr__(self, "params", population.family.table.to_params(population.mixture))
        object.__setattr__(self, "n", whole("n", self.n))
        schemes = ("mixture",) if population.layout.panel else ("mixture", "separate")
        one_of("sampling", self.sampling, schemes)
        if population.layout.panel:
            object.__setattr__(self, "_model", population.with_subjects(self.n))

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
    (_, layout, mixture, rows), family = design._population, design._population.family
    n = len(rows) if rows and layout.panel else design.n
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
        if rows and layout.panel:
            like = rows.values
        elif rows:
            like = generator.choice(rows.values, n, p=rows.row_weights / rows.row_weights.sum())
        found = draw_sample(family, mixture, n, generator, origins, like)
        result.data[trial], result.labels[trial] = found
    return result


def simulate(
    params: Params | Fit,
    n: int,
    trials: int = 1,
    *,
    family: "FamilyChoice | Fit | None" = None,
    sampling: str = "mixture",
    seed: int = 0,
) -> Simulated:
    """Data sets from a mixture, with the true component of each row.

    Under "separate" sampling, component i gives n * proportions[i] rows, rounded, in every trial.
    `family` is as for a `Design`. Trial t is the same however many trials are asked for. A panel's
    subject and wave, and the terms of any predictors and covariates, follow the columns.
    """
    design = Design(cast(Params, params), n, family=family, sampling=sampling)
    data, labels = drawn(design, whole("trials", trials), seed)
    if design._model is None:
        return Simulated(data, labels)
    layout = design._model.layout
    tables = [np.c_[as_array(layout, rows), rows[:, layout.panel_places.start :]] for rows in data]
    return Simulated(np.stack(tables), labels)
