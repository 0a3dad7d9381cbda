"""Make starts for many problems at once. Candidate i of every problem has the same draws."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import jax
import numpy as np

from ..._arrays import PyTree, Tree, concatenate, overwritten, pick
from ..._engine import workers
from ..._engine.blocks import map_arrays
from ..._records.mixture import Mixture, Moments
from ..batch import Pool, Setup
from .annealing import annealed
from .crossing import crossed
from .groups import Draft, Shape, Spec, moments_of
from .initial import initial_partitions
from .lines import TRIALS, initial_lines, relined
from .moves import AFRESH, CORE, FEW_CLUSTERS, HALVES, Allocation, allocated, moved, unmoved
from .points import Points

STREAM, TABLE_LENGTH = 3, 2039
# NumPy allocates the rows one fit at a time, so from this many problems a program is quicker.
MANY_ALLOCATED = 64
# A row weighs on its own cluster's shape more as the columns grow, and so annealing matters more.
LEAST_ANNEALED, WIDE = 4, 8
# Annealing begins at a temperature between 1 and one of these.
MILD, HOT = 1.0, 4.5
# The moves that a search takes in turn: a function, its style, and the heat of what follows.
HALVE, PICK_CORE, RECUT = ((moved, style, 0.0) for style in (HALVES, CORE, AFRESH))
HOT_HALVE, HOT_RECUT = ((moved, style, HOT) for style in (HALVES, AFRESH))
SHAKE, CROSS, RELINE = (unmoved, 0, HOT), (crossed, 0, MILD), (relined, 0, 0.0)
PLAIN_PLAN = [HALVE, HALVE, PICK_CORE, RECUT]
NARROW_PLAN = [HALVE, SHAKE, HALVE, HOT_RECUT, HALVE, PICK_CORE, HOT_HALVE, SHAKE]
WIDE_PLAN = [HALVE, SHAKE, CROSS, HOT_RECUT, CROSS, SHAKE, HOT_HALVE, SHAKE]
LINES_PLAN = [RELINE, HALVE, RELINE, RECUT, RELINE, HALVE, RELINE, RELINE]


class Proposals(NamedTuple):
    source: np.ndarray
    specs: Spec
    drafts: Draft


class Proposer:
    def __init__(self, setup: Setup, pool: Pool, points: Points) -> None:
        self.setup, self.pool, self.points, family = setup, pool, points, setup.family
        slots, (_, width, n) = setup.options.n_components, points.values.shape
        self.sizes = pool.sizes_in(setup)
        # The cells of structured data share a covariance, which the first step of EM restores.
        diagonal = family.diagonal or setup.layout.e > 1
        k = (width - family.p) * bool(setup.layout.predictors)
        self.shape = Shape(slots, diagonal, setup.options.noisy, setup.options.expects_outliers, k)
        self.anneals = width >= WIDE or (width >= LEAST_ANNEALED and slots <= FEW_CLUSTERS)
        self.plan = WIDE_PLAN if width >= WIDE else NARROW_PLAN if self.anneals else PLAIN_PLAN
        self.floats = 4 * n * (slots + width + k * (slots + TRIALS))
        if k:
            self.anneals, self.plan = False, LINES_PLAN
        generator = np.random.default_rng([setup.options.seed, STREAM])
        self.table = generator.gumbel(size=(slots + 1, TABLE_LENGTH))

    def _specs(
        self, source: np.ndarray, numbers: np.ndarray, styles: np.ndarray, heat: np.ndarray | float
    ) -> Spec:
        generator = np.random.default_rng([self.setup.options.seed, STREAM, 1])
        draws = generator.random((numbers.max() + 1, 4))[numbers]
        shifts = 1 + (draws[:, 0] * (TABLE_LENGTH - 1)).astype(int)
        heats = (1 + (heat - 1) * draws[:, 1]) * np.sign(heat)
        return Spec(self.sizes[source], styles, shifts, draws[:, 1:3], heats)

    def _mapped(self, function: Callable[..., Tree], source: np.ndarray, extras: PyTree) -> Tree:
        given = self.shape, self.table, self.points, source, extras
        return map_arrays(function, *given, self.floats, self.setup.on_device)

    def compile_moves(self) -> None:
        """Theirs is the longest compilation, so it begins while the first starts are run."""
        one, count = np.zeros(1, int), self.shape.slots + self.shape.noisy
        labels = np.zeros((1, self.points.values.shape[2]), int)
        given = Allocation(labels, np.zeros((1, count, count))), self._specs(one, one, one, 0.0)
        workers.compile_ahead(partial(self._mapped, moved, one, given))

    def fresh(self, source: np.ndarray, lineages: np.ndarray, anneals: bool) -> Proposals:
        specs = self._specs(source, 2 * lineages, lineages, HOT * anneals * self.anneals)
        drafts = self._mapped(initial_partitions, source, specs)
        if self.shape.predictors and (lined := lineages % 3 > 0).any():
            drafts = overwritten(
                drafts, lined, self._mapped(initial_lines, source[lined], pick(specs, lined))
            )
        return Proposals(source, specs, drafts)

    def near(
        self,
        source: np.ndarray,
        fits: Mixture,
        mates: Mixture,
        numbers: Annotated[np.ndarray, "fits moves"],
        turn: int,
    ) -> Proposals:
        """Some moves from each fit."""
        data, setup = self.pool.stacked._replace(weights=self.points.weights), self.setup
        static = setup.family.variant(careful=setup.careful, shared=True), self.shape.noisy
        compiled = setup.on_device or (setup.searches > 1 and len(self.sizes) >= MANY_ALLOCATED)
        allocate = partial(
            map_arrays, allocated, static, None, data, floats=self.floats, compiled=compiled
        )
        allocations = allocate(source, fits)
        moves, numbers = numbers.shape[1], numbers.ravel()
        parents = np.arange(len(source)).repeat(moves)
        # The turn shifts the plan, or each rank of lineage would always get the same moves.
        kinds, parts, places = (numbers + turn * moves) % len(self.plan), [], []
        functions, styles, heats = (
            np.array(field)[kinds] for field in zip(*self.plan, strict=True)
        )
        specs = self._specs(source[parents], 2 * numbers + 1, styles, heats)
        for function in dict.fromkeys(functions):
            places.append(np.flatnonzero(functions == function))
            own = parents[places[-1]]
            given: tuple = (pick(allocations, own),)
            if function is crossed:
                others = allocate(source[own], pick(mates, own))
                given = allocations.labels[own], others.labels
            parts.append(self._mapped(function, source[own], (*given, pick(specs, places[-1]))))
        drafts = pick(concatenate(parts), np.concatenate(places).argsort())
        return Proposals(source[parents], specs, drafts)

    def starts(self, proposals: Proposals, parents: Mixture | None = None) -> Mixture:
        """The components that a move did not touch stay as they were in its parent."""
        (source, specs, drafts), family = proposals, self.setup.family
        if (hot := specs.heat > 0).any():
            given = pick((drafts.labels, specs), hot)
            drafts = overwritten(drafts, hot, self._mapped(annealed, source[hot], given))
        shares, means, spreads = self._mapped(moments_of, source, (drafts, specs.g))
        if family.layout.e > 1:
            spreads = spreads.reshape(*shares.shape, family.layout.e, -1, 1).mean(2)
        shares = shares if self.shape.noisy else shares / shares.sum(1, keepdims=True)
        starts = family.from_moments(Moments(shares, means, spreads))
        if parents is None:
            return starts
        touched = np.pad(drafts.touched, ((0, 0), (0, int(self.shape.noisy))), constant_values=True)
        shares, components = jax.tree.map(
            lambda new, old: np.where(touched.T, new.T, old.T).T, starts, parents
        )
        return Mixture(shares / shares.sum(1, keepdims=True), components)
