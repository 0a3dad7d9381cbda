"""The rows as the host sees them when it proposes starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from ..._arrays import pick, row_chunks
from ..._core.family import Family
from ..._core.linalg import log_dets
from ..._core.matching import best_matching, cross_table
from ..._core.matrices import products
from ..._core.posteriors import likeliest, log_densities, log_joints
from ..._core.sampling import host_dice
from ..._records.measures import FEW_COLUMNS
from ..._records.mixture import Cloud
from ..batch import Pool, Setup
from .filling import from_columns, from_neighbours

QUANTILES = np.linspace(0.02, 0.98, 25)
MOST_ROWS, CLUMP_WEIGHT = 10_000, 8


class Group(NamedTuple):
    """Some rows' moments."""

    weight: float
    cells: float
    mean: Annotated[np.ndarray, "d"]
    scatter: Annotated[np.ndarray, "p p, or p 1"]


class Survey(NamedTuple):
    labels: np.ndarray  # the likeliest component of each row
    heights: np.ndarray  # its log density there
    shared: np.ndarray  # (g, g), the entropy of the rows that two components share


@dataclass(frozen=True, eq=False)
class Rows:
    """In working units, with weights in effective rows.

    Scatters and spreads are (p, p), but (p, 1) if the family's columns are independent.
    """

    recorded: Annotated[np.ndarray, "n d"]  # NaN where a cell is missing or absent
    weights: Annotated[np.ndarray, "n"]
    present: Annotated[np.ndarray, "n d"] | None  # only for structured data
    known: Annotated[np.ndarray, "n"] | None  # labels, -1 for an unclassified row
    step: Annotated[np.ndarray, "p"]
    floor: Annotated[np.ndarray, "p"]
    family: Family  # of the clusters alone
    equal: bool
    sticky: bool  # whether a step seldom moves a row from one component to another
    background: Annotated[np.ndarray, "n"] | None = None  # the log density of any noise
    noise: float = 0.0  # the share that starts leave for it
    filled: Annotated[np.ndarray, "n d"] | None = None  # the rows with draws in their gaps

    @classmethod
    def of(cls, setup: Setup, pool: Pool) -> "Rows":
        """Those of the pool's one data set."""
        data, options = pool.fields, setup.options
        assert pool.grain is not None
        step, floor, unit, *_ = pool.grain
        kept = slice(np.count_nonzero(data.weights))
        recorded, structured = data.values.T[kept], setup.layout.structured
        if recorded.shape[1] > FEW_COLUMNS:  # groups are gathered a row at a time
            recorded = np.ascontiguousarray(recorded)
        return cls(
            recorded,
            data.weights[kept] if unit == 1 else data.weights[kept] / unit,
            ~np.isnan(recorded) if structured else None,
            None if data.labels is None else data.labels[kept],
            step,
            floor,
            setup.family.clusters,
            options.proportions == "equal",
            options.method == "cem" or data.values.shape[0] > 3,
            setup.family.background(data.constants, recorded.T),
        )

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def _points(self) -> np.ndarray:
        points = self.family.points((self.recorded if self.filled is None else self.filled).T).T
        return points if self.present is None else np.nan_to_num(points)

    @cached_property
    def values(self) -> Annotated[np.ndarray, "n width"]:
        """The rows as points, with zeros in absent cells and stand-ins in missing ones."""
        return from_neighbours(self._points)

    @cached_property
    def _margins(self) -> np.ndarray:
        """Points that are cheaper to fill, and as good for one column at a time."""
        return from_columns(self._points)

    def completed_by(self, cloud: Cloud, generator: np.random.Generator) -> "Rows":
        """With each gap drawn from the row's likeliest component."""
        if not self.family.layout.gaps:
            return self
        which, mixture = np.flatnonzero(np.isnan(self.recorded).any(1)), self.family.start(cloud)
        rows, filled = self.recorded[which], self.recorded.copy()
        origins = likeliest(
            log_joints(self.family, mixture, rows, labels=pick(self.known, which)), len(rows)
        )
        for some in row_chunks(len(rows), 8 * rows.shape[1]):
            dice = host_dice(generator, rows[some].T)
            drawn = self.family.draw_missing(dice, mixture.components, origins[some]).T
            filled[which[some]] = np.where(np.isnan(rows[some]), drawn, rows[some])
        return replace(self, filled=filled)

    def only(self, which: np.ndarray) -> "Rows":
        """Some of the rows. Starts leave the others to any noise."""
        fields = ("recorded", "weights", "present", "known", "filled")
        kept = {name: pick(getattr(self, name), which) for name in fields}
        left = 1 - kept["weights"].sum() / self.weights.sum()
        rows = replace(
            self, **kept, background=None, noise=0.0 if self.background is None else max(left, 1e-9)
        )
        vars(rows)["values"] = self.values[which]
        return rows

    @property
    def p(self) -> int:
        return len(self.step)

    @property
    def diagonal(self) -> bool:
        return self.family.diagonal

    @cached_property
    def _quantiles(self) -> np.ndarray:
        ordered = np.sort(self._margins, 0)
        return ordered[(QUANTILES * len(self)).astype(int)]

    @cached_property
    def median(self) -> np.ndarray:
        return self._quantiles[len(QUANTILES) // 2]

    @cached_property
    def bulk_scale(self) -> np.ndarray:
        """Each column's SD, (d,), with stray values pulled in."""
        low, high = self._quantiles[[0, -1]]
        reach = np.where(high > low, 2 * (high - low), np.inf)
        sd = np.clip(self._margins, low - reach, high + reach).std(0)
        return np.where(sd > 0, sd, 1)

    @cached_property
    def local_scale(self) -> np.ndarray:
        """Each column's spread, (d,), with the gaps between its clusters left out."""
        spacing = 10 * np.median(np.diff(self._quantiles, axis=0), axis=0)
        return np.where(spacing > 0, np.minimum(spacing, self.bulk_scale), self.bulk_scale)

    @cached_property
    def clumped_scale(self) -> np.ndarray:
        """Each column's spread, (d,), made far smaller the more its values fall into clumps.

        Clusters strung along one column would otherwise count for no more than noise in another.
        """
        ordered = np.sort(self._margins[:: -(-len(self) // MOST_ROWS)], 0)

        def entropy(parts: int) -> np.ndarray:
            places = (np.linspace(0.02, 0.98, parts + 1) * len(ordered)).astype(int)
            spacings = np.diff(ordered[places], axis=0) + np.resize(self.step, ordered.shape[1])
            return np.log(parts * spacings + 1e-300).mean(0)

        clumping = entropy(4) - entropy(max(4, len(ordered) // 6))
        return self.bulk_scale * np.exp(-CLUMP_WEIGHT * np.clip(clumping - clumping.min(), 0, 1))

    @property
    def far_flung(self) -> bool:
        """Whether many rows lie too far from the centre, for their spread, for raw moments."""
        return bool(
            self.family.unbounded
            and (np.abs(self._quantiles[[1, -2]]) > 1e4 * self.local_scale).any()
        )

    @property
    def borrowed(self) -> float:
        """How many rows of the pooled spread steady a group's own."""
        return 1 if self.diagonal else 1 + self.p / 4

    def offsets(self, index: np.ndarray | slice, means: np.ndarray) -> np.ndarray:
        offsets = self.values[index] - means
        return offsets if self.present is None else offsets * self.present[index]

    def whitened(self, offsets: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Rows in the units in which `spread` is the identity."""
        sd = np.sqrt(spread[:, 0] if self.diagonal else np.diag(spread))
        cells = offsets.reshape(-1, self.p) / sd
        if not self.diagonal:
            values, vectors = np.linalg.eigh(spread / sd / sd[:, None])
            cells = cells @ ((vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T)
        return cells.reshape(offsets.shape)

    def products(self, cells: np.ndarray) -> np.ndarray:
        return products(cells, cells, self.diagonal)

    def group(self, index: np.ndarray) -> Group:
        weights = self.weights[index]
        weight = weights.sum()
        counts = weight if self.present is None else weights @ self.present[index]
        mean = weights @ self.values[index] / np.maximum(counts, 1e-300)
        cells = (self.offsets(index, mean) * np.sqrt(weights)[:, None]).reshape(-1, self.p)
        scatter = self.products(cells)
        return Group(
            weight, weight if self.present is None else counts.sum() / self.p, mean, scatter
        )

    def pooled(self, groups: list[Group]) -> np.ndarray:
        """The groups' common spread, made safely positive definite."""
        pooled = np.sum([group.scatter for group in groups], 0) / sum(g.cells for g in groups)
        if self.diagonal:
            return pooled + self.floor[:, None]
        return pooled + np.diag(np.maximum(1e-8 * np.diag(pooled), self.floor))

    def obeying_labels(self, labels: np.ndarray, g: int) -> np.ndarray:
        """The partition renumbered to suit the classified rows, which keep their classes."""
        if self.known is None:
            return labels
        known = self.known >= 0
        table = cross_table(labels[known], self.known[known], (g, g))
        return np.where(known, self.known, best_matching(table)[labels])

    def start(
        self,
        weights: np.ndarray,
        means: np.ndarray,
        spreads: np.ndarray,
        noise: float | None = None,
    ) -> Cloud:
        shares, noise = (
            np.ones_like(weights) if self.equal else weights,
            self.noise if noise is None else noise,
        )
        return Cloud(shares / shares.sum() * (1 - noise), means, spreads)

    def start_from(self, labels: np.ndarray, g: int, borrowed: float) -> Cloud:
        """A partition's moments. Each spread borrows that many rows from the pooled one."""
        members = members_of(self.obeying_labels(labels, g), g)
        # An empty group sets out from some row.
        groups = [self.group(own if len(own) else np.array([i])) for i, own in enumerate(members)]
        weights, cells, means, scatters = map(np.array, zip(*groups, strict=True))
        spreads = (scatters + borrowed * self.pooled(groups)) / (cells + borrowed)[:, None, None]
        return self.start(weights, means, spreads)

    def distances(
        self, cloud: Cloud, which: np.ndarray | slice = np.s_[:]
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Chunks of rows, each component's peak log density, and squared Mahalanobis distances."""
        peak = -0.5 * log_dets(2 * np.pi * cloud.spreads)[:, None]
        cells = None if self.present is None else self.present[which].sum(1) / self.p
        for some, densities in log_densities(
            self.family, self.family.start(cloud), self.recorded[which]
        ):
            peaks = peak if cells is None else peak * cells[some]
            yield some, peaks, 2 * (peaks - densities)

    def survey(self, cloud: Cloud) -> Survey:
        """Any noise counts as a last component."""
        g, n = len(cloud.proportions) + (self.background is not None), len(self)
        (labels, seconds), (heights, gaps) = np.empty((2, n), np.intp), np.empty((2, n))
        for some, joint in log_joints(
            self.family, self.family.start(cloud), self.recorded, labels=self.known
        ):
            if self.background is not None:
                noise = self.background[some] + np.log(max(1 - cloud.proportions.sum(), 1e-12))
                joint = np.vstack(
                    [
                        joint,
                        noise
                        if self.known is None
                        else np.where(self.known[some] < 0, noise, -np.inf),
                    ]
                )
            best = joint.argmax(0), np.arange(joint.shape[1])
            labels[some], heights[some], joint[best] = best[0], joint[best], -np.inf
            seconds[some] = joint.argmax(0)
            gaps[some] = np.minimum(heights[some] - joint[seconds[some], best[1]], 100)
        odds = np.exp(-gaps)
        entropy = self.weights * (np.log1p(odds) + gaps * odds / (1 + odds))
        shared = cross_table(labels, seconds, (g, g), entropy)
        return Survey(labels, heights, shared + shared.T)


def members_of(labels: np.ndarray, g: int) -> list[np.ndarray]:
    order, ends = np.argsort(labels, kind="stable"), np.bincount(labels, minlength=g).cumsum()
    return [order[low:high] for low, high in zip([0, *ends], ends, strict=False)]
