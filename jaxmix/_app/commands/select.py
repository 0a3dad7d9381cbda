"""jaxmix select"""

from argparse import Namespace

from ..._inference.choosing.selection import select
from .shared import deliver, holding_warnings, model_options, read_for_fitting


def run(arguments: Namespace) -> None:
    data = read_for_fitting(arguments)
    options = model_options(arguments, data)
    if options.get("covariance") == ["all"]:
        del options["covariance"]
    with holding_warnings():
        selection = select(
            data.values, arguments.components, criterion=arguments.criterion, **options
        )
    deliver(arguments, data, selection.best, selection)
