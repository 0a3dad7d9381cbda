"""What deserves a second look in a fit, in plain words."""

from collections.abc import Iterator

import numpy as np

from .._display import listed
from .bounds import held_columns
from .density import likeliest, log_joints
from .grain import are_whole
from .labels import best_matching, cross_table
from .maxima import Maximum
from .options import ADAPTIVE
from .strays import find_strays
from .training import Training

# A rival is nearly as good if its evidence is within this.
CLOSE_EVIDENCE, MOST_RIVALS, MOST_ROWS = 1.0, 3, 10_000
MOST_NAMED = 12
NOT_CONVERGED = "The fit did not converge"


def _about_the_search(training: Training, maximum: Maximum) -> Iterator[str]:
    options = training.options
    if not maximum.converged:
        yield (
            f"{NOT_CONVERGED} within {options.max_iter:,} iterations, so it may be short "
            "of its maximum. Raise max_iter."
        )
    if not training.settled:
        yield (
            "The search was still finding better maxima when it stopped, so a better one may have "
            "been missed. Try other seeds, and compare their evidence."
        )
    if options.init != ADAPTIVE and maximum.hits == 1 and len(training.found.spurious) > 1:
        yield (
            "This maximum was reached by only one start, so a higher one may have been missed. "
            "Raise starts."
        )
    if training.is_doubtful(maximum):
        yield (
            "This maximum may be spurious: it rests on a component that the rows do not pin down. "
            "Try other starts, fewer components, a simpler covariance model, or a prior."
        )


def _about_rivals(training: Training, maximum: Maximum) -> Iterator[str]:
    if not training.options.ranked or maximum.spurious or len(training.found.spurious) == 1:
        return
    sample, g = training.counted, training.options.n_components
    some = np.s_[:: -(-len(sample) // MOST_ROWS)]
    values, weights = sample.values[some], sample.row_weights[some]
    known = None if sample.labels is None else sample.labels[some]

    def labels_at(other: Maximum) -> np.ndarray:
        return likeliest(log_joints(other.params, values, labels=known), len(values))

    gaps = [((maximum.evidence or 0) - (m.evidence or 0), i) for i, m in enumerate(training.maxima)]
    rivals = [(gap, i) for gap, i in sorted(gaps) if gap < CLOSE_EVIDENCE]
    for gap, i in rivals[: MOST_RIVALS + 1] if len(rivals) > 1 else ():
        table = cross_table(labels_at(maximum), labels_at(training.maxima[i]), (g, g), weights)
        moved = 1 - table[np.arange(g), best_matching(table)].sum() / table.sum()
        if moved > min(0.1, 0.25 / g):
            yield (
                f"Maximum {i} is a rival that is nearly as good (its evidence is {-gap:+.2f}), yet "
                f"it allocates {moved:.{0 if moved > 0.01 else 1}%} of the rows differently. The "
                f"data do not settle the partition: compare it, with fit.at_maximum({i})."
            )
            return


def _about_strays(training: Training, maximum: Maximum) -> Iterator[str]:
    sample, layout = training.sample, training.sample.layout
    floor = training.grain.floor * training.scaling.scale**2
    for row, cell, component, alone in find_strays(sample, maximum.params, floor):
        name = (
            f"Element {sample.elements[row]!r}"
            if sample.elements
            else f"Row {row} (counting from 0)"
        )
        effect = (
            f"has component {component} to itself. Check it, and leave it out if it is a mistake"
            if alone
            else f"may distort component {component}. Check it, and leave it out or add a component"
        )
        yield (
            f"{name} is an outlier, far from all the others: column "
            f"{layout.titles[cell % layout.p]} is {sample.values[row, cell]:.10g}. It {effect}."
        )


def _about_the_floor(training: Training, maximum: Maximum) -> Iterator[str]:
    titles, covariances = (
        training.sample.layout.titles,
        training.working(maximum.params).covariances,
    )
    places = []
    for i, directions in training.held(maximum.params).items():
        own, mixed = held_columns(directions, covariances[i])
        where = [f"column{'s' * (len(own) > 1)} {listed([titles[j] for j in own])}"] * bool(own)
        where += [f"a combination of columns {listed([titles[j] for j in mixed])}"] * bool(mixed)
        places.append(f"component {i} in {' and '.join(where)}")
    if places:
        yield (
            f"The variance is at its lower bound for {listed(places, MOST_NAMED, '; ')}. "
            "The rows there are tied, or too few, to show any spread. Standard errors treat that "
            "variance as fixed, and the log-likelihood and BIC depend on the bound."
        )


def _about_weights(training: Training) -> Iterator[str]:
    sample = training.counted
    if sample.weights is None or are_whole(sample.weights):
        return
    if not 0.5 <= sample.total / len(sample) <= 2:
        yield (
            f"The weights sum to {sample.total:.6g} over {len(sample):,} rows, and are not whole "
            "numbers. BIC, AIC, ICL and standard errors take that sum as the sample size, so they "
            "mean nothing here. Scale the weights to sum to the number of observations."
        )


def cautions(training: Training, maximum: Maximum) -> tuple[str, ...]:
    checks = _about_the_search, _about_rivals, _about_strays, _about_the_floor
    found = [caution for check in checks for caution in check(training, maximum)]
    return (*found, *_about_weights(training))
