"""Trace a caller's functions once, so that a fit keeps them as they were when it was made."""

import hashlib
import re
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from ..._arrays import PyTree
from ..._core.numerics import log_factorial, log_of_normal
from ..._errors import InputError

SCALAR, KEY = jax.ShapeDtypeStruct((), np.float64), jax.ShapeDtypeStruct((2,), np.uint32)


def traced(
    function: Callable[..., PyTree], what: str, *shapes: jax.ShapeDtypeStruct
) -> ClosedJaxpr:
    try:
        # JAX remembers the trace of a function, though a variable that it reads may have changed.
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise InputError(
            f"JAX cannot trace {what} ({cause}). It must take its parameters by name, and be "
            "written with jax.numpy, jax.scipy and jnp.where, not NumPy, SciPy, math or if."
        ) from error


def as_function(jaxpr: ClosedJaxpr) -> Callable[..., tuple[jax.Array, ...]]:
    return lambda *arguments: tuple(jaxpr_as_fun(jaxpr)(*arguments))


def as_scalar_function(jaxpr: ClosedJaxpr) -> Callable[..., jax.Array]:
    return lambda *arguments: jaxpr_as_fun(jaxpr)(*arguments)[0]


def split_after_first(whole: ClosedJaxpr) -> tuple[ClosedJaxpr, ClosedJaxpr]:
    """The terms that depend on the first argument alone; and the rest, which takes those too."""
    jaxpr = whole.jaxpr
    first, others = {jaxpr.invars[0]}, set(jaxpr.invars[1:])
    early, late, stored = [], [], {jaxpr.invars[0]}
    for step in jaxpr.eqns:
        read = [each for each in step.invars if not isinstance(each, Literal)]
        if others.isdisjoint(read):
            early.append(step)
            first.update(() if first.isdisjoint(read) else step.outvars)
        else:
            others.update(step.outvars)
        # A comparison is quicker to repeat than to read back.
        if all(
            each in first and getattr(each.aval, "dtype", None) == np.float64
            for each in step.outvars
        ):
            stored.update(step.outvars)
        else:
            late.append(step)
    needed = [*jaxpr.outvars, *(each for step in late for each in step.invars)]
    kept = (each for each in needed if not isinstance(each, Literal) and each in stored)
    terms = list(dict.fromkeys([jaxpr.invars[0], *kept]))
    before = jaxpr.replace(invars=jaxpr.invars[:1], outvars=terms, eqns=early)
    after = jaxpr.replace(invars=[*terms, *jaxpr.invars[1:]], eqns=late)
    return ClosedJaxpr(before, whole.consts), ClosedJaxpr(after, whole.consts)


def with_quick_log_gammas(whole: ClosedJaxpr) -> ClosedJaxpr:
    """For the terms of counts. XLA's own log-gamma would take most of a step over many rows."""
    quick = jax.jit(lambda x: log_factorial(x) - log_of_normal(abs(x)))
    (call,) = jax.make_jaxpr(lambda x: quick(x))(SCALAR).eqns
    steps = [
        call.replace(invars=step.invars, outvars=step.outvars)
        if step.primitive.name == "lgamma" and step.invars[0].aval == call.invars[0].aval
        else step
        for step in whole.jaxpr.eqns
    ]
    return ClosedJaxpr(whole.jaxpr.replace(eqns=steps), whole.consts)


def _numbers(part: object) -> Iterator[jax.Array]:
    """Every constant, at any depth. The printed form leaves some out."""
    if isinstance(part, ClosedJaxpr):
        yield from part.consts
        part = part.jaxpr
    if isinstance(part, Jaxpr):
        variables = [*part.outvars, *(each for step in part.eqns for each in step.invars)]
        yield from (each.val for each in variables if isinstance(each, Literal))
        part = [each for step in part.eqns for each in step.params.values()]
    for each in part if isinstance(part, list | tuple) else ():
        yield from _numbers(each)


def digest_of(jaxprs: list[ClosedJaxpr | None]) -> str:
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", str(jaxprs)).encode())
    for number in _numbers(jaxprs):
        is_key = jax.dtypes.issubdtype(getattr(number, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(number) if is_key else number).tobytes())
    return digest.hexdigest()
