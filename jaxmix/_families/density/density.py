"""The density of one cell as programs see it, applied to whole arrays and on the host."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import PyTree, Tensor, concatenate, namespace, pick
from ..._core.model.domain import Domain
from ..._core.newton import elementwise_derivatives
from ..._core.numerics import IMPOSSIBLE
from ..._engine.programs import Program
from ..._records.kinds import Kind
from .integration import integrals

# Cells in each call from the host. One size means one program.
MANY_CELLS, FEW_CELLS = 2048, 32
Each = tuple[Array, ...]  # an entry for each parameter


@dataclass(frozen=True)
class Density:
    """The distribution of one cell. Its functions take scalars, with the parameters in order.

    A new family needs only a name, a title, a domain, its parameters, `log_prob` and `sample`.
    """

    name: ClassVar[str]  # as options and files have it
    title: ClassVar[str]
    domain: ClassVar[Domain]  # of a cell
    parameters: ClassVar[Mapping[str, Domain]]
    # (features of a cell, *parameters) -> its log density; and (key, *parameters) -> one draw.
    log_prob: ClassVar[Callable[..., Array]]
    sample: ClassVar[Callable[..., Array]]
    # Whether `closed_moments` gives the mean and variance, `start` matches them, and the likelihood
    # has no saddles. Otherwise the moments are integrated, and starts are fitted.
    exact: ClassVar[bool] = False
    closed_moments: ClassVar[Callable[..., Each]]
    location: ClassVar[str] = ""  # the parameter that predictors act on, if there is one
    out_of: ClassVar[str] = ""  # "exposure", if the location is a rate that one may multiply

    def features(self, x: Array) -> PyTree:
        """The cell, with any costly terms such as log x! that all the steps of a fit can share."""
        return x

    def start(self, mean: Array, variance: Array) -> Each | None:
        """Parameters with about these moments. If there are none, they are fitted."""
        return None

    def moments(self, *values: Array) -> Each:
        return self.closed_moments(*values) if self.exact else self.integrals(*values)[:2]

    @property
    def kind(self) -> Kind:
        return Kind(
            self.name,
            self.title,
            self.domain.discrete,
            out_of=self.out_of,
            parameters=tuple(self.parameters),
        )

    @property
    def constraints(self) -> tuple[Domain, ...]:
        return tuple(self.parameters.values())

    def log_density(self, x: Array, *values: Array) -> Array:
        return self.log_prob(self.features(x), *values)

    def constrained(self, free: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return tuple(own.from_real(u)[0] for own, u in zip(self.constraints, free, strict=True))

    def unconstrained(self, values: Sequence[Tensor]) -> tuple[Tensor, ...]:
        pairs = zip(self.constraints, values, strict=True)
        return tuple(own.to_real(own.inward(value)) for own, value in pairs)

    def integrals(self, *values: Array) -> Each:
        return integrals(self.log_density, self.domain, *values)

    def drawn(self, first: Array, second: Array, *values: Array) -> Array:
        """One draw, from the two words of a key."""
        x = self.sample(jnp.stack([first, second]), *values).astype(float)
        return x if self.domain.discrete else self.domain.inward(x)

    def curvatures(self, x: Array, *values: Array) -> Each:
        """The scores, and then the diagonal of the Hessian, unconstrained and left as they are."""
        found = elementwise_derivatives(
            lambda *u: self.log_density(x, *self.constrained(u)), self.unconstrained(values)
        )
        diagonal = np.flatnonzero(np.equal(*np.triu_indices(len(values))))
        return *found.scores, *(found.seconds[j] for j in diagonal)

    def terms(self, x: Annotated[Tensor, "p n"]) -> PyTree:
        """The features of whole columns. On the host they are left until they are needed."""
        if isinstance(x, np.ndarray):
            return x
        terms = jax.vmap(jax.vmap(self.features))(jnp.asarray(x, float))
        # XLA would work each out afresh at every use, but it never repeats a division.
        return jax.tree.map(lambda term: (term.T / (0 * x.T + 1)).T, terms)

    def table(self, terms: PyTree, *values: Tensor) -> Annotated[Tensor, "g p n"]:
        """Each cell's log density in each component, from (g, p) or (g, p, n) parameters."""
        logs: Tensor
        if isinstance(terms, np.ndarray):
            columns = (value if value.ndim == 3 else value[..., None] for value in values)
            (logs,) = cellwise(self, "log_density", cast(Tensor, terms), *columns)
        else:
            # With nested maps, a term that depends on the parameters alone stays small.
            over_rows = jax.vmap(
                self.log_prob, (0, *[0 if value.ndim == 3 else None for value in values])
            )
            whole = jax.vmap(jax.vmap(over_rows), (None, *[0] * len(values)))
            found = whole(terms, *(jnp.asarray(value, float) for value in values))
            logs = cast(Tensor, found.astype(values[0].dtype))
        return namespace(logs).where(abs(logs) < np.inf, logs, IMPOSSIBLE)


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
        size = MANY_CELLS if many or method in ("log_density", "curvatures") else FEW_CELLS
        firsts = range(0, len(flat[0]) or 1, size)
        blocks = ([np.resize(each[i : i + size], size) for each in flat] for i in firsts)
        parts = [jax.device_get(_compiled(density, method, *block)) for block in blocks]
        results = pick(concatenate(parts), np.s_[: len(flat[0])])
    return tuple(cast(Tensor, leaf.reshape(shape)) for leaf in results)
