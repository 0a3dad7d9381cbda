"""A table of mixed columns: the product of a family for each kind."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add, attrgetter, or_
from typing import Annotated, Generic, NamedTuple, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from .._arrays import PyTree, Tensor, namespace
from .._core.matrices import in_form, is_diagonal
from .._core.seam.bounds import Bounds, JointBounds, PartBounds
from .._core.seam.degeneracy import Candidates, Degeneracy, Solution
from .._core.seam.family import Family, Iterate, Update
from .._core.seam.interfaces import (
    Cost,
    Expansion,
    Imputer,
    MeansAndVariances,
    Shortcuts,
    Support,
    Units,
)
from .._core.seam.randomness import Rng
from .._records.measures import Measures, Scaling
from .._records.mixture import ByColumn, Flag, Mixture, Moments, Params, extended, params_of
from .._records.options import Options, SpuriousRule
from .._records.resolution import Resolution, row_unit
from .._records.sample import Layout, Sample

Each = tuple[PyTree, ...]  # an entry for each part


class Own(Protocol):
    """The components of one part."""

    @property
    def means(self) -> Array: ...

    def _replace(self, *, means: Array | np.ndarray | None) -> "Own": ...


class Product(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g width"]  # of one part after another
    rest: tuple[Own, ...]  # each part's components, with None for their means


def _joined(parts: Sequence[Own], axis: int = -1) -> Product:
    means = [part.means for part in parts]
    rest = tuple(part._replace(means=None) for part in parts)
    return Product(namespace(*means).concatenate(means, axis), rest)


def in_order(parts: Sequence[Tensor], places: Sequence[Sequence[int]], axis: int = 0) -> Tensor:
    xp = namespace(*parts)
    return xp.take(xp.concatenate(parts, axis), np.argsort(np.concatenate(places)), axis)


def _part_sum(whole: Iterate, k: int, function: Callable[[PyTree, Array], Array]) -> Array:
    return whole.sum_over_rows(lambda features, tau: function(cast(Each, features)[k], tau))


@dataclass(frozen=True)
class MixedDegeneracy(Degeneracy):
    """Each part judges its own columns. Only the first can have covariances, or a floor."""

    family: "Mixed"

    def _each(self, method: str, *arguments: Sequence[object]) -> tuple:
        return self.family.each(f"degeneracy.{method}", *arguments)

    def _fits(self, fits: Candidates) -> list[Candidates]:
        return [
            fits._replace(mixture=own, resolution=fits.resolution.of_columns(span))
            for own, span in zip(self.family.mixtures(fits.mixture), self.family.spans, strict=True)
        ]

    def log_prior(self, mixture: Mixture, constants: PyTree) -> Array | float:
        return sum(self._each("log_prior", self.family.mixtures(mixture), cast(Each, constants)))

    def discount(self, fits: Candidates, raw: Flag) -> np.ndarray:
        return reduce(add, self._each("discount", self._fits(fits), self.family.all(raw)))

    def degenerate(self, fits: Candidates) -> np.ndarray:
        return reduce(or_, self._each("degenerate", self._fits(fits)))

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        given = self.family.mixtures(mixture), self.family.all(counts), self.family.all(rule)
        return reduce(or_, self._each("vetoed", *given))

    def near_floor(self, fits: Candidates, beneath: bool) -> np.ndarray:
        return self._each("near_floor", self._fits(fits), self.family.all(beneath))[0]

    def lifted(self, fits: Candidates, careful: bool) -> Mixture:
        each = self._each("lifted", self._fits(fits), self.family.all(careful))
        return Mixture(fits.mixture.proportions, _joined([own.components for own in each]))

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        return self._each("imprecise", self.family.mixtures(mixture))[0]

    def _part_bounds(self, k: int, fit: Solution) -> Iterator[PartBounds]:
        family, part = self.family, self.family.parts[k]

        def taken(whole: Product) -> Own:
            return family.split(whole, 1)[k]

        def restored(whole: Product, own: Own) -> Product:
            return _joined([own if i == k else old for i, old in enumerate(family.split(whole))])

        def own_members(i: int) -> tuple[np.ndarray, np.ndarray]:
            rows, weights = fit.members(i)
            return rows[:, family.places[k]], weights

        own = family.mixtures(fit.mixture)[k], cast(Each, fit.constants)[k]
        if bounds := part.degeneracy.bounds(Solution(*own, part.layout, own_members)):
            yield PartBounds(bounds, taken, restored)

    def bounds(self, fit: Solution) -> Bounds | None:
        each = (self._part_bounds(k, fit) for k in range(len(self.family.parts)))
        return JointBounds.of([bounds for found in each for bounds in found])


@dataclass(frozen=True)
class Mixed(
    Family[Product, Each, Each, Each, Each],
    Support,
    Units[Product],
    Shortcuts[Product],
    Imputer[Product],
):
    parts: tuple[Family, ...] = ()  # any with a covariance model comes first
    places: tuple[tuple[int, ...], ...] = ()  # of each part's values in a row

    monotone = property(lambda self: all(part.shortcuts.monotone for part in self.parts))
    diagonal = property(lambda self: self.parts[0].diagonal or self.parts[0].p == 1)
    d = property(lambda self: sum(part.d for part in self.parts))
    width = property(lambda self: sum(part.width for part in self.parts))
    degeneracy = property(MixedDegeneracy)

    @classmethod
    def of_parts(cls, layout: Layout, parts: Sequence[Family]) -> Self:
        """`parts` are in the order of the layout's groups."""
        pairs = zip(parts, (tuple(layout.places(own)) for own in layout.groups), strict=True)
        ordered, places = zip(
            *sorted(pairs, key=lambda pair: not pair[0].layout.correlated), strict=True
        )
        return cls(layout.p, layout=layout, parts=ordered, places=places)

    @property
    def columns(self) -> list[tuple[int, ...]]:
        return [places[: part.p] for part, places in zip(self.parts, self.places, strict=True)]

    @property
    def spans(self) -> list[slice]:
        """Of each part in a point."""
        ends = np.cumsum([part.width for part in self.parts]).tolist()
        return list(map(slice, [0, *ends[:-1]], ends))

    def split(self, components: Product, axis: int = -1) -> list[Own]:
        cuts = [span.stop for span in self.spans[:-1]]
        means = namespace(components.means).split(components.means, cuts, axis)
        return [rest._replace(means=own) for rest, own in zip(components.rest, means, strict=True)]

    def mixtures(self, mixture: Mixture) -> list[Mixture]:
        return [Mixture(mixture.proportions, own) for own in self.split(mixture.components)]

    def measures(self, measures: Measures) -> list[Measures]:
        return [measures.part(columns) for columns in self.columns]

    def each(self, method: str, *arguments: Sequence[object]) -> tuple:
        """Call the method of every part, with its own entry of each argument."""
        entries = zip(self.parts, *arguments, strict=True)
        return tuple(attrgetter(method)(part)(*own) for part, *own in entries)

    def all(self, value: object) -> list[object]:
        return [value] * len(self.parts)

    def _changed(self, method: str, components: Product, *arguments: Sequence[object]) -> Product:
        return _joined(self.each(method, self.split(components), *arguments))

    def rows(self, values: Tensor) -> list[Tensor]:
        return [values[np.array(places)] for places in self.places]

    def _scalings(self, scaling: Scaling) -> list[Scaling]:
        return list(map(Scaling, *map(self.rows, scaling)))

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        parts = tuple(part.variant(incomplete, **arithmetic) for part in self.parts)
        return replace(self, parts=parts)

    def factorise(self, components: Product, constants: Each | None = None) -> Each:
        return self.each("factorise", self.split(components), constants or self.all(None))

    def features(self, values: Tensor) -> Each:
        return self.each("features", self.rows(values))

    def log_joint(
        self, factors: Each, log_proportions: Tensor, features: Each
    ) -> tuple[Tensor, Each]:
        once = [
            log_proportions,
            *self.all(namespace(log_proportions).zeros_like(log_proportions))[1:],
        ]
        joints, features = zip(*self.each("log_joint", factors, once, features), strict=True)
        return reduce(add, joints), features

    def sufficient_statistics(self, features: Each, responsibilities: Array) -> Each:
        return self.each("sufficient_statistics", features, self.all(responsibilities))

    def m_step(self, statistics: Each, previous: Iterate | None, constants: Each) -> Update:
        before = self.all(None)
        if previous:
            for k, own in enumerate(self.mixtures(Mixture(*previous[:2]))):
                before[k] = Iterate(*own, previous.factors[k], partial(_part_sum, previous, k))
        parts, counts, collapsed, excess = zip(
            *self.each("m_step", statistics, before, constants), strict=True
        )
        return Update(_joined(parts), counts[0], reduce(or_, collapsed), excess[0])

    def _drawn(self, method: str, rng: Rng, components: Product, origins: Tensor) -> Tensor:
        given = [rng.part(places) for places in self.places], self.split(components)
        return in_order(self.each(method, *given, self.all(origins)), self.places)

    def sample(self, rng: Rng, components: Product, origins: Array) -> Array:
        return self._drawn("sample", rng, components, origins)

    def n_parameters(self, g: int) -> int:
        return sum(self.each("n_parameters", self.all(g)))

    def chart(self, centre: Product, unconstrained: bool) -> Callable[[Array], Product]:
        charts = self.each("chart", self.split(centre), self.all(unconstrained))
        cuts = np.cumsum(self.each("n_parameters", self.all(len(centre.means))))[:-1]
        return lambda free: _joined(
            [at(own) for at, own in zip(charts, jnp.split(free, cuts), strict=True)]
        )

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        layouts = [part.layout for part in self.parts]
        return reduce(add, self.each("coordinates", self.all(g), layouts, self.rows(scale)))

    def moments(self, mixture: Mixture) -> Moments:
        first, *others = (own.spreads for own in self.each("moments", self.mixtures(mixture)))
        spreads = np.concatenate([in_form(first, diagonal=True), *others], -2)
        if not self.diagonal:
            spreads = in_form(spreads, diagonal=False)
            spreads[..., self.spans[0], self.spans[0]] = first
        return Moments(mixture.proportions, mixture.means, spreads)

    def from_moments(self, moments: Moments) -> Mixture:
        shares, means, spreads = moments
        blocks = (spreads[..., at, np.s_[:] if is_diagonal(spreads) else at] for at in self.spans)
        own = map(partial(Moments, shares), (means[..., at] for at in self.spans), blocks)
        return Mixture(shares, _joined([each[1] for each in self.each("from_moments", list(own))]))

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        """The covariances are those of the first part's columns."""
        fields: dict[str, object] = {}
        each = self.each("to_params", self.mixtures(mixture), self.all(compact))
        for params, columns in zip(each, self.columns, strict=True):
            fields = params._asdict() | {k: v for k, v in fields.items() if v is not None}
            if hasattr(params, "probabilities"):
                fields["probabilities"] = ByColumn(params.probabilities.items(), columns)
        parameters = {}
        for name in self.layout.parameters:
            having = [k for k, part in enumerate(self.parts) if name in part.layout.parameters]
            values = [each[k].parameters[name] for k in having]
            parameters[name] = in_order(values, [self.columns[k] for k in having], -1)
        means = self.by_column(mixture.means)
        return params_of(fields | {"means": means, "parameters": parameters or None})

    def from_params(self, params: Params, what: str) -> Product:
        given, own = getattr(params, "parameters", {}), []
        for columns in self.columns:
            parameters = {
                name: np.asarray(given[name])[..., np.isin(having, columns)]
                for name, having in self.layout.parameters.items()
                if np.shape(given.get(name, 0.0))[1:] == (len(having),)
            }
            own.append(extended(params, means=params.means[:, columns], parameters=parameters))
        return _joined(self.each("from_params", own, self.all(what)))

    @property
    def cost(self) -> Cost:
        return Cost(*map(sum, zip(*(part.cost for part in self.parts), strict=True)))

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        for part, rows in zip(self.parts, self.rows(values.T), strict=True):
            part.support.check_values(rows.T, part.layout, what)

    def check_sample(self, measures: Measures, options: Options) -> None:
        self.each("support.check_sample", self.measures(measures), self.all(options))

    def cures(self, measures: Measures, options: Options) -> list[str]:
        each = self.each("support.cures", self.measures(measures), self.all(options))
        return list(dict.fromkeys(reduce(add, each)))

    def cautions(self, measures: Measures) -> list[str]:
        return reduce(add, self.each("support.cautions", self.measures(measures)))

    def n_outcomes(self, sample: Sample) -> float:
        return float(np.prod(self.each("support.n_outcomes", [*map(sample.part, self.columns)])))

    def points(self, values: Tensor) -> Tensor:
        return namespace(values).concatenate(self.each("support.points", self.rows(values)))

    def by_column(self, means: Tensor) -> Tensor:
        own = self.each("support.by_column", [means[..., span] for span in self.spans])
        return in_order(own, self.columns, -1)

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        each = self.each("units.scaling", self.measures(measures), self.all(options))
        return Scaling(*(in_order(entries, self.places) for entries in zip(*each, strict=True)))

    def rescaled(self, components: Product, scaling: Scaling, back: bool) -> Product:
        return self._changed("units.rescaled", components, self._scalings(scaling), self.all(back))

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        each = self.each("units.resolution", self.measures(measures), self._scalings(scaling))
        steps, floors, units, cells, seen = zip(*each, strict=True)
        unit = units[0] if self.layout.discrete else np.array(row_unit(measures.sample))
        return Resolution(np.concatenate(steps), np.concatenate(floors), unit, cells[0], seen[0])

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Each:
        floors = [None if floor is None else floor[span] for span in self.spans]
        given = self.measures(measures), self.all(options), self._scalings(scaling), floors
        return self.each("units.constants", *given)

    def links(self, components: Product) -> Product:
        return self._changed("units.links", components)

    def expansion(self, centre: Product, values: Array) -> Expansion | None:
        each = self.each("shortcuts.expansion", self.split(centre), self.rows(values))
        if any(own is None for own in each):
            return None

        def natural(near: Product) -> Array:
            pairs = zip(each, self.split(near), strict=True)
            return jnp.concatenate([own.natural(part) for own, part in pairs], 1)

        def hessians(tau: Array) -> Array:
            return jax.vmap(block_diag)(*(own.hessians(tau) for own in each))

        features = jnp.concatenate([own.features for own in each], 1)
        return Expansion(
            features, natural, hessians if any(own.curvature for own in each) else None
        )

    def packed(self, components: Product) -> Product:
        return self._changed("shortcuts.packed", components)

    def unpacked(self, components: Product) -> Product:
        return self._changed("shortcuts.unpacked", components)

    def for_sampling(self, components: Product) -> Product:
        return self._changed("shortcuts.for_sampling", components)

    def conditional_moments(self, components: Product, values: np.ndarray) -> MeansAndVariances:
        each = self.each("imputer.conditional_moments", self.split(components), self.rows(values))
        means, variances = zip(*each, strict=True)
        return np.concatenate(means, 1), np.concatenate(variances, 1)

    def sample_missing(self, rng: Rng, components: Product, origins: np.ndarray) -> np.ndarray:
        return self._drawn("imputer.sample_missing", rng, components, origins)

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        own = [(moments[0][span], moments[1][span]) for span in self.spans]
        guesses, sds = zip(*self.each("imputer.best_cells", own, self.rows(values)), strict=True)
        return in_order(guesses, self.columns), in_order(sds, self.columns)
