"""Judge the maxima of a mixture of regressions. A line through a few rows is a thin cluster."""

from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple, cast

import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._core.membership import with_intercept
from ..._core.seam.bounds import Bounds
from ..._core.seam.degeneracy import Candidates, Degeneracy, Lent, Solution
from ..._display import briefly
from ..._records.mixture import Flag, Mixture
from ..._records.options import SpuriousRule
from ..._records.sample import terms_of
from ..normal.degeneracy.bounds import TOUCHING, below, floors_of
from ..normal.degeneracy.evidence import Fitted
from ..normal.degeneracy.judging import NormalDegeneracy
from ..normal.density import Normals
from ..normal.maximisation import Regularisers
from .design import Extent, robust_units, undetermined
from .responses import CountResponses, NormalResponses


class Lines(NamedTuple, Generic[Tensor]):
    """The means follow from the slopes: they are the responses' at the mean of the predictors."""

    means: Annotated[Tensor, "g p"]
    covariances: Annotated[Tensor, "g p p, or a diagonal as g p 1"] | None  # of normal responses
    slopes: Annotated[Tensor, "g p 1+k"]


class Constants(NamedTuple):
    own: tuple[PyTree, ...]  # of each family of responses
    extent: Extent


@dataclass(frozen=True)
class _AboutLines(NormalDegeneracy):
    """A component's mean is all its coefficients, each of which uses up a row."""

    k: int

    def _floors(self, fits: Candidates, raw: Flag | bool = False) -> np.ndarray:
        means, covariances = fits.mixture.components
        ones = Normals(namespace(means).ones_like(means), covariances)
        return floors_of(ones, fits.resolution.floor, self.model)

    def imprecise(self, mixture: Mixture) -> np.ndarray:
        """None is, since the sums are of residuals."""
        return Degeneracy.imprecise(self, mixture)

    def _fitted(self, fits: Candidates, raw: Flag | bool = False) -> Fitted:
        fitted = super()._fitted(fits, raw)
        spare = [
            namespace(own).maximum(own - self.k, least)
            for own, least in ((fitted.rows, 0.5), (fitted.freedom, 0))
        ]
        return fitted._replace(rows=spare[0], freedom=spare[1])


@dataclass(frozen=True, eq=False)
class _LineBounds(Bounds[Lines]):
    @property
    def floored(self) -> list[int]:
        held = self.marked.covariances
        return [] if held is None else np.flatnonzero(held.any((1, 2))).tolist()


@dataclass(frozen=True)
class RegressionDegeneracy(Lent):
    responses: tuple[NormalResponses | CountResponses, ...]  # any normal ones come first
    places: tuple[tuple[int, ...], ...]  # of each one's values in a row
    k: int

    @property
    def judge(self) -> Degeneracy:
        if isinstance(first := self.responses[0], NormalResponses):
            return _AboutLines(first.family.model, "free", self.k)
        return Degeneracy()

    def viewed(self, mixture: Mixture) -> Mixture:
        """Standardised slopes differ by about as much as the lines do, over the rows."""
        slopes = mixture.components.slopes[..., : self.responses[0].family.p, :]
        means = (
            slopes.mT.reshape(*slopes.shape[:-2], slopes.shape[-2] * (1 + self.k))
            * (1 + self.k) ** 0.5
        )
        return Mixture(mixture.proportions, Normals(means, mixture.components.covariances))

    def view(self, fits: Candidates) -> Candidates:
        resolution = fits.resolution.of_columns(slice(self.responses[0].family.p))
        return fits._replace(mixture=self.viewed(fits.mixture), resolution=resolution)

    def log_prior(self, mixture: Mixture, constants: PyTree) -> Array | float:
        return self.judge.log_prior(self.viewed(mixture), cast(Constants, constants).own[0])

    def vetoed(self, mixture: Mixture, counts: np.ndarray, rule: SpuriousRule) -> np.ndarray:
        # The rule takes each further mean for a further cell in every row.
        return self.judge.vetoed(self.viewed(mixture), counts / (1 + self.k), rule)

    def lifted(self, fits: Candidates, careful: bool) -> Mixture:
        raised = self.judge.lifted(self.view(fits), careful).components.covariances
        return Mixture(fits.mixture[0], fits.mixture.components._replace(covariances=raised))

    def _undetermined(self, fit: Solution, i: int) -> Annotated[np.ndarray, "p 1+k"]:
        rows, weights = fit.members(i)
        slopes, terms = fit.mixture.components.slopes[i], rows[:, -self.k :].T
        if not len(rows):
            return np.ones(slopes.shape, bool)
        (centre, scale), found = robust_units(terms), list[np.ndarray]()
        design, linear = with_intercept((terms - centre) / scale), slopes @ with_intercept(terms)
        origin = (cast(Constants, fit.constants).extent.origin - centre[:, 0]) / scale[:, 0]
        for own, places in zip(self.responses, self.places, strict=True):
            values, p = rows.T[list(places)], own.family.p
            worth = 1.0 * ~np.isnan(values[:p])
            if isinstance(own, CountResponses):
                means = own.inverse_link(linear[len(found) : len(found) + p])
                worth *= own.family.sizes(values) * own.family.variance(means)
            found += [
                undetermined((design * each * weights) @ design.T, origin)[0] for each in worth
            ]
        return np.array(found)

    def bounds(self, fit: Solution) -> Bounds | None:
        (means, covariances, _), layout = fit.mixture.components, fit.layout
        free = np.stack([self._undetermined(fit, i) for i in range(len(means))])
        pairs = zip(self.responses, self.places, strict=True)
        titles = [layout.titles[j] for own, places in pairs for j in places[: own.family.p]]
        names, notes, held = terms_of(layout.predictors), [], None
        if places := [
            f"component {i}, column {titles[j]} on {names[k]!r}" for i, j, k in np.argwhere(free)
        ]:
            notes.append(
                f"Some slopes are infinite or not determined: {briefly(places, separator='; ')}. "
                "The predictors separate that component's responses, or do not vary within it. The "
                "values shown are arbitrary, and standard errors treat them as fixed."
            )
        if isinstance(first := self.responses[0], NormalResponses):
            floor = cast(Regularisers, cast(Constants, fit.constants).own[0]).floor
            ones = Normals(np.ones(covariances.shape[:2]), covariances)
            tied = below(covariances, TOUCHING * floors_of(ones, floor, first.family.model))
            held = np.broadcast_to(tied[:, None, None], covariances.shape)
            if numbers := briefly([*map(str, np.flatnonzero(tied))]):
                notes.append(
                    f"The variance is at its lower bound for component {numbers}. The rows there "
                    "lie on their line, or are too few to show any spread. Standard errors treat "
                    "that variance as fixed, and the log-likelihood and BIC depend on the bound."
                )
        marked = Lines(np.zeros(means.shape, bool), held, free)
        return _LineBounds(marked, tuple(notes)) if notes else None
