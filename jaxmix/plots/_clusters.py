"""The clusters themselves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from .._core.matrices import diagonal_of, in_form
from .._core.posteriors import log_joints
from .._errors import InputError
from .._records.mixture import Cloud
from .._result.describe import STRUCTURE_WORDS
from .._result.estimate import model_of, training_of
from .._result.fit import Fit
from .._validation import one_of
from ._style import MARKERS, cluster_legend, colours, literal, panels, wrapped_panels

MOST_POINTS, MOST_PAIRED_COLUMNS = 6000, 4
RADIUS_95 = np.sqrt(-2 * np.log(0.05))


def _bin_edges(values: np.ndarray) -> np.ndarray:
    """Bins that hold equally many of the possible values, if the data were rounded."""
    distinct, count = np.unique(values[:100_000]), int(np.clip(2.5 * np.sqrt(len(values)), 12, 120))
    low, high = values.min(), values.max()
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    width = step * max(1, round((high - low) / count / step))
    return low - step / 2 + width * np.arange(int((high - low + step / 2) / width) + 2)


def _histogram(axes: Axes, fit: Fit, column: int) -> None:
    training = training_of(fit)
    sample, (shares, means, spreads) = training.problem.sample, training.cloud
    values, edges = sample.values[:, column], _bin_edges(sample.values[:, column])
    heights = np.histogram(values, edges, weights=sample.weights, density=True)
    axes.stairs(*heights, fill=True, color="#d5dbe1")
    x = np.linspace(edges[0] - np.ptp(edges) / 20, edges[-1] + np.ptp(edges) / 20, 1000)
    x = np.unique(np.maximum(x, 0).round()) if training.family.discrete else x
    family = replace(training.family, p=1)
    margin = family.start(
        Cloud(shares, means[:, [column]], diagonal_of(spreads)[:, [column], None])
    )
    curves = np.exp(np.hstack([joint for _, joint in log_joints(family, margin, x[:, None])]))
    axes.plot(x, curves.sum(0), color="#1d2733", linewidth=1, linestyle="--")
    for curve, colour in zip(curves, colours(fit.n_components), strict=True):
        shown = np.where(curve > curve.max() / 500, curve, np.nan)
        axes.plot(
            x, shown, "o-" if family.discrete else "-", color=colour, linewidth=1.8, markersize=3
        )


def _spreads(fit: Fit) -> np.ndarray:
    return in_form(model_of(fit).cloud.spreads, diagonal=False)


def _scatter(axes: Axes, fit: Fit, projection: np.ndarray, rows: np.ndarray) -> None:
    """The rows and each component's 95% ellipse, projected by a (p, 2) matrix."""
    palette, points = (
        colours(fit.n_components),
        training_of(fit).problem.sample.values[rows] @ projection,
    )
    size, alpha = (16, 0.75) if len(rows) < 1000 else (3, 0.35)
    axes.scatter(
        points[:, 0],
        points[:, 1],
        c=to_rgba_array(palette)[fit.labels[rows]],
        s=size,
        alpha=alpha,
        linewidths=0,
    )
    angles = np.linspace(0, 2 * np.pi, 120)
    circle = RADIUS_95 * np.stack([np.cos(angles), np.sin(angles)])
    for mean, covariance, colour in zip(fit.means, _spreads(fit), palette, strict=True):
        centre = mean @ projection
        if not model_of(fit).family.discrete:
            root = np.linalg.cholesky(projection.T @ covariance @ projection)
            axes.plot(*(centre[:, None] + root @ circle), color=colour, linewidth=1.4)
        axes.plot(*centre, "+", color="#1d2733", markersize=8)


def _discriminant_axes(fit: Fit) -> np.ndarray:
    """The two directions that best separate the clusters, in within-cluster SDs."""
    within = np.tensordot(fit.proportions, _spreads(fit), 1)
    unit = np.sqrt(np.diag(within))[:, None]
    whitener = np.linalg.inv(np.linalg.cholesky(within / unit / unit.T)) / unit.T
    offsets = (fit.means - fit.proportions @ fit.means) @ whitener.T
    # Where the means span too few directions, differences of covariance choose the rest.
    excess = whitener @ _spreads(fit) @ whitener.T - np.eye(len(unit))
    spread = (offsets.T * fit.proportions) @ offsets + 1e-3 * np.tensordot(
        fit.proportions, excess @ excess, 1
    )
    return whitener.T @ np.linalg.eigh(spread)[1][:, :-3:-1]


