"""Race starts, so that hopeless ones get few steps, and keep where the others ended."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._engine.blocks import concatenate
from ...core._types import Params, Status
from ..batch import Pool, Runs, Setup, overwritten, pick, run_fits
from ..climb import climb, extended
from ..judging import effective_totals, needles, on_floor, passed_over, spurious_runs, weigh
from ..maxima import with_like_means
from ..search import Search, stack

# In the race, a fit has settled when a step gains less log-likelihood than this.
SETTLED_GAIN, LOOSEST_TOL = 3e-4, 1e-6
# Fits whose log-likelihoods lie within this are taken to be at one maximum.
SAME_HEIGHT, REACHED = 0.02, 1e-4
# A start drops out when this many more laps like its last would leave it this far behind.
LAPS_OF_GRACE, MARGIN = 3, 8.0
MOST_STEPS = 600
# Seconds, by the engine's guess, which no clock alters. A shorter lap costs more to judge than run.
CHEAP_STEP, DEAR_STEP, SHORTEST_LAP = 2e-4, 1e-2, 5e-3
# Seconds, on a slow core, for polishing the maxima that are only catalogued.
SPARE_SECONDS, STEPS_TO_POLISH = 0.1, 50
VETO = 1e12


class Standings(NamedTuple):
    runs: Runs
    score: np.ndarray


class Goal(NamedTuple):
    """A fit of a model nested in this one, which should be matched, and starts near it."""

    objective: float
    params: Params
    starts: Iterable[Params]


class Race:
    """The starts run on one data set. `score` is the evidence, or -inf for those that are out."""

    def __init__(self, setup: Setup, pool: Pool) -> None:
        self.setup, self.pool = setup, pool
        self.rows = float(effective_totals(pool, np.zeros(1, int))[0])
        self.seconds = setup.seconds_per_step(pool)
        self.cheap, self.dear = self.seconds < CHEAP_STEP, self.seconds > DEAR_STEP
        self.first_lap = int(np.clip(SHORTEST_LAP / self.seconds, 4, 100))
        self.runs: Runs = None  # type: ignore[assignment]
        self.score, self.polished = np.zeros(0), np.zeros(0, bool)
        self.steps, self.spare_seconds = 0, SPARE_SECONDS

    def _scores(self, runs: Runs, raw: bool) -> np.ndarray:
        setup, source = self.setup, np.zeros(len(runs.status), int)
        scores = weigh(setup, self.pool, runs, source, raw=raw and not setup.centred)
        if not setup.options.ranked:
            scores -= VETO * spurious_runs(setup, self.pool, runs, source)
        return scores

    def _lap(self, starts: Params, steps: int) -> Runs:
        options = self.setup.options
        tol = max(options.tol, min(LOOSEST_TOL, SETTLED_GAIN / self.rows))
        source = np.zeros(len(starts.proportions), int)
        runs = run_fits(self.setup.changed(max_iter=steps, tol=tol), self.pool, starts, source)
        self.steps += int(runs.n_iter.sum()) + len(source)
        return runs

    @property
    def best(self) -> float:
        return float(self.score.max(initial=-np.inf))

    @property
    def leader(self) -> Params:
        return pick(self.runs.params, self.score.argmax())

    @property
    def standings(self) -> Standings:
        return Standings(self.runs, self.score)

    def _least_objective(self) -> float:
        """Evidence is dear, and a fit below this log-likelihood is most unlikely to win by it."""
        if self.cheap or not np.isfinite(self.best):
            return self.best - MARGIN
        leader = pick(self.runs, [self.score.argmax()])
        tied = on_floor(self.setup, self.pool, leader, np.zeros(1, int))[0]
        return (
            self.best
            - MARGIN
            + (0 if tied else 0.7 * (leader.objective[0] * self.rows - self.best))
        )

    def run(self, starts: list[Params]) -> np.ndarray:
        """Add the starts, and return their scores. Each lap is as long as all before it."""
        most = min(MOST_STEPS, self.setup.options.max_iter)
        spent, room = min(self.first_lap, most), len(starts)
        runs = self._lap(stack(starts), spent)
        scores, hopes = np.full(len(starts), -np.inf), np.full(len(starts), np.inf)
        moved, least = runs.sound, self._least_objective()
        while True:
            going = moved & (runs.status == Status.ITERATION_LIMIT) & (spent < most)
            hopes[~going] = 0
            hopeful = runs.objective * self.rows + hopes >= least
            judged = moved & np.isfinite(hopes) & (hopeful | (self.cheap & ~going))
            scores[moved] = -np.inf
            if judged.any():
                scores[judged] = self._scores(pick(runs, judged), True)
            paced = np.flatnonzero(going & np.isfinite(hopes))
            # In a dear race, the field is also halved at each lap.
            place = np.argsort(
                np.argsort(-scores[paced] - hopes[paced] / LAPS_OF_GRACE, kind="stable")
            )
            behind = scores[paced] + hopes[paced] < max(self.best, scores.max()) - MARGIN
            out = paced[behind | (place >= room)]
            scores[out], going[out] = -np.inf, False
            if not going.any():
                break
            steps, before = (
                min(spent * (3 if self.cheap else 1), most - spent),
                runs.objective[going],
            )
            lap = self._lap(pick(runs.params, going), steps)
            runs = extended(runs, going, lap)
            moved, scores[going] = going & runs.sound, -np.inf
            hopes[going] = (
                LAPS_OF_GRACE * np.where(lap.sound, lap.objective - before, 0) * self.rows
            )
            spent += steps
            room = room if self.cheap else max(2, room // 2)
        self.include(runs, scores, polished=False)
        return scores

    def include(self, runs: Runs, scores: np.ndarray | None = None, polished: bool = True) -> None:
        scores = self._scores(runs, False) if scores is None else scores
        self.runs = runs if self.runs is None else concatenate([self.runs, runs])
        self.score = np.r_[self.score, scores]
        self.polished = np.r_[self.polished, np.full(len(scores), polished)]

    def _distinct(self, order: np.ndarray) -> list[np.ndarray]:
        """The runs, grouped by the maximum that they settled at, in the given order."""
        groups, heights = [], self.runs.objective * self.rows
        while order.size:
            alike = np.abs(heights[order] - heights[order[0]]) <= SAME_HEIGHT
            alike &= np.abs(self.score[order] - self.score[order[0]]) <= 10 * SAME_HEIGHT
            groups.append(with_like_means(self.runs.params, order[0], order[alike]))
            order = order[~np.isin(order, groups[-1])]
        return groups

    def _worth_polishing(self) -> list[np.ndarray]:
        """The best, its close rivals, the highest above it, and as many more as come cheap."""
        order = np.flatnonzero(np.isfinite(self.score))
        order = order[np.argsort(-self.score[order], kind="stable")]
        groups = self._distinct(order)
        if not groups:
            return []
        leaders = np.array([group[0] for group in groups])
        heights, arguments = (
            self.runs.objective[leaders],
            (self.setup, self.pool, pick(self.runs, leaders), 0 * leaders),
        )
        # Without the floor, these would have collapsed; and that is how they are counted.
        collapsed = on_floor(*arguments) & (self.score[leaders] < self.best - SAME_HEIGHT)
        collapsed[collapsed] = needles(
            self.setup, self.pool, pick(self.runs, leaders[collapsed]), 0 * leaders[collapsed]
        )
        for i in np.flatnonzero(collapsed):
            self.runs.status[groups[i]], self.score[groups[i]] = Status.COLLAPSED, -np.inf
        close = np.flatnonzero(~collapsed & (self.score[leaders] > self.best - MARGIN / 2))[:3]
        above = [i for i in np.argsort(-heights) if not collapsed[i] and heights[i] > heights[0]][
            :2
        ]
        spare = int(self.spare_seconds / STEPS_TO_POLISH / self.seconds)
        settled = self.runs.status[leaders] == Status.CONVERGED
        others = np.flatnonzero(~collapsed & settled)[:spare]
        return [groups[i] for i in dict.fromkeys([*close, *above, *others])]

    def polish(self) -> None:
        """Take the maxima that are worth it to the tolerance that was asked for."""
        groups = []
        for group in self._worth_polishing():
            done = group[self.polished[group]]
            if done.size:
                self._copy(group, pick(self.runs, done[0]), self.score[done[0]])
            else:
                groups.append(group)
        if not groups:
            return
        leaders = np.array([group[0] for group in groups])
        before, options = pick(self.runs, leaders), self.setup.options
        left = max(options.max_iter - int(before.n_iter.min()), 0)
        setup = self.setup.changed(dtype="float64", max_iter=max(left, 1))
        runs = before
        if left:
            runs = extended(
                before, np.arange(len(leaders)), climb(setup, self.pool, before.params, 0 * leaders)
            )
        for i, (group, score) in enumerate(zip(groups, self._scores(runs, False), strict=True)):
            self._copy(group, pick(runs, i), score)

    def _copy(self, group: np.ndarray, run: Runs, score: float) -> None:
        self.runs = overwritten(self.runs, group, run)
        self.score[group], self.polished[group] = score, True

    def _reaching(self, goal: Goal) -> np.ndarray:
        """The polished runs that reach the goal and are no needles."""
        high = (
            self.polished
            & self.runs.sound
            & (self.runs.objective >= goal.objective - REACHED / self.rows)
        )
        high[high] = ~needles(
            self.setup, self.pool, pick(self.runs, high), np.zeros(high.sum(), int)
        )
        return high

    def _pursue(self, goal: Goal) -> np.ndarray:
        """Scores that rule out the runs short of the goal, unless all that reach it are needles."""
        if self.runs.objective[self.score.argmax()] >= goal.objective - REACHED / self.rows:
            return self.score
        starts, setup = stack(list(goal.starts)), self.setup.changed(dtype="float64")
        self.include(climb(setup, self.pool, starts, np.zeros(len(starts.means), int)))
        high, source = self._reaching(goal), np.zeros(1, int)
        if not high.any() and goal.params.means.shape == self.leader.means.shape:
            # On the floor, some models' M-steps stop just short of a fit that they contain.
            shares, status = goal.params.proportions, np.array(Status.CONVERGED, np.int32)
            unused = np.full_like(shares, setup.layout.p)
            run = stack(
                [Runs(goal.params, shares, np.array(goal.objective), source[0], status, unused)]
            )
            if on_floor(setup, self.pool, run, source)[0]:
                self.include(run)
                high = self._reaching(goal)
        return np.where(high, self.score, -np.inf) if high.any() else self.score

    def result(self, goal: Goal | None = None) -> tuple[Search, int]:
        """The polished and the failed runs, and how many were set aside."""
        self.polish()
        if not self.polished[self.score.argmax()]:  # the leader failed at the last
            self.polish()
        ranked = self.setup.options.ranked
        self.score[~self.polished] = -np.inf
        scores = self._pursue(goal) if goal and ranked else self.score
        kept = self.polished | ~self.runs.sound
        runs, source = pick(self.runs, kept), np.zeros(kept.sum(), int)
        spurious = spurious_runs(self.setup, self.pool, runs, source)
        if ranked:
            spurious = passed_over(self.setup, runs, scores[kept], spurious)
        return Search(runs, spurious, source), int((~kept).sum())
