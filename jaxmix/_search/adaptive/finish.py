"""End a race: take the maxima that matter to full precision, and flag those passed over."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._arrays import concatenate, overwritten, pick
from ..._records.mixture import Cloud, Status
from ..batch import Runs
from ..climb import climb, extended
from ..fixed_starts import Search
from ..judging import needles, on_floor, passed_over, spurious_runs, with_like_means
from .race import MARGIN, MOST_STEPS, SAME_HEIGHT, Race

MOST_RIVALS, MOST_ABOVE = 3, 2
# Seconds, on a slow core, for polishing the maxima that are only catalogued.
SPARE_SECONDS, STEPS_TO_POLISH = 0.1, 50
# A goal is reached within this log-likelihood.
REACHED = 1e-4


class Goal(NamedTuple):
    """A fit of a model nested in this one, which should be matched, and starts near it."""

    objective: float
    cloud: Cloud
    starts: Iterable[Cloud]


def _maxima(race: Race) -> list[np.ndarray]:
    """The runs still in, grouped by the maximum that they settled at, the best first."""
    order = np.flatnonzero(np.isfinite(race.score))
    order = order[np.argsort(-race.score[order], kind="stable")]
    groups, heights = [], race.runs.objective * race.rows
    while order.size:
        alike = np.abs(heights[order] - heights[order[0]]) <= SAME_HEIGHT
        alike &= np.abs(race.score[order] - race.score[order[0]]) <= 10 * SAME_HEIGHT
        groups.append(with_like_means(race.setup.family, race.runs.mixture, order[0], order[alike]))
        order = order[~np.isin(order, groups[-1])]
    return groups


def _are_needles(race: Race, which: np.ndarray) -> np.ndarray:
    return needles(race.setup, race.pool, pick(race.runs, which), 0 * which)


def _without_collapses(race: Race, groups: list[np.ndarray]) -> list[np.ndarray]:
    """Without the floor, a needle on it would have collapsed; and that is how it is counted."""
    leaders = np.array([group[0] for group in groups])
    collapsed = on_floor(race.setup, race.pool, pick(race.runs, leaders), 0 * leaders)
    collapsed &= race.score[leaders] < race.best - SAME_HEIGHT
    collapsed[collapsed] = _are_needles(race, leaders[collapsed])
    for i in np.flatnonzero(collapsed):
        race.runs.status[groups[i]], race.score[groups[i]] = Status.COLLAPSED, -np.inf
    return [groups[i] for i in np.flatnonzero(~collapsed)]


def _worth_polishing(race: Race, catalogue: bool) -> list[np.ndarray]:
    """The best, its close rivals, the highest above it, and as many more as come cheap."""
    if not np.isfinite(race.best):
        return []
    groups = _without_collapses(race, _maxima(race))
    leaders = np.array([group[0] for group in groups])
    heights = race.runs.objective[leaders]
    close = np.flatnonzero(race.score[leaders] > race.best - MARGIN / 2)[:MOST_RIVALS]
    above = np.argsort(-heights)[: min(MOST_ABOVE, (heights > heights[0]).sum())]
    spare = int(SPARE_SECONDS / STEPS_TO_POLISH / race.seconds) * catalogue
    others = np.flatnonzero(race.runs.status[leaders] == Status.CONVERGED)[:spare]
    return [groups[i] for i in np.unique(np.r_[close, above, others])]


def _polished(race: Race, runs: Runs) -> Runs:
    """The runs, taken on with the steps that max_iter leaves them."""
    left, count = race.setup.options.max_iter - runs.n_iter, len(runs.n_iter)
    if count > 1 and left.min() < MOST_STEPS:  # too few to share one limit
        return concatenate([_polished(race, pick(runs, [i])) for i in range(count)])
    if left.min() < 1:
        return runs
    setup = race.setup.changed(dtype="float64", max_iter=int(left.min()))
    more = climb(setup, race.pool, runs.mixture, np.zeros(count, int))
    return extended(runs, np.arange(count), more)


def _polish(race: Race, catalogue: bool) -> None:
    groups = _worth_polishing(race, catalogue)
    leaders = np.array([group[race.polished[group].argmax()] for group in groups], int)
    rough = leaders[~race.polished[leaders]]
    if rough.size:
        runs = _polished(race, pick(race.runs, rough))
        race.runs, race.score[rough] = (
            overwritten(race.runs, rough, runs),
            race.scores_of(runs, False),
        )
    copied = np.arange(len(race.score))
    for group, leader in zip(groups, leaders, strict=True):
        copied[group], race.polished[group] = leader, True
    race.runs, race.score = pick(race.standings, copied)


def _reaching(race: Race, goal: Goal) -> np.ndarray:
    """The polished runs that reach the goal and are no needles."""
    high = race.polished & race.runs.sound
    high &= race.runs.objective >= goal.objective - REACHED / race.rows
    high[high] = ~_are_needles(race, np.flatnonzero(high))
    return high


def _pursue(race: Race, goal: Goal) -> np.ndarray:
    """Scores that rule out the runs short of the goal, unless all that reach it are needles."""
    if race.runs.objective[race.score.argmax()] >= goal.objective - REACHED / race.rows:
        return race.score
    starts, setup = race.started(goal.starts), race.setup.changed(dtype="float64")
    race.include(climb(setup, race.pool, starts, np.zeros(len(starts.proportions), int)))
    alike = setup.family.whole_clouds and goal.cloud.means.shape == race.leader.means.shape
    if alike and not _reaching(race, goal).any():
        # On the floor, some models' M-steps stop just short of a fit that they contain.
        shares, ends = goal.cloud.proportions, np.array([[0], [Status.CONVERGED]], np.int32)
        unused = np.full((1, len(shares)), float(setup.layout.p))
        run = Runs(
            race.started([goal.cloud]),
            shares[None],
            np.array([goal.objective]),
            ends[0],
            ends[1],
            unused,
        )
        if on_floor(setup, race.pool, run, np.zeros(1, int))[0]:
            race.include(run)
    high = _reaching(race, goal)
    return np.where(high, race.score, -np.inf) if high.any() else race.score


def finish(race: Race, goal: Goal | None = None, catalogue: bool = True) -> tuple[Search, int]:
    """The polished and the failed runs, and how many were set aside.

    Without `catalogue`, only the maxima that bear on the choice are kept.
    """
    _polish(race, catalogue)
    if not race.polished[race.score.argmax()]:  # the leader failed at the last
        _polish(race, catalogue)
    ranked = race.setup.options.ranked
    race.score[~race.polished] = -np.inf
    scores = _pursue(race, goal) if goal and ranked else race.score
    kept = race.polished | ~race.runs.sound
    runs, source = pick(race.runs, kept), np.zeros(kept.sum(), int)
    spurious = spurious_runs(race.setup, race.pool, runs, source)
    if ranked:
        spurious = passed_over(race.setup, runs, scores[kept], spurious)
    return Search(runs, spurious, source), int((~kept).sum())
