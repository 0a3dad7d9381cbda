"""The options of a fit, checked once."""

from dataclasses import dataclass, fields
from typing import Any, Final, Literal

from .._errors import InputError
from .._validation import non_negative, one_of, seed_value, whole
from ..core._covariance import COVARIANCE_MODELS, CovarianceModel, covariance_code
from .spurious import SpuriousRule

STRATEGIES = ("mixed", "kmeans++", "random", "partition", "short", "ward", "hybrid")
GIVEN, ADAPTIVE = "given", "adaptive"
DEFAULT_TOL = 1e-10
DEFAULT_MAX_ITER = 5000
EVIDENCE: Final = "evidence"
Choice = SpuriousRule | Literal["evidence"] | None


@dataclass(frozen=True)
class Options:
    n_components: int
    covariance: str = "VVV"
    proportions: str = "free"
    method: str = "em"
    starts: int | None = None
    init: str = "mixed"
    sampling: str = "mixture"
    seed: int = 0
    tol: float = DEFAULT_TOL
    max_iter: int = DEFAULT_MAX_ITER
    dtype: str = "float64"
    accelerate: bool = True
    prior: float = 0.0
    spurious: Choice = EVIDENCE
    # Added to each column's variance after every M-step. Only the scikit-learn adapter sets it.
    ridge: tuple[float, ...] | None = None
    floored: bool = False  # whether the variances have a floor

    @property
    def family(self) -> CovarianceModel:
        return COVARIANCE_MODELS[self.covariance]

    @property
    def ranked(self) -> bool:
        """Whether maxima are chosen by their evidence, rather than by height."""
        return self.spurious == EVIDENCE


def _dtype_name(dtype: Any) -> Any:
    return getattr(dtype, "__name__", None) or getattr(dtype, "name", dtype)


def _strategy(init: Any, starts: int | None, method: str) -> str:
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


def checked_options(n_components: Any, **given: Any) -> Options:
    """Options from a caller's keywords. Those left out take their defaults."""
    defaults = {
        f.name: f.default
        for f in fields(Options)
        if f.name not in ("n_components", "ridge", "floored")
    }
    for name in given:
        one_of("option", name, defaults)
    raw: dict[str, Any] = defaults | {"init": None} | given
    starts = None if raw["starts"] is None else whole("starts", raw["starts"])
    choice = raw["spurious"]
    if not isinstance(choice, SpuriousRule | None) and str(choice) != EVIDENCE:
        raise InputError(f"spurious must be a jm.SpuriousRule, None or 'evidence', not {choice!r}.")
    if raw["accelerate"] not in (True, False):
        raise InputError(f"accelerate must be True or False, not {raw['accelerate']!r}.")
    prior = raw["prior"] or 0.0
    strategy = _strategy(raw["init"], starts, raw["method"])
    return Options(
        n_components=whole("The number of components", n_components),
        covariance=covariance_code(raw["covariance"]),
        proportions=one_of("proportions", raw["proportions"], ("free", "equal")),
        method=one_of("method", raw["method"], ("em", "cem", "sem")),
        starts=starts,
        init=strategy,
        sampling=one_of("sampling", raw["sampling"], ("mixture", "separate")),
        seed=seed_value(raw["seed"]),
        tol=non_negative("tol", raw["tol"]),
        max_iter=whole("max_iter", raw["max_iter"], most=10**9),
        dtype=one_of("dtype", _dtype_name(raw["dtype"]), ("float64", "float32")),
        accelerate=bool(raw["accelerate"]),
        prior=1.0 if prior is True else non_negative("prior", prior),
        spurious=choice,
        # A prior does the floor's work. A veto on given starts asks for the plain likelihood.
        floored=not prior and (strategy == ADAPTIVE or choice == EVIDENCE),
    )
