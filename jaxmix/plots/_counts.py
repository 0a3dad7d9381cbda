"""The counts that a fit implies, against those that were seen."""

import numpy as np
from matplotlib.figure import Figure

from .._fitting.fitted import Fit
from .._inference.choosing.goodness import fitted_counts
from .._result.estimate import model_of
from ._style import PALETTE, legend_above, literal, panels

MOST_POINTS = 3000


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
