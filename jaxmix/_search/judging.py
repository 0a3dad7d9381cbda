"""Judge where fits ended: their evidence, which are spurious, and which reached one maximum."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from .._arrays import pick, row_chunks
from .._core.matrices import diagonal_of
from .._core.model.degeneracy import Candidates, Degeneracy
from .._core.model.family import Family
from .._engine.blocks import map_arrays
from .._families import judged_as
from .._records.layout import by_coordinate
from .._records.maxima import NEAR_TIE
from .._records.mixture import Flag, Mixture, Status
from .batch import MANY_PROBLEMS, Pool, Runs, Setup

# Runs that stopped at a loose tolerance may be at one maximum if their log-likelihoods are this
# close.
SAME_HEIGHT = 0.02
FEWEST_ROWS = 1e-3


class Search(NamedTuple):
    """Where every start ended. Its arrays begin with the axis of starts, or with (data sets,
    starts).
    """

    runs: Runs
    spurious: Annotated[np.ndarray, "sets starts"]
    redraws: Annotated[np.ndarray, "sets starts"]
    # Whether each run is degenerate in itself, whatever the others are. It is None if that was not
    # asked.
    doubted: Annotated[np.ndarray, "sets starts"] | None = None

    @property
    def best(self) -> np.ndarray:
        """The start that won on each data set, or -1 if none is sound and not spurious."""
        usable = self.runs.succeeded & ~self.spurious
        score = np.where(usable, self.runs.objective, -np.inf)
        # A converged start is preferred to one that merely ties with it.
        score = score - 1e-9 * (self.runs.status != Status.CONVERGED)
        return np.where(usable.any(-1), score.argmax(-1), -1)

    @property
    def height(self) -> float:
        """The objective of one data set's winner, or -inf."""
        return float(np.r_[self.runs.objective, -np.inf][self.best])

    def of(self, starts: np.ndarray, components: np.ndarray) -> "Search":
        some = pick(self, starts)
        return some._replace(runs=some.runs.of_components(components))


def height_slack(tol: float) -> float:
    """How far the objectives of one maximum may differ. A slow fit stops many times `tol` short of
    it.
    """
    return min(max(1e3 * tol, 1e-9), max(10 * tol, 1e-5))


def effective_totals(pool: Pool, source: np.ndarray) -> np.ndarray:
    assert pool.resolution is not None
    return (pool.totals / pool.resolution.unit)[source]


def candidates(pool: Pool, runs: Runs, source: np.ndarray, which: np.ndarray) -> Candidates:
    runs, source = pick(runs, which), source[which]
    # A replicate may have lost a component altogether.
    rows = np.maximum(runs.shares * effective_totals(pool, source)[:, None], FEWEST_ROWS)
    return Candidates(runs.mixture, rows, runs.excess, pool.resolution_of(source))


def _verdicts(
    judge: Callable[[Degeneracy, Candidates], np.ndarray],
    setup: Setup,
    pool: Pool,
    runs: Runs,
    source: np.ndarray,
    which: np.ndarray | bool = True,
    known: np.ndarray | float = np.nan,
    rough: bool = False,
) -> np.ndarray:
    """Apply `judge` to the successful runs among `which`, once for each distinct maximum.

    The other runs keep the verdict that is `known`, and a maximum that has one is not judged again.
    """
    asked, verdicts = np.flatnonzero(runs.succeeded & which), np.full(len(source), known)
    totals = effective_totals(pool, source[asked])
    heights = runs.objective[asked] * (totals / SAME_HEIGHT if rough else 1e7)
    sizes = np.sqrt(abs(runs.shares[asked]) * totals[:, None]).sum(1) / 0.05
    keys = source[asked] + 1j * (heights.round() + np.pi * sizes.round())
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    new = asked[first][np.isnan(verdicts[asked[first]])]
    models = np.array([*map(judged_as, pool.codes)])[source[new]] if pool.codes else 0 * new
    for model in set(models.tolist()):
        own, mine = setup.changed(covariance=model) if model else setup, new[models == model]
        verdicts[mine] = judge(own.family.degeneracy, candidates(pool, runs, source, mine))
    verdicts[asked] = verdicts[asked[first]][copies]
    return verdicts


def on_floor(
    setup: Setup,
    pool: Pool,
    runs: Runs,
    source: np.ndarray,
    which: np.ndarray | bool = True,
    beneath: bool = False,
) -> np.ndarray:
    given = setup, pool, runs, source, which
    return _verdicts(lambda own, fits: own.near_floor(fits, beneath), *given) > 0


def degenerate(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, which: np.ndarray | bool = True
) -> np.ndarray:
    """Flag the degenerate runs. This judges each alone, since there may be no other to rank it
    with.
    """
    return _verdicts(lambda own, fits: own.degenerate(fits), setup, pool, runs, source, which) > 0


def _discount(degeneracy: Degeneracy, raw: Flag, _: None, fits: Candidates) -> np.ndarray:
    return degeneracy.discount(fits, raw)


def with_discounts(
    setup: Setup,
    pool: Pool,
    runs: Runs,
    source: np.ndarray,
    which: np.ndarray | bool = True,
    rough: bool = False,
) -> Runs:
    """Work out the discounts of some runs. `rough` runs have stopped at the loose tolerance of a
    race.
    """

    def discounts(degeneracy: Degeneracy, fits: Candidates) -> np.ndarray:
        floats, places = 16 * setup.width * setup.family.cost.stored, np.arange(len(fits.rows))
        given = _discount, degeneracy, np.array(rough and not setup.centred), None, places, fits
        return map_arrays(*given, floats, setup.searches >= MANY_PROBLEMS and not pool.codes)

    known = 0.0 if setup.layout.discrete else runs.discount
    discount = _verdicts(discounts, setup, pool, runs, source, which, known, rough)
    return runs._replace(discount=discount)


