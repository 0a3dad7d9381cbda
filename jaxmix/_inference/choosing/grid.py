"""Search a grid of models and sizes, starting each cell from the fits of its neighbours."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby, islice
from operator import le
from typing import TypeVar

import numpy as np

from ..._arrays import pick
from ..._core.family import Family
from ..._engine import workers
from ..._engine.blas import single_threaded_blas
from ..._errors import FitError
from ..._fitting.pipeline import concluded
from ..._input.problem import Problem
from ..._progress import Advance
from ..._records.mixture import Cloud, Mixture
from ..._result.estimate import model_of
from ..._result.fit import Fit
from ..._search.adaptive.explorer import Explorer
from ..._search.adaptive.finish import Goal
from ..._search.adaptive.race import Standings
from ..._search.batch import Setup
from ..._search.maxima import Ending
from ..._search.proposals.resizing import grown, shrunk
from ..._search.run import explored, explorer_for

Cell = tuple[str, int]
Result = TypeVar("Result")
FRESH_STARTS, MOST_BORROWED = 4, 3
# So many cells get the whole default search, if their criterion is within this of the best.
MOST_CONTENDERS, CONTENDING = 6, 20.0
# A cell this far behind gets only one start of each kind.
OUT_OF_REACH = 40.0


def nested_in(
    cell: Cell, cells: Iterable[Cell], families: Mapping[Cell, Family], across_sizes: bool
) -> list[Cell]:
    """Those other cells whose models are special cases of this one's."""
    return [
        other
        for other in cells
        if other != cell
        and (other[1] == cell[1] or (across_sizes and other[1] < cell[1]))
        and all(map(le, families[other].freedom, families[cell].freedom))
    ]


