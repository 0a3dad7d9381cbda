"""Give each cluster of a start the role that suits it.

Components whose fixed values differ have different roles, and cannot be exchanged. A start knows
nothing of that, and EM would never move a cluster from one role to another.
"""

from itertools import combinations

import numpy as np

from .._arrays import overwritten, pick
from .._core.model.family import relabelled
from .._records.mixture import Mixture
from .batch import Pool, Setup, run_fits
from .judging import first_best

TRIAL_STEPS = 4


def in_best_roles(setup: Setup, pool: Pool, starts: Mixture, source: np.ndarray) -> Mixture:
    """Exchange two components of each start at a time, for as long as a few steps show a gain."""
    if not setup.options.fixed:
        return starts
    g = setup.options.n_components
    roles = setup.family.table.roles(g)
    swaps = [[i, j] for i, j in combinations(range(g), 2) if roles[i] != roles[j]]
    orders = np.tile(np.arange(setup.options.n_origins), (1 + len(swaps), 1))
    for order, pair in zip(orders[1:], swaps, strict=True):
        order[pair] = pair[::-1]
    going, trial = np.arange(len(source)), setup.changed(max_iter=TRIAL_STEPS)
    for _ in range(g - np.bincount(roles).max()):
        # A masked component stays where it is.
        real = starts.proportions[going] > 0
        start, order = np.nonzero((real[:, orders] == real[:, None]).all(2))
        tried = relabelled(setup.family, starts, orders[order], going[start])
        runs = run_fits(trial, pool, tried, source[going[start]])
        best = first_best(
            np.where(runs.succeeded, runs.objective, -np.inf), start, len(going), 1e-9
        )
        moved = (best >= 0) & (order[best] > 0)
        if not len(going := going[moved]):
            break
        starts = overwritten(starts, going, pick(tried, best[moved]))
    return starts
