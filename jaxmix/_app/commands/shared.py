"""Steps that several subcommands share: reading the data, and the options of its fit."""

import json
import warnings
from argparse import Namespace
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import fields

import numpy as np

from ..._errors import FitWarning, InputError
from ..._files import Content, check_destinations, format_of, plain
from ..._fitting.fitted import Fit
from ..._fitting.relabelling import checked_names, checked_order
from ..._inference.information.estimates import DESIGN, METHODS
from ..._input.per_row.labels import Labels
from ..._input.per_row.survey import Survey
from ..._records.options import DEFAULTS, SpuriousRule
from ..._validation import fraction, one_of, starts_or_search, whole
from ..output import check_table_path
from ..reading.columns import Measurements, measurements
from ..reading.formats import Dialect, read_table
from ..reading.measured import numeric_column
from ..reading.table import Table
from .families import families_of, size_roles, sizes_of
from .panels import key_columns, panel_options
from .variables import Variables, column_names, flag, order_levels

ROLES = (
    "truth",
    "known_labels",
    "weights",
    "survey_weights",
    "psu",
    "strata",
    "start_from",
    "element",
    "environment",
    "treatment",
    "block",
    "subject",
    "time",
)
# The flags whose columns a saved model remembers, with its own words for them.
SAVED_ROLES = {"known_labels": "known_labels", "weights": "sample_weight"}
SAVED_ROLES |= {"survey_weights": "weights", "psu": "psu", "strata": "strata"}


def print_json(record: object) -> None:
    print(json.dumps(record, default=plain, allow_nan=False))


def progress_of(arguments: Namespace) -> bool | None:
    return False if arguments.quiet else None


def open_table(arguments: Namespace) -> Table:
    whole("--skip-lines", arguments.skip_lines, 0)
    for path in (arguments.output, arguments.impute):
        check_table_path(path)
    if arguments.drop_missing and (arguments.missing or arguments.impute):
        other = "--missing" if arguments.missing else "--impute"
        raise InputError(f"--drop-missing leaves no missing cells for {other}. Leave one out.")
    table = read_table(
        arguments.file, Dialect(**{f.name: getattr(arguments, f.name) for f in fields(Dialect)})
    )
    for path in (arguments.output, arguments.impute):
        check_table_path(path, len(table))
    return table


def treatment_of_gaps(arguments: Namespace, structured: bool) -> str:
    """A cell of structured data is present or absent as a whole, so its gaps cannot be fitted."""
    if structured and (arguments.impute or arguments.missing == "fit"):
        raise InputError("Structured data cannot have gaps fitted or imputed. Give --drop-missing.")
    return (
        "drop" if arguments.drop_missing else "refuse" if structured else arguments.missing or "fit"
    )


def check_requests(arguments: Namespace, *inputs: str) -> None:
    """Check all that can be checked before the long work."""
    outputs = arguments.output, arguments.report, arguments.save, arguments.impute, arguments.tables
    check_destinations(outputs, [arguments.file, *inputs])
    format_of(arguments.report or "", "the report", ".html", ".htm", "")
    format_of(arguments.save or "", "the model", ".json", "")
    if arguments.tables:
        from ..._paper.writing import tables_format

        tables_format(arguments.tables)
    # Of a selection, only the lists themselves can be checked as yet.
    g = (
        arguments.components
        if arguments.command == "fit"
        else len(arguments.order or arguments.names or ())
    )
    if arguments.order:
        checked_order(arguments.order, g)
    if arguments.names:
        checked_names(arguments.names, g, bool(arguments.noise))
    fraction("--level", arguments.level)
    if arguments.bootstrap_starts is not None:
        starts_or_search("--bootstrap-starts", arguments.bootstrap_starts)
    if arguments.bootstrap:
        whole("--bootstrap", arguments.bootstrap, 2)
    for method in arguments.errors or ():
        one_of("--errors", method, (*METHODS, DESIGN, "none"))
    if arguments.report:
        from ... import plots  # noqa: F401 (fails now if matplotlib is missing)


def roles_of(arguments: Namespace, table: Table) -> dict[str, str]:
    """The flag of each column that one names. The arguments get the file's own spellings."""
    roles = dict.fromkeys(column_names(arguments, "exclude", table), "--exclude")
    for role in ROLES:
        if text := getattr(arguments, role, None):
            setattr(arguments, role, table.name(text, flag(role)))
            roles[getattr(arguments, role)] = flag(role)
    return roles


def read_for_fitting(arguments: Namespace) -> Measurements:
    check_requests(arguments)
    table = open_table(arguments)
    roles, sized = roles_of(arguments, table), size_roles(sizes_of(arguments, table))
    needed = [*sized, *([arguments.weights] if arguments.weights else [])]
    missing = treatment_of_gaps(arguments, element_key(arguments) is not None)
    wanted = column_names(arguments, "columns", table)
    variables = Variables.of(arguments, table)
    if variables.roles and element_key(arguments):
        raise InputError(
            "Structured data cannot have covariates, predictors or outcomes here. "
            "Use jm.relate, from Python."
        )
    families = variables.clustered(families_of(arguments, table))
    data = measurements(table, wanted, variables.roles | roles | sized, missing, needed, families)
    data.read_variables(variables.categorical | dict.fromkeys(sized, False))
    order_levels(arguments, data)
    return data


