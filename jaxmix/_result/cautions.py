"""What deserves a second look in a fit, in plain words."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core.matching import best_matching, cross_table
from .._core.posteriors import likeliest, log_joints
from .._display import briefly
from .._engine.distributed.processes import from_everyone
from .._errors import AboutRows
from .._input.per_row.regressors import SIDES
from .._records.codes import about_codes, is_mark
from .._records.maxima import NEAR_TIE, Maximum
from .._records.options import ADAPTIVE, MOST_EFFORT, Options
from .._records.resolution import are_whole, column_steps
from .identification import has_singular_information
from .model import Training
from .outliers import find_outliers
from .tails import dispersions, has_heavy_tails

MOST_RIVALS, MOST_ROWS = 3, 10_000
MOST_RATINGS = 7
OUTLIER_FAMILIES = ("normal", "poisson")
# Counts of rows are seldom so large, and a national survey's weights usually are.
LARGE_WEIGHT = 500


def not_converged(options: Options) -> str:
    return (
        f"The fit did not converge within {options.max_iter:,} iterations, so it may be short of "
        "its maximum. Raise max_iter."
    )


def _about_the_search(training: Training) -> Iterator[str]:
    options, (maximum, _, starts, settled) = training.options, training.findings
    if not maximum.converged:
        yield not_converged(options)
    if not settled:
        more = min(10 * options.effort, MOST_EFFORT)
        cure = f"Raise effort: try {more:g}." if more > options.effort else "Try a simpler model."
        yield (
            f"Only {'one' if starts.agreeing == 1 else starts.agreeing} of {starts.independent} "
            f"independent starts led to this maximum, so a better one may have been missed. {cure}"
        )
    if options.init != ADAPTIVE and maximum.hits == 1 and starts.total - starts.set_aside > 1:
        yield (
            "This maximum was reached by only one start, so a higher one may have been missed. "
            "Raise starts."
        )
    if options.prior_for_gaps:
        yield (
            "Too few rows are complete to determine every covariance, so the fit was made with "
            "prior=True, which is worth one row. For the plain likelihood, give prior=False."
        )
    if training.one_answer:
        component, column = training.one_answer
        yield (
            f"Component {component} is no cluster: it gathers the rows that gave one answer in "
            f"column {training.layout.titles[column]}. Try fewer components, or "
            "family='ordinal'."
        )
    elif training.doubtful:
        yield (
            "This maximum may be spurious: it rests on a component that the rows do not pin down. "
            "Try other starts, fewer components, a simpler covariance model, or a prior."
        )


def _about_rivals(training: Training) -> Iterator[str]:
    maximum, listed_maxima, starts, _ = training.findings
    with_discounts = training.options.ranked and not maximum.spurious
    if not with_discounts or starts.total - starts.set_aside == 1:
        return
    if len(maxima := listed_maxima()) == 1 or maximum.evidence is None:
        return
    sample, g = training.problem.measures.sample, training.options.n_origins
    some = np.s_[:: -(-len(sample) // MOST_ROWS)]
    values, weights = sample.values[some], sample.row_weights[some]
    known = None if sample.labels is None else sample.labels[some]

    def labels_at(other: Maximum) -> np.ndarray:
        return likeliest(
            log_joints(training.family, other._mixture, values, labels=known), len(values)
        )

    gaps = [((maximum.evidence or 0) - (m.evidence or 0), i) for i, m in enumerate(maxima)]
    rivals = [(gap, i) for gap, i in sorted(gaps) if gap < NEAR_TIE]
    for gap, i in rivals[: MOST_RIVALS + 1] if len(rivals) > 1 else ():
        table = cross_table(labels_at(maximum), labels_at(maxima[i]), (g, g), weights)
        moved = 1 - table[np.arange(g), best_matching(table)].sum() / table.sum()
        if moved > min(0.1, 0.25 / g):
            yield (
                f"Maximum {i} is a rival that is nearly as good (its evidence is {-gap:+.2f}), yet "
                f"it allocates {moved:.{0 if moved > 0.01 else 1}%} of the rows differently. The "
                f"data do not settle the partition: compare it, with fit.at_maximum({i})."
            )
            return


def _about_outliers(training: Training) -> Iterator[str]:
    problem, layout = training.problem, training.layout
    sample, sized = problem.sample, {each.column for each in layout.denominators}
    # In other columns, a far value is no surprise.
    columns = [
        j for j, own in enumerate(layout.families) if own in OUTLIER_FAMILIES and j not in sized
    ]
    if training.options.noise or not columns:
        return
    if layout.mixed or layout.predictors or layout.panel:
        floor = column_steps(problem.measures.sample)[columns] ** 2 / 12
    else:
        floor = problem.resolution.floor * problem.scaling.scale[: layout.p] ** 2
    cells = (
        None if len(columns) == sample.values.shape[1] or layout.structured else np.array(columns)
    )
    for row, cell, component, alone in find_outliers(
        sample, replace(training.family, subjects=None), training.mixture, floor, cells
    ):
        number = sample.shard.places(np.array(row)) if sample.shard else row
        effect = (
            f"has component {component} to itself. Check it, and leave it out if it is a mistake"
            if alone
            else f"may distort component {component}. Check it, and leave it out or add a component"
        )
        finding = (
            f" is an outlier, far from all the others: column {layout.titles[cell % layout.p]} is "
            f"{sample.values[row, cell]:.10g}. It {effect}."
        )
        if sample.elements:
            yield f"Element {sample.elements[row]!r}{finding}"
        else:
            yield AboutRows.of("", [number], finding)


def _about_tails(training: Training) -> Iterator[str]:
    lines = training.layout.predictors
    if has_heavy_tails(training):
        what, victims = ("residuals", "the lines") if lines else ("components", "them")
        noise = "" if lines else ", or noise=True for scattered rows"
        yield (
            f"The {what} have heavier tails than normal ones, which can distort or merge "
            f"{victims}. Try family='t'{noise}, and compare the BIC."
        )
    if found := dispersions(training):
        names = briefly([training.layout.titles[j] for j in found])
        yield (
            f"The counts are overdispersed in column{'s' * (len(found) > 1)} {names}: within the "
            f"components they vary {'up to ' * (len(found) > 1)}{max(found.values()):.1f} times as "
            f"much as Poisson counts, or more. Try family='negative_binomial', "
            "'zero_inflated_poisson' or another component, and compare the BIC."
        )


def _about_ratings(training: Training) -> Iterator[str]:
    layout, scales = training.layout, training.problem.measures.rating_scales
    if layout.structured or training.options.n_components == 1 or training.one_answer:
        return
    few = [j for j in layout.correlated if j in scales and len(scales[j][0]) <= MOST_RATINGS]
    if 2 * len(few) > len(layout.correlated):
        yield (
            "Some columns have only a few levels, as ratings do: "
            f"{briefly([layout.titles[j] for j in few])}. Normal components can mistake the "
            "levels for clusters. Try family='ordinal'."
        )


def _about_weights(training: Training) -> Iterator[str]:
    sample = training.problem.sample.counted
    if sample.weights is None or sample.survey:
        return
    sums = f"The weights sum to {sample.total:,.7g} over {len(sample):,} rows"
    if not are_whole(sample.weights) and not 0.5 <= sample.total / len(sample) <= 2:
        yield (
            f"{sums}, and are not whole numbers. BIC, AIC, ICL and standard errors take that sum "
            "as the sample size, so they mean nothing here. Give sampling weights to jm.Survey "
            "instead."
        )
    elif np.median(sample.weights) >= LARGE_WEIGHT:
        yield (
            f"{sums}. They were taken as counts of rows, and that sum as the sample size. If they "
            "are sampling weights, the criteria and errors are wrong: give them to jm.Survey."
        )


def _about_empty_rows(training: Training) -> Iterator[str]:
    sample = training.problem.sample
    blank = sample.missing_by_row == sample.layout.p
    if sample.layout.panel:  # a missed wave is nothing odd, unless its subject has no other
        blank = sample.grouping.by_row(sample.grouping.totals(1.0 - blank)) == 0
    empty = np.flatnonzero(blank)
    if len(empty):
        yield AboutRows.of(
            "",
            sample.shard.places(empty) if sample.shard else empty,
            f" {'have' if len(empty) > 1 else 'has'} nothing observed: every cell is missing. Such "
            "a row has no part in the fit, and unless it is classified, its posterior is the "
            "proportions.",
        )


def _about_left_out_rows(training: Training) -> Iterator[str]:
    if training.layout.regressors and len(rows := training.problem.sample.left_out):
        lacking = " or ".join(what[:-1] for what in SIDES if getattr(training.layout, what))
        yield AboutRows.of(
            "",
            rows,
            f" {'lack' if len(rows) > 1 else 'lacks'} a {lacking}: {len(rows):,} left out of the "
            "fit. Such a row keeps its place, with a posterior from whatever else it has.",
        )


def _about_levels(training: Training) -> Iterator[str]:
    layout, marks, twins, lone = training.layout, list[str](), list[str](), list[str]()
    columns = [(layout.titles[j], levels) for j, levels in layout.categorical.items()]
    for title, levels in columns + [(repr(each.name), each.levels) for each in layout.regressors]:
        spellings = defaultdict(list)
        for level in (level for level in levels if isinstance(level, str)):
            letters = "".join(unicodedata.normalize("NFKC", level).casefold().split())
            spellings[letters.removesuffix(".")].append(repr(level))
            if is_mark(level):
                marks.append(f"{level!r} in column {title}")
        twins += [f"{' and '.join(own)} in column {title}" for own in spellings.values() if own[1:]]
        if len(levels) == 1:
            lone.append(title)
    if marks:
        yield (
            f"Some levels look like marks for a missing cell: {briefly(marks, separator='; ')}. "
            "They were fitted as answers. If they are not, replace them with None or NaN."
        )
    if twins:
        yield (
            f"Some levels differ only in case or spacing: {briefly(twins, separator='; ')}. They "
            "were fitted as different answers. If they are one, spell them alike."
        )
    if lone:
        yield (
            f"A column with one level says nothing about the components: {briefly(lone)}. If it is "
            "a tick box, fill its gaps with another level, such as 'no'."
        )


def _about_waves(training: Training) -> Iterator[str]:
    panel = training.layout.panel
    if panel and panel.transitions and panel.time is not None and not panel.clock.times:
        yield (
            "The times are at no common waves, so each of a subject's rows is one step after the "
            "last, however long the interval. To allow for missed waves, give as time the number "
            "of each row's wave."
        )


def _about_the_model(training: Training) -> Iterator[str]:
    yield from training.family.support.cautions(training.problem.measures)
    yield from training.bounds.notes if training.bounds else ()
    if has_singular_information(training):
        yield (
            "The information matrix is singular, so the model is not identified here: other "
            "parameters fit exactly as well, and there are no standard errors. Use fewer "
            "components, or more columns."
        )


def cautions(training: Training) -> tuple[str, ...]:
    rows = [
        *_about_empty_rows(training),
        *_about_left_out_rows(training),
        *_about_outliers(training),
    ]
    rows += about_codes(training.problem.sample)
    if training.problem.sample.shard:
        rows = [caution for each in from_everyone(rows.copy) for caution in each]
    found = [*_about_the_search(training), *_about_rivals(training), *rows]
    return (
        *found,
        *_about_levels(training),
        *_about_waves(training),
        *_about_the_model(training),
        *_about_tails(training),
        *_about_ratings(training),
        *_about_weights(training),
    )
