"""Find a normal component that only gathers the rows with one answer on a rating scale.

Such a component has next to no variance in that item, and so a great likelihood, though its rows
are no cluster. A real cluster may agree on an item too. But then its other columns set it apart,
or few rows gave the neighbouring answers.
"""

import numpy as np

from .._core.matrices import in_form
from .._core.model.family import Family
from .._records.measures import Measures
from .._records.mixture import Mixture

# A component agrees on an item if its SD there is below this share of the step to the next answer.
AGREEING_SD = 0.4
# That answer is common if it has this many rows for each of the component's.
COMMON = 0.15
# In the other columns, components that are closer than this Mahalanobis distance are not apart.
APART = 2.0


def one_answer_component(
    measures: Measures, family: Family, mixture: Mixture
) -> tuple[int, int] | None:
    """The first component that only gathers one answer, and that item's column; or None."""
    layout, columns = measures.sample.layout, measures.sample.layout.correlated
    if len(mixture.proportions) == 1 or layout.structured or layout.predictors:
        return None
    if not (scales := {j: own for j, own in measures.rating_scales.items() if j in columns}):
        return None
    shares, means, spreads = family.table.to_params(mixture, compact=True)
    means, spreads = means[:, columns], in_form(spreads, diagonal=False)
    for i in range(len(shares)):
        agreed = []
        for j, (answers, counts) in scales.items():
            k = columns.index(j)
            own, *others = np.argsort(abs(answers - means[i, k]))
            step = np.diff(answers).min()
            beside = counts[[m for m in others if abs(answers[m] - answers[own]) < 1.5 * step]]
            common = beside.sum() > COMMON * shares[i] * measures.sample.total
            if common and spreads[i, k, k] < (AGREEING_SD * step) ** 2:
                agreed.append(k)
        rest = np.setdiff1d(np.arange(len(columns)), agreed)
        if not agreed or (len(agreed) > 1 and not len(rest)):
            continue
        gaps = np.delete(means - means[i], i, 0)[:, rest, None]
        pooled = np.delete(spreads + spreads[i], i, 0)[:, rest][..., rest] / 2
        if ((gaps.mT @ np.linalg.solve(pooled, gaps)) < APART**2).any():
            return i, columns[agreed[0]]
    return None
