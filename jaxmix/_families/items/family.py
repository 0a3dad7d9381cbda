"""Items under a log-linear model, whose terms are described in `effects.py`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated, Generic, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._core.model.blocks import Address, Block
from ..._core.model.component import Cost, Expansion, Iterate, MeansAndVariances, SumOverRows
from ..._core.model.constraints import Constraint
from ..._core.model.randomness import Rng
from ..._core.rows import Features
from ..._errors import InputError
from ..._records.layout import Layout
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Moments, Params
from ..._records.options import Options
from ..categorical import Categorical, Levels
from ..density.family import NamedParameter
from ..independent import PROBABILITY, Means, positive
from ..regression.lines import Slopes, design_of, least_squares, line_moments
from ..smooth.judging import SmoothDegeneracy
from ..smooth.newtonian import Beginning, Derivatives, Newtonian
from .effects import Effect, Effects
from .starts import effects_from

MOST_CELLS, ON_BOUNDARY = 4096, 1e-8


class Logits(NamedTuple, Generic[Tensor]):
    own: Annotated[Tensor, "g effects 1+k, or without predictors g effects"]
    level_effects: Annotated[Tensor, "g effects"] | None
    associations: Annotated[Tensor, "g effects"] | None
    # These follow from the others, at the mean of any predictors.
    means: Annotated[Tensor, "g width"]  # the probability of each level
    scores: Annotated[Tensor, "g p"]  # see `LogLinear.by_column`


class Answers(NamedTuple):
    # A 1, and then a flag for each cell that agrees with the row. A table without answers has none.
    cells: Features
    values: Annotated[Array, "d n"]


@dataclass(frozen=True, eq=False)
class Marginals(Levels):
    def shown(self, values: Tensor, compact: bool) -> Mapping[Address, PyTree]:
        return {(self.field,): super().shown(values, compact)[self.field,]}

    def read(self, params: Params, what: str) -> np.ndarray | None:  # type: ignore[override]
        return super().read(params, what) if hasattr(params, self.field) else None


def _log_probabilities(
    items: "LogLinear", free: Tensor, values: Array | np.ndarray
) -> Annotated[Tensor, "cells g tables n"]:
    """Without predictors, one row serves for all."""
    return items.effects.log_probabilities(
        free, design_of(cast(Tensor, values if items.k else values[:, :1]), items.k, items.layout)
    )


def _with_probabilities(items: "LogLinear", components: Logits, terms: np.ndarray) -> Logits:
    logs = _log_probabilities(items, items.free(components), terms)
    means = items.effects.marginal(namespace(logs).exp(logs))[..., 0]
    if not isinstance(means, np.ndarray):  # a probability on its boundary has no error
        means = jnp.where(abs(means - 0.5) > 0.5 - ON_BOUNDARY, jax.lax.stop_gradient(means), means)
    return components._replace(means=means, scores=items.by_column(means))


def _natural(items: "LogLinear", free: Tensor, offsets: Tensor) -> Annotated[Tensor, "g 1+cells"]:
    logs = items.terms(free, None).mT * items.effects.real
    return namespace(logs).concatenate([offsets[:, None], logs.reshape(len(logs), -1)], 1)


def _cell_chances(items: "LogLinear", components: Logits, values: Tensor, given: bool) -> Tensor:
    """The (cells, g, tables, n) probabilities, which may be `given` the answers in the rows."""
    chances = namespace(components.own).exp(
        _log_probabilities(items, items.free(components), values)
    )
    if not given:
        return chances
    chances = positive(chances) * items.effects.possible(values[: items.p])[:, None]
    return chances / chances.sum(0)


def _drawn(items: "LogLinear", rng: Rng, components: Logits, origins: Array, given: bool) -> Array:
    xp, effects = namespace(origins), items.effects
    values = rng.design if items.k or given else cast(Array, np.zeros((1, 1)))
    chances = _cell_chances(items, components, values, given)
    chosen = sum(chances[:, i] * (origins == i) for i in range(chances.shape[1]))
    passed = rng.uniform()[: chances.shape[2]] >= xp.cumsum(chosen, 0)
    cells = xp.minimum(passed.sum(0), effects.real.sum(0)[:, None] - 1)
    answers = xp.take_along_axis(1.0 * effects.levels, cells[effects.table_of], 1)
    return xp.concatenate([answers, rng.design[items.p :]]) if items.k else answers


@dataclass(frozen=True)
class LogLinear(Newtonian[Logits]):
    plain: Categorical = field(kw_only=True)  # the same items, with free probabilities
    ordinal: tuple[bool, ...] = field(kw_only=True)
    pairs: tuple[tuple[int, int], ...] = field(kw_only=True)
    k: int = field(kw_only=True)  # the predictors' terms, with which its values end

    d = property(lambda self: self.p + self.k)
    width = property(lambda self: self.plain.width + self.k)
    diagonal = property(lambda self: not self.k)
    support = property(lambda self: self.plain)
    degeneracy = property(lambda self: SmoothDegeneracy(self, unbounded=False))
    places = property(lambda self: self.effects.places)
    limited = property(lambda self: self.places >= 0)
    # Whether the counts in the tables' cells are all that the M-step needs.
    _tabled = property(lambda self: not (self.k or (self.pairs and self.missing.most)))

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        plain, names = (
            Categorical.of(options, layout.part(range(layout.p))),
            ", ".join(layout.titles),
        )
        if max(plain.lengths) < 2:
            raise InputError(f"Column {layout.titles[0]} has only one level. Leave it out.")
        if layout.associations and np.log(plain.lengths).sum() > np.log(MOST_CELLS + 0.5):
            raise InputError(
                f"The associations join {names} in one table, of over {MOST_CELLS:,} cells. Name "
                "fewer pairs, or merge some levels."
            )
        ordinal = tuple(name == "ordinal" for name in layout.families)
        return cls(
            layout.p,
            layout.any_missing,
            layout,
            plain=plain,
            ordinal=ordinal,
            pairs=layout.associations,
            k=layout.n_terms,
        )

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.plain.lengths, self.ordinal, self.pairs, self.k)

    def blocks(self) -> Logits:
        layout, effects = self.layout, self.effects

        def equations(each: Sequence[Effect]) -> tuple[tuple[int, str], ...]:
            def name(j: int, m: int | None) -> str:
                return layout.columns[j] + ("" if m is None else f" = {layout.levels[j][m]}")

            return tuple((own.items[0], ", ".join(map(name, *own))) for own in each)

        def named(word: str, each: Sequence[Effect], shared: bool) -> Block | None:
            constraint = Constraint.everywhere((len(each),), True) if shared else None
            own = partial(
                NamedParameter, constraint=constraint, layout=layout, listed=word == "association"
            )
            return own(word, "parameters", equations=equations(each)) if each else None

        lines = Slopes(
            "slope",
            "slopes",
            layout=layout,
            regressors=layout.predictors,
            equations=equations(effects.own),
        )
        return Logits._make(
            (
                lines if self.k else named("log_odds", effects.own, False),
                named("level_effect", effects.level_effects, True),
                named("association", effects.associations, True),
                Marginals(
                    "probability",
                    "probabilities",
                    PROBABILITY,
                    derived=True,
                    layout=layout,
                    sets=self.plain.sets,
                ),
                Block("mean", "means", derived=True, layout=layout, listed=any(self.ordinal)),
            )
        )

    def derived(self, components: Logits) -> Logits:
        return _with_probabilities(self, components, np.zeros((self.d, 1)))

    def completed(self, given: Logits) -> Logits:
        """Without its effects, a start is made from the probabilities. Others begin at zero."""
        if given.own is None and given.means is None:
            raise InputError("Items need their probabilities. Give those, or a partition.")
        g = len(given.scores)
        rough = np.zeros((g, *self.places.shape))
        if given.own is None:
            rough = effects_from(
                self.effects,
                self.plain,
                np.full(g, 1 / g),
                given.means,
                np.zeros((*given.means.shape, self.k)),
            )
        whole = jax.tree.map(lambda new, own: new if own is None else own, self.at(rough), given)
        if given.own is not None and given.means is not None and self.k:
            return whole  # whose probabilities are at the predictors' values that the fit chose
        return _with_probabilities(self, whole, np.full((self.d, 1), np.nan))

    def features(self, values: Tensor) -> Answers:
        xp, possible = namespace(values), self.effects.possible(values[: self.p])
        if self.missing.most:
            blank = xp.isnan(values[: self.p])
            possible &= ~(blank.all(0) if self.pairs else blank)
        cells = possible.reshape(-1, values.shape[1]).astype(values.dtype)
        return Answers(
            Features(xp.concatenate([xp.ones_like(cells[:1]), cells])), cast(Array, values)
        )

    def terms(self, free: Tensor, features: PyTree, counted: Array | None = None) -> Tensor:
        """Without features, the rows are the tables' own cells."""
        xp = namespace(free)
        if features is None:
            return xp.moveaxis(_log_probabilities(self, free, np.zeros((1, 1)))[..., 0], 0, -1)
        cells, values = cast(Answers, features)
        logs = _log_probabilities(self, free, values)
        possible = cells.by_column[1:].reshape(len(logs), 1, logs.shape[2], -1)
        if not (self.pairs and self.missing.most):
            return (possible * logs).sum(0)
        return xp.log(positive((possible * xp.exp(logs)).sum(0)) + (possible.sum(0) == 0))

    def derivatives(self, free: Array, features: PyTree, weights: Array) -> Derivatives:
        """They are the moments of the cells given the answers, less those given nothing."""
        if features is None:
            chances, design = (
                jnp.exp(_log_probabilities(self, free, np.zeros((1, 1)))),
                jnp.ones((1, 1), free.dtype),
            )
            totals = weights.sum(2, keepdims=True)
            given = jnp.moveaxis(weights / positive(totals), 2, 0)[..., None]
        else:
            cells, values = cast(Answers, features)
            chances, design = (
                jnp.exp(_log_probabilities(self, free, values)),
                design_of(values, self.k, self.layout),
            )
            given = cells.by_column[1:].reshape(len(chances), 1, chances.shape[2], -1)
            totals = weights[:, None] * given.max(0)
            if self.pairs and self.missing.most:
                given = given * positive(chances) / positive((given * positive(chances)).sum(0))
        expected, information = self.effects.moments(chances + 0 * given, totals, design)
        seen, unknown = self.effects.moments(given + 0 * chances, totals, design)
        information -= unknown if self.pairs and self.missing.most else 0
        return Derivatives(self.objective(free, features, weights), seen - expected, information)

    def log_prob(
        self, factors: Array, offsets: Tensor, features: Answers
    ) -> tuple[Tensor, Answers]:
        if self._tabled:
            return features.cells.times(_natural(self, cast(Tensor, factors), offsets)), features
        logs: Array | np.ndarray = self.terms(factors, features).sum(1)
        if isinstance(logs, np.ndarray):  # a row that lacks a predictor has no responses
            logs = np.where(np.isnan(features.values[self.p :]).any(0), 0, logs)
        return offsets[:, None] + cast(Tensor, logs), features

    def statistics(self, features: PyTree, responsibilities: Array) -> Array:
        if self._tabled:
            return cast(Answers, features).cells.sums(responsibilities)
        return super().statistics(features, responsibilities)

    def sum_over_rows(self, statistics: Array, previous: Iterate) -> SumOverRows:
        if not self._tabled:
            return previous.sum_over_rows
        return lambda function: function(
            None, statistics[:, 1:].reshape(-1, *self.effects.real.shape).mT
        )

    def expansion(self, centre: Logits, values: Array) -> Expansion:
        if not self._tabled:
            return super().expansion(centre, values)
        cells, zeros = self.features(values).cells.by_column, 0 * centre.means[:, 0]
        return Expansion(
            cells + zeros[:, None, None],
            lambda near: _natural(self, cast(Array, self.free(near)), zeros),
        )

    def points(self, values: Tensor) -> Tensor:
        return namespace(values).concatenate(
            [self.plain.points(values[: self.p]), values[self.p :]]
        )

    def by_column(self, means: Tensor) -> Tensor:
        """An ordinal item's mean level, counting from 0; and another's chance of its last level."""
        sets = self.plain.sets
        numbers = np.concatenate([np.arange(count) for count in sets.lengths])
        scores = np.where(
            np.array(self.ordinal)[sets.owners],
            numbers,
            np.isin(np.arange(len(numbers)), sets.lasts),
        )
        return sets.sums(means * scores)

    def moments(self, components: Logits) -> MeansAndVariances:
        means, spreads = self.plain.moments(Means(components.means))
        return (
            line_moments(means[..., None] * np.eye(1, 1 + self.k), spreads)
            if self.k
            else (means, spreads)
        )

    def from_moments(self, moments: Moments) -> Logits:
        (shares, means, _), width = moments, self.plain.width
        rates = least_squares(moments, width)[0][..., 1:] if self.k else means[..., None][..., :0]
        return self.derived(
            self.at(effects_from(self.effects, self.plain, shares, means[..., :width], rates))
        )

    def sample(self, rng: Rng, components: Logits, origins: Array) -> Array:
        return _drawn(self, rng, components, origins, given=False)

    def sample_missing(self, rng: Rng, components: Logits, origins: np.ndarray) -> np.ndarray:
        return np.asarray(_drawn(self, rng, components, cast(Array, origins), given=True))

    def conditional_moments(self, components: Logits, values: np.ndarray) -> MeansAndVariances:
        means = self.effects.marginal(_cell_chances(self, components, values, given=True))
        return means, abs(means * (1 - means))

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        return self.plain.best_cells(moments, values)

    @property
    def cost(self) -> Cost:
        cells = self.effects.real.size
        scratch = 2 if self._tabled else cells * (3 + self.places.shape[1])
        return Cost(1 + cells + self.d, scratch, self.places.size + self.width + self.p, 2e-6)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Beginning:
        return Beginning(np.zeros(self.places.shape))
