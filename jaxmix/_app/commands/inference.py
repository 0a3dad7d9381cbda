"""Add errors, intervals and tests to an analysis. A part that fails does not cost the fit."""

from argparse import Namespace

from ..._errors import FitError, InputError, warn
from ..._inference.choosing.goodness import goodness_of_fit
from ..._inference.choosing.hawkins import hawkins_test
from ..._inference.common import unlike_plain_normal
from ..._inference.information.comparison import compare_information
from ..._inference.information.cumulants import n_cumulants
from ..._inference.information.estimates import DESIGN, METHODS
from ..._inference.information.white import DEFAULT_REPLICATES, information_test
from ..._inference.resampling.bootstrap import bootstrap
from ..._inference.resampling.intervals import studentised
from ..._progress import Progress
from ..._result.estimate import model_of, training_of
from ..analysis import Analysis

# Beyond this many operations, about ten seconds' worth, the information waits to be asked for.
AFFORDABLE_INFORMATION = 1e11
# With more parameters, a replicate's Hessian can cost many times what its refit does.
CHEAP_HESSIANS = 300
STEPS_A_REFIT = 30


def _add_information(analysis: Analysis, arguments: Namespace) -> None:
    fit, surveyed = analysis.fit, training_of(analysis.fit).problem.sample.survey
    usual = (DESIGN, "hessian") if surveyed else METHODS[:2]
    methods = [method for method in arguments.errors or usual if method != "none"]
    family = model_of(fit).family
    a_row = (len(fit.columns) + 3) ** 2 if family.layout.correlated else family.width + 10
    # With gaps or tails, the rows' second derivatives are summed as well.
    a_row *= 2 if fit.df is not None or (fit.n_missing and family.layout.correlated) else 1
    cost = (
        8
        * len(training_of(fit).problem.counted)
        * family.layout.e
        * fit.n_parameters
        * fit.n_components
        * a_row
    )
    if not methods:
        return
    if fit.method == "cem" and not fit.all_classified:
        analysis.error_notes.append(
            "Information-based errors do not apply to a CEM fit; use --bootstrap."
        )
    elif arguments.errors is None and max(cost, 100 * fit.n_parameters**3) > AFFORDABLE_INFORMATION:
        analysis.error_notes.append(
            "The information takes long at this size. Ask for it with --errors hessian."
        )
    else:
        try:
            compared = compare_information(fit, methods=methods, seed=arguments.seed)
        except InputError as error:
            analysis.error_notes.append(str(error))
            return
        analysis.errors, analysis.design_effects = compared.standard_errors, compared.design_effects
        analysis.information = compared.information
        analysis.error_notes += [
            n for found in compared.information.values() for n in found._notes()
        ]


def _add_intervals(analysis: Analysis, arguments: Namespace, progress: Progress) -> None:
    fit, q, count = analysis.fit, analysis.fit.n_parameters, arguments.bootstrap
    instead = "The JSON and the report have the percentile intervals."
    slow = q > CHEAP_HESSIANS and count * q * q * (fit.n_rows + 10 * q) > AFFORDABLE_INFORMATION
    if slow and "hessian" not in (arguments.errors or ()):
        analysis.interval_note = (
            "Studentised intervals take long at this size. Ask for them with --errors hessian. "
            + instead
        )
        return
    settings = arguments.bootstrap_kind, arguments.seed, arguments.bootstrap_starts, progress
    try:
        analysis.recommended, analysis.boot = studentised(fit, arguments.level, count, *settings)
    except (FitError, InputError) as error:
        analysis.interval_note = f"There are no studentised intervals. {error} {instead}"
        return
    if arguments.bootstrap_starts is None and analysis.recommended.starts != 1:
        analysis.boot = None  # its errors and rates are to be those of `bootstrap`'s own default
    for message in analysis.recommended.warnings:
        warn(message)


def _add_bootstrap(analysis: Analysis, arguments: Namespace, progress: Progress) -> None:
    settings = {"kind": arguments.bootstrap_kind, "starts": arguments.bootstrap_starts or 1}
    try:
        analysis.boot = bootstrap(
            analysis.fit, arguments.bootstrap, seed=arguments.seed, progress=progress, **settings
        )
    except (FitError, InputError) as error:
        analysis.failures.append(f"The bootstrap failed: {error}")
        analysis.interval_note = None


def _add_test(analysis: Analysis, arguments: Namespace, progress: Progress) -> None:
    fit, p = analysis.fit, len(analysis.fit.columns)
    a_row = 10 * STEPS_A_REFIT * (fit.n_parameters + 10 * fit.n_components)
    a_row += 12 * fit.n_components * n_cumulants(p, 4)
    slow = DEFAULT_REPLICATES * fit.n_rows * a_row > AFFORDABLE_INFORMATION
    if slow and not arguments.information_test:
        analysis.test_note = "It takes long at this size. Ask for it with --information-test."
        return
    try:
        analysis.test = information_test(fit, seed=arguments.seed, progress=progress)
    except (FitError, InputError) as error:
        analysis.test_note = f"Not available. {error}"


def _add_goodness(analysis: Analysis, arguments: Namespace, progress: Progress) -> None:
    fit, width = analysis.fit, model_of(analysis.fit).family.width
    a_row = fit.n_components * (10 * STEPS_A_REFIT * (width + 10) + 4 * width * (width + 100))
    if (
        DEFAULT_REPLICATES * fit.n_rows * a_row > AFFORDABLE_INFORMATION
        and not arguments.goodness_of_fit
    ):
        analysis.goodness_note = "It takes long at this size. Ask for it with --goodness-of-fit."
        return
    try:
        analysis.goodness = goodness_of_fit(fit, seed=arguments.seed, progress=progress)
    except (FitError, InputError) as error:
        analysis.goodness_note = f"Not available. {error}"


def add_inference(analysis: Analysis, arguments: Namespace, progress: Progress) -> None:
    fit = analysis.fit
    _add_information(analysis, arguments)
    if arguments.bootstrap:
        _add_intervals(analysis, arguments, progress)
    if arguments.bootstrap and not analysis.boot:
        _add_bootstrap(analysis, arguments, progress)
    if arguments.goodness_of_fit or (
        arguments.report
        and not (model_of(fit).layout.continuous.all() or fit.predictors or fit.n_subjects)
    ):
        _add_goodness(analysis, arguments, progress)
    checked_anyway = arguments.report and not unlike_plain_normal(fit)
    if arguments.information_test or checked_anyway:
        _add_test(analysis, arguments, progress)
    if arguments.hawkins or (checked_anyway and not fit.environments):
        try:
            analysis.hawkins = hawkins_test(fit, seed=arguments.seed)
        except InputError as error:
            analysis.hawkins_note = f"Not available. {error}"
