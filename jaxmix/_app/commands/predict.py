"""jaxmix predict"""

from argparse import Namespace

import numpy as np

from ..._display import Section, Summary
from ..._errors import InputError
from ..._files import check_destinations
from ..._input.labels import Labels
from ..._result.describe import component_names
from ..._result.estimate import model_of
from ..._result.fit import Fit
from ..._result.storage import load
from ..output import write_allocation
from ..reading.columns import Measurements, measurements, numeric_column
from ..reading.grid import Table
from .fit import long_table
from .shared import column_names, element_rows, open_table, print_json

MOST_ROWS_SHOWN = 50


def _model_columns(arguments: Namespace, table: Table, fit: Fit, priors: list[str]) -> Measurements:
    """By name if both sides have names; otherwise, or with --columns, in the order given."""
    wanted, layout = column_names(arguments.columns, table), model_of(fit).layout
    numbered = all(name.removeprefix("column").isdigit() for name in fit.columns)
    if not wanted and layout.named and table.has_header and not numbered:
        wanted = list(fit.columns)
    for name in (*wanted, *layout.long_keys):
        table.column(name, "--columns" if arguments.columns else "The model")
    if layout.structured and not layout.long_keys:
        raise InputError("This model was fitted to a three-way array. Predict with it from Python.")
    roles = dict.fromkeys(column_names(arguments.exclude, table), "--exclude")
    roles |= dict.fromkeys(priors, "--priors") | dict.fromkeys(layout.long_keys, "the model")
    data = measurements(table, wanted, roles, arguments.drop_missing, priors)
    if len(data.values) != layout.p:
        raise InputError(
            f"The model has {layout.p} columns, and the file {len(data.values)}: "
            f"{', '.join(data.values)}. Name them, in the model's order, with --columns."
        )
    if tuple(data.values) != fit.columns:
        data.notes.append(f"They stand, in that order, for the model's {', '.join(fit.columns)}.")
    return data


def run(arguments: Namespace) -> None:
    check_destinations([arguments.output], [arguments.file, arguments.model])
    fit, table = load(arguments.model), open_table(arguments)
    prior_names, keys = column_names(arguments.priors, table), list(model_of(fit).layout.long_keys)
    if keys and prior_names:
        raise InputError(
            "--priors is for ordinary rows. For structured data, give them from Python."
        )
    data = _model_columns(arguments, table, fit, prior_names)
    rows: dict[str, Labels] = long_table(data, keys) if keys else {}
    rows = {key: rows[key] for key in keys} | dict(
        zip(fit.columns, data.values.values(), strict=True)
    )
    columns = [numeric_column(table, name, "--priors")[data.kept] for name in prior_names]
    priors = np.stack(columns, 1) if columns else None
    if priors is not None and priors.shape[1] == 1 and fit.n_components == 2:
        priors = np.hstack([priors, 1 - priors])
    posterior = fit.predict_proba(rows, priors)[element_rows(data, keys[0] if keys else None)]
    labels = posterior.argmax(1)
    sizes = np.bincount(labels, minlength=fit.n_components)
    if arguments.output:
        write_allocation(arguments.output, data, posterior)
    if arguments.json:
        print_json(data.record() | {"labels": labels, "posterior": posterior, "sizes": sizes})
        return
    names, lines = component_names(fit), np.asarray(table.lines)[data.kept][:MOST_ROWS_SHOWN]
    shown = [
        [line, names[p.argmax()], *(f"{x:.3f}" for x in p)]
        for line, p in zip(lines, posterior, strict=False)
    ]
    more = [f"{len(labels) - len(shown):,} more rows: see --output or --json."] * (
        len(labels) > len(shown)
    )
    headers = [table.place, "cluster", *(f"posterior {i}" for i in range(fit.n_components))]
    counts = Section("Clusters", ["cluster", "rows"], list(zip(names, sizes, strict=True)))
    print(Summary.of([data.section(), counts, Section("Rows", headers, shown, more)]))
