"""The columns of one family as responses, given their linear predictors, which are (g, p, n)."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._core.linalg import inverse_and_log_det
from ..._core.matrices import as_diagonal, diagonal_of, is_diagonal, outer, symmetrised
from ..._core.newton import damped_inverse, linear_ascent
from ..._core.numerics import einsum, matmul, softmax_over_components
from ..._core.seam.family import Iterate, Update
from ..._core.seam.interfaces import LOGIT
from ..independent import Independent
from ..normal.density import LOG_TWO_PI, Normals
from ..normal.family import Normal
from ..normal.moments import Scatter
from .design import Design

# Keeps a rate finite in single precision.
LARGEST_LOG_RATE = 60.0


class Residuals(NamedTuple):
    """Of normal responses. A missing one has its expectation, given the row's others."""

    values: Annotated[Array, "g p n"]
    unknown: Annotated[Array, "g n p p"] | None  # the conditional covariance of those missing


class NormalSums(NamedTuple):
    design: Annotated[Array, "g k k"]
    cross: Annotated[Array, "g p k"]
    squares: Annotated[Array, "g p p, or a diagonal as g p 1"]


def _times(matrices: Tensor, columns: Tensor) -> Tensor:
    return matrices * columns if is_diagonal(matrices) else matmul(matrices, columns)


