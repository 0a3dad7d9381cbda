"""A checked data set, in the user's units."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from jax.sharding import NamedSharding

from .._arrays import pick, row_chunks


@dataclass(frozen=True)
class Layout:
    """What a row holds: p attributes, in each of some environments if the data are structured."""

    columns: tuple[str, ...]
    named: bool
    environments: tuple[str, ...] = ()
    means: str = "free"
    long_keys: tuple[str, ...] = ()  # the element and environment columns of a long table

    @classmethod
    def of(cls, columns: tuple[str, ...] | None, p: int) -> "Layout":
        return cls(columns or tuple(f"x{j}" for j in range(p)), columns is not None)

    @property
    def p(self) -> int:
        return len(self.columns)

    @property
    def e(self) -> int:
        return len(self.environments) or 1

    @property
    def structured(self) -> bool:
        return bool(self.environments)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (self.e, self.p) if self.structured else (self.p,)

    @property
    def titles(self) -> list[str]:
        """The columns as messages name them."""
        return [repr(name) if self.named else str(j) for j, name in enumerate(self.columns)]

    @property
    def cell_names(self) -> list[str]:
        """A name for each of a row's e * p values."""
        if not self.structured:
            return list(self.columns)
        return [f"{column} in {place}" for place in self.environments for column in self.columns]


class Shard(NamedTuple):
    """Where one process's rows lie in a `jax.Array` that no process holds whole."""

    n_rows: int  # of the whole
    spans: tuple[tuple[int, int], ...]  # of this process, in order
    sharding: NamedSharding  # of the first axis

    def places(self, own: np.ndarray) -> np.ndarray:
        """The numbers in the whole of some of this process's rows."""
        starts, stops = np.transpose(self.spans)
        ends = np.cumsum(stops - starts)
        return own + (stops - ends)[np.searchsorted(ends, own, "right")]


@dataclass(frozen=True, eq=False)
class Sample:
    values: Annotated[np.ndarray, "n d"]  # NaN in the absent cells of structured data
    layout: Layout
    weights: Annotated[np.ndarray, "n"] | None = None
    labels: Annotated[np.ndarray, "n"] | None = None
    classes: tuple[Hashable, ...] = ()
    elements: tuple[str, ...] = ()  # row names, from a long table
    rounding: float = float(np.finfo(float).eps)
    shard: Shard | None = None  # if so, the values are only this process's

    def __len__(self) -> int:
        return len(self.values)

    @property
    def n_rows(self) -> int:
        return self.shard.n_rows if self.shard else len(self)

    @property
    def identity(self) -> tuple[object, ...]:
        """All that bears on the numbers of a fit."""
        shape = self.layout.row_shape, self.layout.means
        return self.values, self.weights, self.labels, shape, self.rounding

    @cached_property
    def total(self) -> float:
        return float(self.n_rows if self.weights is None else self.weights.sum())

    @cached_property
    def n_cells(self) -> float:
        """The weighted number of attribute vectors."""
        if not self.layout.structured:
            return self.total
        return float(self.present.sum(1) @ self.row_weights)

    @property
    def row_weights(self) -> np.ndarray:
        return np.broadcast_to(1.0, len(self)) if self.weights is None else self.weights

    @property
    def present(self) -> np.ndarray:
        """Which cells hold values, (n, e)."""
        return ~np.isnan(self.values[:, :: self.layout.p])

    @cached_property
    def all_classified(self) -> bool:
        return self.labels is not None and bool((self.labels[self.row_weights > 0] >= 0).all())

    def count_distinct(self, enough: int) -> int:
        """The number of distinct rows, or `enough` once that many are seen."""
        seen = set(map(bytes, np.ascontiguousarray(self.values[: max(64, 2 * enough)] + 0.0)))
        for rows in row_chunks(*self.values.shape):
            if len(seen) >= enough:
                break
            block = np.ascontiguousarray(self.values[rows] + 0.0)
            seen.update(map(bytes, np.unique(block.view(f"V{block.strides[0]}"))))
        return min(len(seen), enough)

    def take(self, rows: np.ndarray) -> "Sample":
        values, weights, labels = pick((self.values, self.weights, self.labels), rows)
        return replace(self, values=values, weights=weights, labels=labels, elements=(), shard=None)

    @property
    def counted(self) -> "Sample":
        """The rows that have any weight: a zero weight is an absent row."""
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))
