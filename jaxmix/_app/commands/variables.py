"""The flags that name lists of columns: among them --covariates, --predictors and --outcomes."""

from argparse import Namespace
from collections.abc import Collection
from dataclasses import dataclass, field

from ..._errors import FitError, InputError
from ..._files import Content
from ..._fitting.fitted import Fit
from ..._inference.stepwise.relate import relate
from ..._inference.stepwise.related import Related
from ..._input.per_row.labels import Labels
from ..._progress import Progress
from ..parser import comma_separated
from ..reading.columns import Families, Measurements
from ..reading.table import Table
from .families import families_of

LISTS = ("predictors", "covariates", "outcomes", "adjust")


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


def order_levels(arguments: Namespace, data: Measurements) -> None:
    """Obey each --levels. One that names no column is for every category that it describes."""
    for text in arguments.levels:
        signs = (k for k, sign in enumerate(text) if sign == "=" and data.table.matches(text[:k]))
        levels = comma_separated(text[(split := next(signs, -1)) + 1 :])
        if split > 0:
            names = [data.table.name(text[:split], "--levels")]
        else:
            used = [*(name for name in data.values if name in data.categories), *data.variables]
            names = [name for name in used if data.levels_of(name).keys() <= set(levels)]
        if not names:
            raise InputError(
                f"--levels {text} names no column, and no category has just those levels. "
                "Write COLUMN=A,B,C."
            )
        for name in names:
            data.order_levels(name, levels)


def _method(arguments: Namespace) -> str | None:
    return None if arguments.stepwise == "auto" else arguments.stepwise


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
                "--stepwise needs --covariates or --outcomes, to relate the components to."
            )
        assigns = arguments.stepwise in ("bch", "ml", "naive")
        if arguments.assignment and not (assigns or (names["outcomes"] and not _method(arguments))):
            raise InputError("--assignment is for --stepwise bch, ml or naive. Leave it out.")
        if names["adjust"] and (not names["outcomes"] or _method(arguments) in ("two_step", "ml")):
            raise InputError("--adjust needs --outcomes, and any --stepwise must be bch or naive.")
        own = {name for each in names.values() for name in each}
        families = {k: v for k, v in families_of(arguments, table).named.items() if k in own}
        for name, family in families.items():
            allowed = ("normal", "categorical", *(["poisson"] if name in names["outcomes"] else []))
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

    @property
    def categorical(self) -> dict[str, bool | None]:
        """For each column, whether the flags make it a category. None leaves that to its cells."""
        known = {name: family == "categorical" for name, family in self.families.items()}
        return dict.fromkeys(self.roles) | known | dict.fromkeys(self.references, True)

    def _read(self, role: str, data: Measurements) -> dict[str, Labels]:
        return {name: data.variables[name] for name in self.names[role]}

    def _references(self, roles: Collection[str]) -> dict[str, str] | None:
        wanted = {name for role in roles for name in self.names[role]}
        return {k: v for k, v in self.references.items() if k in wanted} or None

    def of_the_fit(self, data: Measurements) -> Content:
        """The covariates and predictors, as `jm.fit` takes them."""
        roles = [role for role in LISTS[: 2 - self.stepwise] if self.names[role]]
        return {role: self._read(role, data) for role in roles} | (
            {"reference": self._references(roles)} if roles else {}
        )

    def related(
        self, fit: Fit, data: Measurements, arguments: Namespace, progress: Progress
    ) -> tuple[dict[str, Related], list[str]]:
        """The stepwise analyses by role, and what kept any from being made."""
        found, failures = {}, []
        for role in (role for role in LISTS[2 - self.stepwise : 3] if self.names[role]):
            given: Content = {role: self._read(role, data), "method": _method(arguments)}
            if role == "outcomes":
                given["adjust"] = self._read("adjust", data) or None
                given["family"] = {k: v for k, v in self.families.items() if k in self.names[role]}
            else:
                given["reference"] = self._references([role])
            try:
                found[role] = relate(
                    fit, assignment=arguments.assignment or "modal", progress=progress, **given
                )
            except (FitError, InputError) as error:
                failures.append(f"The components could not be related to the {role}. {error}")
        return found, failures
