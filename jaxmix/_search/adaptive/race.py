"""Race starts, so that hopeless ones get few steps, and keep where the others ended."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._arrays import concatenate, pick, stack
from ..._records.mixture import Cloud, Mixture, Status
from ..batch import Pool, Runs, Setup, run_fits
from ..climb import extended
from ..judging import effective_totals, on_floor, spurious_runs, weigh

# In the race, a fit has settled when a step gains less log-likelihood than this.
SETTLED_GAIN, LOOSEST_TOL = 3e-4, 1e-6
# Fits whose log-likelihoods lie within this are taken to be at one maximum.
SAME_HEIGHT = 0.02
# A start drops out when this many more laps like its last would leave it this far behind.
LAPS_OF_GRACE, MARGIN = 3, 8.0
MOST_STEPS = 600
# Seconds, by the engine's guess, which no clock alters. A shorter lap costs more to judge than run.
CHEAP_STEP, DEAR_STEP, SHORTEST_LAP = 2e-4, 1e-2, 5e-3
# What a maximum loses if the caller's rule flags it.
VETO = 1e12


class Standings(NamedTuple):
    runs: Runs
    score: np.ndarray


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
        self.steps = 0

    def scores_of(self, runs: Runs, raw: bool) -> np.ndarray:
        setup, source = self.setup, np.zeros(len(runs.status), int)
        scores = weigh(setup, self.pool, runs, source, raw=raw and not setup.careful)
        if not setup.options.ranked:
            scores -= VETO * spurious_runs(setup, self.pool, runs, source)
        return scores

    def _lap(self, starts: Mixture, steps: int) -> Runs:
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
    def leader(self) -> Cloud:
        return self.cloud(self.score.argmax())

    def cloud(self, run: int | np.integer) -> Cloud:
        return self.setup.family.cloud(pick(self.runs.mixture, run))

    def started(self, clouds: Iterable[Cloud]) -> Mixture:
        return stack([self.setup.family.start(cloud) for cloud in clouds])

    @property
    def standings(self) -> Standings:
        return Standings(self.runs, self.score)

    def _least_objective(self) -> float:
        """Evidence is dear, and a fit below this log-likelihood is most unlikely to win by it."""
        if self.cheap or not np.isfinite(self.best):
            return self.best - MARGIN
        leader = pick(self.runs, [self.score.argmax()])
        tied = on_floor(self.setup, self.pool, leader, np.zeros(1, int))[0]
        discount = leader.objective[0] * self.rows - self.best
        return self.best - MARGIN + (0 if tied else 0.7 * discount)

    def run(self, starts: list[Cloud]) -> np.ndarray:
        """Add the starts, and return their scores. A lap is as long as all before it, or more."""
        most = min(MOST_STEPS, self.setup.options.max_iter)
        spent, room = min(self.first_lap, most), len(starts)
        runs = self._lap(self.started(starts), spent)
        scores, hopes = np.full(len(starts), -np.inf), np.full(len(starts), np.inf)
        moved, least = runs.sound, self._least_objective()
        while True:
            going = moved & (runs.status == Status.ITERATION_LIMIT) & (spent < most)
            hopes[~going] = 0
            hopeful = runs.objective * self.rows + hopes >= least
            judged = moved & np.isfinite(hopes) & (hopeful | (self.cheap & ~going))
            scores[moved] = -np.inf
            if judged.any():
                scores[judged] = self.scores_of(pick(runs, judged), True)
            paced = np.flatnonzero(going & np.isfinite(hopes))
            # In a dear race, the field is also halved at each lap.
            place = (-scores[paced] - hopes[paced] / LAPS_OF_GRACE).argsort(kind="stable").argsort()
            behind = scores[paced] + hopes[paced] < max(self.best, scores.max()) - MARGIN
            out = paced[behind | (place >= room)]
            scores[out], going[out] = -np.inf, False
            if not going.any():
                break
            steps = min(spent * (3 if self.cheap else 1), most - spent)
            lap = self._lap(pick(runs.mixture, going), steps)
            gains = np.where(lap.sound, lap.objective - runs.objective[going], 0) * self.rows
            runs = extended(runs, going, lap)
            moved, scores[going], hopes[going] = going & runs.sound, -np.inf, LAPS_OF_GRACE * gains
            spent += steps
            room = room if self.cheap else max(2, room // 2)
        self.include(runs, scores, polished=False)
        return scores

    def include(self, runs: Runs, scores: np.ndarray | None = None, polished: bool = True) -> None:
        scores = self.scores_of(runs, False) if scores is None else scores
        self.runs = runs if self.runs is None else concatenate([self.runs, runs])
        self.score = np.r_[self.score, scores]
        self.polished = np.r_[self.polished, np.full(len(scores), polished)]
