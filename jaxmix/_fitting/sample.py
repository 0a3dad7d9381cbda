"""A checked data set, in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError
from .arrays import as_floats, as_matrix, read_numbers, require_finite
from .labels import encode_labels


@dataclass(frozen=True)
class Layout:
    """What a row holds: p attributes, in each of some environments if the data are structured."""

    columns: tuple[str, ...]
    named: bool
    environments: tuple[str, ...] = ()
    means: str = "free"
    long_keys: tuple[str, ...] = ()  # the element and environment columns of a long table

    @classmethod
    def of(cls, columns: tuple[str, ...] | None, p: int, **structure: Any) -> "Layout":
        return cls(columns or tuple(f"x{j}" for j in range(p)), columns is not None, **structure)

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


@dataclass(frozen=True, eq=False)
class Sample:
    values: np.ndarray  # (n, e * p), NaN in the absent cells of structured data
    layout: Layout
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None
    classes: tuple[Any, ...] = ()
    elements: tuple[str, ...] = ()  # row names, from a long table
    rounding: float = float(np.finfo(float).eps)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def identity(self) -> tuple[object, ...]:
        """All that bears on the numbers of a fit."""
        return (
            self.values,
            self.weights,
            self.labels,
            self.layout.row_shape,
            self.layout.means,
            self.rounding,
        )

    @cached_property
    def total(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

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

    def take(self, rows: np.ndarray) -> "Sample":
        def part(field: np.ndarray | None) -> np.ndarray | None:
            return None if field is None else field[rows]

        taken = {"weights": part(self.weights), "labels": part(self.labels), "elements": ()}
        return replace(self, values=self.values[rows], **taken)  # type: ignore[arg-type]

    @property
    def counted(self) -> "Sample":
        """The rows that have any weight: a zero weight is an absent row."""
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))


def read_sample(X: Any) -> Sample:
    values, columns, rounding = read_numbers(X)
    values = as_matrix(values, "X")
    layout = Layout.of(columns, values.shape[1])
    require_finite(values, layout.titles, "X")
    return Sample(values, layout, rounding=rounding)


def checked_weights(raw: Any, n: int) -> np.ndarray:
    weights = np.array(as_floats(raw, "sample_weight")[0], float)
    if weights.shape != (n,):
        raise InputError(
            f"sample_weight must have one entry for each of {n} rows, not shape {weights.shape}."
        )
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if bad.size:
        raise InputError(
            f"sample_weight is {weights[bad[0]]} at row {bad[0]}. "
            "Weights are frequencies: finite, and not negative."
        )
    if not weights.any():
        raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
    return weights


def annotated(sample: Sample, g: int, known_labels: Any, sample_weight: Any) -> Sample:
    """The sample with the caller's labels and weights."""
    if sample_weight is not None:
        sample = replace(sample, weights=checked_weights(sample_weight, len(sample)))
    if known_labels is not None:
        labels, classes = encode_labels(known_labels, len(sample), "known_labels", g)
        if classes:
            sample = replace(sample, labels=labels, classes=classes)
    return sample
