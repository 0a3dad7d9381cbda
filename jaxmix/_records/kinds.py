"""What a column's family says of its cells, which is needed before there is any model."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from .options import DEFAULT_TOL

CUSTOM = "custom"  # the name of a caller's density. A second in one table is "custom2".


@dataclass(frozen=True)
class Kind:
    name: str  # as options and files have it
    title: str
    discrete: bool = False
    categorical: bool = False
    out_of: str = ""  # what its counts are out of: "exposure", "trials" or "total"
    correlated: bool = False  # whether its columns share a covariance model
    # What stands for the default. Most components overlap so heavily that EM crawls, and a small
    # gain can be far from the top.
    tol: float = 1e-13
    parameters: tuple[str, ...] = ()  # their names, if the family is made from its density
    density: Hashable = None  # a caller's own, as it was traced
    drawable: bool = True  # which that is not, without its `sample`
    source: object = field(default=None, compare=False)  # what the caller gave for that

    @property
    def label(self) -> str:
        return self.title if self.density else self.name


NORMAL = Kind("normal", "Normal", correlated=True, tol=DEFAULT_TOL)
KINDS = {
    kind.name: kind
    for kind in (
        NORMAL,
        Kind("t", "t", correlated=True, tol=DEFAULT_TOL),
        Kind("poisson", "Poisson", discrete=True, out_of="exposure"),
        Kind("binomial", "Binomial", discrete=True, out_of="trials"),
        Kind("exponential", "Exponential"),
        Kind("multinomial", "Multinomial", discrete=True, out_of="total"),
        Kind("categorical", "Categorical", discrete=True, categorical=True, tol=1e-12),
        Kind("gamma", "Gamma", parameters=("shape", "rate")),
        Kind("lognormal", "Lognormal", parameters=("mu", "sigma")),
        Kind("beta", "Beta", parameters=("alpha", "beta")),
        Kind("negative_binomial", "Negative binomial", discrete=True, parameters=("mu", "size")),
        Kind(
            "zero_inflated_poisson",
            "Zero-inflated Poisson",
            discrete=True,
            parameters=("rate", "inflation"),
        ),
    )
}
