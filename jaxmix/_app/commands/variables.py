"""The flags that name lists of columns: among them --covariates, --predictors and --outcomes."""

from argparse import Namespace
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ..._errors import FitError, InputError
from ..._files import Content
from ..._inference.stepwise.relate import relate
from ..._inference.stepwise.related import Related
from ..._input.per_row.labels import Labels
from ..._progress import Progress
from ..._result.fit import Fit
from ..reading.categories import read_categories
from ..reading.columns import Families, in_declared_order
from ..reading.measured import numeric_column, parsed
from ..reading.table import Labelled, Table
from .families import families_of

LISTS = ("predictors", "covariates", "outcomes")


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def column_names(arguments: Namespace, role: str, table: Table) -> list[str]:
    """A flag's comma-separated list, in which a name may itself hold commas."""
    text = getattr(arguments, role)
    names, parts = [], text.split(",") if text else []
    while parts:
        span = next((k for k in range(len(parts), 0, -1) if table.matches(",".join(parts[:k]))), 1)
        names.append(table.name(",".join(parts[:span]), flag(role)))
        parts = parts[span:]
    return names


def read_variable(table: Table, name: str, kept: np.ndarray, categorical: bool | None) -> Labels:
    """As numbers or as categories. With None, by which most of its cells are."""
    if categorical is None:
        reading = parsed(table, name)
        text = reading.bad.sum() > np.isfinite(reading.values).sum() and not reading.mixture
        categorical = bool(text) or isinstance(table.column(name), Labelled)
    if not categorical:
        return numeric_column(table, name, "")[kept]
    values = in_declared_order(table.column(name), read_categories(table, name)[kept])
    if not isinstance(values, np.ndarray) or values.dtype == object:
        return values
    from pandas import Categorical

    return Categorical(values)


@dataclass
class Variables:
    """The columns that are related to the clusters, and not clustered."""

    table: Table
    names: dict[str, list[str]]  # for each of the `LISTS`
    references: dict[str, str]
    families: dict[str, str] = field(default_factory=dict)  # those that --family names
    stepwise: bool = False  # whether the covariates stay out of the fit

    @classmethod
    def of(cls, arguments: Namespace, table: Table) -> "Variables":
        names = {role: column_names(arguments, role, table) for role in LISTS}
        pairs = table.pairs(arguments.reference, "--reference") if arguments.reference else []
        for name in (
            name for name, _ in pairs if name not in names["predictors"] + names["covariates"]
        ):
            raise InputError(
                f"--reference takes COLUMN=LEVEL for a covariate or a predictor, and "
                f"{name or arguments.reference!r} is none."
            )
        if arguments.stepwise and not (names["covariates"] or names["outcomes"]):
            raise InputError(
                "--stepwise needs --covariates or --outcomes, to relate the clusters to."
            )
        if arguments.assignment and arguments.stepwise in (None, "two_step"):
            raise InputError("--assignment is for --stepwise bch, ml or naive. Leave it out.")
        own = {name for each in names.values() for name in each}
        families = {k: v for k, v in families_of(arguments, table).named.items() if k in own}
        for name, family in families.items():
            allowed = ("normal", "categorical", *["poisson"] * (name in names["outcomes"]))
            if family not in allowed:
                raise InputError(
                    f"{name!r} is not clustered, so --family can only make it "
                    f"{' or '.join(allowed)}."
                )
        return cls(table, names, {str(k): v for k, v in pairs}, families, bool(arguments.stepwise))

    @property
    def roles(self) -> dict[str, str]:
        return {name: flag(role) for role, names in self.names.items() for name in names}

    def clustered(self, families: Families) -> Families:
        named = {k: v for k, v in families.named.items() if k not in self.families}
        return Families(families.default, named)

    def _read(self, role: str, kept: np.ndarray) -> dict[str, Labels]:
        known = {name: family == "categorical" for name, family in self.families.items()}
        known |= dict.fromkeys(self.references, True)
        return {
            name: read_variable(self.table, name, kept, known.get(name))
            for name in self.names[role]
        }

    def _references(self, roles: Collection[str]) -> dict[str, str] | None:
        wanted = {name for role in roles for name in self.names[role]}
        return {k: v for k, v in self.references.items() if k in wanted} or None

    def of_the_fit(self, kept: np.ndarray) -> Content:
        """As `jm.fit` takes them."""
        roles = [role for role in LISTS[: 2 - self.stepwise] if self.names[role]]
        return {role: self._read(role, kept) for role in roles} | (
            {"reference": self._references(roles)} if roles else {}
        )

    def related(
        self, fit: Fit, kept: np.ndarray, arguments: Namespace, progress: Progress
    ) -> tuple[dict[str, Related], list[str]]:
        """The stepwise analyses by role, and what kept any from being made."""
        found, failures = {}, []
        for role in (role for role in LISTS[2 - self.stepwise :] if self.names[role]):
            given: Content = {
                role: self._read(role, kept),
                "method": arguments.stepwise or "two_step",
            }
            if role == "outcomes":
                given["family"] = {k: v for k, v in self.families.items() if k in self.names[role]}
            else:
                given["reference"] = self._references([role])
            try:
                found[role] = relate(
                    fit, assignment=arguments.assignment or "modal", progress=progress, **given
                )
            except (FitError, InputError) as error:
                failures.append(f"The clusters could not be related to the {role}. {error}")
        return found, failures
