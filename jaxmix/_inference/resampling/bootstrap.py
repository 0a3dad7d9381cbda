"""The bootstrap: Basford and McLachlan (1985), section 4, and Basford et al. (1997), section 4."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..._arrays import pick
from ..._display import Displayable, Section, data_frame
from ..._engine.distributed.processes import together
from ..._errors import FitError, warn
from ..._fitting.fitted import Fit
from ..._progress import Progress
from ..._records.mixture import Mixture, Params
from ..._result.describe import component_names
from ..._result.estimate import model_of
from ..._validation import one_of, seed_value, starts_or_search, whole
from ..allocation.rates import Rates, allocation_rates, figures_of
from ..common import (
    Interval,
    errors_section,
    leading_errors,
    normal_cdf,
    normal_quantile,
    parameter_frame,
    warn_if_unidentified,
)
from ..information.boundary import normal_interval
from .jackknife import Jackknife, failure_note
from .replicates import Replicates, are_spurious, refit_resamples
from .resamples import kind_for

if TYPE_CHECKING:
    from pandas import DataFrame

KINDS = ("parametric", "nonparametric", "weighted")
# Efron's (1982) rule of thumb: a bias below this fraction of the RMSE is of little concern.
NOTABLE_BIAS = 0.25
NOTABLE_FAILURES = 0.01


def failure_warnings(refits: Replicates, cure: str, left_out_of: str) -> tuple[str, ...]:
    """Warnings of failed replicates for a simulated test, which needs at least one to succeed."""
    total, n_failed = len(refits.status), int((~refits.converged).sum())
    note = failure_note(refits.failures, total)
    if n_failed == total:
        raise FitError(f"{note}. {cure}")
    return (
        (f"{note}. They are left out of {left_out_of}.",)
        if n_failed > NOTABLE_FAILURES * total
        else ()
    )


BCA_JACKKNIFE_ROWS = 2000


@dataclass(frozen=True, repr=False)
class AllocationBootstrap(Displayable):
    """Steps 4 and 5 of the 1985 paper. Each field is a `Rates`."""

    estimate: Rates
    bias: Rates
    bias_se: Rates
    rmse: Rates
    rmse_se: Rates
    corrected: Rates
    bias_matters: Rates  # whether the bias exceeds a quarter of the RMSE
    _names: tuple[str, ...]

    @classmethod
    def _of(cls, fit: Fit, refits: Replicates) -> "AllocationBootstrap":
        errors = np.ma.masked_array(refits.estimated - refits.true, ~refits.observed)
        root_count = np.sqrt(np.maximum(errors.count(0), 1))
        bias, rmse = errors.mean(0).filled(0), np.sqrt((errors**2).mean(0).filled(0))
        bias_se = errors.std(0, ddof=1).filled(np.inf) / root_count
        mse_se = (errors**2).std(0, ddof=1).filled(np.inf) / root_count
        estimate = figures_of(allocation_rates(fit))
        matters = (np.abs(bias) > NOTABLE_BIAS * rmse) & (np.abs(bias) > 1e-6)
        rmse_se = mse_se / (2 * np.where(rmse > 0, rmse, 1))
        figures = estimate, bias, bias_se, rmse, rmse_se, estimate - bias, matters
        names = (*component_names(fit), "all")
        return cls(*(Rates.of(each, fit) for each in figures), names)  # type: ignore[call-arg, arg-type]

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: figures_of(rates) for name, rates in vars(self).items() if name != "_names"}

    def to_frame(self) -> "DataFrame":
        columns = self._columns()
        return data_frame(
            list(zip(self._names, *columns.values(), strict=True)), ["component", *columns]
        )

    def _sections(self) -> list[Section]:
        columns = self._columns()
        shown = {"estimate": "estimated", "bias": "bias", "bias_se": "SE of bias", "rmse": "RMSE"}
        shown["corrected"] = "corrected"
        rows = [
            [
                name,
                *(f"{columns[key][i]:z.3f}" for key in shown),
                "*" * int(columns["bias_matters"][i]),
            ]
            for i, name in enumerate(self._names)
        ]
        note = ["* The bias exceeds a quarter of the RMSE: prefer the corrected rate."]
        notes = note if columns["bias_matters"].any() else []
        return [
            Section("Correct allocation rates", ["component", *shown.values(), ""], rows, notes)
        ]


def _quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles along the first axis, at levels (m, ...) that may differ between parameters."""
    ordered, position = np.sort(values, axis=0), np.clip(levels, 0, 1) * (len(values) - 1)
    below = np.minimum(position.astype(int), len(values) - 2)
    low, high = (np.take_along_axis(ordered, below + step, 0) for step in (0, 1))
    return low + (position - below) * (high - low)


