"""Analyse a fit, and print and write all that was asked for."""

from argparse import Namespace
from dataclasses import replace
from typing import cast

import numpy as np

from ..._display import Summary
from ..._errors import FitError, InputError, warn
from ..._files import write_text
from ..._fitting.fitted import Fit
from ..._fitting.storage import save
from ..._inference.allocation.rates import classification_table, fit_agreement
from ..._inference.choosing.selection import Selection
from ..._inference.common import Interval
from ..._result.estimate import model_of
from ..analysis import Analysis
from ..output import write_allocation, write_imputed
from ..reading.columns import Measurements
from .inference import add_inference
from .panels import panel_columns
from .shared import (
    SAVED_ROLES,
    element_key,
    element_rows,
    expected_columns,
    per_element,
    print_json,
    progress_of,
)
from .variables import Variables


def _save(arguments: Namespace, data: Measurements, fit: Fit) -> None:
    """The model keeps its columns' units, and the names of those of its weights and design."""
    model = model_of(fit)
    used = {*fit.columns, *(own.name for own in model.layout.regressors)}
    used |= {own.name for own in model.layout.denominators}
    units = {name: unit for name, unit in data.units.items() if name in used}
    named = {role: getattr(arguments, option) for option, role in SAVED_ROLES.items()}
    roles = {role: name for role, name in named.items() if name}
    save(Fit(replace(model, units=units, roles=roles)), arguments.save)


def _write_tables(path: str, analysis: Analysis) -> None:
    """The errors and intervals are the best that the run has, so the tables cost nothing more."""
    from ..._paper.estimates import linked_interval
    from ..._paper.layouts import WALD, fit_tables, tables_of
    from ..._paper.writing import write_sections

    fit, boot, level = analysis.fit, analysis.boot, f"{100 * analysis.level:.4g}%"
    usable = {name: own for name, own in analysis.all_errors.items() if own is not None}
    columns, notes = {}, analysis.error_notes.copy()
    if method := next(iter(usable), None):
        notes.append(f"The standard errors are by the {method.replace('_', ' ')} method.")
        if analysis.recommended:
            ends: Interval = analysis.recommended
            notes.append(f"The intervals are {level} intervals, by the studentised bootstrap.")
        elif boot:
            ends = boot.interval(analysis.level)
            notes.append(f"The intervals are {level} bootstrap percentile intervals.")
        else:
            ends = linked_interval(fit, analysis.information[method], analysis.level)
            notes.append(WALD.replace("95%", level))
        columns = {"standard_error": usable[method], "low": ends.low, "high": ends.high}
    classified = (
        "Mean posteriors of the rows allocated to each component",
        classification_table(fit),
    )
    later = (
        *analysis.related.values(),
        classified,
        analysis.goodness,
        analysis.test,
        analysis.hawkins,
    )
    tables = [
        *(tables_of(analysis.selection) if analysis.selection else ()),
        *fit_tables(fit, columns, notes),
    ]
    write_sections(path, tables + [own for result in later if result for own in tables_of(result)])


def deliver(
    arguments: Namespace, data: Measurements, fit: Fit, selection: Selection | None = None
) -> None:
    unlabelled = []
    try:
        if arguments.order or arguments.names:
            fit = fit.relabel(arguments.order, arguments.names)
    except InputError as error:  # a selection can have any number, and its search is not to be lost
        unlabelled.append(f"The components were not reordered or named. {error}")
    for message in fit.warnings:
        warn(data.by_line(message))
    analysis = Analysis(data, fit, arguments.level, selection, failures=unlabelled)
    if (truth := per_element(arguments, data, "truth")) is not None:
        analysis.truth = fit_agreement(fit, truth)
    add_inference(analysis, arguments, progress_of(arguments))
    variables = Variables.of(arguments, data.table)
    analysis.related, failures = variables.related(fit, data, arguments, progress_of(arguments))
    analysis.failures += failures
    if arguments.save:
        _save(arguments, data, fit)
    if arguments.output:
        subjects = data.labels(arguments.subject, "--subject") if arguments.subject else []
        posterior = fit.posterior[element_rows(data, element_key(arguments))]
        write_allocation(
            arguments.output,
            data,
            posterior,
            model_of(fit),
            expected_columns(fit, None) | panel_columns(fit, None, subjects),
        )
    if arguments.impute:
        filled = cast(dict[str, np.ndarray], fit.impute())
        write_imputed(arguments.impute, data, [filled[name] for name in fit.columns])
    if arguments.report:
        from ..report import report_page

        write_text(arguments.report, report_page(analysis, arguments.file, arguments.argv))
    if arguments.tables:
        _write_tables(arguments.tables, analysis)
    if arguments.json:
        print_json(analysis.record())
    else:
        print(Summary.of(analysis.sections()))
    if analysis.failures:
        raise FitError(analysis.failures[0])
