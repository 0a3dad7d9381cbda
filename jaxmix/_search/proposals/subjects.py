"""Points by which a panel's rows are partitioned, so that a subject's rows go together."""

from typing import Annotated

import numpy as np

from ..._records.layout import Layout
from ..._records.panel import Grouping

# A subject's slopes are shrunk towards the common ones, as if it had this much more spread in each
# term, in the terms' own variances.
SHRINKAGE = 0.5
# In a chain a row is mostly itself. Its subject's mean, at this weight, tells rows that are alike
# apart.
SUBJECT_IN_A_CHAIN = 0.5


def summary_points(
    layout: Layout,
    points: Annotated[np.ndarray, "width n"],
    subjects: np.ndarray,
    weights: np.ndarray,
) -> Annotated[np.ndarray, "width n"]:
    """Each row's subject's mean residual from the common lines, and then its own slopes.

    Of several responses, the slopes are those of their first principal component.
    """
    grouping, k = Grouping.of(subjects), len(layout.term_places("predictors"))
    rows = np.maximum(grouping.totals(1.0 * (weights > 0)), 1)

    def means(values: np.ndarray) -> np.ndarray:
        return grouping.by_row(grouping.totals(values * (weights > 0)) / rows)

    if layout.is_chain:
        own = means(points[: len(points) - k])
        return np.vstack([points[: len(own)] + SUBJECT_IN_A_CHAIN * own, points[len(own) :]])
    responses, terms = np.split(points, [len(points) - k])
    design, roots = np.vstack([np.ones_like(weights), terms]), np.sqrt(weights)
    residuals = responses - np.linalg.lstsq((design * roots).T, (responses * roots).T)[0].T @ design
    within, offsets = residuals - means(residuals), terms - means(terms)
    leading = np.linalg.eigh((within * weights) @ within.T)[1][:, -1] @ within
    slopes = grouping.totals(offsets * leading) / (grouping.totals(offsets**2) + SHRINKAGE)
    return np.vstack([means(residuals), grouping.by_row(slopes).round(12)])
