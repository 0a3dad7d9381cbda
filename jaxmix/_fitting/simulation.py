"""Draw one data set on the host."""

import numpy as np

from .._engine.tiling import require_memory
from ..core._types import Params


def draw_sample(
    params: Params, n: int, generator: np.random.Generator, origins: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows (n, e * p) and their components. Negative or absent `origins` are drawn."""
    d = params.means.shape[1]
    p = params.covariances.shape[-1]
    require_memory(24 * n * d, f"A sample of {n:,} rows", "Draw it in parts, with different seeds.")
    drawn = np.searchsorted(np.cumsum(params.proportions)[:-1], generator.random(n), "right")
    origins = drawn if origins is None else np.where(origins >= 0, origins, drawn)
    values = generator.standard_normal((n, d // p, p))
    for i, root in enumerate(np.linalg.cholesky(params.covariances)):
        members = origins == i
        values[members] = values[members] @ root.T + params.means[i].reshape(-1, p)
    return values.reshape(n, d), origins
