"""Components with a caller's density of a whole row, of which nothing else is known.

The search proposes a component as the mean and variance of a group of rows. Such a component is
`unfitted`. Its first E-step takes it to be a normal with those moments, which recovers the group,
and its first M-step fits the density to that group.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Generic, NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from ..._arrays import PyTree, Tensor, concatenate, first_true, namespace
from ..._core.matrices import diagonal_of
from ..._core.model.blocks import Block
from ..._core.model.component import Cost, Iterate, MeansAndVariances, SumOverRows, Update
from ..._core.model.domain import REAL
from ..._core.model.randomness import Rng
from ..._core.model.support import Support
from ..._core.numerics import IMPOSSIBLE, matmul
from ..._engine.programs import Level, Program
from ..._errors import InputError, row_error
from ..._loops import applied_if
from ..._records.layout import Layout
from ..._records.measures import Measures, Scaling
from ..._records.mixture import Moments, Params
from ..._records.options import Options
from ..density.family import require_drawable
from ..smooth.judging import ROWS_A_CALL, SmoothDegeneracy
from ..smooth.newtonian import Beginning, Newtonian
from .parameters import block_for
from .pooled import pooled_fit

# A start is fitted to its group and to this share of all the rows, which keeps it off a boundary.
BORROWED = 0.02


@dataclass(frozen=True)
class RowDensity:
    """A caller's functions, as they were traced."""

    digest: str  # programs are stored under this
    named: tuple[tuple[str, str, int | None], ...]  # each parameter's name, form and size
    # The traces of `log_prob`, `sample` and `start`. The last two may be None.
    traces: tuple[ClosedJaxpr | None, ...] = field(compare=False, repr=False)

    domain = REAL

    def called(self, k: int, *arguments: Array) -> list[Array]:
        wide = (x.astype(float) if x.dtype.kind == "f" else x for x in map(jnp.asarray, arguments))
        return jaxpr_as_fun(self.traces[k])(*wide)


class RowParameters(NamedTuple, Generic[Tensor]):
    values: tuple[Annotated[Tensor, "g ..."], ...]
    # Users never see these, and a saved fit does not keep them.
    means: Annotated[Tensor, "g p"]  # of the component's rows
    variances: Annotated[Tensor, "g p"]
    unfitted: Annotated[Tensor, "g 1"]  # 1 if the values are yet to be fitted, and else 0


class Factors(NamedTuple):
    free: Annotated[Array, "g 1 k"]
    components: RowParameters
    centre: Annotated[Array, "p"] | None  # of the columns, within a step


class Rows(NamedTuple):
    values: Annotated[Array, "p n"]
    centre: Annotated[Array, "p"] | None = None


@dataclass(frozen=True, eq=False)
class Hidden(Block):
    size: int = 1
    shape = property(lambda self: (self.size,))

    def read(self, params: Params, what: str) -> None:
        return None


def _logs(
    own: "FromRows", free: Array, values: Annotated[Array, "g p n"]
) -> Annotated[Array, "g n"]:
    def one(x: Array, *parameters: Array) -> Array:
        return own.density.called(0, x, *parameters)[0]

    parameters = own.at(free).values
    over_rows = jax.vmap(one, (1, *[None] * len(parameters)))
    shared = values.ndim == 2
    return jax.vmap(over_rows, (None if shared else 0, *[0] * len(parameters)))(
        values, *parameters
    ).astype(free.dtype)


def _draws(
    own: "FromRows", parameters: tuple[Array, ...], rows: tuple[Array, Array]
) -> Annotated[Array, "p n"]:
    keys, origins = rows
    return jax.vmap(partial(own.density.called, 1), out_axes=1)(
        keys.T, *(x[origins] for x in parameters)
    )[0]


def _started(own: "FromRows", mean: Array, variance: Array) -> list[Array]:
    return own.density.called(2, mean, variance)


def _in_chunks(
    function: Callable[..., Array], own: "FromRows", parameters: PyTree, rows: PyTree
) -> np.ndarray:
    """Call from the host, with rows on the last axis. All the calls share one size."""
    n = jax.tree.leaves(rows)[0].shape[-1]
    chunks = (
        jax.tree.map(
            partial(np.take, indices=first + np.arange(ROWS_A_CALL), axis=-1, mode="clip"), rows
        )
        for first in range(0, n, ROWS_A_CALL)
    )
    found = [
        np.asarray(_PROGRAMS[function](own, parameters, chunk, level=Level.BRIEF)).T
        for chunk in chunks
    ]
    return np.ascontiguousarray(concatenate(found)[:n].T)


_PROGRAMS: dict[object, Program] = {
    each: Program(each, n_static=1) for each in (_logs, _draws, _started)
}


