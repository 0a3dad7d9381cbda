"""Tell a spurious maximum, a needle through a few rows, from a real small or tight cluster."""

from dataclasses import dataclass

import numpy as np

from .._validation import non_negative
from ..core._covariance import CovarianceModel
from ..core._types import Params


@dataclass(frozen=True, kw_only=True)
class SpuriousRule:
    """A maximum is spurious if one of its components is small, thin and poorly supported.

    Small: fewer than `rows` rows; by default 10 (p + 1).
    Thin: in some direction, less than `ratio` times the pooled variance of the other components.
    Poorly supported: its tightness and its distance from the others earn less log-likelihood than
    `evidence` * (its number of parameters) * log n.
    """

    rows: float | None = None
    ratio: float = 0.04
    evidence: float = 1.0

    def __post_init__(self) -> None:
        for name in ("rows", "ratio", "evidence"):
            if name != "rows" or self.rows is not None:
                value = non_negative(f"SpuriousRule.{name}", getattr(self, name))
                object.__setattr__(self, name, value)


def _whitener(covariances: np.ndarray) -> np.ndarray:
    """W with W S W' = I. Scaling first keeps tiny and huge variances apart."""
    unit = np.sqrt(np.diagonal(covariances, 0, -2, -1))[..., None, :]
    values, vectors = np.linalg.eigh(covariances / unit / unit.mT)
    return vectors.mT / unit / np.sqrt(np.maximum(values, 1e-16))[..., None]


def _relative_eigenvalues(covariances: np.ndarray, references: np.ndarray) -> np.ndarray:
    whitener = _whitener(references)
    return np.maximum(np.linalg.eigvalsh(whitener @ covariances @ whitener.mT), 1e-300)


def positive_definite(matrices: np.ndarray) -> np.ndarray:
    """By elimination over the whole stack at once, which is far quicker than eigenvalues."""
    rest, definite = np.moveaxis(matrices, 0, -1).copy(), np.ones(len(matrices), bool)
    while len(rest):
        definite &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / np.where(definite, rest[0, 0], np.inf))
    return definite


def flag_spurious(
    params: Params, counts: np.ndarray, family: CovarianceModel, rule: SpuriousRule | None
) -> np.ndarray:
    """Which of a stack of sound fits are spurious. `counts` holds their components' rows."""
    n_fits, g = counts.shape
    flags = np.zeros(n_fits, bool)
    if rule is None or family.common or g == 1:
        return flags
    p = params.covariances.shape[-1]
    e = params.means.shape[-1] // p
    limit = 10 * (p + 1) if rule.rows is None else rule.rows
    fit, own = np.nonzero(counts * e < limit)
    others = counts[fit] * (np.arange(g) != own[:, None])
    pooled = np.einsum("sg,sgpq->spq", others / others.sum(1)[:, None], params.covariances[fit])
    thin = ~positive_definite(params.covariances[fit, own] - rule.ratio * pooled)
    fit, own = fit[thin], own[thin]
    if not len(fit):
        return flags

    rows, covariance = counts[fit, own][:, None], params.covariances[fit, own][:, None]
    gaps = (params.means[fit] - params.means[fit, own][:, None]).reshape(len(fit), g, e, p)
    distances = ((gaps @ _whitener(params.covariances[fit] + covariance).mT) ** 2).sum((2, 3))
    ratios = _relative_eigenvalues(covariance, params.covariances[fit])
    tightness = -np.log(np.minimum(ratios, 1)).sum(-1)
    # Any p + 1 rows can be made as thin as one likes, so they are no evidence of thinness.
    spare = np.maximum((rows - 1) * e - (1 if family.diagonal else p), 0)
    support = rows * (distances / 2 + np.log(rows / counts[fit])) + spare * tightness / 2
    support[np.arange(len(fit)), own] = np.inf
    n_parameters = 1 + e * p + family.count(1, p)
    needed = rule.evidence * n_parameters * np.log(np.maximum(counts[fit].sum(1), np.e))
    flags[fit[support.min(1) < needed]] = True
    return flags