@dataclass(frozen=True)
class NormalResponses:
    """Sums are of residuals, so they stay accurate however closely a line fits."""

    family: Normal
    gaps: bool

    def inverse_link(self, linear: Tensor) -> Tensor:
        return linear

    def link(self, means: np.ndarray) -> np.ndarray:
        return means

    def points(self, values: Tensor) -> Tensor:
        return values

    def cells(self, values: Tensor) -> Tensor:
        return values

    def completed(self, covariances: Tensor, residuals: Tensor) -> tuple[Tensor, Residuals]:
        """The log density of the residuals that are not NaN, and all of them filled in."""
        xp, (precisions, log_dets) = namespace(residuals), inverse_and_log_det(covariances)
        log_dets, count, unknown = log_dets[:, None], residuals.shape[1], None
        if self.gaps:
            holes = xp.isnan(residuals[0]).T.astype(residuals.dtype)
            residuals = xp.where(xp.isnan(residuals), 0, residuals)
            both = outer(holes, holes, is_diagonal(precisions))
            unknown, logs = inverse_and_log_det(
                precisions[:, None] * both + as_diagonal(1 - holes, both)
            )
            unknown, log_dets, count = unknown * both, log_dets + logs, count - holes.sum(1)
            pulls = _times(precisions, residuals).mT[..., None]
            residuals = residuals - _times(unknown, pulls)[..., 0].mT
        squares = (residuals * _times(precisions, residuals)).sum(1)
        return -(squares + log_dets + count * LOG_TWO_PI) / 2, Residuals._make((residuals, unknown))

    def log_density(
        self, linear: Array, covariances: Array | None, cells: PyTree
    ) -> tuple[Array, PyTree]:
        return self.completed(cast(Array, covariances), cast(Array, cells) - linear)

    def statistics(self, seen: PyTree, design: Design, tau: Array) -> NormalSums:
        residuals, unknown = cast(Residuals, seen)
        weighted = residuals * tau[:, None]
        if self.family.diagonal or self.family.p == 1:
            squares = (weighted * residuals).sum(2, keepdims=True)
        else:
            squares = einsum("gpn,gqn->gpq", weighted, residuals)
        if unknown is not None:
            squares += einsum("gn,gnpq->gpq", tau, unknown)
        return NormalSums(design.squares(tau), design.sums(weighted), squares)

    def m_step(self, sums: NormalSums, previous: Iterate | None, constants: PyTree) -> Update:
        """Weighted least squares, as a change of the slopes. `previous` has the covariances."""
        counts, normal = sums.design[:, 0, 0], self.family
        step = matmul(sums.cross, damped_inverse(sums.design, counts))
        rest = 2 * sums.cross - matmul(step, sums.design)
        fitted = (
            (step * rest).sum(2, keepdims=True)
            if is_diagonal(sums.squares)
            else matmul(step, rest.mT)
        )
        # The responses are of about unit size, which sets the least variance that can be resolved.
        ones = jnp.ones(step.shape[:2], step.dtype)
        moments = Scatter(
            counts, counts[:, None], ones[:, None], symmetrised(sums.squares - fitted)
        )
        if previous:
            before = Normals(ones, previous.components)
            previous = previous._replace(components=before, factors=normal.factorise(before))
        update = normal.m_step(moments, previous, constants)  # type: ignore[arg-type]
        return update._replace(components=(step, update.components.covariances))

    def moments(
        self, linear: np.ndarray, covariances: np.ndarray | None, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each response, given the row's others."""
        residuals, unknown = replace(self, gaps=True).completed(
            np.asarray(covariances), values - linear
        )[1]
        return linear + np.asarray(residuals), diagonal_of(np.asarray(unknown)).mT


class Counts(NamedTuple):
    counts: Annotated[Array, "p n"]
    sizes: Annotated[Array, "p n"]
    base: Annotated[Array, "n"]
    # Once the E-step is taken: the linear predictors, and the means of a cell of size 1.
    linear: Annotated[Array, "g p n"] | None = None
    means: Annotated[Array, "g p n"] | None = None


class CountSums(NamedTuple):
    rows: Annotated[Array, "g"]
    scores: Annotated[Array, "g p k"]
    information: Annotated[Array, "g p k k"]


@dataclass(frozen=True)
class CountResponses:
    """log f = count * eta - size * b(eta) + base, under the log or the logit link."""

    family: Independent

    def _cumulant(self, linear: Tensor) -> tuple[Tensor, Tensor]:
        """b'(eta) and b(eta)."""
        xp = namespace(linear)
        if self.family.link != LOGIT:
            return (rates := xp.exp(xp.minimum(linear, LARGEST_LOG_RATE))), rates * xp.maximum(
                1, 1 + linear - LARGEST_LOG_RATE
            )
        chances, totals = softmax_over_components(xp.stack([linear, xp.zeros_like(linear)]))
        return chances[0], totals

    def inverse_link(self, linear: Tensor) -> Tensor:
        return self._cumulant(linear)[0]

    def link(self, means: np.ndarray) -> np.ndarray:
        if self.family.link != LOGIT:
            return np.log(np.maximum(means, 1e-6))
        return np.log(means.clip(1e-6, 1)) - np.log1p(-means.clip(0, 1 - 1e-6))

    def points(self, values: Tensor) -> Tensor:
        """Empirical logs or logits, which add half a count."""
        xp, counts, sizes = namespace(values), values[: self.family.p], self.family.sizes(values)
        others = sizes - counts + 0.5 if self.family.link == LOGIT else sizes
        return xp.log((counts + 0.5) / xp.where(others > 0, others, np.nan))

    def cells(self, values: Tensor) -> Counts:
        counts, sizes = self.family.seen(values)
        return Counts._make((counts, sizes, self.family.base(counts, sizes), None, None))

    def log_density(self, linear: Array, _: object, given: PyTree) -> tuple[Array, PyTree]:
        cells, (means, totals) = cast(Counts, given), self._cumulant(linear)
        logs = (cells.counts * linear - cells.sizes * totals).sum(1) + cells.base
        return logs, cells._replace(linear=linear, means=means)

    def statistics(self, seen: PyTree, design: Design, tau: Array) -> CountSums:
        counts, sizes, _, _, means = cast(Counts, seen)
        assert means is not None
        variances = sizes * self.family.variance(means)  # type: ignore[arg-type]
        scores = design.sums(tau[:, None] * (counts - sizes * means))
        return CountSums(tau.sum(1), scores, design.squares(tau[:, None] * variances))

    def first_slopes(self, sums: CountSums) -> Annotated[Array, "g p k"]:
        """Level lines at the mean counts, given the sums at slopes of zero."""
        score, information = sums.scores[..., :1], sums.information[..., 0, :1] + 1e-30
        if self.family.link == LOGIT:
            level = jnp.log(2 * information + score + 0.5) - jnp.log(2 * information - score + 0.5)
        else:
            level = jnp.log((information + score + 0.5) / information)
        return level * (np.arange(sums.scores.shape[-1]) == 0)

    def ascent(self, sums: CountSums, previous: Iterate, reach: Array) -> Annotated[Array, "g p k"]:
        """One Newton step for each column. `previous` sums over rows of (`Counts`, `Design`)."""

        def gain(step: Array) -> Array:
            def of_rows(rows: PyTree, tau: Array) -> Array:
                cells, design = cast(tuple[Counts, Design], rows)
                moves, linear = matmul(step, design.terms.by_column), cast(Array, cells.linear)
                rise = self._cumulant(linear + moves)[1] - self._cumulant(linear)[1]
                return einsum("gn,gpn->gp", tau, cells.counts * moves - cells.sizes * rise)

            return previous.sum_over_rows(of_rows)

        inverse = damped_inverse(sums.information, sums.rows[:, None] + 0 * sums.scores[..., 0])
        step = matmul(inverse, sums.scores[..., None])[..., 0]
        return linear_ascent(step, (step * sums.scores).sum(2), matmul(abs(step), reach), gain)

    def moments(
        self, linear: np.ndarray, _: object, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each count over its size."""
        means, sizes = self.inverse_link(linear), self.family.sizes(values)
        return means, self.family.variance(means) / np.where(sizes > 0, sizes, 1)
