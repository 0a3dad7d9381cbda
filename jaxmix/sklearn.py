"""A stand-in for scikit-learn's GaussianMixture: change the import, and nothing else."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn import mixture as _mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from ._errors import FitError, FitWarning, InputError
from ._fitting.fit import fit_problem
from ._fitting.options import DEFAULT_MAX_ITER, DEFAULT_TOL, STRATEGIES, checked_options
from ._fitting.pipeline import pose
from ._fitting.result import Fit
from ._fitting.sample import Sample, read_sample
from ._validation import non_negative, one_of, whole
from .core._types import Params

__all__ = ["GaussianMixture"]

_STARTS = {"kmeans": "kmeans++", "k-means++": "kmeans++", "random": "partition"}
_STARTS |= {"random_from_data": "random"} | {name: name for name in STRATEGIES if name != "random"}
_RELATIVE_RIDGE = 1e-6


def _expanded(compact: Any, kind: str, g: int, p: int) -> np.ndarray:
    """scikit-learn's shape for a covariance type, as (g, p, p)."""
    compact = np.asarray(compact, float)
    shape = {"full": (g, p, p), "tied": (p, p), "diag": (g, p), "spherical": (g,)}[kind]
    if compact.shape != shape:
        raise InputError(
            f"With {kind} covariances, precisions must have shape {shape}, not {compact.shape}."
        )
    matrices = compact if kind in ("full", "tied") else compact.reshape(g, -1, 1) * np.eye(p)
    return np.broadcast_to(matrices, (g, p, p))


def _compact(matrices: np.ndarray, kind: str) -> np.ndarray:
    diagonals = np.diagonal(matrices, 0, 1, 2)
    return {"full": matrices, "tied": matrices[0], "diag": diagonals, "spherical": diagonals[:, 0]}[
        kind
    ].copy()


class GaussianMixture(_mixture.GaussianMixture):
    """scikit-learn's estimator, fitted by jaxmix. `fit_` holds the `jaxmix.Fit`.

    The arguments are scikit-learn's. These defaults differ: `tol` (1e-10), `max_iter` (5000),
    `n_init` (None: an adaptive search), `init_params` ("mixed"), and `reg_covar` (None: no ridge,
    unless the data allow no fit without one; then a millionth of each variance, with a warning).
    `random_state=None` means seed 0.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {}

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
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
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

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, Integral):
            return int(self.random_state or 0)
        return int(check_random_state(self.random_state).randint(2**31))

    def _run(self, sample: Sample, ridge: Any, **settings: Any) -> Fit:
        options = checked_options(
            self.n_components, covariance=self.covariance_type, tol=self.tol, **settings
        )
        if np.any(ridge):
            each = tuple(np.broadcast_to(ridge, sample.layout.p).tolist())
            options = replace(options, ridge=each, floored=False)
        return fit_problem(pose(sample, options, settings["init"]), bool(self.verbose))

    def _given_start(self, sample: Sample, ridge: Any, **settings: Any) -> Params | None:
        """What the user gave, with anything missing taken from a first step from the data."""
        g, p, kind = self.n_components, sample.layout.p, self.covariance_type
        given = [self.weights_init, self.means_init, self.precisions_init]
        if self.warm_start and hasattr(self, "converged_"):
            given = [self.weights_, self.means_, self.precisions_]
        if all(part is None for part in given):
            return None
        if given[2] is not None:
            given[2] = np.linalg.inv(_expanded(given[2], kind, g, p))
        if any(part is None for part in given):
            init: Any = "kmeans++"
            if given[1] is not None:
                variances = np.diag(sample.values.var(0) + np.finfo(float).eps) / g**2
                init = Params(np.full(g, 1 / g), given[1], np.tile(variances, (g, 1, 1)))
            first = self._run(sample, ridge, **settings, init=init, starts=1, max_iter=1).params
            given = [
                rough if part is None else part for part, rough in zip(given, first, strict=True)
            ]
        return Params(*given)

    def _search(self, sample: Sample, ridge: Any, **settings: Any) -> Fit:
        start = self._given_start(sample, ridge, **settings)
        strategy = None if self.init_params == "mixed" else _STARTS[self.init_params]
        search = {"init": strategy, "starts": self.n_init} if start is None else {"init": start}
        # A one-step fit stands in for max_iter=0, which asks only for the start.
        result = self._run(sample, ridge, **settings, **search, max_iter=max(1, self.max_iter))
        self._keep(result, start if start is not None and self.max_iter == 0 else result.params)
        return result

    def _keep(self, result: Fit, params: Params) -> None:
        kind = self.covariance_type
        weights, means, covariances = (np.array(field, float) for field in params)
        unit = np.sqrt(np.diagonal(covariances, 0, 1, 2))[..., None]
        root = np.triu(np.linalg.inv(np.linalg.cholesky(covariances / unit / unit.mT)).mT) / unit
        self.fit_, self.weights_, self.means_ = result, weights, means
        self.covariances_, self.precisions_cholesky_ = (
            _compact(covariances, kind),
            _compact(root, kind),
        )
        self.precisions_ = _compact(root @ root.mT, kind)
        self.converged_, self.n_iter_ = result.converged, min(result.n_iter, self.max_iter)
        self.lower_bound_ = result.log_likelihood / result.n_rows
        self.lower_bounds_ = [self.lower_bound_]

    def fit(self, X: Any, y: Any = None) -> "GaussianMixture":
        """Search for the best maximum that is not spurious. `y` is ignored."""
        one_of("covariance_type", self.covariance_type, ("full", "tied", "diag", "spherical"))
        one_of("init_params", self.init_params, _STARTS)
        whole("max_iter", self.max_iter, 0)
        ridge: Any = None if self.reg_covar is None else non_negative("reg_covar", self.reg_covar)
        sample = read_sample(
            validate_data(self, X, dtype=[np.float64, np.float32], ensure_min_samples=2)
        )
        if hasattr(self, "feature_names_in_"):
            sample = replace(
                sample,
                layout=replace(sample.layout, columns=tuple(self.feature_names_in_), named=True),
            )
        seed = self._seed()
        try:
            result = self._search(sample, ridge, seed=seed)
        except (InputError, FitError) as error:
            if ridge == 0:
                raise
            variances = sample.values.var(0)
            ridge = ridge or _RELATIVE_RIDGE * np.where(
                variances > 0, variances, variances.max() or 1
            )
            result = self._search(sample, ridge, seed=seed, spurious=None)
            cause = str(error).split(". ")[0]
            message = f"{cause}. The fit was made with a ridge, and may be spurious."
            warnings.warn(message, FitWarning, stacklevel=2)
        if not result.converged and self.max_iter > 0:
            warnings.warn(result.warnings[0], ConvergenceWarning, stacklevel=2)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        return self.fit(X).predict(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = False
        return tags
