"""How often intervals cover, and how often the information test rejects.

The method behind `jm.intervals` was chosen on other designs than these.
"""

import os
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

import jaxmix as jm
from jaxmix._engine import workers
from jaxmix.studies._approaches import matched_order

from .designs import like_bundled, like_hemophilia, spheres
from .harness import Row, at_most, seconds, small_problem, timed, warm

TRIALS, POWER_TRIALS, REPLICATES = 1000, 300, 199
# A studentised interval covers as well with few replicates, each of which may need a search.
COVERAGE_TRIALS, STUDENTISED_REPLICATES = 500, 39
# name: (the population, the model fitted)
POPULATIONS = {
    "3 SDs apart, 1 to 3": lambda: (jm.studies.two_groups(3, 0.25, 2), "tied"),
    "like iris": lambda: (like_bundled("iris"), "full"),
    "three in a column": lambda: (spheres([3, 2, 1], [0, 3.5, 8], [1, 0.7, 1.2]), "full"),
    "like hemophilia": lambda: (like_hemophilia(), "full"),
    "2 SDs apart": lambda: (jm.studies.two_groups(2, 0.5, 2), "tied"),
}
KINDS = ("mean", "proportion", "covariance")
METHODS = {
    "hessian": "Hessian",
    "bootstrap_percentile": "percentile bootstrap",
    "studentised": "jm.intervals",
}


def within(measure, values, low, high):
    met = all(low <= round(100 * value, 1) <= high for value in values)
    shown = ", ".join(f"{100 * value:.1f}" for value in values)
    return Row(measure, shown, f"{low} to {high}%", "met" if met else "MISSED")


def _plot(table, path):
    from matplotlib.figure import Figure

    figure = Figure((10.5, 5.6), layout="constrained")
    grid = figure.subplots(len(KINDS), len(POPULATIONS), sharex=True, sharey=True)
    for (k, j), axes in np.ndenumerate(grid):
        name = list(POPULATIONS)[j]
        axes.axhspan(93, 97, color="#e6ecf2")
        for method, colour in zip(METHODS, ("#999999", "#e69f00", "#0072b2"), strict=True):
            curve = 100 * table.coverage[name, :, method, KINDS[k]]
            axes.plot(curve, "o-", color=colour, markersize=4, label=METHODS[method])
        axes.set(xscale="log", title=name * (k == 0), ylabel=f"{KINDS[k]}s, %" * (j == 0))
        axes.set_xticks(curve.index, list(map(str, curve.index)))
        axes.minorticks_off()
    figure.supxlabel("rows")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=110)


def coverage(sizes):
    """Averaged over the parameters of each kind. COVERAGE_PLOT may name a file for a plot."""
    frames, rows = [], []
    for name, population in POPULATIONS.items():
        params, model = population()
        designs = [jm.studies.Design(params, n, labels={"name": name}) for n in sizes]
        study = partial(
            jm.studies.standard_errors, designs, trials=COVERAGE_TRIALS, covariance=model
        )
        frames.append(study(methods=list(METHODS)[:2], replicates=REPLICATES))
        frames.append(study(methods=["studentised"], replicates=STUDENTISED_REPLICATES))
    table = pd.concat(frames, ignore_index=True)
    table["kind"] = table.parameter.str.split("[").str[0]
    widths = table.groupby(["name", "n", "parameter"]).median_width
    table["width"] = table.median_width / widths.transform("first")
    table = table.groupby(["name", "n", "method", "kind"])[["coverage", "width", "failed"]].mean()
    for name in POPULATIONS:
        for n in sizes:
            cell = {method: table.loc[name, n, method].loc[list(KINDS)] for method in METHODS}
            ours = cell.pop("studentised")
            checked = within(f"{name}, n={n}", ours.coverage, 93, 97)
            widest = at_most("  widest over the Hessian's", ours.width.max(), 1.3, "x")
            widest = widest._replace(value=", ".join(f"{width:.2f}" for width in ours.width))
            rows += [row if n >= 100 else Row(*row[:2]) for row in (checked, widest)]
            for method, other in cell.items():
                rows.append(Row(*within(f"  {METHODS[method]}", other.coverage, 93, 97)[:2]))
            rows.append(Row("  trials without intervals", f"{ours.failed.max():.0f}"))
    if "COVERAGE_PLOT" in os.environ:
        _plot(table, os.environ["COVERAGE_PLOT"])
    return rows


def interval_speed():
    X, g, start = small_problem("iris")
    fit = jm.fit(X, g, init=start)
    intervals = partial(jm.intervals, starts=1)
    first = timed(lambda: intervals(fit))[0]
    pairs = [[warm(lambda f=f: f(fit), 3) for f in (intervals, jm.bootstrap)] for _ in range(7)]
    ours, plain = np.median(pairs, 0)
    rows = [seconds("1,000 replicates of iris, first call", first), seconds("warm", ours)]
    return [*rows, at_most("over the plain bootstrap", ours / plain, 5, "x")]


def _tests(data, g, model):
    """Each from the default search, as a user's would be."""
    fits = jm.fit_many(data, g, covariance=model, progress=False)
    return fits, workers.spread(lambda t: jm.information_test(fits[t], seed=t), range(len(data)))


def rejections_when_normal():
    rows = []
    for name, population in POPULATIONS.items():
        params, model = population()
        for n in (100, 300):
            data = jm.studies.simulate(params, n, TRIALS, seed=n).data
            tests = _tests(data, len(params.means), model)[1]
            rate = np.mean([test.p_value <= 0.05 for test in tests])
            rows.append(within(f"{name}, n={n}", [rate], 3, 7))
    return rows


def rejections_when_not():
    """Two equal clusters in two columns, 4 SDs apart, of which only the first is not normal."""
    rng, rows = np.random.default_rng(0), []
    shapes = {
        "skewness": lambda *size: (rng.gamma(2, size=(*size, 2)) - 2) / 2**0.5,
        "heavy tails": lambda *size: (
            rng.normal(size=(*size, 2)) * (3 / rng.chisquare(5, (*size, 1))) ** 0.5
        ),
    }
    for departure, draw in shapes.items():
        for n in (100, 300):
            classes = rng.integers(2, size=(POWER_TRIALS, n))
            normal = rng.normal(size=(POWER_TRIALS, n, 2)) + np.array([-4, 0])
            data = np.where(classes[..., None], normal, draw(POWER_TRIALS, n))
            blame = Counter(
                test.components[matched_order(fit, truth)[0][0]].departure
                for fit, test, truth in zip(*_tests(data, 2, "full"), classes, strict=True)
                if test.p_value <= 0.05
            )
            total = blame.total()
            rows += [
                Row(f"{departure}, n={n}: rejected", f"{total / POWER_TRIALS:.0%}"),
                Row("  of those, the right cluster", f"{1 - blame[''] / total:.0%}"),
                Row("  and the right reason", f"{blame[departure] / total:.0%}"),
            ]
    return rows
