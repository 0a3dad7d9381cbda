"""Refit resamples through the engine, and match their components back to the fit's."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import PyTree, Tensor, concatenate, overwritten, pick, stack
from ..._core.matching import best_matching
from ..._core.model.family import Family, relabelled
from ..._core.numerics import argmax_over_components, einsum, indicators, softmax_over_components
from ..._core.posteriors import log_joint
from ..._core.rows import sum_over_rows
from ..._engine import workers
from ..._engine.blocks import map_batch, split
from ..._engine.devices import placed_by_work
from ..._engine.tiling import Tiling, require_memory
from ..._families import density_of
from ..._fitting.fitted import Fit
from ..._fitting.refits import setup_near
from ..._progress import Progress, tracking
from ..._records.mixture import Data, Kernel, Mixture, Part, Status
from ..._records.options import ADAPTIVE
from ..._result.estimate import model_of, training_of
from ..._result.imputation import owned_by_columns
from ..._result.model import Training
from ..._search.adaptive.search import search_pool
from ..._search.batch import STEPS_A_RUN, Pool, Runs, Setup
from ..._search.converge import converge
from ..._search.fixed_starts import SCHEDULES, deterministic, search
from ..._search.judging import judged, spurious_runs
from ..allocation.rates import ratios
from ..common import agree_on
from .resamples import Resampler, resampler, with_copies_merged

Result = TypeVar("Result")
FITS_AT_A_TIME, FITS_IN_A_SEARCH = 8192, 32
# Towards what repays compiling the proposals, so many resamples count as one search of a data set.
RESAMPLES_A_SEARCH = 50
# Figures of each of a block of resamples, from its refit in working units.
Measure = Callable[[Pool, Mixture, Tiling], Result]


class Tally(NamedTuple, Generic[Tensor]):
    """Sums over the rows that a replicate has to allocate."""

    certainty: Annotated[Tensor, "g"]  # the largest posteriors, by allocated component
    mass: Annotated[Tensor, "g"]  # all posteriors
    allocated: Annotated[Tensor, "g g"]  # rows by origin and allocated component
    overlap: Annotated[Tensor, "g g"]  # posteriors by origin and component


class Replicates(NamedTuple):
    """Refits in the fit's component order, failed ones included."""

    mixture: Mixture  # in the user's units
    status: np.ndarray
    shares: Annotated[np.ndarray, "fits g"]  # see `Runs`
    excess: Annotated[np.ndarray, "fits g"]
    relabelled: np.ndarray
    estimated: Annotated[np.ndarray, "fits g+1"]  # T_i, then T
    true: Annotated[np.ndarray, "fits g+1"]  # P_i, then P
    observed: Annotated[np.ndarray, "fits g+1"]  # whether the replicate had any row of that origin
    measured: PyTree = None
    moved: np.ndarray | None = None  # whether other starts found other clusters

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def failures(self) -> dict[str, int]:
        kinds, counts = np.unique(self.status[~self.converged], return_counts=True)
        return {Status(kind).label: int(n) for kind, n in zip(kinds, counts, strict=True)}


def are_spurious(fit: Fit, refits: Replicates) -> np.ndarray:
    """Each judged alone, as a maximum of a sample like the fit's."""
    problem, each = training_of(fit).problem, np.arange(len(refits.status))
    figures = refits.shares, 0 * each, 0 * each, refits.status, refits.excess
    runs, pool = (
        Runs.of(problem.to_working(refits.mixture), *figures),
        Pool.for_judging(problem, len(each)),
    )
    return spurious_runs(Setup(problem.options, problem.layout), pool, runs, each)


