"""Whether a fit has a singular information matrix, mostly without compiling for it.

It has if the scores are linearly dependent as functions of the row. Those of a component are its
posterior times the scores of its own density, so the question is whether the components' spans
overlap. That needs discrete rows: mixtures of the usual continuous densities are identified, unless
two components coincide. A caller's density may also have a parameter too many of its own.
"""

from collections.abc import Callable, Iterator
from typing import Annotated, cast
from weakref import WeakKeyDictionary

import numpy as np

from .._core.matrices import diagonal_of, relative_to
from .._core.model.domain import REAL
from .._core.posteriors import log_joints, posteriors
from .._core.sampling import draw_sample
from .._families import density_of
from .._families.density.density import Density, cellwise
from .._families.smooth.newtonian import Newtonian
from .._records.layout import by_coordinate, terms_of
from .._records.mixture import Moments
from .._records.panel import Panel
from .imputation import marginal_moments, owned_by_columns
from .model import Training

MOST_SCORES, ROWS_A_SCORE, LEAST_ROWS = 400, 5, 600
# Rounding leaves the first of a redundant level's score, and convergence the second of an overlap.
REDUNDANT, OVERLAPPING = 1e-10, 1e-8
# The score of a log or a logit vanishes as its parameter nears a boundary.
ON_BOUNDARY = 1e-4
# Components are twins if their means and their variances differ by less than this share.
SAME = 0.005
_verdicts: WeakKeyDictionary[Training, bool] = WeakKeyDictionary()


def _densities(training: Training) -> Iterator[tuple[int, Density]]:
    """Each column that has a family made from a density, with that."""
    kinds = enumerate(training.layout.kinds)
    return ((j, density_of(kind)) for j, kind in kinds if kind.parameters and not kind.row)


def _test_rows(training: Training, count: int) -> np.ndarray:
    """Rows on which to test the scores: draws from the fit, and from all over any finite table."""
    family, sample = training.family, training.problem.measures.sample
    generator = np.random.default_rng(0)
    design = sample.values[generator.integers(len(sample), size=count)]
    if training.layout.parameters:  # which may have no way to draw, so the cells are shuffled
        for j, density in _densities(training):
            column = generator.permutation(design[:, j])
            moved = column + generator.poisson(0.5, count) * density.domain.discrete
            design[:, j] = np.where(density.domain.holds(moved), moved, column)
        return design
    mixtures = [training.mixture]
    if not training.layout.regressors and np.isfinite(
        family.support.n_outcomes(training.problem.measures)
    ):
        even = np.full((1, family.width), 0.5)
        mixtures.append(family.from_moments(Moments(np.ones(1), even, even[..., None])))
    return np.concatenate(
        [draw_sample(family, each, count, generator, design=design)[0] for each in mixtures]
    )


def has_singular_information(training: Training) -> bool:
    if training not in _verdicts:
        smooth = any(isinstance(own, Newtonian) for own in training.family.groups)
        by_spans: tuple[Callable[[Training], bool], ...] = _has_idle_parameter, _spans_overlap
        by_spans = (_waves_are_too_few,) if training.layout.panel else by_spans
        smooth = (smooth or training.options.constrained) and not training.layout.panel
        checks = (_has_dependent_scores,) if smooth else by_spans
        _verdicts[training] = any(check(training) for check in (_has_twins, *checks))
    return _verdicts[training]


def _has_dependent_scores(training: Training) -> bool:
    """The test itself, for models that tie the components' spans together. It needs a program."""
    layout, sample, q = training.layout, training.problem.counted, training.problem.chart.size
    doubtful = layout.discrete or any(kind.density for kind in layout.kinds)
    # The scores of parameters on a boundary vanish, and those are left to the Hessian.
    if not doubtful or training.bounds or sample.labels is not None or sample.shard:
        return False
    if q > MOST_SCORES or training.options.method == "cem":
        return False
    rows = _test_rows(training, max(LEAST_ROWS, ROWS_A_SCORE * q))
    if layout.kinds[0].row and len(np.unique(rows, axis=0)) < 2 * q:
        return False  # since its rows are the sample's own, and too few
    scores = training.scores(rows)
    scores /= np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300  # lest a few rows outweigh all
    return len(_basis(scores.T)) < q


