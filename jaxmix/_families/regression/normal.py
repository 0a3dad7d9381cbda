"""Normal responses, whose M-step is weighted least squares under a covariance model.

The sums are of residuals, so they stay accurate however closely a line fits.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._core.linalg import inverse_and_log_det
from ..._core.matrices import as_diagonal, diagonal_of, in_form, is_diagonal, outer, symmetrised
from ..._core.model.bounds import Bound
from ..._core.model.component import Iterate, MeansAndVariances, Update
from ..._core.model.constraints import Masks
from ..._core.model.degeneracy import Candidates, Degeneracy, Solution
from ..._core.model.randomness import Rng
from ..._core.newton import damped, newton_direction
from ..._core.numerics import einsum, matmul
from ..._display import briefly
from ..._records.layout import COMPLETE
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Flag, Mixture
from ..._records.options import SpuriousRule
from ..._records.resolution import Resolution, lattice_step
from ..normal.blocks import roots_of
from ..normal.degeneracy.bounds import TOUCHING, below, floors_of
from ..normal.degeneracy.evidence import Fitted
from ..normal.degeneracy.judging import NormalDegeneracy
from ..normal.density import LOG_TWO_PI, Normals
from ..normal.family import Normal, maximised
from ..normal.moments import Scatter
from .design import Design
from .lines import LineConstants, Lines, Regression, Responses, undetermined_slopes

# In SDs: the step of a response that shows no rounding.
FINEST_STEP = 1e-7


class Residuals(NamedTuple):
    """A missing residual has its expectation, given the row's others."""

    values: Annotated[Array, "g p n"]
    unknown: Annotated[Array, "g n p p"] | None  # the conditional covariance of those missing


class ResidualSums(NamedTuple):
    design: Annotated[Array, "g k k"]
    cross: Annotated[Array, "g p k"]
    squares: Annotated[Array, "g p p, or a diagonal as g p 1"]
    counts: Annotated[Array, "g"]
    tails: Any = None  # what t residuals need besides


def _times(matrices: Tensor, columns: Tensor) -> Tensor:
    return matrices * columns if is_diagonal(matrices) else matmul(matrices, columns)


def completed_residuals(
    covariances: Tensor, residuals: Tensor, incomplete: bool
) -> tuple[tuple[Tensor, Tensor, Tensor | int], Residuals]:
    """The squared distance, log determinant and number of the residuals that are not NaN; and all
    of them filled in.
    """
    xp, (precisions, log_dets) = namespace(residuals), inverse_and_log_det(covariances)
    log_dets, count, unknown = log_dets[:, None], residuals.shape[1], None
    if incomplete:
        holes = xp.isnan(residuals[0]).T.astype(residuals.dtype)
        residuals = xp.where(xp.isnan(residuals), 0, residuals)
        both = outer(holes, holes, is_diagonal(precisions))
        unknown, logs = inverse_and_log_det(
            precisions[:, None] * both + as_diagonal(1 - holes, both)
        )
        unknown, log_dets, count = unknown * both, log_dets + logs, count - holes.sum(1)
        residuals -= _times(unknown, _times(precisions, residuals).mT[..., None])[..., 0].mT
    squares = (residuals * _times(precisions, residuals)).sum(1)
    return (squares, log_dets, count), Residuals._make((residuals, unknown))


def _constrained_step(cross: Array, design: Array, covariances: Array, masks: Masks) -> Array:
    """Generalised least squares. Unless they are uncorrelated, the responses are one problem."""
    precisions, (g, p, k) = inverse_and_log_det(covariances)[0], cross.shape
    scores = _times(precisions, cross)
    if is_diagonal(precisions):
        return newton_direction(scores, precisions[..., None] * design[:, None], masks)
    information = einsum("gpq,gkl->gpkql", precisions, design).reshape(g, p * k, p * k)
    step = newton_direction(scores.reshape(g, -1), information, masks.reshaped((g, p * k)))
    return step.reshape(cross.shape)


