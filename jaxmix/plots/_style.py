"""The look that all the plots share."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.typing import ColorType

from .._files import Content
from .._fitting.fitted import Fit
from .._result.describe import component_names, origin_sizes, rounded_size
from .._result.estimate import model_of

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#8C6D31")
MARKERS = "osD^vP*X"
DASHES = ("-", "--", "-.", ":")
WIDTH = 9.6
NOISE_COLOUR = "#b4bcc4"


def colours(count: int) -> list[ColorType]:
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return list(colormaps["turbo"](np.linspace(0.03, 0.97, count)))


def origin_colours(fit: Fit) -> list[ColorType]:
    """The colours of the clusters, and last of any noise, whose label is -1."""
    return colours(fit.n_components) + ([NOISE_COLOUR] if model_of(fit).options.noisy else [])


def strokes(fit: Fit) -> list[Content]:
    """A colour, a marker and a dash for each component, so that they can be told apart in grey."""
    return [
        {"color": colour, "marker": MARKERS[i % len(MARKERS)], "linestyle": DASHES[i % len(DASHES)]}
        for i, colour in enumerate(origin_colours(fit))
    ]


def mark_by_component(points: PathCollection, labels: np.ndarray, fit: Fit) -> None:
    shapes = [MarkerStyle(stroke["marker"]) for stroke in strokes(fit)]
    paths = [shape.get_path().transformed(shape.get_transform()) for shape in shapes]
    points.set_paths([paths[i] for i in labels])


def literal(text: object, longest: int = 28) -> str:
    """A user's text, shortened, and kept from being read as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def component_titles(fit: Fit, longest: int = 40) -> list[str]:
    names = component_names(fit)[: fit.n_components]
    return [literal(name if fit.names else f"component {name}", longest) for name in names]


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
        handles,
        [str(handle.get_label()) for handle in handles],  # or a name like "_x" would be left out
        handlelength=3,
        loc="outside upper center",
        ncols=min(len(handles), 5),
        frameon=False,
        fontsize=9,
    )


def cluster_legend(figure: Figure, fit: Fit) -> None:
    entries = zip(component_names(fit), origin_sizes(fit), strokes(fit), strict=True)
    handles = [
        Line2D([], [], markersize=5, label=f"{literal(name)}: n = {rounded_size(size)}", **stroke)
        for name, size, stroke in entries
    ]
    legend_above(figure, handles)