def _tally(
    static: tuple[Family, Kernel, bool],
    shared: Part,
    own: tuple[tuple[Part, Array | None], Mixture],
) -> Tally:
    (family, kernel, all_classified), ((mine, origins), mixture) = static, own
    g = len(mixture.proportions)

    def summarise(chunk: Data, first: Array | int) -> Tally:
        joint = log_joint(family, mixture, chunk.values)
        posterior, winners = softmax_over_components(joint)[0], argmax_over_components(joint)[0]
        counted = 1 if chunk.labels is None or all_classified else chunk.labels < 0
        if family.subjects and not family.layout.is_chain:
            counted = counted * family.subjects.grouping(chunk.values).starts
        if origins is None:
            by_origin = winners * chunk.weights
        else:
            by_origin = lax.dynamic_slice_in_dim(origins, first, len(chunk.weights), -1)
            if by_origin.ndim == 1:
                by_origin = indicators(by_origin, g, joint.dtype) * chunk.weights
        shares = jnp.concatenate([winners * posterior, winners, posterior])
        sums = einsum("on,kn->ok", by_origin * counted, shares)
        return Tally(
            sums[:, :g].sum(0), sums[:, 2 * g :].sum(0), sums[:, g : 2 * g], sums[:, 2 * g :]
        )

    return sum_over_rows(summarise, mine.joined(shared), kernel)


