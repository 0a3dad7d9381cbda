"""Information estimates, and the standard errors that follow: Basford et al. (1997)."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._display import Displayable, Section
from .._engine.processes import agree
from .._errors import FitError, FitWarning, InputError
from .._fitting.result import Fit
from .._validation import one_of, seed_value, whole
from ..core._types import Params
from . import matrices
from .common import (
    Interval,
    agree_on,
    each,
    errors_section,
    normal_interval,
    parameter_frame,
    training_of,
)
from .fixed import free_directions, unseen_scores

METHODS = ("hessian", "outer_product", "sandwich", "expected", "separated")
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
        least, bound = self.values[0], SINGULAR * np.abs(self.values).max()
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
    ) -> None:
        training, layout = training_of(fit), fit._layout
        self._fit, self._training, self._working, self._batches = fit, training, working, batches
        self.method = method
        self.names, self._units = training.chart.describe(
            layout.columns, layout.environments, training.scaling.scale
        )
        # Scaling must not blow up the rounding error that stands for a flat proportion.
        floor = (np.arange(len(working)) < training.chart.sizes[0]) * float(fit.n_rows)
        self._spectrum = Spectrum.of(working, free, floor)
        at_edge = (
            training.chart.free_proportions and fit.proportions.min() * fit.n_rows < FEWEST_ROWS
        )
        self.status = "boundary" if at_edge else status or self._spectrum.status
        self.reason = None
        if self.status != "ok":
            state = "at a boundary" if at_edge else self.status
            cause = REASONS[self.status].format(q=len(working))
            self.reason = f"The {method.replace('_', ' ')} information is {state}: {cause}."

    @property
    def matrix(self) -> np.ndarray:
        return self._working / self._units / self._units[:, None]

    @property
    def condition_number(self) -> float:
        """After scaling to a unit diagonal. Infinite unless the matrix is positive definite."""
        values = self._spectrum.values
        return float(values[-1] / values[0]) if self.status == "ok" else float("inf")

    @property
    def _root(self) -> np.ndarray:
        if self.reason is not None:
            raise FitError(self.reason)
        return self._spectrum.inverse_root

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of `matrix`, with any variance that rests on its floor held fixed."""
        root = self._root * self._units[:, None]
        return root @ root.T

    @cached_property
    def _slopes(self) -> Params:
        return matrices.jacobian(self._training.chart, self._training.working(self._fit.params))

    def _errors_from(self, root: np.ndarray) -> Params:
        errors = each(lambda slopes: np.linalg.norm(slopes @ root, axis=-1), self._slopes)
        return self._training.shaped(self._training.scaling.stretched(errors))

    @cached_property
    def standard_errors(self) -> Params:
        """Of every proportion, mean and covariance entry; zero for those that the model fixes."""
        return self._errors_from(self._root)

    @property
    def matrix_error(self) -> np.ndarray:
        """The Monte Carlo error of each entry of `matrix`; zero unless it was simulated."""
        if self._batches is None:
            return np.zeros_like(self._working)
        error = self._batches.std(0, ddof=1) / np.sqrt(len(self._batches))
        return error / self._units / self._units[:, None]

    @cached_property
    def monte_carlo_error(self) -> Params:
        """The Monte Carlo error of `standard_errors`, by leaving out one batch at a time."""
        errors = self.standard_errors
        if self._batches is None:
            return each(np.zeros_like, errors)
        k = len(self._batches)
        spectra = [
            Spectrum.of((k * self._working - batch) / (k - 1), self._spectrum.free)
            for batch in self._batches
        ]
        if any(spectrum.status != "ok" for spectrum in spectra):
            raise FitError("Too few rows were simulated to judge their error. Raise draws.")
        others = [self._errors_from(spectrum.inverse_root) for spectrum in spectra]
        return each(lambda *values: np.sqrt(k - 1) * np.std(values, 0), *others)

    def interval(self, level: float = 0.95) -> Interval:
        """Wald intervals, (low, high), each shaped like `Params`."""
        return normal_interval(self._fit.params, self.standard_errors, level)

    def to_frame(self) -> Any:
        return parameter_frame(self._fit, {"standard_error": self.standard_errors})

    def _notes(self) -> tuple[str, ...]:
        if self.reason is not None:
            return (self.reason,)
        if self._batches is None:
            return ()
        worst = (self.monte_carlo_error.means / self.standard_errors.means).max()
        return (
            f"The expected information is simulated: its errors of means are good to {worst:.1%}.",
        )

    def _sections(self) -> list[Section]:
        errors = self.standard_errors if self.status == "ok" else None
        return [errors_section(self._fit, {self.method: errors}, self._notes())]


def require_root(fit: Fit) -> None:
    """Large-sample theory holds only at a root of the likelihood equation."""
    if not training_of(fit).sample.all_classified and fit.method == "cem":
        raise InputError(
            "A CEM fit is not a root of the likelihood equation, so information-based errors do "
            "not apply to it. Use jm.bootstrap."
        )
    if not fit.converged:
        message = (
            "The fit did not converge, so its errors may be wrong. Fit with a larger max_iter."
        )
        warnings.warn(message, FitWarning, stacklevel=4)


class Estimator:
    """A fit's information estimates, computing what they share only once."""

    def __init__(self, fit: Fit, draws: int, seed: int) -> None:
        require_root(fit)
        self.fit, self.training = fit, training_of(fit)
        self.draws = whole("draws", draws, matrices.MONTE_CARLO_BATCHES)
        self.seed = seed_value(seed)
        agree_on(fit, "information", self.draws, self.seed)
        matrices.require_room(self.training.chart)
        self.centre, self.data = self.training.working(fit.params), self.training.data()
        self.prior = matrices.prior_curvature(self.training, self.centre, self.data)
        self.free = free_directions(self.training, fit.params)
        self.sums: dict[str, np.ndarray] = {}

    def summed(self, method: str) -> np.ndarray:
        if method not in self.sums:
            chart = self.training.chart
            self.sums[method] = matrices.summed_information(chart, self.centre, self.data, method)
            if method == "outer_product":
                self.sums[method] += unseen_scores(self.training, self.fit.params)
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

    def estimate(self, method: str) -> Information:
        agree("estimate", method)
        if one_of("method", method, METHODS) == "sandwich":
            return self.sandwich()
        if method == "expected":
            batches = matrices.expected_batches(self.training, self.centre, self.draws, self.seed)
            batches = batches + self.prior
            return Information(self.fit, method, batches.mean(0), self.free, batches=batches)
        return Information(self.fit, method, self.summed(method) + self.prior, self.free)


def information(
    fit: Fit, method: str = "hessian", *, draws: int = DEFAULT_DRAWS, seed: int = 0
) -> Information:
    """An estimate of the information about the model's free parameters.

    Args:
        method: "hessian" (the exact observed information, H), "outer_product" (of the rows'
            scores, J), "sandwich" (H J^-1 H), "expected" (by simulation from the fit), or
            "separated" (as if the posteriors were known memberships).
        draws, seed: The rows simulated for "expected".
    """
    return Estimator(fit, draws, seed).estimate(method)


def standard_errors(
    fit: Fit, method: str = "hessian", *, draws: int = DEFAULT_DRAWS, seed: int = 0
) -> Params:
    """Standard errors shaped like `Params`. Raises FitError if the information has no inverse."""
    return Estimator(fit, draws, seed).estimate(method).standard_errors
