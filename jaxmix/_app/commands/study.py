"""jaxmix study"""

import inspect
import sys
from argparse import Namespace
from itertools import product
from typing import cast

from ... import studies
from ..._errors import InputError
from ..._files import check_destinations
from ..._fitting.storage import load
from ..._records.mixture import Params
from ..._result.estimate import model_of
from ...studies._checkpoint import Checkpoint
from ..output import check_table_path, write_delimited, write_table
from .shared import print_json, progress_of
from .variables import flag

SETTINGS = (
    "trials",
    "covariance",
    "seed",
    "start",
    "starts",
    "cutoff",
    "replicates",
    "kind",
    "methods",
    "level",
)


def _designs(arguments: Namespace) -> list[studies.Design]:
    if arguments.model is None:
        return studies.grid(
            distance=arguments.distance or 2.0,
            proportion=arguments.proportion or 0.5,
            columns=arguments.dimension or 2,
            n=arguments.rows,
            sampling=arguments.sampling,
        )
    if arguments.distance or arguments.proportion or arguments.dimension:
        raise InputError(
            "--model gives the population. Leave out --distance, --proportion and --dimension."
        )
    fit = load(arguments.model)
    # A normal model gives only its parameters, so that --covariance has its usual default.
    plain = model_of(fit).options.plain_normal and not (
        fit.environments or model_of(fit).layout.regressors
    )
    params, cells = (
        cast(Params, fit.params if plain else fit),
        product(arguments.sampling, arguments.rows),
    )
    return [studies.Design(params, n, sampling=sampling) for sampling, n in cells]


def run(arguments: Namespace) -> None:
    study = getattr(studies, arguments.study.replace("-", "_"))
    settings = {name: value for name in SETTINGS if (value := getattr(arguments, name)) is not None}
    for name in settings.keys() - inspect.signature(study).parameters.keys():
        raise InputError(
            f"{flag(name)} does not apply to the {arguments.study} study. Leave it out."
        )
    path = arguments.checkpoint or (arguments.output and f"{arguments.output}.checkpoint")
    check_destinations([arguments.output, path], [arguments.model] if arguments.model else [])
    check_table_path(arguments.output)
    checkpoint = Checkpoint(path) if path else None
    table = study(
        _designs(arguments), checkpoint=checkpoint, progress=progress_of(arguments), **settings
    )
    table = table.astype(object).where(table.notna(), None)
    rows = [list(table.columns), *table.itertuples(index=False)]
    if arguments.output:
        write_table(arguments.output, rows)
    if arguments.json:
        print_json(table.to_dict("records"))
    elif arguments.output:
        print(
            f"Wrote {len(table):,} rows to {arguments.output}. Finished cells are kept in {path}."
        )
    else:
        write_delimited(sys.stdout, rows)
