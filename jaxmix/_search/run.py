"""Search problems, by the default search or from fixed starts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from .._arrays import concatenate, pick, stack
from .._core.posteriors import log_joints, log_totals
from .._engine.programs import Level
from .._engine.tiling import CPU_LANES, padded, require_memory
from .._input.problem import Problem, measure_units
from .._progress import Advance, no_progress
from .._records.mixture import Mixture, Status
from .._records.options import ADAPTIVE, EVIDENCE
from .adaptive.course import USUAL_STARTS
from .adaptive.search import search_pool
from .all_rows import on_all_rows, repaired_on_all_rows
from .batch import STEPS_A_RUN, Pool, Runs, Setup, with_masked_components
from .fixed_starts import search, search_from
from .judging import Search
from .maxima import Ending
from .proposals.proposer import WIDE
from .review.exchanges import ROWS_AN_AXIS
from .starts import WARD_ROWS, partition_starts

SUBSAMPLE_ROWS, FAR_FROM_GROUP = 10_000, 30
# A subsample has this many rows for each component's mean, and more for each axis of a full
# covariance.
# With few columns, the second number of rows for each column is enough.
ROWS_A_MEAN, ROWS_A_COLUMN = 100, 40
ROWS_A_PARAMETER, SUBSAMPLE_SUBJECTS = 2, 1000
# A search counts as so many runs. If their steps together take under so many seconds, the program
# is compiled with little optimisation.
RUNS_A_SEARCH, BRIEF_STEP = 30, 1.5e-3


def search_rows(problem: Problem) -> int:
    """How many rows the search sees: all, unless a subsample would save half the work."""
    n, p = problem.counted.n_rows, problem.layout.p
    needed = min(
        ROWS_A_COLUMN * p, ROWS_A_MEAN + (0 if problem.family.diagonal else ROWS_AN_AXIS * p)
    )
    wanted = max(SUBSAMPLE_ROWS, needed * problem.options.n_components)
    if problem.layout.panel:  # of which a subsample must hold enough subjects too
        wanted = max(wanted, round(SUBSAMPLE_SUBJECTS * n / len(problem.counted.grouping.first)))
    return wanted if problem.start is None and n > 2 * wanted else n


def n_starts(problem: Problem) -> int:
    """The number of starts. By default it is 200 while they are cheap, and falls to 12 with their
    cost.
    """
    options, layout, rows = problem.options, problem.layout, search_rows(problem)
    if options.init == "ward" and rows > WARD_ROWS:  # random only through its subsample
        return options.starts or 1
    if problem.start is not None or options.init == "ward" or options.n_components == 1:
        return 1
    products = layout.p**2 / 2 if layout.correlated else 0
    cost = rows * options.n_components * (problem.family.width + products + 10)
    return options.starts or int(
        np.clip(1e8 // cost, 12, USUAL_STARTS if options.init == ADAPTIVE else 200)
    )


def foreseen_seconds(problem: Problem) -> float:
    """A slow core's time for the search, and for one more run on all the rows."""
    setup, runs = Setup(problem.options, problem.layout), n_starts(problem) * problem.options.effort
    searched, finished = map(setup.seconds_per_step, (search_rows(problem), problem.counted.n_rows))
    return STEPS_A_RUN * (runs * searched + finished)


def require_room_to_search(problem: Problem) -> None:
    g, count = problem.options.n_components, n_starts(problem)
    what = f"{count:,} starts with {g} components and {problem.layout.p:,} columns"
    needed = 8.0 * g * problem.family.cost.stored * (12 * count + 40)
    require_memory(needed, what, "Use fewer starts, components or columns.")


