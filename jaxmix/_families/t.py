"""Student's t components: normal rows, each stretched by a hidden factor (Peel and McLachlan 2000).

Means and scale matrices take the EM step, in which a far row pulls less. The degrees of freedom
take Newton's step in their reciprocal, the tail, on the observed likelihood. Their own EM step
would crawl, and on normal data never arrive.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Annotated, Generic, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor, added, namespace
from .._core.family import RECIPROCAL, Cost, Dice, Expansion, Moments
from .._core.guard import Guard, JointPins, Members, PartPins, Pins
from .._core.numerics import STIRLING_FROM, einsum, log_one_plus, matmul, stirling_remainder
from .._display import listed
from .._errors import InputError
from .._records.grain import Grain
from .._records.measures import Measures, Scaling
from .._records.mixture import Cloud, Mixture, Params, extended
from .._records.options import LEAST_DF, MOST_DF, NEARLY_MOST_DF, Options
from .._records.sample import Layout
from .normal.degeneracy.guard import NormalGuard
from .normal.density import LOG_TWO_PI, Distances, Factors, Normals
from .normal.family import Normal, NormalSums, NormalView
from .normal.maximisation import Regularisers
from .wrapping import AroundNormal

FIRST_DF = 10.0
# A step may halve the tail or double it, and go this much farther.
SHRINKING, GROWING = 0.002, 0.05
SERIES_BELOW = 0.004


class Students(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g p"]
    covariances: Annotated[Tensor, "g p p, or g p 1"]  # the scale matrices
    df: Annotated[Tensor, "g"]


class Tailed(NamedTuple, Generic[Tensor]):
    normal: Factors  # with its table of patterns, once prepared
    tails: Annotated[Tensor, "g 1"]
    peaks: Annotated[Tensor, "g sizes"]  # see `_peaks`


class Stretched(NamedTuple):
    rows: NormalView
    tails: Annotated[Array, "g 1"]
    squares: Annotated[Array, "g n"]
    logs: Annotated[Array, "g n"]  # of 1 + tail * square
    seen: Annotated[Array, "n"] | None


class TailSums(NamedTuple):
    normal: NormalSums  # with rows weighted by their pulls
    counts: Annotated[Array, "g sizes"]  # of rows, by how many cells they have
    slope: Annotated[Array, "g"]  # of the log-likelihood in the tail, without the peaks' part
    bend: Annotated[Array, "g"]


def _peaks(tails: Annotated[Tensor, "g 1"], sizes: np.ndarray) -> Annotated[Tensor, "g sizes"]:
    """The log of a t's peak over a normal's. A difference of log-gammas would cancel."""
    xp, half = namespace(tails), sizes / 2
    low = 0.5 / tails.astype(float)
    high, steps = low + STIRLING_FROM, np.arange(STIRLING_FROM)[:, None, None]
    shift = half * xp.log1p(STIRLING_FROM / low) - xp.log1p(half / (low + steps)).sum(0)
    stirling = (high + half - 0.5) * xp.log1p(half / high) - half
    return shift + stirling + stirling_remainder(high + half) - stirling_remainder(high)


def _peak_slopes(tails: Array, sizes: np.ndarray) -> tuple[Array, Array]:
    """Its first two derivatives in the tail."""

    def slope(at: Array) -> Array:
        return jax.jvp(partial(_peaks, sizes=sizes), (at,), (jnp.ones_like(at),))[1]

    return jax.jvp(slope, (tails,), (jnp.ones_like(tails),))


def _tail_slopes(
    tails: Array, squares: Array, logs: Array, sizes: Array | int
) -> tuple[Array, Array]:
    """The first two derivatives of -(1 / tail + size) log(1 + tail * square) / 2."""
    damped = squares / (1 + tails * squares)
    z = tails * damped
    series = damped**3 * (1 / 3 + z * (1 / 4 + z * (1 / 5 + z / 6)))
    rest = jnp.where(z < SERIES_BELOW, series, (logs - z - z * z / 2) * tails**-3)
    return (damped * (damped / 2 - sizes) + tails * rest) / 2, sizes * damped**2 / 2 - rest


def _normals(components: Students) -> Normals:
    return Normals(components.means, components.covariances)


def _with_df(whole: Students, normals: Normals) -> Students:
    return Students(normals.means, normals.covariances, whole.df)


@dataclass(frozen=True)
class StudentGuard(NormalGuard):
    estimated: bool

    def pins(
        self, centre: Mixture, grain: Grain | None, layout: Layout, members: Members
    ) -> Pins | None:
        floor, df = super().pins(centre, grain, layout, members), centre.components.df
        parts = [PartPins(floor, _normals, _with_df)] if floor else []
        for held, where, meaning in (
            (df > NEARLY_MOST_DF, f"upper limit, {MOST_DF:,.0f}", "no heavier than a normal's"),
            (df < LEAST_DF * 1.001, f"lower limit, {LEAST_DF}", "extreme, or the rows are tied"),
        ):
            whose = listed([str(i) for i in np.flatnonzero(held)])
            whose = "" if held.all() else f" of component{'s' * int(held.sum() > 1)} {whose}"
            note = (
                f"The degrees of freedom{whose} are at their {where}: the tails are {meaning}. "
                "Standard errors treat them as fixed."
            )
            if self.estimated and held.any():
                parts.append(PartPins(Pins(held, (note,)), attrgetter("df"), lambda c, _: c))
        return JointPins.of(parts)


@dataclass(frozen=True)
class Student(AroundNormal[Students, Tailed, NormalView | Stretched, TailSums, Regularisers]):
    df: float | str | None = None  # as in the options

    title = "t"

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        inner = Normal.of(options, layout)
        return cls(inner.code, inner.p, gaps=inner.gaps, layout=layout, df=options.df, inner=inner)

    @property
    def estimated(self) -> bool:
        return not isinstance(self.df, float)

    @property
    def first_df(self) -> float:
        return self.df if isinstance(self.df, float) else FIRST_DF

    monotone = property(lambda self: not self.estimated)

    @property
    def words(self) -> str:
        df = f"{self.df:g} df" if isinstance(self.df, float) else "a df for each"
        df = "one df for all" if self.df is None else df
        return f"{self.normal.words.replace('covariances', 'scale matrices')}, {df}"

    @property
    def _sizes(self) -> np.ndarray:
        """The numbers of cells that a row may have."""
        return np.arange(self.p + 1.0) if self.gaps.most else np.array([self.p], float)

    def check_sample(self, measures: Measures, options: Options) -> None:
        if self.normal.design:
            raise InputError("t components cannot take structured data. Use family='normal'.")
        self.normal.check_sample(measures, options)

    def checked(self, params: Params, what: str) -> Students:
        df = np.array(getattr(params, "df", FIRST_DF) if self.estimated else self.df, float)
        if df.shape not in ((), (len(params.means),)) or not (df > 0).all():
            raise InputError(f"The df of {what} must be positive, with one for each component.")
        return Students(
            *self.normal.checked(params, what),
            np.resize(np.minimum(df, MOST_DF), len(params.means)),
        )

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Regularisers:
        return self.normal.constants(measures, options, scaling, floor)

    def view(self, values: Tensor) -> NormalView:
        return self.normal.view(values)

    def factorise(self, components: Students) -> Tailed:
        # A leap of the acceleration may go beyond the limits.
        tails = namespace(components.df).maximum(1 / components.df, 0.5 / MOST_DF)[:, None]
        peaks = _peaks(tails, self._sizes).astype(tails.dtype)
        return Tailed(self.normal.factorise(_normals(components)), tails, peaks)

    def prepared(self, factors: Tailed, constants: Regularisers) -> Tailed:
        return factors._replace(
            normal=cast(Factors, self.normal.prepared(factors.normal, constants))
        )

    def _heights(
        self, factors: Tailed, logs: Tensor, distances: Distances
    ) -> tuple[Tensor, tuple[Array, Array]]:
        """With the squared distances and the logs of their stretches."""
        (squares, log_dets, seen), tails = distances, factors.tails
        squares = namespace(squares).maximum(squares, 0)
        stretches = log_one_plus(tails * squares)
        sizes = self.p if seen is None else seen.astype(squares.dtype)
        peaks = factors.peaks if seen is None else factors.peaks[:, seen]
        heights = logs[:, None] + peaks - (log_dets + sizes * LOG_TWO_PI) / 2
        return heights - (1 / tails + sizes) / 2 * stretches, (squares, stretches)

    def weighed(
        self, factors: Tailed, logs: Tensor, view: NormalView | Stretched
    ) -> tuple[Tensor, Stretched]:
        distances, rows = self.normal.distances(factors.normal, cast(NormalView, view))
        heights, stretched = self._heights(factors, logs, distances)
        return heights, Stretched(rows, factors.tails, *stretched, distances.seen)

    def log_joint(self, factors: Tailed, logs: Tensor, view: NormalView | Stretched) -> Tensor:
        return self.weighed(factors, logs, view)[0]

    def expansion(self, centre: Students, values: Array) -> Expansion:
        """In the normal's coordinates, and the tail."""
        factors = self.factorise(centre)
        distances, slopes = self.normal.slopes(_normals(centre), values)
        heights, (squares, logs) = self._heights(factors, 0 * centre.df, distances)
        tails, seen = factors.tails, distances.seen
        sizes, damping = self.p if seen is None else seen.astype(float), 1 / (1 + tails * squares)
        slope = -(1 + tails * sizes) * damping / 2
        peaks = (
            each if seen is None else each[:, seen] for each in _peak_slopes(tails, self._sizes)
        )
        score, bend = map(jnp.add, peaks, _tail_slopes(tails, squares, logs, sizes))

        def change(near: Students) -> Array:
            tail = 1 / near.df - 1 / centre.df
            return jnp.concatenate([slopes.change(_normals(near)), tail[:, None]], 1)

        def bends(shares: Array) -> Array:
            along = slopes.of_distance
            inner = einsum(
                "gkn,gln->gkl", along * (-tails * slope * damping * shares)[:, None], along
            )
            across = matmul(along, ((squares - sizes) * damping**2 / 2 * shares)[..., None])
            last = (bend * shares).sum(1)[:, None, None]
            return jnp.block([[inner + slopes.bends(slope, shares), across], [across.mT, last]])

        scores = jnp.concatenate([slopes.scores(slope), score[:, None]], 1)
        return Expansion.taylor(heights, scores, change, bends)

    def draw(self, dice: Dice, source: Students, origins: Array) -> Array:
        df = source.df[origins]
        stretch = namespace(df).maximum(dice.sample("chisquare", df) / df, 1e-100) ** -0.5
        return self.normal.placed(dice, _normals(source), origins, dice.normal() * stretch)

    def _given_the_rest(self, components: Students, values: np.ndarray) -> Moments:
        """A row's missing cells are t again: the numerator of their scale, and their df."""
        squares, _, seen = self.normal.filled(_normals(components), values)[0]
        return components.df[:, None] + squares, components.df[:, None] + seen

    def expected_points(self, components: Students, values: np.ndarray) -> Moments:
        means, variances = self.normal.expected_points(_normals(components), values)
        scale, df = self._given_the_rest(components, values)
        with np.errstate(divide="ignore", invalid="ignore"):
            return means, variances * (scale / np.maximum(df - 2, 0))[:, None]

    def draw_missing(self, dice: Dice, components: Students, origins: np.ndarray) -> np.ndarray:
        own = origins, np.arange(len(origins))
        scale, df = self._given_the_rest(components, np.asarray(dice.design))
        stretch = np.sqrt(scale[own] / np.maximum(dice.sample("chisquare", df[own]), 1e-100))
        return self.normal.draw_missing(dice, _normals(components), origins, stretch)

    def statistics(self, view: Stretched | NormalView, shares: Array) -> TailSums:
        counts, zeros = shares.sum(1, keepdims=True), jnp.zeros_like(shares[:, 0])
        if not isinstance(view, Stretched):  # a partition, with no components yet
            return TailSums(self.normal.statistics(view, shares), counts, zeros, zeros)
        sizes = self.p if view.seen is None else view.seen.astype(shares.dtype)
        pulls = shares * ((1 + view.tails * sizes) / (1 + view.tails * view.squares))
        if view.seen is not None:
            counts = einsum(
                "gn,sn->gs", shares, (self._sizes[:, None] == sizes).astype(shares.dtype)
            )
        slopes = [(shares * each).sum(1) for each in _tail_slopes(*view[1:4], sizes)]
        return TailSums(
            self.normal.sums(view.rows, pulls, shares),
            counts,
            *(slopes if self.estimated else (zeros, zeros)),
        )

    def merged(self, first: TailSums, second: TailSums) -> TailSums:
        return TailSums(self.normal.merged(first[0], second[0]), *added(first[1:], second[1:]))

    def completed(self, statistics: TailSums, prepared: Tailed) -> TailSums:
        return statistics._replace(normal=self.normal.completed(statistics.normal, prepared.normal))

    def counts(self, statistics: TailSums) -> Array:
        return statistics.counts.sum(1)

    def _moments(self, statistics: TailSums) -> NormalSums:
        """The pulls weigh the means and the scatter, which is then shared among the rows."""
        counts = self.counts(statistics)
        moments = self.normal.moments(statistics.normal)
        return moments._replace(counts=counts, cell_counts=counts[:, None])

    def _next_df(self, statistics: TailSums, df: Array) -> Array:
        tails = jnp.maximum(1 / df.astype(float), 0.5 / MOST_DF)
        peaks = _peak_slopes(tails[:, None], self._sizes)
        slope, bend = ((each * statistics.counts).sum(1) for each in peaks)
        slope, bend = slope + statistics.slope, bend + statistics.bend
        if self.df is None:
            slope, bend, tails = slope.sum(), bend.sum(), tails[0]
        step = jnp.where(bend < 0, -slope / bend, jnp.sign(slope))
        tails = tails + jnp.clip(step, -tails / 2 - SHRINKING, tails + GROWING)
        return jnp.broadcast_to(1 / jnp.clip(tails, 1 / MOST_DF, 1 / LEAST_DF), df.shape)

    def maximise(
        self,
        statistics: TailSums,
        previous: Mixture | None,
        constants: Regularisers,
    ) -> Students:
        means, covariances = self.normal.maximise(self._moments(statistics), previous, constants)
        df = jnp.full(len(means), self.first_df)
        if self.estimated and previous is not None:
            df = self._next_df(statistics, previous.components.df)
        return Students(means, covariances, df.astype(means.dtype))

    def evened(self, components: Students) -> Students:
        if not self.estimated:
            return components
        return components._replace(
            df=1 / namespace(components.df).where(components.df == 0, 1 / MOST_DF, components.df)
        )

    def penalty(self, factors: Tailed, active: Array, constants: Regularisers) -> Array | float:
        return self.normal.penalty(factors.normal, active, constants)

    def collapsed(self, components: Students, factors: Tailed) -> Array:
        return self.normal.collapsed(_normals(components), factors.normal)

    def slack(self, factors: Tailed, statistics: TailSums) -> Array | None:
        return self.normal.slack(factors.normal, self._moments(statistics))

    def _owners(self, g: int) -> list[object]:
        """Of the degrees of freedom that are estimated."""
        return ["all"] if self.df is None else list(range(g * self.estimated))

    def size(self, g: int) -> int:
        return self.normal.size(g) + len(self._owners(g))

    def chart(self, centre: Students, unconstrained: bool) -> Callable[[Array], Students]:
        normals_at = self.normal.chart(_normals(centre), unconstrained)

        def components_at(coordinates: Array) -> Students:
            rest, own = jnp.split(coordinates, [self.normal.size(len(centre.df))])
            own = own if self.estimated else jnp.zeros(())
            df = centre.df * jnp.exp(own) if unconstrained else centre.df + own
            return Students(*normals_at(rest), df)

        return components_at

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        return self.normal.coordinates(g, layout, scale) + [
            (f"df[{i}]", 1.0) for i in self._owners(g)
        ]

    def scales(self, components: Students) -> Students:
        return Students(
            *self.normal.scales(_normals(components)), np.full(components.df.shape, RECIPROCAL)
        )

    def spreads(self, components: Students) -> np.ndarray:
        return components.covariances

    def from_cloud(self, cloud: Cloud) -> Students:
        df = np.full(cloud.proportions.shape, self.first_df)
        return Students(*self.normal.from_cloud(cloud), df)

    def compact(self, mixture: Mixture) -> Params:
        return extended(self.normal.compact(mixture), df=mixture.components.df)

    @property
    def cost(self) -> Cost:
        features, scratch, stored, seconds = self.normal.cost
        return Cost(features, scratch + 3, stored + 1, seconds + 1e-6)

    @property
    def guard(self) -> Guard:
        return StudentGuard(self.normal.model, "free", self.estimated)


FAMILY = Student
