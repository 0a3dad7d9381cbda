"""jaxmix predict"""

from argparse import Namespace
from dataclasses import replace
from typing import cast

import numpy as np

from ..._display import Section, Summary
from ..._errors import InputError
from ..._files import check_destinations
from ..._fitting.fitted import Fit
from ..._fitting.storage import load
from ..._input.per_row.labels import Labels
from ..._result.describe import component_names, plural
from ..._result.estimate import model_of
from ..output import write_allocation, write_imputed
from ..reading.categories import TICKS, gaps_in
from ..reading.columns import Families, Measurements, measurements
from ..reading.measured import numeric_column
from ..reading.table import Table
from .families import size_roles, sizes_of
from .fit import long_table
from .panels import key_columns, panel_columns
from .shared import (
    element_rows,
    expected_columns,
    in_the_files_terms,
    open_table,
    print_json,
    treatment_of_gaps,
)
from .variables import column_names

MOST_ROWS_SHOWN = 50


def _panel_keys(fit: Fit) -> dict[str, str]:
    """The columns of a panel's subjects and times, by the flags that named them."""
    if not (panel := model_of(fit).layout.panel):
        return {}
    keys = {"--subject": panel.subject, "--time": panel.time if panel.transitions else None}
    if "" in keys.values():
        raise InputError("The model's subjects or times have no name. Predict with it from Python.")
    return {flag: name for flag, name in keys.items() if name}


def _model_columns(
    arguments: Namespace, table: Table, fit: Fit, needed: dict[str, str]
) -> Measurements:
    """Match the model's columns: by name if both sides have names, and otherwise in the order
    given.
    """
    wanted, layout = column_names(arguments, "columns", table), model_of(fit).layout
    if layout.predictors and not (wanted or any(map(table.matches, fit.columns))):
        note = "The file has no responses, so each row has only its expected ones."
        return Measurements(table, {}, ~table.blank_rows, {}, [*table.notes, note])
    numbered = all(name.removeprefix("column").isdigit() for name in fit.columns)
    if not wanted and layout.named and table.has_header and not numbered:
        wanted = [table.name(name, "The model") for name in fit.columns]
    if layout.structured and not layout.long_keys:
        raise InputError("This model was fitted to a three-way array. Predict with it from Python.")
    roles = dict.fromkeys(column_names(arguments, "exclude", table), "--exclude")
    needed = {table.name(name, flag): flag for name, flag in needed.items()}
    roles |= needed | {table.name(key, "The model"): "the model" for key in layout.long_keys}
    roles |= {table.name(each.name, "The model"): "the model" for each in layout.regressors}
    roles |= {table.name(name, "The model"): flag for flag, name in _panel_keys(fit).items()}
    model, missing = model_of(fit), treatment_of_gaps(arguments, layout.structured)
    if not (arguments.drop_missing or arguments.missing or arguments.impute or layout.structured):
        missing = model.options.missing
    if not wanted and (layout.levels or layout.denominators or layout.mixed or layout.regressors):
        others = [name for name in table.names if name not in roles and name not in table.indexes]
        wanted = others if len(others) == layout.p else []
    ticks = [name for name, own in zip(wanted, layout.levels, strict=False) if own == TICKS]
    families = Families(layout.families[0], dict(zip(wanted, layout.families, strict=False)), ticks)
    data = measurements(table, wanted, roles, missing, list(needed), families)
    if len(data.values) != layout.p:
        raise InputError(
            f"The model has {layout.p} columns, and the file {len(data.values)}: "
            f"{', '.join(data.values)}. Name them, in the model's order, with --columns."
        )
    if tuple(data.values) != fit.columns:
        data.notes.append(f"They stand, in that order, for the model's {', '.join(fit.columns)}.")
    return data


def _add_variables(
    rows: dict[str, Labels], data: Measurements, fit: Fit, sized: dict[str, str]
) -> None:
    """Add the model's regressors and sizes to the rows, and check every column's unit."""
    model, table = model_of(fit), data.table
    if not all(each.named for each in model.layout.regressors):
        raise InputError("The model's regressors have no names. Predict with it from Python.")
    levels = {each.name: each.levels for each in model.layout.regressors}
    if data.values:
        levels |= dict.fromkeys(sized, ())
    else:  # sizes mean nothing without their counts
        rows |= dict.fromkeys(sized, rows[fit.columns[0]])
    in_file = {name: table.name(name, "The model") for name in levels}
    ticks = [in_file[name] for name, own in levels.items() if set(own) == set(TICKS)]
    data.read_variables({in_file[name]: bool(own) for name, own in levels.items()}, ticks)
    rows |= {name: data.variables[own] for name, own in in_file.items()}
    for name, own in (*in_file.items(), *zip(fit.columns, data.values, strict=False)):
        if (unit := model.units.get(name)) and data.units.get(own, unit) != unit:
            raise InputError(
                f"Column {own!r} is in {data.units[own]!r}, and the model was fitted to "
                f"{unit!r}. Convert it to that unit."
            )


