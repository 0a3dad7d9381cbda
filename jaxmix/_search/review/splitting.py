"""What it would gain to fit one group of rows with two components instead of one.

A few trial cuts are each refined by EM along a single coordinate, which takes products of the rows
with vectors only. The family's own density then judges them. The two parts differ in their means
and in a scale, but share a shape, so that chance gains little even in many columns.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from ..._core.linalg import inverse_and_log_det
from ..._core.matrices import as_diagonal, diagonal_of, is_diagonal, outer, products
from ..._core.posteriors import log_densities
from ..._records.mixture import Mixture, Moments
from ..batch import Setup
from ..proposals.groups import Groups
from ..proposals.points import neighbourhoods
from .allocation import Group

POWER_STEPS, EM_STEPS = 4, 6
# One trial begins with this share of the rows: the farthest from the mean.
FAR_SHARE = 0.01
# The most crowded spot is sought among so many rows of a cluster, and of the noise.
COMPARED_ROWS, COMPARED_IN_NOISE = 64, 1000


def chance_gain(width: int) -> float:
    """A bound on what splitting one normal cluster gains by chance, as found in simulations."""
    return 10 + 1.2 * width


class Split(NamedTuple):
    gain: float  # in log-likelihood, beyond what chance would give
    moments: Moments  # of the whole, the larger part and the smaller; with weights as proportions


def moments_in(group: Group, diagonal: bool) -> Groups:
    size = group.weights.sum()
    mean = group.weights @ group.points / (size + 1e-100)
    offsets = (group.points - mean) * np.sqrt(group.weights)[:, None]
    return Groups(size, mean, products(offsets, offsets, diagonal))


def _times(vectors: Annotated[np.ndarray, "k width"], matrix: np.ndarray) -> np.ndarray:
    return vectors * matrix[:, 0] if is_diagonal(matrix) else vectors @ matrix


def _refined(coordinates: np.ndarray, sides: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One step of EM for two normals with a common variance, for each of (trials, m) coordinates.

    `sides` are the posteriors of the first normal, and the weights sum to one.
    """
    coordinates = coordinates - (coordinates @ weights)[:, None]
    share = np.clip(sides @ weights, 1e-12, 1 - 1e-12)[:, None]
    first = ((sides * coordinates) @ weights)[:, None] / share
    second, total = -first * share / (1 - share), (coordinates**2 @ weights)[:, None]
    slope = (first - second) / np.maximum(total + first * second, 1e-12 * total + 1e-300)
    odds = np.log(share / (1 - share)) + slope * (coordinates - (first + second) / 2)
    return 0.5 + 0.5 * np.tanh(odds / 2)


