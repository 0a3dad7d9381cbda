"""A table of mixed columns: the product of a family for each kind."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, or_
from typing import Annotated, Generic, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from .._arrays import PyTree, Tensor, namespace
from .._core.family import Cost, Dice, Expansion, Family, Moments
from .._core.guard import Candidates, Guard, JointPins, Members, PartPins, Pins
from .._core.matrices import in_form, is_diagonal
from .._records.grain import Grain, row_unit
from .._records.measures import Measures, Scaling
from .._records.mixture import ByColumn, Cloud, Mixture, Params, params_of
from .._records.options import Options, SpuriousRule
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


def _in_order(parts: Sequence[Tensor], places: Sequence[Sequence[int]], axis: int = 0) -> Tensor:
    xp = namespace(*parts)
    return xp.take(xp.concatenate(parts, axis), np.argsort(np.concatenate(places)), axis)


@dataclass(frozen=True)
class MixedGuard(Guard):
    """Only the lead's likelihood can be unbounded, so maxima are judged by its part of them."""

    family: "Mixed"

    @property
    def _lead(self) -> Guard:
        return self.family.lead.guard

    def _own(self, mixture: Mixture) -> Mixture:
        return Mixture(mixture.proportions, self.family.split(mixture.components)[0])

    def _fits(self, fits: Candidates) -> Candidates:
        step, floor = (entries[..., : self.family.lead.width] for entries in fits.grain[:2])
        grain = fits.grain._replace(step=step, floor=floor)
        return fits._replace(mixture=self._own(fits.mixture), grain=grain)

    def discount(self, fits: Candidates, raw: bool) -> np.ndarray:
        return self._lead.discount(self._fits(fits), raw)

    def needles(self, fits: Candidates) -> np.ndarray:
        return self._lead.needles(self._fits(fits))

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        return self._lead.vetoed(self._own(mixture), counts, rule)

    def near_floor(self, fits: Candidates, beneath: bool) -> np.ndarray:
        return self._lead.near_floor(self._fits(fits), beneath)

    def lifted(self, fits: Candidates, careful: bool) -> Mixture:
        shares, lead = self._lead.lifted(self._fits(fits), careful)
        return Mixture(shares, _joined([lead, *self.family.split(fits.mixture.components)[1:]]))

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        return self._lead.imprecise(self._own(mixture))

    def _part_pins(
        self, k: int, centre: Mixture, grain: Grain | None, members: Members
    ) -> Iterator[PartPins]:
        family, part = self.family, self.family.parts[k]

        def taken(whole: Product) -> Own:
            return family.split(whole, 1)[k]

        def restored(whole: Product, own: Own) -> Product:
            return _joined([own if i == k else old for i, old in enumerate(family.split(whole))])

        def own_members(i: int) -> tuple[np.ndarray, np.ndarray]:
            rows, weights = members(i)
            return rows[:, family.places[k]], weights

        span = family.spans[k]
        grain = grain and grain._replace(step=grain.step[span], floor=grain.floor[span])
        own = Mixture(centre.proportions, taken(centre.components))
        if pins := part.guard.pins(own, grain, part.layout, own_members):
            yield PartPins(pins, taken, restored)

    def pins(
        self, centre: Mixture, grain: Grain | None, layout: Layout, members: Members
    ) -> Pins | None:
        each = (self._part_pins(k, centre, grain, members) for k in range(len(self.family.parts)))
        return JointPins.of([pins for found in each for pins in found])

    def cures(self, measures: Measures, options: Options) -> list[str]:
        return self._lead.cures(measures.part(self.family.columns[0]), options)

    def cautions(self, measures: Measures) -> list[str]:
        return self._lead.cautions(measures.part(self.family.columns[0]))


