"""Mixtures of regressions: Quandt and Ramsey (1978), and Wedel and DeSarbo (1995) for counts.

Predictors act on a component's mean through its link, with a line for each column. The search sees
a row as a point that joins its responses, on the link's scale, to its predictors. A group of such
points gives its least-squares line.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Annotated, Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, namespace
from ..._core.matrices import as_diagonal, diagonal_of, in_form, symmetrised, with_intercept
from ..._core.model.blocks import Block, Parameter, shown_at
from ..._core.model.bounds import Bound
from ..._core.model.component import Component, Cost, MeansAndVariances, Statistics
from ..._core.model.degeneracy import Solution
from ..._core.model.randomness import Rng
from ..._core.numerics import matmul
from ..._display import briefly
from ..._records.layout import Layout, terms_of
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Moments, Params
from ..._records.options import Options
from .design import Coefficients, Design, Extent, robust_design, undetermined

# As moments, a line has predictors with this variance: too little to add to the responses' own.
VANISHING = 1e-100
Plain = TypeVar("Plain", bound=Component)


class Lines(NamedTuple, Generic[Tensor]):
    means: Annotated[Tensor, "g p"]  # of the responses, at the mean of the predictors
    slopes: Annotated[Tensor, "g p 1+k"]
    covariances: (
        Annotated[Tensor, "g p p, or a diagonal as g p 1"] | None
    )  # of normal or t responses
    df: Annotated[Tensor, "g"] | None = None
    random: Annotated[Tensor, "g q q"] | None = None  # the covariances of any random effects


class Responses(NamedTuple):
    cells: Any  # the features of the responses, in the form that their regression gives them
    design: Design
    known: Annotated[np.ndarray, "n"] | None  # on the host, whether a row has its predictors
    expected: Any = None  # what the E-step found of the responses, once it is taken


class LineConstants(NamedTuple):
    plain: Any
    extent: Extent


@dataclass(frozen=True, eq=False)
class Slopes(Coefficients):
    column_axis = -2

    # Each line's place among the block's columns, and its label.
    lines = property(lambda self: self.equations or tuple(enumerate(self.layout.columns)))
    shape = property(lambda self: (len(self.lines), 1 + self.n_terms))
    entry_columns = property(lambda self: np.resize(np.array(self.order, int), self.shape[::-1]).T)

    @property
    def labels(self) -> Sequence[str]:
        return [f"{name}, {term}" for _, name in self.lines for term in self.terms]

    def units(self, scale: np.ndarray) -> np.ndarray:
        return np.outer(scale[[j for j, _ in self.lines]], super().units(scale)).ravel()

    def rescaled(self, values: Tensor, scaling: Scaling, back: bool) -> Tensor:
        centre, scale = (each[np.array([[j] for j, _ in self.lines])] for each in scaling)
        values, shift = (
            super().rescaled(values, scaling, back),
            centre * np.eye(1, 1 + self.n_terms),
        )
        return values * scale + shift if back else (values - shift) / scale

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        lines = zip(shown_at(self).tolist(), self.lines, strict=True)
        for i, (at, (j, name)), (k, term) in product(range(g), lines, enumerate(self.terms)):
            yield Parameter(
                self.word, i, f"{name} on {term}", (self.field, i, at, k), self.columns[j]
            )

    def read(self, params: Params, what: str) -> np.ndarray | None:
        if (given := getattr(params, self.field, None)) is None:
            return None
        shape = len(params.proportions), len(self.joined), 1 + self.n_terms
        return self.checked(given, shape, what)[:, shown_at(self)]


def design_of(values: Tensor, k: int, layout: Layout) -> Annotated[Tensor, "1+k n"]:
    """A 1, and the terms with which some rows end. A missing one is taken to be typical."""
    terms = values[len(values) - k :]
    if isinstance(terms, np.ndarray) and k:
        terms = np.where(np.isnan(terms), layout.typical_rows(1).T[-k:], terms)
    return namespace(values).concatenate([namespace(values).ones_like(values[:1]), terms])


def line_moments(slopes: np.ndarray, covariances: np.ndarray | None) -> MeansAndVariances:
    """The moments of points that have these least-squares lines and residual covariances."""
    *leading, p, k = slopes[..., 1:].shape
    spreads = np.zeros((*leading, p + k, p + k)) + np.diag(np.r_[np.ones(p), np.full(k, VANISHING)])
    if covariances is not None:
        spreads[..., :p, :p] = in_form(covariances, diagonal=False)
    spreads[..., :p, p:] = VANISHING * slopes[..., 1:]
    spreads[..., p:, :p] = spreads[..., :p, p:].mT
    return np.concatenate([slopes[..., 0], np.zeros((*leading, k))], -1), spreads


def least_squares(moments: Moments, p: int) -> tuple[np.ndarray, np.ndarray]:
    """The lines of the first p coordinates on the others, and the covariance of their residuals."""
    _, means, spreads = moments
    among, across = spreads[..., p:, p:], spreads[..., p:, :p]
    rates = np.linalg.solve(among + as_diagonal(1e-9 * diagonal_of(among) + 1e-300), across).mT
    slopes = np.concatenate([means[..., :p, None] - rates @ means[..., p:, None], rates], -1)
    return slopes, symmetrised(spreads[..., :p, :p] - rates @ across)


@dataclass(frozen=True)
class Regression(
    Component[Lines, Lines, Responses, Statistics, LineConstants], Generic[Plain, Statistics]
):
    """A component whose means are replaced by lines. A subclass gives its density and M-step."""

    plain: Plain = field(kw_only=True)  # the same component without predictors
    k: int = field(kw_only=True)  # the predictors' terms, with which its values end

    d = property(lambda self: self.plain.d + self.k)
    width = property(lambda self: self.p + self.k)
    diagonal = property(lambda self: False)
    support = property(lambda self: self.plain.support)

    def link(self, means: np.ndarray) -> np.ndarray:
        return means

    def inverse_link(self, linear: Tensor) -> Tensor:
        return linear

    @abstractmethod
    def log_responses(
        self, lines: Lines, linear: Annotated[Array, "g p n"], cells: PyTree
    ) -> tuple[Array, PyTree]:
        """The (g, n) log densities given the linear predictors, and `Responses.expected`."""

    def blocks(self) -> Lines:
        plain = cast(Lines, self.plain.blocks())
        means = Block("mean", "means", plain.means.domain, scaled=True, derived=True, listed=False)
        slopes = Slopes("slope", "slopes", regressors=self.layout.predictors)
        return Lines._make(
            (means, slopes, getattr(plain, "covariances", None), getattr(plain, "df", None), None)
        )

    def derived(self, components: Lines) -> Lines:
        """This holds in working units, where the predictors' means are zero."""
        return components._replace(means=self.inverse_link(components.slopes[..., 0]))

    def completed(self, given: Lines) -> Lines:
        """Without slopes, every line starts level."""
        if given.slopes is None:
            return given._replace(slopes=self.link(given.means)[..., None] * np.eye(1, 1 + self.k))
        typical = self.inverse_link(self.linear(given, np.full((self.d, 1), np.nan)))[..., 0]
        return given._replace(means=np.where(np.isnan(given.means), typical, given.means))

    def features(self, values: Tensor) -> Responses:
        terms, known = values[-self.k :], None
        if isinstance(terms, np.ndarray):
            known, terms = ~np.isnan(terms).any(0), np.nan_to_num(terms)
        return Responses(values[: -self.k], Design.of(terms), known)

    def log_prob(
        self, factors: Lines, offsets: Tensor, features: Responses
    ) -> tuple[Tensor, Responses]:
        linear = matmul(factors.slopes, features.design.terms.by_column)
        logs, expected = self.log_responses(factors, linear, features.cells)
        total = logs if features.known is None else np.where(features.known, logs, 0)
        return offsets[:, None] + cast(Tensor, total), features._replace(expected=expected)

    def linear(self, lines: Lines, values: Tensor) -> Annotated[Tensor, "g p n"]:
        return matmul(lines.slopes, design_of(values, self.k, self.layout))

    def own_lines(self, rng: Rng, lines: Lines, origins: Tensor) -> Annotated[Tensor, "p n"]:
        """The linear predictors of the rows to draw, each in its own component."""
        linear = self.linear(lines, rng.design)
        return namespace(origins).take_along_axis(linear, origins[None, None], 0)[0]

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        return self.plain.best_cells(moments, values[: -self.k])

    def moments(self, components: Lines) -> MeansAndVariances:
        return line_moments(components.slopes, components.covariances)

    def from_moments(self, moments: Moments) -> Lines:
        slopes, left = least_squares(moments, self.p)
        spreads = in_form(left, self.plain.diagonal) if self.layout.correlated else None
        return self.completed(self.derived(Lines(moments.means, slopes, spreads)))

    @property
    def cost(self) -> Cost:
        q = 1 if self.plain.diagonal else self.p
        scratch = self.p * (4 + 3 * q * bool(self.missing.most))
        features = (self.k + 1) * (self.k + 4) // 2 + 2 * self.p
        return Cost(features, scratch, self.p * (2 + self.k + q), self.plain.cost.seconds)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> LineConstants:
        own = measures.part(range(self.p)), options, scaling.at(range(self.plain.d)), floor
        return LineConstants(self.plain.constants(*own), Extent.of(measures, scaling, self.k))


