"""Check a sample against the options of its fit."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._display import listed
from .._engine.distributed.processes import from_everyone
from .._errors import InputError
from .._families import kinds_in
from .._families.constraining import require_possible
from .._records.measures import Measures
from .._records.mixture import Params
from .._records.options import GIVEN, Options
from .._records.sample import Sample
from .new_rows import checked_mixture
from .per_row.identification import require_enough_waves
from .per_row.labels import encode_labels
from .per_row.matching import matched
from .per_row.regressors import require_design
from .problem import Problem


def _checked_partition(init: object, sample: Sample, options: Options) -> np.ndarray:
    g = options.n_components
    init = matched(init, sample.row_names, "init")
    partition = encode_labels(init, len(sample), "init", g, sample.classes)[0]
    if sample.labels is not None:
        partition = np.where(sample.labels >= 0, sample.labels, partition)
    partition = partition[sample.counted_rows]
    if (partition < 0).any() and not options.noise:
        raise InputError("init leaves some rows without a group. For those, use known_labels.")
    groups = np.count_nonzero(np.bincount(partition[partition >= 0]))
    if groups < g:
        raise InputError(f"init has {groups} groups for {g} components. Give each some rows.")
    return np.where(partition < 0, g, partition)


def _require_values(sample: Sample) -> None:
    empty = [sample.layout.titles[j] for j in np.flatnonzero(sample.observed == 0)]
    if empty:
        subject = f"Columns {listed(empty)} are" if empty[1:] else f"Column {empty[0]} is"
        raise InputError(
            f"{subject} empty: every cell is missing. Leave {'them' if empty[1:] else 'it'} out."
        )


def _require_suitable_family(sample: Sample, options: Options) -> None:
    layout = sample.layout
    if layout.structured and options.family != "normal":
        title = kinds_in(options.family)[0].title
        raise InputError(f"{title} components cannot take structured data. Use family='normal'.")
    if options.prior and not layout.correlated:
        title = "Mixed" if layout.mixed else layout.kinds[0].title
        raise InputError(f"{title} components cannot take a prior. Use family='normal'.")
    if layout.covariates and (options.proportions == "equal" or options.sampling == "separate"):
        fixed = "proportions='equal'" if options.proportions == "equal" else "sampling='separate'"
        raise InputError(
            f"Covariates say how the proportions vary, which {fixed} denies. Leave one out."
        )
    if layout.panel and options.sampling == "separate":
        raise InputError("A panel cannot have sampling='separate'. Leave that out.")
    if layout.is_chain and (options.method != "em" or options.init == "hybrid"):
        raise InputError("Transitions are fitted by EM. Leave method out, and init='hybrid' too.")
    if options.noise and sample.all_classified:
        raise InputError("Every row is classified, so none can be noise. Leave noise out.")


def _require_identified(problem: Problem) -> None:
    sample, size, g = problem.measures.sample, problem.chart.size, problem.options.n_components
    if (
        size >= (cells := problem.family.support.n_outcomes(problem.measures))
        and sample.labels is None
    ):
        raise InputError(
            f"The model is not identified: with {g} components it has {size} parameters, and the "
            f"table has only {cells - 1:.0f} free cells. Use fewer components, or more columns."
        )
    if (distinct := sample.count_distinct(g)) < g:
        raise InputError(
            f"The data have only {distinct} distinct rows, for {g} components. Use fewer."
        )


def pose(
    sample: Sample, options: Options, init: object = None, measures: Measures | None = None
) -> Problem:
    """Check the sample and any start, and return the problem.

    Problems may share their `measures`.
    """
    if sample.shard and (options.method == "sem" or not isinstance(init, str | Params | None)):
        raise InputError("With sharded rows, use EM or CEM, and give any start as a jm.Params.")
    _require_suitable_family(sample, options)
    if sample.layout.missing and not sample.shard:
        _require_values(sample)
    if sample.all_classified:
        options = replace(options, init=GIVEN, spurious=None)
    problem, g = Problem(sample, options, measures), options.n_components
    if options.constrained:
        require_possible(problem.family, options)
    check = partial(problem.family.support.check_values, sample.values, sample.layout, "X")
    from_everyone(check) if sample.shard else check()
    _require_values(problem.measures.sample)
    require_design(problem.measures)
    problem.family.support.check_sample(problem.measures, options)
    if not problem.chart.size:
        raise InputError("Every parameter is fixed, so nothing is left to estimate. Free one.")
    if sample.layout.panel:
        require_enough_waves(problem)
    elif len(sample.layout.correlated) < sample.layout.p:
        _require_identified(problem)
    if sample.all_classified:
        problem.given = labels = np.asarray(problem.counted.labels)
        if len(absent := np.setdiff1d(np.arange(g), labels)):
            raise InputError(
                f"Every row is classified, but none in component {absent[0]}. "
                "Ask for as many components as there are classes."
            )
    elif isinstance(init, Params):
        start = checked_mixture(problem.family, init, "init", g, options.noisy)
        shares = start.proportions if options.noise else start.proportions / start.proportions.sum()
        shares = np.full(g, shares.mean()) if options.proportions == "equal" else shares
        problem.given = start._replace(proportions=problem.family.membership.start(shares)[0])
    elif options.init == GIVEN:
        problem.given = _checked_partition(init, sample, options)
    return problem
