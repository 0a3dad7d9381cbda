"""Likelihood intervals for parameters on or near a boundary, where replicates cannot tell.

A probability that is estimated as zero is zero in every parametric replicate too. So its interval
is the values at which the likelihood has not fallen far, with the other parameters held still. To
allow for those, the fall is scaled by the ratio of the marginal variance to the conditional one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..._arrays import pick, stack
from ..._core.matrices import diagonal_of, outer
from ..._core.model.blocks import IDENTITY, LOG, LOGIT, RECIPROCAL, Block
from ..._core.posteriors import log_joints, log_totals
from ..._families.independent import FEWEST_COUNTS
from ..._families.panels.random_covariances import empty_directions
from ..._fitting.fitted import Fit
from ..._input.problem import Problem
from ..._records.mixture import Mixture, Params
from ..._records.options import LEAST_DF, MOST_DF
from ..._result.estimate import training_of
from ..._result.model import Training
from ..common import Interval, design_quantile

# A parameter is near its boundary within so many standard errors: about nine counts.
NEAR = 3
# In logs or logits: where a search for an end sets out from a boundary, and how far it may go.
FIRST_TRIED, FARTHEST = 12.0, 36.0
# A parameter of shape on its boundary has no error to scale by. This ratio is usual near one.
SHAPE_INFLATION = 2.0


class Entry(NamedTuple):
    leaf: int  # among those of the mixture
    place: tuple[int, ...]
    link: int
    moved: np.ndarray  # the entries of the leaf that are this parameter
    block: np.ndarray | None  # those with which it sums to 1
    of_shape: bool = False  # whether it is neither a proportion, a rate nor a probability


def _entries(training: Training, errors: Mixture) -> Iterator[Entry]:
    """The parameters that are held on a boundary, and the probabilities and rates near one."""
    mixture, layout, table = training.mixture, training.layout, training.family.table
    options = training.options
    yield from _entries_of_chain(training, errors) if layout.is_chain else ()
    if training.options.plain_normal or layout.predictors:
        return
    g, noisy = len(mixture.proportions), training.options.noise and not layout.covariates
    if noisy and mixture.proportions[-1] < NEAR * errors.proportions[-1] + 1e-6:
        yield Entry(0, (g - 1,), LOGIT, np.arange(g) == g - 1, np.ones(g, bool))
    marks = training.bounds.marks(mixture) if training.bounds else jax.tree.map(np.isnan, mixture)
    trees = table.blocks, mixture, errors, marks, table.links(mixture)
    for k, (own, values, sds, held, links) in enumerate(
        zip(*map(jax.tree.leaves, trees), strict=True)
    ):
        # A variance on its floor is no estimate, and stays as it is.
        if not own.columns or own.derived or own.field == "covariances":
            continue
        room, of_shape = _room(values, links), own.field not in ("means", "probabilities")
        near, wanted = room < NEAR * sds, held & (links != IDENTITY)
        if of_shape:
            wanted |= (near & (links == LOGIT)) | ((room < sds) & (links == LOG))
        else:
            wanted = (wanted | near) & own.layout.discrete
        for place in map(tuple, np.argwhere(wanted[: training.options.n_components]).tolist()):
            moved, block = np.zeros(values.shape, bool), None
            masks = own.masks(options.n_components)
            shared = own.shared or (masks and masks.shared[place[1:]])
            moved[np.s_[:] if shared else place[0], *place[1:]] = True
            if own.simplices is not None:
                block = moved.any(1, keepdims=True) & (own.simplices == own.simplices[place[1]])
                block &= masks is None or ~masks.fixed
            if block is None or block[place[0]].sum() > 1:
                yield Entry(k, place, int(links[place]), moved, block, of_shape)


def _entries_of_chain(training: Training, errors: Mixture) -> Iterator[Entry]:
    """The first state's chances and the transitions that are on or near a boundary."""
    if training.layout.covariates or training.options.n_components == 1:
        return
    values, sds = (jax.tree.leaves(each) for each in (training.mixture, errors))
    free = (
        training.problem.chart.free_proportions and not training.family.table.blocks[0].constraint
    )
    for leaf in (0, len(values) - 1)[not free :]:
        near = _room(values[leaf], LOGIT) < NEAR * sds[leaf] + FEWEST_COUNTS
        for place in map(tuple, np.argwhere(near).tolist()):
            moved, block = np.zeros((2, *near.shape), bool)
            moved[place] = block[place[:-1]] = True
            yield Entry(leaf, place, LOGIT, moved, block)


def _room(values: np.ndarray, links: np.ndarray | int) -> np.ndarray:
    """How far each is from its boundary."""
    return np.where(links == LOGIT, np.minimum(values, abs(1 - values)), values)


def _height(problem: Problem, mixture: Mixture) -> float:
    sample = problem.counted
    joints = log_joints(problem.family, mixture, sample.values, labels=sample.labels)
    return float(log_totals(joints, len(sample)) @ sample.row_weights)


