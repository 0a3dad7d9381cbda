"""The researcher's view of the core: rows first, options by name.

Everything here works in the precision of its arguments, so enable JAX's 64-bit mode for float64.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.information import chart_jacobian, likelihood_information
from .._core.linalg import eigh
from .._core.matrices import in_form, symmetrised
from .._core.model.chart import Chart
from .._core.model.family import Family
from .._core.numerics import einsum, matmul, softmax_over_components
from .._core.posteriors import log_joint
from .._core.step import Algorithm, StepInfo
from .._errors import InputError
from .._families import normal_family
from .._families.normal.covariances.models import covariance_code
from .._families.normal.density import Normals
from .._families.normal.maximisation import Regularisers
from .._records.mixture import Constants, Data, Kernel, Mixture, Params

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
INFORMATION_CHUNK = 256


def _under_standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the function broadcast freely even if the caller's own code is checked strictly."""

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def _as_data(X: ArrayLike, weights: ArrayLike | None, proportions: str, *others: Array) -> Data:
    if proportions not in ("free", "equal"):
        raise InputError(f"Unknown proportions {proportions!r}. Choose 'free' or 'equal'.")
    rows = jnp.asarray(X)
    if rows.ndim not in (1, 2):
        raise InputError(f"X must be (n, p), not {rows.shape}. Use jax.vmap for several data sets.")
    dtype = jnp.result_type(rows, *others, float)
    values = rows.reshape(len(rows), -1).astype(dtype).T
    weights = jnp.ones(len(rows), dtype) if weights is None else jnp.asarray(weights, dtype)
    if weights.shape != (len(rows),):
        raise InputError(f"weights must have shape ({len(rows)},), not {weights.shape}.")
    return Data(
        values, weights, constants=Constants((Regularisers(jnp.zeros(len(values), dtype)),))
    )


def _normal(covariance: str, p: int) -> Family:
    return normal_family(p, covariance_code(covariance)).variant(centred=True)


def _as_mixture(family: Family, params: Params) -> Mixture:
    shares, means, covariances = map(jnp.asarray, params)
    return Mixture(shares, (Normals(means, in_form(symmetrised(covariances), family.diagonal)),))


def _prepared(
    params: Params,
    X: ArrayLike,
    weights: ArrayLike | None,
    covariance: str = "full",
    proportions: str = "free",
) -> tuple[Family, Mixture, Data]:
    data = _as_data(X, weights, proportions, jnp.asarray(params[1]))
    shares, means, covariances = (jnp.asarray(field, data.values.dtype) for field in params)
    g, p = shares.size, len(data.values)
    if (shares.shape, means.shape, covariances.shape) != ((g,), (g, p), (g, p, p)):
        raise InputError(
            f"With {p} columns, Params must have shapes ({g},), ({g}, {p}) and ({g}, {p}, {p}), "
            f"not {shares.shape}, {means.shape} and {covariances.shape}."
        )
    family = _normal(covariance, p)
    return family, _as_mixture(family, Params(shares, means, covariances)), data


def _posterior_and_terms(family: Family, mixture: Mixture, data: Data) -> tuple[Array, Array]:
    return softmax_over_components(log_joint(family, mixture, data.values))


def _step(
    method: str,
    params: Params,
    X: ArrayLike,
    weights: ArrayLike | None,
    covariance: str,
    proportions: str,
) -> tuple[Params, StepInfo]:
    family, mixture, data = _prepared(params, X, weights, covariance, proportions)
    algorithm, equal = Algorithm(family, method), np.array(proportions == "equal")
    following, info, _ = algorithm.conclude(*algorithm.e_step(mixture, data), data.constants, equal)
    return family.table.to_params(following), info


