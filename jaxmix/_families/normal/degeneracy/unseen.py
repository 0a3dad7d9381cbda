"""Parameters that the likelihood does not depend on, since a component's rows lack the cells."""

from collections.abc import Iterator

import numpy as np

from ...._core.model.bounds import Bound
from ...._core.model.degeneracy import Members
from ...._display import briefly
from ...._records.layout import Layout
from ..covariances.models import CovarianceModel
from ..density import Normals

FEWEST_ROWS = 0.05


def unseen_bounds(
    centre: Normals, model: CovarianceModel, layout: Layout, members: Members
) -> Iterator[Bound]:
    def witnesses(i: int) -> np.ndarray:
        """The weight of the rows that have each column, or each pair of columns."""
        rows, weights = members(i)
        seen = ~np.isnan(rows)
        return (weights @ seen)[:, None] if model.diagonal else (seen.T * weights) @ seen

    counts = np.stack([witnesses(i) for i in range(len(centre.means))])
    unit = min(1, counts.max((1, 2)).sum() / len(counts) / 10)  # weights may be on any scale
    lacking = counts < FEWEST_ROWS * unit
    means = lacking[..., 0] if model.diagonal else np.diagonal(lacking, 0, 1, 2)
    # In the other models, the constraints tie such an entry to those that are seen.
    entries = lacking & (model.code in ("VVV", "VVI") or (model.code == "EEE" and lacking.all(0)))
    places = [f"component {i} in column {layout.titles[j]}" for i, j in np.argwhere(means)]
    if not model.diagonal:  # a pair that the whole sample lacks has a warning of its own
        pairs = np.triu(entries & ~lacking.all(0) & ~means[..., None] & ~means[:, None], 1)
        places += [
            f"component {i} in both of columns {layout.titles[j]} and {layout.titles[k]}"
            for i, j, k in np.argwhere(pairs)
        ]
    note = (
        f"Nothing was observed for {briefly(places, separator='; ')}. What is shown for it there "
        "is arbitrary, as is any imputation that rests on it. Standard errors treat it as fixed."
    )
    if means.any() or entries.any():
        yield Bound({"means": means, "covariances": entries}, note if places else "")
