"""Normal components, and what they share with others that have a mean and a covariance model."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Tensor, pick
from ..._core.matrices import diagonal_of, in_form, is_diagonal, outer
from ..._core.model.component import (
    Component,
    Expansion,
    Iterate,
    MeansAndVariances,
    Prepared,
    Statistics,
    Update,
)
from ..._core.model.randomness import Rng
from ..._core.numerics import matmul, short_sum
from ..._records.layout import COMPLETE, INCOMPLETE, Layout
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Components, Mixture, Moments
from ..._records.options import Options
from ..._records.resolution import Resolution
from .arithmetic import Arithmetic, NormalFeatures, NormalSums
from .blocks import Covariances, NormalMeans, roots_of
from .checks import NormalSupport
from .constrained import constrained_covariances, with_constrained_means
from .covariances.floor import resolvable_floor
from .covariances.models import COVARIANCE_MODELS, SIBLINGS
from .degeneracy.judging import NormalDegeneracy
from .density import Normals
from .maximisation import Prior, Regularisers, maximise_normals
from .missing_cells import Patterns, Tabled, conditional_normals
from .moments import Scatter


def placed(rng: Rng, roots: Normals, origins: Tensor, standard: Array) -> Array:
    """Rows from (d, n) draws of mean zero and unit scale, given the covariances' Cholesky roots."""

    def shape(one: Normals, normals: Array) -> Array:
        root, cells = one.covariances, normals.reshape(-1, len(one.covariances), normals.shape[1])
        offsets = root * cells if is_diagonal(root) else matmul(root, cells)
        return offsets.reshape(normals.shape) + one.means[:, None]

    return rng.by_component(shape, roots, cast(Array, origins), standard)


def drawn_given_the_rest(
    arithmetic: Arithmetic, rng: Rng, normals: Normals, origins: np.ndarray, standard: Array
) -> np.ndarray:
    """A free draw, moved by the regression on how far it misses the cells that were seen."""
    roots = Normals(normals.means, roots_of(normals.covariances))
    drawn = np.asarray(placed(rng, roots, origins, standard))
    for i in np.unique(origins):
        rows, one = origins == i, pick(normals, [i])
        misses = np.asarray(rng.design)[:, rows] - drawn[:, rows]
        offsets = arithmetic.filled(one._replace(means=0 * one.means), misses)[1].offsets
        drawn[:, rows] += np.asarray(offsets)[0]
    return drawn


@dataclass(frozen=True)
class Elliptical(Component[Components, Prepared, Any, Statistics, Regularisers]):
    """Its parameters include `means` and `covariances`."""

    code: str = "VVV"  # of the covariance model
    e: int = 1  # rows in a unit
    design: str | None = None  # how the means of those rows are related, if there are several
    centred: bool = False  # whether to use centred sums, which are slower but lose no digits
    bounded: bool = False  # whether the M-step respects the floor, which costs a little
    shared: bool = False  # whether the M-steps of its sibling models are compiled in too

    model = property(lambda self: COVARIANCE_MODELS[self.code])
    diagonal = property(lambda self: self.model.diagonal)
    d = width = property(lambda self: self.e * self.p)
    support = property(lambda self: NormalSupport(self.model))

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        missing, code = (*layout.missing, COMPLETE)[0], options.covariance
        missing = min(missing, INCOMPLETE) if COVARIANCE_MODELS[code].diagonal else missing
        return cls(
            layout.p, missing, layout, code, layout.e, layout.means if layout.structured else None
        )

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        """In a unit of several rows, NaN marks an absent row and not a missing cell."""
        code = SIBLINGS[self.diagonal][-1].code if arithmetic.get("shared") else self.code
        missing = INCOMPLETE if incomplete and not self.design else self.missing
        flags: dict[str, Any] = {"centred": False, "bounded": False, "shared": False} | arithmetic
        return replace(self, missing=missing, code=code, **flags)

    @cached_property
    def arithmetic(self) -> Arithmetic:
        return Arithmetic(
            self.p, self.e, bool(self.design), self.diagonal, self.missing, self.centred
        )

    def features(self, values: Tensor) -> NormalFeatures:
        return self.arithmetic.features(values)

    def scatter(self, sums: NormalSums, previous: Iterate | None) -> Scatter:
        """The best means under any constraint, and the scatter about them."""
        moments = self.arithmetic.scatter(sums, previous.factors if previous else None)
        if not (previous and (masks := previous.blocks.means.masks(len(moments.counts)))):
            return moments
        precisions = self.arithmetic.precisions(previous.factors.factors)
        return with_constrained_means(moments, previous.components.means, precisions, masks)

    def by_column(self, means: Tensor) -> Tensor:
        return means.reshape(*means.shape[:-1], *self.layout.row_shape)

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        return measures.resolution(self.diagonal).over(scaling.scale[: self.p])

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Regularisers:
        scale, prior = scaling.scale[: self.p], None
        ridge = None if options.ridge is None else np.array(options.ridge) / scale**2
        if options.prior:
            sd = measures.sd / scale
            shape = 1 if self.diagonal else measures.correlation + 1e-9 * np.eye(self.p)
            # Each of g components is expected to fill 1/g of the sample's volume.
            target = shape * outer(sd, sd, self.diagonal) / options.n_components ** (2 / self.p)
            prior = Prior(np.array(options.prior), target)
        table = (
            Patterns.of(measures.sample.values, *self.missing) if self.missing.patterns else None
        )
        variant = np.array(SIBLINGS[self.diagonal].index(self.model), "i4")
        return Regularisers(
            np.zeros(self.p) if floor is None else floor, prior, ridge, table, variant
        )


def maximised(
    own: Elliptical, moments: Scatter, previous: Iterate | None, constants: Regularisers
) -> Update[Normals]:
    """mu_i and Sigma_i are the mean and covariance of the rows, weighted by tau_ij.

    The constrained models share the scatter out as in Celeux and Govaert (1995).
    """
    models, centred = SIBLINGS[own.diagonal] if own.shared else [own.model], own.arithmetic.centred
    floor_for = partial(resolvable_floor, constants.floor, raw=not centred) if own.bounded else None
    before = previous and Mixture(*previous[:2])
    normals = maximise_normals(moments, before, constants, models, own.design or "free", floor_for)
    if previous is None:
        return Update(normals, moments.counts)
    if (block := previous.blocks.covariances).constraint:
        counts = moments.cell_counts.sum(1) + (constants.prior.rows if constants.prior else 0)
        given = normals.covariances, previous.components.covariances, counts
        normals = normals._replace(covariances=constrained_covariances(block, *given))
    factors = previous.factors.factors
    precisions, eps = own.arithmetic.precisions(factors), float(jnp.finfo(normals.means.dtype).eps)
    # A component has collapsed when rounding takes too many of its covariance's digits. The floor
    # keeps each column's loss in check, but many columns may rest on it.
    location = (factors.means**2).max(1) * (100 * eps if centred else 1)
    loss = (diagonal_of(previous.components.covariances) + location) * diagonal_of(precisions)
    limit = eps**-0.7 * (10 if centred else 1) * (own.p if own.bounded else 1)
    collapsed = ~((short_sum(loss) < limit) & jnp.isfinite(factors.log_dets))
    if not own.bounded:
        return Update(normals, moments.counts, collapsed)
    cells, shown = moments.cell_counts.sum(1), (precisions * moments.scatter).sum((1, 2))
    excess = jnp.clip(own.p - shown / jnp.where(cells > 0, cells, 1), 0, own.p)
    return Update(normals, moments.counts, collapsed, excess)


@dataclass(frozen=True)
class Normal(Elliptical[Normals, Tabled, NormalSums]):
    cost = property(lambda self: self.arithmetic.cost)
    degeneracy = property(lambda self: NormalDegeneracy(self.model, self.design or "free"))

    def blocks(self) -> Normals:
        covariances = Covariances("covariance", "covariances", model=self.model)
        return Normals._make((NormalMeans("mean", "means", scaled=True), covariances))

    def factorise(self, components: Normals, constants: Regularisers | None = None) -> Tabled:
        return self.arithmetic.factorise(components, constants.patterns if constants else None)

    def log_prob(
        self, factors: Tabled, offsets: Tensor, features: NormalFeatures
    ) -> tuple[Tensor, NormalFeatures]:
        return self.arithmetic.log_prob(factors, offsets, features)

    def sample(self, rng: Rng, components: Normals, origins: Array) -> Array:
        return placed(rng, Normals(components.means, components.covariances), origins, rng.normal())

    def statistics(self, features: NormalFeatures, responsibilities: Array) -> NormalSums:
        return self.arithmetic.sums(features, responsibilities, responsibilities)

    def m_step(
        self, statistics: NormalSums, previous: Iterate | None, constants: Regularisers
    ) -> Update:
        return maximised(self, self.scatter(statistics, previous), previous, constants)

    def expansion(self, centre: Normals, values: Array) -> Expansion:
        return self.arithmetic.expansion(centre, values)

    def moments(self, components: Normals) -> MeansAndVariances:
        return components.means, components.covariances

    def from_moments(self, moments: Moments) -> Normals:
        """The rows of a unit share one covariance, which starts as the mean of their variances."""
        shares, means, spreads = moments
        if spreads.shape[-2] > self.p:
            spreads = spreads.reshape(*shares.shape, self.e, self.p, 1).mean(-3)
        return Normals(means, in_form(spreads, self.diagonal))

    def conditional_moments(self, components: Normals, values: np.ndarray) -> MeansAndVariances:
        return conditional_normals(self.arithmetic.filled(components, values)[1], components)

    def sample_missing(self, rng: Rng, components: Normals, origins: np.ndarray) -> np.ndarray:
        return drawn_given_the_rest(self.arithmetic, rng, components, origins, rng.normal())
