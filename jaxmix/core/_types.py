"""The records that the pure functions pass between them.

Shapes use g components, p attributes, e environments (1 for ordinary data), d = e * p and n rows.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

ANY_COVARIANCE = "any"


class Params(NamedTuple):
    """The parameters of a normal mixture, as a pytree.

    `proportions` is (g,), `means` is (g, p) and `covariances` is (g, p, p) for every model.
    """

    proportions: Any
    means: Any
    covariances: Any


class Status(IntEnum):
    """How a fit stands. Inside compiled code a failure is one of these, never an exception."""

    RUNNING = 0
    CONVERGED = 1
    ITERATION_LIMIT = 2
    EMPTY = 3
    COLLAPSED = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class Data(NamedTuple):
    """All that a step reads besides the parameters. Rows lie on the last axis.

    A batch keeps two of these with complementary fields: what its fits share, and what each owns.
    """

    values: Any = None  # (d, n), zero in absent cells
    weights: Any = None  # (n,), zero in padding
    labels: Any = None  # (n,), -1 for an unclassified row
    present: Any = None  # (e, n), only for structured data
    features: Any = None  # (k, n), a cache of `features(values)`
    features_by_row: Any = None  # (n, k), the same: a product that must transpose is slower
    equal: Any = None  # whether the proportions are held equal
    variant: Any = None  # which covariance model, when the program serves them all
    prior_rows: Any = None
    prior_covariance: Any = None  # (p, p)
    ridge: Any = None  # (p,), for scikit-learn's reg_covar
    span: Any = None  # the first chunk to read, and the one after the last; None for all
    key: Any = None  # for stochastic EM
    floor: Any = None  # (p,), the least variances; None leaves them unbounded

    def joined(self, other: "Data") -> "Data":
        """These fields, with the gaps filled from `other`."""
        return Data(*(b if a is None else a for a, b in zip(self, other, strict=True)))


ROW_FIELDS = ("values", "weights", "labels", "present")


@dataclass(frozen=True)
class Model:
    """The choices that shape a compiled step."""

    covariance: str = "VVV"  # a code, or ANY_COVARIANCE to read `Data.variant`
    method: str = "em"
    means: str = "free"  # "additive": group + block; "constant": the same in every replicate
    separate: bool = False  # classified rows say nothing about the proportions

    @property
    def diagonal(self) -> bool:
        return self.covariance.endswith("I")


@dataclass(frozen=True)
class Kernel:
    """How the sums over rows are arranged. No choice here changes the model."""

    centred: bool = True  # deviations from each mean, rather than the two products
    chunk: int | None = None  # rows at a time; None takes them all at once
    axis: str | None = None  # the mesh axis that the rows are sharded over


class Moments(NamedTuple):
    """What the M-step needs from the rows."""

    counts: Any  # (g,)
    cell_counts: Any  # (g, e)
    cell_means: Any  # (g, e, p)
    scatter: Any  # (g, p, p), about the cell means
    classified: Any  # (g,), the part of `counts` that has known labels