def table_to_fit(arguments: Namespace, data: Measurements) -> dict[str, Labels]:
    """The columns to cluster, and beside them those of exposures, trials, subjects and times."""
    names = size_roles(sizes_of(arguments, data.table))
    sizes = {name: data.variables[name] for name in names}
    keys = key_columns(data, arguments.subject, arguments.time)
    return {name: data.in_order(name) for name in data.values} | sizes | keys


def element_rows(data: Measurements, key: str | None) -> np.ndarray:
    """For each kept row, which of the things being clustered it belongs to."""
    if key is None:
        return np.arange(data.kept.sum())
    seen: dict[str | None, int] = {}
    return np.array([seen.setdefault(name, len(seen)) for name in data.labels(key, "the model")])


def element_key(arguments: Namespace) -> str | None:
    return getattr(arguments, "element", None) or getattr(arguments, "treatment", None)


def per_element(arguments: Namespace, data: Measurements, role: str) -> Labels | None:
    """A column's entry for each thing being clustered, or None if no column has this role."""
    name, key = getattr(arguments, role, None), element_key(arguments)
    if name is None:
        return None
    values: list[str | None] | np.ndarray = data.labels(name, flag(role))
    if role.endswith("weights"):
        values = numeric_column(data.table, name, flag(role))[data.kept]
        if (values < 0).any():
            line = data.table.lines[np.flatnonzero(data.kept)[np.argmax(values < 0)]]
            raise InputError(f"The weight at {data.table.place} {line} is negative. Correct it.")
    if key is None:
        return values
    entries: dict[str | None, Hashable] = {}
    for element, value in zip(data.labels(key, "--element"), values, strict=True):
        if value is not None and entries.get(element) not in (None, value):
            raise InputError(f"{key} {element!r} has more than one {name!r}. Give each just one.")
        entries[element] = entries.get(element) if value is None else value
    return list(entries.values())


def annotations(arguments: Namespace, data: Measurements) -> Content:
    """The known labels, the weights and the survey, as `jm.fit` takes them."""
    labels, weights, *design = (per_element(arguments, data, option) for option in SAVED_ROLES)
    survey = Survey(*design) if any(entries is not None for entries in design) else None
    return {"known_labels": labels, "sample_weight": weights, "survey": survey}


def model_options(arguments: Namespace, data: Measurements) -> Content:
    given = {name: getattr(arguments, name, None) for name in DEFAULTS}
    options = {name: value for name, value in given.items() if value is not None}
    rule = {"ratio": arguments.spurious_ratio, "rows": arguments.spurious_rows}
    rule = {name: value for name, value in rule.items() if value is not None}
    if rule or arguments.allow_spurious:
        options["spurious"] = None if arguments.allow_spurious else SpuriousRule(**rule)
    families, table = families_of(arguments, data.table), data.table
    if arguments.shared:
        names = [name for _, name in table.pairs(arguments.shared, "--shared")]
        options["shared"] = [table.name(x, "--shared") if table.matches(x) else x for x in names]
    if arguments.associations:
        pairs = table.pairs(arguments.associations, "--associations")
        if not all(first for first, _ in pairs):
            raise InputError("--associations takes pairs of columns, as in q1=q2,q3=q4.")
        options["associations"] = [
            (first, table.name(second, "--associations")) for first, second in pairs
        ]
    options["family"] = (
        {name: families.of(name) for name in data.values} if families.named else families.default
    )
    return (
        options
        | sizes_of(arguments, data.table)
        | Variables.of(arguments, data.table).of_the_fit(data)
        | panel_options(arguments, table)
        | annotations(arguments, data)
        | {
            "accelerate": not arguments.no_accelerate,
            "progress": progress_of(arguments),
        }
    )


@contextmanager
def in_the_files_terms(data: Measurements) -> Iterator[None]:
    """An error names its row by line. `deliver` does the same for a fit's warnings."""
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            yield
    except InputError as error:
        raise InputError(data.by_line(error.args[0])) from error


def expected_columns(fit: Fit, rows: dict[str, Labels] | None) -> dict[str, np.ndarray]:
    """A regression's expected responses: for new rows, or else for its own."""
    if not fit.predictors:
        return {}
    means = fit.expected_response(rows).T
    return {f"expected_{name}": own for name, own in zip(fit.columns, means, strict=True)}


def long_table(data: Measurements, keys: list[str]) -> dict[str, Labels]:
    """The measurements with their key columns. Faults are named by line, as in the file."""
    named = {key: data.labels(key, "the model") for key in keys}
    lines, place = np.asarray(data.table.lines)[data.kept], data.table.place
    first: dict[tuple[object, ...], int] = {}
    for line, cell in zip(lines, zip(*named.values(), strict=True), strict=True):
        if None in cell:
            raise InputError(
                f"{place.capitalize()} {line} has no {keys[cell.index(None)]}. Fill it in."
            )
        if len(keys) > 1 and first.setdefault(cell, line) != line:
            raise InputError(
                f"{keys[0]} {cell[0]!r} appears twice in {keys[1]} {cell[1]!r}, at {place}s "
                f"{first[cell]} and {line}. Average the duplicates or remove one."
            )
    return {**named, **data.values}
