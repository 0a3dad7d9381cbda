"""Profile-likelihood intervals for any one parameter."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from ..._core.model.blocks import IDENTITY, LOGIT, Parameter
from ..._display import briefly
from ..._engine.distributed.processes import together
from ..._errors import FitError, InputError, warn
from ..._fitting.fitted import Fit
from ..._records.mixture import Mixture
from ..._result.estimate import training_of
from ..._result.model import Training
from ..._validation import one_of, whole
from ..common import Interval, normal_quantile, require_independent_rows
from .estimates import DEFAULT_DRAWS, Estimator
from .optimiser import Optimiser, Optimum, Pull, linked

MOST_STEPS, MOST_HALVINGS = 60, 8
# The pull is this many times as stiff as the likelihood would be if the components were known.
STIFFNESS = 4.0
FARTHEST = 25.0  # in a log or a logit, beyond which an end counts as never closed


def _position(name: str, wanted: int | str, names: Sequence[str]) -> int:
    if isinstance(wanted, str):
        return list(names).index(one_of(name, wanted, names))
    return whole(name, wanted, 0, len(names) - 1)


def _entries(
    training: Training, kind: str, i: int, column: int | str, environment: int | str | None
) -> list[Parameter]:
    """The entries whose average is the parameter that the caller names."""
    layout, g = training.layout, training.options.n_origins
    listed = training.family.table.entries(g)
    if layout.correlated:
        names = [layout.columns[j] for j in layout.correlated]
        listed += [
            Parameter("variance", i, name, ("covariances", i, k, k)) for k, name in enumerate(names)
        ]
    if layout.levels and not layout.predictors:  # whose means are not listed
        listed = [own for own in listed if own.field != "means"]
        listed += [
            Parameter("mean", i, name, ("means", i, j)) for j, name in enumerate(layout.columns)
        ]
    if kind == "mean" and layout.predictors:
        raise InputError("That mean only follows from the slopes. Use jm.intervals.")
    kind = one_of("parameter", kind, list(dict.fromkeys(own.kind for own in listed)))
    own = [each for each in listed if (each.kind, each.component) == (kind, i)]
    if not own or (kind == "proportion" and layout.covariates):
        raise InputError(
            f"That {kind} is fixed, or only follows from the coefficients. Use jm.intervals."
        )
    if environment is not None and not (
        kind == "mean" and layout.structured and layout.means == "free"
    ):
        raise InputError("Only a three-way fit has a mean for each environment.")
    if kind == "proportion":  # which belongs to no column
        return own
    if kind != "mean":
        return [own[_position("column", column, [each.label for each in own])]]
    own = own[_position("column", column, layout.columns) :: layout.p]
    return (
        own
        if environment is None
        else [own[_position("environment", environment, layout.environments)]]
    )


def _weights(training: Training, entries: Sequence[Parameter]) -> Mixture:
    """Weights on the mixture's own arrays that give the average of some entries."""
    leaves, structure = jax.tree.flatten(training.mixture)
    cuts = np.cumsum([leaf.size for leaf in leaves])

    def shaped(flat: np.ndarray) -> Mixture:
        pairs = zip(np.split(flat, cuts[:-1]), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in pairs])

    numbers = np.arange(1, cuts[-1] + 1)
    shown = training.family.table.to_params(shaped(numbers))
    return shaped(np.isin(numbers, [own.of(shown) or 0 for own in entries]) / len(entries))


def _crossing(
    at: Callable[[float, np.ndarray | None], Optimum],
    top: float,
    drop: float,
    step: float,
    most: float,
) -> tuple[float | None, float]:
    """Walk out until the profile has dropped enough: the value there if any, and the highest seen.

    Each maximisation starts from the last, so the walk follows the fit's own ridge.
    """
    from scipy.optimize import brentq

    inside, point, highest, halvings = 0.0, None, top, 0

    def shortfall(offset: float) -> float:
        return top - at(offset, point).objective - drop

    for _ in range(MOST_STEPS):
        if abs(inside) > most:
            break
        optimum = at(inside + step, point)
        if not optimum.converged:
            step, halvings = step / 2, halvings + 1
            if halvings > MOST_HALVINGS:
                raise FitError(
                    "The profile could not be followed: a component collapses on the way. "
                    "Use jm.bootstrap, or fit with prior=True."
                )
        elif top - optimum.objective >= drop:
            end = brentq(shortfall, inside, inside + step, xtol=1e-6 * abs(step))
            return at(end, point).quantity, highest
        else:
            inside, point = inside + step, optimum.coordinates
            highest, step = max(highest, optimum.objective), step * 1.2
    return None, highest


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
    """The values of one parameter that a likelihood-ratio test would not reject.

    Args:
        parameter, component, column: As in a row of `jm.information(fit).to_frame()`, or "variance"
            and a column. A number for `column` counts among that parameter's rows.
        environment: For a mean of three-way data. Without it, or for a design, the mean is the
            average over the environments or blocks.

    The interval is the stretch around the estimate. An end that the likelihood never closes is the
    end of the parameter's range.
    """
    require_independent_rows(training_of(fit).problem.sample, "A profile likelihood")
    training, drop = training_of(fit), normal_quantile(level) ** 2 / 2
    i = whole("component", component, 0, fit.n_components - 1)
    entries = _entries(training, parameter, i, column, environment)
    weights = _weights(training, entries)

    def total(tree: Mixture) -> np.ndarray:
        each = jax.tree.map(lambda w, x: np.tensordot(w[w != 0], x[w != 0], 1), weights, tree)
        return np.asarray(sum(jax.tree.leaves(each)))

    known = Estimator(fit, DEFAULT_DRAWS, 0).estimate("separated")
    estimate, error = (
        total(training.mixture),
        np.linalg.norm(total(known._directions_from(known._spectrum.inverse_root))),
    )
    if not error > 0:
        raise InputError(
            f"{briefly([own.name for own in entries])} is fixed, or on its boundary, so it has no "
            "profile. Use jm.intervals."
        )
    link = round(float(total(training.family.table.links(training.mixture))))
    step = error if link == IDENTITY else error / (estimate * (1 - estimate * (link == LOGIT)))
    optimiser, origin = Optimiser(training), linked(estimate, link)

    def at(offset: float, start: np.ndarray | None) -> Optimum:
        figures = map(np.array, (link, STIFFNESS / step**2, origin + offset))
        return optimiser.maximise(Pull(weights, training.problem.scaling, *figures), start)

    top, most = at(0.0, None).objective, np.inf if link == IDENTITY else FARTHEST
    (low, left), (high, right) = (
        _crossing(at, top, drop, side * min(step, most / 25), most) for side in (-1, 1)
    )
    if max(left, right) > top + 1e-3:
        warn("The profile passes through a higher maximum than the fit's. See fit.maxima.")
    lowest, highest = -np.inf if link == IDENTITY else 0.0, 1.0 if link == LOGIT else np.inf
    return Interval(lowest if low is None else low, highest if high is None else high)
