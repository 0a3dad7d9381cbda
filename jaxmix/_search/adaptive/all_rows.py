"""From a search on a subsample to a fit of all the rows, rare clusters included."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from ..._arrays import Tree, pick
from ..._engine.processes import from_everyone
from ..._records.mixture import Cloud, Part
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


def _unsampled(rows: Rows, cloud: Cloud, rare: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows improbably far from every component, the farthest first; and those of rare ones."""
    from scipy.special import chdtri

    # A component that has swallowed a few strays still leaves them far out.
    layout = rows.family.layout
    limit = (
        np.inf if layout.levels or layout.givens else chdtri(rows.family.width, EXPECTED_STRAYS / n)
    )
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


def _joined(parts: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *fields: np.concatenate(fields, -1), *parts)


def _rescues(
    race: Race, everything: Rows, share: float, generator: np.random.Generator
) -> list[Cloud]:
    """Starts for what a subsample of that share of the rows could not show."""
    leader, pool, own = race.leader, race.pool, len(everything)
    n = int(pool.totals[0]) if pool.scattered else own
    rare = leader.proportions * n * share < RARE_ROWS * (everything.p + 1)
    strays, members = _unsampled(everything, leader, rare, n)
    strays = generator.permutation(strays) if race.setup.options.noise else strays
    strays = strays[: MOST_STRAYS * own // n]
    if not (len(strays) or len(members) or pool.scattered):
        return []
    # The moves are worked out on those rows, and on a sample that stands for the others.
    drawn = generator.choice(own, min(own, ORDINARY_ROWS * own // n), replace=False)
    kinds = [strays, members, np.setdiff1d(drawn, np.r_[strays, members])]
    parts = [pick(pool.fields[:3], np.s_[..., kind]) for kind in kinds]
    if pool.scattered:
        parts = list(map(_joined, zip(*from_everyone(lambda: parts), strict=True)))
    n_strays, n_members, n_ordinary = (len(part[1]) for part in parts)
    if not n_strays + n_members:
        return []
    rows = Rows.of(race.setup, pool._replace(shared=Part(*_joined(parts), pool.shared.constants)))
    weights = rows.weights.copy()
    weights[n_strays + n_members :] *= (n - n_strays - n_members) / max(n_ordinary, 1)
    near = Neighbourhood(replace(rows, weights=weights), leader, generator)
    births = list(near.births_from_noise) if near.noisy else _groups_of_strays(near, n_strays)
    births += [birth for i in np.flatnonzero(rare) for birth in near.births_among(near.members[i])]
    births = sorted(births, key=lambda birth: -birth.gain)[:MOST_BIRTHS]
    pairs = [(merger, birth) for birth in births for merger in near.mergers[:MERGERS_TRIED]]
    # The cost of merging components that overlap is known only roughly from a sample.
    starts = [
        near.moved((merger, birth))
        for merger, birth in pairs
        if merger.cost - near.shared[merger.kept, merger.freed] / 4 < birth.gain
    ]
    if n_strays and rare.any():
        # A component that has closed on the one or two sampled rows of a cluster must let go.
        spreads = near.cloud.spreads + rare[:, None, None] * near.pooled
        starts.append(near.rows.start(leader.proportions, leader.means, spreads))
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
