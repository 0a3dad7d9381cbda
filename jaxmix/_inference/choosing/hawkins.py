"""Hawkins's (1981) test that groups are normal and share one covariance."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._display import Displayable, Section, data_frame
from ..._engine.tiling import require_memory
from ..._errors import InputError
from ..._fitting.fitted import Fit
from ..._input.arrays import TableLike
from ..._input.named import by_name
from ..._input.per_row.labels import Labels, encode_labels
from ..._input.per_row.matching import matched
from ..._input.samples import read_sample
from ..._result.describe import component_names
from ..._result.estimate import training_of
from ..._validation import seed_value, whole
from ..common import require_independent_rows, simulated_p_value, unlike_plain_normal
from ..resampling.resamples import whole_frequencies

if TYPE_CHECKING:
    from pandas import DataFrame

# The statistics' null distributions have settled well before this many rows.
MOST_SIMULATED_ROWS = 1500


class _Statistics(NamedTuple):
    tails: np.ndarray
    by_group: np.ndarray
    pooled: np.ndarray


def _anderson_darling(tails: np.ndarray) -> np.ndarray:
    ordered, n = np.clip(np.sort(tails, axis=-1), 1e-300, 1 - 1e-16), tails.shape[-1]
    return -n - (np.log(ordered) + np.log1p(-ordered[..., ::-1])) @ (2 * np.arange(n) + 1) / n


def _statistics(values: np.ndarray, sizes: np.ndarray) -> _Statistics:
    """The statistics of a stack of data sets, (k, n, p), whose rows are sorted by group."""
    from scipy.special import betainc

    edges, (n, p) = np.cumsum(sizes)[:-1], values.shape[1:]
    groups = np.split(values, edges, axis=1)
    residuals = np.concatenate([group - group.mean(1, keepdims=True) for group in groups], axis=1)
    residuals /= np.abs(residuals).max(1, keepdims=True) + np.finfo(float).tiny
    basis, triangle = np.linalg.qr(residuals)
    if np.abs(np.diagonal(triangle, 0, 1, 2)).min() < 1e-9:
        raise InputError("Within the groups, a column is constant or collinear. Leave it out.")
    # A leverage times n_i / (n_i - 1) is Beta(p/2, (n - g - p)/2): Hawkins's F in another form.
    shares = (basis**2).sum(2) * np.repeat(sizes / (sizes - 1), sizes)
    tails = betainc((n - len(sizes) - p) / 2, p / 2, np.clip(1 - shares, 0, 1))
    by_group = np.stack([_anderson_darling(part) for part in np.split(tails, edges, axis=1)], 1)
    return _Statistics(tails, by_group, _anderson_darling(tails))


@dataclass(frozen=True, eq=False, repr=False)
class HawkinsTest(Displayable):
    """Anderson-Darling statistics of the rows' tail areas, with simulated p-values.

    `statistic` adds those of the groups, and detects unequal covariances. `pooled_statistic` treats
    all rows as one sample, and mainly detects a shape that is not normal. A positive `spread` is a
    group wider than the pooled covariance allows, in rough standard errors.
    """

    groups: tuple[Hashable, ...]
    sizes: np.ndarray
    statistics: np.ndarray
    p_values: np.ndarray
    spread: np.ndarray
    statistic: float
    p_value: float
    pooled_statistic: float
    pooled_p_value: float
    tail_areas: np.ndarray
    on_clusters: bool

    def _rows(self) -> list[tuple[Hashable, int, float, float, float | None]]:
        rows = list(
            zip(self.groups, self.sizes, self.statistics, self.p_values, self.spread, strict=True)
        )
        return [
            *rows,
            ("overall", self.sizes.sum(), self.statistic, self.p_value, None),
            ("pooled", self.sizes.sum(), self.pooled_statistic, self.pooled_p_value, None),
        ]

    def to_frame(self) -> "DataFrame":
        return data_frame(self._rows(), ["group", "size", "statistic", "p_value", "spread"])

    def _sections(self) -> list[Section]:
        verdict = "There is" if self.p_value <= 0.05 else "There is no clear"
        notes = [f"{verdict} evidence against normal groups with one covariance."]
        if self.on_clusters:
            notes.append(
                "On fitted components this is only a rough guide, since clustering trims their "
                "tails."
            )
        headers = ["group", "size", "statistic", "p-value", "spread"]
        rows = [
            (name, size, f"{value:.2f}", f"{p:.3g}", None if spread is None else f"{spread:z.1f}")
            for name, size, value, p, spread in self._rows()
        ]
        return [Section("Hawkins's test", headers, rows, notes)]


def _grouped_rows(
    X: TableLike | Fit, groups: Labels | None
) -> tuple[np.ndarray, np.ndarray, tuple[Hashable, ...]]:
    if not isinstance(X, Fit):
        if groups is None:
            raise InputError(
                "Give the group of each row, or a Fit whose components are the groups."
            )
        sample = read_sample(by_name(X), cure="test the complete rows")
        groups = matched(groups, sample.row_names, "groups")
        return sample.values, *encode_labels(groups, len(sample), "groups")
    sample = training_of(X).problem.sample
    require_independent_rows(sample, "Hawkins's test")
    if other := unlike_plain_normal(X):
        raise InputError(
            f"Hawkins's test is for complete rows of normal components, and this fit has {other}. "
            "Give it the rows that are such, and their groups."
        )
    if sample.layout.structured:
        raise InputError("Hawkins's test is for ordinary rows. Test one environment at a time.")
    codes, names = X.labels, tuple[Hashable, ...](component_names(X))
    if groups is not None:
        groups = matched(groups, sample.row_names, "groups")
        codes, names = encode_labels(groups, len(sample), "groups")
    if sample.weights is None:
        return sample.values, codes, names
    counts = whole_frequencies(sample, "Hawkins's test")
    needed = 40 * sample.total * sample.layout.p
    require_memory(needed, f"Hawkins's test on {sample.total:,.0f} rows", "Test a subsample.")
    return np.repeat(sample.values, counts, axis=0), np.repeat(codes, counts), names


def hawkins_test(
    X: TableLike | Fit, groups: Labels | None = None, *, replicates: int = 999, seed: int = 0
) -> HawkinsTest:
    """Test that the groups are normal with one covariance, for data and their groups, or a Fit.

    Under that hypothesis, the tail area of each row's distance from the rest of its group is
    uniform. The statistics depend on no unknown parameter, so their p-values are simulated.
    """
    values, codes, names = _grouped_rows(X, groups)
    replicates, generator = whole("replicates", replicates), np.random.default_rng(seed_value(seed))
    if (codes < 0).any():
        raise InputError(f"Row {np.argmax(codes < 0)} has no group. Leave out such rows.")
    sizes, (n, p) = np.bincount(codes, minlength=len(names)), values.shape
    if sizes.min() < 2:
        raise InputError(f"Group {names[sizes.argmin()]!r} has fewer than two rows. Leave it out.")
    if n - len(sizes) - p < 1:
        raise InputError(f"The test needs more than {len(sizes) + p} rows here, and there are {n}.")
    order = np.argsort(codes, kind="stable")
    tails, by_group, pooled = (field[0] for field in _statistics(values[order][None], sizes))

    shrink = min(1, max(MOST_SIMULATED_ROWS, 20 * p) / n)
    simulated = np.maximum((sizes * shrink).astype(int), np.minimum(sizes, 20))
    batch = max(1, (1 << 20) // (simulated.sum() * p))
    nulls = [
        _statistics(generator.standard_normal((min(batch, left), simulated.sum(), p)), simulated)[
            1:
        ]
        for left in range(replicates, 0, -batch)
    ]
    null_by_group, null_pooled = map(np.concatenate, zip(*nulls, strict=True))

    return HawkinsTest(
        groups=names,
        sizes=sizes,
        statistics=by_group,
        p_values=simulated_p_value(by_group, null_by_group),
        spread=np.sqrt(3 / sizes) * np.bincount(codes[order], 1 - 2 * tails),
        statistic=float(by_group.sum()),
        p_value=float(simulated_p_value(by_group.sum(), null_by_group.sum(1))),
        pooled_statistic=float(pooled),
        pooled_p_value=float(simulated_p_value(pooled, null_pooled)),
        tail_areas=tails[np.argsort(order)],
        on_clusters=isinstance(X, Fit) and groups is None and not X.all_classified,
    )
