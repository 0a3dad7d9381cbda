"""Small panels, and their likelihoods written out one subject and one path at a time."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxmix as jm

TRAJECTORY = {"subject": "id", "time": "t", "predictors": ["t"]}
CHAIN = {"subject": "id", "time": "t", "transitions": True}
# For each case: the columns besides id and t, and the options.
CASES = {
    "lines": (["y"], TRAJECTORY),
    "mixed": (["y", "count", "item", "z"], {"subject": "id", "time": "t", "covariates": ["z"]}),
    "growth": (["y"], TRAJECTORY | {"random": ["t"]}),
    "tied growth": (["y"], TRAJECTORY | {"random": ["t"], "covariance": "tied"}),
    "intercepts": (["y"], {"subject": "id", "time": "t", "random": True}),
    "chain": (["state_y"], CHAIN),
    "varying": (["state_y"], CHAIN | {"transitions": "varying"}),
    "chain by z": (["state_y", "z"], CHAIN | {"covariates": ["z"]}),
}
FAMILIES = {"count": "poisson", "item": "categorical"}


@cache
def table(subjects=120, waves=4, seed=0):
    """Subjects miss a fifth of their waves, and the rows are shuffled."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(subjects, 1))
    c, t = 1 * (rng.logistic(size=(subjects, 1)) < z), np.arange(waves)
    effects = rng.normal(size=(2, subjects, 1)) * np.reshape([1.0, 0.6], (2, 1, 1))
    moves = rng.logistic(size=(subjects, waves)) < 0.7 * z - 1
    states = (c + (moves * (t > 0)).cumsum(1)) % 2
    columns = {
        "id": np.array([f"s{k:03}" for k in range(subjects)])[:, None],
        "t": t,
        "y": 5 * c
        + effects[0]
        + (2 * c - 1 + effects[1]) * t
        + 0.7 * rng.normal(size=states.shape),
        "count": rng.poisson(1 + 3 * c, states.shape),
        "item": 1 * (rng.random(states.shape) < 0.3 + 0.4 * c),
        "state_y": 3 * states + rng.normal(size=states.shape),
        "z": z,
        "truth": c,
    }
    frame = pd.DataFrame({k: np.broadcast_to(v, states.shape).ravel() for k, v in columns.items()})
    return frame.sample(frac=0.8, random_state=seed)


def rows_and_options(name, frame=None):
    columns, options = CASES[name]
    family = {k: v for k, v in FAMILIES.items() if k in columns} or "normal"
    return (table() if frame is None else frame)[["id", "t", *columns]], options | {
        "family": family
    }


@cache
def fitted(name):
    rows, options = rows_and_options(name)
    return jm.fit(rows, 2, **options)


def _first(params, rows):
    if not hasattr(params, "coefficients"):
        return params.proportions
    return softmax(params.coefficients @ [1, rows.z.iloc[0]])


def _by_class(params, rows):
    """A subject's log density in each class."""
    design, found = np.c_[np.ones(len(rows)), rows.t], []
    for k in range(len(params.proportions)):
        lines = getattr(params, "slopes", params.means[:, :1, None])[k, 0]
        random = getattr(params, "random_covariances", np.zeros((2, 1, 1)))[k]
        own = design[:, : len(random)]
        spread = own @ random @ own.T + params.covariances[k, 0, 0] * np.eye(len(rows))
        found.append(
            stats.multivariate_normal(design[:, : len(lines)] @ lines, spread).logpdf(rows.y)
        )
        if "count" in rows:
            found[-1] += stats.poisson(params.means[k, 1]).logpmf(rows["count"]).sum()
            found[-1] += np.log(params.probabilities["item"][k, rows["item"]]).sum()
    return np.array(found)


def paths(params, rows):
    """Every path from wave 0, and its log joint density with a subject's rows."""
    g, last = len(params.proportions), int(rows.t.max())
    every = np.array(list(product(range(g), repeat=last + 1)))
    matrices = params.transitions
    if hasattr(params, "transition_coefficients"):
        matrices = softmax(params.transition_coefficients @ [1, rows.z.iloc[0]], -1)
    matrices = matrices if matrices.ndim == 3 else np.tile(matrices, (last + 1, 1, 1))
    logs = np.log(_first(params, rows))[every[:, 0]]
    logs += np.log(matrices[np.arange(last), every[:, :-1], every[:, 1:]]).sum(1)
    seen = every[:, rows.t]
    sds = params.covariances[:, 0, 0] ** 0.5
    return every, logs + stats.norm.logpdf(rows.state_y, params.means[seen, 0], sds[seen]).sum(1)


def log_joints(params, rows):
    if hasattr(params, "transitions"):
        return paths(params, rows)[1]
    return np.log(_first(params, rows)) + _by_class(params, rows)


def log_likelihoods(params, frame):
    return np.array([logsumexp(log_joints(params, rows)) for _, rows in frame.groupby("id")])