@dataclass(frozen=True)
class LineDegeneracy(NormalDegeneracy):
    """A line through a few rows is judged as a thin cluster is. Each slope uses up one row."""

    k: int

    def _normals(self, mixture: Mixture) -> Normals:
        """Standardised slopes differ by about as much as the lines do, over the rows."""
        _, slopes, covariances, *_ = mixture.components
        means = slopes.mT.reshape(*slopes.shape[:-2], slopes.shape[-2] * (1 + self.k))
        return Normals(means * (1 + self.k) ** 0.5, covariances)

    def _floors(self, fits: Candidates, raw: Flag | bool = False) -> np.ndarray:
        means, _, covariances, *_ = fits.mixture.components
        ones = Normals(namespace(means).ones_like(means), covariances)
        return floors_of(ones, fits.resolution.floor, self.model)

    def _fitted(self, fits: Candidates, raw: Flag | bool = False) -> Fitted:
        fitted, xp = super()._fitted(fits, raw), namespace(fits.rows)
        rows, freedom = (
            xp.maximum(fitted.rows - self.k, 0.5),
            xp.maximum(fitted.freedom - self.k, 0),
        )
        return fitted._replace(rows=rows, freedom=freedom)

    def log_prior(self, mixture: Mixture, constants: PyTree) -> Array | float:
        return super().log_prior(mixture, cast(LineConstants, constants).plain)

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        # The rule takes each further mean for a further cell in every row.
        return super().vetoed(mixture, counts / (1 + self.k), rule)

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        """No fit is imprecise, since the sums are of residuals."""
        return Degeneracy.imprecise(self, mixture)

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        yield from undetermined_slopes(fit, lambda *_: 1.0) if self.k else ()
        means, _, covariances, *_ = fit.mixture.components
        ones = Normals(np.ones_like(means), covariances)
        held = below(covariances, TOUCHING * floors_of(ones, fit.constants.plain.floor, self.model))
        if floored := np.flatnonzero(held).tolist():
            yield Bound(
                {"covariances": np.broadcast_to(held[:, None, None], covariances.shape)},
                "The variance is at its lower bound for component "
                f"{briefly([*map(str, floored)])}. The rows there lie on their line, or are too "
                "few to show any spread. Standard errors treat that variance as fixed, and the "
                "log-likelihood and BIC depend on the bound.",
                floored,
            )


