"""Correct allocation rates, estimated and true: Basford and McLachlan (1985)."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.matching import best_matching, cross_table
from ..._core.numerics import softmax_over_components
from ..._display import data_frame
from ..._errors import InputError
from ..._fitting.fitted import Fit
from ..._input.arrays import row_names_of
from ..._input.per_row.labels import Labels, encode_labels
from ..._input.per_row.matching import matched
from ..._result.estimate import model_of, training_of

if TYPE_CHECKING:
    from pandas import DataFrame


class _Figures(NamedTuple):
    per_component: np.ndarray
    overall: float


class Rates(_Figures):
    """A figure for each component, and for the whole sample."""

    _names: Sequence[int | str] = ()

    @classmethod
    def of(cls, figures: np.ndarray, fit: Fit | None = None) -> "Rates":
        rates = cls(figures[:-1], figures[-1].item())
        rates._names = model_of(fit).origins if fit and fit.names else ()
        return rates

    def to_frame(self) -> "DataFrame":
        names = [*(self._names or range(len(self.per_component))), "all"]
        rows = zip(names, figures_of(self), strict=True)
        return data_frame(rows, ["component", "rate"])


def figures_of(rates: Rates) -> np.ndarray:
    return np.append(rates.per_component, rates.overall)


def ratios(parts: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    """Each part over its whole, then the totals', along the last axis. 0/0 gives 0."""
    parts, wholes = (np.concatenate([a, a.sum(-1, keepdims=True)], -1) for a in (parts, wholes))
    return parts / np.where(wholes > 0, wholes, 1)


def allocated_weights(fit: Fit) -> np.ndarray:
    """The weights of the rows that the fit has to allocate: the unclassified, if there are any."""
    sample = training_of(fit).problem.sample
    if sample.labels is None or sample.all_classified:
        return sample.member_weights
    return sample.member_weights * (sample.labels < 0)


def estimated_rates(fit: Fit, values: np.ndarray, weights: np.ndarray) -> Rates:
    g = model_of(fit).options.n_origins
    certainty, mass = np.zeros(g), np.zeros(g)
    for rows, joint in model_of(fit).joints(values):
        posterior = softmax_over_components(joint)[0] * weights[rows]
        certainty += np.bincount(joint.argmax(0), posterior.max(0), g)
        mass += posterior.sum(1)
    return Rates.of(ratios(certainty, mass), fit)


def allocation_rates(fit: Fit) -> Rates:
    """The estimated rates of correct allocation, T_i and T: equations 8 and 7.

    T is the mean of the rows' largest posteriors. T_i adds those of the rows allocated to
    component i, and divides by the sum of all rows' posteriors for i. They are optimistic, and
    `bootstrap` corrects them.
    """
    return estimated_rates(fit, training_of(fit).problem.sample.values, allocated_weights(fit))


def mean_posteriors(fit: Fit) -> np.ndarray:
    """The mean posteriors, by allocated component and then by component. An empty one has zeros."""
    g, weights = model_of(fit).options.n_origins, training_of(fit).problem.sample.member_weights
    sums = np.stack([np.bincount(fit.labels % g, own * weights, g) for own in fit.posterior.T], 1)
    return sums / np.maximum(sums.sum(1, keepdims=True), 1e-300)


def classification_table(fit: Fit) -> "DataFrame":
    """The mean posteriors of the rows allocated to each cluster, as a square pandas frame.

    A row of it is a cluster, and sums to 1 unless no row is allocated there. Clear clusters have
    a diagonal near 1.
    """
    names = model_of(fit).origins
    table = data_frame(mean_posteriors(fit).tolist())
    return (
        table.set_axis(names)
        .set_axis(names, axis=1)
        .rename_axis(index="allocated", columns="posterior")
    )


class Agreement(NamedTuple):
    rates: Rates
    classes: tuple[Hashable, ...]  # the class matched to each component, or None


def agreement(
    labels: np.ndarray, truth: Labels, g: int, weights: np.ndarray | None = None
) -> Agreement:
    """Rates against the true classes, after the matching that agrees on the most rows."""
    codes, classes = encode_labels(truth, len(labels), "truth")
    known = codes >= 0
    if not known.any():
        raise InputError("truth has no labels. Give the true class of at least one row.")
    if len(classes) > 1000:
        raise InputError(f"truth has {len(classes):,} different values. It should name classes.")
    size = max(g, len(classes))
    weights = None if weights is None else np.ascontiguousarray(weights[known])
    table = cross_table(labels[known], codes[known], (size, size), weights)
    partners = best_matching(table)
    figures = ratios(table[np.arange(size), partners], table.sum(0)[partners])
    names = tuple(classes[k] if k < len(classes) else None for k in partners[:g])
    return Agreement(Rates(figures[:g], float(figures[-1])), names)


def fit_agreement(fit: Fit, truth: Labels) -> Agreement:
    sample = training_of(fit).problem.sample
    labels = fit.labels
    if sample.all_classified:
        labels = np.concatenate([j.argmax(0) for _, j in model_of(fit).joints(sample.values)])
    g = model_of(fit).options.n_origins  # noise is matched to a class like any other component
    truth = matched(truth, sample.row_names, "truth")
    return agreement(labels % g, truth, g, allocated_weights(fit))


def true_allocation_rates(fit: Fit, truth: Labels) -> Rates:
    """The true rates P_i and P, by component, after the best matching of classes to components.

    A component left without a class has rate 0. Rows whose truth is missing are not counted.
    """
    return fit_agreement(fit, truth).rates


def apparent_error(labels: Fit | Labels, truth: Labels) -> float:
    """The fraction of rows misallocated by a fit or a labelling, after the best matching."""
    if isinstance(labels, Fit):
        return 1 - true_allocation_rates(labels, truth).overall
    truth = matched(truth, row_names_of(labels), "truth")
    codes, classes = encode_labels(labels, np.asarray(labels, object).size, "labels")
    if (codes < 0).any() or not codes.size:
        raise InputError("labels must allocate every row. Leave out the rows that it does not.")
    return 1 - agreement(codes, truth, len(classes)).rates.overall
