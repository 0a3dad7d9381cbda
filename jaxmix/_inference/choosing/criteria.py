"""The figures by which `select` can rank fits."""

import math

from ..._fitting.fitted import Fit
from ..._result.estimate import model_of

CRITERIA = ("bic", "icl", "aic", "sabic", "caic", "entropy")


def title(criterion: str) -> tuple[str, str]:
    """The criterion's name in print, and whether lower or higher is better."""
    if criterion == "entropy":
        return "Entropy", "higher is better"
    return criterion.upper(), "lower is better"


def rank(fit: Fit, criterion: str) -> tuple[float, ...]:
    """Least for the best. Models that coincide tie up to rounding, and keep their order."""
    doubtful, value = model_of(fit).doubtful, round(getattr(fit, criterion), 6)
    if criterion == "entropy":  # which is 1 for one component, whatever the data
        return doubtful, model_of(fit).options.n_origins == 1, -value, round(fit.bic, 6)
    return doubtful, value


def parameter_cost(criterion: str, rows: float) -> float:
    """What it charges for a parameter, which tells the search where to try hardest."""
    bic = math.log(max(rows, math.e))
    return {"aic": 2, "sabic": math.log((rows + 2) / 24), "caic": bic + 1}.get(criterion, bic)
