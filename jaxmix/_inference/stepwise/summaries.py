"""From a last step's solution and its covariance to each variable's estimates and test."""

from collections.abc import Iterator

import numpy as np

from ..._core.numerics import softmax_over_components
from ..._records.sample import Sample
from .class_means import rough_means
from .evidence import FirstStep, joint_for
from .related import Variable
from .significance import Test, ratio_test, wald_test
from .solving import Solved
from .variables import points_of, standardised, terms_in

# Beyond this, a chance is no rounding error.
NEGLIGIBLE = 1e-12
# A level that none of a cluster's n rows has gets an error of at least this over n. The interval
# then ends near 3 / n, as the exact one does.
UNSEEN_ROWS = 1.5
# A likelihood's means are in doubt if any is this many of BCH's errors from BCH's.
MOVED = 2.0


def _wald_if_sound(
    estimates: np.ndarray, root: np.ndarray, df: int, design_df: int | None
) -> Test | None:
    """A survey must have degrees of freedom to spare, or the covariance has no usable inverse."""
    values, root = (each[1:] - each[:1] for each in (estimates, root))
    test = wald_test(values.ravel(), root.reshape(values.size, -1), design_df)
    return test if test.df == df and 2 * df <= (design_df or np.inf) else None


def _covariates(solved: Solved, root: np.ndarray, first: FirstStep) -> Iterator[Variable]:
    sample, estimates = solved.step.sample, solved.estimates
    size, terms, end = (sample.total, sample.design_df), terms_in(sample, len(sample)), 1
    yield Variable("intercept", ["intercept"], estimates[:, :1], root[:, :1], *size)
    for each in sample.layout.covariates:
        places, end = np.arange(end, end + len(each.terms)), end + len(each.terms)
        own, df = (estimates[:, places], root[:, places]), (len(root) - 1) * len(places)
        test = None if solved.separated else _wald_if_sound(*own, df, sample.design_df)
        others = np.delete(terms, places - 1, 0)
        test = test or ratio_test(first.densities, terms[places - 1], others, sample)
        yield Variable(each.name, each.terms, *own, *size, test)


def _outcome(
    solved: Solved, root: np.ndarray, adjusters: Sample | None, first: FirstStep
) -> Variable:
    sample, estimates, points = solved.step.sample, solved.estimates, points_of(solved.step.sample)
    name, levels, n = sample.layout.columns[0], sample.layout.categorical.get(0, ()), len(sample)
    posterior = softmax_over_components(joint_for(solved.step.method, *first))[0]
    sizes = np.maximum(posterior[:, :n] @ sample.row_weights, 1)[:, None]
    unit = 1 if levels else standardised(points, sample.row_weights)[2]
    present = np.nan_to_num(points) @ sample.row_weights != 0 if levels else np.array([True])
    if levels:
        estimates = np.where(abs(estimates) < NEGLIGIBLE, 0, estimates)
    # An estimate on a boundary has no error of its own. BCH's has no boundary.
    least = (0.5 if levels else 1e-6) * unit / sizes
    if (unseen := np.linalg.norm(root, axis=2) < least).any():
        errors = np.hypot(np.nan_to_num(rough_means(sample, first)[1]), UNSEEN_ROWS * unit / sizes)
        more = np.diag(errors.ravel())[:, unseen.ravel()]
        root = np.dstack([root, more.reshape(*estimates.shape, -1)])
    df = (len(root) - 1) * (present.sum() - bool(levels))
    test = None if unseen.any() else _wald_if_sound(estimates, root, df, sample.design_df)
    test = test or ratio_test(first.densities, points, terms_in(adjusters, n), sample)
    terms = [f"{name} = {level}" for level in levels] or [name]
    size = sample.total, sample.design_df
    return Variable(name, terms, estimates, root, *size, test, bool(levels))


def summarised(
    solved: Solved, root: np.ndarray, adjusters: Sample | None, first: FirstStep
) -> list[Variable]:
    """`root` is that of the covariance of the step's estimates."""
    if solved.step.method.outcome:
        return [_outcome(solved, root, adjusters, first)]
    return list(_covariates(solved, root, first))


def has_moved_clusters(solved: Solved, first: FirstStep) -> bool:
    """Whether a distribution that was assumed for an outcome has pulled rows between clusters."""
    method, sample = solved.step.method, solved.step.sample
    if not method.by_likelihood or sample.layout.levels:
        return False
    means, errors = rough_means(sample, first)
    return bool((abs(solved.estimates - means) > MOVED * errors).any())
