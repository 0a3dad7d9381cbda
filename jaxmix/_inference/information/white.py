"""White's (1982) information matrix test, with its p-value from the parametric bootstrap."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..._arrays import concatenate, pick, stack
from ..._core.model.chart import Chart
from ..._display import Displayable, Section, data_frame
from ..._engine.blocks import map_batch
from ..._engine.distributed.processes import together
from ..._engine.tiling import Tiling, choose_tiling, dividing_chunk, narrowed
from ..._errors import InputError, warn
from ..._families import family_for
from ..._fitting.fitted import Fit
from ..._fitting.refits import setup_near
from ..._progress import Progress
from ..._records.mixture import Kernel, Mixture
from ..._result.describe import component_names
from ..._result.estimate import training_of
from ..._result.model import Training
from ..._search.batch import Pool
from ..._validation import seed_value, whole
from ..common import (
    p_value_error,
    p_value_text,
    require_independent_rows,
    simulated_p_value,
    unlike_plain_normal,
)
from ..resampling.bootstrap import failure_warnings
from ..resampling.replicates import Measure, Replicates, refit_resamples
from .cumulants import Shape, columns_together, n_cumulants, shape_of
from .estimates import require_root

if TYPE_CHECKING:
    from pandas import DataFrame

TEST_TITLE = "Information matrix test"
DEFAULT_REPLICATES = 199
SIGNIFICANT = 0.05
# This tail area best told log-normal clusters from t clusters, among those that were rejected.
LOPSIDED = 0.15
ROWS_A_CHUNK = 256
ADVICE = {
    "skewness": ("is skewed", "transform its lopsided columns, say by logs, or add a component"),
    "heavy tails": ("has heavy tails", "look for outliers, or add a component to take them"),
    "light tails": ("has light tails", "it may be two clusters, or have bounded columns"),
    "covariance": ("does not have the model's covariance", "try a freer covariance model"),
}


class ComponentTest(NamedTuple):
    """One component's part of the statistic, and the parts of that, with their p-values."""

    statistic: float
    p_value: float
    skewness: float
    skewness_p_value: float
    tails: float
    tails_p_value: float
    covariance: float | None  # None unless the model constrains it
    covariance_p_value: float | None
    departure: str  # a key of ADVICE, or "" if the component is not to blame


def _scores(values: np.ndarray) -> np.ndarray:
    """Statistics of the data, first, and of its replicates, on a scale that all parts share."""
    roots = np.cbrt(values)  # which makes a chi-squared nearly normal
    return (roots - roots[1:].mean(0)) / np.maximum(roots[1:].std(0), 1e-9)


def _constraints(training: Training) -> int:
    """How many second moments the model does not fit freely. A floor or a prior hides them."""
    options, p = training.options, training.layout.p
    g, code = options.n_components, options.covariance
    if training.bounds or options.prior or options.ridge:
        return 0

    def size(code: str) -> int:
        return Chart(family_for(replace(options, covariance=code), training.layout), g, False).size

    if columns_together(p) == p:
        return size("VVV") - size(code)
    # Column by column, only a diagonal model or a common matrix constrains a countable number.
    return size("VVI") - size(f"{code[:2]}I") if code[2] == "I" or "V" not in code else 0


