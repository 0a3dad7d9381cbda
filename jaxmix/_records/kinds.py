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
    # A caller's own, as it was traced. That of a row is at first a function of the row's length.
    density: Hashable = None
    drawable: bool = True  # which that is not, without its `sample`
    row: bool = False  # whether that is the density of a whole row
    source: object = field(default=None, compare=False)  # what the caller gave for that

    @property
    def label(self) -> str:
        return self.title if self.density else self.name


NORMAL = Kind("normal", "Normal", correlated=True, tol=DEFAULT_TOL)