def _waves_are_too_few(training: Training) -> bool:
    """The test itself for a discrete panel, at a point that is near the fit and on no boundary.

    It is not needed if there are three waves, and each can tell the components apart (Allman,
    Matias and Rhodes 2009).
    """
    family, problem, q = training.family, training.problem, training.problem.chart.size
    sample, g = problem.counted, training.options.n_components
    if not training.layout.discrete or sample.labels is not None or g == 1 or q > MOST_SCORES:
        return False
    cells = family.support.n_outcomes(problem.measures.part(range(family.p)))
    if cells >= g and cast(Panel, training.layout.panel).most_rows >= 3:
        return False
    generator, moments = np.random.default_rng(0), family.moments(training.centre)
    means = 0.6 * moments.means + 0.4 * generator.dirichlet(np.ones(g), g) @ moments.means
    near = family.from_moments(Moments(generator.dirichlet(np.full(g, 20)), means, moments.spreads))
    design, scores = sample.drawn(sample.grouping.first), list[np.ndarray]()
    for _ in range(-(-max(LEAST_ROWS, ROWS_A_SCORE * q) // len(design.subjects))):
        rows = draw_sample(
            family, problem.to_user(near), len(design), generator, design=design.values
        )[0]
        scores.append(training.scores(rows, near)[design.grouping.first])
    return len(_basis(np.vstack(scores).T)) < q


def _has_twins(training: Training) -> bool:
    """Whether two components are all but the same, so that only their total proportion counts."""
    if training.layout.discrete or training.problem.sample.labels is not None:
        return False
    if training.layout.panel and (training.layout.is_chain or training.layout.panel.random):
        return False  # since components may then differ in more than their moments
    _, means, spreads = training.moments
    means, variances = means.reshape(len(means), -1), diagonal_of(spreads)
    sds = by_coordinate(np.sqrt(variances), means.shape[1])
    near = np.triu(abs(means[:, None, 0] - means[:, 0]) <= SAME * sds[:, 0], 1)
    return any(
        (abs(means[i] - means[j]) <= SAME * sds[i]).all()
        and (abs(relative_to(spreads[i] - spreads[j], variances[i] + 1e-100)) <= SAME).all()
        for i, j in np.argwhere(near)
    )


def _basis(functions: Annotated[np.ndarray, "k n"]) -> np.ndarray:
    functions = functions / (np.linalg.norm(functions, axis=1, keepdims=True) + 1e-300)
    values, vectors = np.linalg.eigh(functions @ functions.T)
    kept = values > REDUNDANT
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ functions


def _density_scores(
    training: Training, j: int, density: Density, rows: np.ndarray
) -> Annotated[np.ndarray, "g k n"]:
    """The scores of column j. A parameter on its boundary in every component is fixed, and has
    none.
    """
    layout, fitted = training.layout, training.findings.chosen.params._asdict()["parameters"]
    names = layout.kinds[j].parameters
    values = [fitted[name][:, layout.parameters[name].index(j), None] for name in names]
    found = cellwise(density, "curvatures", rows[:, j], *values)[: len(names)]
    scores = np.nan_to_num(np.stack(found, 1), posinf=0, neginf=0)
    limited = np.array([own != REAL for own in density.constraints])
    return scores[:, ~limited | (np.median(abs(scores), 2).max(0) > ON_BOUNDARY)]


def _has_idle_parameter(training: Training) -> bool:
    """Whether some parameter of a caller's density does nothing that the others could not."""
    if not any(kind.density for kind in training.layout.kinds):
        return False
    rows = _test_rows(training, LEAST_ROWS)
    return any(
        all(len(_basis(own)) < len(own) for own in _density_scores(training, j, density, rows))
        for j, density in _densities(training)
        if training.layout.kinds[j].density
    )


def _spans_overlap(training: Training) -> bool:
    family, sample, layout = training.family, training.problem.counted, training.layout
    shares, components, *_ = training.mixture
    g, k = len(shares), len(terms_of(layout.predictors))
    scores = g * (k * family.width + len(terms_of(layout.covariates)))
    if g == 1 or not layout.discrete or sample.labels is not None or scores > MOST_SCORES:
        return False
    if training.options.method == "cem":
        return False
    rows = _test_rows(training, max(LEAST_ROWS, ROWS_A_SCORE * scores))
    posterior = posteriors(log_joints(family, training.mixture, rows), len(rows), g).T
    terms = np.split(rows.T[rows.shape[1] - layout.n_terms :], [k - 1])
    predictors, covariates = (
        np.vstack([np.ones(len(rows)), each - each.mean(1)[:, None]]) for each in terms
    )
    means, variances = marginal_moments(family, components, rows.T)
    width = owned_by_columns(family).any(1).sum()
    residuals = np.nan_to_num(family.points(rows.T)[:width] - means[:, :width])
    held = np.zeros((g, width), bool)
    # A mean on the boundary is fixed, and has no score.
    if training.bounds and not layout.predictors:
        held |= training.bounds.marks(training.mixture).means
    held |= variances[:, :width].max(2) < 1e-6 * np.isclose(training.mixture.means, 1, 0, 1e-6)
    held |= owned_by_columns(family)[:width] @ [bool(kind.parameters) for kind in layout.kinds]
    others = [_density_scores(training, *own, rows) for own in _densities(training)]
    spans = []
    for i in range(g):
        own = (residuals[i, ~held[i], None] * predictors).reshape(-1, len(rows))
        spans.append(_basis(np.vstack([own, *(each[i] for each in others)]) * posterior[i]))
    if training.options.proportions == "free":
        surprises = (posterior - family.membership.proportions(training.mixture, rows.T))[1:]
        spans.append(_basis((surprises[:, None] * covariates).reshape(-1, len(rows))))
    together = np.vstack(spans)
    return bool(np.linalg.eigvalsh(together @ together.T)[0] < OVERLAPPING)