class _Likelihood:
    """The log-likelihood as a function of one parameter's log or logit."""

    def __init__(self, training: Training, entry: Entry, top: float) -> None:
        self.problem, self.entry, self.top = training.problem, entry, top
        self.leaves, self.structure = jax.tree.flatten(training.mixture)
        self.estimate = float(self.leaves[entry.leaf][entry.place])
        value = np.clip(self.estimate, 1e-300, 1 - 1e-16 if entry.link == LOGIT else np.inf)
        self.origin = float(np.log(value) - (np.log1p(-value) if entry.link == LOGIT else 0))
        self.limits = -FARTHEST, FARTHEST
        if entry.link == RECIPROCAL:
            self.limits = np.log(LEAST_DF), np.log(MOST_DF)
        if entry.link == LOG and entry.of_shape and self.origin > FIRST_TRIED:
            self.limits = -FARTHEST, self.origin  # it has already run off to infinity

    def value(self, u: float) -> float:
        return float(1 / (1 + np.exp(-u)) if self.entry.link == LOGIT else np.exp(u))

    def fall(self, u: float) -> float:
        (leaf, _, _, moved, block, _), leaves = self.entry, list(self.leaves)
        values = leaves[leaf] = leaves[leaf].copy()
        if block is not None:
            others = np.where(block & ~moved, values + 1e-300, 0)
            left = np.maximum((values * block).sum(-1, keepdims=True) - 1 + self.value(-u), 0)
            np.divide(others * left, others.sum(-1, keepdims=True), values, where=block & ~moved)
        values[moved] = self.value(u)
        return min(
            self.top - _height(self.problem, jax.tree.unflatten(self.structure, leaves)), 1e6
        )

    def inflation(self, error: float) -> float:
        """The marginal variance over the conditional one, from the curvature nearby."""
        slope = self.estimate * (1 - self.estimate * (self.entry.link == LOGIT))
        curvature = (self.fall(self.origin - 0.05) + self.fall(self.origin + 0.05)) / 0.05**2
        return max(1.0, curvature * (error / slope) ** 2)

    def end(self, side: int, fall: float) -> float:
        from scipy.optimize import brentq

        limit, inside, step = self.limits[int(side > 0)], self.origin, 1.0
        while side * (limit - inside) > 0:
            outside = inside + side * step
            outside = side * min(max(side * outside, -FIRST_TRIED), side * limit)
            if self.fall(outside) >= fall:
                return self.value(brentq(lambda u: self.fall(u) - fall, inside, outside, xtol=1e-3))
            inside, step = outside, 2 * step
        if side > 0:  # no end in sight: the largest value that a fit would report
            return 1.0 if self.entry.link == LOGIT else max(self.estimate, MOST_DF)
        return LEAST_DF if self.entry.link == RECIPROCAL else 0.0


def with_boundary_ends(
    training: Training, errors: Mixture, ends: Mixture, level: float, design_effect: float
) -> Mixture:
    """`ends`, whose leaves are (2, ...), with those of such parameters replaced."""
    leaves, structure = jax.tree.flatten(ends)
    usual, sds = design_quantile(training.problem.sample, level) ** 2 / 2, jax.tree.leaves(errors)
    entries = list(_entries(training, errors))
    top = _height(training.problem, training.mixture) if entries else 0.0
    for entry in entries:
        likelihood, error = _Likelihood(training, entry, top), float(sds[entry.leaf][entry.place])
        room = float(_room(np.array(likelihood.estimate), entry.link))
        interior = error > 0 and room > 1e-4 * error
        inflation = (
            likelihood.inflation(error) if interior else SHAPE_INFLATION if entry.of_shape else 1
        )
        # With no counts, the mid-p limit is at a fall of -log(1 - level). Counts bring it nearer.
        counts = (room / error) ** 2 if interior else 0
        fall = usual + max(-np.log1p(-level) - usual, 0) / (1 + 2 * counts)
        found = [likelihood.end(side, fall * inflation * design_effect) for side in (-1, 1)]
        leaves[entry.leaf][(slice(None), *entry.place)] = found
    rows = training.mixture.proportions[:, None] * training.problem.sample.total / design_effect
    for block, values, own in zip(
        *map(jax.tree.leaves, (training.family.table.blocks, training.mixture)), leaves, strict=True
    ):
        if block.derived and block.layout.levels and block.field in ("probabilities", "means"):
            _widen_unseen_levels(block, values, own, rows, level)
    if training.layout.panel and training.layout.panel.random:
        _widen_singular(training, errors, ends.components[0].random, usual * design_effect)
    return jax.tree.unflatten(structure, leaves)


