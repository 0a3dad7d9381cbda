"""Monte Carlo studies: simulate from known mixtures, and measure how the methods fare."""

from ._allocation import allocation
from ._approaches import approaches
from ._designs import Design, grid, simulate, two_groups
from ._standard_errors import standard_errors

__all__ = [
    "Design",
    "allocation",
    "approaches",
    "grid",
    "simulate",
    "standard_errors",
    "two_groups",
]