def _sd_and_its_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = np.ptp(values, axis=0)
    unit = np.where(spread > 0, spread, 1)
    squares = (values - values[0]) / unit
    squares = (squares - squares.mean(0)) ** 2
    sd = np.sqrt(squares.sum(0) / (len(values) - 1))
    return unit * sd, unit * squares.std(0) / np.sqrt(len(values)) / (2 * np.where(sd > 0, sd, 1))


class Bootstrap(Displayable):
    """Bootstrap results. `replicates` stacks the parameters of those that did not fail."""

    def __init__(self, fit: Fit, kind: str, refits: Replicates) -> None:
        self._fit, self.kind = fit, kind
        self.failures, self.n_failed = refits.failures, int((~refits.converged).sum())
        self.n_replicates = len(refits.status)
        if refits.converged.sum() < 2:
            raise FitError(
                f"{failure_note(self.failures, self.n_replicates)}. Try fewer "
                "components, a simpler "
                "covariance model, a larger max_iter, or prior=True."
            )
        self._refits = refits = pick(refits, refits.converged) if self.n_failed else refits
        self._estimate, self._shown = model_of(fit).mixture, model_of(fit).family.table.to_params
        self.n_relabelled = int(refits.relabelled.sum())

    @cached_property
    def n_spurious(self) -> int:
        return int(are_spurious(self._fit, self._refits).sum())

    @cached_property
    def replicates(self) -> Params:
        return self._shown(self._refits.mixture)

    @cached_property
    def allocation(self) -> AllocationBootstrap:
        return AllocationBootstrap._of(self._fit, self._refits)

    @cached_property
    def _sds(self) -> Mixture:
        return jax.tree.map(lambda values: _sd_and_its_error(values)[0], self._refits.mixture)

    @cached_property
    def _sd_errors(self) -> Mixture:
        return jax.tree.map(lambda values: _sd_and_its_error(values)[1], self._refits.mixture)

    @cached_property
    def standard_errors(self) -> Params:
        """Equation 15 of the 1997 paper, for every parameter."""
        return self._shown(self._sds)

    @property
    def monte_carlo_error(self) -> Params:
        """How much `standard_errors` would vary from seed to seed."""
        return self._shown(self._sd_errors)

    @cached_property
    def bias(self) -> Params:
        gaps = jax.tree.map(np.subtract, self._refits.mixture, self._estimate)
        return self._shown(jax.tree.map(partial(np.mean, axis=0), gaps))

    @property
    def bias_se(self) -> Params:
        return jax.tree.map(lambda sd: sd / np.sqrt(len(self._refits.status)), self.standard_errors)

    @property
    def bias_matters(self) -> Params:
        """Whether each parameter's bias exceeds a quarter of its RMSE."""
        return jax.tree.map(
            lambda bias, sd: (np.abs(bias) > NOTABLE_BIAS * np.hypot(bias, sd)) & (sd > 0),
            self.bias,
            self.standard_errors,
        )

    @cached_property
    def _accelerations(self) -> Mixture:
        left_out = Jackknife(self._fit, BCA_JACKKNIFE_ROWS)
        return jax.tree.map(left_out._acceleration, left_out._refits.mixture)

    def _levels(self, level: float, method: str) -> Mixture:
        """The levels of the two quantiles that end each parameter's interval."""
        ends = normal_quantile(level) * np.array([-1.0, 1.0])

        def levels(
            values: np.ndarray, estimate: np.ndarray, acceleration: np.ndarray | None = None
        ) -> np.ndarray:
            z = ends.reshape(2, *[1] * estimate.ndim) + np.zeros(estimate.shape)
            if acceleration is None:
                return (1 + np.sign(z) * level) / 2
            from scipy.special import ndtri

            below = ((values < estimate).mean(0) + (values <= estimate).mean(0)) / 2
            z0 = ndtri(np.clip(below, 0.5 / len(values), 1 - 0.5 / len(values)))
            return normal_cdf(z0 + (z0 + z) / np.maximum(1 - acceleration * (z0 + z), 1e-6))

        adjustments = [self._accelerations] if method == "bca" else []
        return jax.tree.map(levels, self._refits.mixture, self._estimate, *adjustments)

    def interval(self, level: float = 0.95, method: str = "percentile") -> Interval:
        """(low, high), each shaped like `Params`, by "percentile", "normal" or "bca"."""
        if one_of("method", method, ("percentile", "normal", "bca")) == "normal":
            return normal_interval(self._fit, self.standard_errors, level)
        ends = jax.tree.map(_quantiles, self._refits.mixture, self._levels(level, method))
        return Interval(*(self._shown(pick(ends, end)) for end in (0, 1)))

    def interval_error(self, level: float = 0.95, method: str = "percentile") -> Interval:
        """The Monte Carlo error of each end of `interval`."""
        if one_of("method", method, ("percentile", "normal", "bca")) == "normal":
            error = jax.tree.map(
                partial(np.multiply, normal_quantile(level)), self.monte_carlo_error
            )
            return Interval(error, error)

        def error_of(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
            sd = np.sqrt(levels * (1 - levels) / len(values))
            return (_quantiles(values, levels + sd) - _quantiles(values, levels - sd)) / 2

        errors = jax.tree.map(error_of, self._refits.mixture, self._levels(level, method))
        return Interval(*(self._shown(pick(errors, end)) for end in (0, 1)))

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.n_failed <= NOTABLE_FAILURES * self.n_replicates:
            return ()
        note = failure_note(self.failures, self.n_replicates)
        return (f"{note}. They are left out, so the errors may be too small.",)

    def to_frame(self) -> "DataFrame":
        low, high = self.interval()
        columns = {
            "standard_error": self.standard_errors,
            "monte_carlo_error": self.monte_carlo_error,
        }
        columns |= {"bias": self.bias, "bias_matters": self.bias_matters, "low": low, "high": high}
        return parameter_frame(self._fit, columns)

    def _note(self) -> str:
        errors, doubts = (leading_errors(self._fit, each) for each in (self._sds, self._sd_errors))
        precision = np.median(doubts[errors > 0] / errors[errors > 0]) if errors.any() else 0
        causes = ", ".join(f"{count:,} {cause}" for cause, count in self.failures.items())
        return (
            f"Bootstrap: {self.n_replicates:,} {self.kind} replicates; {self.n_failed:,} failed"
            f"{f' ({causes})' if causes else ''}, {self.n_relabelled:,} relabelled, "
            f"{self.n_spurious:,} spurious but kept. Its standard errors have a Monte "
            f"Carlo error of about {precision:.1%}."
        )

    def _sections(self) -> list[Section]:
        notes = (self._note(), *self.warnings)
        errors = errors_section(self._fit, {"bootstrap": self._sds}, notes)
        return [errors, *self.allocation._sections()]


def quiet_bootstrap(
    fit: Fit,
    replicates: int,
    kind: str,
    seed: int,
    starts: int | str = 1,
    progress: Progress = False,
) -> Bootstrap:
    """The bootstrap for callers that check the arguments and report failed replicates
    themselves.
    """
    kind = kind_for(fit, kind)
    refits = refit_resamples(
        fit, kind, range(replicates), seed=seed, starts=starts, progress=progress
    )
    return Bootstrap(fit, kind, refits)


@together()
def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    kind: str = "parametric",
    starts: int | str = 1,
    seed: int = 0,
    progress: Progress = None,
) -> Bootstrap:
    """Refit many resamples, for standard errors, intervals and corrected allocation rates.

    Args:
        replicates: How many resamples.
        kind: "parametric" draws from the fit. "nonparametric" resamples rows, and draws their
            origins from the posteriors. "weighted" gives the rows Dirichlet weights.
            A survey's fit always has its primary units resampled, as the kind "survey".
        starts: For each replicate: the fit itself, and starts - 1 drawn at random. With
            "search", the fit itself and the whole default search.

    Replicates that fail or do not converge are left out and counted in `n_failed`.
    """
    replicates = whole("replicates", replicates, 2)
    seed, starts = seed_value(seed), starts_or_search("starts", starts)
    result = quiet_bootstrap(fit, replicates, one_of("kind", kind, KINDS), seed, starts, progress)
    warn_if_unidentified(fit)
    for message in result.warnings:
        warn(message)
    return result
