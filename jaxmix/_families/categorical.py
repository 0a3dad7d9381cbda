"""Latent classes: within a component, each column takes its levels with chances of its own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, Tensor, namespace
from .._core.model.blocks import Address, Parameter
from .._core.model.component import MeansAndVariances
from .._core.model.randomness import Rng
from .._errors import InputError
from .._records.layout import Layout, names_its_rows
from .._records.measures import Measures
from .._records.mixture import ByColumn, Params
from .._records.options import Options
from .independent import Means, on_boundary
from .shares import Probabilities, Shares


@dataclass(frozen=True, eq=False)
class Levels(Probabilities):
    """Users see each column's probabilities, and as its mean the probability of its last level."""

    entry_columns = property(lambda self: np.array(self.columns)[self.sets.owners])

    @property
    def labels(self) -> Sequence[str]:
        pairs = zip(self.layout.columns, self.layout.levels, strict=True)
        return [f"{column}={level}" for column, levels in pairs for level in levels]

    def shown(self, values: Tensor, compact: bool) -> Mapping[Address, PyTree]:
        each = namespace(values).split(values, self.sets.lasts[:-1] + 1, -1)
        by_column = ByColumn(zip(self.layout.columns, each, strict=True), self.columns)
        return {("means",): values[..., self.sets.lasts], (self.field,): by_column}

    def entries(self, g: int, compact: bool) -> Iterator[Parameter]:
        for i, (j, name) in product(range(g), enumerate(self.layout.columns)):
            for k, level in enumerate(self.layout.levels[j]):
                path = self.field, name, i, k
                yield Parameter(self.word, i, f"{name} = {level}", path, self.columns[j])

    def read(self, params: Params, what: str) -> np.ndarray:
        given, lengths = getattr(params, self.field, None) or {}, self.sets.lengths
        if not given and set(lengths) == {2}:
            given = {j: np.c_[1 - params.means[:, j], params.means[:, j]] for j in self.columns}
        names = self.layout.columns if set(self.layout.columns) <= set(given) else given
        parts = [np.array(given[name], float) for name in names]
        if [part.shape for part in parts] != [(len(params.means), k) for k in lengths]:
            raise InputError(
                f"{what} lacks a probability for each level. Give the params of a fit to these "
                "columns and levels, or a partition."
            )
        return self.checked(np.hstack(parts), (), what)


@dataclass(frozen=True)
class Categorical(Shares):
    """It has a set of probabilities for each column."""

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return replace(super().of(options, layout), lengths=tuple(map(len, layout.levels)))

    def blocks(self) -> Means:
        return Means._make([Levels("probability", "probabilities", self.domain, sets=self.sets)])

    @property
    def _numbers(self) -> np.ndarray:
        """The number of each level within its column."""
        return np.concatenate([np.arange(count) for count in self.lengths])

    @property
    def _read(self) -> np.ndarray:
        """The levels that have features. In complete rows, the others imply the last."""
        return np.arange(self.width) if self.missing.most else self.sets.others

    def n_outcomes(self, measures: Measures) -> float:
        return float(np.exp(np.log(self.lengths).sum().clip(0, 40)).round())

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        return

    def check_sample(self, measures: Measures, options: Options) -> None:
        sample = measures.sample
        for title, count, rows in zip(
            sample.layout.titles, self.lengths, sample.observed, strict=True
        ):
            if names_its_rows(count, max(rows, count)):
                raise InputError(
                    f"Column {title} has {count:,} levels in {max(rows, count):,.0f} rows, so it "
                    "is an identifier and no category. Leave it out, or group its values."
                )

    def points(self, values: Tensor) -> Tensor:
        cells = values[self.sets.owners]
        return (cells == self._numbers[:, None]).astype(values.dtype) + 0 * cells

    def base(self, counts: Tensor, sizes: Tensor) -> Tensor:
        return 0 * sizes[0]

    def feature_matrix(self, values: Tensor) -> Tensor:
        """Indicators of the levels. A row of zeros stands first, so that each is one test of one
        row.
        """
        xp, read = namespace(values), self._read
        cells = xp.concatenate([xp.zeros_like(values[:1]), values])
        cells = cells if xp is np else lax.optimization_barrier(cells)  # or the loop is scalar
        numbers = np.r_[0, self._numbers[read]][:, None].astype(values.dtype)
        return (cells[np.r_[0, self.sets.owners[read] + 1]] == numbers).astype(values.dtype)

    def factorise(self, components: Means, constants: PyTree = None) -> Array:
        logs, zeros = self.coefficients(components.means)
        if self.missing.most:
            return namespace(logs).concatenate([zeros[:, :1], logs], 1)
        lasts = logs[:, self.sets.lasts]
        odds = logs[:, self.sets.others] - lasts[:, self.sets.owners[self.sets.others]]
        return namespace(logs).concatenate([lasts.sum(1, keepdims=True), odds], 1)

    def counts_drawn(self, rng: Rng, means: Array, sizes: Array) -> Array:
        xp = namespace(means)
        below = xp.cumsum(means, 0) - self.sets.owners[:, None]
        passed = (rng.uniform()[self.sets.owners] >= below) & ~np.isin(
            np.arange(self.width), self.sets.lasts
        )[:, None]
        return self.sets.sums(passed.T.astype(means.dtype)).T

    def conditional_moments(self, components: Means, values: np.ndarray) -> MeansAndVariances:
        means = np.broadcast_to(
            components.means[..., None], (*components.means.shape, values.shape[1])
        )
        return means, self.variance(means)

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        """The likeliest level; and for an SD, the chance that it is wrong."""
        parts = np.split(moments[0], self.sets.lasts[:-1] + 1)
        return np.stack([part.argmax(0) for part in parts]), 1 - np.stack(
            [part.max(0) for part in parts]
        )

    def total_sizes(self, statistics: Array) -> Array:
        if not self.missing.most:
            return statistics[:, :1]
        return self.sets.sums(statistics[:, 1:])[:, self.sets.owners]

    def estimate(self, statistics: Array, constants: PyTree) -> Array:
        counts = statistics[:, 1:]
        if not self.missing.most:
            counts = jnp.pad(counts, ((0, 0), (0, 1)))
            places = np.full(self.width, len(self.sets.others))
            places[self.sets.others] = np.arange(len(self.sets.others))
            counts = counts[:, places]
            rest = jnp.maximum(statistics[:, :1] - self.sets.sums(counts), 0)
            counts = jnp.where(places == len(self.sets.others), rest[:, self.sets.owners], counts)
        return self.sets.normalised(counts)

    def held(self, means: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        held = on_boundary(means, (weights @ ~np.isnan(rows))[self.sets.owners])
        return held & (np.array(self.lengths) > 1)[self.sets.owners]

    def by_column(self, means: Tensor) -> Tensor:
        """The probability of each column's last level. Of two levels, that is the success."""
        return means[..., self.sets.lasts]


COMPONENT = Categorical
