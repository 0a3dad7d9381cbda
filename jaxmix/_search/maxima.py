"""The distinct maxima that a search reached, and the one that it chooses."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._arrays import pick
from .._core.model.family import relabelled
from .._engine import workers
from .._errors import FitError
from .._input.problem import Problem
from .._records.maxima import Findings, Maximum, Starts
from .._records.mixture import Mixture, Status
from .._records.options import ADAPTIVE, GIVEN
from .batch import Pool, Setup
from .judging import Search, degenerate, evidence_of, height_slack, maxima_of, with_discounts


def maxima_in(setup: Setup, found: Search) -> np.ndarray:
    """For each of one data set's starts, the one that stands for the maximum that it reached."""
    slack = height_slack(setup.options.tol)
    return maxima_of(setup.family, found.runs, found.spurious * 1, found.runs.succeeded, slack)


class Ending(NamedTuple):
    """How one problem's search ended. It holds only arrays, so that processes can exchange it."""

    found: Search
    set_aside: int = 0
    settled: bool = True
    independent: int | None = None  # see `Starts`; None stands for every start
    agreeing: int | None = None


class Catalogue:
    """One problem's maxima in the user's units, each worked out when it is asked for."""

    def __init__(self, problem: Problem, ending: Ending) -> None:
        self.problem, self.ending, self.found = problem, ending, ending.found
        self.setup = Setup(problem.options, problem.layout)

    @cached_property
    def _evidences(self) -> np.ndarray:
        problem, unit, runs = self.problem, self.problem.resolution.unit, self.found.runs
        pool, source = Pool.for_judging(problem), np.zeros(len(runs.status), int)
        if np.isnan(runs.discount[runs.succeeded]).any():
            # One process of a cluster may ask alone, so the others can take no part.
            runs = workers.interruptibly(partial(with_discounts, self.setup, pool, runs, source))
        evidence = evidence_of(pool, runs, source)
        return problem.user_objective(evidence * unit / problem.counted.total) / unit

    def _evidence(self, start: int) -> float:
        return float(self._evidences[start])

    def _is_doubtful(self, start: int) -> bool:
        """Whether it is spurious, or was chosen only because no other was any better."""
        if self.found.spurious[start] or not self.problem.options.ranked:
            return bool(self.found.spurious[start])
        if self.found.doubted is not None:
            return bool(self.found.doubted[start])
        pool, run = Pool.for_judging(self.problem), pick(self.found.runs, [start])
        return bool(degenerate(self.setup, pool, run, np.zeros(1, int))[0])

    def _ordered(self, mixture: Mixture) -> Mixture:
        """Sort the components by their means, first column first, unless a start, labels or fixed
        values placed them.
        """
        if self.problem.options.init == GIVEN:
            return mixture
        g, labels = self.problem.options.n_components, self.problem.counted.labels
        loose = np.arange(g) if labels is None else np.setdiff1d(np.arange(g), labels)
        order = np.arange(len(mixture.proportions))
        means = self.problem.family.by_column(self.problem.to_user(mixture).means)
        centres = means.reshape(len(order), -1, self.problem.layout.p).mean(1)
        if not self.problem.layout.continuous.all():  # zeros on the boundary differ only by chance
            centres = np.where(self.problem.layout.continuous, centres, centres.round(9))
        roles = self.problem.family.table.roles(g)[loose]
        for alike in (loose[roles == role] for role in set(roles)):
            order[alike] = alike[np.lexsort(centres[alike].T[::-1])]
        return relabelled(self.problem.family, mixture, order)

    def _maximum(self, start: int, hits: int) -> Maximum:
        problem, run = self.problem, pick(self.found.runs, start)
        mixture = problem.to_user(self._ordered(run.mixture))
        return Maximum(
            objective=float(problem.user_objective(run.objective)),
            hits=hits,
            spurious=bool(self.found.spurious[start]),
            converged=bool(run.status == Status.CONVERGED),
            n_iter=int(run.n_iter),
            _mixture=mixture,
            _show=problem.family.table.to_params,
            _count_sizes=partial(problem.sizes_at, mixture),
            _weigh=partial(self._evidence, start),
            _doubt=partial(self._is_doubtful, start),
        )

    @cached_property
    def _leaders(self) -> np.ndarray:
        return maxima_in(self.setup, self.found)

    @cached_property
    def _maxima(self) -> tuple[Maximum, ...]:
        runs = self.found.runs
        starts, hits = np.unique(self._leaders[runs.succeeded], return_counts=True)
        order = np.argsort(-runs.objective[starts], stable=True)
        return tuple(map(self._maximum, starts[order].tolist(), hits[order].tolist()))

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
        cures += self.problem.family.support.cures(self.problem.measures, options)
        if found.spurious.any():
            cures.append("spurious=None to accept a spurious maximum")
        return FitError(
            f"No start gave a usable fit: {fates}. Try {', '.join(cures)}, or fewer components."
        )

    def findings(self, chosen: int | None = None) -> Findings | FitError:
        found, set_aside, settled, independent, agreeing = self.ending
        options, best = self.problem.options, int(found.best) if chosen is None else chosen
        if best < 0 and not (found.runs.succeeded[0] and (options.init == GIVEN or options.ranked)):
            return self._failure()
        best = max(best, 0)  # the only start; it comes with a warning
        hits = int((self._leaders == self._leaders[best]).sum())
        fates = np.bincount(found.runs.status, minlength=len(Status)).tolist()
        failed = fates[Status.EMPTY], fates[Status.COLLAPSED]
        total = sum(fates) + set_aside
        counts = (total, hits) if independent is None else (independent, agreeing)
        starts = Starts(total, *failed, int(found.redraws.sum()), set_aside, *counts)
        return Findings(
            self._maximum(best, hits), partial(getattr, self, "_maxima"), starts, settled
        )
