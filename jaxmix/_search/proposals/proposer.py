"""Make starts for many problems at once. Candidate i of every problem has the same draws."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from ..._arrays import PyTree, Tree, concatenate, overwritten, pick
from ..._engine import workers
from ..._engine.blocks import map_arrays
from ..._records.mixture import Mixture, Moments
from ..batch import Pool, Setup
from ..roles import in_best_roles
from .annealing import annealed
from .crossing import crossed
from .groups import Shape, Spec, moments_of, with_touched
from .initial import initial_partitions
from .lines import TRIALS, initial_lines, relined
from .moves import AFRESH, CORE, FEW_CLUSTERS, HALVES, Allocation, Origin, allocated, moved, unmoved
from .points import Points, points_of

STREAM, TABLE_LENGTH = 3, 2039
# NumPy allocates the rows one fit at a time, so from this many problems a program is quicker.
MANY_ALLOCATED = 64
# A row has more influence on its own cluster's shape as the columns grow, and so annealing matters
# more.
LEAST_ANNEALED, WIDE = 4, 8
# Annealing begins at a temperature between 1 and one of these.
MILD, HOT = 1.0, 4.5
# These functions make a candidate's partition: the first two from the rows alone, and the rest from
# a fit.
MAKERS = initial_partitions, initial_lines, moved, unmoved, crossed, relined
CLUSTERED, LINED, MOVED, UNMOVED, CROSSED, RELINED = range(len(MAKERS))
# A search takes these moves in turn. Each is a maker, its style, and the temperature of the
# annealing that follows.
HALVE, PICK_CORE, RECUT = ((MOVED, style, 0.0) for style in (HALVES, CORE, AFRESH))
HOT_HALVE, HOT_RECUT = ((MOVED, style, HOT) for style in (HALVES, AFRESH))
SHAKE, CROSS, RELINE = (UNMOVED, 0, HOT), (CROSSED, 0, MILD), (RELINED, 0, 0.0)
PLAIN_PLAN = [HALVE, HALVE, PICK_CORE, RECUT]
NARROW_PLAN = [HALVE, SHAKE, HALVE, HOT_RECUT, HALVE, PICK_CORE, HOT_HALVE, SHAKE]
WIDE_PLAN = [HALVE, SHAKE, CROSS, HOT_RECUT, CROSS, SHAKE, HOT_HALVE, SHAKE]
LINES_PLAN = [RELINE, HALVE, RELINE, RECUT, RELINE, HALVE, RELINE, RELINE]


class Proposals(NamedTuple):
    """Starts that are yet to be made."""

    source: np.ndarray
    maker: np.ndarray
    spec: Spec
    parents: Annotated[np.ndarray, "candidates 2"]  # a fit and its mate; fresh starts have none


class Proposer:
    def __init__(self, setup: Setup, pool: Pool, points: Points) -> None:
        self.setup, self.pool, self.points, family = setup, pool, points, setup.family
        slots, (_, width, n) = setup.options.n_components, points.values.shape
        self.sizes = pool.sizes_in(setup)
        diagonal, k = family.diagonal_points, len(setup.layout.term_places("predictors"))
        # Partitions are made of these. A subject's line is one point, as a cluster's row is.
        self.grouped, k = points, k * (not setup.layout.panel or setup.layout.is_chain)
        if setup.layout.panel:
            self.grouped = points_of(setup, pool, summarised=True)[0]
        self.shape = Shape(slots, diagonal, setup.options.noisy, setup.options.expects_outliers, k)
        self.anneals = width >= WIDE or (width >= LEAST_ANNEALED and slots <= FEW_CLUSTERS)
        self.plan = WIDE_PLAN if width >= WIDE else NARROW_PLAN if self.anneals else PLAIN_PLAN
        self.floats = 4 * n * (slots + width + k * (slots + TRIALS))
        if k:
            self.anneals, self.plan = False, LINES_PLAN
        generator = np.random.default_rng([setup.options.seed, STREAM])
        self.table = generator.gumbel(size=(slots + 1, TABLE_LENGTH))

    def _specs(
        self,
        source: np.ndarray,
        numbers: np.ndarray,
        styles: np.ndarray,
        temperature: np.ndarray | float,
    ) -> Spec:
        generator = np.random.default_rng([self.setup.options.seed, STREAM, 1])
        draws = generator.random((numbers.max() + 1, 4))[numbers]
        shifts = 1 + (draws[:, 0] * (TABLE_LENGTH - 1)).astype(int)
        temperatures = (1 + (temperature - 1) * draws[:, 1]) * np.sign(temperature)
        return Spec(self.sizes[source], styles, shifts, draws[:, 1:3], temperatures)

    def _mapped(self, function: Callable[..., Tree], source: np.ndarray, extras: PyTree) -> Tree:
        points = self.points if function is moments_of else self.grouped
        given = self.shape, self.table, points, source, extras
        return map_arrays(function, *given, self.floats, self.setup.on_device)

    def compile_moves(self) -> None:
        """Begin compiling the moves, which take longest, while the first starts are run."""
        one, count = np.zeros(1, int), self.shape.slots + self.shape.noisy
        labels = np.zeros((1, self.points.values.shape[2]), int)
        parent = Allocation(labels, np.zeros((1, count, count)))
        origin = Origin(self._specs(one, one, one, 0.0), parent, labels)
        workers.compile_ahead(partial(self._mapped, moved, one, origin))

    def fresh(self, source: np.ndarray, lineages: np.ndarray, anneals: bool) -> Proposals:
        specs = self._specs(source, 2 * lineages, lineages, HOT * anneals * self.anneals)
        makers = np.where((lineages % 3 > 0) & bool(self.shape.predictors), LINED, CLUSTERED)
        return Proposals(source, makers, specs, np.zeros((len(source), 2), int))

    def near(
        self, source: np.ndarray, parents: np.ndarray, numbers: np.ndarray, turns: np.ndarray
    ) -> Proposals:
        """Propose moves from the parents. Each takes the move whose turn it is in the plan."""
        makers, styles, temperatures = np.array(self.plan)[turns % len(self.plan)].T
        specs = self._specs(source, 2 * numbers + 1, styles.astype(int), temperatures)
        parents = np.where((makers == CROSSED)[:, None], parents, parents[:, :1])
        return Proposals(source, makers.astype(int), specs, parents)

    def _origins(self, moves: Proposals, fits: Mixture) -> Origin:
        data, setup = self.pool.stacked._replace(weights=self.points.weights), self.setup
        static = setup.family.variant(centred=setup.centred, shared=True), self.shape.noisy
        compiled = setup.on_device or (setup.searches > 1 and len(self.sizes) >= MANY_ALLOCATED)
        used, first, places = np.unique(moves.parents.ravel(), True, True)
        given = data, moves.source[first // 2], pick(fits, used)
        found = map_arrays(allocated, static, None, *given, self.floats, compiled)
        return Origin(moves.spec, pick(found, places[::2]), found.labels[places[1::2]])

    def starts(self, proposals: Proposals, fits: Mixture | None = None) -> Mixture:
        """Make the proposed starts. A component that a move did not touch stays as it was in its
        parent.
        """
        (source, makers, specs, parents), family, parts = proposals, self.setup.family, []
        if fits is not None and (moving := makers >= MOVED).any():
            origins = self._origins(pick(proposals, moving), fits)
        for maker in np.unique(makers):
            own = makers == maker
            given = pick(origins, own[moving]) if maker >= MOVED else pick(specs, own)
            parts.append(self._mapped(MAKERS[maker], source[own], given))
        drafts = pick(concatenate(parts), makers.argsort(stable=True).argsort())
        if (hot := specs.temperature > 0).any():
            cooled = self._mapped(annealed, source[hot], pick((drafts.labels, specs), hot))
            drafts = overwritten(drafts, hot, cooled)
        shares, means, spreads = self._mapped(moments_of, source, (drafts, specs.g))
        shares = shares if self.shape.noisy else shares / shares.sum(1, keepdims=True)
        starts = family.from_moments(Moments(shares, means, spreads))
        if fits is not None:
            starts = with_touched(pick(fits, parents[:, 0]), starts, drafts.touched)
        return in_best_roles(self.setup, self.pool, starts, source)
