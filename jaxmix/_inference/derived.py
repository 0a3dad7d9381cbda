"""Any function of the parameters, with its standard error by the delta method."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._arrays import pick
from .._core.model.blocks import IDENTITY
from .._display import Displayable, Section, data_frame, with_error
from .._engine.distributed.processes import together
from .._engine.programs import numerical_scope
from .._engine.tiling import Tiling
from .._errors import FitError, InputError, warn
from .._fitting.fitted import Fit
from .._progress import Progress
from .._records.mixture import Mixture, Params
from .._result.estimate import training_of
from .._search.batch import Pool
from .._validation import fraction, one_of, seed_value, whole
from .common import Interval, design_quantile
from .information.estimates import DEFAULT_DRAWS, Estimator
from .resampling.bootstrap import KINDS
from .resampling.intervals import Scale, studentised_refits
from .resampling.studentising import hessian_errors

if TYPE_CHECKING:
    from pandas import DataFrame

# The step of the central differences, in standard errors.
STEP = 1e-4
Function = Callable[[Params], ArrayLike]


def _with_error(
    fit: Fit, function: Function, mixture: Mixture, directions: Mixture
) -> Annotated[np.ndarray, "2 ..."]:
    """The function's value and its standard error.

    The parameters' covariance is the sum of the outer products of the `directions`, which lie on
    the last axis. So the function's variance is the sum of its squared slopes along them.
    """

    def near(values: np.ndarray, moves: np.ndarray) -> np.ndarray:
        moves = STEP * np.moveaxis(moves, -1, 0)
        return values + np.concatenate([np.zeros((1, *values.shape)), moves, -moves])

    params = training_of(fit, sharded=True).family.table.to_params(
        jax.tree.map(near, mixture, directions)
    )
    leaves, structure = jax.tree.flatten(params)
    with numerical_scope(), np.errstate(all="ignore"):
        found = [function(jax.tree.unflatten(structure, own)) for own in zip(*leaves, strict=True)]
        try:
            values = np.array(found, float)
        except (TypeError, ValueError):
            raise InputError(
                f"The function must return a number or an array of them, and returned {found[0]!r}."
            ) from None
        ahead, behind = np.split(values[1:], 2)
        return np.stack([values[0], np.sqrt(((ahead - behind) ** 2).sum(0)) / (2 * STEP)])


class Derived(Displayable):
    """`estimate` and `standard_error` are numbers, or arrays if the function returns one."""

    def __init__(self, fit: Fit, function: Function, method: str, figures: np.ndarray) -> None:
        self._fit, self._function, self.method = fit, function, method
        self.estimate, self.standard_error = figures if figures.ndim > 1 else figures.tolist()

    def _studentised(
        self, level: float, replicates: int, kind: str, seed: int, progress: Progress
    ) -> np.ndarray:
        fit, training = self._fit, training_of(self._fit)
        directions_of, with_error = (
            hessian_errors(training, directions=True),
            partial(_with_error, fit, self._function),
        )

        def measure(pool: Pool, refits: Mixture, tiling: Tiling) -> np.ndarray:
            each = training.problem.to_user(refits), directions_of(pool, refits, tiling)
            # A refit without a usable Hessian still has its value.
            usable = np.isfinite(each[1].proportions).all((1, 2))
            each = each[0], jax.tree.map(np.nan_to_num, each[1])
            found = np.stack([with_error(*pick(each, i)) for i in range(len(usable))])
            found[~usable, 1] = np.nan
            return found

        refits = studentised_refits(fit, replicates, kind, seed, None, progress, measure=measure)
        values, errors = np.moveaxis(cast(np.ndarray, refits.boot._refits.measured), 1, 0)
        if not np.isfinite(values).all():
            raise FitError("The function is not finite in some replicates. Use the Wald interval.")
        for message in refits.cautions(
            level, int(np.isnan(errors.reshape(len(errors), -1)).any(1).sum())
        ):
            warn(message)
        estimate, error = with_error(training.mixture, refits.hessian._directions)
        return refits.ends(
            level,
            np.array(estimate),
            np.array(error),
            values,
            errors,
            Scale(np.full(np.shape(error), IDENTITY)),
        )

    @together()
    def interval(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        replicates: int = 1000,
        kind: str = "parametric",
        seed: int = 0,
        progress: Progress = None,
    ) -> Interval:
        """(low, high), by "wald" or by the "studentised" bootstrap of `jm.intervals`.

        Both are on the function's own scale. For a positive quantity, derive its log.
        """
        if one_of("method", method, ("wald", "studentised")) == "wald":
            half = (
                design_quantile(training_of(self._fit, sharded=True).problem.sample, level)
                * self.standard_error
            )
            return Interval(self.estimate - half, self.estimate + half)
        settings = (
            fraction("level", level),
            whole("replicates", replicates, 2),
            one_of("kind", kind, KINDS),
        )
        ends = self._studentised(*settings, seed_value(seed), progress)
        return Interval(*(ends if ends.ndim > 1 else ends.tolist()))

    def _rows(self) -> list[tuple[Any, ...]]:
        figures = np.array([self.estimate, self.standard_error, *self.interval()])
        return [
            (", ".join(map(str, at)), *figures[:, *at].tolist())
            for at in np.ndindex(figures.shape[1:])
        ]

    def to_frame(self) -> "DataFrame":
        """A row for each entry, with its 95% Wald interval."""
        return data_frame(self._rows(), ["entry", "estimate", "standard_error", "low", "high"])

    def _sections(self) -> list[Section]:
        rows = [
            [at, *(with_error(x, figures[1] or abs(x)) for x in figures)]
            for at, *figures in self._rows()
        ]
        note = f"By the delta method, from the {self.method.replace('_', ' ')} information."
        return [
            Section(
                "Derived quantity",
                ["", "estimate", "standard error", "95% low", "high"],
                rows,
                [note],
            )
        ]


@together()
def derive(
    fit: Fit,
    function: Function,
    method: str | None = None,
    *,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
) -> Derived:
    """A smooth function of the parameters, with its standard error by the delta method.

    Args:
        function: It takes parameters like `fit.params`, and returns a number or an array. It is
            differentiated numerically, so it may use NumPy, SciPy or JAX.
        method, draws, seed: The information estimate, as for `information`.
    """
    if not callable(function):
        raise InputError(
            "function must be a function of the parameters, such as "
            f"lambda p: p.means[1] - p.means[0], not {function!r}."
        )
    found = Estimator(fit, draws, seed).named(method)
    figures = _with_error(fit, function, training_of(fit, sharded=True).mixture, found._directions)
    if not np.isfinite(figures).all():
        raise InputError(
            "The function is NaN or infinite at the estimates, or very near them. Correct it, or "
            "see fit.warnings for a parameter on its boundary."
        )
    if not figures[1].all():
        warn(
            "The derived quantity has an error of zero: it depends only on parameters that are "
            "fixed or on their boundary, or it is level at the estimates."
        )
    return Derived(fit, function, found.method, figures)
