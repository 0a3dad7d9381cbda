"""The clusters themselves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from .._core.matrices import in_form
from .._errors import InputError
from .._fitting.fitted import Fit
from .._result.estimate import training_of
from .._result.imputation import Imputation, owned_by_columns
from .._validation import one_of
from ._panels import trajectories
from ._profiles import profiles, separating_columns
from ._regressions import lines
from ._style import cluster_legend, literal, mark_by_component, origin_colours, panels, strokes

MOST_POINTS, MOST_PAIRED_COLUMNS = 6000, 4
RADIUS_95 = np.sqrt(-2 * np.log(0.05))


def _bin_edges(values: np.ndarray) -> np.ndarray:
    """Bins that hold equally many of the possible values, if the data were rounded."""
    distinct, count = np.unique(values[:100_000]), int(np.clip(2.5 * np.sqrt(len(values)), 12, 120))
    low, high = values.min(), values.max()
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    width = step * max(1, round((high - low) / count / step))
    return low - step / 2 + width * np.arange(int((high - low + step / 2) / width) + 2)


class Picture:
    """A fit's rows and components in the space of its means. Gaps hold their imputed values."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.model = fit, training_of(fit)
        self.sample, family = self.model.problem.sample, self.model.family
        rows = np.flatnonzero(self.sample.row_weights)
        # A random order also keeps the last cluster from covering the others.
        self.rows = np.random.default_rng(0).choice(
            rows, min(len(rows), MOST_POINTS), replace=False
        )
        shown = self.sample.take(self.rows)
        self.missing, values = np.isnan(shown.values[:, : family.p]), shown.values.copy()
        gaps = Imputation(self.model, shown.values, shown.labels, self.model.mixture)
        values[:, : family.p] = gaps.expected()[0]
        self.points = np.nan_to_num(family.by_column(family.points(values.T).T))
        self.means = fit.means
        if self.means is None:  # the density has none, so those of its rows stand in
            masses = fit.posterior.T * self.sample.row_weights
            self.means = masses @ self.sample.values / masses.sum(1, keepdims=True)
        places = (owned_by_columns(family).T * np.arange(family.width)).max(1)
        self.spreads = in_form(self.model.moments.spreads, diagonal=False)[
            :, places[:, None], places
        ]

    def histogram(self, axes: Axes, column: int) -> None:
        sample, family = self.sample, self.model.family
        seen = ~np.isnan(sample.values[:, column])
        values, discrete = sample.values[seen, column], not family.layout.continuous[column]
        edges = _bin_edges(values)
        axes.stairs(
            *np.histogram(values, edges, weights=sample.row_weights[seen], density=True),
            fill=True,
            color="#d5dbe1",
        )
        if any(each.column == column and not each.constant for each in sample.layout.denominators):
            return  # each row has a density of its own
        x = np.linspace(edges[0] - np.ptp(edges) / 20, edges[-1] + np.ptp(edges) / 20, 1000)
        if column not in self.model.layout.correlated:
            x = x.clip(values.min(), values.max())
            x = np.unique(x.round()) if discrete else x
        rows = family.layout.typical_rows(len(x)).copy()
        rows[:, : family.p] = np.where(np.arange(family.p) == column, x[:, None], np.nan)
        curves = np.exp(np.hstack([joint for _, joint in self.model.joints(rows)]))
        axes.plot(x, curves.sum(0), color="#1d2733", linewidth=1, linestyle="--")
        for curve, stroke in zip(curves, strokes(self.fit), strict=True):
            shown = np.where(curve > curve.max() / 500, curve, np.nan)
            axes.plot(
                x, shown, linewidth=1.8, markersize=4, markevery=1 if discrete else 0.15, **stroke
            )

    def scatter(self, axes: Axes, projection: np.ndarray) -> None:
        """The rows and each component's 95% ellipse, projected by a (p, 2) matrix."""
        fit, palette, used = self.fit, origin_colours(self.fit), projection.any(1)
        inks, hollow = to_rgba_array(palette)[fit.labels[self.rows]], self.missing[:, used].any(1)
        size, alpha = (16, 0.75) if len(self.rows) < 1000 else (3, 0.35)
        inks[:, 3] = alpha
        faces = np.where(hollow[:, None], 0, inks)
        x, y = (self.points @ projection).T
        drawn = axes.scatter(
            x, y, s=size, facecolors=faces, edgecolors=inks, linewidths=0.7 * hollow
        )
        mark_by_component(drawn, fit.labels[self.rows], fit)
        angles = np.linspace(0, 2 * np.pi, 120)
        circle = np.stack([np.cos(angles), np.sin(angles)])
        radii = (
            np.full(fit.n_components, RADIUS_95)
            if fit.df is None
            else np.sqrt(fit.df * np.expm1(np.minimum(RADIUS_95**2 / fit.df, 50)))
        )
        for mean, spread, radius, stroke in zip(
            self.means, self.spreads, radii, strokes(fit), strict=False
        ):
            centre = mean @ projection
            if set(np.flatnonzero(used)) <= set(self.model.layout.correlated):
                root = np.linalg.cholesky(projection.T @ spread @ projection)
                ellipse = centre[:, None] + radius * root @ circle
                axes.plot(*ellipse, linewidth=1.4, markersize=0, **stroke)
            axes.plot(*centre, "+", color="#1d2733", markersize=8)

    def discriminant_axes(self, columns: list[int]) -> np.ndarray:
        """The two directions that best separate the clusters, in within-cluster SDs."""
        shares = self.fit.proportions / self.fit.proportions.sum()
        means = self.means[:, columns]
        spreads = self.spreads[:, columns][:, :, columns]
        within = np.tensordot(shares, spreads, 1)
        unit = np.sqrt(np.diag(within))[:, None]
        whitener = np.linalg.inv(np.linalg.cholesky(within / unit / unit.T)) / unit.T
        offsets = (means - shares @ means) @ whitener.T
        # Where the means span too few directions, differences of covariance choose the rest.
        excess = whitener @ spreads @ whitener.T - np.eye(len(unit))
        spread = (offsets.T * shares) @ offsets + 1e-3 * np.tensordot(shares, excess @ excess, 1)
        projection = np.zeros((len(self.fit.columns), 2))
        projection[columns] = whitener.T @ np.linalg.eigh(spread)[1][:, :-3:-1]
        return projection

    def pairs(self, chosen: list[int]) -> Figure:
        k, names = len(chosen) - 1, self.fit.columns
        figure, grid = panels(k, k, 5.2 if k == 1 else 2.6 * k, 7.0 if k == 1 else 9.0, shared=True)
        for (r, c), axes in np.ndenumerate(grid):
            if c > r:
                axes.remove()
                continue
            self.scatter(axes, np.eye(len(names))[:, [chosen[c], chosen[r + 1]]])
            axes.set_xlabel(literal(names[chosen[c]]) if r == k - 1 else "")
            axes.set_ylabel(literal(names[chosen[r + 1]]) if c == 0 else "")
        return figure

    def key(self, chosen: list[int]) -> str:
        elliptical = len(set(chosen) & set(self.model.layout.correlated)) > 1
        key = "Ellipses hold 95% of each component." if elliptical else "Crosses mark the means."
        if self.missing[:, chosen].any():
            key += " Hollow points are imputed."
        some = len(self.rows) < int(np.count_nonzero(self.sample.row_weights))
        return (
            key + f" A random {len(self.rows):,} of the {len(self.sample):,} rows are shown." * some
        )


