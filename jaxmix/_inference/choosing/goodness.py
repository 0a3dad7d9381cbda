"""How well a mixture fits a table of counts or categories, judged by the parametric bootstrap."""

from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from ..._arrays import pick, stack
from ..._display import Displayable, Section, data_frame
from ..._engine.distributed.processes import together
from ..._engine.tiling import Tiling
from ..._errors import InputError, warn
from ..._progress import Progress
from ..._records.mixture import Mixture
from ..._result.estimate import training_of
from ..._result.fit import Fit
from ..._result.model import Training
from ..._search.batch import Pool
from ..._validation import seed_value, whole
from ..common import p_value_error, p_value_text, require_independent_rows, simulated_p_value
from ..resampling.bootstrap import failure_warnings
from ..resampling.replicates import Replicates, refit_resamples
from ..resampling.resamples import with_copies_merged
from .tables import Counts, Pairs, pattern_counts

if TYPE_CHECKING:
    from pandas import DataFrame

GOODNESS_TITLE = "Goodness of fit"
MOST_PATTERNS_SHOWN, MOST_PAIRS_SHOWN, MOST_COLUMNS_SHOWN = 12, 8, 12
SIGNIFICANT = 0.05


def require_discrete_columns(fit: Fit) -> Training:
    training = training_of(fit)
    if training.layout.predictors:
        raise InputError(
            "Observed and fitted counts are for a table of patterns, which a regression has not. "
            "Compare regressions with jm.select or jm.likelihood_ratio_test."
        )
    if training.layout.continuous.all():
        raise InputError(
            "Observed and fitted counts need a column of counts or categories, and this fit has "
            "none. Use jm.information_test or jm.compare_information."
        )
    return training


def fitted_counts(fit: Fit) -> Counts:
    """The commonest patterns first."""
    training = require_discrete_columns(fit)
    sample = training.problem.counted
    counts = pattern_counts(training, training.mixture, sample.values, sample.row_weights)
    return pick(counts, np.lexsort((-counts.log_fitted, -counts.observed)))


