"""Whether one fit's model lies within another's, on the same rows, and whether at its edge."""

from collections.abc import Iterator
from typing import cast

import jax
import numpy as np

from ..._core.matching import best_matching
from ..._errors import InputError
from ..._fitting.fitted import Fit
from ..._records.layout import terms_of
from ..._records.sample import Sample
from ..._result.estimate import training_of
from ..._result.model import Training
from ..._validation import first_failed

# Families that are special cases of others, and whether that is on the edge of the other.
WITHIN = {("ordinal", "categorical"): False, ("exponential", "gamma"): False, ("normal", "t"): True}
WITHIN |= {("poisson", "negative_binomial"): True, ("poisson", "zero_inflated_poisson"): True}


def _columns(sample: Sample) -> dict[object, np.ndarray]:
    """Everything about the rows that both fits must have, by name."""
    layout, found = sample.layout, dict[object, np.ndarray]()
    for j, (name, cells) in enumerate(
        zip(layout.cell_names, layout.cells(sample.values).T, strict=True)
    ):
        if levels := layout.categorical.get(j):  # whose order may differ
            ranks = np.r_[np.argsort(np.argsort([repr(level) for level in levels])), np.nan]
            cells = ranks[np.nan_to_num(cells, nan=-1).astype(int)]
        found[name] = cells
    return found


def require_same_rows(first: Sample, second: Sample) -> None:
    def same(one: object, other: object) -> bool:
        one, other = (np.array(np.nan if x is None else x, float) for x in (one, other))
        return np.array_equal(one, other, equal_nan=True)

    ours, theirs = _columns(first), _columns(second)
    designs = [np.concatenate(each.survey) if each.survey else None for each in (first, second)]
    checks = {
        "columns": ours.keys() == theirs.keys(),
        "rows": all(same(cells, theirs.get(name)) for name, cells in ours.items()),
        "weights, or rows that were left out": same(first.row_weights, second.row_weights),
        "subjects": same(*(x.grouping.number if x.layout.panel else None for x in (first, second))),
        "known labels": same(first.labels, second.labels),
        "survey designs": same(*designs),
    }
    if what := first_failed(checks):
        raise InputError(
            f"The two fits have different {what}, so their likelihoods cannot be compared. "
            "Fit both to the same table."
        )


def _terms(training: Training, what: str) -> set[bytes]:
    """A model's predictors or covariates, or its exposures and trials, by their values."""
    layout, values = training.layout, training.problem.sample.counted.values
    places = (
        layout.term_places(what)
        if what != "sizes"
        else range(layout.n_cells, layout.panel_places.start)
    )
    return {values[:, j].tobytes() for j in places}


def _random(training: Training) -> set[str]:
    panel, terms = training.layout.panel, terms_of(training.layout.predictors)
    return {terms[k] for k in panel.random} if panel else set()


def _freedom_to_move(training: Training) -> int:
    panel = training.layout.panel
    return ("", "constant", "varying").index(panel.transitions) if panel else 0


def _pairs(training: Training) -> set[frozenset[str]]:
    return {
        frozenset(training.layout.columns[j] for j in pair) for pair in training.layout.associations
    }


def _families(restricted: Training, full: Training) -> Iterator[tuple[str, str]]:
    """The families of each column, where those differ and neither is a caller's own."""
    theirs = dict(zip(full.layout.columns, full.layout.kinds, strict=True))
    for column, kind in zip(restricted.layout.columns, restricted.layout.kinds, strict=True):
        if kind != theirs[column] and not (kind.density or theirs[column].density):
            yield kind.name, theirs[column].name


