"""Growth mixtures: Verbeke and Lesaffre (1996), and Muthen and Shedden (1999).

In a component, a subject's responses are N(X beta, Z D Z' + sigma^2 I), where Z is some columns of
X. With Z = QR, the residuals' projections u = Q'(y - X beta) are N(0, W), for W = R D R' + sigma^2
I, and the rest of them are independent errors. So a step needs only a few sums for each subject,
however many rows it has, and D may be singular.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Annotated, Any, Generic, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Tensor, at_places, namespace
from ..._core.linalg import eigh, inverse_and_log_det
from ..._core.matrices import identity_like, outer, product_by_row
from ..._core.model.bounds import Bound
from ..._core.model.component import Cost, Iterate, MeansAndVariances, Update
from ..._core.model.constraints import Masks
from ..._core.model.degeneracy import Solution
from ..._core.model.randomness import Rng
from ..._core.newton import damped, newton_direction
from ..._core.numerics import einsum, log_of, matmul, short_sum
from ..._core.rows import Features
from ..._loops import fori_loop
from ..._records.measures import Measures, Scaling
from ..._records.panel import Grouping
from ..._records.resolution import Resolution
from ..independent import positive
from ..normal.density import LOG_TWO_PI
from ..regression.lines import LineConstants, Lines, design_of
from ..regression.normal import LineDegeneracy, NormalRegression
from .random_covariances import RandomCovariances, semidefinite_roots, singular_covariances

# A start gives the intercept, and each slope, these shares of its residual variance.
START_INTERCEPT, START_SLOPE = 0.5, 0.1
COLD_STEPS = 10  # from a partition


class Summaries(NamedTuple, Generic[Tensor]):
    """Each subject's sums. Its m columns are a 1, the predictors' terms and the response."""

    grouping: Grouping
    counts: Annotated[Tensor, "s"]
    projections: Annotated[Tensor, "q m s"]  # Q' times the columns
    stacked: Annotated[Tensor, "qs m"]  # the same, with a row for each projection of each subject
    rest: Features  # the m by m sums of products of what those leave
    pairs: Annotated[Tensor, "q q q q s"]  # R_ac R_bd, by c, d, a and b
    squares: Features  # Z'Z


Weighted = tuple[Summaries, Annotated[Array, "g s"]]  # with each subject's responsibilities


def _inverse_by_row(matrices: Annotated[Tensor, "g q q s"]) -> tuple[Tensor, Tensor]:
    """The inverses and the log determinants, by sweeping."""
    xp, q, logs = namespace(matrices), matrices.shape[1], []
    for k in range(q):
        pivot, own = matrices[:, k, k], (np.arange(q) == k)[:, None]
        row = xp.where(own, -1, matrices[:, k])
        kept = xp.where(own | own[:, None], 0, matrices)
        matrices = (kept * pivot[:, None, None] - row[:, :, None] * row[:, None]) / pivot[
            :, None, None
        ]
        logs.append(pivot)
    return -matrices, log_of(reduce(operator.mul, logs))


def _turned(matrices: Tensor) -> Tensor:
    return matrices.swapaxes(-3, -2)


def _contrasts(slopes: Tensor) -> Annotated[Tensor, "g m"]:
    """What takes a row's columns to its residual."""
    return namespace(slopes).concatenate(
        [-slopes[:, 0], namespace(slopes).ones_like(slopes[:, 0, :1])], 1
    )


def _projected(slopes: Tensor, sums: Summaries) -> Annotated[Tensor, "g q 1 s"]:
    return matmul(_contrasts(slopes), sums.stacked.T).reshape(
        len(slopes), len(sums.projections), 1, -1
    )


def _unexplained(slopes: Tensor, sums: Summaries) -> Annotated[Tensor, "g s"]:
    """The sum of the squared residuals about each subject's own least-squares line."""
    both = outer(_contrasts(slopes), _contrasts(slopes), False)
    return sums.rest.times(both.reshape(len(slopes), -1))


def _summed(weights: Array, values: Annotated[Array, "g ... s"]) -> Array:
    """A product sums over the subjects more quickly than a reduction does."""
    return matmul(
        values * weights.reshape(len(weights), *[1] * (values.ndim - 2), -1),
        jnp.ones_like(weights[0]),
    )


@dataclass(frozen=True)
class GrowthDegeneracy(LineDegeneracy):
    def bounds(self, fit: Solution) -> Iterator[Bound]:
        yield from super().bounds(fit)
        yield from singular_covariances(fit)


