"""Refuse values that a density cannot give, and a density that cannot be fitted to them."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import first_true, row_chunks
from ..._core.model.domain import POSITIVE, REAL, UNIT
from ..._core.model.support import Support
from ..._errors import InputError, row_error
from ..._records.layout import Layout
from ..._records.measures import Measures
from ..._records.options import Options
from .density import Density, cellwise
from .matching import starting_values

# Ordinary values for each kind of parameter. Some lie on either side of 1, where shapes change.
PROBES = {REAL: (0.3, -0.7, 1.1), POSITIVE: (2.1, 0.7, 1.3), UNIT: (0.4, 0.7, 0.25)}
MOST_ROWS, GRID_POINTS = 500, 2048
# How far a parameter is moved, in its log or logit; and how near its peak a sharp edge is, in logs.
NUDGE, SHARP_EDGE = 0.3, 4.0
LARGEST_TOTAL = 1e6


def probed(density: Density, x: np.ndarray) -> np.ndarray:
    """The log density at each value, with a row for each of a few settings of the parameters."""
    settings = (np.array(PROBES[own])[:, None] for own in density.constraints)
    return cellwise(density, "log_density", x, *settings)[0]


def _pooled(density: Density, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Parameters that suit a whole column."""
    return cellwise(density, starting_values, np.nanmean(x)[None], np.nanvar(x)[None])


def _require_regular(density: Density, x: np.ndarray, title: str) -> None:
    """Refuse a density whose likelihood has no smooth maximum near parameters that suit x.

    Each parameter is moved a little each way. Neither the total nor a sharp edge may move with it.
    """
    free = np.array(density.unconstrained(_pooled(density, x)))
    real = np.array([[own == REAL] for own in density.constraints])
    moves = NUDGE * np.diag(np.where(real, np.minimum(x.std(), 1 + abs(free)), 1)[:, 0])
    settings = density.constrained(free + np.c_[0 * free, moves, -moves])
    grid = np.linspace(x.min() - np.ptp(x), x.max() + np.ptp(x), GRID_POINTS)
    if not density.domain.discrete:
        grid = grid[density.domain.holds(grid)]
        (logs,) = cellwise(density, "log_density", grid, *(each[:, None] for each in settings))
        finite = np.isfinite(logs)
        high = finite[0] & (logs[0] > logs[0].max(initial=-np.inf, where=finite[0]) - SHARP_EDGE)
        sharp = (high[1:] & ~finite[0, :-1]) | (high[:-1] & ~finite[0, 1:])
        if sharp.any() and (finite != finite[0]).any():
            raise InputError(
                f"The support of {title} moves with a parameter, so the maximum lies on its edge, "
                "where Newton's steps and standard errors both fail. Fix that end, and give it to "
                "jm.Distribution as support=(low, high)."
            )
    totals = cellwise(density, "integrals", *settings)[2]
    if not totals.max() < min(1.02 * totals.min(), LARGEST_TOTAL):
        raise InputError(
            f"The total of {title} over {density.domain.words} is infinite, or changes with the "
            "parameters, so a fit would mean nothing. Give jm.Distribution every term of the log "
            "density, and its support=, such as (-pi, pi) for an angle. The support must not move "
            "with a parameter."
        )


@dataclass(frozen=True)
class DensitySupport(Support):
    density: Density

    def _faults(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The impossible values, and those at which the density is only ever NaN."""
        density, seen = self.density, ~np.isnan(x)
        faults, broken = seen & ~density.domain.holds(x), np.zeros(len(x), bool)
        if not (density.exact or faults.any()):
            doubted = np.flatnonzero(seen & ~np.isfinite(probed(density, x)).any(0))
            if len(doubted):
                (logs,) = cellwise(density, "log_density", x[doubted], *_pooled(density, x))
                faults[doubted], broken[doubted] = ~np.isfinite(logs), ~(logs < np.inf)
        return faults, broken

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        title = layout.kinds[0].title
        for rows in row_chunks(len(values), 1):
            for j, column in enumerate(values[rows, : layout.p].T):
                faults, broken = self._faults(column)
                if (row := first_true(faults)) is None:
                    continue
                why = f"{title} values are {self.density.domain.words}: correct it"
                if broken[row]:
                    why = f"The log density of {title} is NaN or infinite there: mend it"
                elif self.density.domain.holds(column[row]):
                    why = f"That is outside the support of {title}: correct it"
                fault, cure = f"{what} has {column[row]:.15g}", f"{why}, or use another family."
                raise row_error(fault, rows.start + row, cure, layout.titles[j])

    def check_sample(self, measures: Measures, options: Options) -> None:
        density, layout = self.density, measures.sample.layout
        for title, column in zip(layout.titles, measures.sample.values.T, strict=False):
            if not density.domain.discrete and np.nanmin(column) == np.nanmax(column):
                raise InputError(f"Column {title} is constant. Leave it out.")
            if density.exact:
                continue
            x = column[~np.isnan(column)][:MOST_ROWS]
            found = np.array(cellwise(density, "curvatures", x, *_pooled(density, x)))
            usable = (np.isfinite(found).mean(1) > 0.5).reshape(2, -1).all(0)
            usable &= np.nan_to_num(found).reshape(2, len(usable), -1).any((0, 2))
            if (j := first_true(~usable)) is not None:
                raise InputError(
                    f"In column {title}, the derivative of the log density in "
                    f"{layout.kinds[0].parameters[j]!r} is NaN or always zero. Use every "
                    "parameter, and keep both branches of any jnp.where finite."
                )
            _require_regular(density, x, layout.kinds[0].title)

    def n_outcomes(self, measures: Measures) -> float:
        low, high, discrete, *_ = self.density.domain
        return (
            float(np.exp(min(measures.sample.layout.p * np.log(high - low + 1), 40)).round())
            if discrete and high < np.inf
            else np.inf
        )

    def cures(self, measures: Measures, options: Options) -> list[str]:
        return [] if self.density.exact else ["a start= in jm.Distribution"]