def _obeys(restricted: Fit, full: Training) -> bool:
    """Whether the restricted estimates, in some order, obey the full model's constraints."""
    g, table = restricted.n_components, full.family.table
    entries = training_of(restricted).family.table.entries(
        training_of(restricted).options.n_origins
    )
    known = {(own.kind, own.label, own.component): own.of(restricted.params) for own in entries}
    (fixed, shared), agrees = table.held(full.options.n_origins), np.ones((g, g), bool)
    for own in table.entries(full.options.n_origins):
        # A slope that the restricted model lacks is zero. Nothing is known of anything else it
        # lacks.
        absent = 0.0 if own.field == "slopes" and not own.label.endswith("intercept") else np.nan
        values = np.array([known.get((own.kind, own.label, i), absent) for i in range(g)], float)
        if own.of(fixed):
            wanted = cast(float, own.of(full.findings.chosen.params))
            agrees[own.component] &= np.isclose(values, wanted, 1e-9, 0) | np.isnan(values)
        elif own.of(shared):
            agrees &= np.allclose(values, values[0], 1e-9, 0, equal_nan=True)
    return bool(agrees[np.arange(g), best_matching(1.0 * agrees)].all())


def require_nested(fit: Fit, other: Fit) -> None:
    """Refuse models that are plainly not nested. A caller's own densities are taken on trust."""
    restricted, full = training_of(fit), training_of(other)
    ours, theirs = restricted.options, full.options
    codes = [[*map("IEV".find, each.covariance)] for each in (ours, theirs)]
    if len(restricted.layout.correlated) == 1:  # where only the volume means anything
        codes = [each[:1] for each in codes]
    freedom = [
        0 if isinstance(each.df, float) else 1 if each.df is None else 2 for each in (ours, theirs)
    ]
    checks = {
        "has fewer parameters": fit.n_parameters < other.n_parameters,
        "has its families, or special cases of them": all(
            map(WITHIN.__contains__, _families(restricted, full))
        ),
        "has a covariance model within its own": not (
            restricted.layout.correlated and full.layout.correlated
        )
        or np.less_equal(codes[0], codes[1]).all(),
        "has no freer degrees of freedom": "t" not in restricted.layout.families
        or ours.df == theirs.df
        or freedom[0] < freedom[1],
        "has no freer proportions": (theirs.proportions == "free" or ours.proportions == "equal")
        and ours.noise in (False, theirs.noise),
        "has none but its random effects": _random(restricted) <= _random(full),
        "has no freer transitions": _freedom_to_move(restricted) <= _freedom_to_move(full),
        "has none but its associations": _pairs(restricted) <= _pairs(full),
        "has its exposures and trials": _terms(restricted, "sizes") == _terms(full, "sizes"),
        **{
            f"has none but its {what}": _terms(restricted, what) <= _terms(full, what)
            for what in ("predictors", "covariates")
        },
        "obeys its fixed and shared parameters": _obeys(fit, full),
    }
    if what := first_failed(checks):
        raise InputError(
            f"The first fit is not nested in the second, which needs a model that {what}. Give "
            "the restricted fit first, or compare the two by BIC."
        )


def edges(fit: Fit, other: Fit) -> Iterator[str]:
    """The ways in which the restricted model lies on the boundary of the full one."""
    restricted, full = training_of(fit), training_of(other)
    for pair in sorted(set(_families(restricted, full))):
        if WITHIN[pair]:
            yield "{} components are a limit of {} ones".format(*pair)
    if full.options.noise and not restricted.options.noise:
        yield "the proportion of noise is zero"

    if _random(restricted) != _random(full):
        yield "the variance of a random effect is zero"
    if full.layout.is_chain and not restricted.layout.is_chain:
        yield "the chances of moving are zero"

    def zeros(training: Training) -> int:
        blocks = (own for own in training.family.table.constrained if any(own.domain.closed))
        ends = (
            (own.constraint.targets(fit.n_components), own.domain)
            for own in blocks
            if own.constraint
        )
        return sum(np.isin(values, domain[:2]).sum() for values, domain in ends)

    if zeros(restricted) > zeros(full):
        yield "a probability or a rate is fixed at the end of its range"
    marks = [each.bounds.marks(each.mixture) for each in (restricted, full) if each.bounds]
    if any(map(np.any, jax.tree.leaves(marks))):
        yield "an estimate is on its boundary"
