"""What the two kinds of regression share: the design's sums, its units, and infinite estimates."""

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np
from jax import Array

from ..._arrays import Tensor, namespace, triangle_places
from ..._core.matrices import with_intercept
from ..._core.model.blocks import Block
from ..._core.rows import Features
from ..._records.layout import Regressor, terms_of
from ..._records.measures import Measures, Scaling

# A direction is undetermined if the rows say less about it than this many of them usually would.
LEAST_INFORMATION = 1e-2
LEAST_LOADING = 0.02


class Design(NamedTuple):
    """A 1 and the terms, z; and for compiled code, the distinct entries of zz'."""

    terms: Features
    products: Features | None

    @classmethod
    def of(cls, terms: Annotated[Tensor, "k n"]) -> "Design":
        design, (rows, columns) = with_intercept(terms), np.triu_indices(len(terms) + 1)
        on_host = namespace(terms) is np
        return cls(Features(design), None if on_host else Features(design[rows] * design[columns]))

    def sums(self, weights: Annotated[Array, "... n"]) -> Annotated[Array, "... k"]:
        sums = self.terms.sums(weights.reshape(-1, weights.shape[-1]))
        return sums.reshape(*weights.shape[:-1], sums.shape[1])

    def squares(self, weights: Annotated[Array, "... n"]) -> Annotated[Array, "... k k"]:
        assert self.products
        k, sums = (
            len(self.terms.by_column),
            self.products.sums(weights.reshape(-1, weights.shape[-1])),
        )
        return sums[:, triangle_places(k)].reshape(*weights.shape[:-1], k, k)


class Extent(NamedTuple):
    """Where the terms lie, in working units."""

    reach: Annotated[Array, "1+k"]  # the greatest absolute values
    origin: Annotated[np.ndarray, "k"]  # where the user's zeros lie

    @classmethod
    def of(cls, measures: Measures, scaling: Scaling, k: int) -> "Extent":
        values = measures.sample.values
        terms, (centre, scale) = (
            values[:, values.shape[1] - k :],
            (x[len(x) - k :] for x in scaling),
        )
        reach = np.maximum(terms.max(0) - centre, centre - terms.min(0)) / scale
        return cls._make((np.r_[1, reach], -centre / scale))


@dataclass(frozen=True, eq=False)
class Coefficients(Block):
    """Its last axis holds an intercept, and then a coefficient for each term of the regressors."""

    regressors: tuple[Regressor, ...] = field(kw_only=True)

    terms = property(lambda self: terms_of(self.regressors))
    n_terms = property(lambda self: len(self.terms) - 1)

    def rescaled(self, values: Tensor, scaling: Scaling, back: bool) -> Tensor:
        """The same linear predictor for terms in working units, or `back` in the user's."""
        first, rest = values[..., :1], values[..., 1:]
        centre, scale = (each[len(each) - self.n_terms :] for each in scaling)
        per_unit = rest / scale if back else rest
        shift = (per_unit * centre).sum(-1, keepdims=True)
        parts = [first - shift, per_unit] if back else [first + shift, rest * scale]
        return namespace(*parts).concatenate(parts, -1)

    def units(self, scale: np.ndarray) -> np.ndarray:
        return 1 / np.r_[1, scale[len(scale) - self.n_terms :]]


def robust_design(
    terms: Annotated[np.ndarray, "k n"], extent: Extent
) -> tuple[np.ndarray, np.ndarray]:
    """The design in units that one wild value does not set, and where the user's zeros then lie."""
    low, middle, high = np.quantile(terms, [0.05, 0.5, 0.95], 1)
    spread = np.where(high > low, (high - low) / 3, np.ptp(terms, axis=1))
    spread = np.where(spread > 0, spread, 1)
    return with_intercept(((terms.T - middle) / spread).T), (extent.origin - middle) / spread


def undetermined(information: np.ndarray, origin: Annotated[np.ndarray, "k"]) -> np.ndarray:
    """Which coefficients, (vectors, 1 + k), lie along directions with next to no information.

    The information is for robustly standardised terms, and the intercepts are those at `origin`.
    """
    values, vectors = np.linalg.eigh(information)
    weak = vectors[:, values < LEAST_INFORMATION].T
    weak = np.where(abs(weak) > LEAST_LOADING * abs(weak).max(1, keepdims=True), weak, 0)
    weak = weak.reshape(len(weak), len(values) // (len(origin) + 1), len(origin) + 1)
    parts = weak * np.r_[1, origin]
    weak[..., 0] = abs(parts.sum(2)) > LEAST_LOADING * abs(parts).max(2)
    return np.count_nonzero(weak, 0) > 0
