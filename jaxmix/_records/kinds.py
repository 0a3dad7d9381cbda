"""What a column's family says of its cells, which is needed before there is any model."""

from dataclasses import dataclass

from .options import DEFAULT_TOL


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
    )
}
