"""From checked samples to fits: the path that every public fitting function takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.blas import single_threaded_blas
from .._engine.tiling import require_memory
from .._errors import FitError, InputError
from .._progress import Advance, no_progress
from ..core._types import Data, Params, Status
from .adaptive.all_rows import on_all_rows
from .adaptive.explorer import USUAL_STARTS, Explorer
from .adaptive.finish import Goal, finish
from .batch import Pool, Runs, Setup, pick
from .checks import require_fittable
from .density import log_joints, log_totals
from .finalists import finish_on_all_rows
from .grain import Grain, in_working_units, measure_grain
from .labels import encode_labels
from .new_rows import checked_params
from .options import ADAPTIVE, GIVEN, Options
from .result import Fit
from .sample import Sample
from .scaling import Scaling, Spread, measure, padded, working_data
from .search import Search, default_starts, search, search_from, stack
from .starts import WARD_ROWS, partition_starts
from .training import Training, flat

SUBSAMPLE_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Problem:
    """One sample, known to be fit for its options."""

    sample: Sample
    counted: Sample
    options: Options
    scaling: Scaling
    start: Params | np.ndarray | None  # in working units, or a partition of the counted rows
    grain: Grain | None  # in working units; None if only the plain likelihood is wanted

    @property
    def identity(self) -> tuple[object, ...]:
        """All that decides the fit."""
        return self.sample.identity, self.options, self.start

    @property
    def adaptive(self) -> bool:
        return self.options.init == ADAPTIVE

    @property
    def search_rows(self) -> int:
        """How many rows the search sees: all, unless a subsample would save half the work."""
        layout, g = self.sample.layout, self.options.n_components
        wanted = max(SUBSAMPLE_ROWS, 40 * g * layout.p)
        return (
            wanted if self.start is None and len(self.counted) > 2 * wanted else len(self.counted)
        )

    @property
    def n_starts(self) -> int:
        options = self.options
        if self.start is not None:
            return 1
        if options.init == "ward":  # random only through its subsample
            return (options.starts or 1) if self.search_rows > WARD_ROWS else 1
        if options.n_components == 1:
            return 1
        usual = default_starts(Setup(options, self.sample.layout), self.search_rows)
        return min(usual, USUAL_STARTS) if self.adaptive else options.starts or usual


def _checked_partition(init: Any, sample: Sample, g: int) -> np.ndarray:
    partition = encode_labels(init, len(sample), "init", g, sample.classes)[0]
    if sample.labels is not None:
        partition = np.where(sample.labels >= 0, sample.labels, partition)
    partition = partition[sample.row_weights > 0]
    if (partition < 0).any():
        raise InputError("init leaves some rows without a group. For those, use known_labels.")
    groups = np.count_nonzero(np.bincount(partition))
    if groups < g:
        raise InputError(f"init has {groups} groups for {g} components. Give each some rows.")
    return partition


def pose(
    sample: Sample,
    options: Options,
    init: Any = None,
    spread: Spread | None = None,
    grain: Grain | None = None,
) -> Problem:
    """Check a sample against the options, and put a given start in working units."""
    counted, g = sample.counted, options.n_components
    spread = spread or measure(counted)
    require_fittable(counted, spread, options)
    scaling = Scaling.of(spread, options)
    if options.ranked or options.init == ADAPTIVE:
        grain = in_working_units(
            grain or measure_grain(counted, spread), scaling.scale, options.ridge
        )
    start: Params | np.ndarray | None = None
    if sample.all_classified:
        start, options = counted.labels, replace(options, init=GIVEN, spurious=None)
    elif isinstance(init, Params):
        params = checked_params(init, "init", g, sample.layout.row_shape)
        equal = options.proportions == "equal"
        shares = np.full(g, 1 / g) if equal else params.proportions / params.proportions.sum()
        start = scaling.to_working(flat(params._replace(proportions=shares)))
    elif options.init == GIVEN:
        start = _checked_partition(init, sample, g)
    problem = Problem(sample, counted, options, scaling, start, grain)
    d, p = sample.values.shape[1], sample.layout.p
    what = f"{problem.n_starts:,} starts with {g} components and {p:,} columns"
    needed = 8.0 * g * (d + p * p) * (12 * problem.n_starts + 40)
    require_memory(needed, what, "Use fewer starts, components or columns.")
    return problem


def _subsample(problem: Problem) -> Sample:
    counted, generator = problem.counted, np.random.default_rng(problem.options.seed)
    rows = generator.choice(len(counted), problem.search_rows, replace=False)
    if counted.labels is not None:  # a rare class must not be lost
        for label in range(len(counted.classes)):
            rows = np.union1d(rows, np.flatnonzero(counted.labels == label)[:50])
    return counted.take(np.sort(rows))


def _pool(problems: Sequence[Problem], samples: Sequence[Sample], stacked: bool) -> Pool:
    pairs = zip(problems, samples, strict=True)
    datasets = [working_data(sample, problem.scaling, problem.options) for problem, sample in pairs]
    totals = np.array([sample.total for sample in samples])
    if stacked:
        return Pool(Data(), stack(datasets), totals, stack([problem.grain for problem in problems]))
    return Pool(datasets[0], Data(), totals, problems[0].grain)


def _given_starts(setup: Setup, pool: Pool, problems: Sequence[Problem]) -> Params:
    starts = [problem.start for problem in problems]
    if isinstance(starts[0], Params):
        return stack(starts)
    partitions = np.stack([padded(np.asarray(start), -1) for start in starts])
    return partition_starts(setup, pool, np.arange(len(starts)), partitions)


def _failure(training: Training) -> FitError:
    found, options = training.found, training.options
    counts = {
        "collapsed on too few distinct rows": (found.runs.status == Status.COLLAPSED).sum(),
        "emptied a component": (found.runs.status == Status.EMPTY).sum(),
        "ended at a spurious maximum": found.spurious.sum(),
    }
    fates = ", ".join(f"{count} {fate}" for fate, count in counts.items() if count)
    cures = ["fewer components", "another start" if options.init == GIVEN else "more starts"]
    if options.init == ADAPTIVE:
        cures.pop()
    elif not options.ranked:
        cures.insert(0, "the default for spurious, which bounds the variances")
    if not options.family.common:
        cures.append("a simpler covariance model such as 'tied'")
    cures.append("a stronger prior" if options.prior else "a prior on the covariances (prior=True)")
    if found.spurious.any():
        cures.append("spurious=None to accept a spurious maximum")
    covariance = training.scaling.covariance
    unit = np.sqrt(np.diag(covariance)) + np.finfo(float).tiny
    if np.linalg.eigvalsh(covariance / unit / unit[:, None])[0] < 1e-9:
        cures.insert(0, "leaving out one of the nearly collinear columns")
    return FitError(
        f"No start gave a usable fit: {fates}. Try {', '.join(cures[:-1])}, or {cures[-1]}."
    )


class Ending(NamedTuple):
    """How one problem's search ended. It holds only arrays, so that processes can exchange it."""

    found: Search
    set_aside: int = 0
    settled: bool = True


