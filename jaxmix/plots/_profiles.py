"""Components by their probabilities and means, as small multiples that can be printed in grey."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from textwrap import fill
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from .._core.matrices import diagonal_of
from .._errors import InputError
from .._files import Content
from .._fitting.fitted import Fit
from .._records.mixture import Params
from .._result.describe import STRUCTURE_WORDS, rounded_size
from .._result.estimate import model_of
from ._style import (
    WIDTH,
    cluster_legend,
    colours,
    component_titles,
    literal,
    strokes,
    wrapped_panels,
)

MOST_BARS, MOST_ITEMS, MOST_MEANS, MOST_COMPONENTS_ACROSS, MOST_LEVELS_NAMED = 48, 80, 12, 8, 8
PANELS_ACROSS, BAR, INK = 4, 0.21, "#1d2733"  # a bar's height is in inches
Ends = tuple[Params, Params] | None
SHARES = ("categorical", "ordinal", "binomial", "multinomial")


class Entry(NamedTuple):
    """A column, or one of its levels."""

    column: int
    level: int | None

    def of(self, params: Params) -> np.ndarray:
        if self.level is None:
            return params.means[:, self.column]
        return getattr(params, "probabilities", {})[self.column][:, self.level]


def require_means(fit: Fit) -> None:
    if fit.means is None:
        raise InputError("A density of a whole row has no means to draw. Use plots.clusters.")


def separating_columns(fit: Fit, count: int, among: list[int] | None = None) -> list[int]:
    """The columns whose cluster means differ most, relative to the spread within clusters."""
    model, shares = model_of(fit), fit.proportions / fit.proportions.sum()
    if fit.means is None:
        return list(among or range(len(fit.columns)))[:count]
    variances = diagonal_of(model.moments.spreads)
    within = shares @ (variances if fit.environments else model.family.by_column(variances))
    between = shares @ (fit.group_means - shares @ fit.group_means) ** 2
    order = np.argsort(-between / within, kind="stable").tolist()
    return [j for j in order if among is None or j in among][:count]


def _across_environments(fit: Fit) -> Figure:
    figure, axes_list = wrapped_panels(len(fit.columns), 2, 3.8)
    x, stride = np.arange(len(fit.environments)), -(-len(fit.environments) // 24)
    for j, axes in enumerate(axes_list):
        for means, stroke in zip(fit.means[:, :, j], strokes(fit), strict=False):
            axes.plot(x, means, markersize=4, **stroke)
        labels = [literal(name, 14) for name in fit.environments[::stride]]
        axes.set_xticks(x[::stride], labels, rotation=60 if sum(map(len, labels)) > 32 else 0)
        axes.set(
            xlabel=STRUCTURE_WORDS[model_of(fit).layout.means][:-1],
            ylabel=f"mean {literal(fit.columns[j])}",
        )
    cluster_legend(figure, fit)
    return figure


class Part(NamedTuple):
    """A band of the figure."""

    height: float  # in inches
    draw: Callable[[SubFigure], None]


def _grid(area: SubFigure, count: int, across: int, shared_x: bool = True) -> list[Axes]:
    grid = area.subplots(-(-count // across), across, squeeze=False, sharey=True, sharex=shared_x)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8, labelbottom=True)
        axes.tick_params("y", length=0)
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def _named_rows(fit: Fit) -> list[str]:
    titles = zip(component_titles(fit, 30), fit.proportions, strict=True)
    return [f"{title} ({share:.0%})" for title, share in titles]


def _by_component(fit: Fit, entries: list[Entry], interval: Ends, area: SubFigure) -> None:
    """A panel for each component, with a bar for each probability."""
    values, *ends = (
        np.transpose([entry.of(own) for entry in entries])
        for own in (fit.params, *(interval or ()))
    )
    # A gap parts the levels of one item from those of the next.
    columns = np.array([entry.column for entry in entries])
    several = np.bincount(columns)[columns] > 1
    y = np.cumsum(np.r_[0, 1 + 0.5 * ((np.diff(columns) != 0) & (several[1:] | several[:-1]))])
    g, top = fit.n_components, 1 if fit.levels else 1.05 * max(own.max() for own in (values, *ends))
    panels = _grid(area, g, across := min(g, MOST_COMPONENTS_ACROSS))
    for i, (axes, title, colour) in enumerate(
        zip(panels, component_titles(fit), colours(g), strict=True)
    ):
        axes.barh(y, values[i], 0.72, color=colour, alpha=0.55, linewidth=0)
        if ends:
            axes.hlines(y, ends[0][i], ends[1][i], color=INK, linewidth=1)
        size = f"{fit.proportions[i]:.0%}, n = {rounded_size(fit.sizes[i])}"
        axes.set_title(f"{fill(title, max(12, 90 // across))}\n{size}", fontsize=9 - (across > 6))
        axes.set(xlim=(0, top), ylim=(y[-1] + 0.7, -0.7), axisbelow=True)
        axes.xaxis.grid(True, color="#d5dbe1", linewidth=0.6)
        if fit.levels:
            axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
    labels = [
        literal(fit.columns[j], 34) + ("" if k is None else f": {literal(fit.levels[j][k], 20)}")
        for j, k in entries
    ]
    panels[0].set_yticks(y, labels)
    area.supxlabel("Probability within the component", fontsize=9)


def _by_item(fit: Fit, items: list[int], area: SubFigure) -> None:
    """A panel for each item, with its levels stacked from light to dark in each component's bar."""
    # The scale that most items share has one key at the top, and any other has its own.
    y, (usual, uses) = (
        np.arange(fit.n_components),
        Counter(fit.levels[j] for j in items).most_common(1)[0],
    )
    panels = _grid(area, len(items), min(len(items), PANELS_ACROSS))
    for axes, j in zip(panels, items, strict=True):
        chances, levels = fit.probabilities[j], fit.levels[j]
        alike = levels == usual and 2 * uses > len(items)
        shades = colormaps["Blues"](np.linspace(0.12, 1, len(levels)))
        parts = zip(chances.T, (chances.cumsum(1) - chances).T, shades, strict=True)
        bars = [
            axes.barh(y, own, 0.8, left, color=shade, ec=INK, lw=0.3) for own, left, shade in parts
        ]
        named = np.unique(np.linspace(0, len(levels) - 1, MOST_LEVELS_NAMED).round().astype(int))
        key: tuple[list, list[str]] = (
            [bars[k] for k in named],
            [literal(levels[k], 24 if alike else 18) for k in named],
        )
        style: Content = {
            "frameon": False,
            "handlelength": 1,
            "columnspacing": 1,
            "handletextpad": 0.4,
        }
        if alike and not area.legends:
            style |= {"loc": "outside upper center", "ncols": len(named)}
            area.legend(*key, **style)
        if not alike:
            across = max(1, 38 // (5 + max(map(len, key[1]))))
            axes.legend(
                *key,
                loc="upper left",
                bbox_to_anchor=(-0.03, -0.16),
                ncols=across,
                fontsize=7.5,
                **style,
            )
        axes.set_title(fill(literal(fit.columns[j], 60), 30), fontsize=9, loc="left")
        axes.set(xlim=(0, 1), ylim=(y[-1] + 0.6, -0.6))
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
    panels[0].set_yticks(y, _named_rows(fit))
    area.supxlabel("The probability of each level within the component", fontsize=9)


def _means(fit: Fit, columns: list[int], interval: Ends, area: SubFigure) -> None:
    """A panel for each column, with a point for each component."""
    y = np.arange(fit.n_components)
    panels = _grid(area, len(columns), min(len(columns), PANELS_ACROSS), shared_x=False)
    for axes, j in zip(panels, columns, strict=True):
        if interval:
            axes.hlines(y, *(end.means[:, j] for end in interval), color=INK, linewidth=1)
        axes.scatter(fit.means[:, j], y, c=colours(len(y)), edgecolors=INK, lw=0.5, zorder=3)
        axes.set_title(fill(f"mean {literal(fit.columns[j], 55)}", 30), fontsize=9, loc="left")
        axes.set(ylim=(y[-1] + 0.6, -0.6), axisbelow=True)
        axes.yaxis.grid(True, color="#d5dbe1", linewidth=0.6)
    panels[0].set_yticks(y, _named_rows(fit))


def _across_columns(fit: Fit, interval: Ends) -> Figure:
    layout, g = model_of(fit).layout, fit.n_components
    shares = [j for j, name in enumerate(layout.families) if name in SHARES]
    others = [j for j in range(layout.p) if j not in shares]
    means = sorted(separating_columns(fit, MOST_MEANS, others)) if others else []
    shares = sorted(separating_columns(fit, MOST_ITEMS, shares)) if shares else []
    # Of two levels, the second tells all.
    levels: dict[int, Sequence[int | None]] = {
        j: range(len(own))[len(own) == 2 :] for j, own in layout.categorical.items()
    }
    crowded = sum(len(levels.get(j, [None])) for j in shares) > MOST_BARS
    stacked = [j for j in shares if crowded and len(levels.get(j, ())) > 1]
    entries = [Entry(j, k) for j in shares if j not in stacked for k in levels.get(j, [None])]

    def height(count: int, across: int, bars: float, margin: float) -> float:
        return -(-count // across) * (bars * BAR + margin)

    parts = [
        Part(
            height(g * bool(entries), MOST_COMPONENTS_ACROSS, 1.1 * len(entries), 1.2),
            partial(_by_component, fit, entries, interval),
        ),
        Part(height(len(stacked), PANELS_ACROSS, 0.75 * g, 0.85), partial(_by_item, fit, stacked)),
        Part(height(len(means), PANELS_ACROSS, g, 0.8), partial(_means, fit, means, interval)),
    ]
    parts = [part for part in parts if part.height]
    heights, left_out = [part.height for part in parts], layout.p - len(shares) - len(means)
    figure = Figure(
        figsize=(WIDTH if g > 4 or stacked or means[2:] else 7.2, sum(heights) + 0.5),
        layout="constrained",
    )
    areas = figure.subfigures(len(parts), squeeze=False, height_ratios=heights)
    for part, area in zip(parts, areas.flat, strict=True):
        part.draw(area)
    level = f"{100 * own:.4g}% " if (own := getattr(interval, "level", None)) else ""
    key = f"Lines are {level}intervals. " * bool(interval and (entries or means))
    if key := key + f"{left_out:,} less telling columns are not shown." * bool(left_out):
        figure.supxlabel(key, fontsize=9, color="#555555")
    return figure


def profiles(fit: Fit, interval: Ends = None) -> Figure:
    """Each component's probabilities and means, with any (low, high) `interval`.

    Probabilities get a panel for each component. If that would take more than 48 bars, an item of
    three levels or more gets a panel of its own, with its levels stacked in order and no intervals.
    Structured data show each group's means across the environments or blocks.
    """
    require_means(fit)
    if model_of(fit).layout.structured:
        return _across_environments(fit)
    return _across_columns(fit, interval)
