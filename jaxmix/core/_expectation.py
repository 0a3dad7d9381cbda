"""The E-step: share the rows among the components and gather their moments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._density import (
    Components,
    cells_of,
    deviations,
    entry_pairs,
    features,
    log_joint,
    respect_labels,
)
from ._numerics import (
    argmax_over_components,
    as_diagonal,
    draw_categories,
    einsum,
    indicators,
    matmul,
    softmax_over_components,
    symmetrised,
)
from ._rows import sum_over_rows
from ._types import Data, Kernel, Model, Moments

# (chunk, index of its first row) -> memberships (g, n) and each row's term of the objective (n,)
Share = Callable[[Data, Any], tuple[Array, Array]]


def memberships(components: Components, model: Model, kernel: Kernel) -> Share:
    """Posteriors for EM, the likeliest component for CEM, a draw from the posteriors for SEM."""

    def share(chunk: Data, first: Any) -> tuple[Array, Array]:
        joint = log_joint(components, chunk, model, kernel.centred)
        joint = respect_labels(joint, components, chunk, model)
        if model.method == "cem":
            return argmax_over_components(joint)
        posterior, terms = softmax_over_components(joint)
        if model.method == "sem":
            key = jax.random.fold_in(chunk.key, first)
            drawn = draw_categories(posterior, jax.random.uniform(key, terms.shape, terms.dtype))
            return indicators(drawn, len(joint), joint.dtype), terms
        return posterior, terms

    return share


def _classified(chunk: Data, g: int, model: Model) -> Array:
    if chunk.labels is None or not model.separate:
        return jnp.zeros(g, chunk.weights.dtype)
    return matmul(indicators(chunk.labels, g, chunk.weights.dtype), chunk.weights)


def _cell_means(sums: Array, cell_counts: Array) -> Array:
    return sums / jnp.where(cell_counts > 0, cell_counts, 1)[..., None]


def _moments_by_product(
    share: Share, data: Data, p: int, model: Model, kernel: Kernel
) -> tuple[Array, Moments]:
    def summarise(chunk: Data, first: Any) -> tuple[Array, Array, Array]:
        chunk = chunk._replace(features=features(chunk, model))
        shares, terms = share(chunk, first)
        if chunk.features_by_row is None:
            sums = einsum("gn,kn->gk", shares * chunk.weights, chunk.features)
        else:
            sums = matmul(shares * chunk.weights, chunk.features_by_row)
        return (terms * chunk.weights).sum(), sums, _classified(chunk, len(shares), model)

    objective, sums, classified = sum_over_rows(summarise, data, kernel)
    d = len(data.values)
    e = d // p
    leading = 1 if data.present is None else 1 + e
    cell_counts = sums[:, leading - e : leading]
    means = _cell_means(sums[:, leading : leading + d].reshape(-1, e, p), cell_counts)
    second = sums[:, leading + d :]
    if model.diagonal:
        scatter = as_diagonal(second - (cell_counts[..., None] * means**2).sum(1))
    else:
        rows, columns = entry_pairs(p, model)
        position = np.zeros((p, p), int)
        position[rows, columns] = position[columns, rows] = np.arange(len(rows))
        outer = means[..., :, None] * means[..., None, :] * cell_counts[..., None, None]
        scatter = second[:, position] - outer.sum(1)
    return objective, Moments(sums[:, 0], cell_counts, means, scatter, classified)


def _moments_by_centring(
    share: Share, data: Data, model: Model, kernel: Kernel
) -> tuple[Array, Moments]:
    def first_pass(chunk: Data, first: Any) -> tuple[Array, ...]:
        shares, terms = share(chunk, first)
        shares = shares * chunk.weights
        cells, present = cells_of(chunk)
        return (
            (terms * chunk.weights).sum(),
            shares.sum(1),
            einsum("gn,en->ge", shares, present),
            einsum("gn,epn->gep", shares, cells),
            _classified(chunk, len(shares), model),
        )

    objective, counts, cell_counts, sums, classified = sum_over_rows(first_pass, data, kernel)
    means = _cell_means(sums, cell_counts)

    def second_pass(chunk: Data, first: Any) -> Array:
        offsets = deviations(chunk, means)
        weighted = offsets * (share(chunk, first)[0] * chunk.weights)[:, None, None, :]
        if model.diagonal:
            return as_diagonal((weighted * offsets).sum((1, 3)))
        return symmetrised(einsum("gepn,geqn->gpq", weighted, offsets))

    scatter = sum_over_rows(second_pass, data, kernel)
    return objective, Moments(counts, cell_counts, means, scatter, classified)


def gather_moments(
    share: Share, data: Data, p: int, model: Model, kernel: Kernel
) -> tuple[Array, Moments]:
    """The weighted sum of the rows' objective terms, and the moments of each component."""
    if kernel.centred:
        return _moments_by_centring(share, data, model, kernel)
    return _moments_by_product(share, data, p, model, kernel)


def pooled_moments(parts: Moments) -> Moments:
    """The moments of all the rows, from a stack of those of their parts."""
    counts = parts.cell_counts[..., None]
    means = _cell_means((counts * parts.cell_means).sum(0), parts.cell_counts.sum(0))
    gaps = parts.cell_means - means
    scatter = parts.scatter.sum(0) + symmetrised(einsum("sgep,sgeq->gpq", counts * gaps, gaps))
    totals = parts.counts.sum(0), parts.cell_counts.sum(0)
    return Moments(*totals, means, scatter, parts.classified.sum(0))
