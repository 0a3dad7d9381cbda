"""The result of a stepwise analysis: estimates, Wald tests, and differences between clusters."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, product
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from ..._display import Displayable, Section, data_frame, with_error
from ..._records.mixture import ByColumn
from ..common import Interval, student_quantile
from .evidence import METHODS, Method

if TYPE_CHECKING:
    from pandas import DataFrame

# Keeps an odds ratio finite where its estimate is not.
LARGEST_LOG = 700.0
MOST_DIFFERENCES_SHOWN = 30
TEST_FIELDS = ("variable", "n_rows", "statistic", "df", "p_value")
TITLES = {"standard_error": "SE", "p_value": "p", "adjusted_p_value": "adjusted p"}
TITLES |= {"odds_ratio": "odds ratio", "odds_low": "95% low", "odds_high": "95% high"}
TITLES |= {"low": "95% low", "high": "95% high"}


class Variable(NamedTuple):
    """A covariate, an outcome or the intercept. A category has a term for each of some levels."""

    name: str
    terms: Sequence[str]
    estimates: Annotated[np.ndarray, "g terms"]
    root: Annotated[np.ndarray, "g terms k"]  # of their covariance
    n_rows: float
    chances: bool = False  # whether the estimates are those of an outcome's levels


class Wald(NamedTuple):
    statistic: float
    df: int
    p_value: float

    @classmethod
    def of(cls, values: np.ndarray, root: np.ndarray, design_df: int | None) -> "Wald":
        """That the values are all zero. Any that is fixed, or follows from others, is left out.

        A survey's statistic is referred to F, as in Korn and Graubard (1990).
        """
        from scipy.special import chdtrc, fdtrc

        sds = np.linalg.norm(root, axis=1)
        axes, lengths, _ = np.linalg.svd(root[sds > 0] / sds[sds > 0, None], full_matrices=False)
        kept = lengths > 1e-6
        statistic, df = (
            float((((values[sds > 0] / sds[sds > 0]) @ axes[:, kept] / lengths[kept]) ** 2).sum()),
            int(kept.sum()),
        )
        if not df:
            return cls(0.0, 0, 1.0)
        if design_df is None:
            return cls(statistic, df, float(chdtrc(df, statistic)))
        rest = max(design_df - df + 1, 1)
        return cls(statistic, df, float(fdtrc(df, rest, statistic * rest / (design_df * df))))


def _holm(p_values: Sequence[float]) -> np.ndarray:
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def _p_text(p_value: float) -> str:
    return f"{p_value:.3g}" if p_value >= 1e-12 else "<1e-12"


class Related(Displayable):
    """How a fit's clusters relate to covariates or outcomes. Make one with `jm.relate`.

    For covariates, `estimates` is (g, 1 + k): log odds against component 0, the intercept first.
    For outcomes it is (g, m): means, or for a category the chance of its last level. `terms` names
    those columns, and `p_values` has a Wald test for each of the `variables`.
    """

    def __init__(
        self,
        method: Method,
        variables: Sequence[Variable],
        clusters: Sequence[str],
        design_df: int | None,
        notes: Sequence[str],
        warnings: Sequence[str],
        n_failed: int,
    ) -> None:
        self._method, self._variables, self._clusters = method, variables, clusters
        self._design_df, self._notes, self.warnings = design_df, notes, tuple(warnings)
        self.method, self._tested = method.name, variables if method.outcome else variables[1:]
        self.variables = tuple(each.name for each in self._tested)
        self.terms = tuple(term for each in variables for term in each.terms[self._shown(each)])
        self.estimates = self._joined([each.estimates for each in variables])
        self.standard_errors = self._joined(
            [np.linalg.norm(each.root, axis=2) for each in variables]
        )
        self.p_values = np.array([self._wald(each).p_value for each in self._tested])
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

    def _wald(self, variable: Variable) -> Wald:
        """That the variable is alike in all the clusters."""
        values, root = (each[1:] - each[:1] for each in (variable.estimates, variable.root))
        return Wald.of(values.ravel(), root.reshape(values.size, -1), self._design_df)

    @property
    def odds_ratios(self) -> np.ndarray | None:
        """Against component 0, for one more unit of each covariate. None for outcomes."""
        return None if self._method.outcome else np.exp(np.minimum(self.estimates, LARGEST_LOG))

    def _ends(self, variable: Variable, level: float) -> np.ndarray:
        half = student_quantile(self._design_df, level) * np.linalg.norm(variable.root, axis=2)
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
        return record if self._method.outcome else record | dict(odds)

    def _estimates(self) -> list[dict[str, object]]:
        records, clusters = [], range(not self._method.outcome, len(self._clusters))
        for each in self._variables:
            ends = self._ends(each, 0.95)
            for (j, term), i in product(enumerate(each.terms), clusters):
                value, root, (low, high) = each.estimates[i, j], each.root[i, j], ends[:, i, j]
                record = {"variable": each.name, "term": term, "cluster": i, "estimate": value}
                record |= {"standard_error": np.linalg.norm(root), "low": low, "high": high}
                if not self._method.outcome:
                    record["p_value"] = Wald.of(value[None], root[None], self._design_df).p_value
                records.append(self._with_odds(record, [value, low, high]))
        return records

    def _differences(self) -> list[dict[str, object]]:
        records, pairs = [], list(combinations(range(len(self._clusters)), 2))
        z = student_quantile(self._design_df, 0.95)
        for each in self._tested:
            # Of an outcome's two levels, the first would only mirror the second.
            for j, term in list(enumerate(each.terms))[each.chances and len(each.terms) == 2 :]:
                values, roots = ([own[b, j] - own[a, j] for a, b in pairs] for own in each[2:4])
                tests = [
                    Wald.of(value[None], root[None], self._design_df).p_value
                    for value, root in zip(values, roots, strict=True)
                ]
                for (a, b), value, root, p, adjusted in zip(
                    pairs, values, roots, tests, _holm(tests), strict=True
                ):
                    error = np.linalg.norm(root)
                    record = {"variable": each.name, "term": term, "cluster": b, "against": a}
                    record |= {"difference": value, "standard_error": error}
                    record |= {"p_value": p, "adjusted_p_value": adjusted}
                    records.append(
                        self._with_odds(record, [value, value - z * error, value + z * error])
                    )
        return records

    def _tests(self) -> list[tuple[str, float, float, int, float]]:
        return [(each.name, each.n_rows, *self._wald(each)) for each in self._tested]

    def to_frame(self) -> "DataFrame":
        """Each estimate with its error and 95% interval; and for covariates, its odds ratio."""
        return data_frame(self._estimates())

    @cached_property
    def tests(self) -> "DataFrame":
        """The Wald test of each variable, and the number of rows that had it."""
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
                return self._clusters[record[name]]
            if name.endswith("p_value"):
                return _p_text(record[name])
            if name in ("estimate", "difference", "low", "high"):
                return with_error(record[name], record["standard_error"])
            return f"{record[name]:#.4g}"

        return [[record["term"], *(cell(record, name) for name in figures)] for record in records]

    def _sections(self) -> list[Section]:
        method, odds = self._method, ["odds_ratio"] * (not self._method.outcome)
        how = METHODS[method.name]
        how += f", with {'modal' if method.modal else 'proportional'} assignment" * (
            method.name != "two_step"
        )
        what = (
            "Outcomes in each cluster"
            if method.outcome
            else "Log odds of each cluster against cluster 0"
        )
        rest = ["low", "high"] if method.outcome else ["p_value", *odds, "odds_low", "odds_high"]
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
            [name, f"{n:,.10g}", f"{statistic:.2f}", df, _p_text(p)]
            for name, n, statistic, df, p in self._tests()
        ]
        pairs = self._table(self._differences(), second)
        more = [f"The first {MOST_DIFFERENCES_SHOWN} of {len(pairs):,}."] * (
            len(pairs) > MOST_DIFFERENCES_SHOWN
        )
        return [
            Section(
                f"{what}, by {how}",
                headers[0],
                self._table(self._estimates(), first),
                [*self._notes, *self.warnings],
            ),
            Section(
                "Wald tests that the clusters are alike",
                ["variable", "rows", "statistic", "df", "p"],
                tests,
            ),
            *[
                Section(
                    "Differences between pairs of clusters",
                    headers[1],
                    pairs[:MOST_DIFFERENCES_SHOWN],
                    more,
                )
            ]
            * (len(self._clusters) > 2 or method.outcome),
        ]
