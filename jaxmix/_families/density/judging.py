"""Judge the maxima of a mixture of any density, as those of normal components are judged."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.model.bounds import Bound
from ..._core.model.degeneracy import Candidates, Degeneracy, Solution
from ..._core.model.domain import REAL, Domain
from ..._display import briefly
from ..._records.mixture import Flag, Mixture
from ..._records.options import SpuriousRule
from ..normal.covariances.models import COVARIANCE_MODELS
from ..normal.degeneracy.judging import NormalDegeneracy
from ..normal.density import Normals
from .density import Density, cellwise
from .newton import LEAST_INFORMATION

# The least SD, as a share of the mean's distance from an end. Log-gammas resolve no finer.
FINEST = 1e-4
# A component has collapsed if its peak is within this of that of a normal on the floor, in logs.
NEAR_THE_PEAK = 0.25
MOST_ROWS = 2000


class Recording(NamedTuple, Generic[Tensor]):
    floor: Annotated[Tensor, "p"]  # the variance of each column's rounding error
    centres: Annotated[Tensor, "p"]


def least_variances(domain: Domain, recording: Recording, means: Tensor) -> Tensor:
    """The variance of the rounding, or if greater the least that arithmetic resolves at these
    means.
    """
    xp, eps = namespace(means), float(np.finfo(means.dtype).eps)
    least = xp.maximum(recording.floor, (means - recording.centres) ** 2 * eps**0.8)
    slopes = 0 if domain == REAL else domain.from_real(domain.to_real(domain.inward(means)))[1]
    return xp.maximum(least, (FINEST * slopes) ** 2)


@dataclass(frozen=True)
class _WithOwnFloors(NormalDegeneracy):
    """The fits' resolution holds a floor for each component."""

    def _floors(self, fits: Candidates, raw: Flag | bool = False) -> np.ndarray:
        return fits.resolution.floor


@dataclass(frozen=True)
class DensityDegeneracy(Degeneracy):
    """A component counts as the normal with its moments, on a scale that has no ends."""

    density: Density

    @property
    def _normal(self) -> Degeneracy:
        """The judge of the matching normal. Counts cannot collapse, and nor can a density without a
        spread.
        """
        bounded = self.density.domain.discrete or len(self.density.constraints) < 2
        return Degeneracy() if bounded else _WithOwnFloors(COVARIANCE_MODELS["VVI"], "free")

    def _collapsed(self, mixture: Mixture, recording: Recording) -> np.ndarray:
        (values, means, _), domain = mixture.components, self.density.domain
        ends = [
            0 * means + end for end, closed in zip(domain[:2], domain.closed, strict=True) if closed
        ]
        (peaks,) = cellwise(
            self.density, "log_density", namespace(means).stack([means, *ends]), *values
        )
        highest = -namespace(means).log(2 * np.pi * least_variances(domain, recording, means)) / 2
        return (peaks > highest - NEAR_THE_PEAK).any(0)

    def _as_normal(self, mixture: Mixture) -> Mixture:
        (_, means, variances), domain = mixture.components, self.density.domain
        centres, xp = domain.to_real(domain.inward(means)), namespace(means)
        variances = xp.clip(
            variances / xp.maximum(domain.from_real(centres)[1], 1e-100) ** 2, 1e-100, 1e100
        )
        variances = variances if domain == REAL else xp.log1p(variances)
        return Mixture(mixture.proportions, Normals(centres, variances[..., None]))

    def _fits(self, fits: Candidates) -> Candidates:
        if type(self._normal) is Degeneracy:
            return fits
        normal, (step, floor, *_) = self._as_normal(fits.mixture), fits.resolution
        shares, means = fits.mixture.proportions[..., None], fits.mixture.components.means
        centres = (shares * means).sum(1, keepdims=True)
        held = self._collapsed(fits.mixture, Recording(floor[:, None], centres))
        floors = normal.components.covariances[..., 0] * namespace(held).where(held, 1, 1e-6)
        resolution = fits.resolution._replace(step=0 * step, floor=floors)
        return Candidates(normal, fits.rows, 1.0 * held.sum(2), resolution)

    def discount(self, fits: Candidates, raw: Flag) -> np.ndarray:
        return self._normal.discount(self._fits(fits), raw)

    def degenerate(self, fits: Candidates) -> np.ndarray:
        return self._normal.degenerate(self._fits(fits))

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        return self._normal.vetoed(self._as_normal(mixture), counts, rule)

    def _on_boundary(self, fit: Solution, i: int) -> np.ndarray:
        """Flag, as (parameters, p), those of component i about which its rows say next
        to nothing.
        """
        rows, weights = (each[:: -(-len(each) // MOST_ROWS) or 1] for each in fit.members(i))
        values = [value[i] for value in fit.mixture.components.values]
        seconds = np.array(cellwise(self.density, "curvatures", rows, *values)[len(values) :])
        seen = np.isfinite(seconds) & ~np.isnan(rows)
        information, total = (weights @ np.where(seen, each, 0) for each in (seconds, 1))
        limited = np.array([[own != REAL] for own in self.density.constraints])
        return (limited & (np.abs(information) < 100 * LEAST_INFORMATION * total)) | (total < 1e-3)

    def _about_moments(self, fit: Solution) -> str:
        """A warning if the moments of a caller's density cannot be trusted, or else nothing."""
        *_, masses, far = cellwise(self.density, "integrals", *fit.mixture.components.values)
        if not (far < 1e-3).all():
            return (
                "The tails are so heavy that the means or SDs may not exist. Those shown leave out "
                "the far tails, so go by fit.parameters."
            )
        worst = masses.flat[np.abs(masses - 1).argmax()]
        if abs(worst - 1) < 0.01:
            return ""
        return (
            f"The density's total over {self.density.domain.words} is {worst:.4g}, and not 1, so "
            "the means and BIC may be wrong. Include its constants, or give its support=."
        )

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        g, titles, names = (
            len(fit.mixture.proportions),
            fit.layout.titles,
            [*self.density.parameters],
        )
        edges = np.stack([self._on_boundary(fit, i) for i in range(g)], 1)
        for own, block in zip(edges, fit.blocks.values, strict=True):
            own &= ~fit.fixed(block)
            if masks := block.masks(g):  # any component's rows can tell of a shared parameter
                own &= own.all(0) | ~masks.shared
        collapsed = np.zeros(edges.shape, bool)
        if not self.density.exact and (note := self._about_moments(fit)):
            yield Bound({"values": tuple(collapsed.copy())}, note)
        if not self.density.domain.discrete:
            collapsed |= self._collapsed(fit.mixture, fit.constants)
        if places := [f"component {i} in column {titles[j]}" for i, j in np.argwhere(collapsed[0])]:
            yield Bound(
                {"values": tuple(collapsed)},
                f"The variance is at its lower bound for {briefly(places, separator='; ')}. The "
                "rows there are tied, or too few, to show any spread. Standard errors treat those "
                "parameters as fixed, and the log-likelihood and BIC depend on the bound.",
            )
        free = np.argwhere(edges & ~collapsed)
        if places := [f"{names[k]} of component {i} in column {titles[j]}" for k, i, j in free]:
            yield Bound(
                {"values": tuple(edges)},
                f"The estimate is on the boundary for {briefly(places, separator='; ')}. Standard "
                "errors treat it as fixed.",
            )
