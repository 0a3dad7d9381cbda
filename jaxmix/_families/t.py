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

from .._arrays import Tensor, namespace
from .._core.numerics import einsum, log_gamma_ratio, log_one_plus, matmul
from .._core.seam.bounds import Bounds, JointBounds, PartBounds
from .._core.seam.degeneracy import Degeneracy, Solution
from .._core.seam.family import Iterate, Update
from .._core.seam.interfaces import RECIPROCAL, Cost, Expansion, MeansAndVariances
from .._core.seam.randomness import Rng
from .._display import listed
from .._errors import InputError
from .._records.mixture import Mixture, Moments, Params, extended
from .._records.options import LEAST_DF, MOST_DF, NEARLY_MOST_DF, Options
from .._records.sample import Layout
from .normal.degeneracy.judging import NormalDegeneracy
from .normal.density import LOG_TWO_PI, Distances, Normals
from .normal.family import Normal, NormalFeatures, NormalSums
from .normal.gaps import Tabled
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
    normal: Tabled
    tails: Annotated[Tensor, "g 1"]
    peaks: Annotated[Tensor, "g sizes"]  # see `_peaks`


class Stretched(NamedTuple):
    rows: NormalFeatures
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
    """The log of a t's peak over a normal's."""
    return log_gamma_ratio(0.5 / tails.astype(float), sizes / 2)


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


def _with_own_df(whole: Students, df: np.ndarray) -> Students:
    return whole._replace(df=df)


@dataclass(frozen=True)
class StudentDegeneracy(NormalDegeneracy):
    estimated: bool

    def bounds(self, fit: Solution) -> Bounds | None:
        floor, df = super().bounds(fit), fit.mixture.components.df
        parts: list[PartBounds] = [PartBounds(floor, _normals, _with_df)] if floor else []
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
                parts.append(PartBounds(Bounds(held, (note,)), attrgetter("df"), _with_own_df))
        return JointBounds.of(parts)


