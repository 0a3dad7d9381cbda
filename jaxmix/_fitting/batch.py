"""Put mixture fits in the form that the engine takes, and run them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine import workers
from .._engine.all_cores import solve_on_all_cores, suits_all_cores
from .._engine.devices import sharing_count
from .._engine.iteration import Rule
from .._engine.solver import ROW_AXIS, Plan, Stopping, solve
from .._engine.tiling import MANY_ROWS, Tiling, Workload, choose_tiling
from .._progress import Advance, no_progress
from ..core._covariance import COVARIANCE_MODELS
from ..core._types import ANY_COVARIANCE, ROW_FIELDS, Data, Kernel, Model, Params, Status
from .grain import Grain
from .mixture_step import MixtureStep
from .options import Options
from .sample import Layout

FLOAT32_TOL = 1e-5
# Beyond this many columns, building every product of two costs more than centring does.
MOST_COLUMNS_FOR_PRODUCTS = 96


class Pool(NamedTuple):
    """Data sets of one shape: the fields they share, and a stack of the fields each owns."""

    shared: Data
    owned: Data
    totals: np.ndarray  # each data set's weight
    grain: Grain | None = None  # stacked, or one for them all

    def grain_of(self, source: np.ndarray) -> Grain:
        """The grain of each of the given data sets."""
        assert self.grain is not None
        if self.grain.unit.ndim:
            return Grain(*(field[source] for field in self.grain))
        return Grain(*(field[None].repeat(len(source), 0) for field in self.grain))

    def with_floor(self) -> "Pool":
        assert self.grain is not None
        side = "owned" if self.grain.unit.ndim else "shared"
        return self._replace(**{side: getattr(self, side)._replace(floor=self.grain.floor)})

    def field(self, name: str) -> Any:
        shared = getattr(self.shared, name)
        return getattr(self.owned, name) if shared is None else shared

    @property
    def rows(self) -> int:
        return int(self.field("values").shape[-1])

    def member(self, index: int) -> Data:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self.owned).joined(self.shared)


class Runs(NamedTuple):
    """Where a stack of fits ended, in working units."""

    params: Params
    shares: np.ndarray  # the fraction of the rows that each component took
    objective: np.ndarray  # for each unit of weight
    n_iter: np.ndarray
    status: np.ndarray
    unused: np.ndarray | None = None  # of each covariance, where the floor holds it up

    @property
    def sound(self) -> np.ndarray:
        return self.status <= Status.ITERATION_LIMIT


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def overwritten(tree: Any, index: Any, entries: Any) -> Any:
    def overwrite(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = whole.copy()
        whole[index] = part
        return whole

    return jax.tree.map(overwrite, tree, entries)


@dataclass(frozen=True)
class Setup:
    """The options, and how the engine is to carry them out."""

    options: Options
    layout: Layout
    centred: bool = False
    # To share programs across a grid: pad to this many components, and compile every model in.
    slots: int | None = None
    any_covariance: bool = False
    bounded: bool = False  # whether the M-step respects the floor, which costs a little
    exploring: bool = False  # batches are small, and must not depend on the number of cores

    def changed(self, **options: Any) -> "Setup":
        return replace(self, options=replace(self.options, **options))

    @property
    def width(self) -> int:
        return self.slots or self.options.n_components

    def model(self, pool: Pool) -> Model:
        options = self.options
        separate = options.sampling == "separate" and pool.field("labels") is not None
        code = ANY_COVARIANCE if self.any_covariance else options.covariance
        return Model(code, options.method, self.layout.means, separate)

    @property
    def settings(self) -> Data:
        """The options that are data to a program, so that changing them compiles nothing."""
        options = self.options
        variant = list(COVARIANCE_MODELS).index(options.covariance)
        return Data(
            equal=np.bool_(options.proportions == "equal"),
            variant=np.int32(variant) if self.any_covariance else None,
            prior_rows=np.float64(options.prior) if options.prior else None,
        )

    def workload(self, rows: int, owned: int, owns_values: bool) -> Workload:
        g, e, p = self.width, self.layout.e, self.layout.p
        diagonal = self.options.family.diagonal and not self.any_covariance
        k = 1 + e * (p + 1) + (p if diagonal else p * (p + 1) // 2)
        state = g * (2 + e * p + p * p)
        if self.centred or (p > MOST_COLUMNS_FOR_PRODUCTS and not diagonal):
            return Workload(rows, 0, True, 3 * g * (e * p + 1), owned, state)
        return Workload(rows, k, not owns_values, 2 * g + 2, owned, state)

    def pool_workload(self, pool: Pool) -> Workload:
        fields = [getattr(pool.owned, name) for name in ROW_FIELDS]
        owned = sum(int(np.prod(f.shape[1:-1])) for f in fields if f is not None)
        return self.workload(pool.rows, owned, pool.owned.values is not None)

    def seconds_per_step(self, pool: Pool) -> float:
        """A slow core's time for the two products, and for the inverses and decompositions."""
        work, p = self.pool_workload(pool), self.layout.p
        seconds = 1e-6 + work.rows * (self.width * work.features + 10 * work.scratch) / 3e9
        return seconds + self.width * p**2 * (p + 30) / 1e8

    def tiling(self, pool: Pool) -> Tiling:
        return choose_tiling(self.pool_workload(pool), few_fits=self.exploring or bool(self.slots))