class GoodnessOfFit(Displayable):
    """`statistic` is G-squared, and `replicates` holds its values under the fit."""

    def __init__(self, fit: Fit, pairs: Pairs, observed: np.ndarray, refits: Replicates) -> None:
        self._training, self._counts, self._pairs = training_of(fit), fitted_counts(fit), pairs
        self.n_replicates, self.n_failed = len(refits.status), int((~refits.converged).sum())
        cure = "Try fewer components, or a larger max_iter."
        self.warnings = failure_warnings(refits, cure, "the p-values")
        simulated = cast(np.ndarray, refits.measured)[refits.converged]
        # In a saturated model, every figure is zero but for rounding.
        areas = simulated_p_value(observed - 1e-6, simulated)
        (self.statistic, self.pearson), self.replicates = observed[:2].tolist(), simulated[:, 0]
        self.p_value, self.pearson_p_value = areas[:2].tolist()
        self.p_value_se = p_value_error(self.p_value, len(simulated))
        self._residuals, self._areas = observed[2:], areas[2:]
        # Among many pairs, some are large by chance: each is held against the replicates' largest.
        worst = simulated[:, 2:].max(1, keepdims=True, initial=0)
        self._adjusted = simulated_p_value(observed[2:] - 1e-6, worst)
        sample, family = self._training.problem.counted, self._training.family
        one_table = (
            not sample.layout.gaps and (np.ptp(sample.values[:, family.p :], axis=0) == 0).all()
        )
        cells = family.support.n_outcomes(sample) if one_table else np.inf
        for j, absent in self._training.problem.absent_levels.items():
            cells *= 1 - absent / len(sample.layout.levels[j])
        self.df = round(cells) - 1 - fit.n_parameters if cells < 1e15 else None

    def _pattern_rows(self, most: int | None = None) -> tuple[list[str], list[list[object]]]:
        layout, counts = self._training.layout, pick(self._counts, np.s_[:most])
        columns = np.flatnonzero(~self._training.layout.continuous).tolist()

        def cell(j: int, value: float) -> object:
            if np.isnan(value):
                return None
            return layout.levels[j][int(value)] if j in layout.categorical else int(value)

        residuals = (counts.observed - counts.fitted) * np.exp(
            np.minimum(-counts.log_fitted / 2, 300)
        )
        figures = zip(counts.patterns, counts.observed, counts.fitted, residuals, strict=True)
        rows = [[*(cell(j, row[j]) for j in columns), *rest] for row, *rest in figures]
        names = [layout.columns[j] for j in columns]
        added = ["observed", "fitted", "residual"]
        while set(added) & set(names):
            added = [f"jaxmix_{name}" for name in added]
        return names + added, rows

    def _pair_rows(self) -> list[tuple[str, str, float, int, float, float]]:
        names, pairs = self._training.layout.columns, self._pairs
        figures = zip(
            pairs.columns,
            self._residuals.tolist(),
            pairs.df.tolist(),
            self._areas.tolist(),
            self._adjusted.tolist(),
            strict=True,
        )
        rows = [
            (names[j], names[k], residual, df, area, adjusted)
            for (j, k), residual, df, area, adjusted in figures
        ]
        return sorted(rows, key=lambda row: -row[2])

    @cached_property
    def counts(self) -> "DataFrame":
        """Each pattern that was seen, with its observed and fitted count and Pearson's residual."""
        headers, rows = self._pattern_rows()
        return data_frame(rows, headers)

    @cached_property
    def pairs(self) -> "DataFrame":
        """Each pair of columns that the model makes independent, the largest residual first."""
        return data_frame(
            self._pair_rows(), ["first", "second", "residual", "df", "p_value", "adjusted_p_value"]
        )

    def to_frame(self) -> "DataFrame":
        return self.counts

    @property
    def reading(self) -> tuple[str, ...]:
        """What the figures show, in plain words."""
        lines = ["The model does not fit the table: try another component."] * (
            self.p_value <= SIGNIFICANT
        )
        linked = [f"{row[0]} and {row[1]}" for row in self._pair_rows() if row[5] <= SIGNIFICANT]
        if linked:
            lines.append(
                "Within the components, these columns are not independent: "
                f"{'; '.join(linked[:MOST_PAIRS_SHOWN])}. Join such a pair into one column, leave "
                "one out, or add a component."
            )
        if self._training.layout.gaps and self.p_value <= SIGNIFICANT:
            lines.append("G-squared also grows if the rows with gaps differ from the others.")
        return tuple(lines) or ("There is no sign that the model does not fit.",)

    def _sections(self) -> list[Section]:
        df = "" if self.df is None else f" on {self.df:,} degrees of freedom"
        count = len(self.replicates)
        result = (
            f"G-squared {self.statistic:.2f}{df}: p is {p_value_text(self.p_value, count)}, from "
            f"{count:,} parametric replicates. Pearson's chi-squared "
            f"{self.pearson:.5g}: p is {p_value_text(self.pearson_p_value, count)}."
        )
        headers, rows = self._pattern_rows(MOST_PATTERNS_SHOWN)
        shown = [
            [*row[:-3][:MOST_COLUMNS_SHOWN], row[-3], f"{row[-2]:.2f}", f"{row[-1]:z.3g}"]
            for row in rows
        ]
        note = f"The {len(rows)} commonest of {len(self._counts.observed):,} patterns"
        note += (
            f", by their first {MOST_COLUMNS_SHOWN} columns."
            if headers[MOST_COLUMNS_SHOWN + 3 :]
            else "."
        )
        sections = [
            Section(GOODNESS_TITLE, notes=[result, *self.reading, *self.warnings]),
            Section(
                "Observed and fitted counts",
                [*headers[:-3][:MOST_COLUMNS_SHOWN], *headers[-3:]],
                shown,
                [note],
            ),
        ]
        pairs = [
            [*row[:2], f"{row[2]:.2f}", row[3], f"{row[4]:.3g}", f"{row[5]:.3g}"]
            for row in self._pair_rows()[:MOST_PAIRS_SHOWN]
        ]
        note = f"The largest {len(pairs)} of {len(self._residuals):,}."
        note += " The adjusted p allows for looking at them all."
        headers = ["first", "second", "residual", "df", "p", "adjusted p"]
        return sections + [
            Section("Residuals for pairs of columns", headers, pairs, [note])
        ] * bool(pairs)


@together()
def goodness_of_fit(
    fit: Fit, replicates: int = 199, seed: int = 0, *, progress: Progress = None
) -> GoodnessOfFit:
    """Hold the counts of a fit's discrete patterns, and its pairs of columns, against the model.

    Sparse tables leave G-squared far from chi-squared, so every p-value is simulated.
    """
    training, replicates = require_discrete_columns(fit), whole("replicates", replicates)
    require_independent_rows(training.problem.sample, "The test of goodness of fit")
    pairs = Pairs(training)

    def measure(pool: Pool, refits: Mixture, _: Tiling | None = None) -> np.ndarray:
        pool, figures = with_copies_merged(training, pool), []
        for k in range(len(pool.totals)):
            values, weights = map(np.asarray, pool.member(k)[:2])
            given = pick(refits, k), values.T[weights > 0], weights[weights > 0]
            counts = pattern_counts(training, *given)
            figures.append([counts.deviance, counts.pearson, *pairs.residuals(*given)])
        return np.array(figures)

    refits = refit_resamples(
        fit,
        "parametric",
        range(replicates),
        seed=seed_value(seed),
        progress=progress,
        measure=measure,
    )
    observed = measure(Pool.of(training.problem), stack([training.centre]))[0]
    result = GoodnessOfFit(fit, pairs, observed, refits)
    for message in result.warnings:
        warn(message)
    return result
