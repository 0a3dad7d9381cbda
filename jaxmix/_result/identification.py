"""Whether a fit of discrete rows has a singular information matrix, without compiling for it.

It has if the scores are linearly dependent as functions of the row. Those of a component span its
posterior times 1 and the row's residuals, so the question is whether the components' spans overlap.
"""

from functools import partial
from weakref import WeakKeyDictionary

import jax
import numpy as np

from .._core.posteriors import log_joints, posteriors
from .._core.sampling import draw_sample
from .._records.mixture import Moments
from .imputation import marginal_moments
from .model import Training

MOST_SCORES, ROWS_A_SCORE, LEAST_ROWS = 400, 5, 600
# Rounding leaves the first of a redundant level's score, and convergence the second of an overlap.
REDUNDANT, OVERLAPPING = 1e-10, 1e-8
_verdicts: WeakKeyDictionary[Training, bool] = WeakKeyDictionary()


def _telling_rows(training: Training, count: int) -> np.ndarray:
    """Rows from the fit; and of a finite table, as many from all over it."""
    family, sample = training.family, training.problem.measures.sample
    generator = np.random.default_rng(0)
    design = sample.values[generator.integers(len(sample), size=count)]
    mixtures = [training.mixture]
    if np.isfinite(family.support.n_outcomes(sample)):
        even = np.full((1, family.width), 0.5)
        mixtures.append(family.from_moments(Moments(np.ones(1), even, even[..., None])))
    return np.concatenate(
        [draw_sample(family, each, count, generator, design=design)[0] for each in mixtures]
    )


def has_singular_information(training: Training) -> bool:
    if training not in _verdicts:
        _verdicts[training] = _spans_overlap(training)
    return _verdicts[training]


def _spans_overlap(training: Training) -> bool:
    family, sample = training.family, training.problem.counted
    shares, components = training.mixture
    g, scores = len(shares), len(shares) * (family.width + 1)
    if g == 1 or not family.layout.discrete or sample.labels is not None or scores > MOST_SCORES:
        return False
    # Their scores are not the residuals; the Hessian will tell.
    if training.layout.parameters or training.layout.regressors:
        return False
    if not training.problem.chart.free_proportions or training.options.method == "cem":
        return False
    rows = _telling_rows(training, max(LEAST_ROWS, ROWS_A_SCORE * scores))
    posterior = posteriors(log_joints(family, training.mixture, rows), len(rows), g)
    means, variances = marginal_moments(family, components, rows.T)
    residuals, spans = np.nan_to_num(family.support.points(rows.T) - means), []
    held = (
        training.bounds.marks(jax.tree.map(partial(np.zeros_like, dtype=bool), components)).means
        if training.bounds
        else np.zeros((g, family.width), bool)
    )
    held |= np.isclose(components.means, 1, rtol=0, atol=1e-6) & (variances.max(2) < 1e-6)
    for i in range(g):
        # A mean on the boundary is fixed, and has no score.
        standard = residuals[i] / np.sqrt(variances[i] + 1e-300)
        own = np.vstack([np.ones(len(rows)), standard[~held[i]]])
        own = own * posterior[:, i]
        own /= np.linalg.norm(own, axis=1, keepdims=True) + 1e-300
        values, vectors = np.linalg.eigh(own @ own.T)
        kept = values > REDUNDANT
        spans.append((vectors[:, kept] / np.sqrt(values[kept])).T @ own)
    together = np.vstack(spans)
    return bool(np.linalg.eigvalsh(together @ together.T)[0] < OVERLAPPING)
