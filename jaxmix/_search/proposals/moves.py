"""Starts near a fit, the most promising first.

A move frees a component by merging two, and spends it on some rows that another fits badly: split
and merge (Ueda et al. 2000), or with random rows, random swap (Zhao et al. 2012). The components
that it does not touch keep their parameters, so a few steps show whether it helps.

Any noise is group number g. A cluster may be merged into it, or born from it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, count, cycle, islice
from typing import NamedTuple

import numpy as np

from ..._core.linalg import log_dets
from ..._core.matching import cross_table
from ..._records.mixture import Cloud
from .births import Birth, births_within
from .crowding import births_in_noise
from .merging import merged_down
from .rows import Rows, members_of
from .transfers import chained, transferred

NEIGHBOURS = 3
MOST_RANKED = 8
CLEAR = 20.0


class Merger(NamedTuple):
    cost: float  # a rough guess at the log-likelihood lost
    kept: int
    freed: int


def _in_turn(streams: Iterable[Iterator[Cloud]]) -> Iterator[Cloud]:
    waiting = list(streams)
    while waiting:
        stream = waiting.pop(0)
        for start in islice(stream, 1):
            waiting.append(stream)
            yield start


class Neighbourhood:
    def __init__(
        self,
        rows: Rows,
        cloud: Cloud,
        generator: np.random.Generator,
        studied: dict[bytes, list[Birth]] | None = None,
    ) -> None:
        """`studied` remembers the births within groups of rows, most of which outlive a move."""
        self.g, self.studied = len(cloud.proportions), {} if studied is None else studied
        self.noisy = rows.background is not None
        rows = rows.completed_by(cloud, generator)
        self.rows = rows = (
            replace(rows, noise=max(1 - cloud.proportions.sum(), 1e-9)) if self.noisy else rows
        )
        self.cloud, self.generator = cloud, generator
        self.labels, self.heights, self.shared = rows.survey(cloud)
        self.members = members_of(self.labels, self.g + self.noisy)
        self.clustered = np.flatnonzero(self.labels < self.g)
        self.groups = [rows.group(own) for own in self.members[: self.g]]
        self.pooled = rows.pooled(
            self.groups if len(self.clustered) else [rows.group(self.members[-1])]
        )

    @cached_property
    def mergers(self) -> list[Merger]:
        """The cheapest first."""
        pairs = self._pairs if self.g > 1 else []
        if self.rows.background is None:
            return pairs
        # A cluster's rows would raise the share of the noise.
        lost = np.bincount(
            self.labels, self.rows.weights * (self.heights - self.rows.background), self.g
        )
        shares, total = self.cloud.proportions, self.rows.weights.sum()
        costs = lost[: self.g] - total * shares * np.log(shares + self.rows.noise)
        return sorted(pairs + [Merger(float(cost), self.g, i) for i, cost in enumerate(costs)])

    @cached_property
    def _pairs(self) -> list[Merger]:
        """Of each component with its nearest few, the cheapest first."""
        g, rows, (shares, means, spreads) = self.g, self.rows, self.cloud
        weights = shares * rows.weights.sum()
        cells = weights * sum(group.cells for group in self.groups) / weights.sum()
        centres = rows.whitened(means, self.pooled)
        gaps = np.stack([((centres - centre) ** 2).sum(1) for centre in centres])
        near = np.argsort(gaps + np.diag(np.full(g, np.inf)), 1)[:, :NEIGHBOURS]
        near = np.c_[near, self.shared[:g, :g].argmax(1)]
        pairs = {(min(i, j), max(i, j)) for i in range(g) for j in near[i].tolist() if i != j}
        i, j = np.transpose(sorted(pairs))

        def volumes(scatters: np.ndarray, cells: np.ndarray) -> np.ndarray:
            steadied = (scatters + self.pooled) / (cells + 1)[:, None, None]
            return cells * log_dets(steadied)

        share, apart = (
            weights[i] / (weights[i] + weights[j]),
            (means[i] - means[j]).reshape(len(i), -1, rows.p),
        )
        scatters = cells[:, None, None] * spreads
        merged = (
            scatters[i] + scatters[j] + (share * weights[j])[:, None, None] * rows.products(apart)
        )
        own = volumes(scatters, cells)
        costs = (volumes(merged, cells[i] + cells[j]) - own[i] - own[j]) / 2 + self.shared[i, j]
        costs += weights[i] * np.log(share) + weights[j] * np.log1p(-share)
        return sorted(map(Merger, costs.tolist(), i.tolist(), j.tolist()))

    def resembles(self, other: "Neighbourhood") -> bool:
        """Whether no cluster has lost more than a tenth of its rows."""
        table = cross_table(other.labels, self.labels, (len(self.members),) * 2)
        return bool((table.max(1) >= 0.9 * table.sum(1)).all())

    def births_among(self, members: np.ndarray) -> list[Birth]:
        key, rows = members.tobytes(), self.rows
        if key not in self.studied:
            found = births_within(rows, members, rows.group(members), self.pooled, self.generator)
            self.studied[key] = found
        return self.studied[key]

    @cached_property
    def births(self) -> list[Birth]:
        """The most promising first."""
        found = chain(*map(self.births_among, self.members[: self.g]), self.births_from_noise)
        return sorted(found, key=lambda birth: -birth.gain)

    @cached_property
    def births_from_noise(self) -> list[Birth]:
        if not self.noisy:
            return []
        return births_in_noise(self.rows, self.members[-1], self.heights, self.generator)

    def _parent(self, birth: Birth) -> int:
        return int(self.labels[birth.rows[0]])

    def _refitted(self, labels: np.ndarray, borrowed: dict[int, float]) -> Cloud:
        """The fit, with the components in `borrowed` made afresh from their rows."""
        rows = self.rows
        labels = labels if rows.known is None else np.where(rows.known >= 0, rows.known, labels)
        weights, means, spreads = (field.copy() for field in self.cloud)
        weights = weights * rows.weights.sum()
        for i, share in borrowed.items():
            group = rows.group(np.flatnonzero(labels == i))
            if group.weight and i < self.g:
                weights[i], means[i] = group.weight, group.mean
                spreads[i] = (group.scatter + share * self.pooled) / (group.cells + share)
        if not self.noisy:
            return rows.start(weights, means, spreads)
        gained = (
            rows.weights @ ((labels == self.g) * 1.0 - (self.labels == self.g)) / rows.weights.sum()
        )
        return rows.start(weights, means, spreads, float(np.clip(rows.noise + gained, 1e-9, 0.99)))

    def _borrowed(self, birth: Birth | None = None) -> float:
        return 0.05 if birth and birth.tight else self.rows.borrowed

    def moved(self, *moves: tuple[Merger, Birth]) -> Cloud:
        labels, borrowed = self.labels.copy(), dict[int, float]()
        for merger, birth in moves:
            labels[self.members[merger.freed]] = merger.kept
            labels[birth.rows] = merger.freed
            borrowed |= dict.fromkeys((merger.kept, self._parent(birth)), self._borrowed())
            borrowed[merger.freed] = self._borrowed(birth)
        return self._refitted(labels, borrowed)

    def _together(self) -> Iterator[Cloud]:
        """Many moves at once, which is how a fit with many clusters catches up quickly."""
        moves, touched = [], set[int]()
        for birth in self.births:
            free = (
                m for m in self.mergers if not {m.kept, m.freed} & {*touched, self._parent(birth)}
            )
            merger = None if self._parent(birth) in touched else next(free, None)
            if merger is not None:
                if merger.cost >= birth.gain:
                    break
                moves.append((merger, birth))
                touched |= {merger.kept, merger.freed, self._parent(birth)}
        while len(moves) > 1:
            yield self.moved(*moves)
            moves = moves[: len(moves) // 2]

    def _ranked(self) -> Iterator[Cloud]:
        """A merger with a birth elsewhere. A repeat of either counts against a pair."""
        pairs = [
            (a + b, merger.cost - birth.gain, a, b)
            for a, merger in enumerate(self.mergers[:MOST_RANKED])
            for b, birth in enumerate(self.births[: 2 * MOST_RANKED])
            if self._parent(birth) not in merger[1:] or self.g < 4
        ]
        for *_, a, b in sorted(pairs)[: 4 * MOST_RANKED]:
            yield self.moved((self.mergers[a], self.births[b]))

    def _recut(self) -> Iterator[Cloud]:
        """Merge two components, and cut them apart afresh."""
        for merger in self._pairs[:MOST_RANKED] if self.g > 1 else ():
            members = np.sort(np.r_[self.members[merger.kept], self.members[merger.freed]])
            for birth in sorted(self.births_among(members), key=lambda birth: -birth.gain)[:2]:
                inside = np.bincount(self.labels[birth.rows], minlength=self.g)
                moved = min(
                    len(birth.rows) + len(self.members[i]) - 2 * inside[i] for i in merger[1:]
                )
                if moved > 0.05 * len(birth.rows):
                    yield self.moved((merger, birth))

    @cached_property
    def _without_noise(self) -> tuple[Rows, np.ndarray]:
        rows = self.rows.only(self.clustered) if self.noisy else self.rows
        return rows, self.labels[self.clustered]

    @property
    def _sticky(self) -> bool:
        return self.rows.sticky and 1 < self.g < len(self.clustered)

    @cached_property
    def transfers(self) -> list[Cloud]:
        """Starts with single rows moved: by the likelihood, and by steadier spreads."""
        (rows, labels), g = self._without_noise, self.g
        if not self._sticky:
            return []
        exact = transferred(rows, labels, g, 0.01, self.generator) or chained(rows, labels, g)
        steady = transferred(rows, labels, g, 4 * rows.borrowed, self.generator)
        return [start for start in (exact, steady) if start is not None]

    @cached_property
    def is_clear(self) -> bool:
        """Whether every merger would lose far more than any birth could gain."""
        cost = self.mergers[0].cost
        return cost > CLEAR and cost > CLEAR + 2 * max((b.gain for b in self.births), default=0)

    def _ball(self, row: int, share: float) -> Birth:
        """A row, and that share of its component which lies nearest to it."""
        members = self.members[self.labels[row]]
        gaps = self.rows.whitened(self.rows.offsets(members, self.rows.values[row]), self.pooled)
        order = np.einsum("nd,nd->n", gaps, gaps).argsort()
        return Birth(0, members[order[: max(1, int(share * len(members)))]])

    def _swaps(self) -> Iterator[Cloud]:
        """A random row's surroundings take a component. By turns, the row is one fitted badly."""
        generator, worst = self.generator, self.heights.argsort()
        for badly in cycle((True, False)):
            row = worst[int(len(worst) * generator.random() ** (4 if badly else 1))]
            merger = self.mergers[int(len(self.mergers) * generator.random() ** 3)]
            yield self.moved((merger, self._ball(row, generator.uniform(0.2, 0.8) ** 2)))

    def _shaken(self) -> Iterator[Cloud]:
        (rows, labels), generator = self._without_noise, self.generator
        for borrowed in (0.01, rows.borrowed) * MOST_RANKED * self._sticky:
            start = transferred(rows, labels, self.g, borrowed, generator, generator.uniform(1, 5))
            if start is None:  # give the other moves their turn
                yield from islice(self._swaps(), 1)
            else:
                yield start

    def _loosened(self) -> Iterator[Cloud]:
        """A component holds on to its own rows, the more so in many columns. Loosen its grip."""
        shares, means, spreads = self.cloud
        for pooled in (0.3, 1.0):
            yield self.rows.start(shares, means, (1 - pooled) * spreads + pooled * self.pooled)
        generator, n = self.generator, len(self.rows)
        for turn in count():
            labels = self.labels.copy()
            strays = generator.random(n) < generator.uniform(0.05, 0.5)
            if turn % 2:  # between two neighbours only
                _, i, j = self.mergers[int(len(self.mergers) * generator.random() ** 2)]
                strays &= (labels == i) | (labels == j)
                labels[strays] = i + j - labels[strays]
                yield self._refitted(labels, dict.fromkeys((i, j), self._borrowed()))
            else:  # the components forget some of their rows
                labels[strays | (self.heights < np.quantile(self.heights, 0.2))] = -1
                yield self._refitted(labels, dict.fromkeys(range(self.g), self._borrowed()))

    def crossed(self, other: Cloud) -> Cloud | None:
        """Cut the rows wherever either fit does, and merge the pieces to get the best of both."""
        if self.g == 1 or len(self.clustered) <= self.g:
            return None
        rows, own = self._without_noise
        pieces = own * self.g + rows.survey(other).labels
        sizes = np.bincount(pieces, minlength=self.g**2)
        # Crumbs stay with the largest piece of their own cluster.
        largest = sizes.reshape(self.g, -1).argmax(1) + self.g * np.arange(self.g)
        pieces = np.where(sizes[pieces] > 0.1 * sizes[largest][own], pieces, largest[own])
        labels = merged_down(rows, pieces, self.g)
        if len(np.unique(labels * self.g + own)) <= self.g:
            return None
        return rows.start_from(labels, self.g, rows.borrowed)

    def starts(self) -> Iterator[Cloud]:
        """Without end."""
        ranked, recut = self._ranked(), self._recut()
        streams = ranked, recut, self._shaken(), ranked, self._swaps(), recut, self._loosened()
        return chain(self._together(), _in_turn(streams))