@dataclass(frozen=True)
class Splitter:
    setup: Setup
    fit: Mixture
    pooled: Annotated[np.ndarray, "width width, or a diagonal as width 1"]  # within the components
    floor: Annotated[np.ndarray, "width"]

    def _floored(self, spreads: np.ndarray, total: np.ndarray) -> np.ndarray:
        return spreads + as_diagonal(self.floor + 1e-10 * diagonal_of(total), spreads)

    def _trials(
        self,
        offsets: np.ndarray,
        precision_times_offset: np.ndarray,
        weights: np.ndarray,
        compared: int,
    ) -> Annotated[np.ndarray, "trials m"]:
        """Each row's posterior of one part, for cuts across the longest axis, around the farthest
        row, around the farthest few, and around the most crowded spot.

        `precision_times_offset` are the offsets times the group's precision.
        """
        lengths, metric = (
            np.einsum("mp,mp->m", offsets, precision_times_offset),
            inverse_and_log_det(self.pooled)[0],
        )
        along = precision_times_offset @ offsets[lengths.argmax()]
        sides = [along > along.max() / 2, lengths >= np.quantile(lengths, 1 - FAR_SHARE)]
        along = along + precision_times_offset @ offsets[:compared].sum(0)
        for _ in range(POWER_STEPS):
            along = offsets @ _times((weights * along @ offsets)[None], metric)[0]
            along /= abs(along).max() + 1e-300
        some = np.s_[:: -(-len(offsets) // compared)]
        scaled = offsets[some].T / np.sqrt(diagonal_of(self.pooled))[:, None]
        radii = neighbourhoods(scaled[None], np.ones((1, scaled.shape[1]), bool), compared)[0]

        def log_distances(centre: np.ndarray, own_length: float) -> np.ndarray:
            return np.log(
                np.maximum(lengths - 2 * precision_times_offset @ centre + own_length, 1e-6)
            )

        core = log_distances(offsets[some][radii.argmin()], lengths[some][radii.argmin()])
        posteriors = 1.0 * np.stack([*sides, along > 0, core <= np.quantile(core, 8 / compared)])
        for _ in range(EM_STEPS):
            masses = posteriors * weights
            masses /= masses.sum(1, keepdims=True) + 1e-300
            coordinates = (means := masses @ offsets) @ precision_times_offset.T
            coordinates[-1] = log_distances(means[-1], coordinates[-1] @ masses[-1])
            posteriors = _refined(coordinates, posteriors, weights)
        return posteriors

    def _log_densities(self, mixture: Mixture, group: Group) -> Annotated[np.ndarray, "g m"]:
        chunks = log_densities(self.setup.family, mixture, group.values)
        return np.hstack([each for _, each in chunks])

    def _gains(self, group: Group, parts: Moments, noise: bool) -> Annotated[np.ndarray, "trials"]:
        """The gain of each trial. `parts` holds the whole, the trials' larger parts, and their
        smaller.
        """
        family, count = self.setup.family, len(parts.means)
        mixture = family.from_moments(parts._replace(proportions=np.full(count, 1 / (count + 1))))
        logs = self._log_densities(mixture, group)[:count]
        if noise:  # which keeps the rows that the smaller part does not take
            logs[: 1 + count // 2] = self._log_densities(self.fit, group)[-1]
        if self.setup.options.proportions == "free":
            logs += np.log(parts.proportions / parts.proportions[0] + 1e-300)[:, None]
        return (np.logaddexp(*np.split(logs[1:], 2)) - logs[0]) @ group.weights

    def best(
        self,
        group: Group,
        whole: Groups,
        *,
        side: np.ndarray | None = None,
        fitted: np.ndarray | None = None,
        noise: bool = False,
    ) -> Split:
        """The best of the trial splits; or if `side` marks the rows of one part, that split.

        A constrained model may gain where a free one would not, so its `fitted` spread is tried as
        the parts' shape too.
        """
        (size, mean, scatter), width = whole, len(whole.means)
        offsets, weights = group.points - mean, group.weights / size
        borrowed = 1.0 * (len(offsets) <= 2 * scatter.shape[-1])
        total = (scatter + borrowed * self.pooled) / (size + borrowed)
        precision_times_offset = _times(
            offsets, inverse_and_log_det(self._floored(total, total))[0]
        )
        if side is None:
            sides = self._trials(
                offsets,
                precision_times_offset,
                weights,
                COMPARED_IN_NOISE if noise else COMPARED_ROWS,
            )
        else:
            sides = 1.0 * side[None]
        sides = np.where((sides @ weights > 0.5)[:, None] & (not noise), 1 - sides, sides)
        masses = np.concatenate([1 - sides, sides]) * weights
        shares = masses.sum(1) + 1e-100
        means, pulled = (
            masses @ each / shares[:, None] for each in (offsets, precision_times_offset)
        )
        # Each part's mean squared distance from its own mean, steadied by one typical row.
        spreads = masses @ np.einsum("mp,mp->m", offsets, precision_times_offset) - shares * (
            means * pulled
        ).sum(1)
        typical = np.tile(np.maximum(sum(np.split(spreads, 2)), 1e-12), 2)
        scales = (size * np.maximum(spreads, 0) / typical + 1) / (size * shares + 1)
        between = sum(np.split(outer(means * shares[:, None], means, is_diagonal(total)), 2))
        shapes = [(total, np.tile(total - between * size / (size + borrowed), (2, 1, 1)))]
        shapes += [] if fitted is None else [(fitted, fitted)]
        chances = chance_gain(width) * (masses @ group.thinning / shares)[len(sides) :]
        splits = []
        for own, shared in shapes:
            spreads = self._floored(np.r_[own[None], scales[:, None, None] * shared], total)
            parts = Moments(size * np.r_[1, shares], mean + np.r_[[0 * mean], means], spreads)
            gains = self._gains(group, parts, noise) - chances
            k = int(gains.argmax())
            splits.append(
                Split(gains[k], Moments(*(a[[0, 1 + k, 1 + k + len(sides)]] for a in parts)))
            )
        return max(splits, key=lambda split: split.gain)
