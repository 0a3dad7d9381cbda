"""Fit a density of a whole row to all the rows at once. Every component starts from that fit."""

from collections.abc import Callable, Iterator
from weakref import WeakKeyDictionary

import numpy as np

from ..._arrays import first_true
from ..._core.model.blocks import Block
from ..._core.model.domain import POSITIVE, REAL
from ..._errors import InputError
from ..._records.measures import Measures
from ..smooth.judging import derivatives_at
from ..smooth.newtonian import Newtonian

MOST_ROWS, MOST_STEPS, MOST_TRIES, SETTLED = 1024, 200, 12, 1e-4
Start = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]] | None
_found: WeakKeyDictionary[Measures, np.ndarray] = WeakKeyDictionary()


def _guesses(own: Newtonian, rows: np.ndarray, start: Start) -> Iterator[np.ndarray]:
    """The caller's start; the rows' moments, where a parameter has their shape; and zeros."""
    mean, variance = rows.mean(0), np.where(rows.var(0) > 0, rows.var(0), 1)
    zeros = own.at(np.zeros(own.places.shape))

    def informed(block: Block, neutral: np.ndarray, scale: np.ndarray) -> np.ndarray:
        if len(block.shape) == 2:
            return np.diag(variance) if block.shape[0] == own.p else neutral
        moment = {REAL: mean, POSITIVE: scale}.get(block.domain)
        return (
            neutral
            if moment is None
            else moment
            if block.shape == (own.p,)
            else moment[0] + 0 * neutral
        )

    if start:
        yield own.free(zeros._replace(values=start(mean, variance)))
    for scale in (np.sqrt(variance), np.ones(own.p)):
        pairs = zip(own.table.values, zeros.values, strict=True)
        yield own.free(zeros._replace(values=tuple(informed(*each, scale) for each in pairs)))
    yield np.zeros(own.places.shape)


def _climbed(own: Newtonian, free: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Newton's method, with each curvature taken at its size, whatever its sign."""
    here = derivatives_at(own, free, rows, weights)
    for _ in range(MOST_STEPS):
        units = np.sqrt(abs(np.diag(here.information[0]))) + 1e-150
        values, vectors = np.linalg.eigh(
            (here.information[0] / units / units[:, None]).clip(-1e6, 1e6)
        )
        step = (
            vectors @ (vectors.T @ (here.scores[0] / units) / np.maximum(abs(values), 1e-8)) / units
        )
        step /= max(abs(step * own.limited).max(), 1)
        for length in 4.0 ** -np.arange(MOST_TRIES):
            there = derivatives_at(own, free + length * step, rows, weights)
            if (gain := (there.objective - here.objective).item()) > 0:
                free, here = free + length * step, there
                break
        if not gain > SETTLED * weights.sum():
            break
    return free


@np.errstate(all="ignore")
def pooled_fit(own: Newtonian, measures: Measures, start: Start) -> np.ndarray:
    """The free parameters. It refuses a density that cannot be fitted to these rows."""
    if measures in _found:
        return _found[measures]
    sample, title = measures.sample, own.layout.kinds[0].title
    some = np.s_[:: -(-len(sample) // MOST_ROWS)]
    rows, weights = sample.values[some], np.array(sample.row_weights[some])
    guesses = [each for each in _guesses(own, rows, start) if np.isfinite(each).all()]
    heights = [derivatives_at(own, each, rows, weights).objective.item() for each in guesses]
    free = _climbed(own, guesses[int(np.argmax(heights))], rows, weights)
    logs = own.terms(free[None], own.features(sample.values.T))[0, 0]
    if (row := first_true(~np.isfinite(logs))) is not None:
        raise InputError(
            f"The log density of {title} is {logs[row]} for the row {sample.values[row].tolist()}. "
            "Correct that row or the density, or give jm.Distribution a start=."
        )
    curvatures = own.by_block(
        derivatives_at(own, free, rows, weights).information.any(2), lambda _, x: x
    )
    for block, flags in zip(own.table.values, curvatures.values, strict=True):
        if not flags.all():
            raise InputError(
                f"The derivative of the log density in {block.word!r} is NaN or always zero. Use "
                "every parameter, and keep both branches of any jnp.where finite."
            )
    return _found.setdefault(measures, free)
