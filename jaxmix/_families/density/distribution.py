"""`jm.Distribution`: a family from a log density."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.typing import ArrayLike

from ..._core.model.domain import DOMAINS, REAL, Domain
from ..._core.newton import elementwise_derivatives
from ..._engine.programs import numerical_scope
from ..._errors import InputError
from ..._records.kinds import CUSTOM, Kind
from ..._validation import one_of, whole
from ..rows.family import RowDensity
from ..rows.parameters import block_for
from .checks import probed
from .integration import inferred_domain
from .numpyro import arguments_for
from .tracing import KEY, TracedDensity, digest_of, traced

CONSTRAINTS, WHOLES = ("real", "positive", "unit"), ("simplex", "covariance")
# Unless it is told otherwise, the first of these that a density has is its location.
LOCATIONS = ("loc", "location", "mu", "mean")
Declared = str | tuple[str, int]


def _checked_constraint(name: str, given: object, row: bool) -> Declared:
    if not isinstance(given, tuple | list) or len(given) != 2:
        if given in WHOLES:
            raise InputError(f"{name!r} needs its size too, as in ({given!r}, 3).")
        return one_of("constraint", given, CONSTRAINTS)
    if not row:
        raise InputError(
            f"{name!r} has a size, which only a density of a whole row takes. Give row=True."
        )
    form = one_of("constraint", given[0], (*CONSTRAINTS, *WHOLES))
    return form, given[1] and whole(f"The size of {name!r}", given[1], 1 + (form == "simplex"))


def _checked_support(support: object) -> Domain | None:
    if isinstance(support, Domain | None):
        return support
    if isinstance(support, str):
        return DOMAINS[one_of("support", support, DOMAINS)]
    ends = list(support) if isinstance(support, list | tuple) else []
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise InputError(f"support must be one of {list(DOMAINS)} or (low, high), not {support!r}.")
    return Domain(float(ends[0]), float(ends[1]))


def _checked_result(value: ArrayLike, what: str, shape: tuple[int, ...] = ()) -> Array:
    value = jnp.asarray(value) if shape and isinstance(value, tuple | list) else value
    if isinstance(value, Mapping | tuple | list | None) or jnp.shape(value) != shape:
        found = (
            f"the shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        )
        wanted = f"an array of the shape {shape}" if shape else "one number, for one cell or row,"
        raise InputError(f"{what} must return {wanted} and returned {found}.")
    return jnp.asarray(value, float)


class Distribution:
    """A family from its log density: that of one cell, with independent columns, or of a whole row.

    Args:
        log_prob: `log_prob(x, **parameters)`, the log density of one cell, in `jax.numpy`.
        constraints: For each parameter by name, "real", "positive" or "unit" (between 0 and 1).
            With `row`, also a pair such as ("real", 3), ("simplex", 3) or ("covariance", 3).
        sample: `sample(key, **parameters)` draws one cell. Only simulation needs it.
        start: `start(mean, variance)` gives rough parameters by name. By default they are fitted.
        name: As summaries show it.
        support: "real", "positive", "unit", "counts" or (low, high). By default it is the one
            among the first four over which the density totals 1.
        row: Whether x, a draw, and the moments that `start` is given are vectors, for a whole row.
        location: The parameter that predictors act on. By default it is any that is named "loc",
            "location", "mu" or "mean".
    """

    def __init__(
        self,
        log_prob: Callable[..., ArrayLike],
        constraints: Mapping[str, Declared],
        sample: Callable[..., ArrayLike] | None = None,
        start: Callable[[Array, Array], Mapping[str, ArrayLike]] | None = None,
        name: str | None = None,
        *,
        support: str | tuple[float, float] | None = None,
        row: bool = False,
        location: str | None = None,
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
        self.constraints = {k: _checked_constraint(k, v, row) for k, v in constraints.items()}
        usual = next((name for name in LOCATIONS if name in constraints), None)
        self.row, self.location = (
            bool(row),
            usual if location is None else one_of("location", location, constraints),
        )
        if row and (support or location):
            raise InputError("A density of a whole row takes no support or location. Leave it out.")
        self.log_prob, self.sample, self.start = log_prob, sample, start
        self.name, self.support = "Custom" if name is None else str(name), support
        _checked_support(support)

    def __repr__(self) -> str:
        return f"Distribution({self.name}: {', '.join(self.constraints)})"

    def __reduce__(self) -> tuple[object, ...]:
        """Pickles then hold no private name."""
        arguments = self.log_prob, self.constraints, self.sample, self.start, self.name
        return partial(
            Distribution,
            support=self.support,
            row=self.row,
            location=None if self.row else self.location,
        ), arguments

    def _called(self, what: str, shape: tuple[int, ...], first: Array, *values: Array) -> Array:
        by_name = dict(zip(self.constraints, values, strict=True))
        return _checked_result(getattr(self, what)(first, **by_name), what, shape)

    def _started(self, shapes: list[tuple[int, ...]], mean: Array, variance: Array) -> list[Array]:
        found = self.start and self.start(mean, variance)
        if isinstance(found, tuple | list) and len(found) == len(self.constraints):
            found = dict(zip(self.constraints, found, strict=True))
        if not isinstance(found, Mapping) or found.keys() != self.constraints.keys():
            raise InputError(f"start must return a dict of {list(self.constraints)}.")
        return [
            _checked_result(found[name], f"start, for {name!r},", shape)
            for name, shape in zip(self.constraints, shapes, strict=True)
        ]

    def _traced(
        self, row: tuple[int, ...], shapes: list[tuple[int, ...]]
    ) -> tuple[str, tuple[ClosedJaxpr | None, ...]]:
        """The functions' digest and traces. Each fit traces afresh, since what a function reads may
        have changed.
        """
        x, *parameters = (jax.ShapeDtypeStruct(shape, np.float64) for shape in (row, *shapes))
        with numerical_scope():
            value = traced(partial(self._called, "log_prob", ()), "log_prob", x, *parameters)
            frozen = jaxpr_as_fun(value)

            def second(x: Array, *at: Array) -> object:
                if self.row:
                    return jax.hessian(lambda near: frozen(x, *near)[0])(at)
                return elementwise_derivatives(lambda *near: frozen(x, *near)[0], at)

            slopes = traced(second, "the derivatives of log_prob", x, *parameters)
            draw = self.sample and traced(
                partial(self._called, "sample", row), "sample", KEY, *parameters
            )
            first = self.start and traced(partial(self._started, shapes), "start", x, x)
        return digest_of([value, slopes, draw, first]), (value, draw, first)

    def _of_rows(self, p: int) -> RowDensity:
        forms = (
            (own, None) if isinstance(own, str) else (own[0], own[1] or p)
            for own in self.constraints.values()
        )
        named = tuple(
            (name, form, size) for name, (form, size) in zip(self.constraints, forms, strict=True)
        )
        digest, traces = self._traced((p,), [block_for(*each).shape for each in named])
        return RowDensity(digest, named, traces)

    def _kind(self) -> Kind:
        kind = Kind(
            CUSTOM,
            self.name,
            parameters=tuple(self.constraints),
            drawable=bool(self.sample),
            row=self.row,
            source=self,
        )
        if self.row:  # which can be traced only once its columns are known
            return replace(kind, density=cache(self._of_rows))
        digest, traces = self._traced((), [()] * len(self.constraints))
        key, known = (
            (digest, *self.constraints.items(), self.support, self.location),
            vars(self).get("_known"),
        )
        if known is None or known[0] != key:
            domains = tuple((name, DOMAINS[str(word)]) for name, word in self.constraints.items())
            density = TracedDensity(digest, domains, REAL, self.location or "", traces)
            self._known = known = key, _with_domain(density, _checked_support(self.support))
        return replace(kind, discrete=known[1].domain.discrete, density=known[1])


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


@cache
def _from_numpyro(cls: type) -> Distribution:
    return Distribution(**arguments_for(cls))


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


def row_length(kind: Kind, parameters: Mapping[str, np.ndarray]) -> int | None:
    """How long a row is drawn under one component's parameters, if the caller gave the `sample`."""
    source = kind.source
    sample = getattr(source, "sample", None)
    if not (
        isinstance(source, Distribution)
        and sample
        and parameters.keys() == source.constraints.keys()
    ):
        return None
    with numerical_scope():
        return jax.eval_shape(
            lambda key, given: jnp.asarray(sample(key, **given)), KEY, parameters
        ).size


Distribution.__module__ = "jaxmix"
