"""The catalogue of distinct maxima that a search reached."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core._types import Params, Status
from .batch import pick
from .judging import height_slack
from .search import Search


@dataclass(frozen=True, eq=False)
class Maximum:
    """One distinct end point of the search, and how many starts reached it."""

    objective: float
    hits: int
    spurious: bool
    converged: bool
    n_iter: int = field(repr=False)
    params: Params = field(repr=False)
    _count_sizes: Callable[[], np.ndarray] = field(repr=False)
    _weigh: Callable[[], float | None] | None = field(default=None, repr=False)
    _start: int = field(default=0, repr=False)  # the run that stands for it

    @cached_property
    def evidence(self) -> float | None:
        """The objective, less what it owes to loose components. None if saved without it."""
        return None if self._weigh is None else self._weigh()

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows allocated to each component."""
        return self._count_sizes()


def with_like_means(params: Params, leader: int, candidates: np.ndarray) -> np.ndarray:
    """Symmetric data have distinct maxima of one height, so the means must agree too."""
    _, means, covariances = pick(params, leader)
    variances = np.diagonal(covariances, 0, 1, 2)
    sd = np.sqrt(np.tile(variances, means.shape[1] // variances.shape[1]))
    gaps = np.abs((params.means[candidates][:, :, None] - means) / sd).max(-1)
    return candidates[np.maximum(gaps.min(1).max(1), gaps.min(2).max(1)) < 0.25]


def same_maximum(found: Search, leader: int, candidates: np.ndarray, tol: float) -> np.ndarray:
    """Those candidates that ended where `leader` did, up to the order of the components."""
    runs = found.runs
    slack = height_slack(tol)
    near = candidates[np.abs(runs.objective[candidates] - runs.objective[leader]) <= slack]
    near = near[found.spurious[near] == found.spurious[leader]]
    return with_like_means(runs.params, leader, near)


def group_runs(found: Search, tol: float) -> list[tuple[int, np.ndarray]]:
    """One data set's distinct maxima, highest first: the start that stands for each, and all."""
    runs = found.runs
    score = runs.objective - 1e-9 * (runs.status != Status.CONVERGED)
    waiting = np.flatnonzero(runs.sound)
    waiting = waiting[np.argsort(-score[waiting], kind="stable")]
    groups = []
    while waiting.size:
        members = same_maximum(found, waiting[0], waiting, tol)
        groups.append((int(waiting[0]), members))
        waiting = waiting[~np.isin(waiting, members)]
    return groups
