"""Apply a `SpuriousRule`: tell a degenerate component from a real small or tight cluster."""

import numpy as np

from ...._core.linalg import positive_definite
from ...._core.matrices import is_diagonal
from ...._records.options import SpuriousRule
from ..covariances.models import CovarianceModel
from ..density import Normals


def _whitener(covariances: np.ndarray) -> np.ndarray:
    """W with W S W' = I. Scaling first keeps tiny and huge variances apart."""
    unit = np.sqrt(np.diagonal(covariances, 0, -2, -1))[..., None, :]
    values, vectors = np.linalg.eigh(covariances / unit / unit.mT)
    return vectors.mT / unit / np.sqrt(np.maximum(values, 1e-16))[..., None]


def _relative_eigenvalues(covariances: np.ndarray, references: np.ndarray) -> np.ndarray:
    whitener = _whitener(references)
    return np.maximum(np.linalg.eigvalsh(whitener @ covariances @ whitener.mT), 1e-300)


def flag_spurious(
    components: Normals, counts: np.ndarray, model: CovarianceModel, rule: SpuriousRule
) -> np.ndarray:
    """Which of a stack of sound fits are spurious. `counts` holds their components' rows."""
    n_fits, g = counts.shape
    flags = np.zeros(n_fits, bool)
    if model.common or g == 1:
        return flags
    p = components.covariances.shape[-2]
    e = components.means.shape[-1] // p
    limit = 10 * (p + 1) if rule.rows is None else rule.rows
    fit, own = np.nonzero(counts * e < limit)
    others = counts[fit] * (np.arange(g) != own[:, None])
    pooled = np.einsum("sg,sgpq->spq", others / others.sum(1)[:, None], components.covariances[fit])
    thin = ~positive_definite(components.covariances[fit, own] - rule.ratio * pooled)
    fit, own = fit[thin], own[thin]
    if not len(fit):
        return flags

    rows, covariance = counts[fit, own][:, None], components.covariances[fit, own][:, None]
    gaps = (components.means[fit] - components.means[fit, own][:, None]).reshape(len(fit), g, e, p)
    neighbours = components.covariances[fit]
    if is_diagonal(covariance):
        distances = (gaps**2 / (neighbours + covariance).mT).sum((2, 3))
        ratios = (covariance / neighbours)[..., 0]
    else:
        distances = ((gaps @ _whitener(neighbours + covariance).mT) ** 2).sum((2, 3))
        ratios = _relative_eigenvalues(covariance, neighbours)
    tightness = -np.log(np.minimum(ratios, 1)).sum(-1)
    # Any p + 1 rows can be made as thin as one likes, so they are no evidence of thinness.
    spare = np.maximum((rows - 1) * e - (1 if model.diagonal else p), 0)
    support = rows * (distances / 2 + np.log(rows / counts[fit])) + spare * tightness / 2
    support[np.arange(len(fit)), own] = np.inf
    n_parameters = 1 + e * p + model.count(1, p)
    needed = rule.evidence * n_parameters * np.log(np.maximum(counts[fit].sum(1), np.e))
    flags[fit[support.min(1) < needed]] = True
    return flags
