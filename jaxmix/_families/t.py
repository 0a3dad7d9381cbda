"""Student's t components: normal rows, each stretched by a hidden factor (Peel and McLachlan 2000).

Means and scale matrices take the EM step, in which a far row weighs less. The degrees of freedom
take Newton's step in their reciprocal, the tail, on the observed likelihood. Their own EM step
would crawl, and on normal data never arrive.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Generic, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor, namespace
from .._core.matrices import in_form
from .._core.model.blocks import RECIPROCAL, Block, Parameter
from .._core.model.bounds import Bound
from .._core.model.component import Cost, Expansion, Iterate, MeansAndVariances, Update
from .._core.model.degeneracy import Solution
from .._core.model.domain import POSITIVE
from .._core.model.randomness import Rng
from .._core.numerics import einsum, log_gamma_ratio, log_one_plus, matmul
from .._display import listed
from .._records.layout import Layout
from .._records.mixture import Moments, Params
from .._records.options import LEAST_DF, MOST_DF, NEARLY_MOST_DF, Options
from .normal.arithmetic import NormalFeatures, NormalSums
from .normal.blocks import Covariances, NormalMeans
from .normal.degeneracy.judging import NormalDegeneracy
from .normal.density import LOG_TWO_PI, Distances, Normals
from .normal.family import Elliptical, drawn_given_the_rest, maximised, placed
from .normal.maximisation import Regularisers
from .normal.missing_cells import Tabled, conditional_normals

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
    peaks: Annotated[Tensor, "g sizes"]  # see `log_peaks`


class Stretched(NamedTuple):
    rows: NormalFeatures
    tails: Annotated[Array, "g 1"]
    squares: Annotated[Array, "g n"]
    logs: Annotated[Array, "g n"]  # of 1 + tail * square
    seen: Annotated[Array, "n"] | None


class TailSums(NamedTuple):
    normal: NormalSums  # with far rows weighted down
    counts: Annotated[Array, "g sizes"]  # of rows, by how many cells they have
    slope: Annotated[Array, "g"]  # of the log-likelihood in the tail, without the peaks' part
    curvature: Annotated[Array, "g"]


def log_peaks(tails: Annotated[Tensor, "g 1"], sizes: np.ndarray) -> Annotated[Tensor, "g sizes"]:
    """The log of a t's peak over a normal's."""
    return log_gamma_ratio(0.5 / tails.astype(float), sizes / 2)


def _peak_slopes(tails: Array, sizes: np.ndarray) -> tuple[Array, Array]:
    """The first two derivatives of `log_peaks` in the tail."""

    def slope(at: Array) -> Array:
        return jax.jvp(partial(log_peaks, sizes=sizes), (at,), (jnp.ones_like(at),))[1]

    return jax.jvp(slope, (tails,), (jnp.ones_like(tails),))


def tail_slopes(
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


@dataclass(frozen=True, eq=False)
class DegreesOfFreedom(Block):
    labels = property(lambda self: [""])
    shape = property(lambda self: ())
    entry_columns = property(lambda self: np.array(-1))

    def link(self) -> int:
        return RECIPROCAL

    def packed(self, values: Tensor, back: bool) -> Tensor:
        """Their reciprocals. An idle lane of the engine holds zeros."""
        return (
            values if self.fixed else 1 / namespace(values).where(values == 0, 1 / MOST_DF, values)
        )

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        return (Parameter("df", i, "", ("df", i)) for i in range(g))

    def read(self, params: Params, what: str) -> np.ndarray | None:
        if self.fixed or (given := getattr(params, "df", None)) is None:
            return None
        df, g = np.minimum(np.array(given, float), MOST_DF), len(params.means)
        return self.checked(df if df.ndim else np.full(g, df), (g,), what)


def df_bounds(fit: Solution) -> Iterator[Bound]:
    df = fit.mixture.components.df
    for held, where, meaning in (
        (df > NEARLY_MOST_DF, f"upper limit, {MOST_DF:,.0f}", "no heavier than a normal's"),
        (df < LEAST_DF * 1.001, f"lower limit, {LEAST_DF}", "extreme, or the rows are tied"),
    ):
        whose = listed([str(i) for i in np.flatnonzero(held)])
        whose = "" if held.all() else f" of component{'s' * int(held.sum() > 1)} {whose}"
        if held.any() and not fit.blocks.df.fixed:
            yield Bound(
                {"df": held},
                f"The degrees of freedom{whose} are at their {where}: the tails are {meaning}. "
                "Standard errors treat them as fixed.",
            )


@dataclass(frozen=True)
class StudentDegeneracy(NormalDegeneracy):
    def bounds(self, fit: Solution) -> Iterator[Bound]:
        yield from super().bounds(fit)
        yield from df_bounds(fit)


def _given_the_rest(distances: Distances, df: np.ndarray) -> MeansAndVariances:
    """A row's missing cells are t again. These are the numerator of their scale, and their df."""
    return df[:, None] + distances.squares, df[:, None] + distances.seen


