"""A stand-in for scikit-learn's GaussianMixture: change the import, and nothing else."""

from copy import copy
from dataclasses import replace
from numbers import Integral
from typing import ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn import mixture as _mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ._core.linalg import whitener_and_log_det
from ._core.matrices import in_form, is_diagonal
from ._core.posteriors import Joints, likeliest, log_joints, log_totals, posteriors
from ._errors import FitError, InputError, warn
from ._families import normal_family
from ._fitting.fitted import Fit
from ._fitting.pipeline import concluded, fit_problem, posed
from ._fitting.storage import from_record
from ._input.arrays import TableLike, row_names_of
from ._input.options import checked_options
from ._input.per_row.matching import matched
from ._input.problem import Problem
from ._input.samples import annotated, read_sample
from ._records.mixture import Moments, Params
from ._records.options import DEFAULT_MAX_ITER, DEFAULT_TOL, STRATEGIES
from ._records.sample import Container, Sample
from ._result.cautions import not_converged
from ._result.estimate import model_of
from ._result.record import to_record
from ._search.run import unmoved
from ._validation import non_negative, one_of, whole

__all__ = ["GaussianMixture"]

_STARTS = {"kmeans": "kmeans++", "k-means++": "kmeans++", "random": "partition"}
_STARTS |= {"random_from_data": "random"} | {name: name for name in STRATEGIES if name != "random"}
_RELATIVE_RIDGE, _LEAST_WEIGHT = 1e-6, 1e-9
Ridge = float | np.ndarray | None


def _stacked(compact: ArrayLike, kind: str, g: int, p: int) -> np.ndarray:
    """scikit-learn's shape for a covariance type, as (g, p, p), or if diagonal (g, p, 1)."""
    compact = np.asarray(compact, float)
    shape = {"full": (g, p, p), "tied": (p, p), "diag": (g, p), "spherical": (g,)}[kind]
    if compact.shape != shape:
        raise InputError(
            f"With {kind} covariances, precisions must have shape {shape}, not {compact.shape}."
        )
    if kind in ("full", "tied"):
        return np.broadcast_to(compact, (g, p, p))
    return np.broadcast_to(compact.reshape(g, -1, 1), (g, p, 1))


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if is_diagonal(matrices) else np.linalg.inv(matrices)


def _squared(roots: np.ndarray) -> np.ndarray:
    return roots**2 if is_diagonal(roots) else roots @ roots.mT


def _compact(matrices: np.ndarray, kind: str) -> np.ndarray:
    forms = {"full": matrices, "tied": matrices[0], "diag": matrices[..., 0]}
    return forms.get(kind, matrices[:, 0, 0]).copy()


