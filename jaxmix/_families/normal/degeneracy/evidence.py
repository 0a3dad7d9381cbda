"""What a maximum's log-likelihood overstates, because its components are not pinned down.

A maximum's evidence is its objective less this discount. docs/methods.md gives the formulas.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ...._core.matrices import is_diagonal, relative_to
from ..models import CovarianceModel
from .bounds import TOUCHING, below

# Rows tied in some direction are credited with this share of the typical variance there.
TIED_VARIANCE = 0.1
# A column is part of a direction if it has this share of the direction's squared length.
LEAST_LOADING = 1e-3
# A component's scale is the typical one with this chance, and otherwise log-normal about it.
TYPICAL_CHANCE, SCALE_SD = 0.75, 3.0
SPARE_DF = 3
# What a surprising shape and a small size cost, and the rows beyond which those costs fade.
# They were chosen on benchmarks.designs.TUNING.
SHAPE_WEIGHT, SIZE_WEIGHT, ENOUGH_ROWS = 0.9, 4.0, 30
TYPICAL_ROUNDS, NEWTON_STEPS = 3, 4


class Fitted(NamedTuple):
    """A stack of fits, as the discount sees them."""

    covariances: Annotated[np.ndarray, "fits g p p, or fits g p 1"]
    rows: Annotated[np.ndarray, "fits g"]  # effective rows in each component
    cells: Annotated[np.ndarray, "fits g"]  # the attribute vectors in those rows
    freedom: Annotated[np.ndarray, "fits g"]  # cells, less those spent on the means
    floors: Annotated[np.ndarray, "fits g p"]
    unused: Annotated[np.ndarray, "fits g"]  # directions' worth of the floor that no rows show
    steps: Annotated[np.ndarray, "fits p"]
    seen: Annotated[np.ndarray, "fits"]  # the share of the cells that were observed


def _log_dets(matrices: np.ndarray) -> np.ndarray:
    return (
        np.log(matrices[..., 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]
    )


def _eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if matrices.shape[-1] == 1:
        return matrices[..., 0], np.ones_like(matrices)
    return np.linalg.eigh(matrices)


def _witnesses(axes: np.ndarray, held: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The share of the rows that have every column of a direction in which the floor binds."""
    columns = (axes**2 > LEAST_LOADING).sum(-2)
    shares = seen[:, None, None] ** columns
    return np.where(held.any((1, 2)), (shares * held).max((1, 2)), 1)


