"""Information estimates, and the standard errors that follow: Basford et al. (1997)."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..._display import Displayable, Section
from ..._engine.distributed.processes import agree, together
from ..._errors import FitError, InputError, warn
from ..._fitting.fitted import Fit
from ..._records.mixture import Mixture, Params
from ..._result.estimate import training_of
from ..._result.identification import has_singular_information
from ..._validation import one_of, seed_value, whole
from ..common import (
    Interval,
    agree_on,
    errors_section,
    leading_errors,
    parameter_frame,
    warn_if_fractional,
)
from .boundary import normal_interval
from .fixed import free_directions
from .matrices import (
    MONTE_CARLO_BATCHES,
    design_deviations,
    expected_batches,
    jacobian,
    prior_curvature,
    proportion_deviations,
    require_room,
    summed_information,
)

if TYPE_CHECKING:
    from pandas import DataFrame

METHODS = ("hessian", "outer_product", "sandwich", "expected", "separated")
DESIGN = "design"
DEFAULT_DRAWS = 100_000
# Eigenvalues this small, relative to the largest after scaling, are rounding error.
SINGULAR = 1e-11
FEWEST_ROWS = 1e-3
REASONS = {
    "singular": "the rows do not determine all {q} parameters. Use more rows, fewer components "
    "or a simpler covariance model",
    "indefinite": "the fit is a saddle or a ridge of the likelihood, not a maximum. Search more "
    "starts, or use fewer components",
    "boundary": "a proportion is nearly zero, where the large-sample theory fails. Use fewer "
    "components",
}


class Spectrum(NamedTuple):
    """The eigensystem of a matrix scaled to a unit diagonal, so that units do not matter."""

    unit: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    free: np.ndarray | None = None  # a basis of the directions that count, if not all do

    @classmethod
    def of(
        cls, matrix: np.ndarray, free: np.ndarray | None, floor: np.ndarray | float = 0.0
    ) -> "Spectrum":
        matrix = matrix if free is None else free.T @ matrix @ free
        unit = np.sqrt(np.maximum(np.abs(np.diag(matrix)), np.resize(floor, len(matrix))))
        unit = np.where(unit > 0, unit, 1)
        return cls(unit, *np.linalg.eigh(matrix / unit / unit[:, None]), free)

    @property
    def status(self) -> str:
        least, bound = self.values.min(initial=1), SINGULAR * np.abs(self.values).max(initial=0)
        return "ok" if least > bound else "indefinite" if least < -100 * bound else "singular"

    @property
    def inverse_root(self) -> np.ndarray:
        """R with R R' the inverse."""
        root = self.vectors / self.unit[:, None] / np.sqrt(self.values)
        return root if self.free is None else self.free @ root


