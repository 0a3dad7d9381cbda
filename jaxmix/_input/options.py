"""The options of a fit, checked once."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._families import code_for, kinds_in
from .._files import Content
from .._progress import Progress
from .._records.mixture import Params
from .._records.options import (
    ADAPTIVE,
    CHOICES,
    DEFAULT_TOL,
    DEFAULTS,
    EVIDENCE,
    GIVEN,
    MOST_DF,
    MOST_EFFORT,
    STRATEGIES,
    Choice,
    Fixed,
    Options,
    SpuriousRule,
)
from .._validation import non_negative, one_of, seed_value, whole
from .per_row.denominators import Sizes
from .per_row.labels import Labels
from .per_row.regressors import References, Regressors
from .per_row.subjects import Column, Random
from .per_row.survey import Survey
from .tables import FamilyChoice

FixedValues = Mapping[str, ArrayLike | Mapping[Any, ArrayLike]]
Start = str | Params | Labels | None


class RowOptions(TypedDict, total=False):
    """What a model may need to be told of each row, besides its cells."""

    exposure: Sizes
    trials: Sizes
    covariates: Regressors
    predictors: Regressors
    subject: Column
    time: Column


class FitOptions(RowOptions, total=False):
    """The keywords of `jm.fit` that other functions pass on."""

    family: FamilyChoice
    missing: str
    df: float | str | None
    noise: bool | float
    reference: References
    associations: Sequence[tuple[str | int, str | int]] | None
    random: Random
    transitions: bool | str
    fixed: FixedValues | None
    shared: Sequence[str | int] | str | None
    survey: Survey | None
    proportions: str
    method: str
    sampling: str
    effort: float
    prior: bool | float | None
    spurious: Choice
    seed: int
    tol: float
    max_iter: int
    accelerate: bool
    dtype: str


class AllOptions(FitOptions, total=False):
    """With those that some functions take by name."""

    starts: int | None
    init: Start
    known_labels: Labels | None
    sample_weight: ArrayLike | None
    progress: Progress


def _dtype_name(dtype: object) -> object:
    return getattr(dtype, "__name__", None) or getattr(dtype, "name", dtype)


def _strategy(init: object, starts: int | None, method: object) -> str:
    if init is None:
        # Stochastic EM is a search of its own.
        strategy = ADAPTIVE if starts is None and method != "sem" else "mixed"
    elif isinstance(init, str):
        strategy = one_of("init", init, STRATEGIES)
    else:
        strategy = GIVEN
    if strategy == GIVEN and starts not in (None, 1):
        raise InputError(f"A given start is one start, but starts={starts}. Leave one of them out.")
    return strategy


def _degrees_of_freedom(df: object, family: str) -> float | str | None:
    if df is not None and "t" not in family.split("+"):
        raise InputError("df is for t components. Give family='t' too, or leave df out.")
    if df is None or (isinstance(df, str) and df == "each"):
        return df
    if isinstance(df, bool) or not isinstance(df, Real) or not float(df) > 0:
        raise InputError(
            f"df must be a number above zero, 'each', or None for one estimate, not {df!r}."
        )
    return min(float(df), MOST_DF)


def _noise(noise: object) -> bool | float:
    if isinstance(noise, bool | np.bool_ | None):
        return bool(noise)
    if not isinstance(noise, Real) or not 0 < float(noise) < np.inf:
        raise InputError(f"noise must be True, False, or the volume that it fills, not {noise!r}.")
    return float(noise)


def _effort(effort: object, strategy: str) -> float:
    if (
        isinstance(effort, bool)
        or not isinstance(effort, Real)
        or not 0 < float(effort) <= MOST_EFFORT
    ):
        raise InputError(
            f"effort must be a number above zero, up to {MOST_EFFORT:,}, not {effort!r}."
        )
    if effort != 1 and strategy != ADAPTIVE:
        raise InputError(
            "effort is for the default search, which starts, init and method='sem' replace. "
            "Leave effort out and raise starts, or leave those out."
        )
    return float(effort)


def _nested(values: np.ndarray) -> Hashable:
    if values.ndim:
        return tuple(map(_nested, values))
    return None if np.isnan(values) else float(values)


def _fixed(given: object) -> tuple[Fixed, ...]:
    if given is None or (isinstance(given, tuple) and all(isinstance(x, Fixed) for x in given)):
        return given or ()
    if not isinstance(given, Mapping):
        raise InputError(f"fixed must be a dict, such as {{'means': [[0], [nan]]}}, not {given!r}.")
    named, found = dict(given), []
    if isinstance(named.get("parameters"), Mapping):
        named |= named.pop("parameters")
    for name, entry in named.items():
        for key, raw in entry.items() if isinstance(entry, Mapping) else [(None, entry)]:
            try:
                values = np.array(raw, float)
            except (TypeError, ValueError):
                values = np.array(np.inf)
            if np.isinf(values).any() or not values.size:
                raise InputError(
                    f"fixed[{name!r}] must hold finite numbers, with NaN for a free entry."
                )
            found.append(Fixed(str(name), _name_or_number(key), _nested(values)))
    return tuple(found)


def _name_or_number(key: object) -> str | int | None:
    return None if key is None else int(key) if isinstance(key, Integral) else str(key)


def _shared(given: object) -> tuple[str | int, ...]:
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(name for name in map(_name_or_number, names) if name is not None)


def checked_options(n_components: object, **given: object) -> Options:
    """Options from a caller's keywords. Those left out take their defaults."""
    for name in given:
        one_of("option", name, DEFAULTS)
    raw: dict[str, object] = {**DEFAULTS, "init": None, **given}
    raw["dtype"] = _dtype_name(raw["dtype"])
    words: Content = {name: one_of(name, raw[name], choices) for name, choices in CHOICES.items()}
    starts = None if raw["starts"] is None else whole("starts", raw["starts"])
    choice = raw["spurious"]
    if not isinstance(choice, SpuriousRule | None) and str(choice) != EVIDENCE:
        raise InputError(f"spurious must be a jm.SpuriousRule, None or 'evidence', not {choice!r}.")
    if raw["accelerate"] not in (True, False):
        raise InputError(f"accelerate must be True or False, not {raw['accelerate']!r}.")
    prior = raw["prior"] or 0.0
    strategy = _strategy(raw["init"], starts, raw["method"])
    kinds, tol = kinds_in(raw["family"]), non_negative("tol", raw["tol"])
    family = "+".join(sorted(kind.name for kind in kinds))
    return Options(
        family=family,
        n_components=whole("The number of components", n_components),
        covariance=code_for(kinds[0], raw["covariance"]),
        starts=starts,
        init=strategy,
        seed=seed_value(raw["seed"]),
        tol=min(each.tol for each in kinds) if tol == DEFAULT_TOL else tol,
        max_iter=whole("max_iter", raw["max_iter"], most=10**9),
        accelerate=bool(raw["accelerate"]),
        prior=1.0 if prior is True else non_negative("prior", prior),
        spurious=choice if isinstance(choice, SpuriousRule | None) else EVIDENCE,
        # A prior does the floor's work. A veto on given starts asks for the plain likelihood.
        floored=kinds[0].correlated and not prior and (strategy == ADAPTIVE or choice == EVIDENCE),
        df=_degrees_of_freedom(raw["df"], family),
        noise=_noise(raw["noise"]),
        effort=_effort(raw["effort"], strategy),
        fixed=_fixed(raw["fixed"]),
        shared=_shared(raw["shared"]),
        **words,
    )
