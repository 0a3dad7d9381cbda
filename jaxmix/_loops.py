"""Loops for compiled code, and for array code that runs in NumPy too.

Most of jax.numpy's functions are jitted, and tracing one inside another costs more than tracing
its operations. So our programs are traced with jit off. JAX would then unroll its loops, and trace
a function anew at each call, so these turn it on again for that much alone.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._arrays import PyTree, Tensor, Tree, namespace

Result = TypeVar("Result")
inlined, _staged = jax.disable_jit(True), jax.disable_jit(False)


def traced_once(function: Callable[..., Result], n_static: int = 0) -> Callable[..., Result]:
    """For a part of a program that is called again with the same shapes."""
    return _staged(jax.jit(inlined(function), static_argnums=tuple(range(n_static))))


@_staged
def fori_loop(
    first: Array | int,
    last: Array | int,
    body: Callable[..., Tree],
    state: Tree,
    unroll: int | None = None,
) -> Tree:
    return lax.fori_loop(first, last, inlined(body), state, unroll=unroll)


@_staged
def while_loop(wanted: Callable[[Tree], object], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    return lax.while_loop(inlined(wanted), inlined(body), state)


@_staged
def map_loop(function: Callable[..., Tree], stacked: PyTree, batch_size: int | None = None) -> Tree:
    return lax.map(inlined(function), stacked, batch_size=batch_size)


@_staged
def scanned(
    body: Callable[[Tensor, Tensor], Tensor], state: Tensor, entries: Tensor, reverse: bool = False
) -> tuple[Tensor, Tensor]:
    """`state = body(state, entry)` for each entry: the last state, and the one that met each."""
    if namespace(state, entries) is jnp:
        return lax.scan(
            lambda now, entry: (inlined(body)(now, entry), now), state, entries, reverse=reverse
        )
    met = np.empty((len(entries), *state.shape), state.dtype)
    for i in range(len(entries))[:: -1 if reverse else 1]:
        met[i], state = state, body(state, entries[i])
    return state, cast(Tensor, met)


def repeated(times: int, body: Callable[[int, Tree], Tree], state: Tree) -> Tree:
    """`state = body(i, state)` for each i: in Python for NumPy's arrays, and else compiled once."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return fori_loop(0, times, body, state)
    for i in range(times):
        state = body(i, state)
    return state


def repeated_while(
    wanted: Callable[[int, Tree], object], body: Callable[[int, Tree], Tree], state: Tree
) -> Tree:
    """`state = body(i, state)` for i = 0, 1, ..., for as long as `wanted(i, state)`."""
    if namespace(*jax.tree.leaves(state), wanted(0, state)) is jnp:
        return while_loop(
            lambda now: wanted(*now), lambda now: (now[0] + 1, body(*now)), (0, state)
        )[1]
    turn = 0
    while wanted(turn, state):
        turn, state = turn + 1, body(turn, state)
    return state


def applied_if(wanted: object, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`change(state)` if it is wanted. Unlike a branch under vmap, it is skipped if no lane is."""
    if namespace(wanted) is np:
        return change(state) if wanted else state
    return while_loop(
        lambda carry: carry[1], lambda carry: (change(carry[0]), jnp.bool_(False)), (state, wanted)
    )[0]