def _subsample(problem: Problem, size: int) -> np.ndarray:
    counted = problem.counted
    generator = np.random.default_rng(problem.options.seed)
    if problem.layout.panel:  # whole subjects, but none that would crowd out the others
        lengths = np.bincount(counted.grouping.number)
        order = generator.permutation(np.flatnonzero(lengths <= size // 10))
        return np.flatnonzero(
            np.isin(counted.grouping.number, order[lengths[order].cumsum() <= size])
        )
    rows = generator.choice(counted.n_rows, size, replace=False)
    if counted.labels is not None:  # a rare class must not be lost
        for label in range(len(counted.classes)):
            rows = np.union1d(rows, np.flatnonzero(counted.labels == label)[:50])
    return np.sort(rows)


def _searched_rows(problem: Problem, size: int) -> Pool:
    counted = problem.counted
    if size == counted.n_rows and (counted.shard is None or problem.start is not None):
        return Pool.of(problem)
    return Pool.of(problem, problem.take(_subsample(problem, size)))


def _partition(problem: Problem) -> np.ndarray:
    """The given partition. If outliers are expected, -1 marks rows that would swamp their group."""
    partition = np.array(problem.start)
    for group in np.unique(partition) if problem.options.expects_outliers else ():
        rows = np.flatnonzero(partition == group)
        cells = np.ma.masked_invalid(
            problem.counted.values[np.ix_(rows, np.flatnonzero(problem.layout.continuous))]
        )
        offsets = abs(cells - np.ma.median(cells, 0))
        typical = np.ma.median(offsets, 0)
        far = ((offsets > FAR_FROM_GROUP * typical) & (typical > 0)).filled(False).any(1)
        partition[rows[far]] = -1 if far.mean() < 0.25 else group
    return partition


def _given_starts(setup: Setup, pool: Pool, problems: Sequence[Problem]) -> Mixture:
    starts = [problem.start for problem in problems]
    if isinstance(starts[0], Mixture):
        return cast(Mixture, stack(starts))
    partitions = np.stack([padded(_partition(problem), -1) for problem in problems])
    found = partition_starts(setup, pool, np.arange(len(starts)), partitions)
    if not setup.options.noise:
        return found
    # A partition with no rows of noise says nothing of the noise's share.
    clusters, named = found.proportions[:, :-1], (partitions == setup.options.n_components).any(1)
    clusters = clusters / np.where(named, 1, clusters.sum(1))[:, None]
    return found._replace(proportions=setup.family.membership.start(clusters)[0])


def unmoved(problem: Problem) -> Ending:
    """Present the given parameters as the end of a search that took no step."""
    start, counted = cast(Mixture, problem.start), problem.counted
    joints = log_joints(problem.family, problem.to_user(start), counted.values)
    objective = problem.working_objective(log_totals(joints, len(counted)) @ counted.row_weights)
    figures = map(np.array, (objective, 0, Status.ITERATION_LIMIT))
    run = Runs.of(start, start.proportions, *figures)
    return Ending(stack([Search(run, np.array(False), np.array(0))]))


def pooled(problems: Sequence[Problem], pools: Sequence[Pool], setup: Setup) -> Pool:
    """Join the problems' pools, and note their numbers of components and their
    covariance models.
    """
    sizes = np.array([problem.options.n_components for problem in problems])
    codes = tuple(problem.options.covariance for problem in problems)
    return Pool.joined(pools)._replace(sizes=sizes, codes=codes if setup.shared else ())


def _finished(setup: Setup, problem: Problem, ending: Ending, weight: float) -> Ending:
    """Take the result of a search on a subsample to all the rows."""
    setup, pool = replace(setup, options=problem.options), Pool.of(problem)
    if problem.options.init != ADAPTIVE:
        return on_all_rows(setup, pool, ending, weight)
    runs = ending.found.runs
    centred = (
        runs.succeeded.any()
        and setup.family.degeneracy.imprecise(pick(runs.mixture, runs.succeeded)).any()
    )
    setup = replace(setup, bounded=problem.options.floored, centred=bool(centred), searches=0)
    return repaired_on_all_rows(setup, pool, ending, weight)


def _wants_diagonal_start(setup: Setup, pool: Pool) -> bool:
    """Whether to start full covariances from a diagonal fit, which costs far less.

    With few rows for each parameter, a full covariance fits whichever rows it begins with, and EM
    then moves none of them.
    """
    family, layout = setup.family, setup.layout
    rich = len(layout.correlated) >= WIDE and not (
        family.diagonal or layout.predictors or layout.panel or setup.options.constrained
    )
    g = setup.options.n_components
    return (
        rich
        and g > 1
        and setup.is_large(pool)
        and pool.rows < ROWS_A_PARAMETER * g * family.cost.stored
    )


def _diagonal_start(problem: Problem) -> Mixture:
    """A start from a brief search with diagonal covariances, on the rows that the
    search will see.
    """
    options = replace(problem.options, covariance="VVI", spurious=EVIDENCE)
    simple = Problem(problem.sample, options, problem.measures)
    measure_units([simple])
    pool = _searched_rows(simple, search_rows(problem))
    (ending,) = search_pool(Setup(options, problem.layout, subsampled=True), pool, brief=True)
    best = simple.to_user(pick(ending.found.runs.mixture, ending.found.best))
    return problem.to_working(problem.family.from_moments(simple.family.moments(best)))


def _setup_alone(problem: Problem, pool: Pool) -> Setup:
    setup, options = Setup(problem.options, problem.layout), problem.options
    runs = RUNS_A_SEARCH * options.effort if options.init == ADAPTIVE else n_starts(problem)
    # A few runs have their whole tile to pay for, and without acceleration any may be long.
    step = max(runs, CPU_LANES) * setup.seconds_per_step(pool.rows)
    brief = runs <= RUNS_A_SEARCH and step < BRIEF_STEP and options.accelerate
    return replace(setup, level=Level.BRIEF) if brief else setup


def search_problems(
    problems: Sequence[Problem],
    advance: Advance = no_progress,
    *,
    stacked: bool = False,
    setup: Setup | None = None,
    brief: bool = False,
    persists: bool = False,
) -> list[Ending]:
    """Search problems of one shape as one batch.

    Only the default search can be `brief`. It also goes on where it is unsure, if it `persists`.
    Unless they are `stacked` there is one problem, and its starts share its rows.
    """
    first, pools = problems[0], [_searched_rows(each, search_rows(each)) for each in problems]
    setup = setup or _setup_alone(first, pools[0])
    pool = pooled(problems, pools, setup) if stacked else pools[0]
    adaptive, whole = first.options.init == ADAPTIVE, search_rows(first) == first.counted.n_rows
    lone = first.start is not None and setup.level == Level.BRIEF
    own = setup.padded(pool) if (adaptive or lone) and not stacked else setup
    if adaptive:
        own = replace(own, subsampled=not whole, persists=persists)
        leads = None
        if _wants_diagonal_start(own, pool):
            starts = (stack([_diagonal_start(problem)]) for problem in problems)
            reals = map(own.real_slots, pool.sizes_in(own))
            leads = concatenate(list(map(with_masked_components, starts, reals)))
        endings = search_pool(own, pool, advance, brief, leads)
    else:
        found = (
            search(own, pool, n_starts(first), advance)
            if first.start is None
            else search_from(own, pool, _given_starts(own, pool, problems), advance)
        )
        endings = [Ending(pick(found, i)) for i in range(len(problems))]
    if whole:
        return endings
    return [_finished(setup, *each) for each in zip(problems, endings, pool.totals, strict=True)]
