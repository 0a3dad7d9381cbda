"""The terms of a log-linear model for some items, and where they act in the items' tables.

An ordinal item has P(m) proportional to exp(a_m + m b): the adjacent-category logit. Each component
has its own b, and they share the level effects a_m, of which the first two are zero. A categorical
item has log odds for each level against its first. An associated pair adds a term for each pair of
levels but the first ones, which the components share. Predictors act on b, and on the log odds.
"""

from collections.abc import Sequence
from itertools import product
from typing import Annotated, NamedTuple, cast

import numpy as np
from jax import Array

from ..._arrays import Tensor, namespace
from ..._core.numerics import IMPOSSIBLE, einsum, matmul, softmax_over_components


class Effect(NamedTuple):
    """One coefficient. It multiplies the product of the indicators of some items' levels.

    An ordinal item's own effect has the level None, and multiplies the level's number.
    """

    items: tuple[int, ...]
    levels: tuple[int | None, ...]


class Effects:
    """Associated items have one joint table. Otherwise each item is a table of its own."""

    def __init__(
        self,
        lengths: Sequence[int],
        ordinal: Sequence[bool],
        pairs: Sequence[tuple[int, int]],
        k: int,
    ) -> None:
        items = range(len(lengths))
        self.own = [
            Effect((j,), (m,))
            for j in items
            for m in ([None][: lengths[j] - 1] if ordinal[j] else range(1, lengths[j]))
        ]
        self.level_effects = [
            Effect((j,), (m,)) for j in items if ordinal[j] for m in range(2, lengths[j])
        ]
        self.associations = [
            Effect(pair, levels)
            for pair in pairs
            for levels in product(*(range(1, lengths[j]) for j in pair))
        ]
        self.table_of = np.zeros(len(lengths), int) if pairs else np.arange(len(lengths))
        # The level that each item has in each cell of its table, or -1 in padding.
        self.levels = np.indices(lengths if pairs else [max(lengths)]).reshape(
            len(lengths) if pairs else 1, -1
        )
        self.levels = np.where(self.levels < np.c_[list(lengths)], self.levels, -1)
        self.real = (self.levels[:1] if pairs else self.levels).T >= 0  # (cells, tables)
        # For each level of each item, the cells of the tables that have it.
        self.margins = np.array(
            [self._cells(Effect((j,), (m,))).ravel() for j in items for m in range(lengths[j])]
        )
        terms = [
            *product(self.own, range(1 + k)),
            *product(self.level_effects + self.associations, [0]),
        ]
        tables = self.table_of[[effect.items[0] for effect, _ in terms]]
        self.places = np.full((self.real.shape[1], np.bincount(tables).max()), -1)
        design = np.zeros((*self.places.shape, len(self.real), 1 + k))
        for place, ((effect, term), table) in enumerate(zip(terms, tables, strict=True)):
            slot = (self.places[table] >= 0).sum()
            self.places[table, slot], design[table, slot, :, term] = (
                place,
                self._cells(effect)[:, table],
            )
        self._design = design.reshape(*self.places.shape, -1)

    def _cells(self, effect: Effect) -> Annotated[np.ndarray, "cells tables"]:
        each = [
            self.levels[j] if m is None else self.levels[j] == m
            for j, m in zip(*effect, strict=True)
        ]
        own = np.arange(self.real.shape[1]) == self.table_of[effect.items[0]]
        return 1.0 * np.prod(each, 0)[:, None] * own * self.real

    def log_probabilities(
        self, free: Annotated[Tensor, "... tables k"], design: Annotated[Tensor, "1+terms n"]
    ) -> Annotated[Tensor, "cells ... tables n"]:
        xp = namespace(free, design)
        lines = matmul(free[..., None, :], cast(Tensor, self._design.astype(free.dtype)))
        lines = lines.reshape(*free.shape[:-1], len(self.real), len(design))
        linear = xp.where(
            self.real.T[..., None], matmul(lines, design.astype(free.dtype)), IMPOSSIBLE
        )
        linear = xp.moveaxis(linear, -2, 0)
        flat = linear.reshape(len(linear), -1)
        return (flat - softmax_over_components(flat)[1]).reshape(linear.shape)

    def moments(
        self,
        chances: Annotated[Array, "cells g tables n"],
        weights: Annotated[Array, "g tables n"],
        design: Annotated[Array, "1+terms n"],
    ) -> tuple[Annotated[Array, "g tables k"], Annotated[Array, "g tables k k"]]:
        """The weighted sums of the means, and of the covariances, of what the effects multiply."""
        terms = self._design.astype(weights.dtype).reshape(
            *self.places.shape, len(chances), len(design)
        )
        totals = einsum(
            "cgbn,sn->gbcs",
            chances * weights,
            (design[:, None] * design).reshape(-1, design.shape[1]),
        )
        totals = totals.reshape(*totals.shape[:3], len(design), len(design))
        squares = einsum("bkcs,gbcst,blct->gbkl", terms, totals, terms)
        # Each effect has one term, so its mean in a row is that term times a sum over the cells.
        means = einsum("bkc,cgbn->gbkn", terms.sum(3), chances) * design[terms.any(2).argmax(2)]
        return einsum("bkcs,gbcs->gbk", terms, totals[..., 0]), squares - matmul(
            means * weights[:, :, None], means.mT
        )

    def possible(self, answers: Annotated[Tensor, "p n"]) -> Annotated[Tensor, "cells tables n"]:
        """Flag the cells that agree with the answers. A missing answer agrees with any."""
        xp, levels = namespace(answers), self.levels.T[..., None].astype(answers.dtype)
        agrees = (answers == levels) | (xp.isnan(answers) & (levels >= 0))
        return agrees.all(1, keepdims=True) if self.associations else agrees

    def marginal(
        self, cells: Annotated[Tensor, "cells ... tables n"]
    ) -> Annotated[Tensor, "... width n"]:
        """The probability of each item's levels, from those of the cells."""
        flat = (
            namespace(cells)
            .moveaxis(cells, 0, -3)
            .reshape(*cells.shape[1:-2], self.real.size, cells.shape[-1])
        )
        return matmul(cast(Tensor, self.margins.astype(cells.dtype)), flat)
