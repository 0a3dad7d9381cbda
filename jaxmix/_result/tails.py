"""Whether the rows have plainly heavier tails than a fit's normal or Poisson components.

A normal fit shows it in one of two ways: its clusters have too many far rows, or it has spent a
component on holding the tails of the others.
"""

from math import lgamma

import numpy as np

from .._core.linalg import log_dets
from .._core.posteriors import log_densities, log_joints, posteriors
from .imputation import best_cells, marginal_moments
from .model import Training

MOST_CELLS, FEWEST_ROWS = 40_000, 30
# Tails are heavy if t components with so many degrees of freedom gain this log-likelihood.
HEAVY_DF, PLAIN_GAIN = 4, 3
SCALE_STEPS, OUTLIERS = 6, 2
# A component covers two others if it has this many times their variance, and fewer rows than they.
WIDE = 4
# Counts are overdispersed with this many times a Poisson's variance, by this many standard errors.
DISPERSED, DISPERSION_SCORE = 1.2, 4


def _squares(training: Training, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(g, n) squared Mahalanobis distances, and log densities."""
    family, mixture = training.family, training.mixture
    densities = np.hstack([each for _, each in log_densities(family, mixture, values)])
    peaks = -(log_dets(mixture.components[0].covariances) + family.p * np.log(2 * np.pi)) / 2
    return np.clip(2 * (peaks[:, None] - densities), 0, 1e12), densities


def _has_covering_component(training: Training) -> bool:
    (shares, means, spreads), p = training.moments, training.layout.p
    sizes = log_dets(spreads) / p
    under = (_squares(training, means)[0] < p) & (sizes[:, None] > sizes + np.log(WIDE))
    filled = shares * training.problem.counted.total > 2 * (p + 1)
    under &= filled & filled[:, None]
    return bool(((under.sum(1) >= 2) & (2 * shares < under @ shares)).any())


def _gain_from_t(squares: np.ndarray, masses: np.ndarray, p: int) -> float:
    """The gain of t over normal components, given (g, n) squared distances and weights.

    Each component is rescaled for either, since far rows widen it and so hide one another.
    """

    def scales(weights: np.ndarray) -> np.ndarray:
        return ((weights * squares).sum(1) / (p * weights.sum(1) + 1e-300) + 1e-12)[:, None]

    own = scales(masses)
    for _ in range(SCALE_STEPS):
        own = scales(masses / (HEAVY_DF + squares / own))
    # A stray or two have a warning of their own.
    kept = (squares / own * (masses > 0)).max(0).argsort()[:-OUTLIERS]
    squares, masses = squares[:, kept], masses[:, kept]
    normal, power = scales(masses), (HEAVY_DF + p) / 2
    peaks = lgamma(power) - lgamma(HEAVY_DF / 2) + p / 2 * np.log(2 * normal / (HEAVY_DF * own))
    return float((masses * (peaks + p / 2 - power * np.log1p(squares / (HEAVY_DF * own)))).sum())


def _has_far_rows(training: Training) -> bool:
    sample = training.problem.measures.sample
    shares = training.moments.proportions
    p = training.layout.p
    rows = np.flatnonzero(sample.missing_by_row == 0)
    rows = rows[:: max(1, len(rows) // max(500, MOST_CELLS // (len(shares) + p)))]
    if len(rows) < FEWEST_ROWS:
        return False
    squares, densities = _squares(training, sample.values[rows])
    joint = densities + np.log(shares + 1e-300)[:, None]
    weights = sample.row_weights[rows]
    members = joint.argmax(0) == np.arange(len(shares))[:, None]
    masses = members * weights * weights.sum() / (weights**2).sum()
    return _gain_from_t(squares, masses, p) > PLAIN_GAIN


def has_heavy_tails(training: Training) -> bool:
    options, layout = training.options, training.layout
    plain = options.plain_normal and not (options.ridge or layout.structured or layout.covariates)
    if layout.panel:
        plain &= not layout.panel.random
    return (
        plain
        and not (training.bounds and training.bounds.floored)
        and (
            (not (layout.predictors or layout.panel) and _has_covering_component(training))
            or _has_far_rows(training)
        )
    )


def dispersions(training: Training) -> dict[int, float]:
    """For each Poisson column that is overdispersed, Pearson's chi-squared for each row."""
    family, sample, layout = training.family, training.problem.measures.sample, training.layout
    columns = [j for j, name in enumerate(layout.families) if name == "poisson"]
    if not columns:
        return {}
    g = len(training.mixture.proportions)
    some = sample.take(
        np.arange(len(sample))[:: -(-len(sample) * g * family.width // (25 * MOST_CELLS))]
    )
    rows = some.values
    shares = posteriors(
        log_joints(family, training.mixture, rows, labels=some.labels), len(rows), g
    ).T
    moments = zip(*marginal_moments(family, training.mixture.components, rows.T), strict=True)
    means = np.stack([best_cells(family, own, rows.T)[0][columns] for own in moments])
    offsets = rows.T[columns] - means
    weights = shares[:, None] * some.row_weights * ~np.isnan(offsets)
    # A small expected count has a wild residual, and one stray has a warning of its own.
    expected = np.maximum(means, 1e-3)
    weights *= np.minimum(expected, 1)
    squares = np.minimum(np.nan_to_num(offsets) ** 2 / expected, 25 / np.minimum(expected, 1))
    totals = np.maximum(weights.sum((0, 2)), 1e-300)
    ratios = (weights * squares).sum((0, 2)) / totals
    errors = np.sqrt((weights * np.minimum(expected, 1) * (2 + 1 / expected)).sum((0, 2))) / totals
    plain = ratios > np.maximum(DISPERSED, 1 + DISPERSION_SCORE * errors)
    return dict(zip(np.compress(plain, columns).tolist(), ratios[plain].tolist(), strict=True))
