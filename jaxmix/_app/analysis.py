"""All that the command says about a fit, as tables and as JSON."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from .._display import Section
from .._files import Content
from .._fitting.fitted import Fit
from .._inference.allocation.rates import Agreement, allocation_rates, figures_of, mean_posteriors
from .._inference.choosing.goodness import GOODNESS_TITLE, GoodnessOfFit
from .._inference.choosing.hawkins import HawkinsTest
from .._inference.choosing.selection import Selection
from .._inference.common import Interval, errors_section
from .._inference.information.boundary import normal_interval
from .._inference.information.estimates import Information
from .._inference.information.white import TEST_TITLE, InformationTest
from .._inference.resampling.bootstrap import Bootstrap
from .._inference.resampling.intervals import Intervals
from .._inference.stepwise.related import Related
from .._records.mixture import Params
from .._result import describe
from .reading.columns import Measurements


def _named(value: object) -> object:
    """Named tuples as JSON objects rather than lists."""
    if hasattr(value, "_asdict"):
        return {name: _named(part) for name, part in value._asdict().items()}
    if isinstance(value, dict):
        return {name: _named(part) for name, part in value.items()}
    if isinstance(value, float | np.ndarray) and not np.isfinite(value).all():
        return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
    return value


@dataclass
class Analysis:
    data: Measurements
    fit: Fit
    level: float
    selection: Selection | None = None
    errors: dict[str, Params | None] = field(default_factory=dict)
    information: Mapping[str, Information] = field(default_factory=dict)
    design_effects: Params | None = None
    error_notes: list[str] = field(default_factory=list)
    boot: Bootstrap | None = None
    recommended: Intervals | None = None
    interval_note: str | None = None  # why there are none
    test: InformationTest | None = None
    test_note: str | None = None
    truth: Agreement | None = None
    hawkins: HawkinsTest | None = None
    hawkins_note: str | None = None
    goodness: GoodnessOfFit | None = None
    goodness_note: str | None = None
    related: dict[str, Related] = field(default_factory=dict)  # to the covariates and outcomes
    failures: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        of_the_fit = map(self.data.by_line, self.fit.warnings)
        results = filter(
            None, (self.recommended or self.boot, self.test, self.goodness, *self.related.values())
        )
        resampling = [message for result in results for message in result.warnings]
        return [*of_the_fit, *resampling, *self.failures]

    @property
    def all_errors(self) -> dict[str, Params | None]:
        return self.errors | ({"bootstrap": self.boot.standard_errors} if self.boot else {})

    @property
    def intervals(self) -> dict[str, Interval]:
        usable = {name: errors for name, errors in self.all_errors.items() if errors is not None}
        found: dict[str, Interval] = {"studentised": self.recommended} if self.recommended else {}
        found |= {name: normal_interval(self.fit, e, self.level) for name, e in usable.items()}
        return found | (
            {"bootstrap_percentile": self.boot.interval(self.level)} if self.boot else {}
        )

    def interval_sections(self) -> list[Section]:
        if self.recommended:
            return self.recommended._sections()
        return [Section("Intervals", notes=[self.interval_note])] if self.interval_note else []

    def test_sections(self) -> list[Section]:
        if self.test:
            return self.test._sections()
        return [Section(TEST_TITLE, notes=[self.test_note])] if self.test_note else []

    def goodness_sections(self) -> list[Section]:
        if self.goodness:
            return self.goodness._sections()
        return [Section(GOODNESS_TITLE, notes=[self.goodness_note])] if self.goodness_note else []

    def errors_section(self) -> Section:
        notes = (*self.error_notes, *([self.boot._note()] if self.boot else []))
        if not self.all_errors:
            return Section("Standard errors", notes=notes or ["Not asked for."])
        effects = {"design_effect": self.design_effects} if self.design_effects else {}
        return errors_section(self.fit, self.all_errors | effects, notes)

    def rates_section(self) -> Section:
        if self.boot:
            (section,) = self.boot.allocation._sections()
        else:
            names = [*describe.component_names(self.fit), "all"]
            pairs = zip(names, figures_of(allocation_rates(self.fit)), strict=True)
            note = (
                "These estimates are optimistic. --bootstrap measures their bias and corrects it."
            )
            rows = [[name, f"{rate:.3f}"] for name, rate in pairs]
            section = Section("Correct allocation rates", ["component", "estimated"], rows, [note])
        if self.truth is None:
            return section
        true = zip(
            section.rows, figures_of(self.truth.rates), (*self.truth.classes, ""), strict=True
        )
        extended = [
            [*row, None if name is None else f"{rate:.3f}", name] for row, rate, name in true
        ]
        return replace(section, headers=[*section.headers, "true", "matched class"], rows=extended)

    def classification_sections(self) -> list[Section]:
        names = describe.component_names(self.fit)
        rows = [
            [name, *map("{:.3f}".format, own)]
            for name, own in zip(names, mean_posteriors(self.fit), strict=True)
        ]
        note = "The mean posteriors of the rows that are allocated to each component."
        return (
            [Section("Classification table", ["allocated to", *names], rows, [note])]
            if len(names) > 1
            else []
        )

    def hawkins_sections(self) -> list[Section]:
        if self.hawkins:
            return self.hawkins._sections()
        return [Section("Hawkins's test", notes=[self.hawkins_note])] if self.hawkins_note else []

    def related_sections(self) -> list[Section]:
        return [section for each in self.related.values() for section in each._sections()]

    def sections(self) -> list[Section]:
        fit = self.fit
        return [
            self.data.section(),
            *(self.selection._sections() if self.selection else []),
            describe.overview(fit),
            describe.components(fit),
            *describe.membership(fit),
            *describe.transitions(fit),
            *self.related_sections(),
            *self.interval_sections(),
            describe.maxima(fit),
            self.errors_section(),
            *self.classification_sections(),
            self.rates_section(),
            *self.goodness_sections(),
            *self.test_sections(),
            *self.hawkins_sections(),
        ]

    def record(self) -> object:
        fit, boot = self.fit, self.boot
        names = [
            "n_components",
            "covariance",
            "method",
            "log_likelihood",
            "objective",
            "n_parameters",
        ]
        names += [
            "family",
            "aic",
            "bic",
            "icl",
            "sabic",
            "caic",
            "entropy",
            "converged",
            "n_iter",
            "proportions",
            "means",
            "covariances",
            "df",
            "noise_proportion",
            "levels",
            "probabilities",
            "parameters",
            "n_missing",
            "n_incomplete",
        ]
        names += ["sizes", "classes", "names"] + (
            ["environments", "elements", "labels"] if fit.environments else []
        )
        if fit.covariates:
            names += ["covariates", "coefficients"]
        if fit.slopes is not None:
            names += ["predictors", "slopes"]
        if fit.n_subjects:
            names += ["n_subjects", "random_covariances", "transitions", "transition_coefficients"]
        if fit.covariates or fit.predictors:
            names.append("n_left_out")
        record: Content = self.data.record() | {name: getattr(fit, name) for name in names}
        shown = ("objective", "evidence", "hits", "sizes", "spurious", "converged")
        record["maxima"] = [
            {name: getattr(maximum, name) for name in shown} for maximum in fit.maxima
        ]
        record |= {"starts": asdict(fit.starts), "standard_errors": self.all_errors}
        record |= {
            "standard_error_notes": [*self.error_notes, *filter(None, [self.interval_note])],
            "level": self.level,
            "intervals": self.intervals,
        }
        record |= {
            "classification_table": mean_posteriors(fit),
            "design_effects": self.design_effects,
        }
        record["allocation"] = {"estimate": allocation_rates(fit)}
        if boot:
            record["allocation"] = {k: v for k, v in vars(boot.allocation).items() if k != "_names"}
            counts = ("kind", "n_replicates", "n_failed", "failures", "n_relabelled", "n_spurious")
            record["bootstrap"] = {
                name: getattr(boot, name) for name in (*counts, "monte_carlo_error")
            }
        figures: tuple[str, ...]
        if self.recommended:
            figures = ("n_indefinite", "starts", "n_moved", "supported")
            record["bootstrap"] |= {name: getattr(self.recommended, name) for name in figures}
        if self.test:
            figures = ("statistic", "df", "p_value", "n_replicates", "n_failed", "reading")
            record["information_test"] = {name: getattr(self.test, name) for name in figures}
            record["information_test"]["components"] = list(map(_named, self.test.components))
        if self.goodness:
            names = [
                "statistic",
                "df",
                "p_value",
                "pearson",
                "pearson_p_value",
                "n_replicates",
                "n_failed",
                "reading",
            ]
            record["goodness_of_fit"] = {name: getattr(self.goodness, name) for name in names}
            record["goodness_of_fit"]["pairs"] = self.goodness.pairs.to_dict("records")
        if self.related:
            record["related"] = {role: each._record() for role, each in self.related.items()}
        if self.truth:
            record["allocation"] |= {
                "true": self.truth.rates,
                "matched_classes": self.truth.classes,
            }
        if self.hawkins:
            record["hawkins"] = {k: v for k, v in vars(self.hawkins).items() if k != "tail_areas"}
        if self.selection:
            record["selection"] = {
                "criterion": self.selection.criterion,
                "table": self.selection._records(),
            }
        return _named(record | {"warnings": self.warnings})
