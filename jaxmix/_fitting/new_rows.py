"""Check what is handed to an existing model: rows, priors and parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from ..core._types import Params
from .arrays import as_floats, as_matrix, frame_numbers, is_frame, read_numbers, require_finite
from .sample import Layout
from .structured import structured_rows


def matching_rows(Y: Any, layout: Layout) -> np.ndarray:
    """New rows as (n, e * p), in the fit's column order."""
    if layout.structured:
        return structured_rows(Y, layout).values
    table = is_frame(Y) or isinstance(Y, Mapping)
    if table and layout.named:
        values = frame_numbers(Y, layout.columns).values
    else:
        values = read_numbers(Y, "Y", copy=False).values
    if values.shape == (layout.p,):
        values = values[None]
    values = as_matrix(values, "Y")
    if values.shape[1] != layout.p:
        raise InputError(
            f"Y has {values.shape[1]} columns, and the model was fitted to {layout.p}: "
            f"{', '.join(layout.columns)}."
        )
    require_finite(values, layout.titles, "Y")
    return values


def checked_priors(priors: Any, n: int, g: int) -> np.ndarray:
    shares = np.asarray(as_floats(priors, "priors")[0], float)
    for_components = shares.shape == (g,) and (n != 2 or np.isclose(shares.sum(), 1))
    if g == 2 and shares.shape in ((n,), ()) and not for_components:
        shares = np.stack([shares, 1 - shares], axis=-1)
    if shares.shape not in ((g,), (n, g)):
        raise InputError(f"priors must have shape ({g},) or ({n}, {g}), not {shares.shape}.")
    shares = np.broadcast_to(shares, (n, g))
    bad = np.flatnonzero(~((shares >= 0).all(1) & (np.abs(shares.sum(1) - 1) < 1e-6)))
    if bad.size:
        raise InputError(
            f"The priors for row {bad[0]} are {shares[bad[0]].tolist()}. "
            "They must be probabilities that sum to 1."
        )
    return shares


def checked_params(
    params: Params, what: str, g: int | None = None, row_shape: tuple[int, ...] | None = None
) -> Params:
    """Valid parameters as float64. With one column, means and variances may be plain vectors."""
    if not isinstance(params, Params):
        raise InputError(f"{what} must be a jm.Params, not {type(params).__name__}.")
    shares, means, covariances = (np.array(as_floats(field, what)[0], float) for field in params)
    g = shares.size if g is None else g
    row_shape = (means.shape[1:] or (1,)) if row_shape is None else row_shape
    p = row_shape[-1]
    if p == 1 and means.size == g * np.prod(row_shape) and covariances.size == g:
        means, covariances = means.reshape(g, *row_shape), covariances.reshape(g, 1, 1)
    expected = (g,), (g, *row_shape), (g, p, p)
    actual = shares.shape, means.shape, covariances.shape
    if actual != expected:
        raise InputError(f"The fields of {what} must have shapes {expected}, not {actual}.")
    if not all(np.isfinite(field).all() for field in (shares, means, covariances)):
        raise InputError(f"{what} holds NaN or infinity. Give finite parameters.")
    if (shares <= 0).any() or abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"The proportions of {what} must be positive and sum to 1: {shares}.")
    for i, covariance in enumerate(covariances):
        unit = np.sqrt(np.abs(np.diag(covariance))) + np.finfo(float).tiny
        with np.errstate(over="ignore"):
            scaled = np.clip(covariance / unit / unit[:, None], -2, 2)
        if np.abs(scaled - scaled.T).max() > 1e-6 or np.linalg.eigvalsh(scaled)[0] <= 0:
            raise InputError(f"Covariance {i} of {what} must be symmetric and positive definite.")
    return Params(shares, means, (covariances + covariances.mT) / 2)