@_under_standard_promotion
def log_likelihood(params: Params, X: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
    """sum_j w_j log sum_i pi_i phi(x_j; mu_i, Sigma_i), for rows X of shape (n, p)."""
    family, mixture, data = _prepared(params, X, weights)
    return (_posterior_and_terms(family, mixture, data)[1] * data.weights).sum()


@_under_standard_promotion
def e_step(params: Params, X: ArrayLike) -> Array:
    """The posterior probabilities, (n, g)."""
    return _posterior_and_terms(*_prepared(params, X, None))[0].T


@_under_standard_promotion
def m_step(
    posterior: ArrayLike,
    X: ArrayLike,
    *,
    covariance: str = "full",
    proportions: str = "free",
    weights: ArrayLike | None = None,
) -> Params:
    """The parameters that maximise the likelihood of rows shared out as in `posterior`, (n, g)."""
    shares = jnp.asarray(posterior)
    data = _as_data(X, weights, proportions, shares)
    if shares.ndim != 2 or len(shares) != len(data.weights):
        raise InputError(f"posterior must be ({len(data.weights)}, g), not {shares.shape}.")
    family, given = _normal(covariance, len(data.values)), shares.T.astype(data.values.dtype)
    equal = np.array(proportions == "equal")
    return family.table.to_params(
        Algorithm(family).from_responsibilities(lambda _: given, data, equal)
    )


@_under_standard_promotion
def em_step(
    params: Params,
    X: ArrayLike,
    *,
    covariance: str = "full",
    proportions: str = "free",
    weights: ArrayLike | None = None,
) -> tuple[Params, StepInfo]:
    """One step of EM (Dempster, Laird and Rubin 1977): the next parameters, and an info record.

    The record describes the given parameters, so the function fits `jax.lax.scan` as it is.
    """
    return _step("em", params, X, weights, covariance, proportions)


@_under_standard_promotion
def cem_step(
    params: Params,
    X: ArrayLike,
    *,
    covariance: str = "full",
    proportions: str = "free",
    weights: ArrayLike | None = None,
) -> tuple[Params, StepInfo]:
    """One step of classification EM (Celeux and Govaert 1991). Ties go to the lowest index.

    The objective is sum_j w_j max_i log(pi_i phi(x_j; mu_i, Sigma_i)).
    """
    return _step("cem", params, X, weights, covariance, proportions)


@_under_standard_promotion
def information(
    params: Params,
    X: ArrayLike,
    *,
    method: str = "hessian",
    covariance: str = "full",
    proportions: str = "free",
    weights: ArrayLike | None = None,
) -> Array:
    """The (q, q) information over the model's free parameters, ordered as in `jm.information`.

    `method` is "hessian", "outer_product", "sandwich" or "separated". For the expected
    information, pass simulated rows to "outer_product" with weights that sum to n.
    """
    choices = ("hessian", "outer_product", "sandwich", "separated")
    if method not in choices:
        raise InputError(f"Unknown method {method!r}. Choose one of {choices}.")
    family, mixture, data = _prepared(params, X, weights, covariance, proportions)
    chart = Chart(family, len(mixture.proportions), proportions == "free")
    kernel = Kernel(chunk=INFORMATION_CHUNK)
    if len(data.weights) > INFORMATION_CHUNK:
        padding = (0, -len(data.weights) % INFORMATION_CHUNK)
        data = Data(jnp.pad(data.values, ((0, 0), padding), "edge"), jnp.pad(data.weights, padding))
    if method != "sandwich":
        return likelihood_information(chart, kernel, method, mixture, data)
    bread = likelihood_information(chart, kernel, "hessian", mixture, data)
    meat = likelihood_information(chart, kernel, "outer_product", mixture, data)
    return symmetrised(matmul(bread, jnp.linalg.solve(meat, bread)))


@_under_standard_promotion
def standard_errors(
    params: Params, matrix: ArrayLike, *, covariance: str = "full", proportions: str = "free"
) -> tuple[Params, Array]:
    """Standard errors from an information matrix, and whether it was positive definite.

    Where it was not, every error is infinite.
    """
    g, p = jnp.shape(params[1])
    family = _normal(covariance, p)
    matrix = jnp.asarray(matrix)
    unit = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    unit = jnp.where(unit > 0, unit, 1)
    values, vectors = eigh(matrix / unit / unit[:, None])
    definite = values[0] > jnp.finfo(matrix.dtype).eps ** 0.7 * values[-1]
    root = vectors / unit[:, None] / jnp.sqrt(jnp.where(definite, values, 1))

    def spread(slopes: Array) -> Array:
        return jnp.sqrt((einsum("...q,qr->...r", slopes, root) ** 2).sum(-1))

    chart = Chart(family, g, proportions == "free")
    errors = family.table.to_params(
        jax.tree.map(spread, chart_jacobian(chart, _as_mixture(family, params)))
    )
    return jax.tree.map(lambda error: jnp.where(definite, error, jnp.inf), errors), definite
