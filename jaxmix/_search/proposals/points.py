"""The rows of a pool as points, and what is measured on them once, before the search begins."""

from typing import Annotated, Generic, NamedTuple

import numpy as np

from ..._arrays import Tensor, row_chunks
from ..._families import is_unit_free
from ..._records.layout import by_coordinate
from ..batch import Pool, Setup
from .filling import from_neighbours
from .subjects import summary_points

# Values are clipped to this many typical spreads from the median, so that the others keep their
# digits.
FARTHEST = 1e5
CLUMP_WEIGHT = 8
NEIGHBOURS, COMPARED_ROWS, COMPARED_AMID_OUTLIERS = 8, 200, 1000


class Points(NamedTuple, Generic[Tensor]):
    """The rows of some data sets, in working units."""

    values: Annotated[Tensor, "sets width n"]  # less their medians, with stand-ins in the gaps
    medians: Annotated[Tensor, "sets width"]
    weights: Annotated[Tensor, "sets n"]  # in effective rows
    known: Annotated[Tensor, "sets n"] | None  # labels, -1 for an unclassified row
    floor: Annotated[Tensor, "sets width"]
    scales: Annotated[Tensor, "sets kinds width"]  # of the columns; the first is their spread
    radii: Annotated[Tensor, "sets n"]  # squared, to a near neighbour, in the first of the scales
    crowding: Annotated[Tensor, "sets n"]  # the share of the rows that have a smaller radius


def _quantiles(ordered: np.ndarray, counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.take_along_axis(ordered, (levels * counts[:, None]).astype(int)[:, None], 2)


def _spread(values: np.ndarray, weights: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each column's SD, with stray values pulled in towards the (low, high) ends of the bulk."""
    low, high, shares = ends[..., :1], ends[..., 1:], (weights.T / weights.sum(1)).T[..., None]
    reach = np.where(high > low, 2 * (high - low), np.inf)
    values = np.clip(values, low - reach, high + reach)
    variances = ((values - values @ shares) ** 2 @ shares)[..., 0]
    return np.sqrt(np.where(variances > 0, variances, 1))


def neighbourhoods(values: np.ndarray, counted: np.ndarray, compared: int) -> np.ndarray:
    """Each row's squared distance to its eighth neighbour among some rows (Byers, Raftery 1998)."""
    some = np.random.default_rng(0).permutation(values.shape[2])[:compared]
    norms = np.where(counted, (values**2).sum(1), np.inf)
    others, radii = -2 * values[..., some], np.empty(norms.shape)
    k = min(NEIGHBOURS, len(some) // 8)
    for sets in row_chunks(len(values), norms.shape[1] * len(some)):
        for rows in row_chunks(norms.shape[1], len(some)):
            squares = values[sets, :, rows].mT @ others[sets] + norms[sets, None, some]
            radii[sets, rows] = np.partition(squares, k, 2)[..., k]
    # On a lattice many radii are equal, and rounding must not order them.
    return (np.maximum(radii + norms, 0) + 1e-9).astype("f4").astype(float)


def points_of(setup: Setup, pool: Pool, summarised: bool = False) -> tuple[Points, np.ndarray]:
    """The points, and a flag for each data set whose rows lie too far from the centre for raw
    moments. A panel's points may be `summarised` by subject.
    """
    count, family, fields = len(pool.totals), setup.family, pool.stacked
    steps, floor, unit, *_ = pool.resolution_of(np.arange(count))
    weights, (_, d, n) = fields.weights / unit[:, None], fields.values.shape
    values = family.points(fields.values.swapaxes(0, 1).reshape(d, -1))
    values, counted = values.reshape(-1, count, n).swapaxes(0, 1).copy(), weights > 0
    for i in np.flatnonzero(np.isnan(values).any((1, 2))).tolist():
        values[i][:, counted[i]] = from_neighbours(values[i][:, counted[i]].T).T
    for i in range(count) if summarised else ():
        subjects = fields.values[i, setup.layout.panel_places[0]]
        values[i] = summary_points(
            setup.layout, np.where(counted[i], values[i], 0), subjects, weights[i]
        )
    ordered, counts = np.sort(np.where(counted[:, None], values, np.inf)), counted.sum(1)
    steps, floor = (by_coordinate(each, family.width) for each in (steps, floor))

    def spacings(parts: int) -> np.ndarray:
        return np.diff(_quantiles(ordered, counts, np.linspace(0.02, 0.98, parts + 1)))

    def entropy(parts: int) -> np.ndarray:
        return np.log(parts * (spacings(parts) + steps[..., None]) + 1e-300).mean(2)

    marks = _quantiles(ordered, counts, np.array([0.5, 0.02, 0.98, 0.06, 0.94]))
    values = np.where(counted[:, None], values - marks[..., :1], 0)
    spread = _spread(values, weights, marks[..., 1:3] - marks[..., :1])
    # This spread leaves out the empty stretches between a column's clusters.
    local = 10 * np.median(spacings(24), 2)
    local = np.where(local > 0, np.minimum(local, spread), spread)
    # A column whose values are clumped gets more weight. Its clusters would otherwise count for no
    # more than noise in another column.
    clumping = entropy(4) - entropy(max(4, n // 6))
    clumping = np.clip(clumping - clumping.min(1, keepdims=True), 0, 1)
    clumped = spread * np.exp(-CLUMP_WEIGHT * clumping)
    codes = pool.codes or (setup.options.covariance,)
    # A spherical or rotated model has one unit for all its columns, and so has its search.
    trusted = np.array([[not (setup.layout.mixed or is_unit_free(code))] for code in codes])
    scales = np.stack([spread, np.where(trusted, spread.max(1)[:, None], clumped), local], 1)
    scaled = np.clip(values / spread[..., None], -FARTHEST, FARTHEST)
    compared = COMPARED_AMID_OUTLIERS if setup.options.expects_outliers else COMPARED_ROWS
    radii = neighbourhoods(scaled, counted, compared)
    crowding = radii.argsort(1, stable=True).argsort(1) / counts[:, None]
    far = (np.abs(marks[..., 3:]) > 1e4 * local[..., None]).any((1, 2))
    far &= bool(setup.layout.correlated)
    radii = np.minimum(radii, FARTHEST**2)
    return Points(
        values, marks[..., 0], weights, fields.labels, floor, scales, radii, crowding
    ), far
