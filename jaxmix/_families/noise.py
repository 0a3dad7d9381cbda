"""Clusters, and after them a component that is uniform in a box (Banfield and Raftery 1993).

The box stands in the last place of the clusters' own arrays, as its mean and covariance. Its
density is the same everywhere, so that a new row outside it is noise too.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor, namespace, pick
from .._core.matrices import diagonal_of
from .._core.model.component import Expansion, Iterate, MeansAndVariances, Update
from .._core.model.family import Family
from .._core.model.randomness import Rng
from .._core.numerics import matmul
from .._records.measures import Measures, Scaling
from .._records.mixture import ByGroup, Constants
from .._records.options import Options
from .box import box_around, log_sides_of
from .normal.blocks import roots_of
from .normal.density import Normals
from .normal.family import placed


class Box(NamedTuple):
    moments: Normals
    log_sides: Annotated[Array, "p"]


@dataclass(frozen=True)
class NoisyFamily(Family):
    """It has one group of columns. Its factors, features and statistics each hold the clusters'
    own, and then the noise's: the log sides of the box, the observed cells, and a count.
    """

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Constants:
        box = box_around(measures.part(range(self.p)), options.noise, self.diagonal)
        pairs = zip(self.table.blocks.components[0], box, strict=False)
        box = Normals(*(block.rescaled(values, scaling, back=False) for block, values in pairs))
        own = super().constants(measures, options, scaling, floor)
        return own._replace(noise=Box(pick(box, None), log_sides_of(box.covariances)))

    def factorise(self, components: ByGroup, constants: Constants | None = None) -> ByGroup:
        """A step takes the box from its constants, so a start need not know it."""
        own = super().factorise(self.membership.clusters(components), constants)
        if constants:
            return own, cast(Box, constants.noise).log_sides
        return own, log_sides_of(components[0].covariances[-1])

    def features(self, values: Tensor) -> ByGroup:
        seen = (~namespace(values).isnan(values[: self.p])).astype(values.dtype)
        return super().features(values), seen if self.groups[0].missing.most else None

    def log_prob(
        self, factors: ByGroup, offsets: Tensor, features: ByGroup
    ) -> tuple[Tensor, ByGroup]:
        (clusters, sides), (rows, seen) = factors, features
        logs, rows = super().log_prob(clusters, offsets[:-1], rows)
        xp, volumes = namespace(logs), sides.sum() if seen is None else matmul(sides, seen)
        return xp.concatenate([logs, xp.broadcast_to(offsets[-1] - volumes, logs[:1].shape)]), (
            rows,
            None,
        )

    def statistics(self, features: ByGroup, responsibilities: Array) -> ByGroup:
        return super().statistics(features[0], responsibilities[:-1]), responsibilities[-1:].sum(1)

    def m_step(self, statistics: ByGroup, previous: Iterate | None, constants: Constants) -> Update:
        if previous:
            shares, components = self.membership.clusters(previous[:2])
            previous = previous.part(components, previous.factors[0], 0)._replace(
                proportions=shares
            )
        clusters, counts, *flags = super().m_step(statistics[0], previous, constants)
        box = pick(clusters[0], np.s_[:1])._replace(**cast(Box, constants.noise).moments._asdict())
        flags = jax.tree.map(lambda own: jnp.pad(own, (0, 1)), flags) if previous else []
        components = self.membership.with_noise(clusters, (box,))
        return Update(components, jnp.concatenate([counts, statistics[1]]), *flags)

    def expansion(self, centre: ByGroup, values: Array) -> Expansion:
        own = cast(Expansion, super().expansion(self.membership.clusters(centre), values))
        first, sides = (
            np.arange(own.features.shape[1]) == 0,
            log_sides_of(centre[0].covariances[-1]),
        )
        ones = own.features[:1] * first[:, None]
        # Where cells are missing the volume differs by row, and takes the place of a log density.
        if own.curvature:
            volumes = matmul(sides, (~jnp.isnan(values[: self.p])).astype(sides.dtype))
            ones, noise = ones.at[0, 1].set(-volumes), np.roll(first, 1)[None].astype(float)
        else:
            noise = -sides.sum() * first[None]
        return Expansion(
            jnp.concatenate([own.features, ones]),
            lambda near: jnp.concatenate([own.natural(self.membership.clusters(near)), noise]),
            own.curvature
            and (lambda tau: jnp.pad(own.hessians(tau[:-1]), ((0, 1), (0, 0), (0, 0)))),
        )

    def _cells(self, rng: Rng, components: ByGroup, origins: Tensor, given: bool) -> Tensor:
        rows, (means, spread, *_) = super()._cells(rng, components, origins, given), components[0]
        box, rng = (
            Normals(means[-1:], roots_of(spread[-1:]) if given else spread[-1:]),
            rng.part(range(self.p)),
        )
        noise = placed(rng, box, 0 * origins, (rng.uniform() - 0.5) * 12**0.5)
        return namespace(rows).where(origins == len(means) - 1, noise, rows)

    def conditional_moments(self, components: ByGroup, values: np.ndarray) -> MeansAndVariances:
        own = super().conditional_moments(self.membership.clusters(components), values)
        box = components[0].means[-1:], diagonal_of(components[0].covariances[-1:])
        mean, variance = (each[..., None].repeat(values.shape[1], 2) for each in box)
        return self.membership.with_noise(own, (mean, variance))
