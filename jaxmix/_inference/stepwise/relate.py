"""`jm.relate`: check the request, run the last steps, and measure their uncertainty."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from ..._arrays import pick
from ..._display import briefly
from ..._engine.distributed.processes import together
from ..._engine.tiling import padded
from ..._errors import FitError, InputError, warn
from ..._input.arrays import TableLike
from ..._input.per_row.regressors import References, is_given
from ..._input.problem import Problem
from ..._input.tables import FamilyChoice
from ..._progress import Progress
from ..._records.measures import Measures
from ..._records.mixture import Mixture, Status
from ..._result.describe import component_names, plural, references
from ..._result.estimate import training_of
from ..._result.fit import Fit
from ..._result.model import Training
from ..._validation import one_of, seed_value, whole
from ..common import agree_on, information_in_clusters
from ..information.estimates import DEFAULT_DRAWS, Estimator, Information
from ..resampling.bootstrap import NOTABLE_FAILURES
from .evidence import ASSIGNMENTS, METHODS, Method
from .last_step import FirstStep, LastStep, covariates_step, outcome_steps
from .related import Related, Variable
from .resampled import bootstrap_roots
from .uncertainty import covariance_root

# Between the entropies of Bakk and Kuha's (2018) design at which these methods fail and work.
LEAST_ENTROPY = 0.55
# A small sample overstates its entropy. On other simulated designs, intervals covered about 80%
# below this many effective rows for each parameter, and over 92% above it.
FEWEST_ROWS = 2.0
# Beyond this, a chance is no rounding error.
NEGLIGIBLE = 1e-12


def _with_rows_apart(training: Training) -> Training:
    """A fit merges the copies of a discrete row, and their covariates or outcomes may differ."""
    sample = training.problem.sample
    if len(training.problem.counted) == np.count_nonzero(sample.row_weights):
        return training
    return replace(training, problem=Problem(sample, training.options, Measures(sample.counted)))


def _require_clusters(training: Training, method: Method, first: FirstStep) -> None:
    if training.options.n_origins == 1:
        raise InputError("One cluster relates to nothing. Fit two or more.")
    if training.problem.separate:
        raise InputError(
            "Under separate sampling, the classified rows do not show how common each cluster is. "
            "Fit with sampling='mixture', or to the unclassified rows."
        )
    if training.layout.covariates and not method.outcome:
        raise InputError(
            "This fit has covariates already. Add the new ones to jm.fit, or relate them all to "
            "a fit that has none."
        )
    if not first.serves(method):
        raise FitError(
            "The assignments do not tell the clusters apart: one has no rows, or two are alike. "
            "Use method='two_step' or assignment='proportional', or fewer components."
        )


def _solved(step: LastStep, first: FirstStep) -> tuple[Mixture, list[str]]:
    run = pick(step.fitted(step.start(), [first]), 0)
    of = f" for {step.variable.columns[0]!r}" if step.variable else ""
    if step.method.name == "bch" and run.status != Status.CONVERGED:
        raise FitError(
            f"BCH has no finite estimate{of} here: some of its weights are negative, and outweigh "
            "the rest. Use method='two_step'."
        )
    if not run.sound:
        raise FitError(
            f"The last step{of} failed: no row of some cluster has a value. Leave it out."
        )
    slow = f"The last step{of} did not converge, so its estimates are barely determined."
    return run.mixture, [slow] * bool(run.status != Status.CONVERGED)


def _first_information(training: Training) -> Information:
    if training.options.method == "cem" and not training.problem.sample.all_classified:
        raise InputError(
            "A CEM fit has no information matrix to take errors from. Give replicates=, or fit by "
            "EM."
        )
    return Estimator(Fit(training), DEFAULT_DRAWS, 0).estimate("hessian")


def _notes(step: LastStep, count: int, n_failed: int) -> Iterator[str]:
    if count:
        yield f"Standard errors are from {count:,} resamples of every step; {n_failed:,} failed."
    if step.method.name == "naive":
        yield "It takes the assignments as known, which hides differences."
    elif not count:
        yield "Standard errors include the uncertainty of the clusters."
    yield from references(step.problem.layout.covariates)


def _variables(step: LastStep, estimates: np.ndarray, root: np.ndarray) -> Iterator[Variable]:
    rows = step.problem.counted.total
    if step.variable:
        name, levels = step.variable.columns[0], step.variable.categorical.get(0, ())
        terms = [f"{name} = {level}" for level in levels] or [name]
        if levels:
            estimates, root = (
                np.where(abs(each) < NEGLIGIBLE, 0, each) for each in (estimates, root)
            )
        yield Variable(name, terms, estimates, root, rows, bool(levels))
        return
    named = [
        ("intercept", ["intercept"]),
        *((own.name, own.terms) for own in step.problem.layout.covariates),
    ]
    cuts = np.cumsum([len(terms) for _, terms in named])[:-1]
    for own, *figures in zip(
        named, *(np.split(each, cuts, 1) for each in (estimates, root)), strict=True
    ):
        yield Variable(own[0], own[1], figures[0], figures[1], rows)


def _about_overlap(fit: Fit, information: Information | None) -> Iterator[str]:
    rows = information_in_clusters(fit, information._errors)[1] if information else np.inf
    if (entropy := fit.entropy or 0) < LEAST_ENTROPY or rows < FEWEST_ROWS:
        why = f"entropy {entropy:.2f}" + ", from few rows for so many parameters" * bool(
            rows < FEWEST_ROWS
        )
        yield (
            f"The clusters overlap too much for this to be trusted: {why}. Differences come out "
            "too small, and intervals may not cover. Add rows, or columns that tell the clusters "
            "apart; or fit in one step, with these variables in jm.fit."
        )


def _cautions(steps: Sequence[LastStep], variables: Sequence[Variable]) -> Iterator[str]:
    lacking = [(step.variable, int((step.problem.sample.row_weights == 0).sum())) for step in steps]
    places = [
        f"{plural(count, 'row')} without {repr(own.columns[0]) if own else 'a covariate'}"
        for own, count in lacking
        if count
    ]
    if places:
        yield f"Left out of the last step: {briefly(places, separator='; ')}."
    if names := [
        repr(each.name) for each in variables if each.chances and (each.estimates < 0).any()
    ]:
        yield (
            f"BCH gives {briefly(names)} a negative probability, as it may for a rare level. Use "
            "method='two_step', which cannot."
        )


@together()
def relate(
    fit: Fit,
    *,
    covariates: TableLike | None = None,
    outcomes: TableLike | None = None,
    method: str = "two_step",
    assignment: str = "modal",
    family: "FamilyChoice | None" = None,
    reference: References = None,
    replicates: int | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> Related:
    """Relate a fit's clusters to other variables, and leave the clusters as they were fitted.

    Args:
        covariates: What predicts the clusters, by one multinomial logit: a frame or an array with
            a row for each row of the fit. Text becomes indicators.
        outcomes: Given likewise, in place of covariates. Each is analysed by itself.
        method: "two_step" holds the clusters' own parameters fixed. "bch" and "ml" assign the rows,
            and correct for the errors of that. "naive" does not, and is biased towards no effect.
        assignment: For those last three, "modal" or "proportional".
        family: Of the outcomes: "normal", "poisson" or "categorical", or a dict by name. By
            default, text and columns of two values are categorical, and the rest normal.
        reference: The reference level of some covariates, by name.
        replicates: Take the errors from so many resamples, each of which redoes every step.

    The errors of every corrected method include the uncertainty of the fit, and follow any survey's
    design. A row that lacks a variable is left out of its last step, and counted.
    """
    if is_given(covariates) == is_given(outcomes):
        raise InputError("Give either covariates or outcomes. For both, call jm.relate twice.")
    modal = one_of("assignment", assignment, ASSIGNMENTS) == "modal"
    chosen = Method(
        one_of("method", method, METHODS), modal or method == "two_step", is_given(outcomes)
    )
    if (reference if chosen.outcome else family) is not None:
        raise InputError("family is for outcomes, and reference for covariates. Leave it out.")
    count, seed = replicates is not None and whole("replicates", replicates, 2), seed_value(seed)
    training = _with_rows_apart(training_of(fit))
    first = FirstStep.of(training, training.mixture, padded(training.problem.counted.row_weights))
    _require_clusters(training, chosen, first)
    if chosen.outcome:
        steps = list(outcome_steps(chosen, training, outcomes, family))
    else:
        steps = [covariates_step(chosen, training, covariates, reference)]
    agree_on(fit, "relate", chosen, count, seed, [step.problem.identity for step in steps])
    centres, slow = zip(*(_solved(step, first) for step in steps), strict=True)
    bounds = [step.bounds(centre, first) for step, centre in zip(steps, centres, strict=True)]
    n_failed, information = 0, None
    if count:
        roots, n_failed = bootstrap_roots(training, first, steps, centres, count, seed, progress)
    else:
        information = None if method == "naive" else _first_information(training)
        root = information._root if information else np.zeros((training.problem.chart.size, 1))
        roots = [
            covariance_root(*own, training, root)
            for own in zip(steps, centres, bounds, strict=True)
        ]
    each = zip(steps, centres, roots, strict=True)
    variables = [
        own for step, at, root in each for own in _variables(step, step.reported(at), root)
    ]

    cautions = [*_about_overlap(fit, information), *_cautions(steps, variables), *chain(*slow)]
    if not (chosen.outcome and method in ("bch", "naive")):  # plain means have no bounds
        cautions += [note for own in bounds if own for note in own.notes]
    if n_failed > NOTABLE_FAILURES * count:
        cautions.append(f"{n_failed:,} of {count:,} replicates failed, so errors may be too small.")
    for message in cautions:
        warn(message)
    survey, notes = training.problem.sample.survey, list(_notes(steps[0], count, n_failed))
    notes += ["Errors and tests follow the survey's design."] * bool(survey)
    design_df = survey.df if survey else None
    return Related(chosen, variables, component_names(fit), design_df, notes, cautions, n_failed)
