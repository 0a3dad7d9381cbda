"""Fill missing cells from the mixture, given the rest of their rows."""

from typing import Annotated

import numpy as np

from .._arrays import at_places, in_order, pick, row_chunks
from .._core.model.component import MeansAndVariances
from .._core.model.family import Family
from .._core.model.randomness import host_rng
from .._core.posteriors import histories_in_sequence, log_joints, posteriors
from .._records.mixture import ByGroup, Mixture
from .model import Model

# A component this unlikely adds nothing, even if its variance is infinite.
NEGLIGIBLE = 1e-300


def marginal_moments(family: Family, components: ByGroup, values: np.ndarray) -> MeansAndVariances:
    """The moments of (d, n) rows' points under each component, given only the rows' design."""
    blank = np.where(np.arange(family.d)[:, None] < family.p, np.nan, values)
    return family.conditional_moments(components, blank)


def best_cells(family: Family, moments: MeansAndVariances, values: np.ndarray) -> MeansAndVariances:
    """The (p, n) best guesses at the cells and their SDs, from the moments of their points."""
    each = [
        own.best_cells((at_places(moments[0], span), at_places(moments[1], span)), rows)
        for own, span, rows in family.each(family.spans, family.rows(values))
    ]
    guesses, sds = (in_order(parts, family.columns) for parts in zip(*each, strict=True))
    return guesses, sds


def owned_by_columns(family: Family) -> Annotated[np.ndarray, "width p"]:
    """Flag the coordinates of a point that belong to each column: those that are NaN when it is."""
    return np.isnan(family.points(np.where(np.eye(family.d, family.p), np.nan, 1)))


class Imputation:
    def __init__(
        self,
        model: Model,
        values: Annotated[np.ndarray, "n d"],
        labels: np.ndarray | None,
        mixture: Mixture,
    ) -> None:
        self.family, self.mixture, self.values = model.family, mixture, values
        self.wanting = np.flatnonzero(np.isnan(values[:, : self.family.p]).any(1))
        if self.family.subjects and len(self.wanting):  # a row's neighbours tell of it too
            self.wanting = np.arange(len(values))
        g, rows = model.options.n_origins, values[self.wanting]
        self.labels = pick(labels, self.wanting)
        joints = (
            log_joints(self.family, self.mixture, rows, labels=self.labels)
            if len(rows)
            else iter(())
        )
        self.posterior = posteriors(joints, len(rows), g).T
        self.chunks = list(row_chunks(len(rows), g * self.family.width))
        if self.family.subjects and self.chunks:
            self.chunks = [slice(None)]

    def _blank(self) -> np.ndarray:
        return self.values[:, : self.family.p].copy()

    def _fill(self, table: np.ndarray, chunk: slice, cells: Annotated[np.ndarray, "p n"]) -> None:
        rows, p = self.wanting[chunk], self.family.p
        table[rows] = np.where(np.isnan(self.values[rows, :p]), cells[:p].T, table[rows])

    def expected(self) -> tuple[Annotated[np.ndarray, "n p"], Annotated[np.ndarray, "n p"]]:
        """The filled rows and their SDs."""
        filled = self._blank()
        sds = np.zeros_like(filled)
        for chunk in self.chunks:
            rows, shares = self.values[self.wanting[chunk]].T, self.posterior[:, None, chunk]
            means, variances = self.family.conditional_moments(self.mixture.components, rows)
            mean = (shares * means).sum(0)
            spreads = np.where(shares > NEGLIGIBLE, variances + (means - mean) ** 2, 0)
            cells = best_cells(self.family, (mean, (shares * spreads).sum(0)), rows)
            for table, own in zip((filled, sds), cells, strict=True):
                self._fill(table, chunk, own)
        return filled, sds

    def drawn(self, generator: np.random.Generator) -> Annotated[np.ndarray, "n p"]:
        filled = self._blank()
        uniforms = generator.random(len(self.wanting))
        origins = (uniforms >= self.posterior.cumsum(0)[:-1]).sum(0)
        if self.family.subjects and self.chunks:
            histories, places = histories_in_sequence(
                self.family, self.mixture, self.values, self.labels
            )
            origins = self.family.subjects.drawn(self.mixture, histories, uniforms)[places]
        for chunk in self.chunks:
            rng = host_rng(generator, self.values[self.wanting[chunk]].T)
            self._fill(
                filled,
                chunk,
                self.family.sample(rng, self.mixture.components, origins[chunk], given=True),
            )
        return filled
