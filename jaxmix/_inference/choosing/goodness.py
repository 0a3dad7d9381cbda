"""How well a mixture fits a table of counts or categories, judged by the bootstrap."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from ..._arrays import pick, stack
from ..._display import Displayable, Section, data_frame
from ..._engine.distributed.processes import together
from ..._engine.tiling import Tiling
from ..._errors import InputError, warn
from ..._fitting.fitted import Fit
from ..._progress import Progress
from ..._records.measures import Measures
from ..._records.mixture import Mixture
from ..._result.estimate import training_of
from ..._result.model import Training
from ..._search.batch import Pool
from ..._validation import seed_value, whole
from ..common import p_value_error, p_value_text, simulated_p_value
from ..resampling.bootstrap import failure_warnings
from ..resampling.replicates import Replicates, refit_resamples
from ..resampling.resamples import kind_for, with_copies_merged
from .tables import Counts, Pairs, pattern_counts

if TYPE_CHECKING:
    from pandas import DataFrame

GOODNESS_TITLE = "Goodness of fit"
MOST_PATTERNS_SHOWN, MOST_PAIRS_SHOWN, MOST_COLUMNS_SHOWN = 12, 8, 12
SIGNIFICANT = 0.05
Refit = tuple[Mixture, np.ndarray, np.ndarray]  # with its rows and their weights


def require_discrete_columns(fit: Fit) -> Training:
    training = training_of(fit)
    if training.layout.panel:
        raise InputError(
            "Observed and fitted counts are for independent rows, and these are a panel's. Compare "
            "models with jm.select or jm.nested_test."
        )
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
    """`statistic` is G-squared, and `replicates` holds its values under the fit.

    A survey has p-values only for its `pairs`. Those of the whole table are then None.
    """

    def __init__(self, fit: Fit, pairs: Pairs, observed: np.ndarray, refits: Replicates) -> None:
        self._training, self._counts, self._pairs = training_of(fit), fitted_counts(fit), pairs
        self.n_replicates, self.n_failed = len(refits.status), int((~refits.converged).sum())
        cure = "Try fewer components, or a larger max_iter."
        self.warnings = failure_warnings(refits, cure, "the p-values")
        simulated = cast(np.ndarray, refits.measured)[refits.converged]
        # In a saturated model, every figure is zero but for rounding.
        areas = simulated_p_value(observed - 1e-6, simulated)
        (self.statistic, self.pearson), self.replicates = observed[:2].tolist(), simulated[:, 0]
        self.p_value: float | None = None
        self.pearson_p_value: float | None = None
        self.p_value_se: float | None = None
        if self._training.problem.sample.survey:
            self.replicates = np.empty(0)
        else:
            self.p_value, self.pearson_p_value = areas[:2].tolist()
            self.p_value_se = p_value_error(areas[0], len(simulated))
        self._residuals, self._areas = observed[2:], areas[2:]
        # Among many pairs, some are large by chance: each is held against the replicates' largest.
        worst = simulated[:, 2:].max(1, keepdims=True, initial=0)
        self._adjusted = simulated_p_value(observed[2:] - 1e-6, worst)
        sample, family = self._training.problem.counted, self._training.family
        one_table = (
            not sample.layout.missing and (np.ptp(sample.values[:, family.p :], axis=0) == 0).all()
        )
        cells = family.support.n_outcomes(Measures(sample)) if one_table else np.inf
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

    def _cure(self, linked: list[tuple[str, str]]) -> str:
        """The option that would model the worst pair of items, with any that are modelled now."""
        layout = self._training.layout
        places = [tuple(map(layout.columns.index, pair)) for pair in linked]
        worst = next((pair for pair in places if set(pair) <= layout.categorical.keys()), None)
        if worst is None:
            return "Leave one of such a pair out, or add a component."
        pairs = [
            tuple(layout.columns[j] if layout.named else j for j in pair)
            for pair in (*layout.associations, worst)
        ]
        return (
            f"To model the worst pair of items, fit with associations={pairs}. Or add a component."
        )

    @property
    def reading(self) -> tuple[str, ...]:
        """What the figures show, in plain words."""
        misfit = self.p_value is not None and self.p_value <= SIGNIFICANT
        lines = ["The model does not fit the table: try another component."] * misfit
        if linked := [row[:2] for row in self._pair_rows() if row[5] <= SIGNIFICANT]:
            lines.append(
                "Within the components, these columns are not independent: "
                f"{'; '.join(map(' and '.join, linked[:MOST_PAIRS_SHOWN]))}. {self._cure(linked)}"
            )
        if self._training.layout.missing and misfit:
            lines.append("G-squared also grows if the rows with gaps differ from the others.")
        return tuple(lines) or ("There is no sign that the model does not fit.",)

    def _verdict(self) -> str:
        df = "" if self.df is None else f" on {self.df:,} degrees of freedom"
        if self.p_value is None or self.pearson_p_value is None:
            return (
                f"G-squared {self.statistic:.2f}{df}, which has no p-value in a survey. The pairs "
                f"are judged by {self.n_replicates:,} resamples of the survey's units."
            )
        count = len(self.replicates)
        return (
            f"G-squared {self.statistic:.2f}{df}: p is {p_value_text(self.p_value, count)}, from "
            f"{count:,} parametric replicates. Pearson's chi-squared "
            f"{self.pearson:.5g}: p is {p_value_text(self.pearson_p_value, count)}."
        )

    def _sections(self) -> list[Section]:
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
            Section(GOODNESS_TITLE, notes=[self._verdict(), *self.reading, *self.warnings]),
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
        return sections + (
            [Section("Residuals for pairs of columns", headers, pairs, [note])] if pairs else []
        )


@together()
def goodness_of_fit(
    fit: Fit, replicates: int = 199, seed: int = 0, *, progress: Progress = None
) -> GoodnessOfFit:
    """Hold the counts of a fit's discrete patterns, and its pairs of columns, against the model.

    Sparse tables leave G-squared far from chi-squared, so every p-value is simulated. A survey's
    units are resampled instead, and each pair's table is measured from the one that was observed.
    """
    training, replicates = require_discrete_columns(fit), whole("replicates", replicates)
    pairs, design_df, seed = Pairs(training), training.problem.sample.design_df, seed_value(seed)

    def fits_in(pool: Pool, refits: Mixture) -> Iterator[Refit]:
        for k in range(len(pool.totals)):
            values, weights = map(np.asarray, pool.member(k)[:2])
            yield pick(refits, k), values.T[weights > 0], weights[weights > 0]

    def figures(given: Refit) -> list[float]:
        counts = pattern_counts(training, *given)
        return [counts.deviance, counts.pearson, *pairs.residuals(*pairs.cells(*given))]

    (own,) = fits_in(Pool.of(training.problem), stack([training.centre]))
    observed, (excess, expected) = np.array(figures(own)), pairs.cells(*own)

    def of_survey(given: Refit) -> list[float]:
        return [0, 0, *pairs.residuals(pairs.cells(*given).excess - excess, expected)]

    def measure(pool: Pool, refits: Mixture, _: Tiling) -> np.ndarray:
        each = fits_in(with_copies_merged(training, pool), refits)
        return np.array(list(map(of_survey if design_df else figures, each)))

    kind = kind_for(fit, "parametric")
    refits = refit_resamples(
        fit, kind, range(replicates), seed=seed, progress=progress, measure=measure
    )
    if design_df:  # the resamples' spread is itself an estimate, as in Student's t
        scales = np.random.default_rng(seed).chisquare(design_df, (replicates, 1)) / design_df
        refits = refits._replace(measured=cast(np.ndarray, refits.measured) / scales)
    result = GoodnessOfFit(fit, pairs, observed, refits)
    for message in result.warnings:
        warn(message)
    return result