def clusters(fit: Fit, columns: Sequence[str] | None = None) -> Figure:
    """The rows by cluster, with 95% ellipses; for one column, a histogram with the densities.

    Up to four columns are shown in pairs. Of more, the two discriminant coordinates are shown
    beside the two most telling columns. `columns` names the ones to show instead. Categories are
    left out, and a fit that has nothing else is shown by its `profiles`. Regressions are shown by
    their `lines`, and panels by their `trajectories`.
    """
    layout = training_of(fit).layout
    if layout.structured:
        raise InputError("Structured data have no single scatter. Use plots.profiles.")
    if layout.panel:
        return trajectories(fit)
    if layout.predictors:
        return lines(fit)
    chosen = [
        fit.columns.index(one_of("column", name, fit.columns)) for name in columns or fit.columns
    ]
    chosen = [j for j in chosen if j not in layout.categorical]
    if not chosen:
        return profiles(fit)
    picture = Picture(fit)
    if len(chosen) == 1:
        figure, ((axes,),) = panels(1, 1, 4.0)
        picture.histogram(axes, chosen[0])
        axes.set(xlabel=literal(fit.columns[chosen[0]]), ylabel="density")
    elif columns or len(chosen) <= MOST_PAIRED_COLUMNS or fit.means is None:
        figure = picture.pairs(chosen if columns else chosen[:MOST_PAIRED_COLUMNS])
    else:
        figure, ((left, right),) = panels(1, 2, 4.6)
        picture.scatter(left, picture.discriminant_axes(chosen))
        left.set(xlabel="first discriminant coordinate", ylabel="second discriminant coordinate")
        first, second = separating_columns(fit, 2, chosen)
        picture.scatter(right, np.eye(layout.p)[:, [first, second]])
        right.set(xlabel=literal(fit.columns[first]), ylabel=literal(fit.columns[second]))
        left.set_title(f"All {len(chosen)} columns, projected", fontsize=10)
        right.set_title("The two most telling columns", fontsize=10)
    if len(chosen) > 1:
        figure.supxlabel(picture.key(chosen), fontsize=9, color="#555555")
    cluster_legend(figure, fit)
    return figure
