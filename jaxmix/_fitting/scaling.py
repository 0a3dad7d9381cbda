"""Working units: centred and scaled, so that results do not depend on origin or units."""

from dataclasses import dataclass

import numpy as np

from .._engine.tiling import padded_rows
from ..core._types import Data, Params
from .arrays import row_chunks
from .options import Options
from .sample import Sample


@dataclass(frozen=True, eq=False)
class Spread:
    """A sample's first two moments. Structured data are centred within environments."""

    centre: np.ndarray  # (e * p,)
    sd: np.ndarray  # (p,)
    correlation: np.ndarray  # (p, p)


def centred_cells(sample: Sample, centre: np.ndarray, unit: np.ndarray, rows: slice) -> np.ndarray:
    """Deviations in the given units, times root weights, as (cells, p). Absent cells are zero."""
    offsets = sample.values[rows] - centre
    if sample.layout.structured:
        offsets = np.nan_to_num(offsets)
    if sample.weights is not None:
        offsets *= np.sqrt(sample.weights[rows])[:, None]
    return offsets.reshape(-1, sample.layout.p) / unit


def measure(sample: Sample) -> Spread:
    values, weights, (e, p) = sample.values, sample.row_weights, (sample.layout.e, sample.layout.p)
    chunks = list(row_chunks(*values.shape))
    # Sums about a typical row stay accurate far from the origin, and cannot overflow once scaled.
    with np.errstate(over="ignore", invalid="ignore"):
        if sample.layout.structured:
            shares = np.repeat(sample.present, p, axis=1) * weights[:, None]
            sums, totals = (np.nan_to_num(values) * shares).sum(0), shares.sum(0)
            if sample.layout.means == "constant":
                sums, totals = (np.tile(a.reshape(e, p).sum(0), e) for a in (sums, totals))
            centre = sums / np.where(totals > 0, totals, 1)
        else:
            shift = sum(np.ascontiguousarray(weights[c]) @ (values[c] - values[0]) for c in chunks)
            centre = values[0] + shift / sample.total
        unit = np.abs(centred_cells(sample, centre, np.ones(p), chunks[0])).max(0)
        unit = np.where(unit > 0, unit, 1)
        cells = (centred_cells(sample, centre, unit, rows) for rows in chunks)
        gram = np.sum([block.T @ block for block in cells], axis=0) / sample.n_cells
        root = np.sqrt(np.diag(gram))
        safe = np.where(root > 0, root, 1)
        return Spread(centre, root * unit, gram / safe / safe[:, None])


@dataclass(frozen=True, eq=False)
class Scaling:
    centre: np.ndarray  # (e * p,)
    scale: np.ndarray  # (p,)
    covariance: np.ndarray  # of the whole sample, in working units

    @classmethod
    def of(cls, spread: Spread, options: Options) -> "Scaling":
        scale = spread.sd if options.ridge is None else np.hypot(spread.sd, np.sqrt(options.ridge))
        if not options.family.unit_free:
            # Separate factors would change what "spherical" or "the same shape" means.
            scale = np.full_like(scale, scale.max() * np.sqrt(np.mean((scale / scale.max()) ** 2)))
        sd = spread.sd / scale
        return cls(spread.centre, scale, spread.correlation * sd * sd[:, None])

    @property
    def cell_scale(self) -> np.ndarray:
        return np.tile(self.scale, len(self.centre) // len(self.scale))

    def to_working(self, params: Params) -> Params:
        means = (params.means - self.centre) / self.cell_scale
        return Params(params.proportions, means, params.covariances / np.outer(*[self.scale] * 2))

    def stretched(self, params: Params) -> Params:
        """Differences or errors of parameters, from working units to the user's."""
        covariances = params.covariances * np.outer(self.scale, self.scale)
        return Params(params.proportions, params.means * self.cell_scale, covariances)

    def to_user(self, params: Params) -> Params:
        params = self.stretched(params)
        return params._replace(means=params.means + self.centre)

    def user_objective(self, per_row: np.ndarray, sample: Sample) -> np.ndarray:
        return per_row * sample.total - sample.n_cells * np.log(self.scale).sum()

    def working_objective(self, objective: float, sample: Sample) -> np.ndarray:
        """For each unit of weight."""
        return np.asarray((objective + sample.n_cells * np.log(self.scale).sum()) / sample.total)


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """JAX uses an aligned array in place, where it would copy any other."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 8)
    first = -buffer.ctypes.data % 64 // 8
    return buffer[first : first + size].reshape(shape)


def padded(column: np.ndarray, fill: float = 0) -> np.ndarray:
    """Entries for each row, on the last axis, padded like the working data."""
    n = column.shape[-1]
    result = np.full((*column.shape[:-1], padded_rows(n)), fill, column.dtype)
    result[..., :n] = column
    return result


def working_data(sample: Sample, scaling: Scaling, options: Options) -> Data:
    """The rows in working units, on the last axis, padded with weightless rows."""
    n, d = sample.values.shape
    values, weights = _aligned_zeros((d, padded_rows(n))), _aligned_zeros((padded_rows(n),))
    scale = scaling.cell_scale
    for rows in row_chunks(n, d):
        values[:, :n][:, rows] = ((sample.values[rows] - scaling.centre) / scale).T
    weights[:n] = sample.row_weights
    data = Data(values, weights)
    if sample.layout.structured:
        np.nan_to_num(values, copy=False)
        data = data._replace(present=padded(sample.present.T.astype(float)))
    if sample.labels is not None:
        data = data._replace(labels=padded(sample.labels, -1))
    if options.ridge is not None:
        data = data._replace(ridge=np.array(options.ridge) / scaling.scale**2)
    if options.prior:
        variances = np.diag(np.diag(scaling.covariance))
        diagonal = options.family.diagonal
        target = variances if diagonal else scaling.covariance + 1e-9 * variances
        # Each of g components is expected to fill 1/g of the sample's volume.
        data = data._replace(prior_covariance=target / options.n_components ** (2 / len(target)))
    return data
