"""What each stepwise method takes from the first step, as weighted rows with uncertain labels.

Every method maximises sum_j w_j log sum_i h_ij exp(o_ij), where h_ij is the chance of cluster i
given the covariates, or the density of the outcome in it. They differ only in w and o, so the
ordinary engine fits them all. This takes NumPy's arrays as well as JAX's.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.numerics import IMPOSSIBLE, matmul, softmax_over_components

METHODS = {
    "two_step": "the two-step method",  # Bakk and Kuha (2018)
    "bch": "the BCH three-step method",  # Bolck, Croon and Hagenaars (2004)
    "ml": "the ML three-step method",  # Vermunt (2010)
    "naive": "the naive three-step method",
}
ASSIGNMENTS = ("modal", "proportional")


class Method(NamedTuple):
    name: str
    modal: bool
    outcome: bool

    def copies(self, g: int) -> int:
        """A three-step method takes each row once for each cluster that it might be assigned to."""
        return 1 if self.name == "two_step" else g


def assigned(joint: Tensor, weights: Tensor, modal: bool) -> tuple[Tensor, Tensor]:
    """The (g, n) assignments; and D, the chance of each assignment (column) given the cluster."""
    posterior = softmax_over_components(joint)[0]
    chosen = 1.0 * (joint.argmax(0) == np.arange(len(joint))[:, None]) if modal else posterior
    table = matmul(posterior * weights, chosen.T)
    return chosen, table / table.sum(1, keepdims=True)


def labelled_rows(
    method: Method, densities: Tensor, log_proportions: Tensor, weights: Tensor, included: Tensor
) -> tuple[Annotated[Tensor, "copies*n"], Annotated[Tensor, "g copies*n"]]:
    """The w and the o. Every row bears on D, and only the `included` ones on the last step."""
    xp, (g, n), joint = namespace(densities), densities.shape, densities + log_proportions
    if method.name == "two_step":
        return weights * included, joint if method.outcome else densities
    chosen, table = assigned(joint, weights, method.modal)
    offsets = xp.where(np.eye(g, dtype=bool), 0.0, IMPOSSIBLE)
    if method.name == "bch":
        chosen = matmul(xp.linalg.inv(table).T, chosen)
    elif method.name == "ml":
        offsets = xp.log(table + 1e-100)
        if method.outcome:
            offsets += xp.log((xp.exp(log_proportions) * weights).sum(1) / weights.sum())[:, None]
    return (chosen * weights * included).ravel(), xp.repeat(offsets, n, 1)