def searching(setup: Setup, starts: int | str, count: int) -> Setup:
    """The setup for searching so many resamples, to which a given start or a hierarchy cannot
    apply.
    """
    if starts == "search":
        searches = max(2, count // RESAMPLES_A_SEARCH)
        return replace(deterministic(setup), searches=searches).changed(init=ADAPTIVE, starts=None)
    return setup if setup.options.init in SCHEDULES else setup.changed(init="mixed")


def winners(setup: Setup, pool: Pool, starts: int) -> tuple[Runs, np.ndarray]:
    """Each data set's chosen run, and whether it is usable. The default search ignores `starts`."""
    if setup.options.init == ADAPTIVE:
        found = [ending.found for ending in search_pool(setup, pool)]
        best = np.array([each.best for each in found])
        return stack([pick(each.runs, i) for each, i in zip(found, best, strict=True)]), best >= 0
    batch = search(setup, pool, starts)
    return pick(batch.runs, (np.arange(len(pool.totals)), batch.best)), batch.best >= 0


def _refit(
    setup: Setup, pool: Pool, from_fit: Mixture, starts: int | str, count: int
) -> tuple[Runs, np.ndarray]:
    """The runs; and which moved, by a standard error of a proportion or so."""
    source, moved = np.arange(len(pool.totals)), np.zeros(len(pool.totals), bool)
    runs = converge(deterministic(setup), pool, from_fit, source, recheck=False)
    if starts != 1:
        others = 0 if isinstance(starts, str) else starts - 1
        rivals, usable = winners(searching(setup, starts, count), pool, others)
        both = concatenate([runs, rivals]), np.r_[source, source]
        own, theirs = judged(setup, pool, *both).spurious.reshape(2, -1)
        # A rival that only ties would relabel the replicate for nothing.
        higher = rivals.objective > runs.objective + np.maximum(1e-7, 1e-2 / pool.totals)
        wins = usable & ~theirs & (higher | own | ~runs.succeeded)
        # Latent classes have many maxima that differ only in a zero or two.
        shifts = np.abs(np.sort(runs.mixture.proportions) - np.sort(rivals.mixture.proportions))
        moved = wins & ~(shifts.max(1) < 0.5 / np.sqrt(pool.totals))
        runs = overwritten(runs, wins, pick(rivals, wins))
    return runs, moved


def _unwrapped(training: Training, refits: Mixture) -> Mixture:
    """The mean of an angle is taken within half a turn of the fit's own."""
    periods = np.zeros(training.layout.p)
    for j, kind in enumerate(training.layout.kinds):
        if kind.density and (domain := density_of(kind).domain).circular:
            periods[j] = domain.high - domain.low
    if not periods.any():
        return refits
    turn = owned_by_columns(training.family) @ periods
    turns = np.round((refits.means - training.centre.means) / np.where(turn > 0, turn, np.inf))
    return refits.with_means(refits.means - turns * turn)


def over_resamples(
    setup: Setup,
    source: Resampler,
    indices: np.ndarray | range,
    starts: int | str,
    job: Callable[[Pool, Array | None], Result],
    progress: Progress,
) -> Result:
    """Draw the resamples a block at a time, and concatenate what `job` makes of each block."""
    starts = FITS_IN_A_SEARCH if isinstance(starts, str) else starts
    seconds = len(indices) * starts * STEPS_A_RUN * setup.seconds_per_step(source.workload.rows)
    with placed_by_work(seconds), tracking(progress, len(indices), "replicates") as advance:
        tiling = source.tiling(len(indices))
        size = max(1, min(tiling.capacity, 64 * tiling.lanes, FITS_AT_A_TIME // starts))
        blocks = split(len(indices), size, max(1, tiling.least_block // starts))
        results = workers.spread(
            lambda block: job(*source.draw(np.asarray(indices[block.start : block.stop]))),
            blocks,
            lambda block: advance(len(block)),
        )
    return concatenate(results)


def refit_resamples(
    fit: Fit,
    kind: str,
    indices: np.ndarray | range,
    *,
    seed: int = 0,
    starts: int | str = 1,
    progress: Progress = None,
    measure: Measure[PyTree] | None = None,
    rounded: bool = False,
    among: int = 1,
    source: Resampler | None = None,
    **changed_options: object,
) -> Replicates:
    """`among` says how many jobs of this shape are foreseen, which share their programs.

    `source` is the resampler of this kind and seed, if the caller has made it.
    """
    training, g = training_of(fit), model_of(fit).options.n_origins
    agree_on(fit, "resample", kind, indices, seed, starts, measure is None, changed_options)
    needed = 8.0 * len(indices) * 4 * (g * (training.family.cost.stored + 4))
    require_memory(needed, f"{len(indices):,} replicates", "Use fewer.")
    setup = setup_near(training).changed(seed=seed, **changed_options)
    source, centre = source or resampler(fit, setup, kind, seed, rounded), training.centre
    if starts == "search":
        source = replace(source, resolution=training.problem.resolution)
    # Classified rows pin their components, and the noise is no cluster. The others can switch.
    labels = training.problem.counted.labels
    pinned = np.isin(np.arange(g), [] if labels is None else labels) | (
        np.arange(g) >= fit.n_components
    )
    pinned = np.diag(pinned) * 2 * source.total
    # Components with different constraints cannot switch either.
    roles = np.r_[training.family.table.roles(fit.n_components), -1][:g]
    alike = (roles[:, None] == roles) * 4 * source.total if training.options.fixed else 0
    lone = np.isin(
        np.arange(g), training.bounds.floored if setup.bounded and training.bounds else []
    ) & ~pinned.any(1)

    family = training.family.variant(centred=setup.centred, shared=True)  # any model's density
    first_block = threading.Lock()

    def job(pool: Pool, origins: Array | None) -> Replicates:
        each, own = np.arange(len(pool.totals)), (pool.owned, origins)
        tiling = source.tiling(len(each))
        static = family, Kernel(tiling.chunk), training.problem.sample.all_classified
        tallied = partial(map_batch, _tally, static, tiling, pool.shared, own, each)
        from_fit = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (len(each), *leaf.shape)), centre
        )
        if first_block.acquire(blocking=False):
            later = [partial(measure, pool, from_fit, tiling)] if measure else []
            workers.compile_ahead(*later, partial(tallied, from_fit))
        if lone.any():  # a resample without an outlier gives its component a proportion of zero
            absent = lone & (tallied(from_fit).mass < 1e-6)
            from_fit = from_fit._replace(proportions=np.where(absent, 0, centre.proportions))
        runs, moved = _refit(
            setup, with_copies_merged(training, pool), from_fit, starts, len(indices) * among
        )
        mixture = overwritten(runs.mixture, ~runs.succeeded, centre)
        tally = tallied(mixture)
        order = best_matching(tally.overlap + pinned + alike)
        matched = each[:, None], order
        origin_counts = tally.allocated.sum(2)
        correct = np.take_along_axis(tally.allocated, order[..., None], 2)[..., 0]
        mixture = _unwrapped(training, relabelled(family, mixture, order, each))
        return Replicates(
            training.problem.to_user(mixture),
            runs.status,
            runs.shares[matched],
            runs.excess[matched],
            (order != np.arange(g)).any(1),
            ratios(tally.certainty[matched], tally.mass[matched]),
            ratios(correct, origin_counts),
            ratios(origin_counts, origin_counts) > 0,
            measure(pool, mixture, tiling) if measure else None,
            moved,
        )

    return over_resamples(setup, source, indices, starts, job, progress)
