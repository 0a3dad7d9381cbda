"""jaxmix fit"""

from argparse import Namespace

import numpy as np

from ..._errors import InputError
from ..._fitting.fit import fit, fit_three_way, fit_treatments
from ..._input.per_row.labels import Labels
from ..reading.columns import Measurements
from .shared import (
    deliver,
    in_the_files_terms,
    model_options,
    per_element,
    read_for_fitting,
    table_to_fit,
)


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


def run(arguments: Namespace) -> None:
    three_way = {"element": arguments.element, "environment": arguments.environment}
    design = {"treatment": arguments.treatment, "block": arguments.block}
    if any(three_way.values()) and (not all(three_way.values()) or any(design.values())):
        raise InputError("Three-way data need --element and --environment, and no --treatment.")
    if arguments.block and not arguments.treatment:
        raise InputError("--block needs --treatment, to name what is clustered.")
    if arguments.start_from and arguments.init:
        raise InputError("--start-from gives the one start. Leave out --init.")
    data = read_for_fitting(arguments)
    options, g = model_options(arguments, data), arguments.components
    if arguments.start_from:
        options["init"] = per_element(arguments, data, "start_from")
    keys = [key for key in (three_way | design).values() if key]
    if keys and options["family"] != "normal":
        raise InputError("Structured data must be normal. Leave out --family.")
    with in_the_files_terms(data):
        if arguments.element:
            result = fit_three_way(long_table(data, keys), g, **three_way, **options)
        elif arguments.treatment:
            result = fit_treatments(long_table(data, keys), g, **design, **options)
        else:
            result = fit(table_to_fit(arguments, data), g, **options)
    deliver(arguments, data, result)
