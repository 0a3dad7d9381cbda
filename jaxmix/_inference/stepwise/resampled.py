"""A bootstrap of a whole stepwise analysis: every resample redoes every step, in batches."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..._arrays import pick
from ..._engine.tiling import Tiling
from ..._errors import FitError
from ..._fitting.fitted import Fit
from ..._progress import Progress
from ..._records.mixture import Mixture
from ..._result.model import Training
from ..._search.batch import Pool
from ..resampling.replicates import refit_resamples
from ..resampling.resamples import kind_for
from .evidence import FirstStep
from .solving import Solved


def bootstrap_roots(
    training: Training,
    whole: FirstStep,
    solved: Sequence[Solved],
    count: int,
    seed: int,
    progress: Progress,
) -> tuple[list[np.ndarray], int]:
    """A root of the covariance of each step's estimates, and how many replicates failed."""

    def measure(pool: Pool, refits: Mixture, _: Tiling) -> tuple[list[np.ndarray], np.ndarray]:
        weights, mixtures = np.asarray(pool.owned.weights), training.problem.to_user(refits)
        firsts = [
            FirstStep.of(training, pick(mixtures, k), weights[k]) for k in range(len(pool.totals))
        ]
        sound = np.array([all(own.serves(each.step.method) for each in solved) for own in firsts])
        firsts = [own if usable else whole for own, usable in zip(firsts, sound, strict=True)]
        estimates, usable = zip(*(each.refitted(firsts) for each in solved), strict=True)
        return list(estimates), sound & np.all(usable, 0)

    fit = Fit(training)
    kind = kind_for(fit, "nonparametric")
    refits = refit_resamples(fit, kind, range(count), seed=seed, progress=progress, measure=measure)
    estimates, sound = cast(tuple[list[np.ndarray], np.ndarray], refits.measured)
    kept = np.flatnonzero(refits.converged & sound)
    if len(kept) < 2:
        raise FitError("The replicates failed. Leave replicates out, or use fewer components.")
    spreads = [(own[kept] - own[kept].mean(0)) / np.sqrt(len(kept) - 1) for own in estimates]
    return [np.moveaxis(own, 0, -1) for own in spreads], count - len(kept)
