"""Components with log odds of membership, and how their maxima are judged."""

from dataclasses import dataclass, replace
from typing import Annotated, Generic, NamedTuple, cast

import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor
from ..._core.membership import information_from_pairs, pair_weights, with_intercept
from ..._core.numerics import softmax_over_components
from ..._core.seam.bounds import Bounds, JointBounds, PartBounds
from ..._core.seam.degeneracy import Candidates, Degeneracy, Lent, Solution
from ..._display import briefly
from ..._records.mixture import Mixture
from ..._records.sample import terms_of
from ..mixed import Own
from .design import Extent, robust_units, undetermined


class WithOdds(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g width"]
    rest: Own  # the inner family's components, with None for their means
    coefficients: Annotated[Tensor, "g 1+k"]

    @classmethod
    def of(cls, own: Own, coefficients: Array | np.ndarray) -> "WithOdds":
        return cls._make((own.means, own._replace(means=None), coefficients))

    @property
    def own(self) -> Own:
        return self.rest._replace(means=self.means)


class Constants(NamedTuple):
    own: PyTree
    extent: Extent


def without_odds(mixture: Mixture) -> Mixture:
    return Mixture(mixture.proportions, mixture.components.own)


@dataclass(frozen=True)
class CovariatesDegeneracy(Lent):
    """The components are judged as ever. Log odds are on a bound if they are infinite."""

    inner: Degeneracy

    judge = property(lambda self: self.inner)

    def viewed(self, mixture: Mixture) -> Mixture:
        return without_odds(mixture)

    def log_prior(self, mixture: Mixture, constants: PyTree) -> Array | float:
        return self.inner.log_prior(
            without_odds(mixture), constants and cast(Constants, constants).own
        )

    def lifted(self, fits: Candidates, careful: bool) -> Mixture:
        shares, own = self.inner.lifted(self.view(fits), careful)
        return Mixture(shares, WithOdds.of(own, fits.mixture.components.coefficients))

    def _separation(self, fit: Solution) -> Bounds | None:
        coefficients, origin = (
            fit.mixture.components.coefficients,
            cast(Constants, fit[1])[1].origin,
        )
        g, k = coefficients.shape
        if g == 1:
            return None
        rows, weights = map(np.concatenate, zip(*map(fit.members, range(g)), strict=True))
        terms = rows[:, 1 - k :].T
        shares = softmax_over_components(coefficients @ with_intercept(terms))[0]
        centre, scale = robust_units(terms)
        design = with_intercept((terms - centre) / scale)
        sums = [(design * pair * weights) @ design.T for pair in pair_weights(shares)]
        information = information_from_pairs(np.reshape(sums, (-1, k, k)), g)[k:, k:]
        held = undetermined(information, (origin - centre[:, 0]) / scale[:, 0])
        names = terms_of(fit.layout.covariates)
        places = [f"component {i + 1} on {names[j]!r}" for i, j in np.argwhere(held)]
        note = (
            "The covariates separate the clusters, so some log odds are infinite: those of "
            f"{briefly(places, separator='; ')}. The values shown are arbitrary, and standard "
            "errors treat them as fixed. Merge rare levels, or leave that covariate out."
        )
        return Bounds(np.pad(held, ((1, 0), (0, 0))), (note,)) if places else None

    def bounds(self, fit: Solution) -> Bounds | None:
        k = fit.mixture.components.coefficients.shape[1] - 1

        def members(i: int) -> tuple[np.ndarray, np.ndarray]:
            rows, weights = fit.members(i)
            return rows[:, :-k], weights

        layout, constants = replace(fit.layout, covariates=()), cast(Constants, fit.constants)
        parts: list[PartBounds] = []
        if own := self.inner.bounds(
            Solution(without_odds(fit.mixture), constants.own, layout, members)
        ):
            parts.append(
                PartBounds(
                    own, lambda whole: whole.own, lambda whole, part: WithOdds.of(part, whole[2])
                )
            )
        if odds := self._separation(fit):
            parts.append(
                PartBounds(
                    odds,
                    lambda whole: whole[2],
                    lambda whole, part: whole._replace(coefficients=part),
                )
            )
        return JointBounds.of(parts)
