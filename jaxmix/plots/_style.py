"""The look that all the plots share."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from .._fitting.fitted import Fit
from .._result.describe import component_names, origin_sizes
from .._result.estimate import model_of

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#8C6D31")
MARKERS = "osD^vP*X"
WIDTH = 9.6
NOISE_COLOUR = "#b4bcc4"


def colours(count: int) -> list[ColorType]:
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return list(colormaps["turbo"](np.linspace(0.03, 0.97, count)))


def origin_colours(fit: Fit) -> list[ColorType]:
    """The colours of the clusters, and last of any noise, whose label is -1."""
    return colours(fit.n_components) + ([NOISE_COLOUR] if model_of(fit).options.noisy else [])


def literal(text: object, longest: int = 28) -> str:
    """A user's text, shortened, and kept from being read as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def panels(
    rows: int, columns: int, height: float, width: float = WIDTH, shared: bool = False
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width, height), layout="constrained")
    grid = figure.subplots(
        rows,
        columns,
        squeeze=False,
        sharex="col" if shared else False,
        sharey="row" if shared else False,
    )
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, grid


def wrapped_panels(count: int, across: int, row_height: float) -> tuple[Figure, list[Axes]]:
    across = min(count, across)
    rows = -(-count // across)
    figure, grid = panels(rows, across, row_height * rows + 0.5, WIDTH if across > 1 else 7.0)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def legend_above(figure: Figure, handles: Sequence[Artist]) -> None:
    figure.legend(
        handles=handles,
        loc="outside upper center",
        ncols=min(len(handles), 5),
        frameon=False,
        fontsize=9,
    )


def cluster_legend(figure: Figure, fit: Fit) -> None:
    entries = zip(component_names(fit), origin_sizes(fit), origin_colours(fit), strict=True)
    handles = [
        Line2D(
            [],
            [],
            marker="o",
            linestyle="",
            color=colour,
            label=f"{literal(name)}: n = {size:,.10g}",
        )
        for name, size, colour in entries
    ]
    legend_above(figure, handles)