def next_df(statistics: TailSums, df: Array, sizes: np.ndarray, shared: bool) -> Array:
    tails = jnp.maximum(1 / df.astype(float), 0.5 / MOST_DF)
    peaks = _peak_slopes(tails[:, None], sizes)
    slope, curvature = ((each * statistics.counts).sum(1) for each in peaks)
    slope, curvature = slope + statistics.slope, curvature + statistics.curvature
    if shared:
        slope, curvature, tails = slope.sum(), curvature.sum(), tails[0]
    step = jnp.where(curvature < 0, -slope / curvature, jnp.sign(slope))
    tails = tails + jnp.clip(step, -tails / 2 - SHRINKING, tails + GROWING)
    return jnp.broadcast_to(1 / jnp.clip(tails, 1 / MOST_DF, 1 / LEAST_DF), df.shape)


@dataclass(frozen=True)
class Student(Elliptical[Students, Tailed, TailSums]):
    df: float | str | None = None  # as in the options

    estimated = property(lambda self: not isinstance(self.df, float))
    first_df = property(lambda self: FIRST_DF if self.estimated else self.df)
    monotone = property(lambda self: not self.estimated)
    degeneracy = property(lambda self: StudentDegeneracy(self.model, "free"))
    # The numbers of cells that a row may have.
    _sizes = property(lambda self: np.arange(0 if self.missing.most else self.p, self.p + 1.0))

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return replace(super().of(options, layout), df=options.df)

    def blocks(self) -> Students:
        means = NormalMeans("mean", "means", scaled=True)
        scales = Covariances("scale", "covariances", model=self.model)
        df = DegreesOfFreedom(
            "df", "df", POSITIVE, shared=self.df is None, fixed=not self.estimated
        )
        return Students._make((means, scales, df))

    def completed(self, given: Students) -> Students:
        first = np.full(given.means.shape[:-1], self.first_df)
        return given._replace(df=first) if given.df is None else given

    def factorise(self, components: Students, constants: Regularisers | None = None) -> Tailed:
        # An extrapolation may go beyond the limits.
        tails = namespace(components.df).maximum(1 / components.df, 0.5 / MOST_DF)[:, None]
        normal = self.arithmetic.factorise(
            _normals(components), constants.patterns if constants else None
        )
        return Tailed(normal, tails, log_peaks(tails, self._sizes).astype(tails.dtype))

    def _log_densities(
        self, factors: Tailed, logs: Tensor, distances: Distances
    ) -> tuple[Tensor, tuple[Array, Array]]:
        """The log densities, with the squared distances and the logs of 1 + tail * square."""
        (squares, log_dets, seen), tails = distances, factors.tails
        squares = namespace(squares).maximum(squares, 0)
        stretches = log_one_plus(tails * squares)
        sizes = self.p if seen is None else seen.astype(squares.dtype)
        peaks = factors.peaks if seen is None else factors.peaks[:, seen]
        joint = logs[:, None] + peaks - (log_dets + sizes * LOG_TWO_PI) / 2
        return joint - (1 / tails + sizes) / 2 * stretches, (squares, stretches)

    def log_prob(
        self, factors: Tailed, offsets: Tensor, features: NormalFeatures | Stretched
    ) -> tuple[Tensor, Stretched]:
        distances, rows = self.arithmetic.distances(factors.normal, cast(NormalFeatures, features))
        joint, stretched = self._log_densities(factors, offsets, distances)
        return joint, Stretched(rows, factors.tails, *stretched, distances.seen)

    def expansion(self, centre: Students, values: Array) -> Expansion:
        """Expand in the normal's coordinates, and then in the reciprocal of the degrees
        of freedom.
        """
        factors = self.factorise(centre)
        distances, slopes = self.arithmetic.slopes(_normals(centre), values)
        joint, (squares, logs) = self._log_densities(factors, 0 * centre.df, distances)
        tails, seen = factors.tails, distances.seen
        sizes, damping = self.p if seen is None else seen.astype(float), 1 / (1 + tails * squares)
        slope = -(1 + tails * sizes) * damping / 2
        peaks = (
            each if seen is None else each[:, seen] for each in _peak_slopes(tails, self._sizes)
        )
        score, curvature = map(jnp.add, peaks, tail_slopes(tails, squares, logs, sizes))

        def change(near: Students) -> Array:
            tail = 1 / near.df - 1 / centre.df
            return jnp.concatenate([slopes.change(_normals(near)), tail[:, None]], 1)

        def hessians(tau: Array) -> Array:
            along = slopes.of_distance
            inner = einsum("gkn,gln->gkl", along * (-tails * slope * damping * tau)[:, None], along)
            across = matmul(along, ((squares - sizes) * damping**2 / 2 * tau)[..., None])
            last = (curvature * tau).sum(1)[:, None, None]
            return jnp.block([[inner + slopes.hessians(slope, tau), across], [across.mT, last]])

        scores = jnp.concatenate([slopes.scores(slope), score[:, None]], 1)
        return Expansion.taylor(joint, scores, change, hessians)

    def sample(self, rng: Rng, components: Students, origins: Array) -> Array:
        df = components.df[origins]
        stretch = namespace(df).maximum(rng.sample("chisquare", df) / df, 1e-100) ** -0.5
        return placed(rng, _normals(components), origins, rng.normal() * stretch)

    def conditional_moments(self, components: Students, values: np.ndarray) -> MeansAndVariances:
        distances, filled = self.arithmetic.filled(_normals(components), values)
        means, variances = conditional_normals(filled, _normals(components))
        scale, df = _given_the_rest(distances, components.df)
        with np.errstate(divide="ignore", invalid="ignore"):
            return means, variances * (scale / np.maximum(df - 2, 0))[:, None]

    def sample_missing(self, rng: Rng, components: Students, origins: np.ndarray) -> np.ndarray:
        normals, own = _normals(components), (origins, np.arange(len(origins)))
        distances = self.arithmetic.filled(normals, np.asarray(rng.design))[0]
        scale, df = _given_the_rest(distances, components.df)
        stretch = np.sqrt(scale[own] / np.maximum(rng.sample("chisquare", df[own]), 1e-100))
        return drawn_given_the_rest(self.arithmetic, rng, normals, origins, rng.normal() * stretch)

    def statistics(self, features: Stretched | NormalFeatures, responsibilities: Array) -> TailSums:
        tau = responsibilities
        counts, zeros = tau.sum(1, keepdims=True), jnp.zeros_like(tau[:, 0])
        if not isinstance(features, Stretched):  # a partition, with no components yet
            return TailSums(self.arithmetic.sums(features, tau, tau), counts, zeros, zeros)
        sizes = self.p if features.seen is None else features.seen.astype(tau.dtype)
        weights = tau * ((1 + features.tails * sizes) / (1 + features.tails * features.squares))
        if features.seen is not None:
            counts = einsum("gn,sn->gs", tau, (self._sizes[:, None] == sizes).astype(tau.dtype))
        slopes = [(tau * each).sum(1) for each in tail_slopes(*features[1:4], sizes)]
        return TailSums(
            self.arithmetic.sums(features.rows, weights, tau),
            counts,
            *(slopes if self.estimated else (zeros, zeros)),
        )

    def m_step(
        self, statistics: TailSums, previous: Iterate | None, constants: Regularisers
    ) -> Update:
        """Rows weigh tau_ij (df + p) / (df + squared distance) in the means and the scatter."""
        before, counts = (
            previous and previous._replace(factors=previous.factors.normal),
            statistics.counts.sum(1),
        )
        moments = self.scatter(statistics.normal, before)
        update = maximised(
            self, moments._replace(counts=counts, cell_counts=counts[:, None]), before, constants
        )
        df = jnp.full(len(counts), self.first_df)
        if self.estimated and previous is not None:
            df = next_df(statistics, previous.components.df, self._sizes, self.df is None)
        return Update(Students._make((*update.components, df.astype(counts.dtype))), *update[1:])

    def moments(self, components: Students) -> MeansAndVariances:
        return components.means, components.covariances

    def from_moments(self, moments: Moments) -> Students:
        scales = in_form(moments.spreads, self.diagonal)
        return self.completed(Students._make((moments.means, scales, None)))

    @property
    def cost(self) -> Cost:
        features, scratch, stored, seconds = self.arithmetic.cost
        return Cost(features, scratch + 3, stored + 1, seconds + 1e-6)


COMPONENT = Student
