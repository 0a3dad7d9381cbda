"""The path that every public fitting function takes: input, then search, then result."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from itertools import chain, zip_longest
from typing import TypeVar

import jax

from .._engine import workers
from .._engine.blocks import split
from .._engine.devices import placed_by_work
from .._engine.distributed.processes import agree
from .._engine.tiling import padded_rows
from .._errors import FitError
from .._input.posing import pose
from .._input.problem import Problem, measure_units
from .._progress import Advance, Progress, tracking
from .._records.measures import Measures
from .._records.options import ADAPTIVE, Options
from .._records.sample import Sample
from .._result.model import Training
from .._search.maxima import Catalogue, Ending
from .._search.run import (
    foreseen_seconds,
    n_starts,
    require_room_to_search,
    search_problems,
    search_rows,
)
from .fitted import Fit

Key = TypeVar("Key")
FITS_AT_A_TIME, FITS_IN_A_ROUND, VALUES_AT_A_TIME = 4096, 10, 1 << 22


def posed(
    sample: Sample, options: Options, init: object = None, measures: Measures | None = None
) -> Problem:
    problem = pose(sample, options, init, measures)
    require_room_to_search(problem)
    return problem


def concluded(problem: Problem, ending: Ending) -> Fit | FitError:
    findings = Catalogue(problem, ending).findings()
    if isinstance(findings, FitError):
        return findings
    roles = problem.sample.roles
    return Fit(Training(problem.options, problem.layout, findings, problem, roles=roles))


def placed_for(problems: Iterable[Problem]) -> AbstractContextManager[None]:
    """A context in which these problems' searches go to a GPU, if together they repay it."""
    return placed_by_work(sum(map(foreseen_seconds, problems)))


def batch_key(problem: Problem) -> Hashable:
    """Problems of one family and the same options can share a batch if they have one key."""
    rows = padded_rows(search_rows(problem)), search_rows(problem) < len(problem.counted)
    return rows, type(problem.start).__name__, problem.sample.labels is None


def in_batches(
    groups: Iterable[Mapping[Key, Problem]],
    job: Callable[[list[Key]], list[Ending]],
    advance: Advance,
) -> dict[Key, Ending]:
    """Cut groups of like problems into batches, enough to busy every worker, and run them."""
    by_group, groups = [], list(groups)
    # Where the groups alone can busy the workers, they stay whole.
    least = max(1, sum(map(len, groups)) // (3 * workers.width()))
    for group in groups:
        keys, first = list(group), next(iter(group.values()))
        starts = (
            FITS_IN_A_ROUND * first.options.effort**0.5
            if first.options.init == ADAPTIVE
            else n_starts(first)
        )
        size = min(int(FITS_AT_A_TIME // starts), VALUES_AT_A_TIME // first.counted.values.size)
        blocks = split(len(keys), max(1, size), least)
        by_group.append([keys[block.start : block.stop] for block in blocks])
    # The groups take turns, or every worker would wait for the first group's program.
    batches = [batch for turn in zip_longest(*by_group) for batch in turn if batch]
    if len(batches) == 1 == jax.process_count():  # so that it can share out its own work
        solved = [job(batches[0])]
        advance(len(batches[0]))
    else:
        solved = workers.spread(job, batches, lambda batch: advance(len(batch)))
    return dict(zip(chain(*batches), chain(*solved), strict=True))


def fit_problem(problem: Problem, progress: Progress, persists: bool = True) -> Fit:
    """Search one problem. A fit that is compared with replicates must not persist where they do
    not.
    """
    agree("fit", problem.identity)
    measure_units([problem])
    starts = round(n_starts(problem) * problem.options.effort)
    with placed_for([problem]), tracking(progress, starts, "starts") as advance:
        result = concluded(problem, *search_problems([problem], advance, persists=persists))
    if isinstance(result, FitError):
        raise result
    return result
