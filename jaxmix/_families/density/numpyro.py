"""Read a NumPyro class by its attributes, so that NumPyro itself need not be imported."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.model.domain import DOMAINS, Domain
from ..._errors import InputError

# The size of a parameter that has an entry for each column.
COLUMNS = 0
# These say what a covariance matrix does, in other ways.
ALTERNATIVES = ("precision_matrix", "scale_tril")


def _domain(constraint: object) -> Domain | None:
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


def _declared(constraint: object) -> str | tuple[str, int] | None:
    """The constraint as `Distribution` takes it, if it can."""
    forms = {
        "_Simplex": "simplex",
        "_PositiveDefinite": "covariance",
        "_LowerCholesky": "covariance",
    }
    if form := forms.get(type(constraint).__name__):
        return form, COLUMNS
    vector = getattr(constraint, "event_dim", 0) == 1
    domain = _domain(getattr(constraint, "base_constraint", None) if vector else constraint)
    word = next((word for word in ("real", "positive", "unit") if DOMAINS[word] == domain), None)
    return (word, COLUMNS) if word and vector else word


def _called(cls: Callable[..., Any], method: str, first: Array, /, **parameters: Array) -> Array:
    if "scale_matrix" in parameters:
        parameters["scale_tril"] = jnp.linalg.cholesky(parameters.pop("scale_matrix"))
    distribution = cls(**parameters, validate_args=False)
    value = getattr(distribution, method)(first)
    if method == "log_prob" and distribution.event_dim:
        return jnp.where(distribution.support(first), value, -np.inf)
    return value


def arguments_for(cls: type) -> dict[str, Any]:
    """The arguments of the `Distribution` that is this class."""
    declared, taken = getattr(cls, "arg_constraints", None), inspect.signature(cls).parameters
    names = [name for name in (declared if isinstance(declared, dict) else ()) if name in taken]
    if "covariance_matrix" in names:
        names = [name for name in names if name not in ALTERNATIVES]
    constraints = {name: _declared(dict(declared or {})[name]) for name in names}
    needed = {k for k, v in taken.items() if v.default is v.empty and v.kind < v.VAR_POSITIONAL}
    support = getattr(cls, "support", None)
    row = "Dependent" not in type(support).__name__ and getattr(support, "event_dim", 0) == 1
    usable = all(isinstance(each, str) or (row and each) for each in constraints.values())
    if not ((row or _domain(support)) and constraints and needed <= constraints.keys() and usable):
        raise InputError(
            f"NumPyro's {cls.__name__} cannot be a family: it must be of a number or a vector, "
            "with a fixed support and continuous parameters. Give jm.Distribution its log "
            "density, with any other arguments filled in."
        )
    if "scale_tril" in constraints:
        constraints["scale_matrix"] = constraints.pop("scale_tril")
    functions = {method: partial(_called, cls, method) for method in ("log_prob", "sample")}
    return functions | {
        "constraints": constraints,
        "name": cls.__name__,
        "support": _domain(support),
        "row": row,
    }