def separating_columns(fit: Fit, count: int) -> list[int]:
    """The columns whose cluster means differ most, relative to the spread within clusters."""
    between = fit.proportions @ (fit.group_means - fit.proportions @ fit.group_means) ** 2
    within = fit.proportions @ diagonal_of(model_of(fit).cloud.spreads)
    return np.argsort(-between / within, kind="stable")[:count].tolist()


def _pairs(fit: Fit, chosen: list[int], rows: np.ndarray) -> Figure:
    k, identity = len(chosen) - 1, np.eye(len(fit.columns))
    figure, grid = panels(k, k, 5.2 if k == 1 else 2.6 * k, 7.0 if k == 1 else 9.0, shared=True)
    for (r, c), axes in np.ndenumerate(grid):
        if c > r:
            axes.remove()
            continue
        _scatter(axes, fit, identity[:, [chosen[c], chosen[r + 1]]], rows)
        axes.set_xlabel(literal(fit.columns[chosen[c]]) if r == k - 1 else "")
        axes.set_ylabel(literal(fit.columns[chosen[r + 1]]) if c == 0 else "")
    return figure


def clusters(fit: Fit, columns: Sequence[str] | None = None) -> Figure:
    """The rows by cluster, with 95% ellipses; for one column, a histogram with the densities.

    Up to four columns are shown in pairs. Of more, the two discriminant coordinates are shown
    beside the two most telling columns. `columns` names the ones to show instead.
    """
    sample = training_of(fit).problem.sample
    if sample.layout.structured:
        raise InputError("Structured data have no single scatter. Use plots.profiles.")
    chosen = [
        fit.columns.index(one_of("column", name, fit.columns)) for name in columns or fit.columns
    ]
    rows = np.flatnonzero(sample.row_weights)
    # A random order also keeps the last cluster from covering the others.
    rows = np.random.default_rng(0).choice(rows, min(len(rows), MOST_POINTS), replace=False)
    if len(chosen) == 1:
        figure, ((axes,),) = panels(1, 1, 4.0)
        _histogram(axes, fit, chosen[0])
        axes.set(xlabel=literal(fit.columns[chosen[0]]), ylabel="density")
    elif columns or len(chosen) <= MOST_PAIRED_COLUMNS:
        figure = _pairs(fit, chosen, rows)
    else:
        figure, ((left, right),) = panels(1, 2, 4.6)
        _scatter(left, fit, _discriminant_axes(fit), rows)
        left.set(xlabel="first discriminant coordinate", ylabel="second discriminant coordinate")
        first, second = separating_columns(fit, 2)
        _scatter(right, fit, np.eye(len(chosen))[:, [first, second]], rows)
        right.set(xlabel=literal(fit.columns[first]), ylabel=literal(fit.columns[second]))
        left.set_title(f"All {len(chosen)} columns, projected", fontsize=10)
        right.set_title("The two most telling columns", fontsize=10)
    if len(chosen) > 1:
        shown = f" A random {len(rows):,} of the {len(sample):,} rows are shown." * (
            len(rows) < len(sample)
        )
        key = (
            "Crosses mark the means."
            if model_of(fit).family.discrete
            else "Ellipses hold 95% of each component."
        )
        figure.supxlabel(key + shown, fontsize=9, color="#555555")
    cluster_legend(figure, fit)
    return figure


def profiles(fit: Fit) -> Figure:
    """Each group's means across the environments or blocks, one panel for each attribute."""
    if not model_of(fit).layout.structured:
        raise InputError("Profiles need a fit from jm.fit_three_way or jm.fit_treatments.")
    figure, axes_list = wrapped_panels(len(fit.columns), 2, 3.8)
    x, stride = np.arange(len(fit.environments)), -(-len(fit.environments) // 24)
    for j, axes in enumerate(axes_list):
        for i, colour in enumerate(colours(fit.n_components)):
            axes.plot(
                x, fit.means[i, :, j], marker=MARKERS[i % len(MARKERS)], markersize=4, color=colour
            )
        labels = [literal(name, 14) for name in fit.environments[::stride]]
        axes.set_xticks(x[::stride], labels, rotation=60 if sum(map(len, labels)) > 32 else 0)
        axes.set(
            xlabel=STRUCTURE_WORDS[model_of(fit).layout.means][:-1],
            ylabel=f"mean {literal(fit.columns[j])}",
        )
    cluster_legend(figure, fit)
    return figure
