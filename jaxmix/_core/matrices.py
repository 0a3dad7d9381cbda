"""Stacks of symmetric matrices. A diagonal one is held as a column, (..., p, 1)."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Tensor, namespace
from .numerics import matmul, written_out


def is_diagonal(matrices: np.ndarray | Array) -> bool:
    return matrices.shape[-1] == 1


def identity_like(matrices: Tensor) -> Tensor:
    return namespace(matrices).eye(matrices.shape[-1], dtype=matrices.dtype)


def diagonal_of(matrices: Tensor) -> Tensor:
    if is_diagonal(matrices):
        return matrices[..., 0]
    if isinstance(matrices, np.ndarray):
        return matrices.diagonal(0, -2, -1)
    if written_out(matrices.shape[-1]):
        return matrices.reshape(*matrices.shape[:-2], -1)[..., :: matrices.shape[-1] + 1]
    return jnp.where(np.eye(matrices.shape[-1], dtype=bool), matrices, 0).sum(-1)


def as_diagonal(entries: Tensor, like: np.ndarray | Array | None = None) -> Tensor:
    """Diagonal matrices with these entries. They are whole, unless `like` is held as a column."""
    if like is not None and is_diagonal(like):
        return entries[..., None]
    return namespace(entries).where(
        np.eye(entries.shape[-1], dtype=bool), entries[..., None], False
    )


def in_form(matrices: Tensor, diagonal: bool) -> Tensor:
    """The matrices as their diagonals alone, or whole."""
    if diagonal:
        return diagonal_of(matrices)[..., None]
    return as_diagonal(matrices[..., 0]) if is_diagonal(matrices) else matrices


def symmetrised(matrices: Tensor) -> Tensor:
    return matrices if is_diagonal(matrices) else (matrices + matrices.mT) / 2


def outer(left: Tensor, right: Tensor, diagonal: bool) -> Tensor:
    """The outer products of stacks of vectors."""
    return left[..., None] * (right[..., None] if diagonal else right[..., None, :])


def products(left: Tensor, right: Tensor, diagonal: bool) -> Tensor:
    """The sum of the outer products of (..., rows, p) vectors."""
    if diagonal and isinstance(left, np.ndarray):
        return np.einsum("...np,...np->...p", left, right)[..., None]
    return (left * right).sum(-2)[..., None] if diagonal else matmul(left.mT, right)


def relative_to(matrices: Tensor, variances: Tensor) -> Tensor:
    """The matrices in the units in which the (..., p) variances are 1."""
    unit = variances**0.5
    return matrices / outer(unit, unit, is_diagonal(matrices))


def with_intercept(terms: Annotated[Tensor, "k n"]) -> Annotated[Tensor, "1+k n"]:
    return namespace(terms).concatenate([namespace(terms).ones_like(terms[:1]), terms])


def product_by_row(
    left: Annotated[Tensor, "... a b n"],
    right: Annotated[Tensor, "... b c n"],
    add: Callable[[Tensor, Tensor], Tensor] = operator.add,
) -> Annotated[Tensor, "... a c n"]:
    """The product of small matrices for each of n rows, written out so that it vectorises."""
    terms = (left[..., k, None, :] * right[..., None, k, :, :] for k in range(left.shape[-2]))
    return reduce(add, terms)
