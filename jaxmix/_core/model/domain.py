"""An interval of the real line, which holds the values of a parameter or of a cell."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Tensor, namespace


class Domain(NamedTuple):
    low: float = -np.inf
    high: float = np.inf
    discrete: bool = False
    closed: tuple[bool, bool] = (False, False)  # whether each end is itself allowed
    circular: bool = False  # whether the ends meet, so that a value is an angle

    def holds(self, x: Tensor) -> Tensor:
        above = x >= self.low if self.closed[0] else x > self.low
        inside = above & (x <= self.high if self.closed[1] else x < self.high)
        return inside & (x == namespace(x).round(x)) if self.discrete else inside

    @property
    def words(self) -> str:
        ends = zip(
            self[:2], self.closed, (("above", "at least"), ("below", "at most")), strict=True
        )
        limits = [f"{how[closed]} {end:g}" for end, closed, how in ends if np.isfinite(end)]
        return f"{'whole numbers' if self.discrete else 'numbers'} {' and '.join(limits)}".strip()

    @property
    def typical(self) -> float:
        value = float(self.from_real(np.zeros(()))[0])
        return float(np.floor(value)) if self.discrete else value

    def from_real(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """A smooth map from the whole line, and its slope."""
        xp, (low, high) = namespace(u), self[:2]
        if np.isinf(low) and np.isinf(high):
            return u, xp.ones_like(u)
        if np.isinf(high):
            return low + xp.exp(u), xp.exp(u)
        if np.isinf(low):
            return high - xp.exp(-u), xp.exp(-u)
        share, rest = 1 / (1 + xp.exp(-u)), 1 / (1 + xp.exp(u))
        return low + (high - low) * share, (high - low) * share * rest

    def to_real(self, x: Tensor) -> Tensor:
        xp, (low, high) = namespace(x), self[:2]
        if np.isinf(low) and np.isinf(high):
            return x
        above = xp.log(x - low) if low > -np.inf else xp.zeros_like(x)
        return above - xp.log(high - x) if high < np.inf else above

    def inward(self, x: Tensor) -> Tensor:
        """The nearest value that is not on an end, to which rounding may have carried it."""
        gaps = [max(abs(end) * 2.3e-16, 1e-300) if np.isfinite(end) else 0 for end in self[:2]]
        return namespace(x).clip(x, self.low + gaps[0], self.high - gaps[1])


REAL, POSITIVE, UNIT = Domain(), Domain(0), Domain(0, 1)
COUNTS = Domain(0, discrete=True, closed=(True, False))
DOMAINS = {"real": REAL, "positive": POSITIVE, "unit": UNIT, "counts": COUNTS}