def run(arguments: Namespace) -> None:
    check_destinations([arguments.output, arguments.impute], [arguments.file, arguments.model])
    fit, table = load(arguments.model), open_table(arguments)
    prior_names = column_names(arguments, "priors", table)
    keys = list(model_of(fit).layout.long_keys)
    if keys and prior_names:
        raise InputError(
            "--priors is for ordinary rows. For structured data, give them from Python."
        )
    model, sizes = model_of(fit), sizes_of(arguments, table)
    roles = {
        each.name: model.layout.kinds[each.column].out_of
        for each in model.layout.denominators
        if each.name
    }
    sized = {name: "the model" for name, role in roles.items() if role not in sizes} | size_roles(
        sizes
    )
    data = _model_columns(arguments, table, fit, sized | dict.fromkeys(prior_names, "--priors"))
    rows: dict[str, Labels] = long_table(data, keys) if keys else {}
    cells = data.values.values() or np.full((len(fit.columns), data.kept.sum()), np.nan)
    rows = {key: rows[key] for key in keys} | dict(zip(fit.columns, cells, strict=True))
    _add_variables(rows, data, fit, sized)
    if named := _panel_keys(fit):
        subject, *time = (table.name(name, "The model") for name in named.values())
        rows |= zip(
            named.values(), key_columns(data, subject, *time or [None]).values(), strict=True
        )
    columns = [numeric_column(table, name, "--priors")[data.kept] for name in prior_names]
    priors, noise = np.stack(columns, 1) if columns else None, model.options.noisy
    if priors is not None and priors.shape[1] == 1 and model.options.n_origins == 2:
        priors = np.hstack([priors, 1 - priors])
    # The model may refuse gaps that the flags allow.
    lenient = Fit(replace(model, options=replace(model.options, missing="fit")))
    with in_the_files_terms(data):
        posterior = lenient.predict_proba(
            rows, priors, exposure=sizes.get("exposure"), trials=sizes.get("trials")
        )
        expected = expected_columns(fit, rows)
        expected |= panel_columns(lenient, rows, rows[named["--subject"]]) if named else {}
    if model.layout.regressors:
        terms = model.new_rows(rows, sizes, imputing=True)[:, -model.layout.n_terms :]
        if lacking := np.isnan(terms).any(1).sum():
            data.notes.append(
                f"{plural(lacking, 'row')} without a covariate or a predictor, which was taken to "
                "be typical."
            )
    posterior = posterior[element_rows(data, keys[0] if keys else None)]
    labels = model.labelled(posterior.argmax(1))
    allocated = np.bincount(posterior.argmax(1), minlength=model.options.n_origins)
    if incomplete := np.any([gaps_in(column) for column in data.values.values()], 0).sum():
        data.notes.append(
            f"{plural(incomplete, 'row')} with missing cells: allocated by the observed ones."
        )
    if arguments.output:
        write_allocation(arguments.output, data, posterior, noise, expected)
    if arguments.impute and not data.values:
        raise InputError("The file has no responses to impute. --output writes the expected ones.")
    if arguments.impute:
        imputed = fit.impute(rows, exposure=sizes.get("exposure"), trials=sizes.get("trials"))
        filled = cast(dict[str, np.ndarray], imputed)
        write_imputed(arguments.impute, data, [np.asarray(filled[name]) for name in fit.columns])
    if arguments.json:
        print_json(
            data.record()
            | {"labels": labels, "posterior": posterior, "sizes": allocated[: fit.n_components]}
            | expected
        )
        return
    names, lines = component_names(fit), np.asarray(table.lines)[data.kept][:MOST_ROWS_SHOWN]
    shown = [
        [line, names[p.argmax()], *(f"{x:.3f}" for x in p), *means]
        for line, p, *means in zip(lines, posterior, *expected.values(), strict=False)
    ]
    more = (
        [f"{len(labels) - len(shown):,} more rows: see --output or --json."]
        if len(labels) > len(shown)
        else []
    )
    headers = [
        table.place,
        "component",
        *(f"posterior {i}" for i in [*range(fit.n_components), *["noise"] * noise]),
        *(name.replace("_", " ", 1) for name in expected),
    ]
    counts = Section("Components", ["component", "rows"], list(zip(names, allocated, strict=True)))
    print(Summary.of([data.section(), counts, Section("Rows", headers, shown, more)]))
