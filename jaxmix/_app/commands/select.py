"""jaxmix select"""

from argparse import Namespace

from ..._inference.selection import select
from .shared import deliver, model_options, read_for_fitting


def run(arguments: Namespace) -> None:
    data = read_for_fitting(arguments)
    options = model_options(arguments, data)
    if options.get("covariance") == ["all"]:
        del options["covariance"]
    selection = select(data.values, arguments.components, criterion=arguments.criterion, **options)
    deliver(arguments, data, selection.best, selection)
