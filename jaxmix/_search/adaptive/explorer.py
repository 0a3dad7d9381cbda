"""The default search: open with strong starts, and improve the leader until nothing helps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, islice

import numpy as np

from ..._progress import Advance, no_progress
from ..._records.mixture import Cloud
from ..batch import Pool, Setup
from ..proposals.births import Birth
from ..proposals.moves import Neighbourhood
from ..proposals.partitions import Partitions
from ..proposals.rows import Rows
from .race import MARGIN, SAME_HEIGHT, Race, Standings

STREAM = 4
MOST_ROUNDS, PATIENCE = 30, 3
USUAL_STARTS = 100  # at most; for planning memory and showing progress
# The search may take as many steps as this many opening starts took, or else this many seconds.
STARTS_OF_WORK, MOST_STEPS_A_START, LEAST_SECONDS = 80, 25, 0.5
# A loop over g shares programs by masking spare components, where a step takes so few seconds that
# they cost less than compiling would.
SLOTS, CHEAP_TO_PAD = (3, 6, 10, 15, 20), 2e-3


class Explorer:
    def __init__(self, setup: Setup, pool: Pool) -> None:
        options = setup.options
        self.rows, self.g = Rows.of(setup, pool), options.n_components
        careful = setup.careful or self.rows.far_flung
        setup = replace(setup, bounded=options.floored, exploring=True, careful=careful)
        if setup.slots is None and setup.seconds_per_step(pool) < CHEAP_TO_PAD:
            setup = replace(setup, slots=next((size for size in SLOTS if size >= self.g), None))
        self.race, self.partitions = Race(setup, pool), Partitions(self.rows, options.seed)
        self.generator = np.random.default_rng([options.seed, STREAM])
        self._fresh, self._indices = np.zeros(0, bool), count()  # the starts that were no moves
        self._studied: dict[bytes, list[Birth]] = {}
        self._around: Neighbourhood | None = None
        self._height, self._height_of_moves = -np.inf, -np.inf
        self._moves: Iterator[Cloud] = iter(())
        self._crossed: set[float] = set()

    @property
    def around(self) -> Neighbourhood:
        """The neighbourhood of the leader."""
        race, last = self.race, self._around
        if last is not None and race.best <= self._height + SAME_HEIGHT:
            return last
        near = Neighbourhood(self.rows, race.leader, self.generator, self._studied)
        self._around, self._height = near, race.best
        # After a slight change, the moves that failed would only fail again.
        if last is None or race.best > self._height_of_moves + MARGIN or not near.resembles(last):
            self._moves, self._height_of_moves = near.starts(), race.best
        return near

    def _crossings(self) -> Iterator[Cloud]:
        """Of the leader with the highest fresh starts not yet used, even those that dropped out."""
        race = self.race
        heights = np.where(race.runs.sound, race.runs.objective * race.rows, -np.inf).round(1)
        self._crossed.add(heights[race.score.argmax()])
        for i in np.argsort(-heights, kind="stable"):
            if self._fresh[i] and np.isfinite(heights[i]) and heights[i] not in self._crossed:
                self._crossed.add(heights[i])
                start = self.around.crossed(race.cloud(i))
                if start is not None:
                    yield start

    def round(self, fresh: int, moves: int = 0, given: Sequence[Cloud] = ()) -> float:
        """Race some fresh starts, moves from the leader and given starts. Returns the gain."""
        before, within, starts = self.race.best, None, list(given)
        if moves and np.isfinite(before):
            near, crossings = self.around, islice(self._crossings(), moves // 4)
            within, transfers = near.pooled, [near.transfers.pop(0)] if near.transfers else []
            starts += islice(chain(transfers, crossings, self._moves), moves)
        else:
            fresh += moves
        opening = [self.partitions.start(self.g, i, within) for i in islice(self._indices, fresh)]
        self.race.run(opening + starts)
        self._fresh = np.r_[self._fresh, np.arange(fresh + len(starts)) < fresh]
        return self.race.best - before if np.isfinite(self.race.best) else 0.0

    def resume(self, standings: Standings, fresh: int) -> None:
        """Go on from an earlier race, whose first starts were that many fresh ones."""
        self.race.include(*standings, polished=False)
        self._fresh, self._indices = np.arange(len(standings.score)) < fresh, count(fresh)

    def _patience(self) -> int:
        """How many fruitless rounds to bear: fewer if starts agree, or if no move looks good."""
        race = self.race
        if not np.isfinite(race.best):
            return PATIENCE
        hits = (race.score[self._fresh] > race.best - 5 * SAME_HEIGHT).sum()
        agreed = hits >= max(3, self._fresh.sum() / 2)
        if hits >= 2 and self.around.is_clear:
            return 0 if agreed and not self.around.transfers else 1
        return 1 if agreed else PATIENCE - (hits >= 3)

    def explore(self, advance: Advance = no_progress, given: Sequence[Cloud] = ()) -> bool:
        """Whether the search came to rest before its work ran out."""
        race = self.race
        alone = race.setup.options.n_origins == 1
        opening = 1 if alone else 6 if race.dear else 8
        self.round(opening, given=given)
        if alone:
            return True
        steps_a_start = min(race.steps / opening, MOST_STEPS_A_START) + 4
        budget = max(STARTS_OF_WORK * steps_a_start, LEAST_SECONDS / race.seconds)
        # Among very many parameters there is always some trifle to gain.
        slight = 0.1 + 2e-3 * max(
            self.rows.family.size(self.g) - self.g * self.rows.family.width, 0
        )
        width, fruitless = 16 if race.cheap else opening, 0
        for _ in range(MOST_ROUNDS):
            if fruitless >= self._patience():
                return True
            if race.steps > budget:
                break
            advance(width)
            gain = self.round(width // 4, width - width // 4)
            fruitless = 0 if gain > slight else fruitless + 1
        return fruitless > 0
