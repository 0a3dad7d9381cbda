"""`jm.relate`: check the request, run the last steps, and measure their uncertainty."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._display import briefly
from ..._engine.distributed.processes import together
from ..._engine.tiling import padded
from ..._errors import InputError, warn
from ..._fitting.fitted import Fit
from ..._input.arrays import TableLike
from ..._input.per_row.regressors import References, is_given
from ..._input.problem import Problem
from ..._input.tables import FamilyChoice
from ..._progress import Progress
from ..._records.codes import about_codes
from ..._records.measures import Measures
from ..._records.sample import Sample
from ..._result.describe import plural, references
from ..._result.estimate import training_of
from ..._result.model import Training
from ..._validation import one_of, seed_value, whole
from ..by_subject import by_subject, units_of
from ..common import agree_on, information_in_clusters
from ..information.estimates import DEFAULT_DRAWS, Estimator, Information
from ..resampling.bootstrap import NOTABLE_FAILURES
from .evidence import ASSIGNMENTS, METHODS, FirstStep, Method
from .related import Related, Variable
from .resampled import bootstrap_roots
from .solving import Solved, solve
from .summaries import has_moved_clusters, summarised
from .uncertainty import Uncertainty
from .variables import read_covariates, read_outcomes

# Between the entropies of Bakk and Kuha's (2018) design at which these methods fail and work.
LEAST_ENTROPY = 0.55
# A small sample overstates its entropy. On other simulated designs, intervals covered about 80%
# below this many effective rows for each parameter, and over 92% above it.
FEWEST_ROWS = 2.0


def _with_rows_apart(training: Training) -> Training:
    """A fit merges the copies of a discrete row, and their covariates or outcomes may differ."""
    sample = training.problem.sample
    if len(training.problem.counted) == np.count_nonzero(sample.row_weights):
        return training
    return replace(training, problem=Problem(sample, training.options, Measures(sample.counted)))


def _require_clusters(training: Training, outcomes: bool) -> None:
    if training.options.n_origins == 1:
        raise InputError("One component relates to nothing. Fit two or more.")
    if training.problem.separate:
        raise InputError(
            "Under separate sampling, the classified rows do not show how common each component "
            "is. Fit with sampling='mixture', or to the unclassified rows."
        )
    if training.layout.covariates and not outcomes:
        raise InputError(
            "This fit has covariates already. Add the new ones to jm.fit, or relate them all to "
            "a fit that has none."
        )


def _method_for(sample: Sample, named: str | None, modal: bool, adjusted: bool) -> Method:
    """A category's levels have free chances, so the two-step method assumes nothing of them."""
    outcome = not sample.layout.covariates
    name = named or ("two_step" if sample.layout.levels and not adjusted else "bch")
    method = Method(name, modal or name == "two_step", outcome)
    if adjusted and method.by_likelihood:
        raise InputError(f"adjust needs BCH's weights, and not method={name!r}. Leave method out.")
    return method


def _first_information(training: Training) -> Information:
    if training.options.method == "cem" and not training.problem.sample.all_classified:
        raise InputError(
            "A CEM fit has no information matrix to take errors from. Give replicates=, or fit by "
            "EM."
        )
    return Estimator(Fit(training), DEFAULT_DRAWS, 0).estimate("hessian")


def _notes(method: Method, count: int, n_failed: int) -> Iterator[str]:
    if count:
        yield f"Standard errors are from {count:,} resamples of every step; {n_failed:,} failed."
    if method.name == "naive":
        yield "It takes the assignments as known, which hides differences."
    elif not count:
        yield "Standard errors include the uncertainty of the components."


def _about_overlap(fit: Fit, information: Information | None) -> Iterator[str]:
    rows = information_in_clusters(fit, information._errors)[1] if information else np.inf
    if (entropy := fit.entropy or 0) < LEAST_ENTROPY or rows < FEWEST_ROWS:
        why = f"entropy {entropy:.2f}" + (
            ", from few rows for so many parameters" if rows < FEWEST_ROWS else ""
        )
        yield (
            f"The components overlap too much for this to be trusted: {why}. Differences come out "
            "too small, and intervals may not cover. Add rows, or columns that tell the components "
            "apart; or fit in one step, with these variables in jm.fit."
        )


