"""Put mixture fits in the form that the engine takes, and run them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, cast

import jax
import numpy as np

from .._arrays import Tree, pick, stack
from .._core.model.family import Family
from .._core.panels.step import algorithm_for
from .._engine.all_cores import cpus_alone, solve_on_all_cores, suits_all_cores
from .._engine.devices import inside_job, on_gpu, sharing_count
from .._engine.iteration import Rule
from .._engine.lanes import Plan, Step
from .._engine.programs import Level, level_for
from .._engine.solver import ROW_AXIS, solve
from .._engine.tiling import CPU_LANES, FEW_LANES, MANY_ROWS, Tiling, Workload, choose_tiling
from .._families import family_for
from .._input.problem import Problem
from .._progress import Advance, no_progress
from .._records.layout import Layout
from .._records.mixture import Data, Flag, Kernel, Mixture, Part, Status
from .._records.options import Options
from .._records.resolution import Resolution
from .._records.sample import Sample, Shard
from .mixture_step import Inputs, MixtureStep, Point

FLOAT32_TOL = 1e-5
# From this many problems, compiling the evidence pays, and so does compiling a CPU's proposals.
MANY_PROBLEMS = 100
# A problem is large with so many rows, or if a slow core takes so many seconds to read them.
LARGE_ROWS, LARGE_STEP = 10_000, 0.01
# From so many seconds a step, even a search repays the programs that split one run between cores.
COSTLY_STEP = 0.3
# A run of EM is foreseen to take this many steps.
STEPS_A_RUN = 40
# Where a step takes less than this many seconds, one program serves several numbers of components.
CHEAP_TO_PAD, SLOTS = 3e-4, (3, 6, 10, 15, 20)


class Pool(NamedTuple):
    """Data sets of one shape: the fields that they share, and a stack of the fields
    that each owns.
    """

    shared: Part
    owned: Part
    totals: Annotated[np.ndarray, "sets"]  # each data set's weight
    resolution: Resolution | None = None  # stacked, or one for them all
    shard: Shard | None = None  # which rows this process holds, if it has only some
    # The data sets of a default search may differ in these, which the options otherwise give.
    sizes: Annotated[np.ndarray, "sets"] | None = None  # the numbers of clusters
    codes: tuple[str, ...] = ()  # the covariance models

    @classmethod
    def of(cls, problem: Problem, sample: Sample | None = None) -> "Pool":
        """The counted rows of one problem, or some of them."""
        sample = sample or problem.counted
        data, totals = Part(*problem.data(sample)), np.array([sample.total])
        return cls(data, Part(), totals, problem.needed_resolution, sample.shard)

    @classmethod
    def for_judging(cls, problem: Problem, count: int = 1) -> "Pool":
        """A pool of data sets like the problem's but without their rows, which judging does not
        need.
        """
        totals = np.full(count, problem.counted.total)
        return cls(Part(), Part(), totals, problem.resolution)

    @classmethod
    def joined(cls, pools: Sequence["Pool"]) -> "Pool":
        """Join pools that each hold one data set."""
        data, _, totals, resolutions, *_ = stack([pool[:4] for pool in pools])
        return cls(Part(), data, totals[:, 0], resolutions)

    def sizes_in(self, setup: "Setup") -> np.ndarray:
        usual = np.full(len(self.totals), setup.options.n_components)
        return usual if self.sizes is None else self.sizes

    def resolution_of(self, source: np.ndarray) -> Resolution:
        """The resolution of each of the given data sets."""
        assert self.resolution is not None
        if self.resolution.unit.ndim:
            return Resolution(*(field[source] for field in self.resolution))
        return Resolution(*(field[None].repeat(len(source), 0) for field in self.resolution))

    @property
    def is_sharded(self) -> bool:
        return self.shard is not None

    @property
    def fields(self) -> Data:
        return self.owned.joined(self.shared)

    @property
    def stacked(self) -> Data:
        """The rows of every data set, each with a leading axis."""
        count, (common, own) = len(self.totals), (Part(*self.shared[:3]), Part(*self.owned[:3]))
        common = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), common)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], own).joined(common)

    @property
    def rows(self) -> int:
        return self.fields.values.shape[-1]

    def member(self, index: int) -> Data:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self.owned).joined(self.shared)


class Runs(NamedTuple):
    """Where a stack of fits ended, in working units."""

    mixture: Mixture
    shares: Annotated[np.ndarray, "fits g"]  # the fraction of the rows that each component took
    objective: Annotated[np.ndarray, "fits"]  # for each unit of weight
    n_iter: Annotated[np.ndarray, "fits"]
    status: Annotated[np.ndarray, "fits"]
    excess: Annotated[np.ndarray, "fits g"]  # see `Update.excess`
    discount: Annotated[np.ndarray, "fits"]  # from the objective to the evidence; NaN until weighed

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        shares: np.ndarray,
        objective: np.ndarray,
        n_iter: np.ndarray,
        status: np.ndarray,
        excess: np.ndarray | None = None,
    ) -> "Runs":
        excess, unknown = 0 * shares if excess is None else excess, np.full(status.shape, np.nan)
        return cls(mixture, shares, objective.astype(float), n_iter, status, excess, unknown)

    @property
    def succeeded(self) -> np.ndarray:
        """Flag the runs that did not fail. They converged, or ran out of steps."""
        return self.status <= Status.ITERATION_LIMIT

    def of_components(self, kept: np.ndarray) -> "Runs":
        if kept.all():
            return self
        mixture, shares, excess = pick((self.mixture, self.shares, self.excess), np.s_[:, kept])
        return self._replace(mixture=mixture, shares=shares, excess=excess)

    def masked(self, real: np.ndarray) -> "Runs":
        """The reverse of `of_components`."""
        shares, excess = (each[:, real.cumsum() - 1] * real for each in (self.shares, self.excess))
        mixture = with_masked_components(self.mixture, real)
        return self._replace(mixture=mixture, shares=shares, excess=excess)


@dataclass(frozen=True)
class Setup:
    """The options, and how the engine is to carry them out."""

    options: Options
    layout: Layout
    centred: bool = False  # accurate sums, rather than the two products
    # To share programs across a grid: pad to this many components, and compile siblings in.
    slots: int | None = None
    shared: bool = False
    bounded: bool = False  # whether the M-step respects the floor, which costs a little
    searches: int = 0  # how many default searches the whole job has, if this is one
    subsampled: bool = False  # whether its fits are only starts for those of all the rows
    persists: bool = False  # whether a default search that is unsure goes on
    level: Level = Level.USUAL

    def changed(self, **options: object) -> "Setup":
        return replace(self, options=replace(self.options, **options))  # type: ignore[arg-type]

    @property
    def width(self) -> int:
        return (self.slots or self.options.n_components) + self.options.noisy

    def real_slots(self, g: int, padded: bool = False) -> np.ndarray:
        """Flag the slots that hold components. The clusters come first, and any noise is last."""
        places = np.arange(self.width if padded else self.options.n_origins)
        return (places < g) | (places >= len(places) - self.options.noisy)

    @cached_property
    def family(self) -> Family:
        return family_for(self.options, self.layout)

    @cached_property
    def compiled(self) -> Family:
        return self.family.variant(centred=self.centred, bounded=self.bounded, shared=self.shared)

    @property
    def equal(self) -> Flag:
        return np.array(self.options.proportions == "equal")

    def workload(self, rows: int, owned: int, owns_values: bool) -> Workload:
        g, (features, scratch, stored, _) = self.width, self.compiled.cost
        scratch = g * scratch + 2 * (features > 0)
        state, whole = g * (2 + stored), bool(self.layout.panel)
        return Workload(rows, features, not owns_values, scratch, owned, state, whole)

    def pool_workload(self, pool: Pool) -> Workload:
        owned = sum(math.prod(field.shape[1:-1]) for field in jax.tree.leaves(pool.owned[:3]))
        return self.workload(pool.rows, owned, pool.owned.values is not None)

    def _seconds_a_row(self) -> float:
        g, (features, scratch, *_) = self.options.n_components, self.compiled.cost
        return (g * (features + 10 * scratch) + 20 * (features > 0)) / 3e9

    def seconds_per_step(self, rows: int) -> float:
        """A slow core's time for the two products, and for the inverses and decompositions."""
        decompositions = self.options.n_components * self.compiled.cost.seconds
        return 1e-6 + rows * self._seconds_a_row() + decompositions

    def is_large(self, pool: Pool) -> bool:
        """Whether reviewing a fit costs little beside the runs that it may save."""
        return pool.rows >= LARGE_ROWS or pool.rows * self._seconds_a_row() > LARGE_STEP

    def padded(self, pool: Pool) -> "Setup":
        """A setup that pads the components to a usual number, so that a few runs can share a
        program.
        """
        cheap, g = self.seconds_per_step(pool.rows) < CHEAP_TO_PAD, self.options.n_components
        cheap &= not self.layout.is_chain  # whose matrices have a second axis of components
        slots = next((size for size in SLOTS if cheap and size >= g), None)
        return replace(self, slots=self.slots or slots)

    def tiling(self, pool: Pool, n_fits: int) -> Tiling:
        lanes = FEW_LANES if self.searches > 1 else 1 if self.searches or self.slots else CPU_LANES
        n_fits = max(n_fits, FEW_LANES) if self.searches else n_fits
        return choose_tiling(self.pool_workload(pool), n_fits, lanes)

    @property
    def on_device(self) -> bool:
        """Whether proposals are compiled, rather than left to NumPy."""
        return self.searches >= (1 if on_gpu() else MANY_PROBLEMS)


