"""One design effect for a whole survey, by which the criteria of all its models are scaled.

Lumley and Scott (2015) take the mean design effect of a model's scores. A component too many has
no well-determined scores, and models must share one scale to be compared. So this takes the mean
over what every mixture is fitted to: the columns, and their squares and products.
"""

from typing import Annotated

import numpy as np

from .sample import Sample

# Of many columns or levels, only so many principal components are used.
MOST_AXES = 20


def _whitened(sample: Sample) -> Annotated[np.ndarray, "n axes"]:
    """The leading principal components. A category is its indicators, and a gap is the mean."""
    layout, weights = sample.layout, sample.unit_weights
    cells = layout.cells(sample.values)
    blocks = [
        np.equal.outer(column, range(len(levels))) + 0 * column[:, None]
        if (levels := layout.categorical.get(j))
        else column[:, None]
        for j, column in enumerate(cells.T)
    ]
    points = np.hstack(blocks)
    if layout.panel:  # a subject stands at its first row, with the mean of what it has
        totals, seen = sample.grouping.totals(
            np.stack([np.nan_to_num(points.T), ~np.isnan(points.T)])
        )
        points = sample.grouping.by_row(totals / np.where(seen > 0, seen, np.nan)).T
    points = np.nan_to_num(
        points - weights @ np.nan_to_num(points) / (weights @ ~np.isnan(points) + 1e-300)
    )
    points /= np.sqrt(weights @ points**2) + 1e-300
    values, vectors = np.linalg.eigh((points.T * weights) @ points)
    kept = np.flatnonzero(values > 1e-9)[-MOST_AXES:]
    return points @ (vectors[:, kept] * np.sqrt(sample.n_units / values[kept]))


def mean_design_effect(sample: Sample) -> float:
    """The variance of a total under the design, over that for independent rows; at least 1."""
    if not (survey := sample.survey):
        return 1.0
    axes, weights, ratios = _whitened(sample), sample.unit_weights, list[float]()
    count = np.count_nonzero(weights)
    for k in range(axes.shape[1]):
        features = axes[:, [k]] * np.c_[np.ones(len(axes)), axes[:, k:]]
        features -= weights @ features / sample.n_units
        independent = weights @ features**2 * count / (count - 1)
        designed = (survey.deviations(survey.totals(features * weights[:, None])) ** 2).sum(0)
        ratios.extend(designed[independent > 1e-9] / independent[independent > 1e-9])
    return max(1.0, round(float(np.mean(ratios or [1])), 9))
