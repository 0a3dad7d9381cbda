"""Read a file as a saved model needs it: new rows to allocate, or its own to go on from."""

from argparse import Namespace
from collections.abc import Mapping

import numpy as np

from ..._errors import InputError
from ..._files import Content
from ..._fitting.fitted import Fit
from ..._fitting.storage import load
from ..._input.per_row.labels import Labels
from ..._records.options import DEFAULTS
from ..._result.estimate import model_of
from ..reading.categories import TICKS
from ..reading.columns import Families, Measurements, measurements
from ..reading.table import Table
from .families import families_of, size_roles, sizes_of
from .panels import key_columns
from .shared import (
    SAVED_ROLES,
    annotations,
    check_requests,
    in_the_files_terms,
    long_table,
    open_table,
    roles_of,
    treatment_of_gaps,
)
from .variables import Variables, column_names, flag, order_levels

# The flags that a saved model has settled. The others describe the file, or what to work out.
SETTLED = (*(name for name in DEFAULTS if name not in ("family", "missing", "seed")), "start_from")
SETTLED += ("predictors", "associations", "subject", "time", "random", "transitions", "element")
SETTLED += (
    "environment",
    "treatment",
    "block",
    "allow_spurious",
    "spurious_ratio",
    "spurious_rows",
)


def panel_keys(fit: Fit) -> dict[str, str]:
    """The columns of a panel's subjects and times, by the flags that named them."""
    if not (panel := model_of(fit).layout.panel):
        return {}
    keys = {"--subject": panel.subject, "--time": panel.time if panel.transitions else None}
    if "" in keys.values():
        raise InputError("The model's subjects or times have no name. Predict with it from Python.")
    return {flag: name for flag, name in keys.items() if name}


def _model_columns(
    arguments: Namespace, table: Table, fit: Fit, needed: dict[str, str], others: Mapping[str, str]
) -> Measurements:
    """Match the model's columns: by name if both sides have names, and otherwise in order."""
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
    roles |= {**others, **needed} | {
        table.name(key, "The model"): "the model" for key in layout.long_keys
    }
    roles |= {table.name(each.name, "The model"): "the model" for each in layout.regressors}
    roles |= {table.name(name, "The model"): flag for flag, name in panel_keys(fit).items()}
    model, missing = model_of(fit), treatment_of_gaps(arguments, layout.structured)
    if not (arguments.drop_missing or arguments.missing or arguments.impute or layout.structured):
        missing = model.options.missing
    if not wanted and (layout.levels or layout.denominators or layout.mixed or layout.regressors):
        rest = [name for name in table.names if name not in roles and name not in table.indexes]
        wanted = rest if len(rest) == layout.p else []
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


def rows_for(
    fit: Fit, arguments: Namespace, table: Table, needed: dict[str, str], others: Mapping[str, str]
) -> tuple[Measurements, dict[str, Labels]]:
    """The file's rows, and their columns under the model's names.

    `needed` and `others` give the flags of more columns. No row may lack a needed one.
    """
    layout, sizes = model_of(fit).layout, sizes_of(arguments, table)
    roles = {own.name: layout.kinds[own.column].out_of for own in layout.denominators if own.name}
    sized = {name: "the model" for name, role in roles.items() if role not in sizes}
    sized |= size_roles(sizes)
    data, keys = _model_columns(arguments, table, fit, sized | needed, others), [*layout.long_keys]
    rows: dict[str, Labels] = long_table(data, keys) if keys else {}
    cells = data.values.values() or np.full((len(fit.columns), data.kept.sum()), np.nan)
    rows = {key: rows[key] for key in keys} | dict(zip(fit.columns, cells, strict=True))
    _add_variables(rows, data, fit, sized)
    if named := panel_keys(fit):
        subject, *time = (table.name(name, "The model") for name in named.values())
        found = key_columns(data, subject, time[0] if time else None)
        rows |= zip(named.values(), found.values(), strict=True)
    return data, rows


def resumed(arguments: Namespace) -> tuple[Measurements, Fit]:
    """The model with its rows again. Any --covariates but its own are related to it stepwise."""
    fit = load(arguments.model)
    model, layout = model_of(fit), model_of(fit).layout
    values = {name: getattr(arguments, name, None) for name in SETTLED}
    given = [flag(name) for name, own in values.items() if own is not None and own is not False]
    if given := given + ["-g"] * (arguments.components not in (None, fit.n_components)):
        raise InputError(f"The saved model has settled {given[0]}. Leave it out, or else --model.")
    arguments.components, arguments.noise = fit.n_components, model.options.noise
    check_requests(arguments, arguments.model)
    for option, role in SAVED_ROLES.items():
        if model.roles.get(role) == "" and not getattr(arguments, option):
            raise InputError(f"The model does not know the column of its {flag(option)}. Name it.")
        setattr(arguments, option, getattr(arguments, option) or model.roles.get(role))
    arguments.subject = panel_keys(fit).get("--subject")
    arguments.element = next(iter(layout.long_keys), None)
    # If the model had no missing cells, any rows that have them were no part of it.
    arguments.drop_missing |= not (fit.n_missing or arguments.missing or arguments.impute)
    table = open_table(arguments)
    if set(column_names(arguments, "covariates", table)) == {x.name for x in layout.covariates}:
        arguments.covariates = None
    arguments.stepwise = arguments.stepwise or (arguments.covariates and "auto")
    variables = Variables.of(arguments, table)
    families = variables.clustered(families_of(arguments, table))
    pairs = zip(fit.columns, layout.families, strict=True)
    if any(families.of(name) not in (own, "normal") for name, own in pairs):
        raise InputError("The saved model has other families. Leave out --family, or else --model.")
    needed = {arguments.weights: "--weights"} if arguments.weights else {}
    data, rows = rows_for(
        fit, arguments, table, needed, variables.roles | roles_of(arguments, table)
    )
    data.read_variables(variables.categorical)
    order_levels(arguments, data)
    if time := panel_keys(fit).get("--time"):  # whose levels may now have their order
        rows[time] = data.variables.get(table.name(time, "The model"), rows[time])
    per_row: Content = {**annotations(arguments, data), **sizes_of(arguments, table)}
    with in_the_files_terms(data):
        return data, fit.with_rows(rows, **per_row)
