"""Profile-likelihood intervals for a mean or a proportion."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._core.matrices import diagonal_of
from ..._engine.distributed.processes import together
from ..._errors import FitError, InputError, warn
from ..._fitting.fitted import Fit
from ..._result.estimate import model_of, training_of
from ..._validation import one_of, whole
from ..common import Interval, normal_quantile, require_independent_rows
from .estimates import require_root
from .optimiser import Hold, Optimiser, Optimum

MOST_STEPS, MOST_HALVINGS = 60, 8
BOUNDED_MEANS = ("binomial", "multinomial", "categorical")


def _position(name: str, wanted: int | str, names: Sequence[str]) -> int:
    if isinstance(wanted, str):
        return list(names).index(one_of(name, wanted, names))
    return whole(name, wanted, 0, len(names) - 1)


def _crossing(
    at: Callable[[float, np.ndarray | None], Optimum], top: float, drop: float, step: float
) -> tuple[float, float]:
    """Walk out until the profile has dropped enough: the offset there, and the highest seen.

    Each maximisation starts from the last, so the walk follows the fit's own ridge.
    """
    from scipy.optimize import brentq

    inside, point, highest, halvings = 0.0, None, top, 0
    for _ in range(MOST_STEPS):
        optimum = at(inside + step, point)
        if not optimum.converged:
            step, halvings = step / 2, halvings + 1
            if halvings > MOST_HALVINGS:
                raise FitError(
                    "The profile could not be followed: a component collapses on the way. "
                    "Use jm.bootstrap, or fit with prior=True."
                )
        elif top - optimum.objective >= drop:
            break
        else:
            inside, point = inside + step, optimum.coordinates
            highest, step = max(highest, optimum.objective), step * 1.2
    else:
        return np.copysign(np.inf, step), highest

    def shortfall(offset: float) -> float:
        return top - at(offset, point).objective - drop

    return brentq(shortfall, inside, inside + step, xtol=1e-6 * abs(step)), highest


@together()
def profile_interval(
    fit: Fit,
    parameter: str,
    component: int,
    column: int | str = 0,
    *,
    environment: int | str | None = None,
    level: float = 0.95,
) -> Interval:
    """The values of one "mean" or "proportion" that a likelihood-ratio test would not reject.

    The interval is the stretch around the estimate. An end that the likelihood never closes is
    infinite for a mean, and 0 or 1 for a proportion. For three-way data, name an `environment`, or
    leave it out for the average over them; for a design, the mean is the group mean.
    """
    require_independent_rows(training_of(fit).problem.sample, "A profile likelihood")
    require_root(fit)
    training, layout = training_of(fit), model_of(fit).layout
    if layout.predictors or (layout.covariates and parameter == "proportion"):
        raise InputError(f"That {parameter} only follows from the coefficients. Use jm.intervals.")
    drop = normal_quantile(level) ** 2 / 2
    i = whole("component", component, 0, fit.n_components - 1)
    optimiser = Optimiser(training)
    centre, marks = optimiser.centre, Hold(*(np.copy(field) for field in optimiser.nothing_held))
    rows = max(fit.n_rows * fit.proportions[i], 1)
    if one_of("parameter", parameter, ("mean", "proportion")) == "proportion":
        if not (training.problem.chart.free_proportions and training.problem.chart.n_proportions):
            raise InputError("This model's proportions are fixed, so they have no interval.")
        from scipy.special import expit, logit

        marks.proportion[i], step = True, 1 / np.sqrt(rows)

        def working(offset: float) -> float:
            return float(expit(logit(centre.proportions[i]) + offset))

        shift, scale = 0.0, 1.0
    else:
        j, cells = _position("column", column, layout.columns), marks.means[i].reshape(layout.e, -1)
        if layout.kinds[j].parameters:
            raise InputError("That mean only follows from the parameters. Use jm.intervals.")
        if (name := training.layout.families[j]) in BOUNDED_MEANS:
            raise InputError(
                f"A {name} probability has no profile here, being bounded. Use jm.intervals."
            )
        shift, scale = training.problem.scaling.centre[j], training.problem.scaling.scale[j]
        if not layout.structured:  # its place among the components' own means
            j = int(training.family.by_column(np.arange(training.family.width))[j])
        if environment is None:
            cells[:, j] = True
        elif layout.structured and layout.means == "free":
            cells[_position("environment", environment, layout.environments), j] = True
        else:
            raise InputError("Only a three-way fit has a mean for each environment.")
        spread = diagonal_of(training.family.moments(centre).spreads)[i, j]
        step = np.sqrt(spread / rows / cells.sum())

        def working(offset: float) -> float:
            return float(centre.means[marks.means].mean() + offset)

        if layout.structured:
            shift = training.problem.scaling.centre[cells.ravel()].mean()

    def at(offset: float, start: np.ndarray | None) -> Optimum:
        value = working(offset)
        if parameter == "proportion":
            value = float(np.clip(value, 1e-12, 1 - 1e-12))
        return optimiser.maximise(marks._replace(value=np.array(value)), start)

    top = optimiser.maximise().objective
    (low, left), (high, right) = (_crossing(at, top, drop, side * step) for side in (-1, 1))
    if max(left, right) > top + 1e-3:
        message = "The profile passes through a higher maximum than the fit's. See fit.maxima."
        warn(message)
    return Interval(*(float(shift + scale * working(offset)) for offset in (low, high)))