@dataclass(frozen=True)
class Growth(NormalRegression):
    """Its values are the response, the subject, the wave and the terms.

    A subject's log density stands at its first row.
    """

    random: tuple[int, ...] = field(kw_only=True)  # the coefficients that vary by subject
    most: int = field(kw_only=True)  # more than there are subjects
    tied: bool = field(kw_only=True)  # whether the components share D

    d = property(lambda self: 3 + self.k)
    degeneracy = property(lambda self: GrowthDegeneracy(self.plain.model, "free", self.k))

    def blocks(self) -> Lines:
        block = RandomCovariances(
            "random covariance", "random_covariances", shared=self.tied, random=self.random
        )
        return super().blocks()._replace(random=block)

    def completed(self, given: Lines) -> Lines:
        """The usual start for D has slopes in working units."""
        given = super().completed(given)
        shares = np.diag(np.where(self.random, START_SLOPE, START_INTERCEPT))
        return given._replace(random=given.covariances * shares) if given.random is None else given

    def points(self, values: Tensor) -> Tensor:
        return namespace(values).concatenate([values[:1], values[3:]])

    def features(self, values: Tensor) -> Summaries:  # type: ignore[override]
        """By Gram and Schmidt's method within each subject. A row that lacks a value is empty."""
        xp, grouping = namespace(values), Grouping.of(values[1], self.most)
        columns = xp.concatenate([xp.ones_like(values[:1]), values[3:], values[:1]])
        columns = xp.where(xp.isnan(columns).any(0), 0, columns)
        sizes, projections = grouping.totals(columns**2), []
        for j in self.random:
            products = grouping.totals(columns[j] * columns)
            # A subject with few rows does not span all of Z, and rounding is all that is left.
            spanned = products[j] > (100 * jnp.finfo(values.dtype).eps) ** 2 * sizes[j]
            multiples = products / xp.where(spanned, products[j], np.inf)
            projections.append(multiples * products[j] ** 0.5)
            columns = columns - columns[j] * grouping.by_row(multiples)
        roots = _turned(at_places(xp.stack(projections), self.random, 1))
        rest, squares = (
            Features(each.reshape(len(each) ** 2, -1))
            for each in (
                grouping.totals(columns[:, None] * columns),
                product_by_row(roots, _turned(roots)),
            )
        )
        pairs = roots[:, None, :, None] * roots[:, None]
        return Summaries(
            grouping,
            sizes[0],
            xp.stack(projections),
            xp.hstack(projections).T,
            rest,
            pairs,
            squares,
        )

    def _roots(self, sums: Summaries[Tensor]) -> Annotated[Tensor, "q q s"]:
        """R."""
        return at_places(sums.projections, self.random, 1)

    def _precisions(self, lines: Lines, sums: Summaries) -> tuple[Any, Any]:
        """The inverse of W and its log determinant."""
        (g, q, _), variances = np.shape(cast(Array, lines.random)), cast(Array, lines.covariances)
        spread = matmul(cast(Array, lines.random).reshape(g, -1), sums.pairs.reshape(q * q, -1))
        return _inverse_by_row(
            spread.reshape(g, q, q, -1) + (variances * np.eye(q, dtype=variances.dtype))[..., None]
        )

    def log_prob(  # type: ignore[override]
        self, factors: Lines, offsets: Tensor, features: Summaries
    ) -> tuple[Tensor, Summaries]:
        (precisions, log_dets), variances = (
            self._precisions(factors, features),
            cast(Array, factors.covariances)[:, 0],
        )
        projected = _projected(factors.slopes, features)
        squares = product_by_row(_turned(projected), product_by_row(precisions, projected))[:, 0, 0]
        squares += _unexplained(factors.slopes, features) / variances
        log_dets += (features.counts - len(self.random)) * namespace(variances).log(variances)
        logs = -(squares + log_dets + features.counts * LOG_TWO_PI) / 2
        return offsets[:, None] + features.grouping.on_first_rows(logs), features

    def effects(self, lines: Lines, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (g, q, s) posterior means and (g, q, q, s) covariances of the subjects' effects."""
        sums, prior = self.features(values), np.asarray(lines.random)[..., None]
        loadings = product_by_row(self._roots(sums), prior)
        gains = product_by_row(_turned(loadings), self._precisions(lines, sums)[0])
        means = product_by_row(gains, _projected(lines.slopes, sums))[:, :, 0]
        return means, prior - product_by_row(gains, loadings)

    def statistics(self, features: Summaries, responsibilities: Array) -> Weighted:  # type: ignore[override]
        return features, features.grouping.weights(responsibilities)

    def _pooled(self, sums: Array) -> Array:
        return sums.sum(0) + 0 * sums if self.tied else sums

    def _new_slopes(self, lines: Lines, sums: Summaries, tau: Array, masks: Masks | None) -> Array:
        """Generalised least squares, which maximises the likelihood at the current variances."""
        variances, weighted = (
            cast(Array, lines.covariances),
            self._precisions(lines, sums)[0] * tau[:, None, None],
        )
        each = sums.stacked.reshape(len(self.random), tau.shape[1], -1)
        weighted = product_by_row(weighted, sums.projections)
        gram = reduce(add, (matmul(weighted[:, a], own) for a, own in enumerate(each)))
        gram = (gram + sums.rest.sums(tau).reshape(gram.shape) / variances)[:, None, :-1]
        scores = short_sum(gram * _contrasts(lines.slopes)[:, None, None])
        return lines.slopes + newton_direction(
            scores, damped(gram[..., :-1], tau.sum(1)[:, None]), masks
        )

    def _new_variances(self, lines: Lines, sums: Summaries, tau: Array) -> tuple[Array, Array]:
        """D and the residual sums of squares, by parameter-expanded EM (Liu, Rubin and Wu 1998).

        The effects are L v for standard normal v. The step regresses the residuals on v to find L,
        and lets v have any covariance. Unlike plain EM, that stays quick as a variance nears zero.
        """
        precisions, projected = self._precisions(lines, sums)[0], _projected(lines.slopes, sums)
        roots, factor = _turned(self._roots(sums)), semidefinite_roots(cast(Array, lines.random))
        (g, q, _), counts = factor.shape, tau.sum(1)
        # A subject's v has the mean L'a, and the second moment I + L'(aa' - M)L.
        scores = product_by_row(roots, product_by_row(precisions, projected))
        parts = (
            precisions[:, None, None, a, b] * sums.pairs[:, :, a, b] for a, b in np.ndindex(q, q)
        )
        curvatures = reduce(add, parts)
        surprises = scores * _turned(scores) - curvatures
        slopes = _summed(tau, surprises)
        cross = matmul(
            _summed(tau, product_by_row(roots, projected) * _turned(scores)), factor
        ).reshape(g, -1, 1)
        joint = sums.squares.sums((surprises * tau[:, None, None]).reshape(g * q * q, -1))
        gram = einsum("gec,gefab,gfd->gacbd", factor, joint.reshape(g, q, q, q, q), factor)
        gram += sums.squares.sums(tau).reshape(g, q, 1, q, 1) * identity_like(factor)[:, None]
        gram, flat = (
            gram.reshape(g, q * q, -1),
            (factor[:1] + 0 * factor if self.tied else factor).reshape(g, -1, 1),
        )
        inverse = inverse_and_log_det(damped(self._pooled(gram), self._pooled(counts)))[0]
        flat += matmul(inverse, self._pooled(cross - matmul(gram, flat)))
        squares = _summed(
            tau, _unexplained(lines.slopes, sums) + sum(projected[:, :, 0].swapaxes(0, 1) ** 2)
        )
        squares = squares[:, None, None] - matmul(flat.mT, 2 * cross - matmul(gram, flat))
        spread = self._pooled(matmul(matmul(factor.mT, slopes), factor))
        spread = identity_like(factor) + spread / positive(self._pooled(counts))[:, None, None]
        factor = flat.reshape(g, q, q)
        added = self._added_variance(lines, self._pooled(slopes), scores, curvatures, tau)
        escapes = added.any((1, 2), keepdims=True)
        random, variances = cast(Array, lines.random), cast(Array, lines.covariances)
        return (
            jnp.where(escapes, random + added, matmul(matmul(factor, spread), factor.mT)),
            jnp.where(escapes, variances * matmul(tau, sums.counts)[:, None, None], squares),
        )

    def _added_variance(
        self, lines: Lines, slopes: Array, scores: Array, curvatures: Array, tau: Array
    ) -> Array:
        """What to add to D where it is nearly singular and the likelihood favours more variance.

        EM only multiplies a variance, and could not leave zero. Along the steepest direction, this
        step maximises a lower bound of the likelihood.
        """
        (steepness, directions), eps = eigh(slopes), jnp.finfo(tau.dtype).eps
        along, random = directions[:, None, :, -1:], cast(Array, lines.random)
        bends = (
            product_by_row(product_by_row(along, curvatures), _turned(along))
            * product_by_row(along, scores) ** 2
        )
        added = steepness[:, -1:, None] / (2 * self._pooled(_summed(tau, bends)) + eps)
        added = added * outer(directions[..., -1], directions[..., -1], False)
        precision = inverse_and_log_det(random + eps**0.75 * identity_like(random))[0]
        return jnp.where((added * precision).sum((1, 2), keepdims=True) > 1, added, 0)

    def m_step(  # type: ignore[override]
        self, statistics: Weighted, previous: Iterate | None, constants: LineConstants
    ) -> Update:
        sums, tau = statistics
        counts = matmul(tau, sums.counts)

        def step(lines: Lines) -> Update:
            masks = previous and previous.blocks.slopes.masks(len(tau))
            lines = lines._replace(slopes=self._new_slopes(lines, sums, tau, masks))
            random, squares = self._new_variances(lines, sums, tau)
            update = self.variance_step(squares, counts, previous, constants)
            lines = lines._replace(covariances=update.components.covariances, random=random)
            return update._replace(components=self.derived(lines))

        if previous:
            return step(previous.components)
        ones = jnp.ones((len(tau), 1, 1), tau.dtype)
        random = ones * jnp.eye(len(self.random), dtype=tau.dtype)
        cold = Lines(
            ones[..., 0], jnp.zeros((len(tau), 1, 1 + self.k), tau.dtype), ones, None, random
        )
        return Update(fori_loop(0, COLD_STEPS, lambda _, now: step(now).components, cold), counts)

    def _random_design(self, values: Tensor) -> Annotated[Tensor, "q n"]:
        return at_places(design_of(values, self.k, self.layout), self.random)

    def sample(self, rng: Rng, components: Lines, origins: Array) -> Array:
        xp, design = namespace(origins), rng.design
        grouping, normals = (
            Grouping.of(design[1], self.most),
            rng.part(range(1 + len(self.random))).normal(),
        )
        factors = xp.moveaxis(xp.asarray(components.random)[origins], 0, -1)
        effects = product_by_row(factors, grouping.by_row(grouping.firsts(normals[1:]))[:, None])[
            :, 0
        ]
        errors = xp.asarray(components.covariances)[origins, 0, 0] * normals[0]
        responses = self.own_lines(rng, components, origins) + (
            effects * self._random_design(design)
        ).sum(0)
        return xp.concatenate([responses + errors, design[1:]])

    def conditional_moments(self, components: Lines, values: np.ndarray) -> MeansAndVariances:
        """Each row's line and its variance about that, given what its subject's rows show."""
        grouping, design = Grouping.of(values[1]), self._random_design(values)
        means, spreads = map(grouping.by_row, self.effects(components, values))
        variances = (
            np.einsum("an,gabn,bn->gn", design, spreads, design)[:, None] + components.covariances
        )
        return self.linear(components, values) + (means * design).sum(1, keepdims=True), variances

    def sample_missing(self, rng: Rng, components: Lines, origins: np.ndarray) -> np.ndarray:
        """A free draw, moved by the regression on how far it misses the rows that were seen."""
        roots = components._replace(
            covariances=np.sqrt(np.asarray(components.covariances)),
            random=semidefinite_roots(np.asarray(components.random)),
        )
        drawn, misses = (
            np.array(self.sample(rng, roots, cast(Array, origins))),
            np.array(rng.design),
        )
        misses[0] -= drawn[0]
        moves = self.conditional_moments(components._replace(slopes=0 * components.slopes), misses)[
            0
        ]
        drawn[0] += moves[origins, 0, np.arange(len(origins))]
        return drawn

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        """The measures are without the subject and the wave."""
        regression = NormalRegression(self.p, self.missing, self.layout, plain=self.plain, k=self.k)
        return regression.resolution(measures, scaling.at((0, *range(3, self.d))))

    @property
    def cost(self) -> Cost:
        """Its sums are by subject, and a subject has several rows."""
        plain, q = super().cost, len(self.random)
        return Cost(plain.features, 2 + q * (q + self.k), plain.stored + q * q, 5e-6)
