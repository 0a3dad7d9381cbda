"""What the host does with a `Newtonian` component: sum its derivatives, and judge its maxima."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from math import prod

import jax
import numpy as np
from jax import Array

from ..._arrays import namespace
from ..._core.model.blocks import Block, Parameter
from ..._core.model.bounds import Bound
from ..._core.model.degeneracy import Candidates, Degeneracy, Solution
from ..._core.rows import merged
from ..._display import briefly
from ..._engine.programs import Level, program
from ..._records.mixture import Flag
from .newtonian import Derivatives, Newtonian

ROWS_A_CALL = 256
# A combination of logs or logits is on its boundary if the rows hold less information about it.
LEAST_INFORMATION = 1e-3


@program(n_static=1)
def _derivatives(own: Newtonian, free: Array, values: Array, weights: Array) -> Derivatives:
    return own.derivatives(free[None], own.features(values), weights[None])


def derivatives_at(
    own: Newtonian, free: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> Derivatives:
    """The sums for one component over (n, d) rows. Every call has one size, and so one program."""

    def part(first: int) -> Derivatives:
        places = first + np.arange(ROWS_A_CALL)
        some, masses = rows.take(places, 0, mode="clip"), weights.take(places, mode="clip")
        given = own, free, np.ascontiguousarray(some.T), masses * (places < len(rows))
        return jax.tree.map(lambda x: np.asarray(x)[0], _derivatives(*given, level=Level.BRIEF))

    return reduce(merged, map(part, range(0, len(rows), ROWS_A_CALL)))


def _undetermined(information: np.ndarray, free: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """For each flat direction of one problem, flag the (g, k) parameter that lies most along it."""
    from scipy.linalg import block_diag, qr

    keys = np.where(shared, 0, 1 + np.arange(len(free))[:, None]) * len(shared) + np.arange(
        len(shared)
    )
    distinct = np.unique(keys[free])
    basis = 1.0 * (keys.reshape(-1, 1) == distinct)
    values, vectors = np.linalg.eigh(basis.T @ block_diag(*information) @ basis)
    if not (flat := vectors[:, abs(values) < LEAST_INFORMATION].T).size:
        return free & False
    return np.isin(keys, distinct[qr(flat, mode="r", pivoting=True)[1][: len(flat)]])


@dataclass(frozen=True)
class SmoothDegeneracy(Degeneracy):
    """Nothing is known of the density's shape, so a component is judged by its number of rows."""

    component: Newtonian
    unbounded: bool  # whether the likelihood may be

    def _parameters(self) -> int:
        return self.component.places.shape[1]

    def discount(self, fits: Candidates, raw: Flag) -> np.ndarray:
        """The optimism of k parameters on few rows, beyond what AIC charges for them.

        It is about k^2 / rows for each problem (Hurvich and Tsai 1989).
        """
        k, xp = self._parameters(), namespace(fits.rows)
        each = self.component.places.size * xp.minimum(k / fits.rows, 3) * self.unbounded
        return xp.where(fits.mixture.proportions > 0, each, 0).sum(1)

    def degenerate(self, fits: Candidates) -> np.ndarray:
        few = (fits.rows < self._parameters() + 1) & (fits.mixture.proportions > 0)
        return few.any(1) & self.unbounded & (few.shape[1] > 1)

    def bounds(self, fit: Solution) -> Iterator[Bound]:
        own, free = self.component, self.component.free(fit.mixture.components)
        information = np.zeros((*free.shape, free.shape[2]))
        for i, (rows, weights) in enumerate(map(fit.members, range(len(free)))):
            if len(rows):
                information[i] = derivatives_at(own, free[i], rows, weights).information
        fixed, shared = own.masks(fit.blocks, len(free))
        problems = zip(
            information.swapaxes(0, 1), (own.limited & ~fixed).swapaxes(0, 1), shared, strict=True
        )
        held = np.stack([_undetermined(*each) for each in problems], 1)
        if not held.any():
            return

        def entries(block: Block, flags: np.ndarray) -> np.ndarray:
            flags = (
                flags
                if flags.shape[1] == prod(block.shape)
                else flags.any(1).repeat(prod(block.shape))
            )
            return flags.reshape(-1, *block.shape)

        marked = own.by_block(held, entries)
        pairs = zip(jax.tree.leaves(fit.blocks), jax.tree.leaves(marked), strict=True)
        places = [
            Parameter(block.word, i, block.labels[k], ()).name
            for block, flags in pairs
            for i, k in np.argwhere(flags.reshape(len(flags), -1))
        ]
        yield Bound(
            marked._asdict(),
            "The estimate is on the boundary, or not determined, for "
            f"{briefly(places, separator='; ')}. Its value is arbitrary, and standard errors "
            "treat it as fixed.",
        )
