"""What each stepwise method takes from the first step, as weighted rows with uncertain labels.

Every method maximises sum_j w_j log sum_i h_ij exp(o_ij), where h_ij is the chance of cluster i
given the covariates, or the density of the outcome in it. They differ only in w and o, so the
ordinary engine fits them all. The functions here take NumPy's arrays as well as JAX's.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ..._arrays import Tensor, namespace
from ..._core.model.membership import confined
from ..._core.numerics import IMPOSSIBLE, matmul, softmax_over_components
from ..._core.panels.step import given_first_class
from ..._core.posteriors import histories_in_sequence, log_densities
from ..._engine.tiling import padded
from ..._records.mixture import Mixture
from ..._result.model import Training

METHODS = {
    "two_step": "the two-step method",  # Bakk and Kuha (2018)
    "bch": "the BCH three-step method",  # Bolck, Croon and Hagenaars (2004)
    "ml": "the ML three-step method",  # Vermunt (2010)
    "naive": "the naive three-step method",
}
ASSIGNMENTS = ("modal", "proportional")
WORST_CONDITION = 1e8


class Method(NamedTuple):
    name: str
    modal: bool
    outcome: bool

    @property
    def by_likelihood(self) -> bool:
        """Whether an outcome is given a distribution, which then bears on the clusters."""
        return self.name in ("two_step", "ml")


def assigned(joint: Tensor, weights: Tensor, modal: bool) -> tuple[Tensor, Tensor]:
    """The (g, n) assignments; and D, the chance of each assignment (column) given the cluster."""
    posterior = softmax_over_components(joint)[0]
    chosen = 1.0 * (joint.argmax(0) == np.arange(len(joint))[:, None]) if modal else posterior
    table = matmul(posterior * weights, chosen.T)
    return chosen, table / table.sum(1, keepdims=True)


def joint_for(
    method: Method, densities: Tensor, log_proportions: Tensor, weights: Tensor
) -> Annotated[Tensor, "g n"]:
    """The log of each cluster's proportion times its density.

    An outcome may depend on a fit's covariates, so they must have no say in where a row is
    assigned. Every row then has the mean proportions.
    """
    if not method.outcome:
        return densities + log_proportions
    xp = namespace(densities)
    shares = (xp.exp(log_proportions) * weights).sum(1) / weights.sum()
    return densities + xp.log(shares + 1e-300)[:, None]


def labelled_rows(
    method: Method,
    densities: Tensor,
    log_proportions: Tensor,
    weights: Tensor,
    included: Tensor,
    added: Tensor | None = None,
) -> tuple[Annotated[Tensor, "copies*n"], Annotated[Tensor, "g copies*n"]]:
    """The w and the o. Every row bears on D, and only the `included` ones on the last step.

    A three-step method takes each row once for each cluster that it might be assigned to. `added`
    has the (g, n) weights of further copies, each of which is known to be in its cluster.
    """
    xp, n = namespace(densities), len(weights)
    g: int = len(densities)
    joint = joint_for(method, densities, log_proportions, weights)
    known = xp.where(np.eye(g, dtype=bool), 0.0, IMPOSSIBLE)
    if method.name == "two_step":
        masses, offsets = weights * included, joint if method.outcome else densities
    else:
        (chosen, table), offsets = assigned(joint, weights, method.modal), known
        if method.name == "bch":
            chosen = matmul(xp.linalg.inv(table).T, chosen)
        elif method.name == "ml":
            logs = joint_for(method, xp.zeros((g, 1)), log_proportions, weights)
            offsets = xp.log(table + 1e-100) + (logs if method.outcome else 0)
        masses, offsets = (chosen * weights * included).ravel(), xp.repeat(offsets, n, 1)
    if added is None:
        return masses, offsets
    return xp.concatenate([masses, added.ravel()]), xp.hstack([offsets, xp.repeat(known, n, 1)])


class FirstStep(NamedTuple):
    """What a fit says of each of its counted rows, which are padded."""

    densities: Annotated[np.ndarray, "g n"]  # in logs, with classified rows confined
    log_proportions: Annotated[np.ndarray, "g n, or g 1"]
    weights: Annotated[np.ndarray, "n"]

    @classmethod
    def of(cls, training: Training, mixture: Mixture, weights: np.ndarray) -> "FirstStep":
        """The mixture is in the user's units, and the weights are of the rows."""
        sample, family = training.problem.counted, training.family
        if family.subjects:
            histories = histories_in_sequence(family, mixture, sample.values, sample.labels)[0]
            logs = padded(histories.priors) if family.membership.terms else histories.priors
            densities = padded(given_first_class(family, mixture, histories))
            return cls(densities, logs, padded(weights[sample.grouping.first]))
        densities = np.hstack([each for _, each in log_densities(family, mixture, sample.values)])
        densities = confined(densities, mixture.proportions, sample.labels, separate=False)
        logs = np.maximum(family.membership.log_proportions(mixture, sample.values.T), IMPOSSIBLE)
        logs = padded(logs) if family.membership.terms else logs
        return cls(padded(np.maximum(densities, IMPOSSIBLE)), logs, weights)

    @np.errstate(invalid="ignore")  # a resample may lose a cluster
    def serves(self, method: Method) -> bool:
        """Whether the assignments, if the method makes any, tell the clusters apart."""
        if method.name == "two_step":
            return True
        table = assigned(joint_for(method, *self), self.weights, method.modal)[1]
        return bool(np.linalg.cond(np.nan_to_num(table)) < WORST_CONDITION)