def _rule(options: Options, monotone: bool) -> Rule:
    if options.method == "sem":
        return Rule.STOCHASTIC
    if options.ridge is not None:
        return Rule.NONMONOTONE
    if options.accelerate and options.method == "em":
        return Rule.ACCELERATED if monotone else Rule.ACCELERATED_NONMONOTONE
    return Rule.MONOTONE if monotone else Rule.NONMONOTONE


def with_masked_components(starts: Mixture, real: np.ndarray) -> Mixture:
    """Pad with copies of the first component that have proportion zero."""
    padded = starts if real.all() else pick(starts, np.s_[:, (real.cumsum() - 1) * real])
    return padded._replace(proportions=padded.proportions * real)


def _plan(setup: Setup, pool: Pool, shared: Inputs, points: Point) -> tuple[Plan, MixtureStep]:
    options, tiling = setup.options, setup.tiling(pool, len(points.shares))
    kernel, sharded = Kernel(tiling.chunk), None
    alone = not jax.tree.leaves(pool.owned) and pool.rows > MANY_ROWS and not inside_job()
    alone &= not setup.layout.panel
    if alone and len(points.shares) < sharing_count() and not (pool.is_sharded or cpus_alone()):
        kernel, sharded = replace(kernel, axis=ROW_AXIS), jax.tree.map(lambda _: False, shared)
        sharded = sharded._replace(part=Part(*Data(*sharded.part).map_rows(lambda _: True)))
    leaves, structure = jax.tree.flatten(points)
    algorithm = algorithm_for(setup.compiled, options.method, kernel)
    step = MixtureStep(algorithm, structure, tuple(leaf.shape[1:] for leaf in leaves))
    rule = _rule(options, setup.family.monotone)
    return Plan(cast(Step, step), rule, tiling, sharded), step


