"""A panel: the classes' curves over the subjects' own, and the moves between the classes."""

from typing import cast

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import InputError
from .._fitting.fitted import Fit
from .._fitting.subjects import panel_of
from .._records.layout import terms_of
from .._records.panel import Grouping, Panel
from .._records.sample import Sample
from .._result.describe import component_names
from .._result.estimate import model_of, training_of
from .._result.imputation import marginal_moments
from ._regressions import MOST_PANELS, response_name, responses_of
from ._style import cluster_legend, colours, literal, strokes, wrapped_panels

MOST_SUBJECTS, MOST_KNOTS, MOST_NUMBERED = 300, 40, 8
JITTER = 0.06  # of an item's levels, so that like histories do not hide each other


def _time_axis(sample: Sample) -> tuple[str, np.ndarray, np.ndarray]:
    """The axis's name and each row's place on it, and the terms that are constant within subjects.

    It is the predictor that is the time, or else the first to vary within subjects, or the wave.
    """
    layout, grouping = sample.layout, sample.grouping
    places, names = np.array(layout.term_places("predictors"), int), terms_of(layout.predictors)[1:]
    terms = sample.values.T[places]
    varies = (terms != grouping.by_row(grouping.firsts(terms))).any(1)
    moving = {names[k]: terms[k] for k in np.flatnonzero(varies)}
    name = (
        time if (time := cast(Panel, layout.panel).time) in moving else next(iter(moving), "wave")
    )
    return name, moving.get(name, sample.values[:, layout.panel_places[1]]), places[~varies]


def trajectories(fit: Fit) -> Figure:
    """Each class's mean over time, on top of the rows of some subjects, coloured by their class.

    Predictors that do not vary within subjects are held at their means.
    """
    model = training_of(fit)
    panel_of(model)
    layout, family, sample = model.layout, model.family, model.problem.sample.counted
    (name, x, constant), grouping = _time_axis(sample), sample.grouping
    labels, generator = fit.labels[model.problem.sample.counted_rows], np.random.default_rng(0)
    knots = (
        np.unique(x)
        if len(np.unique(x)) <= MOST_KNOTS
        else np.linspace(x.min(), x.max(), MOST_KNOTS)
    )
    bins = Grouping.of(np.searchsorted((knots[1:] + knots[:-1]) / 2, x))
    typical = sample.values.copy()
    typical[:, constant] = np.average(typical[:, constant], 0, sample.unit_weights)
    means = family.by_column(marginal_moments(family, model.mixture.components, typical.T)[0].mT).mT
    at, curves = (bins.totals(each) / np.bincount(bins.number) for each in (x, means))
    # A row is shown as the line that leads to it, in the colour of its own class.
    shown = np.isin(grouping.number, generator.permutation(len(grouping.first))[:MOST_SUBJECTS])
    ends, palette = np.flatnonzero(shown & ~grouping.starts), colours(fit.n_components)
    figure, panels = wrapped_panels(min(layout.p, MOST_PANELS), 2, 4.2 if layout.p == 1 else 3.2)
    for j, (axes, y) in enumerate(zip(panels, responses_of(layout, sample.values).T, strict=False)):
        y = y + (j in layout.categorical) * generator.uniform(-JITTER, JITTER, len(y))
        points, inks = np.c_[x, y], to_rgba_array(palette, 0.22)[labels]
        segments = np.stack([points[ends - 1], points[ends]], 1)
        axes.add_collection(LineCollection(list(segments), colors=inks[ends], linewidths=0.7))
        axes.scatter(x[shown], y[shown], s=3, c=inks[shown], linewidths=0)
        for i, stroke in enumerate(strokes(fit)[: fit.n_components]):
            axes.plot(at, curves[i, j], color="white", linewidth=4.5)
            axes.plot(at, curves[i, j], linewidth=2.5, markevery=max(1, len(at) // 6), **stroke)
        axes.set(xlabel=literal(name), ylabel=response_name(layout, j))
        axes.xaxis.set_major_locator(MaxNLocator(integer=name == "wave"))
    notes = {
        f"A random {MOST_SUBJECTS} of the subjects are shown.": len(grouping.first) > MOST_SUBJECTS,
        "The curves have the other predictors at their means.": len(constant),
        f"{layout.p - MOST_PANELS:,} more columns are not shown.": layout.p > MOST_PANELS,
    }
    figure.supxlabel(" ".join(filter(notes.get, notes)), fontsize=9, color="#555555")
    cluster_legend(figure, fit)
    return figure


def transitions(fit: Fit) -> Figure:
    """The chance of each move, as a shaded table: one, or one for each step."""
    if model_of(fit).mixture.transitions is None:
        raise InputError("The model has no transitions. Fit it with transitions=True.")
    g, names = fit.n_components, [literal(name, 14) for name in component_names(fit)]
    matrices = np.reshape(cast(np.ndarray, fit.transitions), (-1, g, g))
    figure, panels = wrapped_panels(len(matrices), min(3, len(matrices)), 3.0)
    for step, (axes, matrix) in enumerate(zip(panels, matrices, strict=True)):
        axes.imshow(matrix, cmap="Blues", vmin=0, vmax=1)
        for (i, j), chance in np.ndenumerate(matrix) if g <= MOST_NUMBERED else ():
            ink = "white" if chance > 0.55 else "#1d2733"
            axes.text(
                j, i, f"{chance:.2f}", ha="center", va="center", color=ink, fontsize=10 - g / 2
            )
        axes.set(
            xticks=range(g),
            xticklabels=names,
            yticks=range(g),
            yticklabels=names,
            xlabel="to",
            ylabel="from",
        )
        axes.set_title(f"wave {step} to {step + 1}" if len(matrices) > 1 else "", fontsize=10)
    figure.supxlabel(
        "At the means of the covariates." * bool(fit.covariates), fontsize=9, color="#555555"
    )
    return figure
