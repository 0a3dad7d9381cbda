"""How far the rows of each normal component are from normal, by their cumulants.

For normal components, a row's Hessian plus the outer product of its score is its posterior times
Hermite polynomials of the whitened row (Boldea and Magnus 2009). Their sums are these cumulants.
Each is squared, and divided by the variance that it would have if memberships were known, less
an allowance for overlap.
"""

from math import comb
from typing import Annotated, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Tensor
from ..._core.linalg import whitener_and_log_det
from ..._core.matrices import diagonal_of, is_diagonal
from ..._core.model.family import Family
from ..._core.model.membership import confined, log_proportions
from ..._core.numerics import einsum, matmul, softmax_over_components
from ..._core.posteriors import log_joint
from ..._core.rows import sum_over_rows
from ..._records.mixture import Data, Kernel, Mixture, Part

# The fourth cumulants number p^4 / 24. With more columns than this, each column is taken alone.
MOST_JOINT_COLUMNS = 16


class Shape(NamedTuple, Generic[Tensor]):
    covariance: Annotated[Tensor, "g"]  # the three parts of the statistic
    skewness: Annotated[Tensor, "g"]
    tails: Annotated[Tensor, "g"]
    # The skewness over what single rows add to it. Heavy tails leave this near 1.
    lopsidedness: Annotated[Tensor, "g"]
    kurtosis: Annotated[Tensor, "g"]  # Mardia's, less a normal's


def columns_together(p: int) -> int:
    return p if p <= MOST_JOINT_COLUMNS else 1


def n_cumulants(p: int, order: int) -> int:
    m = columns_together(p)
    return p // m * comb(m + order - 1, order)


def _whitened(mixture: Mixture, values: Array, p: int) -> Annotated[Array, "g sets m cells"]:
    ((means, spreads),) = mixture.components
    cells = (values - means[..., None]).reshape(len(means), -1, p, values.shape[-1])
    offsets = jnp.nan_to_num(cells.swapaxes(1, 2).reshape(len(means), p, -1))
    if is_diagonal(spreads) or columns_together(p) == 1:
        whitened = offsets * jax.lax.rsqrt(diagonal_of(spreads))[..., None]
    else:
        whitened = matmul(whitener_and_log_det(spreads)[0], offsets)
    return whitened.reshape(len(means), -1, columns_together(p), offsets.shape[-1])


def shape_of(static: tuple[Family, Kernel, bool], shared: Part, own: tuple[Part, Mixture]) -> Shape:
    """The cells of a structured row are independent in a component, and count as rows."""
    (family, kernel, constrained), (mine, mixture) = static, own
    logs = log_proportions(mixture.proportions)
    data, p, m = mine.joined(shared), family.p, columns_together(family.p)
    left, right = np.triu_indices(m)
    twice = np.where(left == right, 1.0, 2.0)

    def cells_of(chunk: Data) -> tuple[Array, Array, Array]:
        joint = log_joint(family, mixture, chunk.values)
        posterior = softmax_over_components(confined(joint, logs, chunk.labels, False))[0]
        present = ~jnp.isnan(chunk.values[::p])
        shares = (posterior[:, None] * present).reshape(len(posterior), -1)
        weights = shares * jnp.tile(chunk.weights, len(present))
        return _whitened(mixture, chunk.values, p), shares, weights

    def products(one: Array, other: Array, weights: Array) -> Array:
        return einsum("gsan,gsbn->gsab", one * weights[:, None, None], other)

    def scatter(chunk: Data, _: object) -> tuple[Array, Array]:
        z, _, weights = cells_of(chunk)
        return jnp.maximum(weights.sum(1), 1e-9)[:, None, None, None], products(z, z, weights)

    misfit, whitener = jnp.zeros_like(logs), None
    if constrained:  # a wrong covariance must not pass for a wrong shape
        count, total = sum_over_rows(scatter, data, kernel)
        misfit = ((total - count * np.eye(m)) ** 2 / (2 * count)).sum((1, 2, 3))
        # One row's worth of the model keeps a small component's own matrix invertible.
        whitener = whitener_and_log_det((total + np.eye(m)) / (count + 1))[0]

    def summarise(chunk: Data, _: object) -> tuple[Array, ...]:
        z, shares, weights = cells_of(chunk)
        z = z if whitener is None else matmul(whitener, z)
        pairs, r2 = z[:, :, left] * z[:, :, right], (z * z).sum(2)
        alone = (r2 * (r2 * (r2 - 6) + 3 * (m + 2))).sum(1)
        moments = (products(*both, weights) for both in ((z, z), (pairs, z), (pairs, pairs)))
        twice_shared = weights * shares
        return weights.sum(1), *moments, twice_shared.sum(1), (alone * twice_shared).sum(1)

    counts, *sums, certain, alone = sum_over_rows(summarise, data, kernel)
    counts = jnp.maximum(counts, 1e-9)
    second, third, fourth = (total / counts[:, None, None, None] for total in sums)
    fourth -= second[..., left, right][..., None] * second[..., left, right][..., None, :]
    for one, other in ((left, right), (right, left)):
        fourth -= second[..., left[:, None], one] * second[..., right[:, None], other]
    skew = (third**2 * twice[:, None]).sum((1, 2, 3))
    # Shared rows vary less, and a refit absorbs some of the rest. Without this, the statistic
    # follows the fitted overlap, and the test rejects too seldom where that is heavy.
    overlap = (counts / jnp.maximum(certain, 1e-9)) ** 2
    return Shape(
        overlap * misfit,
        overlap * counts / 6 * skew,
        overlap * counts / 24 * (fourth**2 * twice[:, None] * twice).sum((1, 2, 3)),
        counts**2 * skew / jnp.maximum(alone, 1e-9),
        fourth[..., left == right, :][..., left == right].sum((1, 2, 3)),
    )