@dataclass(frozen=True)
class Mixed(Family[Product, Each, Each, Each, Each]):
    parts: tuple[Family, ...] = ()  # any with a covariance model comes first, and is the lead
    places: tuple[tuple[int, ...], ...] = ()  # of each part's values in a row

    title = "Mixed"

    @classmethod
    def of_parts(cls, code: str, layout: Layout, parts: Sequence[Family]) -> Self:
        """`parts` are in the order of the layout's groups."""
        pairs = sorted(
            zip(parts, layout.groups, strict=True), key=lambda each: not each[0].unbounded
        )
        places = tuple(tuple(layout.places(columns)) for _, columns in pairs)
        return cls(
            code, layout.p, layout=layout, parts=tuple(part for part, _ in pairs), places=places
        )

    lead = property(lambda self: self.parts[0])
    unbounded = property(lambda self: self.lead.unbounded)
    robust = property(lambda self: self.lead.robust)
    monotone = property(lambda self: self.lead.monotone)
    discrete = property(lambda self: all(part.discrete for part in self.parts))
    freedom = property(lambda self: self.lead.freedom)
    diagonal = property(lambda self: self.lead.diagonal or self.lead.p == 1)
    d = property(lambda self: sum(part.d for part in self.parts))
    width = property(lambda self: sum(part.width for part in self.parts))
    guard = property(MixedGuard)

    @property
    def words(self) -> str:
        kinds = ", ".join(
            f"{self.layout.families.count(name)} {name}"
            for name in sorted(set(self.layout.families))
        )
        return f"{kinds}; {self.lead.words}" if self.unbounded else kinds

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

    def _rows(self, values: Tensor) -> list[Tensor]:
        return [values[np.array(places)] for places in self.places]

    def _each(self, method: str, *arguments: Sequence[object]) -> tuple:
        """Call the method of every part, with its own entry of each argument."""
        entries = zip(self.parts, *arguments, strict=True)
        return tuple(getattr(part, method)(*own) for part, *own in entries)

    def _all(self, value: object) -> list[object]:
        return [value] * len(self.parts)

    def _measures(self, measures: Measures) -> list[Measures]:
        return [measures.part(columns) for columns in self.columns]

    def _scalings(self, scaling: Scaling) -> list[Scaling]:
        return list(map(Scaling, *map(self._rows, scaling)))

    def tuned(self, careful: bool = False, bounded: bool = False, shared: bool = False) -> Self:
        parts = tuple(part.tuned(careful, bounded, shared) for part in self.parts)
        return replace(self, code=parts[0].code, parts=parts)

    def incomplete(self) -> Self:
        return replace(self, parts=self._each("incomplete"))

    @property
    def continuous(self) -> np.ndarray:
        return _in_order([part.continuous for part in self.parts], self.columns)

    def n_outcomes(self, sample: Sample) -> float:
        return float(np.prod(self._each("n_outcomes", list(map(sample.part, self.columns)))))

    def points(self, values: Tensor) -> Tensor:
        return namespace(values).concatenate(self._each("points", self._rows(values)))

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        for part, rows in zip(self.parts, self._rows(values.T), strict=True):
            part.check_values(rows.T, part.layout, what)

    def check_columns(self, sample: Sample) -> None:
        self._each("check_columns", list(map(sample.part, self.columns)))

    def check_sample(self, measures: Measures, options: Options) -> None:
        super().check_sample(measures, options)
        if self.unbounded:
            self.lead.check_sample(measures.part(self.columns[0]), options)

    def checked(self, params: Params, what: str) -> Product:
        own = [params._replace(means=params.means[:, columns]) for columns in self.columns]
        return _joined(self._each("checked", own, self._all(what)))

    def units(self, measures: Measures, options: Options) -> Scaling:
        each = self._each("units", self._measures(measures), self._all(options))
        return Scaling(*(_in_order(entries, self.places) for entries in zip(*each, strict=True)))

    def grain(self, measures: Measures, scaling: Scaling) -> Grain:
        each = self._each("grain", self._measures(measures), self._scalings(scaling))
        steps, floors, units, cells, seen = zip(*each, strict=True)
        unit = units[0] if self.discrete else np.array(row_unit(measures.sample))
        return Grain(np.concatenate(steps), np.concatenate(floors), unit, cells[0], seen[0])

    def rescaled(self, components: Product, scaling: Scaling, back: bool) -> Product:
        given = self.split(components), self._scalings(scaling), self._all(back)
        return _joined(self._each("rescaled", *given))

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Each:
        floors = [None if floor is None else floor[span] for span in self.spans]
        given = self._measures(measures), self._all(options), self._scalings(scaling), floors
        return self._each("constants", *given)

    def factorise(self, components: Product) -> Each:
        return self._each("factorise", self.split(components))

    def view(self, values: Tensor) -> Each:
        return self._each("view", self._rows(values))

    def prepared(self, factors: Each, constants: Each) -> Each:
        return self._each("prepared", factors, constants)

    def weighed(self, factors: Each, logs: Tensor, view: Each) -> tuple[Tensor, Each]:
        once = [logs, *self._all(namespace(logs).zeros_like(logs))[1:]]
        joints, views = zip(*self._each("weighed", factors, once, view), strict=True)
        return reduce(add, joints), views

    def log_joint(self, factors: Each, logs: Tensor, view: Each) -> Tensor:
        return self.weighed(factors, logs, view)[0]

    def expansion(self, centre: Product, values: Array) -> Expansion | None:
        each = self._each("expansion", self.split(centre), self._rows(values))
        if any(own is None for own in each):
            return None

        def natural(near: Product) -> Array:
            pairs = zip(each, self.split(near), strict=True)
            return jnp.concatenate([own.natural(part) for own, part in pairs], 1)

        def bends(shares: Array) -> Array:
            return jax.vmap(block_diag)(*(own.bends(shares) for own in each))

        features = jnp.concatenate([own.features for own in each], 1)
        return Expansion(features, natural, bends if any(own.curvature for own in each) else None)

    def source(self, components: Product) -> Product:
        return _joined(self._each("source", self.split(components)))

    def _drawn(self, method: str, dice: Dice, components: Product, origins: Tensor) -> Tensor:
        own = [dice.part(places) for places in self.places]
        return _in_order(
            self._each(method, own, self.split(components), self._all(origins)), self.places
        )

    def draw(self, dice: Dice, source: Product, origins: Array) -> Array:
        return self._drawn("draw", dice, source, origins)

    def draw_missing(self, dice: Dice, components: Product, origins: np.ndarray) -> np.ndarray:
        return self._drawn("draw_missing", dice, components, origins)

    def expected_points(self, components: Product, values: np.ndarray) -> Moments:
        each = self._each("expected_points", self.split(components), self._rows(values))
        means, variances = zip(*each, strict=True)
        return np.concatenate(means, 1), np.concatenate(variances, 1)

    def cells_from(self, moments: Moments, values: np.ndarray) -> Moments:
        own = [(moments[0][span], moments[1][span]) for span in self.spans]
        guesses, sds = zip(*self._each("cells_from", own, self._rows(values)), strict=True)
        return _in_order(guesses, self.columns), _in_order(sds, self.columns)

    def statistics(self, view: Each, shares: Array) -> Each:
        return self._each("statistics", view, self._all(shares))

    def merged(self, first: Each, second: Each) -> Each:
        return self._each("merged", first, second)

    def completed(self, statistics: Each, factors: Each) -> Each:
        return self._each("completed", statistics, factors)

    def evened(self, components: Product) -> Product:
        return components._replace(rest=self._each("evened", components.rest))

    def counts(self, statistics: Each) -> Array:
        return self.lead.counts(statistics[0])

    def maximise(self, statistics: Each, previous: Mixture | None, constants: Each) -> Product:
        before: Sequence[object] = self._all(None)
        if previous is not None:
            before = [Mixture(previous.proportions, own) for own in self.split(previous.components)]
        return _joined(self._each("maximise", statistics, before, constants))

    def penalty(self, factors: Each, active: Array, constants: Each) -> Array | float:
        return self.lead.penalty(factors[0], active, constants[0])

    def collapsed(self, components: Product, factors: Each) -> Array | bool:
        return reduce(or_, self._each("collapsed", self.split(components), factors))

    def slack(self, factors: Each, statistics: Each) -> Array | None:
        return self.lead.slack(factors[0], statistics[0])

    def size(self, g: int) -> int:
        return sum(part.size(g) for part in self.parts)

    def chart(self, centre: Product, unconstrained: bool) -> Callable[[Array], Product]:
        charts = self._each("chart", self.split(centre), self._all(unconstrained))
        cuts = np.cumsum([part.size(len(centre.means)) for part in self.parts])[:-1]
        return lambda free: _joined(
            [at(own) for at, own in zip(charts, jnp.split(free, cuts), strict=True)]
        )

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        layouts = [part.layout for part in self.parts]
        return list(
            reduce(add, self._each("coordinates", self._all(g), layouts, self._rows(scale)))
        )

    def scales(self, components: Product) -> Product:
        return _joined(self._each("scales", self.split(components)))

    def spreads(self, components: Product) -> np.ndarray:
        lead, *others = self._each("spreads", self.split(components))
        spreads = np.concatenate([in_form(lead, diagonal=True), *others], -2)
        if not self.diagonal:
            spreads = in_form(spreads, diagonal=False)
            spreads[..., self.spans[0], self.spans[0]] = lead
        return spreads

    def from_cloud(self, cloud: Cloud) -> Product:
        shares, means, spreads = cloud
        own = [
            Cloud(
                shares, means[..., at], spreads[..., at, np.s_[:] if is_diagonal(spreads) else at]
            )
            for at in self.spans
        ]
        return _joined(self._each("from_cloud", own))

    def shaped(self, means: Tensor) -> Tensor:
        own = self._each("shaped", [means[..., span] for span in self.spans])
        return _in_order(own, self.columns, -1)

    def compact(self, mixture: Mixture) -> Params:
        """The covariances are those of the lead's columns."""
        own = [Mixture(mixture.proportions, part) for part in self.split(mixture.components)]
        fields: dict[str, object] = {}
        for params, columns in zip(self._each("compact", own), self.columns, strict=True):
            fields = params._asdict() | {k: v for k, v in fields.items() if v is not None}
            if hasattr(params, "probabilities"):
                fields["probabilities"] = ByColumn(params.probabilities.items(), columns)
        return params_of(fields | {"means": self.shaped(mixture.means)})

    @property
    def cost(self) -> Cost:
        return Cost(*map(sum, zip(*(part.cost for part in self.parts), strict=True)))