def _credited(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The covariances that the recording can vouch for, and the log-likelihood lost by using them.

    A normal density above 1 / step gives a row more than all the probability there is. A pile of
    tied rows has whatever density the floor allows, which says nothing about clusters.
    The covariances come back as (fits, g, blocks, m, m): p blocks if diagonal, and otherwise one.
    """
    capped = np.maximum(fitted.steps[:, None] ** 2 / (2 * np.pi), TOUCHING * fitted.floors)
    fit, own = np.nonzero(below(fitted.covariances, capped))
    blocks = np.expand_dims(fitted.covariances, 3 if is_diagonal(fitted.covariances) else 2)
    blocks, lost = blocks.copy(), np.zeros(fitted.rows.shape)
    if not len(fit):
        return blocks, lost
    floors, capped = (
        a[fit, own].reshape(len(fit), *blocks.shape[2:4]) for a in (fitted.floors, capped)
    )
    shares = fitted.cells / fitted.cells.sum(1, keepdims=True)
    pooled = relative_to(np.einsum("sg,sgbpq->sbpq", shares, blocks)[fit], floors)
    values, axes = _eigh(relative_to(blocks[fit, own], floors))
    values = np.maximum(values, 1e-12)
    held = values <= TOUCHING
    unused = (
        np.clip(fitted.unused[fit, own] / np.maximum(held.sum((1, 2)), 1), 0, 1)[:, None, None]
        * held
    )
    # With gaps, a flat direction may flatter only a few rows. Up to p always lie in a plane.
    scaled = axes * np.sqrt(np.einsum("sbpp->sbp", pooled))[..., None]
    scaled /= np.linalg.norm(scaled, axis=-2, keepdims=True)
    witnesses = np.maximum(_witnesses(scaled, held, fitted.seen[fit]), unused.max((1, 2)))
    unused = unused / witnesses[:, None, None]
    cells = fitted.cells[fit, own]
    cells = np.maximum(witnesses * cells, np.minimum(cells, blocks.shape[-1]))
    caps = np.einsum("sbpq,sbp->sbq", axes**2, capped / floors)
    tied = np.sqrt(np.where(values < 1 / TOUCHING, 1, unused))
    widened = np.maximum(values, caps)[..., None] * np.eye(blocks.shape[-1])
    widened += TIED_VARIANCE * (axes.mT @ pooled @ axes) * tied[..., None] * tied[..., None, :]
    misfit = (np.diagonal(np.linalg.inv(widened), 0, 2, 3) * values - 1) * (1 - unused)
    change = _log_dets(widened).sum(1) + (misfit - np.log(values)).sum((1, 2))
    lost[fit, own] = cells / 2 * change
    blocks[fit, own] = relative_to(axes @ widened @ axes.mT, 1 / floors)
    return blocks, lost


def _free_blocks(blocks: np.ndarray, model: CovarianceModel) -> tuple[np.ndarray, int]:
    """What each component has of its own, and how many values of a cell bear on each entry."""
    p = blocks.shape[2] * blocks.shape[3]
    if model.code[2] == "V" or model.code[1:] == "VI":
        return blocks, 1
    if model.code[1] != "V":
        return np.exp(_log_dets(blocks).sum(2) / p)[..., None, None, None], p
    covariances = blocks[:, :, 0]
    weights = np.sqrt(np.arange(2, covariances.shape[1] + 2)) / np.trace(covariances, 0, 2, 3)
    axes = np.linalg.eigh(np.einsum("sg,sgpq->spq", weights, covariances))[1][:, None]
    return (axes * (covariances @ axes)).sum(2)[..., None, None], 1


def _over_scales(
    spreads: np.ndarray, power: np.ndarray, df: int, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log E_c prod_j c^(df/2) / (c + spread_j)^power, by Laplace's method from log c = `logs`.

    With it come the best log c, and the posterior chance that c is the typical 1.
    """
    rise = df * spreads.shape[-1] / 2
    for _ in range(NEWTON_STEPS):
        pull = 1 / (1 + spreads * np.exp(-logs)[..., None])
        slope = rise - power * pull.sum(-1) - logs / SCALE_SD**2
        bend = power * (pull * (1 - pull)).sum(-1) + SCALE_SD**-2
        logs = logs + np.clip(slope / bend, -2, 2)
    free = rise * logs - power * np.log(np.exp(logs)[..., None] + spreads).sum(-1)
    free += np.log((1 - TYPICAL_CHANCE) / SCALE_SD / np.sqrt(bend)) - (logs / SCALE_SD) ** 2 / 2
    typical = np.log(TYPICAL_CHANCE) - power * np.log1p(spreads).sum(-1)
    total = np.logaddexp(free, typical)
    return total, logs, np.exp(typical - total)


def _surprise(blocks: np.ndarray, n: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """How much less each component's rows are worth under an inverse-Wishart prior than they
    would be if their covariance were the typical one. The prior's matrix is estimated too.
    """
    g, m = blocks.shape[1], blocks.shape[-1]
    df, each = m + SPARE_DF, (..., None, None)
    power, shares = (df + freedom) / 2, n / n.sum(1, keepdims=True)
    volumes = _log_dets(blocks).mean(-1) / m
    volume = np.exp((shares * volumes).sum(1, keepdims=True) - volumes)
    root = np.linalg.cholesky(df * np.einsum("sg,sgbpq->sbpq", shares * volume, blocks))
    whitener, logs = np.linalg.inv(root), None
    for remaining in reversed(range(TYPICAL_ROUNDS + 1)):
        ratios, axes = _eigh(whitener[:, None] @ blocks @ whitener[:, None].mT)
        ratios = np.maximum(ratios, 1e-15 * ratios[..., -1:])
        spreads = n[each] * ratios
        if logs is None:
            logs = -np.log((2 * power[each] / df / spreads).mean((2, 3)))
        marginal, logs, typical = _over_scales(spreads.reshape(*n.shape, -1), power, df, logs)
        if remaining:
            pull = typical[each] / (1 + spreads)
            pull += (1 - typical[each]) / (1 + spreads * np.exp(-logs)[each])
            inverse = ((axes * (2 * power[each] * pull)[..., None, :]) @ axes.mT).sum(1) / (g * df)
            whitener = np.linalg.cholesky(inverse).mT @ whitener
    best = -power * np.log1p(n / (df - 1)) - n / 2 * np.log(df - 1)
    return best * ratios[0, 0].size - marginal - n / 2 * np.log(ratios).sum((2, 3))


class Discount(NamedTuple):
    credited: np.ndarray  # (fits, g, blocks, m, m)
    ties: np.ndarray  # (fits, g), for densities that the recording cannot show
    looseness: np.ndarray  # (fits, g), for shapes and sizes

    @property
    def total(self) -> np.ndarray:
        return (self.ties + self.looseness).sum(1)


def discount(fitted: Fitted, model: CovarianceModel) -> Discount:
    """With one covariance for all, the likelihood is bounded and only ties are discounted."""
    covariances, ties = _credited(fitted)
    g = ties.shape[1]
    if model.common or g == 1:
        return Discount(covariances, ties, np.zeros_like(ties))
    blocks, values = _free_blocks(covariances, model)
    n = values * np.maximum(fitted.cells, 1)
    surprise = _surprise(blocks, n, values * fitted.freedom)
    surprise /= 1 + (n / ENOUGH_ROWS / (blocks.shape[-1] + 1)) ** 2
    smallness = np.log1p(ENOUGH_ROWS / fitted.rows)
    return Discount(covariances, ties, SHAPE_WEIGHT * surprise + SIZE_WEIGHT * smallness)