def undetermined_slopes(
    fit: Solution, variances: Callable[[np.ndarray, np.ndarray], np.ndarray | float]
) -> Iterator[Bound]:
    """The slopes that are infinite, or of which the rows say nothing.

    `variances(linear predictors, values)` gives each cell's information about its linear predictor.
    """
    slopes, names = fit.mixture.components.slopes, terms_of(fit.layout.predictors)
    held, k = np.ones(slopes.shape, bool), len(names) - 1
    masks = fit.blocks.slopes.masks(len(slopes))
    known = ~masks.own if masks else ~held  # which this component's rows need not determine
    for i, own in enumerate(slopes):
        rows, weights = fit.members(i)
        if len(rows):
            design, origin = robust_design(rows.T[-k:], fit.constants.extent)
            information = variances(own @ with_intercept(rows.T[-k:]), rows.T[:-k])
            masses = weights * information * ~np.isnan(rows.T[: len(own)])
            for j, each in enumerate(masses):
                held[i, j] = undetermined(
                    (design * each) @ design.T + np.diag(known[i, j]), origin
                )[0]
    held &= ~known
    titles = fit.layout.titles
    if places := [
        f"component {i}, column {titles[j]} on {names[m]!r}" for i, j, m in np.argwhere(held)
    ]:
        yield Bound(
            {"slopes": held},
            f"Some slopes are infinite or not determined: {briefly(places, separator='; ')}. "
            "The predictors separate that component's responses, or do not vary within it. The "
            "values shown are arbitrary, and standard errors treat them as fixed.",
        )
