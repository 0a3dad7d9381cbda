"""From a search on a subsample to a fit of all the rows, rare clusters included."""

from dataclasses import replace

import numpy as np

from ...core._types import Params
from ..batch import Pool
from ..finalists import finish_on_all_rows
from ..search import Search
from .births import Birth
from .moves import Neighbourhood
from .race import SAME_HEIGHT, Goal, Race
from .rows import Rows

MOST_ROUNDS, MOST_STRAYS, ORDINARY_ROWS = 8, 2000, 8000
# A row is a stray if the fit expects fewer than this many rows so far from every component.
EXPECTED_STRAYS = 0.05
MOST_GROUPS, MERGERS_TRIED = 3, 2


def _strays(rows: Rows, params: Params) -> np.ndarray:
    """The rows that lie improbably far from every component, the farthest first."""
    from scipy.special import chdtri

    distances = np.concatenate([chunk.min(0) for *_, chunk in rows.distances(params)])
    # A component that has swallowed a few strays still leaves them far out.
    strays = np.flatnonzero(distances > chdtri(rows.values.shape[1], EXPECTED_STRAYS / len(rows)))
    return strays[np.argsort(-distances[strays], kind="stable")]


def _rescues(
    race: Race, strays: np.ndarray, n: int, generator: np.random.Generator
) -> list[Params]:
    """Starts that give a component to a group of strays, worked out on a sample that holds them."""
    ordinary = np.setdiff1d(generator.choice(n, min(n, ORDINARY_ROWS), replace=False), strays)
    some = strays[:MOST_STRAYS]
    rows = Rows.of(race.setup, race.pool, np.r_[some, ordinary])
    stand_for = np.r_[
        np.ones(len(some)), np.full(len(ordinary), (n - len(some)) / max(len(ordinary), 1))
    ]
    near = Neighbourhood(replace(rows, weights=rows.weights * stand_for), race.leader, generator)
    points = rows.whitened(rows.offsets(np.arange(len(some)), rows.median), near.pooled)
    centres = rows.whitened(race.leader.means - rows.median, near.pooled)
    # Strays go together if they are nearer to each other than to any component.
    reach = np.min([((points - centre) ** 2).sum(1) for centre in centres], 0)
    waiting, births = np.ones(len(some), bool), []
    for _ in range(30):
        if not waiting.any():
            break
        together = waiting & (((points - points[waiting.argmax()]) ** 2).sum(1) <= reach)
        births.append(Birth(float(reach[together].sum()), np.flatnonzero(together)))
        waiting &= ~together
    births = sorted(births, key=lambda birth: -birth.gain)[:MOST_GROUPS]
    pairs = [(merger, birth) for birth in births for merger in near.mergers[:MERGERS_TRIED]]
    return [near.moved(pair) for pair in pairs if pair[0].cost < pair[1].gain]


def on_all_rows(sampled: Race, pool: Pool, goal: Goal | None) -> tuple[Search, int]:
    """The search as it ends on the pool's one data set, and how many starts were set aside."""
    setup = replace(sampled.setup, exploring=False)
    found, set_aside = sampled.result()
    found, dropped = finish_on_all_rows(setup, pool, found, sampled.pool.totals[0])
    race, rows = Race(setup, pool), Rows.of(setup, pool)
    race.include(found.runs)
    generator = np.random.default_rng([setup.options.seed, len(rows)])
    for _ in range(MOST_ROUNDS if setup.options.n_components > 1 and np.isfinite(race.best) else 0):
        before, strays = race.best, _strays(rows, race.leader)
        starts = _rescues(race, strays, len(rows), generator) if len(strays) else []
        if not starts or race.run(starts).max() <= before + SAME_HEIGHT:
            break
    found, lost = race.result(goal)
    return found, set_aside + dropped + lost
