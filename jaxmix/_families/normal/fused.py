"""A whole step of EM with full covariances as one Pallas kernel, with a thread block for each fit.

Its values are checked in interpret mode and its code by the GPU compiler, but it has never run on
a card. So it is used only with JAXMIX_FUSED=1.
"""

import logging
import math
from functools import cache, partial, reduce
from operator import add, mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Ref, lax

from ..._arrays import Tree
from ..._core.linalg import swept_entries
from ..._loops import fori_loop
from ..._records.mixture import Data, Status
from .density import natural_entries

MOST_FUSED_COLUMNS, MOST_FUSED_COMPONENTS, ROWS_AT_A_TIME = 8, 6, 128
# Pallas's Triton back end, for which the kernel is written, is deprecated from this release of JAX.
FIRST_JAX_WITHOUT = (0, 11)


@cache
def can_fuse() -> bool:
    """Asked only of a caller who wants the kernel, who is told once if it cannot be had."""
    if not (able := jax.__version_info__ < FIRST_JAX_WITHOUT):
        logging.getLogger("jaxmix").warning(
            "JAXMIX_FUSED=1 needs a JAX before 0.11, and this is %s. The ordinary step is used, "
            "and gives the same fits.",
            jax.__version__,
        )
    return able


def _kernel(g: int, p: int, point: Ref, equal: Ref, values: Ref, weights: Ref, result: Ref) -> None:
    """The point is [proportions, means, covariances, shares]; the objective and status follow."""
    from jax.experimental import pallas

    pairs, eps = [(r, s) for r in range(p) for s in range(r, p)], float(jnp.finfo(point.dtype).eps)
    first_covariance, coefficients, sound = g * (1 + p), [], True
    for i in range(g):
        means = [point[g + i * p + j] for j in range(p)]
        covariance = {(r, s): point[first_covariance + (i * p + r) * p + s] for r, s in pairs}
        precision, log_det = swept_entries(covariance, p)
        loss = reduce(add, ((covariance[j, j] + means[j] ** 2) * precision[j, j] for j in range(p)))
        sound &= (loss < eps**-0.7) & (jnp.abs(log_det) < np.inf) & (point[i] > 0)
        coefficients.append(natural_entries(means, precision, jnp.log(point[i]) - log_det / 2))
    size = math.gcd(weights.shape[0], ROWS_AT_A_TIME)

    def read(chunk: Array, before: Tree) -> Tree:
        rows = pallas.ds(chunk * size, size)
        x, weight = [values[j, rows] for j in range(p)], weights[rows]
        features = [jnp.ones_like(weight), *x, *(x[r] * x[s] for r, s in pairs)]
        joints = [reduce(add, map(mul, each, features)) for each in coefficients]
        top = reduce(jnp.maximum, joints)
        scaled = [jnp.exp(joint - top) for joint in joints]
        total = reduce(add, scaled)
        sums = [[(each * (weight / total) * f).sum() for f in features] for each in scaled]
        return jax.tree.map(add, before, (((top + jnp.log(total)) * weight).sum(), sums))

    zero = jnp.zeros((), point.dtype)
    start = zero, [[zero] * len(each) for each in coefficients]
    objective, sums = fori_loop(0, weights.shape[0] // size, read, start)
    counts, shares = [each[0] for each in sums], g * (1 + p + p * p)
    total = reduce(add, counts)
    empty = reduce(jnp.minimum, counts) <= eps**0.75 * total
    for i, (count, *moments) in enumerate(sums):
        result[i], result[shares + i] = jnp.where(equal[0] > 0, 1 / g, count / total), count / total
        moments = [moment / jnp.maximum(count, eps**2) for moment in moments]
        for j in range(p):
            result[g + i * p + j] = moments[j]
        for (r, s), second in zip(pairs, moments[p:], strict=True):
            for place in {r * p + s, s * p + r}:
                result[first_covariance + i * p * p + place] = second - moments[r] * moments[s]
    status = jnp.where(empty, zero + int(Status.EMPTY), zero)
    result[shares + g] = objective / total
    result[shares + g + 1] = jnp.where(
        sound & (jnp.abs(objective) < np.inf), status, int(Status.COLLAPSED)
    )


def fused_step(
    g: int, p: int, point: Array, data: Data, equal: Array
) -> tuple[Array, Array, Array]:
    """The next point, and the objective for each unit of weight and the status at the given one."""
    from jax.experimental import pallas
    from jax.experimental.pallas import triton

    shape = jax.ShapeDtypeStruct((len(point) + 2,), point.dtype)
    call = partial(pallas.pallas_call, partial(_kernel, g, p), shape)
    result = lax.platform_dependent(
        *(point, equal.astype(point.dtype)[None], data.values, data.weights),
        cuda=call(compiler_params=triton.CompilerParams(num_warps=4)),
        default=call(interpret=True),
    )
    return result[:-2], result[-2], result[-1].astype(jnp.int32)