def evidence_of(pool: Pool, runs: Runs, source: np.ndarray) -> np.ndarray:
    """The evidence in working units.

    It is -inf for a run that failed, or that has no discount yet.
    """
    heights = np.where(runs.succeeded, runs.objective * effective_totals(pool, source), -np.inf)
    return np.fmax(heights - runs.discount, -np.inf)


def spurious_runs(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, which: np.ndarray | bool = True
) -> np.ndarray:
    """Flag the spurious runs, by the caller's rule if there is one."""
    rule = setup.options.spurious
    if isinstance(rule, str):
        return degenerate(setup, pool, runs, source, which)
    flags, succeeded = np.zeros(len(source), bool), runs.succeeded & which
    if rule is not None and succeeded.any():
        counts = runs.shares[succeeded] * pool.totals[source[succeeded], None]
        flags[succeeded] = setup.family.degeneracy.vetoed(
            pick(runs.mixture, succeeded), counts, rule
        )
    return flags


def first_best(scores: np.ndarray, source: np.ndarray, count: int, slack: float = 0) -> np.ndarray:
    """For each of `count` data sets, its first run within `slack` of its best, or -1."""
    tops, best = np.full(count, -np.inf), np.full(count, -1)
    np.maximum.at(tops, source, scores)
    near = np.flatnonzero((scores >= tops[source] - slack) & (scores > -np.inf))[::-1]
    best[source[near]] = near
    return best


def passed_over(
    setup: Setup, runs: Runs, source: np.ndarray, evidence: np.ndarray, doubted: np.ndarray
) -> np.ndarray:
    """Flag runs so that the chosen one of each data set is the highest without a flag.

    The chosen run has the most evidence, or is a higher one that nearly ties and is not degenerate.
    """
    best_by = partial(first_best, source=source, count=source.max(initial=0) + 1)
    heights, most = np.where(runs.succeeded, runs.objective, 0), evidence[best_by(evidence)][source]
    tied = (evidence > -np.inf) & (evidence >= most - np.where(doubted, 0, NEAR_TIE))
    chosen = best_by(np.where(tied, heights, -np.inf))[source]
    gaps = heights - heights[chosen]
    alike = np.abs(gaps) <= height_slack(setup.options.tol)
    alike &= evidence >= evidence[chosen] - SAME_HEIGHT
    return runs.succeeded & ~alike & (doubted | (gaps > 0))


def judged(
    setup: Setup, pool: Pool, runs: Runs, source: np.ndarray, evidence: np.ndarray | None = None
) -> Search:
    """Flag the runs that are passed over. A run whose given `evidence` is -inf is not judged."""
    doubted = spurious_runs(setup, pool, runs, source, evidence is None or evidence > -np.inf)
    if not setup.options.ranked:
        return Search(runs, doubted, 0 * source, doubted)
    if evidence is None:
        runs = with_discounts(setup, pool, runs, source)
        evidence = evidence_of(pool, runs, source)
    return Search(runs, passed_over(setup, runs, source, evidence, doubted), 0 * source, doubted)


def maxima_of(
    family: Family, runs: Runs, groups: np.ndarray, which: np.ndarray, slack: np.ndarray | float
) -> np.ndarray:
    """For each marked run, the highest run of its group that ended at the same maximum.

    An unmarked run stands for itself. Symmetric data have distinct maxima of one height, so the
    means must agree too.
    """
    leaders, slack = np.arange(len(groups)), np.full(len(groups), slack)
    heights = runs.objective - 1e-9 * (runs.status != Status.CONVERGED)
    waiting = np.flatnonzero(which)
    waiting = waiting[np.lexsort((-heights[waiting], groups[waiting]))]
    while len(waiting) > 1:
        above, below, heads = waiting[:-1], waiting[1:], np.arange(len(waiting))
        apart = (groups[above] != groups[below]) | (heights[above] - heights[below] > slack[below])
        heads[1:] *= apart
        tops = waiting[np.maximum.accumulate(heads)]
        means = runs.mixture.means
        alike = (heights[tops] == heights[waiting]) & (means[tops] == means[waiting]).all((1, 2))
        alike |= tops == waiting
        close = np.flatnonzero(~alike & (heights[tops] - heights[waiting] <= slack[waiting]))
        for some in row_chunks(len(close), runs.shares.shape[1] * runs.mixture.means[0].size):
            pairs = (pick(runs.mixture, each[close[some]]) for each in (tops, waiting))
            alike[close[some]] = _have_like_means(family, *pairs)
        leaders[waiting[alike]], waiting = tops[alike], waiting[~alike]
    return leaders


def _have_like_means(family: Family, first: Mixture, second: Mixture) -> np.ndarray:
    """Whether, in each pair of fits, every component of one lies near a component of the other."""
    (shares, means, spreads), others = family.moments(first), family.moments(second).means
    sd = np.sqrt(by_coordinate(diagonal_of(spreads), family.width))
    alike = (np.abs(others[:, :, None] - means[:, None]) < 0.25 * sd[:, None]).all(-1)
    return ((alike.any(1) & alike.any(2)) | (shares == 0)).all(1)
