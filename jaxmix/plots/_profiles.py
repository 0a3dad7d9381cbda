"""Components by their means and probabilities, and the counts that they imply."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.matrices import diagonal_of
from .._errors import InputError
from .._fitting.fitted import Fit
from .._inference.choosing.goodness import fitted_counts
from .._records.mixture import Params
from .._result.describe import STRUCTURE_WORDS
from .._result.estimate import model_of
from ._style import (
    MARKERS,
    PALETTE,
    cluster_legend,
    colours,
    legend_above,
    literal,
    panels,
    wrapped_panels,
)

MOST_ACROSS, MOST_STRIPS, MOST_MEANS, MOST_POINTS = 30, 4, 8, 3000
SHARES = ("categorical", "ordinal", "binomial", "multinomial")


class Entry(NamedTuple):
    """A place on the horizontal axis."""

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
    return figure


def _strip(
    axes: Axes, fit: Fit, entries: list[Entry], interval: tuple[Params, Params] | None
) -> None:
    g, x = fit.n_components, np.arange(len(entries))
    values, *ends = (
        np.transpose([entry.of(each) for entry in entries])
        for each in (fit.params, *(interval or ()))
    )
    # A line joins the levels of one column, or columns that have one entry each.
    columns = np.array([entry.column for entry in entries])
    alone = np.bincount(columns)[columns] == 1
    breaks = np.flatnonzero((np.diff(columns) != 0) & ~(alone[1:] & alone[:-1])) + 1
    for i, colour in enumerate(colours(g)):
        at = x + (i - (g - 1) / 2) * min(0.1, 0.6 / g)
        line = (np.insert(each, breaks, np.nan) for each in (at, values[i]))
        axes.plot(
            *line, marker=MARKERS[i % len(MARKERS)], markersize=4, color=colour, linewidth=1.3
        )
        if ends:
            axes.vlines(at, ends[0][i], ends[1][i], color=colour, linewidth=1.3, alpha=0.6)
    labels = [
        literal(fit.columns[j], 18) + ("" if k is None else f" = {literal(fit.levels[j][k], 14)}")
        for j, k in entries
    ]
    slanted = sum(map(len, labels)) > 90 and len(labels) > 1
    axes.set_xticks(x, labels, rotation=50 * slanted, ha="right" if slanted else "center")
    axes.set_xlim(-0.5, len(entries) - 0.5)


def _across_columns(fit: Fit, interval: tuple[Params, Params] | None) -> Figure:
    families, levels = model_of(fit).layout.families, model_of(fit).layout.categorical
    shares = [j for j, name in enumerate(families) if name in SHARES]
    others = [j for j in range(len(families)) if j not in shares]
    means = sorted(separating_columns(fit, MOST_MEANS, others))
    # Of two levels, the second tells all.
    shown = {j: range(len(own))[len(own) == 2 :] for j, own in levels.items()}
    entries = [Entry(j, k) for j in shares for k in shown.get(j, [None])]
    count = min(-(-len(entries) // MOST_ACROSS), MOST_STRIPS)
    strips = (
        np.array_split(np.arange(min(len(entries), count * MOST_ACROSS)), count) if count else []
    )
    across = min(4, len(means)) or 1
    mosaic = [[f"strip {k}"] * across for k in range(count)]
    cells = [f"mean {j}" for j in means] + ["."] * (-len(means) % across)
    mosaic += [cells[first : first + across] for first in range(0, len(cells), across)]
    figure = Figure(
        figsize=(9.6, 0.6 + 3.4 * count + 2.4 * (len(mosaic) - count)), layout="constrained"
    )
    named = figure.subplot_mosaic(
        np.array(mosaic).tolist(), height_ratios=[3.4] * count + [2.4] * (len(mosaic) - count)
    )
    for k, strip in enumerate(strips):
        _strip(named[f"strip {k}"], fit, [entries[i] for i in strip], interval)
        named[f"strip {k}"].set(ylim=(-0.02, 1.02) if levels else (0, None), ylabel="probability")
    for j in means:
        _strip(named[f"mean {j}"], fit, [Entry(j, None)], interval)
        named[f"mean {j}"].set_ylabel("mean")
    for axes in named.values():
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    left_out = len(entries) - sum(map(len, strips)) + len(others) - len(means)
    key = ("Bars are intervals. " if interval else "") + (
        f"{left_out:,} more are not shown." if left_out else ""
    )
    figure.supxlabel(key, fontsize=9, color="#555555")
    return figure


def profiles(fit: Fit, interval: tuple[Params, Params] | None = None) -> Figure:
    """Each component's probabilities and means, column by column, with any (low, high) `interval`.

    For structured data, each group's means across the environments or blocks.
    """
    require_means(fit)
    figure = (
        _across_environments(fit)
        if model_of(fit).layout.structured
        else _across_columns(fit, interval)
    )
    cluster_legend(figure, fit)
    return figure


def counts(fit: Fit) -> Figure:
    """Observed against fitted counts: of one column's values, or of the patterns of several."""
    table, layout = fitted_counts(fit), model_of(fit).layout
    figure, ((axes,),) = panels(1, 1, 4.0, 7.0)
    values = table.patterns[:, 0]
    if layout.p == 1 and not layout.levels and len(np.unique(values)) == len(values):
        order = values.argsort()
        axes.bar(values, table.observed, color="#d5dbe1", label="observed")
        axes.plot(
            values[order], table.fitted[order], "o-", color=PALETTE[0], markersize=4, label="fitted"
        )
        axes.set(xlabel=literal(layout.columns[0]), ylabel="rows")
        legend_above(figure, axes.get_legend_handles_labels()[0])
        return figure
    top = 1.05 * max(table.observed.max(), table.fitted.max())
    axes.plot([0, top], [0, top], color="#1d2733", linewidth=0.8)
    axes.plot(
        table.fitted[:MOST_POINTS],
        table.observed[:MOST_POINTS],
        "o",
        color=PALETTE[0],
        markersize=5,
        alpha=0.6,
        clip_on=False,
    )
    # On roots, a count's error is the same size all along the line.
    for scaled in (axes.set_xscale, axes.set_yscale):
        scaled("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
    axes.set(
        xlim=(0, top), ylim=(0, top), xlabel="fitted count of each pattern", ylabel="observed count"
    )
    return figure
