"""Tests that a variable is alike in all the clusters."""

from typing import Annotated, NamedTuple

import numpy as np

from ..._core.numerics import softmax_over_components
from ..._errors import InputError
from ..._records.sample import Sample
from .variables import standardised


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float
    kind: str = "Wald"


def wald_test(values: np.ndarray, root: np.ndarray, design_df: int | None) -> Test:
    """Test that the values are all zero. Any that follows from the others is left out.

    A survey's statistic is referred to F, as in Korn and Graubard (1990).
    """
    from scipy.special import chdtrc, fdtrc

    sds = np.linalg.norm(root, axis=1)
    axes, lengths, _ = np.linalg.svd(root[sds > 0] / sds[sds > 0, None], full_matrices=False)
    kept = lengths > 1e-6
    scores = (values[sds > 0] / sds[sds > 0]) @ axes[:, kept] / lengths[kept]
    statistic, df = float(scores @ scores), int(kept.sum())
    if not df:
        return Test(0.0, 0, float(not values.any()))
    if design_df is None:
        return Test(statistic, df, float(chdtrc(df, statistic)))
    rest = max(design_df - df + 1, 1)
    return Test(statistic, df, float(fdtrc(df, rest, statistic * rest / (design_df * df))))


def _orthonormal(rows: np.ndarray, weights: np.ndarray, given: np.ndarray) -> np.ndarray:
    """A basis, under the weights, of what (k, n) rows add to an orthonormal `given` one."""
    rows = rows / np.sqrt(rows**2 @ weights + 1e-300)[:, None]
    rows = rows - (rows * weights) @ given.T @ given
    values, vectors = np.linalg.eigh((rows * weights) @ rows.T)
    return (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T @ rows


def _best_logit(
    densities: np.ndarray, design: np.ndarray, weights: np.ndarray
) -> tuple[float, Annotated[np.ndarray, "g-1 n"]]:
    """The highest two-step log-likelihood; and there, the posteriors less the proportions."""
    from scipy.optimize import minimize

    def at(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        odds = np.pad(coefficients.reshape(-1, len(design)), ((1, 0), (0, 0))) @ design
        shares, below = softmax_over_components(odds)
        posterior, above = softmax_over_components(odds + densities)
        return float((above - below) @ weights), (posterior - shares)[1:]

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        height, residuals = at(coefficients)
        return -height, -((residuals * weights) @ design.T).ravel()

    start, options = np.zeros((len(densities) - 1) * len(design)), {"ftol": 1e-13, "gtol": 1e-7}
    return at(minimize(loss, start, method="L-BFGS-B", jac=True, options=options).x)


def ratio_test(
    densities: Annotated[np.ndarray, "g n"], tested: np.ndarray, others: np.ndarray, sample: Sample
) -> Test:
    """Test that some (k, n) terms say nothing of the clusters, once the other terms are known.

    This likelihood ratio exists under separation, and with any number of terms. A survey's has Rao
    and Scott's (1984) second-order correction, and is referred to F (Thomas and Rao 1987).
    """
    from scipy.special import chdtrc, fdtrc

    weights, n = sample.row_weights, len(sample)
    densities = densities[:, :n] - densities[:, :n].max(0)
    others, tested = (standardised(each, weights)[0] for each in (others, tested))
    null = _orthonormal(np.vstack([np.ones(n), others]), weights, np.empty((0, n)))
    extra = _orthonormal(tested, weights, null)
    if not len(extra):
        raise InputError("An outcome follows from what it is adjusted for. Leave one of them out.")
    low, residuals = _best_logit(densities, null, weights)
    high = _best_logit(densities, np.vstack([null, extra]), weights)[0]
    statistic, df = max(2 * (high - low), 0), len(residuals) * len(extra)
    if not sample.survey:
        return Test(statistic, df, float(chdtrc(df, statistic)), "likelihood ratio")
    nuisance, scores = ((residuals[:, None] * each).reshape(-1, n) for each in (null, extra))
    scores = _orthonormal(scores, weights, _orthonormal(nuisance, weights, np.empty((0, n))))
    deviations = sample.survey.deviations(sample.survey.totals(scores.T * weights[:, None]))
    effects = np.linalg.svd(deviations, compute_uv=False) ** 2
    top, statistic = effects.sum() ** 2 / (effects @ effects), statistic * df / effects.sum()
    p_value = fdtrc(top, top * (sample.design_df or 1), statistic / df)
    return Test(float(statistic), df, float(p_value), "Rao-Scott")