def _about_steps(solved: Sequence[Solved], first: FirstStep) -> Iterator[str]:
    lacking = []
    for each in solved:
        sample, method = each.step.sample, each.step.method
        name = repr(sample.layout.columns[0]) if method.outcome else "a covariate"
        if count := int((sample.row_weights == 0).sum()):
            lacking.append(f"{plural(count, 'row')} without {name}")
        yield from about_codes(sample)
        if not each.converged:
            yield f"The last step for {name} did not converge, so its estimates are ill determined."
        if each.separated:
            yield (
                "The covariates separate the components, or nearly, so some log odds have no "
                "finite estimate. Each component was given half a row at each level, which keeps "
                "them finite: read the largest as bounds. Or merge the rare levels."
            )
        if has_moved_clusters(each, first):
            yield (
                f"Outcome {name} has moved the components: its means are far from those that "
                f"assume no distribution, so it is not {sample.layout.families[0]} within them. "
                "Leave the method out."
            )
    if lacking:
        yield f"Left out of the last step: {briefly(lacking, separator='; ')}."


def _about_chances(variables: Sequence[Variable]) -> Iterator[str]:
    if names := [
        repr(each.name) for each in variables if each.chances and (each.estimates < 0).any()
    ]:
        yield (
            f"BCH gives {briefly(names)} a negative probability, as it may for a rare level. Use "
            "method='two_step', which cannot, without adjust."
        )


@together()
def relate(
    fit: Fit,
    *,
    covariates: TableLike | None = None,
    outcomes: TableLike | None = None,
    adjust: TableLike | None = None,
    method: str | None = None,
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
            a row for each row of the fit. Text becomes indicators. A panel's may instead have one
            for each subject; a chain's classes are those at its first wave.
        outcomes: Given likewise, in place of covariates. Each is analysed by itself.
        adjust: Covariates to adjust the outcomes for, by a linear regression. The estimates are
            then the clusters' means at the mean of these.
        method: "two_step" holds the clusters' own parameters fixed. "bch" and "ml" assign the rows,
            and correct for the errors of that. "naive" does not, and is biased towards no effect.
            By default, an outcome that is a number or is adjusted gets "bch", which assumes no
            distribution for it, and everything else gets "two_step".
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
    modal, adjusted = one_of("assignment", assignment, ASSIGNMENTS) == "modal", is_given(adjust)
    method = None if method is None else one_of("method", method, METHODS)
    if (reference if is_given(outcomes) else family) is not None:
        raise InputError("family is for outcomes, and reference for covariates. Leave it out.")
    if adjusted and is_given(covariates):
        raise InputError("adjust is for outcomes. Covariates adjust each other: give them all.")
    count, seed = replicates is not None and whole("replicates", replicates, 2), seed_value(seed)
    training = _with_rows_apart(training_of(fit))
    _require_clusters(training, is_given(outcomes))
    given = {"covariates": covariates, "outcomes": outcomes, "adjust": adjust}
    covariates, outcomes, adjust = (
        by_subject(x, training.problem.sample, k) for k, x in given.items()
    )
    rows = units_of(training.problem.sample)
    adjusters = read_covariates(rows, adjust, None, "adjust") if adjusted else None
    if is_given(outcomes):
        samples = list(read_outcomes(rows, outcomes, family, adjusters))
    else:
        samples = [read_covariates(rows, covariates, reference, "covariates")]
    methods = [_method_for(sample, method, modal, adjusted) for sample in samples]
    read = [each.identity for each in (*samples, adjusters) if each]
    agree_on(fit, "relate", methods, count, seed, read)

    first = FirstStep.of(training, training.mixture, padded(training.problem.counted.row_weights))
    solved = [solve(*own, adjusters, first) for own in zip(methods, samples, strict=True)]
    information = None if count or method == "naive" else _first_information(training)
    root = information._root if information else np.zeros((training.problem.chart.size, 1))
    if count:
        roots, n_failed = bootstrap_roots(training, first, solved, count, seed, progress)
        if solved[0].separated:  # every resample is too, so their spread understates the doubt
            roots = [np.dstack([*roots, Uncertainty(solved[0], training, root).of_added_rows()])]
    else:
        roots = [Uncertainty(each, training, root).covariance_root() for each in solved]
        n_failed = 0
    variables = [
        variable
        for own in zip(solved, roots, strict=True)
        for variable in summarised(*own, adjusters, first)
    ]

    cautions = [*_about_overlap(fit, information), *_about_steps(solved, first)]
    cautions += [*_about_chances(variables), *(about_codes(adjusters) if adjusters else ())]
    if n_failed > NOTABLE_FAILURES * count:
        cautions.append(f"{n_failed:,} of {count:,} replicates failed, so errors may be too small.")
    for message in cautions:
        warn(message)
    notes = [*_notes(methods[0], count, n_failed), *references(samples[0].layout.covariates)]
    if adjusters:
        names = briefly([each.name for each in adjusters.layout.covariates])
        notes.append(f"The outcomes are adjusted for {names}, and shown at their means.")
    if rows.survey:
        notes.append("Errors and tests follow the survey's design.")
    return Related(methods, variables, fit, notes, cautions, n_failed)
