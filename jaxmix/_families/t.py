"""Student's t components: normal rows, each stretched by a hidden factor (Peel and McLachlan 2000).

Means and scale matrices take the EM step, in which a far row pulls less. The degrees of freedom
take Newton's step in their reciprocal, the tail, on the observed likelihood. Their own EM step
would crawl, and on normal data never arrive.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, Tensor, added, namespace
from .._core.family import RECIPROCAL, Cost, Dice, Moments
from .._core.guard import Guard, JointPins, Members, PartPins, Pins
from .._core.numerics import STIRLING_FROM, einsum, log_one_plus, stirling_remainder
from .._display import listed
from .._errors import InputError
from .._records.grain import Grain
from .._records.measures import Measures
from .._records.mixture import Cloud, Mixture, Params, extended
from .._records.options import LEAST_DF, MOST_DF, Options
from .._records.sample import Layout
from .normal.degeneracy.guard import NormalGuard
from .normal.density import LOG_TWO_PI, Normals
from .normal.family import Normal, NormalSums, NormalView
from .normal.maximisation import Regularisers

FIRST_DF = 10.0
# A step may halve the tail or double it, and go this much farther.
SHRINKING, GROWING = 0.002, 0.05
SERIES_BELOW = 0.004


class Students(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g p"]
    covariances: Annotated[Tensor, "g p p, or g p 1"]  # the scale matrices
    df: Annotated[Tensor, "g"]


class Tailed(NamedTuple, Generic[Tensor]):
    normal: PyTree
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


def _tail_slopes(view: Stretched, sizes: Array | int) -> tuple[Array, Array]:
    """The first two derivatives of -(1 / tail + size) log(1 + tail * square) / 2."""
    tails, damped = view.tails, view.squares / (1 + view.tails * view.squares)
    z = tails * damped
    series = damped**3 * (1 / 3 + z * (1 / 4 + z * (1 / 5 + z / 6)))
    rest = jnp.where(z < SERIES_BELOW, series, (view.logs - z - z * z / 2) * tails**-3)
    return (damped * (damped / 2 - sizes) + tails * rest) / 2, sizes * damped**2 / 2 - rest


@dataclass(frozen=True)
class StudentGuard(NormalGuard):
    estimated: bool

    def pins(
        self, centre: Mixture, grain: Grain | None, layout: Layout, members: Members
    ) -> Pins | None:
        floor, df = super().pins(centre, grain, layout, members), centre.components.df
        parts = (
            [PartPins(floor, lambda c: Normals(*c[:2]), lambda c, own: Students(*own, c.df))]
            if floor
            else []
        )
        for held, where, meaning in (
            (df > MOST_DF / 1.01, f"upper limit, {MOST_DF:,.0f}", "no heavier than a normal's"),
            (df < LEAST_DF * 1.001, f"lower limit, {LEAST_DF}", "extreme, or the rows are tied"),
        ):
            whose = listed([str(i) for i in np.flatnonzero(held)])
            whose = "" if held.all() else f" of component{'s' * int(held.sum() > 1)} {whose}"
            note = (
                f"The degrees of freedom{whose} are at their {where}: the tails are {meaning}. "
                "Standard errors treat them as fixed."
            )
            if self.estimated and held.any():
                parts.append(PartPins(Pins(held, (note,)), lambda c: c.df, lambda c, _: c))
        return JointPins.of(parts)


@dataclass(frozen=True)
class Student(Normal):
    df: float | str | None = None  # as in the options

    title, robust, whole_clouds = "t", True, False

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return replace(super().of(options, layout), df=options.df)

    @property
    def estimated(self) -> bool:
        return not isinstance(self.df, float)

    monotone = property(lambda self: not self.estimated)

    @property
    def words(self) -> str:
        df = {None: "one df for all", "each": "a df for each"}.get(self.df) or f"{self.df:g} df"
        return f"{super().words.replace('covariances', 'scale matrices')}, {df}"

    @property
    def _sizes(self) -> np.ndarray:
        """The numbers of cells that a row may have."""
        return np.arange(self.p + 1.0) if self.gaps.most else np.array([self.p], float)

    def check_sample(self, measures: Measures, options: Options) -> None:
        if self.design:
            raise InputError("t components cannot take structured data. Use family='normal'.")
        super().check_sample(measures, options)

    def checked(self, params: Params, what: str) -> Students:
        df = np.array(getattr(params, "df", FIRST_DF) if self.estimated else self.df, float)
        if df.shape not in ((), (len(params.means),)) or not (df > 0).all():
            raise InputError(f"The df of {what} must be positive, with one for each component.")
        return Students(
            *super().checked(params, what), np.resize(np.minimum(df, MOST_DF), len(params.means))
        )

    def factorise(self, components: Students) -> Tailed:
        # A leap of the acceleration may go beyond the limits.
        tails = namespace(components.df).maximum(1 / components.df, 0.5 / MOST_DF)[:, None]
        peaks = _peaks(tails, self._sizes).astype(tails.dtype)
        return Tailed(super().factorise(components), tails, peaks)

    def prepared(self, factors: Tailed, constants: Regularisers) -> Tailed:
        return factors._replace(normal=super().prepared(factors.normal, constants))

    def weighed(self, factors: Tailed, logs: Tensor, view: NormalView) -> tuple[Tensor, Stretched]:
        (squares, log_dets, seen), rows = self._distances(factors.normal, view)
        squares, tails = namespace(squares).maximum(squares, 0), factors.tails
        stretches = log_one_plus(tails * squares)
        sizes = self.p if seen is None else seen.astype(squares.dtype)
        peaks = factors.peaks if seen is None else factors.peaks[:, seen]
        heights = logs[:, None] + peaks - (log_dets + sizes * LOG_TWO_PI) / 2
        joint = heights - (1 / tails + sizes) / 2 * stretches
        return joint, Stretched(rows, tails, squares, stretches, seen)

    def expansion(self, centre: Normals, values: Array) -> None:
        return None

    def draw(self, dice: Dice, source: Students, origins: Array) -> Array:
        df = source.df[origins]
        stretch = namespace(df).maximum(dice.sample("chisquare", df) / df, 1e-100) ** -0.5
        return self.placed(dice, source, origins, dice.normal() * stretch)

    def _given_the_rest(self, components: Students, values: np.ndarray) -> Moments:
        """A row's missing cells are t again. These are the numerator of their scale, and their df."""
        squares, _, seen = self._filled(components, values)[0]
        return components.df[:, None] + squares, components.df[:, None] + seen

    def expected_points(self, components: Students, values: np.ndarray) -> Moments:
        means, variances = super().expected_points(components, values)
        scale, df = self._given_the_rest(components, values)
        with np.errstate(divide="ignore", invalid="ignore"):
            return means, variances * (scale / np.maximum(df - 2, 0))[:, None]

    def _stretch(self, dice: Dice, components: Students, origins: np.ndarray) -> np.ndarray:
        own = origins, np.arange(len(origins))
        scale, df = self._given_the_rest(components, np.asarray(dice.design))
        return np.sqrt(scale[own] / np.maximum(dice.sample("chisquare", df[own]), 1e-100))

    def statistics(self, view: Stretched | NormalView, shares: Array) -> TailSums:
        counts, zeros = shares.sum(1, keepdims=True), jnp.zeros_like(shares[:, 0])
        if not isinstance(view, Stretched):  # a partition, with no components yet
            return TailSums(super().statistics(view, shares), counts, zeros, zeros)
        sizes = self.p if view.seen is None else view.seen.astype(shares.dtype)
        pulls = shares * ((1 + view.tails * sizes) / (1 + view.tails * view.squares))
        if view.seen is not None:
            counts = einsum(
                "gn,sn->gs", shares, (self._sizes[:, None] == sizes).astype(shares.dtype)
            )
        slopes = [(shares * each).sum(1) for each in _tail_slopes(view, sizes)]
        return TailSums(
            self._sums(view.rows, pulls, shares),
            counts,
            *(slopes if self.estimated else (zeros, zeros)),
        )

    def merged(self, first: TailSums, second: TailSums) -> TailSums:
        return TailSums(super().merged(first[0], second[0]), *added(first[1:], second[1:]))

    def completed(self, statistics: TailSums, prepared: Tailed) -> TailSums:
        return statistics._replace(normal=super().completed(statistics.normal, prepared.normal))

    def counts(self, statistics: TailSums) -> Array:
        return statistics.counts.sum(1)

    def _moments(self, statistics: TailSums) -> NormalSums:
        """The pulls weigh the means and the scatter, which is then shared among the rows."""
        counts = self.counts(statistics)
        moments = super()._moments(statistics.normal)
        return moments._replace(counts=counts, cell_counts=counts[:, None])

    def _next_df(self, statistics: TailSums, df: Array) -> Array:
        def peaks_slope(tails: Array) -> Array:
            def total(at: Array) -> Array:
                return (_peaks(at[:, None], self._sizes) * statistics.counts).sum(1)

            return jax.jvp(total, (tails,), (jnp.ones_like(tails),))[1]

        tails = jnp.maximum(1 / df.astype(float), 0.5 / MOST_DF)
        slope, bend = jax.jvp(peaks_slope, (tails,), (jnp.ones_like(tails),))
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
        variant: Array,
    ) -> Students:
        means, covariances = super().maximise(statistics, previous, constants, variant)
        df = jnp.full(len(means), FIRST_DF if self.estimated else self.df)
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
        return super().penalty(factors.normal, active, constants)

    def collapsed(self, components: Students, factors: Tailed) -> Array:
        return super().collapsed(components, factors.normal)

    def slack(self, factors: Tailed, statistics: TailSums) -> Array | None:
        return super().slack(factors.normal, statistics)

    def _owners(self, g: int) -> list[object]:
        """Of the degrees of freedom that are estimated."""
        return {None: ["all"], "each": list(range(g))}.get(self.df, [])

    def size(self, g: int) -> int:
        return super().size(g) + len(self._owners(g))

    def chart(self, centre: Students, unconstrained: bool) -> Callable[[Array], Students]:
        normals_at = super().chart(centre, unconstrained)

        def components_at(coordinates: Array) -> Students:
            rest, own = jnp.split(coordinates, [Normal.size(self, len(centre.df))])
            own = own if self.estimated else 0
            df = centre.df * jnp.exp(own) if unconstrained else centre.df + own
            return Students(*normals_at(rest), df)

        return components_at

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        return super().coordinates(g, layout, scale) + [(f"df[{i}]", 1.0) for i in self._owners(g)]

    def scales(self, components: Students) -> Students:
        return Students(*super().scales(components), np.full(components.df.shape, RECIPROCAL))

    def from_cloud(self, cloud: Cloud) -> Students:
        df = np.full(cloud.proportions.shape, FIRST_DF if self.estimated else self.df)
        return Students(*super().from_cloud(cloud), df)

    def compact(self, mixture: Mixture) -> Params:
        return extended(super().compact(mixture), df=mixture.components.df)

    @property
    def cost(self) -> Cost:
        features, scratch, stored, seconds = super().cost
        return Cost(features, scratch + 3, stored + 1, seconds + 1e-6)

    @property
    def guard(self) -> Guard:
        return StudentGuard(self.model, "free", self.estimated)


FAMILY = Student