@dataclass(frozen=True)
class NormalRegression(Regression[Normal, ResidualSums]):
    """It deals with missing cells itself, so its plain component sees only complete moments."""

    degeneracy = property(lambda self: LineDegeneracy(self.plain.model, "free", self.k))

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        plain = replace(self.plain.variant(**arithmetic), missing=COMPLETE, centred=True)
        return replace(super().variant(incomplete), plain=plain)

    def log_responses(self, lines: Lines, linear: Array, cells: PyTree) -> tuple[Array, PyTree]:
        residuals = cast(Array, cells) - linear
        given = cast(Array, lines.covariances), residuals, bool(self.missing.most)
        (squares, log_dets, count), expected = completed_residuals(*given)
        return -(squares + log_dets + count * LOG_TWO_PI) / 2, expected

    def statistics(self, features: Responses, responsibilities: Array) -> ResidualSums:
        """From a partition, the residuals are from lines that are zero throughout."""
        (cells, design, _, expected), tau = features, responsibilities
        if expected is None:
            spreads = in_form(jnp.ones((len(tau), self.p, 1), tau.dtype), self.plain.diagonal)
            cells = jnp.broadcast_to(cells, (len(tau), *cells.shape))
            expected = completed_residuals(spreads, cells, bool(self.missing.most))[1]
        return self.residual_sums(design, expected, tau, tau)

    def residual_sums(
        self, design: Design, expected: Residuals, weights: Array, tau: Array
    ) -> ResidualSums:
        """The `weights` of the rows may differ from their responsibilities."""
        residuals, unknown = expected
        weighted = residuals * weights[:, None]
        if self.plain.diagonal or self.p == 1:
            squares = (weighted * residuals).sum(2, keepdims=True)
        else:
            squares = einsum("gpn,gqn->gpq", weighted, residuals)
        if unknown is not None:
            squares += einsum("gn,gnpq->gpq", tau, unknown)
        return ResidualSums(design.squares(weights), design.sums(weighted), squares, tau.sum(1))

    def m_step(
        self, statistics: ResidualSums, previous: Iterate | None, constants: LineConstants
    ) -> Update:
        """Weighted least squares on the residuals gives the change in the slopes."""
        design, cross, squares, counts, _ = statistics
        if previous and (masks := previous.blocks.slopes.masks(len(counts))):
            step = _constrained_step(
                cross, damped(design, counts), previous.components.covariances, masks
            )
        else:
            step = matmul(cross, inverse_and_log_det(damped(design, counts))[0])
        rest = 2 * cross - matmul(step, design)
        fitted = (
            (step * rest).sum(2, keepdims=True) if is_diagonal(squares) else matmul(step, rest.mT)
        )
        update = self.variance_step(symmetrised(squares - fitted), counts, previous, constants)
        slopes = step + previous.components.slopes if previous else step
        return Update(Lines(slopes[..., 0], slopes, update.components.covariances), *update[1:])

    def variance_step(
        self, scatter: Array, counts: Array, previous: Iterate | None, constants: LineConstants
    ) -> Update:
        """The covariance model's own step, given the residuals' sums of squares."""
        # The responses are of about unit size, which sets the least variance that can be resolved.
        ones = jnp.ones(scatter.shape[:2], scatter.dtype)
        if previous:
            before = Normals(ones, previous.components.covariances)
            previous = previous._replace(
                components=before, factors=self.plain.arithmetic.factorise(before, None)
            )
        moments = Scatter(counts, counts[:, None], ones[:, None], scatter)
        return maximised(self.plain, moments, previous, constants.plain)

    def sample(self, rng: Rng, components: Lines, origins: Array) -> Array:
        centred = cast(Normals, components._replace(means=0 * components.means))
        errors = self.plain.sample(rng.part(range(self.p)), centred, origins)
        rows = self.own_lines(rng, components, origins) + errors
        return namespace(rows).concatenate([rows, rng.design[-self.k :]])

    def conditional_moments(self, components: Lines, values: np.ndarray) -> MeansAndVariances:
        linear, covariances = self.linear(components, values), np.asarray(components.covariances)
        residuals, unknown = completed_residuals(covariances, values[: self.p] - linear, True)[1]
        return linear + np.asarray(residuals), diagonal_of(np.asarray(unknown)).mT

    def sample_missing(self, rng: Rng, components: Lines, origins: np.ndarray) -> np.ndarray:
        """A free draw, moved by the regression on how far it misses the cells that were seen."""
        covariances = np.asarray(components.covariances)
        roots = components._replace(covariances=roots_of(covariances))
        drawn = np.array(self.sample(rng, roots, cast(Array, origins)))
        misses = np.tile((np.asarray(rng.design) - drawn)[: self.p], (len(covariances), 1, 1))
        moves = np.asarray(completed_residuals(covariances, misses, True)[1].values)
        drawn[: self.p] += np.take_along_axis(moves, origins[None, None], 0)[0]
        return drawn

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        """Rows can lie far closer to a line than to each other, so only true rounding counts."""
        whole, cells = super().resolution(measures, scaling), measures.part(range(self.p))
        own, pairs = (
            self.plain.resolution(cells, scaling),
            zip(cells.sample.values.T, cells.sd, strict=True),
        )
        steps = [lattice_step(x, FINEST_STEP * sd) for x, sd in pairs] / scaling.scale[: self.p]
        whole.step[: self.p] = np.minimum(own.step, steps)
        whole.floor[: self.p] = np.minimum(own.floor, steps**2 / 12)
        return whole