class Information(Displayable):
    """An information matrix over the model's free parameters, in the user's units.

    `status` is "ok", "singular", "indefinite" or "boundary". Unless it is "ok", `reason` explains,
    and asking for `covariance`, `standard_errors` or `interval` raises FitError.
    """

    def __init__(
        self,
        fit: Fit,
        method: str,
        working: np.ndarray,
        free: np.ndarray | None,
        status: str | None = None,
        batches: np.ndarray | None = None,
        root: np.ndarray | None = None,
    ) -> None:
        """`root` is that of the covariance, where that need not have an inverse."""
        training = training_of(fit, sharded=True)
        self._fit, self._training, self._working, self._batches = fit, training, working, batches
        self.method, self._given_root = method, root
        self.names, self._units = training.problem.chart.describe(training.problem.scaling)
        # Scaling must not blow up the rounding error that stands for a flat proportion.
        floor = (np.arange(len(working)) < training.problem.chart.n_proportions) * float(
            fit.n_units
        )
        self._spectrum = Spectrum.of(working, free, floor)
        at_edge = (
            training.problem.chart.free_proportions
            and not training.layout.is_chain  # in which a state may be one that nobody starts in
            and fit.proportions.min() * fit.n_units < FEWEST_ROWS
        )
        self.status = "boundary" if at_edge else status or self._spectrum.status
        # Short of the exact maximum, a flat direction can look merely shallow.
        if self.status == "ok" and has_singular_information(training):
            self.status = "singular"
        self.reason = None
        if self.status != "ok":
            state = "at a boundary" if at_edge else self.status
            cause = REASONS[self.status].format(q=len(working))
            self.reason = f"The {method.replace('_', ' ')} information is {state}: {cause}."

    @cached_property
    def _shift(self) -> np.ndarray | None:
        """The free parameters from the coordinates, if those are about the regressors' means."""
        problem = self._training.problem
        return problem.chart.intercept_shift(problem.origin) if problem.origin else None

    def _in_user_units(self, matrix: np.ndarray) -> np.ndarray:
        if self._shift is not None:
            back = np.linalg.inv(self._shift)
            matrix = back.T @ matrix @ back
        return matrix / self._units / self._units[:, None]

    @property
    def matrix(self) -> np.ndarray:
        return self._in_user_units(self._working)

    @property
    def condition_number(self) -> float:
        """The condition number at a unit diagonal. It is infinite unless the matrix is definite."""
        values = self._spectrum.values
        if values.min(initial=1) <= 0:  # a design with fewer units than parameters
            return float("inf")
        return (
            float(values.max(initial=1) / values.min(initial=1))
            if self.status == "ok"
            else float("inf")
        )

    @property
    def _root(self) -> np.ndarray:
        if self.reason is not None:
            raise FitError(self.reason)
        return self._spectrum.inverse_root if self._given_root is None else self._given_root

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of `matrix`, with any variance that rests on its floor held fixed."""
        root = self._root if self._shift is None else self._shift @ self._root
        root = root * self._units[:, None]
        return root @ root.T

    @cached_property
    def _slopes(self) -> Mixture:
        return jacobian(self._training.problem, self._training.centre)

    def _directions_from(self, root: np.ndarray) -> Mixture:
        moves = jax.tree.map(lambda slopes: np.moveaxis(slopes @ root, -1, 0), self._slopes)
        moves = self._training.problem.to_user(moves, differences=True)
        return jax.tree.map(lambda each: np.moveaxis(each, 0, -1), moves)

    @cached_property
    def _directions(self) -> Mixture:
        """Moves of the parameters, on a last axis, whose outer products sum to the covariance."""
        return self._directions_from(self._root)

    def _errors_from(self, root: np.ndarray) -> Mixture:
        errors = jax.tree.map(
            lambda slopes: np.linalg.norm(np.tensordot(slopes, root, 1), axis=-1), self._slopes
        )
        return self._training.problem.to_user(errors, differences=True)

    @cached_property
    def _errors(self) -> Mixture:
        return self._errors_from(self._root)

    @cached_property
    def standard_errors(self) -> Params:
        """The errors of all the parameters. They are zero for those that the model fixes."""
        return self._training.family.table.to_params(self._errors)

    @property
    def matrix_error(self) -> np.ndarray:
        """The Monte Carlo error of each entry of `matrix`; zero unless it was simulated."""
        if self._batches is None:
            return np.zeros_like(self._working)
        return self._in_user_units(self._batches).std(0, ddof=1) / np.sqrt(len(self._batches))

    @cached_property
    def monte_carlo_error(self) -> Params:
        """The Monte Carlo error of `standard_errors`, by leaving out one batch at a time."""
        errors = self.standard_errors
        if self._batches is None:
            return jax.tree.map(np.zeros_like, errors)
        k = len(self._batches)
        spectra = [
            Spectrum.of((k * self._working - batch) / (k - 1), self._spectrum.free)
            for batch in self._batches
        ]
        if any(spectrum.status != "ok" for spectrum in spectra):
            raise FitError("Too few rows were simulated to judge their error. Raise draws.")
        others = [self._errors_from(spectrum.inverse_root) for spectrum in spectra]
        spreads = jax.tree.map(lambda *values: np.sqrt(k - 1) * np.std(values, 0), *others)
        return self._training.family.table.to_params(spreads)

    def interval(self, level: float = 0.95) -> Interval:
        """Wald intervals, (low, high), each shaped like `Params`."""
        return normal_interval(self._fit, self.standard_errors, level)

    def to_frame(self) -> "DataFrame":
        return parameter_frame(self._fit, {"standard_error": self.standard_errors})

    def _notes(self) -> tuple[str, ...]:
        if self.reason is not None:
            return (self.reason,)
        if self._batches is None:
            return ()
        errors, doubts = (
            leading_errors(self._fit, x) for x in (self.standard_errors, self.monte_carlo_error)
        )
        worst = (doubts[errors > 0] / errors[errors > 0]).max(initial=0)
        return (f"The expected information is simulated: its errors are good to {worst:.1%}.",)

    def _sections(self) -> list[Section]:
        errors = self.standard_errors if self.status == "ok" else None
        return [errors_section(self._fit, {self.method: errors}, self._notes())]


def require_root(fit: Fit) -> None:
    """Large-sample theory holds only at a root of the likelihood equation."""
    if not training_of(fit, sharded=True).problem.sample.all_classified and fit.method == "cem":
        raise InputError(
            "A CEM fit is not a root of the likelihood equation, so information-based errors do "
            "not apply to it. Use jm.bootstrap."
        )
    warn_if_fractional(training_of(fit, sharded=True))
    if not fit.converged:
        message = (
            "The fit did not converge, so its errors may be wrong. Fit with a larger max_iter."
        )
        warn(message)


class Estimator:
    """A fit's information estimates, computing what they share only once."""

    def __init__(self, fit: Fit, draws: int, seed: int) -> None:
        require_root(fit)
        self.fit, self.training = fit, training_of(fit, sharded=True)
        self.surveyed = self.training.problem.sample.survey is not None
        self.draws = whole("draws", draws, MONTE_CARLO_BATCHES)
        self.seed = seed_value(seed)
        agree_on(fit, "information", self.draws, self.seed)
        require_room(self.training.problem.chart)
        self.data = self.training.problem.data()
        self.prior = prior_curvature(self.training)
        self.free = free_directions(self.training)
        self.sums: dict[str, np.ndarray] = {}

    def summed(self, method: str) -> np.ndarray:
        if method not in self.sums:
            chart = self.training.problem.chart
            self.sums[method] = summed_information(
                chart,
                self.training.centre,
                self.data,
                method,
                self.training.problem.sample.shard is not None,
            )
            if method == "outer_product" and self.training.bounds:
                slopes = jacobian(self.training.problem, self.training.centre)
                self.sums[method] += self.training.bounds.unseen_scores(slopes)
        return self.sums[method]

    def sandwich(self) -> Information:
        bread, meat = self.estimate("hessian"), Spectrum.of(self.summed("outer_product"), self.free)
        if bread.status != "ok" or meat.status != "ok":
            # There is no sandwich; the matrix at fault stands in its place.
            if bread.status != "ok":
                return Information(self.fit, "sandwich", bread._working, self.free, bread.status)
            return Information(
                self.fit, "sandwich", self.summed("outer_product"), self.free, "singular"
            )
        half = bread._working @ meat.inverse_root
        return Information(self.fit, "sandwich", half @ half.T, self.free)

    def design(self) -> Information:
        """The covariance is H^-1 V H^-1, where V is that of the total score under the design."""
        if not self.surveyed:
            raise InputError("method='design' needs a design. Fit with survey=jm.Survey(...).")
        bread = self.estimate("hessian")
        if bread.status != "ok":
            return Information(self.fit, DESIGN, bread._working, self.free, bread.status)
        deviations = design_deviations(self.training, self.data) @ bread._root
        half = np.asarray(np.linalg.qr(deviations, mode="r"))
        inverse = bread._working @ bread._root @ np.linalg.pinv(half, 1e-9)
        root = bread._root @ half.T
        found = Information(self.fit, DESIGN, inverse @ inverse.T, self.free, "ok", root=root)
        if self.training.layout.covariates:
            # The mean proportions also vary with the covariates that were sampled.
            both = np.linalg.qr(
                np.hstack([deviations, proportion_deviations(self.training)]), mode="r"
            )
            own, sampled = np.split(np.asarray(both).T, [deviations.shape[1]])
            moves = found._directions_from(bread._root @ own)
            found._directions = moves._replace(proportions=moves.proportions + sampled)
            found._errors = found._errors._replace(
                proportions=np.linalg.norm(found._directions.proportions, axis=1)
            )
        return found

    def named(self, method: str | None) -> Information:
        """The estimate that a caller asks for, with a warning if it ignores a survey's design."""
        found = self.estimate(
            method if method is not None else DESIGN if self.surveyed else "hessian"
        )
        if self.surveyed and found.method != DESIGN:
            warn(f"method={method!r} ignores the survey's design. Leave method out to follow it.")
        return found

    def estimate(self, method: str) -> Information:
        agree("estimate", method)
        if one_of("method", method, (*METHODS, DESIGN)) == DESIGN:
            return self.design()
        if method == "sandwich":
            return self.sandwich()
        if method == "expected":
            batches = expected_batches(self.training, self.draws, self.seed)
            batches = batches + self.prior
            return Information(self.fit, method, batches.mean(0), self.free, batches=batches)
        return Information(self.fit, method, self.summed(method) + self.prior, self.free)


@together()
def information(
    fit: Fit, method: str | None = None, *, draws: int = DEFAULT_DRAWS, seed: int = 0
) -> Information:
    """An estimate of the information about the model's free parameters.

    Args:
        method: "hessian" (the exact observed information, H), "outer_product" (of the rows'
            scores, J), "sandwich" (H J^-1 H), "expected" (by simulation from the fit), or
            "separated" (as if the posteriors were known memberships); or for a survey, "design".
            By default that, or else "hessian".
        draws, seed: The rows simulated for "expected".
    """
    return Estimator(fit, draws, seed).named(method)


@together()
def standard_errors(
    fit: Fit, method: str | None = None, *, draws: int = DEFAULT_DRAWS, seed: int = 0
) -> Params:
    """Standard errors shaped like `Params`. Raises FitError if the information has no inverse."""
    return Estimator(fit, draws, seed).named(method).standard_errors
