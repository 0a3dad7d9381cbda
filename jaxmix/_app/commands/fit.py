"""jaxmix fit"""

from argparse import Namespace

from ..._errors import InputError
from ..._fitting.fit import fit, fit_three_way, fit_treatments
from .deliver import deliver
from .saved import resumed
from .shared import (
    in_the_files_terms,
    long_table,
    model_options,
    per_element,
    read_for_fitting,
    table_to_fit,
)


def run(arguments: Namespace) -> None:
    if arguments.model:
        return deliver(arguments, *resumed(arguments))
    if arguments.components is None:
        raise InputError("Give a number with -g/--components, or a saved model with --model.")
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