def concluded(problem: Problem, ending: Ending) -> Fit | FitError:
    found, set_aside, settled = ending
    parts = problem.sample, problem.options, problem.scaling
    training, best = Training(*parts, found, set_aside, problem.grain, settled), int(found.best)
    if (
        best < 0
        and (problem.options.init == GIVEN or problem.options.ranked)
        and found.runs.sound[0]
    ):
        best = 0  # the only start; it comes with a warning
    return _failure(training) if best < 0 else Fit._at_start(training, best)


def fit_at_start(problem: Problem) -> Fit:
    """The given parameters as a fit that has taken no step."""
    start, counted, scaling = problem.start, problem.counted, problem.scaling
    assert isinstance(start, Params)
    heights = log_totals(log_joints(scaling.to_user(start), counted.values), len(counted))
    objective = scaling.working_objective(heights @ counted.row_weights, counted)
    run = Runs(start, start.proportions, objective, np.array(0), np.array(Status.ITERATION_LIMIT))
    fit = concluded(problem, Ending(stack([Search(run, np.array(False), np.array(0))])))
    assert isinstance(fit, Fit)
    return fit


def explorer_for(problem: Problem, setup: Setup | None = None) -> Explorer:
    """The default search, on a subsample if the rows are many."""
    partial = problem.search_rows < len(problem.counted)
    pool = _pool([problem], [_subsample(problem) if partial else problem.counted], False)
    return Explorer(setup or Setup(problem.options, problem.sample.layout), pool)


def explored(
    problem: Problem,
    explorer: Explorer,
    settled: bool,
    goal: Goal | None = None,
    catalogue: bool = True,
) -> Ending:
    """The end of the default search."""
    if len(explorer.rows) == len(problem.counted):
        return Ending(*finish(explorer.race, goal, catalogue), settled)
    return Ending(
        *on_all_rows(explorer.race, _pool([problem], [problem.counted], False), goal), settled
    )


@single_threaded_blas()
def _search_adaptively(problem: Problem, advance: Advance) -> Ending:
    explorer = explorer_for(problem)
    return explored(problem, explorer, explorer.explore(advance))


def search_problems(
    problems: Sequence[Problem],
    advance: Advance = no_progress,
    *,
    stacked: bool = False,
    setup: Setup | None = None,
) -> list[Ending]:
    """Search problems of one shape and with the same options. Fixed starts run as one batch.

    Unless `stacked`, there is one problem, and its starts share its rows.
    """
    first = problems[0]
    if first.adaptive:
        return [_search_adaptively(problem, advance) for problem in problems]
    setup = setup or Setup(first.options, first.sample.layout)
    partial = first.search_rows < len(first.counted)
    samples = [_subsample(problem) if partial else problem.counted for problem in problems]
    pool = _pool(problems, samples, stacked)
    if first.start is None:
        found = search(setup, pool, first.n_starts, advance)
    else:
        found = search_from(setup, pool, _given_starts(setup, pool, problems), advance)
    if not partial:
        return [Ending(pick(found, i)) for i in range(len(problems))]
    return [
        Ending(
            *finish_on_all_rows(setup, _pool([each], [each.counted], False), pick(found, i), weight)
        )
        for i, (each, weight) in enumerate(zip(problems, pool.totals, strict=True))
    ]
