"""From a search on a subsample to a fit of all the rows, rare clusters included."""

from dataclasses import replace

import numpy as np

from ..._records.mixture import Cloud
from ..batch import Pool
from ..finalists import finish_on_all_rows
from ..fixed_starts import Search
from ..proposals.births import Birth
from ..proposals.moves import Neighbourhood
from ..proposals.rows import Rows
from .finish import Goal, finish
from .race import SAME_HEIGHT, Race

MOST_ROUNDS, MOST_STRAYS, ORDINARY_ROWS = 8, 2000, 8000
# A row is a stray if the fit expects fewer than this many rows so far from every component.
EXPECTED_STRAYS = 0.05
# A component is rare if the subsample would hold fewer than this many of its rows for each column.
RARE_ROWS = 10
MOST_GROUPS, MOST_BIRTHS, MERGERS_TRIED = 30, 3, 2


def _unsampled(rows: Rows, cloud: Cloud, rare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows improbably far from every component, the farthest first; and those of rare ones."""
    from scipy.special import chdtri

    # A component that has swallowed a few strays still leaves them far out.
    limit = chdtri(rows.values.shape[1], EXPECTED_STRAYS / len(rows))
    heights, strays, gaps, members = np.log(cloud.proportions)[:, None], [], [], []
    for some, peaks, distances in rows.distances(cloud):
        nearest = distances.min(0)
        far = nearest > limit
        in_rare = rare[(heights + peaks - distances / 2).argmax(0)] if rare.any() else False
        strays.append(some.start + np.flatnonzero(far))
        gaps.append(nearest[far])
        members.append(some.start + np.flatnonzero(in_rare & ~far))
    order = np.argsort(-np.concatenate(gaps), kind="stable")
    return np.concatenate(strays)[order], np.concatenate(members)


def _groups_of_strays(near: Neighbourhood, count: int) -> list[Birth]:
    """Among the first rows. Strays go together if they are nearer each other than any component."""
    rows = near.rows
    points = rows.whitened(rows.offsets(np.arange(count), rows.median), near.pooled)
    centres = rows.whitened(near.cloud.means - rows.median, near.pooled)
    reach = np.min([((points - centre) ** 2).sum(1) for centre in centres], 0)
    waiting, births = np.ones(count, bool), list[Birth]()
    while waiting.any() and len(births) < MOST_GROUPS:
        together = waiting & (((points - points[waiting.argmax()]) ** 2).sum(1) <= reach)
        births.append(
            Birth(float(reach[together] @ rows.weights[:count][together]), np.flatnonzero(together))
        )
        waiting &= ~together
    return births


def _rescues(
    race: Race, everything: Rows, share: float, generator: np.random.Generator
) -> list[Cloud]:
    """Starts for what a subsample of that share of the rows could not show."""
    leader, n = race.leader, len(everything)
    rare = leader.proportions * n * share < RARE_ROWS * (everything.p + 1)
    strays, members = _unsampled(everything, leader, rare)
    special = np.r_[strays[:MOST_STRAYS], members]
    if not len(special):
        return []
    # The moves are worked out on those rows, and on a sample that stands for the others.
    ordinary = np.setdiff1d(generator.choice(n, min(n, ORDINARY_ROWS), replace=False), special)
    rows = Rows.of(race.setup, race.pool, np.r_[special, ordinary])
    weights = rows.weights.copy()
    weights[len(special) :] *= (n - len(special)) / max(len(ordinary), 1)
    near = Neighbourhood(replace(rows, weights=weights), leader, generator)
    births = _groups_of_strays(near, min(len(strays), MOST_STRAYS))
    births += [birth for i in np.flatnonzero(rare) for birth in near.births_among(near.members[i])]
    births = sorted(births, key=lambda birth: -birth.gain)[:MOST_BIRTHS]
    pairs = [(merger, birth) for birth in births for merger in near.mergers[:MERGERS_TRIED]]
    # The cost of merging components that overlap is known only roughly from a sample.
    starts = [
        near.moved((merger, birth))
        for merger, birth in pairs
        if merger.cost - near.shared[merger.kept, merger.freed] / 4 < birth.gain
    ]
    if len(strays) and rare.any():
        # A component that has closed on the one or two sampled rows of a cluster must let go.
        spreads = near.cloud.spreads + rare[:, None, None] * near.pooled
        starts.append(rows.start(leader.proportions, leader.means, spreads))
    return starts


def on_all_rows(sampled: Race, pool: Pool, goal: Goal | None) -> tuple[Search, int]:
    """The search as it ends on the pool's one data set, and how many starts were set aside."""
    setup = replace(sampled.setup, exploring=False, slots=None)
    found, set_aside = finish(sampled)
    found, dropped = finish_on_all_rows(setup, pool, found, sampled.pool.totals[0])
    race, rows = Race(setup, pool), Rows.of(setup, pool)
    race.include(found.runs)
    generator = np.random.default_rng([setup.options.seed, len(rows)])
    for _ in range(MOST_ROUNDS if setup.options.n_components > 1 and np.isfinite(race.best) else 0):
        before, starts = race.best, _rescues(race, rows, sampled.rows / race.rows, generator)
        if not starts or race.run(starts).max() <= before + SAME_HEIGHT:
            break
    found, lost = finish(race, goal)
    return found, set_aside + dropped + lost
