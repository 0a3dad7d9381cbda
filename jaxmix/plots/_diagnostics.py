"""How far to trust a fit, in pictures."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .._errors import InputError
from .._fitting.fitted import Fit
from .._inference.choosing.criteria import title
from .._inference.choosing.selection import Selection
from .._records.mixture import Params
from .._result.estimate import model_of
from ._profiles import require_means, separating_columns
from ._style import (
    MARKERS,
    PALETTE,
    colours,
    component_titles,
    legend_above,
    literal,
    panels,
    wrapped_panels,
)

MOST_INTERVAL_PANELS, MOST_CLUSTERS_ACROSS = 4, 4


def uncertainty(fit: Fit) -> Figure:
    """Each row's chance of being in the wrong cluster, from the surest row to the least sure."""
    model_of(fit)
    doubt = np.sort(1 - fit.posterior.max(1))
    shown = np.unique(np.linspace(0, len(doubt) - 1, 2000).astype(int))
    figure, ((axes,),) = panels(1, 1, 2.6, 7.0)
    axes.fill_between(
        np.append(0, (shown + 1) / len(doubt)),
        np.append(0, doubt[shown]),
        step="pre",
        color=PALETTE[0],
        linewidth=0,
    )
    axes.set(
        xlim=(0, 1),
        ylim=(0, max(0.5, doubt[-1])),
        xlabel="rows, surest first",
        ylabel="chance of error",
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def maxima(fit: Fit) -> Figure:
    """The height of each maximum found, and how many starts reached it."""
    kinds = {"chosen": (PALETTE[0], "o"), "other": ("#8793a0", "o"), "spurious": (PALETTE[1], "x")}
    figure, ((axes,),) = panels(1, 1, 3.0, 7.0)
    for kind, (colour, marker) in reversed(kinds.items()):
        points = [
            (m.objective, m.hits)
            for m in model_of(fit).findings.listed()
            if kind
            == ("chosen" if m.objective == fit.objective else "spurious" if m.spurious else "other")
        ]
        if points:
            heights, hits = np.transpose(points)
            axes.vlines(heights, 0, hits, color=colour, linewidth=1)
            axes.plot(heights, hits, marker, color=colour, label=kind, clip_on=False)
    axes.set(xlabel="objective (higher is better)", ylabel="starts", ylim=(0, None))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_above(figure, axes.get_legend_handles_labels()[0][::-1])
    return figure


def intervals(fit: Fit, by_method: Mapping[str, tuple[Params, Params]]) -> Figure:
    """Intervals for the means, side by side. `by_method` maps a name to (low, high) Params.

    Each interval is drawn about its own estimate, since clusters lie much farther apart than the
    methods differ. Of many columns, the four most telling are shown; of structured data, the
    first environment.
    """
    if not isinstance(by_method, Mapping) or not by_method:
        raise InputError(
            "by_method must map names to intervals, such as {'bootstrap': boot.interval()}."
        )
    require_means(fit)
    g, p = model_of(fit).options.n_components, len(fit.columns)
    chosen = sorted(separating_columns(fit, MOST_INTERVAL_PANELS))
    figure, axes_list = wrapped_panels(len(chosen), 2 if g <= MOST_CLUSTERS_ACROSS else 1, 2.7)
    offsets = (np.arange(len(by_method)) - (len(by_method) - 1) / 2) * min(
        0.16, 0.7 / len(by_method)
    )
    palette, titles = colours(len(by_method)), component_titles(fit, 18)
    for j, axes in zip(chosen, axes_list, strict=True):
        centre = fit.means.reshape(g, -1)[:, j]
        for interval, offset, colour in zip(by_method.values(), offsets, palette, strict=True):
            low, high = (end.means.reshape(g, -1)[:, j] - centre for end in interval)
            axes.vlines(np.arange(g) + offset, low, high, color=colour, linewidth=3)
        axes.axhline(0, color="#1d2733", linewidth=0.7)
        centre = np.where(np.abs(centre) < 1e-9 * np.abs(centre).max(), 0, centre)
        axes.set_xticks(
            range(g), [f"{own}\n{mean:.4g}" for own, mean in zip(titles, centre, strict=True)]
        )
        place = f" in {literal(fit.environments[0])}" if fit.environments else ""
        name, levels = literal(fit.columns[j]), model_of(fit).layout.categorical
        name = (
            f"probability {name} = {literal(levels[j][-1])}"
            if model_of(fit).layout.families[j] == "categorical"
            else f"mean {name}"
        )
        axes.set_title(name + place, fontsize=10)
        axes.set(xlim=(-0.5, g - 0.5), ylabel="from the estimate")
    if len(chosen) < p:
        figure.supxlabel(
            f"The {len(chosen)} most telling of {p} columns.", fontsize=9, color="#555555"
        )
    names = (literal(name).replace("_", " ") for name in by_method)
    legend_above(
        figure,
        [
            Line2D([], [], color=c, linewidth=3, label=n)
            for n, c in zip(names, palette, strict=True)
        ],
    )
    return figure


def criteria(selection: Selection) -> Figure:
    """The criterion against the number of components, one curve for each model."""
    if not isinstance(selection, Selection):
        raise InputError("criteria needs the result of jm.select.")
    name = selection.criterion
    scores = {cell: getattr(fit, name) for cell, fit in selection.fits.items()}
    codes, sizes = (list(dict.fromkeys(axis)) for axis in zip(*selection._cells, strict=True))
    figure, ((axes,),) = panels(1, 1, 4.8)
    for k, code in enumerate(codes):
        curve = [scores.get((code, g), np.nan) for g in sizes]
        style = {"color": PALETTE[k % 7], "marker": MARKERS[k % len(MARKERS)], "markersize": 4}
        axes.plot(
            sizes,
            curve,
            linestyle="--" if k < len(codes) - 7 else "-",
            linewidth=1.2,
            label=code,
            **style,
        )
    best, values = selection.best, np.array(list(scores.values()))
    axes.plot(
        best.n_components,
        getattr(best, name),
        "o",
        markersize=14,
        fillstyle="none",
        color="#1d2733",
    )
    # The worst models would flatten the differences that matter.
    top = values.min() + 2.5 * (np.median(values) - values.min())
    if values.min() < top < values.max() and name != "entropy":
        axes.set_ylim(values.min() - (top - values.min()) / 15, top)
    axes.set(xticks=sizes, xlabel="components", ylabel="{} ({})".format(*title(name)))
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure
