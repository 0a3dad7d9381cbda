"""Populations to sample from, and the samples."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from itertools import product
from typing import Annotated, NamedTuple, cast

import numpy as np

from .._arrays import Tree
from .._core.sampling import draw_sample
from .._engine.tiling import require_memory
from .._input.new_rows import normal_population
from .._records.mixture import Params
from .._validation import fraction, non_negative, one_of, seed_value, whole


def two_groups(distance: float, proportion: float = 0.5, columns: int = 1) -> Params:
    """The canonical pair: identity covariances, and means at +-distance/2 on the first axis."""
    first, p = fraction("proportion", proportion), whole("columns", columns)
    means = np.zeros((2, p))
    means[:, 0] = non_negative("distance", distance) * np.array([0.5, -0.5])
    return Params(np.array([first, 1 - first]), means, np.tile(np.eye(p), (2, 1, 1)))


@dataclass(frozen=True, eq=False)
class Design:
    """One cell of a study: n rows from `params`. `labels` become columns of the study's table."""

    params: Params
    n: int
    _: KW_ONLY
    sampling: str = "mixture"
    labels: dict[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        family, mixture = normal_population(self.params, "params")
        object.__setattr__(self, "params", family.to_params(mixture))
        object.__setattr__(self, "n", whole("n", self.n))
        one_of("sampling", self.sampling, ("mixture", "separate"))


def _choices(value: Tree | Iterable[Tree]) -> list[Tree]:
    return (
        list(value)
        if isinstance(value, Iterable) and not isinstance(value, str)
        else [cast(Tree, value)]
    )


def grid(
    *,
    distance: float | Iterable[float],
    n: int | Iterable[int],
    proportion: float | Iterable[float] = 0.5,
    columns: int | Iterable[int] = 2,
    sampling: str | Iterable[str] = "mixture",
) -> list[Design]:
    """A canonical two-group design for each combination. Each argument is a value or a list."""
    designs = []
    for algorithm, p, size, delta, first in product(
        [sampling] if isinstance(sampling, str) else sampling,
        _choices(columns),
        _choices(n),
        _choices(distance),
        _choices(proportion),
    ):
        params = two_groups(delta, first, p)
        labels: dict[str, object] = {
            "columns": int(p),
            "distance": float(delta),
            "proportion": float(first),
        }
        designs.append(Design(params, size, sampling=algorithm, labels=labels))
    return designs


class Simulated(NamedTuple):
    data: Annotated[np.ndarray, "trials n p"]
    labels: Annotated[np.ndarray, "trials n"]


def _fixed_origins(proportions: np.ndarray, n: int) -> np.ndarray:
    counts = np.diff(np.floor(np.cumsum(proportions) * n + 0.5), prepend=0).astype(int)
    return np.repeat(np.arange(len(counts)), counts)


def simulate(
    params: Params, n: int, trials: int = 1, *, sampling: str = "mixture", seed: int = 0
) -> Simulated:
    """Data sets from a mixture, with the true component of each row.

    Under "separate" sampling, component i gives n * proportions[i] rows, rounded, in every trial.
    Trial t is the same however many trials are asked for.
    """
    params, trials = Design(params, n, sampling=sampling).params, whole("trials", trials)
    p, population = params.means.shape[1], normal_population(params, "params")
    require_memory(8.0 * trials * n * (p + 1), f"{trials:,} trials of {n:,} rows", "Use fewer.")
    fixed = _fixed_origins(params.proportions, n) if sampling == "separate" else None
    result = Simulated(np.empty((trials, n, p)), np.empty((trials, n), int))
    for trial in range(trials):
        generator = np.random.default_rng([seed_value(seed), trial])
        # Shuffled, because every trial's random starts look at the same positions.
        origins = None if fixed is None else generator.permutation(fixed)
        result.data[trial], result.labels[trial] = draw_sample(*population, n, generator, origins)
    return result
