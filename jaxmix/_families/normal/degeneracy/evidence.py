"""What a maximum's log-likelihood overstates, because the rows do not determine its components.

A maximum's evidence is its objective less this discount. docs/search.md gives the formulas. All of
this takes NumPy's arrays as well as JAX's.
"""

from typing import Annotated, Generic, NamedTuple

import numpy as np

from ...._arrays import Tensor, namespace
from ...._core.linalg import eigh, inverse_and_log_det, log_dets, whitener_and_log_det
from ...._core.matrices import diagonal_of, is_diagonal, relative_to
from ...._loops import applied_if, repeated
from ..covariances.models import CovarianceModel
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


class Fitted(NamedTuple, Generic[Tensor]):
    """A stack of fits, as the discount sees them."""

    covariances: Annotated[Tensor, "fits g p p, or fits g p 1"]
    active: Annotated[Tensor, "fits g"]  # False for a component that is masked or lost
    rows: Annotated[Tensor, "fits g"]  # effective rows in each component
    cells: Annotated[Tensor, "fits g"]  # the attribute vectors in those rows
    freedom: Annotated[Tensor, "fits g"]  # cells, less those spent on the means
    floors: Annotated[Tensor, "fits g p"]
    excess: Annotated[Tensor, "fits g"]  # directions' worth of the floor that no rows show
    steps: Annotated[Tensor, "fits p"]
    seen: Annotated[Tensor, "fits"]  # the share of the cells that were observed


def _weighted_sum(weights: Annotated[Tensor, "fits g"], blocks: Tensor) -> Tensor:
    """A weighted sum over the components, which keeps their axis."""
    return (weights[..., None, None, None] * blocks).sum(1, keepdims=True)


def _share_observing(axes: Tensor, held: Tensor, pooled: Tensor, seen: Tensor) -> Tensor:
    """The share of the rows that have every column of a direction in which the floor binds."""
    loadings = (axes**2 * held[..., None, :]).sum(-1) * diagonal_of(pooled)
    columns = (loadings > LEAST_LOADING * loadings.sum(-1, keepdims=True)).sum((2, 3))
    return seen[:, None] ** (columns / namespace(axes).maximum(held.sum((2, 3)), 1))


def _widened(fitted: Fitted, blocks: Tensor, capped: Tensor) -> tuple[Tensor, Tensor]:
    """The covariances raised to the least that rounding allows, and the log-likelihood lost by
    that.

    The eigenvectors that rest on the floor are any basis of their space, and nothing here may
    depend on which.
    """
    xp, m, each = namespace(blocks), blocks.shape[-1], (..., None, None)
    floors, capped = (a.reshape(blocks.shape[:-1]) for a in (fitted.floors, capped))
    cells = fitted.cells * fitted.active
    pooled = relative_to(_weighted_sum(cells / cells.sum(1, keepdims=True), blocks), floors)
    values, axes = eigh(relative_to(blocks, floors))
    values = xp.maximum(values, 1e-12)
    held = values <= TOUCHING
    excess = xp.clip(fitted.excess / xp.maximum(held.sum((2, 3)), 1), 0, 1)
    # With missing cells, a flat direction may raise the density of only a few rows. Up to p rows
    # always lie in a plane.
    witnesses = xp.maximum(_share_observing(axes, held, pooled, fitted.seen), excess)
    excess = (excess / witnesses)[each] * held
    cells = xp.maximum(witnesses * cells, xp.minimum(cells, m))
    caps = (axes.mT * (capped / floors)[..., None, :]) @ axes
    raised = xp.maximum(values, diagonal_of(caps))[..., None] * np.eye(m)
    widened = xp.where(held[..., None] & held[..., None, :], caps, raised)
    tied = xp.sqrt(xp.where(values < 1 / TOUCHING, 1, excess))
    widened += TIED_VARIANCE * (axes.mT @ pooled @ axes) * tied[..., None] * tied[..., None, :]
    inverse, log_det = inverse_and_log_det(widened)
    misfit = (diagonal_of(inverse) * values - 1) * (1 - excess)
    change = log_det.sum(2) + (misfit - xp.log(values)).sum((2, 3))
    return relative_to(axes @ widened @ axes.mT, 1 / floors), cells / 2 * change


