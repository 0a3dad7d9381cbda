"""Linear rules for two groups, and their exact errors: Ganesalingam (1989), section 2."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._core.model.family import Family
from ..._core.numerics import softmax_over_components
from ..._display import Displayable, Section, data_frame
from ..._errors import InputError
from ..._fitting.fitted import Fit
from ..._input.arrays import TableLike, as_floats
from ..._input.new_rows import checked_priors, matching_rows, normal_population
from ..._records.layout import Layout
from ..._records.mixture import Params
from ..._result.estimate import model_of
from ..common import normal_cdf

if TYPE_CHECKING:
    from pandas import DataFrame


def has_linear_rule(fit: Fit) -> bool:
    model = model_of(fit)
    plain = model.options.plain_normal and not (fit.environments or model.layout.regressors)
    plain &= not model.layout.panel
    return plain and "V" not in fit.covariance and fit.n_components == 2


def coefficients(params: Params) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """a, b0 and b, for one set of two-group parameters or a stack of them."""
    first, second = params.means[..., 0, :], params.means[..., 1, :]
    covariance = params.covariances[..., 0, :, :]
    unit = np.sqrt(np.diagonal(covariance, 0, -2, -1))[..., None]
    a = (np.linalg.solve(covariance / unit / unit.mT, (second - first)[..., None] / unit) / unit)[
        ..., 0
    ]
    b0 = -(a * (first + second)).sum(-1) / 2
    return a, b0, b0 + np.log(params.proportions[..., 1] / params.proportions[..., 0])


def rule_errors(a: np.ndarray, b: np.ndarray | float, population: Params) -> np.ndarray:
    """The overall error of each of a stack of rules: equations 2.3.1 and 2.3.2."""
    centres = a @ population.means.T + np.asarray(b)[..., None]
    spreads = np.sqrt(np.einsum("...p,gpq,...q->...g", a, population.covariances, a))
    # With a = 0, the rule gives every row to one group.
    z = np.where(
        spreads > 0, centres / np.where(spreads > 0, spreads, 1), np.where(centres > 0, 50, -50)
    )
    return normal_cdf(z * [1, -1]) @ population.proportions


@dataclass(frozen=True, eq=False, repr=False)
class Discriminant(Displayable):
    """The rule that gives row y to the second group when a'y + b > 0.

    a'y + b0 is the log density ratio, and b = b0 + log(second proportion / first proportion).
    """

    a: np.ndarray
    b0: float
    b: float
    _layout: Layout
    _family: Family

    def scores(self, Y: TableLike) -> np.ndarray:
        return (
            matching_rows(Y, self._layout, self._family, cure="use the fit's own predict_proba")
            @ self.a
            + self.b
        )

    def predict(self, Y: TableLike) -> np.ndarray:
        return (self.scores(Y) > 0).astype(int)

    def predict_proba(self, Y: TableLike, priors: ArrayLike | None = None) -> np.ndarray:
        """The (n, 2) posteriors. `priors` is (2,), (n, 2), or (n,) for the first group."""
        scores = self.scores(Y)
        joint = np.stack([np.zeros_like(scores), scores])
        if priors is not None:
            joint[1] += self.b0 - self.b
            with np.errstate(divide="ignore"):
                joint += np.log(checked_priors(priors, Y, len(scores), 2)).T
        return softmax_over_components(joint)[0].T

    def _rows(self) -> list[tuple[str, float]]:
        slopes = [(f"a {name}", a) for name, a in zip(self._layout.columns, self.a, strict=True)]
        return [*slopes, ("b0", self.b0), ("b", self.b)]

    def to_frame(self) -> "DataFrame":
        return data_frame(self._rows(), ["coefficient", "value"])

    def _sections(self) -> list[Section]:
        note = "A row y goes to the second group when a'y + b > 0."
        return [Section("Linear discriminant", ["coefficient", "value"], self._rows(), [note])]


def discriminant(fit: Fit) -> Discriminant:
    """The linear discriminant of a fit with two components and a common covariance.

    An EM fit gives the mixture approach, a CEM fit with equal proportions the classification
    approach, and a fit with every row classified the standard approach, whose pooled covariance
    has the usual divisor n - 2.
    """
    if not has_linear_rule(fit):
        raise InputError(
            "A linear discriminant needs two normal components with a common covariance and no "
            "noise, fitted to ordinary rows: jm.fit(X, 2, covariance='tied')."
        )
    params, model = fit.params, model_of(fit)
    if fit.all_classified and fit.n_rows > 2:
        params = params._replace(covariances=params.covariances * fit.n_rows / (fit.n_rows - 2))
    a, b0, b = coefficients(params)
    return Discriminant(a, float(b0), float(b), model.layout, model.family)


def _two_populations(population: Params) -> Params:
    family, mixture = normal_population(population, "population")
    population = family.table.to_params(mixture)
    if len(population.means) != 2:
        raise InputError("population must have two components, with means of shape (2, p).")
    return population


def linear_rule_error(a: ArrayLike, b: float, population: Params) -> float:
    """The exact error of the rule "second group if a'y + b > 0" under two known populations."""
    population = _two_populations(population)
    slopes = np.atleast_1d(as_floats(a, "a")[0]).astype(float)
    if slopes.shape != population.means.shape[1:] or not np.isfinite([*slopes, b]).all():
        raise InputError(
            f"a must hold {population.means.shape[1]} finite numbers, and b be finite."
        )
    return float(rule_errors(slopes, b, population))


def ideal_error(population: Params) -> float:
    """The error of the best rule for two known populations with a common covariance."""
    population = _two_populations(population)
    unit = np.sqrt(np.diag(population.covariances[0]))
    if not np.allclose(*(population.covariances / unit / unit[:, None])):
        raise InputError("The best rule is linear only with a common covariance. Give one.")
    a, _, b = coefficients(population)
    return float(rule_errors(a, b, population))