@dataclass(frozen=True)
class Student(AroundNormal[Students, Tailed, NormalFeatures | Stretched, TailSums, Regularisers]):
    df: float | str | None = None  # as in the options

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        inner = Normal.of(options, layout)
        return cls(inner.p, inner.gaps, layout, df=options.df, inner=inner)

    @property
    def estimated(self) -> bool:
        return not isinstance(self.df, float)

    @property
    def first_df(self) -> float:
        return self.df if isinstance(self.df, float) else FIRST_DF

    monotone = property(lambda self: not self.estimated)

    @property
    def _sizes(self) -> np.ndarray:
        """The numbers of cells that a row may have."""
        return np.arange(self.p + 1.0) if self.gaps.most else np.array([self.p], float)

    def from_params(self, params: Params, what: str) -> Students:
        df = np.array(getattr(params, "df", FIRST_DF) if self.estimated else self.df, float)
        if df.shape not in ((), (len(params.means),)) or not (df > 0).all():
            raise InputError(f"The df of {what} must be positive, with one for each component.")
        return Students(
            *self.normal.from_params(params, what),
            np.resize(np.minimum(df, MOST_DF), len(params.means)),
        )

    def features(self, values: Tensor) -> NormalFeatures:
        return self.normal.features(values)

    def factorise(self, components: Students, constants: Regularisers | None = None) -> Tailed:
        # A leap of the acceleration may go beyond the limits.
        tails = namespace(components.df).maximum(1 / components.df, 0.5 / MOST_DF)[:, None]
        peaks = _peaks(tails, self._sizes).astype(tails.dtype)
        return Tailed(self.normal.factorise(_normals(components), constants), tails, peaks)

    def _log_densities(
        self, factors: Tailed, logs: Tensor, distances: Distances
    ) -> tuple[Tensor, tuple[Array, Array]]:
        """With the squared distances and the logs of their stretches."""
        (squares, log_dets, seen), tails = distances, factors.tails
        squares = namespace(squares).maximum(squares, 0)
        stretches = log_one_plus(tails * squares)
        sizes = self.p if seen is None else seen.astype(squares.dtype)
        peaks = factors.peaks if seen is None else factors.peaks[:, seen]
        joint = logs[:, None] + peaks - (log_dets + sizes * LOG_TWO_PI) / 2
        return joint - (1 / tails + sizes) / 2 * stretches, (squares, stretches)

    def log_joint(
        self, factors: Tailed, log_proportions: Tensor, features: NormalFeatures | Stretched
    ) -> tuple[Tensor, Stretched]:
        distances, rows = self.normal.distances(factors.normal, cast(NormalFeatures, features))
        joint, stretched = self._log_densities(factors, log_proportions, distances)
        return joint, Stretched(rows, factors.tails, *stretched, distances.seen)

    def expansion(self, centre: Students, values: Array) -> Expansion:
        """In the normal's coordinates, and the tail."""
        factors = self.factorise(centre)
        distances, slopes = self.normal.slopes(_normals(centre), values)
        joint, (squares, logs) = self._log_densities(factors, 0 * centre.df, distances)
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

        def hessians(tau: Array) -> Array:
            along = slopes.of_distance
            inner = einsum("gkn,gln->gkl", along * (-tails * slope * damping * tau)[:, None], along)
            across = matmul(along, ((squares - sizes) * damping**2 / 2 * tau)[..., None])
            last = (bend * tau).sum(1)[:, None, None]
            return jnp.block([[inner + slopes.hessians(slope, tau), across], [across.mT, last]])

        scores = jnp.concatenate([slopes.scores(slope), score[:, None]], 1)
        return Expansion.taylor(joint, scores, change, hessians)

    def sample(self, rng: Rng, components: Students, origins: Array) -> Array:
        df = components.df[origins]
        stretch = namespace(df).maximum(rng.sample("chisquare", df) / df, 1e-100) ** -0.5
        return self.normal.placed(rng, _normals(components), origins, rng.normal() * stretch)

    def _given_the_rest(self, components: Students, values: np.ndarray) -> MeansAndVariances:
        """A row's missing cells are t again: the numerator of their scale, and their df."""
        squares, _, seen = self.normal.filled(_normals(components), values)[0]
        return components.df[:, None] + squares, components.df[:, None] + seen

    def conditional_moments(self, components: Students, values: np.ndarray) -> MeansAndVariances:
        means, variances = self.normal.conditional_moments(_normals(components), values)
        scale, df = self._given_the_rest(components, values)
        with np.errstate(divide="ignore", invalid="ignore"):
            return means, variances * (scale / np.maximum(df - 2, 0))[:, None]

    def sample_missing(self, rng: Rng, components: Students, origins: np.ndarray) -> np.ndarray:
        own = origins, np.arange(len(origins))
        scale, df = self._given_the_rest(components, np.asarray(rng.design))
        stretch = np.sqrt(scale[own] / np.maximum(rng.sample("chisquare", df[own]), 1e-100))
        return self.normal.sample_missing(rng, _normals(components), origins, stretch)

    def sufficient_statistics(
        self, features: Stretched | NormalFeatures, responsibilities: Array
    ) -> TailSums:
        tau = responsibilities
        counts, zeros = tau.sum(1, keepdims=True), jnp.zeros_like(tau[:, 0])
        if not isinstance(features, Stretched):  # a partition, with no components yet
            return TailSums(self.normal.sufficient_statistics(features, tau), counts, zeros, zeros)
        sizes = self.p if features.seen is None else features.seen.astype(tau.dtype)
        pulls = tau * ((1 + features.tails * sizes) / (1 + features.tails * features.squares))
        if features.seen is not None:
            counts = einsum("gn,sn->gs", tau, (self._sizes[:, None] == sizes).astype(tau.dtype))
        slopes = [(tau * each).sum(1) for each in _tail_slopes(*features[1:4], sizes)]
        return TailSums(
            self.normal.sums(features.rows, pulls, tau),
            counts,
            *(slopes if self.estimated else (zeros, zeros)),
        )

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

    def m_step(
        self, statistics: TailSums, previous: Iterate | None, constants: Regularisers
    ) -> Update:
        """Rows weigh tau_ij (df + p) / (df + squared distance) in the means and the scatter."""
        before = previous and previous._replace(factors=previous.factors.normal)
        counts, sums = statistics.counts.sum(1), self.normal.centred_sums(statistics.normal, before)
        sums = sums._replace(counts=counts, cell_counts=counts[:, None])
        update = self.normal.m_step(sums, before, constants)
        df = jnp.full(len(counts), self.first_df)
        if self.estimated and previous is not None:
            df = self._next_df(statistics, previous.components.df)
        return update._replace(
            components=Students._make((*update.components, df.astype(counts.dtype)))
        )

    def packed(self, components: Students) -> Students:
        """With the tails in place of the degrees of freedom."""
        df = namespace(components.df).where(components.df == 0, 1 / MOST_DF, components.df)
        return components._replace(df=1 / df) if self.estimated else components

    unpacked = packed

    def _owners(self, g: int) -> list[object]:
        """Of the degrees of freedom that are estimated."""
        return ["all"] if self.df is None else list(range(g * self.estimated))

    def n_parameters(self, g: int) -> int:
        return self.normal.n_parameters(g) + len(self._owners(g))

    def chart(self, centre: Students, unconstrained: bool) -> Callable[[Array], Students]:
        normals_at = self.normal.chart(_normals(centre), unconstrained)

        def components_at(coordinates: Array) -> Students:
            rest, own = jnp.split(coordinates, [self.normal.n_parameters(len(centre.df))])
            own = own if self.estimated else jnp.zeros(())
            df = centre.df * jnp.exp(own) if unconstrained else centre.df + own
            return Students(*normals_at(rest), df)

        return components_at

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        return self.normal.coordinates(g, layout, scale) + [
            (f"df[{i}]", 1.0) for i in self._owners(g)
        ]

    def links(self, components: Students) -> Students:
        return Students(
            *self.normal.links(_normals(components)), np.full(components.df.shape, RECIPROCAL)
        )

    def moments(self, mixture: Mixture) -> Moments:
        return self.normal.moments(mixture)

    def from_moments(self, moments: Moments) -> Mixture:
        shares, normals = self.normal.from_moments(moments)
        return Mixture(shares, Students._make((*normals, np.full(shares.shape, self.first_df))))

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        return extended(self.normal.to_params(mixture, compact), df=mixture.components.df)

    @property
    def cost(self) -> Cost:
        features, scratch, stored, seconds = self.normal.cost
        return Cost(features, scratch + 3, stored + 1, seconds + 1e-6)

    @property
    def degeneracy(self) -> Degeneracy:
        return StudentDegeneracy(self.normal.model, "free", self.estimated)


FAMILY = Student
