"""Search a grid of models and sizes, starting each cell from the fits of its neighbours."""

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import TypeVar

import numpy as np

from .._engine import workers
from .._engine.blas import single_threaded_blas
from .._errors import FitError
from .._fitting.adaptive.explorer import Explorer
from .._fitting.adaptive.finish import Goal
from .._fitting.adaptive.race import Standings
from .._fitting.batch import Setup, pick
from .._fitting.pipeline import Ending, Problem, concluded, explored, explorer_for
from .._fitting.result import Fit
from .._fitting.training import flat
from .._progress import Advance
from ..core._types import Params

Cell = tuple[str, int]
Result = TypeVar("Result")
FRESH_STARTS, MOST_SPLITS, MOST_BORROWED = 4, 3, 3
# So many cells get the whole default search, if their criterion is within this of the best.
MOST_CONTENDERS, CONTENDING = 6, 20.0


def _freedom(code: str) -> list[int]:
    return ["IEV".index(letter) for letter in code]


def nested_in(cell: Cell, cells: Mapping[Cell, object], across_sizes: bool) -> list[Cell]:
    """The other cells whose models are special cases of this one's."""
    return [
        (code, g)
        for code, g in cells
        if (code, g) != cell
        and (g == cell[1] or (across_sizes and g < cell[1]))
        and all(a <= b for a, b in zip(_freedom(code), _freedom(cell[0]), strict=True))
    ]


def _split(params: Params, i: int, apart: float) -> Params:
    """Component i as two, each `apart` SDs from its mean along its longest axis."""
    shares, means, covariances = pick(params, np.r_[: len(params.means), i])
    values, vectors = np.linalg.eigh(covariances[i])
    shift = np.resize(apart * np.sqrt(values[-1]) * vectors[:, -1], means.shape[1])
    means[i], means[-1], shares[[i, -1]] = means[i] - shift, means[i] + shift, shares[i] / 2
    return Params(shares, means, covariances)


def _grown(params: Params, g: int, apart: float) -> Iterator[Params]:
    """Starts with g components. They differ in which is split first: the bulkiest, the next..."""

    def bulkiest(params: Params) -> np.ndarray:
        return np.argsort(-params.proportions * np.sqrt(np.trace(params.covariances, 0, 1, 2)))

    for first in bulkiest(params)[: MOST_SPLITS if len(params.means) < g else 1]:
        start = params
        while len(start.means) < g:
            start = _split(start, first if start is params else bulkiest(start)[0], apart)
        yield start


def _shrunk(params: Params) -> Iterator[Params]:
    """Starts without one of the two smallest components."""
    for i in np.argsort(params.proportions)[:2]:
        rest = pick(params, np.delete(np.arange(len(params.means)), i))
        yield rest._replace(proportions=rest.proportions / rest.proportions.sum())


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
        self.standings: dict[Cell, Standings] = {}
        self.leaders: dict[Cell, Params] = {}  # in the user's units
        self.criteria: dict[Cell, float] = {}  # rough, from the first sweep
        self.fits: dict[Cell, Fit | FitError] = {}
        self._openings: dict[tuple[int, bool, bool], list[Params]] = {}

    def _sweep(
        self, job: Callable[[Cell], Result], advance: Advance
    ) -> Iterator[tuple[Cell, Result]]:
        def depth(cell: Cell) -> int:
            return cell[1] + sum(_freedom(cell[0]))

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

    def _working(self, cell: Cell, params: Params) -> Params:
        return self.problems[cell].scaling.to_working(flat(params))

    def _best_of(self, cells: list[Cell]) -> list[Cell]:
        return sorted(cells, key=self.criteria.__getitem__)[:MOST_BORROWED]

    def _open(self, cell: Cell) -> Standings:
        (code, g), explorer = cell, self._explorer(cell)
        family = self.problems[cell].options.family
        kind = g, family.diagonal, family.unit_free
        if kind not in self._openings:  # the same, whichever model makes them
            count = FRESH_STARTS if g > 1 else 1
            self._openings[kind] = [explorer.partitions.start(g, i) for i in range(count)]
        starts = list(self._openings[kind])
        if g > 1:
            simpler = self._best_of(nested_in(cell, self.leaders, across_sizes=False))
            starts += [self._working(cell, self.leaders[other]) for other in simpler[:2]]
            if (code, g - 1) in self.leaders:
                starts += _grown(self._working(cell, self.leaders[code, g - 1]), g, 0.8)
        explorer.round(0, given=starts)
        return explorer.race.standings

    def _contends(self, cell: Cell) -> bool:
        ranking = sorted(self.criteria.values())
        bar = min(ranking[:MOST_CONTENDERS][-1], ranking[0] + CONTENDING) if ranking else np.inf
        return self.criteria.get(cell, -np.inf) <= bar

    def _goal(self, cell: Cell) -> Goal | None:
        """The highest sound fit of a model nested in the cell's."""
        fits = (self.fits[other] for other in nested_in(cell, self.fits, self.across_sizes))
        sound = [fit for fit in fits if isinstance(fit, Fit) and not fit._doubtful]
        if not sound:
            return None
        highest, problem = max(sound, key=lambda fit: fit.objective), self.problems[cell]
        height = problem.scaling.working_objective(highest.objective, problem.counted)
        near = self._working(cell, highest.params)
        starts = (start for apart in (0.5, 0.03) for start in _grown(near, cell[1], apart))
        return Goal(float(height), near, starts)

    def _close(self, cell: Cell) -> Ending:
        (code, g), explorer, settled = cell, self._explorer(cell), True
        explorer.resume(self.standings[cell], FRESH_STARTS)
        if g > 1:
            peers = self._best_of(
                [other for other in self.leaders if other[1] == g and other != cell]
            )
            starts = [self._working(cell, self.leaders[other]) for other in peers]
            if (code, g + 1) in self.leaders:
                starts += _shrunk(self._working(cell, self.leaders[code, g + 1]))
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
        for cell, standings in self._sweep(self._open, advance):
            self.standings[cell], problem = standings, self.problems[cell]
            if np.isfinite(standings.score).any():
                leader = pick(standings.runs, standings.score.argmax())
                self.leaders[cell] = problem.scaling.to_user(leader.params)
                height = problem.scaling.user_objective(leader.objective, problem.counted)
                g, p = leader.params.means.shape
                size = g * (1 + p) + problem.options.family.count(g, p)
                self.criteria[cell] = self.cost * size - 2 * float(height)
        for cell, ending in self._sweep(self._close, advance):
            self.fits[cell] = concluded(self.problems[cell], ending)
        return self.fits
