"""Steps that several subcommands share: reading the data, and analysing and delivering a fit."""

import json
import warnings
from argparse import Namespace
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import cast

import numpy as np

from ..._display import Summary
from ..._errors import FitError, FitWarning, InputError, warn
from ..._files import Content, check_destinations, plain, write_text
from ..._fitting.fitted import Fit
from ..._fitting.storage import save
from ..._inference.allocation.rates import fit_agreement
from ..._inference.choosing.selection import Selection
from ..._inference.information.estimates import DESIGN, METHODS
from ..._input.per_row.labels import Labels
from ..._input.per_row.survey import Survey
from ..._records.options import DEFAULTS, SpuriousRule
from ..._result.estimate import model_of
from ..._validation import fraction, one_of, starts_or_search, whole
from ..analysis import Analysis
from ..output import check_table_path, write_allocation, write_imputed
from ..reading.columns import Measurements, measurements
from ..reading.formats import Dialect, read_table
from ..reading.measured import numeric_column
from ..reading.table import Table
from .families import families_of, size_roles, sizes_of
from .inference import add_inference
from .panels import key_columns, panel_columns, panel_options
from .variables import Variables, column_names, flag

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


def read_for_fitting(arguments: Namespace) -> Measurements:
    """Check all that can be checked before the long work, then read the data."""
    check_destinations(
        [arguments.output, arguments.report, arguments.save, arguments.impute], [arguments.file]
    )
    fraction("--level", arguments.level)
    if arguments.bootstrap_starts is not None:
        starts_or_search("--bootstrap-starts", arguments.bootstrap_starts)
    if arguments.bootstrap:
        whole("--bootstrap", arguments.bootstrap, 2)
    for method in arguments.errors or ():
        one_of("--errors", method, (*METHODS, DESIGN, "none"))
    if arguments.report:
        from ... import plots  # noqa: F401 (fails now if matplotlib is missing)
    table = open_table(arguments)
    roles = dict.fromkeys(column_names(arguments, "exclude", table), "--exclude")
    for role in ROLES:
        if text := getattr(arguments, role, None):
            setattr(arguments, role, table.name(text, flag(role)))
            roles[getattr(arguments, role)] = flag(role)
    sized = size_roles(sizes_of(arguments, table))
    needed = [*sized, *([arguments.weights] if arguments.weights else [])]
    missing = treatment_of_gaps(arguments, _element_key(arguments) is not None)
    wanted = column_names(arguments, "columns", table)
    variables = Variables.of(arguments, table)
    if variables.roles and _element_key(arguments):
        raise InputError(
            "Structured data cannot have covariates, predictors or outcomes here. "
            "Use jm.relate, from Python."
        )
    families = variables.clustered(families_of(arguments, table))
    data = measurements(table, wanted, variables.roles | roles | sized, missing, needed, families)
    data.read_variables(variables.categorical | dict.fromkeys(sized, False))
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


def _element_key(arguments: Namespace) -> str | None:
    return getattr(arguments, "element", None) or getattr(arguments, "treatment", None)


def per_element(arguments: Namespace, data: Measurements, role: str) -> Labels | None:
    """A column's entry for each thing being clustered, or None if no column has this role."""
    name, key = getattr(arguments, role, None), _element_key(arguments)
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


def model_options(arguments: Namespace, data: Measurements) -> Content:
    given = {name: getattr(arguments, name, None) for name in DEFAULTS}
    options = {name: value for name, value in given.items() if value is not None}
    rule = {"ratio": arguments.spurious_ratio, "rows": arguments.spurious_rows}
    rule = {name: value for name, value in rule.items() if value is not None}
    if rule or arguments.allow_spurious:
        options["spurious"] = None if arguments.allow_spurious else SpuriousRule(**rule)
    design = [per_element(arguments, data, role) for role in ("survey_weights", "psu", "strata")]
    if any(entries is not None for entries in design):
        options["survey"] = Survey(*design)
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
        | {
            "accelerate": not arguments.no_accelerate,
            "known_labels": per_element(arguments, data, "known_labels"),
            "sample_weight": per_element(arguments, data, "weights"),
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


def deliver(
    arguments: Namespace, data: Measurements, fit: Fit, selection: Selection | None = None
) -> None:
    for message in fit.warnings:
        warn(data.by_line(message))
    analysis = Analysis(data, fit, arguments.level, selection)
    if (truth := per_element(arguments, data, "truth")) is not None:
        analysis.truth = fit_agreement(fit, truth)
    add_inference(analysis, arguments, progress_of(arguments))
    variables = Variables.of(arguments, data.table)
    analysis.related, failures = variables.related(fit, data, arguments, progress_of(arguments))
    analysis.failures += failures
    if arguments.save:
        layout = model_of(fit).layout
        used = {*fit.columns, *(each.name for each in layout.regressors)}
        used |= {each.name for each in layout.denominators}
        units = {name: unit for name, unit in data.units.items() if name in used}
        save(Fit(replace(model_of(fit), units=units)), arguments.save)
    if arguments.output:
        subjects = data.labels(arguments.subject, "--subject") if arguments.subject else []
        posterior = fit.posterior[element_rows(data, _element_key(arguments))]
        write_allocation(
            arguments.output,
            data,
            posterior,
            model_of(fit).options.noisy,
            expected_columns(fit, None) | panel_columns(fit, None, subjects),
        )
    if arguments.impute:
        filled = cast(dict[str, np.ndarray], fit.impute())
        write_imputed(arguments.impute, data, [filled[name] for name in fit.columns])
    if arguments.report:
        from ..report import report_page

        write_text(arguments.report, report_page(analysis, arguments.file, arguments.argv))
    if arguments.json:
        print_json(analysis.record())
    else:
        print(Summary.of(analysis.sections()))
    if analysis.failures:
        raise FitError(analysis.failures[0])
