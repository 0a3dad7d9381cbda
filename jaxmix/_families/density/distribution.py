"""`jm.Distribution`: a family from a log density."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.typing import ArrayLike

from ..._core.model.domain import COUNTS, DOMAINS, REAL, Domain
from ..._engine.programs import numerical_scope
from ..._errors import InputError
from ..._records.kinds import CUSTOM, Kind
from ..._validation import one_of
from .checks import probed
from .density import derivatives
from .integration import inferred_domain
from .tracing import KEY, SCALAR, TracedDensity, digest_of, traced

CONSTRAINTS = ("real", "positive", "unit")


def _checked_support(support: object) -> Domain | None:
    if isinstance(support, Domain | None):
        return support
    if isinstance(support, str):
        return DOMAINS[one_of("support", support, DOMAINS)]
    ends = list(support) if isinstance(support, list | tuple) else []
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise InputError(f"support must be one of {list(DOMAINS)} or (low, high), not {support!r}.")
    return Domain(float(ends[0]), float(ends[1]))


def _one_number(value: ArrayLike, what: str) -> Array:
    if isinstance(value, Mapping | tuple | list | None) or jnp.shape(value) != ():
        found = (
            f"the shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        )
        raise InputError(f"{what} must return one number, for one cell, and returned {found}.")
    return jnp.asarray(value, float)


class Distribution:
    """A family whose columns are independent within a component, each with this density.

    Args:
        log_prob: `log_prob(x, **parameters)`, the log density of one cell, in `jax.numpy`.
        constraints: For each parameter by name, "real", "positive" or "unit" (between 0 and 1).
        sample: `sample(key, **parameters)` draws one cell. Only simulation needs it.
        start: `start(mean, variance)` gives rough parameters by name. By default they are fitted.
        name: As summaries show it.
        support: "real", "positive", "unit", "counts" or (low, high). By default it is the one
            among the first four over which the density totals 1.
    """

    def __init__(
        self,
        log_prob: Callable[..., ArrayLike],
        constraints: Mapping[str, str],
        sample: Callable[..., ArrayLike] | None = None,
        start: Callable[[Array, Array], Mapping[str, ArrayLike]] | None = None,
        name: str | None = None,
        *,
        support: str | tuple[float, float] | None = None,
    ) -> None:
        for what, function in (("log_prob", log_prob), ("sample", sample), ("start", start)):
            if not callable(function) and (function is not None or what == "log_prob"):
                raise InputError(f"{what} must be a function, not {function!r}.")
        named = isinstance(constraints, Mapping) and all(isinstance(k, str) for k in constraints)
        if not (named and constraints):
            raise InputError(
                "constraints must name each parameter, as in {'shape': 'positive', 'rate': "
                f"'positive'}}, and is {constraints!r}."
            )
        self.constraints = {k: one_of("constraint", v, CONSTRAINTS) for k, v in constraints.items()}
        self.log_prob, self.sample, self.start = log_prob, sample, start
        self.name, self.support = "Custom" if name is None else str(name), support
        _checked_support(support)

    def __repr__(self) -> str:
        return f"Distribution({self.name}: {', '.join(self.constraints)})"

    def __reduce__(self) -> tuple[object, ...]:
        """Pickles then hold no private name."""
        arguments = self.log_prob, self.constraints, self.sample, self.start, self.name
        return partial(Distribution, support=self.support), arguments

    def _called(self, what: str, first: Array, *values: Array) -> Array:
        by_name = dict(zip(self.constraints, values, strict=True))
        return _one_number(getattr(self, what)(first, **by_name), what)

    def _started(self, mean: Array, variance: Array) -> list[Array]:
        found = self.start and self.start(mean, variance)
        if isinstance(found, tuple | list) and len(found) == len(self.constraints):
            found = dict(zip(self.constraints, found, strict=True))
        if not isinstance(found, Mapping) or found.keys() != self.constraints.keys():
            raise InputError(f"start must return a dict of {list(self.constraints)}.")
        return [_one_number(found[name], f"start, for {name!r},") for name in self.constraints]

    def _kind(self) -> Kind:
        """Trace the functions. Each fit does so afresh, since what a function reads may have
        changed.
        """
        scalars, log_prob = [SCALAR] * len(self.constraints), partial(self._called, "log_prob")
        with numerical_scope():
            value = traced(log_prob, "log_prob", SCALAR, *scalars)
            frozen = jaxpr_as_fun(value)
            slopes = traced(
                lambda x, *at: derivatives(lambda *near: frozen(x, *near)[0], at),
                "the derivatives of log_prob",
                SCALAR,
                *scalars,
            )
            draw = (
                traced(partial(self._called, "sample"), "sample", KEY, *scalars)
                if self.sample
                else None
            )
            first = traced(self._started, "start", SCALAR, SCALAR) if self.start else None
        digest = digest_of([value, slopes, draw, first])
        key, known = (digest, *self.constraints.items(), self.support), vars(self).get("_known")
        if known is None or known[0] != key:
            named = tuple((name, DOMAINS[word]) for name, word in self.constraints.items())
            density = TracedDensity(digest, named, REAL, (value, draw, first))
            self._known = known = key, _with_domain(density, _checked_support(self.support))
        discrete, names = known[1].domain.discrete, tuple(self.constraints)
        kind = Kind(CUSTOM, self.name, discrete, parameters=names, density=known[1], source=self)
        return replace(kind, drawable=draw is not None)


def _with_domain(density: TracedDensity, domain: Domain | None) -> TracedDensity:
    """The density with its domain. An end is allowed if the density is always finite there.

    A density that repeats itself beyond its ends is that of an angle.
    """
    domain = domain or inferred_domain(partial(probed, density))
    closed = np.isfinite(probed(density, np.array(domain[:2]))).all(0) & np.isfinite(domain[:2])
    if domain.discrete:
        return replace(density, support=domain)
    x, length = domain.from_real(np.linspace(-2, 2, 9))[0], domain.high - domain.low
    circular = bool(closed.all()) and np.allclose(probed(density, x), probed(density, x + length))
    circular = circular and bool(np.ptp(probed(density, x), axis=1).any())
    return replace(
        density, support=domain._replace(closed=tuple(closed.tolist()), circular=circular)
    )


def _numpyro_domain(constraint: object) -> Domain | None:
    """The domain of a constraint.

    It is None unless that is an interval which no parameter moves.
    """
    name = type(constraint).__name__
    if "Dependent" in name or getattr(constraint, "event_dim", None) != 0:
        return None
    discrete = bool(getattr(constraint, "is_discrete", False))
    ends = {"_Boolean": (0.0, 1.0), "_Circular": (-np.pi, np.pi)}.get(name, (-np.inf, np.inf))
    low = float(getattr(constraint, "lower_bound", ends[0]))
    high = float(getattr(constraint, "upper_bound", ends[1]))
    return Domain(low, high, discrete, (discrete and low > -np.inf, discrete and high < np.inf))


def _numpyro_method(cls: type, method: str, first: Array, /, **parameters: Array) -> Array:
    return getattr(cls(**parameters, validate_args=False), method)(first)


@cache
def _from_numpyro(cls: type) -> Distribution:
    declared, taken = getattr(cls, "arg_constraints", None), inspect.signature(cls).parameters
    words = {DOMAINS[word]: word for word in CONSTRAINTS}
    constraints = {
        name: words.get(_numpyro_domain(constraint) or COUNTS, "")
        for name, constraint in (declared.items() if isinstance(declared, dict) else ())
        if name in taken
    }
    needed = {k for k, v in taken.items() if v.default is v.empty and v.kind < v.VAR_POSITIONAL}
    support = _numpyro_domain(getattr(cls, "support", None))
    if not (support and constraints and needed <= constraints.keys() and all(constraints.values())):
        raise InputError(
            f"NumPyro's {cls.__name__} cannot be a family: it must be of one variable, with a "
            "fixed support, and parameters that are real, positive or between 0 and 1. Give "
            "jm.Distribution its log density, with any other arguments filled in."
        )
    log_prob, sample = (partial(_numpyro_method, cls, method) for method in ("log_prob", "sample"))
    ends = cast(tuple[float, float], support)
    return Distribution(log_prob, constraints, sample, name=cls.__name__, support=ends)


def custom_kind(family: object) -> Kind | None:
    """The kind of a `Distribution`, or of a NumPyro class, which is known by its attributes."""
    if isinstance(family, Distribution):
        return family._kind()
    if inspect.isroutine(family):
        raise InputError(
            f"family is a function, {family.__name__}. Give jm.Distribution(log_prob, "
            "constraints), or a NumPyro class."
        )
    if not (hasattr(family, "arg_constraints") and hasattr(family, "log_prob")):
        return None
    if not isinstance(family, type):
        raise InputError(f"Give the class, {type(family).__name__}, and not an instance of it.")
    return replace(_from_numpyro(family)._kind(), source=family)


Distribution.__module__ = "jaxmix"