class Grid:
    """Two sweeps, from the simplest cell up. Each cell sees only earlier waves and sweeps."""

    def __init__(
        self,
        problems: dict[Cell, Problem],
        setup_for: Callable[[Problem], Setup],
        cost: float,
        across_sizes: bool,
    ) -> None:
        """`cost` is what the criterion charges for a parameter."""
        self.problems, self.setup_for, self.cost = problems, setup_for, cost
        self.across_sizes = across_sizes
        self.families = {cell: problem.family for cell, problem in problems.items()}
        self.standings: dict[Cell, tuple[Standings, int]] = {}
        self.leaders: dict[Cell, Mixture] = {}  # in the user's units
        self.criteria: dict[Cell, float] = {}  # rough, from the first sweep
        self.fits: dict[Cell, Fit | FitError] = {}
        self._openings: dict[tuple[int, bool, bool, int], Cloud] = {}

    def _sweep(
        self, job: Callable[[Cell], Result], advance: Advance
    ) -> Iterator[tuple[Cell, Result]]:
        def depth(cell: Cell) -> int:
            return cell[1] + sum(self.families[cell].freedom)

        for _, group in groupby(sorted(self.problems, key=depth), depth):
            wave = list(group)
            if len(wave) == 1:  # alone, its starts can share the cores
                results = [job(wave[0])]
                advance(1)
            else:
                results = workers.spread(job, wave, lambda _: advance(1))
            yield from zip(wave, results, strict=True)

    def _explorer(self, cell: Cell) -> Explorer:
        return explorer_for(self.problems[cell], self.setup_for(self.problems[cell]))

    def _borrowed(self, cell: Cell, lender: Cell, mixture: Mixture | None = None) -> Cloud:
        """Another cell's leader, or its mixture in the user's units, as a start for this one."""
        family, cloud = (
            self.families[cell],
            self.families[lender].cloud(mixture or self.leaders[lender]),
        )
        return family.cloud(self.problems[cell].to_working(family.start(cloud)))

    def _best_of(self, cells: list[Cell]) -> list[Cell]:
        return sorted(cells, key=self.criteria.__getitem__)[:MOST_BORROWED]

    def _is_distant(self, cell: Cell) -> bool:
        """Before a cell has been tried, by carrying on its model's last gain three times over."""
        code, g = cell
        now, before = (self.criteria.get((code, size)) for size in (g - 1, g - 2))
        guess = -np.inf if now is None or before is None else now - 3 * max(0, before - now)
        return (
            self.criteria.get(cell, guess) > min(self.criteria.values(), default=0) + OUT_OF_REACH
        )

    def _opening(self, cell: Cell, explorer: Explorer, index: int) -> Cloud:
        family = self.families[cell]
        kind = cell[1], family.diagonal, family.unit_free, index
        if kind not in self._openings:  # the same, whichever model makes it
            self._openings[kind] = explorer.partitions.start(cell[1], index)
        return self._openings[kind]

    def _open(self, cell: Cell) -> tuple[Standings, int]:
        """With how many of the starts were fresh."""
        (code, g), explorer = cell, self._explorer(cell)
        most = (
            1
            if self.problems[cell].options.n_origins == 1 or self._is_distant(cell)
            else FRESH_STARTS
        )
        starts = [self._opening(cell, explorer, i) for i in range(most)]
        if self.problems[cell].options.n_origins > 1:
            simpler = self._best_of(nested_in(cell, self.leaders, self.families, False))
            starts += [self._borrowed(cell, other) for other in simpler[: min(most, 2)]]
            if (code, g - 1) in self.leaders:
                starts += islice(grown(self._borrowed(cell, (code, g - 1)), g, 0.8), most)
        explorer.round(0, given=starts)
        return explorer.race.standings, most

    def _compile(self, cell: Cell) -> None:
        problem = self.problems[cell]
        explorer_for(problem, self.setup_for(problem).changed(max_iter=1)).round(1)

    def _contends(self, cell: Cell) -> bool:
        ranking = sorted(self.criteria.values())
        bar = min(ranking[:MOST_CONTENDERS][-1], ranking[0] + CONTENDING) if ranking else np.inf
        return self.criteria.get(cell, -np.inf) <= bar

    def _goal(self, cell: Cell) -> Goal | None:
        """The highest sound fit of a model nested in the cell's."""
        sound = {
            other: fit
            for other in nested_in(cell, self.fits, self.families, self.across_sizes)
            if isinstance(fit := self.fits[other], Fit) and not model_of(fit).doubtful
        }
        if not sound:
            return None
        highest = max(sound, key=lambda other: sound[other].objective)
        height = self.problems[cell].working_objective(sound[highest].objective)
        near = self._borrowed(cell, highest, model_of(sound[highest]).mixture)
        starts = (start for apart in (0.5, 0.03) for start in grown(near, cell[1], apart))
        return Goal(float(height), near, starts)

    def _close(self, cell: Cell) -> Ending:
        (code, g), explorer, settled = cell, self._explorer(cell), True
        explorer.resume(*self.standings[cell])
        if self.problems[cell].options.n_origins > 1 and not self._is_distant(cell):
            peers = self._best_of(
                [other for other in self.leaders if other[1] == g and other != cell]
            )
            starts = [self._borrowed(cell, other) for other in peers]
            if (code, g + 1) in self.leaders:
                starts += shrunk(self._borrowed(cell, (code, g + 1)))
            if self._contends(cell):
                settled = explorer.explore(given=starts)
            elif starts:
                explorer.round(0, given=starts)
        return explored(
            self.problems[cell], explorer, settled, self._goal(cell), self._contends(cell)
        )

    @single_threaded_blas()
    def solve(self, advance: Advance) -> dict[Cell, Fit | FitError]:
        """`advance` is called twice for each cell."""
        # The waves would meet the programs one at a time; here they compile side by side.
        setups = {cell: self.setup_for(problem) for cell, problem in self.problems.items()}
        programs = {(setup.width, setup.compiled): cell for cell, setup in setups.items()}
        workers.spread(self._compile, list(programs.values())[::-1])
        for cell, (standings, fresh) in self._sweep(self._open, advance):
            self.standings[cell], problem = (standings, fresh), self.problems[cell]
            if np.isfinite(standings.score).any():
                leader = pick(standings.runs, standings.score.argmax())
                self.leaders[cell] = problem.to_user(leader.mixture)
                height, size = problem.user_objective(leader.objective), problem.chart.size
                self.criteria[cell] = self.cost * size - 2 * float(height)
        for cell, ending in self._sweep(self._close, advance):
            self.fits[cell] = concluded(self.problems[cell], ending)
        return self.fits
