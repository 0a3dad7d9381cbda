"""Discrete rows beside what a mixture expects of them: whole patterns, and pairs of columns."""

from itertools import chain, combinations
from typing import Annotated, NamedTuple

import numpy as np

from ..._arrays import row_chunks
from ..._core.posteriors import log_joints, log_totals, posteriors
from ..._records.mixture import Mixture
from ..._records.sample import Sample
from ..._result.imputation import marginal_moments, owned_by_columns
from ..._result.model import Model

# A cell that is expected less often than this is on the boundary, and has no residual.
LEAST_EXPECTED = 1e-6


class Counts(NamedTuple):
    patterns: Annotated[np.ndarray, "k d"]  # NaN in the continuous columns
    observed: Annotated[np.ndarray, "k"]
    log_fitted: Annotated[np.ndarray, "k"]

    @property
    def fitted(self) -> np.ndarray:
        return np.exp(self.log_fitted)

    @property
    def deviance(self) -> float:
        return max(0.0, float(2 * self.observed @ (np.log(self.observed) - self.log_fitted)))

    @property
    def pearson(self) -> float:
        """Patterns that were never seen add their fitted counts."""
        ratios = np.exp(np.minimum(np.log(self.observed) - self.log_fitted, 500))
        return max(0.0, float(self.observed @ (ratios - 1)))


def pattern_counts(model: Model, mixture: Mixture, rows: np.ndarray, weights: np.ndarray) -> Counts:
    """Each pattern is counted among the rows with the same gaps, exposures and trials."""
    family, layout = model.family, model.layout
    rows = rows.copy()
    rows[:, np.flatnonzero(family.layout.continuous)] = np.nan
    _, first, copies = np.unique(Sample(rows, layout).hashes(), True, True)
    patterns, observed = rows[first], np.bincount(copies, weights)
    design = np.c_[np.isnan(patterns), patterns[:, layout.p :]]
    strata = np.unique(Sample(design, layout).hashes(), return_inverse=True)[1]
    heights = log_totals(log_joints(family, mixture, patterns), len(patterns))
    return Counts(patterns, observed, heights + np.log(np.bincount(strata, observed))[strata])


class Cells(NamedTuple):
    """The two-way tables of every pair of columns, side by side."""

    excess: Annotated[np.ndarray, "width width"]  # of the observed over the fitted
    expected: Annotated[np.ndarray, "width width"]  # the variance of that, for independent rows


class Pairs:
    """The pairs of columns that a model holds to be independent within its components."""

    def __init__(self, model: Model) -> None:
        self.family, layout = model.family, model.layout
        self.owned = owned_by_columns(self.family).astype(float)
        self.levels = self.owned[:, list(layout.categorical)].sum(1, keepdims=True) > 0
        joint = ("t", "multinomial", *(["normal"] if not self.family.diagonal else []))
        names = model.layout.families
        pairs = combinations(range(layout.p), 2)
        self.columns = [
            (j, k) for j, k in pairs if not (names[j] == names[k] and names[j] in joint)
        ]
        groups = {j: k for k, own in enumerate(layout.groups) for j in own}
        linked = set(chain(*layout.associations))  # whose pairs have a joint table
        self.columns = [
            (j, k) for j, k in self.columns if not (j in linked and groups[j] == groups[k])
        ]
        free = [len(layout.categorical.get(j, (0, 1))) - 1 for j in range(layout.p)]
        self.columns = [(j, k) for j, k in self.columns if free[j] * free[k]]
        self.df = np.array([free[j] * free[k] for j, k in self.columns], int)

    def cells(self, mixture: Mixture, rows: np.ndarray, weights: np.ndarray) -> Cells:
        family, g, width = self.family, len(mixture.proportions), self.family.width
        shares = posteriors(log_joints(family, mixture, rows), len(rows), g).T * weights
        excess, expected = np.zeros((2, width, width))
        for some in row_chunks(len(rows), g * min(width, 64)):
            points = family.points(rows[some].T)
            means, variances = marginal_moments(family, mixture.components, rows[some].T)
            scales = np.minimum(np.where(self.levels, means, variances), 1e100)
            for total, terms in ((excess, points - means), (expected, scales)):
                terms = np.where(np.isnan(points), 0, terms) * np.sqrt(shares[:, None, some])
                total += (terms @ terms.mT).sum(0)
        return Cells(excess, expected)

    def residuals(self, excess: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Chi-squared over its degrees of freedom. For two categories it is Pearson's."""
        cells = excess**2 / np.where(expected > LEAST_EXPECTED * self.levels, expected, np.inf)
        by_column = self.owned.T @ cells @ self.owned
        return np.array([by_column[pair] for pair in self.columns]) / self.df
