"""Every parameter of a fit, with its error and its interval."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from .._arrays import pick
from .._errors import InputError
from .._fitting.fitted import Fit
from .._inference.common import Interval, design_quantile, parameter_frame
from .._inference.information.boundary import with_boundary_ends, with_unbounded_ends
from .._inference.information.estimates import Information, information, standard_errors
from .._inference.resampling.bootstrap import Bootstrap
from .._inference.resampling.intervals import Scale
from .._records.mixture import Params
from .._result.estimate import model_of, training_of

if TYPE_CHECKING:
    from pandas import DataFrame

LEVEL = 0.95


def linked_interval(fit: Fit, found: Information, level: float = LEVEL) -> Interval:
    """Wald intervals of the logits of probabilities and the logs of variances, so that every end
    is legal. A parameter on or near a boundary gets a likelihood interval instead.
    """
    training, errors = training_of(fit), found._errors
    table, z = training.family.table, design_quantile(training.problem.sample, level)

    @np.errstate(all="ignore")
    def both_ends(values: np.ndarray, error: np.ndarray, links: np.ndarray) -> np.ndarray:
        scale = Scale(links)
        step = z * error * scale.slope(values)
        moved = [scale.moved(values, by) for by in (-step, step)]
        return np.where((error > 0) & np.isfinite(step), moved, values)

    ends = jax.tree.map(both_ends, training.mixture, errors, table.links(training.mixture))
    ends = with_boundary_ends(training, errors, ends, level, fit.design_effect)
    shown = Interval(*(table.to_params(pick(ends, side)) for side in (0, 1)))
    return with_unbounded_ends(training, shown)


def _require_of_this_fit(fit: Fit, intervals: object) -> None:
    """Intervals of other components, or of these in another order, would land on the wrong rows."""

    def values(params: object) -> list[np.ndarray]:
        return list(map(np.asarray, jax.tree.leaves(params)))

    own = values(fit.params)
    if source := getattr(intervals, "_fit", None):
        theirs = values(source.params)
        alike = len(own) == len(theirs) and all(map(np.array_equal, own, theirs))
    elif isinstance(intervals, tuple | list) and len(intervals) == 2:
        shapes = [each.shape for each in own]
        alike = all([each.shape for each in values(end)] == shapes for end in intervals)
    else:
        raise InputError(
            "intervals must come from jm.intervals, jm.bootstrap or jm.information, or be a pair "
            f"(low, high). This is a {type(intervals).__name__}."
        )
    if not alike:
        raise InputError(
            "Those intervals are of another fit, or of these components in another order. "
            "Relabel the fit first, and then work them out from it."
        )


def table(
    fit: Fit, intervals: tuple[Params, Params] | Bootstrap | Information | None = None
) -> "DataFrame":
    """A pandas frame with a row for each parameter: its estimate, error and interval.

    Args:
        intervals: By default the errors are those of `standard_errors`, and the intervals are 95%
            Wald intervals on scales that keep every end legal. The result of `jm.intervals`, or any
            (low, high), replaces the intervals. That of `jm.bootstrap` or `jm.information`
            replaces the errors too.
    """
    model_of(fit)
    if intervals is None:
        intervals = information(fit)
    _require_of_this_fit(fit, intervals)
    if isinstance(intervals, Information):
        errors, (low, high) = intervals.standard_errors, linked_interval(fit, intervals)
    elif isinstance(intervals, Bootstrap):
        errors, (low, high) = intervals.standard_errors, intervals.interval(LEVEL)
    else:
        errors, (low, high) = standard_errors(fit), intervals
    return parameter_frame(fit, {"standard_error": errors, "low": low, "high": high})
