"""The distinct maxima that a search reached, and the one that it chooses."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._arrays import pick
from .._errors import FitError
from .._input.problem import Problem
from .._records.maxima import Findings, Maximum, Starts
from .._records.mixture import Mixture, Part, Status
from .._records.options import ADAPTIVE, GIVEN
from .batch import Pool, Runs, Setup
from .fixed_starts import Search
from .judging import height_slack, needles, weigh, with_like_means


def _same_maximum(setup: Setup, found: Search, leader: int, others: np.ndarray) -> np.ndarray:
    """Those that ended where `leader` did, up to the order of the components."""
    heights = found.runs.objective
    near = others[np.abs(heights[others] - heights[leader]) <= height_slack(setup.options.tol)]
    near = near[found.spurious[near] == found.spurious[leader]]
    return (
        near if len(near) == 1 else with_like_means(setup.family, found.runs.mixture, leader, near)
    )


def group_runs(setup: Setup, found: Search) -> list[tuple[int, np.ndarray]]:
    """One data set's distinct maxima, highest first: the start that stands for each, and all."""
    runs = found.runs
    score = runs.objective - 1e-9 * (runs.status != Status.CONVERGED)
    waiting = np.flatnonzero(runs.sound)
    waiting = waiting[np.argsort(-score[waiting], kind="stable")]
    groups = []
    while waiting.size:
        members = _same_maximum(setup, found, waiting[0], waiting)
        groups.append((int(waiting[0]), members))
        waiting = waiting[~np.isin(waiting, members)]
    return groups


class Ending(NamedTuple):
    """How one problem's search ended. It holds only arrays, so that processes can exchange it."""

    found: Search
    set_aside: int = 0
    settled: bool = True


class Catalogue:
    """One problem's maxima in the user's units, each worked out when it is asked for."""

    def __init__(self, problem: Problem, ending: Ending) -> None:
        self.problem, self.ending, self.found = problem, ending, ending.found
        self.setup = Setup(problem.options, problem.layout)

    def _for_judging(self, runs: Runs) -> tuple[Setup, Pool, Runs, np.ndarray]:
        pool = Pool(Part(), Part(), np.array([self.problem.counted.total]), self.problem.grain)
        return self.setup, pool, runs, np.zeros(len(runs.status), int)

    @cached_property
    def _evidences(self) -> np.ndarray:
        problem, unit = self.problem, self.problem.grain.unit
        per_row = weigh(*self._for_judging(self.found.runs)) * unit / problem.counted.total
        return problem.user_objective(per_row) / unit

    def _evidence(self, start: int) -> float:
        return float(self._evidences[start])

    def _is_doubtful(self, start: int) -> bool:
        """Whether it is spurious, or was chosen only because no other was any better."""
        if self.found.spurious[start] or not self.problem.options.ranked:
            return bool(self.found.spurious[start])
        return bool(needles(*self._for_judging(pick(self.found.runs, [start])))[0])

    def _ordered(self, mixture: Mixture) -> Mixture:
        """Sort by the means, first column first, all components that nothing else has placed."""
        if self.problem.options.init == GIVEN:
            return mixture
        g, labels = self.problem.options.n_components, self.problem.counted.labels
        loose = np.arange(g) if labels is None else np.setdiff1d(np.arange(g), labels)
        order, means = (
            np.arange(len(mixture.proportions)),
            self.problem.family.shaped(mixture.means),
        )
        centres = means.reshape(len(order), -1, self.problem.layout.p).mean(1)
        if not self.problem.family.continuous.all():  # zeros on the boundary differ only by chance
            centres = np.where(self.problem.family.continuous, centres, centres.round(9))
        order[loose] = loose[np.lexsort(centres[loose].T[::-1])]
        return pick(mixture, order)

    def _maximum(self, start: int, hits: int) -> Maximum:
        problem, run = self.problem, pick(self.found.runs, start)
        mixture = self._ordered(problem.to_user(run.mixture))
        return Maximum(
            objective=float(problem.user_objective(run.objective)),
            hits=hits,
            spurious=bool(self.found.spurious[start]),
            converged=bool(run.status == Status.CONVERGED),
            n_iter=int(run.n_iter),
            _mixture=mixture,
            _show=problem.family.shown,
            _count_sizes=partial(problem.sizes_at, mixture),
            _weigh=partial(self._evidence, start),
            _doubt=partial(self._is_doubtful, start),
        )

    @cached_property
    def _maxima(self) -> tuple[Maximum, ...]:
        groups = group_runs(self.setup, self.found)
        return tuple(self._maximum(start, len(members)) for start, members in groups)

    def _failure(self) -> FitError:
        found, options = self.found, self.problem.options
        counts = {
            "collapsed on too few distinct rows": (found.runs.status == Status.COLLAPSED).sum(),
            "emptied a component": (found.runs.status == Status.EMPTY).sum(),
            "ended at a spurious maximum": found.spurious.sum(),
        }
        fates = ", ".join(f"{count} {fate}" for fate, count in counts.items() if count)
        cures = [
            {GIVEN: "another start", ADAPTIVE: "another seed"}.get(options.init, "more starts")
        ]
        cures += self.problem.family.guard.cures(self.problem.measures, options)
        cures += ["spurious=None to accept a spurious maximum"] * bool(found.spurious.any())
        return FitError(
            f"No start gave a usable fit: {fates}. Try {', '.join(cures)}, or fewer components."
        )

    def findings(self, chosen: int | None = None) -> Findings | FitError:
        found, set_aside, settled = self.ending
        options, best = self.problem.options, int(found.best) if chosen is None else chosen
        if best < 0 and not (found.runs.sound[0] and (options.init == GIVEN or options.ranked)):
            return self._failure()
        best = max(best, 0)  # the only start; it comes with a warning
        hits = _same_maximum(self.setup, found, best, np.flatnonzero(found.runs.sound))
        fates = np.bincount(found.runs.status, minlength=len(Status)).tolist()
        failed = fates[Status.EMPTY], fates[Status.COLLAPSED]
        starts = Starts(sum(fates) + set_aside, *failed, int(found.redraws.sum()), set_aside)
        return Findings(
            self._maximum(best, len(hits)), partial(getattr, self, "_maxima"), starts, settled
        )
