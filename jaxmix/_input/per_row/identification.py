"""Whether the waves of a panel can identify its model."""

from typing import Any, cast

import numpy as np

from ..._arrays import at_places, triangle_places
from ..._core.matrices import relative_to
from ..._errors import InputError
from ..._records.panel import Panel
from ..problem import Problem


def _spans_of_variances(problem: Problem) -> np.ndarray:
    """The inner products, over the subjects, of what each variance adds to their covariances."""
    growth, sample = cast(Any, problem.family.groups[0]), problem.counted
    values = ((sample.values - problem.scaling.centre) / problem.scaling.scale).T
    sums = growth.features(at_places(values, problem.family.places[0]))
    roots = at_places(sums.projections, growth.random, 1)
    q, squares = len(roots), np.einsum("kas,kbs->abs", roots, roots)
    basis = np.eye(q * (q + 1) // 2)[:, triangle_places(q)]
    among = np.einsum("iab,jcd,bcs,das->ij", basis, basis, squares, squares, optimize=True)
    with_residual = np.einsum("iab,abs->i", basis, squares)
    return np.block([[among, with_residual[:, None]], [with_residual, sums.counts.sum()]])


def require_enough_waves(problem: Problem) -> None:
    """Refuse a panel whose waves could not identify the model, however many subjects it had."""
    sample, panel, g = (
        problem.counted,
        cast(Panel, problem.layout.panel),
        problem.options.n_components,
    )
    waves = sample.values[:, problem.layout.panel_places[1]]
    if (count := len(sample.grouping.first)) < g and not panel.transitions:
        raise InputError(
            f"The data have only {count} distinct subjects, for {g} components. Use fewer."
        )
    if panel.transitions and panel.most_rows < 2 and g > 1:
        raise InputError(
            "The transitions are not identified: no subject has two rows. Check subject, or leave "
            "transitions out."
        )
    if (
        panel.transitions == "varying"
        and (unseen := np.setdiff1d(np.arange(panel.steps + 1), waves)).size
    ):
        raise InputError(
            f"The transitions are not identified: nothing is observed at wave {unseen[0]}, "
            "counting from 0. Leave out its rows, or use transitions=True."
        )
    if panel.random:
        spans = _spans_of_variances(problem)
        if np.linalg.eigvalsh(relative_to(spans, np.diag(spans) + 1e-300))[0] < 1e-10:
            raise InputError(
                "The model is not identified: these waves cannot tell its random effects from each "
                "other and from the residuals. A random intercept needs two waves, and a random "
                "slope three, of a predictor that varies within subjects. Name fewer in random."
            )
    if problem.layout.discrete and sample.labels is None and not problem.layout.regressors:
        # Histories that begin at different waves are different tables.
        length = int(waves.max()) + 1 if panel.transitions else panel.most_rows
        cells = min(problem.family.support.n_outcomes(problem.measures), 1e9) ** min(length, 30)
        if problem.chart.size >= cells:
            raise InputError(
                f"The model is not identified: with {g} components it has {problem.chart.size} "
                f"parameters, and {length} waves give only {cells - 1:.0f} free cells. Use fewer "
                "components, or more waves or columns."
            )
