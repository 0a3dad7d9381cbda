"""What depends on a regressor: each component's line, and each component's proportion."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Annotated, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from .._errors import InputError
from .._fitting.fitted import Fit
from .._records.layout import Layout, Regressor
from .._records.sample import Sample
from .._result.estimate import training_of
from .._result.imputation import marginal_moments
from ._style import (
    cluster_legend,
    literal,
    mark_by_component,
    origin_colours,
    strokes,
    wrapped_panels,
)

MOST_PANELS, MOST_POINTS, GRID = 9, 3000, 200


class Sweep(NamedTuple):
    """One regressor over its range, with the others at their means."""

    regressor: Regressor
    span: slice  # of its terms in a row
    positions: Annotated[np.ndarray, "m"]
    rows: Annotated[np.ndarray, "m d"]

    def draw(self, axes: Axes, fit: Fit, curves: Annotated[np.ndarray, "g m"]) -> None:
        levels = self.regressor.levels
        for curve, stroke in zip(curves, strokes(fit), strict=True):
            axes.plot(
                self.positions, curve, linewidth=1.8, markevery=1 if levels else 0.2, **stroke
            )
        if levels:
            axes.set_xticks(
                self.positions,
                [literal(level, 14) for level in levels],
                rotation=45 * (len(levels) > 4),
            )
        axes.set_xlabel(literal(self.regressor.name))


def _sweeps(sample: Sample, regressors: Sequence[Regressor], first: int) -> Iterator[Sweep]:
    typical = np.average(sample.values, 0, sample.row_weights)
    for each in regressors:
        span, first = np.s_[first : first + len(each.terms)], first + len(each.terms)
        if each.levels:
            positions, terms = (
                np.arange(len(each.levels), dtype=float),
                np.eye(len(each.levels))[:, 1:],
            )
        else:
            positions = np.linspace(
                sample.values[:, span].min(), sample.values[:, span].max(), GRID
            )
            terms = positions[:, None]
        rows = np.tile(typical, (len(terms), 1))
        rows[:, span] = terms
        yield Sweep(each, span, positions, rows)


def _finished(figure: Figure, fit: Fit, key: str, count: int) -> Figure:
    if count > MOST_PANELS:
        key += f" {count - MOST_PANELS:,} more panels are not shown."
    figure.supxlabel(key, fontsize=9, color="#555555")
    cluster_legend(figure, fit)
    return figure


def responses_of(layout: Layout, rows: np.ndarray) -> Annotated[np.ndarray, "n p"]:
    """The cells on the scale of their means: as rates, or as whether an item has its last level."""
    observed = rows[:, : layout.p].copy()
    for j in (j for j, name in enumerate(layout.families) if name == "categorical"):
        observed[:, j] = np.where(
            np.isnan(observed[:, j]), np.nan, observed[:, j] == len(layout.levels[j]) - 1
        )
    for k, each in enumerate(layout.denominators):
        observed[:, each.column] /= np.where(
            rows[:, layout.p + k] > 0, rows[:, layout.p + k], np.nan
        )
    return observed


def response_name(layout: Layout, j: int) -> str:
    sized = any(each.column == j for each in layout.denominators)
    last = f" = {literal(layout.levels[j][-1])}" if layout.families[j] == "categorical" else ""
    return literal(layout.columns[j]) + (f" / {layout.kinds[j].out_of}" if sized else last)


def lines(fit: Fit) -> Figure:
    """Each response against each predictor, with the rows by cluster and each component's line.

    Any other predictors are held at their means, and the rows are moved to match.
    """
    model = training_of(fit)
    layout, family, sample = model.layout, model.family, model.problem.sample
    if not layout.predictors:
        raise InputError("The model has no predictors, and so no lines. Use plots.clusters.")
    generator, counted = np.random.default_rng(0), np.flatnonzero(sample.row_weights)
    shown = generator.permutation(counted)[:MOST_POINTS]
    rows, labels = sample.values[shown], fit.labels[shown]

    def means(at: np.ndarray) -> Annotated[np.ndarray, "g m p"]:
        return family.by_column(marginal_moments(family, model.mixture[1], at.T)[0].mT)

    def own_means(at: np.ndarray) -> Annotated[np.ndarray, "m p"]:
        return means(at)[labels, np.arange(len(at))]

    observed = responses_of(layout, rows)
    sweeps = _sweeps(sample.counted, layout.predictors, layout.panel_places.stop)
    pairs = list(product(range(layout.p), sweeps))
    figure, panels = wrapped_panels(min(len(pairs), MOST_PANELS), 3 if pairs[4:] else 2, 3.6)
    for axes, (j, sweep) in zip(panels, pairs, strict=False):
        alone = np.tile(sweep.rows[0], (len(rows), 1))
        alone[:, sweep.span] = terms = rows[:, sweep.span]
        x = terms[:, 0]
        if sweep.regressor.levels:
            x = terms @ sweep.positions[1:] + generator.uniform(-0.15, 0.15, len(rows))
        y = (observed - own_means(rows) + own_means(alone))[:, j]
        inks = to_rgba_array(origin_colours(fit))[labels]
        drawn = axes.scatter(
            x, y, s=14 if len(rows) < 1000 else 3, c=inks, alpha=0.55, linewidths=0
        )
        mark_by_component(drawn, labels, fit)
        sweep.draw(axes, fit, means(sweep.rows)[..., j])
        axes.set_ylabel(response_name(layout, j))
    key = "Other predictors are at their means, and the rows are moved to match."
    return _finished(figure, fit, key * (len(layout.predictors) > 1), len(pairs))


def membership(fit: Fit) -> Figure:
    """Each component's proportion against each covariate, with any others at their means."""
    model = training_of(fit)
    covariates, sample = model.layout.covariates, model.problem.counted
    if not covariates:
        raise InputError("The model has no covariates. Fit it with covariates=.")
    figure, panels = wrapped_panels(
        min(len(covariates), MOST_PANELS), 3 if covariates[4:] else 2, 3.2
    )
    first = sample.values.shape[1] - len(fit.covariates)
    for axes, sweep in zip(panels, _sweeps(sample, covariates, first), strict=False):
        sweep.draw(axes, fit, model.family.membership.proportions(model.mixture, sweep.rows.T))
        axes.set(ylim=(-0.02, 1.02), ylabel="proportion")
    key = "Other covariates are at their means." if len(covariates) > 1 else ""
    return _finished(figure, fit, key, len(covariates))
