"""A last step that assumes no distribution: an outcome's means, by weighted least squares.

Each row has a copy for each cluster, with BCH's weight or the naive one. The outcome is regressed
on the clusters, and on any covariates that it is adjusted for, whose slopes the clusters share.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Generic, NamedTuple

import numpy as np

from ..._arrays import Tensor
from ..._core.numerics import matmul
from ..._engine.tiling import padded
from ..._records.sample import Sample
from .evidence import WORST_CONDITION, FirstStep, Method, labelled_rows
from .variables import points_of, standardised, terms_in


class Regression(NamedTuple, Generic[Tensor]):
    """Standardised. The rows are padded, and the first g coefficients are the clusters' means."""

    points: Annotated[Tensor, "m n"]
    adjusters: Annotated[Tensor, "k n"]
    weights: Annotated[Tensor, "n"]  # 1 for a row that is included


def residuals(
    data: Regression, coefficients: Annotated[Tensor, "g+k m"]
) -> Annotated[Tensor, "g m n"]:
    g = len(coefficients) - len(data.adjusters)
    lines = matmul(coefficients[g:].T, data.adjusters) if len(data.adjusters) else 0
    return data.points - lines - coefficients[:g, :, None]


@dataclass(frozen=True, eq=False)
class MeansStep:
    method: Method
    sample: Sample
    data: Regression
    origin: Annotated[np.ndarray, "m"]
    unit: Annotated[np.ndarray, "m"]

    @classmethod
    def of(cls, method: Method, outcome: Sample, adjusters: Sample | None = None) -> "MeansStep":
        weights = outcome.row_weights
        points, origin, unit = standardised(points_of(outcome), weights)
        terms = standardised(terms_in(adjusters, len(outcome)), weights)[0]
        data = Regression(padded(points), padded(terms), padded(1.0 * (weights > 0)))
        return cls(method, outcome, data, origin, unit)

    def masses(self, first: FirstStep) -> Annotated[np.ndarray, "g n"]:
        masses = labelled_rows(self.method, *first, self.data.weights)[0]
        return masses.reshape(first.densities.shape)

    def solved(self, first: FirstStep) -> Annotated[np.ndarray, "g+k m"]:
        """The estimates. They are NaN if some cluster has no weight among the rows with the
        outcome.
        """
        (points, terms, _), masses = self.data, self.masses(first)
        weighted = np.vstack([masses, terms * masses.sum(0)])
        with_clusters = np.vstack([np.diag(masses.sum(1)), terms @ masses.T])
        products = np.hstack([with_clusters, weighted @ terms.T])
        spectrum = np.linalg.eigvalsh(products)
        if not spectrum[0] > spectrum[-1] / WORST_CONDITION:
            return np.full((len(products), len(points)), np.nan)
        return np.linalg.solve(products, weighted @ points.T)

    def refitted(self, _: np.ndarray, firsts: Sequence[FirstStep]) -> tuple[np.ndarray, np.ndarray]:
        """The estimates after each first step, and whether they are usable."""
        means = self.reported(np.array([*map(self.solved, firsts)]))
        return means, np.isfinite(means).all((1, 2))

    def reported(
        self, coefficients: np.ndarray, differences: bool = False
    ) -> Annotated[np.ndarray, "... g m"]:
        g = coefficients.shape[-2] - len(self.data.adjusters)
        return coefficients[..., :g, :] * self.unit + (0 if differences else self.origin)


def rough_means(outcome: Sample, first: FirstStep) -> tuple[np.ndarray, np.ndarray]:
    """BCH's (g, m) means, and errors that take the first step as known, to check a likelihood by.

    They are NaN if there are none.
    """
    step = MeansStep.of(Method("bch", modal=False, outcome=True), outcome)
    if not first.serves(step.method):
        return np.array(np.nan), np.array(np.nan)
    centre, masses = step.solved(first), step.masses(first)
    squares = (masses**2 / np.where(first.weights > 0, first.weights, 1))[:, None]
    sums = (squares * residuals(step.data, centre) ** 2).sum(2)
    return step.reported(centre), np.sqrt(sums) / masses.sum(1)[:, None] * step.unit
