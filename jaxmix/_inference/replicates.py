"""Refit resamples through the engine, and match their components back to the fit's."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._engine import workers
from .._engine.blocks import concatenate, map_batch, split
from .._engine.tiling import require_memory
from .._fitting.batch import Pool, Runs, Setup, overwritten, pick
from .._fitting.climb import climb
from .._fitting.judging import spurious_runs, weigh
from .._fitting.labels import best_matching
from .._fitting.result import Fit
from .._fitting.search import SCHEDULES, deterministic, search
from .._progress import Progress, tracking
from ..core._density import factorise, log_joint
from ..core._numerics import argmax_over_components, einsum, indicators, softmax_over_components
from ..core._rows import sum_over_rows
from ..core._types import Data, Kernel, Model, Params, Status
from .common import agree_on, training_of
from .rates import ratios
from .resamples import Resampler, resampler

Result = TypeVar("Result")
FITS_AT_A_TIME = 8192


class Tally(NamedTuple):
    """Sums over the rows that a replicate has to allocate."""

    certainty: Any  # (g,), the largest posteriors, by allocated component
    mass: Any  # (g,), all posteriors
    allocated: Any  # (g, g), rows by origin and allocated component
    overlap: Any  # (g, g), posteriors by origin and component


class Replicates(NamedTuple):
    """Refits in the fit's component order, failed ones included."""

    params: Params  # in the user's units, with flat means
    status: np.ndarray
    spurious: np.ndarray
    relabelled: np.ndarray
    estimated: np.ndarray  # (k, g + 1): T_i, then T
    true: np.ndarray  # (k, g + 1): P_i, then P
    observed: np.ndarray  # (k, g + 1): whether the replicate had any row of that origin

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def failures(self) -> dict[str, int]:
        kinds, counts = np.unique(self.status[~self.converged], return_counts=True)
        return {Status(kind).label: int(n) for kind, n in zip(kinds, counts, strict=True)}


def _tally(
    static: tuple[Model, Kernel, bool], shared: Data, own: tuple[tuple[Data, Any], Params]
) -> Tally:
    (model, kernel, all_classified), ((mine, origins), params) = static, own
    components, g = factorise(params, model), len(params.proportions)

    def summarise(chunk: Data, first: Any) -> Tally:
        joint = log_joint(components, chunk, model, kernel.centred)
        posterior, winners = softmax_over_components(joint)[0], argmax_over_components(joint)[0]
        counted = 1 if chunk.labels is None or all_classified else chunk.labels < 0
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


def searching(setup: Setup) -> Setup:
    """The setup for a search on resamples, where a given start or a hierarchy has no meaning."""
    return setup if setup.options.init in SCHEDULES else setup.changed(init="mixed")


def _refit(setup: Setup, pool: Pool, from_fit: Params, starts: int) -> tuple[Runs, np.ndarray]:
    source = np.arange(len(pool.totals))
    runs = climb(deterministic(setup), pool, from_fit, source, recheck=False)
    spurious = spurious_runs(setup, pool, runs, source)
    if starts == 1:
        return runs, spurious
    found = search(searching(setup), pool, starts - 1)
    rivals = pick(found.runs, (source, found.best))
    # A rival that only ties would relabel the replicate for nothing.
    if setup.options.ranked:
        wins = weigh(setup, pool, rivals, source) > weigh(setup, pool, runs, source) + 1e-2
    else:
        wins = (rivals.objective > runs.objective + 1e-7) | spurious | ~runs.sound
    wins &= found.best >= 0
    runs = overwritten(runs, wins, pick(rivals, wins))
    return runs, spurious_runs(setup, pool, runs, source)


def over_resamples(
    source: Resampler,
    indices: np.ndarray | range,
    starts: int,
    job: Callable[[Pool, Any], Result],
    progress: Progress,
) -> Result:
    """Draw the resamples a block at a time, and concatenate what `job` makes of each block."""
    tiling = source.tiling
    size = max(1, min(tiling.capacity, 64 * tiling.lanes, FITS_AT_A_TIME // starts))
    blocks = split(len(indices), size, max(1, tiling.lanes // starts))
    with tracking(progress, len(indices), "replicates") as advance:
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
    starts: int = 1,
    progress: Progress = None,
    **changed_options: Any,
) -> Replicates:
    training, g = training_of(fit), fit.n_components
    agree_on(fit, "resample", kind, indices, seed, starts, changed_options)
    needed = 8.0 * len(indices) * 4 * (sum(field.size for field in fit.params) + 3 * g)
    require_memory(needed, f"{len(indices):,} replicates", "Use fewer.")
    setup = training.setup_near(fit.params).changed(seed=seed, **changed_options)
    source, centre = resampler(fit, setup, kind, seed), training.working(fit.params)
    # Classified rows pin their components, so only the others can switch.
    labels = training.counted.labels
    pinned = np.diag(np.isin(np.arange(g), [] if labels is None else labels)) * 2 * source.total
    lone = np.isin(
        np.arange(g),
        np.setdiff1d(list(training.held(fit.params)), [] if labels is None else labels),
    )

    def job(pool: Pool, origins: Any) -> Replicates:
        kernel = Kernel(setup.centred, source.tiling.chunk)
        static = training.chart.model, kernel, training.sample.all_classified
        each, own = np.arange(len(pool.totals)), (pool.owned, origins)
        tallied = partial(map_batch, _tally, static, source.tiling, pool.shared, own, each)
        from_fit = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (len(each), *leaf.shape)), centre
        )
        if lone.any():  # a resample without an outlier gives its component a proportion of zero
            absent = lone & (tallied(from_fit).mass < 1e-6)
            from_fit = from_fit._replace(proportions=np.where(absent, 0, centre.proportions))
        runs, spurious = _refit(setup, pool, from_fit, starts)
        params = overwritten(runs.params, ~runs.sound, centre)
        tally = tallied(params)
        order = best_matching(tally.overlap + pinned)
        matched = each[:, None], order
        origin_counts = tally.allocated.sum(2)
        correct = np.take_along_axis(tally.allocated, order[..., None], 2)[..., 0]
        return Replicates(
            training.scaling.to_user(pick(params, matched)),
            runs.status,
            spurious,
            (order != np.arange(g)).any(1),
            ratios(tally.certainty[matched], tally.mass[matched]),
            ratios(correct, origin_counts),
            ratios(origin_counts, origin_counts) > 0,
        )

    return over_resamples(source, indices, starts, job, progress)