@dataclass(frozen=True)
class FromRows(Newtonian[RowParameters], Support):
    density: RowDensity = field(kw_only=True)

    degeneracy = property(lambda self: SmoothDegeneracy(self, unbounded=True))

    def blocks(self) -> RowParameters:
        hidden = (
            Hidden("", "", fixed=True, listed=False, size=size) for size in (self.p, self.p, 1)
        )
        return RowParameters._make(
            (tuple(block_for(*each) for each in self.density.named), *hidden)
        )

    def completed(self, given: RowParameters) -> RowParameters:
        g = len(given.values[0])
        unknown = np.full((g, self.p), np.nan)
        return RowParameters(given.values, unknown, unknown, np.zeros((g, 1)))

    def factorise(self, components: RowParameters, constants: Beginning | None = None) -> Factors:
        return Factors(
            cast(Array, self.free(components)),
            components,
            constants and cast(Array, constants.centre),
        )

    def features(self, values: Tensor) -> Rows:
        return Rows(cast(Array, values))

    def terms(self, free: Tensor, features: PyTree, counted: Array | None = None) -> Tensor:
        """A row that does not count is replaced by one that does, lest its derivatives be NaN."""
        values = cast(Rows, features).values
        if isinstance(values, np.ndarray):
            return _in_chunks(_logs, self, free, values)[:, None]
        if counted is not None:
            values = jnp.where(counted[:, None], values, values.T[counted.argmax(1), :, None])
        return cast(Tensor, _logs(self, jnp.asarray(free), values)[:, None])

    def log_prob(self, factors: Factors, offsets: Tensor, features: Rows) -> tuple[Tensor, Rows]:
        (_, means, variances, unfitted), xp = (
            factors.components,
            namespace(factors.free, features.values),
        )

        def normal(_: Array) -> Array:
            squares = ((features.values - means[..., None]) ** 2 / variances[..., None]).sum(1)
            return -(squares + xp.log(2 * np.pi * variances).sum(1, keepdims=True)) / 2

        # A normal and the density may differ in their constants, so all take one or the other.
        logs, wanted = self.terms(factors.free, features)[:, 0], (unfitted > 0).any()
        logs = xp.where(wanted, applied_if(wanted, normal, xp.zeros(logs.shape, logs.dtype)), logs)
        return offsets[:, None] + xp.where(abs(logs) < np.inf, logs, IMPOSSIBLE), Rows(
            features.values, factors.centre
        )

    def statistics(self, features: PyTree, responsibilities: Array) -> Array:
        x, centre = cast(Rows, features)
        x = x if centre is None else x - centre[:, None]
        return matmul(responsibilities, jnp.concatenate([x[:1] ** 0, x, x * x]).T)

    def _too_narrow(self, components: RowParameters, floor: Array) -> Array:
        """Flag components whose density, at their rows' mean, is sharper than the rounding."""

        def curvatures(x: Array, *values: Array) -> Array:
            return -jnp.diag(jax.hessian(lambda at: self.density.called(0, at, *values)[0])(x))

        sharpness = jax.vmap(curvatures)(components.means, *components.values) * floor
        return ((sharpness > 1) & (sharpness < np.inf)).any(1)

    def m_step(self, statistics: Array, previous: Iterate | None, constants: Beginning) -> Update:
        counts, floor = statistics[:, 0], cast(Array, constants.floor)
        means, squares = jnp.split(
            statistics[:, 1:] / jnp.where(counts > 0, counts, 1)[:, None], 2, 1
        )
        variances = jnp.maximum(squares - means**2, 0) + floor
        if previous is None:
            return Update(
                super()
                .m_step(statistics, None, constants)
                .components._replace(means=means, variances=variances),
                counts,
            )
        cold, masks = (
            previous.components.unfitted[:, 0] > 0,
            self.masks(previous.blocks, len(counts)),
        )
        afresh = jnp.where(masks.shared, cold.any(), cold[:, None, None]) & ~masks.fixed
        borrowed = (BORROWED * cold * previous.proportions)[:, None]

        def total(function: Callable[[PyTree, Array], PyTree]) -> PyTree:
            return previous.sum_over_rows(
                lambda rows, tau: function(rows, tau + borrowed * tau.sum(0))
            )

        first = jnp.where(afresh, constants.free, previous.factors.free)
        free = self.maximised(first, cast(SumOverRows, total), masks, counts, cold)
        following = self.at(self.improved(free, previous.sum_over_rows, masks, counts)[0])
        following = following._replace(
            means=means + cast(Array, constants.centre), variances=variances
        )
        return Update(following, counts, self._too_narrow(previous.components, floor) & ~cold)

    def refined(self, components: RowParameters, total: SumOverRows) -> RowParameters:
        return components._replace(values=super().refined(components, total).values)

    def sample(self, rng: Rng, components: RowParameters, origins: Array) -> Array:
        require_drawable(self.layout.kinds[0])
        rows = rng.keys()[:, 0], origins
        if isinstance(origins, np.ndarray):
            return cast(Array, _in_chunks(_draws, self, components.values, rows))
        return _draws(self, components.values, rows)

    def moments(self, components: RowParameters) -> MeansAndVariances:
        return components.means, components.variances[..., None]

    def from_moments(self, moments: Moments) -> RowParameters:
        values = self.at(np.zeros((*moments.proportions.shape, *self.places.shape))).values
        return RowParameters(
            values,
            moments.means,
            diagonal_of(moments.spreads),
            np.ones_like(moments.means[..., :1]),
        )

    def conditional_moments(self, components: RowParameters, values: np.ndarray) -> NoReturn:
        raise InputError(
            "A density of a whole row says nothing of one cell given the others. Use a density of "
            "one cell, without row=True."
        )

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        if (row := first_true(np.isnan(values).any(1))) is not None:
            raise row_error(
                f"{what} has a missing cell",
                row,
                "A density of a whole row needs them all. Leave the row out; or give the cell "
                "any number, and add a column that tells log_prob it is missing.",
            )

    @property
    def cost(self) -> Cost:
        return Cost(self.p, 4 * self.places.size + 2 * self.p, 2 * (self.places.size + self.p))

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> Beginning:
        return Beginning(
            self._pooled(measures), measures.centre, self.resolution(measures, scaling).floor
        )

    def check_sample(self, measures: Measures, options: Options) -> None:
        self._pooled(measures)

    def _pooled(self, measures: Measures) -> np.ndarray:
        def start(*moments: np.ndarray) -> tuple[np.ndarray, ...]:
            return tuple(map(np.asarray, _PROGRAMS[_started](self, *moments, level=Level.BRIEF)))

        return pooled_fit(self, measures, start if self.density.traces[2] else None)