class InformationTest(Displayable):
    """`statistic` sums `df` squared cumulants, and `replicates` holds its values under the fit."""

    def __init__(self, fit: Fit, observed: Shape, refits: Replicates) -> None:
        training, self._names = training_of(fit), component_names(fit)
        self.n_replicates, self.n_failed = len(refits.status), int((~refits.converged).sum())
        cure = "Try fewer components or a simpler covariance model."
        self.warnings = failure_warnings(refits, cure, "the p-value")
        p, constraints = training.family.p, _constraints(training)
        self.df = fit.n_components * (n_cumulants(p, 3) + n_cumulants(p, 4)) + constraints
        simulated = pick(cast(Shape, refits.measured), refits.converged)
        self._shapes = concatenate([observed, simulated])
        self._parts = {
            name: getattr(self._shapes, name)
            for name in ("skewness", "tails", "covariance")[: 2 + bool(constraints)]
        }
        self._totals = np.sum(list(self._parts.values()), 0)
        self.statistic, self.replicates = float(self._totals[0].sum()), self._totals[1:].sum(1)
        self.p_value = float(simulated_p_value(self.statistic, self.replicates))
        self.p_value_se = p_value_error(self.p_value, len(self.replicates))

    def _departure(self, i: int) -> str:
        shapes, scores = self._shapes, {k: _scores(v)[0, i] for k, v in self._parts.items()}
        # A far row inflates the third cumulants too, so skewness must be shown by many rows.
        lopsided = (
            simulated_p_value(shapes.lopsidedness[0, i], shapes.lopsidedness[1:, i]) <= LOPSIDED
        )
        if max(scores, key=scores.__getitem__) == "covariance":
            return "covariance"
        if lopsided:
            return "skewness"
        heavy = shapes.kurtosis[0, i] > np.median(shapes.kurtosis[1:, i])
        return "heavy tails" if heavy else "light tails"

    @cached_property
    def components(self) -> tuple[ComponentTest, ...]:
        """Each component's test. If the whole rejects at 5%, the worst is blamed, with any that
        rejects.
        """
        scores = np.max([_scores(part) for part in self._parts.values()], 0)
        blamed = simulated_p_value(scores[0], scores[1:].max(1, keepdims=True)) <= SIGNIFICANT
        blamed[scores[0].argmax()] = True
        tests = []
        for i in range(len(self._names)):
            figures: list[float | None] = [None] * 8
            for k, values in enumerate((self._totals, *self._parts.values())):
                area = simulated_p_value(values[0, i], values[1:, i])
                figures[2 * k : 2 * k + 2] = float(values[0, i]), float(area)
            departs = blamed[i] and self.p_value <= SIGNIFICANT
            tests.append(ComponentTest._make([*figures, self._departure(i) if departs else ""]))
        return tuple(tests)

    @property
    def reading(self) -> tuple[str, ...]:
        """What the test shows and what to do next, in plain words."""
        if self.p_value > SIGNIFICANT:
            return (
                "There is no sign that the components are not normal. With few rows, only a gross "
                "departure would show.",
            )
        lines = [
            "Component {} {}: {}.".format(name, *ADVICE[test.departure])
            for name, test in zip(self._names, self.components, strict=True)
            if test.departure
        ]
        return (
            "The model does not fit, so errors that assume it may be wrong. If you keep it, use "
            "the sandwich or the nonparametric bootstrap.",
            *lines,
        )

    def to_frame(self) -> "DataFrame":
        """A row for each component."""
        rows = [(i, *test) for i, test in enumerate(self.components)]
        return data_frame(rows, ["component", *ComponentTest._fields])

    def _sections(self) -> list[Section]:
        width = 2 + 2 * len(self._parts)
        headers = [word for name in ("statistic", *self._parts) for word in (name, "p")]
        rows = [
            [name, *(f"{figure:.{1 + k % 2 * 2}f}" for k, figure in enumerate(test[:width]))]
            for name, test in zip(self._names, self.components, strict=True)
        ]
        result = (
            f"In all, {self.statistic:.1f} on {self.df:,} degrees of freedom: p is "
            f"{p_value_text(self.p_value, len(self.replicates))}, from {len(self.replicates):,} "
            "parametric replicates."
        )
        notes = [result, *self.reading, *self.warnings]
        return [Section(TEST_TITLE, ["component", *headers], rows, notes)]


def _shapes(training: Training) -> Measure[Shape]:
    family = training.family.variant(centred=setup_near(training).centred)
    pairs = n_cumulants(family.p, 2) * training.options.n_components

    def measure(pool: Pool, refits: Mixture, tiling: Tiling) -> Shape:
        chunk, each = dividing_chunk(pool.rows, ROWS_A_CHUNK), np.arange(len(pool.totals))
        tiling = narrowed(tiling, 4 * pairs * (family.layout.e * (chunk or pool.rows) + pairs))
        static = family, Kernel(chunk), _constraints(training) > 0
        return map_batch(shape_of, static, tiling, pool.shared, pool.owned, each, refits)

    return measure


@together()
def information_test(
    fit: Fit, replicates: int = DEFAULT_REPLICATES, seed: int = 0, *, progress: Progress = None
) -> InformationTest:
    """Test the model, by whether the Hessian and the outer product estimate the same matrix.

    They do if each component's rows have a normal's third and fourth moments, and the second
    moments that the covariance model says. `components` tells which departs, and how.
    """
    require_independent_rows(training_of(fit).problem.sample, "The information test")
    training, replicates = training_of(fit), whole("replicates", replicates)
    if other := unlike_plain_normal(fit):
        raise InputError(
            f"The information test is for complete rows of normal components, and this fit has "
            f"{other}. Use jm.compare_information."
        )
    require_root(fit)
    measure, pool = _shapes(training), Pool.of(training.problem)
    refits = refit_resamples(
        fit,
        "parametric",
        range(replicates),
        seed=seed_value(seed),
        progress=progress,
        measure=measure,
        rounded=training.bounds is not None,
    )
    tiling = choose_tiling(setup_near(training).pool_workload(pool), n_fits=1, cpu_lanes=1)
    result = InformationTest(fit, measure(pool, stack([training.centre]), tiling), refits)
    for message in result.warnings:
        warn(message)
    return result
