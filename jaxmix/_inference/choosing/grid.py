"""Search a grid of models and sizes, with all the cells of one shape in lockstep."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress, count

import numpy as np

from ..._arrays import stack
from ..._engine.blas import single_threaded_blas
from ..._errors import FitError
from ..._fitting.fitted import Fit
from ..._fitting.pipeline import batch_key, concluded, in_batches
from ..._input.problem import Problem
from ..._progress import Advance, no_progress
from ..._records.mixture import Moments
from ..._result.estimate import model_of
from ..._search.adaptive.further import search_further
from ..._search.batch import Pool, Setup
from ..._search.maxima import Ending
from ..._search.proposals.resizing import grown
from ..._search.run import pooled, search_problems
from .criteria import parameter_cost, rank

Cell = tuple[str, int]
# A grid is small with so few cells, or with more if its rows times squared columns are CHEAP.
FEW_CELLS, FEW_CHEAP_CELLS, CHEAP = 10, 45, 200_000
# In a large grid, so many cells at a time get the whole search, if within this of the best.
CONTENDERS, CONTENDING, MOST_WAVES = 6, 10.0, 3
# A cell lies below another if its objective is lower by more than this.
BELOW = 1e-3


def nesting(cells: Sequence[Cell], across_sizes: bool) -> dict[Cell, list[Cell]]:
    """For each cell, those others whose models are special cases of its own."""
    ranks = np.array([(g, *map("IEV".find, code)) for code, g in cells])
    within = (ranks[:, None] >= ranks).all(2) & ~np.eye(len(cells), dtype=bool)
    within &= across_sizes or ranks[:, None, 0] == ranks[:, 0]
    return {cell: list(compress(cells, row)) for cell, row in zip(cells, within, strict=True)}


class Grid:
    """Each cell of a small grid gets the search of `fit`. In a large one, only contenders do."""

    def __init__(
        self,
        problems: dict[Cell, Problem],
        setup_for: Callable[[Problem], Setup],
        criterion: str,
        across_sizes: bool,
    ) -> None:
        """A setup with slots says that the cell can share a batch."""
        self.problems, self.criterion, self.across_sizes = problems, criterion, across_sizes
        self.setups = {cell: setup_for(problem) for cell, problem in problems.items()}
        self.nested = nesting(list(problems), across_sizes) if problems else {}
        self.endings: dict[Cell, Ending] = {}
        self.fits: dict[Cell, Fit | FitError] = {}
        self.brief: set[Cell] = set()
        self._pursued: dict[Cell, float] = {}

    def _run(
        self,
        cells: Iterable[Cell],
        job: Callable[[list[Cell], Setup, bool], list[Ending]],
        advance: Advance = no_progress,
    ) -> None:
        groups: dict[Hashable, dict[Cell, Problem]] = defaultdict(dict)
        for cell in sorted(cells):
            setup, problem = self.setups[cell], self.problems[cell]
            groups[(setup.slots, setup.compiled, batch_key(problem)) if setup.slots else cell][
                cell
            ] = problem

        def batch_job(batch: list[Cell]) -> list[Ending]:
            setup = self.setups[batch[0]]
            wide = setup.changed(n_components=setup.slots or batch[0][1])
            return job(batch, replace(wide, slots=None, searches=1), bool(setup.slots))

        # The costliest first, so that no core is left with one at the end.
        order = sorted(
            groups.values(),
            key=lambda group: [
                -max(g for _, g in group),
                self.problems[min(group)].family.diagonal,
            ],
        )
        for cell, ending in in_batches(order, batch_job, advance).items():
            self.endings[cell], self.fits[cell] = ending, concluded(self.problems[cell], ending)

    def _search(
        self,
        cells: Iterable[Cell],
        advance: Advance = no_progress,
        brief: bool = False,
        persists: bool = False,
    ) -> None:
        def job(batch: list[Cell], setup: Setup, stacked: bool) -> list[Ending]:
            problems = [self.problems[cell] for cell in batch]
            return search_problems(
                problems, stacked=stacked, setup=setup, brief=brief, persists=persists
            )

        self._run(cells, job, advance)

    def _offer(self, starts: Mapping[Cell, list[Moments]], goals: Mapping[Cell, float]) -> None:
        def job(batch: list[Cell], setup: Setup, stacked: bool) -> list[Ending]:
            problems = [self.problems[cell] for cell in batch]
            pools = list(map(Pool.of, problems))
            pool = pooled(problems, pools, setup) if stacked else pools[0]
            given = [self.problems[cell].family.from_moments(stack(starts[cell])) for cell in batch]
            heights = [
                self.problems[cell].working_objective(goals.get(cell, -np.inf)) for cell in batch
            ]
            return search_further(
                setup, pool, [self.endings[cell] for cell in batch], given, np.array(heights)
            )

        self._run(starts, job)

    def _borrowed(self, cell: Cell, fit: Fit) -> Moments:
        """Another cell's fit as a start for this cell, in its working units."""
        problem, family = self.problems[cell], self.problems[cell].family
        return family.moments(problem.to_working(family.from_moments(model_of(fit).moments)))

    def _sound(self) -> dict[Cell, Fit]:
        fits = self.fits.items()
        return {
            cell: fit for cell, fit in fits if isinstance(fit, Fit) and not model_of(fit).doubtful
        }

    def _criteria(self) -> dict[Cell, float]:
        return {
            cell: parameter_cost(self.criterion, fit.n_units / fit.design_effect) * fit.n_parameters
            - 2 * fit.objective / fit.design_effect
            for cell, fit in self._sound().items()
        }

    def _lift(self) -> None:
        """Start each cell that lies below a model nested in it from the highest such."""
        while True:
            sound, starts = self._sound(), dict[Cell, list[Moments]]()
            heights = {cell: fit.objective for cell, fit in sound.items()}
            for cell, fit in self.fits.items():
                lender = max(
                    (other for other in self.nested[cell] if other in sound),
                    key=heights.__getitem__,
                    default=None,
                )
                reached = max(getattr(fit, "objective", -np.inf), self._pursued.get(cell, -np.inf))
                if lender and heights[lender] > reached + BELOW:
                    near, self._pursued[cell] = self._borrowed(cell, sound[lender]), heights[lender]
                    aparts = (0.5, 0.03) if lender[1] < cell[1] else (0,)
                    starts[cell] = [
                        start for apart in aparts for start in grown(near, cell[1], apart)
                    ]
            if not starts:
                return
            self._offer(starts, self._pursued)

    def _ranking(self) -> list[Cell]:
        sound = self._sound()
        return sorted(
            self.fits,
            key=lambda cell: rank(sound[cell], self.criterion) if cell in sound else (np.inf,),
        )

    def _search_again(self, cells: set[Cell], persists: bool) -> float:
        """Give the cells the whole search, and return the most that any gains in the criterion."""
        before, sound = self._criteria(), self._sound()
        self._search(cells, persists=persists)
        self.brief -= cells
        after = self._criteria()
        gains = {cell: before[cell] - after.get(cell, np.inf) for cell in cells & set(before)}
        lost = [cell for cell, gain in gains.items() if gain < -BELOW]
        self._offer({cell: [self._borrowed(cell, sound[cell])] for cell in lost}, {})
        for cell in cells:
            self._pursued.pop(cell, None)
        self._lift()
        return max(gains.values(), default=0)

    def _contest(self) -> None:
        """Search the cells that could win, and go on with the winner for as long as it is unsure.

        A brief search may have fallen short by as much as any has been seen to.
        """
        effort, margin = next(iter(self.problems.values())).options.effort, CONTENDING
        persisted = set[Cell]()
        for wave in count():
            criteria, ranking = self._criteria(), self._ranking()
            bar = min(criteria.values(), default=np.inf) + margin
            near = [
                cell for cell in ranking if cell in self.brief and criteria.get(cell, np.inf) <= bar
            ]
            winner, most = ranking[0], round(CONTENDERS * effort**0.5) * (wave < MOST_WAVES)
            if cells := {*near[:most], winner} & self.brief:
                margin = max(margin, self._search_again(cells, persists=False))
            elif winner in persisted or self.endings[winner].settled:
                return
            else:
                persisted.add(winner)
                self._search_again({winner}, persists=True)

    @single_threaded_blas()
    def solve(self, advance: Advance) -> dict[Cell, Fit | FitError]:
        cheap = all(
            len(each.counted) * each.layout.p**2 <= CHEAP for each in self.problems.values()
        )
        small = len(self.problems) <= (FEW_CHEAP_CELLS if cheap else FEW_CELLS)
        self._search(self.problems, advance, brief=not small)
        self._lift()
        if not small:
            self.brief = {
                cell for cell, each in self.problems.items() if each.options.n_origins > 1
            }
        if self.problems:
            self._contest()
        return self.fits
