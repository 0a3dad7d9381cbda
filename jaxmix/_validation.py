"""Checks on single arguments, with one wording for every layer."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real

from ._errors import InputError

LARGEST_COUNT = 2**31 - 1


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, choices))}."
        )
    return value


def starts_or_search(name: str, value: object) -> int | str:
    return one_of(name, value, ["search"]) if isinstance(value, str) else whole(name, value)


def whole(name: str, value: object, least: int = 1, most: float = LARGEST_COUNT) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {int(value):,}.")
    return int(value)


def seed_value(seed: object) -> int:
    return whole("seed", seed, 0, math.inf)


def non_negative(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number, zero or more, not {value!r}.")
    return float(value)


def fraction(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def first_failed(checks: Mapping[str, object]) -> str | None:
    """The name of the first check that does not hold, if there is one."""
    return next((name for name, holds in checks.items() if not holds), None)
