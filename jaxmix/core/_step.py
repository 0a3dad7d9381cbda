"""One whole step of EM, CEM or stochastic EM. The public functions and the engine both run this."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._density import Components, factorise, log_prior
from ._expectation import gather_moments, memberships
from ._maximisation import maximise
from ._numerics import diagonal_of
from ._types import Data, Kernel, Model, Moments, Params, Status


class StepInfo(NamedTuple):
    """What a step learned about the parameters that it was given."""

    objective: Array  # the log-likelihood; for CEM, the classification log-likelihood
    status: Array  # 0 if all is well, else Status.EMPTY or Status.COLLAPSED
    counts: Array  # (g,), the rows that each component took


def _collapsed(params: Params, components: Components, kernel: Kernel, bounded: bool) -> Array:
    """Whether some covariance is singular, to the precision that the kernel can resolve."""
    eps = float(jnp.finfo(params.means.dtype).eps)
    location = (components.means**2).max(1) * (100 * eps if kernel.centred else 1)
    loss = ((diagonal_of(params.covariances) + location) * diagonal_of(components.precisions)).sum(
        1
    )
    # The bound keeps each column's loss in check, but many columns may rest on it.
    limit = eps**-0.7 * (10 if kernel.centred else 1) * (location.shape[-1] if bounded else 1)
    sound = (loss < limit) & jnp.isfinite(components.log_dets) & (params.proportions > 0)
    return ~(sound | (params.proportions == 0)).all()


def expect(
    components: Components, data: Data, model: Model, kernel: Kernel
) -> tuple[Array, Moments]:
    """The half of a step that reads the rows."""
    share = memberships(components, model, kernel)
    return gather_moments(share, data, components.means.shape[-1], model, kernel)


def step(
    params: Params,
    data: Data,
    model: Model,
    kernel: Kernel,
    expected: tuple[Components, Array, Moments] | None = None,
) -> tuple[Params, StepInfo]:
    """The next parameters, and the objective and status at the given ones.

    `expected` holds the results of `factorise` and `expect`, if they were worked out elsewhere.
    """
    if expected is None:
        components = factorise(params, model)
        expected = components, *expect(components, data, model, kernel)
    components, objective, moments = expected
    objective = objective + log_prior(components, data)
    least = jnp.finfo(objective.dtype).eps ** 0.75 * moments.counts.sum()
    empty = ((moments.counts <= least) & (params.proportions != 0)).any()
    collapsed = _collapsed(params, components, kernel, data.floor is not None)
    collapsed = collapsed | ~jnp.isfinite(objective)
    status = jnp.where(collapsed, Status.COLLAPSED, jnp.where(empty, Status.EMPTY, Status.RUNNING))
    info = StepInfo(objective, status.astype(jnp.int32), moments.counts)
    return maximise(moments, params, data, model, centred=kernel.centred), info