def _rule(options: Options) -> Rule:
    if options.method == "sem":
        return Rule.WANDER
    if options.ridge is not None:
        return Rule.SETTLE
    return Rule.ACCELERATED if options.accelerate and options.method == "em" else Rule.MONOTONE


def _with_masked_components(params: Params, width: int) -> Params:
    """Pad with copies of the first component that have proportion zero."""
    g = params.proportions.shape[1]
    if g == width:
        return params
    index = np.where(np.arange(width) < g, np.arange(width), 0)
    shares, means, covariances = (field[:, index] for field in params)
    return Params(shares * (np.arange(width) < g), means, covariances)


def _plan(setup: Setup, pool: Pool, shared: Data, n_fits: int) -> Plan:
    work, tiling, layout = setup.pool_workload(pool), setup.tiling(pool), setup.layout
    kernel = Kernel(centred=work.features == 0, chunk=tiling.chunk)
    sharded = None
    alone = work.owned == 0 and pool.rows > MANY_ROWS and not workers.inside_job()
    if alone and n_fits < sharing_count() and not jax.tree.leaves(pool.owned):
        kernel = replace(kernel, axis=ROW_AXIS)
        named = shared._asdict().items()
        sharded = Data(*(None if field is None else name in ROW_FIELDS for name, field in named))
    sizes = setup.width, layout.e * layout.p, layout.p
    mixture = MixtureStep(setup.model(pool), kernel, *sizes, setup.bounded)
    return Plan(mixture, _rule(setup.options), tiling, sharded)


def _in_dtype(tree: Any, dtype: str) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" and leaf.dtype != dtype else leaf,
        tree,
    )


def run_fits(
    setup: Setup,
    pool: Pool,
    starts: Params,
    source: np.ndarray,
    advance: Advance = no_progress,
    keys: np.ndarray | None = None,
) -> Runs:
    """Run fit i from starts[i] on data set source[i], in the precision of the options."""
    options, g = setup.options, setup.options.n_components
    pool = pool.with_floor() if setup.bounded else pool
    shared, owned = _in_dtype((pool.shared.joined(setup.settings), pool.owned), options.dtype)
    plan = _plan(setup, pool, shared, len(source))
    mixture = plan.step
    assert isinstance(mixture, MixtureStep)
    starts = _with_masked_components(starts, setup.width)
    seconds = setup.seconds_per_step(pool)
    points = mixture.pack(starts, starts.proportions, 0 * starts.proportions).astype(options.dtype)
    tol = max(options.tol, FLOAT32_TOL) if options.dtype == "float32" else options.tol
    stopping = Stopping(tol, options.max_iter)
    lone = keys is None and not setup.exploring and not jax.tree.leaves(owned)
    if lone and suits_all_cores(plan, len(source), seconds):
        outcome = solve_on_all_cores(plan, points, shared, pool.rows, stopping, advance)
    else:
        outcome = solve(
            plan, points, shared, owned, source, Data(key=keys), stopping, seconds, advance
        )
    params, shares, unused = pick(mixture.unpack(outcome.points.astype(float)), np.s_[:, :g])
    objective = outcome.objective.astype(float)
    return Runs(params, shares, objective, outcome.n_iter, outcome.status, unused)
