"""Latent classes: within a component, each column takes its levels with chances of its own."""

from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import PyTree, Tensor, namespace
from .._core.seam.interfaces import MeansAndVariances
from .._core.seam.randomness import Rng
from .._errors import InputError
from .._records.measures import Measures
from .._records.mixture import ByColumn, Mixture, Params, extended
from .._records.options import Options
from .._records.sample import Layout, Sample, names_its_rows
from .independent import Means, on_boundary
from .shares import Shares


@dataclass(frozen=True)
class Categorical(Shares):
    levels: tuple[int, ...] = ()  # how many each column has

    @classmethod
    def of(cls, options: Options, layout: Layout) -> Self:
        return replace(super().of(options, layout), levels=tuple(map(len, layout.levels)))

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.levels

    @property
    def _numbers(self) -> np.ndarray:
        """Of each level, within its column."""
        return np.concatenate([np.arange(count) for count in self.levels])

    @property
    def _read(self) -> np.ndarray:
        """The levels that have features. In complete rows, the others imply the last."""
        return np.arange(self.width) if self.gaps.most else self.others

    def _split(self, entries: Tensor, axis: int = -1) -> list[Tensor]:
        return namespace(entries).split(entries, self.lasts[:-1] + 1, axis)

    def n_outcomes(self, sample: Sample) -> float:
        return float(np.exp(np.log(self.levels).sum().clip(0, 40)).round())

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        return

    def check_sample(self, measures: Measures, options: Options) -> None:
        sample = measures.sample
        for title, count, rows in zip(
            sample.layout.titles, self.levels, sample.observed, strict=True
        ):
            if names_its_rows(count, max(rows, count)):
                raise InputError(
                    f"Column {title} has {count:,} levels in {max(rows, count):,.0f} rows, so it "
                    "is an identifier and no category. Leave it out, or group its values."
                )

    def from_params(self, params: Params, what: str) -> Means:
        given = getattr(params, "probabilities", None)
        if given is None and set(self.levels) == {2}:
            given = {j: np.c_[1 - last, last] for j, last in enumerate(params.means.T)}
        given = given or {}
        names = self.layout.columns if set(self.layout.columns) == set(given) else given
        parts = [np.array(given[name], float) for name in names]
        if [part.shape for part in parts] != [(len(params.means), k) for k in self.levels]:
            raise InputError(
                f"{what} lacks a probability for each level. Give the params of a fit to these "
                "columns and levels, or a partition."
            )
        return self.valid(np.hstack(parts), what)

    def points(self, values: Tensor) -> Tensor:
        cells = values[self.owners]
        return (cells == self._numbers[:, None]).astype(values.dtype) + 0 * cells

    def base(self, counts: Tensor, sizes: Tensor) -> Tensor:
        return 0 * sizes[0]

    def feature_matrix(self, values: Tensor) -> Tensor:
        """A column of zeros stands first, so that every feature is one test of one column."""
        xp, read = namespace(values), self._read
        cells = xp.concatenate([xp.zeros_like(values[:1]), values])
        cells = cells if xp is np else lax.optimization_barrier(cells)  # or the loop is scalar
        numbers = np.r_[0, self._numbers[read]][:, None].astype(values.dtype)
        return (cells[np.r_[0, self.owners[read] + 1]] == numbers).astype(values.dtype)

    def natural(self, components: Means) -> Array:
        logs, zeros = self.coefficients(components.means)
        if self.gaps.most:
            return namespace(logs).concatenate([zeros[:, :1], logs], 1)
        lasts = logs[:, self.lasts]
        odds = logs[:, self.others] - lasts[:, self.owners[self.others]]
        return namespace(logs).concatenate([lasts.sum(1, keepdims=True), odds], 1)

    def counts_drawn(self, rng: Rng, means: Array, sizes: Array) -> Array:
        xp = namespace(means)
        below = xp.cumsum(means, 0) - self.owners[:, None]
        passed = (rng.uniform()[self.owners] >= below) & ~np.isin(
            np.arange(self.width), self.lasts
        )[:, None]
        return self.block_sums(passed.T.astype(means.dtype)).T

    def conditional_moments(self, components: Means, values: np.ndarray) -> MeansAndVariances:
        means = np.broadcast_to(
            components.means[..., None], (*components.means.shape, values.shape[1])
        )
        return means, self.variance(means)

    def best_cells(self, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
        """The likeliest level; and for an SD, the chance that it is wrong."""
        parts = self._split(moments[0], 0)
        return np.stack([part.argmax(0) for part in parts]), 1 - np.stack(
            [part.max(0) for part in parts]
        )

    def estimate(self, statistics: Array, constants: PyTree) -> Array:
        counts = statistics[:, 1:]
        if not self.gaps.most:
            counts = jnp.pad(counts, ((0, 0), (0, 1)))
            places = np.full(self.width, len(self.others))
            places[self.others] = np.arange(len(self.others))
            counts = counts[:, places]
            rest = jnp.maximum(statistics[:, :1] - self.block_sums(counts), 0)
            counts = jnp.where(places == len(self.others), rest[:, self.owners], counts)
        return self.normalised(counts)

    def held(self, means: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        held = on_boundary(means, (weights @ ~np.isnan(rows))[self.owners])
        return held & (np.array(self.levels) > 1)[self.owners]

    def places(self, layout: Layout) -> list[str]:
        pairs = zip(layout.titles, layout.levels, strict=True)
        return [f"column {title}, level {level!r}" for title, levels in pairs for level in levels]

    def coordinates(self, g: int, layout: Layout, scale: np.ndarray) -> list[tuple[str, float]]:
        pairs = zip(layout.columns, layout.levels, strict=True)
        names = [f"{column}={level}" for column, levels in pairs for level in levels[:-1]]
        return [(f"probability[{i}, {name}]", 1.0) for i in range(g) for name in names]

    def by_column(self, means: Tensor) -> Tensor:
        """The chance of each column's last level, which of two is the success."""
        return means[..., self.lasts]

    def to_params(self, mixture: Mixture, compact: bool = False) -> Params:
        parts = zip(self.layout.columns, self._split(mixture.means), strict=True)
        return extended(super().to_params(mixture), probabilities=ByColumn(parts, range(self.p)))


FAMILY = Categorical