class GaussianMixture(_mixture.GaussianMixture):
    """scikit-learn's estimator, fitted by jaxmix. `fit_` holds the `jaxmix.Fit`.

    The arguments are scikit-learn's. These defaults differ: `tol` (1e-10), `max_iter` (5000),
    `n_init` (None: an adaptive search), `init_params` ("mixed"), and `reg_covar` (None: no ridge,
    unless the data allow no fit without one; then a millionth of each variance, with a warning).
    `random_state=None` means seed 0.

    `fit_` holds a copy of the training rows, for standard errors and the bootstrap. A pickle or a
    deep copy leaves them out unless `keep_rows=True`; with False, so does `fit_` itself. A fit
    without its rows is like a model loaded from a file.
    """

    _parameter_constraints: ClassVar[dict[str, object]] = {}
    lower_bound_: float
    keep_rows: bool | None = True  # for estimators pickled before there was a choice

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float = DEFAULT_TOL,
        reg_covar: float | None = None,
        max_iter: int = DEFAULT_MAX_ITER,
        n_init: int | None = None,
        init_params: str = "mixed",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        random_state: int | np.random.RandomState | None = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        keep_rows: bool | None = None,
    ) -> None:
        super().__init__(
            n_components,
            covariance_type=covariance_type,
            tol=tol,
            reg_covar=reg_covar,
            max_iter=max_iter,
            n_init=n_init,
            init_params=init_params,
            weights_init=weights_init,
            means_init=means_init,
            precisions_init=precisions_init,
            random_state=random_state,
            warm_start=warm_start,
            verbose=verbose,
            verbose_interval=verbose_interval,
        )
        self.keep_rows = keep_rows

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, Integral):
            return int(self.random_state or 0)
        return int(check_random_state(self.random_state).randint(2**31))

    def _problem(self, sample: Sample, ridge: Ridge, **settings: object) -> Problem:
        options = checked_options(
            self.n_components, covariance=self.covariance_type, tol=self.tol, **settings
        )
        if ridge is not None and np.any(ridge):
            each = tuple(np.broadcast_to(ridge, sample.layout.p).tolist())
            options = replace(options, ridge=each, floored=False)
        return posed(sample, options, settings["init"])

    @property
    def _warm(self) -> bool:
        return self.warm_start and hasattr(self, "converged_")

    def _check_given_start(self, X: np.ndarray) -> None:
        """By scikit-learn's own checks, on a copy, since they change the arguments."""
        probe = copy(self)
        if self.weights_init is not None and abs(np.sum(self.weights_init) - 1) <= 1e-6:
            probe.weights_init = np.divide(
                self.weights_init, np.sum(self.weights_init), dtype=float
            )
        try:
            probe._check_parameters(X, xp=np)
        except ValueError as error:
            raise InputError(str(error)) from None

    def _given_start(self, sample: Sample, ridge: Ridge, **settings: object) -> Params | None:
        """What the user gave, with anything missing taken from a first step from the data."""
        g, p, kind = self.n_components, sample.layout.p, self.covariance_type
        given = [self.weights_init, self.means_init, self.precisions_init]
        if self._warm:
            given = [self.weights_, self.means_, self.precisions_]
        if all(part is None for part in given):
            return None
        if given[0] is not None:  # a weight of zero would leave its component out for good
            given[0] = np.where(np.equal(given[0], 0), _LEAST_WEIGHT, given[0])
        if given[2] is not None:
            given[2] = _inverse(_stacked(given[2], kind, g, p))
        if any(part is None for part in given):
            rough: str | Params = "kmeans++"
            if given[1] is not None:
                variances = (sample.values.var(0) + np.finfo(float).eps)[:, None] / g**2
                spread = in_form(variances, kind in ("diag", "spherical"))
                rough = Params(np.full(g, 1 / g), given[1], np.tile(spread, (g, 1, 1)))
            problem = self._problem(sample, ridge, **settings, init=rough, starts=1, max_iter=1)
            try:
                rough = Params(*model_of(fit_problem(problem, False)).moments)
            except FitError:
                if given[1] is None:
                    raise
            given = [
                other if part is None else part for part, other in zip(given, rough, strict=True)
            ]
        return Params(*given)

    def _search(self, sample: Sample, ridge: Ridge, **settings: object) -> Fit:
        start = self._given_start(sample, ridge, **settings)
        # With no start given, one step stands in for max_iter=0.
        settings["max_iter"] = max(1, self.max_iter)
        if start is not None:
            problem = self._problem(sample, ridge, **settings, init=start)
            if self.max_iter == 0:
                return cast(Fit, concluded(problem, unmoved(problem)))
            try:
                return fit_problem(problem, bool(self.verbose))
            except FitError:
                message = (
                    "The given start leaves a component with too few rows, as when the data have "
                    "moved since a warm start. The fit was searched for afresh."
                )
                warn(message)
        strategy = None if self.init_params == "mixed" else _STARTS[self.init_params]
        problem = self._problem(sample, ridge, **settings, init=strategy, starts=self.n_init)
        return fit_problem(problem, bool(self.verbose))

    def _keep(self, result: Fit) -> None:
        kind, before = self.covariance_type, self.lower_bound_ if self._warm else -np.inf
        weights, means, covariances = (np.array(field, float) for field in model_of(result).moments)
        root = whitener_and_log_det(covariances)[0]
        root = root if is_diagonal(root) else np.triu(root.mT)
        self.fit_ = from_record(to_record(result)) if self.keep_rows is False else result
        self.weights_, self.means_ = weights, means
        self.covariances_ = _compact(covariances, kind)
        self.precisions_cholesky_ = _compact(root, kind)
        self.precisions_ = _compact(_squared(root), kind)
        self.lower_bound_ = result.log_likelihood / result.n_rows
        self.lower_bounds_, self.n_iter_ = [self.lower_bound_], min(result.n_iter, self.max_iter)
        # A warm start's first step is measured against the call before.
        settled = self.max_iter > 0 and abs(self.lower_bound_ - before) <= self.tol
        self.converged_ = bool(result.converged or settled)

    def _sample(self, X: TableLike, sample_weight: ArrayLike | None) -> Sample:
        rows = validate_data(self, X, dtype=[np.float64, np.float32], ensure_min_samples=2)
        self._check_given_start(rows)
        sample = replace(read_sample(rows), container=Container(row_names=row_names_of(X)))
        weights = matched(sample_weight, sample.row_names, "sample_weight")
        sample = annotated(sample, self.n_components, None, weights)
        if not hasattr(self, "feature_names_in_"):
            return sample
        layout = replace(sample.layout, columns=tuple(self.feature_names_in_), named=True)
        return replace(sample, layout=layout)

    def fit(
        self, X: TableLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> "GaussianMixture":
        """Find the maximum with the most evidence. Weights are frequencies; `y` is ignored."""
        one_of("covariance_type", self.covariance_type, ("full", "tied", "diag", "spherical"))
        one_of("init_params", self.init_params, _STARTS)
        whole("The number of components", self.n_components)
        whole("max_iter", self.max_iter, 0)
        ridge = None if self.reg_covar is None else non_negative("reg_covar", self.reg_covar)
        sample, seed = self._sample(X, sample_weight), self._seed()
        try:
            result = self._search(sample, ridge, seed=seed)
        except (InputError, FitError) as error:
            if ridge == 0:
                raise
            variances = sample.counted.values.var(0)
            # The variance of a constant column is rounding error, if it is not zero.
            variances[np.ptp(sample.counted.values, axis=0) == 0] = 0
            relative = _RELATIVE_RIDGE * np.where(variances > 0, variances, variances.max() or 1)
            result = self._search(sample, ridge or relative, seed=seed)
            warn(f"The fit was made with a ridge, and may be spurious. Without one: {error}")
        self._keep(result)
        for message in result.warnings:
            if message != not_converged(model_of(result).options):
                warn(message)
            elif not self.converged_ and self.max_iter > 0:
                warn(message, ConvergenceWarning)
        return self

    def fit_predict(
        self, X: TableLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> np.ndarray:
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def _joints(self, X: TableLike) -> tuple[Joints, int]:
        """Chunks of log(weight * density), in float64 whatever the rows' type; and the rows."""
        check_is_fitted(self)
        rows = validate_data(self, X, reset=False)
        (g, p), kind = np.shape(self.means_), self.covariance_type
        if hasattr(self, "covariances_"):
            covariances = _stacked(self.covariances_, kind, g, p)
        else:  # a model put together by hand needs only this in scikit-learn
            covariances = _inverse(_squared(_stacked(self.precisions_cholesky_, kind, g, p)))
        family, given = normal_family(p, kind), (self.weights_, self.means_, covariances)
        mixture = family.from_moments(Moments(*(np.asarray(each, float) for each in given)))
        return log_joints(family, mixture, rows), len(rows)

    def predict(self, X: TableLike) -> np.ndarray:
        """The likeliest component of each row."""
        return likeliest(*self._joints(X))

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """The posterior probability of each component, for each row."""
        return posteriors(*self._joints(X), len(self.weights_))

    def score_samples(self, X: TableLike) -> np.ndarray:
        """The log of the mixture density at each row."""
        return log_totals(*self._joints(X))

    def __getstate__(self) -> dict[str, object]:
        state = dict(super().__getstate__())
        if "fit_" in state and not self.keep_rows:
            state["fit_"] = from_record(to_record(self.fit_))
        return state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.array_api_support = False
        return tags
