"""The options of a fit, once checked."""

from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from typing import Final, Literal, NamedTuple

from .._validation import non_negative


@dataclass(frozen=True, kw_only=True)
class SpuriousRule:
    """A maximum is spurious if one of its components is small, thin and poorly supported.

    Small: fewer than `rows` rows; by default 10 (p + 1).
    Thin: in some direction, less than `ratio` times the pooled variance of the other components.
    Poorly supported: its tightness and its distance from the others earn less log-likelihood than
    `evidence` * (its number of parameters) * log n.
    """

    rows: float | None = None
    ratio: float = 0.04
    evidence: float = 1.0

    def __post_init__(self) -> None:
        for name in ("rows", "ratio", "evidence"):
            if name != "rows" or self.rows is not None:
                value = non_negative(f"SpuriousRule.{name}", getattr(self, name))
                object.__setattr__(self, name, value)


SpuriousRule.__module__ = "jaxmix"  # pickles then hold only the public name
STRATEGIES = ("mixed", "kmeans++", "random", "partition", "short", "ward", "hybrid")
GIVEN, ADAPTIVE = "given", "adaptive"
MOST_EFFORT = 1000
DEFAULT_TOL = 1e-10
DEFAULT_MAX_ITER = 5000
LEAST_DF, MOST_DF = 0.5, 1e6  # the limits of an estimate
NEARLY_MOST_DF = MOST_DF / 1.01  # beyond this, an estimate is at the limit
EVIDENCE: Final = "evidence"
Choice = SpuriousRule | Literal["evidence"] | None


class Fixed(NamedTuple):
    """Values for one attribute of a fit, in nested tuples with None for each free entry."""

    name: str
    key: str | int | None  # the column, if the attribute is a dict
    values: Hashable


def _choice(*choices: str) -> str:
    """An option that takes one of some words, the first by default."""
    return field(default=choices[0], metadata={"choices": choices})


@dataclass(frozen=True)
class Options:
    """Each field with a default is a keyword of `jm.fit`, unless it is among the `INTERNAL`."""

    n_components: int
    family: str = "normal"  # for a mixed table, the names joined by "+"
    covariance: str = "VVV"  # the code of one of the family's models
    proportions: str = _choice("free", "equal")
    method: str = _choice("em", "cem", "sem")
    starts: int | None = None
    init: str = "mixed"
    sampling: str = _choice("mixture", "separate")
    seed: int = 0
    tol: float = DEFAULT_TOL
    max_iter: int = DEFAULT_MAX_ITER
    dtype: str = _choice("float64", "float32")
    accelerate: bool = True
    prior: float = 0.0
    spurious: Choice = EVIDENCE
    # Added to each column's variance after every M-step. Only the scikit-learn adapter sets it.
    ridge: tuple[float, ...] | None = None
    floored: bool = False  # whether the variances have a floor
    prior_for_gaps: bool = False  # whether the prior is our own choice, and not the caller's
    missing: str = _choice("fit", "refuse")
    df: float | str | None = None  # of t components: fixed, "each", or None for one in common
    noise: bool | float = False  # True, or the volume that the noise fills
    effort: float = 1.0  # of the default search
    fixed: tuple[Fixed, ...] = ()
    shared: tuple[str | int, ...] = ()

    @property
    def constrained(self) -> bool:
        return bool(self.fixed or self.shared)

    @property
    def noisy(self) -> bool:
        return bool(self.noise)

    @property
    def n_origins(self) -> int:
        """The clusters, and after them any noise."""
        return self.n_components + self.noisy

    @property
    def plain_normal(self) -> bool:
        """Whether the components are normal and no more, so that their moments tell all."""
        return self.family == "normal" and not self.noise

    @property
    def expects_outliers(self) -> bool:
        return self.noisy or "t" in self.family.split("+")

    @property
    def ranked(self) -> bool:
        """Whether maxima are chosen by their evidence, rather than by height."""
        return self.spurious == EVIDENCE


INTERNAL = ("ridge", "floored", "prior_for_gaps")
DEFAULTS = {each.name: each.default for each in fields(Options)[1:] if each.name not in INTERNAL}
CHOICES = {each.name: each.metadata["choices"] for each in fields(Options) if each.metadata}
