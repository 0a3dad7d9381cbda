"""Starting values for a log-linear model, from each cluster's probabilities."""

from typing import Annotated

import numpy as np

from ..._records.mixture import Moments
from ..categorical import Categorical
from .effects import Effects


def effects_from(
    effects: Effects,
    plain: Categorical,
    shares: Annotated[np.ndarray, "... g"],
    probabilities: Annotated[np.ndarray, "... g width"],
    rates: Annotated[np.ndarray, "... g width k"],
) -> Annotated[np.ndarray, "... g tables free"]:
    """Effects that give about these probabilities, and these `rates` of change in the predictors.

    An ordinal item's level effects are those of the whole sample, which each cluster tilts towards
    its own mean. The items start without associations.
    """
    own = plain.from_moments(Moments(shares, probabilities, probabilities)).means
    overall = ((shares / shares.sum(-1, keepdims=True))[..., None] * own).sum(-2, keepdims=True)
    logs, firsts = np.log(overall) + 0 * own, plain.sets.lasts + 1 - plain.lengths
    lines, steps = [], []
    for (j,), (m,) in effects.own:
        at, numbers = firsts[j], np.arange(plain.lengths[j])
        if m is None:
            whole, mine = overall[..., at + numbers], own[..., at + numbers]
            variance = (whole @ numbers**2 - (whole @ numbers) ** 2)[..., None]
            moves = np.concatenate([(mine - whole)[..., None], rates[..., at + numbers, :]], -1)
            line = numbers @ moves / variance
            line[..., 0] += logs[..., at + 1] - logs[..., at]
        else:
            relative = rates[..., [at, at + m], :] / overall[..., [at, at + m], None]
            odds = np.log(own[..., at + m] / own[..., at])[..., None]
            line = np.concatenate([odds, relative[..., 1, :] - relative[..., 0, :]], -1)
        lines.append(np.concatenate([line[..., :1], line[..., 1:].clip(-3, 3)], -1))
    for (j,), (m,) in effects.level_effects:
        relative = logs[..., firsts[j] :] - logs[..., firsts[j], None]
        steps.append(relative[..., [m]] - m * relative[..., 1:2])
    independent = np.zeros((*shares.shape, len(effects.associations)))
    return np.concatenate([*lines, *steps, independent], -1)[..., effects.places]
