"""Search problems, by the default search or from fixed starts."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._arrays import pick, stack
from .._core.posteriors import log_joints, log_totals
from .._engine.blas import single_threaded_blas
from .._engine.tiling import padded, require_memory
from .._input.problem import Problem
from .._progress import Advance, no_progress
from .._records.mixture import Mixture, Part, Status
from .._records.options import ADAPTIVE
from .adaptive.all_rows import on_all_rows
from .adaptive.explorer import USUAL_STARTS, Explorer
from .adaptive.finish import Goal, finish
from .batch import Pool, Runs, Setup
from .finalists import finish_on_all_rows
from .fixed_starts import Search, search, search_from
from .maxima import Ending
from .proposals.crowding import without_far_rows
from .starts import WARD_ROWS, partition_starts

SUBSAMPLE_ROWS = 10_000


def search_rows(problem: Problem) -> int:
    """How many rows the search sees: all, unless a subsample would save half the work."""
    n, p = problem.counted.n_rows, problem.layout.p
    needed = 40 * (min(p, 10) if problem.family.diagonal else p)  # by each component
    wanted = max(SUBSAMPLE_ROWS, needed * problem.options.n_components)
    return wanted if problem.start is None and n > 2 * wanted else n


def n_starts(problem: Problem) -> int:
    """By default 200 while they are cheap, falling to 12 as the cost of a step grows."""
    options, layout, rows = problem.options, problem.layout, search_rows(problem)
    if options.init == "ward" and rows > WARD_ROWS:  # random only through its subsample
        return options.starts or 1
    if problem.start is not None or options.init == "ward" or options.n_components == 1:
        return 1
    products = layout.p**2 / 2 if problem.family.unbounded else 0
    cost = rows * options.n_components * (problem.family.width + products + 10)
    return options.starts or int(
        np.clip(1e8 // cost, 12, USUAL_STARTS if options.init == ADAPTIVE else 200)
    )


def require_room_to_search(problem: Problem) -> None:
    g, count = problem.options.n_components, n_starts(problem)
    what = f"{count:,} starts with {g} components and {problem.layout.p:,} columns"
    needed = 8.0 * g * problem.family.cost.stored * (12 * count + 40)
    require_memory(needed, what, "Use fewer starts, components or columns.")


def _searched_rows(problem: Problem) -> Pool:
    counted, size = problem.counted, search_rows(problem)
    if size == counted.n_rows and (counted.shard is None or problem.start is not None):
        return Pool.of(problem)
    rows = np.random.default_rng(problem.options.seed).choice(counted.n_rows, size, replace=False)
    if counted.labels is not None:  # a rare class must not be lost
        for label in range(len(counted.classes)):
            rows = np.union1d(rows, np.flatnonzero(counted.labels == label)[:50])
    return Pool.of(problem, problem.take(np.sort(rows)))


def _partition(problem: Problem) -> np.ndarray:
    family, partition = problem.family, np.asarray(problem.start)
    if not family.robust:
        return partition
    return without_far_rows(problem.counted.values[:, np.flatnonzero(family.continuous)], partition)


def _given_starts(setup: Setup, pool: Pool, problems: Sequence[Problem]) -> Mixture:
    starts = [problem.start for problem in problems]
    if isinstance(starts[0], Mixture):
        return cast(Mixture, stack(starts))
    partitions = np.stack([padded(_partition(problem), -1) for problem in problems])
    shares, components = partition_starts(setup, pool, np.arange(len(starts)), partitions)
    if setup.options.noise:  # a partition with no rows of noise says nothing of its share
        clusters, named = shares[:, :-1], (partitions == setup.options.n_components).any(1)[:, None]
        shares = setup.family.opening(clusters / np.where(named, 1, clusters.sum(1, keepdims=True)))
    return Mixture(shares, components)


def unmoved(problem: Problem) -> Ending:
    """The given parameters as the end of a search that took no step."""
    start, counted = cast(Mixture, problem.start), problem.counted
    joints = log_joints(problem.family, problem.to_user(start), counted.values)
    objective = problem.working_objective(log_totals(joints, len(counted)) @ counted.row_weights)
    figures = map(np.array, (objective, 0, Status.ITERATION_LIMIT, 0 * start.proportions))
    run = Runs(start, start.proportions, *figures)
    return Ending(stack([Search(run, np.array(False), np.array(0))]))


def explorer_for(problem: Problem, setup: Setup | None = None) -> Explorer:
    """The default search, on a subsample if the rows are many."""
    return Explorer(setup or Setup(problem.options, problem.layout), _searched_rows(problem))


def explored(
    problem: Problem,
    explorer: Explorer,
    settled: bool,
    goal: Goal | None = None,
    catalogue: bool = True,
) -> Ending:
    """The end of the default search."""
    if len(explorer.rows) == problem.counted.n_rows:
        return Ending(*finish(explorer.race, goal, catalogue), settled)
    return Ending(*on_all_rows(explorer.race, Pool.of(problem), goal), settled)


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
    if first.options.init == ADAPTIVE:
        return [_search_adaptively(problem, advance) for problem in problems]
    setup, pools = setup or Setup(first.options, first.layout), list(map(_searched_rows, problems))
    pool = pools[0]
    if stacked:
        data, _, totals, grains, _ = stack(pools)
        pool = Pool(Part(), data, totals[:, 0], grains)
    if first.start is None:
        found = search(setup, pool, n_starts(first), advance)
    else:
        found = search_from(setup, pool, _given_starts(setup, pool, problems), advance)
    if search_rows(first) == first.counted.n_rows:
        return [Ending(pick(found, i)) for i in range(len(problems))]
    return [
        Ending(*finish_on_all_rows(setup, Pool.of(each), pick(found, i), weight))
        for i, (each, weight) in enumerate(zip(problems, pool.totals, strict=True))
    ]
