"""Refuse data that no fit of the requested model could describe."""

import numpy as np

from .._errors import InputError
from .arrays import row_chunks
from .options import Options
from .sample import Sample
from .scaling import Spread, centred_cells

# Variances, and sums of them, must stay within float64.
SD_LIMIT = 1e140


def _count_distinct(values: np.ndarray, enough: int) -> int:
    """The number of distinct rows, or `enough` once that many are seen."""
    seen: set[bytes] = set()
    size = max(64, 2 * enough)
    seen.update(map(bytes, np.ascontiguousarray(values[:size] + 0.0)))
    for rows in row_chunks(*values.shape):
        if len(seen) >= enough:
            break
        block = np.ascontiguousarray(values[rows] + 0.0)
        seen.update(map(bytes, np.unique(block.view(f"V{block.strides[0]}"))))
    return min(len(seen), enough)


def _rows_needed(sample: Sample, options: Options) -> int:
    g, layout, family = options.n_components, sample.layout, options.family
    if options.prior or options.ridge is not None:
        return g
    if layout.means != "free":
        return g
    spare = 1 if family.basis == "columns" else -(-layout.p // layout.e)
    if family.common:
        return g + spare
    return g * (1 + spare) if family.code in ("VVV", "EVV") else max(2 * g, g + spare)


def require_enough_rows(sample: Sample, options: Options) -> None:
    needed = _rows_needed(sample, options)
    distinct = _count_distinct(sample.values, needed)
    if distinct < needed:
        raise InputError(
            f"The data have only {distinct} distinct rows, and {options.n_components} components "
            f"with {options.covariance} covariances in {sample.layout.p} columns need at least "
            f"{needed}. Use fewer components, a simpler covariance model or more rows."
        )
    if sample.all_classified and sample.labels is not None:
        absent = np.setdiff1d(np.arange(options.n_components), sample.labels)
        if absent.size:
            raise InputError(
                f"Every row is classified, but none in component {absent[0]}. "
                "Ask for as many components as there are classes."
            )


def _magnitude(spread: Spread) -> np.ndarray:
    return np.abs(spread.centre).reshape(-1, len(spread.sd)).max(0)


def require_varying_columns(sample: Sample, spread: Spread) -> None:
    layout = sample.layout
    if layout.structured and layout.means != "constant" and not sample.present.any(0).all():
        place = layout.environments[np.argmin(sample.present.any(0))]
        raise InputError(f"No element has values in {place!r}. Leave it out.")
    for title, sd, magnitude in zip(layout.titles, spread.sd, _magnitude(spread), strict=True):
        if sd <= np.finfo(float).eps * magnitude:
            within = " within each environment" if layout.structured else ""
            raise InputError(f"Column {title} is constant{within}. Leave it out.")
        if not 1 / SD_LIMIT < sd < SD_LIMIT:
            raise InputError(
                f"Column {title} is too {'small' if sd < 1 else 'large'} for its variance to be "
                "held in float64. Change its units."
            )


def require_independent_columns(sample: Sample, spread: Spread) -> None:
    """Refuse a column that others determine to within the rounding of the input."""
    noise = np.maximum(1e-12, sample.rounding * (1 + _magnitude(spread) / spread.sd))
    if np.linalg.eigvalsh(spread.correlation)[0] > max(1e-10, (noise**2).sum()):
        return
    # Correlations square the condition number, and would mistake distant clusters for a line.
    triangle = np.zeros((len(noise), len(noise)))
    for rows in row_chunks(*sample.values.shape):
        cells = centred_cells(sample, spread.centre, spread.sd, rows) / np.sqrt(sample.n_cells)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, cells]), mode="r"))
    titles = sample.layout.titles
    for j in range(1, len(noise)):
        slopes = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
        if abs(triangle[j, j]) <= noise[j] + slopes @ noise[:j]:
            used = [titles[k] for k in np.flatnonzero(slopes > 1e-4 * slopes.max())]
            sources = ", ".join(used[:8]) + (f" and {len(used) - 8} more" if used[8:] else "")
            raise InputError(
                f"The columns are collinear: column {titles[j]} is a linear function of "
                f"{'columns' if ',' in sources else 'column'} {sources}. Leave one of them out."
            )


def require_fittable(sample: Sample, spread: Spread, options: Options) -> None:
    require_enough_rows(sample, options)
    if options.ridge is None:
        require_varying_columns(sample, spread)
        if options.family.basis != "columns":
            require_independent_columns(sample, spread)