def in_dtype(tree: Tree, dtype: str) -> Tree:
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" and leaf.dtype != dtype else leaf,
        tree,
    )


def run_fits(
    setup: Setup,
    pool: Pool,
    starts: Mixture,
    source: np.ndarray,
    advance: Advance = no_progress,
    keys: np.ndarray | None = None,
    cutoffs: np.ndarray | float = -np.inf,
) -> Runs:
    """Run fit i from starts[i] on data set source[i], in the precision of the options.

    A fit is stopped early once it cannot reach its cutoff, which is an objective for each unit of
    weight.
    """
    options, seconds = setup.options, setup.seconds_per_step(pool.rows)
    shared, owned = Inputs(pool.shared, setup.equal), pool.owned
    real = setup.real_slots(options.n_components, padded=True)
    starts = with_masked_components(starts, real)
    first = Point(starts, starts.proportions, 0 * starts.proportions if setup.bounded else None)
    plan, step = _plan(setup, pool, shared, first)
    packed = np.asarray(step.pack(first))
    points = in_dtype((packed, np.full(len(source), cutoffs)), options.dtype)
    tol = max(options.tol, FLOAT32_TOL) if options.dtype == "float32" else options.tol
    stopping = tol, options.max_iter
    may_split = not setup.searches or seconds > COSTLY_STEP
    lone = keys is None and may_split and not jax.tree.leaves(owned)
    if pool.is_sharded or (lone and suits_all_cores(plan, len(source), seconds)):
        outcome = solve_on_all_cores(
            plan, *points, shared, pool.rows, stopping, advance, pool.is_sharded
        )
    else:
        outcome = solve(
            plan,
            *points,
            shared,
            owned,
            source,
            keys,
            stopping,
            seconds,
            advance,
            level_for(pool.rows, setup.level),
        )
    mixture, shares, excess = step.unpack(outcome.points.astype(float))
    return Runs.of(mixture, shares, *outcome[1:], excess).of_components(real)
