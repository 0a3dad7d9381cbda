"""Trace a caller's functions once, so that a fit keeps them as they were when it was made."""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from ..._arrays import PyTree
from ..._core.model.domain import Domain
from ..._errors import InputError
from .density import Density, Each

KEY = jax.ShapeDtypeStruct((2,), np.uint32)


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


@dataclass(frozen=True)
class TracedDensity(Density):
    """A caller's functions, as they were traced."""

    # Programs are stored under this, so it must change whenever one of the functions does.
    digest: str
    named: tuple[tuple[str, Domain], ...]  # the parameters
    support: Domain
    located_by: str  # the parameter that predictors act on, if there is one
    # The traces of `log_prob`, `sample` and `start`. The last two may be None.
    traces: tuple[ClosedJaxpr | None, ...] = field(compare=False, repr=False)

    domain = property(lambda self: self.support)
    location = property(lambda self: self.located_by)
    parameters = property(lambda self: dict(self.named))

    def log_prob(self, x: Array, *values: Array) -> Array:
        return jaxpr_as_fun(self.traces[0])(x, *values)[0]

    def sample(self, key: Array, *values: Array) -> Array:
        return jaxpr_as_fun(self.traces[1])(key, *values)[0]

    def start(self, mean: Array, variance: Array) -> Each | None:
        return tuple(jaxpr_as_fun(self.traces[2])(mean, variance)) if self.traces[2] else None
