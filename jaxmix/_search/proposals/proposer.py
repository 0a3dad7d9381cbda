"""Make starts for many problems at once. Candidate i of every problem has the same draws."""

from collections.abc import Callable
from functools import partial
from typing import Annotated

import jax
import numpy as np

from ..._arrays import PyTree, Tree, concatenate, pick
from ..._engine.blocks import map_arrays
from ..._records.mixture import Cloud, Mixture
from ..batch import Pool, Setup
from .crossing import crossed
from .groups import Shape, Ticket
from .moves import AFRESH, CORE, EDGE, FEW_CLUSTERS, HALVES, moved, shaken, surveyed
from .openings import opened
from .points import Points

STREAM, TABLE_LENGTH = 3, 2039
# A row weighs on its own cluster's shape more as the columns grow, and so annealing matters more.
LEAST_ANNEALED, WIDE, MOST_SWEEPS = 4, 8, 16
# The moves that a search takes in turn: a function, its style, and whether annealing follows.
SPLITS = [(moved, style, False) for style in (HALVES, EDGE, CORE, AFRESH)]
SHAKE, STIRRED = (shaken, 0, True), [(moved, style, True) for style in (HALVES, EDGE, AFRESH)]
NARROW_PLAN = [SPLITS[0], SHAKE, *STIRRED[1:], *SPLITS[1:3], STIRRED[0], SHAKE]
CROSS = (crossed, 0, True)
WIDE_PLAN = [SPLITS[0], SHAKE, CROSS, STIRRED[2], CROSS, SHAKE, STIRRED[0], SHAKE]


class Proposer:
    def __init__(self, setup: Setup, pool: Pool, points: Points) -> None:
        self.setup, self.pool, self.points, family = setup, pool, points, setup.family
        slots, (_, width, n) = setup.options.n_components, points.values.shape
        self.sizes = pool.sizes_in(setup)
        # The cells of structured data share a covariance, which the first step of EM restores.
        diagonal = family.diagonal or family.e > 1
        self.shape = Shape(slots, diagonal, family.noisy, family.robust, 0)
        anneals = width >= WIDE or (width >= LEAST_ANNEALED and slots <= FEW_CLUSTERS)
        self.sweeps = anneals * min(MOST_SWEEPS, 3 * width // 2)
        self.plan = WIDE_PLAN if width >= WIDE else NARROW_PLAN if anneals else SPLITS
        self.floats = 4 * n * (slots + width)
        generator = np.random.default_rng([setup.options.seed, STREAM])
        self.table = generator.gumbel(size=(slots + 1, TABLE_LENGTH))

    def _tickets(self, source: np.ndarray, numbers: np.ndarray, styles: np.ndarray) -> Ticket:
        generator = np.random.default_rng([self.setup.options.seed, STREAM, 1])
        draws = generator.random((numbers.max() + 1, 4))[numbers]
        shifts = 1 + (draws[:, 0] * (TABLE_LENGTH - 1)).astype(int)
        return Ticket(self.sizes[source], styles, shifts, draws[:, 1:])

    def _mapped(
        self, function: Callable[..., Tree], anneals: bool, source: np.ndarray, extras: PyTree
    ) -> Tree:
        shape = self.shape._replace(sweeps=anneals * self.sweeps)
        given = shape, self.table, self.points, source, extras
        return map_arrays(function, *given, self.floats, self.setup.on_device)

    def _start(self, cloud: Cloud) -> Mixture:
        family, (shares, means, spreads) = self.setup.family, cloud
        if family.e > 1:
            spreads = spreads.reshape(*shares.shape, family.e, -1, 1).mean(2)
        shares = shares if family.noisy else shares / shares.sum(1, keepdims=True)
        return family.start(Cloud(shares, means, spreads))

    def fresh(self, source: np.ndarray, lineages: np.ndarray, anneals: bool) -> Mixture:
        tickets = self._tickets(source, 2 * lineages, lineages)
        return self._start(self._mapped(opened, anneals, source, tickets))

    def near(
        self,
        source: np.ndarray,
        fits: Mixture,
        mates: Mixture,
        numbers: Annotated[np.ndarray, "fits moves"],
        turn: int,
    ) -> Mixture:
        """Some moves from each fit. The components that a move does not touch stay as they were."""
        data, setup = self.pool.stacked._replace(weights=self.points.weights), self.setup
        family = setup.family.tuned(setup.careful, shared=True)
        survey = partial(map_arrays, surveyed, family, None, data, source)
        surveys = survey(fits, self.floats, setup.on_device)
        if CROSS in self.plan:
            surveys = surveys._replace(mate=survey(mates, self.floats, setup.on_device).labels)
        parents, numbers = np.arange(len(source)).repeat(numbers.shape[1]), numbers.ravel()
        # The turn shifts the plan, or each rank of lineage would always get the same moves.
        kinds, parts = (numbers + turn * len(SPLITS)) % len(self.plan), []
        styles = np.array([style for _, style, _ in self.plan])[kinds]
        batches = [(function, anneals) for function, _, anneals in self.plan]
        programs = np.array([batches.index(batch) for batch in batches])[kinds]
        for program in np.unique(programs):
            at, mine = parents[programs == program], programs == program
            tickets = self._tickets(source[at], 2 * numbers[mine] + 1, styles[mine])
            parts.append(self._mapped(*batches[program], source[at], (pick(surveys, at), tickets)))
        cloud, touched = pick(concatenate(parts), programs.argsort(stable=True).argsort())
        touched = np.pad(touched, ((0, 0), (0, int(self.shape.noisy))), constant_values=True)
        shares, components = jax.tree.map(
            lambda new, old: np.where(touched.T, new.T, old.T).T,
            self._start(cloud),
            pick(fits, parents),
        )
        return Mixture(shares / shares.sum(1, keepdims=True), components)
