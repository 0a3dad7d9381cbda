"""The density of one cell as programs see it, applied to whole arrays and on the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Annotated, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from ..._arrays import Tensor, Tree, concatenate, namespace, pick
from ..._core.numerics import IMPOSSIBLE, sparing_launches
from ..._engine.programs import Program
from .domain import Domain, integrals
from .tracing import (
    SCALAR,
    as_function,
    as_scalar_function,
    split_after_first,
    traced,
    with_quick_log_gammas,
)

# Cells in each call from the host. One size means one program.
MANY_CELLS, FEW_CELLS = 2048, 32
Each = tuple[Array, ...]  # an entry for each parameter


class Derivatives(NamedTuple):
    """Of the log density, in the unconstrained parameters. Zero wherever it is not finite."""

    scores: Each
    seconds: Each  # the upper triangle of the Hessian, by rows


@dataclass(frozen=True)
class Density:
    """Its functions take scalars, with the parameters in order."""

    # Programs are stored under this, so it must change whenever one of the functions does.
    digest: str
    constraints: tuple[Domain, ...]
    domain: Domain
    log_prob: Callable[..., Array] = field(repr=False)  # (x, *parameters)
    sample: Callable[..., Array] | None = field(repr=False)  # (key, *parameters)
    start: Callable[[Array, Array], Each] | None = field(repr=False)  # (mean, variance)
    # (*parameters) -> (mean, variance). Only our own families have them, and a start that is sure.
    closed_moments: Callable[..., Each] | None = field(default=None, repr=False)

    def constrained(self, free: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return tuple(own.from_real(u)[0] for own, u in zip(self.constraints, free, strict=True))

    def unconstrained(self, values: Sequence[Tensor]) -> tuple[Tensor, ...]:
        pairs = zip(self.constraints, values, strict=True)
        return tuple(own.to_real(own.inward(value)) for own, value in pairs)

    def moments(self, *values: Array) -> Each:
        if self.closed_moments:
            return self.closed_moments(*values)
        return integrals(self.log_prob, self.domain, *values)[:2]

    def integrals(self, *values: Array) -> Each:
        return integrals(self.log_prob, self.domain, *values)

    def drawn(self, first: Array, second: Array, *values: Array) -> Array:
        """From the two words of a key."""
        assert self.sample
        x = self.sample(jnp.stack([first, second]), *values).astype(float)
        return x if self.domain.discrete else self.domain.inward(x)

    def curvatures(self, x: Array, *values: Array) -> Each:
        """The scores, and then the diagonal of the Hessian, unconstrained and left as they are."""
        found = derivatives(
            lambda *u: self.log_prob(x, *self.constrained(u)), self.unconstrained(values)
        )
        diagonal = np.flatnonzero(np.equal(*np.triu_indices(len(values))))
        return *found.scores, *(found.seconds[j] for j in diagonal)

    @cached_property
    def _halves(self) -> tuple[ClosedJaxpr, ClosedJaxpr]:
        # The same halves, whichever program first asks for them.
        with sparing_launches(False), jax.disable_jit(False):
            scalars = [SCALAR] * (1 + len(self.constraints))
            terms, rest = split_after_first(traced(self.log_prob, "log_prob", *scalars))
            return with_quick_log_gammas(terms) if self.domain.discrete else terms, rest

    def terms(self, x: Annotated[Tensor, "p n"]) -> tuple[Tensor, ...]:
        """The cells, and whatever depends on them alone, such as log x!, which steps can share."""
        if isinstance(x, np.ndarray):
            return (x,)
        terms: Each = jax.vmap(jax.vmap(as_function(self._halves[0])))(jnp.asarray(x, float))
        # XLA would work each out afresh at every use, but it never repeats a division.
        kept = (x, *((term.T / (0 * x.T + 1)).T for term in terms))
        return cast(tuple[Tensor, ...], kept)

    def table(self, cells: Sequence[Tensor], *values: Tensor) -> Annotated[Tensor, "g p n"]:
        """The log density of every cell under every component, from (g, p) parameters."""
        x, *terms = cells
        if isinstance(x, np.ndarray):
            (logs,) = cellwise(self, "log_prob", x, *(value[..., None] for value in values))
        else:
            # Nested maps leave whatever depends on the parameters alone small.
            each = partial(jax.vmap, as_scalar_function(self._halves[1]))
            over_rows = each((*[0] * len(terms), *[None] * len(values)))
            whole = jax.vmap(jax.vmap(over_rows), (*[None] * len(terms), *[0] * len(values)))
            logs = whole(*terms, *(jnp.asarray(value, float) for value in values)).astype(x.dtype)
        return namespace(logs).where(abs(logs) < np.inf, logs, IMPOSSIBLE)


def derivatives(function: Callable[..., Array], at: Sequence[Array]) -> Derivatives:
    """Of a function that treats each entry of its arguments apart, so one pass serves them all."""

    def along(inner: Callable[..., Array], j: int) -> Callable[..., Array]:
        def slope(*u: Array) -> Array:
            return jax.jvp(lambda v: inner(*u[:j], v, *u[j + 1 :]), [u[j]], [jnp.ones_like(u[j])])[
                1
            ]

        return slope

    scores = [along(function, j) for j in range(len(at))]
    pairs = combinations_with_replacement(range(len(at)), 2)
    return Derivatives(
        tuple(score(*at) for score in scores), tuple(along(scores[j], k)(*at) for j, k in pairs)
    )


def triangle_places(k: int) -> Annotated[np.ndarray, "k k"]:
    """Where each entry of a k by k Hessian lies in `Derivatives.seconds`."""
    (rows, columns), places = np.triu_indices(k), np.zeros((k, k), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def finite_or_zero(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(abs(leaf) < jnp.inf, leaf, 0), tree)


Method = str | Callable[..., Each]  # of the density, or a function of it; either takes scalars


def _over_cells(density: Density, method: Method, *cells: Array) -> Each:
    function = getattr(density, method) if isinstance(method, str) else partial(method, density)
    return tuple(jax.tree.leaves(jax.vmap(function)(*cells)))


_compiled = Program(_over_cells, n_static=2)


def cellwise(density: Density, method: Method, *arrays: Tensor) -> tuple[Tensor, ...]:
    """The method's results for each cell of arrays that broadcast, on the host or under `jit`."""
    xp = namespace(*arrays)
    cells = xp.broadcast_arrays(*(a if a.dtype == np.uint32 else a.astype(float) for a in arrays))
    shape, flat = cells[0].shape, [each.ravel() for each in cells]
    if xp is jnp:
        results = _over_cells(density, method, *flat)
    else:
        # Draws may cost far more than a call, and an imputation wants only a few.
        many = method == "drawn" and len(flat[0]) > MANY_CELLS // 8
        size = MANY_CELLS if many or method in ("log_prob", "curvatures") else FEW_CELLS
        firsts = range(0, len(flat[0]) or 1, size)
        blocks = ([np.resize(each[i : i + size], size) for each in flat] for i in firsts)
        parts = [jax.device_get(_compiled(density, method, *block)) for block in blocks]
        results = pick(concatenate(parts), np.s_[: len(flat[0])])
    return tuple(cast(Tensor, leaf.reshape(shape)) for leaf in results)