def raised_to_rounding(fitted: Fitted) -> tuple[Tensor, Tensor]:
    """The covariances, raised to the least variance that rounding to the recorded precision allows.

    The second result is the log-likelihood that is lost by using them.

    A normal density above 1 / step gives a row more than all the probability there is. A pile of
    tied rows has whatever density the floor allows, which says nothing about clusters.
    The covariances come back as (fits, g, blocks, m, m): p blocks if diagonal, and otherwise one.
    """
    xp = namespace(fitted.rows)
    capped = xp.maximum(fitted.steps[:, None] ** 2 / (2 * np.pi), TOUCHING * fitted.floors)
    low = below(fitted.covariances, capped) & fitted.active
    blocks = xp.expand_dims(fitted.covariances, 3 if is_diagonal(fitted.covariances) else 2)

    def widen(plain: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        wider, lost = _widened(fitted, plain[0], capped)
        return xp.where(low[..., None, None, None], wider, plain[0]), xp.where(low, lost, 0)

    return applied_if(low.any(), widen, (blocks, 0 * fitted.rows))


def _free_blocks(blocks: Tensor, rows: Tensor, model: CovarianceModel) -> tuple[Tensor, int]:
    """The part of its covariance that each component has to itself, and the values behind each
    entry.
    """
    p = blocks.shape[2] * blocks.shape[3]
    if model.code[2] == "V" or model.code[1:] == "VI":
        return blocks, 1
    if model.code[1] != "V":
        return namespace(blocks).exp(log_dets(blocks).sum(2) / p)[..., None, None, None], p
    axes = eigh(_weighted_sum(rows / diagonal_of(blocks).sum((2, 3)), blocks))[1]
    return (axes * (blocks @ axes)).sum((2, 3))[..., None, None], 1


def _over_scales(
    spreads: Tensor, power: Tensor, df: int, logs: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """log E_c prod_j c^(df/2) / (c + spread_j)^power, by Laplace's method from log c = `logs`.

    With it come the best log c, and the posterior chance that c is the typical 1.
    """
    xp, rise = namespace(spreads), df * spreads.shape[-1] / 2

    def newton(_: int, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        shrinkage = 1 / (1 + spreads * xp.exp(-state[0])[..., None])
        slope = rise - power * shrinkage.sum(-1) - state[0] / SCALE_SD**2
        curvature = power * (shrinkage * (1 - shrinkage)).sum(-1) + SCALE_SD**-2
        return state[0] + xp.maximum(xp.minimum(slope / curvature, 2), -2), curvature

    logs, curvature = repeated(NEWTON_STEPS, newton, (logs, logs))
    free = rise * logs - power * xp.log(xp.exp(logs)[..., None] + spreads).sum(-1)
    free += (
        xp.log((1 - TYPICAL_CHANCE) / SCALE_SD / xp.sqrt(curvature)) - (logs / SCALE_SD) ** 2 / 2
    )
    typical = np.log(TYPICAL_CHANCE) - power * xp.log1p(spreads).sum(-1)
    total = xp.logaddexp(free, typical)
    return total, logs, xp.exp(typical - total)


def _surprise(blocks: Tensor, n: Tensor, freedom: Tensor, active: Tensor) -> Tensor:
    """How much less likely each component's rows are under an inverse-Wishart prior than they would
    be if their covariance were the typical one. The prior's matrix is estimated too, by EM.
    """
    xp, m = namespace(blocks), blocks.shape[-1]
    df, each = m + SPARE_DF, (..., None, None)
    power, shares = (df + freedom) / 2, n * active / (n * active).sum(1, keepdims=True)
    volumes = log_dets(blocks).mean(-1) / m
    volume = xp.exp((shares * volumes).sum(1, keepdims=True) - volumes)
    best = -power * xp.log1p(n / (df - 1)) - n / 2 * np.log(df - 1)

    def estimate(turn: int, state: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        whitener, logs, _ = state
        ratios, axes = eigh(whitener @ blocks @ whitener.mT)
        ratios = xp.maximum(ratios, 1e-15 * ratios[..., -1:])
        spreads = n[each] * ratios
        logs = xp.where(turn == 0, -xp.log((2 * power[each] / df / spreads).mean((2, 3))), logs)
        marginal, logs, typical = _over_scales(spreads.reshape(*n.shape, -1), power, df, logs)
        shrinkage = typical[each] / (1 + spreads)
        shrinkage += (1 - typical[each]) / (1 + spreads * xp.exp(-logs)[each])
        weights = 2 * power * active / (active.sum(1, keepdims=True) * df)
        inverse = _weighted_sum(weights, (axes * shrinkage[..., None, :]) @ axes.mT)
        surprise = best * ratios[0, 0].size - marginal - n / 2 * xp.log(ratios).sum((2, 3))
        return whitener_and_log_det(inverse)[0] @ inverse @ whitener, logs, surprise

    whitener = whitener_and_log_det(df * _weighted_sum(shares * volume, blocks))[0]
    return repeated(TYPICAL_ROUNDS + 1, estimate, (whitener, n, n))[2]


def looseness(fitted: Fitted, covariances: Tensor, model: CovarianceModel) -> Tensor:
    """Each component's discount for its size, and for the shape of its raised covariance.

    With one covariance for all, the likelihood is bounded and there is none.
    """
    xp, active = namespace(fitted.rows), fitted.active
    if model.common or active.shape[1] == 1:
        return 0 * fitted.rows
    blocks, values = _free_blocks(covariances, fitted.rows * active, model)
    n = values * xp.maximum(fitted.cells, 1)
    surprise = _surprise(blocks, n, values * fitted.freedom, active)
    surprise /= 1 + (n / ENOUGH_ROWS / (blocks.shape[-1] + 1)) ** 2
    costs = SHAPE_WEIGHT * surprise + SIZE_WEIGHT * xp.log1p(ENOUGH_ROWS / fitted.rows)
    return xp.where(active & (active.sum(1, keepdims=True) > 1), costs, 0)
