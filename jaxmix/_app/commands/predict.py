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
from ..._result.describe import component_names, plural
from ..._result.estimate import model_of
from ..output import write_allocation, write_imputed
from ..reading.categories import gaps_in
from ..reading.measured import numeric_column
from .families import sizes_of
from .panels import panel_columns
from .saved import panel_keys, rows_for
from .shared import (
    element_rows,
    expected_columns,
    in_the_files_terms,
    open_table,
    print_json,
)
from .variables import column_names

MOST_ROWS_SHOWN = 50


def run(arguments: Namespace) -> None:
    check_destinations([arguments.output, arguments.impute], [arguments.file, arguments.model])
    fit, table = load(arguments.model), open_table(arguments)
    prior_names = column_names(arguments, "priors", table)
    keys = list(model_of(fit).layout.long_keys)
    if keys and prior_names:
        raise InputError(
            "--priors is for ordinary rows. For structured data, give them from Python."
        )
    model, sizes, named = model_of(fit), sizes_of(arguments, table), panel_keys(fit)
    data, rows = rows_for(fit, arguments, table, dict.fromkeys(prior_names, "--priors"), {})
    columns = [numeric_column(table, name, "--priors")[data.kept] for name in prior_names]
    priors = np.stack(columns, 1) if columns else None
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
        write_allocation(arguments.output, data, posterior, model, expected)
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
            | {"names": fit.names}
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
        *(f"posterior {i}" for i in model.origins),
        *(name.replace("_", " ", 1) for name in expected),
    ]
    counts = Section("Components", ["component", "rows"], list(zip(names, allocated, strict=True)))
    print(Summary.of([data.section(), counts, Section("Rows", headers, shown, more)]))
