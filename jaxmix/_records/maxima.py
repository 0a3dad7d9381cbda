"""What a search hands to the result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .mixture import Mixture, Params

# Evidence that differs by less than this does not tell two maxima apart.
NEAR_TIE = 1.0


@dataclass(frozen=True, eq=False)
class Maximum:
    """One distinct end point of the search, and how many starts reached it."""

    objective: float
    hits: int
    spurious: bool
    converged: bool
    n_iter: int = field(repr=False)
    _mixture: Mixture = field(repr=False)  # in the user's units
    # Most maxima are never looked at, so the rest is worked out only when asked for.
    _show: Callable[[Mixture], Params] = field(repr=False)
    _count_sizes: Callable[[], np.ndarray] = field(repr=False)
    _weigh: Callable[[], float] | None = field(repr=False)
    _doubt: Callable[[], bool] = field(repr=False)

    @cached_property
    def params(self) -> Params:
        return self._show(self._mixture)

    @cached_property
    def evidence(self) -> float | None:
        """The objective, less what it owes to loose components. None if saved without it."""
        return None if self._weigh is None else self._weigh()

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows allocated to each component."""
        return self._count_sizes()


@dataclass(frozen=True)
class Starts:
    """What became of the starts of a search."""

    total: int
    empty: int
    collapsed: int
    redrawn: int  # CEM starts that emptied a cluster and were drawn afresh
    set_aside: int  # those that fell behind in a race, or did poorly on a subsample
    # Those that owed nothing to another, and how many of them led to the best maximum. A fit that
    # was saved without these counts has None.
    independent: int | None = None
    agreeing: int | None = None


class Findings(NamedTuple):
    chosen: Maximum
    listed: Callable[[], tuple[Maximum, ...]]  # every distinct maximum, highest first
    starts: Starts
    settled: bool  # False if the default search was still improving, or found its best only once
