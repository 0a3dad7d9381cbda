"""How a density's location follows from a row's predictors and exposure.

`free` holds each column's unconstrained parameters: its line, and then the density's others.
"""

from dataclasses import dataclass
from typing import Annotated, cast

import numpy as np

from ..._arrays import Tensor, Tree
from ..._core.model.domain import REAL
from ..._core.numerics import matmul
from ..._records.layout import Layout
from ..density.density import Density, cellwise
from ..density.matching import starting_values
from ..independent import positive
from .lines import design_of


@dataclass(frozen=True)
class Location:
    density: Density
    k: int  # the predictors' terms, with which a row ends
    sized: bool  # whether an exposure follows the cells
    layout: Layout

    p = property(lambda self: self.layout.p)
    link = property(lambda self: self.density.parameters[self.density.location])
    place = property(lambda self: list(self.density.parameters).index(self.density.location))

    def others(self, entries: tuple[Tree, ...]) -> list[Tree]:
        return [each for j, each in enumerate(entries) if j != self.place]

    def exposures(self, values: Tensor) -> Tensor | float:
        return positive(values[self.p : 2 * self.p]) if self.sized else 1.0

    def parameters(self, free: Tensor, location: Tensor) -> tuple[Tensor, ...]:
        """All the density's parameters, in its own order."""
        domains = enumerate(self.others(self.density.constraints), 1 + self.k)
        values = [own.from_real(free[..., j])[0] for j, own in domains]
        values.insert(self.place, location)
        return tuple(values)

    def linear(self, free: Tensor, values: Tensor | np.ndarray) -> Annotated[Tensor, "g p n"]:
        return matmul(free[..., : 1 + self.k], design_of(cast(Tensor, values), self.k, self.layout))

    def located(self, linear: Tensor, values: Tensor | np.ndarray) -> Annotated[Tensor, "g p n"]:
        linear = linear if self.link == REAL else linear.clip(-300, 300)
        return self.link.from_real(linear)[0] * self.exposures(cast(Tensor, values))

    def by_row(self, free: Tensor, values: Tensor | np.ndarray) -> Annotated[Tensor, "g p n"]:
        return self.located(self.linear(free, values), values)

    def level(
        self, means: np.ndarray, variances: np.ndarray
    ) -> Annotated[np.ndarray, "... p free"]:
        """Level lines with about these moments."""
        free = self.density.unconstrained(cellwise(self.density, starting_values, means, variances))
        return np.stack([free[self.place], *[0 * means] * self.k, *self.others(free)], -1)
