"""Regressions with t residuals, in which a far row weighs less (Lange, Little and Taylor 1989)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, namespace
from ..._core.model.bounds import Bound
from ..._core.model.component import Iterate, MeansAndVariances, Update
from ..._core.model.degeneracy import Solution
from ..._core.model.randomness import Rng
from ..._core.numerics import einsum, log_one_plus
from ..._records.options import MOST_DF
from ..normal.density import LOG_TWO_PI
from ..t import Student, Students, TailSums, df_bounds, log_peaks, next_df, tail_slopes
from .lines import LineConstants, Lines, Responses
from .normal import LineDegeneracy, NormalRegression, ResidualSums, completed_residuals


@dataclass(frozen=True)
class StudentLineDegeneracy(LineDegeneracy):
    def bounds(self, fit: Solution) -> Iterator[Bound]:
        yield from super().bounds(fit)
        yield from df_bounds(fit)


@dataclass(frozen=True)
class StudentRegression(NormalRegression):
    degeneracy = property(lambda self: StudentLineDegeneracy(self.plain.model, "free", self.k))
    monotone = property(lambda self: self.plain.monotone)
    _sizes = property(lambda self: np.arange(self.p + 1.0))  # the responses that a row may have

    def completed(self, given: Lines) -> Lines:
        plain = cast(Student, self.plain).completed(
            Students(given.means, cast(Array, given.covariances), given.df)
        )
        return super().completed(given._replace(df=plain.df))

    def log_responses(self, lines: Lines, linear: Array, cells: PyTree) -> tuple[Array, PyTree]:
        given = cast(Array, lines.covariances), cast(Array, cells) - linear, bool(self.missing.most)
        (squares, log_dets, sizes), residuals = completed_residuals(*given)
        xp = namespace(linear)
        tails = xp.maximum(1 / cast(Array, lines.df), 0.5 / MOST_DF)[:, None]
        sizes, logs = sizes + 0 * squares[0], log_one_plus(tails * xp.maximum(squares, 0))
        peaks = log_peaks(tails, self._sizes).astype(tails.dtype)[:, sizes.astype(int)]
        joint = peaks - (log_dets + sizes * LOG_TWO_PI + (1 / tails + sizes) * logs) / 2
        return joint, (residuals, (tails, squares, logs, sizes))

    def statistics(self, features: Responses, responsibilities: Array) -> ResidualSums:
        if features.expected is None:
            return super().statistics(features, responsibilities)
        (residuals, stretched), tau = features.expected, responsibilities
        tails, squares, _, sizes = stretched
        weights = tau * (1 + tails * sizes) / (1 + tails * squares)
        counts = einsum("gn,sn->gs", tau, (self._sizes[:, None] == sizes).astype(tau.dtype))
        slopes = [(tau * each).sum(1) for each in tail_slopes(*stretched)]
        sums = self.residual_sums(features.design, residuals, weights, tau)
        return sums._replace(tails=TailSums._make((None, counts, *slopes)))

    def m_step(
        self, statistics: ResidualSums, previous: Iterate | None, constants: LineConstants
    ) -> Update:
        plain, update = cast(Student, self.plain), super().m_step(statistics, previous, constants)
        df = jnp.full_like(update.counts, plain.first_df)
        if plain.estimated and previous:
            df = next_df(statistics.tails, previous.components.df, self._sizes, plain.df is None)
        return update._replace(
            components=update.components._replace(df=df.astype(update.counts.dtype))
        )

    def _stretch(self, components: Lines, values: np.ndarray) -> MeansAndVariances:
        """A row's missing responses are t again. These are their scale's numerator and df."""
        residuals, df = (
            values[: self.p] - self.linear(components, values),
            np.asarray(components.df)[:, None],
        )
        squares, _, sizes = completed_residuals(
            np.asarray(components.covariances), residuals, True
        )[0]
        return df + squares, df + sizes

    def conditional_moments(self, components: Lines, values: np.ndarray) -> MeansAndVariances:
        (means, variances), (scale, df) = (
            super().conditional_moments(components, values),
            self._stretch(components, values),
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return means, variances * (scale / np.maximum(df - 2, 0))[:, None]

    def sample_missing(self, rng: Rng, components: Lines, origins: np.ndarray) -> np.ndarray:
        """A draw with normal residuals, stretched about its conditional mean."""
        values, rows = np.asarray(rng.design), np.arange(len(origins))
        drawn = super().sample_missing(
            rng, components._replace(df=np.full(len(components.means), 1e12)), origins
        )
        means = super().conditional_moments(components, values)[0][origins, :, rows].T
        scale, df = (each[origins, rows] for each in self._stretch(components, values))
        stretch = np.sqrt(scale / np.maximum(rng.sample("chisquare", df), 1e-100))
        drawn[: self.p] = means + (drawn[: self.p] - means) * stretch
        return drawn