def _widen_singular(training: Training, errors: Mixture, ends: np.ndarray, fall: float) -> None:
    """Extend the ends of random effects' covariances, in place, along directions without variance.

    They go as far as the likelihood allows. No variance's end is below zero.
    """
    from scipy.optimize import brentq

    problem, centre, (lines, *others) = (
        training.problem,
        training.centre,
        training.centre.components,
    )
    _, vectors, empty = empty_directions(lines)
    estimate, tied = training.mixture.components[0].random, training.options.covariance[0] == "E"

    def widened(by: np.ndarray) -> Mixture:
        return problem.to_user(
            centre._replace(components=(lines._replace(random=lines.random + by), *others))
        )

    def room(step: np.ndarray) -> np.ndarray:
        def excess(u: float) -> float:
            return top - _height(problem, widened(np.exp(u) * step)) - SHAPE_INFLATION * fall

        u = (
            FIRST_TRIED
            if excess(FIRST_TRIED) < 0
            else brentq(excess, -FARTHEST, FIRST_TRIED, xtol=1e-3)
        )
        return abs(diagonal_of(widened(np.exp(u) * step).components[0].random - estimate))

    added, top = 0 * diagonal_of(estimate), _height(problem, training.mixture) if empty.any() else 0
    for i, k in np.argwhere(empty[:1] if tied else empty):
        whose = tied | (np.arange(len(empty)) == i)
        added += room(whose[:, None, None] * np.outer(vectors[i, :, k], vectors[i, :, k]))
    sds, eye = np.sqrt(diagonal_of(estimate)), np.eye(estimate.shape[1], dtype=bool)
    wider = np.sqrt(sds**2 + added)
    reach = np.where(eye, added[..., None], outer(wider, wider, False) - outer(sds, sds, False))
    # An error that is only rounding gives no interval of its own.
    np.copyto(ends, estimate, where=errors.components[0].random < 1e-6 * reach)
    ends[0] = np.fmin(ends[0], estimate - reach).clip(np.where(eye, 0, -np.inf))
    ends[1] = np.fmax(ends[1], estimate + reach)


def _widen_unseen_levels(
    block: Block, values: np.ndarray, ends: np.ndarray, rows: np.ndarray, level: float
) -> None:
    """Give a log-linear model's probability of 0 or 1 the mid-p limit for no counts, in place.

    If a class always gives one answer, its mean may be off by that share of a level.
    """
    ordinal = np.array(block.layout.families) == "ordinal"
    tops = np.where(ordinal, [len(own) - 1 for own in block.layout.levels], 1)
    reach, nearest = -np.log1p(-level) / rows, values.round()
    limits = np.clip([nearest - reach, nearest + reach], 0, tops if block.field == "means" else 1)
    at_level = abs(values - nearest) * rows < FEWEST_COUNTS
    # A mean of several levels may be whole by chance, and then has an interval of its own.
    at_level &= (nearest == 0) | (limits[1] == nearest) | (ends[1] - ends[0] < reach)
    np.copyto(ends, limits, where=at_level)


def with_unbounded_ends(training: Training, ends: Interval[Params]) -> Interval[Params]:
    """A coefficient that was held on a bound is one that the rows do not bound, as under
    separation.
    """
    (low, high), fixed = ends, training.family.table.held(training.options.n_origins)[0]
    for name in {"coefficients", "slopes", "transition_coefficients"} & low._asdict().keys():
        held = (getattr(low, name) == getattr(high, name)) & ~getattr(fixed, name)
        held[0] &= name != "coefficients"  # the first component is the reference of the log odds
        if name == "transition_coefficients":  # and staying is that of a move's
            held &= ~np.eye(held.shape[-2], dtype=bool)[..., None]
        low = low._replace(**{name: np.where(held, -np.inf, getattr(low, name))})
        high = high._replace(**{name: np.where(held, np.inf, getattr(high, name))})
    for name in ("log_odds", "level_effect", "association") if training.layout.levels else ():
        if name in getattr(low, "parameters", {}):
            lows, highs, known = (
                getattr(each, "parameters", {})[name] for each in (low, high, fixed)
            )
            held = (lows == highs) & ~known
            lows[held], highs[held] = -np.inf, np.inf
    return Interval(low, high)


def normal_interval(fit: Fit, errors: Params, level: float) -> Interval:
    """Equation 17 of Basford et al. (1997); but a likelihood interval on a boundary."""
    training = training_of(fit, sharded=True)
    z, about = design_quantile(training.problem.sample, level), [fit.params] * 2
    if training.bounds and not training.problem.sample.shard:
        zeros = jax.tree.map(np.zeros_like, training.mixture)
        held = stack([training.mixture] * 2)
        held = with_boundary_ends(training, zeros, held, level, fit.design_effect)
        about = [training.family.table.to_params(pick(held, side)) for side in (0, 1)]

    def ends(by: float, held: Params) -> Params:
        return jax.tree.map(
            lambda value, error, end: np.where(
                abs(by) * error > 1e-3 * abs(end - value), value + by * error, end
            )[()],
            fit.params,
            errors,
            held,
        )

    low, high = ends(-z, about[0]), ends(z, about[1])
    if fit.random_covariances is not None:  # of which a singular one has errors and is held too
        name = "random_covariances"
        low = low._replace(**{name: np.fmin(getattr(low, name), getattr(about[0], name))})
        high = high._replace(**{name: np.fmax(getattr(high, name), getattr(about[1], name))})
    return with_unbounded_ends(training, Interval(low, high))
