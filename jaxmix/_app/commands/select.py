"""jaxmix select"""

from argparse import Namespace

from ..._inference.choosing.select import select
from .deliver import deliver
from .shared import in_the_files_terms, model_options, read_for_fitting, table_to_fit


def run(arguments: Namespace) -> None:
    data = read_for_fitting(arguments)
    options = model_options(arguments, data)
    if options.get("covariance") == ["all"]:
        del options["covariance"]
    with in_the_files_terms(data):
        selection = select(
            table_to_fit(arguments, data),
            arguments.components,
            criterion=arguments.criterion,
            test=arguments.test,
            **options,
        )
    deliver(arguments, data, selection.best, selection)
