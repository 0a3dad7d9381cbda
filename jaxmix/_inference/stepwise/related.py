"""The result of a stepwise analysis: estimates, tests, and differences between clusters."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, product
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from ..._display import Displayable, Section, data_frame, with_error
from ..._fitting.fitted import Fit
from ..._records.mixture import ByColumn
from ..._result.describe import component_names, first_component
from ..._result.estimate import model_of
from ..common import Interval, student_quantile
from .evidence import METHODS, Method
from .significance import Test, wald_test

if TYPE_CHECKING:
    from pandas import DataFrame

# Keeps an odds ratio finite where its estimate is not.
LARGEST_LOG = 700.0
MOST_DIFFERENCES_SHOWN = 30
TEST_FIELDS = ("variable", "n_rows", "statistic", "df", "p_value", "test")
TITLES = {
    "cluster": "component",
    "standard_error": "SE",
    "p_value": "p",
    "adjusted_p_value": "adjusted p",
}
TITLES |= {"odds_ratio": "odds ratio", "odds_low": "95% low", "odds_high": "95% high"}
TITLES |= {"low": "95% low", "high": "95% high"}


class Variable(NamedTuple):
    """A covariate, an outcome or the intercept. A category has a term for each of some levels."""

    name: str
    terms: Sequence[str]
    estimates: Annotated[np.ndarray, "g terms"]
    root: Annotated[np.ndarray, "g terms k"]  # of their covariance
    n_rows: float
    design_df: int | None  # of a survey's units that have the variable
    test: Test | None = None  # that it is alike in all the clusters; None for the intercept
    chances: bool = False  # whether the estimates are those of an outcome's levels

    def p_value(self, value: np.ndarray, root: np.ndarray) -> float:
        """Test that one estimate, or one difference, is zero."""
        return wald_test(value[None], root[None], self.design_df).p_value


def _holm(p_values: Sequence[float]) -> np.ndarray:
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def _p_text(p_value: float) -> str:
    return f"{p_value:.3g}" if p_value >= 1e-12 else "<1e-12"


class Related(Displayable):
    """How a fit's clusters relate to covariates or outcomes. Make one with `jm.relate`.

    For covariates, `estimates` is (g, 1 + k): log odds against component 0, the intercept first.
    For outcomes it is (g, m): the mean of each in each component. A categorical outcome has there
    the probability of its last level, and `probabilities` has all its levels. `terms` names
    those columns, and `p_values` has a test for each of the `variables`.
    """

    def __init__(
        self,
        methods: Sequence[Method],
        variables: Sequence[Variable],
        fit: Fit,
        notes: Sequence[str],
        warnings: Sequence[str],
        n_failed: int,
    ) -> None:
        self._methods, self._outcome = sorted(set(methods)), methods[0].outcome
        self._variables, self._clusters = variables, component_names(fit)
        self._origins, self._reference = model_of(fit).origins, first_component(fit)
        if not fit.names:
            self._origins = list(range(len(self._clusters)))
        self._notes, self.warnings = notes, tuple(warnings)
        self.method = " and ".join(each.name for each in self._methods)
        self._tested = [each for each in variables if each.test]
        self.variables = tuple(each.name for each in self._tested)
        self.terms = tuple(term for each in variables for term in each.terms[self._shown(each)])
        self.estimates = self._joined([each.estimates for each in variables])
        self.standard_errors = self._joined(
            [np.linalg.norm(each.root, axis=2) for each in variables]
        )
        self.p_values = np.array([each.test.p_value for each in variables if each.test])
        places = [j for j, each in enumerate(variables) if each.chances]
        self.probabilities = ByColumn(
            ((variables[j].name, variables[j].estimates) for j in places), places
        )
        self.n_failed = n_failed  # of a bootstrap's replicates

    def _shown(self, variable: Variable) -> slice:
        return slice(-1 if variable.chances else 0, None)

    def _joined(self, figures: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(figures, self._variables, strict=True)
        return np.concatenate([own[..., self._shown(each)] for own, each in pairs], -1)

    @property
    def odds_ratios(self) -> np.ndarray | None:
        """Against component 0, for one more unit of each covariate. None for outcomes."""
        return None if self._outcome else np.exp(np.minimum(self.estimates, LARGEST_LOG))

    def _ends(self, variable: Variable, level: float) -> np.ndarray:
        half = student_quantile(variable.design_df, level) * np.linalg.norm(variable.root, axis=2)
        ends = np.array([variable.estimates - half, variable.estimates + half])
        legal = np.minimum(variable.estimates, 0), np.maximum(variable.estimates, 1)
        return ends.clip(*legal) if variable.chances else ends

    def interval(self, level: float = 0.95) -> Interval:
        """Wald intervals, (low, high), each shaped like `estimates`."""
        return Interval(*self._joined([self._ends(each, level) for each in self._variables]))

    def _with_odds(self, record: dict[str, object], logs: Sequence[float]) -> dict[str, object]:
        odds = zip(
            ("odds_ratio", "odds_low", "odds_high"),
            np.exp(np.minimum(logs, LARGEST_LOG)),
            strict=True,
        )
        return record if self._outcome else record | dict(odds)

    def _estimates(self) -> list[dict[str, object]]:
        records, clusters = [], range(not self._outcome, len(self._clusters))
        for each in self._variables:
            ends = self._ends(each, 0.95)
            for (j, term), i in product(enumerate(each.terms), clusters):
                value, root, (low, high) = each.estimates[i, j], each.root[i, j], ends[:, i, j]
                record: dict[str, object] = {"variable": each.name, "term": term}
                record |= {"cluster": self._origins[i], "estimate": value}
                record |= {"standard_error": np.linalg.norm(root), "low": low, "high": high}
                if not self._outcome:
                    record["p_value"] = each.p_value(value, root)
                records.append(self._with_odds(record, [value, low, high]))
        return records

    def _differences(self) -> list[dict[str, object]]:
        records, pairs = [], list(combinations(range(len(self._clusters)), 2))
        for each in self._tested:
            z = student_quantile(each.design_df, 0.95)
            # Of an outcome's two levels, the first would only mirror the second.
            for j, term in list(enumerate(each.terms))[each.chances and len(each.terms) == 2 :]:
                values, roots = ([own[b, j] - own[a, j] for a, b in pairs] for own in each[2:4])
                tests = list(map(each.p_value, values, roots))
                for (a, b), value, root, p, adjusted in zip(
                    pairs, values, roots, tests, _holm(tests), strict=True
                ):
                    error = np.linalg.norm(root)
                    record: dict[str, object] = {"variable": each.name, "term": term}
                    record |= {"cluster": self._origins[b], "against": self._origins[a]}
                    record |= {"difference": value, "standard_error": error}
                    record |= {"p_value": p, "adjusted_p_value": adjusted}
                    records.append(
                        self._with_odds(record, [value, value - z * error, value + z * error])
                    )
        return records

    def _tests(self) -> list[tuple[str, float, float, int, float, str]]:
        return [(each.name, each.n_rows, *each.test) for each in self._variables if each.test]

    def to_frame(self) -> "DataFrame":
        """Each estimate with its error and 95% interval; and for covariates, its odds ratio."""
        return data_frame(self._estimates())

    @cached_property
    def tests(self) -> "DataFrame":
        """The test of each variable, and the number of rows that had it."""
        return data_frame(self._tests(), TEST_FIELDS)

    @cached_property
    def differences(self) -> "DataFrame":
        """Each pair of clusters on each term. Holm's adjustment is over the pairs of one term."""
        return data_frame(self._differences())

    def _record(self) -> dict[str, object]:
        names = (
            "method",
            "terms",
            "estimates",
            "standard_errors",
            "variables",
            "p_values",
            "odds_ratios",
        )
        tests = [dict(zip(TEST_FIELDS, each, strict=True)) for each in self._tests()]
        return {name: getattr(self, name) for name in names} | {
            "table": self._estimates(),
            "tests": tests,
            "differences": self._differences(),
        }

    def _table(self, records: list[dict], figures: Sequence[str]) -> list[list[object]]:
        def cell(record: dict, name: str) -> object:
            if name in ("cluster", "against"):
                return self._clusters[self._origins.index(record[name])]
            if name.endswith("p_value"):
                return _p_text(record[name])
            if name in ("estimate", "difference", "low", "high"):
                return with_error(record[name], record["standard_error"])
            return f"{record[name]:#.4g}"

        return [[record["term"], *(cell(record, name) for name in figures)] for record in records]

    def _sections(self) -> list[Section]:
        odds = ["odds_ratio"] if not self._outcome else []
        how = METHODS[self._methods[0].name]
        if self._methods[0].name != "two_step":
            how += f", with {'modal' if self._methods[0].modal else 'proportional'} assignment"
        if len(self._methods) > 1:
            how += f"; and for categories, {METHODS['two_step']}"
        what = (
            "Outcomes in each component"
            if self._outcome
            else f"Log odds of each component against {self._reference}"
        )
        rest = ["low", "high"] if self._outcome else ["p_value", *odds, "odds_low", "odds_high"]
        first = ["cluster", "estimate", "standard_error", *rest]
        second = [
            "cluster",
            "against",
            "difference",
            "standard_error",
            *odds,
            "p_value",
            "adjusted_p_value",
        ]
        headers = [
            ["term", *(TITLES.get(name, name) for name in names)] for names in (first, second)
        ]
        tests = [
            [name, f"{n:,.10g}", f"{statistic:.2f}", df, _p_text(p), kind]
            for name, n, statistic, df, p, kind in self._tests()
        ]
        pairs = self._table(self._differences(), second)
        more = (
            [f"The first {MOST_DIFFERENCES_SHOWN} of {len(pairs):,}."]
            if len(pairs) > MOST_DIFFERENCES_SHOWN
            else []
        )
        sections = [
            Section(
                f"{what}, by {how}",
                headers[0],
                self._table(self._estimates(), first),
                [*self._notes, *self.warnings],
            ),
            Section(
                "Tests that the components are alike",
                ["variable", "rows", "statistic", "df", "p", "test"],
                tests,
            ),
        ]
        if len(self._clusters) > 2 or self._outcome:
            title = "Differences between pairs of components"
            sections.append(Section(title, headers[1], pairs[:MOST_DIFFERENCES_SHOWN], more))
        return sections
