"""Pure functions for one fit, safe under `jax.jit`, `jax.vmap` and `jax.grad`."""

from .._core.step import StepInfo
from .._records.mixture import Params, Status
from ._public import cem_step, e_step, em_step, information, log_likelihood, m_step, standard_errors

__all__ = [
    "Params",
    "Status",
    "StepInfo",
    "cem_step",
    "e_step",
    "em_step",
    "information",
    "log_likelihood",
    "m_step",
    "standard_errors",
]
